"""Two-way tables of sums, dense or sparse as suits them, and the graphs that they describe."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from betahat.arrays import Array

# An ndarray or a csr_array. Both have ``@``, ``.T`` and ``.shape``.
CrossTable: TypeAlias = Any

_CELLS_PER_VALUE = 2
_LEAST_DENSITY = 0.2
_ENTRIES_WORTH_REORDERING = 4


def cross_table(
    first: Array, second: Array, values: Array | None, shape: tuple[int, int]
) -> CrossTable:
    """The sum of the values, or else the count, at each pair of codes."""
    size = shape[0] * shape[1]
    if size > _CELLS_PER_VALUE * len(first):
        index_type = np.int32 if max(*shape, len(first)) < 2**31 else np.int64
        places = first.astype(index_type, copy=False), second.astype(index_type, copy=False)
        return sparse.csr_array((np.ones(len(first)) if values is None else values, places), shape)
    cells = np.multiply(first, shape[1], dtype=np.intp)
    cells += second
    table = np.bincount(cells, values, size).astype(float, copy=False).reshape(shape)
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


def times(table: CrossTable, vectors: Array) -> Array:
    """``table @ vectors``, at its fastest where the vectors are in Fortran order."""
    if is_dense(table):
        return np.asarray(vectors.T @ table.T).T
    if table.nnz > _ENTRIES_WORTH_REORDERING * max(table.shape):
        return np.asarray(table @ vectors)
    return np.array([table @ vector for vector in vectors.T]).T


def components(table: CrossTable) -> tuple[Array, Array]:
    """The connected component of each row and each column, where occupied cells join the two."""
    from scipy.sparse.csgraph import connected_components

    rows, columns = table.shape
    if is_dense(table) and (table.all(axis=1).any() or table.all(axis=0).any()):
        return np.zeros(rows, dtype=np.int32), np.zeros(columns, dtype=np.int32)
    table = sparse.csr_array(table)
    starts = np.pad(table.indptr, (0, columns), mode="edge")
    graph = sparse.csr_array((table.data, table.indices + rows, starts), (rows + columns,) * 2)
    labels = connected_components(graph, connection="weak")[1]
    return labels[:rows], labels[rows:]
