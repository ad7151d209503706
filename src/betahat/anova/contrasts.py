"""Planned contrasts, comparisons with a control, and simple effects."""

import math
from typing import Any

import numpy as np
import pandas as pd

from betahat.anova.comparisons import ADJUSTMENTS, Collector, adjusted_tests, labelled, look_of
from betahat.anova.contrast_weights import contrast_weights, find_level, level_values
from betahat.anova.covariates import At
from betahat.anova.families import Factors, Family, Means, error_notes, require_levels
from betahat.anova.grid import cell_labels
from betahat.anova.largest_t import LargestT
from betahat.arrays import Array, norms, ratio
from betahat.errors import ModelError, listing, require_alpha, require_choice, warn
from betahat.estimate.model import Model
from betahat.inference import hypotheses, linear
from betahat.inference.equations import Equations
from betahat.inference.linear import Functions, Wald
from betahat.report.document import Line
from betahat.report.table import F_HEADINGS, Table, notes
from betahat.solvers.rank import dependence

_SIDES = {"two-sided": "differs from", "less": "is less than", "greater": "is greater than"}


def contrast(
    model: Model,
    factors: Factors,
    contrasts: Any,
    by: Factors | None,
    adjust: str,
    alpha: float,
    at: At,
) -> Table:
    require_choice("adjust", adjust, [name for name in ADJUSTMENTS if name != "tukey"])
    require_alpha(alpha)
    means = Means(model, factors, by, at)
    collector, unbalanced = Collector(means), dict[str, None]()
    for family in means.families():
        names, weights = contrast_weights(contrasts, family.levels)
        functions, totals = _combined(family.functions, weights)
        unbalanced |= {name: None for name, total in zip(names, totals) if total}
        loadings = functions.loadings(model.solution)
        values, errors = linear.estimates(model, functions)
        rank = len(dependence(weights.T)[0]) if adjust == "scheffe" and names else 1
        df = model.error_model.df_of(loadings)
        frame = adjusted_tests(names, values, errors, df, adjust, alpha, rank)
        collector.add(family, frame, loadings)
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
    frame, after = collector.join(how, alpha, _trend_note(contrasts, family), caution)
    title = Line(f"Contrasts of {model.response} by {', '.join(means.factors)}", "title")
    return Table(frame, [title], after, look_of(frame))


def _combined(means: Functions, weights: Array) -> tuple[Functions, Array]:
    """The contrasts, and the sums of their weights."""
    totals = weights.sum(axis=1)
    totals[np.abs(totals) <= 1e-12 * np.abs(weights).sum(axis=1)] = 0.0
    # What the means share then cancels exactly, however large it is.
    first, rest = means.take(np.array([0])), means.less(0)
    functions = linear.stack(first, rest).combine(np.column_stack([totals, weights]))
    # Rounding would be tested like any other multiple of a coefficient.
    sizes = np.abs(weights) @ (np.abs(means.rows) + np.abs(first.rows))
    functions.rows[np.abs(functions.rows) <= 1e-14 * sizes] = 0.0
    return functions, totals


def _trend_note(contrasts: Any, family: Family) -> str | None:
    if contrasts != "poly":
        return None
    if level_values(family.levels) is not None:
        return "Orthogonal trends of unit length, spaced by the levels' values."
    order = listing(cell_labels(family.levels), 12, quote=False)
    return f"Orthogonal trends of unit length, with equal steps in the order {order}."


