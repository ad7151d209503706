"""The coefficients of many fits: by group, or along the rows."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.grid import cell_labels
from betahat.analysis.plots import coefficients, marks
from betahat.analysis.plots.means import MOST_LINES
from betahat.errors import ModelError, plural, require_alpha
from betahat.inputs.design.series import as_times
from betahat.models.many.family import Family
from betahat.models.many.groups import by_group, groups_in
from betahat.numerics.arrays import Array
from betahat.numerics.distributions import t_quantile
from betahat.output import canvas, categories, plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_NAMED_GROUPS = 60
_STRIPS = 1_500


class _Shown(NamedTuple):
    """c coefficients of m fits."""

    names: list[str]  # (c,)
    # Each interval is the estimate give or take its margin.
    estimates: Array  # (c, m)
    margins: Array  # (c, m)
    intervals: str  # what to call them


def plot(family: Family, wanted: coefficients.Names, alpha: float, ax: "Axes | None") -> "Figure":
    require_alpha(alpha)
    canvas.pyplot()
    layout, solutions = family.design.layout, family.solutions
    columns = coefficients.columns_of(layout, wanted, coefficients.MOST_PANELS)
    estimates = solutions.params[columns]
    if np.isnan(estimates).all():
        raise ModelError(f"No {family.noun} has an estimate of these, so there is nothing to plot.")
    distinct, which = np.unique(family.df_resid, return_inverse=True)
    margins = solutions.std_errors[columns] * t_quantile(alpha / 2, distinct)[which]
    names = [layout.names[column] for column in columns]
    shown = _Shown(names, estimates, margins, f"{canvas.percent(alpha)} intervals")
    if family.window is not None:
        return _along_rows(family, shown, ax)
    if len(family.index) <= _MOST_NAMED_GROUPS:
        return _by_name(family, shown, ax)
    return _ranked(family, shown, ax)


def _headings(figure: "Figure", axes: list["Axes"], names: list[str], about: str) -> list[str]:
    """Each panel's title. Several panels share what is common as the figure's."""
    size = plot_text.font_size("medium")
    titles = plot_text.labels(names, 0.9 * canvas.room(axes[0])[0], size, lines=2)
    if len(axes) == 1:
        return [f"{titles[0]}\n{about}"]
    canvas.entitle(figure, about)
    return titles


def _by_name(family: Family, shown: _Shown, ax: "Axes | None") -> "Figure":
    names, estimates, margins, intervals = shown
    groups, places = categories.sideways(cell_labels(family.index), ax), np.arange(margins.shape[1])
    down, across = canvas.grid_shape(len(names))
    figure, axes = canvas.panels(len(names), ax, groups.figure_size(across, down), sharey=True)
    by = canvas.plain(":".join(family.by))
    label = groups.put_on(axes[0], by)
    titles = _headings(figure, axes, names, f"Coefficients by {by}, with {intervals}")
    for number, panel in enumerate(axes):
        values, margin = estimates[number], margins[number]
        if number:
            panel.tick_params(axis="y", labelsize=groups.size)
            categories.rule(panel)
        panel.hlines(places, values - margin, values + margin, color=canvas.POINTS)
        panel.plot(values, places, "o", color=canvas.POINTS, markersize=4)
        _zero_line(panel, "x")
        canvas.describe(panel, titles[number], "Estimate", "" if number % across else label)
    return figure


def _ranked(family: Family, shown: _Shown, ax: "Axes | None") -> "Figure":
    names, estimates, margins, intervals = shown
    down, across = canvas.grid_shape(len(names))
    size = canvas.SIZE if len(names) == 1 else (4.0 * across, 3.2 * down + 0.3)
    figure, axes = canvas.panels(len(names), ax, size)
    by = canvas.plain(":".join(family.by))
    about = f"{plural(len(family.index), 'group')} by {by}, with {intervals}"
    titles = _headings(figure, axes, names, about)
    for panel, title, values, margin in zip(axes, titles, estimates, margins):
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        ranks, values, margin = np.arange(1.0, len(order) + 1), values[order], margin[order]
        _band(panel, ranks, values - margin, values + margin, canvas.POINTS, step="mid")
        panel.plot(ranks, values, color=canvas.POINTS)
        _fit_limits(panel, values, margin)
        _zero_line(panel, "y")
        canvas.describe(panel, title, "Groups, from the lowest estimate", "Estimate")
        if len(order) > 1:
            ends = cell_labels(family.index[order[[0, -1]]])
            marks.label_points(panel, ranks[[0, -1]], values[[0, -1]], ends)
    return figure


def _along_rows(family: Family, shown: _Shown, ax: "Axes | None") -> "Figure":
    names, estimates, margins, intervals = shown
    series, labels = _series(family)
    x, x_name, dates = _abscissa(family.index, series)
    across = 1 if len(names) <= 4 else 2
    down = -(-len(names) // across)
    size = (7.5 if across == 1 else 11.0, max(2.1 * down + 0.9, 3.8))
    figure, axes = canvas.panels(len(names), ax, size, (down, across))
    banded, handles = len(series) <= canvas.MOST_BANDS, []
    for panel, values, margin in zip(axes, estimates, margins):
        if len(series) > MOST_LINES:  # one line with breaks
            ends, rows = np.cumsum([len(rows) for rows in series]), np.concatenate(series)
            path = (np.insert(v[rows], ends, np.nan) for v in (x, values))
            panel.plot(*path, color=canvas.POINTS, linewidth=0.6, alpha=0.3, rasterized=True)
        for number, rows in enumerate(series if len(series) <= MOST_LINES else ()):
            style = canvas.line_style(number)
            if banded:
                lower, upper = values[rows] - margin[rows], values[rows] + margin[rows]
                _band(panel, x[rows], lower, upper, style["color"])
            handles += panel.plot(x[rows], values[rows], linewidth=1.1, **style)
        _fit_limits(panel, values, margin if banded else np.zeros(len(values)))
        _zero_line(panel, "y")
        panel.set_xlim(*np.nanmin(x[family.fitted]) + np.array([0, np.ptp(x[family.fitted]) or 1]))
    by = ":".join(family.by)
    if by and handles:
        canvas.legend(axes[across - 1], handles[: len(series)], canvas.legend_texts(labels), by)
    about = f"Coefficients over windows of {family.window}"
    if banded:
        about += f", with {intervals}"
    elif not handles:
        about += f", a line for each of {len(series):,} series by {canvas.plain(by)}"
    for number, (panel, title) in enumerate(zip(axes, _headings(figure, axes, names, about))):
        if dates is not None:
            canvas.as_dates(panel, getattr(dates, "tz", None))
        canvas.describe(panel, title, x_name if number >= len(axes) - across else "", "Estimate")
    return figure


def _abscissa(index: "pd.Index[Any]", series: list[Array]) -> tuple[Array, str, Any]:
    """Where each row stands, the axis' label, and the level of dates if that was used."""
    for level in map(index.get_level_values, range(index.nlevels)):
        times = as_times(level)
        if times is not None and times.dtype.kind == "M" and not np.isnat(times).any():
            return canvas.date_numbers(times), "End of the window", level
    numbers = index.dtype.kind in "iuf" and (index.name is not None or len(series) == 1)
    if numbers and all(index[rows].is_monotonic_increasing for rows in series):
        name = "row" if index.name is None else canvas.plain(index.name)
        return index.to_numpy(float), f"End of the window ({name})", None
    positions = np.zeros(len(index))
    for rows in series:
        positions[rows] = np.arange(len(rows))
    return positions, "End of the window (position in the series)", None


