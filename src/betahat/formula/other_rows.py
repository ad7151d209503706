"""Finding expressions whose value in a row depends on more than that row."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.data.columns import Column
from betahat.data.frame import Frame
from betahat.errors import BetahatError
from betahat.formula.evaluate import evaluate
from betahat.formula.expression import value_name
from betahat.formula.variable_spec import VariableSpec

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
    names = {*spec.columns, *spec.transform_names}
    if any(_summarises(node, names) for node in ast.walk(spec.expression.tree)):
        return True
    if "codes" in spec.expression.attributes or _holds_rows(spec, frame.size):
        return True
    if whole is None or frame.size < 2:
        return False
    few = min(frame.size // 2, 50)
    for part in (slice(few), slice(frame.size - few, None)):
        try:
            alone = evaluate(spec, frame.take(part))
        except BetahatError:
            return True
        if not _same(alone, whole.take(part)):
            return True
    return False


def _holds_rows(spec: VariableSpec, size: int) -> bool:
    """Whether one of the caller's objects that it reads has a value per row."""

    def has_rows(value: Any) -> bool:
        if isinstance(value, Mapping):
            return any(map(has_rows, value.values()))
        vector = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        return isinstance(value, pd.DataFrame) or (vector and len(value) == size)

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


def _same(one: Column, other: Column) -> bool:
    if one.levels is None and other.levels is None:
        return one.values.shape == other.values.shape and np.allclose(
            one.values, other.values, rtol=1e-12, atol=0, equal_nan=True
        )
    return _labels(one) == _labels(other)


def _labels(column: Column) -> list[Any]:
    if column.levels is None:
        return [None if value != value else value for value in column.values.tolist()]
    return [column.levels[code] if code >= 0 else None for code in column.values.tolist()]
