"""From a formula and data to least-squares models."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from betahat.analysis.aliasing import chosen_reference, missing_margins, warn_of_aliasing
from betahat.core.reduction import Reduction, reducer_of
from betahat.core.solution import solve
from betahat.core.solving import estimate_of
from betahat.errors import listing, quietly, warn
from betahat.inputs.data.sources import open_source
from betahat.inputs.design import centering
from betahat.inputs.design.groupings import Terms
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Term
from betahat.inputs.formula.parse import Formula
from betahat.inputs.reading import FitInputs, Job, read_data
from betahat.inputs.sample import FitOptions
from betahat.inputs.update import write_formula
from betahat.models.linear.model import LinearModel


def reduce_data(
    formula: str,
    data: Any,
    fit_options: FitOptions,
    scope: Mapping[str, Any],
    accepts: Collection[str] = (),
) -> FitInputs[Reduction]:
    """The joint triangle of the design and all the responses. ``accepts`` is as in `Job`."""
    reducer = reducer_of(fit_options.solver)
    inputs = read_data(Job(formula, fit_options, scope, accepts), data, lambda _: reducer)
    inputs.reduction.totals = inputs.reduction.totals._replace(n_dropped=inputs.n_dropped)
    return inputs


def fit_model(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> LinearModel:
    (model,) = _fit(formula, data, fit_options, scope, ["absorbed"])
    design, absorbed = model.design, () if model.absorbed is None else model.absorbed.levels.terms
    # An event study, as in C(year, Treatment(2017)):treated | firm + year. Writing out the margins
    # that are absorbed leaves the model as it is, and makes the references the coefficients' base.
    margins = _missing_margins(model) if absorbed else []
    while margins:
        terms = sorted([(), *margins, *(t.variables for t in design.layout.predictors)], key=len)
        with quietly():
            rewritten = _formula(design, model.response, terms, absorbed)
            (based,) = _fit(rewritten, data, fit_options, scope, ["absorbed"])
        layout, idle = based.design.layout, set(based.absorbed_columns)
        columns = {
            frozenset(t.variables): [layout.names[j] for j in t.columns] for t in layout.terms
        }
        added = [margin for margin in margins if idle.issuperset(columns[frozenset(margin)])]
        if added == margins:
            names = listing([":".join(margin) for margin in added], quote=False)
            note = f"Added, so that the reference levels are the coefficients' base: {names}."
            expected = [name for margin in added for name in columns[frozenset(margin)]]
            return _announce(replace(based, notes=(*based.notes, note)), expected=expected)
        margins = added
    return _announce(model)


def _missing_margins(model: LinearModel) -> list[tuple[str, ...]]:
    """Each term less one factor, where a term with a chosen reference has aliased columns."""
    design, margins = model.design, dict[frozenset[str], tuple[str, ...]]()
    for term in design.layout.predictors if len(model.solution.aliased) else ():
        factors = [name for name in term.variables if name in design.layout.factors]
        if np.isin(term.columns, model.solution.aliased).any() and any(
            chosen_reference(design, name) is not None for name in factors
        ):
            margins |= {frozenset(margin): margin for margin in missing_margins(design, term)}
    return [margin for margin in margins.values() if margin]


def fit_quietly(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> LinearModel:
    """Without warnings on aliasing or a perfect fit, for callers that want only the rows."""
    inputs = reduce_data(formula, data, fit_options, scope)
    return _model(inputs, inputs.design, None)


def fit_models(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> dict[str, LinearModel]:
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
) -> list[LinearModel]:
    """A model for each response."""
    reducer = reducer_of(fit_options.solver)

    def reducer_for(parsed: Formula) -> Callable[[Design, Rows], Any]:
        if not parsed.absorbed:
            return reducer
        from betahat.core.absorbing.fitting import first_pass  # it loads scipy.sparse

        if (source := open_source(data)) is not None:
            source.require_another_pass("to absorb factors")
        return partial(first_pass, parsed.absorbed)

    inputs = read_data(Job(formula, fit_options, scope, accepts), data, reducer_for)
    design = inputs.design
    if inputs.formula.absorbed:
        from betahat.core.absorbing.fitting import WithinFit

        within = WithinFit(inputs)
        design = within.design

        def model_of(design: Design, place: int | None) -> LinearModel:
            return LinearModel.extending(within.estimate(design, place))

    else:
        model_of = partial(_model, inputs)
    if "responses" not in accepts:
        return [model_of(design, None)]
    terms = list(design.layout.terms)
    return [
        model_of(_narrowed(design, response, terms, inputs.formula.absorbed), place)
        for place, response in enumerate(design.responses)
    ]


def submodel(model: LinearModel, terms: list[Term], note: str) -> LinearModel:
    """The model with only some of its terms, on the same rows and without reading them."""
    model.require_unabsorbed("Selecting terms")
    design = _narrowed(model.design, model.response, terms)
    columns = np.concatenate([np.empty(0, dtype=np.intp), *(term.columns for term in terms)])
    solution = solve(model.r_factor.select(columns, centering.centering_of(design)))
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
    centered_subterms = frozenset(
        part.start
        for part, before in zip(layout.subterms, old)
        if before.start in design.centered_subterms and centering.can_center(layout, part)
    )
    variables = [term.variables for term in terms]
    names = [response, *(name for term in variables for name in term), *design.offsets]
    return replace(
        design,
        formula=_formula(design, response, variables, absorbed),
        responses=(response,),
        variables={name: design.variables[name] for name in names},
        layout=layout,
        centered_subterms=centered_subterms,
    )


def _formula(
    design: Design, response: str, terms: list[tuple[str, ...]], absorbed: Terms = ()
) -> str:
    spellings = {name: variable.spec.name for name, variable in design.variables.items()}
    return write_formula(response, terms, design.offsets, absorbed, spellings)


def _model(inputs: FitInputs[Reduction], design: Design, place: int | None) -> LinearModel:
    return LinearModel.extending(estimate_of(inputs, design, place))


def _announce(
    model: LinearModel, aliasing: bool = True, expected: Collection[str] = ()
) -> LinearModel:
    if aliasing:
        warn_of_aliasing(model, expected)
    if reason := model.undefined_reason():
        warn(reason + saturation_advice(model))
    return model


def saturation_advice(model: LinearModel) -> str:
    """With one row per cell and all interactions, the additive model still has an error term."""
    layout = model.design.layout
    is_additive = all(len(term.variables) < 2 for term in layout.terms)
    if model.df_resid > 0 or model.absorbed is not None or is_additive:
        return ""
    screening = model.rank >= 4 and all(len(term.columns) == 1 for term in layout.terms)
    lenth = " If every factor has two levels, lenth() tests the effects." if screening else ""
    if len(layout.factors) < 2:
        return lenth
    main = [term.variables for term in layout.terms if len(term.variables) < 2]
    additive = _formula(model.design, model.response, main)
    return (
        " With one row per cell the interactions use up the error df: fit the additive model, "
        f"{additive}.{lenth}"
    )
