"""Polars and Arrow columns as NumPy or pandas arrays, without importing either library."""

import importlib.util
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from betahat.data.columns import as_array


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def describe(value: Any) -> str:
    """The type's name, with its library."""
    return f"{library_of(value)} {type(value).__name__}".removeprefix("builtins ")


def is_table(data: Any) -> bool:
    return (library_of(data), type(data).__name__) in (
        ("polars", "DataFrame"),
        ("pyarrow", "Table"),
        ("pyarrow", "RecordBatch"),
    )


def table_columns(data: Any) -> tuple[list[str], Callable[[int], Any], int]:
    """A table's names, a function from a position to that column, and its length."""
    if library_of(data) == "polars":
        names, columns = data.columns, [series.clone() for series in data.get_columns()]
    else:
        names, columns = data.schema.names, data.columns
    return names, cache(lambda position: array_of(columns[position])), len(data)


def array_of(vector: Any) -> Any:
    """Any vector as a NumPy or pandas array."""
    library = library_of(vector)
    if library == "polars":
        return _from_polars(vector)
    return _from_arrow(vector) if library == "pyarrow" else as_array(vector)


def _from_arrow(column: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_floating(column.type) or (
        pa.types.is_integer(column.type) and not column.null_count
    ):
        return column.to_numpy(zero_copy_only=False)
    if pa.types.is_dictionary(column.type) or pa.types.is_timestamp(column.type):
        return as_array(column.to_pandas())
    if str(column.type) == "string_view":
        column = column.cast(pa.large_string())
    return pd.arrays.ArrowExtensionArray(column)


def _from_polars(series: Any) -> Any:
    import polars as pl

    if isinstance(series.dtype, pl.Enum):
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, series.dtype.categories.to_list())
    if isinstance(series.dtype, pl.Categorical):  # Polars orders these as text
        series = series.cast(pl.String)
    if str(series.dtype).endswith("Int128"):  # NumPy has no such type
        return np.fromiter(series.to_list(), object)
    if series.dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if series.dtype == pl.String and importlib.util.find_spec("pyarrow"):
        return _from_arrow(series.to_arrow())
    if getattr(series.dtype, "time_zone", None):
        return (
            pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(series.dtype.time_zone).array
        )
    return np.asarray(series.to_numpy())
