"""Undoing a logarithm or a square root of the response."""

import ast
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.errors import ModelError, require_choice
from betahat.estimate.model import Model
from betahat.formula.expression import called_name, value_name
from betahat.formula.variable_spec import VariableSpec

_LOG_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


class Transformation(NamedTuple):
    """The response is the log or the root of ``original + constant``.

    Attributes
    ----------
    base : float or None
        Of the logarithm; None for a square root.
    original : str
    constant : float
    """

    base: float | None
    original: str
    constant: float

    @property
    def argument(self) -> str:
        """What the log or root is taken of."""
        if not self.constant:
            return self.original
        return f"{self.original} {'+' if self.constant > 0 else '-'} {abs(self.constant):g}"

    def invert(self, values: Array) -> tuple[Array, Array]:
        """The values of the argument, and their derivatives. A negative root counts as zero."""
        if self.base is None:
            roots = np.maximum(values, 0.0)
            return roots * roots, 2 * roots
        with np.errstate(over="ignore"):
            powers = np.exp(values * math.log(self.base))
            return powers, powers * math.log(self.base)

    def undo(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Estimates and limits transformed, and errors by the delta method."""
        names = ["estimate", "lower", "upper"]
        values, derivatives = self.invert(frame[names].to_numpy())
        changed = dict(zip(names, values.T - self.constant))
        return frame.assign(**changed, std_error=frame["std_error"] * derivatives[:, 0])


def transformation_to_undo(model: Model, scale: str) -> Transformation | None:
    """For the argument ``scale=``; None where there is nothing to undo."""
    require_choice("scale", scale, ("model", "response"))
    spec = model.design.variables[model.response].spec
    node = _without_identity(spec.expression.tree)
    if scale == "model" or (value_name(node) is not None and not spec.stateful):
        return None
    found = None if spec.stateful else _read(node, spec)
    if found is None:
        raise ModelError(
            f"scale='response' undoes a log or a square root, but the response is "
            f"{model.response}. Transform the estimates and limits of to_frame() yourself."
        )
    return found


def _without_identity(node: Any) -> Any:
    while called_name(node) == "I" and len(node.args) == 1:
        node = node.args[0]
    return node


def _read(node: ast.expr, spec: VariableSpec) -> Transformation | None:
    match node:
        case ast.BinOp(inner, ast.Pow(), power) if _number(power, spec) == 0.5:
            return Transformation(None, *_split_constant(inner, spec))
        case ast.Call(function, [inner, *more], keywords):
            name, options = _function_name(function, spec), [*more, *(k.value for k in keywords)]
            original, constant = _split_constant(inner, spec)
            if name == "sqrt" and not options:
                return Transformation(None, original, constant)
            if name in _LOG_BASES and not options:
                constant += 1.0 if name == "log1p" else 0.0
                return Transformation(_LOG_BASES[name], original, constant)
            if name == "log" and len(options) == 1 and (_number(options[0], spec) or 0) > 1:
                return Transformation(_number(options[0], spec), original, constant)
    return None


def _function_name(function: ast.expr, spec: VariableSpec) -> str | None:
    """The name of a built-in or NumPy function, however it was imported. Not of a user's own."""
    match function:
        case ast.Name(name) if name not in spec.callables:
            return name
        case ast.Name(name):
            own = spec.callables[name]
            return own.__name__ if isinstance(own, np.ufunc) else None
        case ast.Attribute(ast.Name(module), name):
            own = spec.values.get(
                module, spec.callables.get(module, np if module == "np" else None)
            )
            return name if own is np else None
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
