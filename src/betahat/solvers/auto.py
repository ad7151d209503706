"""The default reduction: the Gram matrix where that loses nothing, Householder otherwise.

Cholesky of the Gram matrix has a relative error of about eps times the trace of the inverse of
that matrix scaled to a unit diagonal. The response is one of the columns, so a near-exact fit
counts as ill-conditioned too.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np

from betahat.arrays import Array
from betahat.solvers.cholesky import gram
from betahat.solvers.householder import Householder, invert
from betahat.threads import map_in_threads

Blocks = Callable[[], Iterable[Array]]

_SAFE_TRACE = 5e4
_ENTRIES_WORTH_A_GRAM = 20_000


def reduce_blocks(
    blocks: Blocks, rows: int, width: int, stripes: Sequence[Blocks] = ()
) -> tuple[Array, bool]:
    """The triangle of the blocks, and whether it came from their Gram matrix.

    ``stripes`` are the same rows in parts that threads may read at once.
    """
    if rows * width > _ENTRIES_WORTH_A_GRAM and rows > 2 * width:
        parts = map_in_threads(_gram, stripes) if stripes else [_gram(blocks)]
        with np.errstate(all="ignore"):
            triangle = safe_cholesky(reduce(np.add, parts))
        if triangle is not None:
            return triangle, True
    return Householder().factorize(blocks()), False


def _gram(blocks: Blocks) -> Array:
    with np.errstate(all="ignore"):  # a thread does not inherit this; overflow is seen to later
        return gram(blocks())


def safe_cholesky(products: Array) -> Array | None:
    """The Cholesky factor, or None if its error estimate is too large."""
    diagonal = products.diagonal()
    if not 1e-280 < diagonal.min() <= diagonal.max() < 1e280:
        return None
    try:
        triangle = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    return triangle if _inverse_trace(triangle, np.sqrt(diagonal)) <= _SAFE_TRACE else None


def _inverse_trace(triangle: Array, lengths: Array) -> float:
    """The trace of the inverse Gram matrix of the columns scaled to unit length."""
    inverse = invert(triangle / lengths)
    return float(np.einsum("ij,ij", inverse, inverse))
