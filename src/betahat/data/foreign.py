"""Tables and vectors of Polars, Arrow and whatever speaks Arrow, without importing any of them."""

import importlib.util
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from betahat.data.arrow_columns import ORDERED, from_arrow, with_missing
from betahat.data.columns import as_array
from betahat.errors import DataError

# What pandas calls an unnamed index when it writes one. As a column it would join ``y ~ .``.
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0].lstrip("_")


def describe(value: Any) -> str:
    """The type's name, with its library."""
    return f"{library_of(value)} {type(value).__name__}".removeprefix("builtins ")


def speaks_arrow(value: Any) -> bool:
    return hasattr(type(value), "__arrow_c_stream__") or hasattr(type(value), "__arrow_c_array__")


def is_table(data: Any) -> bool:
    """Whether it is another library's table, which `table_columns` can try to read whole."""
    if library_of(data) == "polars":
        return type(data).__name__ == "DataFrame"
    if library_of(data) == "pyarrow":
        return type(data).__name__ in ("Table", "RecordBatch")
    return speaks_arrow(data) and not isinstance(data, pd.DataFrame | pd.Series)


def data_names(names: Iterable[str]) -> list[str]:
    return [name for name in names if not _PANDAS_INDEX.fullmatch(name)]


def table_columns(data: Any) -> tuple[list[str], Callable[[int], Any], int, set[int]]:
    """A table's names, a function from a position to that column, and its length.

    Last come the positions of the columns that NumPy may have lent it without a copy.
    """
    if library_of(data) == "polars":
        series = [own.clone() for own in data.get_columns() if data_names([own.name])]
        lent = {at for at, own in enumerate(series) if _is_primitive(own.dtype)}
        return [own.name for own in series], lambda at: _from_polars(series[at]), len(data), lent
    table = data if library_of(data) == "pyarrow" else _read_whole(data)
    pairs = [pair for pair in zip(table.schema, table.columns) if data_names([pair[0].name])]
    return (
        [field.name for field, _ in pairs],
        lambda at: from_arrow(pairs[at][1], pairs[at][0].metadata),
        len(table),
        {at for at, (field, _) in enumerate(pairs) if _may_be_lent(field.type)},
    )


def _may_be_lent(kind: Any) -> bool:
    """Numbers and times, also as a dictionary's codes or behind an extension type."""
    stored = getattr(kind, "storage_type", kind)
    return bool(_pyarrow(kind).types.is_primitive(getattr(stored, "index_type", stored)))


def _is_primitive(dtype: Any) -> bool:
    return bool(dtype.is_integer() or dtype.is_float() or dtype.is_temporal())


def read_stream(data: Any) -> Any:
    """Arrow's reader of anything that has its stream interface."""
    pa = _pyarrow(data)
    try:
        reader = pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid as error:
        raise DataError(
            f"The data are a {describe(data)}, which is not a table of named columns ({error})."
        ) from None
    if library_of(data) != "duckdb":
        return reader
    # DuckDB's only dictionaries are enums, which it orders but does not mark as ordered.
    marked = {ORDERED: b""}
    fields = [
        f.with_metadata(marked) if pa.types.is_dictionary(f.type) else f for f in reader.schema
    ]
    schema = pa.schema(fields)
    batches = (pa.RecordBatch.from_arrays(batch.columns, schema=schema) for batch in reader)
    return pa.RecordBatchReader.from_batches(schema, batches)


def _read_whole(data: Any) -> Any:
    if hasattr(type(data), "__arrow_c_stream__"):
        return read_stream(data).read_all()
    array = _pyarrow(data).array(data)
    if not hasattr(array, "field"):
        raise DataError(f"The data are a {describe(data)}, which is not a table of named columns.")
    return _pyarrow(data).RecordBatch.from_struct_array(array)


def _pyarrow(data: Any) -> Any:
    try:
        import pyarrow
    except ImportError:
        raise DataError(f"Reading a {describe(data)} needs Arrow: pip install pyarrow.") from None
    return pyarrow


def array_of(vector: Any) -> Any:
    """Any vector as a NumPy or pandas array."""
    library = library_of(vector)
    if library == "polars":
        return _from_polars(vector) if hasattr(vector, "dtype") else np.asarray(vector)
    if library == "pyarrow" and hasattr(vector, "null_count"):
        return from_arrow(vector)
    if (
        library == "pyarrow"
        or isinstance(vector, pd.Series | pd.DataFrame)
        or not speaks_arrow(vector)
    ):
        return as_array(vector)
    pa = _pyarrow(vector)
    streams = hasattr(type(vector), "__arrow_c_stream__")
    return from_arrow(pa.chunked_array(vector) if streams else pa.array(vector))


def _from_polars(series: Any) -> Any:
    import polars as pl

    dtype, has_arrow = series.dtype, importlib.util.find_spec("pyarrow") is not None
    if isinstance(dtype, pl.Enum):
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if isinstance(dtype, pl.Categorical):  # Polars orders these as text
        return _from_polars(series.cast(pl.String))
    if hasattr(dtype, "ext_name"):
        _pyarrow(series)
        table = series.to_frame().to_arrow()
        return from_arrow(table.column(0), table.field(0).metadata)
    if str(dtype).endswith("Int128"):  # NumPy has no such type
        return np.fromiter(series.to_list(), object)
    if (dtype.is_integer() or dtype == pl.Boolean) and series.null_count():
        filled = series.fill_null(False if dtype == pl.Boolean else 0).to_numpy()
        return with_missing(filled, series.is_null().to_numpy())
    if dtype == pl.String and has_arrow:
        return from_arrow(series.to_arrow())
    if getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    return np.asarray(series.to_numpy())
