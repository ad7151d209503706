"""p-values and intervals: from t on ``df``, or from the normal if that is None."""

from typing import Any

import numpy as np
from scipy import special

from betahat.arrays import Array
from betahat.errors import require_alpha, require_choice
from betahat.inference import multiplicity
from betahat.inference.distributions import t_p_value, t_quantile

_ADJUSTMENTS = {
    "b": "bonferroni", "bonf": "bonferroni", "s": "sidak", "h": "holm", "hs": "holm-sidak",
    "sh": "simes-hochberg", "ho": "hommel", "fdr_i": "fdr_bh", "fdr_p": "fdr_bh",
    "fdr_n": "fdr_by", "fdr_c": "fdr_by",
}  # fmt: skip


def two_sided(statistics: Array, df: float | None) -> Array:
    if df is None:
        return np.asarray(2 * special.ndtr(-np.abs(statistics)))
    return t_p_value(statistics, df)


def intervals(values: Array, errors: Array, df: float | None, alpha: float) -> Array:
    require_alpha(alpha)
    margins = errors * (-special.ndtri(alpha / 2) if df is None else t_quantile(alpha / 2, df))
    return np.column_stack([values - margins, values + margins])


def scipy_distribution(name: str) -> Any:
    from scipy import stats  # slow to import, and only wanted for a result's ``dist``

    return getattr(stats, name)


def adjusted(p_values: Array, method: str) -> Array:
    """``method`` is spelt as in statsmodels' ``multipletests``."""
    name = _ADJUSTMENTS.get(str(method).lower(), str(method).lower())
    require_choice("method", name, multiplicity.METHODS)
    return multiplicity.adjusted(p_values, name)
