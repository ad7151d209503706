"""The Gaussian log-likelihood at any coefficients, with its derivatives, from the R factor.

``scale`` is the errors' variance. If it is None, it takes its best value for those coefficients.
"""

import math

import numpy as np

from betahat.arrays import Array, norm
from betahat.estimate.model import Model


def _parts(model: Model, params: Array, scale: float | None) -> tuple[Array, Array, float]:
    """The columns, the residuals and the variance, in the R factor's rows."""
    columns, response = model.r_factor.original[:, :-1], model.r_factor.original[:, -1]
    residuals = response - columns @ params
    return columns, residuals, norm(residuals) ** 2 / model.totals.nobs if scale is None else scale


def log_likelihood(model: Model, params: Array, scale: float | None) -> float:
    _, residuals, variance = _parts(model, params, scale)
    constant = model.totals.log_weights - model.totals.nobs * math.log(2 * math.pi * variance)
    return (constant - norm(residuals) ** 2 / variance) / 2


def score(model: Model, params: Array, scale: float | None) -> Array:
    columns, residuals, variance = _parts(model, params, scale)
    return np.asarray(residuals @ columns / variance)


def hessian(model: Model, params: Array, scale: float | None) -> Array:
    columns, _, variance = _parts(model, params, scale)
    curvature: Array = -columns.T @ columns / variance
    if scale is None:
        slope = score(model, params, None)
        curvature += 2 * np.outer(slope, slope) / model.totals.nobs
    return curvature
