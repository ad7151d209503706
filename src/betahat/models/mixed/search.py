"""Finding the θ of least criterion, after making sure that the data can identify it."""

from typing import NamedTuple, TypeVar

import numpy as np

from betahat.errors import ModelError, listing
from betahat.models.mixed.covariances import RandomCovariance
from betahat.models.mixed.likelihood import Likelihood, Point, held_by_fixed_terms
from betahat.numerics.arrays import Array, nonzero

_CONVERGED, _DOUBTFUL = 1e-10, 1e-4  # as falls in the criterion that a further step promises
_MOST_STEPS, _AVERAGE_STEPS, _HALVINGS = 150, 25, 25
_FLAT = 1e-10
_UNIDENTIFIED = 1e-7

AnyPoint = TypeVar("AnyPoint", bound=Point)


def minimize(point: AnyPoint) -> tuple[AnyPoint, bool]:
    """Newton's method with halved steps. Also says whether it converged.

    The average information stands in for the Hessian until that has proved slow.
    """
    for count in range(_MOST_STEPS):
        while (aligned := point.likelihood.aligned(point.theta)) is not None:
            point = point.within(*aligned)
        hessian = point.approximate_hessian() if count < _AVERAGE_STEPS else point.hessian()
        scales = point.scales
        values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
        slopes = (point.gradient * scales) @ vectors
        lengths = -slopes / np.maximum(np.abs(values), _FLAT * max(np.abs(values).max(), 1.0))
        promised = -float(slopes @ lengths)
        following = _descend(point, scales * (vectors @ lengths.clip(-1, 1)))
        noise = 100 * point.likelihood.df * point.rounding**2
        if following is None or promised < _CONVERGED + noise:
            return following or point, promised < _DOUBTFUL
        point = following
    return point, promised < _DOUBTFUL


def _descend(point: AnyPoint, step: Array) -> AnyPoint | None:
    noise = 300 * point.likelihood.df * point.rounding + 1e-14 * abs(point.value)
    for _ in range(_HALVINGS):
        try:
            trial = point.moved_by(step)
            if trial.value <= point.value + 1e-4 * (point.gradient @ step) + noise:
                return trial
        except np.linalg.LinAlgError:  # rounding has left no residual
            pass
        step = step / 2
    return None


class Optimum(NamedTuple):
    point: Point
    converged: bool
    # Blocks of random effects, each with its term's place in the likelihood.
    singular: list[tuple[int, slice]]  # on the boundary
    confounded: list[tuple[int, slice]]  # wholly or partly among the fixed columns


def find_optimum(likelihood: Likelihood) -> Optimum:
    start, confounded = _start(likelihood)
    with np.errstate(all="ignore"):  # a step that overflows is halved
        point = likelihood.at(start)
        _require_identified(point, confounded)
        found = [minimize(point)]
        span = likelihood.parameters[0]
        for other in likelihood.terms[0].covariance.other_starts():
            found.append(minimize(likelihood.at(np.append(other, start[span.stop :]))))
        point, converged = min(found, key=lambda pair: pair[0].value)
        if (inside := _off_a_false_boundary(point)) is not None:
            again = minimize(point.likelihood.at(inside))
            point, converged = again if again[0].value < point.value else (point, converged)
    theta, singular = _settled(point)
    point = point.likelihood.at(theta) if singular else point
    return Optimum(point, converged, singular, confounded)


def _random_terms(likelihood: Likelihood) -> list[tuple[int, RandomCovariance, slice]]:
    return [
        (place, term.covariance, span)
        for place, (term, span) in enumerate(zip(likelihood.terms, likelihood.parameters))
        if isinstance(term.covariance, RandomCovariance)
    ]


def _start(likelihood: Likelihood) -> tuple[Array, list[tuple[int, slice]]]:
    """Effects that the fixed columns hold entirely start at zero, and so stay there."""
    start, confounded = likelihood.start, []
    for place, covariance, span in _random_terms(likelihood):
        root = covariance.root(start[span])
        for block in covariance.blocks:
            width, held = held_by_fixed_terms(likelihood, place, block).shape
            if held:
                confounded.append((place, block))
                root[block, block] *= held < width
        start[span] = root[covariance.free]
    return start, confounded


def _settled(point: Point) -> tuple[Array, list[tuple[int, slice]]]:
    theta, singular = point.theta.copy(), []
    for place, covariance, span in _random_terms(point.likelihood):
        information = point.level_information[place].sum(axis=0)
        theta[span], blocks = covariance.settled(theta[span], information)
        singular += [(place, block) for block in blocks]
    return theta, singular


def _off_a_false_boundary(point: Point) -> Array | None:
    """A new start, if more variance would fit better, and θ rests only because L is singular."""
    theta, likelihood = point.theta.copy(), point.likelihood
    for place, covariance, span in _random_terms(likelihood):
        expected = point.expected[place]
        gradient = expected - likelihood.df * point.observed[place]
        for block in covariance.blocks:
            least = np.linalg.eigvalsh(gradient[block, block])[0]
            if least < -1e-3 * np.trace(expected[block, block]) - _FLAT * likelihood.nobs:
                theta[span] = covariance.widened(point.theta[span], covariance.resolution)
    return None if np.array_equal(theta, point.theta) else theta


def _require_identified(point: Point, confounded: list[tuple[int, slice]]) -> None:
    """No change of θ and σ² may leave the covariance of the residuals as it is.

    The average information is cheap and usually shows that, but can be singular by chance.
    """
    likelihood, free = point.likelihood, np.ones(len(point.theta), dtype=bool)
    for place, covariance, span in _random_terms(likelihood):
        for block in (block for other, block in confounded if other == place):
            free[span] &= (covariance.rows < block.start) | (covariance.rows >= block.stop)
    average = point.average_information
    sizes = average.diagonal() + likelihood.df * point.shares**2
    if not _null_direction(average, sizes, free).any():
        return
    products = point.trace_products()
    expected = products - np.outer(point.traces, point.traces) / likelihood.df
    if (involved := _null_direction(expected, products.diagonal(), free)).any():
        terms = zip(likelihood.terms, likelihood.parameters)
        names = listing([term.name for term, span in terms if involved[span].any()], quote=False)
        raise ModelError(
            f"The model has more variance parameters than the data can identify, in {names}. "
            "Simplify it. The usual causes are a random slope of something that is constant within "
            "each group, or has one row per level in each; two terms that group the rows alike; "
            "(1 | id) beside us() or cs(); and two visits that no subject has both of."
        )


def _null_direction(information: Array, sizes: Array, free: Array) -> Array:
    """Which of the free parameters take part in a change that the information does not see."""
    scales = np.sqrt(nonzero(np.where(sizes > 1e-14 * sizes.max(), sizes, sizes.max())))[free]
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)] / np.outer(scales, scales))
    involved = np.zeros_like(free)
    involved[free] = (np.abs(vectors[:, values < _UNIDENTIFIED]) > 1e-3).any(axis=1)
    return involved
