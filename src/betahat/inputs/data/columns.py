"""One column of any dtype, as float64 numbers or as integer codes with levels."""

import datetime as dt
import inspect
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, compress, islice
from types import CellType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import DataError
from betahat.inputs.data.arrow import from_arrow, with_missing
from betahat.inputs.data.levels import as_known, unify_levels
from betahat.numerics.arrays import Array

NUMERIC_KINDS = ("number", "date", "duration")


class Coding(NamedTuple):
    """What the formula asked for when it made a column a factor."""

    contrast: Any
    levels: tuple[Any, ...] | None


class Column(NamedTuple):
    """A column of n rows, as numbers or as labels."""

    # number, date, duration, boolean, text, or category, whose levels come in an order that the
    # user declared.
    kind: str
    # Numbers, where NaN is missing; or codes into `levels`, where -1 is.
    values: Array  # (n,) or (n, width)
    levels: tuple[Any, ...] | None = None  # None for numbers
    coding: Coding | None = None

    def take(self, rows: Array | slice) -> "Column":
        return self._replace(values=self.values[rows])

    def missing(self) -> Array | None:
        """Which rows are missing, or None if none is."""
        if self.levels is not None:
            return self.values < 0 if self.values.size and self.values.min() < 0 else None
        mask = None if all_finite(self.values) else by_row(np.isnan(self.values))
        return mask if mask is not None and mask.any() else None

    def is_empty(self) -> bool:
        missing = self.missing()
        return not len(self.values) or (missing is not None and bool(missing.all()))


def all_finite(values: Array) -> bool:
    # One pass, and no mask, settles the usual case. BLAS would wake its threads for a long column.
    total = (
        np.vdot(values, values)
        if values.size <= 8192
        else np.einsum(values, range(values.ndim), [])
    )
    return math.isfinite(total) or bool(np.isfinite(values).all())


def by_row(mask: Array) -> Array:
    return mask if mask.ndim == 1 else np.asarray(mask.any(axis=1))


def as_array(values: Any) -> Any:
    """A NumPy or pandas array of the values, without any index.

    This is where columns that are stored in different ways come to behave alike.
    """
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_flat_index().array if isinstance(values, pd.Index) else values.array
    if isinstance(values, np.ma.MaskedArray):
        return with_missing(as_array(values.data), np.ma.getmaskarray(values))
    if isinstance(values, np.ndarray | pd.DataFrame | pd.arrays.SparseArray) or (
        type(values) is pd.arrays.NumpyExtensionArray
    ):
        return _native(np.asarray(values))
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return _from_extension(values)
    if isinstance(values, list | tuple | range):
        if len(values) and isinstance(values[0], list | np.ndarray):
            return np.array(values, dtype=object)
        # Beside None, integers must stay integers.
        has_none = not len(values) or any(value is None for value in values)
        return as_array(pd.Series(values, dtype=object if has_none else None))
    return _native(np.asarray(values))


def _native(values: Array) -> Array:
    """pandas takes neither another byte order nor NumPy's own text of any length."""
    if values.dtype.kind == "T":
        return values.astype(object)
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def _from_extension(values: Any) -> Any:
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(values.__arrow_array__()).copy()  # pandas cannot guard Arrow's memory
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        if dtype.storage == "python":
            return values.to_numpy(object, na_value=None)
        return from_arrow(values.__arrow_array__())
    return values


def read_column(raw: Any, name: str) -> Column:
    """Numbers, dates and durations as float64 (days for the last two); all else as levels."""
    if type(raw) is np.ndarray and raw.dtype == np.float64:
        return Column("number", raw)
    values = as_array(raw)
    if values.ndim > 1:
        return _matrix(values, name)
    kind = values.dtype.kind
    if isinstance(values, pd.Categorical):
        return read_labels(values, name)
    if kind in "fiu":
        return Column("number", _floats(values))
    if kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype):
        return _days(values, "duration" if kind == "m" else "date")
    column = read_labels(values, name)
    try:
        return _numbers_among(column, name) or column
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta) as error:
        raise DataError(f"{name!r} holds a value too large to use ({error}).") from None


