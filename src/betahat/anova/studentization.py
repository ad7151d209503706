"""From the tail of a statistic of normals to its tail when their scale is estimated.

If S(w) is the first, the second at q is the mean of S(q s), where df s² is chi-squared. In log s
the integrand is smooth and dies away, so the trapezoid rule converges geometrically.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from betahat.arrays import Array, ratio

Tail = Callable[[Array], Array]

_BATCH = 256


def mean_over_scales(log_tail: Tail, q: Array, df: Array | float, variance: float) -> Array:
    """``log_tail`` is log S, which falls like the tail of a normal with this ``variance``."""
    q, df = (np.array(x, dtype=float).ravel() for x in np.broadcast_arrays(q, df))
    tail = np.full(len(q), np.nan)
    usable = np.flatnonzero(~np.isnan(q) & (df > 0))
    for start in range(0, len(usable), _BATCH):
        part = usable[start : start + _BATCH]
        clipped = np.clip(q[part, None], -1e150, 1e150)
        tail[part] = _integrate(log_tail, clipped, df[part, None], variance)
    return np.asarray(np.minimum(tail, 1.0))


def _integrate(log_tail: Tail, q: Array, df: Array, variance: float) -> Array:
    # In t = log s the integrand peaks between ``peak`` and 0, and is about ``width`` wide.
    peak, width = -np.log1p(np.maximum(q, 0) ** 2 / (variance * df)) / 2, 1 / np.sqrt(2 * df)
    low, high = peak - 9 * width - 36 / df, np.minimum(peak + 2.5, 0) + np.minimum(9 * width, 3)
    points = 320 if df.min() >= 10 else 1600
    t = low + (high - low) * np.linspace(0, 1, points)
    shape = df / 2
    # For large df the exact constant cancels badly, and Stirling's series is exact enough.
    stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
    exact = shape * np.log(shape) - shape - special.gammaln(shape)
    log_density = (
        np.log(2) + np.where(shape > 200, stirling, exact) + df * (t - np.expm1(2 * t) / 2)
    )
    values = np.exp(log_density + log_tail(q * np.exp(t)))
    return np.asarray(values.sum(axis=1) * ((high - low) / (points - 1))[:, 0])


def find_quantile(upper_tail: Tail, alpha: float, one: Array, other: Array) -> Array:
    """Where the tail is alpha, by secants from two bounds, on its log against asinh q.

    Where the tail is nearly 1 a secant may leave the bounds, which are then halved instead.
    """
    low, high = one, other = np.arcsinh(np.atleast_1d(one)), np.arcsinh(np.atleast_1d(other))
    before = np.log(upper_tail(np.sinh(one)) / alpha)
    for _ in range(60):
        now = np.log(upper_tail(np.sinh(other)) / alpha)
        moving = (np.abs(now) > 1e-13) & (other != one)
        if not moving.any():
            break
        low, high = np.where(now > 0, other, low), np.where(now > 0, high, other)
        secant = other - ratio(now * (other - one), now - before)
        following = np.where((low <= secant) & (secant <= high), secant, (low + high) / 2)
        one, other, before = other, np.where(moving, following, other), now
    return np.asarray(np.sinh(other))
