"""The Box-Cox profile likelihood for a power of the response.

With g the geometric mean and u = log(y / g), the transformed response z = (exp(λ u) - 1) / λ has a
Jacobian that does not depend on λ. So the profile log-likelihood is -n log |e(λ)| plus a constant,
where e(λ) are the residuals of z on the design.

One pass over the rows gives the triangle of the residuals for many λ at once. A first pass takes a
coarse grid. e is an entire function of λ, so between two points of that grid it equals, to
rounding, its interpolant at Chebyshev points; those take one more pass for each stretch that the
search for the maximum and for its interval visits.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from betahat.arrays import Array, norm, norms
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.diagnostics.auxiliary import reduce_responses
from betahat.errors import DataError, ModelError, require_alpha
from betahat.estimate.model import Model
from betahat.solvers import householder

_WIDEST_POWER = 5.0
_LARGEST_EXPONENT = 300.0
_NODES = chebyshev.chebpts1(15)
_EXPONENT_PER_STRETCH = 2.5  # the range of λ u within which 15 nodes are exact
_CURVE_POINTS = 101


class Profile(NamedTuple):
    """What the likelihood says of the power.

    Attributes
    ----------
    power, lower, upper : float
        The best one and its interval. A limit beyond ``bound`` is infinite.
    bound : float
        The powers searched were within ± this.
    cutoff : float
        The likelihood-ratio statistic at the limits.
    statistics : ndarray, (2,)
        Those of the powers 0 and 1.
    powers, curve : ndarray, (points,)
        The statistic around the interval.
    """

    power: float
    lower: float
    upper: float
    bound: float
    cutoff: float
    statistics: Array
    powers: Array
    curve: Array


class _Logs(NamedTuple):
    """Of the log of the response.

    Attributes
    ----------
    total, least, largest : float
    """

    total: float
    least: float
    largest: float

    @classmethod
    def of(cls, response: str, rows: Rows) -> "_Logs":
        values = rows.values[response]
        if values.min() <= 0:
            raise DataError(
                f"Box-Cox needs a positive response, but {response} is as low as {values.min():g}. "
                "Add a constant to it in the formula, as in I(y + 1)."
            )
        logs = np.log(values)
        total = logs.sum() if rows.freq_weights is None else logs @ rows.freq_weights
        return cls(float(total), float(logs.min()), float(logs.max()))

    def merge(self, other: "_Logs") -> "_Logs":
        least, largest = min(self.least, other.least), max(self.largest, other.largest)
        return _Logs(self.total + other.total, least, largest)


def _reduce(design: Design, geometric_mean: float, powers: Array, rows: Rows) -> Array:
    values = rows.values[design.responses[0]]
    logs = np.log(values) - math.log(geometric_mean)
    near = np.abs(logs) < 0.5  # there the difference of two logs loses digits
    logs[near] = np.log1p((values[near] - geometric_mean) / geometric_mean)
    responses = [np.expm1(power * logs) / power if power else logs for power in powers]
    return reduce_responses(design, rows, responses)[1]


class _Likelihood:
    def __init__(self, model: Model) -> None:
        self._model, self._sample = model, model.require_sample("Box-Cox")
        logs = self._sample.fold(
            model.design, partial(_Logs.of, model.response), _Logs.merge, label="Box-Cox"
        )
        mean = logs.total / model.totals.nobs
        self._geometric_mean = math.exp(mean)
        reach = max(logs.largest - mean, mean - logs.least)
        self.bound = min(_WIDEST_POWER, _LARGEST_EXPONENT / reach)
        steps = max(5, math.ceil(self.bound * reach / _EXPONENT_PER_STRETCH))
        self.grid = np.linspace(-1, 1, 2 * steps + 1) * self.bound
        self._series: dict[int, Array] = {}

    def residuals(self, powers: Array) -> Array:
        """A column for each power, with the lengths and angles of its residuals."""
        design, solution = self._model.design, self._model.solution
        reduce = partial(_reduce, design, self._geometric_mean, powers)
        triangle = self._sample.fold(design, reduce, householder.merge, label="Box-Cox")
        basis = triangle[:, : design.width] @ solution.cov_root_working
        responses = triangle[:, design.width : design.width + len(powers)]
        joint = householder.triangularise(np.column_stack([basis, responses]))
        return np.asarray(joint[solution.rank :, solution.rank :])

    def length(self, power: float) -> float:
        """Of the residuals, for any power within the bound."""
        stretch = int(np.clip(np.searchsorted(self.grid, power) - 1, 0, len(self.grid) - 2))
        low, high = self.grid[stretch : stretch + 2]
        middle, radius = (low + high) / 2, (high - low) / 2
        if stretch not in self._series:
            at_nodes = self.residuals(middle + radius * _NODES).T
            self._series[stretch] = chebyshev.chebfit(_NODES, at_nodes, len(_NODES) - 1)
        return norm(chebyshev.chebval((power - middle) / radius, self._series[stretch]))


def box_cox(model: Model, alpha: float) -> Profile:
    from scipy import optimize  # slow to import

    require_alpha(alpha)
    _require_suitable(model)
    likelihood, nobs = _Likelihood(model), model.totals.nobs
    grid, length = likelihood.grid, likelihood.length
    lengths = norms(likelihood.residuals(np.append(grid, [0.0, 1.0])))
    coarse, start = lengths[:-2], int(lengths[:-2].argmin())
    around = grid[max(start - 1, 0)], grid[min(start + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda power: (length(power) / (coarse[start] or 1.0)) ** 2,
        bounds=around,
        method="bounded",
        options={"xatol": 1e-10},
    )
    best = float(min(found.x, grid[start], key=length))
    least = length(best)
    if least <= 1e-7 * np.median(coarse):
        raise ModelError(
            f"The power {round(best, 5):zg} of {model.response} fits perfectly, so the likelihood "
            "has no maximum."
        )
    cutoff = float(special.chdtri(1, alpha))
    limit = least * math.exp(cutoff / (2 * nobs))

    def crossing(sign: int) -> float:
        beyond = grid[(sign * (grid - best) > 0) & (coarse > limit)][::sign]
        if not len(beyond):
            return sign * math.inf
        return float(optimize.brentq(lambda p: length(p) - limit, best, beyond[0], xtol=1e-13))

    lower, upper = crossing(-1), crossing(1)
    ends = np.clip([best - 2 * (best - lower), best + 2 * (upper - best)], grid[0], grid[-1])
    powers = np.linspace(ends[0], ends[1], _CURVE_POINTS)
    statistics, curve = (
        np.maximum(2 * nobs * np.log(np.divide(own, least)), 0.0)
        for own in (lengths[-2:], list(map(length, powers)))
    )
    return Profile(best, lower, upper, likelihood.bound, cutoff, statistics, powers, curve)


def _require_suitable(model: Model) -> None:
    held = model.solution.restrictions
    if model.covariance is not None:
        raise ModelError(
            "Box-Cox rests on the likelihood, which has no robust form. Use the plain fit."
        )
    if model.design.offsets or (held is not None and held.values.any()):
        raise ModelError(
            "An offset, or a restriction to a value other than zero, is in the response's units, "
            "which a power changes. Use Box-Cox on a fit without it."
        )
    if not model.has_constant:
        raise ModelError(
            "Box-Cox needs a constant in the model, or the best power depends on the response's "
            "units. Add the intercept."
        )
    if (reason := model.undefined_reason()) is not None:
        raise ModelError(reason)
