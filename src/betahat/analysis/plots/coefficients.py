"""Coefficients with their intervals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from betahat.analysis.coefficients import params_of
from betahat.core.estimate import Estimate
from betahat.core.names import name_key
from betahat.errors import LimitError, ModelError, suggestion
from betahat.inputs.design.spec import Layout
from betahat.numerics.distributions import t_quantile
from betahat.output import canvas, categories, plot_text
from betahat.output.numbers import format_number, without_noise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Names = str | Sequence[str] | None

_MOST_INTERVALS = 100
MOST_PANELS = 20


def columns_of(layout: Layout, wanted: Names, most: int) -> list[int]:
    """The columns of some terms or coefficients; by default all but a needless intercept."""
    terms = {term.name: term.columns.tolist() for term in layout.terms}
    known = terms | {name: [column] for column, name in enumerate(layout.names)}
    if wanted is None:
        wanted = [term.name for term in layout.predictors or layout.terms]
    columns: list[int] = []
    for name in [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted:
        if name not in known and isinstance(name, str):
            keys = name_key(name), name_key(name, factors=True)
            name = next((k for k in known if name_key(k, k in terms) in keys), name)
        if name not in known:
            raise ModelError(
                f"The model has no term or coefficient {name!r}. {suggestion(str(name), known)}"
            )
        columns += known[name]
    if not columns:
        raise ModelError("There are no coefficients to plot.")
    if len(columns) > most:
        raise LimitError(
            f"This plot shows at most {most} coefficients, not {len(columns):,}. Choose some "
            "with x=."
        )
    return list(dict.fromkeys(columns))


def intervals(model: Estimate, wanted: Names, alpha: float, ax: "Axes | None") -> "Figure":
    layout = model.design.layout
    columns = columns_of(layout, wanted, _MOST_INTERVALS)
    values, df = (
        params_of(model)[columns],
        model.error_model.df_of(model.solution.cov_root_params[columns]),
    )
    margins, places = model.std_errors[columns] * t_quantile(alpha / 2, df), np.arange(len(columns))
    names = [
        f"{layout.names[column]} (aliased)" if math.isnan(value) else layout.names[column]
        for column, value in zip(columns, values)
    ]
    rows = categories.sideways(names, ax)
    figure, ax = canvas.single(ax, rows.figure_size())
    ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    ax.hlines(places, values - margins, values + margins, color=canvas.POINTS)
    ax.plot(values, places, "o", color=canvas.POINTS, markersize=5)
    # Beside a coefficient in other units a small one looks like zero, so the values are written.
    size, beside = min(rows.size, plot_text.font_size("small")), ax.get_yaxis_transform()
    written = np.array(without_noise(params_of(model), model.std_errors))[columns]
    for place in places[:: rows.step]:
        value = "" if math.isnan(values[place]) else format_number(written[place], 3)
        ax.text(1.02, place, value, transform=beside, va="center", size=size)
    how = f"with {canvas.percent(alpha)} intervals" if np.any(df) else "without residual df"
    canvas.describe(ax, f"Coefficients, {how}", "Estimate", rows.put_on(ax, ""))
    return figure
