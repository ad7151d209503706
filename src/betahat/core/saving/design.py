"""The saved fields of a design. docs/file-format.md says what each means."""

import builtins
import math
from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from betahat import limits
from betahat.core.saving import values
from betahat.core.saving.fields import (
    Field,
    Reading,
    State,
    all_of,
    any_of,
    anything,
    array,
    boolean,
    check,
    deferred,
    derived,
    dict_of,
    floats,
    holds,
    indices,
    integer,
    keyed,
    list_of,
    name_in,
    null,
    number,
    one_of,
    optional,
    record,
    record_of,
    require,
    section,
    text,
    tuple_of,
    within,
)
from betahat.core.saving.transforms import TRANSFORM_STATES, result_width
from betahat.core.saving.values import (
    is_plain,
    pack,
    pack_all,
    pack_levels,
    unpack,
    unpack_all,
    unpack_levels,
)
from betahat.errors import DataError, FormulaError
from betahat.inputs.data.columns import NUMERIC_KINDS, level_label
from betahat.inputs.design.probes import MOST_ROWS
from betahat.inputs.design.spec import Design, Layout, Subterm, Term, Variable
from betahat.inputs.formula import functions, transforms
from betahat.inputs.formula.expression import analyse
from betahat.inputs.formula.functions import refusal, require_safe
from betahat.inputs.formula.learning import Custom, transform_class
from betahat.inputs.formula.variables import (
    Absent,
    Probe,
    StatefulTransform,
    VariableSpec,
    transform_name,
)

_KIND = one_of(*NUMERIC_KINDS, "boolean", "text", "category")

_OBJECT = record(value=section(anything))

_SOURCE = all_of(text, holds(lambda s: len(s) <= 2 * limits.FORMULA_CHARACTERS, "is too long"))

_UNIT = one_of("s", "ms", "us", "ns")

_DTYPES = {
    "date": record(unit=section(_UNIT), zone=section(values.zone_name), zoned=boolean),
    "duration": record(unit=_UNIT),
    "category": record(categories=list_of(values.level, distinct=True), ordered=boolean),
}


class UntrustedFileError(FormulaError, DataError):
    """A file's formula is beyond the allow-list: a fault of the formula, and of the file."""


# Specs: an expression, the caller's objects that it reads, and what its transforms have learnt.


