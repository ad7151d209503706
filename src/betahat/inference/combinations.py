"""Estimates and joint tests of combinations of the coefficients, under any covariance.

``covariance`` is None for the model's own. Otherwise it is a p × p matrix, which need not be
positive definite and may hold NaN for the coefficients that a combination leaves out.
"""

import math

import numpy as np

from betahat.arrays import Array, nonzero
from betahat.errors import warn
from betahat.estimate.model import Model
from betahat.inference import hypotheses, linear
from betahat.inference.equations import Equations


def between(left: Array, covariance: Array, right: Array) -> Array:
    """The covariances of two sets of combinations; NaN only where one uses an unknown entry."""
    unknown = np.isnan(covariance.diagonal())
    result: Array = left @ np.nan_to_num(covariance) @ right.T
    result[left[:, unknown].any(axis=1)] = result[:, right[:, unknown].any(axis=1)] = np.nan
    return result


def estimates(model: Model, matrix: Array, covariance: Array | None) -> tuple[Array, Array]:
    """Values and standard errors, a combination to a row; NaN where one is not estimable."""
    values, errors = linear.estimates(model, linear.of_params(model.solution, matrix))
    if covariance is not None:
        variances = np.einsum("ij,ij->i", matrix @ np.nan_to_num(covariance), matrix)
        errors = np.sqrt(np.where(np.isnan(values) | (variances < 0), np.nan, variances))
    return values, errors


def joint_test(
    model: Model, matrix: Array, targets: Array, covariance: Array | None
) -> tuple[float, int]:
    """The F statistic and the df of ``matrix @ params = targets``.

    Under the model's own covariance its estimable part is tested; under another, all must be so.
    """
    labels = tuple(f"equation {number}" for number in range(1, len(matrix) + 1))
    equations = hypotheses.independent(Equations(matrix, targets, labels))[0]
    if covariance is None:
        test = hypotheses.test_equations(model, equations, "")
        return test.statistic, test.df_num
    functions = linear.of_params(model.solution, equations.matrix, equations.values)
    among = equations.matrix @ np.nan_to_num(covariance) @ equations.matrix.T
    form, df = inverse_form(among, functions.values(model.solution)), len(among)
    if math.isnan(form):
        warn("The covariance is singular or indefinite for a test, so its statistic is NaN.")
    return form / df, df


def inverse_form(covariance: Array, values: Array) -> float:
    """v' C⁻¹ v, or NaN unless C is positive definite beyond rounding."""
    scales = nonzero(np.sqrt(np.abs(covariance.diagonal())))
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    if not len(values) or eigenvalues[0] <= 1e-14 * eigenvalues[-1]:
        return math.nan
    return float(np.sum(((values / scales) @ vectors) ** 2 / eigenvalues))
