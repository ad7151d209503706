"""Planned contrasts, comparisons with a control, and simple effects."""

import datetime
import math
import numbers
from collections.abc import Hashable, Iterator, Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.comparisons import (
    ADJUSTMENTS,
    Comparisons,
    adjusted_tests,
    labelled,
    look_of,
    operands,
)
from betahat.analysis.covariates import At
from betahat.analysis.grid import Grid, Names, cell_labels, reference_level
from betahat.analysis.means import Factors, Family, Means, require_levels
from betahat.analysis.tests import (
    SIDES,
    adjusted_columns,
    error_notes,
    f_frame,
    singular_note,
)
from betahat.core.equations import Equations, independent
from betahat.core.estimate import Estimate
from betahat.core.functions import (
    NO_TEST,
    Functions,
    Wald,
    estimable_part,
    estimates,
    of_params,
    stack,
    wald,
)
from betahat.errors import (
    BetahatError,
    ModelError,
    listing,
    require_alpha,
    require_choice,
    suggestion,
    warn,
)
from betahat.inputs.data.columns import sorted_levels
from betahat.inputs.data.hints import warn_of_order
from betahat.inputs.formula.factors import labels_of, matched
from betahat.inputs.sample import InMemory
from betahat.numerics.arrays import Array, norm, norms, ratio
from betahat.numerics.largest_t import LargestT
from betahat.numerics.rank import dependence
from betahat.output.document import Line
from betahat.output.look import F_HEADINGS
from betahat.output.table import Table, notes


def contrast(
    model: Estimate,
    factors: Factors,
    contrasts: Any,
    by: Factors | None,
    adjust: str,
    alpha: float,
    at: At,
    scale: str,
) -> Table:
    require_choice("adjust", adjust, [name for name in ADJUSTMENTS if name != "tukey"])
    require_alpha(alpha)
    means = Means(model, factors, by, at)
    comparisons, unbalanced = Comparisons(means, model.link_for(scale)), dict[str, None]()
    for family in comparisons.families():
        names, weights = contrast_weights(contrasts, family.levels, comparisons.sign)
        functions, totals = _combined(family.functions, weights)
        unbalanced |= {name: None for name, total in zip(names, totals) if total}
        coordinates = functions.coordinates(model.solution)
        values, errors = estimates(model, functions)
        errors[np.isnan(values)] = np.nan
        rank = len(dependence(weights.T)[0]) if adjust == "scheffe" and names else 1
        df = model.error_model.df_of(coordinates)
        frame = adjusted_tests(names, values, errors, df, adjust, alpha, rank)
        comparisons.add(family, frame, coordinates)
    caution = None
    if unbalanced:
        require_levels(model, "A contrast whose weights do not sum to zero")
        warn(
            caution := f"The weights of {listing(unbalanced)} do not sum to zero, so the test is "
            "of a combination of the means and not of a difference among them."
        )
    how = ADJUSTMENTS[adjust]
    if adjust == "scheffe":
        how += " for all combinations of these contrasts"
    frame, after, look = comparisons.join(how, alpha, _trend_note(contrasts, family), caution)
    title = Line(f"Contrasts of {comparisons.response} by {', '.join(means.factors)}", "title")
    return Table(frame, [title], after, look)


def _combined(means: Functions, weights: Array) -> tuple[Functions, Array]:
    """The contrasts, and the sums of their weights."""
    totals = weights.sum(axis=1)
    totals[np.abs(totals) <= 1e-12 * np.abs(weights).sum(axis=1)] = 0.0
    # What the means share then cancels exactly, however large it is.
    first, rest = means.take(np.array([0])), means.less(0)
    functions = stack(first, rest).combine(np.column_stack([totals, weights]))
    # Rounding would be tested like any other multiple of a coefficient.
    sizes = np.abs(weights) @ (np.abs(means.rows) + np.abs(first.rows))
    functions.rows[np.abs(functions.rows) <= 1e-14 * sizes] = 0.0
    return functions, totals


