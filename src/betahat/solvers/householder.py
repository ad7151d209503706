"""Householder QR, a row block at a time."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from betahat.arrays import Array


class Householder:
    """Reflects each block into the triangle so far. Overwrites the blocks."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        triangle: Array | None = None
        for block in blocks:
            triangle = (
                triangularise(block, overwrite=True)
                if triangle is None
                else _absorb(triangle, block)
            )
        assert triangle is not None
        return triangle


def triangularise(matrix: Array, overwrite: bool = False) -> Array:
    """The square upper triangle with the same cross-products."""
    rows, width = matrix.shape
    triangle = np.zeros((width, width), order="F")
    if rows and width:
        if min(rows, width) > 128:
            packed = lapack.dgeqrt(64, matrix, overwrite_a=overwrite)[0]
        else:
            packed = lapack.dgeqrf(matrix, lwork=64 * width, overwrite_a=overwrite)[0]
        upper = _upper(width) if width <= 128 else _upper.__wrapped__(width)
        np.copyto(triangle[:rows], packed[:width], where=upper[:rows])
    return triangle


def merge(one: Array, other: Array) -> Array:
    """The triangle of the rows behind two triangles."""
    return np.asarray(lapack.dtpqrt(len(other), _panel(len(one)), one, other)[0])


def invert(triangle: Array) -> Array:
    """The inverse of an upper triangle that has no zero on its diagonal."""
    return np.asarray(lapack.dtrtri(triangle)[0]) if triangle.size else triangle.copy()


def back_substitute(triangle: Array, right: Array) -> Array:
    return np.asarray(lapack.dtrtrs(triangle, right)[0]) if right.size else right.copy()


def _absorb(triangle: Array, block: Array) -> Array:
    result = lapack.dtpqrt(0, _panel(len(triangle)), triangle, block, overwrite_a=1, overwrite_b=1)
    return np.asarray(result[0])


def _panel(width: int) -> int:
    return min(width, 4 if width <= 32 else 16 if width <= 256 else 48)


@lru_cache(maxsize=128)
def _upper(width: int) -> Array:
    return np.triu(np.ones((width, width), dtype=bool))
