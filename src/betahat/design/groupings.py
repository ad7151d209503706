"""Variables that only sort the rows into groups: absorbed factors, error strata, subjects, ``by=``.

They get no columns in the design, so they may have any number of levels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data import hints
from betahat.data.columns import Column, read_labels, sorted_levels
from betahat.data.frame import Frame
from betahat.errors import FormulaError
from betahat.formula.evaluate import evaluate
from betahat.formula.variable_spec import VariableSpec

# Integers within this range are numbered by a table, which is faster than hashing them.
_RANGE_PER_VALUE = 4


class Grouping(NamedTuple):
    """The group of each row.

    Attributes
    ----------
    codes : ndarray of int, (n,)
        Places in ``labels``; -1 is missing.
    labels : Index, (levels,)
        In a categorical's declared order, and otherwise in any. Some may have no row.
    declared : bool
        Whether that order is a categorical's.
    spec : VariableSpec or None
        What it was read by.
    """

    codes: Array
    labels: "pd.Index[Any]"
    declared: bool = False
    spec: VariableSpec | None = None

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
    if isinstance(values, pd.Categorical):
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
        codes, labels = first.append(rest).factorize()
        united = Grouping(codes, pd.Index(labels, tupleize_cols=False))
    united = sort_grouping(united)
    return united.labels, np.split(united.codes, np.cumsum([len(part) for part in parts[:-1]]))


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
