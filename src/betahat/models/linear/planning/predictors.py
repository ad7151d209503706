"""The numeric columns that a fit's terms read, their ranges, and quadratics in them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from betahat.core.estimate import Estimate
from betahat.errors import ModelError
from betahat.inputs.data.columns import NUMERIC_KINDS
from betahat.inputs.design.reference_values import can_be_placed, moments_key, values_at
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import InMemory
from betahat.numerics.arrays import Array, nonzero, norm


def numeric_columns(design: Design) -> list[str]:
    variables = (variable for variable in design.inputs.values() if variable.levels is None)
    read = dict.fromkeys(column for variable in variables for column in variable.spec.all_columns())
    return [column for column in read if design.kinds.get(column) in NUMERIC_KINDS]


def require_plain(design: Design, columns: Sequence[str]) -> None:
    for name in columns:
        if (kind := design.kinds.get(name)) != "number":
            raise ModelError(
                f"{name} must be a column of plain numbers. "
                + (f"Give each {kind} as a number of days." if kind else "Name its column instead.")
            )


def quadratic_of(model: Estimate, name: str) -> Callable[[Mapping[str, Any]], Array] | None:
    """A variable such as ``(x - x.mean())**2``, as a function of its columns.

    It reads other rows, and so cannot be computed at a new point. But its values on made-up rows
    show whether it is a quadratic, and those on the fitted rows which. None for any other variable.
    """
    variable, sample = model.design.variables[name], model.sample
    columns = variable.spec.all_columns()
    is_numeric = variable.levels is None and set(columns) <= set(numeric_columns(model.design))
    if not (variable.reads_other_rows and is_numeric and isinstance(sample, InMemory)):
        return None
    data = dict(zip(columns, columns_of(sample.rows, columns)))
    scales = {column: (x.mean(), nonzero(x.std())) for column, x in data.items()}

    def monomials(point: Mapping[str, Any]) -> Array:
        scaled = np.broadcast_arrays(1.0, *((point[c] - m) / s for c, (m, s) in scales.items()))
        return np.transpose([a * b for a, b in combinations_with_replacement(scaled, 2)])

    def exact_fit(basis: Array, values: Array) -> Array | None:
        if values.size != len(basis) or basis.ndim != 2 or not np.isfinite(basis).all():
            return None
        weights, _, rank, _ = np.linalg.lstsq(basis, y := values.ravel(), rcond=1e-10)
        is_exact = rank == len(weights) and norm(y - basis @ weights) <= 1e-10 * norm(y)
        return weights if is_exact else None

    if (weights := exact_fit(monomials(data), sample.rows.values[name])) is None:
        return None
    # Any function of three values is a quadratic, so the runs alone prove nothing.
    points = scattered(10 * len(weights), len(columns)).T
    made_up = {c: m + s * u for (c, (m, s)), u in zip(scales.items(), points)}
    if exact_fit(monomials(made_up), values_at(variable, made_up)) is None:
        return None
    return lambda point: monomials(point) @ weights


def scattered(count: int, width: int) -> Array:
    """Points between -1 and 1 with no pattern."""
    return np.sin(np.arange(1, count * width + 1) ** 2).reshape(count, width)


def columns_of(rows: Rows, names: Sequence[str]) -> list[Array]:
    return [rows.pick(rows.frame.column(name).values) for name in names]


def ranges(model: Estimate, columns: Sequence[str]) -> Array:
    """A row of the least values and one of the greatest. Without rows, see `range_note`."""
    if model.sample is not None:
        return model.sample.fold(model.design, partial(_extremes, columns), _wider)
    return np.transpose([_likely_range(model, column) for column in columns])


def _likely_range(model: Estimate, column: str) -> Array:
    """The mean ± 2 SD, as far as the formula has values: those of log(x) end at zero."""
    mean, std = _moments(model, column)
    x = mean + std * np.linspace(-2, 2, 101)
    x = np.union1d(x, np.clip(0, x[0], x[-1]))  # where 1 / x has its pole
    for name, variable in model.design.inputs.items():
        is_alone = variable.levels is None and variable.spec.all_columns() == (column,)
        if is_alone and can_be_placed(model.design, name):
            gaps = x[np.isnan(values_at(variable, {column: x})).any(axis=1)]
            x = x[between_gaps(x, gaps, mean, mean)]
    return np.asarray(x[[0, -1]])


def between_gaps(x: Array, gaps: Array, low: float, high: float) -> Array:
    """Which of x lie short of the first gap below ``low``, and of the first above ``high``."""
    first, last = gaps[gaps < low].max(initial=-np.inf), gaps[gaps > high].min(initial=np.inf)
    return np.asarray((first < x) & (x < last))


def range_note(model: Estimate) -> str | None:
    if model.sample is not None:
        return None
    return "This saved fit has no rows, so the data's range is taken as their mean ± 2 SD."


def _extremes(columns: Sequence[str], rows: Rows) -> Array:
    values = columns_of(rows, columns)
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
