"""The summary of a generalised linear model, laid out as R's summary.glm."""

import math

from betahat.analysis import coefficients
from betahat.analysis.fixed_effects import absorbed_line
from betahat.analysis.tests import error_notes, t_headings
from betahat.errors import ModelError, missingness_note, require_choice
from betahat.models.glm.diagnostics import overdispersion_note
from betahat.models.glm.model import GlmModel
from betahat.models.glm.theta import INFINITE_THETA
from betahat.output.document import Block, Line, Phrase
from betahat.output.look import Look, grid_of
from betahat.output.numbers import format_number
from betahat.output.table import Table, notes


def summary(
    model: GlmModel, alpha: float, intervals: bool, scale: str, brief: bool = False
) -> Table:
    require_choice("scale", scale, ("model", "response"))
    frame, family, link = coefficients.coefficient_frame(model, alpha), model.family, model.link
    remarks = [overdispersion_note(model)]
    if scale == "model" or link is None:
        grid = coefficients.coefficient_blocks(model, frame, alpha if intervals else None, brief)
    elif link.base is None:
        raise ModelError(
            f"Under the {family.link} link a coefficient is not the log of a ratio. See "
            "marginal_effects() for changes in the mean."
        )
    else:
        frame, headings = link.ratios(frame), t_headings(coefficients.df_of_params(model))
        headings |= {"lower": f"{50 * alpha:.10g} %", "upper": f"{100 - 50 * alpha:.10g} %"}
        shown = ["estimate", "lower", "upper", "statistic", "p_value"]
        look = Look(shown, headings | {"estimate": link.ratio_heading})
        grid = [Line("Coefficients, exponentiated:", "heading"), *grid_of(frame, look)]
        if model.design.layout.has_intercept:
            remarks.append("The intercept's row is the baseline, and not a ratio.")
    if model.firth:
        remarks.append(
            "Firth's estimates. Where the data are separated Wald's tests are poor; prefer anova() "
            "and conf_int(method='profile')."
        )
    if family.name == "negative_binomial" and family.theta == math.inf:
        remarks.append(INFINITE_THETA)
    if math.isnan(model.null_deviance):
        remarks.append("The model without predictors has impossible means, and so no deviance.")
    modelled = (
        model.outcome if family.law.support == "proportion" else f"the mean of {model.response}"
    )
    blocks = [
        Line("Call:", "heading"),
        coefficients.call_line("glm", model.design),
        Line(
            f"Family: {family.name}, with the {family.link} link. Modelled: {modelled}", "heading"
        ),
        *coefficients.restriction_lines(model),
        *grid,
        *coefficients.multiplier_blocks(model),
        *absorbed_line(model),
        *_statistics(model),
        *notes(
            *error_notes(model, ()),
            *remarks,
            *dict.fromkeys(coefficients.coefficient_remarks(model)),
        ),
    ]
    return Table(frame, blocks, look=None)


def _statistics(model: GlmModel) -> list[Block]:
    family, aic = model.family, model.criterion(2.0)
    start = f"(Dispersion parameter for {family.name} family taken to be "
    lines: list[Block] = [Line(Phrase(start, format_number(model.dispersion, 5), ")"), "heading")]
    for name, deviance, df in (
        ("Null", model.null_deviance, model.totals.nobs - model.has_null_constant),
        ("Residual", model.deviance, model.df_resid),
    ):
        lines.append(
            Line(
                Phrase(
                    f"{name} deviance: ", format_number(deviance, 5), f" on {df} degrees of freedom"
                )
            )
        )
    if dropped := missingness_note(model.totals.n_dropped, "  ({})"):
        lines.append(Line(dropped))
    if not math.isnan(aic):
        lines.append(Line(Phrase("AIC: ", format_number(aic, 5))))
    if family.theta < math.inf:
        theta, error = map(format_number, (family.theta, model.theta_error))
        lines.append(Line(Phrase("Theta: ", theta, ",  Std. Error: ", error)))
    return lines
