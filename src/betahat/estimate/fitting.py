"""From a formula and data to models."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from betahat.design import centering
from betahat.design.spec import Design, Term
from betahat.errors import listing, plural, warn
from betahat.estimate import solution as solutions
from betahat.estimate.model import Model
from betahat.estimate.prepare import FitInputs
from betahat.estimate.reading import read_data
from betahat.estimate.reduction import Reduction, reducer_of
from betahat.estimate.sample import FitOptions
from betahat.estimate.solving import solve_response
from betahat.formula.update import write_formula


def reduce_data(
    formula: str,
    data: Any,
    fit_options: FitOptions,
    scope: Mapping[str, Any],
    accepts: Collection[str] = (),
) -> FitInputs[Reduction]:
    """The joint triangle of the design and all the responses. ``accepts`` is as in `Job`."""
    reducer = reducer_of(fit_options.solver)
    inputs = read_data(formula, data, fit_options, scope, lambda formula: reducer, accepts)
    inputs.reduction.totals = inputs.reduction.totals._replace(n_dropped=inputs.n_dropped)
    return inputs


def fit_model(formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]) -> Model:
    return _announce(fit_quietly(formula, data, fit_options, scope))


def fit_quietly(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> Model:
    """Without warnings on aliasing or a perfect fit, for callers that want only the rows."""
    inputs = reduce_data(formula, data, fit_options, scope)
    return _model(inputs, inputs.design, None)


def fit_models(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> dict[str, Model]:
    inputs = reduce_data(formula, data, fit_options, scope, ["responses"])
    models = {}
    for place, response in enumerate(inputs.design.responses):
        design = _narrowed(inputs.design, response, list(inputs.design.layout.terms))
        models[response] = _announce(_model(inputs, design, place), aliasing=place == 0)
    return models


def submodel(model: Model, terms: list[Term], note: str) -> Model:
    """The model with only some of its terms, on the same rows and without reading them."""
    design = _narrowed(model.design, model.response, terms)
    columns = np.concatenate([np.empty(0, dtype=np.intp), *(term.columns for term in terms)])
    solution = solutions.solve(model.r_factor.select(columns, centering.centering_of(design)))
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
    centred_subterms = frozenset(
        part.start
        for part, before in zip(layout.subterms, old)
        if before.start in design.centred_subterms and centering.can_centre(layout, part)
    )
    variables = [term.variables for term in terms]
    names = [response, *(name for term in variables for name in term), *design.offsets]
    return replace(
        design,
        formula=write_formula(response, variables, design.offsets),
        responses=(response,),
        variables={name: design.variables[name] for name in names},
        layout=layout,
        centred_subterms=centred_subterms,
    )


def _model(inputs: FitInputs[Reduction], design: Design, place: int | None) -> Model:
    """The model of the response at ``place``, or of the only one."""
    solution, solver = solve_response(inputs, design, place)
    return Model(
        design,
        solution,
        inputs.reduction.totals,
        solver,
        inputs.reduction.occupied,
        inputs.sample,
        stored_reference_values=inputs.reference_values,
    )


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
