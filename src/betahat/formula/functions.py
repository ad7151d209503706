"""The functions that a formula may call without an import."""

import operator
from typing import Any, NamedTuple

import numpy as np
import patsy.builtins

from betahat.formula import transforms


class Categorised(NamedTuple):
    """What ``C(...)`` returns. Patsy's own box has the same attributes."""

    data: Any
    contrast: Any
    levels: Any


def is_categorised(value: Any) -> bool:
    return not hasattr(value, "dtype") and all(
        name in getattr(value, "_fields", getattr(value, "__dict__", ()))
        for name in Categorised._fields
    )


def categorise(data: Any, contrast: Any = None, levels: Any = None) -> Categorised:
    if is_categorised(data):
        contrast = data.contrast if contrast is None else contrast
        data, levels = data.data, data.levels if levels is None else levels
    return Categorised(data, contrast, levels)


def factor(data: Any, levels: Any = None) -> Categorised:
    return categorise(data, levels=levels)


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


POINTWISE: dict[str, Any] = {
    "I": identity,
    "offset": identity,
    "C": categorise,
    "factor": factor,
    "log": log,
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs")},
}
CONTRASTS: dict[str, Any] = {
    name: getattr(patsy.builtins, name)
    for name in ("ContrastMatrix", "Treatment", "Poly", "Sum", "Helmert", "Diff")
}
BUILT_IN: dict[str, Any] = {**POINTWISE, **CONTRASTS, **transforms.BUILT_IN, "np": np}

NUMPY_FUNCTIONS = frozenset({
    "abs", "absolute", "arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh",
    "cbrt", "ceil", "clip", "cos", "cosh", "deg2rad", "exp", "exp2", "expm1", "floor", "hypot",
    "isfinite", "isnan", "log", "log10", "log1p", "log2", "logical_and", "logical_not",
    "logical_or", "maximum", "minimum", "power", "rad2deg", "reciprocal", "rint", "round", "sign",
    "sin", "sinh", "sqrt", "square", "tan", "tanh", "trunc", "where",
})  # fmt: skip
NUMPY_CONSTANTS = frozenset({"pi", "e", "nan", "inf"})
