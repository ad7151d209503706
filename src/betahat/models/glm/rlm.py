"""`rlm`, and the fit that it returns."""

from typing import Any

import pandas as pd

from betahat.analysis.coefficients import summary_table
from betahat.analysis.result import Regression
from betahat.errors import require_choice
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from
from betahat.inputs.update import Call
from betahat.models.glm.m_estimates import PSI, RlmModel, fit_rlm
from betahat.output.document import Line, Phrase
from betahat.output.numbers import format_number
from betahat.output.table import Table


class RlmFit(Regression[RlmModel]):
    """An M-estimate, from `rlm` or `load`. It never changes.

    :the model: summary, formula, terms, nobs, n_dropped, df_resid, sigma, weights
    :coefficients: params, bse, tvalues, pvalues, conf_int, cov_params, aliased
    :tests: anova, t_test, f_test
    :means: cell_means, marginal_means, slopes
    :comparisons: pairwise, contrast, dunnett, simple_effects
    :prediction: predict, predict_interval, fittedvalues, resid, plot
    :other fits: update, robust, restrict
    :of a restricted fit: restriction_test, multipliers, binding
    :keeping: save

    All tests are Wald's, on the residual degrees of freedom. Restrictions must be equalities.
    """

    _kind = RlmModel

    def summary(self, alpha: float = 0.05, *, intervals: bool = False) -> Table:
        """The coefficients with their tests, and the residuals' scale.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        intervals : bool
            True prints the intervals too.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by coefficient.
        """
        model, df = self._model, f" on {self.df_resid} degrees of freedom"
        lines = [
            Line(
                f"M-estimate: {model.psi}, with the constant {PSI[model.psi].constant}", "heading"
            ),
            Line(Phrase("Residual standard error: ", format_number(model.scale), df)),
        ]
        return summary_table(model, "rlm", lines, alpha, intervals)

    def _fit_again(self, call: Call) -> "RlmFit":
        return RlmFit(
            fit_rlm(call.formula, call.data, call.fit_options, call.scope, self._model.psi)
        )

    @property
    def df_resid(self) -> int:
        """The rows less the free coefficients."""
        return self._model.df_resid

    @property
    def sigma(self) -> float:
        """The residuals' scale: their median absolute value over 0.6745."""
        return self._model.scale

    @property
    def weights(self) -> "pd.Series[float]":
        """Each row's final weight, from 1 down to 0 for an outlier, beside any given weight."""
        model, rows = self._model, self._model.rows("weights")
        return pd.Series(model.weights_of(model.whitened_residuals(rows)), rows.index(), copy=False)


def rlm(formula: str, data: Any, *, psi: str = "huber", **options: Any) -> RlmFit:
    """Fit a linear model that resists outliers in the response, as R's ``MASS::rlm`` does.

    The search starts from least squares, and so does not resist rows whose predictors are extreme.
    A fit that does not converge is an error.

    Parameters
    ----------
    formula : str
        As in `ols`, without absorbed factors.
    data : table or source of chunks
        As in `ols`. A source is read once for each step.
    psi : {"huber", "bisquare"}
        Huber's limits the pull of a residual beyond 1.345 scales. Tukey's bisquare ignores one
        beyond 4.685. Each is 95% as efficient as least squares if the errors are normal.
    **options
        ``weights`` (precisions), ``freq_weights``, ``subset``, ``missing``, ``solver``, ``trusted``
        and ``progress``, as in `ols`.

    Returns
    -------
    RlmFit

    Examples
    --------
    >>> import betahat as bh
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [1.1, 1.9, 3.2, 3.9, 25.0, 6.1, 6.8, 8.1]}
    >>> bh.rlm("y ~ x", data, psi="bisquare").weights.round(1).tolist()
    [1.0, 1.0, 0.9, 1.0, 0.0, 1.0, 0.9, 1.0]
    """
    require_choice("psi", psi, PSI)
    return RlmFit(fit_rlm(formula, data, fit_options_from("rlm", options), CallerScope(), psi))
