"""The table of links and families: all that differs from one generalised linear model to another.

At a linear predictor η, a row has the mean μ, the slope μ' = dμ/dη and the variance V(μ). A step of
Fisher's scoring regresses Pearson's residuals (y - μ) / √V on the columns times μ' / √V.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from betahat.errors import BetahatError, listing, suggestion
from betahat.numerics.arrays import Array

# Means and slopes stay this far from zero, so that their squares and quotients are finite.
_TINY = 1e-140
_LARGEST_LOG = -math.log(_TINY)
_HUGE_RESIDUAL = 1e6


class LinkFunction(NamedTuple):
    """η = g(μ), and the way back."""

    of_mean: Callable[[Any], Any]
    # To μ, μ' and 1 - μ. The last is computed apart, as it may be far under the rounding of μ.
    inverse: Callable[[Array], tuple[Array, Array, Array]]
    bend: Callable[[Array], Array | float]  # μ'' / μ'
    limits: tuple[float, ...] = ()  # those of the means 0 and 1 that only an infinite η reaches


def _logistic(eta: Array) -> tuple[Array, Array, Array]:
    odds = np.exp(np.minimum(np.maximum(eta, -_LARGEST_LOG), _LARGEST_LOG))
    rest = 1 / (1 + odds)
    mean = odds * rest
    return mean, mean * rest, rest


def _normal(eta: Array) -> tuple[Array, Array, Array]:
    eta = eta.clip(-25, 25)
    return special.ndtr(eta), np.exp(-eta * eta / 2) / math.sqrt(2 * math.pi), special.ndtr(-eta)


def _gumbel(eta: Array) -> tuple[Array, Array, Array]:
    hazard = np.exp(eta.clip(-_LARGEST_LOG, math.log(_LARGEST_LOG)))
    rest = np.exp(-hazard)
    return -np.expm1(-hazard), hazard * rest, rest


def _cauchy(eta: Array) -> tuple[Array, Array, Array]:
    return np.arctan2(1, -eta) / np.pi, 1 / (np.pi * (1 + eta * eta)), np.arctan2(1, eta) / np.pi


def _exponential(eta: Array) -> tuple[Array, Array, Array]:
    mean = np.exp(np.maximum(eta, -_LARGEST_LOG))
    return mean, mean, 1 - mean


def _power(power: float) -> LinkFunction:
    """η is the mean to this power. A root or a square is one-to-one only where η is positive."""

    def inverse(eta: Array) -> tuple[Array, Array, Array]:
        eta = eta if abs(power) == 1 else np.where(eta < 0, np.nan, eta)
        mean = eta ** (1 / power)
        return mean, eta ** (1 / power - 1) / power, 1 - mean

    return LinkFunction(lambda mean: mean**power, inverse, lambda eta: (1 / power - 1) / eta)


LINKS = {
    "logit": LinkFunction(special.logit, _logistic, lambda eta: -np.tanh(eta / 2), (0, 1)),
    "probit": LinkFunction(special.ndtri, _normal, np.negative, (0, 1)),
    "cloglog": LinkFunction(
        lambda mean: np.log(-np.log1p(-mean)), _gumbel, lambda eta: -np.expm1(eta), (0, 1)
    ),
    "cauchit": LinkFunction(
        lambda mean: np.tan(np.pi * (mean - 0.5)),
        _cauchy,
        lambda eta: -2 * eta / (1 + eta * eta),
        (0, 1),
    ),
    "log": LinkFunction(np.log, _exponential, lambda eta: 1.0, (0,)),
    "identity": _power(1),
    "sqrt": _power(0.5),
    "inverse": _power(-1),
    "1/mu^2": _power(-2),
}


class Law(NamedTuple):
    """What a family says of the response."""

    support: str  # "proportion", "count", "positive" or "real"
    power: int | None  # V = μ^power; None is the binomial's μ (1 - μ)
    links: tuple[str, ...]  # the canonical one, which is the default, comes first
    known_scale: bool = False  # whether the dispersion is 1
    has_likelihood: bool = True


_OF_PROPORTIONS = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
_OF_COUNTS = ("log", "identity", "sqrt")
LAWS = {
    "binomial": Law("proportion", None, _OF_PROPORTIONS, known_scale=True),
    "poisson": Law("count", 1, _OF_COUNTS, known_scale=True),
    "negative_binomial": Law("count", 1, _OF_COUNTS, known_scale=True),
    "gamma": Law("positive", 2, ("inverse", "log", "identity", "sqrt")),
    "inverse_gaussian": Law("positive", 3, ("1/mu^2", "inverse", "log", "identity")),
    "gaussian": Law("real", 0, ("identity", "log", "inverse", "sqrt")),
    "quasibinomial": Law("proportion", None, _OF_PROPORTIONS, has_likelihood=False),
    "quasipoisson": Law("count", 1, _OF_COUNTS, has_likelihood=False),
}


class Weighed(NamedTuple):
    """Some rows of unit weight at their linear predictors. An impossible mean gives NaN."""

    roots: Array  # μ' / √V, whose square is the working weight
    residuals: Array  # Pearson's
    deviances: Array


@dataclass(frozen=True)
class Family:
    """A law with its link. The variance of counts is μ + μ² / theta."""

    name: str
    link: str
    theta: float = math.inf

    @property
    def law(self) -> Law:
        return LAWS[self.name]

    @property
    def function(self) -> LinkFunction:
        return LINKS[self.link]

    @property
    def is_canonical(self) -> bool:
        """Whether scoring is Newton's method."""
        return self.link == self.law.links[0] and self.theta == math.inf

    @property
    def limits(self) -> tuple[float, ...]:
        """The responses that are fitted best by an infinite linear predictor."""
        return self.function.limits if self.law.support in ("proportion", "count") else ()

    @property
    def safe_link(self) -> str:
        """The usual link whose means are just those that the family allows."""
        return {"proportion": "logit", "real": "identity"}.get(self.law.support, "log")

    def invert(self, eta: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self.function.inverse(eta)[:2]

    def weigh(self, y: Array, eta: Array) -> Weighed:
        """The caller ignores NumPy's warnings."""
        (mean, slope, rest), power = self.function.inverse(eta), self.law.power
        if power is None:
            failed = 1 - y
            errors, variances = y * rest - failed * mean, mean * rest
            halves = _entropy(y, mean) + _entropy(failed, rest)
        else:
            errors, variances = y - mean, mean**power
            if self.theta < math.inf:
                variances = variances * (1 + mean / self.theta)
            halves = self._half_deviances(y, mean, errors)
        spreads = np.sqrt(variances)
        return Weighed(slope / spreads, errors / spreads, 2 * halves)

    def _half_deviances(self, y: Array, mean: Array, errors: Array) -> Array:
        halves: Array
        if self.law.power == 0:
            halves = errors * errors / 2
        elif self.law.power == 2:
            halves = errors / mean - np.log(y / mean)
        elif self.law.power == 3:
            halves = (errors / mean) ** 2 / (2 * y)
        elif self.theta == math.inf:
            halves = _entropy(y, mean) - errors
        else:
            halves = _entropy(y, mean) - (y + self.theta) * np.log1p(errors / (mean + self.theta))
        return halves

    def tamed(self, roots: Array, residuals: Array) -> tuple[Array, Array]:
        """With the same products, which are the scores, but no residual that would drown the rest.

        An outcome that is all but impossible has a huge residual, and a weight that stays nil.
        """
        if not (self.limits and np.abs(residuals).max() > _HUGE_RESIDUAL):
            return roots, residuals
        excess = np.where(roots * _HUGE_RESIDUAL < 1, np.abs(residuals) / _HUGE_RESIDUAL, 1).clip(1)
        return roots * excess, residuals / excess

    def weight_slopes(self, eta: Array) -> Array:
        """d log(weight) / dη of a binomial or Poisson row, for Jeffreys' prior."""
        mean, slope, rest = self.function.inverse(eta)
        change = slope / mean - (slope / rest if self.law.power is None else 0.0)
        return np.asarray(2 * self.function.bend(eta) - change)

    def first_predictors(self, y: Array, trials: Array | float, typical: float) -> Array:
        """Those of the responses themselves, moved off the edge of their range."""
        if self.law.support == "proportion":
            y = (trials * y + 0.5) / (trials + 1)
        elif self.law.support == "count":
            y = (3 * y + (typical or 1.0)) / 4
        elif self.law.support == "real" and self.link != "identity" and typical > 0:
            y = np.maximum(y, typical / 100)
        return np.asarray(self.function.of_mean(y))


def _entropy(y: Array, mean: Array) -> Array:
    """y log(y / mean), which is 0 where y is, and NaN for a negative mean."""
    return np.asarray(y * np.log((y + _TINY) / mean))


def read_family(name: Any, link: Any) -> Family:
    if not isinstance(name, str):
        raise BetahatError(f"family must be a name: one of {listing(LAWS, 8)}.")
    if (known := name.lower().replace(".", "_").replace(" ", "_")) not in LAWS:
        advice = suggestion(name, LAWS)
        if known in ("logit", "probit", "logistic"):
            advice = "For a yes-or-no response use 'binomial', whose default link is the logit."
        raise BetahatError(f"There is no family {name!r}. {advice}")
    links = LAWS[known].links
    if link is not None and not (isinstance(link, str) and link in links):
        raise BetahatError(f"link={link!r} is not one of the {known} family's: {listing(links)}.")
    return Family(known, link or links[0])
