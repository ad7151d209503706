"""The negative binomial's theta: the root of its score, with the coefficients at their best.

The likelihood is a sum of two parts: the saturated model's, which depends on theta, less half the
deviance. It may have one peak at the Poisson, where theta is infinite, and a higher one within.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from operator import add
from typing import Any

import numpy as np
from scipy import special

from betahat.core.equations import Equations
from betahat.errors import warn
from betahat.inputs.design.rows import Rows
from betahat.models.glm.families import Family
from betahat.models.glm.iteration import NoConvergenceError, Space, Step, iterate
from betahat.models.glm.response import saturated, weighted_sum
from betahat.models.glm.search import Steps, fields_at, no_convergence
from betahat.numerics.arrays import Array

# Logs of theta: one that stands for infinity, and those at which a second peak is looked for.
_LARGEST, _PROBES = math.log(1e10), (6.0, 4.5, 3.0, 1.5, 0.0)
INFINITE_THETA = (
    "Theta is infinite: the counts vary no more than Poisson counts do, so this is the Poisson fit."
)


def _theta_sums(theta: float, response: str, family: Family, predictors: Any, rows: Rows) -> Array:
    """The saturated likelihood, then the score of log theta or, for the Poisson, two moments."""
    y, eta = rows.values[response], predictors(rows)
    mean = family.invert(eta if rows.offset is None else eta + rows.offset)[0]
    if theta == math.inf:
        terms = [saturated(y), (y - mean) ** 2 - y, mean * mean]
    else:
        share, total = (y - mean) / (theta + mean), theta + y
        if theta < 1e3:
            excess = special.digamma(total) - special.digamma(theta) - np.log1p(y / theta)
        else:  # by the asymptotic series, as those would cancel
            excess = y / (2 * theta * total) * (1 + (1 / theta + 1 / total) / 6)
        logs = special.xlogy(y, y / total) - theta * np.log1p(y / theta)
        logs -= special.betaln(theta, y + 1) + np.log(total)
        terms = [logs, theta * (excess + np.log1p(share) - share)]
    return np.array([weighted_sum(rows, values) for values in terms])


def final_fields(
    steps: Steps, space: Space, step: Step, count: int, sums: Array, held: Equations | None
) -> dict[str, Any]:
    """Those of `GlmModel` at the best theta, given the fit at any. ``sums`` are the `Census`'s."""
    if steps.family.name != "negative_binomial":
        return fields_at(steps, step, count, held) | {"sums": sums}
    from scipy.optimize import brentq  # slow to import

    def sums_at(theta: float) -> Array:
        predictors = partial(steps.predictors, step.point)
        function = partial(_theta_sums, theta, steps.design.responses[0], steps.family, predictors)
        return steps.sample.fold(steps.design, function, add, label="Estimating theta")

    def refit(theta: float) -> Array:
        nonlocal steps, step, count
        if theta != steps.family.theta:
            moved = replace(steps, family=replace(steps.family, theta=theta))
            step, more = iterate(partial(moved.step_at, space), step.point, step.point)
            steps, count = moved, count + more
        return sums_at(theta)

    @cache
    def score(log_theta: float) -> float:
        return float(refit(math.exp(log_theta))[1])

    def peak_from(near: float) -> float:
        far = near
        while far < _LARGEST and score(near) * score(far) > 0:
            near, far = far, far + math.copysign(1.0, score(far))
        if far >= _LARGEST:
            return math.inf
        return math.exp(far if near == far else brentq(score, near, far, xtol=1e-11))

    try:
        constant, excess, squares = refit(math.inf)
        poisson = constant - step.loss / 2
        theta = peak_from(math.log(squares / excess)) if excess > 0 else math.inf
        if theta == math.inf:  # a few large counts that fit well may hide the spread of the rest
            with suppress(NoConvergenceError):
                inner = peak_from(next((at for at in _PROBES if score(at) < 0), math.inf))
                if inner < math.inf and refit(inner)[0] - step.loss / 2 > poisson:
                    theta = inner
        sums, error = np.append(sums[:2], refit(theta)[0]), math.nan
    except NoConvergenceError:
        raise no_convergence(steps.family) from None
    if theta == math.inf:
        warn(INFINITE_THETA)
    else:
        below, above = (sums_at(theta * math.exp(shift))[1] for shift in (-1e-4, 1e-4))
        error = theta * math.sqrt(2e-4 / (below - above)) if below > above else math.nan
    return fields_at(steps, step, count, held) | {"sums": sums, "theta_error": error}
