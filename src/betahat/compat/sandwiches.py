"""The sandwiches that only statsmodels' interface offers, from scores held whole in memory."""

import numpy as np

from betahat.analysis.basis import orthonormal_blocks
from betahat.analysis.sandwiches import LEVERAGE_ONE
from betahat.core.error_models import Covariance
from betahat.core.estimate import Estimate
from betahat.errors import ModelError
from betahat.numerics import householder
from betahat.numerics.arrays import Array


def basis_and_residuals(model: Estimate) -> tuple[Array, Array]:
    rows, residuals = model.scored(model.rows("A robust covariance"))
    return np.vstack([block for _, block in orthonormal_blocks(model, rows)]), residuals


def sums_by(codes: Array, scores: Array) -> Array:
    """A row for each code from 0 to the largest."""
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def kernel_meat(scores: Array, kernel: Array, series: Array | None = None) -> Array:
    """The weighted sum of the autocovariances from lag 0 up, within each of the ``series``."""
    meat: Array = kernel[0] * scores.T @ scores
    for lag, weight in enumerate(kernel[1 : len(scores)], 1):
        later, earlier = scores[lag:], scores[:-lag]
        if series is not None:
            earlier = earlier * (series[lag:] == series[:-lag])[:, None]
        product = later.T @ earlier
        meat += weight * (product + product.T)
    return meat


def autocorrelated(
    model: Estimate, kernel: Array, series: Array | None = None, periods: Array | None = None
) -> Covariance:
    """HAC with any weights from lag 0 up, which may leave the meat indefinite.

    With ``series`` only rows of one code are paired. With ``periods`` the scores are first summed
    by those codes, as Driscoll and Kraay do.
    """
    basis, residuals = basis_and_residuals(model)
    scores = basis * residuals[:, None]
    if periods is not None:
        scores = sums_by(periods, scores)
    values, vectors = np.linalg.eigh(kernel_meat(scores, kernel, series))
    values[np.abs(values) <= 1e-14 * np.abs(values).max(initial=0.0)] = 0.0
    added, overlap = (
        householder.triangularise((vectors * np.sqrt(np.maximum(part, 0.0))).T).T
        for part in (values, -values)
    )
    df = model.sandwich_df(model.df_resid)
    return Covariance("HAC", "HAC", added, df, {}, overlap if overlap.any() else None)


def jackknife(model: Estimate, codes: Array, about_mean: bool) -> Covariance:
    """The scatter of the fits without each cluster, about the whole fit or their own mean.

    Deleting a cluster with rows Q and residuals e moves the fit's coordinates by (I - Q'Q)⁻¹ Q'e.
    """
    (basis, residuals), steps = basis_and_residuals(model), []
    for members in np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]):
        part = basis[members]
        shares, vectors = np.linalg.eigh(part.T @ part)
        if shares[-1] > LEVERAGE_ONE:
            raise ModelError(
                "The cluster jackknife is undefined: some coefficient rests on one cluster alone, "
                "as that of a cluster's own indicator does. Use cov_type='cluster'."
            )
        steps.append(vectors @ (residuals[members] @ part @ vectors / (1 - shares)))
    deviations = np.array(steps) - (np.mean(steps, axis=0) if about_mean else 0.0)
    root = householder.triangularise(deviations).T
    return Covariance("cluster", "cluster jackknife", root, model.sandwich_df(len(steps) - 1), {})
