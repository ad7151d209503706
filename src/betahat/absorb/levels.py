"""The levels of the absorbed factors, and the level of each row."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.design.groupings import (
    Grouping,
    number_sorted,
    plain_labels,
    sort_grouping,
    unite_labels,
)
from betahat.errors import LimitError
from betahat.lazy import lazy

Terms = tuple[tuple[str, ...], ...]

# An Index builds its hash table on first use, which two threads must not do at once.
_LOOKUP = threading.Lock()


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels that have rows, in sorted order, of k factors.

    Attributes
    ----------
    terms : tuple of tuple of str, (k,)
        The variables that each factor crosses.
    labels : dict of Index
        By variable, its values.
    cells : list of ndarray of int, (k,)
        For each factor, its levels' increasing places in the grid of its variables' labels.
    """

    terms: Terms
    labels: dict[str, "pd.Index[Any]"]
    cells: list[Array]

    @property
    def names(self) -> list[str]:
        return [":".join(term) for term in self.terms]

    @lazy
    def sizes(self) -> list[int]:
        return [len(cells) for cells in self.cells]

    def variable_codes(self, factor: int) -> tuple[Array, ...]:
        """For each of a factor's variables, the place of each level's label."""
        return np.unravel_index(self.cells[factor], _grid(self.terms[factor], self.labels))

    def index(self, factor: int) -> "pd.Index[Any]":
        """A factor's levels: a MultiIndex for an interaction."""
        term = self.terms[factor]
        if len(term) == 1:
            return plain_labels(self.labels[term[0]]).rename(term[0])
        labels: Any = [plain_labels(self.labels[name]) for name in term]
        codes: Any = self.variable_codes(factor)
        return pd.MultiIndex(labels, codes, names=list(term))

    def find(self, groupings: Mapping[str, Grouping]) -> list[Array]:
        """For each factor, each row's level; -1 where that is missing or is none of these."""
        places = {}
        for name, labels in self.labels.items():
            with _LOOKUP:
                found = labels.get_indexer(groupings[name].labels)
            places[name] = np.append(found, -1).take(groupings[name].codes)
        return [
            places[term[0]] if len(term) == 1 else self._find_cells(term, cells, places)
            for term, cells in zip(self.terms, self.cells)
        ]

    def _find_cells(self, term: tuple[str, ...], cells: Array, places: dict[str, Array]) -> Array:
        codes = [places[name] for name in term]
        wanted = np.ravel_multi_index(codes, _grid(term, self.labels), mode="clip")
        found = np.searchsorted(cells, wanted).clip(max=len(cells) - 1)
        return np.where((cells[found] == wanted) & (np.min(codes, axis=0) >= 0), found, -1)


def levels_of(terms: Terms, groupings: Mapping[str, Grouping]) -> tuple[Levels, list[Array]]:
    """The levels of some rows, and for each factor the level of each row."""
    names = dict.fromkeys(name for term in terms for name in term)
    ordered = {name: sort_grouping(groupings[name]) for name in names}
    labels = {name: grouping.labels for name, grouping in ordered.items()}
    return _cross(terms, labels, [[ordered[name].codes for name in term] for term in terms])


def unite(parts: Sequence[Levels]) -> tuple[Levels, list[list[Array]]]:
    """All the parts' levels; and by factor and by part, where that part's levels are among them."""
    terms, labels, places = parts[0].terms, {}, {}
    for name in parts[0].labels:
        labels[name], places[name] = unite_labels(name, [part.labels[name] for part in parts])
    codes = []
    for factor, term in enumerate(terms):
        own = [part.variable_codes(factor) for part in parts]
        codes.append(
            [
                np.concatenate([new[old[axis]] for new, old in zip(places[name], own)])
                for axis, name in enumerate(term)
            ]
        )
    levels, numbers = _cross(terms, labels, codes)
    ends = np.cumsum([part.sizes for part in parts], axis=0)[:-1].T
    return levels, [np.split(number, end) for number, end in zip(numbers, ends)]


def _cross(
    terms: Terms, labels: dict[str, "pd.Index[Any]"], codes: list[list[Array]]
) -> tuple[Levels, list[Array]]:
    numbered = [
        (own[0], np.arange(len(labels[term[0]])))
        if len(term) == 1
        else number_sorted(np.asarray(np.ravel_multi_index(own, _grid(term, labels))))
        for term, own in zip(terms, codes)
    ]
    return Levels(terms, labels, [cells for _, cells in numbered]), [rows for rows, _ in numbered]


def _grid(term: tuple[str, ...], labels: Mapping[str, "pd.Index[Any]"]) -> tuple[int, ...]:
    shape = tuple(len(labels[name]) for name in term)
    if math.prod(shape) > np.iinfo(np.intp).max:
        raise LimitError(
            f"{':'.join(term)} has too many possible cells to number. Make a column of those that "
            f"occur, as with df.groupby({list(term)}).ngroup(), and absorb that."
        )
    return shape
