"""Plots of residuals and influence, alone or as the diagnostics panel."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from betahat.arrays import Array
from betahat.design.rows import Rows
from betahat.diagnostics.deletion import Deletion
from betahat.diagnostics.influence import cutoffs
from betahat.errors import ModelError, plural
from betahat.estimate.model import Model
from betahat.lazy import lazy
from betahat.plots import canvas, marks
from betahat.report.numbers import format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("residuals", "qq", "scale_location", "influence", "leverage", "cooks_d")
_MOST_STEMS = 200
_RESIDUAL_NAMES = {
    "none": "Residuals",
    "weights": "Weighted residuals",
    "gls": "Whitened residuals",
}


def plot(model: Model, kind: str, labels: int, ax: "Axes | None") -> "Figure":
    plots = _Plots(model, labels)
    if kind != "leverage" and not model.solution.resid_norm:
        raise ModelError(
            "The fit is perfect, so it has no residuals to plot. See plot('fit') or "
            "plot('leverage')."
        )
    if kind in KINDS[3:]:
        plots.deletion  # noqa: B018 (an error must come before a figure is opened)
    if kind != "diagnostics":
        figure, ax = canvas.single(ax)
        getattr(plots, kind)(ax)
        return figure
    figure, axes = canvas.panel(2, 2, (9, 7))
    canvas.entitle(figure, canvas.plain(" ".join(model.design.formula.split()), 160))
    for name, own in zip(KINDS, axes):
        if name == "influence" and plots.no_leverage:
            own.set_axis_off()
            own.text(0.5, 0.5, plots.no_leverage, ha="center")
        else:
            getattr(plots, name)(own)
    return figure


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


class _Plots:
    def __init__(self, model: Model, labels: int) -> None:
        self.model, self.rows, self.labels = model, model.rows("This plot"), labels
        self.no_leverage, self.scaled_name = "", "Standardized"
        if self.rows.whitener is not None:
            self.no_leverage = "Influence is undefined\nfor correlated errors."
            self.scaled_name = "Whitened"
        elif model.absorbed is not None and len(model.absorbed.names) > 1:
            self.no_leverage = "Influence is not available\nwith several absorbed factors."
            self.scaled_name = "Scaled"

    @lazy
    def deletion(self) -> Deletion:
        return Deletion(self.model, "This plot")

    @lazy
    def fitted(self) -> Array:
        return self.model.predict(self.rows)

    @lazy
    def scaled(self) -> Array:
        if self.no_leverage:
            return self.model.whitened_residuals(self.rows) / self.model.sigma
        return self.deletion.standardized

    def _label(self, ax: "Axes", x: Array, y: Array, scores: Array) -> None:
        marks.label_rows(ax, self.rows, x, y, scores, self.labels)

    def _title(self, title: str) -> str:
        count = 0 if self.no_leverage else int(self.deletion.leverage_one.sum())
        return f"{title}\n(without {plural(count, 'row')} of leverage 1)" if count else title

    def residuals(self, ax: "Axes") -> None:
        values = self.model.whitened_residuals(self.rows)
        name = _RESIDUAL_NAMES[self.model.totals.weighting]
        against_fitted(ax, self.rows, self.fitted, values, self.labels, name)

    def qq(self, ax: "Axes") -> None:
        name, title = f"{self.scaled_name} residuals", self._title("Normal Q-Q")
        normal_quantiles(ax, self.rows, self.scaled, self.labels, name, title)

    def scale_location(self, ax: "Axes") -> None:
        roots = np.sqrt(np.abs(self.scaled))
        marks.points(ax, self.fitted, roots)
        marks.trend(ax, self.fitted, roots, self.rows.freq_weights)
        ax.set_ylim(0, 1.08 * np.nanmax(roots))
        self._label(ax, self.fitted, roots, roots)
        name = f"Root of |{self.scaled_name.lower()} residual|"
        canvas.describe(ax, self._title("Scale-location"), "Fitted values", name)

    def influence(self, ax: "Axes") -> None:
        deletion, rank = self.deletion, self.model.rank
        leverage, values = deletion.leverage, deletion.standardized
        right = min(1.1 * leverage[~deletion.leverage_one].max(), 1.0) or 1.0
        top = 1.2 * np.nanmax(np.abs(values))
        ax.axhline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
        marks.points(ax, leverage, values)
        grid = np.linspace(0, 1, 201)[1:] ** 2 * right
        ax.set(xlim=(0, right), ylim=(-top, top))
        # Contours at 0.5 and 1 are far outside the picture when there are many rows.
        levels = np.unique([cutoffs(self.model).cooks_d, 0.5, 1.0] if rank else [])
        heights = np.sqrt(levels[:, None] * rank * (1 - grid) / grid)
        shown = heights[:, -1] < 0.95 * top
        for contour in heights[shown]:
            for sign in (1, -1):
                ax.plot(grid, sign * contour, color=canvas.TREND, lw=0.8, linestyle="--")
        # The contours meet at leverage 1, so their labels stay short of it.
        places = np.maximum(
            np.searchsorted(grid, min(0.8, 0.9 * right)), (heights > 0.95 * top).sum(1)
        )[shown]
        names = [format_number(level, 3) for level in levels[shown]]
        marks.label_points(ax, grid[places], -heights[shown, places], names, canvas.TREND)
        self._label(ax, leverage, values, deletion.cooks_d)
        title = self._title("Influence, with contours of Cook's distance")
        canvas.describe(ax, title, "Leverage", "Standardized residuals")

    def leverage(self, ax: "Axes") -> None:
        self._by_row(ax, self.deletion.leverage, cutoffs(self.model).leverage, "2p/n")
        canvas.describe(ax, "Leverage by row", "Position among the rows used", "Leverage")

    def cooks_d(self, ax: "Axes") -> None:
        self._by_row(ax, self.deletion.cooks_d, cutoffs(self.model).cooks_d, "4/(n - p)")
        title = self._title("Cook's distance by row")
        canvas.describe(ax, title, "Position among the rows used", "Cook's distance")

    def _by_row(self, ax: "Axes", values: Array, cutoff: float, rule: str) -> None:
        positions = np.arange(len(values), dtype=float)
        if len(values) <= _MOST_STEMS:
            ax.vlines(positions, 0, np.nan_to_num(values), color=canvas.POINTS, linewidth=0.8)
        marks.points(ax, positions, values)
        line = ax.axhline(cutoff, color=canvas.TREND, linewidth=1, linestyle="--")
        ax.set_ylim(0, 1.1 * max(np.nan_to_num(values).max(), cutoff) or 1.0)
        ax.locator_params(axis="x", integer=True)
        canvas.legend(ax, [line], [f"{rule}\n= {format_number(cutoff, 3)}"])
        self._label(ax, positions, values, values)
