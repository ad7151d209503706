"""The random effects in order, with intervals: a caterpillar plot."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from betahat.analysis.plots.kinds import Request
from betahat.errors import BetahatError, LimitError, ModelError, suggestion
from betahat.models.mixed.model import Mixed
from betahat.models.mixed.residuals import level_names
from betahat.output import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LABELS, _MOST_LEVELS = 12, 30, 1_000


def caterpillar(model: Mixed, asked: Request) -> "Figure":
    model.require_random_effects()
    panels = [
        (factor, column, group, term)
        for factor, (group, columns) in enumerate(zip(model.levels.names, model.columns))
        for column, term in enumerate(columns.names)
    ]
    for argument, place, given in (("by", 2, asked.by), ("x", 3, asked.x)):
        if given is not None:
            known = list(dict.fromkeys(str(panel[place]) for panel in panels))
            wanted = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
            for name in wanted:
                if name not in known:
                    advice = suggestion(str(name), known)
                    raise ModelError(f"{argument}={name!r} names no random effect. {advice}")
            panels = [panel for panel in panels if panel[place] in wanted]
    choose = "Choose a grouping with by=, and a term with x=."
    if len(panels) > _MOST_PANELS:
        raise LimitError(f"This plot has at most {_MOST_PANELS} panels. {choose}")
    if len(panels) == 1:
        figure, only = canvas.single(asked.ax, (5.0, 5.0))
        axes = [only]
    elif asked.ax is not None:
        raise BetahatError(f"With ax=, there is room for one panel. {choose}")
    else:
        across = min(len(panels), 3)
        down = -(-len(panels) // across)
        figure, axes = canvas.panel(down, across, (4.0 * across, 4.5 * down))
        for spare in axes[len(panels) :]:
            spare.remove()
    effects, critical = model.user_effects, -special.ndtri(asked.alpha / 2)
    for ax, (factor, column, group, term) in zip(axes, panels):
        values = effects[factor][:, column]
        # Of very many levels, evenly spaced ranks show the same curve.
        ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_LEVELS)).round().astype(int)
        order = np.argsort(values, kind="stable")[ranks]
        values, margins = values[order], critical * model.effects[factor].std_errors[order, column]
        is_labelled = len(order) <= _MOST_LABELS
        ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
        ax.hlines(ranks + 1, values - margins, values + margins, color=canvas.GUIDE, linewidth=1)
        ax.plot(values, ranks + 1, "o", color=canvas.POINTS, markersize=4 if is_labelled else 2)
        if is_labelled:
            names = level_names(model.levels, factor)
            ax.set_yticks(ranks + 1, [canvas.plain(names[i], 20) for i in order], size="small")
        title = f"{canvas.plain(term)}, with {canvas.percent(asked.alpha)} intervals"
        label = canvas.plain(group) + ("" if is_labelled else ", by rank")
        canvas.describe(ax, title, "Random effect", label)
    return figure
