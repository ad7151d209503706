"""The numeric columns that a fit's terms read, and the range that the data gave each."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from betahat.core.estimate import Estimate
from betahat.inputs.design.reference_values import moments_key
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import Array, norm


def numeric_columns(design: Design) -> list[str]:
    variables = (variable for variable in design.inputs.values() if variable.levels is None)
    read = dict.fromkeys(column for variable in variables for column in variable.spec.all_columns())
    return [column for column in read if design.kinds.get(column) == "number"]


def ranges(model: Estimate, columns: Sequence[str]) -> Array:
    """A row of the least values and one of the greatest. Without rows, see `range_note`."""
    if model.sample is not None:
        return model.sample.fold(model.design, partial(_extremes, columns), _wider)
    mean, std = np.transpose([_moments(model, column) for column in columns])
    return np.array([mean - 2 * std, mean + 2 * std])


def range_note(model: Estimate) -> str | None:
    if model.sample is not None:
        return None
    return "This saved fit has no rows, so the data's range is taken as their mean ± 2 SD."


def _extremes(columns: Sequence[str], rows: Rows) -> Array:
    values = [rows.pick(rows.frame.column(name).values) for name in columns]
    return np.array([[np.nanmin(v) for v in values], [np.nanmax(v) for v in values]])


def _wider(one: Array, other: Array) -> Array:
    return np.array([np.minimum(one[0], other[0]), np.maximum(one[1], other[1])])


def _moments(model: Estimate, column: str) -> Array:
    """A column that the formula transforms has them stored; the R factor has those of the rest."""
    if (stored := model.reference_values.get(moments_key(column))) is not None:
        return stored
    design, ones = model.design, model.pooled[:, -1]
    for part in design.layout.subterms:
        if part.plain and design.variables[part.numerics[0]].spec.column == column:
            values = model.pooled[:, part.start]
            mean = ones @ values / (ones @ ones)
            return np.array([mean, norm(values - mean * ones) / norm(ones)])
    return _extremes([column], model.rows(f"The range of {column}"))  # which says why it cannot