def _trend_note(contrasts: Any, family: Family) -> str | None:
    if contrasts != "poly":
        return None
    if level_values(family.levels) is not None:
        return "Orthogonal trends of unit length, spaced by the levels' values."
    labels = cell_labels(family.levels)
    order = listing(labels, 12, quote=False)
    warn_of_order(family.levels.name, labels)
    return f"Orthogonal trends of unit length, with equal steps in the order {order}."


def dunnett(
    model: Estimate,
    factors: Factors,
    control: Any,
    by: Factors | None,
    alternative: str,
    alpha: float,
    at: At,
    scale: str,
) -> Table:
    require_choice("alternative", alternative, SIDES)
    require_alpha(alpha)
    means = Means(model, factors, by, at)
    comparisons, empty = Comparisons(means, model.link_for(scale)), []
    for family in comparisons.families():
        levels = family.levels
        place = _default_control(model, levels) if control is None else find_level(control, levels)
        labels, others = operands(levels, comparisons.sign), np.delete(range(len(levels)), place)
        functions = family.functions.less(place).take(others)
        coordinates = functions.coordinates(model.solution)
        df = np.broadcast_to(model.error_model.df_of(coordinates), len(others))
        columns = _dunnett_columns(model, functions, df, alternative, alpha)
        names = [f"{labels[other]} {comparisons.sign} {labels[place]}" for other in others]
        comparisons.add(family, labelled(columns, df, names), coordinates)
        if np.isnan(columns["estimate"]).all() and _is_empty(model, family.cells[[place]]):
            empty += cell_labels(family.cells[[place]])
    remarks = [f"The control has no rows in {listing(empty, quote=False)}."] if empty else []
    if control is None:
        remarks += _passed_over(model, means.named)
    for remark in remarks:
        warn(remark)
    side = f"Alternative: a level's mean {SIDES[alternative]} the control's."
    frame, after, look = comparisons.join("Dunnett's adjustment", alpha, side, *remarks)
    title = f"Comparisons of {comparisons.response} with a control, by {', '.join(means.factors)}"
    return Table(frame, [Line(title, "title")], after, look)


def _default_control(model: Estimate, levels: "pd.Index[Any]") -> int:
    """The first cell that has each factor at the reference level of its coefficients."""
    matches = np.ones(len(levels), dtype=bool)
    for name in model.design.layout.factors.keys() & levels.names:
        reference = reference_level(model.design, name)
        if reference != model.design.levels(name)[0] and reference is not None:
            matches &= [level == reference for level in levels.get_level_values(name)]
    return int(matches.argmax())


def _is_empty(model: Estimate, cell: "pd.Index[Any]") -> bool:
    design = model.design
    names = tuple(name for name in design.layout.factors if name in cell.names)
    place = tuple(design.levels(name).index(cell.get_level_values(name)[0]) for name in names)
    if isinstance(model.sample, InMemory):  # a member of many fits has the levels of them all
        codes = model.sample.rows.values
        return not np.all([codes[name] == code for name, code in zip(names, place)], axis=0).any()
    return not Grid(model).occupied(names)[place]


def _passed_over(model: Estimate, names: Names) -> Iterator[str]:
    """Where the level that was meant to come first has no rows, so that another is the control."""
    design, sample = model.design, model.sample
    for name in (name for name in names if name in design.layout.factors):
        spec, levels = design.variables[name].spec, design.levels(name)
        meant = spec.levels and matched(spec.levels, levels)
        if meant is None and spec.column is not None and isinstance(sample, InMemory):
            column = labels_of(sample.rows.frame.raw(spec.column))
            if column.kind == "category":
                meant = column.levels
            elif model.totals.n_dropped or sample.fit_options.row_options.weights is not None:
                meant = sorted_levels(column.levels or ())
        if meant and spec.contrast is None and matched(meant[:1], levels)[0] not in levels:
            yield (
                f"The first level of {name}, {meant[0]!r}, has no rows in this fit, so the control "
                f"is {levels[0]!r}. Choose it with control=."
            )


