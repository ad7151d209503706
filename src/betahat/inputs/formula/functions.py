"""The functions that a formula may call without an import, and the allow-list for strangers."""

import ast
import datetime as dt
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from betahat.errors import FormulaError
from betahat.inputs.formula import factors, lags, r_functions, transforms
from betahat.inputs.formula.expression import (
    FACTOR_FUNCTIONS,
    Expression,
    called_name,
    is_numpy_attribute,
    value_name,
)
from betahat.inputs.formula.r_functions import operate
from betahat.inputs.formula.transforms import R_TRANSFORMS, cut


def identity(x: Any) -> Any:
    return x


def log(x: Any, base: float | None = None) -> Any:
    # np.log would take a base for its output array.
    return np.log(x) if base is None else np.log(x) / np.log(base)


# Continuous functions, which give NaN for NaN.
SMOOTH: dict[str, Any] = {
    "I": identity,
    "offset": identity,
    "log": log,
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
}
_POINTWISE: dict[str, Any] = {
    **SMOOTH,
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "sign": np.sign,
    "round": r_functions.rounded,
    "as.numeric": r_functions.as_numeric,
    "as.double": r_functions.as_numeric,
    "as.integer": r_functions.as_integer,
    "as.logical": r_functions.as_logical,
    "ifelse": r_functions.ifelse,
    "pmin": r_functions.pmin,
    "pmax": r_functions.pmax,
    "is.na": r_functions.is_na,
    "cbind": r_functions.cbind,
    "c": r_functions.combine,
    "seq": r_functions.seq,
    "!": r_functions.negation,
    "%in%": r_functions.is_in,
    ":": r_functions.colon,
    "C": factors.categorise,
    "factor": factors.factor,
    "as.factor": factors.as_factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
    "as.character": factors.as_character,
    "interaction": factors.interaction,
    "cut": cut,
}
TRANSFORMS = transforms.BUILT_IN | R_TRANSFORMS
BUILT_IN: dict[str, Any] = {
    **TRANSFORMS,
    **_POINTWISE,
    **factors.BUILT_IN,
    **lags.BUILT_IN,
    "np": np,
}

NUMPY_FUNCTIONS = frozenset({
    "abs", "absolute", "arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh",
    "cbrt", "ceil", "clip", "cos", "cosh", "deg2rad", "exp", "exp2", "expm1", "floor", "hypot",
    "isfinite", "isnan", "log", "log10", "log1p", "log2", "logical_and", "logical_not",
    "logical_or", "maximum", "minimum", "power", "rad2deg", "reciprocal", "rint", "round", "sign",
    "sin", "sinh", "sqrt", "square", "tan", "tanh", "trunc", "where",
})  # fmt: skip
NUMPY_CONSTANTS = frozenset({"pi", "e", "nan", "inf"})
SMOOTH_IN_NUMPY = {name for name in NUMPY_FUNCTIONS if getattr(np, name) in SMOOTH.values()} | {
    "cbrt", "deg2rad", "exp2", "maximum", "minimum", "rad2deg", "reciprocal", "square", "pi", "e",
}  # fmt: skip


# The allow-list for formulas from a source that is not trusted.


_SYNTAX = (
    ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Load,
    ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr,
    ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE,
)  # fmt: skip
_NUMPY_ARGUMENTS = {"clip": 3, "where": 3, "round": 2}
_LARGEST = 1e300
_NUMBERS_ONLY = "without trusted=True, arithmetic is on numbers and dates only"


def _of_numbers(function: Any) -> Any:
    """An array of objects may hold Python's integers, whose powers grow without bound."""

    def checked(*arguments: Any) -> Any:
        if any(np.asarray(argument).dtype.kind == "O" for argument in arguments):
            raise FormulaError(_NUMBERS_ONLY)
        return function(*arguments)

    return checked


# What an untrusted formula gets for np.
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in NUMPY_FUNCTIONS | NUMPY_CONSTANTS}
    | {"round": BUILT_IN["round"]}
    | {"power": _of_numbers(np.power), "square": _of_numbers(np.square)}
)


def require_safe(expression: Expression) -> None:
    """Refuse all but names, literals, arithmetic, comparisons and built-in functions."""
    fault = _fault(expression)
    if fault is not None:
        raise refusal(fault)


