"""The meats of further sandwich covariances: other kernels, panels and the cluster jackknife.

A row's score is its whitened residual times the row in the model's orthonormal basis. There the
bread is the identity, so a meat is the covariance of the fit's coordinates. Deleting a cluster
with rows Q and residuals e moves those coordinates by (I - Q'Q)⁻¹ Q'e.
"""

from dataclasses import replace

import numpy as np

from betahat.arrays import Array
from betahat.errors import ModelError, listing, warn
from betahat.estimate.model import Covariance, Model
from betahat.inference.basis import orthonormal_blocks
from betahat.inference.robust import LEVERAGE_ONE
from betahat.solvers.householder import triangularise


def basis_rows(model: Model) -> Array:
    """The n × rank orthonormal basis of the whitened design."""
    rows = model.rows("A robust covariance")
    return np.vstack([block for _, block in orthonormal_blocks(model, rows)])


def residuals_of(model: Model) -> Array:
    return model.whitened_residuals(model.rows("A robust covariance"))


def scores_of(model: Model) -> Array:
    return np.asarray(basis_rows(model) * residuals_of(model)[:, None])


def leverage_adjusted(model: Model, power: float) -> Array:
    """HC2 for the power 1 and HC3 for 2, with nothing from rows whose leverage is 1."""
    basis = basis_rows(model)
    leverage = np.einsum("ij,ij->i", basis, basis)
    one_minus_h = np.where(leverage > LEVERAGE_ONE, np.inf, 1 - leverage)
    return np.asarray(basis.T * (residuals_of(model) ** 2 / one_minus_h**power) @ basis)


def group_sums(scores: Array, codes: Array) -> Array:
    """A row for each code from 0 to the largest."""
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def clustered(scores: Array, codes: Array) -> Array:
    sums = group_sums(scores, codes)
    return np.asarray(sums.T @ sums)


def lagged(scores: Array, weights: Array, runs: Array | None = None) -> Array:
    """The weighted sum of the autocovariances from lag 0 up, of rows within one of the ``runs``."""
    meat: Array = weights[0] * scores.T @ scores
    for lag, weight in enumerate(weights[1 : len(scores)], 1):
        later, earlier = scores[lag:], scores[:-lag]
        if runs is not None:
            earlier = earlier * (runs[lag:] == runs[:-lag])[:, None]
        product = later.T @ earlier
        meat += weight * (product + product.T)
    return meat


def jackknife(model: Model, codes: Array, about_mean: bool) -> Array:
    """The scatter of the fits without each cluster, about the whole fit or their own mean."""
    basis, residuals, steps = basis_rows(model), residuals_of(model), []
    for members in np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]):
        own = basis[members]
        shares, vectors = np.linalg.eigh(own.T @ own)
        if shares[-1] > LEVERAGE_ONE:
            raise ModelError(
                "The cluster jackknife is undefined: some coefficient rests on one cluster alone, "
                "as that of a cluster's own indicator does. Use cov_type='cluster'."
            )
        steps.append(vectors @ (residuals[members] @ own @ vectors / (1 - shares)))
    deviations = np.array(steps) - (np.mean(steps, axis=0) if about_mean else 0.0)
    return np.asarray(deviations.T @ deviations)


def with_meat(model: Model, kind: str, label: str, meat: Array, df: int) -> Model:
    """The model under this covariance, which may be indefinite."""
    eigenvalues, vectors = np.linalg.eigh(meat)
    eigenvalues[np.abs(eigenvalues) <= 1e-14 * np.abs(eigenvalues).max(initial=0.0)] = 0.0
    added, overlap = (
        triangularise((vectors * np.sqrt(np.maximum(part, 0.0))).T).T
        for part in (eigenvalues, -eigenvalues)
    )
    covariance = Covariance(kind, label, added, df, {}, overlap if overlap.any() else None)
    result = replace(model, covariance=covariance)
    if (lost := np.isnan(result.std_errors) & ~np.isnan(model.std_errors)).any():
        names = listing(model.design.layout.index()[lost].tolist())
        warn(f"This covariance gives no positive variance to {names}, so the error is NaN.")
    return result
