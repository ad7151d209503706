"""An axis of named categories: upright if the names fit side by side, and otherwise sideways.

A figure of our own grows to hold the names. On the caller's axes the font shrinks instead. If that
is not enough, only some are named, and the axis says so. Lengths are in points.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from betahat.output import canvas, plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_NAMED = 100
_UPRIGHT_WIDTHS = (5.2 * 72, 7.5 * 72)
_NAME_WIDTH = 4.2 * 72
_FEW = 15
_GAP = 10.0
_SLACK = 0.92  # of the caller's axes, which titles may yet shrink


class Categories(NamedTuple):
    """How n categories are laid along an axis."""

    texts: list[str]  # the labels of every `step`-th category
    total: int  # n
    step: int
    sideways: bool
    size: float  # of the font
    pitch: float  # the room for each category

    def figure_size(self, across: int = 1, down: int = 1) -> tuple[float, float]:
        """In inches, for a grid of panels that share the labels."""
        length = self.total * self.pitch / 72
        if not self.sideways:
            return length + 0.8, canvas.SIZE[1] + 0.17 * (plot_text.count_lines(self.texts) - 1)
        names = max(plot_text.width_of(label, self.size) for label in self.texts) / 72
        data = 4.8 if across == 1 else 3.0 * across
        return names + 0.7 + data, down * (max(length, 1.2) + 1.2)

    def put_on(self, ax: "Axes", name: str) -> str:
        """Set the ticks and limits, and return the axis' label, which begins with ``name``."""
        axis = ax.yaxis if self.sideways else ax.xaxis
        axis.set_ticks(range(0, self.total, self.step), self.texts, fontsize=self.size)
        if self.sideways:
            ax.set_ylim(self.total - 0.5, -0.5)
            rule(ax)
        else:
            ax.set_xlim(-0.5, self.total - 0.5)
        canvas.settle(ax)
        return name if self.step == 1 else f"{name} (one in {self.step} is named)".lstrip()


def rule(ax: "Axes") -> None:
    """Faint lines lead the eye from each name to its values."""
    ax.grid(axis="y", color=canvas.GUIDE, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)


def upright(names: Sequence[object], ax: "Axes | None", least: float = 0.0) -> Categories | None:
    """If the names fit with no word broken, and each category has the ``least`` room."""
    size, count = plot_text.font_size("xtick.labelsize"), len(names)
    if count > MOST_NAMED:
        return None
    whole = plot_text.labels(names, math.inf, size)
    widest = max(plot_text.width_of(word, size) for label in whole for word in label.split())
    for width in _UPRIGHT_WIDTHS if ax is None else [_SLACK * canvas.room(ax)[0]]:
        pitch = width / count
        if pitch >= max(widest + _GAP, least):
            texts = [plot_text.wrapped(label, pitch - _GAP, size) for label in whole]
            if plot_text.count_lines(texts) <= 2:
                return Categories(texts, count, 1, False, size, pitch)
    return None


def sideways(names: Sequence[object], ax: "Axes | None", least: float = 0.0) -> Categories:
    """A figure of our own gives each category the ``least`` room; the caller's axes may not."""
    size, count = plot_text.font_size("ytick.labelsize"), len(names)
    if count > _FEW:
        size = min(size, plot_text.font_size("small"))
    if ax is None:
        step = 1 if count <= MOST_NAMED or least else math.ceil(2 * count / MOST_NAMED)
        texts = plot_text.labels(names[::step], _NAME_WIDTH, size, lines=2)
        pitch = (plot_text.count_lines(texts) * plot_text.LINE * size + 4) / step
        return Categories(texts, count, step, True, size, max(pitch, least))
    width, height = canvas.room(ax)
    pitch = _SLACK * height / count
    size = max(min(size, pitch / plot_text.LINE), plot_text.LEAST_FONT)
    step = math.ceil(size * plot_text.LINE / pitch - 1e-9)
    lines = 2 if pitch >= 2 * size * plot_text.LINE else 1
    texts = plot_text.labels(names[::step], min(_NAME_WIDTH, 0.5 * width), size, lines)
    return Categories(texts, count, step, True, size, pitch)
