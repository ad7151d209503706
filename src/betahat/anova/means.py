"""Tables of marginal means and of slopes."""

import numpy as np
import pandas as pd

from betahat.anova.covariates import At
from betahat.anova.families import Factors, Means, error_notes, require_levels, unestimable_note
from betahat.anova.response_scale import transformation_to_undo
from betahat.design import blocks
from betahat.errors import require_alpha
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.report.document import Line
from betahat.report.table import Table, notes

INTERVAL_COLUMNS = ["estimate", "std_error", "df", "lower", "upper"]


def estimate_cells(means: Means, alpha: float) -> tuple[pd.DataFrame, list[str | None]]:
    """Each cell's estimate with its test, interval and df, and the notes on the errors used."""
    model, parts, used = means.model, [], []
    for places in blocks.spans(len(means.cells), blocks.block_rows(model.design.width)):
        functions = means.functions(places)
        loadings = functions.loadings(model.solution)
        df = np.broadcast_to(model.error_model.df_of(loadings), len(loadings))
        parts.append((*linear.estimates(model, functions), df))
        used.append(model.error_model.note_of(loadings))
    values, errors, df = map(np.concatenate, zip(*parts))
    frame = pd.DataFrame(linear.t_columns(values, errors, df, alpha), means.cells).assign(df=df)
    return frame, error_notes(model, used)


def marginal_means(
    model: Model,
    factors: Factors,
    by: Factors | None,
    alpha: float,
    *,
    at: At = None,
    scale: str = "model",
) -> Table:
    require_alpha(alpha)
    require_levels(model, "A marginal mean")
    transformation = transformation_to_undo(model, scale)
    means = Means(model, factors, by, at)
    frame, on_errors = estimate_cells(means, alpha)
    response, undone = model.response, None
    if transformation is not None:
        frame, response = transformation.undo(frame), transformation.original
        kind = "" if transformation.base is None else " (so these are geometric means)"
        undone = (
            f"Transformed back from {model.response}{'' if transformation.constant else kind}, "
            "with errors by the delta method."
        )
    after = notes(
        *means.remarks,
        undone,
        f"{100 * (1 - alpha):g}% confidence intervals.",
        *on_errors,
        unestimable_note(means.cells, frame["estimate"].to_numpy()),
    )
    title = Line(f"Marginal means of {response} by {', '.join(means.by + means.factors)}", "title")
    return Table(frame[INTERVAL_COLUMNS], [title], after)


def slopes(model: Model, covariate: str, by: Factors | None, alpha: float, at: At) -> Table:
    require_alpha(alpha)
    means = Means(model, None, by, at, str(covariate))
    frame, on_errors = estimate_cells(means, alpha)
    frame, on_df = linear.without_common_df(frame)
    timed = model.design.kinds.get(covariate) in ("date", "duration")
    after = notes(
        *means.remarks,
        "Slopes are per day." if timed else None,
        f"Tests of a zero slope and {100 * (1 - alpha):g}% intervals on {on_df}.",
        *on_errors,
        unestimable_note(means.cells, frame["estimate"].to_numpy()),
        linear.FIXED_BY_MODEL if (frame["std_error"] == 0).any() and model.ssr else None,
    )
    within = f", by {', '.join(means.by)}" if means.by else ""
    return Table(frame, [Line(f"Slope of {model.response} in {covariate}{within}", "title")], after)