def read_labels(raw: Any, name: str) -> Column:
    """Any column as levels, in declared order for a categorical and as first seen otherwise."""
    values = as_array(raw)
    if values.ndim > 1:
        raise DataError(f"{name!r} has several columns, so it cannot be a factor.")
    if isinstance(values, pd.Categorical):
        categories = as_typed(as_array(values.categories))
        return _unified(Column("category", np.array(values.codes), _levels_of(categories)))
    if str(values.dtype).startswith("month_day_nano_interval"):
        raise DataError(
            f"{name!r} holds intervals of months, which have no fixed length. Convert it to days."
        )
    if isinstance(values, np.ndarray) and values.dtype == bool:
        return Column("boolean", values.astype(np.int8), (False, True))
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{name!r} holds lists or other compound values. Give each part its own column."
        ) from error
    levels = _levels_of(as_typed(uniques))
    if set(map(type, levels)) == {str}:
        return Column("text", codes, levels)
    levels = tuple(map(_plain, levels))
    if any(level != level for level in levels):  # Arrow tells NaN from null
        known = [level for level in levels if level == level]
        return _unified(recode(Column("text", codes, levels), known))
    boolean = bool(levels) and all(isinstance(level, bool) for level in levels)
    return _unified(Column("boolean" if boolean else "text", codes, levels))


def _unified(column: Column) -> Column:
    """With one level for numbers that differ only by rounding."""
    levels = unify_levels(column.levels or ())
    if levels is column.levels:
        return column
    return recode(column._replace(levels=tuple(levels)), list(dict.fromkeys(levels)))


def _levels_of(distinct: Any) -> tuple[Any, ...]:
    """As Python's or pandas' scalars. Whole days are dates, and not midnights."""
    direct = distinct.dtype.kind == "O" or distinct.dtype == "M8[D]"
    return tuple((distinct if direct else pd.Series(distinct)).tolist())


def recode(column: Column, levels: Sequence[Any]) -> Column:
    """The column with codes into other levels; a level that they lack becomes missing."""
    assert column.levels is not None
    place = {level: code for code, level in enumerate(levels)}
    if levels and isinstance(levels[0], dt.date):
        place = {_same_day(level): code for level, code in place.items()} | place
    labels = as_known(column.levels, levels)
    table = np.array([*(place.get(level, -1) for level in labels), -1], dtype=np.intp)
    return column._replace(values=table.take(column.values), levels=tuple(levels))


def _same_day(level: Any) -> Any:
    """A date for a midnight, and the reverse, as libraries differ in which they give."""
    if type(level) is dt.date:
        return dt.datetime.combine(level, dt.time())
    is_day = isinstance(level, dt.datetime) and level.timetz() == dt.time()
    return level.date() if is_day else level


def present_levels(column: Column) -> list[Any]:
    """The levels that occur, in the column's order."""
    assert column.levels is not None
    present = np.zeros(len(column.levels) + 1, dtype=bool)
    present[column.values] = True
    return list(compress(column.levels, present.tolist()))


def sorted_levels(levels: Iterable[Any]) -> list[Any]:
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def level_label(level: Any) -> str:
    return level.decode(errors="replace") if isinstance(level, bytes) else str(level)


def numbers_of(column: Column) -> Array | None:
    """The column as numbers, with booleans as 0 and 1; None if it holds other levels."""
    if column.levels is None:
        return column.values
    if all(isinstance(level, bool) for level in column.levels):
        return np.array([*column.levels, np.nan], dtype=float)[column.values]
    return None


def _plain(level: Any) -> Any:
    return level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level


def _floats(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values.astype(np.float64, copy=False)
    return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))


def _matrix(values: Array, name: str) -> Column:
    if values.ndim == 2 and values.shape[1] == 1:
        return read_column(values[:, 0], name)
    if values.ndim == 2 and values.shape[1] and values.dtype.kind in "fiubO":
        try:
            filled = np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
            return Column("number", np.asfortranarray(filled, dtype=np.float64))
        except (TypeError, ValueError):
            pass
    raise DataError(f"{name!r} has shape {values.shape}; give a column, or a matrix of numbers.")


