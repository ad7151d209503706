"""The model's assumptions, each with a test and a plain reading."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from betahat.errors import BetahatError, listing, require_alpha, require_choice
from betahat.inputs.design.rows import Rows
from betahat.lazy import lazy
from betahat.models.linear.diagnostics import advice, assumptions
from betahat.models.linear.diagnostics.assumptions import MOST_OUTLIERS, SHAPIRO_MOST, WHITE_COLUMNS
from betahat.models.linear.diagnostics.columns import (
    MODERATE_VIF,
    SEVERE_VIF,
    Centred,
    inflation,
    inflation_among,
    weights_note,
)
from betahat.models.linear.diagnostics.influence import Deletion, cutoffs
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array
from betahat.numerics.distributions import f_p_value
from betahat.output import numbers
from betahat.output.document import Alert, Block, Grid, Line, Phrase, PValue
from betahat.output.table import Table, notes

_MANY_ROWS = 5_000
_NO_ORDER = "frequency weights do not say in what order the rows came"


class Finding(NamedTuple):
    """A row of the table. What a test does not have, or could not find, is NaN."""

    test: str
    statistic: float
    df: float
    df_denom: float
    p_value: float
    concern: bool
    reading: str  # the result in words, and what to do about a concern


def _untested(test: str, reason: str) -> Finding:
    return Finding(test, math.nan, math.nan, math.nan, math.nan, False, f"Not tested: {reason}.")


def _excused(found: Finding, reason: str) -> Finding:
    """For an alarm that the layout alone would raise."""
    return found._replace(concern=False, reading=f"Inconclusive: {reason}.")


class _Checker:
    """``residuals`` are whitened and in units of sigma. With an ``obstacle`` nothing is tested."""

    def __init__(self, model: LinearModel, rows: Rows, alpha: float, lags: int) -> None:
        self.model, self.rows, self.alpha, self.lags, self.obstacle = model, rows, alpha, lags, ""
        if model.df_resid < 2:
            self.obstacle = "it takes at least 2 residual degrees of freedom"
        elif not model.solution.resid_norm:
            self.obstacle = "the fit is perfect"
        else:
            self.residuals: Array = model.whitened_residuals(rows) / model.sigma
        # These tests would need the indicators' columns, or be misled by effects from few rows.
        self.design_obstacle = self.obstacle or (
            "" if model.absorbed is None else "it is not available with absorbed factors"
        )
        self.order_obstacle = self.design_obstacle or (
            "" if model.totals.nobs == rows.size else _NO_ORDER
        )
        self.binary = advice.for_binary_response(model, rows)
        self.lagged = advice.lagged_response(model, rows)

    def _finding(
        self,
        test: str,
        statistic: float,
        p_value: float,
        calm: str,
        alarm: Callable[[], str],
        *dfs: int,
    ) -> Finding:
        """``alarm`` is put off, since finding advice may take a pass over the rows."""
        df, df_denom = (*dfs, math.nan, math.nan)[:2]
        concern = bool(p_value < self.alpha)
        return Finding(
            test, statistic, df, df_denom, p_value, concern, alarm() if concern else calm
        )

    @lazy
    def _deletion(self) -> Deletion | str:
        """Or why there is none."""
        if self.obstacle or self.rows.whitener is not None:
            return self.obstacle or "correlated rows cannot be deleted one by one"
        if self.model.absorbed is not None and len(self.model.absorbed.names) > 1:
            return "leverage is not available with several absorbed factors"
        return Deletion(self.model, "check()")

    # Constant variance.

    def breusch_pagan(self) -> Finding:
        return self._spread("Breusch-Pagan", assumptions.breusch_pagan)

    def white(self) -> Finding:
        if self.model.r_factor.rank > WHITE_COLUMNS:
            return _untested("White", f"it takes at most {WHITE_COLUMNS} columns")
        return self._spread("White", assumptions.white)

    def _spread(
        self, test: str, regress: Callable[[LinearModel, Rows, Array], tuple[float, int]]
    ) -> Finding:
        model, nobs = self.model, self.model.totals.nobs
        if self.design_obstacle:
            return _untested(test, self.design_obstacle)
        squares = self.residuals**2
        squares -= np.average(squares, weights=self.rows.freq_weights)
        if np.abs(squares).max() < 1e-9:
            return _untested(test, "all the residuals have the same size")
        statistic, df = regress(model, self.rows, squares)
        if not df:
            return _untested(test, "there is no predictor for the variance to change with")
        if df >= nobs - 1:
            return _untested(test, "the test has as many columns as there are rows")
        if statistic > nobs * (1 - 1e-9) and model.df_resid <= model.rank:
            return _untested(
                test, "the residuals come in pairs of one size, as with two replicates"
            )
        found = self._finding(
            test,
            statistic,
            float(special.chdtrc(df, statistic)),
            "No sign that the residuals' spread changes with the predictors.",
            lambda: (
                "The residuals' spread changes with the predictors. "
                + advice.for_unequal_variances(model, self.binary)
            ),
            df,
        )
        # The squared residuals of a small cell are alike, which inflates n R² by n / (n - p).
        if found.concern and special.chdtrc(df, statistic * model.df_resid / nobs) > 2 * self.alpha:
            return _excused(found, "so few rows for each coefficient inflate this statistic")
        return found

    # Normality.

    def normality(self) -> Finding:
        return self.shapiro_wilk() if self.model.totals.nobs <= SHAPIRO_MOST else self.jarque_bera()

    def shapiro_wilk(self) -> Finding:
        if self.model.totals.nobs > SHAPIRO_MOST:
            return _untested("Shapiro-Wilk", f"it takes at most {SHAPIRO_MOST:,} rows")

        def run(values: Array, counts: Array | None) -> tuple[float, float]:
            copies = 1 if counts is None else counts.astype(int)
            return assumptions.shapiro_wilk(np.repeat(values, copies))

        return self._shape("Shapiro-Wilk", run)

    def jarque_bera(self) -> Finding:
        def run(values: Array, counts: Array | None) -> tuple[float, float]:
            size = len(values) if counts is None else int(counts.sum())
            return assumptions.jarque_bera(*assumptions.shape(values, counts), size)

        return self._shape("Jarque-Bera", run, 2)

    def _shape(
        self, test: str, run: Callable[[Array, Array | None], tuple[float, float]], *dfs: int
    ) -> Finding:
        counts, deletion = self.rows.freq_weights, self._deletion
        if self.obstacle or self.model.totals.nobs < 3:
            return _untested(test, self.obstacle or "it takes at least 3 rows")
        if np.ptp(self.residuals) < 1e-9:
            return _untested(test, "all the residuals are equal")

        def look_normal(values: Array, kept: Array) -> bool:
            if kept.sum() < 3 or np.ptp(values[kept]) < 1e-9:
                return False
            return run(values[kept], None if counts is None else counts[kept])[1] >= self.alpha

        def alarm() -> str:
            skewness, kurtosis = assumptions.shape(self.residuals, counts)
            remedy = 'See plot("qq"), and consider transforming the response.'
            if self._outliers:
                others = ~np.isin(np.arange(self.rows.size), np.concatenate(self._outliers))
                if look_normal(self.residuals, others):
                    remedy = 'Without the outliers they would pass; see plot("qq").'
            return (
                f"The residuals are not normal (skewness {skewness:z.2f}, excess kurtosis "
                f"{kurtosis:z.2f}). {self.binary or remedy}"
            )

        calm = "No sign that the residuals are other than normal."
        found = self._finding(test, *run(self.residuals, counts), calm, alarm, *dfs)
        if not found.concern or self.binary:
            return found
        # Leverage shrinks a residual, and to zero in a row that is alone in its cell.
        if isinstance(deletion, str):
            passes = look_normal(self.residuals, np.abs(self.residuals) > 1e-7)
        else:
            uneven = float(np.ptp(deletion.leverage)) > 0.4
            passes = uneven and look_normal(deletion.standardized, ~deletion.leverage_one)
        if passes:
            return _excused(found, "the residuals pass once their unequal leverage is allowed for")
        return found

    # Independence.

    def independence(self) -> Finding:
        return self.breusch_godfrey() if self.lagged or self.lags > 1 else self.durbin_watson()

    def durbin_watson(self) -> Finding:
        test, model = "Durbin-Watson", self.model
        if self.order_obstacle:
            return _untested(test, self.order_obstacle)
        if self.lagged:
            return _untested(test, 'a lagged response biases this test; use "breusch_godfrey"')
        statistic = float(np.sum(np.diff(self.residuals) ** 2)) / model.df_resid
        p_value = assumptions.two_sided_p_value(model, self.rows, statistic)
        return self._serial(test, statistic, p_value)

    def breusch_godfrey(self) -> Finding:
        test, lags = "Breusch-Godfrey", self.lags
        if self.order_obstacle:
            return _untested(test, self.order_obstacle)
        if lags >= self.model.df_resid:
            return _untested(test, f"lags={lags} uses up the residual degrees of freedom")
        statistic = assumptions.breusch_godfrey(self.model, self.rows, self.residuals, lags)
        return self._serial(test, statistic, float(special.chdtrc(lags, statistic)), lags)

    def _serial(self, test: str, statistic: float, p_value: float, *dfs: int) -> Finding:
        def alarm() -> str:
            curved = "A missed curve can cause that, so see to linearity first. "
            return (
                "Neighbouring rows have correlated residuals. "
                + (curved if self._reset.concern else "")
                + advice.for_correlated_rows(self.model, self.lagged)
            )

        calm = "No sign that neighbouring rows have correlated residuals."
        return self._finding(test, statistic, p_value, calm, alarm, *dfs)

    # Linearity, outliers and collinearity.

    def reset(self) -> Finding:
        return self._reset

    @lazy
    def _reset(self) -> Finding:
        test = "RESET"
        if self.design_obstacle:
            return _untested(test, self.design_obstacle)
        statistic, df = assumptions.reset(self.model, self.rows)
        if not df:
            return _untested(test, "powers of the fitted values add nothing to this model")
        if (df_denom := self.model.df_resid - df) <= 0:
            return _untested(test, "powers of the fitted values use up the degrees of freedom")
        return self._finding(
            test,
            statistic,
            float(f_p_value(statistic, df, df_denom)),
            "No sign that the residuals curve with the fitted values.",
            lambda: (
                "The residuals curve with the fitted values. "
                + advice.for_curvature(self.model, self.rows, self.binary)
            ),
            df,
            df_denom,
        )

    @lazy
    def _outliers(self) -> list[Array]:
        deletion = self._deletion
        return [] if isinstance(deletion, str) else assumptions.outliers(deletion, self.alpha)

    def bonferroni(self) -> Finding:
        test, model, rows, deletion = "Bonferroni t", self.model, self.rows, self._deletion
        if isinstance(deletion, str):
            return _untested(test, deletion)
        worst = np.array([np.nanargmax(np.abs(deletion.studentized))])
        statistic = float(deletion.studentized[worst[0]])

        def alarm() -> str:
            found = self._outliers or [worst]
            places, count = np.concatenate(found), len(found)
            names, least = rows.name_rows(places), "at least " * (count == MOST_OUTLIERS)
            what = "There is an outlier" if count == 1 else f"There are {least}{count} outliers"
            if len(places) > count:
                return f"{what} among {names}; the layout cannot tell which. Check their data."
            if count > 1:
                what += f", the worst first: {names}."
            elif math.isinf(statistic):
                what += f" in {names}: the fit is exact without it."
            else:
                what += f" in {names}: it is too far from the fit."
            if self.binary:
                return f"{what} A rare outcome always looks so, and calls for bh.glm."
            high = deletion.leverage[places].max() > max(cutoffs(model).leverage, 0.2)
            return f"{what} {advice.for_outliers(model, high)}"

        calm = (
            f"The most extreme residual, in {rows.name_rows(worst)}, is within what chance allows."
        )
        p_value = assumptions.bonferroni(deletion, statistic)
        return self._finding(test, statistic, p_value, calm, alarm, model.df_resid - 1)

    def vif(self) -> Finding:
        return collinearity(self.model, self.rows)


def collinearity(model: LinearModel, rows: Rows, ridge: bool = True) -> Finding:
    """Other kinds of fit use it too, and have no ``ridge`` to recommend."""
    test = "Largest VIF"
    if model.solution.restrictions is not None or model.solution.inequalities is not None:
        return _untested(test, "variance inflation has no meaning under restrictions")
    if not model.design.layout.predictors:
        return _untested(test, "the model has no predictors")
    centered = Centred(model)
    if set(centered.blurred) - {model.response}:
        return _untested(test, "a column is too far from zero to be centred without an intercept")
    values = inflation(centered)["per_df"]
    if model.aliased_names:
        statistic, concern, reading = math.inf, True, advice.for_aliasing(model)
    elif np.isinf(values).any():
        return _untested(test, "the columns add up to a constant, so they cannot all be centred")
    else:
        statistic, (concern, reading) = float(values.max()), _overlap(centered, rows, values, ridge)
    return Finding(test, statistic, math.nan, math.nan, math.nan, concern, reading)


def _overlap(
    centered: Centred, rows: Rows, values: "pd.Series[float]", ridge: bool
) -> tuple[bool, str]:
    """Whether the inflation is a concern, and its reading."""
    model, high = centered.model, list(values.index[values > MODERATE_VIF])
    if not high:
        return False, f"No term has a VIF above {MODERATE_VIF}."
    basic = advice.basic_terms(model, rows)
    among = inflation_among(centered, basic)
    if inflated := [term for term in basic if among[term.name] > MODERATE_VIF]:
        names = listing([term.name for term in inflated], quote=False)
        degree = "severely " if among.max() > SEVERE_VIF else ""
        effect = f"{degree}inflates the variance of {names}"
        if inflation_among(centered, basic, within=True).max() <= MODERATE_VIF:
            return True, (
                f"Overlap with the absorbed factors {effect}: only the variation within their "
                "levels is used. That is the price of absorbing them."
            )
        remedy = advice.for_collinearity(model, rows, inflated, basic, ridge)
        return True, f"Overlap with other terms {effect}. {remedy}"
    remedies = ", or ".join(advice.recodings(model, rows, high))
    return False, (
        f"The VIF of {listing(high, quote=False)} is high only through terms that are built "
        "from the same variables, which harms neither the predictions nor the tests of the "
        f"highest terms.{f' To lower it, {remedies}.' if remedies else ''}"
    )


_Test = Callable[[_Checker], Finding]

# By assumption: the test that is made unless others are named, and those that may be named.
_ASSUMPTIONS: dict[str, tuple[_Test, list[_Test]]] = {
    "constant_variance": (_Checker.breusch_pagan, [_Checker.breusch_pagan, _Checker.white]),
    "normality": (_Checker.normality, [_Checker.shapiro_wilk, _Checker.jarque_bera]),
    "independence": (_Checker.independence, [_Checker.durbin_watson, _Checker.breusch_godfrey]),
    "linearity": (_Checker.reset, [_Checker.reset]),
    "outliers": (_Checker.bonferroni, [_Checker.bonferroni]),
    "collinearity": (_Checker.vif, [_Checker.vif]),
}
_TESTS = {
    name: (assumption.replace("_", " ").capitalize(), test)
    for assumption, (usual, named) in _ASSUMPTIONS.items()
    for name, test in [(assumption, usual), *((test.__name__, test) for test in named)]
}


def _read_tests(tests: Any, lags: Any) -> list[str]:
    names = list(_ASSUMPTIONS) if tests is None else tests
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in names or [names]:
        require_choice("tests", name, _TESTS)
    if isinstance(lags, bool) or not isinstance(lags, Integral) or int(lags) < 1:
        raise BetahatError(f"lags={lags!r} must be a whole number from 1 up.")
    if int(lags) > 1 and not {"independence", "breusch_godfrey"} & set(names):
        raise BetahatError('lags= belongs to "breusch_godfrey". Add that to tests.')
    return names


def check(model: LinearModel, alpha: float, tests: Any = None, lags: int = 1) -> Table:
    require_alpha(alpha)
    names = _read_tests(tests, lags)
    checker = _Checker(model, model.rows("check()"), alpha, int(lags))
    findings = {name: _TESTS[name][1](checker) for name in names}
    blocks = report([(_TESTS[name][0], found) for name, found in findings.items()], alpha)
    if checker.binary and not any(checker.binary in f.reading for f in findings.values()):
        blocks += notes(checker.binary)
    if checker.lagged and model.absorbed is not None:
        blocks += notes(
            f"Beside absorbed units, the coefficient of the lagged response {checker.lagged} is "
            "biased, by the order of 1 over the number of periods (Nickell's bias)."
        )
    if model.totals.nobs > _MANY_ROWS and any(f.p_value < alpha for f in findings.values()):
        blocks += notes("With so many rows the tests detect slight departures too; see plot().")
    blocks += notes(weights_note(model))
    return Table(pd.DataFrame(findings.values(), index=list(findings)), blocks, look=None)


def report(labelled: list[tuple[str, Finding]], alpha: float) -> list[Block]:
    """The grid, and in words only what the grid cannot say."""
    blocks: list[Block] = [
        Line(f"Checks of the assumptions, each at the {100 * alpha:g}% level", "title"),
        Grid(
            ["", "Test", "Statistic", "Df", "p-value", ""],
            [[label, *_cells(found, alpha)] for label, found in labelled],
            left=frozenset({1, 5}),
        ),
    ]
    concerns, remarks = [], dict[str, list[str]]()
    for label, found in labelled:
        inflated = math.isnan(found.p_value) and found.statistic > MODERATE_VIF
        if found.concern:
            concerns.append(Phrase(Alert(f"{label}:"), f" {found.reading}"))
        elif inflated or _verdict(found, alpha) != "ok":
            remarks.setdefault(found.reading, []).append(label.lower())
    if concerns:
        blocks += [Line("Concerns:", "heading"), *notes(*concerns)]
    elif any(_verdict(found, alpha) == "ok" and found.p_value >= 0 for _, found in labelled):
        blocks.append(Line("No concerns: these tests find nothing wrong.", "heading"))
    lines = [f"{', '.join(labels).capitalize()}: {text}" for text, labels in remarks.items()]
    if concerns and lines:
        blocks.append(Line("Other readings:", "heading"))
    return blocks + notes(*lines)


def _verdict(found: Finding, alpha: float) -> str:
    if math.isnan(found.statistic):
        return "not tested"
    return Alert("concern") if found.concern else "inconclusive" if found.p_value < alpha else "ok"


def _cells(found: Finding, alpha: float) -> list[str]:
    return [
        found.test,
        "" if math.isnan(found.statistic) else numbers.format_rounded([found.statistic], 3)[0],
        ", ".join(f"{df:.0f}" for df in (found.df, found.df_denom) if not math.isnan(df)),
        _p_text(found.p_value),
        _verdict(found, alpha),
    ]


def _p_text(p_value: float) -> str:
    if p_value >= 0.001:
        return PValue(f"{p_value:.3f}", p_value)
    return "" if math.isnan(p_value) else numbers.format_p_values([p_value])[0]
