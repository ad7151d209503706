"""A named solver reduces the rows alone. Householder runs as well only if its answer is in doubt.

Let the solver's F have F'F = X'X + E, with the columns scaled to unit length. Then everything that
follows from F has a relative error of about |E| times the trace of the inverse of F'F. For the
built-in solvers |E| is a few eps. For any other it is probed: X'(X v) is summed for two random v as
the blocks go by, and compared with F'F v.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from betahat.arrays import Array, nonzero, norms, power_of_two
from betahat.errors import BetahatError
from betahat.solvers import householder
from betahat.solvers.auto import (
    SAFE_TRACE,
    Blocks,
    gram_of_parts,
    inverse_trace,
    reflect,
    squares_are_safe,
)
from betahat.solvers.cholesky import Cholesky
from betahat.solvers.doolittle import Doolittle
from betahat.solvers.protocol import Solver
from betahat.solvers.sweep import Sweep

TOLERATED = 1e-10
# Cross-products agree to rounding under the first. Dropping a pivot that is only rounding costs
# up to the root of `pivot_floors`, so beyond the second the answer is plainly wrong.
_AGREE, _WRONG = 1e-13, 1e-5
_NORMAL_EQUATIONS = (Cholesky, Sweep, Doolittle)


class Doubt(NamedTuple):
    """A solver's answer that is yet to be held against Householder's.

    Attributes
    ----------
    triangle : ndarray, (w, w)
        NaN if the solver failed.
    unfinished : bool
        Whether it has rows that the solver is still to reduce; see `merge_doubts`.
    """

    triangle: Array
    unfinished: bool = False


def run_solver(
    solver: Solver, blocks: Blocks, rows: int, width: int, stripes: Sequence[Blocks] = ()
) -> tuple[Array, bool, Doubt | None]:
    """A triangle that is sound, whether it may have a Gram matrix's errors, and any doubt."""
    if type(solver) is householder.Householder:
        return reflect(blocks, rows, width), False, None
    own, backward_error = _first_try(solver, blocks, rows, width, stripes)
    if inverse_trace(own) * max(backward_error, TOLERATED / SAFE_TRACE) <= TOLERATED:
        return own, True, None
    reference = reflect(blocks, rows, width)
    if not np.isfinite(reference).all():
        return reference, False, None
    if not _mismatch(own, reference) <= _AGREE:  # the first block may have misled the scaling
        own = _Probe(blocks, rows, power_of_two(norms(reference))).run(solver, width)[0]
    if not _mismatch(own, reference) <= _WRONG:
        own = np.full_like(reference, np.nan)
    return reference, False, Doubt(own)


def merge_doubts(*parts: tuple[Array, Doubt | None]) -> Doubt | None:
    """For two chunks, each as its sound triangle and its doubt.

    A chunk may be singular alone although the whole is not. A solver of normal equations then
    drops cross-products that the whole needs. So such a chunk waits as Householder's triangle, and
    the solver reduces it with the rest in `finish`.
    """
    if all(doubt is None for _, doubt in parts):
        return None
    triangles, unfinished = [], False
    for sound, doubt in parts:
        own = doubt or Doubt(sound)
        waits = _mismatch(own.triangle, sound) > _AGREE and inverse_trace(sound) > SAFE_TRACE
        triangles.append(sound if waits else own.triangle)
        unfinished = unfinished or waits or own.unfinished
    return Doubt(householder.merge(*triangles), unfinished)


def finish(solver: Solver, doubt: Doubt) -> Array:
    """The solver's triangle of all the rows."""
    rows = doubt.triangle
    if not (doubt.unfinished and np.isfinite(rows).all()):
        return rows
    with np.errstate(all="ignore"):
        return _Probe(lambda: [rows], len(rows)).run(solver, rows.shape[1])[0]


def _first_try(
    solver: Solver, blocks: Blocks, rows: int, width: int, stripes: Sequence[Blocks]
) -> tuple[Array, float]:
    if isinstance(solver, _NORMAL_EQUATIONS) and type(solver) in _NORMAL_EQUATIONS:
        products = gram_of_parts(stripes or [blocks])
        if squares_are_safe(products.diagonal()):
            return solver.factorize_gram(products), 0.0
    return _Probe(blocks, rows).run(solver, width)


def _mismatch(own: Array, reference: Array) -> float:
    """The largest error in the cross-products of the columns scaled to unit length."""
    lengths = norms(reference)
    scales = np.where(lengths > 0, lengths, np.inf)
    own, reference = own / scales, reference / scales
    return float(np.abs(own.T @ own - reference.T @ reference).max())


class _Probe:
    """Gives a solver its own scaled copy of each block, and watches what it makes of them."""

    def __init__(self, blocks: Blocks, rows: int, scales: Array | None = None) -> None:
        self.blocks, self.rows, self.scales = blocks, rows, scales

    def run(self, solver: Solver, width: int) -> tuple[Array, float]:
        """The solver's triangle, and the error of its cross-products."""
        vectors = np.random.default_rng(0).uniform(-1, 1, (width, 2))
        products, squares = np.zeros((width, 2)), np.zeros(width)
        feed = self._feed(vectors, products, squares)
        try:
            root = np.asarray(solver.factorize(block for block in feed), dtype=float)
        except np.linalg.LinAlgError:
            return np.full((width, width), np.nan), np.inf
        for _ in feed:  # rows that the solver left unread count against it
            pass
        if root.ndim != 2 or root.shape[1] != width:
            raise BetahatError(
                f"The solver's factorize() returned shape {root.shape}; it must return a matrix "
                f"with the {width} columns of its blocks."
            )
        lengths = nonzero(np.sqrt(squares))
        errors = np.abs(root.T @ (root @ vectors) - products) / lengths[:, None]
        # An error in a short column would hide behind the long ones, but not in its own length.
        error = max(errors.max() / lengths.max(), np.abs(norms(root) / lengths - 1).max())
        return householder.triangularise(root) * self.scales, float(
            np.nan_to_num(error, nan=np.inf)
        )

    def _feed(self, vectors: Array, products: Array, squares: Array) -> Iterator[Array]:
        for block in self.blocks():
            if self.scales is None:
                self.scales = power_of_two(norms(block) * np.sqrt(self.rows / len(block)))
            block = block / self.scales
            products += block.T @ (block @ vectors)
            squares += np.einsum("ij,ij->j", block, block)
            yield block
