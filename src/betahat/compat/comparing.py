"""The part of statsmodels' results that tests a fit against a smaller one."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from betahat.anova import nested
from betahat.arrays import Array, ratio
from betahat.compat.covariances import lag_weights, read_labels
from betahat.compat.estimates import Estimates
from betahat.errors import BetahatError, ModelError, warn
from betahat.inference import combinations, meats
from betahat.inference.distributions import f_p_value


class Comparison(NamedTuple):
    """A test of nested models.

    Attributes
    ----------
    statistic, pvalue, df_diff : float
    """

    statistic: float
    pvalue: float
    df_diff: float

    def __reduce__(self) -> Any:
        return tuple, (tuple(self),)


def is_nested(small: Any, large: Any) -> bool:
    """Warns of the reason if not. Results of statsmodels itself are taken on trust."""
    for result in (small, large):
        if not hasattr(result, "ssr"):
            raise BetahatError(f"Expected the results of fit(), not a {type(result).__name__}.")
    if small.df_resid < large.df_resid:
        warn("The test is NaN, as the restricted model is the larger one. Swap them.")
        return False
    if isinstance(small, Estimates) and isinstance(large, Estimates):
        try:
            nested.compare([small.model.data._fitted, large.model.data._fitted])
        except ModelError as error:
            warn(f"The test is NaN. {error}")
            return False
    return True


def _chi_squared_test(statistic: float, df: float) -> Comparison:
    p_value = special.chdtrc(df, max(statistic, 0.0)) if df > 0 else math.nan
    return Comparison(np.float64(statistic), np.float64(p_value), df)


class Comparing(Estimates):
    def _compares_classically(self, restricted: Any) -> bool:
        if any(getattr(own, "cov_type", "nonrobust") != "nonrobust" for own in (self, restricted)):
            warn("This comparison assumes equal variances. For the robust covariance use f_test().")
        return is_nested(restricted, self)

    def compare_f_test(self, restricted: Any) -> Comparison:
        """The F test against a smaller model: the statistic, its p-value and its df."""
        valid = self._compares_classically(restricted)
        df = restricted.df_resid - self.df_resid
        statistic = ratio(restricted.ssr - self.ssr if valid else math.nan, df * self.mse_resid)
        p_value = f_p_value(np.maximum(statistic, 0.0), df, self.df_resid)
        return Comparison(np.float64(statistic), np.float64(p_value), df)

    def compare_lr_test(self, restricted: Any, large_sample: bool = False) -> Comparison:
        """The likelihood-ratio test; with ``large_sample``, its form for a robust covariance."""
        if large_sample:
            return self.compare_lm_test(restricted, use_lr=True)
        statistic = (
            2 * (self.llf - restricted.llf) if self._compares_classically(restricted) else math.nan
        )
        return _chi_squared_test(statistic, restricted.df_resid - self.df_resid)

    def compare_lm_test(
        self, restricted: Any, demean: bool = True, use_lr: bool = False
    ) -> Comparison:
        """The score test. ``use_lr`` takes the scores' covariance from this model's residuals."""
        if not is_nested(restricted, self):
            return Comparison(math.nan, math.nan, restricted.df_resid - self.df_resid)
        basis, residuals = meats.basis_rows(self._fitted), np.asarray(restricted.wresid)
        scores = basis * (np.asarray(self.wresid) if use_lr else residuals)[:, None]
        if demean and not use_lr:
            scores -= scores.mean(axis=0)
        statistic = combinations.inverse_form(self._meat(scores, residuals), residuals @ basis)
        if math.isnan(statistic):
            warn("The scores' covariance is singular, so the test is NaN.")
        return _chi_squared_test(statistic, restricted.df_resid - self.df_resid)

    def _meat(self, scores: Array, residuals: Array) -> Array:
        kind = self.cov_type.lower()
        if kind == "nonrobust":
            return np.asarray(np.mean(residuals**2) * np.eye(scores.shape[1]))
        if kind.startswith("hc"):
            return np.asarray(scores.T @ scores)
        if kind == "hac":
            return meats.lagged(scores, lag_weights(self.cov_kwds, len(scores)))
        rows = self.model.data._rows("compare_lm_test()")
        if (
            kind == "cluster"
            and len(ways := read_labels(rows, self.cov_kwds["groups"], "groups")) == 1
        ):
            warn("With clusters, statsmodels' score statistic is wrong: it is this over nobs.")
            return meats.clustered(scores, pd.factorize(ways[0])[0])
        raise ModelError(
            "The score test is for nonrobust, HC, HAC and one-way clusters. Use f_test()."
        )
