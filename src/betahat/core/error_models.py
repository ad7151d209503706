"""Where tests, means and pairs get their covariance and their degrees of freedom.

A combination of the coefficients is given by its coordinates in the model's orthonormal basis,
``rows @ solution.cov_root_working``. With errors of unit variance, its standard error would be
their length.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from betahat.numerics.arrays import Array, nonzero, norms, power_of_two

_CANCELLED = 1e-13
_MOST_SUBTRACTED = 1e3


class ErrorModel(ABC):
    """``coordinates`` has a row for each of m combinations, and a column for each unit of rank."""

    @abstractmethod
    def cov_root_of(self, coordinates: Array) -> Array:
        """A matrix M with m rows, such that the combinations' covariance is M M'."""

    @abstractmethod
    def df_of(self, coordinates: Array) -> Array | float:
        """The df of their t tests, infinite for z tests: one number for any, or else m."""

    def std_errors_of(self, coordinates: Array) -> Array:
        """Their m standard errors; NaN where the covariance gives none."""
        return norms(self.cov_root_of(coordinates), axis=1)

    def scaled_covariance_of(self, coordinates: Array) -> tuple[Array, Array]:
        """A power of two for each combination, and their covariance in those units."""
        root = self.cov_root_of(coordinates)
        scales = power_of_two(norms(root, axis=1))
        return scales, (scaled := root / scales[:, None]) @ scaled.T

    def joint_df(self, coordinates: Array) -> float:
        """The denominator df of the F test that all m are zero: by default the least of theirs."""
        df = self.df_of(coordinates)
        return float(df.min()) if isinstance(df, np.ndarray) else df

    def joint_scale(self, coordinates: Array) -> float:
        """What their Wald statistic is multiplied by to follow F on those df."""
        return 1.0

    def rounding(self) -> float:
        """A standard error no larger than this, per unit of the coordinates' length, is none."""
        return 0.0

    def note_of(self, coordinates: Array) -> str | None:
        """A footnote that says which error they are tested against, where there is a choice."""
        return None


@dataclass(frozen=True, eq=False)
class Classical(ErrorModel):
    """Independent errors of one variance."""

    sigma: float  # the residual standard error, or the root of a dispersion
    df: float  # infinite if sigma is known

    def cov_root_of(self, coordinates: Array) -> Array:
        return coordinates * self.sigma

    def df_of(self, coordinates: Array) -> float:
        return self.df

    def std_errors_of(self, coordinates: Array) -> Array:
        return norms(coordinates, axis=1) * self.sigma


@dataclass(frozen=True, eq=False)
class Sandwich(ErrorModel):
    """Any covariance with one df. In the orthonormal basis the bread is the identity."""

    meat_root: Array  # (rank, any): H, where the meat is H H'
    df: float
    negligible: float  # see `rounding`

    def cov_root_of(self, coordinates: Array) -> Array:
        return np.asarray(coordinates @ self.meat_root)

    def df_of(self, coordinates: Array) -> Array | float:
        return self.df

    def std_errors_of(self, coordinates: Array) -> Array:
        errors = self._lengths(coordinates)
        errors[errors < self.negligible * norms(coordinates, axis=1)] = np.nan
        return errors

    def _lengths(self, coordinates: Array) -> Array:
        return norms(coordinates @ self.meat_root, axis=1)

    def rounding(self) -> float:
        return self.negligible


