"""Spline bases: bs and ns as in R, through SciPy; cr, cc and te as in mgcv, through patsy.

A natural spline is a cubic spline whose second derivative is zero at both bounds. So the
coefficients of its B-splines lie in the null space of those two conditions, and the last columns
of their QR factorisation are an orthonormal basis of that space. That basis is R's.
"""

import math
from typing import Any, ClassVar

import numpy as np
import patsy
from scipy.linalg import lapack, qr

from betahat import limits
from betahat.errors import DataError, FormulaError, listing, plural
from betahat.inputs.formula.learning import (
    Moments,
    State,
    Tally,
    Transform,
    one_column,
    quantiles,
    whole_number,
)
from betahat.numerics.arrays import Array


class _Spline(Transform):
    """The options that place knots and bounds.

    Attributes
    ----------
    df : int or None
    knots : ndarray, (k,), or None
        None puts them at quantiles.
    bounds : tuple
        Where one is None, it is that end of the data.
    centred : bool
        Whether the columns are constrained to sum to zero over the rows.
    """

    centered = False

    def __init__(self, df: Any, knots: Any, lower_bound: Any, upper_bound: Any) -> None:
        self.df = None if df is None else whole_number("df", df, 1)
        self.knots = None if knots is None else np.atleast_1d(np.array(knots, dtype=float))
        self.bounds = lower_bound, upper_bound
        self.least_width = self.df or 1
        if self.knots is not None:
            count = whole_number("the number of knots", self.knots.size, 0)
            self.least_width = self.df or max(count, 1)
            if self.knots.ndim > 1 or not np.isfinite(self.knots).all():
                raise FormulaError("knots= must be a list of finite numbers")

    def summarise(self, data: list[Array], counts: Array | None) -> Tally:
        x = one_column(data[0])
        if self.knots is None or self.centered:
            return Tally.of(x, counts)
        return Tally.of(np.array([x.min(), x.max()]), None)

    def placement(self, values: Array) -> State:
        low, high = (
            float(seen if given is None else given)
            for given, seen in zip(self.bounds, values[[0, -1]])
        )
        if not -math.inf < low <= high < math.inf:
            raise FormulaError(f"the bounds, {low:g} and {high:g}, must be finite and in order")
        if self.knots is not None and (outside := _beyond(self.knots, low, high)):
            raise FormulaError(
                f"knots= has {listing(outside, 3)}, outside the range from {low:g} to {high:g}. "
                "Move the knots, or give wider lower_bound= and upper_bound="
            )
        return {"df": self.df, "knots": self.knots, "lower_bound": low, "upper_bound": high}

    def inner_probabilities(self, least_df: int) -> Array:
        """Where the inner knots stand, if the spline has ``least_df`` without any."""
        assert self.df is not None
        if self.df < least_df:
            raise FormulaError(f"df={self.df} is too small; this spline needs at least {least_df}")
        return np.linspace(0, 1, self.df - least_df + 2)[1:-1]


class _RSpline(_Spline):
    """It takes R's names for the options as well as patsy's."""

    def __init__(
        self, df: Any, knots: Any, bounds: Any, boundary_knots: Any, intercept: bool, degree: int
    ) -> None:
        if boundary_knots is not None:
            if np.shape(boundary_knots) != (2,) or bounds != (None, None):
                raise FormulaError("give Boundary.knots= two numbers, and no other bounds")
            bounds = sorted(boundary_knots)
        self.include_intercept = bool(intercept)
        self.least_df = degree + 1 if intercept else degree
        super().__init__(df, knots, *bounds)
        if self.knots is None and self.df in (None, self.least_df):
            self.knots = np.empty(0)
        if self.knots is None:
            return
        width = self.least_df + len(self.knots)
        if not width:
            raise FormulaError("a spline of degree 0 needs df= or knots=")
        if self.df not in (None, width):
            raise FormulaError(
                f"df={self.df} does not agree with {plural(len(self.knots), 'knot')}, which would "
                f"make it {width}. Give only one of df= and knots="
            )

    def place_knots(self, summary: Tally) -> State:
        values, counts = summary.joined()
        state = self.placement(values)
        if self.knots is None:
            inside = (values >= state["lower_bound"]) & (values <= state["upper_bound"])
            if not inside.any():
                raise DataError("no value lies between the spline's bounds. Widen them")
            places = self.inner_probabilities(self.least_df)
            state["knots"] = quantiles(values[inside], counts[inside], places)
        return state


class BSpline(_RSpline):
    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        *,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        self.degree, bounds = whole_number("degree", degree, 0), (lower_bound, upper_bound)
        intercept = include_intercept or intercept
        super().__init__(df, knots, bounds, Boundary_knots, intercept, self.degree)

    def learn(self, summary: Tally) -> State:
        options = {"degree": self.degree, "include_intercept": self.include_intercept}
        return self.place_knots(summary) | options | {"right_closed": True}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        from scipy import interpolate  # it takes long to import

        x, low, high = one_column(data[0]), state["lower_bound"], state["upper_bound"]
        if outside := _beyond(x, low, high):
            raise DataError(
                f"the spline is defined from {low:g} to {high:g}, and {listing(outside, 3)} lies "
                "outside. Fit it with wider lower_bound= and upper_bound=, or use ns(), which "
                "extends linearly"
            )
        degree = state["degree"]
        basis = np.zeros((len(x), len(state["knots"]) + degree + 1), order="F")
        if low < high and len(x):
            # Models of format version 1 were fitted to rows of zeros at a bound that is a knot.
            knots = _all_knots(state, degree, state.get("right_closed", False) and degree > 0)
            found = interpolate.BSpline.design_matrix(x, knots, degree)
            found.toarray(out=basis[:, : found.shape[1]])
        elif not degree:
            basis[:, -1] = 1.0
        return basis if state["include_intercept"] else basis[:, 1:]


