"""Data that come in chunks: iterators, and the lazy tables of Arrow, Polars, DuckDB and Dask."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, Protocol, TypeVar

import pandas as pd

from betahat.data import arrow, foreign
from betahat.data.frame import Frame, frame_of, read_frame
from betahat.data.partitions import DaskSource
from betahat.data.progress import is_shown, progress_bar
from betahat.errors import DataError
from betahat.threads import map_in_threads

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
    library = foreign.library_of(data)
    if library in ("dask", "dask_expr") and hasattr(data, "map_partitions") and data.ndim == 2:
        return DaskSource(data)
    if library == "pyarrow" and hasattr(data, "scanner"):
        return _ArrowSource(data)
    if library == "pyarrow" and hasattr(data, "projected_schema"):
        return _ScannerSource(data)
    if library == "duckdb" and foreign.speaks_arrow(data):
        return _DuckDBSource(data)
    if library == "polars" and type(data).__name__ == "LazyFrame":
        return _PolarsSource(data)
    if isinstance(data, Iterator) or hasattr(data, "read_next_batch"):
        return _OneShotSource(data)
    if (
        isinstance(data, list | tuple)
        and data
        and all(isinstance(d, pd.DataFrame) or foreign.is_table(d) for d in data)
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
        if foreign.is_table(chunks) and not isinstance(chunks, Iterator):
            streams = foreign.library_of(chunks) == "duckdb"
            return foreign.read_stream(chunks) if streams else [chunks]
        lazy_table = hasattr(chunks, "columns")
        if not isinstance(chunks, Iterable) or isinstance(chunks, str | dict) or lazy_table:
            raise DataError(
                f"The data function returned a {foreign.describe(chunks)}. It must return an "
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
        return foreign.data_names(self.data.schema.names)

    def total_rows(self) -> int | None:
        return int(self.data.count_rows()) if arrow.is_parquet(self.data) else None

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        return arrow.tables(self.data, columns)

    def results(
        self, function: Callable[[Frame], T], merge: Callable[[T, T], T], columns: list[str]
    ) -> Generator[tuple[T, int], None, None]:
        """Each thread reduces what it has just read, while that is still in its cache."""
        if (stretches := arrow.stretches(self.data, columns)) is None:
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
        return foreign.data_names(self.data.collect_schema().names())

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        if not hasattr(self.data, "collect_batches"):
            raise DataError(
                "Streaming a LazyFrame needs Polars 1.34 or later. Upgrade, or collect() it."
            )
        import polars as pl

        names = self.data.collect_schema().names()
        chosen = pl.nth([names.index(name) for name in columns])  # a name may be a pattern
        yield from self.data.select(chosen).collect_batches(chunk_size=arrow.CHUNK_ROWS)


class _ScannerSource(_StreamSource):
    """An Arrow scanner, with the columns, filter and options that its maker gave it."""

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        with self.data.to_reader() as reader:
            yield from arrow.joined(reader)


class _DuckDBSource(_StreamSource):
    def names(self) -> Sequence[str]:
        return foreign.data_names(self.data.columns)

    def chunks(self, columns: list[str]) -> Iterable[Any]:
        names = self.data.columns  # chosen by place, as DuckDB ignores the case of a name
        places = [place for place, name in enumerate(names) if name in columns] or [0]
        chosen = self.data.project(", ".join(f"#{place + 1}" for place in places))
        with foreign.read_stream(chosen) as reader:
            for batch in reader:
                yield batch.rename_columns([names[place] for place in places])
