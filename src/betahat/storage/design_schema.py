"""The schema of a design in a file. docs/saving.md says what each field means."""

import builtins
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from betahat import limits
from betahat.data.columns import NUMERIC_KINDS, level_label
from betahat.formula import functions, transforms
from betahat.formula.expression import analyse
from betahat.formula.variable_spec import transform_name
from betahat.storage import rules, values
from betahat.storage.rules import (
    Rule,
    all_of,
    any_of,
    anything,
    boolean,
    check,
    dict_of,
    holds,
    integer,
    list_of,
    name_in,
    number,
    one_of,
    optional,
    record,
    require,
    text,
    within,
)
from betahat.storage.sections import State
from betahat.storage.transform_schema import TRANSFORM_STATES, result_width

_KIND = one_of(*NUMERIC_KINDS, "boolean", "text", "category")
_OBJECT = record({"value": anything})
_SOURCE = all_of(text, holds(lambda s: len(s) <= 2 * limits.FORMULA_CHARACTERS, "is too long"))
_UNIT = one_of("s", "ms", "us", "ns")
_DTYPES = {
    "date": record({"unit": _UNIT, "zone": values.zone_name}, zoned=boolean),
    "duration": record(unit=_UNIT),
    "category": record(categories=list_of(values.level, distinct=True), ordered=boolean),
}


def spec_rule(sections: Mapping[str, Rule]) -> Rule:
    fields = _spec_fields(sections)

    def rule(state: Any) -> None:
        _spec_width(state, fields, 0)

    return rule


def _spec_fields(sections: Mapping[str, Rule]) -> Rule:
    return record(
        sections,
        name=text,
        source=_SOURCE,
        columns=list_of(text, distinct=True),
        values=dict_of(_OBJECT),
        callables=dict_of(_OBJECT),
        steps=list_of(anything),
        trusted=boolean,
        as_factor=boolean,
    )


def _spec_width(state: Any, fields: Rule, depth: int) -> int | None:
    """Check a spec. It has a width that can be told if it is just one transform's result."""
    fields(state)
    require(depth <= limits.NESTING, "is nested too deeply")
    widths = {}
    for place, transform in enumerate(state["steps"]):
        with within("steps", place):
            widths[transform_name(place)] = _transform_width(transform, fields, depth)
    expression = analyse(state["source"])
    names, columns = set(expression.names), set(state["columns"])
    require(columns <= names and widths.keys() <= names, "has what its source does not read")
    for name in names - columns - widths.keys() - state["values"].keys():
        built_in = name in functions.BUILT_IN or hasattr(builtins, name)
        require(built_in and expression.bare is None, f"lacks {name!r}, which its source reads")
    for name in set(expression.functions) - state["callables"].keys():
        require(name not in transforms.BUILT_IN, f"calls {name}() without a step for it")
    return widths.get(expression.bare or "")


def _transform_width(state: Any, spec_fields: Rule, depth: int) -> int | None:
    custom = type(state) is dict and "custom" in state
    learnt = {"custom": list_of(_OBJECT, size=4)} if custom else {"state": anything}
    record(function=text, arguments=list_of(anything, least=1), **learnt)(state)
    widths = []
    for place, argument in enumerate(state["arguments"]):
        with within("arguments", place):
            widths.append(_spec_width(argument, spec_fields, depth + 1))
    if custom:
        return None
    check(name_in(TRANSFORM_STATES, "a built-in transform"), state["function"], "function")
    if state["function"] in transforms.BUILT_IN:
        require(not any(own["as_factor"] for own in state["arguments"]), "cannot take a factor")
    with within("state"):
        TRANSFORM_STATES[state["function"]](state["state"])
        return result_width(state["function"], state["state"], widths)


def design_rule(spec_sections: Mapping[str, Rule], variable_sections: Mapping[str, Rule]) -> Rule:
    spec_fields = _spec_fields(spec_sections)
    levels = list_of(values.level, least=2, most=limits.DESIGN_COLUMNS, distinct=True)
    variable_fields = record(
        variable_sections,
        recipe=anything,
        kind=_KIND,
        levels=optional(record(value=levels)),
        width=integer(1, limits.DESIGN_COLUMNS),
        centre=any_of(list_of(number()), number()),
        entangled=boolean,
    )

    def variable(state: Any) -> None:
        variable_fields(state)
        with within("recipe"):
            width = _spec_width(state["recipe"], spec_fields, 0)
        require(width in (None, state["width"]), "has another width than its transform gives")
        _variable_agrees(state)

    design = record(
        formula=text,
        response=text,
        offsets=list_of(text),
        variables=dict_of(variable),
        terms=list_of(anything, most=limits.TERMS + 1),
        names=list_of(text, most=limits.DESIGN_COLUMNS),
        kinds=dict_of(_KIND),
        dtypes=dict_of(anything),
    )
    return all_of(design, _columns_agree, _terms_agree)


