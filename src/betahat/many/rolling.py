"""A fit for each of many overlapping windows, without ever taking a row out of a sum.

Subtracting the row that leaves would keep an outlier's rounding for ever. Instead, windows of at
least s + 2 rows are cut at the last multiple of s that they hold. Windows with one cut share two
running sums of products, which start there: one goes back, and one forward. A window is then the
sum of one entry of each, and both are sums of its own rows alone. The row at the cut and the two
before it lie in all those windows, so they supply the centre. Windows are taken in classes whose
lengths differ by less than a factor of two, so each class reads a row at most three times.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from betahat.arrays import Array
from betahat.design.blocks import spans
from betahat.design.rows import Rows
from betahat.many.arithmetic import BLOCK, Doubled, Numbers, running_sums, store, widened
from betahat.many.columns import Columns
from betahat.many.elimination import Batches, Moments, as_slice

_BATCH_ENTRIES = 240_000
_WORTH_BLOCKS = 4 * BLOCK


class Windows(NamedTuple):
    """Stretches of the n usable rows, for some of the m rows of the data.

    Attributes
    ----------
    order : ndarray of int, (n,), or None
        The usable rows, sorted by group; None if they are so already.
    starts, stops : ndarray of int, (w,)
        Each window is ``order[start:stop]``. The stops never decrease.
    places : ndarray of int, (w,)
        The row of the data that each belongs to.
    nobs : ndarray of int, (m,)
    """

    order: Array | None
    starts: Array
    stops: Array
    places: Array
    nobs: Array


class _Job(NamedTuple):
    """Some windows of one class.

    Attributes
    ----------
    step : int
        The cuts are at its multiples.
    core : int
        How many rows before its cut every window holds.
    starts, stops, places : ndarray of int, (w,)
        As in `Windows`.
    """

    step: int
    core: int
    starts: Array
    stops: Array
    places: Array

    def take(self, own: Array | slice) -> "_Job":
        return _Job(self.step, self.core, self.starts[own], self.stops[own], self.places[own])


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
            own: Array | slice = ~longer if longer.any() else slice(None)
            step = least - core
            job = _Job(
                step if step < _WORTH_BLOCKS else step - step % BLOCK, core, starts, stops, places
            ).take(own)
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
        centres = widened(self.columns.centres(self.rows, central), doubled)
        behind, ahead = own_cuts - starts, stops - 1 - own_cuts
        back = _RunningSums(self, cuts, centres, -1, int(behind.max()) + 1)
        forward = _RunningSums(self, cuts, centres, 1, int(ahead.max()) + 1)
        k, accurate = self.columns.k, np.empty(len(places), dtype=bool)
        for part in spans(len(places), self.room):
            before, after = back.at(which[part], behind[part]), forward.at(which[part], ahead[part])
            gram = widened(np.empty((k, k, part.stop - part.start)), doubled)
            for j, own in enumerate(_packed_rows(k)):
                store(np.add, before[own], after[own], gram[j, j:])
            moments = Moments(gram, centres.take(which[part], 1))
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
        self, rolling: _Rolling, cuts: Array, centres: Numbers, direction: int, reach: int
    ) -> None:
        self.rolling, self.cuts, self.centres, self.direction = rolling, cuts, centres, direction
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
        block = rolling.columns.weighted(rolling.rows, at, self.centres)
        if number == 0 and self.direction < 0:
            block[:, :, 0] = 0.0
        sums = widened(np.empty((k * (k + 1) // 2, *at.shape)), isinstance(block, Doubled))
        for j, own in enumerate(_packed_rows(k)):
            store(np.multiply, block[j:], block[j], sums[own])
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
            own = numbers == number
            sums = self._stretch(number).take(places[own] - number * self.length, 1)
            if result is None:
                result = widened(np.empty((len(sums), len(which))), isinstance(sums, Doubled))
            result[:, own] = sums
        return result


def fit_windows(columns: Columns, rows: Rows, windows: Windows, whole: bool) -> Batches:
    rolling = _Rolling(columns, rows, windows, whole)
    with np.errstate(all="ignore"):
        for job in rolling.jobs():
            accurate = rolling.attempt(job, doubled=False)
            if not accurate.all():
                rolling.attempt(job.take(~accurate), doubled=True)
    return rolling.batches
