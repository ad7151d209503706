"""Variables that only sort the rows into groups: absorbed factors, error strata, subjects, ``by=``.

They get no columns in the design, so they may have any number of levels. A `Grouping` is one such
variable as it was read. `Levels` are the sorted, labelled cells of some that are crossed, and merge
over chunks. A `Partition` is the rows of those cells, for algebra that needs no labels.
"""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from betahat.errors import FormulaError, LimitError
from betahat.inputs.data import hints
from betahat.inputs.data.columns import Column, read_labels, sorted_levels
from betahat.inputs.data.frame import Frame
from betahat.inputs.data.levels import as_known, common_order, require_exact_ids, unify_rounding
from betahat.inputs.formula.variables import VariableSpec, evaluate
from betahat.lazy import lazy
from betahat.numerics.arrays import Array

# Integers within this range are numbered by a table, which is faster than hashing them.
_RANGE_PER_VALUE = 4


class Grouping(NamedTuple):
    """The group of each row."""

    codes: Array  # (n,): places in `labels`; -1 is missing
    # In a categorical's declared order, and otherwise in any. Some may have no row.
    labels: "pd.Index[Any]"  # (levels,)
    declared: bool = False  # whether that order is a categorical's
    spec: VariableSpec | None = None  # what it was read by

    def take(self, rows: Array) -> "Grouping":
        return self._replace(codes=self.codes[rows])


def read_grouping(spec: VariableSpec, frame: Frame) -> Grouping:
    if spec.stateful:
        raise FormulaError(f"{spec.name} learns from the data, so make it a column to group by it.")
    if spec.column is None:
        return _of_column(evaluate(spec, frame))._replace(spec=spec)
    return grouping_of(frame.raw(spec.column), spec.name)._replace(spec=spec)


def grouping_of(values: Any, name: str) -> Grouping:
    """Of a vector of labels. The usual dtypes are read with no Python object for each level."""
    if isinstance(values, pd.Categorical) and values.categories.dtype.kind != "f":
        return Grouping(values.codes.astype(np.intp), values.categories, True)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iu":
        codes, distinct = number_sorted(values)
        return Grouping(codes, pd.Index(distinct))
    if isinstance(getattr(values, "dtype", None), pd.StringDtype):
        codes, labels = pd.factorize(values)
        return Grouping(codes, pd.Index(labels))
    return _of_column(read_labels(values, name))


def _of_column(column: Column) -> Grouping:
    index = pd.Index(list(column.levels or ()), tupleize_cols=False)
    return Grouping(column.values, index, column.kind == "category")


def sort_grouping(grouping: Grouping) -> Grouping:
    """With only the labels that have rows, in order. No row's label may be missing.

    Declared labels become a CategoricalIndex, which carries their order through `unite_labels`.
    """
    labels, seen = grouping.labels, np.zeros(len(grouping.labels), dtype=bool)
    seen[grouping.codes] = True
    order = np.flatnonzero(seen)
    if grouping.declared:
        labels = pd.CategoricalIndex(pd.Categorical.from_codes(order, labels))
    elif not (seen.all() and labels.is_monotonic_increasing):
        order = order[_order(labels[order])]
        labels = labels[order]
    if np.array_equal(order, np.arange(len(seen))):
        return grouping._replace(codes=grouping.codes.astype(np.intp, copy=False), labels=labels)
    places = np.empty(len(seen), dtype=np.intp)
    places[order] = np.arange(len(order))
    return grouping._replace(codes=places.take(grouping.codes), labels=labels)


def unite_labels(
    name: str, parts: Sequence["pd.Index[Any]"]
) -> tuple["pd.Index[Any]", list[Array]]:
    """The sorted labels of several chunks, and where each chunk's own are among them."""
    declared = [part for part in parts if isinstance(part, pd.CategoricalIndex)]
    if len(declared) == len(parts) and all(
        part.categories.equals(declared[0].categories) for part in declared
    ):
        codes = np.concatenate([part.codes for part in declared])
        united = Grouping(codes, declared[0].categories, True)
    else:
        first, *rest = map(plain_labels, parts)
        for part in rest:
            if part.dtype != first.dtype or part.dtype == object:
                hints.require_one_kind(name, first.tolist(), part.tolist())
        codes, labels = _end_to_end(name, [first, *rest]).factorize()
        united = Grouping(codes, pd.Index(labels, tupleize_cols=False))
        if len(declared) == len(parts):
            united = _in_declared_order(united, [part.categories for part in declared])
    united = sort_grouping(united)
    return united.labels, np.split(united.codes, np.cumsum([len(part) for part in parts[:-1]]))


