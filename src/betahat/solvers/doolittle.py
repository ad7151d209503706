"""Gauss-Doolittle elimination by multiplier matrices, after Gamaletsos (1966).

Row i of the A table is row i of the moments less what earlier rows explain, and row i of the B
table is that over its pivot. As matrices applied from the left the same steps are: the identity;
for each row, one that eliminates it and one that divides by its pivot; then, from the last row
but one upwards, one that clears the row right of its diagonal. That is 3k - 1 in all.

When the first column is the constant, eliminating it leaves the moments about the means.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from betahat.arrays import Array
from betahat.solvers.cholesky import gram, pivot_floors


class Doolittle:
    """The A rows over the roots of their pivots are the R factor."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        return self.factorize_gram(gram(blocks))

    def factorize_gram(self, products: Array) -> Array:
        a_rows, b_rows = eliminate(products)
        return np.asarray(b_rows * np.sqrt(a_rows.diagonal())[:, None])

    def solve(self, triangle: Array) -> Array:
        moments = (triangle.T @ triangle)[:-1]
        slopes = moments[:, -1].copy()
        for row, entries in multiplier_rows(*eliminate(moments)):
            slopes[row] = entries @ slopes
        return slopes


def eliminate(moments: Array) -> tuple[Array, Array]:
    """The A and B rows of a symmetric matrix with any columns appended to it.

    A row that depends on earlier ones is zero in both.
    """
    a_rows, b_rows = np.zeros_like(moments), np.zeros_like(moments)
    for i, floor in enumerate(pivot_floors(moments)):
        row = moments[i, i:] - a_rows[:i, i] @ b_rows[:i, i:]
        if row[0] > floor:
            a_rows[i, i:], b_rows[i, i:] = row, row / row[0]
    return a_rows, b_rows


def multiplier_rows(a_rows: Array, b_rows: Array) -> Iterator[tuple[int, Array]]:
    """The 3k - 1 multiplier matrices in order. Each is the identity with one row replaced."""
    size = len(a_rows)
    for i in range(size):
        eliminating, dividing = np.zeros((2, size))
        eliminating[:i], eliminating[i] = -a_rows[:i, i], 1.0
        dividing[i] = 1 / a_rows[i, i] if a_rows[i, i] else np.nan
        yield i, eliminating
        yield i, dividing
    for i in range(size - 2, -1, -1):
        clearing = -b_rows[i, :size]
        clearing[i] = 1.0
        yield i, clearing
