"""`Result`: the methods that every kind of fit has, each of which only delegates.

A kind subclasses it with its own `Estimate`, a summary, and a way to be fitted again. What few
scripts need is imported on use, to keep ``import betahat`` quick.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, cast

import numpy as np
import pandas as pd

from betahat import registry
from betahat.analysis import hypotheses, restrictions
from betahat.analysis.coefficients import coefficient_frame, df_of_params, params_of
from betahat.analysis.fixed_effects import FixedEffects, fixed_effects
from betahat.analysis.prediction import predict, predict_interval
from betahat.analysis.restrictions import multiplier_frame
from betahat.analysis.tests import FTest
from betahat.core.equations import read_relations
from betahat.core.estimate import Estimate, Kind
from betahat.core.names import in_any_spelling
from betahat.core.saving.pickling import Pickled
from betahat.errors import BetahatError, ModelError, nearest, warn
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.update import Call, updated_call
from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import t_p_value
from betahat.output.files import PathLike
from betahat.output.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from betahat.analysis.comparisons import Pairwise
    from betahat.analysis.plots.kinds import Plot
    from betahat.core.saving.fields import Reading


def public_names(owner: object) -> list[str]:
    return [name for name in dir(owner) if not name.startswith("_")]


class Signposts:
    def _instead_of(self, name: str) -> str | None:
        """What to use for a name that belongs to another kind of result."""
        return None

    if not TYPE_CHECKING:  # or every misspelling would pass the type checker

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # a property failed; let its own error be seen
                return object.__getattribute__(self, name)
            message = f"{type(self).__name__!r} object has no attribute {name!r}."
            if name.startswith("_"):
                raise AttributeError(message)
            advice = self._instead_of(name)
            if advice is None and (close := nearest(name, public_names(self))):
                advice = f"Did you mean {close!r}?"
            raise AttributeError(message if advice is None else f"{message} {advice}")


class Result(Pickled, Signposts, ABC, Generic[Kind]):
    """A fitted model of any kind. It never changes: its methods return new objects.

    :the model: summary, formula, terms, nobs, n_dropped
    :coefficients: params, bse, tvalues, pvalues, conf_int, cov_params, aliased
    :tests: anova, t_test, f_test
    :means: cell_means, marginal_means, pairwise, contrast, dunnett, simple_effects, slopes
    :rows: fittedvalues, resid, predict, plot
    :keeping: update, save

    What has no meaning for a kind of fit is a `ModelError` that says why.
    """

    _kind: ClassVar[Any]  # the class of `_model`
    _generality: ClassVar[int] = 1  # of the fits that `compare` is given, the most general decides

    def __init__(self, model: Kind) -> None:
        self._model = model

    # What a kind supplies, or may override.

    @abstractmethod
    def summary(self) -> Table:
        """The table that the fit prints as."""

    @abstractmethod
    def _fit_again(self, call: Call) -> "Result[Any]":
        """A fit of this kind and with this one's options, for `update`."""

    @property
    def _estimate(self) -> Estimate:
        """The model of the coefficients and their errors. A fit that has none raises the reason."""
        return self._model

    def _plots(self) -> "Mapping[str, Plot]":
        from betahat.analysis.plots.kinds import PLOTS

        return PLOTS

    def _compare(self, fits: "Sequence[Result[Any]]") -> Table:
        raise ModelError(
            "A fit of this kind has no single likelihood or sum of squares to compare. Test "
            "the terms with anova() or f_test() on the larger fit."
        )

    def _state(self, whole: bool = True) -> dict[str, Any]:
        from betahat.core.saving.estimate import estimate_state

        return estimate_state(self._model, whole)

    @classmethod
    def _from_state(cls, state: dict[str, Any], reading: "Reading") -> Self:
        from betahat.core.saving.estimate import restore_estimate

        return cls(restore_estimate(cls._kind, state, reading))

    def _instead_of(self, name: str) -> str | None:
        if not hasattr(registry.class_named("betahat-fit"), name):
            return None
        return f"That belongs to a least-squares fit. This one has {', '.join(public_names(self))}."

    # Coefficients.

    def _by_coefficient(self, values: Array) -> "pd.Series[float]":
        return pd.Series(values, in_any_spelling(self._model.design.layout.index()), copy=False)

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self._model.design.formula

    @property
    def terms(self) -> list[str]:
        """The terms on the right, in R's order and without the intercept."""
        return [term.name for term in self._model.design.layout.predictors]

    @property
    def nobs(self) -> int:
        """The number of rows used, each as often as its frequency weight."""
        return self._model.totals.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._model.totals.n_dropped

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients; NaN where aliased.

        ``params[name]`` takes any spelling of a name: ``b:a`` for ``a:b``, ``I(x^2)`` for
        ``I(x ** 2)``, and ``firm[T.2]`` for ``C(firm)[T.2]``.
        """
        return self._by_coefficient(params_of(self._estimate))

    @property
    def bse(self) -> "pd.Series[float]":
        """The coefficients' standard errors."""
        return self._by_coefficient(self._estimate.std_errors.copy())

    @property
    def tvalues(self) -> "pd.Series[float]":
        """Each coefficient over its standard error."""
        return self._by_coefficient(
            ratio(self._estimate.solution.params, self._estimate.std_errors)
        )

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values from the t distribution, or the normal if the scale is known."""
        return self._by_coefficient(
            t_p_value(self.tvalues.to_numpy(), df_of_params(self._estimate))
        )

    @property
    def aliased(self) -> list[str]:
        """The columns that are linear combinations of earlier ones."""
        return self._estimate.aliased_names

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

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> fit.conf_int().loc["flr"].round(4).tolist()
        [0.0067, 0.0305]
        """
        frame = coefficient_frame(self._estimate, alpha)[["lower", "upper"]]
        frame.index = in_any_spelling(frame.index)
        return frame

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients; NaN where aliased.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> fit.cov_params().loc["rms", "rms"].round(3).item()
        2.39
        """
        rows, columns = (in_any_spelling(self._estimate.design.layout.index()) for _ in range(2))
        return pd.DataFrame(self._estimate.params_covariance(), rows, columns)

    # Tests.

    def t_test(
        self, hypothesis: Any, alternative: str = "two-sided", *, r: Any = None, alpha: float = 0.05
    ) -> Table:
        """Test functions of the coefficients, one at a time.

        Parameters
        ----------
        hypothesis : str, list of str, array or DataFrame
            Equations such as ``"flr = 2 * rms"`` or ``"gar / flr = 100"``, or the matrix of
            R β = r. Without ``=``, the null value is 0.
        alternative : {"two-sided", "less", "greater"}
            How the left side differs from the right. A one-sided test has a one-sided interval.
        r : array, optional
            The null values, if ``hypothesis`` is a matrix.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Table
            A row per equation, with the columns of `summary`.

        Notes
        -----
        **Text** is parsed, and never run as code. Spacing does not matter. Commas, semicolons and
        new lines separate equations, which may stand in brackets: ``"(x = 0), (z = 0)"``. A line
        that ends with an operator continues, as does one before a line that begins with ``+`` or
        ``-``. But if both lines have an ``=``, a ``-`` begins a new equation and a ``+`` is
        refused. A comma between digits, as in ``1,000``, is refused unless each side has an ``=``.

        **Matrices.** An array's columns follow ``params``. A DataFrame, or one row as a dict, is
        matched by name, and names that are left out are 0.

        **Nonlinear equations** may use ``*``, ``/``, ``^``, ``exp``, ``log`` and ``sqrt``, and are
        tested by the delta method, whose result depends on how they are written. A denominator
        whose interval includes 0 draws a warning. If ``log(x)`` is the name of a coefficient, it
        means that coefficient, and ``log((x))`` is the log of the coefficient ``x``.

        What is not estimable is a `ModelError`.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + gar + st", bh.datasets.load("houses"))
        >>> fit.t_test("st - gar, st / flr")["std_error"].round(1).tolist()
        [3.9, 235.0]
        """
        return hypotheses.t_test(self._estimate, hypothesis, r, alternative, alpha)

    def f_test(self, R: Any, r: Any = None) -> FTest:
        """Test equations among the coefficients jointly, with this fit's covariance.

        Parameters
        ----------
        R, r
            Equations, as in `t_test`.

        Returns
        -------
        Table
            With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Notes
        -----
        A term's name stands for all its coefficients, and of those the estimable part is tested. If
        the term is part of an interaction, its coefficients depend on the coding of the other
        variables: `anova` tests the main effect. Equations that follow from the others add no df.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("weight ~ group", bh.datasets.load("plant_growth"))
        >>> round(fit.f_test("group").pvalue, 4)
        0.0159
        """
        return hypotheses.f_test(self._estimate, R, r)

    def anova(self, type: int | str = 3) -> Table:
        """A Wald test of each term.

        Parameters
        ----------
        type : {3, 2, 1}
            3 tests each term after all others, under sum-to-zero coding. 2 tests each after all
            that do not contain it. 1 adds terms in order.

        Returns
        -------
        Table
            By term: ``df, df_denom, statistic, p_value``.

        Notes
        -----
        Type 3 tests a term where any covariate that it interacts with is zero, and a footnote says
        so. With empty cells Type 3 is a `ModelError` that names them. In a nested layout, ``a /
        b``, the subgroups may have their own labels and differ in number: Type 3 then weights the
        subgroups of each group equally, and the fit reports their empty columns as aliased.

        A term's ``df`` is the rank that it adds. A term that adds none keeps its row, with ``df``
        0. A robust fit has Types 2 and 3 only, and a restricted fit has no table. No type needs the
        rows.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.robust("HC3").anova(type=2)["statistic"]["dose"].round(1).item()
        79.5
        """
        from betahat.analysis.anova import read_type, wald_anova

        return wald_anova(self._estimate, read_type("type", type))

    # Means.

    def cell_means(self, factors: str | Sequence[str] | None = None) -> Table:
        """The observed count, weighted mean and standard deviation of each cell.

        Parameters
        ----------
        factors : str or list of str, optional
            By default all of the model's factors.

        Returns
        -------
        Table
            ``count, mean, std``, by cell.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.cell_means("supp")["mean"].round(2).to_dict()
        {'OJ': 20.66, 'VC': 16.96}
        """
        from betahat.analysis import groups

        return groups.cell_means(self._model, factors)

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
        scale: str = "model",
    ) -> Table:
        """Means with equal weights over the other factors, and covariates at their means.

        Parameters
        ----------
        factor : str or list of str
            One factor or several, each by its name in the formula or by its column.
        by : str or list of str, optional
            Factors to hold at each of their levels.
        alpha : float
            0.05 gives 95% intervals.
        at : dict, optional
            Where covariates stand in place of their means, by column: ``{"x": 8}``. A list of
            values gives rows for each, and the covariate may then be named like a factor.
        scale : {"model", "response"}
            "response" undoes the link, or else a log or a square root of the response.

        Returns
        -------
        Table
            ``estimate, std_error, df, lower, upper``, by level.

        Notes
        -----
        These rules hold for all the methods of means and comparisons.

        Covariates stand at their means, ignoring precision weights, and ``log(x)`` at the log of
        the mean of ``x``. A variable that depends on other rows, such as ``x.shift(1)``, stands at
        its own mean, with a warning if it is a square, a product or a curve. A fit that the first
        release saved may lack a column's mean, and then asks for ``at``. A factor that shares its
        column with another variable, as in ``C(k) + k:x``, cannot vary alone and is refused.

        A nested factor is averaged over the levels that occur within each level of its parent, and
        is listed under its parent. Nesting is read from the formula, as in ``line / sire``, or from
        the labels, as in ``line + sire`` where each sire has one line.

        What involves an empty cell is NaN, with the reason. Robust covariances and restrictions are
        honoured: a difference that the model fixes has a standard error of 0 and no test. No rows
        are needed, so chunked and loaded fits work. With absorbed factors there are differences and
        slopes but no means, and the effect of what is constant within absorbed groups is NaN.

        ``scale="response"`` undoes ``log(y)`` in any base, ``log(y + 1)``, ``log1p(y)``,
        ``sqrt(y)``, ``sqrt(y + 0.5)`` and ``I(y**0.5)``. Estimates and limits are transformed back,
        and standard errors come from the delta method.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.marginal_means("dose", by="supp")["estimate"]["VC"].round(2).tolist()
        [7.98, 16.77, 26.14]
        """
        from betahat.analysis import means

        return means.marginal_means(self._estimate, factor, by, alpha, at=at, scale=scale)

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        adjust: str = "tukey",
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        scale: str = "model",
    ) -> "Pairwise":
        """Compare all pairs of marginal means, on the model's own error term.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`. Each level of ``by`` is its own family of comparisons.
        adjust : {"tukey", "holm", "bonferroni", "scheffe", "none"}
            The adjustment of p-values and intervals. Holm's intervals are Bonferroni's.
        alpha : float
            0.05 gives simultaneous 95% intervals.
        at : dict, optional
            As in `marginal_means`.
        slope : str, optional
            A covariate: compare its slopes, and not the means.
        scale : {"model", "response", "sd"}
            "response" gives ratios if the model's scale is a log or a logit, and otherwise
            differences of the means that are transformed back. "sd" gives Cohen's d.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, with ``letters()`` and
            ``letter_table()``.

        Notes
        -----
        Pairs that cannot be estimated still count towards the size of their family, which may have
        up to 500,000 pairs. A nested factor is compared over all its levels, unless ``by`` names
        its parent.

        On the response's scale, ``log(y + 1)`` gives ratios of ``y + 1``, and the tests are those
        of the logs. A square root gives differences that are tested by the delta method, as after
        ``emmeans::regrid``.

        Cohen's d is a difference over the residual standard deviation, which under weights is that
        of a row of weight 1. Its limits invert the noncentral t and are not adjusted; the p-values
        are. It needs independent normal errors, so robust covariances and models with several error
        terms are refused.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> pairs = fit.pairwise("dose", by="supp")
        >>> pairs["p_value"]["OJ", "1.0 - 2.0"].round(3).item()
        0.106
        >>> pairs.letters()["OJ"].tolist()
        ['b', 'a', 'a']
        """
        from betahat.analysis import comparisons

        return comparisons.pairwise(
            self._estimate, factor, by, adjust, alpha, at=at, slope=slope, scale=scale
        )

    def contrast(
        self,
        factor: str | Sequence[str],
        contrasts: str | Mapping[str, Any],
        by: str | Sequence[str] | None = None,
        adjust: str = "none",
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
        scale: str = "model",
    ) -> Table:
        """Test chosen contrasts of marginal means.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`. Each level of ``by`` is its own family.
        contrasts : dict, "consecutive" or "poly"
            ``{name: weights}``, where the weights are a list in the order of the levels or a dict
            by level. "consecutive" is each level less the one before. "poly" is all orthogonal
            trends, spaced by the levels' values if those are numbers, dates or durations.
        adjust : {"none", "holm", "bonferroni", "scheffe"}
            The adjustment of p-values and intervals. Holm's intervals are Bonferroni's.
        alpha : float
            0.05 gives 95% intervals.
        at : dict, optional
            As in `marginal_means`.
        scale : {"model", "response"}
            As in `pairwise`.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by contrast.

        Notes
        -----
        Weights that do not sum to zero draw a warning. A list of weights follows the rows of
        `marginal_means`. For an interaction contrast, name several factors and give weights by
        cell, as in ``{("OJ", 0.5): 1, ("VC", 0.5): -1, ...}``.

        A trend's weights have unit length, as in R's ``contr.poly``, so its estimate is not a
        slope. Text levels are equally spaced, with a warning if they seem to sort out of order, as
        "day12" does before "day2".

        As in emmeans, Scheffé's adjustment covers all combinations of the contrasts in the table.
        For a contrast that the data suggested, include enough others to span all the differences
        among the levels.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> table = fit.contrast("dose", {"high - low": {2: 1, 0.5: -1}}, by="supp")
        >>> table["estimate"].round(2).tolist()
        [12.83, 18.16]
        """
        from betahat.analysis.contrasts import contrast

        return contrast(self._estimate, factor, contrasts, by, adjust, alpha, at, scale)

    def dunnett(
        self,
        factor: str | Sequence[str],
        control: Any = None,
        by: str | Sequence[str] | None = None,
        alternative: str = "two-sided",
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
        scale: str = "model",
    ) -> Table:
        """Compare each level's marginal mean with a control's, by Dunnett's method.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`. Each level of ``by`` is its own family.
        control : level, optional
            By default the factor's reference level. For several factors, a tuple of levels.
        alternative : {"two-sided", "less", "greater"}
            How a level differs from the control. A one-sided test has a one-sided interval.
        alpha : float
            0.05 gives simultaneous 95% intervals.
        at : dict, optional
            As in `marginal_means`.
        scale : {"model", "response"}
            As in `pairwise`.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, for each level less the
            control.

        Notes
        -----
        The p-values and limits come from the multivariate t distribution with the comparisons' own
        correlations, and are the same on every run. For independent means, of groups of any sizes,
        they are exact. Covariates, unbalanced blocks and robust covariances correlate the means.
        The p-values are then good to about five decimals for a few levels and three for many, and a
        family may have up to 200 comparisons. Comparisons that have no test do not count towards
        the family.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.dunnett("dose", control=0.5, by="supp")["estimate"]["VC"].round(2).to_dict()
        {'1.0 - 0.5': 8.79, '2.0 - 0.5': 18.16}
        """
        from betahat.analysis.contrasts import dunnett

        return dunnett(self._estimate, factor, control, by, alternative, alpha, at, scale)

    def simple_effects(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str],
        *,
        at: Mapping[str, Any] | None = None,
    ) -> Table:
        """Test that a factor's marginal means are equal, at each level of another.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`.
        at : dict, optional
            As in `marginal_means`.

        Returns
        -------
        Table
            ``df, df_denom, statistic, p_value``: an F test for each level of ``by``.

        Notes
        -----
        Where a cell is empty, the remaining levels are tested, on fewer df.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.simple_effects("supp", by="dose")["p_value"].round(3).to_dict()
        {0.5: 0.002, 1.0: 0.001, 2.0: 0.961}
        """
        from betahat.analysis.contrasts import simple_effects

        return simple_effects(self._estimate, factor, by, at)

    def slopes(
        self,
        x: str,
        by: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
    ) -> Table:
        """The derivative of the marginal mean in a covariate, as R's ``emmeans::emtrends``.

        Parameters
        ----------
        x : str
            A numeric column. All the terms that use it, such as ``log(x)``, take part.
        by : str or list of str, optional
            Factors to hold at each of their levels. The others are averaged with equal weights.
        alpha : float
            0.05 gives 95% intervals.
        at : dict, optional
            As in `marginal_means`. It may hold ``x`` itself, for the slope of a curve.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by level.

        Notes
        -----
        The slope of a curve is taken at the column's mean, or where ``at`` says. ``emtrends`` takes
        a finite step by default, so on a curve it differs slightly. A corner or a jump has no
        slope, and is an error. A slope in a date is per day. ``slopes("log(dose)")`` is the slope
        in the computed variable, if no other variable uses its column.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> fit.slopes("dose", by="supp")["estimate"].round(2).to_dict()
        {'OJ': 7.81, 'VC': 11.72}
        """
        from betahat.analysis import means

        return means.slopes(self._estimate, x, by, alpha, at)

    # Rows.

    @property
    def fittedvalues(self) -> "pd.Series[float]":
        """The fitted values of the rows used, with any offset."""
        rows = self._model.measured_rows("fittedvalues")
        return pd.Series(self._model.fitted(rows), rows.index(), copy=False)

    @property
    def resid(self) -> "pd.Series[float]":
        """Observed less fitted, unweighted, unless the kind of fit says otherwise."""
        rows = self._model.measured_rows("resid")
        return pd.Series(self._model.residuals_of(rows), rows.index(), copy=False)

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

        Notes
        -----
        New columns must be of the fitted kind, though 0 and 1 may stand for booleans and the
        reverse. Dates in another zone or unit are converted; those that gain or lose a zone are
        refused. A function of yours, or a global that it reads, is checked for changes on a few
        fitted rows. A saved file has no rows, so it tries made-up ones, if the columns are numeric.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> fit.predict({"flr": [900, 1500], "rms": [5, 7]}).round(1).tolist()
        [51.6, 63.9]
        """
        return predict(self._model if new is None else self._estimate, new)

    def plot(
        self,
        kind: str = "diagnostics",
        x: str | Sequence[str] | None = None,
        *,
        by: str | None = None,
        alpha: float = 0.05,
        labels: int = 3,
        letters: bool = False,
        sort: bool = False,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the fit or its diagnostics. This needs Matplotlib.

        Parameters
        ----------
        kind : str
            "diagnostics" is a panel of "residuals" and "qq". "fit" is the curve along a column. The
            others are "coefficients", "interaction" (observed cell means) and "marginal_means".
            A `Fit` adds "scale_location" and "influence" to the panel, "leverage" and "cooks_d" by
            row, "added_variable", "half_normal" for two-level factorials, and "contour".
        x : str or list of str, optional
            For "fit", a numeric column. For "interaction" and "marginal_means", a factor;
            "interaction" by default draws the model's first interaction. For "added_variable" and
            "coefficients", terms or coefficients; by default all. For "contour", two columns.
        by : str, optional
            For "fit", "interaction" and "marginal_means": a factor, with a line for each level.
        alpha : float
            0.05 gives 95% intervals and bands.
        labels : int
            How many of the most extreme rows to label, in plots of residuals or influence.
        letters : bool
            For "marginal_means": True writes the letters of Tukey's comparisons beside the means.
        sort : bool
            For "marginal_means" and "interaction": True orders the levels from the largest mean
            down. With ``by``, the order is that of the average over the lines.
        at : dict, optional
            For "marginal_means": one value for each covariate that is not to stand at its mean.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single plot.

        Returns
        -------
        matplotlib.figure.Figure

        Notes
        -----
        "interaction" draws the first interaction that has the ``x`` or ``by`` that you name, or the
        first two factors of a model that has none. For a covariate and a factor it draws the "fit"
        plot, with a line for each level. ``by`` takes up to 20 levels, and with more than five
        lines "fit" leaves out its bands. "coefficients" shows up to 100, and "added_variable" up to
        20.

        Levels that do not fit side by side turn the plot sideways, and the figure grows to hold
        them. Beyond 100 levels only some are named, and the axis says so. On your own axes the
        names get smaller instead, and then fewer: make the figure with ``layout="constrained"``. A
        long name wraps, and a name that must be shortened keeps the part that tells it from the
        others. Row labels move aside from each other, and one that finds no free place is left out.

        Beyond 3,000 rows a scatter keeps one point for each cell of a fine grid, darker where the
        cell is crowded, so lone points stay visible. A row with a frequency weight is drawn once.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
        >>> figure = fit.plot("marginal_means", "dose", by="supp", letters=True)
        >>> figure.axes[0].get_xlabel()
        'dose'
        """
        from betahat.analysis.plots.kinds import Request, choose_plot

        asked = Request(x, by, alpha, labels, letters, ax, sort, at)
        plot = choose_plot(self._plots(), kind, asked)
        return plot.draw(self._estimate if plot.needs_errors else self._model, asked)

    # Keeping.

    def update(self, formula: str | None = None, data: Any = None) -> Self:
        """Fit a changed formula, or other data, with the same options.

        Any restrictions and the kind of covariance are kept too.

        Parameters
        ----------
        formula : str, optional
            Each ``.`` stands for that side of the present formula, as in ``". ~ . - rms"``.
        data : table, optional
            By default the data as they were when this model was fitted.

        Returns
        -------
        fit of the same kind

        Notes
        -----
        The terms that ``.`` carries over keep the values of your variables, and a term that is
        written out reads them as they are now. Absorbed factors are carried over too, and
        ``". ~ . | . + year"`` changes them.

        Examples
        --------
        >>> import betahat as bh
        >>> houses = bh.datasets.load("houses")
        >>> fit = bh.ols("price ~ flr + rms", houses)
        >>> fit.update(". ~ . - rms").formula
        'price ~ flr'
        >>> fit.update(data=houses[:20]).nobs
        20
        """
        return cast(Self, self._fit_again(self._updated_call(formula, data)))

    def _updated_call(self, formula: str | None, data: Any) -> Call:
        model = self._model
        sample, absorbed = model.require_sample("update()"), model.absorbed
        clusters = model.covariance and model.covariance.options.get("groups")
        return updated_call(
            model.design,
            sample,
            formula,
            data,
            () if absorbed is None else absorbed.levels.terms,
            () if absorbed is None else absorbed.specs.values(),
            clusters if isinstance(clusters, list | tuple) else [clusters],
        )

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON, atomically and without its rows. See `load`.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import betahat as bh
        >>> import tempfile
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/price.json")
        ...     bh.load(f"{folder}/price.json").params.equals(fit.params)
        True
        """
        from betahat.core.saving.files import save_file
        from betahat.output.export import EXTENSIONS

        if Path(path).suffix.lower() in EXTENSIONS:
            warn(
                "save() writes the model itself, as JSON, whatever the file's name. For a table in "
                "this format use fit.summary().save(path)."
            )
        with np.errstate(all="ignore"):  # saving reports any overflow
            state = self._state(whole=False)
        save_file(path, self._saved_name(), state, self._model.design)

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        from betahat.core.saving.fields import PICKLE

        return cls._from_state(state, PICKLE)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def _shown(self) -> Table:
        return self.summary()

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __deepcopy__(self, memo: Any) -> Self:
        return self.__copy__()  # nothing in a fit can change, so sharing is safe


class Regression(Result[Kind]):
    """A fit whose rows have scores of their own: it can be restricted, and made robust."""

    def restrict(self, R: Any, r: Any = None, *, relation: str | Sequence[str] = "=") -> Self:
        """Fit under linear restrictions, in addition to any that already hold.

        Parameters
        ----------
        R : str, list of str, array or DataFrame
            Equations and inequalities such as ``"flr = 2 * rms, 0 <= bdr <= gar"``, or the matrix
            of R β = r. An array's columns follow ``params``; a DataFrame's are matched by name.
        r : array, optional
            The right side, if ``R`` is a matrix. By default zeros.
        relation : {"=", ">=", "<="}, or a list with one for each row
            How R β stands to r.

        Returns
        -------
        fit of the same kind
            With `binding` and `multipliers`, and under equalities alone `restriction_test`.

        Notes
        -----
        Restrictions must be linear. `t_test` has the rules for text. Redundant restrictions are
        dropped with a warning, and those that cannot all hold are a `ModelError`, which names some
        that conflict.

        **The result.** Its rank counts the free coefficients. Its covariance, predictions,
        influence, robust errors and further restrictions all obey R β = r. R² is centred if the
        constant is left free, and can be negative. ``fvalue`` is a `ModelError` unless the model
        without predictors obeys the restrictions. The tests of the multipliers use the unrestricted
        model's covariance, so for one restriction t² is the F of `restriction_test`.

        **Aliased columns.** Equalities may identify a rank-deficient design, as effects that sum to
        zero do for an intercept with every indicator. Those that only identify add no df to the
        test. An inequality on aliased coefficients is refused, unless an equality identifies them.

        **Inequalities.** Levels that an order ties differ by exactly 0: they have no p-value, and
        share a letter. `update` and a further `restrict` solve afresh, so what bound before may
        come free.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + gar + st", bh.datasets.load("houses"))
        >>> fit.restrict("st = 2 * gar").params[["gar", "st"]].round(2).tolist()
        [4.31, 8.62]
        """
        from betahat.analysis.sandwiches import with_covariance_of

        model = self._model
        relations = read_relations(model.design.layout.names, R, r, relation, model.design)
        restricted = restrictions.restrict(model, *relations)
        return type(self)(with_covariance_of(restricted, model))

    def _restricted(self, what: str) -> Estimate:
        solution = self._model.solution
        if solution.restrictions is None and solution.inequalities is None:
            raise ModelError(f"{what} belongs to a restricted fit. Call restrict() first.")
        return self._model

    @property
    def binding(self) -> list[str]:
        """The restrictions that hold with equality: the equalities, then the bounds reached."""
        return restrictions.binding(self._restricted("binding"))

    @property
    def restriction_test(self) -> FTest:
        """The F test of all the restrictions against the unrestricted model."""
        return restrictions.restriction_test(self._restricted("restriction_test"))

    @property
    def multipliers(self) -> "pd.Series[float]":
        """λ in X'Xβ + R'λ = X'y, by restriction; 0 for an inequality that has no effect."""
        return multiplier_frame(self._restricted("multipliers"))["estimate"].rename(None)

    def robust(self, kind: str = "HC3", *, groups: Any = None, maxlags: int | None = None) -> Self:
        """The same fit with a sandwich covariance, which all its tests then use.

        Parameters
        ----------
        kind : {"HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC"}
            With several absorbed factors, "HC2" and "HC3" are not available.
        groups : str, vector, list of those, or DataFrame
            For "cluster" and "CR2": a column's name, a combination such as ``"region:year"``, or a
            label per row of the data or of the rows used. A MultiIndex gives its combinations. For
            "cluster", two to four, as in ``["firm", "year"]``, cluster in those ways at once.
        maxlags : int
            For "HAC": the last lag with a Bartlett weight.

        Returns
        -------
        fit of the same kind

        Notes
        -----
        Where the covariance is singular, as with too few clusters, the errors and tests that it
        leaves no variance are NaN.

        **HC.** A row of leverage 1 is named: in an error for HC2 and HC3, which are then undefined,
        and in a warning for HC0 and HC1.

        **HAC** is R's ``NeweyWest(prewhite = FALSE, adjust = FALSE)``. It takes the rows used as
        consecutive, in the data's order.

        **Clusters.** With G clusters and n rows, least squares' covariance is multiplied by G / (G
        - 1) × (n - 1) / (n - K), as in R's ``vcovCL(type = "HC1")``. K is the rank, except that
        absorbed factors which are nested in the clusters count as one column in all, as in fixest.
        Two ways give the sum of their own covariances less that of their intersection, each with
        its own G. That difference can be negative, most often where a way has few clusters. The
        standard error is then NaN, and so is any F test that involves a negative variance.

        **CR2** is clubSandwich's, with a working covariance of I, also under weights. For
        correlated errors that is the covariance of the whitened rows. A GLM has its family's
        variances instead, and needs the data in memory. An M-estimate has no CR2. t
        tests have Satterthwaite's df, and joint tests are its HTZ approximation. The clusters times
        the square of the columns may not exceed 30 million. Each absorbed level counts as a column,
        except those of the largest factor that is nested in the clusters; without weights, none
        counts if all the factors are nested. Weights double the columns, and add two for each
        nested level of the largest cluster.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + gar + st", bh.datasets.load("houses"))
        >>> fit.robust("HC3").bse.round(3).to_dict()
        {'Intercept': 3.905, 'flr': 0.005, 'gar': 1.755, 'st': 2.994}
        """
        from betahat.analysis.sandwiches import robust

        return type(self)(robust(self._model, kind, groups, maxlags))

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

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
        >>> fit.predict_interval({"flr": [900], "rms": [5]}, kind="prediction").round(1)
           estimate  std_error  lower  upper
        0      51.6        9.2   32.6   70.5
        """
        return predict_interval(self._model, new, kind, alpha, weights)

    def fixed_effects(self) -> FixedEffects:
        """The effects of the factors right of the bar.

        The first factor carries the constant. Each later one is zero at its first level, in each
        connected component.

        Returns
        -------
        Table
            ``estimate``, ``weight`` (a level's rows, or their total weight) and ``component``, by
            factor and level. ``["firm"]`` is a Series of that factor's effects.

        Notes
        -----
        With three or more factors, a level's ``component`` refers to the other factor that splits
        its own into most parts.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.ols("distance ~ age | child", bh.datasets.load("dental_growth"))
        >>> fit.fixed_effects()["child"].head(2).round(2).to_dict()
        {'F01': 14.11, 'F02': 15.74}
        """
        return fixed_effects(self._model)

    def update(self, formula: str | None = None, data: Any = None) -> Self:
        from betahat.analysis.sandwiches import with_covariance_of

        old, new = self._model, super().update(formula, data)._model
        return type(self)(with_covariance_of(restrictions.carry_over(old, new), old))

    update.__doc__ = Result.update.__doc__


def require_result(fit: Any) -> Result[Any]:
    """For functions that take whole fits."""
    if not isinstance(fit, Result):
        advice = (
            " For a result of betahat.compat, pass its .native." if hasattr(fit, "native") else ""
        )
        raise BetahatError(
            f"Expected a fit from bh.ols or bh.aov, not a {type(fit).__name__}.{advice}"
        )
    return fit


def compare(*fits: Result[Any]) -> Table:
    """Test nested models against each other.

    Parameters
    ----------
    *fits
        Two or more, in any order, with the same rows, response and weights.

    Returns
    -------
    Table
        From the smallest model up. Least-squares fits are tested on the largest one's error term,
        with ``df_resid, ssr, df, sum_sq, statistic, p_value``.

    Notes
    -----
    With the rows in memory, nesting is checked numerically: ``I(x + z)``, an offset or a
    restriction is seen to lie within ``x + z``. Chunked and loaded fits are checked by their terms,
    their levels and their columns' sums.

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth"))
    >>> bh.compare(fit, fit.update(". ~ . - supp:dose"))["p_value"][2].round(4).item()
    0.0219
    """
    if len(fits) < 2:
        raise ModelError("Give at least two fits to compare. For one, use fit.anova().")
    return max(map(require_result, fits), key=lambda fit: fit._generality)._compare(fits)


def load(path: PathLike, trusted: bool = False) -> Any:
    """Open a model that ``save`` wrote.

    Parameters
    ----------
    path : str or path
    trusted : bool
        True lets the file's formula run any Python code, and lets it find your own functions by
        name where `load` is called.

    Returns
    -------
    fit of the kind that was saved
        Without its rows: what needs them says so.

    Examples
    --------
    >>> import betahat as bh
    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> bh.ols("price ~ flr", bh.datasets.load("houses")).save(f"{folder.name}/price.json")
    >>> bh.load(f"{folder.name}/price.json").predict({"flr": [1000]}).round(1).tolist()
    [54.1]
    >>> folder.cleanup()
    """
    from betahat.core.saving.files import load_file

    return load_file(path, trusted, CallerScope())