def _end_to_end(name: str, parts: Sequence["pd.Index[Any]"]) -> "pd.Index[Any]":
    joined: pd.Index[Any] = parts[0].append(list(parts[1:]))
    if joined.dtype.kind == "f" and any(part.dtype.kind in "iu" for part in parts):
        # pandas joins int64 and uint64 as floats.
        labels = [label for part in parts for label in part.tolist()]
        require_exact_ids(name, labels)
        joined = pd.Index(labels)
    return pd.Index(unify_rounding(joined.to_numpy())) if joined.dtype.kind == "f" else joined


def _in_declared_order(grouping: Grouping, orders: Sequence["pd.Index[Any]"]) -> Grouping:
    """In an order that agrees with each chunk's categories, if there is one."""
    known = orders[0].append(list(orders[1:])).unique()
    if all(order.is_monotonic_increasing for order in orders):
        known = known[_order(known)]
    else:
        pairs = {pair for order in orders for pair in pairwise(known.get_indexer(order).tolist())}
        if (places := common_order(range(len(known)), pairs)) is None:
            return grouping
        known = known[places]
    return Grouping(known.get_indexer(grouping.labels)[grouping.codes], known, True)


def find_labels(known: "pd.Index[Any]", labels: "pd.Index[Any]") -> Array:
    """The place of each label among the known ones, or -1."""
    with _LOOKUP:
        found = known.get_indexer(labels)
        if found.min(initial=0) < 0 and plain_labels(labels).dtype.kind == "f":
            levels = [float(level) if type(level) is int else level for level in known.tolist()]
            found = known.get_indexer(pd.Index(as_known(labels.tolist(), levels)))
    return np.asarray(found)


def plain_labels(labels: "pd.Index[Any]") -> "pd.Index[Any]":
    return labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels


def number_sorted(values: Array) -> tuple[Array, Array]:
    """Each integer's place among the distinct ones, and those in increasing order."""
    least, most = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    if most - least >= _RANGE_PER_VALUE * len(values) or values.dtype == np.uint64:
        codes, distinct = pd.factorize(values, sort=True)
        return codes, np.asarray(distinct)
    codes = np.subtract(values, least, dtype=np.intp) if least else np.asarray(values, np.intp)
    seen = np.zeros(most - least + 1, dtype=bool)
    seen[codes] = True
    distinct = (np.flatnonzero(seen) + least).astype(values.dtype)
    return codes if seen.all() else (np.cumsum(seen) - 1).take(codes), distinct


def _order(labels: "pd.Index[Any]") -> Array:
    try:
        return np.asarray(labels.argsort())
    except TypeError:
        places = {label: place for place, label in enumerate(labels)}
        return np.array([places[label] for label in sorted_levels(places)], dtype=np.intp)


Terms = tuple[tuple[str, ...], ...]

# An Index builds its hash table on first use, which two threads must not do at once.
_LOOKUP = threading.Lock()


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels that have rows, in sorted order, of k factors."""

    terms: Terms  # (k,): the variables that each factor crosses
    labels: dict[str, "pd.Index[Any]"]  # by variable, its values
    # For each factor, its levels' increasing places in the grid of its variables' labels.
    cells: list[Array]  # (k,)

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

    def take(self, which: Array) -> "Levels":
        """Some of the levels of a single factor, by a mask."""
        (term,), (cells,) = self.terms, self.cells
        if len(term) > 1:
            return Levels(self.terms, self.labels, [cells[which]])
        labels = self.labels[term[0]][which]
        return Levels(self.terms, {term[0]: labels}, [np.arange(len(labels))])

    def find(self, groupings: Mapping[str, Grouping]) -> list[Array]:
        """For each factor, each row's level; -1 where that is missing or is none of these."""
        places = {}
        for name, labels in self.labels.items():
            found = find_labels(labels, groupings[name].labels)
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


