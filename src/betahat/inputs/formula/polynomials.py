"""R's orthogonal polynomials, in one variable or several.

They are evaluated by their three-term recurrence. That loses digits at a value which stands so far
from the others, for the degree, that the higher polynomials all but vanish there. Such a value is
an eigenvalue of the recurrence's tridiagonal matrix, and its eigenvector holds the polynomials'
true values. Comparing the two measures the loss without another look at the rows.
"""

import math
import numbers
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from betahat import limits
from betahat.errors import DataError, FormulaError, LimitError, warn
from betahat.inputs.formula.learning import Quadrature, State, Transform, whole_number
from betahat.numerics.arrays import Array

# Errors in columns of unit length. The first spoils coefficients, and the second fitted values.
_ERROR_WORTH_A_WARNING = 1e-6
_ERROR_THAT_SPOILS_THE_FIT = 1e9


class _Rules(NamedTuple):
    """The summary of each variable."""

    variables: tuple[Quadrature, ...]

    def merge(self, other: "_Rules") -> "_Rules":
        return _Rules(tuple(map(Quadrature.merge, self.variables, other.variables)))


class Poly(Transform):
    def __init__(self, degree: Any = 1, raw: bool = False) -> None:
        if not isinstance(degree, numbers.Real):
            raise FormulaError(
                "degree must be a whole number. For several variables write poly(x, z, degree=2)"
            )
        self.degree, self.raw = whole_number("degree", degree, 1), raw
        self.least_width = self.degree

    @classmethod
    def data_count(cls, positional: int, keywords: Collection[str | None]) -> int:
        return positional if "degree" in keywords or cls.takes_several else 1

    def summarise(self, data: list[Array], counts: Array | None) -> _Rules:
        columns = _columns(data)
        product_count(len(columns), self.degree)
        if self.raw:
            columns, counts = [x[:1] for x in columns], None
        return _Rules(tuple(Quadrature.of(x, counts, self.degree + 1) for x in columns))

    def learn(self, summary: _Rules) -> State:
        states = [
            {"raw": self.degree} if self.raw else self._recurrence(rule)
            for rule in summary.variables
        ]
        return states[0] if len(states) == 1 else {"variables": states}

    def _recurrence(self, rule: Quadrature) -> State:
        if len(rule.distinct) <= self.degree:
            raise DataError(
                f"degree {self.degree} needs more than {self.degree} distinct values, and there "
                f"are {len(rule.distinct)}. Lower the degree"
            )
        centers, steps = rule.recurrence()
        count = float(rule.weights.sum())
        error = _errors_by_degree(centers, steps, count)[-1]
        if len(steps) < self.degree or not error <= _ERROR_THAT_SPOILS_THE_FIT:
            raise LimitError(
                f"degree {self.degree} is beyond the limit of double precision for values spaced "
                f"like these. {_advice(centers, steps, count)}"
            )
        if error > _ERROR_WORTH_A_WARNING:
            warn(
                f"Rounding spoils the coefficients of poly() at degree {self.degree} for values "
                "spaced like these, though not the fitted values. "
                f"{_advice(centers, steps, count)}."
            )
        return {"origin": rule.origin, "centres": centers, "steps": steps, "count": count}

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        states, columns = state.get("variables", [state]), _columns(data)
        if len(columns) != len(states):
            raise DataError(f"it was fitted to {len(states)} column(s), not {len(columns)}")
        with np.errstate(over="ignore", invalid="ignore"):
            bases = list(map(_basis, states, columns))
            basis = bases[0] if len(bases) == 1 else _products(bases)
        if not np.isfinite(basis).all():
            raise LimitError(
                f"powers up to {bases[0].shape[1]} of values as large as "
                f"{max(np.abs(x).max() for x in columns):g} overflow. Lower the degree, or rescale "
                "the variable"
            )
        return basis


class PolyOfSeveral(Poly):
    """R's polym."""

    takes_several = True


def product_count(variables: int, degree: int) -> int:
    """How many columns a polynomial in several variables has."""
    count = math.comb(variables + degree, degree) - 1
    if count > limits.DESIGN_COLUMNS:
        raise LimitError(
            f"degree {degree} in {variables:,} variables needs more than the limit of "
            f"{limits.DESIGN_COLUMNS:,} columns. Lower the degree"
        )
    return count


def _columns(data: list[Array]) -> list[Array]:
    return [column for x in data for column in (x.T if x.ndim > 1 else [x])]


def _basis(state: State, x: Array) -> Array:
    """Of one variable, without the constant."""
    if "raw" in state:
        return np.asarray(x[:, None] ** np.arange(1, state["raw"] + 1))
    constant = state["count"] ** -0.5
    return _recur(x - state["origin"], constant, state["centres"], state["steps"])[1:].T


def _recur(x: Array, first: Any, centers: Array, steps: Array) -> Array:
    """A row for each degree from zero."""
    basis = np.empty((len(steps) + 1, len(x)))
    basis[0] = first
    for k, step in enumerate(steps):
        earlier = steps[k - 1] * basis[k - 1] if k else 0.0
        basis[k + 1] = ((x - centers[k]) * basis[k] - earlier) / step
    return basis


def _errors_by_degree(centers: Array, steps: Array, count: float) -> Array:
    """About the largest error of the recurrence at a value of the data, up to each degree."""
    nodes, vectors = np.linalg.eigh(np.diag(centers) + np.diag(steps, -1))
    of_data = count * vectors[0] ** 2 > 0.5  # a lighter node lies in a gap between values
    nodes, vectors = nodes[of_data], vectors[:, of_data]
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(_recur(nodes, vectors[0], centers, steps) - vectors)
    return np.maximum.accumulate(errors.max(axis=1, initial=0.0))


def _advice(centers: Array, steps: Array, count: float) -> str:
    """With a wide margin, as the errors are rounding's and differ from one degree to the next."""
    errors = _errors_by_degree(centers, steps, count)
    degree = max(np.count_nonzero(errors <= _ERROR_WORTH_A_WARNING / 1000) - 1, 1)
    return f"Use a degree of at most {degree}, or a spline such as ns()"


def _products(bases: list[Array]) -> Array:
    """All products up to the degree, in R's order: the first variable's power varies fastest."""

    def extend(product: Any, before: int, degree: int) -> Iterator[Array]:
        for place in range(before if degree else 0):
            for power in range(1, degree + 1):
                column = product * bases[place][:, power - 1]
                yield column
                yield from extend(column, place, degree - power)

    return np.array(list(extend(1.0, len(bases), bases[0].shape[1]))).T
