"""Which rows each window holds, from ``window=``, ``min_rows=`` and ``by=``."""

import datetime as dt
import re
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.frame import Frame
from betahat.design.rows import Rows
from betahat.errors import BetahatError, DataError, plural
from betahat.many.elimination import as_slice
from betahat.many.keys import by_group, number_groups, read_groupings
from betahat.many.rolling import Windows

_CALENDAR = re.compile(r"\d\s*(M[SE]?|[YQB][A-Z]?|y|months?|years?)\b")


class Window(NamedTuple):
    """How far back a window reaches, and when it is fitted.

    Attributes
    ----------
    length : int, Timedelta or None
        A count of rows, a span of time, or all rows so far.
    min_rows : int or None
        The fewest usable rows; None waits until the window is full.
    """

    length: "int | pd.Timedelta | None"
    min_rows: int | None

    def __str__(self) -> str:
        if self.length is None:
            return "all rows so far"
        if isinstance(self.length, int):
            return plural(self.length, "row")
        return str(self.length).removesuffix(" 00:00:00").removeprefix("0 days ")


def read_window(window: Any, min_rows: Any) -> Window:
    if not (min_rows is None or _is_count(min_rows)):
        raise BetahatError(f"min_rows={min_rows!r} must be a count of rows, 1 or more.")
    min_rows = min_rows and int(min_rows)
    if window is None:
        return Window(None, min_rows)
    if not _is_count(window):
        return Window(_read_span(window), min_rows)
    if min_rows and min_rows > window:
        raise BetahatError(f"min_rows={min_rows} is more than the window of {window} rows holds.")
    return Window(int(window), min_rows)


def _is_count(value: Any) -> bool:
    # NumPy's durations count as integers.
    whole = isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)
    return whole and value > 0


def _read_span(window: Any) -> pd.Timedelta:
    if isinstance(window, pd.offsets.BaseOffset):
        if type(window) is pd.DateOffset:
            raise BetahatError(
                f"window={window!r} follows the calendar. Give days, as in '90D', or a count "
                "of rows."
            )
        window = f"{window.n}{window.freqstr.lstrip('0123456789').split('-')[0]}"
    if isinstance(window, str) and _CALENDAR.search(window):
        raise BetahatError(
            f"window={window!r} has no fixed length. Give days, as in '90D', or a count of rows."
        )
    span = None
    if isinstance(window, dt.timedelta | np.timedelta64) or (
        isinstance(window, str) and re.search("[a-zA-Z:]", window)
    ):
        try:
            span = pd.Timedelta(window)
        except (ValueError, OverflowError):
            span = None
    if span is None or not span > pd.Timedelta(0):
        raise BetahatError(
            f"window={window!r} must be a count of rows, a span of time such as '90D', or None "
            "for all rows so far."
        )
    return span


class Reach(NamedTuple):
    """The windows over the m rows of the data that have a group, complete or not.

    Attributes
    ----------
    order : ndarray of int, (m,), or None
        Those rows, sorted by group; None is all rows as they stand.
    starts : ndarray of int, (m,)
        The window of ``order[i]`` is ``order[starts[i] : i + 1]``.
    full : ndarray of bool, (m,)
    """

    order: Array | None
    starts: Array
    full: Array


def reach_of(frame: Frame, window: Window, by: tuple[str, ...]) -> Reach:
    order, firsts = None, np.zeros(1, dtype=np.intp)
    if by:
        codes = number_groups(read_groupings(frame, by))[0] + 1
        sizes = np.bincount(codes)
        order = by_group(codes, len(sizes))[sizes[0] :]
        firsts = np.repeat(np.cumsum(sizes[1:]) - sizes[1:], sizes[1:])
    size = frame.size if order is None else len(order)
    if isinstance(window.length, int):
        back = min(window.length - 1, size)
        starts = np.arange(-back, size - back)
        full = starts >= firsts
        return Reach(order, np.maximum(starts, firsts, out=starts), full)
    firsts = np.broadcast_to(firsts, size)
    if window.length is None:
        return Reach(order, firsts, np.ones(size, dtype=bool))
    return _reach_in_time(frame, window.length, order, firsts)


