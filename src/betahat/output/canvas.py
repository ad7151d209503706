"""Figures, and the titles and legends around their axes. Matplotlib is imported on first use."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from betahat.errors import BetahatError
from betahat.numerics.arrays import Array
from betahat.output import plot_text
from betahat.output.document import readable, visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


POINTS, TREND, GUIDE = "C0", "C3", "0.55"
SIZE = (6.0, 4.2)
MOST_BANDS = 5  # more would hide their lines
_OWN = "betahat"  # the id of a figure that we made, and so may resize
_LONG_CAPTION = 8  # lines
_LEGEND_WIDTH = 2.4 * 72


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "Plots need Matplotlib (the extra 'plot'). Install it with: pip install matplotlib",
            name=error.name,
        ) from error
    return plt


def panel(
    rows: int, columns: int, size: tuple[float, float], sharey: bool = False
) -> tuple["Figure", list["Axes"]]:
    figure, axes = pyplot().subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, sharey=sharey
    )
    figure.set_gid(_OWN)
    return _shown_once(figure), list(axes.flat)


def single(ax: "Axes | None", size: tuple[float, float] = SIZE) -> tuple["Figure", "Axes"]:
    """The user's axes or new ones, with their figure."""
    if ax is None:
        figure, axes = panel(1, 1, size)
        return figure, axes[0]
    require_axes(ax)
    return _shown_once(_figure_of(ax)), ax


def grid_shape(count: int) -> tuple[int, int]:
    across = 3 if count == 3 else min(math.ceil(math.sqrt(count)), 4)
    return math.ceil(count / across), across


def panels(
    count: int,
    ax: "Axes | None",
    size: tuple[float, float],
    shape: tuple[int, int] | None = None,
    sharey: bool = False,
) -> tuple["Figure", list["Axes"]]:
    """Axes for each of some coefficients."""
    if count == 1:
        figure, ax = single(ax, size)
        return figure, [ax]
    if ax is not None:
        raise BetahatError("ax takes the plot of one coefficient. Name it with x=.")
    figure, axes = panel(*(shape or grid_shape(count)), size, sharey)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def require_axes(ax: Any) -> None:
    if not isinstance(ax, pyplot().Axes):
        raise BetahatError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")


def _figure_of(ax: Any) -> Any:
    return ax.figure.figure  # the second step leaves a subfigure


def room(ax: "Axes") -> tuple[float, float]:
    """The axes' width and height in points, as they are now."""
    require_axes(ax)
    return _in_points(ax, ax.bbox)


def _in_points(ax: "Axes", box: Any) -> tuple[float, float]:
    return float(box.width * 72 / ax.figure.dpi), float(box.height * 72 / ax.figure.dpi)


def settle(ax: "Axes") -> None:
    """Lay the figure out, so that `room` allows for what has been put around the axes."""
    figure = _figure_of(ax)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)


def _grow(ax: "Axes", width: float, height: float) -> None:
    figure = _figure_of(ax)
    if figure.get_gid() == _OWN:
        figure.set_size_inches(figure.get_size_inches() + np.array([width, height]) / 72)


def _shown_once(figure: Any) -> "Figure":
    """Jupyter shows a cell's value, and then every open figure. So being shown must close it."""
    if _is_inline():
        figure._repr_mimebundle_ = partial(_close, figure)
    result: Figure = figure
    return result


def _is_inline() -> bool:
    return "inline" in pyplot().get_backend()


def _close(figure: "Figure", **_: Any) -> None:
    if _is_inline():
        pyplot().close(figure)


def plain(name: object, most: int = 48) -> str:
    """One name as text that Matplotlib shows as it is. For a set of names see `text.labels`."""
    pyplot()
    return plot_text.escaped(plot_text.shortened(visible(readable(str(name))), most))


def percent(alpha: float) -> str:
    return plain(f"{100 * (1 - alpha):g}%")


def describe(ax: "Axes", title: str, x: str, y: str) -> None:
    """Set the texts, each wrapped to its side of the axes. The limits must be final."""
    (width, height), size = room(ax), plot_text.font_size("axes.labelsize")
    ax.set_title(
        plot_text.wrapped(title, 1.05 * width, plot_text.font_size("medium")), fontsize="medium"
    )
    ax.set(
        xlabel=plot_text.wrapped(x, width, size), ylabel=plot_text.wrapped(y, 0.95 * height, size)
    )
    _space_numbers(ax, width)


