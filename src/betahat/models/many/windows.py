"""Rolling windows: the rows that each holds, and their fits.

A fit for each of many overlapping windows, without ever taking a row out of a sum.

Subtracting the row that leaves would keep an outlier's rounding for ever. Instead, windows of at
least s + 2 rows are cut at the last multiple of s that they hold. Windows with one cut share two
running sums of products, which start there: one goes back, and one forward. A window is then the
sum of one entry of each, and both are sums of its own rows alone. The row at the cut and the two
before it lie in all those windows, so they supply the centre. Windows are taken in classes whose
lengths differ by less than a factor of two, so each class reads a row at most three times.
"""

import datetime as dt
import re
from collections.abc import Iterator
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, DataError, plural
from betahat.inputs.data.frame import Frame
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.series import index_times
from betahat.models.many.columns import BLOCK, Columns, running_sums, store, widened
from betahat.models.many.elimination import Batches, Moments, as_slice
from betahat.models.many.groups import by_group, groups_in
from betahat.numerics.arrays import Array, spans
from betahat.numerics.doubled import Doubled, Numbers

_BATCH_ENTRIES = 240_000
_WORTH_BLOCKS = 4 * BLOCK


class Windows(NamedTuple):
    """Stretches of the n usable rows, for some of the m rows of the data."""

    order: Array | None  # (n,): the usable rows, sorted by group; None if they are so already
    # Each window is `order[start:stop]`. The stops never decrease.
    starts: Array  # (w,)
    stops: Array  # (w,)
    places: Array  # (w,): the row of the data that each belongs to
    nobs: Array  # (m,)


class _Job(NamedTuple):
    """Some windows of one class."""

    step: int  # the cuts are at its multiples
    core: int  # how many rows before its cut every window holds
    # As in `Windows`.
    starts: Array  # (w,)
    stops: Array  # (w,)
    places: Array  # (w,)

    def take(self, which: Array | slice) -> "_Job":
        return _Job(self.step, self.core, self.starts[which], self.stops[which], self.places[which])


