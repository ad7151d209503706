"""How a transform learns from the data: its protocol, and summaries that merge over chunks."""

import numbers
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from betahat import limits
from betahat.errors import DataError, FormulaError, LimitError
from betahat.numerics.arrays import Array, norms

State = dict[str, Any]


class Transform:
    """It is made from its options, and `summarise`s each chunk into something that merges.

    From the merged summary it `learn`s plain data, which is all that `apply` needs.

    Attributes
    ----------
    takes_several : bool
        Whether all the positional arguments are data, and not just the first.
    least_width : int
        How many columns it is sure to give.
    """

    takes_several: ClassVar[bool] = False
    least_width = 1

    @classmethod
    def data_count(cls, positional: int, keywords: Collection[str | None]) -> int:
        """How many of a call's positional arguments are data. The rest are options."""
        return positional if cls.takes_several else 1

    def summarise(self, data: list[Array], counts: Array | None) -> Any:
        return Moments.of(data[0], counts)

    def learn(self, summary: Any) -> State:
        raise NotImplementedError

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        raise NotImplementedError


def one_column(x: Array) -> Array:
    if x.ndim > 1:
        raise DataError("it takes one column, not several")
    return x


def whole_number(what: str, value: Any, least: int, most: int = limits.BASIS_COLUMNS) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise FormulaError(f"{what} must be a whole number, at least {least}")
    if float(value) > most:
        raise LimitError(f"{what} is {float(value):,.0f}; the limit is {most:,}")
    return int(float(value))


# Summaries of a column that merge, so that transforms learn from chunks in one pass.


_MOST_PARTS = 256


@dataclass(frozen=True)
class Moments:
    """The first two moments of k columns."""

    count: float
    # The mean is their sum, which has more digits than one float.
    origin: Array  # (k,)
    offset: Array  # (k,)
    centered_length: Array  # (k,): the root of the centred sum of squares

    @classmethod
    def of(cls, x: Array, counts: Array | None) -> "Moments":
        x = x.reshape(len(x), -1)
        origin = np.average(x, axis=0, weights=counts)
        deviations = x - origin
        offset = np.average(deviations, axis=0, weights=counts)
        deviations -= offset
        if counts is None:
            return cls(len(x), origin, offset, norms(deviations))
        return cls(counts.sum(), origin, offset, norms(deviations * np.sqrt(counts)[:, None]))

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        difference = (other.origin - self.origin) + (other.offset - self.offset)
        between = difference * np.sqrt(self.count * other.count / count)
        length = np.hypot(np.hypot(self.centered_length, other.centered_length), between)
        return Moments(count, self.origin, self.offset + difference * other.count / count, length)

    @property
    def mean(self) -> Array:
        return np.asarray(self.origin + self.offset)

    def std(self, ddof: int = 0) -> Array:
        return np.asarray(self.centered_length / np.sqrt(self.count - ddof))


