"""Gauss-Jordan sweeps on the correlation matrix, after Bureš's ANAREG (1968).

The columns are scaled to unit length. Sweeping the constant centres the others, and they are
then scaled again, so that every later sweep works on their correlations.
"""

from collections.abc import Iterable

import numpy as np

from betahat.arrays import Array, nonzero
from betahat.solvers.cholesky import gram, pivot_floors


class Sweep:
    """Each pivot's row, as it stands when it is swept, is a row of the R factor."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        return self.factorize_gram(gram(blocks))

    def factorize_gram(self, products: Array) -> Array:
        return _sweep_columns(products, len(products))[0]

    def solve(self, triangle: Array) -> Array:
        return _sweep_columns(triangle.T @ triangle, len(triangle) - 1)[1][:-1]


def sweep(matrix: Array, pivot: int) -> None:
    """Exchange one variable, in place. Sweeping it again undoes this."""
    size, row, column = matrix[pivot, pivot], matrix[pivot].copy(), matrix[:, pivot].copy()
    matrix -= np.outer(column, row / size)
    matrix[pivot], matrix[:, pivot] = row / size, -column / size
    matrix[pivot, pivot] = 1 / size


def _sweep_columns(products: Array, count: int) -> tuple[Array, Array]:
    """Sweep the first columns: the R factor's rows, and the last column's coefficients on them."""
    floors, scales = pivot_floors(products), np.ones(len(products))
    matrix, r_factor = products.copy(), np.zeros_like(products)
    for pivot in range(count):
        if pivot < 2:
            lengths = np.ones(len(matrix))
            lengths[pivot:] = nonzero(np.sqrt(np.abs(matrix.diagonal()[pivot:])))
            matrix /= np.outer(lengths, lengths)
            scales *= lengths
        if matrix[pivot, pivot] * scales[pivot] ** 2 > floors[pivot]:
            row = matrix[pivot, pivot:] / np.sqrt(matrix[pivot, pivot])
            r_factor[pivot, pivot:] = row * scales[pivot:]
            sweep(matrix, pivot)
    return r_factor, matrix[:, -1] * scales[-1] / scales
