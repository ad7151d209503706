"""The grid of a model's factors, and averages of its columns over that grid.

Crossed factors are averaged with equal weights. A factor that the formula nests in others
(``a / b``) is averaged over the levels that occur within each of their cells.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from betahat import limits
from betahat.analysis.covariates import Setting
from betahat.core.estimate import Estimate
from betahat.core.functions import Functions
from betahat.errors import LimitError, ModelError, suggestion
from betahat.inputs.data.columns import level_label
from betahat.inputs.design.spec import Design, Subterm, Term
from betahat.inputs.formula.binding import find_variables
from betahat.numerics.arrays import Array, nonzero

Names = tuple[str, ...]


def find_factors(design: Design, wanted: str | Sequence[str] | None) -> Names:
    """Factors by their names in the formula, or by the one column that each is made from."""
    factors, found = design.layout.factors, []
    for name in listed(wanted):
        specs = {label: variable.spec for label, variable in design.inputs.items()}
        spelt = () if name in specs else find_variables(str(name), specs) or ()
        matches = [
            factor
            for factor in factors
            if design.variables[factor].spec.all_columns() == (str(name),)
        ]
        if name in factors or len(matches) == 1:
            found.append(name if name in factors else matches[0])
        elif spelt:
            found += find_factors(design, spelt)
        elif name in design.inputs or any(
            name in variable.spec.all_columns() and variable.levels is None
            for variable in design.inputs.values()
        ):
            raise ModelError(
                f"{name!r} is numeric, not a factor. Write C({name}) in the formula, or use "
                "bh.aov. For a covariate, see slopes(), or list its values in at=."
            )
        else:
            raise ModelError(f"The model has no factor {name!r}. {suggestion(str(name), factors)}")
    return tuple(dict.fromkeys(found))


def listed(wanted: Any) -> Iterable[Any]:
    if wanted is None:
        return []
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted


def level_index(design: Design, name: str) -> "pd.Index[Any]":
    index: pd.Index[Any] = pd.Index(list(design.levels(name)), name=name, tupleize_cols=False)
    return index


def cell_index(design: Design, names: Names) -> "pd.Index[Any]":
    """The labels of all cells, with the last factor varying fastest."""
    return cross([level_index(design, name) for name in names])


def cross(levels: list[Any]) -> "pd.Index[Any]":
    """All combinations of some named indexes."""
    names, sizes = [level.name for level in levels], [len(level) for level in levels]
    if (cells := math.prod(sizes)) > limits.GRID_CELLS:
        raise LimitError(
            f"{', '.join(names)} cross in {cells:,} cells; the limit is {limits.GRID_CELLS:,}. "
            "Name fewer factors."
        )
    if len(levels) == 1:
        only: pd.Index[Any] = levels[0]
        return only
    return pd.MultiIndex(levels, np.indices(sizes).reshape(len(sizes), -1).tolist(), names=names)


def cell_labels(index: "pd.Index[Any]") -> list[str]:
    return [":".join(map(level_label, cell if index.nlevels > 1 else [cell])) for cell in index]


class Grid:
    def __init__(self, model: Estimate) -> None:
        self.model, self.design = model, model.design
        self.sizes = model.design.layout.factors
        self._averages: dict[tuple[int, Names], Array] = {}
        groups = [set(self.factors_of(term)) for term in self.design.layout.terms]
        always_with = {
            name: set.intersection(*(group for group in groups if name in group))
            for name in self.sizes
        }
        self.parents = {
            name: tuple(
                other for other in self.sizes if other in company and name not in always_with[other]
            )
            for name, company in always_with.items()
        }

    def factors_of(self, term: Term) -> Names:
        return tuple(name for name in term.variables if name in self.sizes)

    def with_parents(self, names: Iterable[str]) -> Names:
        """The factors, after any that they are nested in."""
        return tuple(
            dict.fromkeys(other for name in names for other in (*self.parents.get(name, ()), name))
        )

    def occupied(self, names: Names) -> Array:
        """Which cells of one term's factors have rows."""
        for crossed, seen in self.model.occupied.items():
            if set(names) <= set(crossed):
                counts = np.einsum(
                    seen.astype(int), list(range(seen.ndim)), [crossed.index(n) for n in names]
                )
                return np.asarray(counts > 0)
        return np.ones([self.sizes[name] for name in names], dtype=bool)

    def possible(self, names: Names) -> Array:
        """Which cells the nesting allows, as a vector."""
        allowed = [
            (self.occupied((*self.parents[name], name)).astype(float), (*self.parents[name], name))
            for name in names
            if self.parents[name] and set(self.parents[name]) <= set(names)
        ]
        return np.asarray(self._contract(allowed, names).ravel() > 0)

    def average(self, subterm: Subterm, names: Names) -> Array:
        """The subterm's coding averaged within each cell of ``names``: cells by columns."""
        tensor = subterm.coding.reshape(len(subterm.coding), *subterm.sizes[::-1])
        operands = [(tensor, ("", *subterm.factors[::-1]))]
        for name in self.with_parents(subterm.factors):
            if name not in names:
                axes = (*self.parents[name], name)
                seen = self.occupied(axes).astype(float)
                operands.append((seen / nonzero(seen.sum(axis=-1, keepdims=True)), axes))
        return self._contract(operands, names, "").reshape(-1, len(subterm.coding))

    def codings(self, names: Names, cells: Array) -> Array:
        """All the columns' averaged codings in some of the cells of ``names``."""
        sizes = [self.sizes[name] for name in names]
        codes = dict(zip(names, np.unravel_index(cells, sizes))) if names else {}
        result = np.empty((len(cells), self.design.width))
        for subterm in self.design.layout.subterms:
            varied = tuple(name for name in names if name in self.with_parents(subterm.factors))
            if (subterm.start, varied) not in self._averages:
                self._averages[subterm.start, varied] = self.average(subterm, varied)
            places = (
                np.ravel_multi_index([codes[n] for n in varied], [self.sizes[n] for n in varied])
                if varied
                else 0
            )
            result[:, subterm.columns] = self._averages[subterm.start, varied][places]
        return result

    def means(self, names: Names) -> Functions:
        """The marginal mean of each cell, with the covariates at their means."""
        cells = np.arange(math.prod(self.sizes[name] for name in names))
        multipliers = Setting(self.model, {}).mean()
        rows = self.codings(names, cells) * multipliers.rows
        return Functions(rows, np.repeat(multipliers.constants, len(rows)))

    def _contract(self, operands: list[tuple[Array, Names]], names: Names, *more: str) -> Array:
        """The product of tensors, summed over all axes but those named."""
        operands = [(np.ones(()), ()), *operands, *((np.ones(self.sizes[n]), (n,)) for n in names)]
        axes = list(dict.fromkeys(axis for _, labels in operands for axis in labels))
        arguments: list[Any] = [
            x for tensor, labels in operands for x in (tensor, [axes.index(a) for a in labels])
        ]
        return np.asarray(
            np.einsum(*arguments, [axes.index(axis) for axis in (*names, *more)], optimize="greedy")
        )
