"""Marginal means, and the effects that they split into."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.anova.grid import Grid, Names, cell_index, cell_labels, find_factors
from betahat.arrays import Array
from betahat.errors import ModelError, listing, require_alpha, warn
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.hypotheses import covariance_note
from betahat.inference.linear import Functions
from betahat.report import numbers
from betahat.report.document import Line
from betahat.report.table import Table, notes

Factors = str | Sequence[str]


class Means(NamedTuple):
    """The cells of ``by`` and then ``factors``, and the function that is each one's mean."""

    factors: Names
    by: Names
    cells: "pd.Index[Any]"
    functions: Functions
    remarks: list[str]


def find_means(model: Model, factors: Factors, by: Factors | None) -> Means:
    design = model.design
    named, given = find_factors(design, factors), find_factors(design, by)
    if not named or set(named) & set(given):
        raise ModelError("Name at least one factor, and others than those in by=.")
    grid = Grid(model)
    given = tuple(name for name in grid.with_parents(given + named) if name not in named)
    names = given + named
    index = cell_index(design, names)
    _require_free(model, names)
    mixed = [
        term.name
        for term in design.layout.predictors
        if set(named) & set(term.variables)
        and any(
            n not in names and not set(named) & set(grid.parents.get(n, ())) for n in term.variables
        )
    ]
    if mixed:
        warn(
            f"{' and '.join(named)} takes part in the interaction "
            f"{listing(mixed, quote=False)}, so its effect varies and an average of it may "
            "mislead. For a factor, see by=."
        )
    possible = np.flatnonzero(grid.possible(names))
    return Means(
        named, given, index[possible], grid.means(names).take(possible), _remarks(model, names)
    )


def _require_free(model: Model, names: Names) -> None:
    """The grid varies each factor alone, which cannot be if it shares a column with a variable."""
    design = model.design
    columns = {name: set(v.spec.all_columns()) for name, v in design.inputs.items()}
    for factor in design.layout.factors:
        for other in columns:
            if other != factor and (shared := sorted(columns[factor] & columns[other])):
                cause = f"{factor} and {other} are both made from {listing(shared)}"
                if factor in names:
                    raise ModelError(
                        f"{cause}, so one cannot vary while the other is held. Use "
                        "predict_interval() at the values that you want to compare."
                    )
                if other not in names:
                    warn(f"{cause}, but these means treat the two as if unrelated.")


def _remarks(model: Model, names: Names) -> list[str]:
    others = [name for name in model.design.layout.factors if name not in names]
    held = [
        f"{name} = {numbers.format_number(value[0])}" if len(value) == 1 else name
        for name, value in model.reference_values.items()
        if name in model.design.inputs
    ]
    return [
        *[f"Averaged with equal weights over {listing(others, quote=False)}."] * bool(others),
        *[f"Covariates at their means: {listing(held, quote=False)}."] * bool(held),
    ]


def unestimable_note(labels: Sequence[str], values: Array) -> str | None:
    """Warn of any NaN values, and return the reason."""
    unknown = [label for label, value in zip(labels, values) if np.isnan(value)]
    if not unknown:
        return None
    reason = (
        f"Not estimable, and so NaN: {listing(unknown, quote=False)}. Each involves an empty cell, "
        "or terms that are confounded."
    )
    warn(reason)
    return reason


def error_notes(model: Model, loadings: Array) -> list[str | None]:
    """Which error these combinations are tested against, and why there are no tests, if so."""
    errors = model.error_model
    return [covariance_note(model), errors.note_of(loadings), linear.undefined_reason(model)]


def marginal_means(model: Model, factors: Factors, by: Factors | None, alpha: float) -> Table:
    require_alpha(alpha)
    means = find_means(model, factors, by)
    values, errors = linear.estimates(model, means.functions)
    loadings = means.functions.loadings(model.solution)
    df = model.error_model.df_of(loadings)
    frame = pd.DataFrame(linear.t_columns(values, errors, df, alpha), means.cells).assign(df=df)
    after = notes(
        *means.remarks,
        f"{100 * (1 - alpha):g}% confidence intervals.",
        *error_notes(model, loadings),
        unestimable_note(cell_labels(means.cells), values),
    )
    title = Line(
        f"Marginal means of {model.response} by {', '.join(means.by + means.factors)}", "title"
    )
    return Table(frame[["estimate", "std_error", "df", "lower", "upper"]], [title], after)


class Effects(Table):
    """The grand mean and each term's effects. ``effects["a:b"]`` is a Series by cell.

    Attributes
    ----------
    grand_mean : float
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        by_term: dict[str, "pd.Series[float]"],
        title: str,
        remarks: list[str | None],
    ) -> None:
        super().__init__(frame, [Line(title, "title")], notes(*remarks))
        self.grand_mean, self._by_term = float(frame["estimate"].iloc[0]), by_term

    def keys(self) -> list[str]:
        """The terms that have effects."""
        return list(self._by_term)

    def __iter__(self) -> Iterator[str]:  # type: ignore[override]
        return iter(self._by_term)

    def __getitem__(self, column: str) -> "pd.Series[Any]":
        return (
            self._by_term[column].copy() if column in self._by_term else super().__getitem__(column)
        )


def effects(model: Model) -> Effects:
    """A term's effects are its marginal means less the effects of the terms that it contains."""
    grid, design = Grid(model), model.design
    terms = [term for term in design.layout.predictors if grid.factors_of(term) == term.variables]
    if not terms:
        raise ModelError("Effects need a factor. Write C(x) in the formula, or use bh.aov.")
    _require_free(model, tuple(grid.sizes))
    grand = grid.means(())
    rows: dict[Names, Array] = {(): grand.rows[0]}
    parts, by_term, labels = [grand], {}, [("Grand mean", "")]
    for term in terms:
        names, index = term.variables, cell_index(design, term.variables)
        own = grid.means(names).rows.reshape(*(grid.sizes[name] for name in names), -1)
        for lower, effect in rows.items():
            if set(lower) < set(names):
                order = [lower.index(name) for name in names if name in lower]
                shape = [grid.sizes[name] if name in lower else 1 for name in names]
                own -= effect.transpose(*order, len(lower)).reshape(*shape, -1)
        rows[names], possible = own, grid.possible(names)
        parts.append(Functions(own.reshape(len(index), -1)[possible], np.zeros(possible.sum())))
        by_term[term.name] = pd.Series(
            linear.estimates(model, parts[-1])[0], index[possible], name=term.name
        )
        labels += [(term.name, label) for label in cell_labels(index[possible])]
    values, errors = linear.estimates(model, linear.stack(*parts))
    frame = pd.DataFrame(
        {"estimate": values, "std_error": errors},
        pd.MultiIndex.from_tuples(labels, names=["term", "level"]),
    )
    reason = unestimable_note([" ".join(label).strip() for label in labels], values)
    remarks = [*_remarks(model, tuple(grid.sizes)), covariance_note(model), reason]
    return Effects(frame, by_term, f"Effects on {model.response}, summing to zero", remarks)
