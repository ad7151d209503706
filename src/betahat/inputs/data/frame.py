"""A snapshot of the user's table, read a column at a time."""

import importlib.util
import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import DataError, listing
from betahat.inputs.data.arrow import ORDERED, from_arrow, with_missing
from betahat.inputs.data.columns import Column, as_array, read_column
from betahat.lazy import lazy
from betahat.numerics.arrays import Array

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_ENTRIES_WORTH_COPYING = 10_000_000
_FLOAT = np.dtype(float)


class Frame:
    """Named columns of equal length. ``fetch`` gives the array at a position of ``names``.

    The columns at the positions ``borrowed`` may rest on the user's own NumPy arrays.
    """

    def __init__(
        self,
        names: Sequence[str],
        fetch: Callable[[int], Any],
        size: int,
        index: "pd.Index[Any] | None" = None,
        borrowed: Collection[int] = (),
    ) -> None:
        self.borrowed = borrowed
        self.names = tuple(names)
        self.size = size
        self._fetch = fetch
        self._index = index
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._arrays: dict[int, Any] = {}
        self._columns: dict[str, Column] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    @lazy
    def index(self) -> "pd.Index[Any]":
        return pd.RangeIndex(self.size) if self._index is None else self._index

    @lazy
    def duplicates(self) -> set[str]:
        return {name for name, count in Counter(self.names).items() if count > 1}

    def raw(self, name: str) -> Any:
        """The column as a NumPy or pandas array of its own dtype."""
        if len(self._positions) < len(self.names) and name in self.duplicates:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        return self.array_at(self._positions[name])

    def array_at(self, position: int) -> Any:
        if position not in self._arrays:
            values = self._fetch(position)
            plain = type(values) is np.ndarray and values.dtype is _FLOAT
            self._arrays[position] = values if plain else as_array(values)
        return self._arrays[position]

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = read_column(self.raw(name), name)
        return self._columns[name]

    def arrays(self) -> list[Any]:
        return [self.array_at(position) for position in range(len(self.names))]

    def with_columns(self, extra: Mapping[str, Any]) -> "Frame":
        count, arrays, fetch = len(self.names), list(extra.values()), self.array_at
        return Frame(
            (*self.names, *extra),
            lambda position: fetch(position) if position < count else arrays[position - count],
            self.size,
            self._index,
            self.borrowed,
        )

    def replacing(self, arrays: Mapping[str, Any]) -> "Frame":
        """With other values in some columns."""
        if not arrays:
            return self
        names, fetch = self.names, self.raw
        return Frame(
            names,
            lambda at: arrays[names[at]] if names[at] in arrays else fetch(names[at]),
            self.size,
            self._index,
        )

    def take(self, rows: slice | Array) -> "Frame":
        index, fetch = self.index[rows], self.array_at
        return Frame(self.names, lambda position: fetch(position)[rows], len(index), index)

    def name_rows(self, rows: Array) -> str:
        """The rows at a mask or at positions, by their labels, for a message."""
        labels = self.index[rows]
        more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
        is_dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
        shown = listing((labels[:5].astype(str) if is_dated else labels[:5]).tolist())
        return f"{'rows' if len(labels) > 1 else 'row'} {shown}{more}"

    def align(self, vector: Any, what: str) -> Any:
        """A copy of a vector that has a value per row. A Series is matched by label."""
        if isinstance(vector, pd.Series | pd.DataFrame) and not vector.index.equals(self.index):
            vector = vector.iloc[_match_labels(vector.index, self.index, what)]
        values = array_of(vector)
        if values.ndim == 0 or len(values) != self.size:
            found = "is not a vector" if values.ndim == 0 else f"has {len(values):,} values"
            raise DataError(f"{what} {found}, but the data have {self.size:,} rows.")
        return values.copy()


def frame_of(names: Sequence[str], arrays: Sequence[Any], index: "pd.Index[Any]") -> Frame:
    return Frame(names, arrays.__getitem__, len(index), index)


def column_name(label: Hashable) -> str:
    return label if type(label) is str else str(label)


def read_frame(data: Any) -> Frame:
    """A view of a table. It may still follow changes to the table; see `snapshot`."""
    if isinstance(data, Frame):
        return data
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data)
    if isinstance(data, pd.Series):
        is_row = not isinstance(data.name, str) or data.index.inferred_type == "string"
        data = data.to_dict() if is_row else {data.name: data}
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if is_table(data):
        names, fetch, size, borrowed = table_columns(data)
        return Frame(names, fetch, size, None, borrowed)
    raise DataError(
        f"The data are a {describe(data)}. Pass a pandas, Polars, Arrow or DuckDB table "
        "or a dict of columns; read a file first, with pd.read_csv or the like."
    )


