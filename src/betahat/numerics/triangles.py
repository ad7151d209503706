"""From blocks of rows to their triangle, by default or by a named solver.

The default reduction: the Gram matrix where that loses nothing, Householder otherwise.

Cholesky of the Gram matrix has a relative error of about eps times the trace of the inverse of
that matrix scaled to a unit diagonal. The response is one of the columns, so a near-exact fit
counts as ill-conditioned too. docs/numerics.md gives each tolerance its reason.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from betahat.errors import BetahatError
from betahat.numerics import householder
from betahat.numerics.arrays import Array, nonzero, norms, power_of_two
from betahat.numerics.householder import Householder, compress, invert, is_wide, triangularise
from betahat.numerics.solvers import STRIP, Cholesky, Doolittle, Solver, Sweep, gram
from betahat.numerics.threads import map_in_threads

Blocks = Callable[[], Iterable[Array]]

SAFE_TRACE = 5e4
_ENTRIES_WORTH_A_GRAM = 20_000
_MOST_TRACE_OF_A_PRECONDITIONER = 1e16
_MOST_GROWTH = 1e4
_MOST_TRACE_PER_COLUMN = 10.0


def reduce_blocks(
    blocks: Blocks,
    rows: int,
    width: int,
    stripes: Sequence[Blocks] = (),
    sketch: Array | None = None,
) -> tuple[Array, bool]:
    """The triangle of the blocks, and whether it has the errors of their Gram matrix.

    ``stripes`` are the same rows in parts that threads may read at once. ``sketch`` is a small
    sample of the rows.
    """
    if rows * width > _ENTRIES_WORTH_A_GRAM and rows > 2 * width:
        parts = stripes or [blocks]
        if sketch is not None and (triangle := _preconditioned(parts, sketch)) is not None:
            return triangle, False
        if (triangle := safe_cholesky(gram_of_parts(parts))) is not None:
            return triangle, True
    return reflect(blocks, rows, width), False


def reflect(blocks: Blocks, rows: int, width: int) -> Array:
    """By Householder reflections alone. Few rows of many columns give a trapezoid."""
    if is_wide(rows, width):
        return compress(np.vstack([block.copy() for block in blocks()]))
    return Householder().factorize(blocks())


def gram_of_parts(parts: Sequence[Blocks]) -> Array:
    grams = map_in_threads(_gram, parts) if len(parts) > 1 else map(_gram, parts)
    with np.errstate(all="ignore"):
        return reduce(np.add, grams)


def _gram(blocks: Blocks) -> Array:
    with np.errstate(all="ignore"):  # a thread does not inherit this; overflow is seen to later
        return gram(blocks())


def safe_cholesky(products: Array, most_trace: float = SAFE_TRACE) -> Array | None:
    """The Cholesky triangle, or None if its error estimate is too large."""
    if not squares_are_safe(products.diagonal()):
        return None
    try:
        triangle = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    return triangle if inverse_trace(triangle) <= most_trace else None


def squares_are_safe(squares: Array) -> bool:
    """Whether sums of squares are far from overflow and from underflow."""
    return bool(1e-280 < squares.min() <= squares.max() < 1e280)


def inverse_trace(triangle: Array) -> float:
    """The trace of the inverse Gram matrix of the columns scaled to unit length."""
    if len(triangle) < triangle.shape[1] or not triangle.diagonal().all():
        return np.inf
    with np.errstate(all="ignore"):
        inverse = invert(triangle / norms(triangle))
        trace = float(np.einsum("ij,ij", inverse, inverse))
    return trace if trace == trace else np.inf


def _preconditioned(parts: Sequence[Blocks], sketch: Array) -> Array | None:
    """Cholesky QR of the rows times the inverse of a sample's R, if the sample calls for it.

    Those rows are almost orthonormal, so their Gram matrix loses nothing.
    """
    guess = triangularise(sketch)
    if not SAFE_TRACE < inverse_trace(guess) < _MOST_TRACE_OF_A_PRECONDITIONER:
        return None
    lengths = norms(guess)
    inverse = invert(guess / lengths)
    # Multiplying by an inverse is backward stable only while this, Skeel's condition, is small.
    if (np.abs(inverse) @ np.abs(guess / lengths)).sum(axis=0).max() > _MOST_GROWTH:
        return None
    products = gram_of_parts([partial(_times, part, inverse / lengths[:, None]) for part in parts])
    correction = safe_cholesky(products, _MOST_TRACE_PER_COLUMN * len(guess))
    return None if correction is None else correction @ guess


def _times(blocks: Blocks, matrix: Array) -> Iterator[Array]:
    buffer = np.empty(0)
    for block in blocks():
        rows, width = block.shape
        if rows % STRIP or not block.flags.f_contiguous:
            yield block @ matrix
            continue
        # Short strips keep BLAS from starting threads within ours.
        buffer = buffer if buffer.size == block.size else np.empty((width, rows))
        strips, out = (x.reshape(width, -1, STRIP).transpose(1, 0, 2) for x in (block.T, buffer))
        np.matmul(matrix.T, strips, out=out)
        yield buffer.T


# A named solver reduces the rows alone. Householder runs as well only if its answer is in doubt.
#
# Let the solver's F have F'F = X'X + E, with the columns scaled to unit length. Then everything
# that follows from F has a relative error of about |E| times the trace of the inverse of F'F. For
# the built-in solvers |E| is a few eps. For any other it is probed: X'(X v) is summed for two
# random v as the blocks go by, and compared with F'F v.


TOLERATED = 1e-10
# Cross-products agree to rounding under the first. Dropping a pivot that is only rounding costs
# up to the root of `pivot_floors`, so beyond the second the answer is plainly wrong.
_AGREE, _WRONG = 1e-13, 1e-5
_NORMAL_EQUATIONS = (Cholesky, Sweep, Doolittle)


class UnverifiedTriangle(NamedTuple):
    """A solver's answer that is yet to be held against Householder's."""

    triangle: Array  # (w, w): NaN if the solver failed
    # Whether it has rows that the solver is still to reduce; see `merge_unverified`.
    unfinished: bool = False


def run_solver(
    solver: Solver, blocks: Blocks, rows: int, width: int, stripes: Sequence[Blocks] = ()
) -> tuple[Array, bool, UnverifiedTriangle | None]:
    """A triangle that is sound, whether it may have a Gram matrix's errors, and any doubt."""
    if type(solver) is householder.Householder:
        return reflect(blocks, rows, width), False, None
    answer, backward_error = _first_try(solver, blocks, rows, width, stripes)
    if inverse_trace(answer) * max(backward_error, TOLERATED / SAFE_TRACE) <= TOLERATED:
        return answer, True, None
    reference = reflect(blocks, rows, width)
    if not np.isfinite(reference).all():
        return reference, False, None
    if not _mismatch(answer, reference) <= _AGREE:  # the first block may have misled the scaling
        answer = _Probe(blocks, rows, power_of_two(norms(reference))).run(solver, width)[0]
    if not _mismatch(answer, reference) <= _WRONG:
        answer = np.full_like(reference, np.nan)
    return reference, False, UnverifiedTriangle(answer)


