"""Plots of means by factor: the observed cells, and the model's marginal means."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from betahat.analysis import grid, groups, means
from betahat.analysis.comparisons import pairwise
from betahat.analysis.covariates import At, Setting, read_at
from betahat.analysis.grid import cell_index, cell_labels, find_factors
from betahat.analysis.plots.coefficients import Names
from betahat.core.estimate import Estimate
from betahat.errors import LimitError, ModelError, quietly
from betahat.numerics.arrays import Array
from betahat.output import canvas, categories, plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_LINES = 20
_FEW_LINES = 6


def require_few_lines(count: int) -> None:
    if count > MOST_LINES:
        raise LimitError(
            f"by= would draw {count:,} lines, and at most {MOST_LINES} can be told apart. Choose a "
            "factor with fewer levels."
        )


def _factors(model: Estimate, x: Names, by: str | None) -> tuple[grid.Names, grid.Names]:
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


def _interacting(model: Estimate, x: Names, by: str | None) -> tuple[grid.Names, grid.Names]:
    """What ``x`` and ``by`` leave open comes from the model's first interaction that has them."""
    design, sizes = model.design, model.design.layout.factors
    across, lines = find_factors(design, x), find_factors(design, by)
    crossed = ([name for name in t.variables if name in sizes] for t in design.layout.terms)
    named = {*across, *lines}
    term = next((factors for factors in crossed if len(factors) > 1 and named < set(factors)), None)
    free = tuple(name for name in term or sizes if name not in named)[: None if term else 2]
    if not named:
        # Lines are told apart less easily than places on an axis.
        largest = max(free, key=sizes.__getitem__, default="")
        across = (largest,) if sizes.get(largest, 0) > _FEW_LINES else free[:1]
        free = tuple(name for name in free if name not in across)
    if math.prod(sizes[name] for name in free) > MOST_LINES or not term:
        free = free[:1]
    across, lines = _factors(model, across or free, by)[0], lines or free
    if not lines:
        raise ModelError("An interaction plot needs two factors. See plot('marginal_means').")
    return across, lines


def interaction(
    model: Estimate, x: Names, by: str | None, ax: "Axes | None", sort: bool = False
) -> "Figure":
    across, lines = _interacting(model, x, by)
    frame = groups.cell_means(model, lines + across).to_frame()
    frame = frame[["mean"]].rename(columns={"mean": "estimate"})
    return _draw(model, frame, across, lines, "Observed cell means", [], ax, sort)


def marginal_means(
    model: Estimate,
    x: Names,
    by: str | None,
    alpha: float,
    ax: "Axes | None",
    letters: bool = False,
    sort: bool = False,
    at: At = None,
) -> "Figure":
    design, (across, lines) = model.design, _factors(model, x, by)
    values = read_at(design, at)
    if any(len(listed) > 1 for listed in values.values()):
        raise ModelError("A plot holds each covariate at one value. Draw a plot for each.")
    scale = "model" if model.link is None else "response"
    frame = means.marginal_means(model, across, lines, alpha, at=at, scale=scale).to_frame()
    if frame["estimate"].isna().all():
        raise ModelError("None of these means is estimable. See plot('interaction') for the cells.")
    covariates = [name for name in design.inputs if name not in design.layout.factors]
    setting = Setting(model, {name: listed.iloc[0] for name, listed in values.items()})
    with quietly():  # the means have given the same warnings
        notes = [canvas.plain(note, 2_000) for note in setting.remarks(covariates, ())]
        if letters:
            frame["letters"] = pairwise(model, across, lines, "tukey", alpha, at=at).letters()
    if letters:
        within = f"Within each {canvas.plain(':'.join(lines))}, means" if lines else "Means"
        notes.insert(0, f"{within} that share no letter differ at the {alpha:g} level (Tukey).")
    title = f"Marginal means, with {canvas.percent(alpha)} intervals"
    # A nested factor comes back with the factors that it is nested in.
    lines = tuple(str(name) for name in frame.index.names if name not in across)
    frame = frame.reorder_levels([*lines, *across]) if lines else frame
    return _draw(model, frame, across, lines, title, notes, ax, sort)


def _places_for(letters: Array) -> int:
    """Each line's letters need a place within a category, and a blank one parts the categories."""
    return len(letters) + 1 if len(letters) > 1 else 1


