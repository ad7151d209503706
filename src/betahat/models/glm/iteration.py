"""The one loop: take the step that a weighted least-squares fit proposes, until it is nil.

A step that makes the fit worse, or a mean impossible, is halved. Where the steps shrink only by a
constant factor, the last few are combined to cancel their trend (Anderson's acceleration).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from betahat.errors import ModelError
from betahat.numerics.arrays import Array, norm
from betahat.numerics.householder import back_substitute, triangularise

MOST_STEPS = 200
_MOST_HALVINGS = 40
# Lengths of steps, in standard errors: one that ends the search; one that does if rounding keeps
# the next from being shorter; and one under which the loss may be too flat to judge a step by.
_NIL, _STALLED, _SHORT = 1e-10, 1e-8, 1e-2
_LOSS_ROUNDING = 1e-12
_REMEMBERED = 5


class Space(NamedTuple):
    """The working coefficients ``origin + directions @ g``: not aliased, and as restricted."""

    origin: Array  # (p,)
    directions: Array | None  # (p, free); None is all

    def change(self, triangle: Array, working: Array) -> Array:
        """To the least-squares point of the space, given the triangle of columns and residuals."""
        p = len(working)
        if self.directions is None:
            return back_substitute(triangle[:p, :p], triangle[:p, p])
        gap = self.origin - working
        if not self.directions.size:
            return gap
        columns = triangle[:, :p]
        reduced = triangularise(
            np.column_stack([columns @ self.directions, triangle[:, p] - columns @ gap])
        )
        free = back_substitute(reduced[:-1, :-1], reduced[:-1, -1])
        return np.asarray(gap + self.directions @ free)


class Step(NamedTuple):
    """What one pass finds at a point."""

    point: Array
    change: Array
    length: float  # of the change in the weighted linear predictor
    unit: float  # the length of a standard error
    rounding: float  # the length that rounding alone may give
    loss: float
    metric: Array | None  # from changes to vectors of that length; None rules out acceleration
    found: Any  # what else the pass gave


class NoConvergenceError(ModelError):
    """Its callers know the likely cause, and raise a plain `ModelError` that names it."""


def iterate(
    step_at: Callable[[Array], Step | None],
    start: Array,
    fallback: Array,
    watch: Callable[[int, Step], None] = lambda count, step: None,
    most: int = MOST_STEPS,
) -> tuple[Step, int]:
    """The last step, which is too short to take, and the number of steps.

    ``step_at`` gives None where a mean is impossible. The ``fallback`` should have none, but need
    not obey the restrictions, as ``start`` does.
    """
    step, history = _enter(step_at, start, fallback), list[Step]()
    for count in range(1, most + 1):
        watch(count, step)
        stalled = history and step.length >= history[-1].length
        if step.length <= _NIL * step.unit + step.rounding or (
            stalled and step.length <= _STALLED * step.unit + 1e3 * step.rounding
        ):
            return step, count
        history, following = [*history[-_REMEMBERED:], step], None
        if step.metric is not None and len(history) > 1:
            following = step_at(_extrapolate(history, step.metric))
            if (
                following is None
                or following.length > step.length
                or not _improves(following, step)
            ):
                history, following = [step], None
        step = following or _halve(step_at, step)
    raise NoConvergenceError


def _enter(step_at: Callable[[Array], Step | None], start: Array, fallback: Array) -> Step:
    """Steps from the fallback go only part of the way, until a whole one is possible."""
    for _ in range(_MOST_HALVINGS):
        if (step := step_at(start)) is not None:
            return step
        points = (fallback + (start - fallback) / 2**k for k in range(1, _MOST_HALVINGS))
        if (step := next(filter(None, map(step_at, points)), None)) is None:
            break
        fallback, start = step.point, step.point + step.change
    raise NoConvergenceError


def _improves(new: Step, old: Step) -> bool:
    if new.loss <= old.loss + _LOSS_ROUNDING * abs(old.loss):
        return True
    return old.length < _SHORT * old.unit + 1e3 * old.rounding and new.length < max(
        old.length, 100 * _STALLED * old.unit + 1e3 * old.rounding
    )


def _halve(step_at: Callable[[Array], Step | None], step: Step) -> Step:
    for halvings in range(_MOST_HALVINGS):
        new = step_at(step.point + step.change / 2**halvings)
        if new is not None and _improves(new, step):
            return new
    raise NoConvergenceError


def _extrapolate(history: list[Step], metric: Array) -> Array:
    """The mixture of the steps' ends whose own step would be shortest, if steps were linear."""
    changes = np.array([step.change for step in history]).T
    ends = np.array([step.point for step in history]).T + changes
    measured = metric @ changes
    shares = np.linalg.lstsq(np.diff(measured), measured[:, -1], rcond=1e-10)[0]
    return np.asarray(ends[:, -1] - np.diff(ends) @ shares)


def rounding_of(columns: Array, working: Array, beyond: float = 0.0) -> float:
    """Of the linear predictor, given a root of the columns' cross-products."""
    return 8 * math.ulp(1.0) * (norm(np.abs(columns) @ np.abs(working)) + beyond)
