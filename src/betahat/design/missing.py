"""The rows that a variable makes missing, and those where its value is unusable.

A row is missing when its value depends on a missing input. A NaN that arithmetic makes from good
inputs is undefined, not missing. Beyond plain arithmetic, `propagation` tells the two apart.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.columns import Column, all_finite, by_row
from betahat.data.frame import Frame
from betahat.design.propagation import Flags, Tracer
from betahat.errors import FormulaError, warn
from betahat.formula.evaluate import attempt, evaluate, transform_results
from betahat.formula.variable_spec import VariableSpec

MissingRows = list[tuple[str, Array | None]]
NonfiniteRows = list[tuple[VariableSpec, Array]]


def evaluate_allowing_empty(spec: VariableSpec, frame: Frame) -> Column:
    try:
        return evaluate(spec, frame)
    except FormulaError:
        # A column with no values at all has lost its dtype, and code such as g.str may fail on it.
        if not any(frame.column(name).is_empty() for name in spec.columns):
            raise
        return Column("number", np.full(frame.size, np.nan))


def find_missing(
    spec: VariableSpec,
    column: Column,
    frame: Frame,
    nonfinite: NonfiniteRows,
    rows: Array | None = None,
) -> MissingRows:
    """By the name to blame. ``column`` is the value, with its transforms applied to ``rows``.

    Infinite and undefined rows join ``nonfinite``.
    """
    is_clean = all_finite(column.values) if column.levels is None else column.missing() is None
    if not is_clean and column.levels is None:
        nonfinite.append((spec, by_row(np.isinf(column.values))))
    if spec.column is not None:
        return [] if is_clean else [(spec.column, column.missing())]
    inputs = [frame.column(name).missing() for name in spec.columns]
    if is_clean and all(mask is None for mask in inputs) and not _may_hide(spec):
        return []
    results = transform_results(spec, frame, rows)
    flags = None if spec.smooth else _trace(spec, frame, results)
    blank = _either([column.missing()], frame)
    if flags is None:
        inputs += [by_row(np.asarray(pd.isna(result))) for result in results.values()]
        inherited = _either(inputs, frame)
        undefined = blank & ~inherited if spec.pointwise else np.zeros_like(blank)
        flags = Flags(inherited, undefined, blank)
    nonfinite.append((spec, flags.undefined & ~flags.missing))
    return _blamed(spec, flags.missing | (blank & ~flags.undefined), frame)


def find_missing_unlearnt(
    spec: VariableSpec, frame: Frame, nonfinite: NonfiniteRows
) -> MissingRows:
    """The rows that lack an input and will be missing, whatever the transforms learn."""
    lacking = {}
    for name, transform in zip(spec.transform_names, spec.stateful):
        found: MissingRows = []
        for own in transform.arguments:
            if own.stateful:
                found += find_missing_unlearnt(own, frame, nonfinite)
            else:
                found += find_missing(own, evaluate_allowing_empty(own, frame), frame, nonfinite)
        lacking[name] = _either([] if transform.is_summary else [m for _, m in found], frame)
    missing = _either(
        [*lacking.values(), *(frame.column(n).missing() for n in spec.columns)], frame
    )
    if missing.any() and not spec.smooth:
        for extreme in (-1e6, 1e6):
            results = {name: np.where(mask, np.nan, extreme) for name, mask in lacking.items()}
            if (flags := _trace(spec, frame, results)) is not None:
                missing &= flags.missing
    return _blamed(spec, missing, frame)


def _may_hide(spec: VariableSpec) -> bool:
    """Whether one part may be undefined, or missing, while the whole has a value."""
    return not spec.smooth and spec.expression.operation_count > 1


def _trace(spec: VariableSpec, frame: Frame, results: Mapping[str, Any]) -> Flags | None:
    try:
        columns = attempt(spec, frame, results)[1]
    except Exception:  # a column is empty, or a stand-in is unlike the transform's result
        return None
    tracer = Tracer(spec, frame, columns)
    flags = tracer.trace()
    if flags is not None and (doubtful := tracer.doubtful & flags.missing).any():
        warn(
            f"In {spec.name} your own function computed an undefined value, such as log(-1). It is "
            f"NaN in {frame.name_rows(doubtful)}, which will count as missing."
        )
    return flags


def _either(masks: list[Array | None], frame: Frame) -> Array:
    result = np.zeros(frame.size, dtype=bool)
    for mask in masks:
        if mask is not None:
            result |= mask
    return result


def _blamed(spec: VariableSpec, missing: Array, frame: Frame) -> MissingRows:
    if not missing.any():
        return []
    masks = ((name, frame.column(name).missing()) for name in spec.all_columns())
    return [*((n, missing & mask) for n, mask in masks if mask is not None), (spec.name, missing)]
