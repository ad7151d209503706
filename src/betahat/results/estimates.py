"""The part of `Fit` that reports its numbers."""

from typing import Any

import pandas as pd

from betahat.arrays import Array, ratio
from betahat.design.blocks import design_matrix
from betahat.estimate.model import Model
from betahat.inference import hypotheses, predict, summary
from betahat.inference.distributions import t_p_value
from betahat.report.table import Table


class Estimates:
    def __init__(self, model: Model) -> None:
        self._model = model

    def _by_coefficient(self, values: Array) -> "pd.Series[float]":
        return pd.Series(values, self._model.design.layout.index(), copy=False)

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self._model.design.formula

    @property
    def terms(self) -> list[str]:
        """The terms on the right, in R's order and without the intercept."""
        return [term.name for term in self._model.design.layout.predictors]

    @property
    def solver(self) -> str:
        """The name of the solver whose answer this is."""
        return self._model.solver

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients; NaN where aliased."""
        return self._by_coefficient(summary.params_of(self._model))

    @property
    def bse(self) -> "pd.Series[float]":
        """The coefficients' standard errors."""
        return self._by_coefficient(self._model.std_errors.copy())

    @property
    def tvalues(self) -> "pd.Series[float]":
        """Each coefficient over its standard error."""
        return self._by_coefficient(ratio(self._model.solution.params, self._model.std_errors))

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values from the t distribution."""
        return self._by_coefficient(t_p_value(self.tvalues.to_numpy(), self._model.df_inference))

    @property
    def aliased(self) -> list[str]:
        """The columns that are linear combinations of earlier ones."""
        return self._model.aliased_names

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by coefficient.
        """
        return summary.coefficient_frame(self._model, alpha)[["lower", "upper"]]

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients; NaN where aliased."""
        layout = self._model.design.layout
        return pd.DataFrame(self._model.params_covariance(), layout.index(), layout.index())

    @property
    def fittedvalues(self) -> "pd.Series[float]":
        """The fitted values of the rows used, with any offset."""
        rows = self._model.rows("fittedvalues")
        return pd.Series(self._model.predict(rows), rows.index(), copy=False)

    @property
    def resid(self) -> "pd.Series[float]":
        """Observed less fitted, unweighted."""
        rows = self._model.rows("resid")
        return pd.Series(self._model.residuals_of(rows), rows.index(), copy=False)

    def design_matrix(self) -> pd.DataFrame:
        """The unweighted n × p matrix of the rows used, built on each call."""
        design, rows = self._model.design, self._model.rows("The design matrix")
        return pd.DataFrame(
            design_matrix(design, rows), rows.index(), design.layout.index(), copy=False
        )

    @property
    def nobs(self) -> int:
        """The number of rows used, each as often as its frequency weight."""
        return self._model.totals.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._model.totals.n_dropped

    @property
    def rank(self) -> int:
        """The number of free coefficients, absorbed effects included."""
        return self._model.rank

    @property
    def df_model(self) -> int:
        """The rank, less 1 if the model has a constant."""
        return self._model.df_model

    @property
    def df_resid(self) -> int:
        """``nobs`` less the rank."""
        return self._model.df_resid

    @property
    def ssr(self) -> float:
        """The weighted residual sum of squares."""
        return self._model.ssr

    @property
    def ess(self) -> float:
        """The explained sum of squares: the total behind R², less ``ssr``."""
        return self._model.ess

    @property
    def centered_tss(self) -> float:
        """The weighted sum of squares of the response, less any offset, about its mean."""
        return self._model.centred_length * self._model.centred_length

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``."""
        return self._model.sigma * self._model.sigma

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return self._model.sigma

    @property
    def rsquared(self) -> float:
        """R²: centred if the constant lies in the model's span, and otherwise uncentred."""
        return self._model.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R², adjusted for degrees of freedom."""
        return self._model.rsquared_adj

    @property
    def fvalue(self) -> float:
        """The overall F statistic; a Wald statistic under a robust covariance."""
        return hypotheses.overall_f(self._model).statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        return hypotheses.overall_f(self._model).p_value

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood."""
        return self._model.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion as in statsmodels, which is R's less 2."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion as in statsmodels, which is R's less log(nobs)."""
        return self._model.bic

    @property
    def durbin_watson(self) -> float:
        """The Durbin-Watson statistic of the weighted residuals, in the data's order."""
        return self._model.durbin_watson

    @property
    def condition_number(self) -> float:
        """The ratio of the weighted design's extreme singular values, without aliased columns."""
        return self._model.condition_number

    def summary(self, alpha: float = 0.05, *, intervals: bool = False) -> Table:
        """The coefficient table, laid out as R's ``summary.lm``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        intervals : bool
            Whether to print the confidence intervals. ``to_frame()`` always has them.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by coefficient.
        """
        return summary.summary(self._model, alpha, intervals=intervals)

    def predict(self, new: Any = None) -> "pd.Series[float]":
        """Predict the response.

        Parameters
        ----------
        new : table or dict, optional
            Rows to predict, with columns matched by name. By default the rows used.

        Returns
        -------
        Series
            A value per row: NaN where a value is missing or the prediction is not estimable.
        """
        return predict.predict(self._model, new)

    def predict_interval(
        self, new: Any = None, kind: str = "confidence", alpha: float = 0.05, *, weights: Any = None
    ) -> pd.DataFrame:
        """Predict, with intervals.

        Parameters
        ----------
        new : table or dict, optional
            As in `predict`.
        kind : {"confidence", "prediction"}
            For the mean response, or for one new observation.
        alpha : float
            0.05 gives 95% intervals.
        weights : str, float or vector, optional
            The precision weights of the new observations, for prediction intervals.

        Returns
        -------
        DataFrame
            ``estimate, std_error, lower, upper``. For a prediction interval ``std_error`` includes
            the error of the new observation.
        """
        return predict.predict_interval(self._model, new, kind, alpha, weights)

    def __repr__(self) -> str:
        return repr(summary.summary(self._model, brief=True))

    def _repr_html_(self) -> str:
        return summary.summary(self._model, brief=True)._repr_html_()
