"""The default reduction: the Gram matrix where that loses nothing, Householder otherwise.

Cholesky of the Gram matrix has a relative error of about eps times the trace of the inverse of
that matrix scaled to a unit diagonal. The response is one of the columns, so a near-exact fit
counts as ill-conditioned too.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import lapack

from betahat.arrays import Array
from betahat.solvers.cholesky import gram
from betahat.solvers.householder import Householder, invert

Blocks = Callable[[], Iterable[Array]]

SAFE_TRACE = 5e4
_CELLS_WORTH_A_GRAM = 20_000


def reduce_blocks(blocks: Blocks, rows: int, width: int) -> tuple[Array, bool]:
    """The triangle of the blocks, and whether it came from their Gram matrix."""
    if rows * width > _CELLS_WORTH_A_GRAM and rows > 2 * width:
        with np.errstate(all="ignore"):
            triangle = safe_cholesky(gram(blocks()))
        if triangle is not None:
            return triangle, True
    return Householder().factorize(blocks()), False


def safe_cholesky(products: Array) -> Array | None:
    """The Cholesky factor, or None if its error estimate is too large."""
    diagonal = products.diagonal()
    if not 1e-280 < diagonal.min() <= diagonal.max() < 1e280:
        return None
    triangle, failed = lapack.dpotrf(products)
    if failed or not inverse_trace(triangle, np.sqrt(diagonal)) <= SAFE_TRACE:
        return None
    return np.asarray(triangle)


def inverse_trace(triangle: Array, lengths: Array) -> float:
    """The trace of the inverse Gram matrix of the columns scaled to unit length."""
    inverse = invert(triangle / lengths)
    return float(np.einsum("ij,ij", inverse, inverse))
