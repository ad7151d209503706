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
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import special

from betahat.core.saving.pickling import Pickled
from betahat.errors import DataError, ModelError, require_alpha, warn
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.models.linear.diagnostics.assumptions import reduce_responses
from betahat.models.linear.diagnostics.columns import weights_note
from betahat.models.linear.model import LinearModel
from betahat.numerics import householder
from betahat.numerics.arrays import Array, norm, norms
from betahat.output import canvas, numbers
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes, plain_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_WIDEST_POWER = 5.0
_LARGEST_EXPONENT = 300.0
_NODES = chebyshev.chebpts1(15)
_EXPONENT_PER_STRETCH = 2.5  # the range of λ u within which 15 nodes are exact
_CURVE_POINTS = 101


class Profile(NamedTuple):
    """What the likelihood says of the power."""

    # The best one and its interval. A limit beyond `bound` is infinite.
    power: float
    lower: float
    upper: float
    bound: float  # the powers searched were within ± this
    cutoff: float  # the likelihood-ratio statistic at the limits
    statistics: Array  # (2,): those of the powers 0 and 1
    # The statistic around the interval.
    powers: Array  # (points,)
    curve: Array  # (points,)
    note: str | None = None  # of weights


class _Logs(NamedTuple):
    """Of the log of the response."""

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
    def __init__(self, model: LinearModel) -> None:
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
        self._series: dict[int, tuple[Array, Array, float]] = {}

    def residuals(self, powers: Array) -> tuple[Array, float]:
        """A column with the residuals' lengths and angles for each power; the longest response."""
        design, solution = self._model.design, self._model.solution
        reduce = partial(_reduce, design, self._geometric_mean, powers)
        triangle = self._sample.fold(design, reduce, householder.merge, label="Box-Cox")
        basis = triangle[:, : design.width] @ solution.cov_root_working
        responses = triangle[:, design.width : design.width + len(powers)]
        joint = householder.triangularise(np.column_stack([basis, responses]))
        return joint[solution.rank :, solution.rank :], float(norms(responses).max())

    def _interpolate(self, power: float) -> tuple[Array, Array, float]:
        """The residuals, a multiple of their derivative, and the size of their rounding."""
        stretch = int(np.clip(np.searchsorted(self.grid, power) - 1, 0, len(self.grid) - 2))
        low, high = self.grid[stretch : stretch + 2]
        middle, radius = (low + high) / 2, (high - low) / 2
        if stretch not in self._series:
            at_nodes, size = self.residuals(middle + radius * _NODES)
            series = chebyshev.chebfit(_NODES, at_nodes.T, len(_NODES) - 1)
            self._series[stretch] = series, chebyshev.chebder(series), 1e-12 * size
        series, derivative, rounding = self._series[stretch]
        place = (power - middle) / radius
        return chebyshev.chebval(place, series), chebyshev.chebval(place, derivative), rounding

    def length(self, power: float) -> float:
        """Of the residuals, for any power within the bound."""
        return norm(self._interpolate(power)[0])

    def best_near(self, place: int) -> float:
        """The power with the shortest residuals, between the neighbours of a point of the grid."""

        def growth(power: float) -> float:
            residuals, derivative, _ = self._interpolate(power)
            return float(residuals @ derivative / (norm(derivative) or 1.0))

        fine = np.linspace(*_neighbours(self.grid, place), 33)
        low, high = _neighbours(fine, int(np.argmin(list(map(self.length, fine)))))
        brackets = growth(low) < 0 < growth(high)
        best = _root(growth, low, high) if brackets else min(low, high, key=self.length)
        if self.length(best) <= self._interpolate(best)[2]:
            raise ModelError(
                f"The power {round(best, 6):zg} of {self._model.response} fits perfectly, so the "
                "likelihood has no maximum."
            )
        return best


def _neighbours(grid: Array, place: int) -> tuple[float, float]:
    return float(grid[max(place - 1, 0)]), float(grid[min(place + 1, len(grid) - 1)])


def _root(function: Callable[[float], float], one: float, other: float) -> float:
    from scipy.optimize import brentq  # slow to import

    return float(brentq(function, one, other, xtol=1e-15))


