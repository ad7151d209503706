"""The schema of what each built-in transform has learnt, and the width that follows from it."""

import math
from typing import Any

import numpy as np

from betahat import limits
from betahat.core.saving.fields import (
    DamageError,
    Rule,
    State,
    all_of,
    any_of,
    anything,
    array,
    boolean,
    check,
    floats,
    holds,
    integer,
    keyed,
    list_of,
    number,
    optional,
    record,
    require,
    section,
)
from betahat.core.saving.values import level
from betahat.inputs.formula import polynomials, transforms

_SPLINES = ("bs", "ns", "cr", "cc")
_POSITIVE = holds(lambda x: np.all(x > 0), "must be positive")
_FEW = holds(
    lambda x: max(x.shape) <= 2 * limits.BASIS_COLUMNS, "is longer than any basis could make it"
)
_PER_COLUMN = any_of(number(), floats(None))


def _recurrence_agrees(state: State) -> None:
    check(array("f", len(state["steps"]) + 1), state["centres"], "centres")
    check(integer(1, limits.BASIS_COLUMNS), len(state["steps"]), "steps")


def _polynomial(state: Any) -> None:
    if type(state) is dict and "variables" in state:
        record(variables=list_of(_ONE_VARIABLE, least=2, most=limits.DESIGN_COLUMNS))(state)
        require(len(set(map(_degree, state["variables"]))) == 1, "must have one degree")
    else:
        _ONE_VARIABLE(state)


def _spline(**fields: Rule) -> Rule:
    def knots_agree(state: State) -> None:
        low, high, knots = state["lower_bound"], state["upper_bound"], state["knots"]
        require(0 <= high - low < math.inf, "must have its bounds in order")
        require(((low <= knots) & (knots <= high)).all(), "must have its knots within its bounds")

    placement: dict[str, Rule] = {
        "df": optional(integer(1, limits.BASIS_COLUMNS)),
        "knots": all_of(floats(None), _FEW),
        "lower_bound": number(),
        "upper_bound": number(),
    }
    return record(knots_agree, **placement, **fields)


def _coefficients_agree(state: State) -> None:
    check(floats(len(state["knots"]) + 4, None), state["coefficients"], "coefficients")


def _breaks_agree(state: State) -> None:
    breaks = state["breaks"]
    require(2 <= len(breaks) <= limits.DESIGN_COLUMNS + 1, "has too few or too many breaks")
    require((breaks[1:] > breaks[:-1]).all(), "must have increasing breaks")
    check(optional(list_of(level, len(breaks) - 1, distinct=True)), state["labels"], "labels")


_STANDARDIZED = record(
    origin=_PER_COLUMN,
    offset=_PER_COLUMN,
    spread=all_of(_PER_COLUMN, holds(np.all, "must not be zero")),
)
_ONE_VARIABLE = any_of(
    record(raw=integer(1, limits.BASIS_COLUMNS)),
    all_of(
        record(
            origin=number(),
            centers=keyed("centres", floats(None)),
            steps=all_of(floats(None), _POSITIVE),
            count=number(1),
        ),
        _recurrence_agrees,
    ),
)
_CUBIC = _spline(constraints=optional(all_of(floats(None, None), _FEW)))

TRANSFORM_STATES: dict[str, Rule] = {
    "center": _STANDARDIZED,
    "standardize": _STANDARDIZED,
    "scale": _STANDARDIZED,
    "poly": _polynomial,
    "polym": _polynomial,
    "bs": _spline(
        right_closed=section(boolean),
        degree=integer(0, limits.BASIS_COLUMNS),
        include_intercept=boolean,
    ),
    "ns": all_of(_spline(coefficients=all_of(floats(None, None), _FEW)), _coefficients_agree),
    "cr": _CUBIC,
    "cc": _CUBIC,
    "te": record(constraints=optional(floats(None, None))),
    "mean": record(value=number()),
    "sd": record(value=number(0)),
    "cut": all_of(record(breaks=array("f", None), right=boolean, labels=anything), _breaks_agree),
    "factor.levels": record(levels=list_of(level, distinct=True)),
}


def result_width(function: str, state: State, argument_widths: list[int | None]) -> int | None:
    """How many columns a transform gives, if that can be told. Its state has passed its rule."""
    if function in _SPLINES:
        require(argument_widths in ([1], [None]), "must take one column")
        return _spline_width(function, state)
    if function in ("poly", "polym"):
        variables = state.get("variables", [state])
        require(len(argument_widths) <= len(variables), "has too many arguments")
        return polynomials.product_count(len(variables), _degree(variables[0]))
    require(function == "te" or len(argument_widths) == 1, "must take one argument")
    widths = [width for width in argument_widths if width is not None]
    if function == "te" and state["constraints"] is not None:
        lost, products = state["constraints"].shape
        require(products <= limits.DESIGN_COLUMNS, "has too wide a constraint")
        require(
            widths != argument_widths or products == math.prod(widths), "has a misfit constraint"
        )
        return int(products - lost)
    if function == "te" and widths == argument_widths:
        return math.prod(widths)
    if TRANSFORM_STATES[function] is _STANDARDIZED:
        sizes = {np.size(value) for value in state.values()} - {1}
        require(len(sizes.union(widths)) <= 1, "does not fit its argument's columns")
        return max(sizes.union(widths), default=None)
    return None


def _degree(state: State) -> int:
    return int(state["raw"]) if "raw" in state else len(state["steps"])


def _spline_width(function: str, state: State) -> int:
    """By evaluating it at its bounds, which also shows that it can be evaluated."""
    bounds = np.array([state["lower_bound"], state["upper_bound"]], dtype=float)
    try:
        with np.errstate(all="ignore"):
            basis = transforms.BUILT_IN[function].apply(state, [bounds])
    except (ValueError, LookupError, ArithmeticError) as error:
        raise DamageError(f"cannot be evaluated ({error})") from None
    require(np.isfinite(basis).all(), "is not finite at its bounds")
    require(state["df"] in (None, basis.shape[1]), "does not give its df")
    return int(basis.shape[1])
