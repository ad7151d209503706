"""Residual plots that can be read even where the response is a few whole numbers."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from betahat.analysis.plots import marks, residuals
from betahat.analysis.plots.kinds import PLOTS, Plot, Request
from betahat.inputs.design.rows import Rows
from betahat.models.glm.diagnostics import trials_of
from betahat.models.glm.model import GlmModel
from betahat.numerics.arrays import Array
from betahat.output import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BINS = 100


def quantile_residuals(model: GlmModel, rows: Rows) -> Array | None:
    """Dunn and Smyth's (1996): standard normal if the model is right. None without a distribution.

    A whole number stands at a random place within its probability, from a fixed seed.
    """
    family, y, means = model.family, rows.values[model.response], model.fitted(rows)
    if family.name == "binomial" or (family.name == "quasibinomial" and np.isin(y, (0, 1)).all()):
        trials = trials_of(model, rows).round().clip(1)
        y = (y * trials).round()
        below = [special.betainc(trials - k, k + 1, 1 - means) for k in (y - 1, y)]
        below[1] = np.where(y < trials, below[1], 1.0)
    elif family.law.support == "count" and family.law.has_likelihood:
        theta = family.theta
        below = [
            special.gammaincc(k + 1, means)
            if theta == math.inf
            else special.betainc(theta, k + 1, theta / (theta + means))
            for k in (y - 1, y)
        ]
    elif family.name == "gamma" and model.dispersion > 0:
        shapes = (1.0 if rows.weights is None else rows.weights) / model.dispersion
        below = [special.gammainc(shapes, shapes * y / means)] * 2
    else:
        return None
    lower, shares = np.where(y > 0, below[0], 0.0), np.random.default_rng(0).random(rows.size)
    return np.asarray(special.ndtri((lower + shares * (below[1] - lower)).clip(1e-16, 1 - 1e-16)))


def _binned(ax: "Axes", model: GlmModel, rows: Rows) -> None:
    """Gelman and Hill's plot: mean residuals among rows of like fit, and where 95% should lie."""
    eta, y = model.linear_predictor(rows), rows.values[model.response]
    (means, slopes), scored = model.family.invert(eta), model.scored(rows)[0]
    weights = np.ones(rows.size) if rows.total_weights is None else rows.total_weights
    assert scored.total_weights is not None
    variances = model.dispersion * (slopes * weights) ** 2 / scored.total_weights
    places = np.linspace(0, 1, min(math.isqrt(model.totals.nobs), _MOST_BINS) + 1)[1:-1]
    unit = marks.unit_range(means).round(9)  # fitted values of one cell differ by rounding
    bins = np.unique(np.searchsorted(np.quantile(unit, places), unit), return_inverse=True)[1]
    totals = np.bincount(bins, weights)
    at, heights = (np.bincount(bins, v * weights) / totals for v in (means, y - means))
    margins = 1.96 * np.sqrt(np.bincount(bins, variances)) / totals
    ax.fill_between(at, -margins, margins, color=canvas.GUIDE, alpha=0.2, lw=0)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    marks.points(ax, at, heights, canvas.POINTS)
    canvas.describe(ax, "Binned residuals, with a 95% band", "Mean fitted value", "Mean residual")


def _draw(kind: str, model: GlmModel, asked: Request) -> "Figure":
    rows = model.rows("This plot")
    residuals.require_residuals(model.residuals_of(rows) if model.pearson else np.zeros(1))
    if kind == "diagnostics":
        figure, axes = canvas.panel(1, 2, (9, 3.8))
    else:
        figure, only = canvas.single(asked.ax)
        axes = [only]
    values, name = quantile_residuals(model, rows), "Quantile residuals"
    if values is None:
        values, name = model.residuals_of(rows), model.residual_name
    if kind == "binned" or (kind != "qq" and model.family.law.support == "proportion"):
        _binned(axes[0], model, rows)
    elif kind != "qq":
        residuals.against_fitted(axes[0], rows, model.fitted(rows), values, asked.labels, name)
    if kind in ("qq", "diagnostics"):
        residuals.normal_quantiles(axes[-1], rows, values, asked.labels, name)
    return figure


GLM_PLOTS = PLOTS | {
    kind: Plot(partial(_draw, kind)) for kind in ("diagnostics", "residuals", "qq", "binned")
}
