"""The groups that ``by=`` makes: their keys, their order, and the group of each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data import hints
from betahat.data.columns import read_labels, sorted_levels
from betahat.data.frame import Frame
from betahat.design.groupings import Grouping


class Keys(NamedTuple):
    """The labels of m groups, in any order.

    Attributes
    ----------
    index : Index, (m,)
        With a named level for each column of ``by``.
    declared : tuple of Index or None
        For each level, the order of a categorical.
    """

    index: "pd.Index[Any]"
    declared: tuple["pd.Index[Any] | None", ...]

    def take(self, which: Array) -> "Keys":
        return self._replace(index=self.index[which])

    def union(self, other: "Keys") -> tuple["Keys", Array]:
        """These keys followed by the new ones, and the place of each of the other's."""
        places = self.index.get_indexer(other.index)
        new = np.flatnonzero(places < 0)
        places[new] = len(self.index) + np.arange(len(new))
        added = other.index[new]
        for level, name in enumerate(self.index.names):
            samples = (own[:100].get_level_values(level).tolist() for own in (self.index, added))
            if len(new):
                hints.require_one_kind(str(name), *samples)
        declared = tuple(
            one if one is not None and two is not None and one.equals(two) else None
            for one, two in zip(self.declared, other.declared)
        )
        return Keys(self.index.append(added) if len(new) else self.index, declared), places

    def sorted(self) -> tuple["pd.Index[Any]", Array]:
        """The keys in order, and where each was."""
        levels = [self.index.get_level_values(level) for level in range(self.index.nlevels)]
        order = np.lexsort(list(map(_ranks, levels, self.declared))[::-1])
        return _index_of([labels[order] for labels in levels], self.index.names), order


def _ranks(labels: "pd.Index[Any]", declared: "pd.Index[Any] | None") -> Array:
    if declared is None:
        try:
            declared = labels.unique().sort_values()
        except TypeError:
            declared = pd.Index(sorted_levels(labels.unique()), tupleize_cols=False)
    return np.asarray(declared.get_indexer(labels))


def _index_of(levels: Sequence["pd.Index[Any]"], names: Sequence[Any]) -> "pd.Index[Any]":
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return levels[0].rename(names[0])


def read_groupings(frame: Frame, by: Sequence[str]) -> dict[str, Grouping]:
    """For every row of the frame, complete or not."""
    columns = {name: read_labels(frame.raw(name), name) for name in by}
    return {
        name: Grouping(
            column.values,
            pd.Index(list(column.levels or ()), tupleize_cols=False),
            column.kind == "category",
        )
        for name, column in columns.items()
    }


def number_groups(groupings: dict[str, Grouping]) -> tuple[Array, Keys]:
    """Each row's place among the keys, or -1 if it lacks a label. A key may have no row."""
    first, *others = groupings.values()
    codes, levels = first.codes, [first.labels]
    for other in others:
        known, size = (codes >= 0) & (other.codes >= 0), max(len(other.labels), 1)
        found, pairs = pd.factorize(codes[known].astype(np.intp) * size + other.codes[known])
        codes = np.full(len(codes), -1)
        codes[known] = found
        levels = [*(level[pairs // size] for level in levels), other.labels[pairs % size]]
    declared = tuple(own.labels if own.declared else None for own in groupings.values())
    return codes, Keys(_index_of(levels, list(groupings)), declared)


def places_in(index: "pd.Index[Any]", frame: Frame) -> Array:
    """For each row of a frame, its group's place in the index: -1 if unknown, -2 if missing."""
    codes, keys = number_groups(read_groupings(frame, list(map(str, index.names))))
    return np.asarray(np.append(index.get_indexer(keys.index), -2)[codes])


def by_group(codes: Array, count: int) -> Array:
    """The order that sorts rows by their group, and keeps each group's own order."""
    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    if count > 1 << 16:
        order = order[by_group(codes[order] >> 16, (count >> 16) + 1)]
    return order
