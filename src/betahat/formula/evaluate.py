"""A spec's value on the rows of a frame."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.columns import (
    NUMERIC_KINDS,
    Coding,
    Column,
    as_array,
    numbers_of,
    read_column,
    read_labels,
)
from betahat.data.frame import Frame
from betahat.errors import BetahatError, DataError, FormulaError
from betahat.formula import transforms
from betahat.formula.custom import Custom
from betahat.formula.functions import is_categorised
from betahat.formula.variable_spec import Absent, StatefulTransform, VariableSpec, absent_error


@contextmanager
def explained(variable: str) -> Iterator[None]:
    """Turn whatever evaluating a variable raises into an error that names it."""
    try:
        yield
    except BetahatError as error:
        raise type(error)(f"In {variable}: {str(error).rstrip('.')}.") from error.__cause__
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise FormulaError(
            f"{variable} cannot be evaluated: {type(error).__name__}: {error}"
        ) from error


def evaluate(spec: VariableSpec, frame: Frame, rows: Array | None = None) -> Column:
    """The variable on every row. Its transforms see only ``rows``, and give NaN elsewhere."""
    if spec.column is not None:
        if spec.as_factor:
            return _as_factor(frame.raw(spec.column), spec.name, spec.contrast, spec.levels)
        return frame.column(spec.column)
    results = {
        name: _apply(transform, spec, frame, rows)
        for name, transform in zip(spec.transform_names, spec.stateful)
    }
    with explained(spec.name):
        value = attempt(spec, frame, results)
    contrast, levels, as_factor = spec.contrast, spec.levels, spec.as_factor
    if is_categorised(value):
        contrast = value.contrast if contrast is None else contrast
        levels = value.levels if levels is None else levels
        value, as_factor = value.data, True
    if isinstance(value, pd.Series | pd.DataFrame) and spec.columns:
        value = _labelled(value, spec, frame)
    values = frame.align(value, f"The value of {spec.name}")
    if as_factor:
        return _as_factor(values, spec.name, contrast, levels)
    return read_column(values, spec.name)


def _labelled(value: Any, spec: VariableSpec, frame: Frame) -> Any:
    """A result numbered from 0 may be a new Series in the frame's order, or one sorted by label."""
    if value.index.equals(frame.index) or not value.index.equals(pd.RangeIndex(frame.size)):
        return value
    if not (frame.index.is_unique and frame.index.isin(value.index).all()):
        return value.set_axis(frame.index)
    if spec.callables or {"Series", "DataFrame", "reset_index"} & spec.expression.attributes:
        raise DataError(
            f"{spec.name} gives a Series numbered from 0, while the data's index is in another "
            "order, so the rows cannot be matched. Keep the index, or return an array."
        )
    return value


def transform_data(transform: StatefulTransform, frame: Frame, rows: Array | None) -> list[Array]:
    """What a transform is given: its data arguments on the chosen rows."""
    data = []
    for argument in transform.arguments:
        column = evaluate(argument, frame, rows)
        values = numbers_of(column)
        if values is None and isinstance(transform.learner, Custom):
            values = np.fromiter((*(column.levels or ()), None), object)[column.values]
        elif values is None:
            raise DataError(f"{argument.name} needs numbers, but {argument.source} holds labels.")
        values = values if rows is None else values[rows]
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise DataError(
                f"In {argument.name}, the data of {transform.function}() are not all finite."
            )
        data.append(values)
    return data


def _apply(
    transform: StatefulTransform, spec: VariableSpec, frame: Frame, rows: Array | None
) -> Array:
    if transform.learner is Absent:
        raise absent_error(transform.function)
    data = transform_data(transform, frame, rows)
    kind: Any = transform.learner or transforms.BUILT_IN[transform.function]
    with explained(spec.name):
        result = np.asarray(kind.apply(transform.state, data))
    if rows is None:
        return result
    full = np.full((frame.size, *result.shape[1:]), np.nan, np.result_type(result, float))
    full[rows] = result
    return full


def attempt(spec: VariableSpec, frame: Frame, results: Mapping[str, Array]) -> Any:
    """Run the source, with integers as floats if it accepts that, so that none overflows.

    Failing that it gets the columns as they are (to index with, say), and then dates as days.
    """
    kinds = {name: frame.column(name).kind for name in spec.columns}
    forms: list[tuple[str, ...]] = [("number",)]
    if any(kind == "number" and frame.raw(name).dtype.kind != "f" for name, kind in kinds.items()):
        forms.insert(0 if spec.as_factor else 1, ())
    # Comparing days with a bare number, as in t > 2020, would never mean what was intended.
    if {"date", "duration"} & set(kinds.values()) and not spec.expression.compared:
        forms.append(NUMERIC_KINDS)
    plain = spec.pointwise and all(kind == "number" for kind in kinds.values())
    failures: list[Exception] = []
    for as_floats in forms:
        arrays = {name: _operand(frame, name, kinds[name] in as_floats) for name in kinds}
        columns = {
            name: _wrapped(x, name, frame, plain) for name, x in (arrays | dict(results)).items()
        }
        try:
            with np.errstate(all="ignore"):
                value = spec.run(columns)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            failures.append(error)
            continue
        labels = is_categorised(value) or getattr(getattr(value, "dtype", None), "kind", "f") == "O"
        if not (labels and as_floats and forms[1:2] == [()]):
            return value
    raise failures[0]


def _operand(frame: Frame, name: str, as_floats: bool) -> Any:
    if as_floats:
        return frame.column(name).values
    raw, column = as_array(frame.raw(name)), frame.column(name)
    if column.kind == "boolean":
        return (
            pd.array(raw, dtype="boolean")
            if column.missing() is not None
            else np.asarray(raw, bool)
        )
    if raw.dtype.kind in "iu" and raw.dtype.itemsize < 8:
        return raw.astype(np.int64 if isinstance(raw, np.ndarray) else "Int64")
    return raw


def _wrapped(values: Any, name: str, frame: Frame, plain: bool) -> Any:
    if plain and isinstance(values, np.ndarray):
        return values
    if values.ndim > 1:
        return values.copy()
    return pd.Series(values, index=frame.index, name=name, copy=True)


def _as_factor(values: Any, name: str, contrast: Any, levels: Any) -> Column:
    coding = Coding(contrast, None if levels is None else tuple(levels))
    return read_labels(values, name)._replace(coding=coding)
