"""Influence and checks that suit the family.

Leverage and variance inflation are those of the working regression. The rest follows R: deleting a
row is judged by one scoring step, and the deviance residuals stand for the ordinary ones.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from betahat.core.saving.pickling import unpickle
from betahat.errors import require_alpha
from betahat.inputs.design.rows import Rows
from betahat.inputs.sample import InMemory
from betahat.models.glm.model import GlmModel
from betahat.models.linear.diagnostics import assumptions, check
from betahat.models.linear.diagnostics.check import Finding
from betahat.models.linear.diagnostics.influence import Deletion, Influence
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import f_p_value, t_p_value
from betahat.output.table import Table

_PLAINLY_OVERDISPERSED, _RARELY = 1.5, 1e-3


def working_fit(model: GlmModel, what: str, by_deviance: bool = False) -> LinearModel:
    """The least-squares fit whose whitened residuals are Pearson's, or the deviance's."""
    given, sample = model.rows(what), model.sample
    assert isinstance(sample, InMemory)
    (rows, residuals), solution = model.scored(given), model.solution
    if by_deviance:
        signs = np.sign(model.family.invert(model.linear_predictor(rows))[1])
        residuals = model.residuals_of(given) * signs
        solution = replace(solution, resid_norm=math.sqrt(model.deviance))
    assert rows.weights is not None
    response = model.linear_predictor(rows) + residuals / np.sqrt(rows.weights)
    rows = replace(rows, values=rows.values | {model.response: response})
    totals = model.totals._replace(weighting="weights")
    return LinearModel.extending(
        model, solution=solution, totals=totals, sample=replace(sample, rows=rows)
    )


class _Deletion(Deletion):
    """With the measures that R defines anew for a generalised linear model."""

    def __init__(self, model: GlmModel, what: str) -> None:
        self._plain = plain = Deletion(working_fit(model, what, by_deviance=True), what)
        vars(self).update(vars(plain), sigma_ratio=plain.sigma_ratio)
        deviances, pearson = model.residuals_of(model.rows(what)), model.scored(model.rows(what))[1]
        pearson_share = pearson**2 * self.leverage / self.one_minus_h
        self._signs = np.sign(deviances * plain.residuals)
        self.standardized = ratio(deviances, np.sqrt(model.dispersion * self.one_minus_h))
        self.studentized = np.copysign(np.sqrt(deviances**2 + pearson_share), deviances)
        if not model.family.law.known_scale:
            self.studentized = ratio(self.studentized, plain.model.sigma * plain.sigma_ratio)
        self.cooks_d = ratio(pearson_share, model.dispersion * model.rank * self.one_minus_h)

    @property
    def dffits(self) -> Array:
        return np.asarray(self._plain.dffits * self._signs)

    def dfbetas(self) -> Array:
        return self._plain.dfbetas()


class GlmInfluence(Influence):
    """As `Influence`, for a generalised linear model."""

    def __init__(self, model: GlmModel) -> None:
        self._glm, self._deletion = model, _Deletion(model, "influence()")
        names = ["leverage", "standardized", "studentized", "cooks_d", "dffits", "covratio"]
        columns = {name: getattr(self._deletion, name) for name in names}
        Table.__init__(self, pd.DataFrame(columns, self._deletion.rows.index()))

    def _state(self) -> dict[str, Any]:
        from betahat.core.saving.estimate import estimate_state
        from betahat.core.saving.versions import to_plain

        return {"fit": to_plain("betahat-glm", estimate_state(self._glm, whole=True), whole=True)}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls(unpickle(state["fit"])._model)


def is_yes_or_no(model: GlmModel) -> bool:
    """Whether every response is 0 or 1, so that no spread can be seen."""
    return model.family.name == "binomial" and abs(model.sums[2]) < 1e-9


def _for_overdispersion(model: GlmModel) -> str:
    if model.covariance is not None:
        return "The robust covariance allows for that."
    family = (
        "'quasibinomial'"
        if model.family.name == "binomial"
        else "'quasipoisson' or 'negative_binomial'"
    )
    return f"So the standard errors are too small. Use the family {family}."


def overdispersion_note(model: GlmModel) -> str | None:
    """Only for a plain case, as Pearson's statistic is a rough guide where counts are small."""
    if (
        model.family.name not in ("binomial", "poisson")
        or is_yes_or_no(model)
        or model.df_resid < 1
    ):
        return None
    excess = model.pearson / model.df_resid
    if excess < _PLAINLY_OVERDISPERSED or special.chdtrc(model.df_resid, model.pearson) > _RARELY:
        return None
    return (
        f"Overdispersion: the variance is {excess:.3g} times what the {model.family.name} family "
        f"allows. {_for_overdispersion(model)}"
    )


def trials_of(model: GlmModel, rows: Rows) -> Array:
    """Of a binomial row. Weights on a 0 or a 1 only repeat it."""
    if model.failures is not None:
        return rows.values[model.failures]
    return np.ones(rows.size) if rows.weights is None or is_yes_or_no(model) else rows.weights


def _untested(test: str, reason: str) -> Finding:
    return Finding(test, math.nan, math.nan, math.nan, math.nan, False, f"Not tested: {reason}.")


