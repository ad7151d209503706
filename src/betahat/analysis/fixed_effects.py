"""The effects of the absorbed factors, and what the reports say of those factors."""

import math
import re
from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.core.absorbing.effects import Absorbed, origin, rank_bound
from betahat.core.estimate import Estimate
from betahat.core.saving.pickling import Pickled
from betahat.errors import ModelError, listing, plural, suggestion
from betahat.inputs.data.columns import level_label
from betahat.inputs.design.centering import response_center
from betahat.numerics.arrays import Array, norm
from betahat.output import numbers
from betahat.output.document import Block, Grid, Line
from betahat.output.table import Table, notes, plain_state


class FixedEffects(Pickled, Table):
    """``estimate, weight, component``, by absorbed factor and level.

    It prints a line for each factor. ``["firm"]`` is that factor's effects, by level.
    """

    def __init__(self, frames: dict[str, pd.DataFrame], blocks: list[Block]) -> None:
        self._frames, indexes = frames, [effects.index for effects in frames.values()]
        codes, labels = pd.factorize(np.concatenate([_flat(index) for index in indexes]))
        outer: Any = [list(frames), pd.Index(labels, dtype=object, tupleize_cols=False)]
        places: Any = [np.repeat(np.arange(len(frames)), list(map(len, indexes))), codes]
        index = pd.MultiIndex(outer, places, names=["factor", "level"], verify_integrity=False)
        frame = pd.concat(frames.values(), ignore_index=True).set_axis(index)
        super().__init__(frame, blocks, look=None)

    def __getitem__(self, name: str) -> "pd.Series[Any]":
        for spelling in (name, f"`{name}`", f"Q({name!r})", f"C({name})", f"factor({name})"):
            if spelling in self._frames:
                return self._frames[spelling]["estimate"].rename(name).copy()
        if name not in self._frame:
            raise KeyError(f"{name!r} is not absorbed. {suggestion(str(name), self._frames)}")
        return super().__getitem__(name)

    def _state(self) -> dict[str, Any]:
        from betahat.core.saving.sample import index_state

        factors = {
            name: {
                "levels": index_state(frame.index),
                "columns": {c: frame[c].to_numpy() for c in frame},
            }
            for name, frame in self._frames.items()
        }
        return {"factors": factors}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        from betahat.core.saving.sample import restore_index

        frames = {
            name: pd.DataFrame(factor["columns"], restore_index(factor["levels"]))
            for name, factor in state["factors"].items()
        }
        return cls(frames, [])

    def __reduce__(self) -> Any:
        return *super().__reduce__(), plain_state({"_before": self._before, "_style": self._style})


def fixed_effects(model: Estimate) -> FixedEffects:
    absorbed = require_absorbed(model, "fixed_effects()")
    effects, frames = _effects(model, absorbed), {}
    for factor, name in enumerate(absorbed.names):
        columns = {
            "estimate": effects[factor],
            "weight": absorbed.weights[factor],
            "component": absorbed.components[factor].astype(int),
        }
        frames[name] = pd.DataFrame(columns, absorbed.levels.index(factor))
    return FixedEffects(frames, _overview(model, absorbed, effects))


def require_absorbed(model: Estimate, what: str) -> Absorbed:
    if model.absorbed is None:
        raise ModelError(
            f"{what} belongs to a fit with absorbed factors. Put them right of a bar, as in "
            "'y ~ x | firm'."
        )
    return model.absorbed


def _effects(model: Estimate, absorbed: Absorbed) -> list[Array]:
    """Those that go with ``params``, on the user's columns."""
    solution, design = model.solution, model.design
    working = solution.r_factor.centering.inverse.times(solution.params)
    effects = absorbed.effects(working)
    effects[0] += response_center(design, model.response) + origin(design)[:-1] @ working
    return effects


def _flat(index: "pd.Index[Any]") -> Array:
    if index.nlevels == 1:
        return np.asarray(index.astype(object))
    return np.array([":".join(map(level_label, cell)) for cell in index], dtype=object)


def _overview(model: Estimate, absorbed: Absorbed, effects: list[Array]) -> list[Block]:
    rows = []
    for name, values in zip(absorbed.names, effects):
        count, mean = len(values), values.mean()
        deviation = norm(values - mean) / math.sqrt(count - 1) if count > 1 else math.nan
        shown = numbers.format_together([mean, deviation, values.min(), values.max()])
        rows.append([name, numbers.format_count(count), *shown])
    first = re.sub("^`([^`]*)`$", r"\1", absorbed.names[0])
    later = listing(absorbed.names[1:], 12, quote=False)
    return [
        Line(f"Absorbed effects on {model.response}", "title"),
        Grid(["", "Levels", "Mean", "Std. Dev.", "Min", "Max"], rows),
        *notes(
            f"For a factor's effects use fixed_effects()[{first!r}], or to_frame().",
            later and f"{absorbed.names[0]} has the constant. Zero at the first level: {later}.",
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


def absorbed_line(model: Estimate) -> list[Block]:
    """For the summary: each factor with its number of levels."""
    if model.absorbed is None:
        return []
    levels = model.absorbed.levels
    named = (f"{name} ({plural(size, 'level')})" for name, size in zip(levels.names, levels.sizes))
    return [Line(f"Absorbed: {', '.join(named)}", "heading")]


def absorbed_note(model: Estimate) -> str | None:
    """For tables that have no row for the absorbed factors."""
    if model.absorbed is None:
        return None
    names = listing(model.absorbed.names, 12, quote=False)
    return " ".join([f"Every term comes after the absorbed {names}.", *rank_remarks(model)])


def absorbed_remarks(model: Estimate) -> list[str]:
    """For the summary's notes."""
    if model.absorbed is None:
        return []
    remarks = _identification(model.absorbed)
    if names := model.absorbed_columns:
        remarks.append(f"Aliased with the absorbed effects: {listing(names, 20, quote=False)}.")
    return remarks + rank_remarks(model)


def rank_remarks(model: Estimate) -> list[str]:
    if model.absorbed is None or model.absorbed.rank_is_exact:
        return []
    return [
        f"The rank of the absorbed factors is only bounded: it is at most {model.absorbed.rank:,}. "
        "So the residual df may be too few, and the standard errors a little too large."
    ]