@dataclass(frozen=True, eq=False)
class IndefiniteSandwich(Sandwich):
    """A meat H H' - N N', as that of clusters in several ways, which count their overlap twice.

    A difference need not be positive definite. It is not repaired, as that would change standard
    errors which are sound: a combination that it gives no positive variance has NaN.
    """

    overlap_root: Array  # (rank, rank): N

    def scaled_covariance_of(self, coordinates: Array) -> tuple[Array, Array]:
        added, overlap = coordinates @ self.meat_root, coordinates @ self.overlap_root
        scales = power_of_two(norms(added, axis=1))
        added, overlap = added / scales[:, None], overlap / scales[:, None]
        return scales, added @ added.T - overlap @ overlap.T

    def cov_root_of(self, coordinates: Array) -> Array:
        """Directions of negative variance get none, so a joint test that has one is singular."""
        scales, products = self.scaled_covariance_of(coordinates)
        values, vectors = np.linalg.eigh(products)
        roots = np.sqrt(np.where(values > _CANCELLED, values, 0.0))
        return np.asarray(scales[:, None] * vectors * roots)

    def _lengths(self, coordinates: Array) -> Array:
        added = super()._lengths(coordinates)
        shares = 1 - (norms(coordinates @ self.overlap_root, axis=1) / nonzero(added)) ** 2
        return np.asarray(added * np.sqrt(np.where(shares > _CANCELLED, shares, np.nan)))


class ClusterMoments(NamedTuple):
    """The covariances of G clusters' scores, were the errors independent and of unit variance.

    Between the scores of clusters g and h that is ``across[g]' metric across[h]``.
    """

    within: Array  # (G, rank, rank): each cluster's with itself
    across: Array  # (G, k, rank)
    metric: Array  # (k, k)

    def wishart_df(self, coordinates: Array) -> float:
        """The df of the Wishart whose total variance is that of their estimated covariance.

        With P the covariances of the scores of m standardised combinations, that is m (m + 1) over
        the sum of tr(P²) + tr(P)² for all pairs of clusters. For m = 1 it is Satterthwaite's.
        """
        basis, count = np.linalg.qr(coordinates.T)[0], len(coordinates)
        within = basis.T @ self.within @ basis
        values, vectors = np.linalg.eigh(within.sum(axis=0))
        if not coordinates.any() or len(values) < count or not values.min() > _CANCELLED:
            return math.nan
        turn = vectors / np.sqrt(values)
        left = self.across @ (basis @ turn)
        right = self.metric @ left
        total, spurious = _spread(turn.T @ within @ turn), _spread(left.swapaxes(1, 2) @ right)
        if len(left) > left[0].size and spurious < _MOST_SUBTRACTED:  # without visiting each pair
            one, other = (np.tensordot(side, side, (0, 0)) for side in (left, right))
            total += float(np.vdot(one, other + other.transpose(0, 3, 2, 1))) - spurious
        else:
            total += 2 * sum(_spread(left[g].T @ right[:g]) for g in range(1, len(left)))
        return count * (count + 1) / total


def _spread(matrices: Array) -> float:
    traces = np.trace(matrices, axis1=1, axis2=2)
    return float(np.einsum("gst,gts->", matrices, matrices) + traces @ traces)


@dataclass(frozen=True, eq=False)
class FewClusters(Sandwich):
    """CR2: each test has its own df, and a joint one is Hotelling's (clubSandwich's HTZ)."""

    moments: ClusterMoments

    def df_of(self, coordinates: Array) -> Array:
        return np.array([self.moments.wishart_df(row[None]) for row in coordinates])

    def joint_df(self, coordinates: Array) -> float:
        df = self.moments.wishart_df(coordinates) - len(coordinates) + 1
        return df if df > 0 else math.nan

    def joint_scale(self, coordinates: Array) -> float:
        df = self.joint_df(coordinates)
        return df / (df + len(coordinates) - 1)


class Covariance(NamedTuple):
    """A robust covariance, with what it was asked for by."""

    kind: str
    label: str
    meat_root: Array  # (rank, rank)
    df: float
    options: dict[str, Any]  # the arguments that would compute it again
    overlap_root: Array | None = None  # (rank, rank): as in `IndefiniteSandwich`
    moments: ClusterMoments | None = None  # as in `FewClusters`, whose df replace `df`

    def error_model(self, negligible: float) -> ErrorModel:
        if self.moments is not None:
            return FewClusters(self.meat_root, self.df, negligible, self.moments)
        if self.overlap_root is None:
            return Sandwich(self.meat_root, self.df, negligible)
        return IndefiniteSandwich(self.meat_root, self.df, negligible, self.overlap_root)
