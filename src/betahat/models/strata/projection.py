"""Projection on the indicators of several partitions of the rows, without dense indicators.

Let Z be a partition's indicators, held as a sparse matrix, and D the diagonal matrix that scales
them to unit length. For one partition Z D is an orthonormal basis, and projecting takes group
means. Further partitions join by Gram-Schmidt. If B is the basis so far and G = B'Z, then Z - B G
is new, and its scaled cross-products are S = I - D G'G D. With W such that W'S W = I, and R = D W,
the basis gains the columns (Z - B G) R. Only G and R are stored.

S is block diagonal, since two groups interact only if earlier groups link them. For subject:a and
subject:b there is a block per subject, whatever cells are missing. The partition with the most
groups goes first and needs no S, so subjects crossed with items cost one block of items by items.
The eigenvalues of S are all 0 or 1 exactly when the partitions are orthogonal.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from betahat import limits
from betahat.errors import LimitError
from betahat.inputs.design.groupings import Partition, Sparse
from betahat.numerics.arrays import Array

_NEGLIGIBLE = 1e-9
_LONGEST_ACCURATE_SUM = 2_000


class _Extension(NamedTuple):
    """What one partition adds to the basis."""

    indicators: Sparse  # (n, groups): Z
    overlaps: list[Sparse]  # (rank of that part, groups): G, for each earlier part of the basis
    whitener: Sparse  # (groups, rank): R


class Span:
    """The space that the indicators of some partitions span."""

    def __init__(self, partitions: Sequence[Partition]) -> None:
        finest: list[Partition] = []
        for partition in sorted(partitions, key=lambda partition: -len(partition.sizes)):
            if not any(other.is_nested_in(partition) for other in finest):
                finest.append(partition)
        self._finest, self.rank, self.is_orthogonal = finest, len(finest[0].sizes), True
        self._extensions = [_Extension(finest[0].indicators, [], finest[0].scaling)]
        for partition in finest[1:]:
            overlaps, scaling = self._coordinates(partition.indicators), partition.scaling
            whitener, eigenvalues = _whitener([overlap @ scaling for overlap in overlaps], finest)
            self._extensions.append(_Extension(partition.indicators, overlaps, scaling @ whitener))
            self.rank += len(eigenvalues)
            self.is_orthogonal &= bool((eigenvalues > 1 - _NEGLIGIBLE).all())

    def project(self, columns: Array) -> Array:
        if self._finest[0].is_single_rows:
            return columns
        projected = self._combine(self._coordinates(columns))
        # Long sums lose digits, and S squares the condition number. One correction undoes both.
        longest = max(partition.sizes.max() for partition in self._finest)
        if longest > _LONGEST_ACCURATE_SUM or not self.is_orthogonal:
            projected += self._combine(self._coordinates(columns - projected))
        return projected

    def trace_with(self, partition: Partition) -> float:
        """The sum of squares of the projected indicators of another partition."""
        sizes, count = partition.sizes, len(partition.codes)
        if any(fine.is_nested_in(partition) for fine in self._finest):
            return count  # they lie in the span
        if not np.ptp(sizes) and all(partition.is_nested_in(fine) for fine in self._finest):
            return int(sizes[0]) * self.rank  # the span lies in theirs
        # A group may have a coordinate for every linked group, so take a few groups at a time.
        linked = max(
            np.diff(extension.whitener.indptr).max(initial=1) for extension in self._extensions
        )
        indicators, step = partition.indicators.tocsc(), max(16 * count // int(linked), 1)
        return sum(
            float(part.data @ part.data)
            for start in range(0, len(sizes), step)
            for part in self._coordinates(indicators[:, start : start + step])
        )

    def _coordinates(self, columns: Array | Sparse) -> list[Any]:
        """B' times the columns, for each part of the basis."""
        parts: list[Any] = []
        for extension in self._extensions:
            products = extension.indicators.T @ columns
            for overlap, part in zip(extension.overlaps, parts):
                products = products - overlap.T @ part
            parts.append(extension.whitener.T @ products)
        return parts

    def _combine(self, parts: list[Array]) -> Array:
        """B times the coordinates, which are overwritten."""
        total: Any = 0.0
        for extension in reversed(self._extensions):
            coefficients = extension.whitener @ parts.pop()
            total += extension.indicators @ coefficients
            for overlap, part in zip(extension.overlaps, parts):
                part -= overlap @ coefficients
        return np.asarray(total)


def _whitener(overlaps: list[Sparse], partitions: list[Partition]) -> tuple[Sparse, Array]:
    """W, and the eigenvalues of S that are not zero. Blocks of one size are solved together."""
    from scipy import sparse

    overlap = sparse.vstack(overlaps, format="csr") if len(overlaps) > 1 else overlaps[0].tocsr()
    blocks = _linked(overlap)
    sizes = np.bincount(blocks)[blocks]
    if sizes.max() > limits.LINKED_GROUPS:
        raise LimitError(
            f"The error terms {' and '.join(term.name for term in partitions)} cross, and link "
            f"{sizes.max():,} groups of one through those of another; the limit is "
            f"{limits.LINKED_GROUPS:,}. If the items of each subject are its own, write "
            "Error(subject / item). Otherwise use bh.mixed, with (1 | subject) + (1 | item)."
        )
    shared = (overlap.T @ overlap).tocoo()
    order, places = np.argsort(blocks, kind="stable"), np.empty(len(blocks), dtype=np.intp)
    entries, groups, found = [], [], []
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        places[members] = np.arange(len(members))
        entries_of_size, stack = sizes[shared.row] == size, np.zeros((len(members), size))
        stack[places[shared.row[entries_of_size]], places[shared.col[entries_of_size]] % size] = (
            shared.data[entries_of_size]
        )
        values, vectors = _eigen(np.eye(size) - stack.reshape(-1, size, size))
        block, column = np.nonzero(values > _NEGLIGIBLE)
        found.append(values[block, column])
        entries.append(vectors[block, :, column] / np.sqrt(found[-1])[:, None])
        groups.append(members.reshape(-1, size)[block])
    starts = np.cumsum(np.concatenate([[0], *(np.full(*part.shape) for part in entries)]))
    whitener = sparse.csc_array(
        (np.concatenate(entries, axis=None), np.concatenate(groups, axis=None), starts),
        shape=(len(blocks), len(starts) - 1),
    )
    return whitener, np.concatenate(found)


def _linked(overlap: Sparse) -> Array:
    """A label for each column, which it shares with all that it can reach through rows."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    width, count = overlap.shape[1], sum(overlap.shape)
    starts = np.concatenate([np.zeros(width, dtype=int), overlap.indptr])
    graph = sparse.csr_matrix((overlap.data, overlap.indices, starts), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1][:width])


def _eigen(stack: Array) -> tuple[Array, Array]:
    """In a balanced layout the blocks are all the same."""
    if (stack == stack[0]).all():
        values, vectors = np.linalg.eigh(stack[0])
        return np.broadcast_to(values, stack.shape[:2]), np.broadcast_to(vectors, stack.shape)
    return np.linalg.eigh(stack)
