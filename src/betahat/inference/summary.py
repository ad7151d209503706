"""The coefficient table, laid out as R's summary.lm."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.errors import listing, missingness_note, require_alpha
from betahat.estimate.fitting import absorbed_names
from betahat.estimate.model import Model
from betahat.inference import fixed_effects, hypotheses, linear, restrict
from betahat.report import numbers
from betahat.report.cells import Phrase
from betahat.report.document import Block, Excerpt, Grid, Line
from betahat.report.table import Look, Table, format_cells, grid_of, notes

_SHOWN = ["estimate", "std_error", "statistic", "p_value"]
_COLLINEAR = 1e7
_UNITS = {"date": "days since 1970-01-01", "duration": "days"}
# Whoever asks for the summary wants more of it than a bare fit shows.
_MOST_COEFFICIENTS = 120


def params_of(model: Model) -> Array:
    params = model.solution.params + 0.0
    params[model.solution.aliased] = np.nan
    return params


def coefficient_frame(model: Model, alpha: float = 0.05) -> pd.DataFrame:
    require_alpha(alpha)
    return linear.t_frame(
        model, params_of(model), model.std_errors, model.design.layout.index(), alpha
    )


def call_line(model: Model) -> Line:
    forced = any(
        variable.spec.as_factor and not name.startswith(("C(", "factor("))
        for name, variable in model.design.variables.items()
    )
    name = "aov" if forced else "gls" if model.totals.weighting == "gls" else "ols"
    return Line(f'{name}("{" ".join(model.design.formula.split())}")', "code")


def summary(
    model: Model, alpha: float = 0.05, brief: bool = False, intervals: bool = False
) -> Table:
    """``brief`` is how a fit shows itself: without the residuals, which take a pass."""
    frame, solution = coefficient_frame(model, alpha), model.solution
    blocks: list[Block] = [Line("Call:", "heading"), call_line(model), *_imposed(model)]
    if not brief:
        blocks += _residuals(model)
    blocks += _coefficients(model, frame, alpha if intervals else None, brief)
    if solution.restrictions is not None and solution.inequalities is None:
        blocks += _multipliers(model)
    return Table(frame, [*blocks, *_statistics(model), *notes(*_remarks(model))], look=None)


def _imposed(model: Model) -> list[Block]:
    if model.solution.restrictions is None and model.solution.inequalities is None:
        return []
    (relations, signs), binding = restrict.imposed(model), restrict.binding(model)
    lines = [
        Line(f"  {label} (binds)" if sign and label in binding else f"  {label}", "code")
        for label, sign in zip(relations.labels, signs)
    ]
    return [Line("Restrictions:", "heading"), *lines]


def _residuals(model: Model) -> list[Block]:
    if model.residual_summary is None:
        return [Line("Residuals: not shown, as they need the rows in memory", "heading")]
    cells = numbers.format_beside_largest(model.residual_summary.quartiles, 4)
    heading = {"none": "Residuals:", "weights": "Weighted Residuals:", "gls": "Whitened Residuals:"}
    return [
        Line(heading[model.totals.weighting], "heading"),
        Grid(["Min", "1Q", "Median", "3Q", "Max"], [cells], 0),
    ]


def _coefficients(
    model: Model, frame: pd.DataFrame, alpha: float | None, brief: bool
) -> list[Block]:
    """With ``alpha``, the intervals are shown too."""
    if frame.empty:
        return [Line("No Coefficients", "heading")]
    shown, headings = _SHOWN, {}
    if alpha is not None:
        shown = ["estimate", "std_error", "lower", "upper", "statistic", "p_value"]
        headings = {"lower": f"{50 * alpha:.10g} %", "upper": f"{100 - 50 * alpha:.10g} %"}
    solution, cells = model.solution, format_cells(frame[shown])
    for place in () if solution.restrictions is None else solution.restrictions.fixed:
        for name in shown[1:]:
            cells[name][place] = "fixed" if name == "std_error" else ""
    excerpt = _excerpt(model, frame["p_value"].to_numpy())
    excerpt = (
        excerpt._replace(source=".summary()")
        if brief
        else excerpt._replace(above=_MOST_COEFFICIENTS)
    )
    heading = "Coefficients:"
    if count := len(solution.aliased):
        heading += f" ({count} not defined because of singularities)"
    look = Look(shown, headings, cells, excerpt=excerpt)
    return [Line(heading, "heading"), *grid_of(frame, look)]


def _excerpt(model: Model, p_values: Array) -> Excerpt:
    """Terms take turns, so that a factor with many levels does not crowd out the others."""
    scores = np.nan_to_num(p_values, nan=1.0)
    for term in model.design.layout.terms:
        columns = np.asarray(term.columns, dtype=int)
        scores[columns] += 2 * scores[columns].argsort(kind="stable").argsort()
    return Excerpt(scores.tolist(), "the smallest p-values, taking the terms in turn")


def _multipliers(model: Model) -> list[Block]:
    grid = grid_of(restrict.multiplier_frame(model), Look(_SHOWN, blank=""))[0]
    test = restrict.restriction_test(model)
    line = "The restrictions only identify the coefficients, so there is nothing to test."
    if test.df_num:
        line = Phrase(
            "Against the unrestricted model: F = ",
            _f_text(test.statistic, test.df_num, test.df_denom, test.pvalue),
        )
    reason = (model.unrestricted or model).undefined_reason()
    remark = notes(reason and f"Without the restrictions: {reason}")
    return [Line("Lagrange multipliers:", "heading"), grid, Line(line), *remark]


def _f_text(statistic: float, df_num: int, df_denom: float, p_value: float) -> str:
    return Phrase(
        numbers.format_number(statistic),
        f" on {df_num} and {df_denom} DF,  p-value: ",
        *numbers.format_p_values([p_value], 4),
    )


def _statistics(model: Model) -> list[Block]:
    sigma, df = numbers.format_number(model.sigma), f" on {model.df_resid} degrees of freedom"
    lines = fixed_effects.absorbed_line(model)
    lines.append(
        Line(Phrase("Residual standard error: ", sigma, df), "plain" if lines else "heading")
    )
    if dropped := missingness_note(model.totals.n_dropped, "  ({})"):
        lines.append(Line(dropped))
    if model.df_model:
        plain, adjusted = map(numbers.format_number, (model.rsquared, model.rsquared_adj))
        lines.append(
            Line(Phrase("Multiple R-squared: ", plain, ",  Adjusted R-squared: ", adjusted))
        )
        if model.absorbed is not None and model.within.df_model:
            lines.append(
                Line(Phrase("Within R-squared: ", numbers.format_number(model.within.rsquared)))
            )
        if model.within.df_model and _why_no_f_test(model) is None:
            test = hypotheses.overall_f(model.within)
            name = "F-statistic" if model.covariance is None else "Wald F-statistic"
            name = name if model.absorbed is None else f"Within {name}"
            result = _f_text(test.statistic, test.df, model.df_inference, test.p_value)
            lines.append(Line(Phrase(f"{name}: ", result)))
            if math.isnan(test.statistic) and model.undefined_reason() is None:
                lines += notes(linear.SINGULAR_COVARIANCE)
    return lines


def _why_no_f_test(model: Model) -> str | None:
    if model.solution.inequalities is not None:
        return (
            "There is no F test: under inequalities the statistic does not follow the F "
            "distribution."
        )
    if not hypotheses.contains_null_model(model):
        return "There is no overall F test: a model without predictors breaks the restrictions."
    return None


def _remarks(model: Model) -> list[str | None]:
    design, r_factor = model.design, model.r_factor
    remarks = [hypotheses.covariance_note(model), model.undefined_reason()]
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
    remarks += fixed_effects.absorbed_remarks(model)
    absorbed = set(absorbed_names(model))
    if names := [name for name in model.aliased_names if name not in absorbed]:
        remarks.append(f"Aliased with earlier columns: {listing(names, 20, quote=False)}.")
    if r_factor.inflation > _COLLINEAR:
        remarks.append("Some columns are almost collinear; see collinearity().")
    return list(dict.fromkeys([*remarks, *_time_units(model), *model.notes]))


def _time_units(model: Model) -> Iterator[str]:
    design = model.design
    for name, variable in design.variables.items():
        if variable.levels is not None:
            continue
        if variable.kind in _UNITS:
            yield f"{name} is measured in {_UNITS[variable.kind]}."
        elif variable.spec.pointwise:
            for source in variable.spec.all_columns():
                if (kind := design.kinds.get(source)) in _UNITS:
                    yield f"{source} is measured in {_UNITS[kind]}."