class _Rolling:
    def __init__(self, columns: Columns, rows: Rows, windows: Windows, whole: bool) -> None:
        self.columns, self.rows, self.windows = columns, rows, windows
        unfitted = np.ones(len(windows.nobs), dtype=bool)
        unfitted[windows.places] = False
        self.batches = Batches(self.columns, windows.nobs, np.flatnonzero(unfitted), whole)
        self.room = max(_BATCH_ENTRIES // self.columns.k**2, 16)

    def rows_at(self, positions: Array) -> Array:
        """Padding may reach past either end. It comes last in its sum, and is never read."""
        ends = positions[:, [0, -1]]
        if ends.min() < 0 or ends.max() >= self.rows.size:
            positions = positions.clip(0, self.rows.size - 1)
        return positions if self.windows.order is None else self.windows.order[positions]

    def jobs(self) -> Iterator[_Job]:
        _, starts, stops, places, _ = self.windows
        while len(places):
            lengths = stops - starts
            least = int(lengths.min())
            core, longer = 2 if least > 4 else 0, lengths >= 2 * least
            which: Array | slice = ~longer if longer.any() else slice(None)
            step = least - core
            job = _Job(
                step if step < _WORTH_BLOCKS else step - step % BLOCK, core, starts, stops, places
            ).take(which)
            reach = max(self.room // job.step, 1) * job.step
            edges = np.searchsorted(job.stops, np.arange(0, self.rows.size + reach, reach), "right")
            yield from (job.take(slice(*ends)) for ends in pairwise(np.unique(edges)))
            starts, stops, places = starts[longer], stops[longer], places[longer]

    def attempt(self, job: _Job, doubled: bool) -> Array:
        """Solve the windows, and say which are accurate."""
        step, core, starts, stops, places = job
        cuts = np.arange((stops[0] - 1) // step * step, stops[-1], step)
        counts = np.diff(np.searchsorted(stops, cuts, "right"), append=len(stops))
        cuts, counts = cuts[counts > 0], counts[counts > 0]
        own_cuts, which = cuts.repeat(counts), np.arange(len(cuts)).repeat(counts)
        central = self.rows_at(cuts - np.array([[0], [core // 2], [core]]))
        centers = widened(self.columns.centers(self.rows, central), doubled)
        behind, ahead = own_cuts - starts, stops - 1 - own_cuts
        back = _RunningSums(self, cuts, centers, -1, int(behind.max()) + 1)
        forward = _RunningSums(self, cuts, centers, 1, int(ahead.max()) + 1)
        k, accurate = self.columns.k, np.empty(len(places), dtype=bool)
        for part in spans(len(places), self.room):
            before, after = back.at(which[part], behind[part]), forward.at(which[part], ahead[part])
            gram = widened(np.empty((k, k, part.stop - part.start)), doubled)
            for j, span in enumerate(_packed_rows(k)):
                store(np.add, before[span], after[span], gram[j, j:])
            moments = Moments(gram, centers.take(which[part], 1))
            accurate[part] = self.batches.solve(places[part], moments)
        return accurate


def _packed_rows(k: int) -> Iterator[slice]:
    """Where each row of an upper triangle lies, when they are laid end to end."""
    start = 0
    for length in range(k, 0, -1):
        yield slice(start, start + length)
        start += length


class _RunningSums:
    """Sums of products from each cut in one direction. The cut's own row counts going forward.

    Long sums are made a stretch at a time, so that memory does not grow with the window.
    """

    def __init__(
        self, rolling: _Rolling, cuts: Array, centers: Numbers, direction: int, reach: int
    ) -> None:
        self.rolling, self.cuts, self.centers, self.direction = rolling, cuts, centers, direction
        length = min(reach, 2 * rolling.room)
        self.length = length if length < _WORTH_BLOCKS else length + -length % BLOCK
        self.totals: list[Numbers] = []  # at the end of each stretch
        self.latest: tuple[int, Numbers] = (-1, None)

    def _stretch(self, number: int) -> Numbers:
        if self.latest[0] == number:
            return self.latest[1]
        while len(self.totals) < number:
            self._stretch(len(self.totals))
        rolling, k = self.rolling, self.rolling.columns.k
        steps = self.direction * (number * self.length + np.arange(self.length))
        at = rolling.rows_at(self.cuts[:, None] + steps)
        block = rolling.columns.weighted(rolling.rows, at, self.centers)
        if number == 0 and self.direction < 0:
            block[:, :, 0] = 0.0
        sums = widened(np.empty((k * (k + 1) // 2, *at.shape)), isinstance(block, Doubled))
        for j, span in enumerate(_packed_rows(k)):
            store(np.multiply, block[j:], block[j], sums[span])
        sums = running_sums(sums)
        if number:
            sums += self.totals[number - 1]
        if number == len(self.totals):
            self.totals.append(sums[:, :, -1:].copy())
        self.latest = number, sums.reshape(len(sums), -1)
        return self.latest[1]

    def at(self, which: Array, distances: Array) -> Numbers:
        """For each of some cuts, the sums up to the row at a distance from it."""
        first, last = int(distances.min()) // self.length, int(distances.max()) // self.length
        places = which * self.length + distances
        if first == last:
            sums, at = self._stretch(first), as_slice(places - first * self.length)
            return sums[:, at] if isinstance(at, slice) else sums.take(at, 1)
        numbers, result = distances // self.length, None
        for number in np.unique(numbers)[:: self.direction]:
            members = numbers == number
            sums = self._stretch(number).take(places[members] - number * self.length, 1)
            if result is None:
                result = widened(np.empty((len(sums), len(which))), isinstance(sums, Doubled))
            result[:, members] = sums
        return result


def fit_windows(columns: Columns, rows: Rows, windows: Windows, whole: bool) -> Batches:
    rolling = _Rolling(columns, rows, windows, whole)
    with np.errstate(all="ignore"):
        for job in rolling.jobs():
            accurate = rolling.attempt(job, doubled=False)
            if not accurate.all():
                rolling.attempt(job.take(~accurate), doubled=True)
    return rolling.batches


# Which rows each window holds, from `window=`, `min_rows=` and `by=`.


_CALENDAR = re.compile(r"\d\s*(M[SE]?|[YQB][A-Z]?|y|months?|years?)\b")


class Window(NamedTuple):
    """How far back a window reaches, and when it is fitted."""

    length: "int | pd.Timedelta | None"  # a count of rows, a span of time, or all rows so far
    min_rows: int | None  # the fewest usable rows; None waits until the window is full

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
    """The windows over the m rows of the data that have a group, complete or not."""

    order: Array | None  # (m,): those rows, sorted by group; None is all rows as they stand
    starts: Array  # (m,): the window of `order[i]` is `order[starts[i] : i + 1]`
    full: Array  # (m,)


def reach_of(frame: Frame, window: Window, by: tuple[str, ...]) -> Reach:
    order, firsts = None, np.zeros(1, dtype=np.intp)
    if by:
        codes = groups_in(frame, by)[1] + 1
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
    timed = index_times(frame)
    if len(timed) != 1:
        raise DataError(
            "A window in time needs a pandas index with one level of dates. Use "
            "df.set_index('date'), after pd.to_datetime if they are text, or give a count of rows."
        )
    if (missing := np.isnat(timed[0])).any():
        raise DataError(f"The index lacks the date in {plural(missing.sum(), 'row')}. Drop those.")
    return timed[0]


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
    which = as_slice(fitted)
    return Windows(usable, starts[which], stops[which], places, nobs)
