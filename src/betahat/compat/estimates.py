"""The part of statsmodels' results that reports the numbers of a fit."""

import math
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array, ratio
from betahat.compat import distributions
from betahat.compat.covariances import Chosen, choose_covariance
from betahat.compat.model_arrays import ModelArrays
from betahat.compat.pickling import Pickled
from betahat.errors import BetahatError, require_choice
from betahat.inference import combinations, hypotheses
from betahat.inference.distributions import f_p_value
from betahat.inference.summary import params_of
from betahat.lazy import lazy
from betahat.results.fit import Fit


def _number(name: str) -> property:
    """The number that `Model` has under this name, as a NumPy scalar."""
    return property(lambda self: np.float64(getattr(self._fitted, name)))


def _robust_covariance(kind: str) -> property:
    return property(lambda self: self._under(kind))


def _robust_errors(kind: str) -> property:
    return property(lambda self: self._by_coefficient(np.sqrt(self._under(kind).diagonal())))


class Estimates(Pickled):
    """``labelled`` results give pandas objects where statsmodels' wrapped ones do."""

    def __init__(self, model: ModelArrays, chosen: Chosen, use_t: bool, labelled: bool) -> None:
        self.model, self.use_t, self._labelled = model, bool(use_t), labelled
        self._fitted, self.cov_type, self.cov_kwds = chosen
        self._view = model.data._view

    @property
    def native(self) -> Fit:
        """The `betahat.Fit`, with this covariance and betahat's own conventions."""
        return Fit(self._fitted)

    def _by_coefficient(self, values: Array) -> Any:
        return pd.Series(values, self.model.data._index(), copy=False) if self._labelled else values

    def _by_row(self, values: Array) -> Any:
        return (
            pd.Series(values, self.model.data.row_labels.view(), copy=False)
            if self._labelled
            else values
        )

    def _square(self, values: Array) -> Any:
        index = self.model.data._index
        return pd.DataFrame(values, index(), index(), copy=False) if self._labelled else values

    @property
    def _df(self) -> float | None:
        """Of t tests; None if they use the normal."""
        return float(self._fitted.df_inference) if self.use_t else None

    def _params(self) -> Array:
        return np.asarray(params_of(self._fitted)[self._view.order])

    def _errors(self) -> Array:
        return np.asarray(self._fitted.std_errors[self._view.order])

    def _tests(self, alpha: float) -> Array:
        """Estimates, errors, statistics, p-values and limits, a coefficient to a row."""
        params, errors = self._params(), self._errors()
        statistics = ratio(params, errors)
        limits = distributions.intervals(params, errors, self._df, alpha)
        return np.column_stack(
            [params, errors, statistics, distributions.two_sided(statistics, self._df), limits]
        )

    @property
    def params(self) -> Any:
        return self._by_coefficient(self._params())

    @property
    def bse(self) -> Any:
        return self._by_coefficient(self._errors())

    @property
    def tvalues(self) -> Any:
        return self._by_coefficient(ratio(self._params(), self._errors()))

    @property
    def pvalues(self) -> Any:
        return self._by_coefficient(
            distributions.two_sided(ratio(self._params(), self._errors()), self._df)
        )

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Confidence limits in the columns 0 and 1, for the coefficients at ``cols`` or for all."""
        limits = distributions.intervals(self._params(), self._errors(), self._df, alpha)
        chosen = slice(None) if cols is None else np.atleast_1d(cols)
        return (
            pd.DataFrame(limits[chosen], self.model.data._index()[chosen])
            if self._labelled
            else limits[chosen]
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of all coefficients, of those at ``column``, or of combinations."""
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise BetahatError("Give column= alone, or r_matrix= with or without other=.")
        if cov_p is not None:
            covariance = np.asarray(cov_p, dtype=float)
        elif scale is not None and self._fitted.covariance is None:
            covariance = self.model.normalized_cov_params * scale
        else:
            covariance = self._view.square(self._fitted.params_covariance())
        if column is not None:
            return covariance[np.ix_(column, column) if np.ndim(column) else (column, column)]
        if r_matrix is None:
            return self._square(covariance)
        left, right = (
            np.asarray(x, dtype=float) for x in (r_matrix, r_matrix if other is None else other)
        )
        among = combinations.between(np.atleast_2d(left), covariance, np.atleast_2d(right))
        return among.reshape(left.shape[:-1] + right.shape[:-1])[()]

    @property
    def normalized_cov_params(self) -> Any:
        return self._square(self.model.normalized_cov_params)

    @property
    def cov_params_default(self) -> Array:
        if self._fitted.covariance is None:
            raise AttributeError("Only a robust result has cov_params_default; use cov_params().")
        return self._view.square(self._fitted.params_covariance())

    def _under(self, kind: str) -> Array:
        chosen = choose_covariance(self.model.data._fitted, kind, {}, self.use_t)
        return self._view.square(chosen.fitted.params_covariance())

    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = (_robust_covariance(f"HC{n}") for n in range(4))
    HC0_se, HC1_se, HC2_se, HC3_se = (_robust_errors(f"HC{n}") for n in range(4))

    @lazy
    def _residuals(self) -> Array:
        return self._fitted.residuals_of(self.model.data._rows("resid"))

    @property
    def fittedvalues(self) -> Any:
        return self._by_row(self._fitted.predict(self.model.data._rows("fittedvalues")))

    @property
    def resid(self) -> Any:
        return self._by_row(self._residuals.copy())

    @property
    def wresid(self) -> Any:
        return self._by_row(self.model.whiten(self._residuals))

    @property
    def resid_pearson(self) -> Array:
        return ratio(self.model.whiten(self._residuals), math.sqrt(self.scale))

    ssr, ess, llf, aic, bic = map(_number, ("ssr", "ess", "llf", "aic", "bic"))
    rsquared, rsquared_adj = _number("rsquared"), _number("rsquared_adj")
    condition_number, df_resid = _number("condition_number"), _number("df_resid")
    df_resid_inference = _number("df_inference")

    @property
    def nobs(self) -> float:
        return self.model.nobs

    @property
    def df_model(self) -> float:
        return self.model.df_model

    @property
    def k_constant(self) -> int:
        return self.model.k_constant

    @property
    def scale(self) -> np.float64:
        return np.float64(self.cov_kwds.get("scale", self.mse_resid))

    @property
    def centered_tss(self) -> np.float64:
        return np.float64(self.native.centered_tss)

    @property
    def uncentered_tss(self) -> np.float64:
        return np.float64(self.native.uncentered_tss)

    @property
    def mse_resid(self) -> np.float64:
        return np.float64(self.native.scale)

    @property
    def mse_model(self) -> np.float64:
        return np.float64(ratio(self.ess, self.df_model))

    @property
    def mse_total(self) -> np.float64:
        return np.float64(ratio(self.ess + self.ssr, self.df_model + self.df_resid))

    @lazy
    def fvalue(self) -> np.float64:
        """A Wald statistic under a robust covariance."""
        return np.float64(hypotheses.overall_f(self._fitted).statistic)

    @property
    def f_pvalue(self) -> np.float64:
        return np.float64(f_p_value(self.fvalue, self.df_model, self._fitted.df_inference))

    @property
    def eigenvals(self) -> Array:
        """Of X'WX, from the largest down."""
        return self.model.wexog_singular_values**2

    def info_criteria(self, crit: str, dk_params: float = 0) -> np.float64:
        """The criterion "aic", "bic", "aicc" or "hqic", with ``dk_params`` further parameters."""
        count, nobs = self.model.rank + dk_params, self.nobs
        penalties = {
            "aic": 2.0,
            "bic": math.log(nobs),
            "aicc": 2 * nobs / (nobs - count - 1) if nobs > count + 1 else math.nan,
            "hqic": 2 * math.log(math.log(nobs)) if nobs > 1 else math.nan,
        }
        require_choice("crit", str(crit).lower(), penalties)
        return np.float64(penalties[crit.lower()] * count - 2 * self.llf)
