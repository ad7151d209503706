"""The rows that one expression makes missing, and those where its value is unusable.

A missing input makes the row missing, so that ``x > 3`` is not quietly False there, unless the
expression sees to that column's gaps itself or is the caller's own numeric function. A NaN that
arithmetic makes from good inputs is a fault, not a gap.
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
from betahat.formula.recipe import Recipe

Gaps = list[tuple[str, Array | None]]
Faults = list[tuple[Recipe, Array]]

_FILLING = frozenset({
    "bfill", "combine_first", "ffill", "fillna", "fmax", "fmin", "interpolate", "isfinite", "isna",
    "isnan", "isnull", "nan_to_num", "notna", "notnull",
})  # fmt: skip
_MOVING = frozenset({"diff", "pct_change", "rolling", "shift"})
_BLANKING = _MOVING | {"nan", "map", "mask", "replace", "to_numeric"}
_PARTIAL = frozenset({"log", "log2", "log10", "log1p", "sqrt", "arccos", "arcsin", "arctanh"})


def evaluate_with_gaps(recipe: Recipe, frame: Frame) -> Column:
    try:
        return evaluate(recipe, frame)
    except FormulaError:
        # A column with no values at all has lost its dtype, and code such as g.str may fail on it.
        if not any(frame.column(name).is_empty() for name in recipe.columns):
            raise
        return Column("number", np.full(frame.size, np.nan))


def find_gaps(recipe: Recipe, column: Column | None, frame: Frame, faults: Faults) -> Gaps:
    """``column`` is the recipe's value, unless it has steps. Unusable rows join ``faults``."""
    gaps = [] if recipe.column is not None else _inherited(recipe, column, frame, faults)
    if column is None or (column.levels is None and all_finite(column.values)):
        return gaps
    missing = column.missing()
    if column.levels is None:
        faults.append((recipe, by_row(np.isinf(column.values))))
        if missing is not None and recipe.column is None and not _makes_gaps(recipe):
            faults.append((recipe, missing))
            return gaps
    return [*gaps, (recipe.column or recipe.name, missing)]


def _inherited(recipe: Recipe, column: Column | None, frame: Frame, faults: Faults) -> Gaps:
    if recipe.callables and column is not None and column.levels is None:
        return []
    found = recipe.expression
    filled = _read_under(recipe, _FILLING)
    exempt = filled | _read_under(recipe, _MOVING)
    gaps: Gaps = [(n, frame.column(n).missing()) for n in recipe.columns if n not in exempt]
    # A comparison turns NaN into False, so what is compared is screened by itself.
    for node in found.compared:
        names = analyse_node(node).names
        columns = tuple(name for name in recipe.columns if name in names)
        reads_steps = not set(recipe.step_names).isdisjoint(names)
        if value_name(node) is None and columns and not reads_steps and filled.isdisjoint(names):
            part = replace(
                recipe, source=ast.unparse(node), columns=columns, steps=(), as_factor=False
            )
            try:
                gaps += find_gaps(part, evaluate(part, frame), frame, faults)
            except BetahatError:  # it is no column by itself, as x.mean() is not
                continue
    return gaps


def _read_under(recipe: Recipe, methods: frozenset[str]) -> set[str | None]:
    """The names that are given to any of these methods or NumPy functions."""
    found = recipe.expression
    if methods.isdisjoint(found.attributes | found.numpy_names):
        return set()
    return {
        value_name(part)
        for node in ast.walk(found.tree)
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in methods
        for part in ast.walk(node)
    }


def _makes_gaps(recipe: Recipe) -> bool:
    """Whether a NaN in the result may be meant as a missing value."""
    found = recipe.expression
    used = found.attributes | found.numpy_names | set(found.functions)
    if recipe.callables or "where" in found.attributes or used & (_BLANKING | _FILLING):
        return True
    return not recipe.pointwise and used.isdisjoint(_PARTIAL)
