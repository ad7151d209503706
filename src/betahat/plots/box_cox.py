"""The Box-Cox profile likelihood."""

import math
from typing import TYPE_CHECKING

from betahat.diagnostics.box_cox import Profile
from betahat.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def profile_plot(profile: Profile, response: str, alpha: float, ax: "Axes | None") -> "Figure":
    figure, ax = canvas.single(ax)
    ax.plot(profile.powers, -profile.curve / 2, color=canvas.POINTS)
    ax.plot(profile.power, 0.0, "o", color=canvas.TREND, label=f"Best power: {profile.power:.3g}")
    interval = f"{canvas.percent(alpha)} interval: {profile.lower:.3g} to {profile.upper:.3g}"
    ax.axhline(-profile.cutoff / 2, color=canvas.GUIDE, linestyle="--", lw=1, label=interval)
    for limit in filter(math.isfinite, (profile.lower, profile.upper)):
        ax.axvline(limit, color=canvas.GUIDE, linestyle=":", lw=1)
    ax.legend(fontsize="small", loc="lower center")
    title = f"Box-Cox profile of {canvas.plain(response)}"
    canvas.describe(ax, title, "Power (0 is the log)", "Log-likelihood, less its maximum")
    return figure