def _transform_state(transform: StatefulTransform, whole: bool) -> State:
    state = {
        "function": transform.function,
        "arguments": [_SPEC.write(spec, whole) for spec in transform.arguments],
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
        tuple(_SPEC.read(spec, reading) for spec in state["arguments"]),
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


def _require_safe(spec: VariableSpec) -> None:
    found = spec.expression
    known = {*spec.columns, *spec.transform_names}
    known |= {name for name, value in spec.values.items() if value is not Absent}
    callers = [
        *spec.callables,
        *(transform.function for transform in spec.stateful if transform.learner is not None),
    ]
    try:
        require_safe(found)
        for name in [*callers, *(name for name in found.names if name not in known)]:
            raise refusal(f"{name!r}, which is not in the file")
    except FormulaError as error:
        raise UntrustedFileError(f"The saved model computes {spec.source}. {error}") from None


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


def _read_spec(state: State, reading: Reading) -> VariableSpec:
    spec: VariableSpec = _SPEC_FIELDS.read(state, reading)
    if reading.trusted:
        return spec
    _require_safe(spec)
    return replace(spec, trusted=False)


def _read_fitted_probe(state: State, reading: Reading) -> Probe | None:
    parts = unpack(state, reading.whole, None)
    return Probe(*parts) if parts else None


_OBJECTS = Field(
    dict_of(_OBJECT),
    pack_all,
    lambda packed, reading: unpack_all(packed, reading.whole, reading.scope),
)
_PROBE = record_of(
    Probe,
    columns=all_of(dict_of(anything), holds(len, "must not be empty")),
    values=list_of(anything, MOST_ROWS),
)
_SPEC_FIELDS = record_of(
    VariableSpec,
    name=text,
    source=_SOURCE,
    columns=tuple_of(text, distinct=True),
    values=_OBJECTS,
    callables=_OBJECTS,
    stateful=keyed("steps", tuple_of(Field(anything, _transform_state, _restore_transform))),
    trusted=boolean,
    as_factor=boolean,
    made_up_probe=Field(
        _PROBE,
        lambda probe, whole: probe._asdict() if is_plain(probe.values) else None,
        _PROBE.read,
        key="probe",
        is_section=True,
    ),
    # It has rows of the data, so only a pickle holds it.
    fitted_probe=section(
        Field(
            null,
            lambda probe, whole: pack(list(probe), True) if whole else None,
            _read_fitted_probe,
        )
    ),
)
_SPEC = replace(_SPEC_FIELDS, read=_read_spec)


def _spec_width(state: Any, depth: int) -> int | None:
    """Check a spec. It has a width that can be told if it is just one transform's result."""
    _SPEC(state)
    require(depth <= limits.NESTING, "is nested too deeply")
    widths = {}
    for place, transform in enumerate(state["steps"]):
        with within("steps", place):
            widths[transform_name(place)] = _transform_width(transform, depth)
    expression = analyse(state["source"])
    names, columns = set(expression.names), set(state["columns"])
    require(columns <= names and widths.keys() <= names, "has what its source does not read")
    for name in names - columns - widths.keys() - state["values"].keys():
        built_in = name in functions.BUILT_IN or hasattr(builtins, name)
        require(built_in and expression.bare is None, f"lacks {name!r}, which its source reads")
    for name in set(expression.functions) - state["callables"].keys():
        require(name not in transforms.BUILT_IN, f"calls {name}() without a step for it")
    if "probe" in state:
        read = dict.fromkeys(_columns_read(state), floats(MOST_ROWS))
        check(record(**read), state["probe"]["columns"], "probe", "columns")
    return widths.get(expression.bare or "")


def _transform_width(state: Any, depth: int) -> int | None:
    custom = type(state) is dict and "custom" in state
    learnt = {"custom": list_of(_OBJECT, size=4)} if custom else {"state": anything}
    record(function=text, arguments=list_of(anything, least=1), **learnt)(state)
    widths = []
    for place, argument in enumerate(state["arguments"]):
        with within("arguments", place):
            widths.append(_spec_width(argument, depth + 1))
    if custom:
        return None
    check(name_in(TRANSFORM_STATES, "a built-in transform"), state["function"], "function")
    if state["function"] in transforms.BUILT_IN:
        require(
            not any(argument["as_factor"] for argument in state["arguments"]),
            "cannot take a factor",
        )
    with within("state"):
        TRANSFORM_STATES[state["function"]](state["state"])
        return result_width(state["function"], state["state"], widths)


def _columns_read(state: State) -> list[str]:
    inner = (argument for step in state["steps"] for argument in step["arguments"])
    return [*state["columns"], *(name for argument in inner for name in _columns_read(argument))]


def _check_spec(state: Any) -> None:
    _spec_width(state, 0)


SPEC = replace(_SPEC, rule=_check_spec)

# Variables.


def _variable_agrees(state: State) -> None:
    with within("recipe"):
        width = _spec_width(state["recipe"], 0)
    require(width in (None, state["width"]), "has another width than its transform gives")
    numeric, center = state["levels"] is None, state["centre"]
    require(numeric or state["kind"] not in NUMERIC_KINDS, "has levels, but is numeric")
    require(not (numeric and state["recipe"]["as_factor"]), "is a factor without levels")
    centers = len(center) if type(center) is list else 1
    require(centers == state["width"], "must have a centre for each column")
    if not numeric:
        levels = state["levels"]["value"]
        require(state["width"] == 1, "has both levels and a width")
        require(len(set(map(level_label, levels))) == len(levels), "has levels that print alike")


_LEVELS = Field(
    record(value=list_of(values.level, least=2, most=limits.DESIGN_COLUMNS, distinct=True)),
    lambda levels, whole: pack_levels(list(levels)) if whole else {"value": list(levels)},
    lambda packed, reading: tuple(unpack_levels(packed, reading.whole)),
)
_VARIABLE = record_of(
    Variable,
    _variable_agrees,
    spec=Field(
        anything,  # `_variable_agrees` checks it, and learns its width by that
        lambda variable, whole: _SPEC.write(
            variable.spec if whole else without_rows(variable), whole
        ),
        _SPEC.read,
        key="recipe",
        get=lambda variable: variable,
    ),
    kind=_KIND,
    levels=optional(_LEVELS),
    width=integer(1, limits.DESIGN_COLUMNS),
    center=keyed("centre", any_of(list_of(number()), number())),
    reads_other_rows=keyed("entangled", boolean),
)

# Terms, and the design.

_NAMES = tuple_of(text, distinct=True)
_TERM = record(
    variables=_NAMES,
    subterms=list_of(
        record(
            numerics=_NAMES,
            factors=_NAMES,
            full=_NAMES,
            product=array("i", "columns"),
            coding=floats("columns", None),
            shifted=boolean,
        )
    ),
)


def _terms_of(design: Design) -> list[State]:
    return [
        {
            "variables": term.variables,
            "subterms": [
                vars(part) | {"shifted": part.start in design.centered_subterms}
                for part in term.subterms
            ],
        }
        for term in design.layout.terms
    ]


def _build_design(
    response: str,
    variables: dict[str, Variable],
    terms: list[State],
    names: tuple[str, ...],
    more_responses: tuple[str, ...] = (),
    **plain: Any,
) -> Design:
    built, centered, start = [], set(), 0
    for term in terms:
        subterms = []
        for part in term["subterms"]:
            if part.pop("shifted"):
                centered.add(start)
            levels = tuple(len(variables[name].levels or ()) for name in part["factors"])
            subterms.append(Subterm(**part, sizes=levels, start=start))
            start += len(part["product"])
        built.append(Term(term["variables"], tuple(subterms)))
    return Design(
        responses=(response, *more_responses),
        variables=variables,
        layout=Layout(tuple(built), names),
        centered_subterms=frozenset(centered),
        **plain,
    )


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
    single = {
        n for n, variable in variables.items() if not variable["levels"] and variable["width"] == 1
    }
    numeric = name_in(single, "a variable of one numeric column")
    outcomes = {n for n, v in variables.items() if v["levels"] and len(v["levels"]["value"]) == 2}
    response = name_in(single | outcomes, "a variable of one numeric column, or of two outcomes")
    check(list_of(response), [state["response"], *state.get("more_responses", ())], "response")
    require(type(variables[state["response"]]["centre"]) is not list, "has a matrix as response")
    check(list_of(numeric), state["offsets"], "offsets")
    check(list_of(lambda term: _term(term, variables)), terms, "terms")
    require(len({frozenset(term["variables"]) for term in terms}) == len(terms), "repeats a term")
    require(all(term["variables"] for term in terms[1:]), "must have any intercept first")
    width = sum(len(part["product"]) for term in terms for part in term["subterms"])
    check(list_of(text, size=width), state["names"], "names")


def _term(state: State, variables: Mapping[str, State]) -> None:
    check(list_of(name_in(variables, "a variable")), state["variables"], "variables")
    crossed = {name: variables[name] for name in state["variables"]}
    levels = {name: len(v["levels"]["value"]) for name, v in crossed.items() if v["levels"]}
    widths = {name: v["width"] for name, v in crossed.items() if not v["levels"]}
    require(len(levels) <= limits.FACTORS_IN_A_TERM, "crosses too many factors")
    columns = math.prod(levels.values()) * math.prod(widths.values())
    require(columns <= limits.DESIGN_COLUMNS, "has too many columns")
    subterms = state["subterms"]
    check(list_of(lambda subterm: _subterm(subterm, levels, widths)), subterms, "subterms")
    crossings = {frozenset(subterm["factors"]) for subterm in subterms}
    require(len(crossings) == len(subterms), "repeats a subterm")


def _subterm(state: State, levels: Mapping[str, int], widths: Mapping[str, int]) -> None:
    require(set(state["numerics"]) == set(widths), "must have the term's numeric variables")
    require(set(state["factors"]) <= set(levels), "has a factor that the term lacks")
    require(set(state["full"]) <= set(state["factors"]), "codes in full a factor that it lacks")
    product, coding, products = state["product"], state["coding"], math.prod(widths.values())
    check(indices(products), product, "product")
    check(floats(None, math.prod(levels[name] for name in state["factors"])), coding, "coding")
    require(np.ptp(np.bincount(product, minlength=products)) == 0, "must use each product alike")
    if not state["factors"]:
        plain = np.array_equal(product, np.arange(products)) and (coding == 1).all()
        require(plain, "has no factors, so it must be the products as they are")


DESIGN: Field = record_of(
    _build_design,
    all_of(_columns_agree, _terms_agree),
    formula=text,
    response=derived(lambda design: design.responses[0], text),
    more_responses=section(derived(lambda design: design.responses[1:], tuple_of(text))),
    offsets=tuple_of(text),
    variables=dict_of(_VARIABLE),
    terms=derived(_terms_of, list_of(_TERM, most=limits.TERMS + 1)),
    names=derived(lambda design: design.layout.names, tuple_of(text, most=limits.DESIGN_COLUMNS)),
    kinds=dict_of(_KIND),
    dtypes=dict_of(anything),
    others=section(tuple_of(deferred(lambda: DESIGN))),
)
