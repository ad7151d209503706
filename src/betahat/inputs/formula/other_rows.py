"""Finding expressions whose value in a row depends on more than that row."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import BetahatError
from betahat.inputs.data.columns import Column
from betahat.inputs.data.frame import Frame, frame_of
from betahat.inputs.formula.expression import value_name
from betahat.inputs.formula.lags import LAGS
from betahat.inputs.formula.scope import is_vector
from betahat.inputs.formula.variables import VariableSpec, evaluate
from betahat.numerics.arrays import Array

_SUMMARISING = frozenset({
    "all", "any", "argsort", "average", "bfill", "count", "cov", "cummax", "cummin", "cumprod",
    "cumsum", "diff", "drop_duplicates", "duplicated", "ewm", "expanding", "factorize", "ffill",
    "gradient", "groupby", "interpolate", "len", "max", "mean", "median", "min", "mode", "nanmax",
    "nanmean", "nanmedian", "nanmin", "nanstd", "nansum", "nunique", "pct_change", "percentile",
    "prod", "ptp", "qcut", "quantile", "rank", "rankdata", "roll", "rolling", "shift", "sort",
    "sort_values", "std", "sum", "unique", "value_counts", "var", "zscore",
})  # fmt: skip


def reads_other_rows(spec: VariableSpec, frame: Frame, whole: Column | None) -> bool:
    """Whether a row's value depends on which rows come with it, as in ``x - x.mean()``.

    The source is searched for summarising calls, and ``whole``, the value on all the frame's
    rows, is compared with the values on a few of them.
    """
    if spec.pointwise:
        return False
    if LAGS.intersection(spec.expression.functions).difference(spec.callables):
        return True
    names = {*spec.columns, *spec.transform_names}
    if (
        not spec.expression.in_options.isdisjoint(spec.columns)
        and "%in%" in spec.expression.functions
    ):
        return True
    if any(_summarises(node, names) for node in ast.walk(spec.expression.tree)):
        return True
    if "codes" in spec.expression.attributes or _holds_rows(spec, frame.size):
        return True
    if whole is None or frame.size < 2:
        return False
    few = min(frame.size // 2, 50)
    ends = [np.arange(few), np.arange(frame.size - few, frame.size)]
    for place, part in enumerate([*ends, *_unlike_the_whole(spec, frame, few)]):
        try:
            alone = evaluate(spec, some_rows(frame, spec, part))
        except BetahatError:
            if place < len(ends):  # on the others, code may fail for want of variety
                return True
            continue
        if not same_values(plain_values(alone), plain_values(whole.take(part))):
            return True
    return False


def _unlike_the_whole(spec: VariableSpec, frame: Frame, few: int) -> Iterator[Array]:
    """The low rows of each numeric column, which have another range and mean."""
    for name in spec.columns[:3]:
        column = frame.column(name)
        if column.levels is None and column.values.ndim == 1 and few > 1:
            yield np.sort(np.argsort(column.values[: 2 * few])[:few])


def some_rows(frame: Frame, spec: VariableSpec, rows: Array) -> Frame:
    """Of the columns that the spec reads."""
    names = spec.all_columns()
    return frame_of(names, [frame.raw(name)[rows] for name in names], frame.index[rows])


def _holds_rows(spec: VariableSpec, size: int) -> bool:
    """Whether one of the caller's objects that it reads has a value per row."""

    def has_rows(value: Any) -> bool:
        if isinstance(value, Mapping):
            return any(map(has_rows, value.values()))
        return isinstance(value, pd.DataFrame) or (is_vector(value) and len(value) == size)

    return any(
        has_rows(value)
        for name, value in spec.values.items()
        if name not in spec.expression.options or isinstance(value, Mapping | pd.DataFrame)
    )


def _summarises(node: ast.AST, columns: set[str]) -> bool:
    if not isinstance(node, ast.Call):
        return False
    axis = next((ast.unparse(k.value) for k in node.keywords if k.arg == "axis"), "None")
    listed = any(isinstance(argument, ast.List | ast.Tuple) for argument in node.args)
    if axis != "None" and (axis != "0" or listed):  # across columns, as in np.max([x, z], axis=0)
        return False
    name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
    per_string = getattr(getattr(node.func, "value", None), "attr", None) == "str"
    reads = any(value_name(part) in columns for part in ast.walk(node) if part is not node.func)
    return name in _SUMMARISING and reads and not per_string


def plain_values(column: Column) -> list[Any]:
    """A label, a number or a list of numbers for each row; None where a label is missing."""
    if column.levels is None:
        return list(column.values.tolist())
    levels = [str(level) if isinstance(level, str) else level for level in column.levels]
    return [levels[code] if code >= 0 else None for code in column.values.tolist()]


def same_values(one: list[Any], other: list[Any], rtol: float = 1e-12) -> bool:
    if one == other:
        return True
    if any(isinstance(value, str) for value in (*one, *other)):  # labels all missing come as NaN
        return [x if x == x else None for x in one] == [x if x == x else None for x in other]
    try:
        a, b = np.array(one, float), np.array(other, float)
    except (TypeError, ValueError, OverflowError):
        return False
    finite = b[np.isfinite(b)]
    with np.errstate(all="ignore"):  # by their range, as values may be far from zero
        atol = max(rtol * np.ptp(finite), 1e-12 * np.abs(finite).max()) if finite.size else 0.0
        return a.shape == b.shape and np.allclose(a, b, 0, atol, equal_nan=True)
