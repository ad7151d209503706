"""The means or slopes that a follow-up is about, in families: one for each cell of ``by``."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.anova.covariates import At, Setting, read_at, require_apart, variables_of
from betahat.anova.grid import (
    Grid,
    Names,
    cell_labels,
    cross,
    find_factors,
    level_index,
    listed,
)
from betahat.arrays import Array
from betahat.design.spec import Design
from betahat.errors import ModelError, listing, warn
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.hypotheses import covariance_note
from betahat.inference.linear import Functions

Factors = str | Sequence[str]


class Family(NamedTuple):
    """k means or slopes that are compared with each other.

    Attributes
    ----------
    key : tuple
        Its levels of ``by``.
    cells : Index, (k,)
        The levels of ``by`` and of the compared factors.
    levels : Index, (k,)
        The levels of the compared factors alone.
    functions : Functions
    """

    key: tuple[Any, ...]
    cells: "pd.Index[Any]"
    levels: "pd.Index[Any]"
    functions: Functions


class Means:
    """The marginal mean, or with ``slope`` its derivative, in each cell of ``by`` and ``factors``.

    A covariate with a list of values in ``at`` may stand among either. If it is in neither, it
    leads ``by``.

    Attributes
    ----------
    factors, by : tuple of str
    cells : Index
        Those that the nesting allows.
    family_sizes : list of int
    remarks : list of str
        What is averaged over, and what is held.
    """

    def __init__(
        self,
        model: Model,
        factors: Factors | None,
        by: Factors | None,
        at: At = None,
        slope: str | None = None,
    ) -> None:
        design = model.design
        self.model, self.slope, self._grid = model, slope, Grid(model)
        values = read_at(design, at)
        if slope is not None:
            for name in (slope, *values):
                require_apart(design, name, (slope, *values))
        self.factors, self.by = self._axes(factors, by, values)
        names = self.by + self.factors
        self._crossed = tuple(name for name in names if name not in values)
        levels = [values[n].index if n in values else level_index(design, n) for n in names]
        cells = cross(levels) if names else pd.Index([slope])
        require_free(model, self._crossed)
        self._warn_of_interactions(values)

        sizes = [len(level) for level in levels]
        codes = dict(zip(names, np.indices(sizes).reshape(len(names), len(cells))))
        crossed, settings = np.zeros((2, len(cells)), dtype=np.intp)
        for name in self._crossed:
            crossed = crossed * self._grid.sizes[name] + codes[name]
        for name, own in values.items():
            settings = settings * len(own) + codes.get(name, 0)
        possible = self._grid.possible(self._crossed)[crossed]
        self.cells: pd.Index[Any] = cells[possible]
        self._crossed_cells, self._settings = crossed[possible], settings[possible]
        families = np.flatnonzero(possible) // math.prod(sizes[len(self.by) :])
        self.family_sizes: list[int] = np.unique(families, return_counts=True)[1].tolist()

        each = [Setting(model, dict(zip(values, x))) for x in itertools.product(*values.values())]
        self._multipliers = linear.stack(
            *(setting.mean() if slope is None else setting.slope(slope) for setting in each)
        )
        if slope is not None:
            _equate_close(self._multipliers.rows)
        others = [name for name in design.layout.factors if name not in names]
        self.remarks = each[0].remarks(self._held(), names)
        if others:
            self.remarks.insert(
                0, f"Averaged with equal weights over {listing(others, quote=False)}."
            )

    def _axes(
        self, factors: Factors | None, by: Factors | None, values: dict[str, Any]
    ) -> tuple[Names, Names]:
        design = self.model.design
        known = _names_of(design, design.inputs)

        def find(wanted: Factors | None) -> Names:
            _require_not_absorbed(self.model, (n for n in listed(wanted) if n not in known))
            found = (
                (name,) if name in list(values) else find_factors(design, [name])
                for name in listed(wanted)
            )
            return tuple(dict.fromkeys(itertools.chain(*found)))

        named, given = find(factors), find(by)
        if (not named and self.slope is None) or set(named) & set(given):
            raise ModelError("Name at least one factor, and others than those in by=.")
        if self.slope is None:  # the design lacks the absorbed part of these differences
            _require_not_absorbed(self.model, _names_of(design, named))
        several = [n for n, own in values.items() if len(own) > 1 and n not in given + named]
        names = self._grid.with_parents((*several, *given, *named))
        return named, tuple(name for name in names if name not in named)

    def _moving(self) -> set[str]:
        return set() if self.slope is None else set(variables_of(self.model.design, self.slope))

    def _held(self) -> list[str]:
        """The numeric variables whose values matter."""
        design, moving = self.model.design, self._moving()
        numeric = [name for name in design.inputs if name not in design.layout.factors]
        if self.slope is None:
            return numeric
        matter = {n for n in moving if self.slope not in (n, design.variables[n].spec.column)}
        for term in design.layout.predictors:
            matter |= {n for n in term.variables if moving.intersection(term.variables) - {n}}
        return [name for name in numeric if name in matter]

    def _warn_of_interactions(self, values: Iterable[str]) -> None:
        design, moving = self.model.design, self._moving()
        chosen = {name: set(variables_of(design, name)) for name in values}
        named = set[str]().union(*(chosen.get(name, {name}) for name in self.factors))
        fixed = moving.union(self._crossed, *chosen.values())
        mixed = [
            term.name
            for term in design.layout.predictors
            if all(group.intersection(term.variables) for group in (named, moving) if group)
            and any(
                name not in fixed and not named.intersection(self._grid.parents.get(name, ()))
                for name in term.variables
            )
        ]
        if mixed:
            warn(
                f"{' and '.join(self.factors) or self.slope} takes part in the interaction "
                f"{listing(mixed, quote=False)}, so its effect varies and an average of it may "
                "mislead. Hold a factor with by=, or a covariate with at=."
            )

    @property
    def subject(self) -> str:
        """What is estimated, for a title."""
        response = self.model.response
        return response if self.slope is None else f"the slope of {response} in {self.slope}"

    def functions(self, places: slice) -> Functions:
        """Of some of the cells; all at once could fill the memory."""
        multipliers = self._multipliers.take(self._settings[places])
        codings = self._grid.codings(self._crossed, self._crossed_cells[places])
        return Functions(codings * multipliers.rows, multipliers.constants)

    def families(self) -> Iterator[Family]:
        depth = len(self.by)
        edges = itertools.accumulate(self.family_sizes, initial=0)
        for places in itertools.starmap(slice, itertools.pairwise(edges)):
            cells: Any = self.cells[places]
            levels = cells.droplevel(list(range(depth))) if depth else cells
            yield Family(cells[0][:depth] if depth else (), cells, levels, self.functions(places))


def _equate_close(derivatives: Array) -> None:
    """In each column, in place. They are found numerically, and that error must not be tested."""
    order = np.argsort(derivatives, axis=0)
    rising = np.take_along_axis(derivatives, order, axis=0)
    for lower, higher in itertools.pairwise(rising):
        np.copyto(higher, lower, where=higher - lower <= 1e-10 * np.abs(lower))
    np.put_along_axis(derivatives, order, rising, axis=0)


def _names_of(design: Design, variables: Iterable[str]) -> list[str]:
    """Variables by their names in the formula, and by their columns."""
    specs = {name: design.inputs[name].spec for name in variables if name in design.inputs}
    return [*specs, *(column for spec in specs.values() for column in spec.all_columns())]


def _require_not_absorbed(model: Model, names: Iterable[str]) -> None:
    absorbed = (
        [] if model.absorbed is None else [*model.absorbed.names, *model.absorbed.levels.labels]
    )
    for name in names:
        if name in absorbed:
            raise ModelError(
                f"{name} is absorbed, so its effects have no standard errors. See fixed_effects(), "
                "or move it left of the bar."
            )


def require_levels(model: Model, what: str) -> None:
    """The functions of `Means` leave out absorbed effects, which cancel only in differences."""
    model.require_unabsorbed(what, "Differences are, by pairwise() and contrast().")


def require_free(model: Model, names: Names) -> None:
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


def error_notes(model: Model, used: Iterable[str | None]) -> list[str | None]:
    """Which error was used, from the error model's notes, and why there are no tests, if so."""
    return [covariance_note(model), *dict.fromkeys(used), linear.undefined_reason(model)]


def unestimable_note(index: "pd.Index[Any]", values: Array) -> str | None:
    """Warn of any NaN values, and return the reason."""
    unknown = cell_labels(index[np.isnan(values)])
    if not unknown:
        return None
    reason = (
        f"Not estimable, and so NaN: {listing(unknown, quote=False)}. Each involves an empty cell, "
        "or terms that are confounded."
    )
    warn(reason)
    return reason
