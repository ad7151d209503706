"""From the arguments of `Fit.plot` to the function that draws."""

import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

from betahat.errors import BetahatError, listing, require_alpha, require_choice
from betahat.estimate.model import Model
from betahat.estimate.sample import InMemory
from betahat.plots import canvas, coefficients, curve, means, residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WITH_BY = ("fit", "interaction", "marginal_means")
_WITH_X = (*_WITH_BY, "added_variable", "coefficients")
KINDS = ("diagnostics", *residuals.KINDS, *_WITH_X)


def plot(
    model: Model,
    kind: str,
    x: coefficients.Names,
    by: str | None,
    alpha: float,
    labels: int,
    ax: "Axes | None",
    letters: bool = False,
) -> "Figure":
    check_arguments(kind, KINDS, x, by, alpha, labels, ax, letters)
    match kind:
        case "fit":
            return curve.plot(model, x, by, alpha, ax)
        case "added_variable":
            return coefficients.added_variable(model, x, int(labels), ax)
        case "coefficients":
            return coefficients.intervals(model, x, alpha, ax)
        case "interaction":
            if (slopes := _varying_slope(model, x, by)) is not None:
                return curve.plot(model, *slopes, alpha, ax)
            return means.interaction(model, x, by, ax)
        case "marginal_means":
            return means.marginal_means(model, x, by, alpha, ax, letters)
    return residuals.plot(model, kind, int(labels), ax)


def _varying_slope(model: Model, x: coefficients.Names, by: str | None) -> tuple[str, str] | None:
    """A covariate and a factor that interact, if they are named or if no two factors do."""
    design, factors = model.design, model.design.layout.factors
    has_curve = isinstance(model.sample, InMemory) and model.absorbed is None
    if not has_curve or model.given_errors is not None:
        return None

    def matches(given: coefficients.Names, name: str) -> bool:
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


def check_arguments(
    kind: str,
    kinds: Sequence[str],
    x: coefficients.Names,
    by: str | None,
    alpha: float,
    labels: int,
    ax: "Axes | None",
    letters: bool = False,
) -> None:
    """``kinds`` are those that the caller can draw."""
    require_choice("kind", kind, kinds)
    require_alpha(alpha)
    if not isinstance(labels, Integral) or labels < 0:
        raise BetahatError(f"labels={labels!r} must be the number of rows to label, 0 or more.")
    for name, value, owners in (
        ("x", x, _WITH_X),
        ("by", by, _WITH_BY),
        ("letters", letters or None, ("marginal_means",)),
    ):
        if value is not None and kind not in owners:
            others = listing([owner for owner in owners if owner in kinds])
            raise BetahatError(f"The {kind!r} plot takes no {name}=. These do: {others}.")
    if kind == "diagnostics" and ax is not None:
        raise BetahatError(
            "The diagnostics panel makes its own figure. With ax=, draw one of its parts: "
            f"{listing([part for part in residuals.KINDS[:4] if part in kinds])}."
        )
    canvas.pyplot()  # without Matplotlib, fail before any work is done
