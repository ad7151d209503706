"""p-values adjusted for the number of tests. A test whose p-value is NaN is not counted."""

from collections.abc import Callable

import numpy as np

from betahat.arrays import Array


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
METHODS: dict[str, Callable[[Array, Array], Array]] = {
    "bonferroni": lambda p, ranks: p * len(p),
    "sidak": lambda p, ranks: _sidak(p, len(p)),
    "holm": lambda p, ranks: np.maximum.accumulate(p * ranks[::-1]),
    "holm-sidak": lambda p, ranks: np.maximum.accumulate(_sidak(p, ranks[::-1])),
    "simes-hochberg": lambda p, ranks: _step_up(p * ranks[::-1]),
    "hommel": _hommel,
    "fdr_bh": lambda p, ranks: _step_up(p * len(p) / ranks),
    "fdr_by": lambda p, ranks: _step_up(p * len(p) / ranks) * np.sum(1 / ranks),
}


def adjusted(p_values: Array, method: str) -> Array:
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    result = np.full(len(p_values), np.nan)
    result[order] = np.minimum(METHODS[method](p_values[order], np.arange(1, len(order) + 1)), 1.0)
    return result
