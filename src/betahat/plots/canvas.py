"""Figures and plain text. This is the one module that imports Matplotlib."""

import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from betahat.errors import BetahatError
from betahat.report.document import visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POINTS, TREND, GUIDE = "C0", "C3", "0.55"
SIZE = (6.0, 4.2)


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "Plots need Matplotlib (the extra 'plot'). Install it with: pip install matplotlib",
            name=error.name,
        ) from error
    return plt


def panel(rows: int, columns: int, size: tuple[float, float]) -> tuple["Figure", list["Axes"]]:
    figure, axes = pyplot().subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False
    )
    return _shown_once(figure), list(axes.flat)


def single(ax: "Axes | None", size: tuple[float, float] = SIZE) -> tuple["Figure", "Axes"]:
    """The user's axes or new ones, with their figure."""
    if ax is None:
        figure, axes = panel(1, 1, size)
        return figure, axes[0]
    if not isinstance(ax, pyplot().Axes):
        raise BetahatError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    return _shown_once(ax.figure.figure), ax  # the second step leaves a subfigure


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
    """A user's name or level as text that Matplotlib shows as it is, on one line."""
    text, settings = visible(str(name)), pyplot().rcParams
    if len(text) > most:  # names often differ only in their ends
        text = f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"
    if settings["text.usetex"]:
        return re.sub(r"[\\{}$&#^_%~]", lambda found: rf"\symbol{{{ord(found[0])}}}", text)
    return text.replace("$", r"\$") if settings["text.parse_math"] else text


def percent(alpha: float) -> str:
    return plain(f"{100 * (1 - alpha):g}%")


def describe(ax: "Axes", title: str, x: str, y: str) -> None:
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=x, ylabel=y)


def legend(ax: "Axes", handles: Sequence[Any], texts: Sequence[str], title: str = "") -> None:
    """Beside the axes, where it hides nothing."""
    # Matplotlib drops entries that start with an underscore, so the texts go in afterwards.
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        title=title or None,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        frameon=False,
    )
    for entry, text in zip(box.get_texts(), texts):
        entry.set_text(text)


def line_style(number: int) -> dict[str, Any]:
    """Twenty styles that differ."""
    return {"color": f"C{number % 10}", "linestyle": "-" if number < 10 else "--"}
