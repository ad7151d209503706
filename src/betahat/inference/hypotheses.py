"""t and F tests of linear hypotheses, and the model's overall F test."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from betahat.arrays import nonzero, norm
from betahat.errors import ModelError, listing, require_alpha, require_choice, warn
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.equations import Equations, join, read_equations
from betahat.inference.linear import Wald, fixed_by
from betahat.report.document import Block, Line
from betahat.report.table import F_HEADINGS, Look, Table, notes
from betahat.solvers.rank import balancing, dependence


class FTest(Table, kind="f test"):
    """The table of one F test.

    Attributes
    ----------
    statistic, pvalue : float
    df_num, df_denom : int or float
    """

    def __init__(
        self,
        statistic: float,
        df_num: int,
        df_denom: float,
        pvalue: float,
        before: list[Block],
        after: list[Block],
    ) -> None:
        self.statistic, self.df_num, self.df_denom, self.pvalue = (
            statistic,
            df_num,
            df_denom,
            pvalue,
        )
        row = {"statistic": statistic, "df_num": df_num, "df_denom": df_denom, "p_value": pvalue}
        super().__init__(
            pd.DataFrame(row, index=["F test"]), before, after, Look(headings=F_HEADINGS)
        )


def covariance_note(model: Model) -> str | None:
    """What a reader must know of the standard errors, unless they are the classical ones."""
    remarks = []
    if (covariance := model.covariance) is not None:
        remarks.append(f"Covariance: {covariance.label}.")
        smallest = np.abs(covariance.meat_root.diagonal()).min(initial=np.inf)
        if smallest <= model.negligible_std_error and model.ssr:
            remarks.append("It is singular: where it gives no variance, errors and tests are NaN.")
    if model.solution.inequalities is not None:
        remarks.append(
            "Standard errors, intervals and tests are conditional on which inequalities bind: they "
            "treat those as equalities and ignore the others, though other data might bind others."
        )
    return " ".join(remarks) or None


def require_no_inequalities(model: Model, what: str) -> None:
    if model.solution.inequalities is not None:
        raise ModelError(
            f"{what} does not apply under inequalities: the data decide which of them bind, so the "
            "statistic follows a mixture of distributions and not F. To test a sign, use t_test() "
            "with alternative= on the unrestricted fit."
        )


def independent(
    equations: Equations, known: Equations | None = None
) -> tuple[Equations, list[str]]:
    """The equations that do not follow from earlier or ``known`` ones; the others' labels."""
    skip = 0 if known is None else len(known.labels)
    everything = equations if known is None else join(known, equations)
    by_row = balancing(everything.matrix)[0]
    places, others, weights = dependence((everything.matrix * by_row).T)
    values, weights = everything.values * by_row[:, 0], weights[places]
    sizes = np.abs(values[places]) @ np.abs(weights) + np.abs(values[others])
    if (clashes := np.abs(values[places] @ weights + values[others]) > 1e-9 * sizes).any():
        involved = np.append(places[weights[:, clashes.argmax()] != 0], others[clashes.argmax()])
        raise ModelError(
            "The equations are inconsistent: no coefficients satisfy "
            f"{listing(everything.take(np.sort(involved)).labels)}"
            f"{' together' if len(involved) > 1 else ''}. Remove or correct one."
        )
    return everything.take(places[places >= skip]), [everything.labels[k] for k in others]


def restrictions_of(model: Model) -> Equations | None:
    held = model.solution.restrictions
    return None if held is None else Equations(held.matrix, held.values, held.labels)


def _testable(model: Model, left: Any, right: Any) -> Equations:
    equations = read_equations(model.design.layout.names, left, right, model.design)
    known = linear.estimable(
        model.solution, linear.of_params(model.solution, equations.matrix).rows
    )
    if not known.all():
        raise ModelError(
            f"{listing([label for label, ok in zip(equations.labels, known) if not ok])} is not "
            f"estimable: it depends on how the aliased {listing(model.aliased_names)} is resolved. "
            "Drop the overlapping terms, or identify them with restrict()."
        )
    return equations


