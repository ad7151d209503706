"""Mallows' Cp by subset size."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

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
    handles: list[Any] = [
        *ax.plot(sizes, cp, "o-", color=canvas.POINTS, markersize=5),
        *ax.plot(sizes, p, "_--", color=canvas.GUIDE, linewidth=1),
        *ax.plot(sizes[best], cp[best], "o", color=canvas.TREND, markersize=8),
    ]
    texts, label = ["Best of each size", "Cp = p", "Least Cp"], "Mallows' Cp"
    # Small subsets may have a Cp in the thousands, which would flatten the part that matters.
    bend, top = 10 ** int(np.ceil(np.log10(max(p.max(), 10)))), 1.5 * np.nanmax(cp)
    if np.nanmax(cp) > max(10 * p.max(), 3 * bend):
        decades = math.log10(top / bend)
        ax.set_yscale("symlog", linthresh=bend, linscale=max(decades, 1))
        ax.set_ylim(min(cp[best], 0) - 1, top)
        powers = bend * 10.0 ** np.arange(0, decades, math.ceil(decades / 6))
        ticks = [*range(0, bend, bend // 5), *powers]
        ax.set_yticks(ticks, [f"{tick:,.0f}" if tick < 1e7 else f"{tick:.0e}" for tick in ticks])
        handles.append(ax.axhspan(bend, top, color=canvas.GUIDE, alpha=0.12, linewidth=0))
        texts.append("Log scale")
        label += f" (linear up to {bend:,}, log scale above)"
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax, handles, texts)
    terms = frame["terms"].iloc[best]
    chosen = canvas.plain(terms if isinstance(terms, str) else " + ".join(terms), 2_000)
    canvas.headline(ax, "Least Cp: ", chosen, "the terms below", "Number of terms", label)
    return figure
