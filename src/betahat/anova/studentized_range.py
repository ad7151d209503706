"""The studentised range distribution, for many values at once.

S(w), the chance that the range of k standard normals exceeds w, is an integral over the largest
of them. The integrand is smooth and dies away, so the trapezoid rule converges geometrically.
log S is tabulated once per k as piecewise Chebyshev series, and `studentization` does the rest.
"""

from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from betahat.anova.studentization import find_quantile, mean_over_scales
from betahat.arrays import Array
from betahat.inference.distributions import t_quantile

_WIDEST = 52  # beyond this S underflows
_PIECES_PER_UNIT = 2
_DEGREE = 10


def upper_tail(q: Array, k: int, df: Array | float) -> Array:
    return mean_over_scales(partial(_log_range_tail, k=k), q, df, variance=2.0)


def quantile(alpha: float, k: int, df: Array | float) -> Array:
    """The q whose upper tail is alpha, which lies between those of one pair and of all."""
    one, every = (np.sqrt(2) * t_quantile(alpha / m, df) for m in (2, k * (k - 1)))
    return find_quantile(partial(upper_tail, k=k, df=df), alpha, one, every)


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
