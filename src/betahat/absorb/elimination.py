"""An approximate inverse of a sparse positive definite matrix, in bounded memory.

A graph on which conjugate gradients are slow is thin somewhere, and thin parts factorise with
little fill. But a well-mixed part fills in completely, and SuperLU cannot be given a limit.
Without pivoting, fill stays within the envelope: the stretch of each row from its first entry to
the diagonal. So the matrix goes to SuperLU only in an order whose envelope is known to be small.
Until there is one, levels with few neighbours are eliminated exactly, which removes trees and
chains. If a well-mixed core is left, its diagonal stands in for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from betahat.absorb.tables import scale_rows
from betahat.arrays import Array

Inverse = Callable[[Array], Array]

_ENVELOPE_ALWAYS_ALLOWED, _MOST_FILL = 1_000_000, 8
_MOST_NEIGHBOURS, _LEAST_SHARE, _MOST_GROWTH = 24, 0.01, 3


class _Round(NamedTuple):
    """The elimination of e levels that are not neighbours, which leaves r.

    Attributes
    ----------
    eliminated, remaining : ndarray of int, (e,) and (r,)
    pivots : ndarray, (e, 1)
    multipliers : csr_array, (e, r)
    """

    eliminated: Array
    remaining: Array
    pivots: Array
    multipliers: Any


def approximate_inverse(matrix: Any) -> Inverse:
    """A symmetric positive definite map of columns; exact unless the graph has a large core."""
    rounds: list[_Round] = []
    most_entries = _MOST_GROWTH * matrix.nnz
    most_envelope = max(_ENVELOPE_ALWAYS_ALLOWED, _MOST_FILL * matrix.nnz)
    while (core := _factorise(matrix, most_envelope)) is None:
        chosen = _independent_levels(matrix)
        if chosen.mean() < _LEAST_SHARE or matrix.nnz > most_entries:
            core = sparse.diags(1 / matrix.diagonal()).dot
            break
        eliminated, remaining = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        pivots, links = matrix.diagonal()[eliminated], matrix[eliminated][:, remaining]
        multipliers = scale_rows(links, 1 / pivots)
        matrix = sparse.csr_array(matrix[remaining][:, remaining] - links.T @ multipliers)
        rounds.append(_Round(eliminated, remaining, pivots[:, None], multipliers))

    def inverse(vectors: Array) -> Array:
        own = []
        for eliminated, remaining, _, multipliers in rounds:
            own.append(vectors[eliminated])
            vectors = vectors[remaining] - multipliers.T @ own[-1]
        solved = core(vectors)
        for eliminated, remaining, pivots, multipliers in reversed(rounds):
            whole = np.empty((len(eliminated) + len(remaining), solved.shape[1]))
            whole[remaining], whole[eliminated] = solved, own.pop() / pivots - multipliers @ solved
            solved = whole
        return solved

    return inverse


def _factorise(matrix: Any, most_envelope: int) -> Inverse | None:
    order = reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)
    places = np.argsort(order)
    firsts = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])
    if (places - firsts).sum() > most_envelope:
        return None
    ordered = sparse.csc_matrix(matrix[order][:, order])
    # A threshold of zero takes each diagonal entry as the pivot, so the order stands.
    factors = splu(ordered, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return lambda vectors: np.asarray(factors.solve(vectors[order])[places])


def _independent_levels(matrix: Any) -> Array:
    """Those with few neighbours, and fewer than any of those has; ties are broken at random."""
    counts = np.diff(matrix.indptr)
    priority = counts + np.random.default_rng(0).permutation(len(counts)) / len(counts)
    least = np.minimum.reduceat(priority[matrix.indices], matrix.indptr[:-1])
    return np.asarray((priority == least) & (counts <= _MOST_NEIGHBOURS))
