"""D'Agostino and Pearson's omnibus test of normality.

The skewness (by D'Agostino's transformation) and the kurtosis (by Anscombe and Glynn's) each
become a standard normal deviate. The sum of their squares is χ² on 2 df.
"""

import math

_LEAST_SIZE = 8


def omnibus(skewness: float, excess_kurtosis: float, size: int) -> tuple[float, float]:
    """K² and its p-value; NaN for fewer than 8 values."""
    if size < _LEAST_SIZE:
        return math.nan, math.nan
    statistic = _of_skewness(skewness, size) ** 2 + _of_kurtosis(excess_kurtosis + 3, size) ** 2
    return statistic, math.exp(-statistic / 2)


def _of_skewness(skewness: float, n: int) -> float:
    standardized = skewness * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    # The skewness has itself a kurtosis of 3 + excess.
    excess = 36 * (n - 7) * (n * n + 2 * n - 5) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    growth = excess * 2 / (math.sqrt(4 + 2 * excess) + 2)
    return math.asinh(standardized * math.sqrt(growth / 2)) / math.sqrt(math.log1p(growth) / 2)


def _of_kurtosis(kurtosis: float, n: int) -> float:
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standardized = (kurtosis - 3 * (n - 1) / (n + 1)) / math.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    df = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    divisor = 1 + standardized * math.sqrt(2 / (df - 4))
    cube_root = math.cbrt((1 - 2 / df) / divisor) if divisor else math.nan
    return (1 - 2 / (9 * df) - cube_root) / math.sqrt(2 / (9 * df))
