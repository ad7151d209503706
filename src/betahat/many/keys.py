"""The groups that ``by=`` makes: their keys, their order, and the group of each row."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.frame import Frame
from betahat.design.groupings import (
    Grouping,
    grouping_of,
    number_sorted,
    plain_labels,
    unite_labels,
)

# For each column of ``by``, the label of each group; a CategoricalIndex if it has a declared order.
Keys: TypeAlias = dict[str, "pd.Index[Any]"]


def read_groupings(frame: Frame, by: Sequence[str]) -> dict[str, Grouping]:
    """For every row of the frame, complete or not."""
    return {name: grouping_of(frame.raw(name), name) for name in by}


def number_groups(groupings: dict[str, Grouping]) -> tuple[Array, Keys]:
    """Each row's place among the keys, or -1 if it lacks a label. A key may have no row."""
    first, *others = groupings.values()
    codes, places = first.codes, [np.arange(len(first.labels))]
    for other in others:
        known, size = (codes >= 0) & (other.codes >= 0), max(len(other.labels), 1)
        found, pairs = pd.factorize(codes[known].astype(np.intp) * size + other.codes[known])
        codes = np.full(len(codes), -1)
        codes[known] = found
        places = [*(own[pairs // size] for own in places), pairs % size]
    return codes, {
        name: pd.CategoricalIndex(pd.Categorical.from_codes(own, grouping.labels))
        if grouping.declared
        else grouping.labels[own]
        for (name, grouping), own in zip(groupings.items(), places)
    }


def take_keys(keys: Keys, which: Array) -> Keys:
    return {name: labels[which] for name, labels in keys.items()}


def unite_keys(parts: Sequence[Keys]) -> tuple[Keys, list[Array]]:
    """All the keys in order, and where each part's own are among them."""
    keys: Keys = {}
    codes: Array | int = 0
    for name in parts[0]:
        labels, places = unite_labels(name, [part[name] for part in parts])
        codes, pairs = number_sorted(codes * len(labels) + np.concatenate(places))
        keys = take_keys(keys, pairs // len(labels)) | {name: labels[pairs % len(labels)]}
    return keys, np.split(codes, np.cumsum([len(own) for own in places[:-1]], dtype=np.intp))


def index_of(keys: Keys) -> "pd.Index[Any]":
    levels = [plain_labels(labels).rename(name) for name, labels in keys.items()]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def places_in(index: "pd.Index[Any]", frame: Frame) -> Array:
    """For each row of a frame, its group's place in the index: -1 if unknown, -2 if missing."""
    codes, keys = number_groups(read_groupings(frame, list(map(str, index.names))))
    return np.asarray(np.append(index.get_indexer(index_of(keys)), -2)[codes])


def by_group(codes: Array, count: int) -> Array:
    """The order that sorts rows by their group, and keeps each group's own order."""
    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    if count > 1 << 16:
        order = order[by_group(codes[order] >> 16, (count >> 16) + 1)]
    return order
