"""Whether an expression still means, on new rows, what it meant on the fitted ones.

Code that is not built in may read a global that has changed since, or learn afresh from whatever
rows it is given. So a fit keeps a few rows with their values, and sees whether those move. A saved
file may hold no rows, so for the caller's own code a fit also keeps some that are made up.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, silently
from betahat.inputs.data.columns import Column, as_array, is_narrow
from betahat.inputs.data.frame import Frame, frame_of
from betahat.inputs.design.model_frame import ModelFrame
from betahat.inputs.formula.other_rows import plain_values, same_values, some_rows
from betahat.inputs.formula.variables import Probe, VariableSpec, evaluate
from betahat.numerics.arrays import Array

MOST_ROWS = 16  # saved files have this many
_NEW_ROWS_JOINED = 1000

Probes = dict[str, tuple[Probe, Probe | None]]


def needs_probe(spec: VariableSpec) -> bool:
    return spec.column is None and not all(part.pointwise for part in spec.walk())


def take_probes(specs: Mapping[str, VariableSpec], model_frame: ModelFrame) -> Probes:
    """The fitted and the made-up probe of each variable that needs them.

    One whose values move when its rows are taken alone joins ``model_frame.reads_other_rows``.
    """
    probes: Probes = {}
    frame, used = model_frame.frame, model_frame.used_rows
    for name, spec in specs.items():
        if not (needs_probe(spec) and spec.all_columns()) or name in model_frame.reads_other_rows:
            continue
        numbers = {
            name: column.values if used is None else column.values[used]
            for name in spec.all_columns()
            if (column := frame.column(name)).kind == "number" and column.values.ndim == 1
        }
        places = _varied_rows(model_frame.size, list(numbers.values()))
        values = plain_values(_fitted(name, spec, model_frame).take(places))
        few = some_rows(frame, spec, places if used is None else used[places])
        if _has_moved(spec, few, values):
            model_frame.reads_other_rows.add(name)
            continue
        probe = Probe({name: few.raw(name) for name in few.names}, values)
        may_read_index = _has_own_code(spec) or "index" in spec.name
        reads_index = may_read_index and _has_moved(spec, _frame(probe.columns), values)
        if not reads_index:
            probes[name] = probe, _made_up(spec, numbers)
    return probes


def _fitted(name: str, spec: VariableSpec, model_frame: ModelFrame) -> Column:
    if name in model_frame.columns:
        return model_frame.columns[name]
    grouping, used = evaluate(spec, model_frame.frame), model_frame.used_rows
    return grouping if used is None else grouping.take(used)


def keep_probes(specs: Mapping[str, VariableSpec], probes: Probes) -> None:
    for name, (fitted, made_up) in probes.items():
        specs[name].fitted_probe, specs[name].made_up_probe = fitted, made_up


def change_of_meaning(spec: VariableSpec, new: Frame | None = None) -> str | None:
    """A message, if the variable has another meaning now or on these new rows."""
    probe = spec.fitted_probe or spec.made_up_probe
    if probe is None:
        return None
    if _has_moved(spec, _frame(probe.columns), probe.values):
        return (
            f"{spec.name} no longer gives the values that it gave when it was fitted: a function, "
            "or a variable that it reads, has changed. Restore that, or fit again."
        )
    if new is None or not new.size or (joined := _joined(probe, new)) is None:
        return None
    alone = _values(spec, some_rows(new, spec, np.arange(min(new.size, _NEW_ROWS_JOINED))))
    if alone is not None and _has_moved(spec, joined, [*alone, *probe.values]):
        return (
            f"{spec.name} does not mean on the new rows what it meant on the fitted ones: it "
            "depends on which rows it is computed with, or on their dtype. Make it a column first."
        )
    return None


def _varied_rows(size: int, numbers: list[Array]) -> Array:
    """Some rows from all over, with the extremes and a missing value of each column."""
    places = np.linspace(0, size - 1, MOST_ROWS // 2).astype(np.intp).tolist()
    for values in numbers[:2]:
        if not (lacking := np.isnan(values)).all():
            places += [np.nanargmin(values), np.nanargmax(values), lacking.argmax()]
    return np.unique(places)


def _has_own_code(spec: VariableSpec) -> bool:
    return any(part.callables or part.values for part in spec.walk())


def _made_up(spec: VariableSpec, numbers: Mapping[str, Array]) -> Probe | None:
    """Evenly about the columns' means, which a file tells anyway."""
    if not _has_own_code(spec) or len(numbers) < len(spec.all_columns()):
        return None
    columns = {}
    for place, (name, values) in enumerate(numbers.items()):
        known = values[np.isfinite(values)]
        if len(known) < 3 or not np.abs(known).max() < 1e150:
            return None
        scores = np.roll(np.linspace(-1.7, 1.7, MOST_ROWS), 5 * place)
        columns[name] = known.mean() + known.std() * scores
    values_there = _values(spec, _frame(columns))
    return None if values_there is None else Probe(columns, values_there)


def _joined(probe: Probe, new: Frame) -> Frame | None:
    """The first new rows, and then the probe's."""
    columns = {}
    for name, old in probe.columns.items():
        joined = as_array(new.raw(name)[:_NEW_ROWS_JOINED])
        if joined.ndim > 1 or (is_narrow(joined) != is_narrow(old)) or new.column(name).is_empty():
            return None
        columns[name] = as_array(pd.concat([pd.Series(joined), pd.Series(old)]))
    return _frame(columns)


def _frame(columns: Mapping[str, Any]) -> Frame:
    arrays = list(columns.values())
    return frame_of(list(columns), arrays, pd.RangeIndex(len(arrays[0])))


def _has_moved(spec: VariableSpec, frame: Frame, values: list[Any]) -> bool:
    now = _values(spec, frame)
    return now is not None and not same_values(now, values, 1e-6)


def _values(spec: VariableSpec, frame: Frame) -> list[Any] | None:
    """None if it cannot be evaluated there, which says nothing of its meaning."""
    try:
        with silently():
            return plain_values(evaluate(spec, frame))
    except BetahatError:
        return None
