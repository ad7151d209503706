"""The model's assumptions, each with a test and a plain reading."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from betahat.analysis.sandwiches import robust
from betahat.errors import BetahatError, listing, quietly, require_alpha
from betahat.inputs.design.rows import Rows
from betahat.models.linear.diagnostics.assumptions import (
    SHAPIRO_MOST,
    breusch_pagan,
    jarque_bera,
    reset,
    shape,
    shapiro_wilk,
    two_sided_p_value,
)
from betahat.models.linear.diagnostics.columns import MODERATE_VIF, SEVERE_VIF, Centred, inflation
from betahat.models.linear.diagnostics.influence import Deletion
from betahat.models.linear.model import LinearModel
from betahat.models.linear.ridge import RidgeProblem
from betahat.numerics.arrays import Array
from betahat.numerics.distributions import f_p_value, t_p_value
from betahat.output import numbers
from betahat.output.document import Alert, Block, Grid, Line, Phrase, PValue
from betahat.output.table import Table, notes

_MANY_ROWS = 5_000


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


class _Checker:
    """``residuals`` are whitened and in units of sigma. With an ``obstacle`` nothing is tested."""

    def __init__(self, model: LinearModel, rows: Rows, alpha: float) -> None:
        self.model, self.rows, self.alpha, self.obstacle = model, rows, alpha, ""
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

    def constant_variance(self) -> Finding:
        test = "Breusch-Pagan"
        if self.design_obstacle:
            return _untested(test, self.design_obstacle)
        statistic, df = breusch_pagan(self.model, self.rows, self.residuals)
        if not df:
            return _untested(test, "there is no predictor for the variance to change with")
        if math.isnan(statistic):
            return _untested(test, "all the residuals have the same size")
        return self._finding(
            test,
            statistic,
            float(special.chdtrc(df, statistic)),
            "No sign that the residuals' spread changes with the predictors.",
            lambda: (
                "The residuals' spread changes with the predictors. "
                + for_unequal_variances(self.model)
            ),
            df,
        )

    def normality(self) -> Finding:
        nobs, counts = self.model.totals.nobs, self.rows.freq_weights
        few = nobs <= SHAPIRO_MOST
        test = "Shapiro-Wilk" if few else "Jarque-Bera"
        if self.obstacle or nobs < 3:
            return _untested(test, self.obstacle or "it takes at least 3 rows")
        if np.ptp(self.residuals) < 1e-9:
            return _untested(test, "all the residuals are equal")
        skewness, kurtosis = shape(self.residuals, counts)
        if few:
            copies = 1 if counts is None else counts.astype(int)
            statistic, p_value = shapiro_wilk(np.repeat(self.residuals, copies))
        else:
            statistic, p_value = jarque_bera(skewness, kurtosis, nobs)
        return self._finding(
            test,
            statistic,
            p_value,
            "No sign that the residuals are other than normal.",
            lambda: (
                f"The residuals are not normal (skewness {skewness:z.2f}, excess kurtosis "
                f'{kurtosis:z.2f}). See plot("qq"), and consider transforming the response.'
            ),
            *([] if few else [2]),
        )

    def independence(self) -> Finding:
        test, model = "Durbin-Watson", self.model
        if self.design_obstacle:
            return _untested(test, self.design_obstacle)
        statistic = float(np.sum(np.diff(self.residuals) ** 2)) / model.df_resid
        if model.totals.nobs != self.rows.size:
            return _untested(test, "frequency weights do not say in what order the rows came")
        return self._finding(
            test,
            statistic,
            two_sided_p_value(model, self.rows, statistic),
            "No sign that neighbouring rows have correlated residuals.",
            lambda: "Neighbouring rows have correlated residuals. " + for_correlated_rows(model),
        )

    def linearity(self) -> Finding:
        test = "RESET"
        if self.design_obstacle:
            return _untested(test, self.design_obstacle)
        statistic, df = reset(self.model, self.rows)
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
                + for_curvature(self.model, self.rows)
            ),
            df,
            df_denom,
        )

    def outliers(self) -> Finding:
        test, model, rows = "Bonferroni t", self.model, self.rows
        if self.obstacle or rows.whitener is not None:
            return _untested(test, self.obstacle or "correlated rows cannot be deleted one by one")
        if model.absorbed is not None and len(model.absorbed.names) > 1:
            return _untested(test, "leverage is not available with several absorbed factors")
        deletion = Deletion(model, "check()")
        worst = int(np.nanargmax(np.abs(deletion.studentized)))
        statistic, name = deletion.studentized[worst], rows.name_rows(np.array([worst]))
        tests = model.totals.nobs - int(deletion.leverage_one.sum())
        how = "the fit is exact without it" if np.isinf(statistic) else "it is too far from the fit"
        return self._finding(
            test,
            float(statistic),
            min(tests * float(t_p_value(statistic, model.df_resid - 1)), 1.0),
            f"The most extreme residual, in {name}, is within what chance allows.",
            lambda: f"There is an outlier in {name}: {how}. Check its data, and see influence().",
            model.df_resid - 1,
        )


def _collinearity(model: LinearModel) -> Finding:
    test = "Largest VIF"
    if model.solution.restrictions is not None or model.solution.inequalities is not None:
        return _untested(test, "variance inflation has no meaning under restrictions")
    if not model.design.layout.predictors:
        return _untested(test, "the model has no predictors")
    centered = Centred(model)
    if set(centered.blurred) - {model.response}:
        return _untested(test, "a column is too far from zero to be centred without an intercept")
    values = inflation(centered)["per_df"]
    aliased = model.aliased_names
    if not aliased and np.isinf(values).any():
        return _untested(test, "the columns add up to a constant, so they cannot all be centred")
    statistic = math.inf if aliased else float(values.max())
    high = list(values.index[values > MODERATE_VIF])
    reading = f"No term has a VIF above {MODERATE_VIF}."
    if aliased:
        reading = (
            f"Earlier columns determine {listing(aliased, quote=False)} exactly. Drop terms to "
            "remove the overlap."
        )
    elif high:
        degree = "severely " if statistic > SEVERE_VIF else ""
        reading = (
            f"Overlap with other terms {degree}inflates the variance of "
            f"{listing(high, quote=False)}. {for_collinearity(model, high)}"
        )
    return Finding(test, statistic, math.nan, math.nan, math.nan, bool(aliased or high), reading)


def check(model: LinearModel, alpha: float) -> Table:
    require_alpha(alpha)
    checker = _Checker(model, model.rows("check()"), alpha)
    findings = {
        "constant_variance": checker.constant_variance(),
        "normality": checker.normality(),
        "independence": checker.independence(),
        "linearity": checker.linearity(),
        "outliers": checker.outliers(),
        "collinearity": _collinearity(model),
    }
    labelled = {name.replace("_", " ").capitalize(): found for name, found in findings.items()}
    blocks: list[Block] = [
        Line(f"Checks of the assumptions, each at the {100 * alpha:g}% level", "title"),
        Grid(
            ["", "Test", "Statistic", "Df", "p-value", ""],
            [[label, *_cells(found)] for label, found in labelled.items()],
            left=frozenset({1, 5}),
        ),
    ]
    concerns = [
        Phrase(Alert(f"{label}:"), f" {found.reading}")
        for label, found in labelled.items()
        if found.concern
    ]
    others = [f"{label}: {found.reading}" for label, found in labelled.items() if not found.concern]
    if concerns:
        blocks += [Line("Concerns:", "heading"), *notes(*concerns)]
    if others:
        blocks += [Line("Other readings:" if concerns else "Readings:", "heading"), *notes(*others)]
    if model.totals.nobs > _MANY_ROWS and any(f.p_value < alpha for f in findings.values()):
        blocks += notes("With so many rows the tests detect slight departures too; see plot().")
    return Table(pd.DataFrame(findings.values(), index=list(findings)), blocks, look=None)


def _cells(found: Finding) -> list[str]:
    if math.isnan(found.statistic):
        return [found.test, "", "", "", "not tested"]
    return [
        found.test,
        numbers.format_rounded([found.statistic], 3)[0],
        ", ".join(f"{df:.0f}" for df in (found.df, found.df_denom) if not math.isnan(df)),
        _p_text(found.p_value),
        Alert("concern") if found.concern else "ok",
    ]


def _p_text(p_value: float) -> str:
    if p_value >= 0.001:
        return PValue(f"{p_value:.3f}", p_value)
    return "" if math.isnan(p_value) else numbers.format_p_values([p_value])[0]


# What to do about each concern of `check`. A call is recommended only after it has been tried.


# Beyond this, the errors' covariance is too large a matrix to recommend.
_ROWS_FOR_GLS = 5_000


def _works(attempt: Callable[[], object]) -> bool:
    try:
        with quietly():
            attempt()
    except BetahatError:
        return False
    return True


def _either(options: Sequence[str]) -> str:
    return (
        " or ".join(options) if len(options) < 3 else f"{', '.join(options[:-1])}, or {options[-1]}"
    )


def for_unequal_variances(model: LinearModel) -> str:
    if model.covariance is not None:
        return "The robust covariance allows for that, but prediction intervals do not."
    weights = {"none": "weights", "weights": "other weights", "gls": "another sigma"}
    remedies = [weights[model.totals.weighting], "a transformed response"]
    for kind in ("HC3", "HC1"):  # HC3 is undefined where a row has leverage 1
        if _works(partial(robust, model, kind)):
            remedies.insert(0, f'robust("{kind}")')
            break
    return f"Use {_either(remedies)}."


def for_correlated_rows(model: LinearModel) -> str:
    if model.covariance is not None and model.covariance.kind in ("HAC", "cluster"):
        return f"The {model.covariance.kind} covariance may already allow for that."
    nobs = model.totals.nobs
    lags = int(4 * (nobs / 100) ** (2 / 9))  # Newey and West's rule of thumb
    remedies = []
    if _works(lambda: robust(model, "HAC", maxlags=lags)):
        remedies.append(f'robust("HAC", maxlags={lags})')
    if model.totals.weighting == "gls":
        remedies.append("another sigma")
    elif nobs <= _ROWS_FOR_GLS:
        remedies.append("bh.gls")
    return f"If they are in order of time or place, use {_either(remedies or ['a term for it'])}."


def for_curvature(model: LinearModel, rows: Rows) -> str:
    layout = model.design.layout
    sources = {
        name: model.design.variables[name].spec.all_columns() or (name,)
        for term in layout.predictors
        for name in term.variables
    }
    uses = Counter(column for columns in sources.values() for column in columns)
    remedies = ["a transformation"]
    for name, columns in sources.items():
        values = rows.values[name]
        # A column that is used twice, as in x + I(x ** 2), has its curve already.
        straight = name not in layout.factors and all(uses[column] == 1 for column in columns)
        if straight and values.ndim == 1 and len(np.unique(values)) > 2:
            remedies.append(f"a curve such as poly({name}, 2)")
            break
    if len(uses) > 1:
        remedies.append("an interaction")
    return f'See plot("residuals"), and try {_either(remedies)}.'


def for_collinearity(model: LinearModel, inflated: Sequence[str]) -> str:
    """Beside an interaction, centring helps a number, and coding that sums to zero a factor."""
    layout = model.design.layout
    involved = {name for term in layout.terms if term.name in inflated for name in term.variables}
    crossed = {
        name
        for term in layout.terms
        if len(term.variables) > 1 and involved.intersection(term.variables)
        for name in term.variables
    }
    remedies = []
    if crossed - set(layout.factors):
        remedies.append("centre the numbers in interactions")
    if crossed & set(layout.factors):
        remedies.append("give the factors in interactions Sum coding")
    if not crossed or involved - crossed:
        remedies.append("drop or combine predictors")
    if _works(lambda: RidgeProblem(model)):
        remedies.append("use ridge()")
    return f"See vif(); {', or '.join(remedies)}."
