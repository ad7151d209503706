"""Whether a fit holds on other rows: cross-validation, and Chow's test.

Let Q be the rows in the model's orthonormal basis, and e the whitened residuals. Fitting only some
rows moves the fit's coordinates by the regression of their e on their Q. So both need just the R
factor of [Q e] in each group of rows. Chow's test solves each group's; cross-validation merges
those of all groups but one. Leaving out a single row turns its residual into e / (1 - leverage).
"""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.tests import FTest, covariance_note
from betahat.core.reduction import reduce_rows
from betahat.errors import BetahatError, DataError, LimitError, ModelError, plural
from betahat.inputs.design import blocks
from betahat.inputs.design.centering import response_center
from betahat.inputs.design.groupings import grouping_of, number_sorted
from betahat.inputs.design.model_frame import require_column
from betahat.inputs.design.rows import Rows
from betahat.models.linear.diagnostics.influence import Deletion
from betahat.models.linear.model import LinearModel
from betahat.models.linear.selection.space import OPTIMISTIC
from betahat.numerics import householder
from betahat.numerics.arrays import EPS, Array, norm, ratio
from betahat.numerics.solvers import NARROW
from betahat.numerics.threads import map_in_threads
from betahat.output.document import Block, Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

FOLD_ENTRIES = 50_000_000  # in the R factors of all folds
_ROWS_WORTH_THREADS = 20_000  # in a group


def _rows(model: LinearModel, what: str) -> Rows:
    model.require_no_inequalities(what)
    rows = model.rows(what)
    if rows.whitener is not None:
        raise ModelError(
            f"{what} takes the rows apart, which has no meaning when their errors are correlated. "
            "Use a fit from bh.ols, or from bh.gls with a diagonal sigma."
        )
    return rows


def _read_groups(rows: Rows, groups: Any, argument: str) -> Array:
    """Each row's group, counted from 0, from a column's name or a vector."""
    if isinstance(groups, str):
        require_column(rows.frame, groups, argument)
    labels = rows.frame.raw(groups) if isinstance(groups, str) else rows.align(groups, argument)
    codes = grouping_of(rows.pick(labels), argument).codes
    if codes.min() < 0:
        raise DataError(
            f"{argument} is missing in {rows.name_rows(codes < 0)}. Fill those in, or fit without "
            "those rows."
        )
    codes, distinct = number_sorted(codes)
    if len(distinct) < 2:
        raise DataError(f"{argument} has a single group in the rows used; it needs at least 2.")
    return codes


class _Group(NamedTuple):
    places: Array  # among the fit's rows
    rows: Rows
    triangle: Array  # (rank + 1, rank + 1): of [Q e]


def _groups(model: LinearModel, rows: Rows, codes: Array) -> Iterator[_Group]:
    design, solution, sizes = model.design, model.solution, np.bincount(codes)
    threaded = sizes.mean() > _ROWS_WORTH_THREADS and design.width <= NARROW  # or BLAS has its own
    each: Any = map_in_threads if threaded else map
    # NumPy sorts narrow integers in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")
    names = [*design.inputs, model.response]
    values = dict(zip(names, each(lambda name: rows.values[name].take(order, axis=0), names)))

    def reduce(span: tuple[int, int]) -> _Group:
        places = order[slice(*span)]
        offset, weights, counts = (
            None if vector is None else vector[places]
            for vector in (rows.offset, rows.weights, rows.freq_weights)
        )
        taken = {name: column[slice(*span)] for name, column in values.items()}
        some = Rows(rows.frame, None, len(places), taken, offset, weights, counts)
        triangle = reduce_rows(design, some).triangle
        columns, response = triangle[:, : design.width], triangle[:, design.width]
        turned = [columns @ solution.cov_root_working, response - columns @ solution.working]
        return _Group(places, some, householder.triangularise(np.column_stack(turned)))

    yield from each(reduce, pairwise([0, *sizes.cumsum().tolist()]))