def is_safe(expression: Expression) -> bool:
    return _fault(expression) is None


def refusal(fault: str) -> FormulaError:
    return FormulaError(
        f"An untrusted formula may not use {fault}. Pass trusted=True only if you trust its "
        "author: a formula is Python code."
    )


@lru_cache(maxsize=16_384)
def _fault(expression: Expression) -> str | None:
    for name in expression.functions:
        if name not in BUILT_IN:
            return f"{name!r}, which is not a built-in formula function"
    pending: list[ast.AST] = [expression.tree]
    while pending:
        node = pending.pop()
        if value_name(node) is not None:
            continue
        if isinstance(node, ast.Call):
            if fault := _call_fault(node):
                return fault
            pending += [*node.args, *node.keywords]
        elif isinstance(node, ast.Attribute):
            if not (is_numpy_attribute(node) and node.attr in NUMPY_CONSTANTS):
                return f"the attribute {ast.unparse(node)}"
        elif not isinstance(node, _SYNTAX) or (isinstance(node, ast.keyword) and not node.arg):
            return f"{type(node).__name__} syntax"
        else:
            pending += ast.iter_child_nodes(node)
    return _arithmetic_fault(expression.tree)


def _call_fault(node: ast.Call) -> str | None:
    if called_name(node):
        ufunc = BUILT_IN[called_name(node) or ""]
        most = ufunc.nin if isinstance(ufunc, np.ufunc) else None
    elif (
        isinstance(node.func, ast.Attribute)
        and is_numpy_attribute(node.func)
        and node.func.attr in NUMPY_FUNCTIONS
    ):
        most = _NUMPY_ARGUMENTS.get(node.func.attr) or getattr(np, node.func.attr).nin
    else:
        return f"the call of {ast.unparse(node.func)}"
    # Further arguments would name an array to overwrite.
    if most is not None and (len(node.args) > most or node.keywords):
        return f"extra arguments to {ast.unparse(node.func)}"
    if called_name(node) not in (*factors.BUILT_IN, *FACTOR_FUNCTIONS, "c") and any(
        isinstance(argument, ast.List | ast.Tuple) for argument in node.args[:1]
    ):
        return f"a list as the data of {ast.unparse(node.func)}"
    return None


def _arithmetic_fault(tree: ast.expr) -> str | None:
    for node in ast.walk(tree):
        # In a == 'p' & x > 1 the text only seems to be an operand; `operate` refuses a true one.
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
            for operand in (node.left, node.right):
                literal = isinstance(operand, ast.Constant)
                if isinstance(operand, ast.List | ast.Tuple) or (
                    literal and _fold(operand) is None
                ):
                    return "arithmetic on text or lists"
            size = _fold(node)
            if size is not None and not abs(size) < _LARGEST:
                return f"arithmetic on constants that exceeds {_LARGEST:g}"
    return None


def _fold(node: ast.expr) -> Any:
    """The float value of arithmetic on literals, or None for anything else."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.float64(min(node.value, 10 * _LARGEST))
    if isinstance(node, ast.UnaryOp) and (operand := _fold(node.operand)) is not None:
        return operand if isinstance(node.op, ast.UAdd) else -operand
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
        left, right = _fold(node.left), _fold(node.right)
        if left is not None and right is not None:
            with np.errstate(all="ignore"):
                return operate(type(node.op).__name__, left, right)
    return None


def operate_safely(name: str, left: Any, right: Any) -> Any:
    """Arithmetic that cannot repeat text or grow a Python integer, whatever the operands."""
    for operand in (left, right):
        kind = getattr(getattr(operand, "dtype", None), "kind", "O")
        joins_columns = name == "Add" and hasattr(operand, "dtype") and np.ndim(operand) > 0
        numeric = isinstance(operand, int | float | dt.date | dt.timedelta) or kind in "fiubMm"
        if not (numeric or joins_columns):
            raise FormulaError(_NUMBERS_ONLY)
    if isinstance(left, int) and isinstance(right, int) and name in ("Pow", "Mult"):
        size = operate(name, float(left), float(right))
        if not abs(size) < 2.0**53:
            return size
    return operate(name, left, right)
