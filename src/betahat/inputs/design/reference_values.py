"""The value of each numeric variable when the data's columns stand at their means."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, warn
from betahat.inputs.data.columns import all_finite, by_row
from betahat.inputs.data.frame import frame_of
from betahat.inputs.design.probes import change_of_meaning
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.formula.learning import Moments
from betahat.inputs.formula.variables import evaluate
from betahat.numerics.arrays import EPS, Array


class Means(NamedTuple):
    """What is needed to place the covariates. Those of chunks merge."""

    # Of the numeric variables, and of the values that their numeric columns have.
    variables: dict[str, Moments]
    columns: dict[str, Moments]

    def merge(self, other: "Means") -> "Means":
        return Means(*map(_merged, self, other))


def _merged(one: dict[str, Moments], other: dict[str, Moments]) -> dict[str, Moments]:
    return other | {n: m.merge(other[n]) if n in other else m for n, m in one.items()}


def take_means(design: Design, rows: Rows) -> Means:
    """A sum of plain columns has none: it has no marginal means, and its slopes are constant."""
    numeric = {n: v for n, v in design.inputs.items() if v.levels is None}
    additive = all(subterm.plain for term in design.layout.predictors for subterm in term.subterms)
    if additive and all(variable.spec.column is not None for variable in numeric.values()):
        return Means({}, {})
    sources = {
        source
        for variable in numeric.values()
        if variable.spec.column is None
        for source in variable.spec.all_columns()
        if design.kinds.get(source) in ("number", "date", "duration")
    }
    columns = {}
    for name in sources:
        values, counts = rows.pick(rows.frame.column(name).values), rows.freq_weights
        if not all_finite(values):  # the variable fills in missing values
            known = ~by_row(~np.isfinite(values))
            values, counts = values[known], None if counts is None else counts[known]
        if len(values):
            columns[name] = Moments.of(values, counts)
    return Means({n: Moments.of(rows.values[n], rows.freq_weights) for n in numeric}, columns)


def can_be_placed(design: Design, name: str) -> bool:
    """Whether a variable can be computed from one row of numbers, with days for dates.

    Built-in functions read a date as days, but ``pd.to_numeric(t)`` counts in the date's own unit.
    """
    variable = design.variables[name]
    return (
        bool(variable.spec.all_columns())
        and not variable.reads_other_rows
        and all(
            part.pointwise or all(design.kinds.get(column) == "number" for column in part.columns)
            for part in variable.spec.walk()
        )
    )


def find_reference_values(design: Design, means: Means) -> dict[str, Array]:
    """As in emmeans, log(x) stands at the log of x's mean.

    A variable that cannot be computed from one row of means stands at its own mean. The columns'
    means and standard deviations are kept too, for slopes and for values that a user chooses.
    """
    row = [m.mean if m.mean.size == 1 else m.mean[None] for m in means.columns.values()]
    frame = frame_of(list(means.columns), row, pd.RangeIndex(1))
    values = {
        moments_key(name): np.append(m.mean, m.std())
        for name, m in means.columns.items()
        if m.mean.size == 1
    }
    for name, moments in means.variables.items():
        variable, values[name] = design.variables[name], moments.mean
        sources = variable.spec.all_columns()
        if change := change_of_meaning(variable.spec):
            warn(f"{change} In marginal means it stands at its own mean.")
        elif can_be_placed(design, name) and all(source in frame for source in sources):
            with suppress(BetahatError):
                value = evaluate(variable.spec, frame).values.ravel()
                if value.shape == moments.mean.shape and np.isfinite(value).all():
                    values[name] = value
    return values


# A numeric variable as a function of the data's columns: its value at a point, and its derivative.
#
# A variable may be any code, so its derivative is found numerically. The quotient (f(x + h) - f(x))
# / h is a power series in h. Halving h again and again, and eliminating the first powers
# (Richardson's extrapolation), gives estimates that first converge and then drown in rounding; the
# one that best agrees with its neighbours is taken. Each side is done alone, so that a spline has a
# slope at its boundary, and a corner or a jump is noticed.


_HALVINGS = 44
_POWERS_ELIMINATED = 4


def moments_key(column: str) -> str:
    """Where the reference values hold a column's mean and standard deviation."""
    return f"<moments of {column}>"


