"""Calibration: the value of the one predictor that gave a reading.

The estimate is where the curve equals the reading, and the limits are where the prediction
interval's limits do. Each is bracketed on a grid and found by bisection, so any curve will serve.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.covariates import value_text
from betahat.analysis.tests import covariance_note
from betahat.core.estimate import Estimate
from betahat.core.functions import Functions, estimates
from betahat.errors import DataError, ModelError, listing, require_alpha, warn
from betahat.inputs.data.frame import frame_of
from betahat.inputs.design import blocks, centering
from betahat.inputs.design.reference_values import can_be_placed, values_at
from betahat.inputs.design.rows import Rows
from betahat.models.linear.planning.predictors import (
    between_gaps,
    quadratic_of,
    range_note,
    ranges,
    require_plain,
)
from betahat.numerics.arrays import Array, spans
from betahat.numerics.distributions import t_quantile
from betahat.output import numbers
from betahat.output.document import Line
from betahat.output.table import Table, notes

_STEPS = 257
_READINGS_AT_ONCE = 2_000


class _Curve:
    """The fit along its one column, on a grid that reaches far past the standards."""

    def __init__(self, model: Estimate, column: str, alpha: float) -> None:
        self.model, self.column, self.alpha = model, column, alpha
        self.variables = {name: _evaluator(model, name) for name in model.design.inputs}
        self.low, self.high = low, high = ranges(model, [column])[:, 0]
        beyond = (high - low) * 2.0 ** np.arange(-8, 40, 0.25)
        parts = [low - beyond, np.linspace(low, high, _STEPS), high + beyond, [0.0]]
        if low > 0:  # standards often span decades, and a logarithm ends at zero
            parts += [np.geomspace(low, high, _STEPS), low * 0.5 ** np.arange(60)]
        grid = np.unique(np.concatenate(parts))
        grid = grid[np.append(True, np.diff(grid) > 1e-9 * abs(grid[1:]).clip(max=high - low))]
        heights, among = self.at(grid)[0], (low <= grid) & (grid <= high)
        unbroken = between_gaps(grid, grid[np.isnan(heights)], low, high)
        # Where the curve does not move, rounding would make it seem to turn.
        still = abs(np.diff(heights, prepend=np.nan)) <= 1e-12 * abs(heights[among]).max(initial=0)
        self.grid = grid[unbroken & (among | ~still)]
        self.heights, self.errors, self.quantiles = self.at(self.grid)
        middles = (self.grid[1:] + self.grid[:-1]) / 2
        self.inside = (low < middles) & (middles < high)  # by step of the grid
        if not self.inside.any() or np.isnan(self.heights).any():
            raise ModelError(
                f"The standards cannot estimate the curve between their values of {column}. Drop "
                "the aliased terms, or add standards."
            )

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The fitted values, their errors and t quantiles; NaN where the curve is undefined."""
        model, design = self.model, self.model.design
        values = {name: evaluate({self.column: x}) for name, evaluate in self.variables.items()}
        values = {name: v.ravel() if v.size == len(x) else v for name, v in values.items()}
        rows = Rows(frame_of([], [], pd.RangeIndex(len(x))), None, len(x), values)
        columns = np.vstack([block.copy() for _, block in blocks.design_blocks(design, rows)])
        constants = np.full(len(x), centering.response_center(design, model.response))
        functions = Functions(columns, constants + sum(values[name] for name in design.offsets))
        df = model.error_model.df_of(functions.coordinates(model.solution))
        return *estimates(model, functions), np.broadcast_to(t_quantile(self.alpha / 2, df), len(x))

    def _continued(self) -> Array:
        """The steps beyond the standards, as far as the curve keeps its direction."""
        rises, steps = np.diff(self.heights), np.flatnonzero(self.inside)
        before, after = rises[steps[0] :: -1], rises[steps[-1] :]
        left, right = (
            np.logical_and.accumulate(r * np.sign(r[0]) >= 0)[1:] for r in (before, after)
        )
        return np.concatenate([left[::-1], np.zeros(len(steps), dtype=bool), right])

    def invert(self, y: Array, sd: Array) -> Array:
        """For readings with these SDs: columns of solutions found, estimates, and both limits."""
        above = self.heights > y[:, None]
        crossings = above[:, 1:] != above[:, :-1]
        within = (crossings & self.inside).any(axis=1, keepdims=True)
        crossings &= np.where(within, self.inside, self._continued())
        count, step = crossings.sum(axis=1), crossings.argmax(axis=1)
        side = above[np.arange(len(y)), step]
        x = _bisect(lambda x: (self.at(x)[0] > y) == side, self.grid[step], self.grid[step + 1])
        jumps = ~(abs(self.at(x)[0] - y) <= 0.01 * abs(np.diff(self.heights))[step])
        count[(count == 1) & jumps] = 0

        def excluded(y: Array, sd: Array, heights: Array, errors: Array, quantiles: Array) -> Array:
            return np.asarray(abs(heights - y) > quantiles * np.hypot(errors, sd))

        ruled_out = excluded(y[:, None], sd[:, None], self.heights, self.errors, self.quantiles)
        limits = []
        for sign in (-1, 1):
            grid, candidates = self.grid[::sign], ruled_out[:, ::sign]
            candidates = candidates & (sign * (grid - x[:, None]) > 0)
            limit = _bisect(lambda x: ~excluded(y, sd, *self.at(x)), x, grid[candidates.argmax(1)])
            limits.append(np.where(candidates.any(axis=1), limit, sign * np.inf))
        found = np.column_stack([x, *limits])
        # A slope that may be zero leaves two rays, and only the whole line holds both.
        rays = np.isinf(found).any(axis=1) & ~ruled_out[:, [0, -1]].any(axis=1)
        found[rays, 1:] = -np.inf, np.inf
        found[np.isnan(sd), 1:] = found[count != 1] = np.nan
        return np.column_stack([count, found])


