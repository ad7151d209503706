"""From a formula and data to models."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from betahat.absorb.levels import Terms
from betahat.data.sources import open_source
from betahat.design import centering
from betahat.design.rows import Rows
from betahat.design.spec import Design, Term
from betahat.errors import listing, plural, warn
from betahat.estimate import solution as solutions
from betahat.estimate.model import Model
from betahat.estimate.prepare import FitInputs
from betahat.estimate.reading import read_data
from betahat.estimate.reduction import Reduction, reducer_of
from betahat.estimate.sample import FitOptions
from betahat.estimate.solving import solve_response
from betahat.formula.parse import Formula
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
    _count_dropped(inputs)
    return inputs


def fit_model(formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]) -> Model:
    (model,) = _fit(formula, data, fit_options, scope, ["absorbed"])
    return _announce(model)


def fit_quietly(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> Model:
    """Without warnings on aliasing or a perfect fit, for callers that want only the rows."""
    inputs = reduce_data(formula, data, fit_options, scope)
    return _model(inputs, inputs.design, None)


def fit_models(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> dict[str, Model]:
    models = _fit(formula, data, fit_options, scope, ["absorbed", "responses"])
    return {
        model.response: _announce(model, aliasing=place == 0) for place, model in enumerate(models)
    }


def _fit(
    formula: str,
    data: Any,
    fit_options: FitOptions,
    scope: Mapping[str, Any],
    accepts: Collection[str],
) -> list[Model]:
    """A model for each response."""
    reducer = reducer_of(fit_options.solver)

    def reducer_for(parsed: Formula) -> Callable[[Design, Rows], Any]:
        if not parsed.absorbed:
            return reducer
        from betahat.estimate.absorbing import first_pass  # it loads scipy.sparse

        if (source := open_source(data)) is not None:
            source.require_another_pass("to absorb factors")
        return partial(first_pass, parsed.absorbed)

    inputs = read_data(formula, data, fit_options, scope, reducer_for, accepts)
    design = inputs.design
    model_of: Callable[[Design, int | None], Model] = partial(_model, inputs)
    if inputs.formula.absorbed:
        from betahat.estimate.absorbing import WithinFit

        within = WithinFit(inputs)
        design, model_of = within.design, within.model
    else:
        _count_dropped(inputs)
    if "responses" not in accepts:
        return [model_of(design, None)]
    terms = list(design.layout.terms)
    return [
        model_of(_narrowed(design, response, terms, inputs.formula.absorbed), place)
        for place, response in enumerate(design.responses)
    ]


def _count_dropped(inputs: FitInputs[Reduction]) -> None:
    inputs.reduction.totals = inputs.reduction.totals._replace(n_dropped=inputs.n_dropped)


def submodel(model: Model, terms: list[Term], note: str) -> Model:
    """The model with only some of its terms, on the same rows and without reading them."""
    model.require_unabsorbed("Selecting terms")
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


def _narrowed(design: Design, response: str, terms: list[Term], absorbed: Terms = ()) -> Design:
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
        formula=_formula(design, response, variables, absorbed),
        responses=(response,),
        variables={name: design.variables[name] for name in names},
        layout=layout,
        centred_subterms=centred_subterms,
    )


def _formula(
    design: Design, response: str, terms: list[tuple[str, ...]], absorbed: Terms = ()
) -> str:
    spellings = {name: variable.spec.name for name, variable in design.variables.items()}
    return write_formula(response, terms, design.offsets, absorbed, spellings)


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
    absorbed = absorbed_names(model)
    aliased = [name for name in aliased if name not in absorbed]
    if model.absorbed is not None and absorbed and aliasing:
        warn(
            f"{plural(len(absorbed), 'coefficient')} cannot be estimated (aliased, and so NaN): "
            f"{listing(absorbed, 10)}. The effects of {listing(model.absorbed.names, quote=False)} "
            "absorb all that varies in each; drop it, or absorb fewer factors."
        )
    if aliased and aliasing:
        also = "" if model.absorbed is None else " and absorbed effects"
        crowded = model.design.width > model.totals.nobs
        warn(
            f"{plural(len(aliased), 'coefficient')} cannot be estimated (aliased, and so NaN): "
            f"{listing(aliased, 10)}. "
            + ("There are more columns than rows. " if crowded else "")
            + f"Each is a linear combination of earlier columns{also}; drop terms to remove the "
            "overlap."
        )
    if reason := model.undefined_reason():
        warn(reason + saturation_advice(model))
    return model


def absorbed_names(model: Model) -> list[str]:
    """The aliased columns that the absorbed effects account for on their own."""
    if model.absorbed is None:
        return []
    r_factor, names = model.r_factor, model.design.layout.names
    return [names[j] for j in model.solution.aliased if not r_factor.matrix[:, j].any()]


def saturation_advice(model: Model) -> str:
    """With one row per cell and all interactions, the additive model still has an error term."""
    layout = model.design.layout
    if (
        model.df_resid > 0
        or model.absorbed is not None
        or len(layout.factors) < 2
        or all(len(t.variables) < 2 for t in layout.terms)
    ):
        return ""
    main = [term.variables for term in layout.terms if len(term.variables) < 2]
    additive = _formula(model.design, model.response, main)
    return (
        " With one row per cell the interactions use up the error df: fit the additive model, "
        f"{additive}."
    )
