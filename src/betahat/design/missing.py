"""The rows that one expression makes missing, and those where its value is unusable.

A missing input makes the row missing, so that ``x > 3`` is not quietly False there, unless the
expression sees to that column's missing values or is the caller's own numeric function. A NaN that
arithmetic makes from good inputs is undefined, not missing.
"""

import ast
from dataclasses import replace

import numpy as np

from betahat.arrays import Array
from betahat.data.columns import Column, all_finite, by_row
from betahat.data.frame import Frame
from betahat.errors import BetahatError, FormulaError
from betahat.formula.evaluate import evaluate
from betahat.formula.expression import analyse_node, value_name
from betahat.formula.variable_spec import VariableSpec

MissingRows = list[tuple[str, Array | None]]
NonfiniteRows = list[tuple[VariableSpec, Array]]

_FILLING = frozenset({
    "bfill", "combine_first", "ffill", "fillna", "fmax", "fmin", "interpolate", "isfinite", "isna",
    "isnan", "isnull", "nan_to_num", "notna", "notnull",
})  # fmt: skip
_MOVING = frozenset({"diff", "pct_change", "rolling", "shift"})
_BLANKING = _MOVING | {"nan", "map", "mask", "replace", "to_numeric"}
_PARTIAL = frozenset({"log", "log2", "log10", "log1p", "sqrt", "arccos", "arcsin", "arctanh"})


def evaluate_allowing_empty(spec: VariableSpec, frame: Frame) -> Column:
    try:
        return evaluate(spec, frame)
    except FormulaError:
        # A column with no values at all has lost its dtype, and code such as g.str may fail on it.
        if not any(frame.column(name).is_empty() for name in spec.columns):
            raise
        return Column("number", np.full(frame.size, np.nan))


def find_missing(
    spec: VariableSpec, column: Column | None, frame: Frame, nonfinite: NonfiniteRows
) -> MissingRows:
    """``column`` is the value, unless a transform is unlearnt. Bad rows join ``nonfinite``."""
    missing_rows = [] if spec.column is not None else _inherited(spec, column, frame, nonfinite)
    if column is None or (column.levels is None and all_finite(column.values)):
        return missing_rows
    missing = column.missing()
    if column.levels is None:
        nonfinite.append((spec, by_row(np.isinf(column.values))))
        if missing is not None and spec.column is None and not _makes_missing(spec):
            nonfinite.append((spec, missing))
            return missing_rows
    return [*missing_rows, (spec.column or spec.name, missing)]


def _inherited(
    spec: VariableSpec, column: Column | None, frame: Frame, nonfinite: NonfiniteRows
) -> MissingRows:
    if spec.callables and column is not None and column.levels is None:
        return []
    found = spec.expression
    filled = _read_under(spec, _FILLING)
    exempt = filled | _read_under(spec, _MOVING)
    missing_rows: MissingRows = [
        (n, frame.column(n).missing()) for n in spec.columns if n not in exempt
    ]
    # A comparison turns NaN into False, so what is compared is checked by itself.
    for node in found.compared:
        names = analyse_node(node).names
        columns = tuple(name for name in spec.columns if name in names)
        reads_transforms = not set(spec.transform_names).isdisjoint(names)
        if (
            value_name(node) is None
            and columns
            and not reads_transforms
            and filled.isdisjoint(names)
        ):
            part = replace(
                spec, source=ast.unparse(node), columns=columns, stateful=(), as_factor=False
            )
            try:
                missing_rows += find_missing(part, evaluate(part, frame), frame, nonfinite)
            except BetahatError:  # it is no column by itself, as x.mean() is not
                continue
    return missing_rows


def _read_under(spec: VariableSpec, methods: frozenset[str]) -> set[str | None]:
    """The names that are given to any of these methods or NumPy functions."""
    found = spec.expression
    if methods.isdisjoint(found.attributes | found.numpy_names):
        return set()
    return {
        value_name(part)
        for node in ast.walk(found.tree)
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in methods
        for part in ast.walk(node)
    }


def _makes_missing(spec: VariableSpec) -> bool:
    """Whether a NaN in the result may be meant as a missing value."""
    found = spec.expression
    used = found.attributes | found.numpy_names | set(found.functions)
    if spec.callables or "where" in found.attributes or used & (_BLANKING | _FILLING):
        return True
    return not spec.pointwise and used.isdisjoint(_PARTIAL)