def _days(values: Any, kind: str) -> Column:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.__arrow_array__().to_pandas(date_as_object=False).array
    if kind == "date" and getattr(values, "tz", None) is not None:
        values = values.tz_convert("UTC").tz_localize(None)
    times = np.asarray(values)
    if kind == "date":
        times = times.astype(np.promote_types(times.dtype, "M8[D]")) - np.datetime64(0, "D")
    return Column(kind, times / np.timedelta64(1, "D"))


def _numbers_among(column: Column, name: str) -> Column | None:
    """A column of Python numbers, dates or durations as numeric; None for true labels."""
    levels = column.levels or ()
    if column.kind == "boolean" or (levels and isinstance(levels[0], str)):
        return None
    inferred = pd.api.types.infer_dtype(levels)
    if all(isinstance(level, numbers.Real | Decimal) for level in levels):
        distinct = Column("number", np.array(levels, dtype=np.float64))
    elif inferred in ("date", "datetime", "datetime64"):
        distinct = _days(pd.to_datetime(list(levels), utc=True).array, "date")
    elif inferred in ("timedelta", "timedelta64"):
        distinct = _days(pd.to_timedelta(list(levels)).array, "duration")
    elif inferred == "time":
        seconds = [3600 * t.hour + 60 * t.minute + t.second + t.microsecond / 1e6 for t in levels]
        distinct = Column("duration", np.array(seconds) / 86400)
    elif any(isinstance(level, complex) for level in levels):
        raise DataError(f"{name!r} holds complex numbers. Use its real and imaginary parts.")
    else:
        return None
    return distinct._replace(values=np.append(distinct.values, np.nan)[column.values])


# Single and half precision, widened to the decimals that were typed.
#
# The float32 nearest to 0.2 is 0.20000000298, which is above 0.2 and is no label that anyone wrote.


_MOST_PARTS = 200


def is_narrow(values: Any) -> bool:
    dtype: Any = getattr(values, "dtype", None)
    return bool(getattr(dtype, "kind", "") == "f" and getattr(dtype, "subtype", dtype).itemsize < 8)


def as_typed(values: Any) -> Any:
    """Narrow floats as float64, with 0.2 for the float32 nearest to 0.2. All else is unchanged.

    A value that no short decimal rounds to was computed and not typed, and is widened exactly.
    """
    if not is_narrow(values):
        return values
    dtype = _numpy_dtype(values)
    narrow = values if isinstance(values, np.ndarray) else values.to_numpy(dtype, na_value=np.nan)
    exact = result = narrow.astype(np.float64)
    sure = np.finfo(dtype).precision
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(exact)))
        for digits in (sure + 1, sure):
            rounded = _rounded(exact, digits - 1 - leading)
            result = np.where(rounded.astype(dtype) == narrow, rounded, result)
    return result


def holds_exact_values(objects: list[Any], column: Any) -> bool:
    """Whether they have a number such as a narrow column's 0.20000000298, as its median would."""
    numbers = np.fromiter(_floats_within(objects, depth=5), float)
    with np.errstate(all="ignore"):
        narrow = numbers.astype(_numpy_dtype(column))
    return bool(((narrow == numbers) & (as_typed(narrow) != numbers)).any())


def _floats_within(value: Any, depth: int) -> Iterator[Any]:
    """The first of those in a container, or among the variables that a function reads."""
    parts: Any = ()
    if isinstance(value, float | np.floating):
        yield value
    elif inspect.isfunction(value):
        parts = [value.__globals__.get(name) for name in value.__code__.co_names]
        parts += [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
    elif isinstance(value, dict | pd.Series | pd.DataFrame):
        parts = chain.from_iterable(value.items())
    elif isinstance(value, list | tuple | set | pd.Index) or getattr(value, "ndim", 0) == 1:
        parts = value
    for part in islice(parts, _MOST_PARTS if depth else 0):
        yield from _floats_within(part, depth - 1)


def _numpy_dtype(values: Any) -> "np.dtype[Any]":
    return np.dtype(f"f{getattr(values.dtype, 'subtype', values.dtype).itemsize}")


def _rounded(values: Array, places: Array) -> Array:
    # Powers of ten are exact and their reciprocals are not.
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    return np.asarray(np.rint(values * up / down) * down / up)
