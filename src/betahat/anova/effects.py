"""The grand mean and the effects that the model's cell means split into."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from betahat.anova.covariates import Setting
from betahat.anova.families import error_notes, require_free, require_levels, unestimable_note
from betahat.anova.grid import Grid, Names, cell_index, cell_labels
from betahat.arrays import Array
from betahat.errors import ModelError
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.linear import Functions
from betahat.report.document import Line
from betahat.report.table import Table, notes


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
