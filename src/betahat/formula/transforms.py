"""The transforms that learn from the data, by name, and the simplest: center and standardize."""

import numbers
from typing import Any

import numpy as np

from betahat.arrays import Array
from betahat.errors import DataError, FormulaError, warn
from betahat.formula import polynomials, splines
from betahat.formula.summaries import Moments
from betahat.formula.transform_base import State, Transform


class Standardize(Transform):
    """Patsy's, which divides by the standard deviation even if it does not centre."""

    def __init__(self, center: bool = True, rescale: bool = True, ddof: int = 0) -> None:
        self.center, self.rescale, self.ddof = center, rescale, ddof

    def learn(self, summary: Moments) -> State:
        origin, offset = (summary.origin, summary.offset) if self.center else (0.0, 0.0)
        divisor = self.divisor(summary.centred_length, summary.count)
        return {"origin": origin, "offset": offset, "spread": divisor}

    def divisor(self, length: Array, count: float) -> Array | float:
        if not self.rescale:
            return 1.0
        if not (length.all() and count > self.ddof):
            raise DataError("a constant cannot be standardised")
        return np.asarray(length / np.sqrt(count - self.ddof))

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        return np.asarray((data[0] - state["origin"] - state["offset"]) / state["spread"])


class Center(Standardize):
    def __init__(self) -> None:
        super().__init__(rescale=False)


class Scale(Standardize):
    """Patsy's and R's. R divides by the root mean square about whatever it has subtracted.

    Attributes
    ----------
    origin : float or None
        What R's rule subtracts; None leaves the centre and the divisor to patsy's.
    given_divisor : float or None
    """

    def __init__(
        self, center: Any = True, rescale: Any = True, ddof: int = 0, *, scale: Any = None
    ) -> None:
        rescale = rescale if scale is None else scale
        super().__init__(center, rescale, ddof)
        self.origin, self.given_divisor = _amount("center", center), _amount("scale", rescale)
        if scale is None and {self.origin, self.given_divisor} <= {None, 1}:
            self.origin = self.given_divisor = None  # in a call that patsy takes, 1 is a flag
        if center or self.given_divisor is not None or not rescale:
            return
        if ddof == 1 or scale is not None:
            self.origin = 0.0
        else:
            warn(
                "scale(x, center=False) divides by the standard deviation, as patsy does, whereas "
                "R divides by the root mean square. Add ddof=1 for R's, or write standardize()."
            )

    def learn(self, summary: Moments) -> State:
        origin, offset = (summary.origin, summary.offset) if self.center else (0.0, 0.0)
        length = summary.centred_length
        if self.origin is not None:
            origin, offset = self.origin, 0.0
            length = np.hypot(length, (summary.mean - origin) * np.sqrt(summary.count))
        divisor = self.given_divisor or self.divisor(length, summary.count)
        return {"origin": origin, "offset": offset, "spread": divisor}


def _amount(name: str, option: Any) -> float | None:
    """R's number in place of a flag. 0 is False."""
    is_number = isinstance(option, numbers.Real | np.bool_ | None)
    if not (is_number and np.isfinite(option or 0)):
        raise FormulaError(f"{name}= must be True, False or one finite number")
    return float(option) if option and not isinstance(option, bool | np.bool_) else None


BUILT_IN: dict[str, type[Transform]] = {
    "center": Center,
    "standardize": Standardize,
    "scale": Scale,
    "poly": polynomials.Poly,
    "polym": polynomials.PolyOfSeveral,
    "bs": splines.BSpline,
    "ns": splines.NaturalSpline,
    "cr": splines.CubicRegressionSpline,
    "cc": splines.CyclicSpline,
    "te": splines.TensorProduct,
}