def _reach_in_time(frame: Frame, span: pd.Timedelta, order: Array | None, firsts: Array) -> Reach:
    moments = _moments(frame)
    unit = pd.Timedelta(np.ones(1, moments.dtype.str.replace("M", "m"))[0])
    times, length = (moments if order is None else moments[order]).view(np.int64), -(-span // unit)
    steps = np.diff(times, prepend=times[0])
    steps[firsts] = 0
    if (steps < 0).any():
        late = np.flatnonzero(steps < 0)
        raise DataError(
            f"The dates go backwards at {frame.name_rows(late if order is None else order[late])}. "
            "Sort the data first, with sort_index(); if it has several series, name them with by=."
        )
    elapsed = times - times[firsts]
    # A row stands for the step up to it, so that 90 daily rows fill a window of 90 days.
    # The median, as one short step anywhere (a change of clocks) must not delay every series.
    step = int(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0
    full = elapsed >= length - step
    # Ranks in place of times leave room for the group in one sorted key.
    distinct, ranks = np.unique(elapsed, return_inverse=True)
    earliest = np.searchsorted(distinct, distinct - min(length, distinct[-1] + 1), "right")
    groups = firsts * len(distinct)
    return Reach(order, np.searchsorted(groups + ranks, groups + earliest[ranks]), full)


def _moments(frame: Frame) -> Array:
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    timed = [own for own in map(as_times, levels) if own is not None]
    if len(timed) != 1:
        raise DataError(
            "A window in time needs a pandas index with one level of dates. Use "
            "df.set_index('date'), after pd.to_datetime if they are text, or give a count of rows."
        )
    if (missing := np.isnat(timed[0])).any():
        raise DataError(f"The index lacks the date in {plural(missing.sum(), 'row')}. Drop those.")
    return timed[0]


def as_times(level: Any) -> Array | None:
    if isinstance(level, pd.PeriodIndex):
        level = level.to_timestamp()
    if level.dtype.kind == "m":
        return np.asarray(pd.TimedeltaIndex(level))
    if level.dtype.kind == "M" or level.inferred_type in ("date", "datetime"):
        return np.asarray(pd.DatetimeIndex(pd.to_datetime(level, utc=True)).tz_localize(None))
    return None


def windows_of(rows: Rows, window: Window, by: tuple[str, ...], width: int) -> Windows:
    """The windows that are to be fitted, for a design of ``width`` columns."""
    size, (order, starts, full) = rows.frame.size, reach_of(rows.frame, window, by)
    stops, usable = np.arange(1, len(starts) + 1), order
    if rows.used_rows is not None:
        among_used = np.full(size, -1)
        among_used[rows.used_rows] = np.arange(rows.size)
        among_used = among_used if order is None else among_used[order]
        earlier = np.append(0, np.cumsum(among_used >= 0))
        starts, stops = earlier[starts], earlier[1:]
        usable = None if order is None else among_used[among_used >= 0]
    nobs = lengths = stops - starts
    if rows.freq_weights is not None:
        counts = rows.freq_weights if usable is None else rows.freq_weights[usable]
        earlier = np.append(0, np.cumsum(counts.astype(np.int64)))
        nobs = earlier[stops] - earlier[starts]
    if window.min_rows is not None:
        due = lengths >= window.min_rows
    else:
        due = nobs > width if window.length is None else full
    fitted = np.flatnonzero(due & (lengths > 0))
    if order is not None:
        nobs = np.bincount(order, nobs, size).astype(np.int64)
    places = fitted if order is None else order[fitted]
    own = as_slice(fitted)
    return Windows(usable, starts[own], stops[own], places, nobs)
