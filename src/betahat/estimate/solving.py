"""From the reduction of the rows to one response's solution."""

from functools import partial

import numpy as np

from betahat.design import blocks, centering
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.estimate import solution as solutions
from betahat.estimate.chosen_solver import solve_as_chosen
from betahat.estimate.prepare import FitInputs
from betahat.estimate.r_factor import decide_rank, with_constant
from betahat.estimate.reduction import SMALL_ENTRIES, Reduction
from betahat.estimate.sample import InMemory
from betahat.estimate.solution import Solution
from betahat.solvers.householder import triangularise
from betahat.solvers.registry import find_solver

_ENTRIES_WORTH_REFINING_FOR_FACTORS = 20_000_000


def solve_response(
    inputs: FitInputs[Reduction], design: Design, place: int | None
) -> tuple[Solution, str]:
    """For the response at ``place``, or the only one: its solution, and the solver that gave it."""
    reduction, sample = inputs.reduction, inputs.sample
    name, solver = find_solver(sample.fit_options.solver)
    triangles = [t for t in (reduction.triangle, reduction.chosen) if t is not None]
    if place is not None:
        others = design.width + np.delete(np.arange(len(inputs.design.responses)), place)
        triangles = [triangularise(np.delete(triangle, others, axis=1)) for triangle in triangles]
    solution = solutions.solve(
        decide_rank(with_constant(design, triangles[0]), centering.centering_of(design))
    )
    if solver is not None:
        chosen = solve_as_chosen(solution, reduction.from_gram, triangles[1], solver, name)
        solution, name = (solution, "qr") if chosen is None else (chosen, name)
    elif isinstance(sample, InMemory) and sample.rows.whitener is None and solution.rank:
        _refine(solution, design, sample.rows, reduction.from_gram)
    if solution.rank >= reduction.totals.nobs:
        solution.resid_norm = 0.0
    return solution, name


def _refine(solution: Solution, design: Design, rows: Rows, from_gram: bool) -> None:
    """Refine where that is cheap or needed."""
    entries = rows.size * (design.width + 1)
    if entries > SMALL_ENTRIES:
        # Refining forms every column, which the paths for factors exist to avoid.
        costly = bool(design.layout.factors) and entries > _ENTRIES_WORTH_REFINING_FOR_FACTORS
        if costly and solution.r_factor.inflation < 1e4:
            return
        if not solutions.needs_refinement(solution, from_gram):
            return
    solutions.refine(solution, partial(blocks.exact_blocks, design, rows), from_gram)
