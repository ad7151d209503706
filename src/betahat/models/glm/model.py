"""The record of a generalised linear model."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import add, attrgetter
from typing import Any, Self

import numpy as np

from betahat.core.equations import Equations
from betahat.core.error_models import Classical
from betahat.core.estimate import Estimate
from betahat.core.link import Link
from betahat.core.solution import Solution
from betahat.inputs.data.columns import level_label
from betahat.inputs.design.rows import Rows
from betahat.inputs.sample import InMemory
from betahat.lazy import lazy
from betahat.models.glm.families import LAWS, LINKS, Family
from betahat.models.glm.iteration import NoConvergenceError, Space, Step, iterate
from betahat.models.glm.response import (
    Sample,
    read_response,
    through,
    weighted_sum,
    within_levels,
)
from betahat.models.glm.scoring import Scoring, weigh
from betahat.models.glm.search import Steps, no_convergence, require_equalities
from betahat.models.glm.theta import final_fields
from betahat.numerics.arrays import Array
from betahat.output import numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class GlmModel(Estimate):
    """Its R factor is that of the working regression at the optimum.

    In its rows a binomial response is a proportion, whose trials are among the weights.
    """

    family: Family
    firth: bool
    failures: str | None  # the second variable of cbind()
    deviance: float
    pearson: float
    sums: Array  # as in `Census`
    steps: int
    theta_error: float = math.nan
    stored_null_deviance: float | None = None  # where the rows are not in memory

    @classmethod
    def saved_fields(cls) -> Mapping[str, Any]:
        from betahat.core.saving import fields as f

        family = f.record_of(
            Family,
            name=f.one_of(*LAWS),
            link=f.one_of(*LINKS),
            theta=f.any_of(f.one_of(math.inf), f.number(1e-300)),
        )
        return {
            "family": family,
            "firth": f.boolean,
            "failures": f.optional(f.text),
            "deviance": f.number(0),
            "pearson": f.number(0),
            "sums": f.floats(3),
            "steps": f.integer(),
            "theta_error": f.number(0, finite=False),
            "stored_null_deviance": f.derived(
                attrgetter("null_deviance"), f.keyed("null_deviance", f.number(0, finite=False))
            ),
        }

    def check_saved(self) -> None:
        from betahat.core.saving.fields import require

        require(self.family.link in self.family.law.links, "has a link that its family lacks")
        require(self.failures in (None, *self.design.variables), "has unknown failures")
        require(self.sums[0] > 0, "has no weight")

    # The statistics.

    @property
    def dispersion(self) -> float:
        if self.family.law.known_scale:
            return 1.0
        return self.pearson / self.df_resid if self.df_resid > 0 else math.nan

    @property
    def df_inference(self) -> float:
        return math.inf if self.family.law.known_scale else self.df_resid

    @lazy
    def null_deviance(self) -> float:
        if self.stored_null_deviance is not None:
            return self.stored_null_deviance
        # A restricted fit is saved with the fit that it came from, which then has no rows.
        return math.nan if self.sample is None else _null_deviance(self)

    @property
    def has_null_constant(self) -> bool:
        return self.design.layout.has_intercept or self.absorbed is not None

    @property
    def llf(self) -> float:
        """As in R, an unknown dispersion is here the deviance over the total weight."""
        law, deviance, (weight, _, constant) = self.family.law, self.deviance, self.sums.tolist()
        if law.known_scale:
            return float(constant - deviance / 2)
        if not (law.has_likelihood and self.solution.resid_norm and deviance):
            return math.nan
        if law.power == 0:
            return self.totals.log_likelihood(math.sqrt(deviance))
        shape = weight / deviance
        if law.power == 2:
            each = shape * math.log(shape) - shape - math.lgamma(shape) - 0.5
            return float(weight * each - constant)
        return float(-(weight * (math.log(2 * math.pi / shape) + 1) + 3 * constant) / 2)

    @property
    def n_params(self) -> int:
        """With theta or the dispersion, if that is estimated."""
        return self.rank + (self.family.name not in ("binomial", "poisson"))

    def criterion(self, penalty: float) -> float:
        return penalty * self.n_params - 2 * self.llf

    @property
    def outcome(self) -> str:
        """What the mean is of."""
        name, levels = self.response, self.design.variables[self.response].levels
        if self.family.law.support != "proportion":
            return name
        if self.failures is not None:
            return f"P({name} rather than {self.failures})"
        if levels is None and self.totals.weighting != "none":
            return f"the proportion {name}"
        return f"P({name} = {level_label(levels[1]) if levels else 1})"

    # What the shared analysis asks.

    def model_errors(self) -> Classical:
        return Classical(math.sqrt(self.dispersion), self.df_inference)

    @lazy
    def link(self) -> Link | None:
        name, outcome = self.family.link, self.outcome
        if name == "identity":
            return None
        link = Link(self.family.invert, f"the {name} link", outcome)
        if name == "logit":
            odds = f"odds of {outcome.removeprefix('P(').removesuffix(')')}"
            odds = odds if outcome.startswith("P(") else f"odds of {outcome}"
            return link._replace(base=math.e, ratios_of=odds, ratio_heading="Odds ratio")
        if name == "log":
            heading = {"count": "Rate ratio", "proportion": "Risk ratio"}
            return link._replace(
                base=math.e,
                ratios_of=outcome if outcome != self.response else f"means of {outcome}",
                ratio_heading=heading.get(self.family.law.support, "Ratio"),
            )
        return link

    def link_for(self, scale: str) -> Link | None:
        if self.link is None and self.family.law.support == "proportion":
            return super().link_for("model" if scale == "response" else scale)
        return super().link_for(scale)

    def undefined_reason(self) -> str | None:
        if self.family.law.known_scale:
            return None
        if self.df_resid <= 0:
            return "No residual degrees of freedom remain, so tests are undefined."
        return None if self.pearson else "The fit is perfect, so tests are undefined."

    def footer(self, digits: int) -> dict[str, str]:
        shown = {"Deviance": self.deviance, "AIC": self.criterion(2.0)}
        if self.family.name == "negative_binomial":
            shown["Theta"] = self.family.theta
        if not self.family.law.known_scale:
            shown["Dispersion"] = self.dispersion
        return {"Family": f"{self.family.name} ({self.family.link})"} | {
            name: numbers.format_number(value, digits + 2)
            for name, value in shown.items()
            if not math.isnan(value)
        }

    def caveats(self) -> list[str]:
        return ["Firth's estimates in {}."] if self.firth else []

    def observation_sd(self) -> float | None:
        is_linear = self.family.name == "gaussian" and self.link is None
        return math.sqrt(self.dispersion) if is_linear else None

    @property
    def residual_name(self) -> str:
        return "Deviance residuals"

    def residuals_of(self, rows: Rows) -> Array:
        with np.errstate(all="ignore"):
            weighed = self.family.weigh(rows.values[self.response], self.linear_predictor(rows))
        deviances = weighed.deviances * (1.0 if rows.weights is None else rows.weights)
        return np.asarray(np.copysign(np.sqrt(deviances.clip(0)), weighed.residuals))

    def scored(self, rows: Rows) -> tuple[Rows, Array]:
        """Rows with their working weights; Pearson's residuals, signed as on the link's scale."""
        once, eta = replace(rows, freq_weights=None), self.linear_predictor(rows)
        with np.errstate(all="ignore"):
            roots, residuals, _ = weigh(self.family, once, self.response, eta)
        return replace(rows, weights=roots * roots), residuals * np.sign(roots)

    def sandwich_df(self, df: int) -> float:
        return math.inf if self.family.law.known_scale else df

    def cluster_correction(self, columns: int) -> float:
        return 1.0

    def require_sample(self, what: str) -> Sample:
        sample = super().require_sample(what)
        if isinstance(sample, InMemory):
            return sample
        sample = through(sample, partial(read_response, self.family, self.response, self.failures))
        if self.absorbed is None:
            return sample
        return through(sample, partial(within_levels, self.absorbed.levels))

    def with_solution(self, solution: Solution) -> Self:
        require_equalities(solution)
        if (held := solution.restrictions) is None:
            return replace(self, covariance=None)
        steps = self.stepper("restrict()")
        space = Space(solution.working, solution.cov_root_working)
        equations = Equations(held.matrix, held.values, held.labels)
        fields = final_fields(steps, space, *self.search(steps, space), self.sums, equations)
        return replace(self, covariance=None, stored_null_deviance=None, **fields).completed()

    def completed(self) -> Self:
        """Chunks may not be there later, so their null deviance is found at once."""
        if isinstance(self.sample, InMemory):
            return self
        return replace(self, stored_null_deviance=self.null_deviance)

    # Fitting again.

    def stepper(self, what: str) -> Steps:
        given = self.design, self.require_sample(what), self.family, self.totals.nobs
        if self.absorbed is None:
            return Scoring(*given, self.r_factor.independent if self.firth else None)
        from betahat.models.glm.absorbing import Absorbing

        return Absorbing(*given, self.absorbed.levels)

    def point(self, working: Array) -> Array:
        """With any absorbed effects that go with these coefficients."""
        effects = [] if self.absorbed is None else self.absorbed.effects(working)
        return np.concatenate([working, *effects])

    def search(self, steps: Steps, space: Space) -> tuple[Step, int]:
        """The optimum within part of this model's space, with any theta held."""
        start, fallback = self.point(space.origin), self.point(self.solution.working)
        try:
            return iterate(partial(steps.step_at, space), start, fallback)
        except NoConvergenceError:
            raise no_convergence(self.family) from None


