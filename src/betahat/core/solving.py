"""From the reduction of the rows to one response's solution."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from betahat.core.estimate import Estimate
from betahat.core.reduction import Reduction, reduce_rows
from betahat.core.refinement import refine
from betahat.core.solution import (
    Solution,
    condition,
    decide_rank,
    rounding_errors,
    solve,
    with_constant,
)
from betahat.errors import BetahatError, warn
from betahat.inputs.design.centering import centering_of
from betahat.inputs.design.spec import Design
from betahat.inputs.reading import FitInputs
from betahat.inputs.sample import Chunked, InMemory
from betahat.numerics.arrays import EPS, Array, norm, norms, power_of_two
from betahat.numerics.householder import back_substitute, compress, triangularise
from betahat.numerics.solvers import find_solver
from betahat.numerics.triangles import TOLERATED, finish


def estimate_of(
    inputs: FitInputs[Reduction], design: Design | None = None, place: int | None = None
) -> Estimate:
    """The least-squares fit of the only response, or of that at ``place`` with its own design."""
    design, reduction = design or inputs.design, inputs.reduction
    solution, solver = solve_response(inputs, design, place)
    return Estimate(
        design,
        solution,
        reduction.totals._replace(n_dropped=inputs.n_dropped),
        solver,
        reduction.occupied,
        inputs.sample,
        stored_reference_values=inputs.reference_values,
    )


def solve_response(
    inputs: FitInputs[Reduction], design: Design, place: int | None
) -> tuple[Solution, str]:
    """As `solve_reduction`, for the response at ``place`` or the only one."""
    reduction = inputs.reduction
    if place is not None:
        others = design.width + np.delete(np.arange(len(inputs.design.responses)), place)

        def narrowed(triangle: Array) -> Array:
            return compress(np.delete(triangle, others, axis=1))

        unverified = reduction.unverified
        unverified = unverified and unverified._replace(triangle=narrowed(unverified.triangle))
        reduction = replace(reduction, triangle=narrowed(reduction.triangle), unverified=unverified)
    return solve_reduction(reduction, inputs.sample, design)


def solve_reduction(
    reduction: Reduction, sample: InMemory | Chunked, design: Design
) -> tuple[Solution, str]:
    """The solution, and the name of the solver that gave it. ``sample`` may be read again."""
    triangle, nobs = reduction.triangle, reduction.totals.nobs
    name, solver = find_solver(sample.fit_options.solver)
    solution = solve(decide_rank(with_constant(design, triangle), centering_of(design)))
    if solver is None:
        refine(solution, design, sample, nobs, reduction.from_gram)
    elif reduction.unverified is not None or hasattr(solver, "solve"):
        if reduction.unverified is not None:
            triangle = finish(solver, reduction.unverified)
        chosen = solve_as_chosen(solution, reduction.from_gram, triangle, solver, name)
        solution, name = (solution, "qr") if chosen is None else (chosen, name)
    if solver is not None and not solution.resid_norm and solution.rank < nobs:
        checked = solve(
            decide_rank(with_constant(design, reduction.triangle), centering_of(design))
        )
        refine(checked, design, sample, nobs, reduction.from_gram)
        if checked.resid_norm:
            warn(
                f"The {name!r} solver lost the residuals in the rounding of a far larger response. "
                "The results are those of the default solver."
            )
            solution, name = checked, "auto"
    if solution.rank >= nobs:
        solution.resid_norm = 0.0
    return solution, name


# The solution of a named solver, with a warning if it lost digits.


_BROKEN = 0.1
# An error this many times what Householder would make is the solver's own.
_MARGIN = 30


def solve_as_chosen(
    reference: Solution, from_gram: bool, triangle: Array, solver: Any, name: str
) -> Solution | None:
    """The rank is the reference's. None, with a warning, if the solver's answer is unusable."""
    r_factor, resid_norm = reference.r_factor, reference.resid_norm
    rank, columns = r_factor.rank, np.append(r_factor.independent, r_factor.width)
    chosen = triangularise(triangle[:, columns])
    turn = chosen[:rank, :rank] @ r_factor.inverse
    covariance_error = float(np.abs(turn.T @ turn - np.eye(rank)).max(initial=0.0))
    residual_error = abs(abs(chosen[rank, rank]) / resid_norm - 1) if resid_norm else 0.0
    if not (covariance_error < _BROKEN and residual_error < _BROKEN):
        _warn_of_breakdown(name)
        return None
    matrix = r_factor.matrix.copy()
    matrix[:rank] = turn @ matrix[:rank]
    matrix[:rank, columns] = chosen[:rank]
    matrix[rank, -2] = math.copysign(chosen[rank, rank], matrix[rank, -2]) if resid_norm else 0.0
    solution = solve(replace(r_factor, matrix=matrix), _coefficients(chosen, solver))
    if not np.isfinite(solution.working).all():
        _warn_of_breakdown(name)
        return None
    bounds, sizes = rounding_errors(reference, from_gram)
    differences = np.abs(solution.params - reference.params)[r_factor.independent]
    own_errors = differences > _MARGIN * bounds
    losses = [0.0, *differences[own_errors] / np.maximum(sizes, bounds)[own_errors].clip(1e-300)]
    if covariance_error > _MARGIN * EPS * condition(r_factor):
        losses.append(covariance_error)
    size = r_factor.lengths[-1] + norm(r_factor.lengths[:-1] * reference.working)
    if residual_error * resid_norm > _MARGIN * EPS * size:
        losses.append(residual_error)
    if (loss := max(losses)) > TOLERATED:
        warn(
            f"The {name!r} solver kept only about {max(-math.log10(loss), 0):.0f} digits on these "
            "data, which are ill-conditioned or fit almost exactly. Use solver='qr' or the default."
        )
    return solution


def _warn_of_breakdown(name: str) -> None:
    warn(
        f"The {name!r} solver broke down: its answer does not match these data, which may be too "
        "ill-conditioned for it or fit too exactly. The results are those of solver='qr'."
    )


def _coefficients(triangle: Array, solver: Any) -> Array:
    if not hasattr(solver, "solve") or len(triangle) == 1:
        return back_substitute(triangle[:-1, :-1], triangle[:-1, -1])
    scales = power_of_two(norms(triangle))
    try:
        found = np.asarray(solver.solve(triangle / scales), dtype=float).ravel()
    except np.linalg.LinAlgError:
        found = np.full(len(triangle) - 1, np.nan)
    if len(found) != len(triangle) - 1:
        raise BetahatError(
            f"The solver's solve() returned {len(found)} numbers; it must return "
            f"{len(triangle) - 1}, one for each column of its triangle but the last."
        )
    return np.asarray(found * scales[-1] / scales[:-1])


def least_squares(design: Design, sample: InMemory, n_dropped: int) -> Estimate:
    """The plain fit of rows in memory, without refinement or warnings, for a kind to extend."""
    reduction = reduce_rows(design, sample.rows)
    triangle = with_constant(design, reduction.triangle)
    solution = solve(decide_rank(triangle, centering_of(design)))
    totals = reduction.totals._replace(n_dropped=n_dropped)
    return Estimate(design, solution, totals, "auto", reduction.occupied, sample)
