"""The search for the greatest likelihood, from no start values, and what its last step gives."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from betahat.core.equations import Equations
from betahat.core.restrictions import solve_under
from betahat.core.solution import RFactor, Solution, to_params, without_aliased
from betahat.errors import ModelError
from betahat.inputs.design import centering
from betahat.inputs.design.rows import Rows
from betahat.inputs.sample import InMemory
from betahat.models.glm import separation
from betahat.models.glm.families import Family
from betahat.models.glm.iteration import NoConvergenceError, Space, Step, iterate
from betahat.models.glm.response import take
from betahat.models.glm.scoring import Scoring
from betahat.numerics.arrays import Array

if TYPE_CHECKING:
    from betahat.models.glm.absorbing import Absorbing

Steps: TypeAlias = "Scoring | Absorbing"

# An ordinary fit has ruled separation out long before this step.
_SUSPICIOUS_STEP = 12
_SETTLED = 1e-2
_VANISHED = 1e-120  # a weight's root so near its floor that it no longer follows the steps
_ROWS_WORTH_A_PILOT, _PILOT_STRIDE = 100_000, 17


def maximise(steps: Steps, mean: float, firth: bool) -> tuple[Steps, Space, Step, int]:
    """The search from no start values, which gives up as soon as separation is proved."""
    design, family = steps.design, steps.family
    pilot = _pilot(steps, mean) if isinstance(steps, Scoring) and not firth else None
    r_factor, start = pilot or steps.first(mean)
    free = (
        None if r_factor.rank == design.width > 0 else np.eye(design.width)[:, r_factor.independent]
    )
    space, is_settled = Space(np.zeros(design.width), free), firth or pilot is not None
    if firth and isinstance(steps, Scoring):
        steps = replace(steps, penalised=r_factor.independent)

    def settle(step: Step | None, is_last: bool = False) -> None:
        nonlocal is_settled
        if is_settled or not family.limits:
            return
        if isinstance(steps, Scoring):
            separation.require_overlap(design, steps.sample, family, r_factor)
            is_settled = True
        elif step is not None:
            steps.require_overlap(step, is_last)

    def watch(count: int, step: Step) -> None:
        nonlocal is_settled
        is_settled = is_settled or separation.is_ruled_out(step)
        if count >= _SUSPICIOUS_STEP:
            settle(step)

    try:
        step, count = iterate(
            partial(steps.step_at, space), start, _flat(steps, mean, start), watch
        )
    except NoConvergenceError:
        settle(None)
        raise no_convergence(family) from None
    settle(step, is_last=True)
    if family.link != family.safe_link and family.limits != (0, 1):
        function = partial(_drift, family, steps.predictors, step.point, step.change)
        if not steps.sample.fold(design, function, np.maximum) < _SETTLED:
            raise no_convergence(family)
    return steps, space, step, count


def _drift(family: Family, predictors: Any, point: Array, change: Array, rows: Rows) -> float:
    """The most that a step changes the log of a row's weight.

    As a mean nears the edge of its range its weight goes to zero or infinity, so that steps which
    never end may yet look short.
    """
    eta = predictors(point, rows) + (0.0 if rows.offset is None else rows.offset)
    with np.errstate(all="ignore"):
        before, after = (
            family.weigh(np.ones(1), at).roots for at in (eta, eta + predictors(change, rows))
        )
        drift = float(np.abs(2 * np.log(after / before)).max())
    return drift if np.abs(before).min() > _VANISHED else np.inf


def _flat(steps: Steps, mean: float, like: Array) -> Array:
    """The point at which every row has this mean, but for offsets, if the columns allow that."""
    point, constant = np.zeros(len(like)), centering.constant(steps.design.layout)
    if constant is not None:
        with np.errstate(all="ignore"):
            point[constant[0]] = constant[1][:, 0] * steps.family.function.of_mean(np.float64(mean))
    return point


def _pilot(steps: Scoring, mean: float) -> tuple[RFactor, Array] | None:
    """The fit of a few of many rows. If they have full rank and are not separated, nor are all."""
    sample = steps.sample
    if not isinstance(sample, InMemory) or sample.rows.size < _ROWS_WORTH_A_PILOT:
        return None
    rows = take(sample.rows, np.arange(0, sample.rows.size, _PILOT_STRIDE))
    few = replace(steps, sample=replace(sample, rows=rows))
    r_factor, point = few.first(mean)
    if not 0 < r_factor.rank == r_factor.width or r_factor.inflation > 1e4:
        return None
    for _ in range(_SUSPICIOUS_STEP):
        if (step := few.step_at(Space(0 * point, None), point)) is None:
            break
        point = point + step.change
        if step.length < step.unit and separation.is_ruled_out(step):
            return r_factor, point
    return None


def no_convergence(family: Family) -> ModelError:
    safe = family.safe_link
    cause = "Look for extreme values of the predictors or the offset, or use fewer terms."
    if family.link != safe:
        cause = (
            f"Under the {family.link} link the best means may lie on the edge of the range that "
            f"the {family.name} family allows. Use link={safe!r}, or fewer terms."
        )
    return ModelError(f"The fit did not converge. {cause}")


def fields_at(steps: Steps, step: Step, count: int, held: Equations | None) -> dict[str, Any]:
    """Those of `GlmModel` that the last step gives."""
    (solution, solver, absorbed), misfit = steps.solved(step), step.found.misfit
    if held is None:
        solution = at_point(solution, step.point[: steps.design.width])
    else:
        solution = solve_under(solution, held)
    is_exact = not solution.resid_norm or math.sqrt(misfit.pearson) <= 10 * step.rounding
    return {
        "solution": replace(solution, resid_norm=0.0) if is_exact else solution,
        "solver": solver,
        "absorbed": absorbed,
        "family": steps.family,
        "deviance": 0.0 if is_exact else max(misfit.deviance, 0.0),
        "pearson": 0.0 if is_exact else misfit.pearson,
        "steps": count,
    }


def at_point(solution: Solution, working: Array) -> Solution:
    params = without_aliased(to_params(solution.r_factor, working), solution)
    return replace(solution, working=working, params=params)


def require_equalities(solution: Solution) -> None:
    if solution.inequalities is not None:
        raise ModelError(
            "Only least squares can be fitted under inequalities. Use equalities; to test a sign, "
            "use t_test() with alternative=."
        )
