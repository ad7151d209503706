"""The studentised range distribution, for many values at once.

With S(w) the chance that the range of k standard normals exceeds w, the tail at q is the mean of
S(q s), where df s² is chi-squared. Both integrands are smooth and die away, so the trapezoid rule
converges geometrically. log S is tabulated once per k as piecewise Chebyshev series.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from betahat.arrays import Array
from betahat.inference.distributions import t_quantile

_WIDEST = 52  # beyond this S underflows
_PIECES_PER_UNIT = 2
_DEGREE = 10
_BATCH = 256


def upper_tail(q: Array, k: int, df: Array | float) -> Array:
    q, df = (np.array(x, dtype=float).ravel() for x in np.broadcast_arrays(q, df))
    tail = np.full(len(q), np.nan)
    usable = np.flatnonzero((q >= 0) & (df > 0))
    for start in range(0, len(usable), _BATCH):
        part = usable[start : start + _BATCH]
        tail[part] = _mean_over_scales(np.minimum(q[part, None], 1e150), k, df[part, None])
    return np.asarray(np.minimum(tail, 1.0))


def quantile(alpha: float, k: int, df: Array | float) -> Array:
    """The q whose upper tail is alpha, by secants between the bounds of one pair and of all."""
    one, other = (
        np.atleast_1d(np.log(np.sqrt(2) * t_quantile(alpha / m, df))) for m in (2, k * (k - 1))
    )
    before = np.log(upper_tail(np.exp(one), k, df) / alpha)
    for _ in range(30):
        now = np.log(upper_tail(np.exp(other), k, df) / alpha)
        moving = (np.abs(now) > 1e-13) & (now != before)
        if not moving.any():
            break
        step = np.divide(now * (other - one), now - before, out=np.zeros_like(now), where=moving)
        one, other, before = other, other - step, now
    return np.asarray(np.exp(other))


def _mean_over_scales(q: Array, k: int, df: Array) -> Array:
    # In t = log s the integrand peaks between ``peak`` and 0, and is about ``width`` wide.
    peak, width = -np.log1p(q**2 / (2 * df)) / 2, 1 / np.sqrt(2 * df)
    low, high = peak - 9 * width - 36 / df, np.minimum(peak + 2.5, 0) + np.minimum(9 * width, 3)
    points = 320 if df.min() >= 10 else 1600
    t = low + (high - low) * np.linspace(0, 1, points)
    half = df / 2
    # For large df the exact constant cancels badly, and Stirling's series is exact enough.
    stirling = np.log(half / (2 * np.pi)) / 2 - 1 / (12 * half) + 1 / (360 * half**3)
    constant = np.where(half > 200, stirling, half * np.log(half) - half - special.gammaln(half))
    log_density = np.log(2) + constant + df * (t - np.expm1(2 * t) / 2)
    values = np.exp(log_density + _log_range_tail(q * np.exp(t), k))
    return np.asarray(values.sum(axis=1) * ((high - low) / (points - 1))[:, 0])


def _log_range_tail(w: Array, k: int) -> Array:
    place = np.minimum(w, _WIDEST - 1e-9) * _PIECES_PER_UNIT
    piece = place.astype(np.intp)
    x, total = 2 * (place - piece) - 1, np.zeros(w.shape)
    for coefficients in _series(k)[::-1]:
        total *= x
        total += coefficients.take(piece)
    return np.where(w < _WIDEST, total, -np.inf)


@lru_cache(maxsize=32)
def _series(k: int) -> Array:
    """Coefficients of log S in powers of each piece's own variable, fitted at Chebyshev points."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    w = ((nodes[:, None] + 1) / 2 + np.arange(_WIDEST * _PIECES_PER_UNIT))[
        ..., None
    ] / _PIECES_PER_UNIT
    step = 0.1
    largest = w / 2 + np.arange(-8.5, 8.5, step)
    below = special.ndtr(largest)
    share = np.minimum(special.ndtr(largest - w) / below, 1 - 1e-16)
    some_far = -np.expm1((k - 1) * np.log1p(-share))
    tail = (
        k
        * step
        / np.sqrt(2 * np.pi)
        * (np.exp(-(largest**2) / 2) * below ** (k - 1) * some_far).sum(axis=-1)
    )
    return np.linalg.solve(np.vander(nodes, increasing=True), np.log(tail))