class NaturalSpline(_RSpline):
    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
        *,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        bounds = lower_bound, upper_bound
        super().__init__(df, knots, bounds, Boundary_knots, include_intercept or intercept, 1)

    def learn(self, summary: Tally) -> State:
        state = self.place_knots(summary)
        bounds = [state["lower_bound"], state["upper_bound"]]
        if bounds[0] == bounds[1]:
            raise DataError(f"a spline needs a range of values, but both bounds are {bounds[0]:g}")
        columns = np.eye(len(state["knots"]) + 4)[:, 0 if self.include_intercept else 1 :]
        curvatures = _unit_cubic(state, columns)([0.0, 1.0], nu=2)
        # Adding zero clears any negative zero, which would flip a reflection.
        rotation = np.linalg.qr(curvatures.T + 0.0, mode="complete")[0]
        return state | {"coefficients": columns @ rotation[:, 2:]}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        spline, x = _unit_cubic(state, state["coefficients"]), _to_unit(state, one_column(data[0]))
        basis: Array = spline(np.clip(x, 0.0, 1.0))
        for bound, beyond in ((0.0, x < 0), (1.0, x > 1)):
            basis[beyond] += np.outer(x[beyond] - bound, spline(bound, nu=1))
        return basis


class CubicRegressionSpline(_Spline):
    cyclic: ClassVar[bool] = False

    def __init__(
        self,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> None:
        if df is None and knots is None:
            raise FormulaError("this spline needs df= or knots=")
        super().__init__(df, knots, lower_bound, upper_bound)
        self.centered, self.constraints = _constraints(constraints)

    def learn(self, summary: Tally) -> State:
        values, counts = summary.joined()
        state, constraints = self.placement(values), self.constraints
        if self.knots is None:
            free_df = 1 if self.cyclic else 2
            lost = 1 if self.centered else 0 if constraints is None else len(constraints)
            inside = values[(values >= state["lower_bound"]) & (values <= state["upper_bound"])]
            if not len(inside):
                raise DataError("no value lies between the spline's bounds. Widen them")
            state["knots"] = np.quantile(inside, self.inner_probabilities(free_df - lost))
        if not (self.cyclic or len(state["knots"])):
            raise FormulaError("cr() needs an inner knot. Raise df, or use the variable as it is")
        if self.centered:
            constraints = self._mean_row(state | {"df": None}, values, counts)[None]
        return state | {"constraints": constraints}

    def _mean_row(self, state: State, values: Array, counts: Array) -> Array:
        """In blocks, as the distinct values of all chunks may be many."""
        rows = max(1, 2_000_000 // (len(state["knots"]) + 2))
        blocks = (slice(start, start + rows) for start in range(0, len(values), rows))
        total = sum(counts[part] @ self.apply(state, [values[part]]) for part in blocks)
        return np.asarray(total / counts.sum())

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        return np.asarray((patsy.cc if cls.cyclic else patsy.cr)(data[0], **state))


class CyclicSpline(CubicRegressionSpline):
    cyclic = True


class TensorProduct(Transform):
    takes_several = True

    def __init__(self, constraints: Any = None) -> None:
        self.centered, self.constraints = _constraints(constraints)

    def summarise(self, data: list[Array], counts: Array | None) -> Moments:
        return Moments.of(self.apply({}, data), counts)

    def learn(self, summary: Moments) -> State:
        return {"constraints": summary.mean[None] if self.centered else self.constraints}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        width = math.prod(x[:1].size for x in data)
        whole_number("the number of columns", width, 1, limits.DESIGN_COLUMNS)
        products, constraints = np.asarray(patsy.te(*data)), state.get("constraints")
        if constraints is None:
            return products
        if constraints.ndim != 2 or not len(constraints) < constraints.shape[1] == width:
            raise FormulaError(f"constraints= must have {width} columns, and fewer rows")
        # Patsy's rotation into their null space, without forming its square matrix.
        (reflections, scales), _ = qr(constraints.T, mode="raw")
        rotated = lapack.dormqr("R", "N", reflections, scales, products, 64 * max(len(products), 1))
        return np.asarray(rotated[0][:, len(constraints) :])


def _beyond(x: Array, low: float, high: float) -> list[float]:
    return list(x[(x < low) | (x > high)].tolist())


def _all_knots(state: State, degree: int, right_closed: bool) -> Array:
    """A knot at the upper bound adds a B-spline that is zero, and an empty last interval.

    SciPy evaluates the bound in that interval, where all are zero, unless the knot is left out.
    """
    low, high, inner = state["lower_bound"], state["upper_bound"], np.sort(state["knots"])
    inner = inner[inner < high] if right_closed else inner
    return np.concatenate([np.full(degree + 1, float(low)), inner, np.full(degree + 1, high)])


def _to_unit(state: State, x: Array) -> Array:
    return np.asarray((x - state["lower_bound"]) / (state["upper_bound"] - state["lower_bound"]))


def _unit_cubic(state: State, coefficients: Array) -> Any:
    """On bounds of 0 and 1, so that derivatives neither overflow nor underflow."""
    from scipy import interpolate

    unit = {"knots": _to_unit(state, state["knots"]), "lower_bound": 0.0, "upper_bound": 1.0}
    knots = _all_knots(unit, 3, right_closed=True)
    return interpolate.BSpline(knots, coefficients[: len(knots) - 4], 3)


def _constraints(constraints: Any) -> tuple[bool, Array | None]:
    if isinstance(constraints, str) and constraints == "center":
        return True, None
    return False, None if constraints is None else np.atleast_2d(np.array(constraints, dtype=float))
