"""Plots of means by factor: the observed cells, and the model's marginal means."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from betahat.anova import groups, means
from betahat.anova.grid import Names, cell_index, cell_labels, find_factors
from betahat.errors import LimitError, ModelError
from betahat.estimate.model import Model
from betahat.plots import canvas
from betahat.plots.coefficients import Names as Wanted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LINES = 20
_MOST_TICKS = 40


def require_few_lines(count: int) -> None:
    if count > MOST_LINES:
        raise LimitError(
            f"by= would draw {count:,} lines, and at most {MOST_LINES} can be told apart. Choose a "
            "factor with fewer levels."
        )


def _factors(model: Model, x: Wanted, by: str | None) -> tuple[Names, Names]:
    """Those along the axis, by default the first that is free, and those that get a line each."""
    design = model.design
    across, lines = find_factors(design, x), find_factors(design, by)
    across = across or tuple(name for name in design.layout.factors if name not in lines)[:1]
    if not across or set(across) & set(lines):
        raise ModelError(
            "This plot needs a factor for x, and another than by=. Write C(x) in the formula, or "
            "use bh.aov."
        )
    return across, lines


def interaction(model: Model, x: Wanted, by: str | None, ax: "Axes | None") -> "Figure":
    across, lines = _factors(model, x, by)
    lines = lines or tuple(name for name in model.design.layout.factors if name not in across)[:1]
    if not lines:
        raise ModelError("An interaction plot needs two factors. See plot('marginal_means').")
    frame = groups.cell_means(model, lines + across).to_frame()
    frame = frame[["mean"]].rename(columns={"mean": "estimate"})
    return _draw(model, frame, across, lines, "Observed cell means", ax)


def marginal_means(
    model: Model, x: Wanted, by: str | None, alpha: float, ax: "Axes | None"
) -> "Figure":
    across, lines = _factors(model, x, by)
    frame = means.marginal_means(model, across, lines, alpha).to_frame()
    if frame["estimate"].isna().all():
        raise ModelError("None of these means is estimable. See plot('interaction') for the cells.")
    # A nested factor comes back with the factors that it is nested in.
    lines = tuple(str(name) for name in frame.index.names if name not in across)
    title = f"Marginal means, with {canvas.percent(alpha)} intervals"
    return _draw(model, frame, across, lines, title, ax)


def _draw(
    model: Model, frame: pd.DataFrame, across: Names, lines: Names, title: str, ax: "Axes | None"
) -> "Figure":
    design = model.design
    ticks = [canvas.plain(label, 24) for label in cell_labels(cell_index(design, across))]
    levels = cell_labels(cell_index(design, lines)) if lines else [""]
    require_few_lines(len(levels))
    full = frame.reindex(cell_index(design, lines + across))
    values = {name: full[name].to_numpy().reshape(len(levels), -1) for name in full}
    figure, ax = canvas.single(ax)
    handles, barred = [], "lower" in values
    for number in range(len(levels)):
        # Intervals stand side by side, so that none hides another.
        places = np.arange(len(ticks)) + barred * 0.3 * ((number + 0.5) / len(levels) - 0.5)
        style = canvas.line_style(number)
        if not lines:
            style["linestyle"] = "none"
        size = 5 if len(ticks) <= _MOST_TICKS else 2
        handles += ax.plot(places, values["estimate"][number], marker="o", ms=size, **style)
        if barred:
            ax.vlines(places, values["lower"][number], values["upper"][number], style["color"])
    step = -(-len(ticks) // _MOST_TICKS)
    crowded = len(ticks) * max(map(len, ticks)) > 50
    ax.set_xticks(range(0, len(ticks), step), ticks[::step], rotation=90 * crowded)
    ax.set_xlim(-0.5, len(ticks) - 0.5)
    if lines:
        texts = [canvas.plain(level, 24) for level in levels]
        canvas.legend(ax, handles, texts, canvas.plain(":".join(lines), 24))
    canvas.describe(ax, title, canvas.plain(":".join(across)), canvas.plain(model.response))
    return figure
