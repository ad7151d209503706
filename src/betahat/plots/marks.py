"""Points, trend lines and row labels that stay quick and legible however many rows there are."""

from typing import TYPE_CHECKING

import numpy as np

from betahat.arrays import Array, ratio
from betahat.design.rows import Rows
from betahat.diagnostics.influence import largest
from betahat.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 3_000
_GRID = (200, 140)
_TREND_BINS = 200
_LINE = 10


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
    mass = np.bincount(bins, counts)
    at, heights = (
        np.bincount(bins, v if counts is None else v * counts)[mass > 0] / mass[mass > 0]
        for v in (unit, y)
    )
    if len(at) >= 8:
        heights = _smooth(at, heights, mass[mass > 0], 0.75 if len(x) < 1_000 else 0.25)
    ax.plot(x.min() + at * np.ptp(x), heights, color=canvas.TREND, linewidth=1.2)


def _smooth(x: Array, y: Array, mass: Array, span: float) -> Array:
    gaps = x - x[:, None]
    reach = np.sort(np.abs(gaps), axis=1)[:, [max(int(span * len(x)), 5)]]
    weights = mass * (1 - np.minimum(np.abs(gaps) / reach, 1) ** 3) ** 3
    weights /= weights.sum(axis=1, keepdims=True)
    centres = (weights * gaps).sum(axis=1)
    gaps -= centres[:, None]
    slopes = ratio((weights * gaps) @ y, (weights * gaps**2).sum(axis=1))
    return np.asarray(weights @ y - np.nan_to_num(slopes) * centres)


def label_rows(ax: "Axes", rows: Rows, x: Array, y: Array, scores: Array, count: int) -> None:
    """Write the index labels of the rows with the largest scores. The limits must be final."""
    places = largest(np.where(np.isfinite(x) & np.isfinite(y), scores, np.nan), count)
    names = rows.frame.index[places if rows.used_rows is None else rows.used_rows[places]]
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    width, height = (length * 72 / ax.figure.dpi for length in ax.bbox.size)
    taken: list[tuple[float, float, float]] = []
    for place, name in zip(places, names):
        # Places and lengths are in points, and estimates: the layout is not yet final.
        text, across = canvas.plain(name, 24), (x[place] - left) / (right - left) * width
        up, side = (y[place] - bottom) / (top - bottom) * height, -1 if across > 0.7 * width else 1
        start, end = sorted([across, across + side * (12 + 6 * len(text))])
        # A label that would cover an earlier one moves a line towards the middle.
        lift, step = 0, _LINE if up < height / 2 else -_LINE
        while any(start < b and a < end and abs(up + lift - c) < _LINE for a, b, c in taken):
            lift += step
        taken.append((start, end, up + lift))
        ax.annotate(
            text,
            (x[place], y[place]),
            (side * (10 if lift else 4), lift),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"boxstyle": "square,pad=0", "fc": ax.get_facecolor(), "lw": 0, "alpha": 0.6},
            arrowprops={"arrowstyle": "-", "color": canvas.GUIDE, "lw": 0.6} if lift else None,
        )
