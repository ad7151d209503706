"""From the arguments of ``plot()`` to the function that draws. A kind of fit may add or replace."""

import itertools
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

from betahat.analysis.covariates import At
from betahat.analysis.plots import coefficients, curve, means, residuals
from betahat.analysis.plots.coefficients import Names
from betahat.core.estimate import Estimate
from betahat.errors import BetahatError, listing, require_alpha, require_choice
from betahat.inputs.sample import InMemory
from betahat.output import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Request(NamedTuple):
    """The arguments of `Result.plot`."""

    x: Names
    by: str | None
    alpha: float
    labels: int
    letters: bool
    ax: "Axes | None"
    sort: bool = False
    at: At = None


class Plot(NamedTuple):
    """One kind of plot."""

    draw: "Callable[[Any, Request], Figure]"  # it is given the fit's `Estimate`
    takes: tuple[str, ...] = ()  # of x, by, letters, sort and at
    needs_errors: bool = False


def _interaction(model: Estimate, asked: Request) -> "Figure":
    if (slopes := _varying_slope(model, asked.x, asked.by)) is not None:
        if asked.sort:
            raise BetahatError(f"sort= orders a factor's levels, but {slopes[0]} is numeric.")
        return curve.plot(model, *slopes, asked.alpha, asked.ax)
    return CELL_MEANS.draw(model, asked)


def _varying_slope(model: Estimate, x: Names, by: str | None) -> tuple[str, str] | None:
    """A covariate and a factor that interact, if they are named or if no two factors do."""
    design, factors = model.design, model.design.layout.factors
    has_curve = isinstance(model.sample, InMemory) and model.absorbed is None
    if not has_curve:
        return None

    def matches(given: Names, name: str) -> bool:
        return given in (None, name, *design.variables[name].spec.all_columns())

    pairs: list[tuple[str, str]] = []
    for term in design.layout.predictors:
        crossed = [name for name in term.variables if name in factors]
        chosen = [name for name in crossed if matches(by, name)]
        if chosen and len(crossed) > 1 and x is None:
            return None
        numeric = (name for name in term.variables if name not in factors and matches(x, name))
        pairs += itertools.product(numeric, [n for n in chosen if factors[n] <= means.MOST_LINES])
    return (x if isinstance(x, str) else pairs[0][0], pairs[0][1]) if pairs else None


def _of_residuals(kind: str) -> Plot:
    return Plot(lambda model, asked: residuals.plot(model, kind, asked.labels, asked.ax))


CELL_MEANS = Plot(
    lambda model, r: means.interaction(model, r.x, r.by, r.ax, r.sort), ("x", "by", "sort")
)
PLOTS = {
    **{kind: _of_residuals(kind) for kind in ("diagnostics", "residuals", "qq")},
    "fit": Plot(lambda model, r: curve.plot(model, r.x, r.by, r.alpha, r.ax), ("x", "by"), True),
    "interaction": Plot(_interaction, ("x", "by", "sort")),
    "marginal_means": Plot(
        lambda model, r: means.marginal_means(
            model, r.x, r.by, r.alpha, r.ax, r.letters, r.sort, r.at
        ),
        ("x", "by", "letters", "sort", "at"),
        True,
    ),
    "coefficients": Plot(
        lambda model, r: coefficients.intervals(model, r.x, r.alpha, r.ax), ("x",), True
    ),
}


def choose_plot(plots: Mapping[str, Plot], kind: str, asked: Request) -> Plot:
    """One of a fit's plots, if it takes these arguments."""
    require_choice("kind", kind, plots)
    require_alpha(asked.alpha)
    if not isinstance(asked.labels, Integral) or asked.labels < 0:
        raise BetahatError(
            f"labels={asked.labels!r} must be the number of rows to label, 0 or more."
        )
    for name in ("x", "by", "letters", "sort", "at"):
        value = getattr(asked, name)
        if value is not None and value is not False and name not in plots[kind].takes:
            others = listing([other for other, plot in plots.items() if name in plot.takes])
            raise BetahatError(f"The {kind!r} plot takes no {name}=. These do: {others}.")
    if kind == "diagnostics" and asked.ax is not None:
        parts = listing([other for other, plot in plots.items() if not plot.takes][1:5])
        raise BetahatError(
            f"The diagnostics panel makes its own figure. With ax=, draw one of its parts: {parts}."
        )
    canvas.pyplot()  # without Matplotlib, fail before any work is done
    return plots[kind]
