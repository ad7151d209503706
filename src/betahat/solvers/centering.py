"""The map between the columns as the user means them and as they are solved.

The working columns are Z = X B, where X holds the design's columns and then the responses, and
B is the identity but for a few rows, the parents. Usually the one parent is the intercept, and B
takes a typical value off each column. Coefficients t on Z are coefficients B t on X.
"""

import math
from dataclasses import dataclass

import numpy as np

from betahat.arrays import Array
from betahat.lazy import lazy
from betahat.solvers.doubled import two_product


@dataclass(frozen=True, eq=False)
class Centering:
    """B: the identity plus ``loadings`` in the rows ``parents``.

    Attributes
    ----------
    parents : ndarray of int, (k,)
    loadings : ndarray, (k, p + responses)
    """

    parents: Array
    loadings: Array

    @lazy
    def _rows(self) -> Array | slice:
        """The parents. Usually that is the intercept alone, and a slice is much quicker."""
        return slice(1) if self.parents.tolist() == [0] else self.parents

    @lazy
    def inverse(self) -> "Centering":
        # A parent's own centring involves fewer variables, so this series ends.
        among, total = self.loadings[:, self._rows], -self.loadings
        term = total
        while np.count_nonzero(among) and (term := -among @ term).any():
            total = total + term
        return Centering(self.parents, total)

    def times(self, vectors: Array) -> Array:
        """B v. Rows that ``vectors`` lacks at the end count as zero."""
        result = vectors.copy()
        result[self._rows] += self.loadings[:, : len(vectors)].dot(vectors)
        return result

    def times_exactly(self, vector: Array, low: Array) -> Array:
        """B (vector + low), rounded once."""
        result, highs, lows = vector + low, vector.tolist(), low.tolist()
        for parent, loadings in zip(self.parents.tolist(), self.loadings.tolist()):
            parts = [highs[parent], lows[parent]]
            for loading, high, rest in zip(loadings, highs, lows):
                if loading:
                    parts += (*two_product(loading, high), loading * rest)
            result[parent] = math.fsum(parts)
        return result

    def after(self, rows: Array) -> Array:
        """M B, for a matrix M with as many columns as B or, without the responses, fewer."""
        return np.asarray(rows + rows[:, self._rows].dot(self.loadings[:, : rows.shape[1]]))