@dataclass(frozen=True)
class Tally:
    """Distinct values with their counts, in parts that are joined as they grow."""

    # Sorted values and their counts. A value may be in several parts.
    parts: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, x: Array, counts: Array | None) -> "Tally":
        if counts is None:
            values, totals = np.unique(x, return_counts=True)
            return cls(((values, totals.astype(float)),))
        values, codes = np.unique(x, return_inverse=True)
        return cls(((values, np.bincount(codes, counts)),))

    def merge(self, other: "Tally") -> "Tally":
        parts, most = self.parts + other.parts, limits.SPLINE_DISTINCT_VALUES
        first, rest = len(parts[0][0]), sum(len(values) for values, _ in parts[1:])
        # Joining sorts everything, so it waits until the size may have doubled or passed the limit.
        if rest >= min(first, max(most - first + 1, most // 16)):
            return Tally((Tally(parts).joined(),))
        return Tally(parts if len(parts) <= _MOST_PARTS else (parts[0], Tally(parts[1:]).joined()))

    def joined(self) -> tuple[Array, Array]:
        if len(self.parts) == 1:
            return self.parts[0]
        values, counts = Tally.of(*map(np.concatenate, zip(*self.parts))).parts[0]
        if len(values) > limits.SPLINE_DISTINCT_VALUES:
            raise LimitError(
                f"A spline would learn from more than {limits.SPLINE_DISTINCT_VALUES:,} distinct "
                "values. Give it knots= in place of df=, and no constraints='center'."
            )
        return values, counts


def quantiles(values: Array, counts: Array, probabilities: Array) -> Array:
    """R's default quantiles of sorted values, each repeated by its count."""
    ends = np.cumsum(counts)
    places = (ends[-1] - 1) * probabilities
    low, high = (
        values[np.searchsorted(ends, f(places), side="right")] for f in (np.floor, np.ceil)
    )
    return np.asarray(low + (high - low) * (places - np.floor(places)))


@dataclass(frozen=True)
class Quadrature:
    """A few weighted nodes with the moments that orthogonal polynomials depend on.

    The Gauss rule of ``size`` nodes matches the data's moments up to ``2 * size - 1``.
    """

    size: int
    origin: float
    # The nodes are measured from `origin`.
    nodes: Array
    weights: Array
    distinct: Array  # the data's least distinct values, which tell whether there are enough

    @classmethod
    def of(cls, x: Array, counts: Array | None, size: int) -> "Quadrature":
        origin, (values, weights) = float(np.mean(x)), Tally.of(x, counts).joined()
        return cls(size, origin, values - origin, weights, values[:size].copy())._reduced()

    def merge(self, other: "Quadrature") -> "Quadrature":
        nodes = np.concatenate([self.nodes, other.nodes + (other.origin - self.origin)])
        nodes, weights = Tally.of(nodes, np.concatenate([self.weights, other.weights])).joined()
        distinct = np.union1d(self.distinct, other.distinct)[: self.size]
        return Quadrature(self.size, self.origin, nodes, weights, distinct)._reduced()

    def _reduced(self) -> "Quadrature":
        if len(self.nodes) <= self.size:
            return self
        centers, steps = self.recurrence()
        nodes, vectors = np.linalg.eigh(np.diag(centers) + np.diag(steps, -1))
        return replace(self, nodes=nodes, weights=self.weights.sum() * vectors[0] ** 2)

    def recurrence(self) -> tuple[Array, Array]:
        """Lanczos's a and b, in x p[k] = b[k-1] p[k-1] + a[k] p[k] + b[k] p[k+1].

        They stop short where the data have too few values that rounding can tell apart.
        """
        basis = np.empty((self.size, len(self.nodes)))
        basis[0] = np.sqrt(self.weights / self.weights.sum())
        centers, steps = [], []
        for degree in range(1, self.size + 1):
            vector = self.nodes * basis[degree - 1]
            centers.append(vector @ basis[degree - 1])
            for _ in range(2):
                vector -= (basis[:degree] @ vector) @ basis[:degree]
            step = norms(vector[:, None])[0]
            if degree == self.size or step <= 1e-12 * np.ptp(self.nodes):
                break
            steps.append(step)
            basis[degree] = vector / step
        return np.array(centers), np.array(steps)


# A user's own stateful transform, written to patsy's protocol.


def transform_class(function: Any) -> Any:
    return getattr(function, "__patsy_stateful_transform__", None)


@dataclass
class Custom:
    """A call of the transform."""

    kind: Any
    arguments: tuple[Any, ...]  # those that follow its data
    keywords: dict[str, Any]

    def summarise(self, data: list[Array], counts: Array | None) -> "_Chunks":
        if counts is not None:
            data = [np.repeat(x, counts.astype(int), axis=0) for x in data]
        return _Chunks([data])

    def learn(self, summary: "_Chunks") -> Any:
        instance = self.kind()
        for data in summary.parts:
            self.call(instance.memorize_chunk, data)
        instance.memorize_finish()
        return instance

    def apply(self, instance: Any, data: list[Array]) -> Array:
        return np.asarray(self.call(instance.transform, data))

    def call(self, method: Any, data: list[Array]) -> Any:
        columns = [pd.Series(x) if x.ndim == 1 else x for x in data]
        return method(*columns, *self.arguments, **self.keywords)


@dataclass
class _Chunks:
    """Patsy's protocol cannot merge two learners, so the data wait until all have been seen."""

    parts: list[list[Array]]  # the data arguments of each chunk

    def merge(self, other: "_Chunks") -> "_Chunks":
        return _Chunks(self.parts + other.parts)
