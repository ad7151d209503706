"""Satterthwaite's and Kenward and Roger's degrees of freedom.

In the orthonormal basis the coefficients' covariance is σ²I. Its estimate is uncertain, and varies
to first order as σ²(I + Σ zⱼMⱼ) for independent standard normal zⱼ. A unit combination l therefore
has the df 2 / Σ(l'Mⱼl)². The two methods differ in the information that gives the Mⱼ, and in
joint tests. Kenward and Roger also widen the covariance for the uncertainty of θ.
"""

import math
from dataclasses import dataclass

import numpy as np

from betahat.core.error_models import ErrorModel
from betahat.models.mixed.likelihood import Point
from betahat.numerics.arrays import Array, nonzero, norms, ratio

METHODS = {"satterthwaite": "Satterthwaite's", "kenward-roger": "Kenward and Roger's"}
_UNSEEN = 1e-9
# The df come from differences, and are known to about this share.
_ALIKE = 1e-6


@dataclass(frozen=True, eq=False)
class Satterthwaite(ErrorModel):
    sigma: float
    changes: Array  # (k, rank, rank): the Mⱼ
    note: str

    def cov_root_of(self, coordinates: Array) -> Array:
        return coordinates * self.sigma

    def df_of(self, coordinates: Array) -> Array:
        unit = coordinates / nonzero(norms(coordinates, axis=1))[:, None]
        total = sum(((unit @ change) * unit).sum(axis=1) ** 2 for change in self.changes)
        return ratio(2.0, total)

    def joint_df(self, coordinates: Array) -> float:
        """As lmerTest: F has the mean of the squared t of its covariance's principal axes."""
        df = self.df_of(np.linalg.svd(coordinates, full_matrices=False)[2])
        if np.ptp(df) <= _ALIKE * df.min():
            return float(df.mean())
        return 2.0 if df.min() <= 2 else float(2 + 1 / np.mean(1 / (df - 2)))

    def note_of(self, coordinates: Array) -> str:
        return self.note


@dataclass(frozen=True, eq=False)
class KenwardRoger(Satterthwaite):
    widening: Array  # (rank, rank): a root of the adjusted covariance, over σ

    def cov_root_of(self, coordinates: Array) -> Array:
        return np.asarray(coordinates @ self.widening * self.sigma)

    def joint_df(self, coordinates: Array) -> float:
        return self._matched_f(coordinates)[0]

    def joint_scale(self, coordinates: Array) -> float:
        return self._matched_f(coordinates)[1]

    def _matched_f(self, coordinates: Array) -> tuple[float, float]:
        """The df and scale that match two moments, in the notation of Kenward and Roger (1997)."""
        basis, q = np.linalg.qr(coordinates.T)[0], len(coordinates)
        changes = basis.T @ self.changes @ basis
        a1 = float((np.trace(changes, axis1=1, axis2=2) ** 2).sum())
        a2 = float((changes**2).sum())
        if q * a2 - a1 <= _ALIKE**2 * a1:  # F is exact, and the moments need not exist
            return 2 * q / a2, 1.0
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(all="ignore"):
            rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
            df = 4 + (q + 2) / (q * rho - 1)
            scale = df * (1 - a2 / q) / (df - 2)
        return (float(df), float(scale)) if df > 0 and scale > 0 else (math.nan, math.nan)


def satterthwaite(point: Point) -> Array:
    """The Mⱼ, from the observed information."""
    root = _covariance_root(point.hessian(), point.scales)
    changes = [point.scores[:, :-1].T @ _moved(point, weights) for weights in root.T]
    return _with_sigma(point, changes, point.shares @ root)


def kenward_roger(point: Point) -> tuple[Array, Array]:
    """The Mⱼ from the expected information, and `KenwardRoger.widening`.

    The parameters are those in which Ψ is linear, or else Ψ's second derivatives are left out.
    """
    point, df = point.in_entries(), point.likelihood.df
    products = point.trace_products()
    sizes = products.diagonal()
    scales = 1 / np.sqrt(np.where(sizes > _UNSEEN, sizes, np.inf))
    root = _covariance_root(products - np.outer(point.traces, point.traces) / df, scales)
    changes, covariance = [], np.eye(point.likelihood.rank)
    for weights in root.T:
        moved = _moved(point, weights)
        changes.append(point.scores[:, :-1].T @ moved)
        covariance += 2 * moved.T @ point.projected(moved)
    return _with_sigma(point, changes, point.traces @ root / df), np.linalg.cholesky(covariance)


def _covariance_root(hessian: Array, scales: Array) -> Array:
    """Of the estimate of θ, in the directions in which the criterion curves upwards."""
    values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
    seen = values > max(_UNSEEN * values.max(), _UNSEEN)
    return np.asarray(scales[:, None] * vectors[:, seen] * np.sqrt(2 / values[seen]))


def _moved(point: Point, weights: Array) -> Array:
    """The change of Ψ for a change of θ, times the fixed columns' scores."""
    likelihood = point.likelihood
    parts = zip(likelihood.terms, likelihood.rows, likelihood.parameters, point.slopes)
    return np.vstack(
        [
            term.times(np.tensordot(weights[span], slopes, 1), point.scores[rows, :-1])
            for term, rows, span, slopes in parts
        ]
    )


def _with_sigma(point: Point, changes: list[Array], falls: Array) -> Array:
    """σ² falls with each change of θ, and has an error of its own."""
    identity = np.eye(point.likelihood.rank)
    changes = [change - fall * identity for change, fall in zip(changes, falls)]
    return np.array([*changes, math.sqrt(2 / point.likelihood.df) * identity])