def _bisect(holds: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """Where a condition that holds at ``start`` and fails at ``end`` stops holding."""
    for _ in range(60):
        middle = (start + end) / 2
        held = holds(middle)
        start, end = np.where(held, middle, start), np.where(held, end, middle)
    return start


def _predictor(model: Estimate) -> str:
    model.require_unabsorbed("calibrate()", "Fit the standards of each group alone.")
    design = model.design
    read = dict.fromkeys(c for v in design.inputs.values() for c in v.spec.all_columns())
    if design.layout.factors or len(read) != 1:
        raise ModelError(
            "calibrate() needs a curve in one column of numbers, and no factor, as in "
            f"bh.ols('signal ~ dose'). This fit has {listing(design.inputs) or 'no predictor'}."
        )
    require_plain(design, list(read))
    return next(iter(read))


def _evaluator(model: Estimate, name: str) -> Callable[[Mapping[str, Array]], Array]:
    if can_be_placed(model.design, name):
        return partial(values_at, model.design.variables[name])
    if (quadratic := quadratic_of(model, name)) is None:
        raise ModelError(
            f"{name} cannot be computed for a new value, so there is no curve to read. To centre "
            "or scale, use center(x) or scale(x)."
        )
    return quadratic


def _numbers(given: Any, name: str) -> Array:
    try:
        values = pd.Series(given if pd.api.types.is_list_like(given) else [given])
        return values.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a number, or a list of numbers.") from None


def _reading_sds(model: Estimate, weights: Any, count: int) -> Array:
    if weights is None and model.totals.weighting != "none":
        warn("The readings are taken to have weight 1. Pass weights= to say what they have.")
    precisions = _numbers(1.0 if weights is None else weights, "weights")
    if len(precisions) not in (1, count) or not (precisions > 0).all():
        raise DataError("weights must be a positive number, or one for each reading.")
    return np.broadcast_to(model.sigma / np.sqrt(precisions), count)


def calibrate(model: Estimate, y: Any, alpha: float, weights: Any) -> Table:
    require_alpha(alpha)
    column, readings = _predictor(model), _numbers(y, "y")
    both_labelled = isinstance(y, pd.Series) and isinstance(weights, pd.Series)
    if both_labelled and not weights.index.equals(y.index):
        raise DataError("weights must have the readings' index, in the same order.")
    sds, curve = _reading_sds(model, weights, len(readings)), _Curve(model, column, alpha)
    parts = (curve.invert(readings[s], sds[s]) for s in spans(len(readings), _READINGS_AT_ONCE))
    count, x, lower, upper = np.vstack([np.empty((0, 4)), *parts]).T
    index = y.index if isinstance(y, pd.Series) else pd.Index(readings, name=model.response)
    frame = pd.DataFrame({"estimate": x, "lower": lower, "upper": upper}, index)
    outside = abs(x - x.clip(curve.low, curve.high)) > 1e-9 * (curve.high - curve.low)
    unbounded = np.isinf(lower) | np.isinf(upper)
    standards = f"{column} from {value_text(curve.low, None)} to {value_text(curve.high, None)}"
    if model.sample is None:
        standards += ", as far as a saved fit can tell"
    cases = {
        f"Outside the standards ({standards}), and so extrapolated": outside,
        "NaN, as the curve never reaches the reading": (count == 0) & ~np.isnan(readings),
        f"NaN, as the curve turns, and several values of {column} give the reading": count > 1,
        "A limit is infinite, as the curve is too flat, short or uncertain to bound it": unbounded,
    }
    reasons = [
        f"{text}: {model.response} = "
        f"{listing([numbers.format_number(value) for value in readings[which]], quote=False)}."
        for text, which in cases.items()
        if which.any()
    ]
    if model.df_resid <= 0:
        reasons.append("No residual degrees of freedom remain, so the limits are NaN.")
    for reason in reasons:
        warn(reason)
    rule = f"Between the limits, the {100 * (1 - alpha):g}% prediction interval holds the reading."
    after = notes(rule, covariance_note(model), range_note(model), *reasons)
    return Table(frame, [Line(f"{column} for each reading of {model.response}", "title")], after)
