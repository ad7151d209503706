"""From the reduction of the rows to one response's solution."""

from dataclasses import replace

import numpy as np

from betahat.arrays import Array
from betahat.design.centering import centering_of
from betahat.design.spec import Design
from betahat.errors import warn
from betahat.estimate.chosen_solver import solve_as_chosen
from betahat.estimate.prepare import FitInputs
from betahat.estimate.r_factor import decide_rank, with_constant
from betahat.estimate.reduction import Reduction
from betahat.estimate.refinement import refine
from betahat.estimate.sample import Chunked, InMemory
from betahat.estimate.solution import Solution, solve
from betahat.solvers import backend
from betahat.solvers.householder import compress
from betahat.solvers.registry import find_solver


def solve_response(
    inputs: FitInputs[Reduction], design: Design, place: int | None
) -> tuple[Solution, str]:
    """As `solve_reduction`, for the response at ``place`` or the only one."""
    reduction = inputs.reduction
    if place is not None:
        others = design.width + np.delete(np.arange(len(inputs.design.responses)), place)

        def narrowed(triangle: Array) -> Array:
            return compress(np.delete(triangle, others, axis=1))

        doubt = reduction.doubt
        doubt = doubt and doubt._replace(triangle=narrowed(doubt.triangle))
        reduction = replace(reduction, triangle=narrowed(reduction.triangle), doubt=doubt)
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
    elif reduction.doubt is not None or hasattr(solver, "solve"):
        if reduction.doubt is not None:
            triangle = backend.finish(solver, reduction.doubt)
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