def box_cox(model: LinearModel, alpha: float) -> Profile:
    require_alpha(alpha)
    _require_suitable(model)
    likelihood, nobs = _Likelihood(model), model.totals.nobs
    grid, length = likelihood.grid, likelihood.length
    lengths = norms(likelihood.residuals(np.append(grid, [0.0, 1.0]))[0])
    coarse = lengths[:-2]
    best = likelihood.best_near(int(coarse.argmin()))
    least = length(best)
    cutoff = float(special.chdtri(1, alpha))
    limit = least * math.exp(cutoff / (2 * nobs))

    def crossing(sign: int) -> float:
        beyond = grid[(sign * (grid - best) > 0) & (coarse > limit)][::sign]
        if not len(beyond):
            return sign * math.inf
        return _root(lambda power: length(power) - limit, best, beyond[0])

    lower, upper = crossing(-1), crossing(1)
    ends = np.clip([best - 2 * (best - lower), best + 2 * (upper - best)], grid[0], grid[-1])
    powers = np.linspace(ends[0], ends[1], _CURVE_POINTS)
    if abs(best) == likelihood.bound:
        warn(f"The likelihood still rises at {best:.3g}, the end of the powers searched.")
    statistics, curve = (
        np.maximum(2 * nobs * np.log(np.divide(found, least)), 0.0)
        for found in (lengths[-2:], list(map(length, powers)))
    )
    return Profile(
        best, lower, upper, likelihood.bound, cutoff, statistics, powers, curve, weights_note(model)
    )


def _require_suitable(model: LinearModel) -> None:
    model.require_unabsorbed("Box-Cox")
    model.require_no_inequalities("Box-Cox")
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


_HEADINGS = {"power": "Power", "statistic": "LR Chisq", "p_value": "Pr(>Chisq)"}


class BoxCox(Pickled, Table):
    """The best power of the response, and likelihood-ratio tests of the powers 0 and 1.

    Attributes
    ----------
    power, lower, upper : float
        The best power and its likelihood interval.
    """

    def __init__(self, profile: Profile, response: str, alpha: float) -> None:
        self.power, self.lower, self.upper = profile.power, profile.lower, profile.upper
        self._profile, self._response, self._alpha = profile, response, alpha
        columns = {
            "power": [self.power, 0.0, 1.0],
            "lower": [self.lower, math.nan, math.nan],
            "upper": [self.upper, math.nan, math.nan],
            "statistic": [math.nan, *profile.statistics],
            "p_value": [math.nan, *special.chdtrc(1, profile.statistics)],
        }
        frame = pd.DataFrame(columns, ["best", "log", "untransformed"])
        searched = f"the powers searched, {-profile.bound:.3g} to {profile.bound:.3g}"
        caution = None
        if abs(self.power) == profile.bound:
            caution = f"The likelihood still rises at the end of {searched}."
        elif math.isinf(self.lower) or math.isinf(self.upper):
            caution = f"An infinite limit lies beyond {searched}."
        remark = f"{100 * (1 - alpha):g}% likelihood interval. Each test has 1 df."
        cells = {n: numbers.format_rounded(frame[n], 4) for n in ("power", "lower", "upper")}
        super().__init__(
            frame,
            [Line(f"Box-Cox transformation of {response}", "title")],
            notes(remark, caution, profile.note),
            Look(headings=_HEADINGS, cells=cells, blank=""),
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the profile likelihood, with the interval. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return profile_plot(self._profile, self._response, self._alpha, ax)

    def _state(self) -> dict[str, Any]:
        return {
            "profile": self._profile._asdict(),
            "response": self._response,
            "alpha": self._alpha,
            "options": plain_state({"_style": self._style}),
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        table = cls(Profile(**state["profile"]), state["response"], state["alpha"])
        table.__setstate__(state["options"])
        return table


def profile_plot(profile: Profile, response: str, alpha: float, ax: "Axes | None") -> "Figure":
    figure, ax = canvas.single(ax)
    ax.plot(profile.powers, -profile.curve / 2, color=canvas.POINTS)
    ax.plot(profile.power, 0.0, "o", color=canvas.TREND, label=f"Best power: {profile.power:.3g}")
    interval = f"{canvas.percent(alpha)} interval: {profile.lower:.3g} to {profile.upper:.3g}"
    ax.axhline(-profile.cutoff / 2, color=canvas.GUIDE, linestyle="--", lw=1, label=interval)
    for limit in filter(math.isfinite, (profile.lower, profile.upper)):
        ax.axvline(limit, color=canvas.GUIDE, linestyle=":", lw=1)
    ax.legend(fontsize="small", loc="lower center")
    title = f"Box-Cox profile of {canvas.plain(response)}"
    canvas.describe(ax, title, "Power (0 is the log)", "Log-likelihood, less its maximum")
    return figure
