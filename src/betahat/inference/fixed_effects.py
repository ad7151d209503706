"""The effects of the absorbed factors, and what the reports say of those factors."""

import math
from typing import Any

import numpy as np
import pandas as pd

from betahat.absorb.connections import rank_bound
from betahat.absorb.effects import Absorbed, origin
from betahat.arrays import Array, norm
from betahat.data.columns import level_label
from betahat.design.centering import response_centre
from betahat.errors import ModelError, listing, plural, suggestion
from betahat.estimate.fitting import absorbed_names
from betahat.estimate.model import Model
from betahat.report import numbers
from betahat.report.document import Block, Grid, Line
from betahat.report.table import Table, notes


class FixedEffects(Table):
    """``estimate, weight, component``, by absorbed factor and level.

    It prints a line for each factor. ``["firm"]`` is that factor's effects, by level.
    """

    def __init__(self, model: Model) -> None:
        absorbed = require_absorbed(model, "fixed_effects()")
        effects, levels = _effects(model, absorbed), absorbed.levels
        indexes = [levels.index(factor) for factor in range(len(effects))]
        self._series = {
            name: pd.Series(values, index, name=name)
            for name, values, index in zip(absorbed.names, effects, indexes)
        }
        columns = {
            "estimate": np.concatenate(effects),
            "weight": np.concatenate(absorbed.weights),
            "component": np.concatenate(absorbed.components).astype(int),
        }
        codes, labels = pd.factorize(np.concatenate([_flat(index) for index in indexes]))
        outer: Any = [absorbed.names, pd.Index(labels, object, tupleize_cols=False)]
        places: Any = [np.repeat(np.arange(len(effects)), levels.sizes), codes]
        index = pd.MultiIndex(outer, places, names=["factor", "level"], verify_integrity=False)
        super().__init__(pd.DataFrame(columns, index), _overview(model, effects), look=None)

    def __getitem__(self, name: str) -> "pd.Series[Any]":
        if name in self._series:
            return self._series[name].copy()
        if name not in self._frame:
            raise KeyError(f"{name!r} is not absorbed. {suggestion(str(name), self._series)}")
        return super().__getitem__(name)


def require_absorbed(model: Model, what: str) -> Absorbed:
    if model.absorbed is None:
        raise ModelError(
            f"{what} belongs to a fit with absorbed factors. Put them right of a bar, as in "
            "'y ~ x | firm'."
        )
    return model.absorbed


def _effects(model: Model, absorbed: Absorbed) -> list[Array]:
    """Those that go with ``params``, on the user's columns."""
    solution, design = model.solution, model.design
    working = solution.r_factor.centering.inverse.times(solution.params)
    effects = absorbed.effects(working)
    effects[0] += response_centre(design, model.response) + origin(design)[:-1] @ working
    return effects


def _flat(index: "pd.Index[Any]") -> Array:
    if index.nlevels == 1:
        return np.asarray(index.astype(object))
    return np.array([":".join(map(level_label, cell)) for cell in index], dtype=object)


def _overview(model: Model, effects: list[Array]) -> list[Block]:
    absorbed, rows = require_absorbed(model, ""), []
    for name, values in zip(absorbed.names, effects):
        count, mean = len(values), values.mean()
        deviation = norm(values - mean) / math.sqrt(count - 1) if count > 1 else math.nan
        shown = numbers.format_together([mean, deviation, values.min(), values.max()])
        rows.append([name, numbers.format_count(count), *shown])
    later = listing(absorbed.names[1:], 12, quote=False)
    return [
        Line(f"Absorbed effects on {model.response}", "title"),
        Grid(["", "Levels", "Mean", "Std. Dev.", "Min", "Max"], rows),
        *notes(
            f"[{absorbed.names[0]!r}] gives a factor's effects, and to_frame() gives them all.",
            later and f"{absorbed.names[0]} has the constant; the first level of {later} is zero.",
            *_identification(absorbed),
            "The effects include those of the aliased columns." if model.aliased_names else None,
        ),
    ]


def _identification(absorbed: Absorbed) -> list[str]:
    names, counts, remarks = absorbed.names, absorbed.component_counts, []
    for i, j in np.argwhere(np.triu(counts, 1) > 1):
        inner, outer = sorted((i, j), key=lambda factor: -counts[factor, factor])
        remarks.append(
            f"{names[inner]} is nested in {names[outer]}, which therefore adds nothing."
            if counts[i, j] == counts[outer, outer]
            else f"{names[i]} and {names[j]} form {counts[i, j]:,} unconnected components; their "
            "effects can be compared only within one."
        )
    if absorbed.rank < rank_bound(counts, range(len(names))):
        remarks.append("The factors are collinear, so their separate effects are not identified.")
    return remarks


def absorbed_line(model: Model) -> list[Block]:
    """For the summary: each factor with its number of levels."""
    if model.absorbed is None:
        return []
    levels = model.absorbed.levels
    named = (f"{name} ({plural(size, 'level')})" for name, size in zip(levels.names, levels.sizes))
    return [Line(f"Absorbed: {', '.join(named)}", "heading")]


def absorbed_note(model: Model) -> str | None:
    """For tables that have no row for the absorbed factors."""
    if model.absorbed is None:
        return None
    names = listing(model.absorbed.names, 12, quote=False)
    return " ".join([f"Every term comes after the absorbed {names}.", *rank_remarks(model)])


def absorbed_remarks(model: Model) -> list[str]:
    """For the summary's notes."""
    if model.absorbed is None:
        return []
    remarks = _identification(model.absorbed)
    if names := absorbed_names(model):
        remarks.append(f"Aliased with the absorbed effects: {listing(names, 20, quote=False)}.")
    return remarks + rank_remarks(model)


def rank_remarks(model: Model) -> list[str]:
    if model.absorbed is None or model.absorbed.rank_is_exact:
        return []
    return [
        f"The rank of the absorbed factors is only bounded: it is at most {model.absorbed.rank:,}. "
        "So the residual df may be too few, and the standard errors a little too large."
    ]