def _solve(model: LinearModel, triangle: Array) -> tuple[Array, Array]:
    """How some rows move the fit's coordinates, and the directions that those rows cannot see.

    All the rows give each direction a length of 1, so rounding is measured against that.
    """
    square, effects = triangle[:-1, :-1], triangle[:-1, -1]
    rounding = max(1e-11, 100 * EPS * model.r_factor.inflation)
    if (np.abs(square.diagonal()) > rounding).all():
        inverse = householder.invert(square)
        if np.abs(inverse).sum() * rounding < 1:  # so no singular value is as small as that
            return inverse @ effects, square[:0]
    left, values, right = np.linalg.svd(square)
    seen = values > rounding
    return (effects @ left[:, seen] / values[seen]) @ right[seen], right[~seen]


def chow_test(model: LinearModel, by: Any) -> FTest:
    instead = "Let the terms interact with the groups, and test the interactions with f_test()."
    model.require_unabsorbed("Chow's test", instead)
    rows = _rows(model, "Chow's test")
    if model.covariance is not None:
        raise ModelError(f"Chow's test has no form for a robust covariance. {instead}")
    if (reason := model.undefined_reason()) is not None:
        raise ModelError(reason)
    ranks, gained, left = [], 0.0, 0.0
    for _, _, triangle in _groups(model, rows, _read_groups(rows, by, "by")):
        step, unseen = _solve(model, triangle)
        explained = triangle[:, :-1] @ step
        ranks.append(len(step) - len(unseen))
        gained += norm(explained / model.sigma) ** 2
        left += norm((triangle[:, -1] - explained) / model.sigma) ** 2
    df, df_denom = sum(ranks) - model.rank, model.totals.nobs - sum(ranks)
    if not df:
        raise ModelError("The model already has separate coefficients for each group of by.")
    if df_denom <= 0:
        raise ModelError(
            f"by makes {len(ranks):,} groups, and a fit to each leaves no residual degrees of "
            "freedom. Use fewer groups; for a break, give a condition such as data.year > 2000."
        )
    statistic = gained / left * df_denom / df if left > 1e-26 * gained else math.inf
    groups = f"{len(ranks):,} groups{f' of {by}' if isinstance(by, str) else ''}"
    short = sum(rank < model.rank for rank in ranks)
    after = notes(
        "A small p-value says that the coefficients differ between the groups. The test assumes "
        "that the error variance does not.",
        f"In {plural(short, 'group')} some coefficients cannot be estimated; the df allow for that."
        if short
        else None,
        covariance_note(model),
    )
    title = Line(f"Chow's test of equal coefficients in {groups}", "title")
    return FTest(statistic, df, df_denom, [title], after)


class CrossValidation(Table):
    """``press, rmse, mae, rsquared`` of predictions for rows that were left out.

    Attributes
    ----------
    predictions : Series
        Of each row, by the fit without its fold. NaN where that fit cannot predict the row.
    """

    def __init__(
        self, frame: pd.DataFrame, predictions: "pd.Series[float]", title: str, after: list[Block]
    ) -> None:
        headings = {"press": "PRESS", "rmse": "RMSE", "mae": "MAE", "rsquared": "R-squared"}
        super().__init__(frame, [Line(title, "title")], after, Look(headings=headings))
        self.predictions = predictions


