"""From the arguments of `Fit.plot` to the function that draws."""

from numbers import Integral
from typing import TYPE_CHECKING

from betahat.errors import BetahatError, listing, require_alpha, require_choice
from betahat.estimate.model import Model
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
) -> "Figure":
    require_choice("kind", kind, KINDS)
    require_alpha(alpha)
    if not isinstance(labels, Integral) or labels < 0:
        raise BetahatError(f"labels={labels!r} must be the number of rows to label, 0 or more.")
    for name, value, owners in (("x", x, _WITH_X), ("by", by, _WITH_BY)):
        if value is not None and kind not in owners:
            raise BetahatError(f"The {kind!r} plot takes no {name}=. These do: {listing(owners)}.")
    if kind == "diagnostics" and ax is not None:
        raise BetahatError(
            "The diagnostics panel makes its own figure. With ax=, draw one of its parts: "
            f"{listing(residuals.KINDS[:4])}."
        )
    canvas.pyplot()  # without Matplotlib, fail before any work is done
    match kind:
        case "fit":
            return curve.plot(model, x, by, alpha, ax)
        case "added_variable":
            return coefficients.added_variable(model, x, int(labels), ax)
        case "coefficients":
            return coefficients.intervals(model, x, alpha, ax)
        case "interaction":
            return means.interaction(model, x, by, ax)
        case "marginal_means":
            return means.marginal_means(model, x, by, alpha, ax)
    return residuals.plot(model, kind, int(labels), ax)
