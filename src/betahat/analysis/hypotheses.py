"""t and F tests of linear hypotheses about the coefficients."""

import math
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.tests import (
    SIDES,
    SINGULAR_COVARIANCE,
    FTest,
    covariance_note,
    df_text,
    error_notes,
    t_frame,
    t_headings,
)
from betahat.core.equations import Equations, independent, read_equations
from betahat.core.estimate import Estimate
from betahat.core.functions import (
    Functions,
    estimable,
    estimable_part,
    estimates,
    fixed_by,
    of_params,
    wald,
)
from betahat.errors import ModelError, listing, require_alpha, require_choice, warn
from betahat.numerics.arrays import nonzero
from betahat.output.document import Block, Line
from betahat.output.look import Look
from betahat.output.table import Table, notes


def restrictions_of(model: Estimate) -> Equations | None:
    held = model.solution.restrictions
    return None if held is None else Equations(held.matrix, held.values, held.labels)


def _testable(model: Estimate, left: Any, right: Any) -> Equations:
    equations = read_equations(model.design.layout.names, left, right, model.design)
    known = estimable(model.solution, of_params(model.solution, equations.matrix).rows)
    if not known.all():
        raise ModelError(
            f"{listing([label for label, ok in zip(equations.labels, known) if not ok])} is not "
            f"estimable: it depends on how the aliased {listing(model.aliased_names)} is resolved. "
            "Drop the overlapping terms, or identify them with restrict()."
        )
    return equations


def t_test(model: Estimate, left: Any, right: Any, alternative: str, alpha: float) -> Table:
    require_choice("alternative", alternative, SIDES)
    require_alpha(alpha)
    (matrix, nulls, labels), solution = _testable(model, left, right), model.solution
    fixed = ~matrix.any(axis=1)
    if solution.restrictions is not None:
        fixed = fixed_by(solution.restrictions.matrix, matrix)
    if fixed.any():
        raise ModelError(
            f"The left side of {labels[fixed.argmax()]!r} is a constant in this model, so there is "
            "nothing to test. If restrictions fix it, test it on the unrestricted fit."
        )
    functions = of_params(solution, matrix)
    coordinates = functions.coordinates(solution)
    df = model.error_model.df_of(coordinates)
    frame = t_frame(*estimates(model, functions), df, pd.Index(labels), alpha, nulls, alternative)
    detail = (
        f"Alternative: the left side {SIDES[alternative]} the right. {100 * (1 - alpha):g}% "
        f"intervals on {df_text(df, 'degrees of freedom')}."
    )
    after = notes(detail, *error_notes(model, [model.error_model.note_of(coordinates)]))
    title = Line("t tests of linear hypotheses", "title")
    return Table(frame, [title], after, Look(headings=t_headings(df, alternative)))


def f_test(model: Estimate, left: Any, right: Any) -> FTest:
    equations, _ = independent(_testable(model, left, right), restrictions_of(model))
    if not equations.labels:
        raise ModelError(
            "The hypothesis holds by construction in this model, so there is nothing to test."
        )
    return test_equations(model, equations, "Linear hypothesis test")


def test_equations(model: Estimate, equations: Equations, title: str) -> FTest:
    """The F test of the estimable part of independent equations."""
    functions = of_params(model.solution, equations.matrix, equations.values)
    coordinates = functions.coordinates(model.solution)
    result = wald(model, _eliminated(model, estimable_part(model.solution, functions)[0]))
    reason = model.undefined_reason()
    if not result.df:
        reason = "The restrictions only identify the coefficients, so there is nothing to test."
    elif reason is None and math.isnan(result.statistic):
        warn(reason := SINGULAR_COVARIANCE)
    before: list[Block] = [
        Line(title, "title"),
        *(Line(f"  {label}", "code") for label in equations.labels),
    ]
    after = notes(covariance_note(model), model.error_model.note_of(coordinates), reason)
    df_denom = result.df_denom if result.df else model.error_model.joint_df(coordinates)
    return FTest(result.statistic, result.df, df_denom, before, after)


def _eliminated(model: Estimate, functions: Functions) -> Functions:
    """The same hypothesis after elimination, as large centres make its rows almost parallel."""
    table, lengths = np.column_stack(functions), nonzero(model.r_factor.lengths[:-1])
    for place, row in enumerate(table[:-1]):
        pivot, later = np.argmax(np.abs(row[:-1]) / lengths), table[place + 1 :]
        later -= np.outer(later[:, pivot] / row[pivot], row)
        later[:, pivot] = 0.0
    return Functions(table[:, :-1], table[:, -1])
