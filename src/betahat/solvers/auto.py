"""The default reduction: the Gram matrix where that loses nothing, Householder otherwise.

Cholesky of the Gram matrix has a relative error of about eps times the trace of the inverse of
that matrix scaled to a unit diagonal. The response is one of the columns, so a near-exact fit
counts as ill-conditioned too. docs/numerics.md gives each tolerance its reason.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce

import numpy as np

from betahat.arrays import Array, norms
from betahat.solvers.cholesky import STRIP, gram
from betahat.solvers.householder import Householder, compress, invert, is_wide, triangularise
from betahat.threads import map_in_threads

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
