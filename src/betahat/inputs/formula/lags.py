"""Values from earlier rows: ``lag``, ``diff``, and pandas' methods kept within each series."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import DataError, FormulaError
from betahat.inputs.data.columns import as_array, read_column, read_labels
from betahat.inputs.formula.expression import (
    Expression,
    analyse_node,
    called_name,
    is_numpy_attribute,
    quoted,
)
from betahat.inputs.formula.factors import is_categorised, unboxed
from betahat.inputs.formula.learning import whole_number
from betahat.inputs.formula.r_functions import operate
from betahat.numerics.arrays import Array

LAGS = frozenset({"lag", "diff"})
WITHIN = "within.series"

_RUNNING = frozenset({
    "shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill",
})  # fmt: skip
_WINDOWS = frozenset({"rolling", "expanding", "ewm"})
_METHODS = _RUNNING | _WINDOWS | {"interpolate"}
_IN_NUMPY = frozenset({"cumsum", "cumprod", "nancumsum", "diff", "ediff1d", "roll", "gradient"})
_MILLISECONDS = 86_400_000  # in a day
_FARTHEST = 10**9
_SLACK = 0.05  # of a step, as months may be written 2001.083 and 2001.167


def lag(x: Any, k: int = 1, by: Any = None, time: Any = None, *, step: Any = None) -> Any:
    """The value ``k`` rows earlier, or missing where there is none.

    Rows count whether or not the fit uses them. New data supply their own earlier rows, and data
    in chunks are refused.

    Parameters
    ----------
    x : column
    k : int
        A negative count looks ahead.
    by : column or list of columns, optional
        The series, whose rows may be interleaved. Left out, it is the ``by`` of `ols_by` or
        `ols_rolling`, or a sole absorbed factor whose rows stand together. ``by=None`` says that
        all rows are one series.
    time : column, optional
        Numbers, dates, periods, durations or a categorical. The value is then that of ``k`` steps
        earlier, in any order of rows, and is missing across a gap.
    step : number or str, optional
        In the units of ``time``, with days for dates, or as in ``"3 months"``. By default it is the
        longest step that joins all the fitted times. Dates on one day of the month, or at months'
        ends, step by months.
    """
    values = unboxed(x)
    if np.ndim(values) == 0:
        raise FormulaError("it needs a column")
    if np.ndim(k):
        raise FormulaError(
            "it takes one k, and then by= and time=. For several, write lag(x, 1) + lag(x, 2)"
        )
    k = whole_number("k", k, -_FARTHEST, _FARTHEST)
    array = as_array(values)
    if array.ndim == 1 and array.dtype.kind in "iub":
        array = pd.array(array)  # these hold a missing value, and stay what they are
    rows = _earlier_rows(_series_codes(by, len(array)), k, time, step)
    lagged: Any = pd.api.extensions.take(array, rows, allow_fill=True)
    if lagged.ndim == 1:
        lagged = pd.Series(lagged, getattr(values, "index", None))
    return x._replace(data=lagged) if is_categorised(x) else lagged


def diff(x: Any, k: int = 1, by: Any = None, time: Any = None, *, step: Any = None) -> Any:
    """``x`` less its `lag`, with the same arguments."""
    x = x * 1 if getattr(getattr(x, "dtype", None), "kind", "") == "b" else x
    return operate("Sub", x, lag(x, k, by, time, step=step))


def _series_codes(by: Any, size: int) -> Array:
    """-1 where a label is missing."""
    codes, known = np.zeros(size, dtype=np.intp), np.ones(size, dtype=bool)
    for labels in [] if by is None else by if type(by) in (list, tuple) else [by]:
        if np.shape(unboxed(labels)) != (size,):
            raise FormulaError("by= must be a column, or a list of columns")
        column = read_labels(unboxed(labels), "by=")
        known &= column.values >= 0
        codes = pd.factorize(codes * (len(column.levels or ()) + 1) + column.values)[0]
    return np.where(known, codes, -1)


def _earlier_rows(series: Array, k: int, time: Any, step: Any) -> Array:
    """For each row, the place of that which is k before it; -1 if there is none."""
    earlier = np.full(len(series), -1)
    if time is None:
        order = np.argsort(series, kind="stable")
        sources = np.arange(len(order)) - k
        found = order.take(sources, mode="clip")
        exists = (sources >= 0) & (sources < len(order)) & (series[found] == series[order])
        earlier[order] = np.where(exists, found, -1)
        return np.where(series < 0, -1, earlier)
    ticks = _ticks(time, step_of(time) if step is None else step)
    rows = np.flatnonzero((series >= 0) & np.isfinite(ticks))
    places, distinct = pd.factorize(ticks[rows])
    keys = pd.Index(series[rows] * len(distinct) + places)
    if not keys.is_unique:
        raise DataError(
            "a time occurs twice in one series. If the data hold several series, name them with by="
        )
    before = pd.Index(distinct).get_indexer(pd.Index(distinct - k))[places]
    found = keys.get_indexer(pd.Index(series[rows] * len(distinct) + before))
    earlier[rows] = np.where((before >= 0) & (found >= 0), rows[found], -1)
    return earlier


def _clock(time: Any) -> tuple[str, Array]:
    """The kind of the times, and their values: days for dates, and places for categories."""
    if np.ndim(time) != 1:
        raise FormulaError("time= must be a column")
    values = as_array(time)
    if getattr(values, "tz", None) is not None:
        local = pd.DatetimeIndex(values).tz_localize(None)
        if local.equals(local.normalize()):  # a change of clocks does not shorten such a day
            values = local
    if isinstance(values, pd.Categorical) and values.categories.dtype.kind in "iufMm":
        values = pd.api.extensions.take(as_array(values.categories), values.codes, allow_fill=True)
    column = read_column(values, "time=")
    if column.kind == "category":
        return "number", np.where(column.values < 0, np.nan, column.values)
    if column.levels is not None:
        raise DataError("time= holds text. Convert it to numbers, or with pd.to_datetime")
    return column.kind, column.values


def _dates(days: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.floor(days).astype(np.int64).astype("M8[D]").astype("M8[s]"))


def _months(days: Array) -> Array:
    return np.asarray(_dates(days).to_numpy().astype("M8[M]").astype(np.int64), float)


def step_of(time: Any) -> float | str:
    """The longest step that joins all the times."""
    kind, values = _clock(time)
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2:
        return 1.0
    if kind == "date":
        dates, months = _dates(distinct), np.diff(_months(distinct)).astype(np.int64)
        # Trading months, too, have one date each, near the same end.
        if months.all() and (dates.day.min() >= 25 or np.ptp(dates.day) <= 3):
            is_weekly = not (np.diff(distinct) % 7).any() and np.ptp(dates.day) > 0
            if not is_weekly:
                return f"{np.gcd.reduce(months)} months"
    unit = 1 if kind == "number" else _MILLISECONDS
    gaps = np.diff(distinct) if kind == "number" else np.diff(np.rint(distinct * unit))
    if not (gaps % 1).any() and 0 < gaps.max() < 2**62:
        return float(np.gcd.reduce(gaps.astype(np.int64)) / unit)
    return float(gaps[gaps > 1e-12 * gaps.max()].min(initial=np.inf) / unit)


def _ticks(time: Any, step: Any) -> Array:
    """Each time as a count of steps from the first."""
    values = _clock(time)[1]
    known = np.isfinite(values)
    distinct, places = np.unique(values[known], return_inverse=True)
    if isinstance(step, str):
        count, _, unit = step.partition(" ")
        if not (count.isdecimal() and unit in ("month", "months")):
            raise FormulaError("step= must be a number, or a count of months as in '3 months'")
        distinct, step = _months(distinct), int(count)
    if not step > 0:
        raise FormulaError("step= must be positive")
    gaps = np.diff(distinct, prepend=distinct[:1]) / step
    if (np.abs(gaps - np.rint(gaps)) > _SLACK).any():
        raise DataError(
            f"the times are not whole steps of {step:g} apart. Number the periods, or sort the "
            "rows and leave out time="
        )
    ticks = np.full(len(values), np.nan)
    ticks[known] = np.cumsum(np.rint(gaps))[places]
    return ticks


class Within:
    """A Series whose next method, or next window and its summary, sees one series at a time."""

    def __init__(self, values: Any, *by: Any) -> None:
        self._values, self._by = values, by
        self._calls: list[Callable[[Any], Any]] = []

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)

        def method(*arguments: Any, **keywords: Any) -> Any:
            def call(values: Any) -> Any:
                return getattr(values, name)(*arguments, **keywords)

            self._calls.append(call)
            if name in _WINDOWS:
                return self
            values = self._values
            if not isinstance(values, pd.Series):
                values = pd.Series(values, self._by[0].index)
            codes = _series_codes(self._by, len(values))
            groups = values.groupby(codes)
            result = call(groups) if name in _RUNNING else groups.transform(self._apply)
            return result.mask(codes < 0) if codes.min(initial=0) < 0 else result

        return method

    def _apply(self, values: Any) -> Any:
        for call in self._calls:
            values = call(values)
        return values


BUILT_IN: dict[str, Any] = {"lag": lag, "diff": diff, WITHIN: Within}


def may_follow_rows(expression: Expression) -> bool:
    """Whether it may have a call that depends on the order of the rows."""
    return not (
        LAGS.isdisjoint(expression.functions)
        and _METHODS.isdisjoint(expression.attributes)
        and _IN_NUMPY.isdisjoint(expression.numpy_names)
    )


class SeriesKeeper(ast.NodeTransformer):
    """Writes the ``series`` columns and the step of time into the calls that follow the rows.

    So new rows, and a saved model, get the same meaning. ``step`` gives that of a node's times.

    Attributes
    ----------
    crosses : bool
        Whether a call is left that runs over all the rows, though it does not say that it should.
    by_position : list of tuple
        For each call that takes the order of the rows for that of time, the names that its series
        are told by.
    """

    def __init__(
        self,
        series: tuple[str, ...],
        reads_columns: Callable[[ast.expr], bool],
        step: Callable[[ast.expr], float | str],
        is_built_in: Callable[[str], bool],
    ) -> None:
        self.names, self.series = series, [*map(quoted, series)]
        self.reads_columns = reads_columns
        self.step, self.is_built_in = step, is_built_in
        self.crosses = False
        self.by_position: list[tuple[str, ...]] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if (name := called_name(node)) in LAGS and self.is_built_in(name):
            return self.lag(node)
        if not isinstance(method := node.func, ast.Attribute):
            return node
        is_numpy = is_numpy_attribute(method)
        if method.attr not in (_IN_NUMPY if is_numpy else _METHODS):
            return node
        if _is_grouped(method.value):
            return node
        self.by_position.append(self.names)
        if is_numpy and method.attr.startswith("cum") and len(node.args) == 1 and not node.keywords:
            if self.series:
                return self.visit_Call(ast.Call(ast.Attribute(node.args[0], method.attr), [], []))
        elif not is_numpy and self.series and self.reads_columns(method.value):
            method.value = ast.Call(quoted(WITHIN), [method.value, *self.series], [])
            return node
        self.crosses = True
        return node

    def lag(self, node: ast.Call) -> ast.Call:
        given = dict(zip(("by", "time"), node.args[2:]))
        names = [keyword.arg for keyword in node.keywords]
        if len(node.args) > 4 or None in names or not given.keys().isdisjoint(names):
            return node  # for Python to refuse
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        if has_time := ast.unparse(given.get("time", ast.Constant(None))) != "None":
            given["time"] = _as_columns(given["time"])
            if "step" not in given:
                given["step"] = ast.Constant(self.step(given["time"]))
        if "by" in given:
            given["by"] = _as_columns(given["by"])
        elif self.series:
            given["by"] = ast.List([*self.series])
        else:
            self.crosses |= not has_time
        if not has_time:
            self.by_position.append(tuple(analyse_node(given.get("by", ast.List([]))).names))
        return ast.Call(node.func, node.args[:2], [ast.keyword(*pair) for pair in given.items()])


def series_of(node: ast.AST) -> tuple[str, ...]:
    """The columns that `SeriesKeeper` has left a call within."""
    if not isinstance(node, ast.Call) or called_name(node) not in (WITHIN, *LAGS):
        return ()
    parts = node.args[1:] if called_name(node) == WITHIN else []
    parts += [keyword.value for keyword in node.keywords if keyword.arg == "by"]
    return tuple(name for part in parts for name in analyse_node(part).names)


def _is_grouped(node: ast.expr) -> bool:
    """As the owner of ``x.groupby(g).shift()`` is."""
    match node:
        case ast.Call(func=ast.Attribute(attr="groupby")):
            return True
        case ast.Subscript(value=owner) | ast.Attribute(value=owner):
            return _is_grouped(owner)
    return called_name(node) == WITHIN


def _as_columns(node: ast.expr) -> ast.expr:
    """``by="firm"`` is the column, and ``c(a, b)`` a list of columns."""
    match node:
        case ast.Constant(value=str(name)):
            return quoted(name)
        case (
            ast.List(elts=parts)
            | ast.Tuple(elts=parts)
            | ast.Call(func=ast.Name(id="c" | "list"), args=parts)
        ):
            return ast.List([*map(_as_columns, parts)])
    return node