def snapshot(frame: Frame, data: Any, used: Callable[[], Collection[str]]) -> Frame:
    """The frame, safe from later changes to ``data``.

    pandas 2 shares its arrays with the user, and an Arrow or Polars table may rest on the user's
    NumPy arrays. The copies include the unused columns, for ``update``, unless that is costly.
    """
    shares_all = not _COPY_ON_WRITE and isinstance(data, pd.DataFrame)
    if not (shares_all or frame.borrowed):
        return frame
    needed = set(used())
    copy_all = frame.size * (len(frame.names) - len(needed)) <= _ENTRIES_WORTH_COPYING
    copied = [at for at, name in enumerate(frame.names) if copy_all or name in needed]
    if shares_all:
        names = [frame.names[at] for at in copied]
        return frame_of(names, [frame.array_at(at).copy() for at in copied], frame.index)
    copies = {}
    for at in (at for at in copied if at in frame.borrowed):
        with suppress(ValueError, KeyError):  # an unknown time zone, say; it fails if it is used
            copies[at] = _private(frame.array_at(at))
    return Frame(
        frame.names,
        lambda at: copies[at] if at in copies else frame.array_at(at),
        frame.size,
        frame.index,
    )


def _private(values: Any) -> Any:
    """Arrow and Polars lend their memory read-only, so an array that can be written is new."""
    return values if isinstance(values, np.ndarray) and values.flags.writeable else values.copy()


def _from_pandas(given: pd.DataFrame) -> Frame:
    names = list(map(column_name, _labels(given.columns)))
    # Building a Series per column would double the time of a small fit.
    column_of = getattr(type(given), "_get_column_array", None) or _column_of
    # pandas holds columns in a few blocks. Looking at each column would slow every fit.
    blocks = getattr(getattr(given, "_mgr", None), "blocks", ())
    on_arrow = pd.arrays.ArrowExtensionArray in [type(block.values) for block in blocks]
    data, borrowed = given.copy(deep=False), range(len(names)) if on_arrow else ()
    return Frame(names, partial(column_of, data), len(data.index), data.index, borrowed)


def _column_of(data: pd.DataFrame, position: int) -> Any:
    return as_array(data.iloc[:, position])


def _labels(columns: "pd.Index[Any]") -> list[Any]:
    # For text that Arrow holds, asking Arrow is five times as fast.
    held: Any = columns.array if getattr(columns.dtype, "storage", None) == "pyarrow" else None
    return list(columns.tolist() if held is None else held.__arrow_array__().to_pylist())


def _from_mapping(data: Mapping[Any, Any]) -> Frame:
    data = {name: _sized(value) for name, value in data.items()}
    vectors = [value for value in data.values() if not _is_scalar(value)]
    index = next((value.index for value in vectors if isinstance(value, pd.Series)), None)
    if index is None:
        index = pd.RangeIndex(len(vectors[0]) if vectors else 1)
    empty = frame_of([], [], index)
    arrays = [
        as_array(pd.Series([value])).repeat(len(index))
        if _is_scalar(value)
        else empty.align(value, f"Column {name!r}")
        for name, value in data.items()
    ]
    return frame_of([column_name(name) for name in data], arrays, index)


def _sized(value: Any) -> Any:
    """A column that only streams has no length until it is read."""
    return value if hasattr(value, "__len__") or not speaks_arrow(value) else array_of(value)


def _is_scalar(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return isinstance(value, str | bytes) or not sized


def _match_labels(labels: "pd.Index[Any]", index: "pd.Index[Any]", what: str) -> Array:
    advice = "Give it the data's index, or pass .to_numpy() to match by position."
    if not (labels.is_unique and index.is_unique):
        raise DataError(
            f"{what} has another index than the data, and duplicate labels make the match "
            f"ambiguous. {advice}"
        )
    comparable = labels.nlevels == index.nlevels
    positions = labels.get_indexer(index) if comparable else np.full(len(index), -1)
    if (positions < 0).any():
        absent = listing(index[positions < 0][:6].tolist(), 5).removesuffix(" and 1 more")
        raise DataError(f"{what} lacks labels of the data's index, such as {absent}. {advice}")
    return np.asarray(positions)


# Tables and vectors of Polars, Arrow and whatever speaks Arrow, without importing any of them.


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
        series = [column.clone() for column in data.get_columns() if data_names([column.name])]
        lent = {at for at, column in enumerate(series) if _is_primitive(column.dtype)}
        return (
            [column.name for column in series],
            lambda at: _from_polars(series[at]),
            len(data),
            lent,
        )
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
