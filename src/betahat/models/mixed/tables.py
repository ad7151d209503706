"""The tables of a mixed model: its summary as lmerTest prints it, its variances and its effects."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.coefficients import coefficient_blocks, coefficient_frame, coefficient_remarks
from betahat.errors import missingness_note, require_alpha
from betahat.models.mixed.errors import METHODS
from betahat.models.mixed.model import Mixed
from betahat.models.mixed.residuals import level_names
from betahat.models.mixed.search import find_optimum
from betahat.models.mixed.state import Components
from betahat.numerics.arrays import ratio
from betahat.output import numbers
from betahat.output.document import Block, Grid, Line, Phrase
from betahat.output.look import Look
from betahat.output.table import Table, notes

_WEIGHTED = "The rows are weighted: a row's error variance is the residual one over its weight."
_HEADINGS = {"variance": "Variance", "std": "SD", "share": "Share"}


def summary(model: Mixed, alpha: float, intervals: bool, brief: bool = False) -> Table:
    frame, method = coefficient_frame(model, alpha), model.method
    title = (
        f"Linear mixed model fit by {'REML' if method.reml else 'maximum likelihood'}. "
        f"t tests use {METHODS[method.df]} method."
    )
    _, *coefficients = coefficient_blocks(model, frame, alpha if intervals else None, brief)
    aliased = len(model.solution.aliased)
    dropped = missingness_note(model.totals.n_dropped, "  ({})")
    blocks = [
        Line(title, "title"),
        Line(f"Formula: {' '.join(model.design.formula.split())}", "code"),
        *([Line(f"Residual: {method.residual}", "code")] if method.residual else []),
        *([] if model.totals.weighting == "none" else [Line(_WEIGHTED)]),
        *_criteria(model),
        Line("Random effects:" if model.effects else "Errors:", "heading"),
        _components_grid(model),
        *(_correlation_line(model.components[-1])),
        Line(_sizes(model)),
        *([Line(dropped)] if dropped else []),
        Line(
            "Fixed effects:"
            + (f" ({aliased} not defined because of singularities)" if aliased else "")
            + ("" if coefficients else " none"),
            "heading",
        ),
        *coefficients,
        *notes(*dict.fromkeys(coefficient_remarks(model))),
    ]
    return Table(frame, blocks, look=None)


def _criteria(model: Mixed) -> list[Block]:
    criterion = model.criterion
    if model.method.reml:
        value = numbers.format_rounded([criterion], 1, math.inf)[0]
        return [Line(Phrase("REML criterion at convergence: ", value), "heading")]
    values = [*model.information_criteria(), -criterion / 2, criterion]
    cells = numbers.format_rounded(values, 1, math.inf)
    return [Line("Criteria:", "heading"), Grid(["AIC", "BIC", "logLik", "deviance"], [cells], 0)]


def _sizes(model: Mixed) -> str:
    groups = {part.group: part.levels for part in model.components[:-1]}
    if (residual := model.random.residual) is not None and residual.within:
        groups[":".join(residual.within)] = model.components[-1].levels
    listed = "; ".join(f"{name}, {count:,}" for name, count in groups.items())
    return f"Number of obs: {model.totals.nobs:,}" + (f", groups: {listed}" if groups else "")


def _is_matrix(part: Components) -> bool:
    """Whether its correlations join its own variances, and are not those of a pattern."""
    return all(set(pair) <= set(part.names) for pair in part.pairs)


def _components_grid(model: Mixed) -> Grid:
    """Each row ends in its correlations with the rows above it."""
    sds = np.concatenate([part.sds for part in model.components])
    with np.errstate(over="ignore"):
        values = zip(numbers.format_column(sds**2, 4), numbers.format_column(sds, 4))
    rows = []
    for part in model.components:
        known = dict(zip(part.pairs, numbers.format_rounded(part.correlations, 2)))
        for place, name in enumerate(part.names):
            above = [known.get((other, name), "") for other in part.names[:place]]
            above = above if any(above) else []
            rows.append(["" if place else part.group, name, *next(values), *above])
    width = max(map(len, rows))
    header = ["Groups", "Name", "Variance", "Std.Dev.", "Corr", *[""] * width][:width]
    return Grid(header, [[*row, *[""] * (width - len(row))] for row in rows], 2)


def _correlation_line(part: Components) -> Iterator[Block]:
    for (one, other), value in () if _is_matrix(part) else zip(part.pairs, part.correlations):
        start = f"Correlation of the errors at {one} and {other}: "
        yield Line(Phrase(start, numbers.format_number(value)))


class VarianceComponents(Table):
    """The table of a mixed model's variances.

    Attributes
    ----------
    correlations : Series
        By ``group`` and the two things that are correlated, ``first`` and ``second``.
    """

    correlations: "pd.Series[float]"


def variance_components(model: Mixed, intervals: bool, alpha: float) -> VarianceComponents:
    require_alpha(alpha)
    parts = model.components
    labels = [(part.group, name) for part in parts for name in part.names]
    sds = np.concatenate([part.sds for part in parts])
    adds_up = all(part.names in (("Intercept",), ("",)) for part in parts)
    relative = (sds / np.nanmax(sds)) ** 2
    with np.errstate(over="ignore"):
        columns = {"variance": sds**2, "std": sds}
    columns["share"] = ratio(relative, np.nansum(relative) * adds_up)
    remarks = [
        None
        if adds_up
        else "There are no shares, as the total variance differs from row to row in this model."
    ]
    if intervals:
        from betahat.models.mixed.profile import profile_limits

        best = find_optimum(model.likelihood(model.method.reml)).point
        limits = np.array(list(profile_limits(best, alpha))).T
        columns["lower"], columns["upper"] = np.where(np.isnan(sds), np.nan, limits)
        kind = "restricted likelihood" if model.method.reml else "likelihood"
        remarks.append(f"{100 * (1 - alpha):g}% limits for the SD, from the profile {kind}.")
    frame = pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["group", "term"]))
    pairs = [(part.group, *pair) for part in parts for pair in part.pairs]
    values = np.concatenate([part.correlations for part in parts])
    shown: list[Block] = []
    if pairs:
        rows = [[*pair, cell] for pair, cell in zip(pairs, numbers.format_rounded(values, 3))]
        shown = [Line("Correlations:", "heading"), Grid(["group", "first", "second", ""], rows, 3)]
    look = Look(
        [name for name in columns if adds_up or name != "share"],
        _HEADINGS,
        {"share": numbers.format_rounded(frame["share"], 3)},
    )
    title = Line(f"Variance components of {model.response}", "title")
    table = VarianceComponents(frame, [title], [*shown, *notes(*remarks, *model.notes)], look)
    index = pd.MultiIndex.from_tuples(pairs, names=["group", "first", "second"])
    table.correlations = pd.Series(values, index, name="correlation")
    return table


def random_effects(model: Mixed) -> Table:
    model.require_random_effects()
    groups, levels, terms = list[str](), list[Any](), list[str]()
    for factor, (name, columns) in enumerate(zip(model.levels.names, model.columns)):
        index = model.levels.index(factor)
        labels = level_names(model.levels, factor) if index.nlevels > 1 else index.tolist()
        groups += [name] * (len(labels) * len(columns.names))
        levels += [label for label in labels for _ in columns.names]
        terms += columns.names * len(labels)
    values = {
        "estimate": np.concatenate([effects.ravel() for effects in model.user_effects]),
        "std_error": np.concatenate([effects.std_errors.ravel() for effects in model.effects]),
    }
    # Codes in the order of appearance keep the index sorted, whatever the labels' types.
    codes, distinct = zip(*(pd.factorize(np.fromiter(x, object)) for x in (groups, levels, terms)))
    index = pd.MultiIndex(list(distinct), list(codes), names=["group", "level", "term"])
    remark = "Predicted effects, with their standard deviations given the data and the estimates."
    title = Line(f"Random effects on {model.response}", "title")
    return Table(pd.DataFrame(values, index), [title], notes(remark))
