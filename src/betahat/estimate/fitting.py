"""From a formula and data to models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from betahat.data.sources import open_source
from betahat.design import blocks, shift
from betahat.design.rows import Rows
from betahat.design.spec import Design, Term
from betahat.errors import listing, plural, require_choice, warn
from betahat.estimate import solution as solutions
from betahat.estimate.chosen_solver import solve_as_chosen
from betahat.estimate.chunked import reduce_chunks
from betahat.estimate.factor import decide_rank, with_constant
from betahat.estimate.in_memory import reduce_frame
from betahat.estimate.model import Model
from betahat.estimate.prepare import Reduced
from betahat.estimate.reduction import SMALL_CELLS
from betahat.estimate.sample import InMemory, Request
from betahat.estimate.solution import Solution
from betahat.formula.update import write_formula
from betahat.solvers.householder import triangularise
from betahat.solvers.registry import find_solver

_CELLS_WORTH_REFINING_FOR_FACTORS = 20_000_000


def reduce_data(
    formula: str, data: Any, request: Request, scope: Mapping[str, Any], several: bool
) -> Reduced:
    """The joint factor of the design and all the responses; ``several`` allows more than one."""
    require_choice("missing", request.choice.missing, ("drop", "raise"))
    name, solver = find_solver(request.solver)
    source = open_source(data)
    reduce = partial(reduce_frame, data) if source is None else partial(reduce_chunks, source)
    return reduce(formula, request, scope, several, (name, solver))


def fit_model(formula: str, data: Any, request: Request, scope: Mapping[str, Any]) -> Model:
    return _announce(fit_quietly(formula, data, request, scope))


def fit_quietly(formula: str, data: Any, request: Request, scope: Mapping[str, Any]) -> Model:
    """Without warnings on aliasing or a perfect fit, for callers that want only the rows."""
    reduced = reduce_data(formula, data, request, scope, several=False)
    return _model(reduced, reduced.design, None)


def fit_models(
    formula: str, data: Any, request: Request, scope: Mapping[str, Any]
) -> dict[str, Model]:
    reduced = reduce_data(formula, data, request, scope, several=True)
    models = {}
    for place, response in enumerate(reduced.design.responses):
        design = _narrowed(reduced.design, response, list(reduced.design.layout.terms))
        models[response] = _announce(_model(reduced, design, place), aliasing=place == 0)
    return models


def submodel(model: Model, terms: list[Term], note: str) -> Model:
    """The model with only some of its terms, on the same rows and without reading them."""
    design = _narrowed(model.design, model.response, terms)
    columns = np.concatenate([np.empty(0, dtype=np.intp), *(term.columns for term in terms)])
    solution = solutions.solve(model.factor.select(columns, shift.basis_of(design)))
    notes = tuple(dict.fromkeys([*model.notes, note]))
    return replace(
        model,
        design=design,
        solution=solution,
        covariance=None,
        notes=notes,
        steps=None,
        stored_residuals=None,
    )


def _narrowed(design: Design, response: str, terms: list[Term]) -> Design:
    layout = design.layout.restricted_to(terms)
    old = (part for term in terms for part in term.subterms)
    shifted = frozenset(
        part.start
        for part, before in zip(layout.subterms, old)
        if before.start in design.shifted and shift.can_shift(layout, part)
    )
    variables = [term.variables for term in terms]
    names = [response, *(name for term in variables for name in term), *design.offsets]
    return replace(
        design,
        formula=write_formula(response, variables, design.offsets),
        responses=(response,),
        variables={name: design.variables[name] for name in names},
        layout=layout,
        shifted=shifted,
    )


def _model(reduced: Reduced, design: Design, place: int | None) -> Model:
    """The model of the response at ``place``, or of the only one."""
    reduction, (name, solver), sample = reduced.reduction, reduced.solver, reduced.sample
    triangles = [t for t in (reduction.triangle, reduction.chosen) if t is not None]
    if place is not None:
        others = design.width + np.delete(np.arange(len(reduced.design.responses)), place)
        triangles = [triangularise(np.delete(triangle, others, axis=1)) for triangle in triangles]
    solution = solutions.solve(
        decide_rank(with_constant(design, triangles[0]), shift.basis_of(design))
    )
    if solver is not None:
        chosen = solve_as_chosen(solution, reduction.from_gram, triangles[1], solver, name)
        solution, name = (solution, "qr") if chosen is None else (chosen, name)
    elif isinstance(sample, InMemory) and sample.rows.whitener is None and solution.rank:
        _refine(solution, design, sample.rows, reduction.from_gram)
    if solution.rank >= reduction.totals.nobs:
        solution.residual = 0.0
    return Model(
        design,
        solution,
        reduction.totals,
        name,
        reduction.occupied,
        sample,
        stored_typical=reduced.typical,
    )


def _refine(solution: Solution, design: Design, rows: Rows, from_gram: bool) -> None:
    """Refine where that is cheap or needed."""
    cells = rows.size * (design.width + 1)
    if cells > SMALL_CELLS:
        # Refining forms every column, which the paths for factors exist to avoid.
        costly = bool(design.layout.factors) and cells > _CELLS_WORTH_REFINING_FOR_FACTORS
        if costly and solution.factor.inflation < 1e4:
            return
        if not solutions.needs_refinement(solution, from_gram):
            return
    solutions.refine(solution, partial(blocks.exact_blocks, design, rows), from_gram)


def _announce(model: Model, aliasing: bool = True) -> Model:
    aliased = model.aliased_names
    if aliased and aliasing:
        crowded = model.design.width > model.totals.nobs
        warn(
            f"{plural(len(aliased), 'coefficient')} cannot be estimated (aliased, and so NaN): "
            f"{listing(aliased, 10)}. "
            + ("There are more columns than rows. " if crowded else "")
            + "Each is a linear combination of earlier columns; drop terms to remove the overlap."
        )
    if reason := model.undefined_reason():
        warn(reason + saturation_advice(model))
    return model


def saturation_advice(model: Model) -> str:
    """With one row per cell and all interactions, the additive model still has an error term."""
    layout = model.design.layout
    if (
        model.df_resid > 0
        or len(layout.factors) < 2
        or all(len(t.variables) < 2 for t in layout.terms)
    ):
        return ""
    main = [term.variables for term in layout.terms if len(term.variables) < 2]
    additive = write_formula(model.response, main, model.design.offsets)
    return (
        " With one row per cell the interactions use up the error df: fit the additive model, "
        f"{additive}."
    )
