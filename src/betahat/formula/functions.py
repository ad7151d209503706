"""The functions that a formula may call without an import."""

import operator
from typing import Any

import numpy as np

from betahat.errors import FormulaError
from betahat.formula import contrasts, factors, learnt, r_functions, transforms


def identity(x: Any) -> Any:
    return x


def log(x: Any, base: float | None = None) -> Any:
    # np.log would take a base for its output array.
    return np.log(x) if base is None else np.log(x) / np.log(base)


_OPERATORS = {
    "Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv,
    "FloorDiv": operator.floordiv, "Mod": operator.mod, "Pow": operator.pow,
    "BitAnd": operator.and_, "BitOr": operator.or_, "LShift": operator.lshift,
    "RShift": operator.rshift, "MatMult": operator.matmul,
}  # fmt: skip


def operate(name: str, left: Any, right: Any) -> Any:
    """A binary operator under which booleans add as 0 and 1 and integers do not wrap around."""
    if factors.Categorised in (type(left), type(right)):
        raise FormulaError("a factor takes no part in arithmetic. Use as.numeric() for its codes")
    apply, kinds = _OPERATORS[name], _kind(left) + _kind(right)
    if name in ("Add", "Sub") and kinds == "bb":
        left = left * 1
    elif name in ("Mult", "Pow") and kinds == "ii" and np.ndim(left) + np.ndim(right):
        inexact = apply(left * 1.0, right)
        if (abs(inexact) >= 2.0**63).any():
            return inexact
    return apply(left, right)


def _kind(value: Any) -> str:
    kind = "i" if type(value) is int else getattr(getattr(value, "dtype", None), "kind", "O")
    return "i" if kind == "u" else kind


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
    "cut": learnt.cut,
}
TRANSFORMS = transforms.BUILT_IN | learnt.BUILT_IN
BUILT_IN: dict[str, Any] = {**TRANSFORMS, **_POINTWISE, **contrasts.BUILT_IN, "np": np}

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
