"""Least squares in rational arithmetic."""

from fractions import Fraction

import numpy as np


def exact_fit(columns, y):
    """The coefficients, their standard errors and sigma, for independent columns."""
    rows = np.array([[Fraction(value) for value in column] for column in (*columns, y)], object)
    matrix, p = rows @ rows.T, len(columns)
    for j in range(p):  # the sweep operator
        pivot, row = matrix[j, j], matrix[j].copy()
        matrix -= np.outer(row, row) / pivot
        matrix[j] = matrix[:, j] = row / pivot
        matrix[j, j] = -1 / pivot
    variance = matrix[p, p] / (len(y) - p)
    errors = [float(-matrix[j, j] * variance) ** 0.5 for j in range(p)]
    return matrix[:p, p].astype(float), np.array(errors), float(variance) ** 0.5


def is_exact(fits, key, rows, predictors):
    """To 12 digits. A coefficient near zero is measured against its standard error."""
    params, errors, sigma = exact_fit([[1] * len(rows), *(rows[x] for x in predictors)], rows.y)
    gaps = np.abs(fits.params.loc[key].dropna().to_numpy() - params)
    assert (gaps <= 1e-12 * np.maximum(np.abs(params), errors)).all()
    # The residual sum of squares is what 32 digits leave of the total.
    rtol = max(1e-12, 1e-30 * rows.y.var() / sigma**2)
    np.testing.assert_allclose(fits.bse.loc[key].dropna(), errors, rtol)
    np.testing.assert_allclose(fits.sigma[key], sigma, rtol)