def value_at(variable: Variable, point: Mapping[str, float]) -> Array:
    """The variable's ``width`` values where its columns stand at ``point``; NaN if it has none."""
    return values_at(variable, {name: np.array([value]) for name, value in point.items()}).ravel()


def derivative_at(variable: Variable, point: Mapping[str, float], column: str, std: float) -> Array:
    """NaN where there is none. ``std`` is the column's, and sets the length of the steps."""
    if variable.spec.column == column:
        return np.ones(1)
    x = point[column]
    steps = np.ldexp(1.0, math.frexp(std or abs(x) or 1.0)[1] - 3 - np.arange(_HALVINGS))
    (left, left_error), (right, right_error) = (
        _one_sided(variable, point, column, x + sign * steps) for sign in (-1, 1)
    )
    slope = np.where(left_error < right_error, left, right)
    size = np.abs(slope) + 1e-3 * np.abs(value_at(variable, point)) / steps[0]
    # Beside a jump or a vertical tangent the estimates never settle.
    errors = np.where(np.isnan([left, right]), 0.0, [left_error, right_error])
    unsettled = errors.max(axis=0) > 1e-6 * size + 1e-12 * _reach(variable, point, column, steps)
    corner = np.abs(left - right) > 1e-6 * size + 100 * errors.sum(axis=0)
    return np.where(unsettled | corner, np.nan, slope)


def _reach(variable: Variable, point: Mapping[str, float], column: str, steps: Array) -> Array:
    """The steepest of the two longest chords: a scale for a slope that is itself zero."""
    ends = [value_at(variable, {**point, column: point[column] + s * steps[0]}) for s in (-1, 1)]
    return np.asarray(np.nan_to_num(np.abs(ends - value_at(variable, point))).max(0) / steps[0])


def _one_sided(
    variable: Variable, point: Mapping[str, float], column: str, places: Array
) -> tuple[Array, Array]:
    """The slope towards ``places``, and a bound on its error; NaN and inf if there is none."""
    places = np.append(point[column], places)
    columns = {name: np.full(len(places), value) for name, value in point.items()}
    values = values_at(variable, columns | {column: places})
    steps = (places[1:] - places[0])[:, None]
    with np.errstate(all="ignore"):
        slopes = (values[1:] - values[0]) / steps
        rounding = 8 * EPS * (np.abs(values[1:]) + np.abs(values[0])) / np.abs(steps)
        for power in range(1, _POWERS_ELIMINATED + 1):
            slopes = slopes[1:] + np.diff(slopes, axis=0) / (2**power - 1)
        changes = np.abs(np.diff(slopes, axis=0))
        errors = np.maximum(changes[1:], changes[:-1]) + rounding[_POWERS_ELIMINATED + 1 : -1]
    errors[~np.isfinite(errors)] = np.inf
    best, each = errors.argmin(axis=0), np.arange(variable.width)
    error = errors[best, each]
    return np.where(np.isinf(error), np.nan, slopes[best + 1, each]), error


def values_at(variable: Variable, columns: Mapping[str, Array]) -> Array:
    """Rows by ``width``. One row that is refused, as beyond a spline's bounds, spoils no other."""
    size = len(next(iter(columns.values())))
    frame = frame_of(list(columns), list(columns.values()), pd.RangeIndex(size))
    try:
        result = evaluate(variable.spec, frame)
        if result.levels is None and result.values.size == size * variable.width:
            values = result.values.reshape(size, -1)
            return np.where(np.isfinite(values), values, np.nan)
    except BetahatError:
        if size > 1:
            halves = (slice(size // 2), slice(size // 2, None))
            return np.vstack(
                [values_at(variable, {n: x[half] for n, x in columns.items()}) for half in halves]
            )
    return np.full((size, variable.width), np.nan)