def dunnett(
    model: Model,
    factors: Factors,
    control: Any,
    by: Factors | None,
    alternative: str,
    alpha: float,
    at: At,
) -> Table:
    require_choice("alternative", alternative, _SIDES)
    require_alpha(alpha)
    means = Means(model, factors, by, at)
    collector = Collector(means)
    for family in means.families():
        place = 0 if control is None else find_level(control, family.levels)
        labels, others = cell_labels(family.levels), np.delete(np.arange(len(family.levels)), place)
        functions = family.functions.less(place).take(others)
        loadings = functions.loadings(model.solution)
        df = np.broadcast_to(model.error_model.df_of(loadings), len(others))
        columns = _dunnett_columns(model, functions, df, alternative, alpha)
        names = [f"{labels[other]} - {labels[place]}" for other in others]
        collector.add(family, labelled(columns, df, names), loadings)
    side = f"Alternative: a level's mean {_SIDES[alternative]} the control's."
    frame, after = collector.join("Dunnett's adjustment", alpha, side)
    title = f"Comparisons of {model.response} with a control, by {', '.join(means.factors)}"
    return Table(frame, [Line(title, "title")], after, look_of(frame))


def _dunnett_columns(
    model: Model, functions: Functions, df: Array, alternative: str, alpha: float
) -> dict[str, Array]:
    """The family is the comparisons that have a test, with their own correlations."""
    values, errors = linear.estimates(model, functions)
    statistics = ratio(values, errors)
    tested = ~np.isnan(statistics)
    p_values, critical = np.full(len(values), np.nan), np.where(errors == 0, 0.0, np.nan)
    if tested.any():
        root = model.error_model.cov_root_of(functions.take(tested).loadings(model.solution))
        root = root / norms(root, axis=1)[:, None]
        largest = LargestT(root @ root.T, two_sided=alternative == "two-sided")
        signed = {"two-sided": np.abs(statistics), "less": -statistics, "greater": statistics}
        p_values = largest.upper_tail(signed[alternative], df)
        distinct, place = np.unique(df[tested], return_inverse=True)
        critical[tested] = largest.quantile(alpha, distinct)[place]
    return linear.adjusted_columns(values, errors, statistics, p_values, critical, alternative)


def simple_effects(model: Model, factors: Factors, by: Factors, at: At) -> Table:
    means = Means(model, factors, by, at)
    if not means.by:
        raise ModelError(
            "Simple effects need by=, a factor to hold. For a main effect see anova()."
        )
    tests, used = [], []
    for family in means.families():
        differences = family.functions.less(0).take(np.arange(1, len(family.levels)))
        tests.append(_all_zero(model, differences))
        used.append(model.error_model.note_of(differences.loadings(model.solution)))
    sizes = np.array(means.family_sizes)
    index = means.cells[np.cumsum(sizes) - 1].droplevel(
        list(range(len(means.by), means.cells.nlevels))
    )
    frame = pd.DataFrame(tests, index)[["df", "df_denom", "statistic", "p_value"]]
    reasons = []
    if (fewer := frame["df"].to_numpy() < sizes - 1).any():
        reasons.append(
            f"Fewer df than usual at {listing(cell_labels(index[fewer]), quote=False)}: only "
            "differences that are estimable, and that the model does not fix, are tested. If it "
            "makes the means differ, there is no test."
        )
    untested = frame["statistic"].isna() & (frame["df"] > 0)
    if untested.any() and linear.undefined_reason(model) is None:
        reasons.append(linear.SINGULAR_COVARIANCE)
    for reason in reasons:
        warn(reason)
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


def _all_zero(model: Model, functions: Functions) -> Wald:
    """The test of what is estimable and free in functions that may depend on each other."""
    solution, held = model.solution, model.solution.restrictions
    if not len(functions.rows):
        return linear.NO_TEST
    known = None
    if held is not None:
        fixed = linear.of_params(solution, held.matrix, held.values)
        known = Equations(fixed.rows, -fixed.constants, held.labels)
    equations = Equations(functions.rows, -functions.constants, ("",) * len(functions.rows))
    try:
        free = hypotheses.independent(equations, known)[0]
    except ModelError:  # the model itself makes the means differ
        return Wald(0, math.nan, math.nan, math.nan)
    estimable = linear.estimable_part(solution, Functions(free.matrix, -free.values))[0]
    return linear.wald(model, estimable)
