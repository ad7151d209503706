"""How far the errors of p orthonormal contrasts are from equal variances and no correlation."""

import math

import numpy as np
from scipy import special

from betahat.arrays import Array


def spectrum(root: Array) -> Array:
    """The p eigenvalues of E'E as multiples of their mean; NaN if E is zero."""
    values = np.linalg.svd(root, compute_uv=False)
    if not values[0]:
        return np.full(len(values), np.nan)
    squares = (values / values[0]) ** 2
    return np.asarray(squares / squares.mean())


def greenhouse_geisser(eigenvalues: Array) -> float:
    return 1.0 if len(eigenvalues) == 1 else 1 / float(np.mean(eigenvalues**2))


def huynh_feldt(eigenvalues: Array, df: int) -> float:
    """In Lecoutre's form. It may exceed 1. With one df it is 0/0, and the lower bound stands."""
    p, epsilon = len(eigenvalues), greenhouse_geisser(eigenvalues)
    if p == 1 or df == 1:
        return epsilon
    room = df - p * epsilon
    return math.inf if room <= 0 else ((df + 1) * p * epsilon - 2) / (p * room)


def mauchly(eigenvalues: Array, df: int) -> tuple[float, float]:
    """W, and its p-value by Box's expansion to the second order."""
    p, log_w = len(eigenvalues), min(float(np.log(eigenvalues).sum()), 0.0)
    scale, chi_df = df - (2 * p * p + p + 2) / (6 * p), p * (p + 1) // 2 - 1
    weight = (
        (p + 2) * (p - 1) * (p - 2) * (2 * p**3 + 6 * p * p + 3 * p + 2) / 288 / (p * scale) ** 2
    )
    first, second = special.chdtrc([chi_df, chi_df + 4], -scale * log_w)
    return math.exp(log_w), min(float(first + weight * (second - first)), 1.0)
