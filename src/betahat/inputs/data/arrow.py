"""An Arrow column as the NumPy or pandas array that means the same.

A formula then computes on it just as it does on a column of a plain pandas table. Types that only
Arrow has, such as lists, stay as they are.
"""

import json
from collections.abc import Mapping
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

# In a field's metadata, this marks a dictionary as ordered whatever its type says.
ORDERED = b"betahat:ordered"

_MICROSECONDS_IN_A_DAY = 86_400_000_000


def from_arrow(column: Any, metadata: Mapping[bytes, bytes] | None = None) -> Any:
    """``metadata`` is its field's, which names any extension type that Arrow was not taught."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(column, pa.ChunkedArray):
        column = pa.chunked_array([column])
    kind, metadata = column.type, metadata or {}
    if isinstance(kind, pa.BaseExtensionType):
        storage = pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type)
        options = getattr(kind, "__arrow_ext_serialize__", bytes)()
        return _extension(kind.extension_name, options, storage)
    if name := metadata.get(b"ARROW:extension:name"):
        return _extension(name.decode(), metadata.get(b"ARROW:extension:metadata", b""), column)
    if pa.types.is_dictionary(kind):
        # Polars sorts a Categorical as text. Its dictionary is in the order first seen.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in metadata):
            texts = [_without_views(c.dictionary).take(c.indices) for c in column.chunks]
            return from_arrow(pa.chunked_array(texts, None if texts else pa.string()))
        marked = any(key.startswith((ORDERED, b"_PL_ENUM")) for key in metadata)
        return _categorical(column, kind.ordered or marked)
    if pa.types.is_run_end_encoded(kind):
        return from_arrow(pc.run_end_decode(column))
    return _plain(_without_views(column))


@cache
def text_dtype() -> Any:
    """Text that Arrow holds, and whose missing values compare as False, not as unknown."""
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:  # before pandas 2.3
        return pd.api.types.pandas_dtype("string[pyarrow_numpy]")


def _without_views(column: Any) -> Any:
    import pyarrow as pa

    stored = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    if (kind := stored.get(str(column.type))) is None:
        return column
    try:
        return column.cast(kind)
    except NotImplementedError:  # before Arrow 18
        values = pa.array(column.to_pylist(), kind)
        return pa.chunked_array([values]) if isinstance(column, pa.ChunkedArray) else values


def _plain(column: Any) -> Any:
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_floating(kind) or types.is_duration(kind):
        return column.to_numpy()
    if types.is_integer(kind) or types.is_boolean(kind):
        if not column.null_count:
            return column.to_numpy()
        filled = column.fill_null(False if types.is_boolean(kind) else 0).to_numpy()
        return with_missing(filled, column.is_null().to_numpy())
    if types.is_string(kind) or types.is_large_string(kind):
        return text_dtype().__from_arrow__(column.cast(pa.large_string()))
    if types.is_timestamp(kind):
        return column.to_pandas().array
    if types.is_null(kind):
        return np.full(len(column), np.nan)
    if kind == pa.month_day_nano_interval():
        return _durations(column)
    if types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind):
        return column.to_numpy()
    return pd.arrays.ArrowExtensionArray(column)


def with_missing(values: Any, missing: Any) -> Any:
    """A NumPy array with some values marked as missing, in the way that its dtype has."""
    kind = values.dtype.kind
    if kind in "iub" and values.ndim == 1:
        masked: Any = pd.arrays.BooleanArray if kind == "b" else pd.arrays.IntegerArray
        return masked(values, missing)
    marked = values.astype(values.dtype if kind in "fMm" else object)
    marked[missing] = None  # NaN or NaT, where the dtype has one
    return marked


def _categorical(column: Any, ordered: bool) -> "pd.Categorical[Any]":
    """Each chunk has its own dictionary, which may hold nulls and repeats."""
    import pyarrow as pa

    dictionaries: list[Any] = []
    codes, start = [np.empty(0, np.intp)], 0
    for chunk in column.chunks:
        if not (dictionaries and chunk.dictionary.equals(dictionaries[-1])):
            start += len(dictionaries[-1]) if dictionaries else 0
            dictionaries.append(chunk.dictionary)
        places = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        codes.append(np.where(places < 0, -1, places + start) if start else places)
    entries = from_arrow(pa.chunked_array(dictionaries, column.type.value_type))
    if isinstance(entries.dtype, pd.ArrowDtype):
        entries = entries.to_numpy(object, na_value=None)
    numbers, labels = pd.factorize(entries)
    categories: Any = pd.Index(labels, tupleize_cols=False)
    found = np.append(numbers, -1)[np.concatenate(codes)]
    result = pd.Categorical.from_codes(found, categories, ordered)
    if ordered and len(dictionaries) > 1:
        renumbered = np.split(numbers, np.cumsum([len(each) for each in dictionaries])[:-1])
        return result.reorder_categories(categories[_common_order(renumbered)])
    return result


def _common_order(orders: list[Any]) -> list[int]:
    """One order of the categories that keeps each chunk's; as first seen, if they conflict."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for order in orders:
        known = list(dict.fromkeys(order[order >= 0].tolist()))
        for place, category in enumerate(known):
            sorter.add(category, *known[max(place - 1, 0) : place])
    try:
        return list(sorter.static_order())
    except CycleError:
        return sorted(set(np.concatenate(orders).tolist()) - {-1})


def _extension(name: str, options: bytes, storage: Any) -> Any:
    """pandas' periods and intervals. Any other extension type is read as what stores it."""
    import pyarrow as pa

    if name == "pandas.period":
        ordinals = storage.fill_null(np.iinfo(np.int64).min).to_numpy()  # that is NaT
        return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(json.loads(options)["freq"]))
    if name == "pandas.interval":
        left, right = (end.to_pandas() for end in storage.flatten())
        return pd.arrays.IntervalArray.from_arrays(left, right, json.loads(options)["closed"])
    return from_arrow(storage.cast(pa.bool_()) if name == "arrow.bool8" else storage)


def _durations(column: Any) -> Any:
    """SQL's intervals. Months have no fixed length, so a column with any is left as it is."""
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    whole, missing = column.combine_chunks(), column.is_null().to_numpy()
    parts = np.frombuffer(whole.buffers()[1] or b"", layout, len(whole), whole.offset * 16)
    known = parts[~missing]
    if known["months"].any() or np.abs(known["days"]).max(initial=0) > 10**8:
        return pd.arrays.ArrowExtensionArray(column)
    microseconds = parts["days"].astype(np.int64) * _MICROSECONDS_IN_A_DAY
    microseconds += parts["nanoseconds"] // 1000
    return with_missing(microseconds.view("m8[us]"), missing)
