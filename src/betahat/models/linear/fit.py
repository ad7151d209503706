"""`Fit`, and the functions that fit by least squares.

What few scripts need is imported on use, to keep ``import betahat`` quick.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from betahat.analysis.fixed_effects import require_absorbed
from betahat.analysis.result import Regression, Result, require_result
from betahat.analysis.tests import FTest
from betahat.errors import BetahatError, DataError, ModelError, explaining_keywords, listing
from betahat.inputs.design.blocks import design_matrix
from betahat.inputs.design.model_frame import RowOptions
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from
from betahat.inputs.sample import FitOptions
from betahat.inputs.update import Call
from betahat.models.linear import summary
from betahat.models.linear.fitting import fit_model, fit_models
from betahat.models.linear.model import LinearModel, overall_f
from betahat.models.linear.statsmodels_names import (
    COMPAT_ADVICE,
    OUR_WAY,
    explain_statsmodels_calls,
)
from betahat.numerics.solvers import Solver
from betahat.output.table import Table

if TYPE_CHECKING:
    from betahat.analysis.means import Effects
    from betahat.analysis.plots.kinds import Plot
    from betahat.models.linear.anova import AnovaTable
    from betahat.models.linear.diagnostics.box_cox import BoxCox
    from betahat.models.linear.diagnostics.columns import Correlations
    from betahat.models.linear.diagnostics.influence import Influence
    from betahat.models.linear.diagnostics.validation import CrossValidation
    from betahat.models.linear.planning.surfaces import StationaryPoint
    from betahat.models.linear.ridge import Ridge


@explain_statsmodels_calls
class Fit(Regression[LinearModel]):
    """A least-squares fit, from `ols`, `aov`, `gls` or `load`. It never changes.

    :the model: summary, formula, terms, nobs, n_dropped, solver, design_matrix
    :coefficients: params, bse, tvalues, pvalues, conf_int, cov_params, aliased,
        standardized_params, fixed_effects
    :tests: anova, t_test, f_test, fvalue, f_pvalue
    :means: cell_means, marginal_means, effects, slopes
    :comparisons: pairwise, contrast, dunnett, simple_effects
    :prediction: predict, predict_interval, fittedvalues, resid
    :checks: check, plot, cross_validate, chow_test, influence, hat_matrix, vif, collinearity,
        correlations, lack_of_fit, box_cox, durbin_watson, condition_number
    :experiments: aliases, lenth, stationary_point, calibrate
    :other fits: update, robust, restrict, ridge
    :of a restricted fit: restriction_test, multipliers, binding
    :of a stepwise fit: steps
    :goodness of fit: sigma, scale, rsquared, rsquared_adj, rsquared_within, uncentered_rsquared,
        llf, aic, bic
    :sums of squares: ssr, ess, centered_tss, uncentered_tss, df_model, df_resid, rank
    :keeping: save, to_statsmodels, and fit for statsmodels scripts
    """

    _kind, _generality = LinearModel, 0

    def _fit_again(self, call: Call) -> "Fit":
        return Fit(fit_model(*call[:4]))

    def _shown(self) -> Table:
        from betahat.models.linear.anova import overview

        return overview(self._model) or summary.summary(self._model, brief=True)

    def _plots(self) -> "Mapping[str, Plot]":
        from betahat.models.linear.planning.plots import PLANNING_PLOTS
        from betahat.models.linear.plots import LINEAR_PLOTS

        return {**LINEAR_PLOTS, **PLANNING_PLOTS}

    def _compare(self, fits: Sequence[Result[Any]]) -> Table:
        from betahat.models.linear.nested import compare_nested

        return compare_nested([model_of(fit) for fit in fits])

    # Statistics.

    @property
    def solver(self) -> str:
        """The name of the solver whose answer this is."""
        return self._model.solver

    def design_matrix(self) -> pd.DataFrame:
        """The unweighted n × p matrix of the rows used, built on each call.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("weight ~ group", bh.datasets.load("plant_growth"))
        >>> fit.design_matrix().iloc[[0, 10, 20]]
            Intercept  group[T.trt1]  group[T.trt2]
        0         1.0            0.0            0.0
        10        1.0            1.0            0.0
        20        1.0            0.0            1.0
        """
        design, rows = self._model.design, self._model.rows("The design matrix")
        return pd.DataFrame(
            design_matrix(design, rows), rows.index(), design.layout.index(), copy=False
        )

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
        return self._model.centered_length * self._model.centered_length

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
        return overall_f(self._model).statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        return overall_f(self._model).p_value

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

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> fit.summary().to_frame().loc["flr", ["estimate", "p_value"]].round(4).tolist()
        [0.0186, 0.0037]
        """
        return summary.summary(self._model, alpha, intervals=intervals)

    @property
    def rsquared_within(self) -> float:
        """The share that the terms left of the bar explain of what the absorbed factors leave."""
        require_absorbed(self._model, "rsquared_within")
        return self._model.within.rsquared

    # The analysis of variance.

    def anova(self, type: int | str = 1) -> "AnovaTable":
        """The analysis of variance.

        Parameters
        ----------
        type : {1, 2, 3}
            1 adds terms in order. 2 tests each term after all that do not contain it. 3 tests each
            after all others, under sum-to-zero coding whatever coding the fit used.

        Returns
        -------
        Table
            A row per term, then ``Residuals``: ``df, sum_sq, mean_sq, statistic, p_value, eta_sq,
            partial_eta_sq, omega_sq``. Its ``effect_sizes()`` prints the last three.

        Notes
        -----
        Type 3 tests a term where any covariate that it interacts with is zero, and a footnote says
        so. With empty cells Type 3 is a `ModelError` that names them. In a nested layout, ``a /
        b``, the subgroups may have their own labels and differ in number: Type 3 then weights the
        subgroups of each group equally, and the fit reports their empty columns as aliased.

        A term's ``df`` is the rank that it adds. A term that adds none keeps its row, with ``df``
        0. A robust fit has Types 2 and 3 only, and a restricted fit has no table. No type needs the
        rows.

        With T the total sum of squares (uncentred if there is no intercept), ``eta_sq`` is SS / T,
        ``partial_eta_sq`` is SS / (SS + residual SS), and ``omega_sq`` is (SS - df × MSE) / (T +
        MSE), which can be negative.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.anova(type=2)["sum_sq"].round(2).to_dict()
        {'supp': 205.35, 'dose': 2426.43, 'supp:dose': 108.32, 'Residuals': 712.11}
        """
        from betahat.analysis.anova import read_type
        from betahat.models.linear.anova import anova

        return anova(self._model, read_type("type", type))

    def effects(self) -> "Effects":
        """The grand mean, and main and interaction effects that sum to zero.

        Returns
        -------
        Table
            ``estimate, std_error`` by term and level. ``.grand_mean`` is a number, and
            ``["a:b"]`` a Series of that term's effects.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.effects()["supp"].round(2).to_dict()
        {'OJ': 1.85, 'VC': -1.85}
        """
        from betahat.analysis.means import effects

        return effects(self._model)

    def lack_of_fit(self) -> FTest:
        """Test the model against pure error, the scatter among rows with equal predictors.

        Returns
        -------
        Table
            With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Notes
        -----
        Rows are replicates if they agree in every factor, and to rounding in every numeric column
        that the terms use. Weights and equality restrictions are honoured. Inequalities, and
        robust, GLS and absorbed fits, are refused. The test reads the rows: a chunked fit takes one
        pass, for up to 1,000,000 distinct sets of predictors, and a loaded fit cannot do it.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("len ~ supp + dose", bh.datasets.load("tooth_growth"))
        >>> round(fit.lack_of_fit().statistic, 3)
        7.847
        """
        from betahat.models.linear.anova import lack_of_fit

        return lack_of_fit(self._model)

    def box_cox(self, *, alpha: float = 0.05) -> "BoxCox":
        """Find the power of a positive response that the model fits best; 0 is the log.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% likelihood interval.

        Returns
        -------
        Table
            ``power, lower, upper, statistic, p_value``, for the best power and for 0 and 1. It has
            the attributes ``power``, ``lower`` and ``upper``, and ``plot()``.

        Notes
        -----
        Powers from -5 to 5 are searched, or fewer if those would overflow. A limit beyond them is
        infinite. Weights apply to the transformed response, so ``MASS::boxcox`` gives other answers
        for weighted fits.

        The model needs a constant. Offsets and restrictions to values other than zero are refused,
        as they are in the response's units. So are inequalities, and robust and absorbed fits. The
        search reads the rows: a chunked fit takes several passes, and a loaded fit cannot do it.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("breaks ~ wool * tension", bh.datasets.load("warp_breaks"))
        >>> round(fit.box_cox().power, 2)
        -0.03
        """
        from betahat.models.linear.diagnostics.box_cox import BoxCox, box_cox

        return BoxCox(box_cox(self._model, alpha), self._model.response, alpha)

    # Factorials, surfaces and calibration.

    def aliases(self, order: int = 2) -> Table:
        """For each fitted effect, the effects that the runs cannot tell it from.

        An effect is a product of the contrasts of the formula's variables, whatever their coding,
        and need not be in the formula. Effects with several df are aliased if they share one.
        Partial aliasing, as in a Plackett-Burman design, is named in a footnote.

        Parameters
        ----------
        order : int
            The most variables in an alias. All effects up to it may have 10,000 columns.

        Returns
        -------
        Table
            By term: ``aliases``, as text such as "B:C, -D:E". A row ``Intercept`` has any effects
            that are constant: the defining relation.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("crop ~ block + nitrogen + phosphate + potash", bh.datasets.load("peas"))
        >>> fit.aliases(3)["aliases"]["block"]
        'nitrogen:phosphate:potash'
        """
        from betahat.models.linear.planning.factorials import aliases

        return aliases(self._model, order)

    def lenth(self, alpha: float = 0.05) -> Table:
        """Lenth's tests of the effects of a two-level factorial that has no df for error.

        An effect is the mean at the high level less that at the low, whatever the coding. High is
        the greater number, a label such as "high" or "+", or else the second level. The standard
        error is 1.5 times the median of the effects' sizes, without those over 3.75 times their
        first median, on a third as many df as effects. Aliased terms and centre points are left
        out. A design that is not orthogonal draws a warning.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals, each for one effect.

        Returns
        -------
        Table
            By term: ``estimate, std_error, statistic, p_value, lower, upper``.
            ``plot("half_normal")`` draws the effects.

        Examples
        --------
        >>> import betahat as bh
        >>> runs = {"a": [-1, 1] * 4, "b": [-1, -1, 1, 1] * 2, "c": [-1] * 4 + [1] * 4}
        >>> runs["y"] = [61, 82, 59, 81, 60, 84, 62, 83]
        >>> table = bh.ols("y ~ (a + b + c)^2", runs).lenth()
        >>> table["estimate"][table["p_value"] < 0.05].round(1).to_dict()
        {'a': 22.0}
        """
        from betahat.models.linear.planning.factorials import lenth

        return lenth(self._model, alpha)

    def stationary_point(
        self, variables: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> "StationaryPoint":
        """The maximum, minimum or saddle of a quadratic, however the formula writes it.

        Other covariates stand at their means, and factors are averaged with equal weights. A point
        outside a variable's range draws a warning. So does a possible ridge: with the variables
        scaled to their ranges, an eigenvalue that is under 5% of the largest or not significant.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data. By default, those in which the fit is curved.
        alpha : float
            0.05 gives 95% intervals, by the delta method.

        Returns
        -------
        Table
            By variable: ``estimate, std_error, lower, upper``. It has the attributes ``kind``,
            ``eigenvalues`` (of B in c + b'x + x'Bx) and ``response``.

        Examples
        --------
        >>> import betahat as bh
        >>> runs = {"x": [1, 2, 3, 4, 5], "y": [2.1, 4.9, 6.2, 5.8, 4.1]}
        >>> point = bh.ols("y ~ poly(x, 2)", runs).stationary_point()
        >>> point.kind, point["estimate"].round(2).to_dict()
        ('maximum', {'x': 3.32})
        """
        from betahat.models.linear.planning.surfaces import stationary_point

        return stationary_point(self._model, variables, alpha)

    def calibrate(self, y: Any, *, alpha: float = 0.05, weights: Any = None) -> Table:
        """The value of the one predictor that gave each new reading, for a curve of any form.

        The limits are where those of the prediction interval equal the reading; they are infinite
        if the standards cannot bound it. A solution within the standards' range is preferred.
        Failing that the curve is followed outwards until it turns, with a warning. A reading with
        no solution or several is NaN, with the reason.

        Parameters
        ----------
        y : float or vector
            Readings of the formula's left side: for ``log(signal) ~ ...``, their logarithms.
        alpha : float
            0.05 gives 95% limits.
        weights : float or vector, optional
            The readings' precisions, on the scale of the fit's weights. Without those, the mean of
            m replicates has the weight m.

        Returns
        -------
        Table
            ``estimate, lower, upper``, by reading, or by the index of a Series.

        Examples
        --------
        >>> import betahat as bh
        >>> standards = {"dose": [0, 1, 2, 3, 4], "signal": [0.1, 2.0, 4.1, 5.9, 8.1]}
        >>> bh.ols("signal ~ dose", standards).calibrate(5)["estimate"].round(2).to_dict()
        {5.0: 2.48}
        """
        from betahat.models.linear.planning.calibration import calibrate

        return calibrate(self._model, y, alpha, weights)

    # Diagnostics.

    @property
    def standardized_params(self) -> "pd.Series[float]":
        """Each coefficient but the intercept, times its column's SD over the response's."""
        from betahat.models.linear.diagnostics.columns import standardized_params

        return standardized_params(self._model)

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of squares of the response, less any offset, about zero."""
        from betahat.models.linear.diagnostics.columns import uncentered_tss

        return uncentered_tss(self._model)

    @property
    def uncentered_rsquared(self) -> float:
        """``1 - ssr / uncentered_tss``, whether or not the model has a constant."""
        from betahat.models.linear.diagnostics.columns import uncentered_rsquared

        return uncentered_rsquared(self._model)

    def influence(self) -> "Influence":
        """Leverage, scaled residuals, and what deleting each row would change.

        Returns
        -------
        Table
            By row: ``leverage, standardized, studentized, cooks_d, dffits, covratio``. It prints
            the rows of its ``flagged()``, and has ``dfbetas``. With frequency weights, one copy of
            a row is deleted.

        Notes
        -----
        The fit passes through a row of leverage 1 whatever its response, so the row's other
        measures are NaN. If the other rows fit exactly, a row's studentized residual is infinite.
        ``dfbetas`` is computed on each use, so keep it in a variable if the data are large.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> fit.influence().flagged().index.tolist()
        [7, 9, 10, 19]
        """
        from betahat.models.linear.diagnostics.influence import Influence

        return Influence(self._model)

    def hat_matrix(self) -> pd.DataFrame:
        """The matrix H that takes the response to the fitted values, for up to 5,000 rows.

        Returns
        -------
        DataFrame
            X (X'WX)⁻¹ X'W, labelled by row. Its diagonal is the leverage, times any frequency
            weight. It is symmetric unless the rows are weighted.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> float(fit.hat_matrix().to_numpy().trace().round(6))
        4.0
        """
        from betahat.models.linear.diagnostics.influence import hat_matrix

        return hat_matrix(self._model)

    def vif(self) -> Table:
        """Variance inflation factors, of the centred and weighted columns.

        Returns
        -------
        Table
            By term: ``df, vif, tolerance``. A term of several columns has the generalised VIF.

        Notes
        -----
        The columns are centred whether or not the model has an intercept. A term of several columns
        is flagged by GVIF^(1/df), which compares with the VIF of one column. Aliased columns are
        left out; a term with no others has 0 df and an infinite VIF.

        A model without an intercept cannot recover the variation of a column that varies by less
        than 1e-9 of its size. This method, `correlations`, `standardized_params` and
        ``collinearity(center=True)`` then raise an error. Add an intercept, or subtract a typical
        value from the column.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> fit.vif()["vif"].round(1).to_dict()
        {'flr': 2.2, 'rms': 7.6, 'bdr': 6.3}
        """
        from betahat.models.linear.diagnostics.columns import vif

        return vif(self._model)

    def collinearity(self, *, center: bool = False) -> Table:
        """Condition indices and variance proportions, of the columns scaled to length 1.

        Parameters
        ----------
        center : bool
            True centres the columns first, which leaves out collinearity with the intercept.

        Returns
        -------
        Table
            By dimension: ``eigenvalue``, ``condition_index``, and for each coefficient the
            proportion of its variance.

        Notes
        -----
        Units do not affect the indices, although they do affect `condition_number`. With more than
        six columns only the worst dimensions are printed, each with its largest proportions.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> fit.collinearity(center=True)["condition_index"].round(1).tolist()
        [1.0, 2.7, 5.8]
        """
        from betahat.models.linear.diagnostics.columns import collinearity

        return collinearity(self._model, center)

    def correlations(self) -> "Correlations":
        """Weighted means, standard deviations and correlations of the columns and the response.

        Returns
        -------
        Table
            ``mean, std``, and the simple ``correlation`` and the ``partial`` one with the
            response. ``.matrix`` has all the correlations, and ``.multiple`` the multiple one.

        Notes
        -----
        For the standard deviations, ``weights`` are first scaled to sum to the number of rows.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> fit.correlations()["partial"].round(2).dropna().to_dict()
        {'flr': 0.6, 'rms': 0.44, 'bdr': -0.46}
        """
        from betahat.models.linear.diagnostics.columns import correlations

        return correlations(self._model)

    def check(
        self, tests: str | Sequence[str] | None = None, *, alpha: float = 0.05, lags: int = 1
    ) -> Table:
        """Test the model's assumptions, and say what to do about each concern.

        Parameters
        ----------
        tests : str or list of str, optional
            Just these, in this order: "breusch_pagan", "white", "shapiro_wilk", "jarque_bera",
            "durbin_watson", "breusch_godfrey", "reset", "bonferroni" or "vif". The name of one of
            the usual rows stands for its usual test.
        alpha : float
            A p-value under this is a concern.
        lags : int
            Of the Breusch-Godfrey test. Above 1, that test is the usual one of independence.

        Returns
        -------
        Table
            ``test, statistic, df, df_denom, p_value, concern, reading``. The usual rows are
            ``constant_variance, normality, independence, linearity, outliers, collinearity``.

        Notes
        -----
        A test that cannot be made has NaN, and its reading says why. Shapiro-Wilk takes up to 5,000
        rows, and White's test up to 50 columns. Durbin-Watson's p-value is exact under 100 rows or
        30 residual df, and otherwise normal with the exact mean and variance. RESET uses the fitted
        values less any offset. The ``maxlags`` that is advised is 4 (n / 100)^(2/9), rounded down.

        A small p-value is "inconclusive", and no concern, where the layout explains it: if a test
        of constant variance, scaled by (n - p) / n, has a p-value above twice ``alpha``; or if
        leverages differ by over 0.4 and the standardized residuals look normal. A high VIF is no
        concern if it vanishes without the powers and interactions of earlier terms.

        Outliers are counted by deleting the worst row and testing again, among the 500 largest
        residuals. The residuals of a weighted or GLS fit are rescaled to equal variance. A robust
        covariance does not change the tests. Frequency weights give the rows no order, so
        independence is then not tested.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> fit.check().to_frame().query("concern").index.tolist()
        ['collinearity']
        >>> fit.check(["white", "breusch_godfrey"], lags=2)["df"].tolist()
        [9, 2]
        """
        from betahat.models.linear.diagnostics import check

        return check.check(self._model, alpha, tests, lags)

    def chow_test(self, by: Any) -> FTest:
        """Test that the coefficients are the same in several groups of rows.

        Parameters
        ----------
        by : str or vector
            A column's name or a label for each row, such as ``data.year > 2000`` for a break.

        Returns
        -------
        Table
            With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Notes
        -----
        This is the F test of the fit against a separate fit in each group, with one error variance.
        The df count only the coefficients that a group can estimate, so a group may be small.
        Equality restrictions hold in every group. Under a robust covariance or absorbed factors,
        fit the interactions with the groups and use `f_test`.

        Examples
        --------
        >>> import betahat as bh
        >>> test = bh.ols("price ~ flr", bh.datasets.load("houses")).chow_test("st")
        >>> test.df_num, test.df_denom, round(test.pvalue, 3)
        (2, 22, 0.023)
        """
        from betahat.models.linear.diagnostics.validation import chow_test

        return chow_test(self._model, by)

    def cross_validate(self, folds: Any = None, *, seed: int = 0) -> "CrossValidation":
        """Measure how well the model predicts rows that it was not fitted to.

        Parameters
        ----------
        folds : int, str or vector, optional
            By default one row is left out at a time. A count deals the rows at random into folds
            of equal size. A column's name or a vector leaves out each of its groups in turn.
        seed : int
            Of the random folds.

        Returns
        -------
        Table
            One row: ``press`` (the sum of squared errors), ``rmse``, ``mae``, and ``rsquared``,
            which is R² with ``press`` for ``ssr``. Its ``predictions`` is a Series by row.

        Notes
        -----
        A row that the other folds cannot predict, such as one with a level seen nowhere else, is
        NaN in ``predictions``. The table counts such rows and leaves them out of its figures.

        What the formula learns, such as a spline's knots, comes from all the rows. Errors are
        multiplied by the roots of any ``weights``, so ``rmse`` compares with `sigma`. With
        frequency weights one copy of a row is left out, but in folds the copies stay together.

        Folds need a fit without absorbed factors, and their number times (rank + 1)² may be up to
        50,000,000. Leaving out one row allows one absorbed factor.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + st", bh.datasets.load("houses"))
        >>> round(fit.sigma, 2), round(fit.cross_validate()["rmse"].item(), 2)
        (7.48, 7.77)
        """
        from betahat.models.linear.diagnostics.validation import cross_validate

        return cross_validate(self._model, folds, seed)

    # Selection and shrinkage.

    @property
    def steps(self) -> Table:
        """The path by which `stepwise` chose this fit, a row per step after the start.

        ``action`` ("start", "add" or "remove"), ``term``, and the term's ``df`` and partial F as
        ``statistic``; then ``df_resid, ssr, aic, bic`` of the model after the step.

        The statistics are those of a `Fit`, and the table is saved with the fit.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> bh.stepwise(fit).steps["term"].tolist()
        ['', 'flr']
        """
        from betahat.models.linear.selection.steps import steps_table

        if self._model.steps is None:
            raise ModelError("steps belongs to a fit that stepwise chose. Call bh.stepwise(fit).")
        return steps_table(self._model.steps)

    def ridge(self, penalty: Any = "gcv") -> "Ridge":
        """Ridge regression, scaled as ``MASS::lm.ridge``. The intercept is not penalised.

        Parameters
        ----------
        penalty : float, sequence of float or "gcv"
            Of several, or for "gcv" of all, the one with the least GCV score is used.

        Returns
        -------
        Ridge

        Notes
        -----
        Columns are centred and scaled to mean square 1. With no residual df the GCV score counts
        the intercept, which MASS does not, or it would always choose to interpolate. There are no
        p-values. Restricted fits and absorbed factors are refused.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms + bdr", bh.datasets.load("houses"))
        >>> fit.ridge(5).params.round(3).to_dict()
        {'Intercept': 31.383, 'flr': 0.015, 'rms': 2.253, 'bdr': -1.927}
        """
        from betahat.models.linear.ridge import Ridge

        return Ridge(self._model, penalty)

    # For statsmodels' users.

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool = True,
    ) -> "Fit":
        """For statsmodels scripts: the model is already fitted.

        Parameters
        ----------
        cov_type : str, optional
            "nonrobust", or a kind of `robust`. Its tests use t, where statsmodels uses the normal.
        cov_kwds : dict, optional
            ``groups`` or ``maxlags``.
        use_t : bool
            Only True is accepted.

        Returns
        -------
        Fit
        """
        if use_t is False:
            raise BetahatError(
                f"betahat's tests always use t and F. Leave out use_t=False. {COMPAT_ADVICE}"
            )
        options = dict(cov_kwds or {})
        classical = cov_type in (None, "nonrobust")
        if unknown := [name for name in options if classical or name not in ("groups", "maxlags")]:
            raise BetahatError(
                f"cov_kwds has {listing(unknown)}, but betahat takes only 'groups' for "
                f"cov_type='cluster' and 'maxlags' for cov_type='HAC'. {COMPAT_ADVICE}"
            )
        if cov_type is None or (classical and self._model.covariance is None):
            return self
        if not classical:
            return self.robust(cov_type, **options)
        base = self._model.unrestricted
        return Fit(
            replace(
                self._model, covariance=None, unrestricted=base and replace(base, covariance=None)
            )
        )

    def to_statsmodels(self) -> Any:
        """This fit as a real statsmodels result, for tools that check the type.

        Returns
        -------
        statsmodels.regression.linear_model.RegressionResultsWrapper
            With this fit's rows, coefficients, covariance and t tests, in statsmodels' order of
            terms. Aliased columns are left out. It predicts the same after pickling; where patsy
            would read the formula otherwise, the pickle holds this fit and needs betahat to open.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> round(float(fit.to_statsmodels().rsquared), 4)
        0.5444
        """
        from betahat.models.linear import handover
        from betahat.models.linear.patsy_view import view_of

        model, formula = self._model, self._model.design.formula
        view = view_of(model.design, formula, None)
        theirs = handover.statsmodels_model(
            model, view, formula, lambda data: data, "to_statsmodels()"
        )
        settings = {}
        if (covariance := model.covariance) is not None:
            described = covariance.options | {"description": f"Covariance: {covariance.label}."}
            settings = {"cov_type": covariance.kind, "cov_kwds": described}
        return handover.statsmodels_result(
            theirs, model, view, model.params_covariance(), **settings
        )

    def _instead_of(self, name: str) -> str | None:
        if name not in OUR_WAY:
            return None
        return f"That is statsmodels' name; here, use {OUR_WAY[name]}. {COMPAT_ADVICE}"


def model_of(fit: Any) -> LinearModel:
    """The record behind a fit, for functions that take least-squares fits alone."""
    if not isinstance(require_result(fit), Fit):
        raise ModelError(f"Expected a fit from bh.ols or bh.aov, not a {type(fit).__name__}.")
    return cast(LinearModel, fit._model)


@explaining_keywords
def ols(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    solver: str | Solver = "auto",
    trusted: bool = True,
    progress: bool | None = None,
) -> Fit:
    """Fit a linear model by least squares.

    Parameters
    ----------
    formula : str
        Such as ``"price ~ flr + rms"``. Factors right of a bar, as in ``"y ~ x | firm + year"``,
        are absorbed: they are fitted but get no coefficients, so they may have any number of
        levels. The formula is Python code; see ``trusted``.
    data : table or source of chunks
        A pandas, Polars or Arrow table, anything with the Arrow stream interface, or a dict of
        columns. If too big for memory: a ``pyarrow.dataset``, a Polars LazyFrame, a DuckDB
        relation, a Dask DataFrame, or a function that returns an iterator of DataFrames.
    weights : str or vector, optional
        Precision weights, as R's. Zero equals deleting the row.
    freq_weights : str or vector, optional
        Counts. Each equals repeating its row, degrees of freedom included.
    subset : str or vector, optional
        True for the rows to use.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value that the model uses.
    solver : str or Solver
        "auto", "qr", "cholesky", "svd", "sweep", "doolittle", a registered name, or a `Solver`.
    trusted : bool
        False admits only columns, literals, arithmetic, comparisons and built-in functions.
    progress : bool, optional
        Whether chunked fits show a progress bar. By default, long ones do when interactive.

    Returns
    -------
    Fit

    Notes
    -----
    **Names.** Your variables are those that Python would see at the call. A name that is called is
    never a column, so columns may be named ``C``, ``I`` or ``log``. ``df$x`` is the data's column
    ``x``, unless your table ``df`` holds other values there, which are then matched by label.
    ``splines::ns`` is ``ns``. A variable is the same whatever its quotes, spaces and order of
    keywords, and keeps its first spelling. Between two integers or two booleans, as in
    ``flags & 4 == 4``, ``&`` acts before a comparison, as in Python.

    **Values.** In a comparison or as a level, a float32 is the decimal that was typed: 0.2 is not
    above 0.2. It keeps its exact value in an expression that reads float32 numbers from a container
    or function of yours. Floats that agree to 14 digits and 7 decimals are one level. An undefined
    value is an error even within a longer expression, such as ``np.log(z).diff()``, unless the
    expression replaces it. Within your own function it draws a warning, and counts as missing.

    **Absorbed factors.** A row whose level is missing is dropped. A level with a single row stays:
    that row is fitted exactly, and counts in ``nobs``. The summary names a column of which
    absorbing leaves only a float32's rounding. Between two booleans a bar still means "or", with a
    warning: write ``y ~ p | C(q)`` to absorb ``q``.

    **Vectors.** A Series is refused if duplicate labels make its match ambiguous. It may lack the
    rows that the fit drops anyway, so weights can come from a first fit.

    **Later changes** to the table, or to an array behind it, do not reach the fit, with two
    exceptions. Writes that bypass pandas 3, as to an array wrapped with ``copy=False``, do. And
    unused columns of over ten million values in all are not copied: those of Arrow and Polars are
    still shared, and those of pandas 2 are left out, so ``update`` needs ``data=`` to add them.

    **Chunks.** A dataset keeps its scan options, and a Scanner its columns and filter too. Parquet
    is read a few row groups at a time. A filtered dataset, or another format, is left to Arrow's
    scanner, which may read some hundreds of MB ahead. An expression that would differ by chunk is
    found by the names it calls, and by trying it on part of each chunk; code that depends on a
    chunk's dtype, such as ``k.astype(str)``, can escape both. A changed source is found by its row
    count, by checksums if the formula has factors or transforms, and by the residuals in a robust
    covariance's pass. A stateful transform of your own holds its column in memory while it learns.
    The progress bar has a total if the source knows its rows, and otherwise from the second pass.

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.ols("premium ~ claims", bh.datasets.load("insurance"))
    >>> fit.params.round(4).to_dict()
    {'Intercept': 36.4286, 'claims': 0.0589}
    """
    fit_options = FitOptions(
        RowOptions(weights, freq_weights, subset, missing), solver, trusted, progress=progress
    )
    return Fit(fit_model(formula, data, fit_options, CallerScope()))


def gls(formula: str, data: Any, sigma: Any, **options: Any) -> Fit:
    """Fit by generalised least squares.

    Parameters
    ----------
    formula, data
        As in `ols`; the data must be in memory.
    sigma : matrix, vector or str
        The errors' covariance up to scale, with a row per row of the data: a positive definite
        matrix, or its diagonal as a vector or a column's name.
    **options
        ``subset``, ``missing``, ``solver`` and ``trusted``, as in `ols`.

    Returns
    -------
    Fit

    Notes
    -----
    Rows that are dropped leave ``sigma`` too. Sums of squares and R² are those of the whitened
    data, and ``resid`` is observed less fitted. Predictions do not use any correlation between new
    and old errors. A prediction interval needs ``weights=``: the inverse of each new row's
    variance, on the scale of ``sigma``.

    Examples
    --------
    >>> import betahat as bh
    >>> houses = bh.datasets.load("houses")
    >>> bh.gls("price ~ flr", houses, sigma="flr").params.round(3).to_dict()
    {'Intercept': 33.194, 'flr': 0.021}
    """
    if sigma is None:
        raise DataError("sigma is None. Give the errors' covariance, or use bh.ols.")
    fit_options = fit_options_from(
        "gls", options, ("weights", "freq_weights", "progress"), sigma=sigma
    )
    return Fit(fit_model(formula, data, fit_options, CallerScope()))


def ols_many(formula: str, data: Any, **options: Any) -> dict[str, Fit]:
    """Fit several responses with one factorisation, on the rows that are complete in all.

    Parameters
    ----------
    formula : str
        Such as ``"y + z ~ x1 + x2"``.
    data, **options
        As in `ols`.

    Returns
    -------
    dict of Fit
        By response.

    Examples
    --------
    >>> import betahat as bh
    >>> fits = bh.ols_many("price + rms ~ flr", bh.datasets.load("houses"))
    >>> {name: round(fit.rsquared, 2) for name, fit in fits.items()}
    {'price': 0.54, 'rms': 0.55}
    """
    models = fit_models(formula, data, fit_options_from("ols_many", options), CallerScope())
    return {name: Fit(model) for name, model in models.items()}


def anova_lm(*fits: Fit, typ: int | str = 1, robust: str | None = None) -> pd.DataFrame:
    """`Fit.anova` of one fit or `compare` of several, with statsmodels' labels.

    Parameters
    ----------
    *fits : Fit
    typ : {1, 2, 3}
        The type, for one fit.
    robust : {"hc0", "hc1", "hc2", "hc3"}, optional
        A covariance for Wald tests of Type 2 or 3.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
    >>> bh.anova_lm(fit, typ=2)["F"].round(1).tolist()
    [15.6, 92.0, 4.1, nan]
    """
    from betahat.analysis import sandwiches
    from betahat.analysis.anova import read_type
    from betahat.models.linear import nested
    from betahat.models.linear.anova import anova

    kind, models = read_type("typ", typ), [model_of(fit) for fit in fits]
    if robust is not None:
        models = [sandwiches.robust(model, robust) for model in models]
    if len(models) != 1:
        labels = {"df": "df_diff", "sum_sq": "ss_diff", "statistic": "F", "p_value": "Pr(>F)"}
        frame = (
            nested.compare_nested(models).to_frame().rename(columns=labels).reset_index(drop=True)
        )
        return frame.fillna({"df_diff": 0}).astype(float)
    frame = (
        anova(models[0], kind).to_frame().rename(columns={"statistic": "F", "p_value": "PR(>F)"})
    )
    columns = ["df", "sum_sq", "mean_sq"] if kind == 1 else ["sum_sq", "df"]
    return frame[[*columns, "F", "PR(>F)"]].set_axis([*frame.index[:-1], "Residual"]).astype(float)
