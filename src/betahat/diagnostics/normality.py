"""Tests of normality: Shapiro-Wilk by Royston's approximation, and Jarque-Bera."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from betahat.arrays import Array

SHAPIRO_MOST = 5_000

# Royston's fitted polynomials, from the constant term up.
_OUTER_WEIGHTS = (
    (0.0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056),
    (0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
)
_SMALL_BOUND = (-2.273, 0.459)
_SMALL_MEAN = (0.5440, -0.39978, 0.025054, -0.0006714)
_SMALL_LOG_SD = (1.3822, -0.77857, 0.062767, -0.0020322)
_LARGE_MEAN = (-1.5861, -0.31082, -0.083751, 0.0038915)
_LARGE_LOG_SD = (-0.4803, -0.082676, 0.0030302)


def shapiro_wilk(values: Array) -> tuple[float, float]:
    """W and its p-value, for 3 to 5,000 values of moderate size that are not all equal."""
    size, weights = len(values), _weights(len(values))
    ordered = np.sort(values - values.mean())
    ordered /= np.linalg.norm(ordered)
    rest = ordered - (ordered @ weights) * weights
    shortfall = float(rest @ rest)  # 1 - W, without the cancellation
    if size == 3:
        return 1 - shortfall, max(1 - 6 / math.pi * math.asin(math.sqrt(shortfall)), 0.0)
    score = math.log(max(shortfall, 1e-300))
    if size <= 11:
        score = -math.log(max(polyval(size, _SMALL_BOUND) - score, 1e-300))
        mean, log_sd = polyval(size, _SMALL_MEAN), polyval(size, _SMALL_LOG_SD)
    else:
        mean, log_sd = polyval(math.log(size), _LARGE_MEAN), polyval(math.log(size), _LARGE_LOG_SD)
    return 1 - shortfall, float(special.ndtr((mean - score) / math.exp(log_sd)))


def _weights(size: int) -> Array:
    """Normal scores of length 1, with the outermost one or two pairs corrected."""
    scores: Array = special.ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25))
    scores /= np.linalg.norm(scores)
    if size == 3:
        return scores
    count = 1 + (size > 5)
    outer = np.array([polyval(size**-0.5, terms) for terms in _OUTER_WEIGHTS[:count]])
    outer -= scores[:count]
    inner = scores[count:-count]
    inner = inner * math.sqrt((1 - 2 * outer @ outer) / (inner @ inner))
    return np.concatenate([-outer, inner, outer[::-1]])


def shape(values: Array, counts: Array | None) -> tuple[float, float]:
    """The skewness and the excess kurtosis."""
    deviations = values - np.average(values, weights=counts)
    squares = deviations * deviations
    second, third, fourth = (
        float(np.average(squares * power, weights=counts)) for power in (1.0, deviations, squares)
    )
    return third / second**1.5, fourth / second**2 - 3


def jarque_bera(skewness: float, kurtosis: float, size: int) -> tuple[float, float]:
    statistic = size * (skewness**2 / 6 + kurtosis**2 / 24)
    return statistic, math.exp(-statistic / 2)