def _variable_agrees(state: State) -> None:
    numeric, centre = state["levels"] is None, state["centre"]
    require(numeric or state["kind"] not in NUMERIC_KINDS, "has levels, but is numeric")
    require(not (numeric and state["recipe"]["as_factor"]), "is a factor without levels")
    centres = len(centre) if type(centre) is list else 1
    require(centres == state["width"], "must have a centre for each column")
    if not numeric:
        levels = state["levels"]["value"]
        require(state["width"] == 1, "has both levels and a width")
        require(len(set(map(level_label, levels))) == len(levels), "has levels that print alike")


def _columns_agree(state: State) -> None:
    for name, noted in state["dtypes"].items():
        kind = state["kinds"].get(name)
        require(kind in _DTYPES, f"has a dtype for {name!r}, which needs none")
        check(_DTYPES[kind], noted, "dtypes", name)
    for variable in state["variables"].values():
        spec = variable["recipe"]
        bare = None if spec["as_factor"] else analyse(spec["source"]).bare
        if bare in spec["columns"]:
            kinds = {variable["kind"], state["kinds"].get(bare)}
            require(len(kinds) == 1 or kinds == {"text", "category"}, f"has two kinds for {bare!r}")


def _terms_agree(state: State) -> None:
    variables, terms = state["variables"], state["terms"]
    single = {n for n, own in variables.items() if not own["levels"] and own["width"] == 1}
    numeric = name_in(single, "a variable of one numeric column")
    check(numeric, state["response"], "response")
    require(type(variables[state["response"]]["centre"]) is not list, "has a matrix as response")
    check(list_of(numeric), state["offsets"], "offsets")
    check(list_of(lambda term: _term(term, variables)), terms, "terms")
    require(len({frozenset(term["variables"]) for term in terms}) == len(terms), "repeats a term")
    require(all(term["variables"] for term in terms[1:]), "must have any intercept first")
    width = sum(len(own["product"]) for term in terms for own in term["subterms"])
    check(list_of(text, size=width), state["names"], "names")


def _term(state: Any, variables: Mapping[str, State]) -> None:
    names = list_of(name_in(variables, "a variable"), distinct=True)
    record(variables=names, subterms=list_of(anything))(state)
    own = {name: variables[name] for name in state["variables"]}
    sizes = {name: len(v["levels"]["value"]) for name, v in own.items() if v["levels"]}
    widths = {name: v["width"] for name, v in own.items() if not v["levels"]}
    require(len(sizes) <= limits.FACTORS_IN_A_TERM, "crosses too many factors")
    entries = math.prod(sizes.values()) * math.prod(widths.values())
    require(entries <= limits.DESIGN_COLUMNS, "has too many columns")
    subterms = state["subterms"]
    check(list_of(lambda subterm: _subterm(subterm, sizes, widths)), subterms, "subterms")
    crossings = {frozenset(subterm["factors"]) for subterm in subterms}
    require(len(crossings) == len(subterms), "repeats a subterm")


def _subterm(state: Any, sizes: Mapping[str, int], widths: Mapping[str, int]) -> None:
    products = math.prod(widths.values())
    record(
        numerics=list_of(name_in(widths, "a numeric variable"), len(widths), distinct=True),
        factors=list_of(name_in(sizes, "a factor of the term"), distinct=True),
        full=list_of(text, distinct=True),
        product=rules.indices(products),
        coding=anything,
        shifted=boolean,
    )(state)
    require(set(state["full"]) <= set(state["factors"]), "codes in full a factor that it lacks")
    product, coding = state["product"], state["coding"]
    cells = math.prod(sizes[name] for name in state["factors"])
    check(rules.floats(len(product), cells), coding, "coding")
    require(np.ptp(np.bincount(product, minlength=products)) == 0, "must use each product alike")
    if not state["factors"]:
        plain = np.array_equal(product, np.arange(products)) and (coding == 1).all()
        require(plain, "has no factors, so it must be the products as they are")