def _series(family: Family) -> tuple[list[Array], list[str]]:
    """The rows of each series, and its name."""
    if not family.by:
        return [np.arange(len(family.index))], [""]
    keys, codes = groups_in(family.rows("This plot").frame, family.by)
    sizes = np.bincount(codes + 1)
    return np.split(by_group(codes + 1, len(sizes)), np.cumsum(sizes)[:-1])[1:], cell_labels(
        keys.index(0)
    )


def _band(ax: "Axes", x: Array, lower: Array, upper: Array, colour: str, **options: Any) -> None:
    """Of many points, the outline in narrow strips."""
    if len(x) > 2 * _STRIPS:
        starts = np.arange(0, len(x), len(x) // _STRIPS)
        x, lower, upper = (
            x[starts],
            np.fmin.reduceat(lower, starts),
            np.fmax.reduceat(upper, starts),
        )
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, **options)


def _fit_limits(ax: "Axes", values: Array, margins: Array) -> None:
    """Every estimate is in view. Vast intervals, of fits with hardly any df, run off it."""
    if np.isnan(values).all():
        return
    usual = 0.0 if np.isnan(margins).all() else 3 * float(np.nanmedian(margins))
    margins = np.minimum(np.nan_to_num(margins), usual)
    low, high = np.nanmin(values - margins), np.nanmax(values + margins)
    if high - low > 1e-9 * abs(high):
        ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def _zero_line(ax: "Axes", axis: str) -> None:
    """If it is in view; it would squeeze coefficients that are far from zero."""
    low, high = ax.get_xlim() if axis == "x" else ax.get_ylim()
    if low < 0 < high:
        draw = ax.axvline if axis == "x" else ax.axhline
        draw(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
