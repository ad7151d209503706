"""The studentised range, and the studentising that Dunnett's distribution shares with it.

From the tail of a statistic of normals to its tail when their scale is estimated.

If S(w) is the first, the second at q is the mean of S(q s), where df s² is chi-squared. In log s
the integrand is smooth and dies away, so the trapezoid rule converges geometrically.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import t_quantile

Tail = Callable[[Array], Array]

_BATCH = 256
_POINTS = 320
_SERIES_IN_DF = 80  # its degree


def mean_over_scales(log_tail: Tail, q: Array, df: Array | float, variance: float) -> Array:
    """``log_tail`` is log S, which falls like the tail of a normal with this ``variance``."""
    q, df = (np.array(x, dtype=float).ravel() for x in np.broadcast_arrays(q, df))
    q, tail = np.clip(q, -1e150, 1e150), np.full(len(q), np.nan)
    known_scale = ~np.isnan(q) & np.isinf(df)
    usable = np.flatnonzero(~np.isnan(q) & (df > 0) & ~known_scale)
    with np.errstate(under="ignore"):
        if known_scale.any():
            tail[known_scale] = np.exp(log_tail(q[known_scale]))
        for start in range(0, len(usable), _BATCH):
            part = usable[start : start + _BATCH]
            tail[part] = _integrate(log_tail, q[part, None], df[part, None], variance)
    return np.asarray(np.minimum(tail, 1.0))


def _integrate(log_tail: Tail, q: Array, df: Array, variance: float) -> Array:
    # In t = log s the integrand peaks between ``peak`` and 0, and is about ``width`` wide.
    peak, width = -np.log1p(np.maximum(q, 0) ** 2 / (variance * df)) / 2, 1 / np.sqrt(2 * df)
    high = np.minimum(peak + 2.5, 0) + np.minimum(9 * width, 3)
    # To the left it falls only as exp(df t), so beyond ``bend`` the steps grow exponentially.
    bend, pace = peak - np.minimum(9 * width, 2), np.minimum(width, 0.3)
    low = bend - pace * np.log1p((9 * width + 36 / df) / pace)
    u = low + (high - low) * np.linspace(0, 1, _POINTS)
    stretch = np.exp((bend - u) / pace)
    t = u - pace * stretch
    shape = df / 2
    # For large df the exact constant cancels badly, and Stirling's series is exact enough.
    stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
    exact = shape * np.log(shape) - shape - special.gammaln(shape)
    log_density = (
        np.log(2) + np.where(shape > 200, stirling, exact) + df * (t - np.expm1(2 * t) / 2)
    )
    values = np.exp(log_density + log_tail(q * np.exp(t))) * (1 + stretch)
    return np.asarray(values.sum(axis=1) * ((high - low) / (_POINTS - 1))[:, 0])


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


# The studentised range distribution, for many values at once.
#
# S(w), the chance that the range of k standard normals exceeds w, is an integral over the largest
# of them. The integrand is smooth and dies away, so the trapezoid rule converges geometrically. log
# S is tabulated once per k as piecewise Chebyshev series, and `studentization` does the rest.


_WIDEST = 52  # beyond this S underflows
_PIECES_PER_UNIT = 2
_DEGREE = 10


def range_upper_tail(q: Array, k: int, df: Array | float) -> Array:
    return mean_over_scales(partial(_log_range_tail, k=k), q, df, variance=2.0)


def range_quantile(alpha: float, k: int, df: Array | float) -> Array:
    """The q whose upper tail is alpha. For many df, log q is a Chebyshev series in 1 / √df."""
    df = np.atleast_1d(df)
    if len(many := df[df >= 1] ** -0.5) <= 2 * _SERIES_IN_DF or np.ptp(many) < 1e-6:
        return _range_quantile(alpha, k, df)
    series = chebyshev.Chebyshev.interpolate(
        lambda x: np.log(_range_quantile(alpha, k, x**-2.0)), _SERIES_IN_DF, [min(many), max(many)]
    )
    quantiles = np.empty(len(df))
    quantiles[df >= 1] = np.exp(series(many))
    quantiles[~(df >= 1)] = _range_quantile(alpha, k, df[~(df >= 1)])
    return quantiles


def _range_quantile(alpha: float, k: int, df: Array) -> Array:
    """It lies between the quantiles of one pair and of all."""
    one, every = (np.sqrt(2) * t_quantile(alpha / m, df) for m in (2, k * (k - 1)))
    return find_quantile(partial(range_upper_tail, k=k, df=df), alpha, one, every)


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
