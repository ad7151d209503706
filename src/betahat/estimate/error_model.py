"""Where tests, means and pairs get their covariance and their degrees of freedom.

A combination of the coefficients is given by its loadings: its weights on the coordinates of the
fit in the model's orthonormal basis, ``rows @ solution.cov_root_working``.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from betahat.arrays import Array, norms


class ErrorModel(Protocol):
    """``loadings`` has a row for each of m combinations, and a column for each unit of rank."""

    @property
    def negligible(self) -> float:
        """A standard error no larger than this, per unit of loading, is only rounding."""

    def cov_root_of(self, loadings: Array) -> Array:
        """A matrix M with m rows, such that the combinations' covariance is M M'."""

    def std_errors_of(self, loadings: Array) -> Array:
        """Their m standard errors; NaN where the covariance gives none."""

    def df_of(self, loadings: Array) -> Array | float:
        """The df of their t tests: one number, or m."""

    def joint_df(self, loadings: Array) -> float:
        """The denominator df of the F test that all m are zero."""

    def note_of(self, loadings: Array) -> str | None:
        """A footnote that says which error they are tested against, where there is a choice."""


@dataclass(frozen=True, eq=False)
class Classical:
    """Independent errors of one variance.

    Attributes
    ----------
    sigma : float
        The residual standard error.
    df : int
        The residual df.
    """

    sigma: float
    df: int

    @property
    def negligible(self) -> float:
        return 0.0

    def cov_root_of(self, loadings: Array) -> Array:
        return loadings * self.sigma

    def std_errors_of(self, loadings: Array) -> Array:
        return norms(loadings, axis=1) * self.sigma

    def df_of(self, loadings: Array) -> float:
        return self.df

    def joint_df(self, loadings: Array) -> float:
        return self.df

    def note_of(self, loadings: Array) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A robust covariance. In the orthonormal basis its bread is the identity.

    Attributes
    ----------
    meat_root : ndarray, (rank, rank)
        The meat is ``meat_root @ meat_root.T``.
    df : int
        The df of every test.
    negligible : float
        A standard error under this, per unit of loading, is only rounding.
    """

    meat_root: Array
    df: int
    negligible: float

    def cov_root_of(self, loadings: Array) -> Array:
        return np.asarray(loadings @ self.meat_root)

    def std_errors_of(self, loadings: Array) -> Array:
        errors = norms(self.cov_root_of(loadings), axis=1)
        errors[errors < self.negligible * norms(loadings, axis=1)] = np.nan
        return errors

    def df_of(self, loadings: Array) -> float:
        return self.df

    def joint_df(self, loadings: Array) -> float:
        return self.df

    def note_of(self, loadings: Array) -> None:
        return None
