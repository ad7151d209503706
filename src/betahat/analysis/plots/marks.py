"""Points, trend lines and row labels that stay quick and legible however many rows there are."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from betahat.inputs.design.rows import Rows
from betahat.numerics.arrays import Array, largest, ratio
from betahat.output import canvas, plot_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_POINTS = 3_000
_GRID = (200, 140)
_TREND_BINS = 200
_LABEL_WIDTH = 110.0
_MOST_LIFTS = 12
_FEW_LABELS = 12
# The layout is not yet final, and may change the axes' size by a factor in this range.
_STRETCH = np.array([0.75, 1.3])


def unit_range(values: Array) -> Array:
    low, high = values.min(), values.max()
    return np.asarray((values - low) / ((high - low) or 1.0))


def points(ax: "Axes", x: Array, y: Array, colour: str | None = None) -> None:
    """Every point, or of many, one for each occupied cell of a fine grid.

    So no lone point is lost. Unless a colour is given, a crowded cell is darker.
    """
    if not (usable := np.isfinite(x) & np.isfinite(y)).all():
        x, y = x[usable], y[usable]
    if len(x) <= MOST_POINTS:
        size, opacity = (20, 0.8) if len(x) <= 300 else (8, 0.5)
        ax.scatter(x, y, size, color=colour or canvas.POINTS, alpha=opacity, linewidths=0)
        return
    across, up = (
        (unit_range(v) * (count - 1) + 0.5).astype(int) for v, count in zip((x, y), _GRID)
    )
    cells = across * _GRID[1] + up
    counts = np.bincount(cells)
    members = np.zeros(len(counts), dtype=np.intp)
    members[cells] = np.arange(len(cells))
    order = np.argsort(counts, kind="stable")[-np.count_nonzero(counts) :]
    x, y, depth = x[members[order]], y[members[order]], np.log(counts[order])
    if colour is None:
        shades = canvas.pyplot().get_cmap("Blues")(0.5 + 0.5 * depth / max(depth[-1], 1.0))
        ax.scatter(x, y, 9, color=shades, linewidths=0, rasterized=True)
    else:
        ax.scatter(x, y, 6, color=colour, alpha=0.5, linewidths=0, rasterized=True)


def trend(ax: "Axes", x: Array, y: Array, counts: Array | None) -> None:
    """A local linear smoother with tricube weights, run on the means of narrow bins of x."""
    usable = np.isfinite(y)
    x, y, counts = x[usable], y[usable], None if counts is None else counts[usable]
    if len(x) < 8 or not np.ptp(x):
        return
    unit = unit_range(x).round(9)  # fitted values of one cell differ by rounding
    sample = np.sort(unit[:: max(len(x) // 20_000, 1)])
    edges = np.unique(sample[:: max(len(sample) // _TREND_BINS, 1)])[1:]
    bins = np.searchsorted(edges, unit, side="right")
    bin_weights = np.bincount(bins, counts)
    at, heights = (
        np.bincount(bins, v if counts is None else v * counts)[bin_weights > 0]
        / bin_weights[bin_weights > 0]
        for v in (unit, y)
    )
    if len(at) >= 8:
        heights = _smooth(
            at, heights, bin_weights[bin_weights > 0], 0.75 if len(x) < 1_000 else 0.25
        )
    ax.plot(x.min() + at * np.ptp(x), heights, color=canvas.TREND, linewidth=1.2)


def _smooth(x: Array, y: Array, bin_weights: Array, span: float) -> Array:
    distances = x - x[:, None]
    reach = np.sort(np.abs(distances), axis=1)[:, [max(int(span * len(x)), 5)]]
    weights = bin_weights * (1 - np.minimum(np.abs(distances) / reach, 1) ** 3) ** 3
    weights /= weights.sum(axis=1, keepdims=True)
    centers = (weights * distances).sum(axis=1)
    distances -= centers[:, None]
    slopes = ratio((weights * distances) @ y, (weights * distances**2).sum(axis=1))
    return np.asarray(weights @ y - np.nan_to_num(slopes) * centers)


def label_rows(ax: "Axes", rows: Rows, x: Array, y: Array, scores: Array, count: int) -> None:
    """Write the index labels of the rows with the largest scores. The limits must be final."""
    places = largest(np.where(np.isfinite(x) & np.isfinite(y), scores, np.nan), count)
    positions, index = (
        places if rows.used_rows is None else rows.used_rows[places],
        rows.frame.index,
    )
    chosen = index[positions]
    levels = (chosen.get_level_values(level).astype(str) for level in range(index.nlevels))
    names = [", ".join(map(str, parts)) for parts in zip(*levels)]
    if not index.is_unique:
        names = [f"{name} (row {position})" for name, position in zip(names, positions)]
    label_points(ax, x[places], y[places], names)


def label_points(
    ax: "Axes",
    x: Array,
    y: Array,
    names: Sequence[str],
    colour: str | None = None,
    width: float = 0,
) -> None:
    """Name each point at the nearest free place. One that finds none goes without.

    ``width`` is the most points that a name may take, in place of the usual.
    """
    size, room = plot_text.font_size("small"), np.array(canvas.room(ax))
    taken = [_box_of(ax, note, room) for note in ax.texts if getattr(note, "xycoords", 0) == "data"]
    anchors = [_in_points(ax, point, room) for point in zip(x, y)]
    # With few labels there is room to keep them off each other's points.
    taken += [_Box(anchor, (0, 0), (2, 2)) for anchor in anchors if len(anchors) <= _FEW_LABELS]
    labels = plot_text.labels(names, width or min(_LABEL_WIDTH, 0.45 * room[0]), size)
    for point, anchor, label in zip(zip(x, y), anchors, labels):
        extent = plot_text.width_of(label, size), plot_text.LINE * size
        boxes = (_Box(anchor, offset, extent) for offset in _offsets(anchor / room, extent[1]))
        free = (box for box in boxes if box.is_inside(room) and not any(map(box.meets, taken)))
        if (box := next(free, None)) is None:
            continue
        taken.append(box)
        ax.annotate(
            label,
            point,
            box.offset,
            textcoords="offset points",
            ha=("right", "center", "left")[int(np.sign(box.offset[0])) + 1],
            va="center",
            fontsize=size,
            color=colour,
            in_layout=False,
            bbox={"boxstyle": "square,pad=0", "fc": ax.get_facecolor(), "lw": 0, "alpha": 0.6},
            arrowprops={"arrowstyle": "-", "color": canvas.GUIDE, "lw": 0.6}
            if box.offset[1]
            else None,
        )


class _Box:
    """A label's place in points: its anchor moves with the axes' size, and its offset does not."""

    def __init__(
        self, anchor: Array, offset: tuple[float, float], extent: tuple[float, float]
    ) -> None:
        self.anchor, self.offset, self.half = anchor, offset, np.array(extent) / 2
        self.middle = np.array([offset[0] + np.sign(offset[0]) * self.half[0], offset[1]])

    def is_inside(self, room: Array) -> bool:
        before, after = _STRETCH[0] * self.anchor, _STRETCH[0] * (room - self.anchor)
        return bool((np.minimum(before + self.middle, after - self.middle) > self.half - 3).all())

    def meets(self, other: "_Box") -> bool:
        apart = np.outer(_STRETCH, self.anchor - other.anchor) + self.middle - other.middle
        reach = self.half + other.half + (2, 0)
        return bool(((apart.min(axis=0) < reach) & (apart.max(axis=0) > -reach)).all())


def _in_points(ax: "Axes", point: Any, room: Array) -> Array:
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    return np.asarray((point - limits[:, 0]) / (limits[:, 1] - limits[:, 0]) * room)


def _box_of(ax: "Axes", note: Any, room: Array) -> _Box:
    size = note.get_fontsize()
    extent = plot_text.width_of(note.get_text(), size), plot_text.LINE * size
    return _Box(_in_points(ax, note.xy, room), note.xyann, extent)


def _offsets(place: Array, line: float) -> list[tuple[float, float]]:
    """From the nearest outwards, and first towards the middle of the axes."""
    side, step = -1 if place[0] > 0.7 else 1, (line + 0.1) / 2 * (1 if place[1] < 0.5 else -1)
    lifts = [0, *(sign * n for n in range(1, 2 * _MOST_LIFTS) for sign in (1, -1))]
    ways = ((sign * side, n) for n in lifts for sign in (1, -1, 0) if sign or abs(n) > 1)
    return [(sign * (10 if n else 4), n * step) for sign, n in ways]
