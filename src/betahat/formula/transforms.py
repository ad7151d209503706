"""Transforms that learn from the data: center, standardize, poly and the splines.

Each is made from its options, `summarise`s a chunk into something that merges, `learn`s plain
data from the merged summary, and `apply`s that. Patsy evaluates the spline bases.
"""

import numbers
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import patsy

from betahat import limits
from betahat.arrays import Array
from betahat.errors import DataError, FormulaError, LimitError, listing
from betahat.formula.summaries import Moments, Quadrature, Tally, quantiles
from betahat.formula.transform_base import State, Transform


class Standardize(Transform):
    def __init__(self, center: bool = True, rescale: bool = True, ddof: int = 0) -> None:
        self.center, self.rescale, self.ddof = center, rescale, ddof

    def learn(self, summary: Moments) -> State:
        if self.rescale and not (summary.spread.all() and summary.count > self.ddof):
            raise DataError("a constant cannot be standardised")
        spread = summary.spread / np.sqrt(summary.count - self.ddof) if self.rescale else 1.0
        on = float(bool(self.center))
        return {"origin": summary.origin * on, "offset": summary.offset * on, "spread": spread}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        return np.asarray((data[0] - state["origin"] - state["offset"]) / state["spread"])


class Center(Standardize):
    def __init__(self) -> None:
        super().__init__(rescale=False)


class Poly(Transform):
    def __init__(self, degree: int = 1, raw: bool = False) -> None:
        self.degree, self.raw = _width("degree", degree, 1), raw
        self.least_width = self.degree

    def summarise(self, data: list[Array], counts: Array | None) -> Quadrature:
        return Quadrature.of(
            _vector(data[0])[: 1 if self.raw else None],
            None if self.raw else counts,
            self.degree + 1,
        )

    def learn(self, summary: Quadrature) -> State:
        if self.raw:
            return {"raw": self.degree}
        centres, steps = summary.recurrence()
        if len(steps) < self.degree:
            raise DataError(f"degree {self.degree} needs more than {self.degree} distinct values")
        count = float(summary.weights.sum())
        return {"origin": summary.origin, "centres": centres, "steps": steps, "count": count}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        if "raw" in state:
            return np.asarray(data[0][:, None] ** np.arange(1, state["raw"] + 1))
        x, steps = data[0] - state["origin"], state["steps"]
        basis = np.empty((len(steps) + 1, len(x)))
        basis[0] = state["count"] ** -0.5
        for k, step in enumerate(steps):
            earlier = steps[k - 1] * basis[k - 1] if k else 0.0
            basis[k + 1] = ((x - state["centres"][k]) * basis[k] - earlier) / step
        return basis[1:].T


class _Spline(Transform):
    df: int | None
    knots: Any
    bounds: tuple[float | None, float | None]
    centred = False

    def place(self, df: Any, knots: Any, lower_bound: Any, upper_bound: Any) -> None:
        if df is None and knots is None:
            raise FormulaError("a spline needs df= or knots=")
        self.df = None if df is None else _width("df", df, 1)
        self.knots = None if knots is None else np.atleast_1d(np.array(knots, dtype=float))
        count = _width("the number of knots", 0 if knots is None else self.knots.size, 0)
        self.least_width = self.df or max(count, 1)
        self.bounds = lower_bound, upper_bound

    def summarise(self, data: list[Array], counts: Array | None) -> Tally:
        x = _vector(data[0])
        if self.knots is None or self.centred:
            return Tally.of(x, counts)
        return Tally.of(np.array([x.min(), x.max()]), None)

    def settle(self, values: Array) -> State:
        low, high = (
            float(seen if b is None else b) for b, seen in zip(self.bounds, values[[0, -1]])
        )
        return {"df": self.df, "knots": self.knots, "lower_bound": low, "upper_bound": high}

    def inner_probabilities(self, spare: int) -> Array:
        """Where the inner knots stand, if ``spare`` of the df are spent without any."""
        assert self.df is not None
        if self.df < spare:
            raise FormulaError(f"df={self.df} is too small; this spline needs at least {spare}")
        return np.linspace(0, 1, self.df - spare + 2)[1:-1]


class BSpline(_Spline):
    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        self.place(df, knots, lower_bound, upper_bound)
        self.degree, self.include_intercept = _width("degree", degree, 0), bool(include_intercept)

    def learn(self, summary: Tally) -> State:
        values, counts = summary.joined()
        state = self.settle(values)
        if self.knots is None:
            places = self.inner_probabilities(self.degree + self.include_intercept)
            state["knots"] = quantiles(values, counts, places)
        return state | {"degree": self.degree, "include_intercept": self.include_intercept}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        x, low, high = data[0], state["lower_bound"], state["upper_bound"]
        if (outside := (x < low) | (x > high)).any():
            raise DataError(
                f"the spline is defined from {low:g} to {high:g}, and "
                f"{listing(x[outside].tolist(), 3)} lies outside. Fit it with wider lower_bound= "
                "and upper_bound=, or use cr(), which extends linearly"
            )
        return np.asarray(patsy.bs(x, **state))


class NaturalSpline(_Spline):
    cyclic: ClassVar[bool] = False

    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> None:
        self.place(df, knots, lower_bound, upper_bound)
        self.centred, self.constraints = _constraints(constraints)

    def learn(self, summary: Tally) -> State:
        values, counts = summary.joined()
        state = self.settle(values)
        if self.knots is None:
            lost = int(self.centred) if self.constraints is None else len(self.constraints)
            inside = values[(values >= state["lower_bound"]) & (values <= state["upper_bound"])]
            state["knots"] = np.quantile(inside, self.inner_probabilities(2 - lost - self.cyclic))
        constraints = self.constraints
        if self.centred:
            free = self.apply(state | {"df": None}, [values])
            constraints = np.average(free, axis=0, weights=counts)[None]
        return state | {"constraints": constraints}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        return np.asarray((patsy.cc if cls.cyclic else patsy.cr)(data[0], **state))


class CyclicSpline(NaturalSpline):
    cyclic = True


class TensorProduct(Transform):
    takes_several = True

    def __init__(self, constraints: Any = None) -> None:
        self.centred, self.constraints = _constraints(constraints)

    def summarise(self, data: list[Array], counts: Array | None) -> Moments:
        return Moments.of(self.apply({}, data), counts)

    def learn(self, summary: Moments) -> State:
        return {"constraints": summary.mean[None] if self.centred else self.constraints}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        width = reduce(lambda product, x: product * x[:1].size, data, 1)
        _width("the number of columns", width, 1, limits.DESIGN_COLUMNS)
        return np.asarray(patsy.te(*data, **state))


BUILT_IN: dict[str, type[Transform]] = {
    "center": Center,
    "standardize": Standardize,
    "scale": Standardize,
    "poly": Poly,
    "bs": BSpline,
    "cr": NaturalSpline,
    "cc": CyclicSpline,
    "te": TensorProduct,
}


def _vector(x: Array) -> Array:
    if x.ndim > 1:
        raise DataError("it takes one column, not several")
    return x


def _width(what: str, value: Any, least: int, most: int = limits.BASIS_COLUMNS) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise FormulaError(f"{what} must be a whole number, at least {least}")
    if float(value) > most:
        raise LimitError(f"{what} is {float(value):,.0f}; the limit is {most:,}")
    return int(float(value))


def _constraints(constraints: Any) -> tuple[bool, Array | None]:
    if isinstance(constraints, str) and constraints == "center":
        return True, None
    return False, None if constraints is None else np.atleast_2d(np.array(constraints, dtype=float))
