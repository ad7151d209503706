"""The table of coefficients, and the parts of a summary that every kind of fit prints alike."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from betahat.analysis import restrictions
from betahat.analysis.aliasing import aliasing_note
from betahat.analysis.aliasing import warn_of_aliasing as warn_of_aliasing
from betahat.analysis.fixed_effects import absorbed_line, absorbed_remarks
from betahat.analysis.restrictions import imposed, multiplier_frame, restriction_test
from betahat.analysis.tests import error_notes, t_frame, t_headings
from betahat.core.estimate import Estimate
from betahat.errors import missingness_note
from betahat.inputs.design.series import series_notes
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import Array
from betahat.output import numbers
from betahat.output.document import Block, Excerpt, Line, Phrase
from betahat.output.look import Look, format_cells, grid_of
from betahat.output.table import Table, notes

_UNITS = {"date": "days since 1970-01-01", "duration": "days"}

_COLLINEAR = 1e7
# Whoever asks for the summary wants more of it than a bare fit shows.
_MOST_COEFFICIENTS = 120


def params_of(model: Estimate) -> Array:
    params = model.solution.params + 0.0
    params[model.solution.aliased] = np.nan
    return params


def df_of_params(model: Estimate) -> Array | float:
    df = model.error_model.df_of(model.solution.cov_root_params)
    return np.where(np.isnan(params_of(model)), np.nan, df) if np.ndim(df) else df


def coefficient_frame(model: Estimate, alpha: float = 0.05) -> pd.DataFrame:
    index = model.design.layout.index()
    return t_frame(params_of(model), model.std_errors, df_of_params(model), index, alpha)


def call_line(function: str, design: Design) -> Line:
    return Line(f'{function}("{" ".join(design.formula.split())}")', "code")


def restriction_lines(model: Estimate) -> list[Block]:
    if model.solution.restrictions is None and model.solution.inequalities is None:
        return []
    (relations, signs), binding = imposed(model), restrictions.binding(model)
    lines = [
        Line(f"  {label} (binds)" if sign and label in binding else f"  {label}", "code")
        for label, sign in zip(relations.labels, signs)
    ]
    return [Line("Restrictions:", "heading"), *lines]


def coefficient_blocks(
    model: Estimate, frame: pd.DataFrame, alpha: float | None, brief: bool
) -> list[Block]:
    """With ``alpha``, the intervals are shown too."""
    if frame.empty:
        return [Line("No Coefficients", "heading")]
    shown = [name for name in ("estimate", "std_error", "df") if name in frame]
    headings = t_headings(frame["df"].to_numpy() if "df" in frame else df_of_params(model))
    if alpha is not None:
        shown += ["lower", "upper"]
        headings |= {"lower": f"{50 * alpha:.10g} %", "upper": f"{100 - 50 * alpha:.10g} %"}
    shown += ["statistic", "p_value"]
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


def _excerpt(model: Estimate, p_values: Array) -> Excerpt:
    """Terms take turns, so that a factor with many levels does not crowd out the others."""
    scores = np.nan_to_num(p_values, nan=1.0)
    for term in model.design.layout.terms:
        columns = np.asarray(term.columns, dtype=int)
        scores[columns] += 2 * scores[columns].argsort(kind="stable").argsort()
    return Excerpt(scores.tolist(), "the smallest p-values, taking the terms in turn")


def _time_units(model: Estimate) -> Iterator[str]:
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


def coefficient_remarks(model: Estimate) -> list[str]:
    """The last notes of a summary: what is absorbed, aliased or in units of time."""
    remarks = absorbed_remarks(model)
    if note := aliasing_note(model):
        remarks.append(note)
    if model.r_factor.inflation > _COLLINEAR:
        remarks.append("Some columns are almost collinear; see collinearity().")
    within = series_notes(variable.spec for variable in model.design.variables.values())
    return [*remarks, *within, *_time_units(model), *model.notes]


def multiplier_blocks(model: Estimate) -> list[Block]:
    if model.solution.restrictions is None or model.solution.inequalities is not None:
        return []
    test, shown = restriction_test(model), ["estimate", "std_error", "statistic", "p_value"]
    grid = grid_of(multiplier_frame(model), Look(shown, t_headings(test.df_denom), blank=""))[0]
    line = "The restrictions only identify the coefficients, so there is nothing to test."
    if test.df_num:
        line = Phrase(
            "Against the unrestricted model: F = ",
            f_text(test.statistic, test.df_num, test.df_denom, test.pvalue),
        )
    reason = (model.unrestricted or model).undefined_reason()
    remark = notes(reason and f"Without the restrictions: {reason}")
    return [Line(line, "heading"), Line("Lagrange multipliers:", "heading"), grid, *remark]


def f_text(statistic: float, df_num: int, df_denom: float, p_value: float) -> str:
    return Phrase(
        numbers.format_ratio(statistic),
        f" on {df_num} and {round(df_denom, 2):.15g} DF,  p-value: ",
        *numbers.format_p_values([p_value], 4),
    )


def summary_table(
    model: Estimate, function: str, statistics: Sequence[Block], alpha: float, intervals: bool
) -> Table:
    """A plain summary: the call, the coefficients, a kind's own statistics, and the notes."""
    frame = coefficient_frame(model, alpha)
    dropped = missingness_note(model.totals.n_dropped, "  ({})")
    blocks = [
        Line("Call:", "heading"),
        call_line(function, model.design),
        *restriction_lines(model),
        *coefficient_blocks(model, frame, alpha if intervals else None, brief=False),
        *multiplier_blocks(model),
        *absorbed_line(model),
        *statistics,
        *([Line(dropped)] if dropped else []),
        *notes(*error_notes(model, ()), *dict.fromkeys(coefficient_remarks(model))),
    ]
    return Table(frame, blocks, look=None)
