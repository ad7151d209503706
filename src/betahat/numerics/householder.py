"""Householder QR, a row block at a time.

NumPy and SciPy each bring a BLAS with its own threads, and switching between the two costs
milliseconds while the idle ones spin. So matrices of middling size, which would start SciPy's
threads only briefly, stay with NumPy.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from betahat.numerics.arrays import Array

_UNTHREADED_ENTRIES = 8192
_MIDDLING_ENTRIES = 400_000
_WIDTH_WORTH_A_TRAPEZOID = 200
_PANEL_OF_AN_INVERSE, _TAME = 64, 1e3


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
    if 0 < matrix.size <= _UNTHREADED_ENTRIES and width <= 128:
        packed = lapack.dgeqrf(matrix, overwrite_a=overwrite)[0]
        np.copyto(triangle[:rows], packed[:width], where=_upper(width)[:rows])
    elif matrix.size > _MIDDLING_ENTRIES:
        packed = lapack.dgeqrt(min(rows, _panel(width)), matrix, overwrite_a=overwrite)[0]
        triangle[:rows] = np.triu(packed[:width])
    elif matrix.size:
        triangle[:rows] = np.linalg.qr(matrix, mode="r")
    return triangle


def compress(matrix: Array) -> Array:
    """As `triangularise`, but a matrix that is much wider than tall stays so, as a trapezoid."""
    if is_wide(*matrix.shape):
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return triangularise(matrix)


def is_wide(rows: int, width: int) -> bool:
    return width > _WIDTH_WORTH_A_TRAPEZOID and width > 2 * rows


def merge(one: Array, other: Array) -> Array:
    """The triangle of the rows behind two triangles or trapezoids."""
    if not len(one) == len(other) == one.shape[1]:
        return compress(np.vstack([one, other]))
    if not one.size:
        return one
    return np.asarray(lapack.dtpqrt(len(other), _panel(len(one)), one, other)[0])


def invert(triangle: Array) -> Array:
    """The inverse of an upper triangle that has no zero on its diagonal.

    It is found a block of rows at a time from the last, as back substitution would, so that the
    triangle times it is close to I. That order keeps the columns times the inverse orthonormal.
    """
    if (size := len(triangle)) <= _PANEL_OF_AN_INVERSE:
        return np.asarray(lapack.dtrtri(triangle.T, lower=1)[0].T) if size else triangle.copy()
    inverse = np.zeros((size, size))
    with np.errstate(all="ignore"):  # callers test for a result that overflowed
        for start in reversed(range(0, size, _PANEL_OF_AN_INVERSE)):
            panel = slice(start, end := start + _PANEL_OF_AN_INVERSE)
            corner, right = triangle[panel, panel], triangle[panel, end:] @ inverse[end:, end:]
            small = inverse[panel, panel] = invert(corner)
            # Multiplying by an inverse is quicker than substitution, but loses its condition.
            if (np.abs(small).max(axis=1) * np.abs(corner).max(axis=0)).max() < _TAME:
                np.matmul(-small, right, out=inverse[panel, end:])
            else:
                inverse[panel, end:] = back_substitute(-corner, right)
    return inverse


def back_substitute(triangle: Array, right: Array) -> Array:
    return np.asarray(lapack.dtrtrs(triangle, right)[0]) if right.size else right.copy()


def _absorb(triangle: Array, block: Array) -> Array:
    if not triangle.size:
        return triangle
    result = lapack.dtpqrt(0, _panel(len(triangle)), triangle, block, overwrite_a=1, overwrite_b=1)
    return np.asarray(result[0])


def _panel(width: int) -> int:
    return min(width, 4 if width <= 32 else 16 if width <= 256 else 48)


@lru_cache(maxsize=128)
def _upper(width: int) -> Array:
    return np.triu(np.ones((width, width), dtype=bool))
