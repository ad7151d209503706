"""A numeric variable as a function of the data's columns: its value at a point, and its derivative.

A variable may be any code, so its derivative is found numerically. The quotient
(f(x + h) - f(x)) / h is a power series in h. Halving h again and again, and eliminating the first
powers (Richardson's extrapolation), gives estimates that first converge and then drown in
rounding; the one that best agrees with its neighbours is taken. Each side is done alone, so that a
spline has a slope at its boundary, and a corner or a jump is noticed.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from betahat.arrays import EPS, Array
from betahat.data.frame import frame_of
from betahat.design.spec import Variable
from betahat.errors import BetahatError
from betahat.formula.evaluate import evaluate

_HALVINGS = 44
_POWERS_ELIMINATED = 4


def moments_key(column: str) -> str:
    """Where the reference values hold a column's mean and standard deviation."""
    return f"<moments of {column}>"


def value_at(variable: Variable, point: Mapping[str, float]) -> Array:
    """The variable's ``width`` values where its columns stand at ``point``; NaN if it has none."""
    return _evaluate(variable, {name: np.array([value]) for name, value in point.items()}).ravel()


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
    values = _evaluate(variable, columns | {column: places})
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


def _evaluate(variable: Variable, columns: Mapping[str, Array]) -> Array:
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
                [_evaluate(variable, {n: x[half] for n, x in columns.items()}) for half in halves]
            )
    return np.full((size, variable.width), np.nan)
