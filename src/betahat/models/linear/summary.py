"""The summary of a least-squares fit, laid out as R's summary.lm."""

import math

from betahat.analysis import fixed_effects
from betahat.analysis.coefficients import (
    call_line,
    coefficient_blocks,
    coefficient_frame,
    coefficient_remarks,
    f_text,
    multiplier_blocks,
    restriction_lines,
)
from betahat.analysis.tests import SINGULAR_COVARIANCE, covariance_note
from betahat.errors import missingness_note
from betahat.models.linear.model import LinearModel, contains_null_model, overall_f
from betahat.output import numbers
from betahat.output.document import Block, Grid, Line, Phrase
from betahat.output.table import Table, notes


def linear_call(model: LinearModel) -> Line:
    forced = any(
        variable.spec.as_factor and not name.startswith(("C(", "factor("))
        for name, variable in model.design.variables.items()
    )
    name = "aov" if forced else "gls" if model.totals.weighting == "gls" else "ols"
    return call_line(name, model.design)


def summary(
    model: LinearModel, alpha: float = 0.05, brief: bool = False, intervals: bool = False
) -> Table:
    """``brief`` is how a fit shows itself: without the residuals, which take a pass."""
    frame = coefficient_frame(model, alpha)
    blocks: list[Block] = [Line("Call:", "heading"), linear_call(model), *restriction_lines(model)]
    if not brief:
        blocks += _residuals(model)
    blocks += coefficient_blocks(model, frame, alpha if intervals else None, brief)
    blocks += multiplier_blocks(model)
    return Table(frame, [*blocks, *_statistics(model), *notes(*_remarks(model))], look=None)


def _residuals(model: LinearModel) -> list[Block]:
    if model.residual_summary is None:
        return [Line("Residuals: not shown, as they need the rows in memory", "heading")]
    cells = numbers.format_beside_largest(model.residual_summary.quartiles, 4)
    heading = {"none": "Residuals:", "weights": "Weighted Residuals:", "gls": "Whitened Residuals:"}
    return [
        Line(heading[model.totals.weighting], "heading"),
        Grid(["Min", "1Q", "Median", "3Q", "Max"], [cells], 0),
    ]


def _statistics(model: LinearModel) -> list[Block]:
    sigma, df = numbers.format_number(model.sigma), f" on {model.df_resid} degrees of freedom"
    lines = fixed_effects.absorbed_line(model)
    lines.append(
        Line(Phrase("Residual standard error: ", sigma, df), "plain" if lines else "heading")
    )
    if dropped := missingness_note(model.totals.n_dropped, "  ({})"):
        lines.append(Line(dropped))
    if model.df_model:
        plain, adjusted = map(numbers.format_ratio, (model.rsquared, model.rsquared_adj))
        lines.append(
            Line(Phrase("Multiple R-squared: ", plain, ",  Adjusted R-squared: ", adjusted))
        )
        if model.absorbed is not None and model.within.df_model:
            lines.append(
                Line(Phrase("Within R-squared: ", numbers.format_ratio(model.within.rsquared)))
            )
        if model.within.df_model and _why_no_f_test(model) is None:
            test = overall_f(model.within)
            name = "F-statistic" if model.covariance is None else "Wald F-statistic"
            name = name if model.absorbed is None else f"Within {name}"
            result = f_text(test.statistic, test.df, test.df_denom, test.p_value)
            lines.append(Line(Phrase(f"{name}: ", result)))
            if math.isnan(test.statistic) and model.undefined_reason() is None:
                lines += notes(SINGULAR_COVARIANCE)
    return lines


def _why_no_f_test(model: LinearModel) -> str | None:
    if model.solution.inequalities is not None:
        return (
            "There is no F test: under inequalities the statistic does not follow the F "
            "distribution."
        )
    if not contains_null_model(model):
        return "There is no overall F test: a model without predictors breaks the restrictions."
    return None


def _remarks(model: LinearModel) -> list[str | None]:
    design = model.design
    remarks = [covariance_note(model), model.undefined_reason()]
    if not model.total_length:
        remarks.append("The response is constant, so R-squared is undefined.")
    if not model.within.df_model:
        remarks.append("The model has no free predictors, so there is no F test.")
    elif not model.has_constant:
        remarks.append("The model has no constant, so R-squared and F are uncentred.")
    elif not design.layout.has_intercept and model.absorbed is None:
        remarks.append("The columns add up to a constant, so R-squared and F are centred.")
    if model.df_model:
        remarks.append(_why_no_f_test(model))
    return list(dict.fromkeys([*remarks, *coefficient_remarks(model)]))
