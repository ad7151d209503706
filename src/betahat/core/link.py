"""The link between the model's scale and the response's.

A generalised linear model has its own. For any other kind of fit, a logarithm or a square root on
the left of the formula stands in for one.
"""

import ast
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import ModelError
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.expression import called_name, value_name
from betahat.inputs.formula.variables import VariableSpec
from betahat.numerics.arrays import Array

_LOG_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


class Link(NamedTuple):
    """How values on the model's scale become means, and the words that tables use for that."""

    invert: Callable[[Array], tuple[Array, Array]]  # to the means, and their derivatives
    scale: str  # what the model's values are, as "log(y)"
    response: str  # what the means are of, as "y"
    base: float | None = None  # if a difference of values is the log of a ratio, to which base
    ratios_of: str = ""  # as "geometric means of y"
    ratio_heading: str = "Ratio"
    remark: str = ""  # on the means, as " (so these are geometric means)"

    def means(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table of values on the response's scale, with errors by the delta method."""
        return _transformed(frame, self.invert)

    def ratios(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The same for a table of differences, if the link has a ``base``."""
        return _transformed(frame, partial(_undo_log, self.base or math.e, 0.0))


def _transformed(
    frame: pd.DataFrame, invert: Callable[[Array], tuple[Array, Array]]
) -> pd.DataFrame:
    values, derivatives = invert(frame[["estimate", "lower", "upper"]].to_numpy())
    (estimate, lower, upper), falling = values.T, derivatives[:, 0] < 0
    lower, upper = np.where(falling, upper, lower), np.where(falling, lower, upper)
    # An interval that holds the pole of an inverse link has no end on that side.
    known = frame["lower"].notna().to_numpy() & ~np.isnan(estimate)
    lower = np.where(known & np.isnan(lower), 0.0, lower)  # a root link ends at zero
    return frame.assign(
        estimate=estimate,
        std_error=frame["std_error"] * np.abs(derivatives[:, 0]),
        lower=np.where(known & falling & (lower > estimate), -np.inf, lower),
        upper=np.where(known & falling & ~(upper >= estimate), np.inf, upper),
    )


def _undo_log(base: float, constant: float, values: Array) -> tuple[Array, Array]:
    with np.errstate(over="ignore"):
        powers = np.exp(values * math.log(base))
        return powers - constant, powers * math.log(base)


def _undo_root(constant: float, values: Array) -> tuple[Array, Array]:
    """A negative root counts as zero."""
    roots = np.maximum(values, 0.0)
    return roots * roots - constant, 2 * roots


class _Transformation(NamedTuple):
    """The response is the log or the root of ``original + constant``."""

    base: float | None  # of the logarithm; None for a square root
    original: str
    constant: float

    def link(self, response: str) -> Link:
        base, original, constant = self
        if base is None:
            return Link(partial(_undo_root, constant), response, original)
        shift = f" {'+' if constant > 0 else '-'} {abs(constant):g}" if constant else ""
        return Link(
            partial(_undo_log, base, constant),
            response,
            original,
            base,
            f"geometric means of {original}{shift}",
            remark="" if constant else " (so these are geometric means)",
        )


def link_in_formula(design: Design) -> Link | None:
    """None if the response is a plain column, and an error if it is no log or square root."""
    response = design.responses[0]
    spec = design.variables[response].spec
    node = _without_identity(spec.expression.tree)
    if value_name(node) is not None and not spec.stateful:
        return None
    found = None if spec.stateful else _read(node, spec)
    if found is None:
        raise ModelError(
            f"scale='response' undoes a log or a square root, but the response is {response}. "
            "Transform the estimates and limits of to_frame() yourself."
        )
    return found.link(response)


def _without_identity(node: Any) -> Any:
    while called_name(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


def _read(node: ast.expr, spec: VariableSpec) -> _Transformation | None:
    match node:
        case ast.BinOp(inner, ast.Pow(), power) if _number(power, spec) == 0.5:
            return _Transformation(None, *_split_constant(inner, spec))
        case ast.Call(function, [inner, *more], keywords):
            name, options = _function_name(function, spec), [*more, *(k.value for k in keywords)]
            original, constant = _split_constant(inner, spec)
            if name == "sqrt" and not options:
                return _Transformation(None, original, constant)
            if name in _LOG_BASES and not options:
                constant += 1.0 if name == "log1p" else 0.0
                return _Transformation(_LOG_BASES[name], original, constant)
            if name == "log" and len(options) == 1 and (_number(options[0], spec) or 0) > 1:
                return _Transformation(_number(options[0], spec), original, constant)
    return None


def _function_name(function: ast.expr, spec: VariableSpec) -> str | None:
    """The name of a built-in or NumPy function, however it was imported. Not of a user's own."""
    match function:
        case ast.Name(name) if name not in spec.callables:
            return name
        case ast.Name(name):
            found = spec.callables[name]
            return found.__name__ if isinstance(found, np.ufunc) else None
        case ast.Attribute(ast.Name(module), name):
            found = spec.values.get(
                module, spec.callables.get(module, np if module == "np" else None)
            )
            return name if found is np else None
    return None


def _split_constant(node: ast.expr, spec: VariableSpec) -> tuple[str, float]:
    """``y + 1`` as y and 1."""
    match node := _without_identity(node):
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            if (constant := _number(right, spec)) is not None:
                return _source(left), constant if isinstance(sign, ast.Add) else -constant
            if isinstance(sign, ast.Add) and (constant := _number(left, spec)) is not None:
                return _source(right), constant
    return _source(node), 0.0


def _source(node: ast.expr) -> str:
    return value_name(node) or ast.unparse(node)


def _number(node: ast.expr, spec: VariableSpec) -> float | None:
    """A literal, a number of the caller's, or a fraction of those."""
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.Name(name) if isinstance(spec.values.get(name), int | float | np.number):
            return float(spec.values[name])
        case ast.BinOp(left, ast.Div(), right):
            top, bottom = _number(left, spec), _number(right, spec)
            return top / bottom if top is not None and bottom else None
    return None