def _dunnett_columns(
    model: Estimate, functions: Functions, df: Array, alternative: str, alpha: float
) -> dict[str, Array]:
    """The family is the comparisons that have a test, with their own correlations."""
    values, errors = estimates(model, functions)
    errors[np.isnan(values)] = np.nan
    statistics = ratio(values, errors)
    tested = ~np.isnan(statistics)
    p_values, critical = np.full(len(values), np.nan), np.where(errors == 0, 0.0, np.nan)
    if tested.any():
        root = model.error_model.cov_root_of(functions.take(tested).coordinates(model.solution))
        root = root / norms(root, axis=1)[:, None]
        largest = LargestT(root @ root.T, two_sided=alternative == "two-sided")
        signed = {"two-sided": np.abs(statistics), "less": -statistics, "greater": statistics}
        p_values = largest.upper_tail(signed[alternative], df)
        distinct, place = np.unique(df[tested], return_inverse=True)
        critical[tested] = largest.quantile(alpha, distinct)[place]
    return adjusted_columns(values, errors, statistics, p_values, critical, alternative)


def simple_effects(model: Estimate, factors: Factors, by: Factors, at: At) -> Table:
    means = Means(model, factors, by, at)
    if not means.by:
        raise ModelError(
            "Simple effects need by=, a factor to hold. For a main effect see anova()."
        )
    tests, used = [], []
    for family in means.families():
        differences = family.functions.less(0).take(np.arange(1, len(family.levels)))
        tests.append(_all_zero(model, differences))
        used.append(model.error_model.note_of(differences.coordinates(model.solution)))
    sizes = np.array(means.family_sizes)
    index = means.cells[np.cumsum(sizes) - 1].droplevel(
        list(range(len(means.by), means.cells.nlevels))
    )
    frame = f_frame(tests, index).astype({"df_denom": float})
    reasons = []
    if (fewer := frame["df"].to_numpy() < sizes - 1).any():
        reasons.append(
            f"Fewer df than usual at {listing(cell_labels(index[fewer]), quote=False)}: only "
            "differences that are estimable, and that the model does not fix, are tested. If it "
            "makes the means differ, there is no test."
        )
    untested = frame["statistic"].isna() & (frame["df"] > 0)
    if untested.any() and model.undefined_reason() is None:
        reasons.append(singular_note(model))
    for reason in reasons:
        warn(reason)
    if alone := listing(cell_labels(index[sizes == 1]), quote=False):
        reasons.append(f"Only one level, and so no test, at {alone}.")
    after = notes(
        *means.remarks,
        "Each row tests that the means are equal, with no adjustment for the other rows.",
        *error_notes(model, used),
        *reasons,
    )
    title = (
        f"Simple effects of {', '.join(means.factors)} on {model.response}, at each "
        f"{':'.join(means.by)}"
    )
    return Table(frame, [Line(title, "title")], after, look_of(frame, **F_HEADINGS))


def _all_zero(model: Estimate, functions: Functions) -> Wald:
    """The test of what is estimable and free in functions that may depend on each other."""
    solution, held = model.solution, model.solution.restrictions
    if not len(functions.rows) or np.isnan(functions.constants).any():
        return NO_TEST
    known = None
    if held is not None:
        fixed = of_params(solution, held.matrix, held.values)
        known = Equations(fixed.rows, -fixed.constants, held.labels)
    equations = Equations(functions.rows, -functions.constants, ("",) * len(functions.rows))
    try:
        free = independent(equations, known)[0]
    except ModelError:  # the model itself makes the means differ
        return Wald(0, math.nan, math.nan, math.nan)
    estimable = estimable_part(solution, Functions(free.matrix, -free.values))[0]
    return wald(model, estimable)


# The weights of contrasts on a family's levels, from what the user wrote.


_TIMES = (datetime.date, datetime.timedelta)
_TRENDS = ("linear", "quadratic", "cubic", "quartic")


