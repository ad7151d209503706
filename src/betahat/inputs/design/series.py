"""The series that a table holds, for what takes the order of its rows for the order of time."""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, silently, warn
from betahat.inputs.data.columns import as_array
from betahat.inputs.data.frame import Frame
from betahat.inputs.design.groupings import cross_groupings, grouping_of
from betahat.inputs.formula.expression import FACTOR_FUNCTIONS, Expression, value_name
from betahat.inputs.formula.lags import series_of
from betahat.inputs.formula.other_rows import plain_values, same_values, some_rows
from betahat.inputs.formula.parse import Formula
from betahat.inputs.formula.spelling import spell
from betahat.inputs.formula.variables import VariableSpec, evaluate
from betahat.numerics.arrays import Array

_ROWS_TRIED = 50
_NAMES_A_TIME = re.compile(
    r"(?<![a-z])(?:date|day|week|month|quarter|year|yr|period)(?![a-z])", re.I
)
_ISO_DATE = re.compile(r"\d{4}-\d\d")


def stacked_units(formula: Formula, frame: Frame) -> tuple[str, ...]:
    """The column of a sole absorbed factor, if the rows of each of its levels stand together.

    Any other factor might be the seasons of one series, or the years of a panel.
    """
    if len(formula.absorbed) != 1:
        return ()
    columns = tuple(_column_of(formula.groupings[name]) for name in formula.absorbed[0])
    return columns if all(c in frame for c in columns) and _count_stacked(frame, columns) else ()


def _column_of(expression: Expression) -> str:
    arguments: Any = getattr(expression.tree, "args", ())
    is_factor = expression.outer in FACTOR_FUNCTIONS and arguments
    return (value_name(arguments[0]) if is_factor else expression.bare) or ""


def _codes(frame: Frame, columns: Sequence[str]) -> Array:
    if not columns:
        return np.zeros(frame.size, dtype=np.intp)
    return cross_groupings({name: grouping_of(frame.raw(name), name) for name in columns})[1]


def _count_stacked(frame: Frame, columns: Sequence[str]) -> int:
    """The number of groups, if each is one run of rows; otherwise 0."""
    codes = _codes(frame, columns)
    runs = np.count_nonzero(np.diff(codes[codes >= 0], prepend=-1))
    return int(runs) if runs == codes.max(initial=-1) + 1 else 0


def own_code_follows_rows(spec: VariableSpec, frame: Frame) -> bool:
    """Whether a function of the caller's gives other values when the first rows are reversed."""
    if not (spec.callables and spec.columns) or spec.stateful:
        return False
    rows = np.arange(min(frame.size, _ROWS_TRIED))
    try:
        with silently():
            forward, backward = (
                plain_values(evaluate(spec, some_rows(frame, spec, order)))
                for order in (rows, rows[::-1])
            )
    except BetahatError:
        return False
    return not same_values(forward, backward[::-1], 1e-6)


def warn_of_crossing(
    variable: str, specs: Mapping[str, VariableSpec], groupings: Sequence[str], frame: Frame
) -> bool:
    """Of a variable that runs over all the rows, if they look like a panel's.

    They do if the model groups them, or has a factor that cuts them into three runs or more, or if
    their index has several levels.
    """
    factors = (
        spec.column
        for spec in specs.values()
        if spec.column and (spec.as_factor or frame.column(spec.column).levels is not None)
    )
    stacked = (spell(column) for column in factors if _count_stacked(frame, [column]) > 2)
    indexed = [str(frame.index.names[0] or "unit")] if frame.index.nlevels > 1 else []
    if found := [*chain(groupings, stacked, indexed)]:
        units = [name for name in found if not _NAMES_A_TIME.search(name)] or ["unit"]
        unit = max(units, key=lambda name: name in frame and _count_stacked(frame, [name]))
        warn(
            f"{variable} runs down all the rows, so in a panel it takes values from another unit. "
            f"Name the unit, as in lag(x, by={unit}), diff(x, by={unit}) or "
            f"x.groupby({unit}).cumsum(). If the rows are one series, write lag(x, by=None), or "
            "compute the column first."
        )
    return bool(found)


def series_notes(specs: Iterable[VariableSpec]) -> Iterator[str]:
    """Of each variable that stays within groups which its own text does not name."""
    for spec in specs:
        if spec.column is not None or "by" in re.findall(r"(\w+) ?=", spec.name):
            continue
        nodes = (node for part in spec.walk() for node in ast.walk(part.expression.tree))
        series = dict.fromkeys(name for node in nodes for name in series_of(node))
        if series and not set(series) <= set(re.findall(r"[\w.]+", spec.name)):
            yield (
                f"{spec.name} was computed within each {':'.join(series)}. To run down all the "
                "rows, write lag(x, by=None) or diff(x, by=None), or compute the column first."
            )


def as_times(labels: Any) -> Array | None:
    """An index of dates, periods or durations as NumPy's; None for any other."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.dtype.kind == "m":
        return np.asarray(pd.TimedeltaIndex(labels))
    if labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime"):
        return np.asarray(pd.DatetimeIndex(pd.to_datetime(labels, utc=True)).tz_localize(None))
    return None


def index_times(frame: Frame) -> list[Array]:
    """Those levels of the index that hold times."""
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    return [times for times in map(as_times, levels) if times is not None]


def warn_of_backward_dates(frame: Frame, series: Sequence[str], what: str) -> None:
    """The dates are the index's. Failing that they are any column's, if none runs forwards."""
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    spelt = (_ticks(level.name, level) for level in levels)
    indexed = index_times(frame) or [times for times in spelt if times is not None]
    dated = {"the index": indexed[0]} if len(indexed) == 1 else dict(_dated_columns(frame))
    if not dated:
        return
    codes = _codes(frame, series)
    order, found = np.argsort(codes, kind="stable"), None
    for where, times in dated.items():
        rows = order[(codes[order] >= 0) & ~np.isnat(times[order])]
        steps = np.diff(times[rows].view(np.int64)) * (np.diff(codes[rows]) == 0)
        backward, forward = rows[1:][steps < 0], np.count_nonzero(steps > 0)
        if forward and not len(backward):
            return
        # A column may hold other dates than the rows' own, such as birthdays.
        if len(backward) > (0 if where == "the index" else 4 * forward):
            found = where, backward
    if found:
        warn(
            f"The dates of {found[0]} go backwards at {frame.name_rows(found[1])}, and {what} "
            "takes the rows in their order, so it reads later dates or another series. Sort the "
            "data first; if they hold several series, name them with by=."
        )


def _dated_columns(frame: Frame) -> Iterator[tuple[str, Array]]:
    for name in frame.names:
        with suppress(ValueError, LookupError):  # a column that the fit does not use
            if (times := _ticks(name, as_array(frame.raw(name)))) is not None:
                yield repr(name), times


def _ticks(name: Any, values: Any) -> Array | None:
    """The times in dates, in text as a CSV file has them, or in numbers named as ``year`` is."""
    if values.ndim > 1 or not len(values):
        return None
    if isinstance(values[0], str):
        if not _ISO_DATE.match(values[0]):
            return None
        values = pd.to_datetime(np.asarray(values), errors="coerce", utc=True, format="ISO8601")
    elif values.dtype.kind in "iu":
        is_time = _NAMES_A_TIME.fullmatch(str(name)) and not pd.isna(values).any()
        return np.asarray(values, np.int64).view("M8[s]") if is_time else None
    is_dated = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
    return as_times(pd.Index(values)) if is_dated or hasattr(values[0], "toordinal") else None
