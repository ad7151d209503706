"""`glm`, and the fit that it returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from betahat.analysis.anova import read_type
from betahat.analysis.prediction import predict, predict_interval
from betahat.analysis.result import Regression, Result
from betahat.errors import ModelError, plural, require_choice, warn
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from
from betahat.inputs.update import Call
from betahat.models.glm.families import read_family
from betahat.models.glm.fitting import fit_glm
from betahat.models.glm.model import GlmModel
from betahat.models.linear.model import LinearModel
from betahat.output.table import Table

if TYPE_CHECKING:
    from betahat.analysis.plots.kinds import Plot
    from betahat.models.linear.diagnostics.influence import Influence


class GlmFit(Regression[GlmModel]):
    """A generalised linear model, from `glm` or `load`. It never changes.

    :the model: summary, formula, terms, family, link, nobs, n_dropped, solver
    :coefficients: params, bse, tvalues, pvalues, conf_int, cov_params, aliased, fixed_effects
    :tests: anova, t_test, f_test
    :means: marginal_effects, cell_means, marginal_means, slopes
    :comparisons: pairwise, contrast, dunnett, simple_effects
    :prediction: predict, predict_interval, fittedvalues, resid
    :checks: check, plot, influence, vif
    :other fits: update, robust, restrict
    :of a restricted fit: restriction_test, multipliers, binding
    :goodness of fit: deviance, null_deviance, df_resid, rank, scale, theta, llf, aic, bic
    :keeping: save

    ``fittedvalues`` are means, and ``resid`` has the deviance residuals. Means and comparisons are
    on the link's scale unless ``scale="response"``. Restrictions must be equalities. ``plot()``
    draws quantile residuals where the family has them, and for proportions binned residuals, which
    ``plot("binned")`` draws for any family. ``robust("cluster")`` is HC0 times G / (G - 1), and
    ``robust("CR2")`` is clubSandwich's, and needs the rows in memory.
    """

    _kind = GlmModel

    def summary(
        self, alpha: float = 0.05, *, intervals: bool = False, scale: str = "model"
    ) -> Table:
        """The coefficients with their tests, and the deviances.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        intervals : bool
            True prints the intervals too.
        scale : {"model", "response"}
            "response" gives odds ratios under the logit link, and ratios of means under the log.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by coefficient.
        """
        from betahat.models.glm.summary import summary

        return summary(self._model, alpha, intervals, scale)

    def _shown(self) -> Table:
        from betahat.models.glm.summary import summary

        return summary(self._model, 0.05, False, "model", brief=True)

    def _updated_call(self, formula: str | None, data: Any) -> Call:
        model = self._model
        if model.failures is None:
            return super()._updated_call(formula, data)
        design = replace(model.design, responses=(f"cbind({model.response}, {model.failures})",))
        return GlmFit(replace(model, design=design, failures=None))._updated_call(formula, data)

    def _fit_again(self, call: Call) -> "GlmFit":
        family = replace(self._model.family, theta=math.inf)
        return GlmFit(
            fit_glm(
                call.formula, call.data, call.fit_options, call.scope, family, self._model.firth
            )
        )

    def _plots(self) -> "Mapping[str, Plot]":
        from betahat.models.glm.plots import GLM_PLOTS

        return GLM_PLOTS

    def _compare(self, fits: Sequence[Result[Any]]) -> Table:
        from betahat.models.glm.deviance import compare_glms

        if not all(isinstance(fit, GlmFit) for fit in fits):
            raise ModelError("A fit from bh.glm can be compared only with others from bh.glm.")
        return compare_glms([fit._model for fit in fits])

    @property
    def family(self) -> str:
        """The family's name."""
        return self._model.family.name

    @property
    def link(self) -> str:
        """The link's name."""
        return self._model.family.link

    @property
    def solver(self) -> str:
        """The name of the solver that reduced the rows."""
        return self._model.solver

    @property
    def rank(self) -> int:
        """The number of free coefficients, absorbed ones included."""
        return self._model.rank

    @property
    def df_resid(self) -> int:
        """The rows less the rank."""
        return self._model.df_resid

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals."""
        return self._model.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if there is one, and any offset."""
        return self._model.null_deviance

    @property
    def scale(self) -> float:
        """The dispersion: 1 for the binomial, Poisson and negative binomial, and else Pearson's."""
        return self._model.dispersion

    @property
    def theta(self) -> float:
        """The negative binomial's: the variance is μ + μ² / theta. Infinite is the Poisson."""
        if self.family != "negative_binomial":
            raise ModelError("theta belongs to the 'negative_binomial' family. See scale.")
        return self._model.family.theta

    @property
    def llf(self) -> float:
        """The log-likelihood, as R has it; NaN for the quasi families, which have none."""
        return self._model.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. An estimated theta or dispersion counts as a parameter."""
        return self._model.criterion(2.0)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same parameters as `aic`."""
        return self._model.criterion(math.log(self.nobs))

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : {"wald", "profile"}
            "profile" inverts the likelihood ratio test of `anova`, which is better in small
            samples. It takes about a dozen fits for each coefficient. Where the dispersion is
            estimated the quantile is t's, whereas R's ``confint`` takes the normal's.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by coefficient.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.glm("grade ~ height", bh.datasets.load("endometrial"), "binomial")
        >>> fit.conf_int(method="profile").round(2).loc["height"].tolist()
        [2.22, 5.49]
        """
        require_choice("method", method, ("wald", "profile"))
        if method == "wald":
            return super().conf_int(alpha)
        from betahat.models.glm.deviance import profile_limits

        return profile_limits(self._model, alpha)

    def anova(self, type: int | str = 1) -> Table:
        """The analysis of deviance: a likelihood ratio test of each term.

        The tests are χ² if the dispersion is 1, and otherwise F on Pearson's dispersion. A negative
        binomial's theta is held. Under a robust covariance the table has Wald's tests instead.

        Parameters
        ----------
        type : {1, 2, 3}
            1 adds terms in order. 2 tests each after all that do not contain it. 3 tests each
            after all others, under sum-to-zero coding.

        Returns
        -------
        Table
            By term: ``df, deviance, statistic, p_value``.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.glm("breaks ~ wool + tension", bh.datasets.load("warp_breaks"), "poisson")
        >>> fit.anova()["deviance"].round(2).tolist()
        [16.04, 70.94]
        """
        from betahat.models.glm.deviance import deviance_table

        return deviance_table(self._model, read_type("type", type))

    def predict(self, new: Any = None, *, scale: str = "response") -> "pd.Series[float]":
        """Predict the mean. An offset is read from the new rows.

        Parameters
        ----------
        new : table or dict, optional
            Rows to predict, with columns matched by name. By default the rows used.
        scale : {"response", "model"}
            "model" gives the linear predictor.

        Returns
        -------
        Series
            A value per row: NaN where a value is missing or the prediction is not estimable, and
            under the links "sqrt" and "1/mu^2" where the linear predictor is negative.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.glm("breaks ~ wool", bh.datasets.load("warp_breaks"), "poisson")
        >>> fit.predict({"wool": ["A", "B"]}).round(2).tolist()
        [31.04, 25.26]
        """
        values = predict(self._model, new, scale)
        self._warn_if_impossible(values, scale)
        return values

    def predict_interval(
        self,
        new: Any = None,
        kind: str = "confidence",
        alpha: float = 0.05,
        *,
        weights: Any = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Predict the mean, with limits that are found on the link's scale and transformed back.

        Parameters
        ----------
        new, scale
            As in `predict`.
        kind : {"confidence", "prediction"}
            Only the Gaussian family with the identity link has prediction intervals.
        alpha : float
            0.05 gives 95% intervals.
        weights : str, float or vector, optional
            The precision weights of the new observations, for prediction intervals.

        Returns
        -------
        DataFrame
            ``estimate, std_error, lower, upper``.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.glm("breaks ~ wool", bh.datasets.load("warp_breaks"), "poisson")
        >>> fit.predict_interval({"wool": ["A"]}).round(2)
           estimate  std_error  lower  upper
        0     31.04       1.07  29.01  33.21
        """
        frame = predict_interval(self._model, new, kind, alpha, weights, scale)
        self._warn_if_impossible(frame["estimate"], scale)
        return frame

    def _warn_if_impossible(self, means: "pd.Series[float]", scale: str) -> None:
        family = self._model.family
        if scale == "response" and family.link != family.safe_link and family.law.support != "real":
            most = 1 if family.law.support == "proportion" else math.inf
            if count := int(((means < 0) | (means > most)).sum()):
                warn(
                    f"The predicted mean is outside the range of the {family.name} family in "
                    f"{plural(count, 'row')}. With link={family.safe_link!r} that cannot happen."
                )

    def marginal_effects(
        self, x: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> Table:
        """What each predictor does to the mean, on average over the rows.

        A covariate's effect is the derivative of the mean, through all the terms that use the
        column. A level's effect is the change from the factor's reference level. A row counts as
        often as its frequency weight, and a binomial row as often as its trials.

        Parameters
        ----------
        x : str or list of str, optional
            Columns or factors; by default all.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by the delta method.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.glm("breaks ~ wool + tension", bh.datasets.load("warp_breaks"), "poisson")
        >>> fit.marginal_effects("wool")["estimate"].round(2).to_dict()
        {'wool: B - A': -5.78}
        """
        from betahat.models.glm.effects import marginal_effects

        return marginal_effects(self._model, x, alpha)

    def influence(self) -> "Influence":
        """Leverage, scaled deviance residuals, and about what deleting each row would change.

        Returns
        -------
        Table
            By row: ``leverage, standardized, studentized, cooks_d, dffits, covratio``, as R defines
            them for a GLM. It prints the rows of its ``flagged()``, and has ``dfbetas``,
            whose signs are those of the change also under a falling link, where R reverses them.
        """
        from betahat.models.glm.diagnostics import GlmInfluence

        return GlmInfluence(self._model)

    def vif(self) -> Table:
        """Variance inflation factors, of the columns with the fit's working weights.

        Returns
        -------
        Table
            By term: ``df, vif, tolerance``. A term of several columns has the generalised VIF.
        """
        from betahat.models.linear.diagnostics.columns import vif

        totals = self._model.totals._replace(weighting="weights")
        return vif(LinearModel.extending(self._model, totals=totals))

    def check(self, *, alpha: float = 0.05) -> Table:
        """Test what the family assumes, and say in words what each test found.

        Parameters
        ----------
        alpha : float
            A p-value under this is a concern.

        Returns
        -------
        Table
            The rows ``dispersion``, for counts ``zeros``, and ``linearity, outliers,
            collinearity``, with ``test, statistic, df, df_denom, p_value, concern, reading``.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.glm("breaks ~ wool * tension", bh.datasets.load("warp_breaks"), "poisson")
        >>> fit.check()["statistic"].round(2)["dispersion"].item()
        3.76
        """
        from betahat.models.glm.diagnostics import check_glm

        return check_glm(self._model, alpha)


def glm(
    formula: str,
    data: Any,
    family: str,
    *,
    link: str | None = None,
    firth: bool = False,
    **options: Any,
) -> GlmFit:
    """Fit a generalised linear model by maximum likelihood.

    No start values are needed. A fit that has not converged in 200 steps is an error, and so is
    separation, under which some estimates are infinite. Chunks are read once for each step: twice
    with ``firth=True``, and at least twice with absorbed factors.

    Parameters
    ----------
    formula : str
        As in `ols`. A binomial response is 0 and 1, a boolean, a factor with two levels (the second
        is modelled), ``cbind(successes, failures)``, or a proportion with its trials as
        ``weights``. Rows without trials are left out. Models of counts with the log link may absorb
        factors right of a bar; a level whose counts are all zero is dropped, with a warning.
    data : table or source of chunks
        As in `ols`. A source must be readable more than once.
    family : str
        "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian", "gaussian",
        "quasibinomial" or "quasipoisson". Only the last two take fractional counts.
    link : str, optional
        For proportions "logit", "probit", "cloglog", "cauchit", "log" or "identity". For counts
        "log", "identity" or "sqrt". For the gamma "inverse", "log", "identity" or "sqrt"; for the
        inverse Gaussian "1/mu^2", "inverse", "log" or "identity"; and for the Gaussian "identity",
        "log", "inverse" or "sqrt". The first of each is the default.
    firth : bool
        For the binomial and Poisson: True maximises the likelihood times Jeffreys' prior, which
        keeps the estimates finite under separation. ``deviance`` and ``llf`` have no penalty.
        ``anova()``, ``restrict`` and profile limits keep the whole model's penalty.
    **options
        ``weights``, ``freq_weights``, ``subset``, ``missing``, ``solver``, ``trusted`` and
        ``progress``, as in `ols`.

    Returns
    -------
    GlmFit

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.glm("breaks ~ wool + tension", bh.datasets.load("warp_breaks"), "quasipoisson")
    >>> round(fit.scale, 2), fit.summary(scale="response")["estimate"]["wool[T.B]"].round(3).item()
    (4.26, 0.814)
    """
    fit_options, chosen = fit_options_from("glm", options), read_family(family, link)
    return GlmFit(fit_glm(formula, data, fit_options, CallerScope(), chosen, bool(firth)))
