"""t and F tests of hypotheses about the coefficients: nonlinear ones by the delta method."""

import math
from functools import partial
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
from betahat.core.equations import (
    CONSTANT,
    Equations,
    Relation,
    Weights,
    dense,
    independent,
    read_hypotheses,
)
from betahat.core.estimate import Estimate
from betahat.core.functions import (
    Functions,
    estimable,
    estimable_part,
    estimates,
    fixed_by,
    may_be_zero,
    of_params,
    wald,
)
from betahat.errors import ModelError, listing, require_alpha, require_choice, warn
from betahat.numerics.arrays import Array, nonzero
from betahat.output.document import Block, Line
from betahat.output.look import Look
from betahat.output.table import Table, notes


def restrictions_of(model: Estimate) -> Equations | None:
    held = model.solution.restrictions
    return None if held is None else Equations(held.matrix, held.values, held.labels)


def _read(model: Estimate, left: Any, right: Any) -> tuple[Equations, list[Relation]]:
    evaluate = partial(_value, model)
    return read_hypotheses(model.design.layout.names, left, right, model.design, evaluate)


def _functions(model: Estimate, forms: list[Weights]) -> Functions:
    return of_params(model.solution, *dense(forms, model.design.width))


def _value(model: Estimate, form: Weights, text: str) -> float:
    matrix, values = dense([form], model.design.width)
    _require_estimable(model, Equations(matrix, values, (text,)))
    return float(matrix[0] @ model.solution.params - values[0])


def _require_estimable(model: Estimate, equations: Equations) -> None:
    known = estimable(model.solution, of_params(model.solution, equations.matrix).rows)
    if not known.all():
        raise ModelError(
            f"{listing(equations.take(~known).labels)} is not estimable: it depends on how the "
            f"aliased {listing(model.aliased_names)} is resolved. Drop the overlapping terms, or "
            "identify them with restrict()."
        )


def _delta_notes(model: Estimate, written: list[Relation], alpha: float) -> list[str]:
    """If any hypothesis is not linear. It warns of a denominator that may be zero."""
    if not any(one.text for one in written):
        return []
    remarks = ["By the delta method, which is approximate."]
    if divisors := dict(pair for one in written for pair in one.divisors):
        doubtful = may_be_zero(model, _functions(model, list(divisors.values())), alpha)
        if texts := [text for text, doubt in zip(divisors, doubtful) if doubt]:
            remarks.append(
                f"The denominator {listing(texts, quote=False)} may be zero: its "
                f"{100 * (1 - alpha):g}% interval includes 0. The ratio may then be of any size, "
                "and its standard error and test mislead. Test a / b = 2 as a = 2 * b."
            )
            warn(remarks[-1])
    return remarks


def t_test(model: Estimate, left: Any, right: Any, alternative: str, alpha: float) -> Table:
    require_choice("alternative", alternative, SIDES)
    require_alpha(alpha)
    (equations, written), solution = _read(model, left, right), model.solution
    _require_estimable(model, equations)
    matrix, values, labels = equations
    fixed = ~matrix.any(axis=1)
    if solution.restrictions is not None:
        fixed = fixed_by(solution.restrictions.matrix, matrix)
    if fixed.any():
        raise ModelError(
            f"The left side of {labels[fixed.argmax()]!r} is a constant in this model, so there is "
            "nothing to test. If restrictions fix it, test it on the unrestricted fit."
        )
    # A tangent's constant is part of the estimate; that of a linear equation is its null value.
    is_tangent = [bool(one.text) for one in written]
    nulls: Array = np.where(is_tangent, [one.null for one in written], values)
    constants = np.where(is_tangent, [one.weights.get(CONSTANT, 0.0) for one in written], 0.0)
    functions = of_params(solution, matrix, -constants)
    coordinates = functions.coordinates(solution)
    df = model.error_model.df_of(coordinates)
    frame = t_frame(*estimates(model, functions), df, pd.Index(labels), alpha, nulls, alternative)
    detail = (
        f"Alternative: the left side {SIDES[alternative]} the right. {100 * (1 - alpha):g}% "
        f"intervals on {df_text(df, 'degrees of freedom')}."
    )
    delta = _delta_notes(model, written, alpha)
    after = notes(detail, *delta, *error_notes(model, [model.error_model.note_of(coordinates)]))
    title = Line(f"t tests of {'nonlinear' if delta else 'linear'} hypotheses", "title")
    return Table(frame, [title], after, Look(headings=t_headings(df, alternative)))


def f_test(model: Estimate, left: Any, right: Any) -> FTest:
    asked, written = _read(model, left, right)
    # Of a whole term, what is estimable is tested.
    _require_estimable(model, asked.take(np.array([one.term is None for one in written])))
    try:
        equations, _ = independent(asked, restrictions_of(model))
    except ModelError:
        if not any(one.text for one in written):
            raise
        raise ModelError(
            "The derivatives of these equations are dependent at the estimates, or zero, so the "
            "delta method cannot test them. Leave out any that the others or the restrictions fix."
        ) from None
    if not equations.labels:
        raise ModelError(
            "The hypothesis holds by construction in this model, so there is nothing to test."
        )
    delta = _delta_notes(model, written, 0.05)
    title = f"{'Nonlinear' if delta else 'Linear'} hypothesis test"
    test = test_equations(model, equations, title, *delta, *_term_notes(model, equations, written))
    if not test.df_num:
        _require_estimable(model, equations)
    return test


def _term_notes(model: Estimate, equations: Equations, written: list[Relation]) -> list[str]:
    terms, remarks = dict.fromkeys(one.term for one in written if one.term is not None), []
    for term in terms:
        if above := [t.name for t in model.design.layout.terms if t.contains(term)]:
            remarks.append(
                f"{term.name} is part of {listing(above, quote=False)}, so its own coefficients "
                "depend on the coding of the other variables. anova() tests its main effect."
            )
    if not estimable(model.solution, of_params(model.solution, equations.matrix).rows).all():
        remarks.append("Some of these coefficients are aliased: only what is estimable is tested.")
    return remarks


def test_equations(model: Estimate, equations: Equations, title: str, *remarks: str) -> FTest:
    """The F test of the estimable part of independent equations."""
    functions = of_params(model.solution, equations.matrix, equations.values)
    coordinates = functions.coordinates(model.solution)
    tested = estimable_part(model.solution, functions)[0]
    result = wald(model, _eliminated(model, tested), as_written=tested)
    reason = model.undefined_reason()
    if not result.df:
        reason = "The restrictions only identify the coefficients, so there is nothing to test."
    elif reason is None and math.isnan(result.statistic):
        warn(reason := SINGULAR_COVARIANCE)
    before: list[Block] = [
        Line(title, "title"),
        *(Line(f"  {label}", "code") for label in equations.labels),
    ]
    after = notes(*remarks, covariance_note(model), model.error_model.note_of(coordinates), reason)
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
