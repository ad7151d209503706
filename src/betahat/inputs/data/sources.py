"""Data that come in chunks: iterators, and the lazy tables of Arrow, Polars, DuckDB and Dask."""

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import reduce
from itertools import chain
from typing import Any, Protocol, TypeVar

import pandas as pd

from betahat.errors import DataError
from betahat.inputs.data.frame import (
    Frame,
    column_name,
    data_names,
    describe,
    frame_of,
    is_table,
    library_of,
    read_frame,
    read_stream,
    speaks_arrow,
)
from betahat.inputs.data.progress import is_shown, progress_bar
from betahat.numerics.threads import map_in_threads

T = TypeVar("T")

_MOST_HELD = 4
_NO_ROWS = frame_of([], [], pd.RangeIndex(0))


class Source(Protocol):
    """``columns`` are those that the function reads; a source may leave out the others."""

    data: Any
    parallel: bool

    def session(self) -> AbstractContextManager[object]:
        """A context at whose end nothing is left open."""

    def names(self) -> Sequence[str]: ...

    def require_another_pass(self, purpose: str) -> None:
        """Raise if the source can be read only once."""

    def first(self, function: Callable[[Frame], T | None], columns: list[str]) -> T | None:
        """The first result that is not None. This does not use up a pass."""

    def fold(
        self,
        function: Callable[[Frame], T],
        merge: Callable[[T, T], T],
        columns: list[str],
        progress: bool | None,
        label: str = "Reading",
        rows: int | None = None,
    ) -> T:
        """One pass: the function's results for all chunks, merged.

        ``label`` names the pass, and ``rows`` is the count that an earlier pass found.
        """


def open_source(data: Any) -> Source | None:
    """The source for chunked data, or None for a table in memory."""
    if isinstance(data, pd.DataFrame | Frame | dict):
        return None
    library = library_of(data)
    if library in ("dask", "dask_expr") and hasattr(data, "map_partitions") and data.ndim == 2:
        return DaskSource(data)
    if library == "pyarrow" and hasattr(data, "scanner"):
        return _ArrowSource(data)
    if library == "pyarrow" and hasattr(data, "projected_schema"):
        return _ScannerSource(data)
    if library == "duckdb" and speaks_arrow(data):
        return _DuckDBSource(data)
    if library == "polars" and type(data).__name__ == "LazyFrame":
        return _PolarsSource(data)
    if isinstance(data, Iterator) or hasattr(data, "read_next_batch"):
        return _OneShotSource(data)
    if (
        isinstance(data, list | tuple)
        and data
        and all(isinstance(d, pd.DataFrame) or is_table(d) for d in data)
    ):
        return _ListSource(data)
    return _StreamSource(data) if callable(data) else None


class _Reading:
    """A pass under way, with the chunks that have been looked at but not yet used."""

    def __init__(self, chunks: Iterable[Any]) -> None:
        self.origin, self.chunks = chunks, iter(chunks)
        self.held: deque[Frame] = deque()
        self.complete = True

    def read(self) -> Frame | None:
        return next(map(read_frame, self.chunks), None)

    def close(self) -> None:
        for part in (self.chunks, self.origin):
            getattr(part, "close", lambda: None)()