def cross_validate(model: LinearModel, folds: Any, seed: Any) -> CrossValidation:
    rows = _rows(model, "cross_validate()")
    if folds is None:
        errors = model.residuals_of(rows) / Deletion(model, "cross_validate()").one_minus_h
        how = "leaving out one row at a time"
    else:
        model.require_unabsorbed("Cross-validation in folds")
        dealt = isinstance(folds, int | float | np.number)
        codes = _deal(rows.size, folds, seed) if dealt else _read_groups(rows, folds, "folds")
        errors = _held_out_errors(model, rows, codes)
        how = f"in {int(codes.max()) + 1:,} " + (
            f"random folds (seed {seed})" if dealt else "folds"
        )
        how += f" by {folds}" if isinstance(folds, str) else ""
    lost = np.isnan(errors)
    if lost.all():
        raise ModelError(
            "No row can be predicted without its fold, as when the folds are the levels of a "
            "factor of the model, or the model has a coefficient for each row. Use other folds, "
            "or fewer terms."
        )
    frame = pd.DataFrame(_measures(model, rows, errors, ~lost), [model.response])
    after = notes(
        f"{plural(int(lost.sum()), 'row')} of {rows.size:,} cannot be predicted from the other "
        f"folds, as with a level seen nowhere else: {rows.name_rows(lost)}. Those predictions are "
        "NaN, and the figures leave them out."
        if lost.any()
        else None,
        "R-squared is NaN, as the response is constant." if frame.isna().any(axis=None) else None,
        None if model.has_constant else "R-squared is uncentred, as the model has no constant.",
        None if rows.weights is None else "The errors are weighted as in the fit.",
        None
        if rows.freq_weights is None
        else "One copy of a row is left out at a time."
        if folds is None
        else "The copies of a row share a fold.",
        "The terms were chosen on all the rows, those left out too, so these figures are "
        "optimistic."
        if OPTIMISTIC in model.notes
        else None,
    )
    predictions = pd.Series(rows.values[model.response] - errors, rows.index())
    return CrossValidation(frame, predictions, f"Cross-validation, {how}", after)


def _deal(size: int, folds: Any, seed: Any) -> Array:
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= size:
        raise BetahatError(
            f"folds={folds!r} must be a whole number from 2 to the {size:,} rows, a column's name, "
            "or None to leave out one row at a time."
        )
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise BetahatError(f"seed={seed!r} must be a whole number from 0 up.")
    labels = np.arange(int(folds), dtype=np.min_scalar_type(int(folds)))  # narrow ones shuffle fast
    return np.random.default_rng(int(seed)).permuted(
        np.tile(labels, size // len(labels) + 1)[:size]
    )


def _held_out_errors(model: LinearModel, rows: Rows, codes: Array) -> Array:
    design, root = model.design, model.solution.cov_root_working
    if (count := int(codes.max()) + 1) * (model.rank + 1) ** 2 > FOLD_ENTRIES:
        raise LimitError(
            f"{count:,} folds are too many for {model.rank:,} coefficients; the limit is "
            f"{FOLD_ENTRIES // (model.rank + 1) ** 2:,}. Use fewer, or folds=None."
        )
    folds, errors = list(_groups(model, rows, codes)), np.empty(rows.size)
    earlier = np.zeros_like(folds[0].triangle)
    later = list(accumulate([f.triangle for f in folds[:0:-1]], householder.merge, initial=earlier))
    for places, some, triangle in folds:
        step, unseen = _solve(model, householder.merge(earlier, later.pop()))
        response = some.target(model.response) - response_center(design, model.response)
        working = model.solution.working + root @ step
        errors[places] = response - blocks.multiply(design, some, working)
        for direction in unseen:  # its whole length of 1 lies in this fold
            reach = np.abs(blocks.multiply(design, some, root @ direction))
            errors[places[reach > 1e-7 * reach.max()]] = np.nan
        earlier = householder.merge(earlier, triangle)
    return errors


def _measures(model: LinearModel, rows: Rows, errors: Array, known: Array) -> dict[str, float]:
    """As the fit's own ssr and R², of the rows that have a prediction."""
    weights, counts, total = (
        None if given is None else given[known]
        for given in (rows.weights, rows.freq_weights, rows.total_weights)
    )
    errors, response = errors[known], rows.target(model.response)[known]
    if model.has_constant:
        response -= response[0]  # so that a constant becomes exactly zero
        response -= np.average(response, weights=total)
    length, spread = (norm(x if total is None else x * np.sqrt(total)) for x in (errors, response))
    sizes = np.abs(errors if weights is None else errors * np.sqrt(weights))
    share = float(ratio(length, spread))
    return {
        "press": length * length,
        "rmse": length / math.sqrt(len(errors) if counts is None else counts.sum()),
        "mae": float(np.average(sizes, weights=counts)),
        "rsquared": 1 - share * share,
    }
