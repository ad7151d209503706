"""Variables that only sort the rows into groups: absorbed factors, error strata, subjects, ``by=``.

They get no columns in the design, so they may have any number of levels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.columns import read_labels
from betahat.data.frame import Frame
from betahat.errors import FormulaError
from betahat.formula.evaluate import evaluate
from betahat.formula.variable_spec import VariableSpec


class Grouping(NamedTuple):
    """The group of each row.

    Attributes
    ----------
    codes : ndarray of int, (n,)
        Places in ``labels``; -1 is missing.
    labels : Index, (levels,)
        In a categorical's declared order, and otherwise as first seen. Some may have no row.
    declared : bool
        Whether that order is a categorical's.
    """

    codes: Array
    labels: "pd.Index[Any]"
    declared: bool = False

    def take(self, rows: Array) -> "Grouping":
        return self._replace(codes=self.codes[rows])


def read_grouping(spec: VariableSpec, frame: Frame) -> Grouping:
    if spec.stateful:
        raise FormulaError(f"{spec.name} learns from the data, so make it a column to group by it.")
    raw: Any = None if spec.column is None else frame.raw(spec.column)
    if isinstance(raw, np.ndarray) and raw.ndim == 1 and raw.dtype.kind in "iu":
        codes, labels = pd.factorize(raw)  # no Python object for each level
        return Grouping(codes, pd.Index(labels))
    column = evaluate(spec, frame) if raw is None else read_labels(raw, spec.name)
    levels: Sequence[Any] = column.levels or ()
    index = pd.Index(list(levels), tupleize_cols=False)
    return Grouping(column.values, index, column.kind == "category")
