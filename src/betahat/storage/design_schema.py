"""The schema of a design in a file. docs/saving.md says what each field means."""

import math
from collections.abc import Mapping
from typing import Any

from betahat import limits
from betahat.data.columns import NUMERIC_KINDS
from betahat.storage import rules, values
from betahat.storage.rules import (
    Rule,
    all_of,
    any_of,
    anything,
    boolean,
    check,
    dict_of,
    integer,
    list_of,
    name_in,
    number,
    one_of,
    optional,
    record,
    require,
    text,
)
from betahat.storage.sections import State
from betahat.storage.transform_schema import TRANSFORM_STATES

_KIND = one_of(*NUMERIC_KINDS, "boolean", "text", "category")
_NAMES = list_of(text, distinct=True)
_OBJECT = record({"value": anything})
_UNIT = one_of("s", "ms", "us", "ns")
_DTYPE = any_of(
    record({"unit": _UNIT, "zone": values.zone_name}, zoned=boolean),
    record(unit=_UNIT),
    record(categories=list_of(anything, distinct=True), ordered=boolean),
)


def spec_rule(sections: Mapping[str, Rule]) -> Rule:
    def transform(state: Any) -> None:
        common = {"function": text, "arguments": list_of(spec, least=1)}
        if type(state) is dict and "custom" in state:
            record(**common, custom=list_of(_OBJECT, size=4))(state)
            return
        record(**common, state=anything)(state)
        check(name_in(TRANSFORM_STATES, "a built-in transform"), state["function"], "function")
        check(TRANSFORM_STATES[state["function"]], state["state"], "state")

    spec: Rule = record(
        sections,
        name=text,
        source=text,
        columns=_NAMES,
        values=dict_of(_OBJECT),
        callables=dict_of(_OBJECT),
        steps=lambda steps: list_of(transform)(steps),
        trusted=boolean,
        as_factor=boolean,
    )
    return spec


def design_rule(spec: Rule, variable_sections: Mapping[str, Rule]) -> Rule:
    variable = record(
        variable_sections,
        recipe=spec,
        kind=_KIND,
        levels=optional(
            record(value=list_of(anything, least=2, most=limits.DESIGN_COLUMNS, distinct=True))
        ),
        width=integer(1, limits.DESIGN_COLUMNS),
        centre=any_of(list_of(number()), number()),
        entangled=boolean,
    )
    design = record(
        formula=text,
        response=text,
        offsets=list_of(text),
        variables=dict_of(all_of(variable, _variable_agrees)),
        terms=list_of(anything, most=limits.DESIGN_COLUMNS + 1),
        names=list_of(text, most=limits.DESIGN_COLUMNS + 1),
        kinds=dict_of(_KIND),
        dtypes=dict_of(_DTYPE),
    )
    return all_of(design, _design_agrees)


def _variable_agrees(state: State) -> None:
    numeric, centre = state["levels"] is None, state["centre"]
    require(numeric == (state["kind"] in NUMERIC_KINDS), "has levels that do not fit its kind")
    require(numeric or state["width"] == 1, "has both levels and a width")
    centres = len(centre) if type(centre) is list else 1
    require(centres == state["width"], "must have a centre for each column")


def _design_agrees(state: State) -> None:
    variables = state["variables"]
    single = {n for n, own in variables.items() if not own["levels"] and own["width"] == 1}
    numeric = name_in(single, "a variable of one numeric column")
    check(numeric, state["response"], "response")
    check(list_of(numeric), state["offsets"], "offsets")
    check(list_of(lambda term: _term(term, variables)), state["terms"], "terms")
    width = sum(len(own["product"]) for term in state["terms"] for own in term["subterms"])
    check(list_of(text, size=width), state["names"], "names")


def _term(state: Any, variables: Mapping[str, State]) -> None:
    names = list_of(name_in(variables, "a variable"), distinct=True)
    record(variables=names, subterms=list_of(anything))(state)
    own = {name: variables[name] for name in state["variables"]}
    check(list_of(lambda subterm: _subterm(subterm, own)), state["subterms"], "subterms")


def _subterm(state: Any, variables: Mapping[str, State]) -> None:
    sizes = {n: len(own["levels"]["value"]) for n, own in variables.items() if own["levels"]}
    widths = {n: own["width"] for n, own in variables.items() if not own["levels"]}
    factors = list_of(name_in(sizes, "a factor of the term"), distinct=True)
    record(
        numerics=list_of(name_in(widths, "a numeric variable"), len(widths), distinct=True),
        factors=factors,
        full=factors,
        product=rules.indices(min(math.prod(widths.values()), limits.DESIGN_COLUMNS)),
        coding=anything,
        shifted=boolean,
    )(state)
    cells = math.prod(sizes[name] for name in state["factors"])
    check(rules.floats(len(state["product"]), cells), state["coding"], "coding")