def _space_numbers(ax: "Axes", width: float) -> None:
    """Matplotlib spaces ticks for numbers of about four digits, and a price has six."""
    from matplotlib.ticker import LogLocator, MaxNLocator, SymmetricalLogLocator

    locator, formatter = ax.xaxis.get_major_locator(), ax.xaxis.get_major_formatter()
    size = plot_text.font_size("xtick.labelsize")
    if isinstance(locator, LogLocator | SymmetricalLogLocator):
        locator.set_params(numticks=min(max(int(width / (4.5 * size)), 3), 9))
    elif isinstance(locator, MaxNLocator):
        numbers = formatter.format_ticks(list(locator()))
        widest = max((plot_text.width_of(number, size) for number in numbers), default=0.0)
        if widest > 2.2 * size:
            locator.set_params(nbins=min(max(int(0.9 * width / (widest + size)), 2), 9))
            formatter.format_ticks(list(locator()))  # other ticks may bring another multiplier
        # A multiplier such as 1e6 stands at the end of the label's line.
        multiplier = plot_text.width_of(formatter.get_offset(), size)
        label = plot_text.width_of(ax.get_xlabel(), plot_text.font_size("axes.labelsize"))
        if multiplier and label + 2 * multiplier > 0.8 * width:
            ax.xaxis.labelpad += plot_text.LINE * size


def entitle(figure: "Figure", title: str) -> None:
    size = plot_text.font_size("figure.titlesize")
    figure.suptitle(plot_text.wrapped(title, 0.95 * 72 * figure.get_figwidth(), size))


def caption(ax: "Axes", note: str) -> None:
    """Small print under the axes."""
    size = plot_text.font_size("small")
    if plot_text.width_of(note, size) > _LONG_CAPTION * room(ax)[0]:
        _grow(ax, 0.6 * room(ax)[0], 0)
        settle(ax)
    note = plot_text.wrapped(note, 0.92 * room(ax)[0], size)
    below: Any = ("axes fraction", ax.xaxis.label)
    ax.annotate(
        note, (0, 0), (0, -6), below, "offset points", va="top", size=size, annotation_clip=False
    )
    _grow(ax, 0, plot_text.count_lines([note]) * plot_text.LINE * size)


def headline(ax: "Axes", start: str, details: str, pointer: str, x: str, y: str) -> None:
    """As `describe`. Details too long for the title go in a caption, and it says ``pointer``."""
    brief = (
        plot_text.count_lines(
            [plot_text.wrapped(details, room(ax)[0], plot_text.font_size("medium"))]
        )
        <= 2
    )
    describe(ax, start + (details if brief else pointer), x, y)
    if not brief:
        caption(ax, details)


def legend_texts(names: Sequence[object]) -> list[str]:
    return plot_text.labels(names, _LEGEND_WIDTH, plot_text.font_size("small"), lines=2)


def legend(ax: "Axes", handles: Sequence[Any], texts: Sequence[str], title: str = "") -> None:
    """Beside the axes, where it hides nothing. ``title`` is a user's name, as it is."""
    (heading,) = plot_text.labels([title], _LEGEND_WIDTH, plot_text.font_size("medium"), lines=2)
    size = plot_text.font_size("small")
    if _figure_of(ax).get_gid() != _OWN:
        lines = sum(
            plot_text.LINE * plot_text.count_lines([label]) + 0.5 for label in (heading, *texts)
        )
        size = max(min(size, room(ax)[1] / lines), plot_text.LEAST_FONT)
    # Matplotlib drops entries that start with an underscore, so the texts go in afterwards.
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        title=heading if title else None,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize=size,
        frameon=False,
    )
    for entry, own in zip(box.get_texts(), texts):
        entry.set_text(own)
    width, height = _in_points(ax, box.get_window_extent())
    rows = ax.get_gridspec().nrows if ax.get_gridspec() else 1  # type: ignore[union-attr]
    _grow(ax, width, rows * max(height + 30 - room(ax)[1], 0))
    settle(ax)


def date_numbers(times: Array) -> Array:
    from matplotlib import dates

    return np.asarray(dates.date2num(times))  # type: ignore[no-untyped-call]


def as_dates(ax: "Axes", zone: Any) -> None:
    """Read the x axis as days since 1970 UTC, shown in ``zone``. The limits must be final."""
    ax.xaxis_date(zone)
    (low, high), size = ax.get_xlim(), plot_text.font_size("xtick.labelsize")
    ticks = ax.get_xticks()
    names = ax.xaxis.get_major_formatter().format_ticks(list(ticks))
    apart = (
        (max(plot_text.width_of(name, size) for name in names) + size) / room(ax)[0] * (high - low)
    )
    # Whole dates are long, and the end of a month may crowd the start of the next.
    shown: list[int] = []
    for number, tick in enumerate(ticks):
        if low <= tick <= high and (not shown or tick - ticks[shown[-1]] >= apart):
            shown.append(number)
    ax.set_xticks(ticks[shown], [names[number] for number in shown])


def line_style(number: int) -> dict[str, Any]:
    """Twenty styles that differ."""
    return {"color": f"C{number % 10}", "linestyle": "-" if number < 10 else "--"}