def t_test(model: Model, left: Any, right: Any, alternative: str, alpha: float) -> Table:
    require_choice("alternative", alternative, ("two-sided", "less", "greater"))
    require_alpha(alpha)
    (matrix, nulls, labels), solution = _testable(model, left, right), model.solution
    values, errors = linear.estimates(model, linear.of_params(solution, matrix))
    fixed = ~matrix.any(axis=1)
    if solution.restrictions is not None:
        fixed = fixed_by(solution.restrictions.matrix, matrix)
    if fixed.any():
        raise ModelError(
            f"The left side of {labels[fixed.argmax()]!r} is a constant in this model, so there is "
            "nothing to test. If restrictions fix it, test it on the unrestricted fit."
        )
    frame = linear.t_frame(model, values, errors, pd.Index(labels), alpha, nulls, alternative)
    heading = {"two-sided": "Pr(>|t|)", "less": "Pr(<t)", "greater": "Pr(>t)"}[alternative]
    side = {"two-sided": "differs from", "less": "is less than", "greater": "is greater than"}[
        alternative
    ]
    detail = (
        f"Alternative: the left side {side} the right. {100 * (1 - alpha):g}% intervals on "
        f"{model.df_inference} degrees of freedom."
    )
    after = notes(detail, covariance_note(model), model.undefined_reason())
    return Table(
        frame,
        [Line("t tests of linear hypotheses", "title")],
        after,
        Look(headings={"p_value": heading}),
    )


def f_test(model: Model, left: Any, right: Any) -> FTest:
    equations, _ = independent(_testable(model, left, right), restrictions_of(model))
    if not equations.labels:
        raise ModelError(
            "The hypothesis holds by construction in this model, so there is nothing to test."
        )
    return test_equations(model, equations, "Linear hypothesis test")


def test_equations(model: Model, equations: Equations, title: str) -> FTest:
    """The F test of the estimable part of independent equations."""
    functions = linear.of_params(model.solution, equations.matrix, equations.values)
    result = linear.wald(
        model, _eliminated(model, linear.estimable_part(model.solution, functions)[0])
    )
    reason = model.undefined_reason()
    if not result.df:
        reason = "The restrictions only identify the coefficients, so there is nothing to test."
    elif reason is None and math.isnan(result.statistic):
        warn(reason := linear.SINGULAR_COVARIANCE)
    before: list[Block] = [
        Line(title, "title"),
        *(Line(f"  {label}", "code") for label in equations.labels),
    ]
    after = notes(covariance_note(model), reason)
    return FTest(result.statistic, result.df, model.df_inference, result.p_value, before, after)


def _eliminated(model: Model, functions: linear.Functions) -> linear.Functions:
    """The same hypothesis after elimination, as large centres make its rows almost parallel."""
    table, lengths = np.column_stack(functions), nonzero(model.r_factor.lengths[:-1])
    for place, row in enumerate(table[:-1]):
        pivot, later = np.argmax(np.abs(row[:-1]) / lengths), table[place + 1 :]
        later -= np.outer(later[:, pivot] / row[pivot], row)
        later[:, pivot] = 0.0
    return linear.Functions(table[:, :-1], table[:, -1])


def contains_null_model(model: Model) -> bool:
    """Whether the model that the overall F test starts from obeys the restrictions."""
    model = model.within
    directions, r_factor = model.solution.directions, model.r_factor
    if directions is None:
        return True
    fitted = r_factor.columns @ model.solution.working
    if not model.has_constant:
        fitted = fitted + (r_factor.original[:, -1] - r_factor.response)[: r_factor.rank]
    return norm(fitted - directions @ (directions.T @ fitted)) <= 1e-11 * max(
        norm(fitted), model.total_length
    )


def _overall_f_with_effects(model: Model) -> Wald:
    if model.covariance is not None:
        model.require_unabsorbed(
            "The overall F test under a robust covariance",
            "summary() tests the terms left of the bar together, and f_test() any of them.",
        )
    padded = np.zeros(model.df_model)
    padded[0] = model.total_length * math.sqrt(max(model.rsquared, 0.0))
    return linear.wald_in_basis(model, None, padded)


def overall_f(model: Model) -> Wald:
    require_no_inequalities(model, "The overall F test")
    if not contains_null_model(model):
        raise ModelError(
            "The overall F test has no meaning here: a model without predictors breaks the "
            "restrictions. See restriction_test, or use f_test()."
        )
    if not model.df_model:
        return linear.NO_TEST
    if model.absorbed is not None:
        return _overall_f_with_effects(model)
    directions, rank = model.solution.directions, model.r_factor.rank
    coordinates, ones = model.explained, model.r_factor.ones[:rank]
    if directions is not None:
        coordinates, ones = coordinates @ directions, ones @ directions
    if model.covariance is None:
        padded = np.zeros(model.df_model)
        padded[0] = norm(coordinates)
        return linear.wald_in_basis(model, None, padded)
    basis = qr(ones[:, None])[0][:, 1:] if model.has_constant else np.eye(len(ones))
    return linear.wald_in_basis(model, basis, coordinates @ basis)
