"""The plots that need a hat matrix: residuals, influence and added variables."""

from typing import TYPE_CHECKING

import numpy as np

from betahat.analysis.plots import marks
from betahat.analysis.plots.coefficients import MOST_PANELS, Names, columns_of
from betahat.analysis.plots.kinds import PLOTS, Plot
from betahat.analysis.plots.residuals import against_fitted, normal_quantiles
from betahat.errors import ModelError, plural
from betahat.inputs.design import blocks
from betahat.lazy import lazy
from betahat.models.linear.diagnostics.influence import Deletion, cutoffs
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, norm
from betahat.output import canvas, plot_text
from betahat.output.numbers import format_number, without_noise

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


def _diagnostics(model: LinearModel, kind: str, labels: int, ax: "Axes | None") -> "Figure":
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
    for name, part in zip(KINDS, axes):
        if name == "influence" and plots.no_leverage:
            part.set_axis_off()
            part.text(0.5, 0.5, plots.no_leverage, ha="center")
        else:
            getattr(plots, name)(part)
    return figure


class _Plots:
    def __init__(self, model: LinearModel, labels: int) -> None:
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
        return self.model.linear_predictor(self.rows)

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


def added_variable(model: LinearModel, wanted: Names, labels: int, ax: "Axes | None") -> "Figure":
    """The response against a column, both less what the other columns explain."""
    model.require_unrestricted("An added-variable plot")
    rows, solution, names = model.rows("This plot"), model.solution, model.design.layout.names
    columns = [
        c for c in columns_of(model.design.layout, wanted, MOST_PANELS) if c not in solution.aliased
    ]
    if not columns:
        raise ModelError("An aliased column adds nothing to the others, so it has no such plot.")
    down, across = canvas.grid_shape(len(columns))
    size = canvas.SIZE if len(columns) == 1 else (3.8 * across, 3.3 * down)
    figure, axes = canvas.panels(len(columns), ax, size)
    chosen, width = (names[column] for column in columns), 0.75 * canvas.room(axes[0])[0]
    x_names = plot_text.labels(chosen, width, plot_text.font_size("axes.labelsize"), lines=2)
    residuals = model.whitened_residuals(rows)
    slopes = without_noise(solution.params, model.std_errors)
    for number, (column, panel, x_name) in enumerate(zip(columns, axes, x_names)):
        # Row j of (X'X)⁻¹X' is column j's residual on the others, over its squared length.
        length, slope = norm(solution.cov_root_params[column]), slopes[column]
        working = solution.cov_root_working @ (solution.cov_root_params[column] / length)
        x = model.within_times(rows, working)[:, None] / length
        x = blocks.whiten(rows, x, slice(None))[:, 0]
        y, ends = residuals + slope * x, np.array([x.min(), x.max()])
        marks.points(panel, x, y)
        panel.plot(ends, slope * ends, color=canvas.TREND, linewidth=1.2)
        # A row pulls on the slope by the product of its two residuals.
        marks.label_rows(panel, rows, x, y, np.abs(x * length * residuals), labels)
        y_name = "" if number % across else f"{canvas.plain(model.response)}, given others"
        canvas.describe(panel, f"Slope {format_number(slope)}", f"{x_name}, given others", y_name)
    return figure


def _of_rows(kind: str) -> Plot:
    return Plot(lambda model, asked: _diagnostics(model, kind, asked.labels, asked.ax))


LINEAR_PLOTS = {kind: _of_rows(kind) for kind in ("diagnostics", *KINDS)}
LINEAR_PLOTS |= {kind: plot for kind, plot in PLOTS.items() if kind not in LINEAR_PLOTS}
LINEAR_PLOTS["added_variable"] = Plot(lambda m, r: added_variable(m, r.x, r.labels, r.ax), ("x",))