class _Checker:
    def __init__(self, model: GlmModel, alpha: float) -> None:
        self.model, self.alpha, self.rows = model, alpha, model.rows("check()")
        self.y, self.means = self.rows.values[model.response], model.fitted(self.rows)
        self.counts = (
            np.ones(self.rows.size) if self.rows.freq_weights is None else self.rows.freq_weights
        )
        self.obstacle = ""
        if model.df_resid < 2 or not model.pearson:
            self.obstacle = "the fit is perfect, or has under 2 residual degrees of freedom"

    def _finding(
        self, test: str, statistic: float, p_value: Any, calm: str, alarm: str, *dfs: float
    ) -> Finding:
        concern = bool(p_value < self.alpha)
        df, df_denom = (*dfs, math.nan, math.nan)[:2]
        return Finding(
            test, statistic, df, df_denom, float(p_value), concern, alarm if concern else calm
        )

    def dispersion(self) -> Finding:
        """Farrington's (1996) form of Pearson's statistic, which holds for small counts too."""
        test, model, means, df = "Pearson / df", self.model, self.means, self.model.df_resid
        if model.family.name not in ("binomial", "poisson"):
            return _untested(test, "this family estimates its own dispersion")
        if self.obstacle or is_yes_or_no(model):
            return _untested(test, self.obstacle or "a yes-or-no response has no spread of its own")
        skews, variances = 1 / means, np.full(len(means), 2.0)
        if model.family.name == "binomial":
            skews, variances = skews - ratio(1.0, 1 - means), 2 - 2 / trials_of(model, self.rows)
        excess = model.pearson - np.nansum(self.counts * skews * (self.y - means)) - df
        spread = math.sqrt(np.average(variances.clip(1e-9), weights=self.counts) / 2)
        return self._finding(
            test,
            model.pearson / df,
            special.chdtrc(df, max(df + excess / spread, 0.0)),
            "No sign of more variation than the family allows.",
            f"The response varies more than the family allows. {_for_overdispersion(model)}",
            df,
        )

    def zeros(self) -> Finding:
        test, model, theta = "Zeros / expected", self.model, self.model.family.theta
        if self.obstacle or not model.family.law.has_likelihood:
            return _untested(test, self.obstacle or "this family gives no probabilities")
        chances = np.exp(
            -self.means if theta == math.inf else -theta * np.log1p(self.means / theta)
        )
        seen, expected = self.counts @ (self.y == 0), self.counts @ chances
        # A Poisson tail bounds that of a sum of unequal chances, and serves where few are expected.
        spread = math.sqrt(self.counts @ (chances * (1 - chances)))
        p_value = (
            special.ndtr((expected - seen + 0.5) / spread)
            if spread > 3
            else special.gammainc(seen, expected)
            if seen
            else 1.0
        )
        other = "the 'negative_binomial' family, or " * (model.family.name == "poisson")
        return self._finding(
            test,
            float(seen / expected) if expected else 1.0,
            p_value,
            "No sign of more zeros than the model expects.",
            f"There are {seen:,.0f} zeros where the model expects {expected:,.1f}. Try {other}"
            "separate models of whether a count is zero and of its size.",
        )

    def linearity(self) -> Finding:
        test, model = "RESET", self.model
        if self.obstacle or model.absorbed is not None or model.firth:
            return _untested(test, self.obstacle or "it is not for absorbed factors or firth=True")
        working = working_fit(model, "check()")
        statistic, df = assumptions.reset(working, working.rows(""))
        if not df or (df_denom := model.df_resid - df) <= 0:
            return _untested(test, "powers of the linear predictor add nothing, or use up the df")
        return self._finding(
            test,
            statistic,
            f_p_value(statistic, df, df_denom),
            "No sign that the residuals curve with the linear predictor.",
            'The residuals curve with the linear predictor. See plot("residuals"), and try a curve '
            "in a covariate, an interaction or another link.",
            df,
            df_denom,
        )

    def outliers(self) -> Finding:
        model, known = self.model, self.model.family.law.known_scale
        test = "Bonferroni z" if known else "Bonferroni t"
        if self.obstacle or (model.absorbed is not None and len(model.absorbed.names) > 1):
            return _untested(test, self.obstacle or "several absorbed factors leave no leverage")
        values = _Deletion(model, "check()").studentized
        worst = int(np.argmax(np.nan_to_num(np.abs(values))))
        name, tail = (
            self.rows.name_rows(np.array([worst])),
            t_p_value(values[worst], model.df_inference - 1),
        )
        return self._finding(
            test,
            float(values[worst]),
            min(float(self.counts @ ~np.isnan(values) * tail), 1.0),
            f"The most extreme residual, in {name}, is within what chance allows.",
            f"The response in {name} is too far from the fit. Check its data, and see influence().",
            *([] if known else [model.df_resid - 1]),
        )

    def collinearity(self) -> Finding:
        return check.collinearity(LinearModel.extending(self.model), self.rows, ridge=False)


def check_glm(model: GlmModel, alpha: float) -> Table:
    require_alpha(alpha)
    checker = _Checker(model, alpha)
    names = ["dispersion", *["zeros"] * (model.family.law.support == "count")]
    findings = {
        name: getattr(checker, name)() for name in [*names, "linearity", "outliers", "collinearity"]
    }
    blocks = check.report([(name.capitalize(), found) for name, found in findings.items()], alpha)
    return Table(pd.DataFrame(findings.values(), index=list(findings)), blocks, look=None)
