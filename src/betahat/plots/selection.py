"""Mallows' Cp by subset size."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.errors import ModelError
from betahat.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def cp_plot(
    frame: pd.DataFrame, ax: "Axes | None" = None, *, coefficients: Sequence[int] | Array
) -> "Figure":
    """``frame`` has ``terms`` and ``cp`` by size, and ``coefficients`` is each size's p."""
    sizes, cp, p = frame.index.to_numpy(), frame["cp"].to_numpy(float), np.asarray(coefficients)
    if not np.isfinite(cp).any():
        raise ModelError(
            "Cp is undefined, as the full model leaves no residual variance. Search among fewer "
            "terms."
        )
    best = int(np.nanargmin(cp))
    figure, ax = canvas.single(ax)
    ax.plot(sizes, cp, "o-", color=canvas.POINTS, markersize=5, label="Best of each size")
    ax.plot(sizes, p, "_--", color=canvas.GUIDE, linewidth=1, label="Cp = p")
    ax.plot(sizes[best], cp[best], "o", color=canvas.TREND, markersize=8, label="Least Cp")
    # Small subsets may have a Cp in the thousands, which would flatten the part that matters.
    bend = 10 ** int(np.ceil(np.log10(max(p.max(), 10))))
    if np.nanmax(cp) > 10 * max(p.max(), 3):
        ax.set_yscale("symlog", linthresh=bend, linscale=2 if bend == 10 else 3)
        ax.set_ylim(min(cp[best], 0) - 1, 1.5 * np.nanmax(cp))
        ticks = [*range(0, bend, bend // 5), *(bend * 10.0**k for k in range(300))]
        ticks = [tick for tick in ticks if tick < 1.5 * np.nanmax(cp)]
        ticks = ticks[:5] + ticks[5 :: 1 + len(ticks) // 16]
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    terms = frame["terms"].iloc[best]
    text = terms if isinstance(terms, str) else " + ".join(terms)
    lines = textwrap.wrap(f"Least Cp: {text}", 60, max_lines=2, placeholder=" ...")
    title = "\n".join(canvas.plain(line, 120) for line in lines)
    canvas.describe(ax, title, "Number of terms", "Mallows' Cp")
    return figure