# The model with only a constant, and any offset.


def _null_sums(family: Family, response: str, constant: float, rows: Rows) -> Array:
    eta = np.full(rows.size, constant) + (0.0 if rows.offset is None else rows.offset)
    with np.errstate(all="ignore"):
        roots, residuals, misfit = weigh(family, rows, response, eta)
    return np.array(
        [misfit.deviance, (roots * residuals).sum(), (roots * roots).sum(), misfit.pearson]
    )


def _null_deviance(model: GlmModel) -> float:
    """NaN if that model has impossible means."""
    sample, family = model.require_sample("The null deviance"), model.family

    def step_at(point: Array) -> Step | None:
        function = partial(_null_sums, family, model.response, float(point[0]))
        deviance, score, size, pearson = sample.fold(model.design, function, add).tolist()
        if not math.isfinite(deviance):
            return None
        root, unit = math.sqrt(size), 1e3 * math.sqrt(pearson / model.totals.nobs)  # a loss is flat
        change, rounding = np.array([score / size]), 1e-14 * root * (1 + abs(point[0]))
        return Step(point, change, abs(score) / root, unit, rounding, deviance, None, None)

    if not model.has_null_constant:
        return math.nan if (step := step_at(np.zeros(1))) is None else max(step.loss, 0.0)
    if (mean := model.sums[1:2] / model.sums[0])[0] in family.limits:
        return 0.0
    with np.errstate(all="ignore"), suppress(NoConvergenceError):
        start = family.function.of_mean(mean)
        if model.design.offsets and family.link == "log":  # a start of the right size
            start = np.log(model.sums[1:2] / sample.fold(model.design, _expected, add))
        return max(iterate(step_at, start, 0 * start)[0].loss, 0.0)
    return math.nan


def _expected(rows: Rows) -> Any:
    assert rows.offset is not None
    return weighted_sum(rows, np.exp(rows.offset))
