"""Two-way tables of sums, dense or sparse as suits them, and the graphs that they describe."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from betahat.numerics.arrays import Array, spans

# An ndarray or a csr_array. Both have ``@``, ``.T`` and ``.shape``.
CrossTable: TypeAlias = Any

_CELLS_PER_VALUE = 2
_STEP = 32_768
_LEAST_DENSITY = 0.2
_ENTRIES_WORTH_REORDERING = 4
_ROWS_PER_COLUMN = 2
_UNTHREADED_PRODUCTS, _LEAST_STRIP = 250_000, 500


def cross_table(
    first: Array, second: Array, values: Array | None, shape: tuple[int, int]
) -> CrossTable:
    """The sum of the values, or else the count, at each pair of codes."""
    size, count = shape[0] * shape[1], len(first)
    if size > _CELLS_PER_VALUE * count:
        index_type = np.int32 if max(*shape, count) < 2**31 else np.int64
        data, columns = np.ones(count) if values is None else values, second.astype(index_type)
        if (first[1:] < first[:-1]).any():
            return sparse.csr_array((data, (first.astype(index_type), columns)), shape)
        starts = np.append(0, np.bincount(first, minlength=shape[0]).cumsum()).astype(index_type)
        rows = sparse.csr_array((data.copy() if data is values else data, columns, starts), shape)
        rows.sum_duplicates()
        return rows
    table = np.zeros(shape)
    for part in spans(count, _STEP):
        cells = np.multiply(first[part], shape[1], dtype=np.intp) + second[part]
        np.add.at(table.ravel(), cells, 1.0 if values is None else values[part])
    return table if np.count_nonzero(table) >= _LEAST_DENSITY * size else sparse.csr_array(table)


def is_dense(table: CrossTable) -> bool:
    return isinstance(table, np.ndarray)


def entries(table: CrossTable) -> tuple[Array, Array, Array]:
    """The row, the column and the value of each occupied cell."""
    listed = sparse.coo_array(table)
    return listed.row, listed.col, listed.data


def least_entry(table: CrossTable) -> float:
    """Of the occupied cells of a table of weights."""
    values = table if is_dense(table) else table.data
    return float(values.min(initial=np.inf, where=values > 0))


def scale_rows(table: CrossTable, scales: Array) -> CrossTable:
    if is_dense(table):
        return table * scales[:, None]
    data = table.data * np.repeat(scales, np.diff(table.indptr))
    return sparse.csr_array((data, table.indices, table.indptr), table.shape)


def row_strip(table: CrossTable, part: slice) -> CrossTable:
    """Some rows of a sparse table."""
    starts = table.indptr[part.start : part.stop + 1]
    span, shape = slice(starts[0], starts[-1]), (len(starts) - 1, table.shape[1])
    return sparse.csr_array((table.data[span], table.indices[span], starts - starts[0]), shape)


def times(table: CrossTable, vectors: Array) -> Array:
    """``table @ vectors``, at its fastest where the vectors are in Fortran order."""
    if is_dense(table):
        return _dense_times(table, vectors)
    if table.nnz > _ENTRIES_WORTH_REORDERING * max(table.shape):
        return np.asarray(table @ vectors)
    return np.array([table @ vector for vector in vectors.T]).T


def _dense_times(table: Array, vectors: Array) -> Array:
    """A long, thin table goes in strips: waking BLAS's threads at each step costs far more."""
    (rows, columns), count = table.shape, vectors.shape[1]
    step = _UNTHREADED_PRODUCTS // (min(rows, columns) * count)
    if step < _LEAST_STRIP:
        return np.asarray(vectors.T @ table.T).T
    if rows > columns:
        return np.hstack([vectors.T @ table[part].T for part in spans(rows, step)]).T
    return np.asarray(sum(table[:, part] @ vectors[part] for part in spans(columns, step)))


def components(table: CrossTable) -> tuple[Array, Array]:
    """The connected component of each row and each column, where occupied cells join the two.

    No row may be empty.
    """
    rows, columns = table.shape
    labels = np.zeros(columns, dtype=np.int32)
    if not (is_dense(table) and (table.all(axis=1).any() or table.all(axis=0).any())):
        table, labels = sparse.csr_array(table), np.arange(columns, dtype=np.int32)
        # A few rows often join nearly all the columns, which leaves the rest little to add.
        for count in (min(_ROWS_PER_COLUMN * columns, rows // 2), rows):
            if count and labels.any():
                labels = _join_columns(table.indptr[: count + 1], table.indices, labels)
    if not labels.any():
        return np.zeros(rows, dtype=np.int32), labels
    return labels.take(table.indices.take(table.indptr[:-1])), labels


def _join_columns(starts: Array, indices: Array, labels: Array) -> Array:
    """The columns' labels, once each row has joined its first column's with its others'."""
    from scipy.sparse.csgraph import connected_components

    reached, count = labels.take(indices[: starts[-1]]), int(labels.max()) + 1
    firsts = np.repeat(reached.take(starts[:-1]), np.diff(starts))
    apart = reached != firsts
    edges = sparse.csr_array(
        (np.ones(apart.sum()), (firsts[apart], reached[apart])), (count, count)
    )
    return np.asarray(connected_components(edges, directed=False)[1].take(labels))


def add_sums(
    sums: list[Array], block: Array, codes: list[Array], part: slice, weights: Array | None
) -> None:
    """Add a transposed block of rows to the sums of each factor's levels."""
    for column, values in enumerate(block):
        weighted = values if weights is None else values * weights[part]
        for totals, levels in zip(sums, codes):
            np.add.at(totals[column], levels[part], weighted)
