"""Steps with absorbed factors: each is the weighted regression within them.

A point is the working coefficients, and then each factor's effects.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from betahat.core.absorbing.effects import Absorbed, codes_of
from betahat.core.absorbing.equations import Equations
from betahat.core.absorbing.fitting import FirstPass, WithinFit, first_pass
from betahat.core.estimate import Estimate
from betahat.core.solution import RFactor, Solution
from betahat.errors import DataError, listing, plural
from betahat.inputs.design import blocks
from betahat.inputs.design.groupings import Levels, Terms, levels_of, unite
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.reading import FitInputs
from betahat.inputs.sample import InMemory
from betahat.models.glm.families import Family
from betahat.models.glm.iteration import Space, Step
from betahat.models.glm.response import Sample, through, within_levels
from betahat.models.glm.scoring import Misfit, Scorer, as_least_squares
from betahat.models.glm.separation import separation_error
from betahat.numerics.arrays import Array, norm

_SOLVED = 1e-11  # the share of the working response to which its effects are known
_LEVEL = 1e-6


class _Groups(NamedTuple):
    """The levels of some rows, and those that have a count above zero."""

    all: Levels
    live: Levels | None

    def merge(self, other: "_Groups") -> "_Groups":
        live = [part for part in (self.live, other.live) if part is not None]
        return _Groups(unite([self.all, other.all])[0], unite(live)[0] if live else None)


def _groups(terms: Terms, response: str, rows: Rows) -> _Groups:
    places = np.flatnonzero(rows.values[response])
    live = {name: grouping.take(places) for name, grouping in rows.groupings.items()}
    return _Groups(
        levels_of(terms, rows.groupings)[0], levels_of(terms, live)[0] if len(places) else None
    )


def without_empty_groups(
    design: Design, sample: Sample, terms: Terms
) -> tuple[Sample, Levels, str]:
    """A group whose counts are all zero has an infinite effect, and says nothing of the rest.

    Returns the other rows, their levels, and the groups that were dropped in words.
    """
    response = design.responses[0]
    every, live = sample.fold(design, partial(_groups, terms, response), _Groups.merge)
    if live is None:
        raise DataError(f"{response} is zero in every row, so there is nothing to fit.")
    lost = [
        f"{plural(before - after, 'level')} of {name}"
        for name, before, after in zip(live.names, every.sizes, live.sizes)
        if before > after
    ]
    return (
        through(sample, partial(within_levels, live)) if lost else sample,
        live,
        " and ".join(lost),
    )


def _predictors(design: Design, levels: Levels, point: Array, rows: Rows) -> Array:
    working, *effects = np.split(point, np.cumsum([design.width, *levels.sizes[:-1]]))
    eta = blocks.multiply(design, rows, working)
    for values, codes in zip(effects, codes_of(levels, rows)):
        eta += values.take(codes)
    return eta


def _level_totals(design: Design, levels: Levels, factor: int, point: Array, rows: Rows) -> Array:
    """Of the counts, and of their means."""
    eta, weights = _predictors(design, levels, point, rows), rows.total_weights
    both = (
        rows.values[design.responses[0]],
        np.exp(eta if rows.offset is None else eta + rows.offset),
    )
    codes, size = codes_of(levels, rows)[factor], levels.sizes[factor]
    return np.array([np.bincount(codes, v if weights is None else v * weights, size) for v in both])


class _Pass(NamedTuple):
    first: FirstPass
    misfit: Misfit

    def merge(self, other: "_Pass") -> "_Pass":
        return _Pass(self.first.merge(other.first), self.misfit.merge(other.misfit))


@dataclass(frozen=True, eq=False)
class _Worker:
    """The working regression at a point, or at the start. This is all that a worker is sent."""

    scorer: Scorer
    levels: Levels
    point: Array | None
    ranked: bool  # whether the factors' rank is known from an earlier step

    def weighed(self, rows: Rows) -> tuple[Rows, Misfit]:
        design = self.scorer.design
        with np.errstate(all="ignore"):
            eta = None if self.point is None else _predictors(design, self.levels, self.point, rows)
            roots, residuals, misfit = self.scorer.weigh_all(rows, eta)
        values = residuals / roots if eta is None else residuals / roots + eta
        return as_least_squares(rows, design.responses[0], roots * roots, values), misfit

    def rows(self, rows: Rows) -> Rows:
        return self.weighed(rows)[0]

    def tally(self, rows: Rows) -> _Pass:
        rows, misfit = self.weighed(rows)
        return _Pass(first_pass(self.levels.terms, self.scorer.design, rows, self.ranked), misfit)


class _Found(NamedTuple):
    estimate: Estimate
    misfit: Misfit


@dataclass(frozen=True, eq=False)
class Absorbing:
    """As `Scoring`, for a design without its intercept."""

    design: Design
    sample: Sample
    family: Family
    nobs: int
    levels: Levels
    _latest: list[Equations] = field(default_factory=list)  # none, or those of the last step

    def _regress(self, point: Array | None, typical: float = 0.0) -> _Found | None:
        scorer = Scorer(self.design, self.family, None, None, typical)
        worker = _Worker(scorer, self.levels, point, bool(self._latest))
        sample: Any = self.sample
        if isinstance(sample, InMemory):
            rows, misfit = worker.weighed(sample.rows)
            first = first_pass(self.levels.terms, self.design, rows, worker.ranked)
            sample = replace(sample, rows=rows)
        else:
            first, misfit = sample.fold(self.design, worker.tally, _Pass.merge, label="Reweighting")
            sample = through(sample, worker.rows)
        if not math.isfinite(misfit.deviance):
            return None
        formula: Any = None  # the regression needs only the design
        within = WithinFit(FitInputs(formula, self.design, first, sample, 0), *self._latest)
        self._latest[:] = [within.equations]
        return _Found(replace(within.estimate(self.design, None), sample=None), misfit)

    def first(self, typical: float) -> tuple[RFactor, Array]:
        found = self._regress(None, typical)
        assert found is not None
        # Logs of counts are biased low. Matching one factor's totals saves a whole step.
        point, sizes = point_of(found.estimate), self.levels.sizes
        factor = int(np.argmax(sizes))
        function = partial(_level_totals, self.design, self.levels, factor, point)
        seen, expected = self.sample.fold(self.design, function, add, label="Reweighting")
        start = self.design.width + sum(sizes[:factor])
        point[start : start + sizes[factor]] += np.log(seen / expected)
        return found.estimate.r_factor, point

    def step_at(self, space: Space, point: Array) -> Step | None:
        if (found := self._regress(point)) is None:
            return None
        estimate, p = found.estimate, self.design.width
        absorbed, matrix = _absorbed(estimate), estimate.r_factor.matrix[:, :-1].copy()
        matrix[:, p] -= matrix[:, :p] @ point[:p]
        moved = space.change(matrix, point[:p])
        change = point_of(estimate, point[:p] + moved) - point
        # The effects' part of the step is bounded by the sum of each factor's.
        shifts = point_of(estimate, point[:p])[p:] - point[p:]
        shifted = norm(shifts * np.sqrt(np.concatenate(absorbed.weights)))
        length = norm(matrix[:, :p] @ moved) + shifted * math.sqrt(len(absorbed.weights))
        unit = 1.0 if self.family.law.known_scale else math.sqrt(found.misfit.pearson / self.nobs)
        rounding = _SOLVED * absorbed.lengths[-1]
        return Step(point, change, length, unit, rounding, found.misfit.deviance, None, found)

    def solved(self, step: Step) -> tuple[Solution, str, Absorbed]:
        estimate, p = step.found.estimate, self.design.width
        absorbed = _absorbed(estimate)
        # The effects on the response become just those that give the last point.
        last = np.split(step.point[p:], np.cumsum(self.levels.sizes[:-1]))
        effects = [
            np.vstack([by_column[:-1], values + step.point[:p] @ by_column[:-1]])
            for by_column, values in zip(absorbed.column_effects, last)
        ]
        absorbed = replace(absorbed, levels=self.levels, column_effects=effects)
        return estimate.solution, estimate.solver, absorbed

    @property
    def predictors(self) -> "partial[Array]":
        return partial(_predictors, self.design, self.levels)

    def require_overlap(self, step: Step, is_last: bool) -> None:
        """Under separation the steps settle on a direction that separates, and never shrink."""
        function = partial(_moves, self.design.responses[0], self.predictors, step.change)
        against, fitted = self.sample.fold(self.design, function, add)
        if fitted and (is_last or not against):
            layout, absorbed = self.design.layout, _absorbed(step.found.estimate)
            spreads = absorbed.lengths[:-1] / norm(absorbed.pooled[:, -1])
            moves = np.abs(step.change[: len(spreads)]) * spreads > 1e-10 + 100 * _LEVEL * spreads
            names = [term.name for term in layout.terms if moves[term.columns].any()]
            raise separation_error(
                self.family,
                f"{listing([*names, 'the absorbed effects'], 10, quote=False)} together predict "
                f"exactly that {self.design.responses[0]} is zero in {plural(fitted, 'row')}",
                firth=False,
            )


def _moves(response: str, predictors: "partial[Array]", change: Array, rows: Rows) -> Array:
    """How many rows forbid this change as a separating direction, and how many it fits."""
    moves, is_zero = predictors(change, rows), rows.values[response] == 0
    against = np.where(is_zero, moves, np.abs(moves)) > _LEVEL
    return np.array([against.sum(), np.sum(is_zero & (moves < -0.1))])


def _absorbed(estimate: Estimate) -> Absorbed:
    assert estimate.absorbed is not None
    return estimate.absorbed


def point_of(estimate: Estimate, working: Array | None = None) -> Array:
    working = estimate.solution.working if working is None else working
    return np.concatenate([working, *_absorbed(estimate).effects(working)])
