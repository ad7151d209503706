"""The state of a design. docs/saving.md describes the format."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from betahat import limits
from betahat.design.spec import Design, Layout, Subterm, Term, Variable
from betahat.errors import FormulaError
from betahat.formula import safety, transforms
from betahat.formula.custom import Custom, transform_class
from betahat.formula.recipe import Absent, Recipe, Step
from betahat.storage.objects import pack, pack_all, unpack, unpack_all

State = dict[str, Any]


class Reading(NamedTuple):
    """``whole`` is for pickle. ``scope`` may supply the caller's objects that a file lacks."""

    whole: bool
    trusted: bool
    scope: Mapping[str, Any]


def design_state(design: Design, whole: bool) -> State:
    return {
        "formula": design.formula,
        "response": design.responses[0],
        "offsets": list(design.offsets),
        "variables": {name: _variable_state(v, whole) for name, v in design.variables.items()},
        "terms": [
            {
                "variables": list(term.variables),
                "subterms": [_subterm_state(s, design) for s in term.subterms],
            }
            for term in design.layout.terms
        ],
        "names": list(design.layout.names),
        "kinds": design.kinds,
        "dtypes": design.dtypes,
    }


def restore_design(state: State, reading: Reading) -> Design:
    variables = {name: _restore_variable(own, reading) for name, own in state["variables"].items()}
    terms, shifted, start = [], set(), 0
    for term in state["terms"]:
        subterms = []
        for own in term["subterms"]:
            sizes = tuple(len(variables[name].levels or ()) for name in own["factors"])
            names = (tuple(own[key]) for key in ("numerics", "factors"))
            subterms.append(
                Subterm(
                    next(names),
                    next(names),
                    sizes,
                    tuple(own["full"]),
                    own["product"],
                    own["coding"],
                    start,
                )
            )
            if own["coding"].shape != (len(own["product"]), np.prod(sizes)):
                raise ValueError("a coding does not fit its levels")
            shifted |= {start} if own["shifted"] else set()
            start += len(own["product"])
        terms.append(Term(tuple(term["variables"]), tuple(subterms)))
    if start != len(state["names"]) or state["response"] not in variables:
        raise ValueError("the terms do not fit the names")
    layout = Layout(tuple(terms), tuple(state["names"]))
    return Design(
        state["formula"],
        (state["response"],),
        tuple(state["offsets"]),
        variables,
        layout,
        frozenset(shifted),
        state["kinds"],
        state["dtypes"],
    )


def _subterm_state(subterm: Subterm, design: Design) -> State:
    return {
        "numerics": list(subterm.numerics),
        "factors": list(subterm.factors),
        "full": list(subterm.full),
        "product": subterm.product,
        "coding": subterm.coding,
        "shifted": subterm.start in design.shifted,
    }


def _variable_state(variable: Variable, whole: bool) -> State:
    levels = variable.levels and list(variable.levels)
    return {
        "recipe": recipe_state(variable.recipe if whole else without_rows(variable), whole),
        "kind": variable.kind,
        "levels": levels and (pack(levels, whole) if whole else {"value": levels}),
        "width": variable.width,
        "centre": variable.centre,
        "entangled": variable.entangled,
    }


def without_rows(variable: Variable) -> Recipe:
    """The recipe without the caller's containers, if they may hold a value per row."""

    def stripped(recipe: Recipe) -> Recipe:
        values = {
            name: Absent if isinstance(value, Sized) and not isinstance(value, str) else value
            for name, value in recipe.values.items()
        }
        steps = (replace(s, arguments=tuple(map(stripped, s.arguments))) for s in recipe.steps)
        return replace(recipe, values=values, steps=tuple(steps))

    return stripped(variable.recipe) if variable.entangled else variable.recipe


def _restore_variable(state: State, reading: Reading) -> Variable:
    levels = state["levels"] and tuple(unpack(state["levels"], reading.whole))
    recipe = restore_recipe(state["recipe"], reading)
    return Variable(
        recipe, state["kind"], levels, state["width"], state["centre"], state["entangled"]
    )


def recipe_state(recipe: Recipe, whole: bool) -> State:
    return {
        "name": recipe.name,
        "source": recipe.source,
        "columns": list(recipe.columns),
        "values": pack_all(recipe.values, whole),
        "callables": pack_all(recipe.callables, whole),
        "steps": [_step_state(step, whole) for step in recipe.steps],
        "trusted": recipe.trusted,
        "as_factor": recipe.as_factor,
    }


def restore_recipe(state: State, reading: Reading) -> Recipe:
    recipe = Recipe(
        state["name"],
        state["source"],
        tuple(state["columns"]),
        unpack_all(state["values"], reading.whole, reading.scope),
        unpack_all(state["callables"], reading.whole, reading.scope),
        tuple(_restore_step(step, reading) for step in state["steps"]),
        reading.trusted and state["trusted"],
        state["as_factor"],
    )
    if not reading.trusted:
        _require_safe(recipe)
    return recipe


def _require_safe(recipe: Recipe) -> None:
    found = recipe.expression
    known = {*recipe.columns, *recipe.step_names}
    known |= {name for name, value in recipe.values.items() if value is not Absent}
    own = [*recipe.callables, *(step.function for step in recipe.steps if step.learner is not None)]
    try:
        safety.require_safe(found)
        for name in [*own, *(name for name in found.names if name not in known)]:
            raise safety.refusal(f"{name!r}, which is not in the file")
    except FormulaError as error:
        raise FormulaError(f"The saved model computes {recipe.source}. {error}") from None


def _step_state(step: Step, whole: bool) -> State:
    state = {
        "function": step.function,
        "arguments": [recipe_state(r, whole) for r in step.arguments],
    }
    custom = step.learner
    if custom is Absent:
        return state | {"custom": step.state}
    if not isinstance(custom, Custom):
        return state | {"state": step.state}
    parts = (custom.kind, list(custom.arguments), custom.keywords, vars(step.state))
    return state | {"custom": [pack(part, whole) for part in parts]}


def _restore_step(state: State, reading: Reading) -> Step:
    name, arguments = (
        state["function"],
        tuple(restore_recipe(own, reading) for own in state["arguments"]),
    )
    if "custom" not in state:
        sizes = (state["state"].get(key) or 0 for key in ("raw", "degree", "df"))
        if name not in transforms.BUILT_IN or max(sizes) > limits.BASIS_COLUMNS:
            raise ValueError(f"the transform {name!r} is not one that betahat writes")
        return Step(name, arguments, None, state["state"])
    in_scope = transform_class(reading.scope.get(name)) or Absent
    kind = unpack(state["custom"][0], reading.whole, in_scope)
    positional, keywords, attributes = (unpack(part, reading.whole) for part in state["custom"][1:])
    if not isinstance(kind, type) or any(
        part is Absent for part in (kind, positional, keywords, attributes)
    ):
        return Step(name, arguments, Absent, state["custom"])
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes)
    return Step(name, arguments, Custom(kind, tuple(positional), keywords), instance)