def merge_unverified(*parts: tuple[Array, UnverifiedTriangle | None]) -> UnverifiedTriangle | None:
    """For two chunks, each as its sound triangle and its doubt.

    A chunk may be singular alone although the whole is not. A solver of normal equations then
    drops cross-products that the whole needs. So such a chunk waits as Householder's triangle, and
    the solver reduces it with the rest in `finish`.
    """
    if all(unverified is None for _, unverified in parts):
        return None
    triangles, unfinished = [], False
    for sound, unverified in parts:
        answer = unverified or UnverifiedTriangle(sound)
        waits = _mismatch(answer.triangle, sound) > _AGREE and inverse_trace(sound) > SAFE_TRACE
        triangles.append(sound if waits else answer.triangle)
        unfinished = unfinished or waits or answer.unfinished
    return UnverifiedTriangle(householder.merge(*triangles), unfinished)


def finish(solver: Solver, unverified: UnverifiedTriangle) -> Array:
    """The solver's triangle of all the rows."""
    rows = unverified.triangle
    if not (unverified.unfinished and np.isfinite(rows).all()):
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


def _mismatch(answer: Array, reference: Array) -> float:
    """The largest error in the cross-products of the columns scaled to unit length."""
    lengths = norms(reference)
    scales = np.where(lengths > 0, lengths, np.inf)
    answer, reference = answer / scales, reference / scales
    return float(np.abs(answer.T @ answer - reference.T @ reference).max())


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