class _StreamSource:
    """A function that returns an iterator of tables."""

    parallel = False
    most_held: float = _MOST_HELD

    def __init__(self, data: Any) -> None:
        self.data = data
        self._reading: _Reading | None = None

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        chunks = self.data()
        if isinstance(chunks, pd.DataFrame):
            return [chunks]
        if is_table(chunks) and not isinstance(chunks, Iterator):
            streams = library_of(chunks) == "duckdb"
            return read_stream(chunks) if streams else [chunks]
        lazy_table = hasattr(chunks, "columns")
        if not isinstance(chunks, Iterable) or isinstance(chunks, str | dict) or lazy_table:
            raise DataError(
                f"The data function returned a {describe(chunks)}. It must return an "
                "iterator of DataFrames, as lambda: pd.read_csv(path, chunksize=100_000) does."
            )
        return chunks

    def total_rows(self) -> int | None:
        return None

    @contextmanager
    def session(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._finish()

    def _finish(self) -> None:
        reading, self._reading = self._reading, None
        if reading is not None:
            reading.close()

    def names(self) -> Sequence[str]:
        names = self.first(lambda frame: frame.names or None, [])
        if names is None:
            raise DataError("The data have no rows: the source gave no chunks.")
        return names

    def require_another_pass(self, purpose: str) -> None:
        return

    def first(self, function: Callable[[Frame], T | None], columns: list[str]) -> T | None:
        reading = self._reading = self._reading or _Reading(self.chunks(columns))
        results = (result for result in map(function, reading.held) if result is not None)
        result = next(results, None)
        while result is None and (frame := reading.read()) is not None:
            if len(reading.held) >= self.most_held:
                reading.held.clear()
                reading.complete = False
            reading.held.append(frame)
            result = function(frame)
        return result

    def fold(
        self,
        function: Callable[[Frame], T],
        merge: Callable[[T, T], T],
        columns: list[str],
        progress: bool | None,
        label: str = "Reading",
        rows: int | None = None,
    ) -> T:
        total = function(_NO_ROWS)
        if rows is None and is_shown(progress):
            rows = self.total_rows()
        results = self.results(function, merge, columns)
        with closing(results), progress_bar(progress, label, " rows", rows) as advance:
            for result, size in results:
                total = merge(total, result)
                advance(size)
        return total

    def results(
        self, function: Callable[[Frame], T], merge: Callable[[T, T], T], columns: list[str]
    ) -> Generator[tuple[T, int], None, None]:
        """One pass: results in order, each with the number of rows behind it."""
        if self._reading is not None and not self._reading.complete:
            self._finish()
        reading, self._reading = self._reading or _Reading(self.chunks(columns)), None
        with closing(reading):
            while (frame := reading.held.popleft() if reading.held else reading.read()) is not None:
                yield function(frame), frame.size
                del frame  # or two chunks would be in memory while the next is read


class _ListSource(_StreamSource):
    def chunks(self, columns: list[str]) -> Iterable[Any]:
        return list(self.data)


class _OneShotSource(_StreamSource):
    most_held = float("inf")
    _started = False

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        if self._started:
            self.require_another_pass("for this")
        self._started = True
        return (chunk for chunk in self.data)  # the caller's iterator is the caller's to close

    def require_another_pass(self, purpose: str) -> None:
        raise DataError(
            f"The data must be read again {purpose}, but an iterator can be read only once. Pass "
            "a function that returns a new one, as in lambda: pd.read_csv(path, chunksize=100_000)."
        )


class _ArrowSource(_StreamSource):
    def names(self) -> Sequence[str]:
        return data_names(self.data.schema.names)

    def total_rows(self) -> int | None:
        return int(self.data.count_rows()) if is_parquet(self.data) else None

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        return tables(self.data, columns)

    def results(
        self, function: Callable[[Frame], T], merge: Callable[[T, T], T], columns: list[str]
    ) -> Generator[tuple[T, int], None, None]:
        """Each thread reduces what it has just read, while that is still in its cache."""
        if (stretches := dataset_stretches(self.data, columns)) is None:
            yield from super().results(function, merge, columns)
            return
        self._finish()

        def reduce_stretch(tables: Iterator[Any]) -> tuple[T, int]:
            total, rows = function(_NO_ROWS), 0
            for frame in map(read_frame, tables):
                total, rows = merge(total, function(frame)), rows + frame.size
            return total, rows

        yield from map_in_threads(reduce_stretch, stretches)


class _PolarsSource(_StreamSource):
    def names(self) -> Sequence[str]:
        return data_names(self.data.collect_schema().names())

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        if not hasattr(self.data, "collect_batches"):
            raise DataError(
                "Streaming a LazyFrame needs Polars 1.34 or later. Upgrade, or collect() it."
            )
        import polars as pl

        names = self.data.collect_schema().names()
        chosen = pl.nth([names.index(name) for name in columns])  # a name may be a pattern
        yield from self.data.select(chosen).collect_batches(chunk_size=CHUNK_ROWS)


class _ScannerSource(_StreamSource):
    """An Arrow scanner, with the columns, filter and options that its maker gave it."""

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        with self.data.to_reader() as reader:
            yield from joined(reader)


class _DuckDBSource(_StreamSource):
    def names(self) -> Sequence[str]:
        return data_names(self.data.columns)

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        names = self.data.columns  # chosen by place, as DuckDB ignores the case of a name
        places = [place for place, name in enumerate(names) if name in columns] or [0]
        chosen = self.data.project(", ".join(f"#{place + 1}" for place in places))
        with read_stream(chosen) as reader:
            for batch in reader:
                yield batch.rename_columns([names[place] for place in places])


# An Arrow dataset as streams of tables, in bounded memory.
#
# Arrow's threaded scanner reads gigabytes ahead of a slower consumer. So Parquet is cut here into
# stretches of a few row groups, and anything else goes through the unthreaded scanner.


CHUNK_ROWS = 262_144
_MOST_ROWS_READ_WHOLE = 8 * CHUNK_ROWS
_MOST_JOINED = 256


def is_parquet(dataset: Any) -> bool:
    return type(getattr(dataset, "format", None)).__name__ == "ParquetFileFormat"


def dataset_stretches(dataset: Any, columns: list[str]) -> Iterator[Iterator[Any]] | None:
    """Streams that are read only when iterated, in any thread; None if the dataset has none."""
    try:
        files = dataset.get_fragments() if is_parquet(dataset) else None
    except ValueError:  # a filtered dataset does not give its files
        return None
    if files is None:
        return None
    return (joined(_read(dataset, run, columns)) for run in _runs(files))


def tables(dataset: Any, columns: list[str]) -> Iterator[Any]:
    """All the rows, of only these columns."""
    if (parts := dataset_stretches(dataset, columns)) is not None:
        yield from chain.from_iterable(parts)
        return
    options = _options(columns) | {"batch_readahead": 2, "fragment_readahead": 1}
    if is_parquet(dataset):
        options["fragment_scan_options"] = _without_prebuffer(dataset.format)
    with dataset.scanner(**options).to_reader() as reader:
        yield from joined(reader)


def _options(columns: list[str]) -> dict[str, Any]:
    return {"columns": columns, "batch_size": CHUNK_ROWS, "use_threads": False}


def _without_prebuffer(parquet: Any) -> Any:
    """Arrow's default holds a whole file at once. Any other options are the user's: None."""
    import pyarrow.dataset as ds

    scan_options = parquet.default_fragment_scan_options
    # Comparing them does not look at the keys, which a build without encryption refuses to show.
    with suppress(NotImplementedError):
        if scan_options.parquet_decryption_config or getattr(
            scan_options, "decryption_properties", None
        ):
            return None
    is_default = scan_options.equals(ds.ParquetFragmentScanOptions())
    return ds.ParquetFragmentScanOptions(pre_buffer=False) if is_default else None


def _runs(files: Iterable[Any]) -> Iterator[list[tuple[Any, list[Any]]]]:
    """Runs of about a chunk's rows, as files with some of their row groups."""
    run: list[tuple[Any, list[Any]]] = []
    rows = 0
    for file in files:
        for group in file.row_groups:
            if not run or run[-1][0] is not file:
                run.append((file, []))
            run[-1][1].append(group)
            rows += group.num_rows
            if rows >= CHUNK_ROWS // 2 or len(run) >= _MOST_JOINED:
                yield run
                run, rows = [], 0
    if run:
        yield run


def _read(dataset: Any, run: list[tuple[Any, list[Any]]], columns: list[str]) -> Iterator[Any]:
    options = _options(columns)
    for file, groups in run:
        piece = file.subset(row_group_ids=[group.id for group in groups])
        if groups[-1].num_rows > _MOST_ROWS_READ_WHOLE:
            yield from piece.to_batches(dataset.schema, **options)
        else:
            yield from piece.to_table(dataset.schema, **options).to_batches()


def joined(batches: Iterable[Any]) -> Iterator[Any]:
    """Small batches are joined, as each chunk has a fixed cost."""
    import pyarrow as pa

    small: list[Any] = []
    for batch in batches:
        small.append(batch)
        if sum(map(len, small)) >= CHUNK_ROWS // 4 or len(small) >= _MOST_JOINED:
            yield pa.Table.from_batches(small)
            small = []
    if small:
        yield pa.Table.from_batches(small)


# A Dask DataFrame: each partition is reduced on its worker, and the results merge in a tree.


_FAN_IN = 8


class _Opaque:
    """Keeps Dask from searching a value for tasks, or rebuilding its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _reduce_partition(function: _Opaque, partition: Any) -> _Opaque:
    return _Opaque(function.value(read_frame(partition)))


def _merge_results(merge: _Opaque, *results: _Opaque) -> _Opaque:
    return _Opaque(reduce(merge.value, (result.value for result in results)))


class DaskSource:
    parallel = True

    def __init__(self, data: Any) -> None:
        self.data = data.copy()  # assigning a column changes a Dask DataFrame in place

    def session(self) -> AbstractContextManager[object]:
        return nullcontext()

    def names(self) -> Sequence[str]:
        return [column_name(label) for label in self.data.columns]

    def require_another_pass(self, purpose: str) -> None:
        return

    def first(self, function: Callable[[Frame], T | None], columns: list[str]) -> T | None:
        import dask

        tasks, start = self._tasks(function, columns), 0
        while start < len(tasks):
            for result in dask.compute(*tasks[start : 2 * start + 1]):
                if result.value is not None:
                    found: T = result.value
                    return found
            start = 2 * start + 1
        return None

    def fold(
        self,
        function: Callable[[Frame], T],
        merge: Callable[[T, T], T],
        columns: list[str],
        progress: bool | None,
        label: str = "Reading",
        rows: int | None = None,
    ) -> T:
        import dask

        level = leaves = self._tasks(function, columns)
        while len(level) > 1:
            groups = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
            level = [dask.delayed(_merge_results)(_Opaque(merge), *group) for group in groups]
        with progress_bar(progress, label, " partitions", len(leaves)) as advance:
            root = level[0]
            result: T = (
                _watch(root, leaves, advance) if is_shown(progress) else root.compute()
            ).value
        return result

    def _tasks(self, function: Callable[[Frame], Any], columns: list[str]) -> list[Any]:
        import dask

        labels = [label for label in self.data.columns if column_name(label) in columns]
        shared = dask.delayed(_Opaque(function), traverse=False)
        return [
            dask.delayed(_reduce_partition)(shared, part) for part in self.data[labels].to_delayed()
        ]


def _watch(root: Any, leaves: list[Any], advance: Callable[[float], object]) -> Any:
    """Compute the root, reporting each leaf as it finishes."""
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    client = getattr(get_scheduler(collections=[root]), "__self__", None)
    if client is None or not hasattr(client, "cancel"):
        keys = {leaf.key for leaf in leaves}
        with Callback(posttask=lambda key, *_: key in keys and advance(1)):
            return root.compute()
    futures = client.compute([root, *leaves])
    try:
        for _ in sys.modules["distributed"].as_completed(futures[1:], loop=client.loop):
            advance(1)
        return futures[0].result()
    finally:
        for future in futures:  # unlike cancel, this spares tasks that other work shares
            future.release()
