"""A fit for each group.

For a few columns, each product is summed by group in the rows' own order. For more, and for groups
that need doubled precision, the rows are sorted, and groups of about one size are padded to the
same length, so that one batched matrix product gives all their cross-products.

Chunks are read once, before it is known which groups are ill-conditioned, so their sums are always
in doubled precision. Two sums merge by moving to one centre, and adding.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from betahat.inputs.data.columns import numbers_of
from betahat.inputs.data.frame import Frame
from betahat.inputs.design.groupings import (
    Levels,
    PendingMerge,
    cross_groupings,
    find_labels,
    grouping_of,
    unite,
)
from betahat.inputs.design.model_frame import RowOptions, option_column
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.lazy import lazy
from betahat.models.many.columns import MOST_ROWS, Columns, cross_products, widened
from betahat.models.many.elimination import Batches, Moments
from betahat.numerics.arrays import Array, spans
from betahat.numerics.doubled import Doubled
from betahat.numerics.threads import map_in_threads

_BATCH_ENTRIES = 200_000
_ENTRIES_WORTH_THREADS = 8_000_000
_MOST_TABULATED = 8
_TABULATED_ROWS = 32_768

# The keys in order, and their fits.
Grouped = tuple["pd.Index[Any]", Batches]


def wanted_rows(frame: Frame, options: RowOptions) -> Array:
    """Those that neither ``subset`` nor a zero weight leaves out, complete or not."""
    wanted = np.ones(frame.size, dtype=bool)
    for name, option in options.per_row.items():
        if option is not None:
            values = numbers_of(option_column(frame, option, name))
            wanted &= values == 1 if name == "subset" else values != 0
    return wanted


class _Groups:
    """The rows' groups, numbered as in ``keys``. ``wanted`` ones have rows, complete or not."""

    def __init__(
        self, columns: Columns, rows: Rows, by: tuple[str, ...], options: RowOptions
    ) -> None:
        self.columns, self.rows = columns, rows
        if rows.used_rows is None:
            self.keys, codes = cross_groupings(dict(zip(by, rows.groupings.values())))
        else:
            self.keys, codes = groups_in(rows.frame, by)
        self.codes, count = rows.pick(codes).astype(np.intp, copy=False), self.keys.sizes[0]
        self.sizes = self.nobs = np.bincount(self.codes, minlength=count)
        if rows.freq_weights is not None:
            self.nobs = np.bincount(self.codes, rows.freq_weights, count).astype(np.int64)
        self.wanted = self.sizes > 0
        if rows.used_rows is not None:
            self.wanted[codes[(codes >= 0) & wanted_rows(rows.frame, options)]] = True

    @lazy
    def order(self) -> Array:
        return by_group(self.codes, len(self.sizes))

    @lazy
    def starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    def batches(self, groups: Array) -> Iterator[Array]:
        """Groups that have rows, in batches that need little padding."""
        ranked = groups[np.argsort(self.sizes[groups], kind="stable")]
        sizes, stop, k = self.sizes[ranked], len(ranked), self.columns.k
        while stop:
            longest = sizes[stop - 1]
            room = max(_BATCH_ENTRIES // (k * max(min(longest, MOST_ROWS), k)), 1)
            start = max(stop - room, int(np.searchsorted(sizes, -(-7 * longest // 10))))
            yield ranked[start:stop]
            stop = start

    def moments(self, groups: Array, doubled: bool) -> Moments:
        starts, last = self.starts[groups], self.sizes[groups] - 1
        central = self.order[np.stack([starts, starts + last // 2, starts + last])]
        centers, gram = widened(self.columns.centers(self.rows, central), doubled), None
        for part in spans(last.max() + 1, MOST_ROWS):
            steps = np.arange(part.start, part.stop)
            at = self.order[starts[:, None] + np.minimum(steps, last[:, None])]
            block = self.columns.weighted(self.rows, at, centers)
            block[:, steps > last[:, None]] = 0.0
            gram = cross_products(block) if gram is None else gram + cross_products(block)
        return Moments(gram, centers)

    def tabulated(self) -> Moments:
        """Of all groups, with the rows in their own order."""
        k, count, size = self.columns.k, len(self.sizes), self.rows.size
        members, step = np.zeros(count, dtype=np.intp), max(_TABULATED_ROWS, 2 * count)
        for part in spans(size, step):
            members[self.codes[part]] = np.arange(part.start, part.stop)
        centers = self.columns.centers(self.rows, np.stack([members] * 3))
        plain = self.columns.ones == 0 and self.rows.total_weights is None

        pairs = [(i, j) for i in range(k) for j in range(i, k) if j or not plain]

        def tabulate(stripe: slice) -> Array:
            gram = np.zeros((k, k, count))
            with np.errstate(all="ignore"):
                for part in [*spans(size, step)][stripe]:
                    codes = self.codes[part]
                    origins = centers.take(codes, axis=1)
                    block = self.columns.weighted(self.rows, part, origins)[:, :, 0]
                    for i, j in pairs:
                        terms = block[j] if plain and not i else block[i] * block[j]
                        gram[i, j] += np.bincount(codes, terms, count)
            return gram

        if size * k < _ENTRIES_WORTH_THREADS:
            gram = tabulate(slice(None))
        else:
            gram, other = map_in_threads(tabulate, [slice(0, None, 2), slice(1, None, 2)])
            gram += other
        if plain:
            gram[0, 0] = self.sizes
        return Moments(gram, centers)


def _spans(columns: Columns, count: int) -> Iterator[slice]:
    return spans(count, max(_BATCH_ENTRIES // columns.k**2, 1))


def fit_groups(columns: Columns, rows: Rows, by: tuple[str, ...], options: RowOptions) -> Grouped:
    groups = _Groups(columns, rows, by, options)
    places, nobs = np.cumsum(groups.wanted) - 1, groups.nobs[groups.wanted].astype(np.int64)
    batches, pending = Batches(columns, nobs, nobs == 0), np.flatnonzero(groups.sizes)
    jobs: Iterator[Array]
    with np.errstate(all="ignore"):
        if columns.k <= _MOST_TABULATED:
            moments = groups.tabulated().take
            jobs = (pending[span] for span in _spans(columns, len(pending)))
        else:
            moments, jobs = partial(groups.moments, doubled=False), groups.batches(pending)
        inaccurate = [job[~batches.solve(places[job], moments(job))] for job in jobs]
        for batch in groups.batches(np.concatenate(inaccurate)):
            batches.solve(places[batch], groups.moments(batch, doubled=True))
    return groups.keys.take(groups.wanted).index(0), batches


@dataclass(eq=False)
class GroupSums:
    """What some chunks say of m groups."""

    columns: Columns
    keys: Levels
    nobs: Array  # (m,)
    gram: Doubled  # (k, k, m)
    centers: Array  # (v, m)

    @property
    def size(self) -> int:
        return len(self.nobs)


def _empty_sums(columns: Columns, keys: Levels) -> GroupSums:
    k, m = columns.k, keys.sizes[0]
    gram, centers = Doubled(np.zeros((k, k, m))), np.zeros((columns.v, m))
    return GroupSums(columns, keys, np.zeros(m, dtype=np.int64), gram, centers)


def reduce_chunk(
    by: tuple[str, ...], options: RowOptions, design: Design, rows: Rows
) -> PendingMerge[GroupSums]:
    groups = _Groups(Columns(design), rows, by, options)
    sums = _empty_sums(groups.columns, groups.keys.take(groups.wanted))
    sums.nobs, places = groups.nobs[groups.wanted], np.cumsum(groups.wanted) - 1
    with np.errstate(all="ignore"):
        for batch in groups.batches(np.flatnonzero(groups.sizes)):
            gram, centers = groups.moments(batch, doubled=True)
            sums.gram[:, :, places[batch]], sums.centers[:, places[batch]] = gram, centers.high
    return PendingMerge(_add, (sums,))


def _add(parts: Sequence[GroupSums]) -> GroupSums:
    """The total has its keys in order, and each group's first centres."""
    columns, (keys, (places,)) = parts[0].columns, unite([part.keys for part in parts])
    total = _empty_sums(columns, keys)
    for sums, where in zip(parts, places):
        fresh = total.nobs[where] == 0
        total.centers[:, where[fresh]] = sums.centers[:, fresh]
        total.nobs[where] += sums.nobs
        for span in _spans(columns, sums.size):
            gram, at = sums.gram[:, :, span].copy(), where[span]
            with np.errstate(all="ignore"):
                if not fresh[span].all():
                    columns.recenter(gram, Doubled(total.centers[:, at]) - sums.centers[:, span])
                    gram += total.gram.take(at, 2)
            total.gram[:, :, at] = gram
    return total


def fit_sums(pending: PendingMerge[GroupSums]) -> Grouped:
    sums = pending.total()
    batches, fitted = Batches(sums.columns, sums.nobs, sums.nobs == 0), np.flatnonzero(sums.nobs)
    moments = Moments(sums.gram, Doubled(sums.centers))
    with np.errstate(all="ignore"):
        for span in _spans(sums.columns, len(fitted)):
            batches.solve(fitted[span], moments.take(fitted[span]))
    return sums.keys.index(0), batches


def groups_in(frame: Frame, by: Sequence[str]) -> tuple[Levels, Array]:
    """The groups of all the frame's rows, complete or not, as `cross_groupings` gives them."""
    return cross_groupings({name: grouping_of(frame.raw(name), name) for name in by})


def places_in(index: "pd.Index[Any]", frame: Frame) -> Array:
    """For each row of a frame, its group's place in the index: -1 if unknown, -2 if missing."""
    keys, codes = groups_in(frame, list(map(str, index.names)))
    found = keys.index(0)
    if isinstance(index, pd.MultiIndex) and isinstance(found, pd.MultiIndex):
        places = [find_labels(*pair) for pair in zip(index.levels, found.levels)]
        parts: Any = index.levels, [place[code] for place, code in zip(places, found.codes)]
        found = pd.MultiIndex(*parts)
    return np.asarray(np.append(find_labels(index, found), -2)[codes])


def by_group(codes: Array, count: int) -> Array:
    """The order that sorts rows by their group, and keeps each group's own order."""
    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    if count > 1 << 16:
        order = order[by_group(codes[order] >> 16, (count >> 16) + 1)]
    return order
