"""Plots by coefficient: intervals, added-variable plots, and the ridge path."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from betahat.arrays import Array, norm
from betahat.design import blocks
from betahat.errors import BetahatError, LimitError, ModelError, suggestion
from betahat.estimate.model import Model
from betahat.inference.ridge import RidgeProblem
from betahat.inference.summary import coefficient_frame
from betahat.plots import canvas, marks
from betahat.report.numbers import format_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None

_MOST_INTERVALS = 100
_MOST_PANELS = 20
_MOST_NAMED_PATHS = 10


def _columns(model: Model, wanted: Names, most: int) -> list[int]:
    """The columns of some terms or coefficients; by default all but a needless intercept."""
    layout = model.design.layout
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
    frame = coefficient_frame(model, alpha).iloc[_columns(model, wanted, _MOST_INTERVALS)]
    places = np.arange(len(frame))
    figure, ax = canvas.single(ax, (6.0, 1.4 + 0.27 * max(len(frame), 4)))
    ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    ax.hlines(places, frame["lower"], frame["upper"], color=canvas.POINTS)
    ax.plot(frame["estimate"].to_numpy(), places, "o", color=canvas.POINTS, markersize=5)
    texts = [
        canvas.plain(name) + " (aliased)" * math.isnan(value)
        for name, value in frame["estimate"].items()
    ]
    ax.set_yticks(places, texts)
    ax.set_ylim(len(frame) - 0.5, -0.5)
    # Beside a coefficient in other units a small one looks like zero, so the values are written.
    for place, value in enumerate(frame["estimate"]):
        text = "" if math.isnan(value) else format_number(value, 3)
        ax.text(1.02, place, text, transform=ax.get_yaxis_transform(), va="center", size="small")
    how = f"with {canvas.percent(alpha)} intervals" if model.df_resid else "without residual df"
    canvas.describe(ax, f"Coefficients, {how}", "Estimate", "")
    return figure


def added_variable(model: Model, wanted: Names, labels: int, ax: "Axes | None") -> "Figure":
    """The response against a column, both less what the other columns explain."""
    model.require_unrestricted("An added-variable plot")
    rows, solution, names = model.rows("This plot"), model.solution, model.design.layout.names
    columns = [c for c in _columns(model, wanted, _MOST_PANELS) if c not in solution.aliased]
    if not columns:
        raise ModelError("An aliased column adds nothing to the others, so it has no such plot.")
    if len(columns) == 1:
        figure, ax = canvas.single(ax)
        axes = [ax]
    elif ax is not None:
        raise BetahatError("ax takes one added-variable plot. Name one coefficient with x=.")
    else:
        across = min(math.ceil(math.sqrt(len(columns))), 4) if len(columns) != 3 else 3
        down = math.ceil(len(columns) / across)
        figure, axes = canvas.panel(down, across, (3.6 * across, 3.1 * down))
        for spare in axes[len(columns) :]:
            spare.remove()
    residuals = model.whitened_residuals(rows)
    for column, own in zip(columns, axes):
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
        x_name, y_name = (canvas.plain(name, 28) for name in (names[column], model.response))
        canvas.describe(
            own,
            f"Slope {format_number(slope)}",
            f"{x_name}, given others",
            f"{y_name}, given others",
        )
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
    figure, ax = canvas.single(ax, (7.0, 4.2))
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    if len(names) > len(named):
        ax.plot(grid, np.delete(paths, named, axis=1), color="0.8", linewidth=0.8)
    lines = [ax.plot(grid, paths[:, j], **canvas.line_style(n))[0] for n, j in enumerate(named)]
    lines.append(ax.axvline(chosen, color=canvas.GUIDE, linestyle="--", linewidth=1))
    if grid[0] > 0:
        ax.set_xscale("log")
    elif grid[-1] > 1000 * grid[:2].max():
        ax.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(grid[1])))
        ax.set_xlim(left=-0.2 * grid[1])
    texts = [*(canvas.plain(names[j], 28) for j in named), f"penalty {format_number(chosen)}"]
    canvas.legend(ax, lines, texts)
    canvas.describe(ax, "Ridge path", "Penalty", "Coefficient of the scaled column")
    return figure
