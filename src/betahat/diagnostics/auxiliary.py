"""Tests that regress something else on the model's design: Breusch-Pagan and RESET."""

import math
from dataclasses import replace

import numpy as np

from betahat.arrays import Array, norm
from betahat.design import blocks, centering
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.estimate.model import Model
from betahat.estimate.r_factor import decide_rank, with_constant
from betahat.estimate.reduction import reduce_rows
from betahat.solvers.householder import triangularise
from betahat.solvers.rank import echelon

# Powers of the fitted values inherit the coefficients' rounding, so rank needs a wide margin.
_DEPENDENT = 1e-7


def reduce_responses(design: Design, rows: Rows, responses: list[Array]) -> tuple[Design, Array]:
    """The triangle of the design with other responses, by the same paths as the fit's own."""
    values = {f"#{place}": response for place, response in enumerate(responses)}
    uncentred = replace(design.variables[design.responses[0]], centre=0.0)
    variables = design.variables | dict.fromkeys(values, uncentred)
    design = replace(design, responses=tuple(values), offsets=(), variables=variables)
    rows = replace(rows, values=rows.values | values, offset=None)
    return design, reduce_rows(design, rows).triangle


def breusch_pagan(model: Model, rows: Rows, residuals: Array) -> tuple[float, int]:
    """Koenker's n R² of the squared residuals on the unweighted columns and a constant; its df."""
    squares = residuals * residuals
    squares -= np.average(squares, weights=rows.freq_weights)
    design, triangle = reduce_responses(
        model.design, replace(rows, weights=None, whitener=None), [squares]
    )
    r_factor = decide_rank(with_constant(design, triangle), centering.centering_of(design))
    explained, df = (
        norm(r_factor.response[: r_factor.rank]),
        r_factor.rank - 1 if r_factor.spans_constant() else r_factor.rank,
    )
    if not r_factor.spans_constant():
        outside = r_factor.ones[r_factor.rank :]
        explained = math.hypot(
            explained, r_factor.response[r_factor.rank :] @ outside / norm(outside)
        )
    if np.abs(squares).max() < 1e-9:
        return math.nan, df
    return model.totals.nobs * (explained / norm(r_factor.response)) ** 2, df


def reset(model: Model, rows: Rows) -> tuple[float, int]:
    """Ramsey's F for adding the squares and cubes of the fitted values, and the rank they add."""
    design, rank = model.design, model.solution.rank
    fitted = blocks.multiply(design, rows, model.solution.working)
    residuals = model.residuals_of(rows)
    # With a constant in the model, centring changes nothing but the rounding.
    if model.has_constant:
        fitted -= np.average(fitted, weights=rows.freq_weights)
    else:
        fitted += centering.response_centre(design, model.response)
    reach, scale = np.abs(fitted).max(), np.abs(residuals).max()
    if reach <= 1e-10 * scale:
        return math.nan, 0
    fitted /= reach
    squares = fitted * fitted
    triangle = reduce_responses(design, rows, [squares, squares * fitted, residuals / scale])[1]
    own, added = triangle[:, : design.width], triangle[:, design.width : design.width + 3]
    joint = triangularise(np.column_stack([own @ model.solution.cov_root_working, added]))
    matrix, independent, _ = echelon(joint, rank + 2, tolerance=_DEPENDENT)
    df, gained, left = (
        len(independent) - rank,
        norm(matrix[rank:-1, -1]),
        abs(float(matrix[-1, -1])),
    )
    if not 0 < df < model.df_resid:
        return math.nan, df
    if left <= 1e-13 * gained:
        return math.inf, df
    return (gained / left) ** 2 * (model.df_resid - df) / df, df
