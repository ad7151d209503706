"""Tail areas and quantiles, from scipy.special because scipy.stats is slow to import."""

import numpy as np
from scipy import special

from betahat.arrays import Array


def t_p_value(statistic: Array, df: Array | float, alternative: str = "two-sided") -> Array:
    if alternative == "two-sided":
        return np.asarray(2 * special.stdtr(df, -np.abs(statistic)))
    return np.asarray(special.stdtr(df, statistic if alternative == "less" else -statistic))


def t_quantile(upper_tail: Array | float, df: Array | float) -> Array:
    df = np.where(np.asarray(df) > 0, df, np.nan)
    rough = -special.stdtrit(df, upper_tail)
    # Older SciPy stops at eight digits; one Newton step supplies the rest.
    log_density = (
        -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(rough**2 / df)
    )
    return np.asarray(rough + (special.stdtr(df, -rough) - upper_tail) / np.exp(log_density))


def f_p_value(statistic: Array | float, df_num: Array | float, df_denom: Array | float) -> Array:
    usable = (np.asarray(df_num) > 0) & (np.asarray(df_denom) > 0)
    return np.asarray(special.fdtrc(np.where(usable, df_num, np.nan), df_denom, statistic))


def f_quantile(upper_tail: float, df_num: float, df_denom: Array | float) -> Array:
    df_denom = np.where(np.asarray(df_denom) > 0, df_denom, np.nan)
    return np.asarray(special.fdtri(df_num, df_denom, 1 - upper_tail))
