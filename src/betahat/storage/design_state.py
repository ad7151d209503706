"""The state of a design. docs/saving.md describes the format."""

from collections.abc import Sized
from dataclasses import replace
from typing import Any

from betahat.design.spec import Design, Layout, Subterm, Term, Variable
from betahat.errors import DataError, FormulaError
from betahat.formula import safety
from betahat.formula.custom import Custom, transform_class
from betahat.formula.variable_spec import Absent, StatefulTransform, VariableSpec
from betahat.storage.design_schema import design_rule, spec_rule
from betahat.storage.objects import pack, pack_all, pack_levels, unpack, unpack_all, unpack_levels
from betahat.storage.probe_state import PROBE_SECTIONS
from betahat.storage.sections import (
    Reading,
    Section,
    State,
    restore_sections,
    section_keys,
    write_sections,
)

VARIABLE_SECTIONS: list[Section[Variable]] = []
SPEC_SECTIONS: list[Section[VariableSpec]] = [*PROBE_SECTIONS]

SPEC_RULE = spec_rule(section_keys(SPEC_SECTIONS))
DESIGN_RULE = design_rule(section_keys(SPEC_SECTIONS), section_keys(VARIABLE_SECTIONS))


class UntrustedFileError(FormulaError, DataError):
    """A file's formula is beyond the allow-list: a fault of the formula, and of the file."""


def design_state(design: Design, whole: bool) -> State:
    """Only a pickle may have several responses."""
    more = {"more_responses": list(design.responses[1:])} if design.responses[1:] else {}
    return more | {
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
    terms, centred_subterms, start = [], set(), 0
    for term in state["terms"]:
        subterms = []
        for own in term["subterms"]:
            sizes = tuple(len(variables[name].levels or ()) for name in own["factors"])
            subterms.append(
                Subterm(
                    tuple(own["numerics"]),
                    tuple(own["factors"]),
                    sizes,
                    tuple(own["full"]),
                    own["product"],
                    own["coding"],
                    start,
                )
            )
            if own["shifted"]:
                centred_subterms.add(start)
            start += len(own["product"])
        terms.append(Term(tuple(term["variables"]), tuple(subterms)))
    layout = Layout(tuple(terms), tuple(state["names"]))
    return Design(
        state["formula"],
        (state["response"], *state.get("more_responses", ())),
        tuple(state["offsets"]),
        variables,
        layout,
        frozenset(centred_subterms),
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
        "shifted": subterm.start in design.centred_subterms,
    }


def _variable_state(variable: Variable, whole: bool) -> State:
    levels = variable.levels and list(variable.levels)
    return {
        "recipe": spec_state(variable.spec if whole else without_rows(variable), whole),
        "kind": variable.kind,
        "levels": levels and (pack_levels(levels) if whole else {"value": levels}),
        "width": variable.width,
        "centre": variable.centre,
        "entangled": variable.reads_other_rows,
        **write_sections(VARIABLE_SECTIONS, variable, whole),
    }


def without_rows(variable: Variable) -> VariableSpec:
    """The spec without the caller's containers, if they may hold a value per row."""

    def stripped(spec: VariableSpec) -> VariableSpec:
        values = {
            name: Absent if isinstance(value, Sized) and not isinstance(value, str) else value
            for name, value in spec.values.items()
        }
        stateful = (replace(s, arguments=tuple(map(stripped, s.arguments))) for s in spec.stateful)
        return replace(spec, values=values, stateful=tuple(stateful))

    return stripped(variable.spec) if variable.reads_other_rows else variable.spec


def _restore_variable(state: State, reading: Reading) -> Variable:
    levels = state["levels"] and tuple(unpack_levels(state["levels"], reading.whole))
    spec = restore_spec(state["recipe"], reading)
    variable = Variable(
        spec, state["kind"], levels, state["width"], state["centre"], state["entangled"]
    )
    return restore_sections(VARIABLE_SECTIONS, variable, state, reading)


def spec_state(spec: VariableSpec, whole: bool) -> State:
    return {
        "name": spec.name,
        "source": spec.source,
        "columns": list(spec.columns),
        "values": pack_all(spec.values, whole),
        "callables": pack_all(spec.callables, whole),
        "steps": [_transform_state(transform, whole) for transform in spec.stateful],
        "trusted": spec.trusted,
        "as_factor": spec.as_factor,
        **write_sections(SPEC_SECTIONS, spec, whole),
    }


def restore_spec(state: State, reading: Reading) -> VariableSpec:
    spec = VariableSpec(
        state["name"],
        state["source"],
        tuple(state["columns"]),
        unpack_all(state["values"], reading.whole, reading.scope),
        unpack_all(state["callables"], reading.whole, reading.scope),
        tuple(_restore_transform(transform, reading) for transform in state["steps"]),
        reading.trusted and state["trusted"],
        state["as_factor"],
    )
    spec = restore_sections(SPEC_SECTIONS, spec, state, reading)
    if not reading.trusted:
        _require_safe(spec)
    return spec


def _require_safe(spec: VariableSpec) -> None:
    found = spec.expression
    known = {*spec.columns, *spec.transform_names}
    known |= {name for name, value in spec.values.items() if value is not Absent}
    own = [
        *spec.callables,
        *(transform.function for transform in spec.stateful if transform.learner is not None),
    ]
    try:
        safety.require_safe(found)
        for name in [*own, *(name for name in found.names if name not in known)]:
            raise safety.refusal(f"{name!r}, which is not in the file")
    except FormulaError as error:
        raise UntrustedFileError(f"The saved model computes {spec.source}. {error}") from None


def _transform_state(transform: StatefulTransform, whole: bool) -> State:
    state = {
        "function": transform.function,
        "arguments": [spec_state(r, whole) for r in transform.arguments],
    }
    custom = transform.learner
    if custom is Absent:
        return state | {"custom": transform.state}
    if not isinstance(custom, Custom):
        return state | {"state": transform.state}
    parts = (custom.kind, list(custom.arguments), custom.keywords, vars(transform.state))
    return state | {"custom": [pack(part, whole) for part in parts]}


def _restore_transform(state: State, reading: Reading) -> StatefulTransform:
    name, arguments = (
        state["function"],
        tuple(restore_spec(own, reading) for own in state["arguments"]),
    )
    if "custom" not in state:
        return StatefulTransform(name, arguments, None, state["state"])
    in_scope = transform_class(reading.scope.get(name)) or Absent
    kind = unpack(state["custom"][0], reading.whole, in_scope)
    positional, keywords, attributes = (unpack(part, reading.whole) for part in state["custom"][1:])
    if not isinstance(kind, type) or any(
        part is Absent for part in (kind, positional, keywords, attributes)
    ):
        return StatefulTransform(name, arguments, Absent, state["custom"])
    instance: Any = object.__new__(kind)
    vars(instance).update(attributes)
    return StatefulTransform(name, arguments, Custom(kind, tuple(positional), keywords), instance)