def contrast_weights(contrasts: Any, levels: "pd.Index[Any]", sign: str) -> tuple[list[str], Array]:
    """The contrasts' names, and a row of weights for each."""
    if isinstance(contrasts, Mapping) and contrasts:
        rows = [_read_weights(str(name), given, levels) for name, given in contrasts.items()]
        return list(map(str, contrasts)), np.array(rows)
    if not (isinstance(contrasts, str) and contrasts in ("consecutive", "poly")):
        raise BetahatError(
            "contrasts must be 'consecutive', 'poly', or a dict of names and weights, such as "
            "{'treated - control': [-1, 0.5, 0.5]}."
        )
    if contrasts == "consecutive":
        if levels.inferred_type == "string":
            warn_of_order(levels.name, levels.tolist())
        labels = operands(levels, sign)
        names = [f"{later} {sign} {earlier}" for earlier, later in pairwise(labels)]
        return names, np.diff(np.eye(len(levels)), axis=0)
    if levels.nlevels > 1:
        raise ModelError("Trends run along one factor. Name one, and put the others in by=.")
    names = [*_TRENDS, *(f"degree {degree}" for degree in range(len(_TRENDS) + 1, len(levels)))]
    values = level_values(levels)
    return names[: len(levels) - 1], _trends(np.arange(len(levels)) if values is None else values)


def level_values(levels: "pd.Index[Any]") -> Array | None:
    """The levels as numbers, if they are numbers, dates or durations."""
    if all(isinstance(level, pd.Period) for level in levels):
        levels = pd.Index([level.ordinal for level in levels])
    elif any(all(isinstance(level, kind) for level in levels) for kind in _TIMES):
        levels = pd.Index([(level - levels[0]) / datetime.timedelta(days=1) for level in levels])
    if not all(isinstance(level, numbers.Real | Decimal) for level in levels):
        return None
    values = np.array(levels, dtype=float)
    return values if np.isfinite(values).all() else None


def _trends(values: Array) -> Array:
    """Orthonormal polynomials by Stieltjes' recurrence; raw powers would lose the high degrees."""
    centered = values - values.mean()
    basis = np.full((len(values), len(values)), len(values) ** -0.5)
    for degree in range(1, len(values)):
        trend, lower = centered * basis[degree - 1], basis[:degree]
        for _ in range(2):
            trend -= (lower @ trend) @ lower
        basis[degree] = trend / norm(trend)
    basis[np.abs(basis) < 1e-14] = 0.0  # so that a trend can skip an empty cell
    return basis[1:]


def find_level(level: Any, levels: "pd.Index[Any]") -> int:
    """The place of a level that is given as itself or as its label."""
    labels = cell_labels(levels)
    for known in (levels.tolist(), labels):
        if not isinstance(level, np.ndarray | pd.Series) and level in known:
            return known.index(level)
    if str(level) in labels:
        return labels.index(str(level))
    parts = level if isinstance(level, tuple) else (level,)
    if len(parts) == levels.nlevels and all(isinstance(part, Hashable) for part in parts):
        each = (levels.unique(depth).tolist() for depth in range(levels.nlevels))
        cell = tuple(matched([part], known)[0] for part, known in zip(parts, each))
        if (found := cell if levels.nlevels > 1 else cell[0]) in levels.tolist():
            return levels.tolist().index(found)
    factors = ":".join(map(str, levels.names))
    raise ModelError(
        f"{factors} has no level {level!r} in the rows used. {suggestion(str(level), labels)}"
    )


def _read_weights(name: str, given: Any, levels: "pd.Index[Any]") -> Array:
    by_level = isinstance(given, Mapping | pd.Series)
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        by_level = set(given.index) <= set(levels)
    try:
        weights = np.array([w for _, w in given.items()] if by_level else given, dtype=float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.ndim != 1 or not np.isfinite(weights).all() or not weights.any():
        raise BetahatError(
            f"The weights of {name!r} must be numbers, not all zero: a list in the order of the "
            "levels, or a dict by level."
        )
    if by_level:
        places = [find_level(level, levels) for level, _ in given.items()]
        if len(set(places)) < len(places):
            raise BetahatError(f"The weights of {name!r} name a level twice.")
        return np.bincount(places, weights, len(levels))
    if len(weights) != len(levels):
        raise ModelError(
            f"{name!r} has {len(weights)} weights for the {len(levels)} levels "
            f"{listing(cell_labels(levels), 12)}. Give one for each, or a dict by level."
        )
    return weights
