"""Residuals against fitted values and against normal quantiles, for any kind of fit."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from betahat.analysis.plots import marks
from betahat.core.estimate import Estimate
from betahat.errors import ModelError
from betahat.inputs.design.rows import Rows
from betahat.numerics.arrays import Array
from betahat.output import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(model: Estimate, kind: str, labels: int, ax: "Axes | None") -> "Figure":
    rows = model.measured_rows("This plot")
    require_residuals(values := model.residuals_of(rows))
    if kind == "diagnostics":
        figure, axes = canvas.panel(1, 2, (9, 3.8))
    else:
        figure, only = canvas.single(ax)
        axes = [only]
    name = canvas.plain(model.residual_name)
    if kind != "qq":
        against_fitted(axes[0], rows, model.fitted(rows), values, labels, name)
    if kind != "residuals":
        normal_quantiles(axes[-1], rows, values, labels, name)
    return figure


def require_residuals(values: Array) -> None:
    if not values.any():
        raise ModelError(
            "The fit is perfect, so it has no residuals to plot. See plot('interaction')."
        )


def against_fitted(
    ax: "Axes", rows: Rows, fitted: Array, values: Array, labels: int, name: str
) -> None:
    """``name`` says what kind of residuals the values are."""
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    marks.points(ax, fitted, values)
    marks.trend(ax, fitted, values, rows.freq_weights)
    marks.label_rows(ax, rows, fitted, values, np.abs(values), labels)
    canvas.describe(ax, "Residuals against fitted", "Fitted values", name)


def normal_quantiles(
    ax: "Axes", rows: Rows, values: Array, labels: int, name: str, title: str = "Normal Q-Q"
) -> None:
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    copies = np.ones(len(order)) if rows.freq_weights is None else rows.freq_weights[order]
    # A row with a frequency weight stands at the middle rank of its copies.
    ranks, total = np.cumsum(copies) - (copies - 1) / 2, copies.sum()
    margin, normal = 0.375 if total <= 10 else 0.5, np.full(len(values), np.nan)
    normal[order] = special.ndtri((ranks - margin) / (total + 1 - 2 * margin))
    low, high = np.interp(1 + (total - 1) * np.array([0.25, 0.75]), ranks, values[order])
    ends = normal[order[[0, -1]]]
    line = (low + high) / 2 + ends * (high - low) / (2 * special.ndtri(0.75))
    ax.plot(ends, line, color=canvas.TREND, linewidth=1, linestyle="--")
    marks.points(ax, normal, values, canvas.POINTS)
    marks.label_rows(ax, rows, normal, values, np.abs(values), labels)
    canvas.describe(ax, title, "Normal quantiles", name)
