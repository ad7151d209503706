"""Tail areas, quantiles and adjustments of p-values. Infinite df give the normal and χ².

They come from scipy.special, because scipy.stats is slow to import.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from betahat.numerics.arrays import Array

_VAST_T = 1e4  # beyond it SciPy's noncentral t is slow, and Z hardly matters beside t s


def _t_below(t: Array, df: Array | float) -> Array:
    below: Array = special.stdtr(df, t)
    return np.asarray(
        np.where(np.isinf(df), special.ndtr(t), below) if np.isinf(df).any() else below
    )


def t_p_value(statistic: Array, df: Array | float, alternative: str = "two-sided") -> Array:
    if alternative == "two-sided":
        return np.asarray(2 * _t_below(-np.abs(statistic), df))
    return np.asarray(_t_below(statistic if alternative == "less" else -statistic, df))


def t_quantile(upper_tail: Array | float, df: Array | float) -> Array:
    if (normal := np.isinf(df)).any():
        finite = t_quantile(upper_tail, np.where(normal, 1.0, df))
        return np.where(normal, -special.ndtri(upper_tail), finite)
    df = np.where(np.asarray(df) > 0, df, np.nan)
    rough = -special.stdtrit(df, upper_tail)
    # Older SciPy stops at eight digits; one Newton step supplies the rest.
    log_density = (
        -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(rough**2 / df)
    )
    return np.asarray(rough + (special.stdtr(df, -rough) - upper_tail) / np.exp(log_density))


def noncentrality_limits(t: Array, df: float, alpha: float) -> tuple[Array, Array]:
    """The noncentralities under which t is the upper, and the lower, alpha / 2 point.

    With t = (Z + δ) / s these are quantiles of t s - Z. Secants find them on the normal scale,
    where the tail is almost straight in δ.
    """
    from scipy.stats import nct  # slow to import

    size, tails = np.abs(t), np.array([[alpha / 2], [1 - alpha / 2]])
    scores, scales = special.ndtri(tails), np.sqrt(special.chdtri(df, 1 - tails) / df)
    spread = np.hypot(size * (scales - 1) / scores, 1.0)
    limits = size + scores * spread  # exact for t = 0, and as t grows without bound
    before, gap_before = limits, np.zeros(limits.shape)
    moving = np.broadcast_to(size < _VAST_T, limits.shape).copy()
    for turn in range(50):
        gap = np.zeros(limits.shape)
        with np.errstate(all="ignore"):
            sizes = np.broadcast_to(size, limits.shape)[moving]
            gap[moving] = special.ndtri(nct.sf(sizes, df, limits[moving]))
            gap -= scores
            step = gap * ((limits - before) / (gap - gap_before) if turn else 1.0)
        moving &= (np.abs(gap) > 1e-12) & (np.abs(step) > 1e-14 * np.abs(limits))
        if not (moving := moving & np.isfinite(step)).any():
            break
        before, gap_before, limits = limits, gap, np.where(moving, limits - step, limits)
    return np.where(t < 0, -limits[1], limits[0]), np.where(t < 0, -limits[0], limits[1])


def f_p_value(statistic: Array | float, df_num: Array | float, df_denom: Array | float) -> Array:
    usable = (np.asarray(df_num) > 0) & (np.asarray(df_denom) > 0)
    df_num = np.where(usable, df_num, np.nan)
    tail = special.fdtrc(df_num, df_denom, statistic)
    if np.isinf(df_denom).any():
        tail = np.where(np.isinf(df_denom), special.chdtrc(df_num, df_num * statistic), tail)
    return np.asarray(tail)


def f_quantile(upper_tail: float, df_num: float, df_denom: Array | float) -> Array:
    df_denom = np.where(np.asarray(df_denom) > 0, df_denom, np.nan)
    finite = special.fdtri(df_num, df_denom, 1 - upper_tail)
    limit = special.chdtri(df_num, upper_tail) / df_num
    return np.asarray(np.where(np.isinf(df_denom), limit, finite))


# p-values adjusted for the number of tests.


def _sidak(p_values: Array, counts: Array | int) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1(counts * np.log1p(-p_values)))


def _step_up(values: Array) -> Array:
    return np.minimum.accumulate(values[::-1])[::-1]


def _hommel(p_values: Array, ranks: Array) -> Array:
    """The largest Simes p-value of any set that holds the test: it joins the least significant."""
    adjusted, count = p_values.copy(), len(p_values)
    for size in range(2, count + 1):
        others = np.min(p_values[count - size + 1 :] / ranks[1:size])
        least = np.minimum(p_values, p_values[count - size])
        adjusted = np.maximum(adjusted, size * np.minimum(least, others))
    return adjusted


# Each takes the p-values in increasing order, and their ranks from 1.
ADJUSTMENT_METHODS: dict[str, Callable[[Array, Array], Array]] = {
    "bonferroni": lambda p, ranks: p * len(p),
    "sidak": lambda p, ranks: _sidak(p, len(p)),
    "holm": lambda p, ranks: np.maximum.accumulate(p * ranks[::-1]),
    "holm-sidak": lambda p, ranks: np.maximum.accumulate(_sidak(p, ranks[::-1])),
    "simes-hochberg": lambda p, ranks: _step_up(p * ranks[::-1]),
    "hommel": _hommel,
    "fdr_bh": lambda p, ranks: _step_up(p * len(p) / ranks),
    "fdr_by": lambda p, ranks: _step_up(p * len(p) / ranks) * np.sum(1 / ranks),
}


def adjust_p_values(p_values: Array, method: str, tests: int = 0) -> Array:
    """A test whose p-value is NaN is not counted, unless it is needed to make up ``tests``."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    rising = np.append(p_values[order], np.ones(max(tests - len(order), 0)))
    adjusted = ADJUSTMENT_METHODS[method](rising, np.arange(1, len(rising) + 1))[: len(order)]
    result = np.full(len(p_values), np.nan)
    result[order] = np.minimum(adjusted, 1.0)
    return result
