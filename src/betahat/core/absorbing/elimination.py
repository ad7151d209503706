"""An approximate inverse of a sparse positive definite matrix, in bounded memory.

A graph on which conjugate gradients are slow is thin somewhere, and thin parts factorise with
little fill. But a well-mixed part fills in completely, and SuperLU cannot be given a limit.
Without pivoting, fill stays within the envelope: the stretch of each row from its first entry to
the diagonal. So the matrix goes to SuperLU only in an order whose envelope is known to be small.
Until there is one, levels with few neighbours are eliminated exactly, which removes trees and
chains. A well-mixed core is factorised densely if it is small. Otherwise its diagonal and its
heaviest spanning tree stand in for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import minimum_spanning_tree, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from betahat.numerics.arrays import Array
from betahat.numerics.tables import entries, scale_rows

Inverse = Callable[[Array], Array]

_MOST_FILL = 8

# LAPACK is ten times as fast as SuperLU on a matrix that fills in. The largest takes 200 MB.
_WORTH_DENSE, _LEAST_DENSE, MOST_DENSE = 0.25, 500, 5_000
_ENTRIES_WITHOUT_FILL, _LEAST_THIN, _MOST_THIN_ROUNDS = 4, 5, 40
_MOST_NEIGHBOURS, _LEAST_SHARE, _MOST_GROWTH = 24, 0.01, 3
# With more rounds a long chain would not stall, and it is a stall that has a solution checked.
_THIN_SHARE, _EARLY_ROUNDS = 0.2, 3


class _Round(NamedTuple):
    """The elimination of e levels that are not neighbours, which leaves r."""

    eliminated: Array  # (e,) and (r,)
    remaining: Array  # (e,) and (r,)
    pivots: Array  # (e, 1)
    multipliers: Any  # (e, r)


def approximate_inverse(matrix: Any, envelope: int) -> Inverse:
    """A symmetric positive definite map of columns; exact unless the graph has a large core.

    An envelope of this size is allowed, however few entries the matrix has.
    """
    rounds: list[_Round] = []
    most_entries = _MOST_GROWTH * matrix.nnz
    most_envelope: float = max(envelope, _MOST_FILL * matrix.nnz)
    while (core := _factorise(matrix, most_envelope)) is None:
        chosen = _independent_levels(matrix)
        thin = chosen & (np.diff(matrix.indptr) <= _ENTRIES_WITHOUT_FILL)
        if thin.sum() >= _LEAST_THIN and len(rounds) < _MOST_THIN_ROUNDS:
            chosen = thin  # these go first, before a core's fill uses up the room
        elif chosen.mean() < _LEAST_SHARE or matrix.nnz > most_entries:
            matrix, most_envelope = _heaviest_tree(matrix), np.inf
            continue
        step, matrix = _eliminate(matrix, chosen)
        rounds.append(step)

    def inverse(vectors: Array) -> Array:
        entries = []
        for eliminated, remaining, _, multipliers in rounds:
            entries.append(vectors[eliminated])
            vectors = vectors[remaining] - multipliers.T @ entries[-1]
        solved = core(vectors)
        for eliminated, remaining, pivots, multipliers in reversed(rounds):
            whole = np.empty((len(eliminated) + len(remaining), solved.shape[1]))
            whole[remaining], whole[eliminated] = (
                solved,
                entries.pop() / pivots - multipliers @ solved,
            )
            solved = whole
        return solved

    return inverse


def is_thin_enough(matrix: Any) -> bool:
    """Whether enough levels have few neighbours for `thin_inverse` to repay its cost."""
    counts = np.diff(matrix.indptr)
    return bool(np.mean((counts > 1) & (counts <= _ENTRIES_WITHOUT_FILL)) >= _THIN_SHARE)


def thin_inverse(matrix: Any) -> Inverse:
    """A cheaper map: a few rounds that add no fill, and the diagonal for the rest.

    With L D L' for that partial factorisation, it is applied as (I + N)' D⁻¹ (I + N), where
    I + N = L⁻¹ is formed. So few rounds keep N sparse.
    """
    size = matrix.shape[0]
    levels, pivots, below = np.arange(size), np.empty(size), sparse.csr_array((size, size))
    for _ in range(_EARLY_ROUNDS):
        chosen = _independent_levels(matrix) & (np.diff(matrix.indptr) <= _ENTRIES_WITHOUT_FILL)
        if chosen.all() or not chosen.any():
            break
        step, matrix = _eliminate(matrix, chosen)
        eliminated, levels = levels[step.eliminated], levels[step.remaining]
        pivots[eliminated], (row, column, values) = step.pivots[:, 0], entries(step.multipliers)
        lower = sparse.csr_array((-values, (levels[column], eliminated[row])), below.shape)
        below = below + lower + lower @ below
    pivots[levels] = matrix.diagonal()
    below = sparse.coo_array(below)  # its rows are too uneven for a fast product by rows
    above = below.T

    def inverse(vectors: Array) -> Array:
        result = np.empty_like(vectors)
        for vector, out in zip(vectors.T, result.T):
            np.add(vector, below @ vector, out=out)
            out /= pivots
            out += above @ out
        return result

    return inverse


def _eliminate(matrix: Any, chosen: Array) -> tuple[_Round, Any]:
    """The round, and the matrix of the levels that remain."""
    eliminated, remaining = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    pivots, links = matrix.diagonal()[eliminated], matrix[eliminated][:, remaining]
    multipliers = scale_rows(links, 1 / pivots)
    rest = sparse.csr_array(matrix[remaining][:, remaining] - links.T @ multipliers)
    return _Round(eliminated, remaining, pivots[:, None], multipliers), rest


def _factorise(matrix: Any, most_envelope: float) -> Inverse | None:
    order = reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)
    places = np.argsort(order)
    firsts = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
    envelope, size = (places - firsts).sum(), len(order)
    if envelope > _WORTH_DENSE * size**2 and _LEAST_DENSE < size <= MOST_DENSE:
        upper, failed = lapack.dpotrf(matrix.toarray(order="F"), clean=0, overwrite_a=1)
        if not failed:
            return lambda vectors: np.asarray(lapack.dpotrs(upper, vectors)[0])
    if envelope > most_envelope:
        return None
    ordered = sparse.csc_matrix(matrix[order][:, order])
    # A threshold of zero takes each diagonal entry as the pivot, so the order stands.
    factors = splu(ordered, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return lambda vectors: np.asarray(factors.solve(vectors[order])[places])


def _heaviest_tree(matrix: Any) -> Any:
    """With the diagonal. A tree has no fill in reverse Cuthill-McKee order.

    Its entries shrink as needed to keep it definite.
    """
    tree = minimum_spanning_tree(sparse.csr_matrix(-abs(sparse.triu(matrix, 1))))
    tree = sparse.csr_array(matrix.multiply(tree != 0))
    tree = sparse.coo_array(tree + tree.T)
    diagonal = matrix.diagonal()
    room = diagonal / np.maximum(
        diagonal, 1.000001 * np.bincount(tree.row, abs(tree.data), len(diagonal))
    )
    tree.data *= np.minimum(room[tree.row], room[tree.col])
    return sparse.csr_array(tree + sparse.diags(diagonal))


def _independent_levels(matrix: Any) -> Array:
    """Those with few neighbours, and fewer than any of those has; ties are broken at random."""
    counts = np.diff(matrix.indptr)
    priority = counts + np.random.default_rng(0).permutation(len(counts)) / len(counts)
    least = np.minimum.reduceat(priority[matrix.indices], matrix.indptr[:-1])
    return np.asarray((priority == least) & (counts <= _MOST_NEIGHBOURS))
