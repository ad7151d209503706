"""The shift between the columns as the user means them and as they are solved.

The working columns are Z = X B, where X holds the design's columns and then the responses, and
B is the identity but for a few rows, the parents. Usually the one parent is the intercept, and B
takes a typical value off each column. Coefficients t on Z are coefficients B t on X.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from betahat.arrays import Array
from betahat.solvers.doubled import exact_row_sums, two_product


@dataclass(frozen=True, eq=False)
class Basis:
    """B is the identity plus ``loadings`` in the rows ``parents``."""

    parents: Array
    loadings: Array

    @cached_property
    def inverse(self) -> "Basis":
        # A parent's own shift involves fewer variables, so this series ends.
        among, total = self.loadings[:, self.parents], -self.loadings
        term = total
        while among.size and (term := -among @ term).any():
            total = total + term
        return Basis(self.parents, total)

    def times(self, vectors: Array) -> Array:
        """B v. Rows that ``vectors`` lacks at the end count as zero."""
        result = vectors.copy()
        result[self.parents] += self.loadings[:, : len(vectors)] @ vectors
        return result

    def times_exactly(self, vector: Array, low: Array) -> Array:
        """B (vector + low), rounded once."""
        result = vector + low
        parts = [*two_product(self.loadings, vector), self.loadings * low]
        own = [vector[self.parents, None], low[self.parents, None]]
        result[self.parents] = exact_row_sums(np.concatenate(parts + own, axis=1))
        return result

    def after(self, rows: Array) -> Array:
        """M B, for a matrix M with as many columns as B or, without the responses, fewer."""
        return np.asarray(rows + rows[:, self.parents] @ self.loadings[:, : rows.shape[1]])