def cross_groupings(groupings: Mapping[str, Grouping]) -> tuple[Levels, Array]:
    """The one factor that crosses them all, and each row's level; -1 if it lacks a label."""
    if all(grouping.codes.min(initial=0) >= 0 for grouping in groupings.values()):
        levels, (codes,) = levels_of((tuple(groupings),), groupings)
        return levels, codes
    known = np.all([grouping.codes >= 0 for grouping in groupings.values()], axis=0)
    codes = np.full(len(known), -1)
    levels, codes[known] = cross_groupings({n: g.take(known) for n, g in groupings.items()})
    return levels, codes


def unite(parts: Sequence[Levels]) -> tuple[Levels, list[list[Array]]]:
    """All the parts' levels; and by factor and by part, where that part's levels are among them."""
    terms, labels, places = parts[0].terms, {}, {}
    for name in parts[0].labels:
        labels[name], places[name] = unite_labels(name, [part.labels[name] for part in parts])
    codes = []
    for factor, term in enumerate(terms):
        by_part = [part.variable_codes(factor) for part in parts]
        codes.append(
            [
                np.concatenate([new[old[axis]] for new, old in zip(places[name], by_part)])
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
        (by_variable[0], np.arange(len(labels[term[0]])))
        if len(term) == 1
        else number_sorted(np.asarray(np.ravel_multi_index(by_variable, _grid(term, labels))))
        for term, by_variable in zip(terms, codes)
    ]
    return Levels(terms, labels, [cells for _, cells in numbered]), [rows for rows, _ in numbered]


def _grid(term: tuple[str, ...], labels: Mapping[str, "pd.Index[Any]"]) -> tuple[int, ...]:
    shape = tuple(len(labels[name]) for name in term)
    if math.prod(shape) > np.iinfo(np.intp).max:
        raise LimitError(
            f"{':'.join(term)} has too many possible cells to number. Make a column of those that "
            f"occur, as with df.groupby({list(term)}).ngroup(), and use that."
        )
    return shape


Sparse = Any  # scipy.sparse is imported only when it is needed


@dataclass(frozen=True, eq=False)
class Partition:
    """n rows in groups, none of them empty."""

    name: str
    codes: Array  # (n,)
    sizes: Array  # (groups,)

    @classmethod
    def of(cls, name: str, variables: Sequence[Array]) -> "Partition":
        """The cells of crossed variables, each given as codes from 0."""
        codes = variables[0].astype(np.intp, copy=False)
        for other in variables[1:]:
            size = int(other.max()) + 1
            codes = (
                codes if int(codes.max()) * size < 2**62 else number_sorted(codes)[0]
            ) * size + other
        codes = number_sorted(codes)[0]
        return cls(name, codes, np.bincount(codes))

    def take(self, rows: Array) -> "Partition":
        return Partition.of(self.name, [self.codes[rows]])

    @property
    def is_single_rows(self) -> bool:
        return len(self.sizes) == len(self.codes)

    def is_nested_in(self, other: "Partition") -> bool:
        if self.is_single_rows or len(self.sizes) < len(other.sizes):
            return self.is_single_rows
        parents = np.empty(len(self.sizes), dtype=np.intp)
        parents[self.codes] = other.codes
        return np.array_equal(parents[self.codes], other.codes)

    @lazy
    def indicators(self) -> Sparse:
        from scipy import sparse

        count = len(self.codes)
        parts = np.ones(count), self.codes, np.arange(count + 1)
        return sparse.csr_array(parts, shape=(count, len(self.sizes)))

    @lazy
    def scaling(self) -> Sparse:
        """D."""
        from scipy import sparse

        starts = np.arange(len(self.sizes) + 1)
        return sparse.csr_array((1 / np.sqrt(self.sizes), starts[:-1], starts))


# Merging the summaries of many chunks, where a summary grows with the labels that it has seen.


class _HasSize(Protocol):
    @property
    def size(self) -> int: ...


Part = TypeVar("Part", bound=_HasSize)


@dataclass(frozen=True, eq=False)
class PendingMerge(Generic[Part]):
    """Parts wait until they are as large as the first, so the total work stays linear in them."""

    add: Callable[[Sequence[Part]], Part]  # from some parts to their total
    parts: tuple[Part, ...]

    def merge(self, other: "PendingMerge[Part]") -> "PendingMerge[Part]":
        parts = self.parts + other.parts
        waiting = sum(part.size for part in parts[1:])
        return PendingMerge(self.add, parts if waiting < parts[0].size else (self.add(parts),))

    def total(self) -> Part:
        return self.add(self.parts)
