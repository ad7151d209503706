"""Profile-likelihood intervals for the standard deviations.

A variance is σ²h(θ). Holding it at c makes σ² = c / h(θ), which leaves θ free. With u for the ratio
of the best σ² at θ to that one, the criterion is the usual one plus df × (u - 1 - log u).
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import optimize, special

from betahat.models.mixed.covariances import RandomCovariance, with_derivatives
from betahat.models.mixed.likelihood import Likelihood, Point
from betahat.models.mixed.search import minimize
from betahat.numerics.arrays import Array

# A standard deviation this far below what the data resolve is 0, and this far above is infinite.
_TINY, _HUGE = 1e-3, 1e4


class Held(Point):
    """The criterion with one variance held at ``exp(log_held)``."""

    def __init__(
        self, likelihood: Likelihood, theta: Array, which: tuple[int, int] | None, log_held: float
    ) -> None:
        """``which`` is a term's place and that of its variance; None is σ² itself."""
        super().__init__(likelihood, theta, *likelihood.matrices(theta))
        self.which, self.log_held = which, log_held
        log_ratio, self.ratio_slopes = self.log_variance - log_held, -self.shares
        if which is not None:
            span, covariance = (
                likelihood.parameters[which[0]],
                likelihood.terms[which[0]].covariance,
            )
            values, slopes = with_derivatives(covariance.variances, theta[span])
            log_ratio += np.log(values[which[1]])
            self.ratio_slopes[span] += slopes[:, which[1]] / values[which[1]]
        self.ratio = float(np.exp(log_ratio))
        self.value += likelihood.df * (self.ratio - 1 - log_ratio)
        self.gradient = self.gradient + likelihood.df * (self.ratio - 1) * self.ratio_slopes

    def approximate_hessian(self) -> Array:
        held = self.likelihood.df * self.ratio * np.outer(self.ratio_slopes, self.ratio_slopes)
        return np.asarray(super().approximate_hessian() + held)

    def within(self, likelihood: Likelihood, theta: Array) -> Self:
        return type(self)(likelihood, theta, self.which, self.log_held)


def profile_limits(best: Point, alpha: float) -> Iterator[tuple[float, float]]:
    """For each variance in the formula's order, with the errors' last."""
    likelihood, critical = best.likelihood, -float(special.ndtri(alpha / 2))
    with np.errstate(all="ignore"):
        for place in np.argsort(likelihood.places).tolist():
            for column in range(len(likelihood.terms[place].covariance.names)):
                yield _limits(best, (place, column), critical)
        if len(likelihood.whiteners) == len(likelihood.terms):
            yield _limits(best, None, critical)


def _limits(best: Point, which: tuple[int, int] | None, critical: float) -> tuple[float, float]:
    """Standard deviations are in units of the best σ until the end."""
    likelihood, estimate, resolution = best.likelihood, 1.0, 0.0
    if which is not None:
        covariance = likelihood.terms[which[0]].covariance
        theta = best.theta[likelihood.parameters[which[0]]]
        estimate = math.sqrt(covariance.variances(theta)[which[1]])
        if isinstance(covariance, RandomCovariance):
            resolution = covariance.resolution * math.hypot(*covariance.to_user[which[1]])
    unit = math.hypot(estimate, resolution)

    def excess(sd: float) -> float:
        """The root of the criterion's rise, which is almost linear in the SD, less its limit."""
        if sd == estimate:
            return -critical
        log_held = best.log_variance + 2 * math.log(sd)
        try:
            point = minimize(Held(likelihood, _start(best, which, sd), which, log_held))[0]
        except np.linalg.LinAlgError:
            return math.nan
        return math.sqrt(max(point.value - best.value, 0.0)) - critical

    def limit(trials: list[float], beyond: float) -> float:
        inside = estimate
        for trial in trials:
            if math.isnan(found := excess(trial)):
                return math.nan
            if found > 0:
                return float(optimize.brentq(excess, inside, trial, xtol=1e-7 * unit))
            inside = trial
        return beyond

    below = [sd for sd in estimate * np.array([0.7, 0.3, 0.05]) if sd > _TINY * unit]
    lower = limit([*below, _TINY * unit], 0.0) if estimate > _TINY * unit else 0.0
    upper = limit([estimate + unit * step for step in np.geomspace(0.5, _HUGE, 10)], math.inf)
    sigma = math.exp(best.log_variance / 2)
    return lower * sigma, upper * sigma


def _start(best: Point, which: tuple[int, int] | None, sd: float) -> Array:
    """The best θ, off any boundary, and with a random effect scaled to its held size."""
    parts = []
    for place, (term, theta) in enumerate(best.likelihood.each(best.theta)):
        if isinstance(covariance := term.covariance, RandomCovariance):
            theta = covariance.widened(theta, covariance.resolution / 4)
            if which is not None and which[0] == place:
                root = covariance.to_user @ covariance.root(theta)
                root[which[1]] *= sd / np.linalg.norm(root[which[1]])
                theta = covariance.parameters(np.linalg.solve(covariance.to_user, root))
        parts.append(theta)
    return np.concatenate(parts)
