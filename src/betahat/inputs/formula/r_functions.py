"""R's functions of a row's values, its arithmetic, and its ways of writing a list."""

import operator
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import numpy as np
import pandas as pd

from betahat import limits
from betahat.errors import FormulaError, LimitError
from betahat.inputs.data.columns import as_array, numbers_of, read_column
from betahat.inputs.formula.factors import (
    Categorised,
    boxed,
    interaction,
    is_categorised,
    labels_of,
    matched,
    unboxed,
)
from betahat.numerics.arrays import Array

_MOST_DIGITS = 400  # more than a float has on either side; NumPy's time grows with them


def on_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives the function arrays, and returns a Series if it was given one."""

    @wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        given = [unboxed(argument) for argument in (*arguments, *keywords.values())]
        plain = [as_array(value) if isinstance(value, pd.Series) else value for value in given]
        result = function(*plain[: len(arguments)], **dict(zip(keywords, plain[len(arguments) :])))
        index = next((value.index for value in given if isinstance(value, pd.Series)), None)
        is_column = index is not None and np.shape(result) == (len(index),)
        return pd.Series(result, index) if is_column else result

    return wrapper


def numbers(x: Any) -> Any:
    """As floats, with booleans as 0 and 1 and dates as days."""
    if np.ndim(x) == 0:
        return float(x)
    values = numbers_of(read_column(x, "The argument"))
    if values is None:
        raise FormulaError("it needs numbers, not labels")
    return values


@on_arrays
def as_numeric(x: Any) -> Any:
    """A Categorical gives the places of its levels; text gives the numbers that it spells."""
    if isinstance(x, pd.Categorical):
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    column = read_column(np.atleast_1d(x) if np.ndim(x) == 0 else x, "The argument")
    values = numbers_of(column)
    if values is None:
        spelt = pd.to_numeric(np.array([*(column.levels or ()), None], object), errors="coerce")
        values = np.asarray(spelt, float)[column.values]
    return values if np.ndim(x) else values[0]


def as_integer(x: Any) -> Any:
    return np.trunc(as_numeric(x))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """A choice between factors is a factor, even if their levels are numbers."""
    if not any(
        is_categorised(branch) or isinstance(getattr(branch, "dtype", None), pd.CategoricalDtype)
        for branch in (yes, no)
    ):
        return _choose(test, yes, no)
    labels = (np.asarray(unboxed(branch), object) for branch in (yes, no))
    return boxed(_choose(test, *labels))


@on_arrays
def _choose(test: Any, yes: Any, no: Any) -> Any:
    test, branches = numbers(test), [np.asarray(branch) for branch in (yes, no)]
    if any(branch.dtype.kind in "USO" for branch in branches):  # NumPy would write NA as text
        branches = [branch.astype(object) for branch in branches]
    chosen = np.where(test != 0, *branches)
    if not np.isnan(test).any():
        return chosen
    return np.asarray(pd.Series(chosen).mask(np.isnan(test)))


def pmin(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmin if na_rm else np.minimum, values)


def pmax(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmax if na_rm else np.maximum, values)


@on_arrays
def is_na(x: Any) -> Any:
    return pd.isna(x)


def rounded(x: Any, digits: int | None = None, ndigits: int | None = None) -> Any:
    """``digits`` is R's word, and ``ndigits`` Python's."""
    places = ndigits if digits is None else digits
    if places is not None and not np.all(np.abs(places) <= _MOST_DIGITS):
        raise FormulaError(f"rounding takes {_MOST_DIGITS} digits at most")
    return round(x) if places is None and np.ndim(x) == 0 else np.round(x, places or 0)


@on_arrays
def negation(x: Any) -> Any:
    return np.equal(numbers(x), 0)


@on_arrays
def as_logical(x: Any) -> Any:
    return np.not_equal(numbers(x), 0)


@on_arrays
def is_in(x: Any, table: Any) -> Array:
    column = labels_of(x)
    listed = combine(table).tolist() if not isinstance(table, set | frozenset) else list(table)
    wanted = set(matched(listed, column.levels or ()))
    found = [*(level in wanted for level in column.levels or ()), any(map(pd.isna, listed))]
    return np.asarray(np.array(found)[column.values])


@on_arrays
def cbind(*columns: Any, **named: Any) -> Array:
    parts = [numbers(column) for column in (*columns, *named.values())]
    if len(parts) == 1:  # a matrix of one column would pair each row with every row of a vector
        return np.asarray(parts[0])
    size = max((len(part) for part in parts if np.ndim(part)), default=1)
    return np.column_stack([part if np.ndim(part) else np.full(size, part) for part in parts])


def combine(*items: Any) -> Array:
    """R's ``c``. An array, so that arithmetic acts on each item and does not repeat the list."""
    flat = [value for item in items for value in np.ravel(np.array(item, object)).tolist()]
    is_numeric = all(isinstance(value, int | float | np.number) for value in flat)
    return np.array(flat, None if is_numeric else object)


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> Array:
    if any(np.ndim(bound) for bound in (start, to, by) if bound is not None):
        raise FormulaError("a sequence needs single numbers for its ends and its step")
    by = (1 if to >= start else -1) if by is None else by
    count = int((to - start) / by + 1e-10) + 1 if length_out is None else length_out
    if count > limits.DESIGN_COLUMNS:
        raise LimitError(f"a sequence may have {limits.DESIGN_COLUMNS:,} values at most")
    if count < 1:
        raise FormulaError("the sequence is empty")
    return start + by * np.arange(count) if length_out is None else np.linspace(start, to, count)


def colon(left: Any, right: Any) -> Any:
    """``1:3`` is a sequence, and ``a:b`` the interaction of two factors."""
    if np.ndim(unboxed(left)) == np.ndim(unboxed(right)) == 0:
        return seq(left, right)
    return interaction(left, right, sep=":", lex_order=True)


_OPERATORS = {
    "Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv,
    "FloorDiv": operator.floordiv, "Mod": operator.mod, "Pow": operator.pow,
    "BitAnd": operator.and_, "BitOr": operator.or_, "LShift": operator.lshift,
    "RShift": operator.rshift, "MatMult": operator.matmul,
}  # fmt: skip


def operate(name: str, left: Any, right: Any) -> Any:
    """A binary operator under which booleans add as 0 and 1 and integers do not wrap around."""
    if Categorised in (type(left), type(right)):
        raise FormulaError("a factor takes no part in arithmetic. Use as.numeric() for its codes")
    apply, kinds = _OPERATORS[name], _kind(left) + _kind(right)
    if name in ("Add", "Sub") and kinds == "bb":
        left = left * 1
    elif name in ("Add", "Sub", "Mult", "Pow") and kinds == "ii" and np.ndim(left) + np.ndim(right):
        inexact = apply(left * 1.0, right * 1.0)
        if (abs(inexact) >= 2.0**63).any():
            return inexact
        if name == "Sub" and (inexact <= 0).any() and (left - right).dtype.kind == "u":
            larger = np.maximum(left, right)
            return (larger - right) * 1.0 - (larger - left) * 1.0
    return apply(left, right)


def _kind(value: Any) -> str:
    kind = "i" if type(value) is int else getattr(getattr(value, "dtype", None), "kind", "O")
    return "i" if kind == "u" else kind
