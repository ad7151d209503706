"""Plots of the residuals of a fit with several error terms, which has no hat matrix."""

from typing import TYPE_CHECKING

from betahat.arrays import Array
from betahat.design.rows import Rows
from betahat.errors import ModelError
from betahat.plots import canvas, residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("diagnostics", "residuals", "qq", "interaction", "marginal_means")


def plot_residuals(
    kind: str, rows: Rows, observed: Array, values: Array, name: str, labels: int, ax: "Axes | None"
) -> "Figure":
    if not values.any():
        raise ModelError(
            "The fit is perfect, so it has no residuals to plot. See plot('interaction')."
        )
    if kind == "diagnostics":
        figure, axes = canvas.panel(1, 2, (9, 3.8))
    else:
        figure, only = canvas.single(ax)
        axes = [only]
    name = canvas.plain(name)
    if kind != "qq":
        residuals.against_fitted(axes[0], rows, observed - values, values, labels, name)
    if kind != "residuals":
        residuals.normal_quantiles(axes[-1], rows, values, labels, name)
    return figure
