"""The negative binomial's theta: the root of its score, with the coefficients at their best."""

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from betahat.errors import warn
from betahat.inputs.design.rows import Rows
from betahat.models.glm.families import Family
from betahat.models.glm.iteration import NoConvergenceError, Space, Step, iterate
from betahat.models.glm.response import (
    Census,
    add,
    take_census,
    weighted_sum,
)
from betahat.models.glm.search import Steps, no_convergence
from betahat.numerics.arrays import Array

_LARGEST_THETA = 1e10
INFINITE_THETA = (
    "Theta is infinite: the counts vary no more than Poisson counts do, so this is the Poisson fit."
)


def _theta_sums(theta: float, response: str, family: Family, predictors: Any, rows: Rows) -> Array:
    """The score of log theta and the saturated likelihood; for the Poisson, two moments."""
    y, eta = rows.values[response], predictors(rows)
    mean = family.invert(eta if rows.offset is None else eta + rows.offset)[0]
    if theta == math.inf:
        terms = [(y - mean) ** 2 - y, mean * mean]
    else:
        share, total = (y - mean) / (theta + mean), theta + y
        if theta < 1e3:
            excess = special.digamma(total) - special.digamma(theta) - np.log1p(y / theta)
        else:  # by the asymptotic series, as those would cancel
            excess = y / (2 * theta * total) * (1 + (1 / theta + 1 / total) / 6)
        saturated = special.xlogy(y, y / total) - theta * np.log1p(y / theta)
        saturated -= special.betaln(theta, y + 1) + np.log(total)
        terms = [theta * (excess + np.log1p(share) - share), saturated]
    return np.array([weighted_sum(rows, values) for values in terms])


def with_theta(
    steps: Steps, space: Space, step: Step, count: int
) -> tuple[Steps, Step, int, tuple[float, float] | None]:
    """From the fit at any theta. The last result is its error and the saturated likelihood."""
    if steps.family.name != "negative_binomial":
        return steps, step, count, None
    from scipy.optimize import brentq  # slow to import

    def sums_at(theta: float) -> Array:
        predictors = partial(steps.predictors, step.point)
        function = partial(_theta_sums, theta, steps.design.responses[0], steps.family, predictors)
        return steps.sample.fold(steps.design, function, add, label="Estimating theta")

    def refit(theta: float) -> None:
        nonlocal steps, step, count
        if theta != steps.family.theta:
            steps = replace(steps, family=replace(steps.family, theta=theta))
            try:
                step, more = iterate(partial(steps.step_at, space), step.point, step.point)
            except NoConvergenceError:
                raise no_convergence(steps.family) from None
            count += more

    @cache
    def score(log_theta: float) -> float:
        refit(math.exp(log_theta))
        return float(sums_at(steps.family.theta)[0])

    refit(math.inf)
    excess, squares = sums_at(math.inf)
    near = far = math.log(squares / excess) if excess > 0 else math.inf
    while far < math.log(_LARGEST_THETA) and score(near) * score(far) > 0:
        near, far = far, far + math.copysign(1.0, score(far))
    if far >= math.log(_LARGEST_THETA):
        refit(math.inf)
        warn(INFINITE_THETA)
        census = partial(take_census, steps.family, steps.design, None)
        return (
            steps,
            step,
            count,
            (math.nan, steps.sample.fold(steps.design, census, Census.merge).sums[2]),
        )
    refit(theta := math.exp(far if near == far else brentq(score, near, far, xtol=1e-11)))
    below, above = (sums_at(theta * math.exp(shift))[0] for shift in (-1e-4, 1e-4))
    error = theta * math.sqrt(2e-4 / (below - above)) if below > above else math.nan
    return steps, step, count, (error, float(sums_at(theta)[1]))
