"""An Arrow dataset as streams of tables, in bounded memory.

Arrow's threaded scanner reads gigabytes ahead of a slower consumer. So Parquet is cut here into
stretches of a few row groups, and anything else goes through the unthreaded scanner.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

CHUNK_ROWS = 262_144
_MOST_ROWS_READ_WHOLE = 8 * CHUNK_ROWS
_MOST_JOINED = 256


def is_parquet(dataset: Any) -> bool:
    return type(getattr(dataset, "format", None)).__name__ == "ParquetFileFormat"


def stretches(dataset: Any, columns: list[str]) -> Iterator[Iterator[Any]] | None:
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
    if (parts := stretches(dataset, columns)) is not None:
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

    own = parquet.default_fragment_scan_options
    # Comparing them does not look at the keys, which a build without encryption refuses to show.
    with suppress(NotImplementedError):
        if own.parquet_decryption_config or getattr(own, "decryption_properties", None):
            return None
    is_default = own.equals(ds.ParquetFragmentScanOptions())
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
