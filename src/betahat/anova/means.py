"""Tables of marginal means, of slopes, and of the effects that the means split into."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from betahat.anova.covariates import At, Setting
from betahat.anova.families import (
    Factors,
    Means,
    error_notes,
    require_free,
    require_levels,
    unestimable_note,
)
from betahat.anova.grid import Grid, Names, cell_index, cell_labels
from betahat.anova.response_scale import transformation_to_undo
from betahat.arrays import Array
from betahat.design import blocks
from betahat.errors import ModelError, require_alpha
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.linear import Functions
from betahat.report.document import Line
from betahat.report.table import Table, notes


def estimate_cells(means: Means, alpha: float) -> tuple[pd.DataFrame, list[str | None]]:
    """Each cell's estimate with its test, interval and df, and the notes on the errors used."""
    model, parts, used = means.model, [], []
    for places in blocks.spans(len(means.cells), blocks.block_rows(model.design.width)):
        functions = means.functions(places)
        loadings = functions.loadings(model.solution)
        df = np.broadcast_to(model.error_model.df_of(loadings), len(loadings))
        parts.append((*linear.estimates(model, functions), df))
        used.append(model.error_model.note_of(loadings))
    values, errors, df = map(np.concatenate, zip(*parts))
    frame = pd.DataFrame(linear.t_columns(values, errors, df, alpha), means.cells).assign(df=df)
    return frame, error_notes(model, used)


def marginal_means(
    model: Model,
    factors: Factors,
    by: Factors | None,
    alpha: float,
    *,
    at: At = None,
    scale: str = "model",
) -> Table:
    require_alpha(alpha)
    require_levels(model, "A marginal mean")
    transformation = transformation_to_undo(model, scale)
    means = Means(model, factors, by, at)
    frame, on_errors = estimate_cells(means, alpha)
    response, undone = model.response, None
    if transformation is not None:
        frame, response = transformation.undo(frame), transformation.original
        kind = "" if transformation.base is None else " (so these are geometric means)"
        undone = (
            f"Transformed back from {model.response}{'' if transformation.constant else kind}, "
            "with errors by the delta method."
        )
    after = notes(
        *means.remarks,
        undone,
        f"{100 * (1 - alpha):g}% confidence intervals.",
        *on_errors,
        unestimable_note(means.cells, frame["estimate"].to_numpy()),
    )
    title = Line(f"Marginal means of {response} by {', '.join(means.by + means.factors)}", "title")
    return Table(frame[["estimate", "std_error", "df", "lower", "upper"]], [title], after)


def slopes(model: Model, covariate: str, by: Factors | None, alpha: float, at: At) -> Table:
    require_alpha(alpha)
    means = Means(model, None, by, at, str(covariate))
    frame, on_errors = estimate_cells(means, alpha)
    frame, on_df = linear.without_common_df(frame)
    timed = model.design.kinds.get(covariate) in ("date", "duration")
    after = notes(
        *means.remarks,
        "Slopes are per day." if timed else None,
        f"Tests of a zero slope and {100 * (1 - alpha):g}% intervals on {on_df}.",
        *on_errors,
        unestimable_note(means.cells, frame["estimate"].to_numpy()),
        linear.FIXED_BY_MODEL if (frame["std_error"] == 0).any() and model.ssr else None,
    )
    within = f", by {', '.join(means.by)}" if means.by else ""
    return Table(frame, [Line(f"Slope of {model.response} in {covariate}{within}", "title")], after)


class Effects(Table, kind="effects"):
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
    require_levels(model, "The table of effects")
    grid, design = Grid(model), model.design
    terms = [term for term in design.layout.predictors if grid.factors_of(term) == term.variables]
    if not terms:
        raise ModelError("Effects need a factor. Write C(x) in the formula, or use bh.aov.")
    require_free(model, tuple(grid.sizes))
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
    reason = unestimable_note(pd.Index([" ".join(label).strip() for label in labels]), values)
    numeric = [name for name in design.inputs if name not in grid.sizes]
    remarks = [*Setting(model, {}).remarks(numeric, ()), *error_notes(model, ()), reason]
    return Effects(frame, by_term, f"Effects on {model.response}, summing to zero", remarks)