def _arrange(
    names: list[str], count: int, letters: Array | None, ax: "Axes | None"
) -> tuple[categories.Categories, float]:
    """The axis, and the share of a category over which the intervals of ``count`` lines spread."""
    share = 0.1 * min(count + 1, 7)
    if letters is None:
        return categories.upright(names, ax) or categories.sideways(names, ax), share
    size, places = plot_text.font_size("small"), _places_for(letters)
    each = max(plot_text.width_of(mark, size) for mark in letters.flat) + 3
    if (axis := categories.upright(names, ax, places * each)) is None:
        axis = categories.sideways(names, ax, places * (each := plot_text.LINE * size))
    if axis.pitch < places * plot_text.LINE * plot_text.LEAST_FONT:
        raise LimitError(
            "These axes are too small for the letters. Enlarge them, or leave out ax=."
        )
    return axis, max(share, count * min(each / axis.pitch, 1 / places))


def _draw(
    model: Estimate,
    frame: pd.DataFrame,
    across: grid.Names,
    lines: grid.Names,
    title: str,
    notes: list[str],
    ax: "Axes | None",
    sort: bool,
) -> "Figure":
    design = model.design
    levels = cell_labels(cell_index(design, lines)) if lines else [""]
    require_few_lines(len(levels))
    full = frame.reindex(cell_index(design, lines + across))
    values = {name: full[name].to_numpy().reshape(len(levels), -1) for name in full}
    labels = cell_labels(cell_index(design, across))
    if sort:  # from the largest down, by the average over the lines
        order = np.argsort(-pd.DataFrame(values["estimate"]).mean().to_numpy(), kind="stable")
        labels, values = [labels[i] for i in order], {n: x[:, order] for n, x in values.items()}
    letters = (
        np.where(pd.isna(values["letters"]), "", values["letters"]) if "letters" in full else None
    )
    axis, share = _arrange(labels, len(levels), letters, ax)
    figure, ax = canvas.single(ax, axis.figure_size())
    barred = "lower" in values
    # Intervals stand side by side, so that none hides another.
    dodges = ((np.arange(len(levels)) + 0.5) / len(levels) - 0.5) * (share if barred else 0.0)
    places = np.arange(axis.total) + dodges[:, None]
    handles: list[Any] = []
    for number, positions in enumerate(places):
        style = canvas.line_style(number)
        if np.isfinite(values["estimate"]).sum(axis=0).max() < 2:  # one line, or nested levels
            style["linestyle"] = "none"
        points = (positions, values["estimate"][number])[:: -1 if axis.sideways else 1]
        handles += ax.plot(*points, marker="o", ms=5 if axis.pitch > 8 else 2, **style)
        if barred:
            bars = ax.hlines if axis.sideways else ax.vlines
            bars(positions, values["lower"][number], values["upper"][number], style["color"])
    if lines:
        canvas.legend(ax, handles, canvas.legend_texts(levels), ":".join(lines))
    names = (
        axis.put_on(ax, canvas.plain(":".join(across), 80)),
        canvas.plain(model.link.response if model.link else model.response, 80),
    )
    if letters is not None:
        _write_letters(ax, axis, places, np.fmax(values["upper"], values["estimate"]), letters)
    canvas.describe(ax, title, *names[:: -1 if axis.sideways else 1])
    if notes:
        canvas.caption(ax, " ".join(notes))
    return figure


def _write_letters(
    ax: "Axes", axis: categories.Categories, places: Array, ends: Array, letters: Array
) -> None:
    """Just beyond each interval, with the axis lengthened to hold them."""
    size = min(plot_text.font_size("small"), axis.pitch / _places_for(letters) / plot_text.LINE)
    width, height = canvas.room(ax)
    low, high = ax.get_xlim() if axis.sideways else ax.get_ylim()
    for number, category in np.argwhere(letters != ""):
        mark, end = letters[number, category], ends[number, category]
        point = (places[number, category], end)
        where: dict[str, Any] = {"xy": point, "xytext": (0, 3), "ha": "center", "va": "bottom"}
        needed = (plot_text.LINE * size + 8) / height
        if axis.sideways:
            where = {"xy": point[::-1], "xytext": (4, 0), "ha": "left", "va": "center"}
            needed = (plot_text.width_of(mark, size) + 10) / width
        colour = canvas.line_style(number)["color"] if len(letters) > 1 else None
        ax.annotate(
            mark, textcoords="offset points", size=size, color=colour, in_layout=False, **where
        )
        high = max(high, low + (end - low) / (1 - min(needed, 0.8)))
    (ax.set_xlim if axis.sideways else ax.set_ylim)(low, high)
