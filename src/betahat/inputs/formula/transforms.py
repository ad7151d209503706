"""The transforms that learn from the data, by name, and all that are not bases."""

import numbers
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.errors import DataError, FormulaError, listing, warn
from betahat.inputs.data.columns import Coding, Column, present_levels, recode
from betahat.inputs.data.levels import unify_levels
from betahat.inputs.formula import polynomials, r_functions, splines
from betahat.inputs.formula.factors import labels_of, matched, order_levels
from betahat.inputs.formula.learning import Moments, State, Transform, one_column, whole_number
from betahat.inputs.formula.r_functions import on_arrays
from betahat.numerics.arrays import Array


class Standardize(Transform):
    """Patsy's, which divides by the standard deviation even if it does not centre."""

    def __init__(self, center: bool = True, rescale: bool = True, ddof: int = 0) -> None:
        self.center, self.rescale, self.ddof = center, rescale, ddof

    def learn(self, summary: Moments) -> State:
        origin, offset = (summary.origin, summary.offset) if self.center else (0.0, 0.0)
        divisor = self.divisor(summary.centered_length, summary.count)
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
        length = summary.centered_length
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


# R's functions that learn from the data: `mean`, `sd`, `cut` and a factor's levels.


LEVELS = "factor.levels"


class Mean(Transform):
    """The same in every row, so a row's own value may be missing."""

    def __init__(self, trim: float = 0, na_rm: bool = True) -> None:
        """Missing values are always left out."""
        if trim:
            raise FormulaError(
                "trimmed means are not supported. Compute it first, and use its value"
            )

    def learn(self, summary: Moments) -> State:
        return {"value": float(self.statistic(summary).item())}

    def summarise(self, data: list[Array], counts: Array | None) -> Moments:
        return Moments.of(one_column(data[0]), counts)

    def statistic(self, summary: Moments) -> Array:
        return summary.mean

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        return np.full(len(data[0]), state["value"])


class StandardDeviation(Mean):
    def __init__(self, na_rm: bool = True) -> None:
        """Missing values are always left out."""

    def statistic(self, summary: Moments) -> Array:
        if summary.count < 2:
            raise DataError("a standard deviation needs two values")
        return summary.std(ddof=1)


class _Range(NamedTuple):
    """The extremes of a column."""

    low: float
    high: float

    def merge(self, other: "_Range") -> "_Range":
        return _Range(min(self.low, other.low), max(self.high, other.high))


class EvenCut(Transform):
    """``cut`` into a number of equal intervals. The outer two are widened by 0.1% of the range."""

    def __init__(
        self,
        breaks: int,
        labels: Any = None,
        include_lowest: bool = False,
        right: bool = True,
        dig_lab: int = 3,
    ) -> None:
        self.count = whole_number("the number of intervals", breaks, 2, limits.DESIGN_COLUMNS)
        self.options = labels, include_lowest, bool(right), dig_lab

    def summarise(self, data: list[Array], counts: Array | None) -> _Range:
        return _Range(float(one_column(data[0]).min()), float(data[0].max()))

    def learn(self, summary: _Range) -> State:
        breaks = np.linspace(summary.low, summary.high, self.count + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * (summary.high - summary.low) / 1000
        if not (np.diff(breaks) > 0).all():
            raise DataError("a constant cannot be cut into intervals")
        labels = _interval_labels(breaks, *self.options)
        return {"breaks": breaks, "right": self.options[2], "labels": labels}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Any:
        x, breaks = one_column(data[0]), state["breaks"]
        if (outside := (x < breaks[0]) | (x > breaks[-1])).any():
            raise DataError(
                f"the intervals run from {breaks[0]:g} to {breaks[-1]:g}, and "
                f"{x[outside][0]} lies outside. Fit it with open ends, as in "
                "cut(x, c(-Inf, 10, 20, Inf))"
            )
        return _intervals(x, breaks, state["labels"], True, state["right"])


@on_arrays
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
) -> Any:
    """At given breaks. A value outside them is missing."""
    breaks = np.sort(np.array(breaks, float).ravel())
    if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
        raise FormulaError("the breaks must be two or more different numbers")
    names = _interval_labels(breaks, labels, include_lowest, right, dig_lab)
    return _intervals(one_column(r_functions.numbers(x)), breaks, names, include_lowest, right)


def _intervals(x: Array, breaks: Array, labels: Any, closed: bool, right: bool) -> Any:
    """``closed`` is whether both the outer breaks belong. Without labels, the places from 1."""
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0]], codes[x == breaks[-1]] = 0, len(breaks) - 2
    codes[codes == len(breaks) - 1] = -1
    if labels is None:
        return np.where(codes < 0, np.nan, codes + 1.0)
    return pd.Categorical.from_codes(codes, labels)


def _interval_labels(
    breaks: Array, labels: Any, closed: bool, right: bool, digits: int
) -> list[Any] | None:
    if labels is False:
        return None
    if labels is not None:
        given: list[Any] = np.array(labels, object).ravel().tolist()
        if not len(given) == len(set(given)) == len(breaks) - 1:
            raise FormulaError(f"it needs {len(breaks) - 1} different labels, one per interval")
        return given
    for shown in range(whole_number("dig.lab", digits, 1, 17), 18):
        texts = [f"{value + 0.0:.{shown}g}".replace("inf", "Inf") for value in breaks]
        if len(set(texts)) == len(texts):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


class _Seen(NamedTuple):
    """The levels of a factor so far."""

    present: list[Any]
    declared: tuple[Any, ...] | None  # the order of a categorical
    coding: Coding | None

    def merge(self, other: "_Seen") -> "_Seen":
        if self.declared != other.declared:
            raise DataError(
                "The chunks declare different categories, so a level has no one place among them. "
                "Give the factor its levels=."
            )
        present = unify_levels([*self.present, *other.present])
        return self._replace(present=list(dict.fromkeys(present)))


class Levels(Transform):
    """A factor's levels, for what depends on their places: ``as.numeric`` and ``labels=``.

    Its data are a `Column`. As in R it learns from all the rows, so that leaving some out does not
    renumber the levels.
    """

    def summarise(self, data: list[Any], counts: Array | None) -> _Seen:
        column: Column = data[0]
        if column.coding is not None and column.coding.levels is not None:
            return _Seen(present_levels(column), None, column.coding)
        declared = column.levels if column.kind == "category" else None
        keeps_unused = declared is not None and column.coding is None
        present = list(declared or ()) if keeps_unused else present_levels(column)
        return _Seen(present, declared, column.coding)

    def learn(self, summary: _Seen) -> State:
        present, declared, coding = summary
        if coding is not None and coding.levels is not None:
            present = list(dict.fromkeys([*present, *matched(coding.levels, present)]))
        return {"levels": list(order_levels("the factor", present, declared, coding))}

    @classmethod
    def apply(cls, state: State, data: list[Any]) -> Any:
        column = data[0] if data[0].levels is not None else labels_of(data[0].values)
        codes = recode(column, state["levels"]).values
        if (unseen := (codes < 0) & (column.values >= 0)).any():
            raise DataError(
                f"the model has not seen the level {listing(present_levels(column.take(unseen)))}"
            )
        return pd.Categorical.from_codes(codes, pd.Index(state["levels"], dtype=object))


R_TRANSFORMS: dict[str, type[Transform]] = {
    "mean": Mean,
    "sd": StandardDeviation,
    "cut": EvenCut,
    LEVELS: Levels,
}
