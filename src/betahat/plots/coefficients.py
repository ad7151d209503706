"""Plots by coefficient: intervals, added-variable plots, and the ridge path."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from betahat.arrays import Array, norm
from betahat.design import blocks
from betahat.design.spec import Layout
from betahat.errors import LimitError, ModelError, suggestion
from betahat.estimate.model import Model
from betahat.inference.distributions import t_quantile
from betahat.inference.ridge import RidgeProblem
from betahat.inference.summary import params_of
from betahat.plots import canvas, categories, marks, text
from betahat.report.numbers import format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None

_MOST_INTERVALS = 100
MOST_PANELS = 20
_MOST_NAMED_PATHS = 10


def columns_of(layout: Layout, wanted: Names, most: int) -> list[int]:
    """The columns of some terms or coefficients; by default all but a needless intercept."""
    known = {term.name: term.columns.tolist() for term in layout.terms}
    known |= {name: [column] for column, name in enumerate(layout.names)}
    if wanted is None:
        wanted = [term.name for term in layout.predictors or layout.terms]
    columns: list[int] = []
    for name in [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted:
        if name not in known:
            raise ModelError(
                f"The model has no term or coefficient {name!r}. {suggestion(str(name), known)}"
            )
        columns += known[name]
    if not columns:
        raise ModelError("There are no coefficients to plot.")
    if len(columns) > most:
        raise LimitError(
            f"This plot shows at most {most} coefficients, not {len(columns):,}. Choose some "
            "with x=."
        )
    return list(dict.fromkeys(columns))


def intervals(model: Model, wanted: Names, alpha: float, ax: "Axes | None") -> "Figure":
    layout = model.design.layout
    columns = columns_of(layout, wanted, _MOST_INTERVALS)
    values, df = (
        params_of(model)[columns],
        model.error_model.df_of(model.solution.cov_root_params[columns]),
    )
    margins, places = model.std_errors[columns] * t_quantile(alpha / 2, df), np.arange(len(columns))
    names = [
        f"{layout.names[column]} (aliased)" if math.isnan(value) else layout.names[column]
        for column, value in zip(columns, values)
    ]
    rows = categories.sideways(names, ax)
    figure, ax = canvas.single(ax, rows.figure_size())
    ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    ax.hlines(places, values - margins, values + margins, color=canvas.POINTS)
    ax.plot(values, places, "o", color=canvas.POINTS, markersize=5)
    # Beside a coefficient in other units a small one looks like zero, so the values are written.
    size, beside = min(rows.size, text.font_size("small")), ax.get_yaxis_transform()
    for place in places[:: rows.step]:
        value = "" if math.isnan(values[place]) else format_number(values[place], 3)
        ax.text(1.02, place, value, transform=beside, va="center", size=size)
    how = f"with {canvas.percent(alpha)} intervals" if np.any(df) else "without residual df"
    canvas.describe(ax, f"Coefficients, {how}", "Estimate", rows.put_on(ax, ""))
    return figure


def added_variable(model: Model, wanted: Names, labels: int, ax: "Axes | None") -> "Figure":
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
    x_names = text.labels(chosen, width, text.font_size("axes.labelsize"), lines=2)
    residuals = model.whitened_residuals(rows)
    for number, (column, own, x_name) in enumerate(zip(columns, axes, x_names)):
        # Row j of (X'X)⁻¹X' is column j's residual on the others, over its squared length.
        length, slope = norm(solution.cov_root_params[column]), solution.params[column]
        working = solution.cov_root_working @ (solution.cov_root_params[column] / length)
        x = model.within_times(rows, working)[:, None] / length
        x = blocks.whiten(rows, x, slice(None))[:, 0]
        y, ends = residuals + slope * x, np.array([x.min(), x.max()])
        marks.points(own, x, y)
        own.plot(ends, slope * ends, color=canvas.TREND, linewidth=1.2)
        # A row pulls on the slope by the product of its two residuals.
        marks.label_rows(own, rows, x, y, np.abs(x * length * residuals), labels)
        y_name = "" if number % across else f"{canvas.plain(model.response)}, given others"
        canvas.describe(own, f"Slope {format_number(slope)}", f"{x_name}, given others", y_name)
    return figure


def ridge_path(
    problem: RidgeProblem, penalties: Array | None, chosen: float, ax: "Axes | None"
) -> "Figure":
    if penalties is None:
        ends = np.append(problem.default_penalties()[[0, -1]], chosen)
        penalties = np.geomspace(ends[ends > 0].min(), ends.max(), 100)
    grid = np.unique(np.append(penalties, chosen))
    paths = np.array([problem.coefficients(penalty)[1][problem.skip :] for penalty in grid])
    paths *= problem.scales
    names = problem.model.design.layout.names[problem.skip :]
    named = np.sort(np.argsort(-np.abs(paths).max(axis=0), kind="stable")[:_MOST_NAMED_PATHS])
    figure, ax = canvas.single(ax)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    if len(names) > len(named):
        ax.plot(grid, np.delete(paths, named, axis=1), color="0.8", linewidth=0.8)
    lines = [ax.plot(grid, paths[:, j], **canvas.line_style(n))[0] for n, j in enumerate(named)]
    lines.append(ax.axvline(chosen, color=canvas.GUIDE, linestyle="--", linewidth=1))
    label = "Penalty"
    if grid[0] > 0:
        ax.set_xscale("log")
        label += " (log scale)"
    elif grid[-1] > 1000 * grid[:2].max():
        bend = 10.0 ** math.floor(math.log10(grid[1]))
        ax.set_xscale("symlog", linthresh=bend)
        ax.set_xlim(left=-0.2 * grid[1])
        label += f" (linear up to {bend:g}, log scale above)"
    texts = [*canvas.legend_texts([names[j] for j in named]), f"penalty {format_number(chosen)}"]
    canvas.legend(ax, lines, texts)
    title = "Ridge path"
    if len(names) > len(named):
        title += f", with the largest {len(named)} of {len(names):,} named"
    canvas.describe(ax, title, label, "Coefficient of the scaled column")
    return figure
