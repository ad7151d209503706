"""The error model of clusters in several ways.

Its meat adds those of each way and subtracts that of their intersection, which both have counted.
A difference need not be positive definite. It is not repaired, as that would change standard
errors which are sound: a combination that it gives no positive variance has NaN.
"""

from dataclasses import dataclass

import numpy as np

from betahat.arrays import Array, nonzero, norms, power_of_two
from betahat.estimate.error_model import Sandwich

_CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class MultiwaySandwich(Sandwich):
    """A `Sandwich` from whose meat some is taken off.

    Attributes
    ----------
    overlap_root : ndarray, (rank, rank)
        The meat is less by ``overlap_root @ overlap_root.T``.
    """

    overlap_root: Array

    def scaled_covariance_of(self, loadings: Array) -> tuple[Array, Array]:
        """A power of two for each combination, and their covariance in those units."""
        added, overlap = loadings @ self.meat_root, loadings @ self.overlap_root
        scales = power_of_two(norms(added, axis=1))
        added, overlap = added / scales[:, None], overlap / scales[:, None]
        return scales, added @ added.T - overlap @ overlap.T

    def cov_root_of(self, loadings: Array) -> Array:
        """Directions of negative variance get none, so a joint test that has one is singular."""
        scales, products = self.scaled_covariance_of(loadings)
        values, vectors = np.linalg.eigh(products)
        roots = np.sqrt(np.where(values > _CANCELLED, values, 0.0))
        return np.asarray(scales[:, None] * vectors * roots)

    def std_errors_of(self, loadings: Array) -> Array:
        added = norms(loadings @ self.meat_root, axis=1)
        shares = 1 - (norms(loadings @ self.overlap_root, axis=1) / nonzero(added)) ** 2
        errors: Array = added * np.sqrt(np.where(shares > _CANCELLED, shares, np.nan))
        errors[errors < self.negligible * norms(loadings, axis=1)] = np.nan
        return errors
