"""Summaries of a column that merge, so that transforms learn from chunks in one pass."""

from dataclasses import dataclass, replace

import numpy as np

from betahat import limits
from betahat.arrays import Array, norms
from betahat.errors import LimitError

_MOST_PARTS = 256


@dataclass(frozen=True)
class Moments:
    """The first two moments of k columns.

    Attributes
    ----------
    count : float
    origin, offset : ndarray, (k,)
        The mean is their sum, which has more digits than one float.
    centred_length : ndarray, (k,)
        The root of the centred sum of squares.
    """

    count: float
    origin: Array
    offset: Array
    centred_length: Array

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
        length = np.hypot(np.hypot(self.centred_length, other.centred_length), between)
        return Moments(count, self.origin, self.offset + difference * other.count / count, length)

    @property
    def mean(self) -> Array:
        return np.asarray(self.origin + self.offset)

    def std(self, ddof: int = 0) -> Array:
        return np.asarray(self.centred_length / np.sqrt(self.count - ddof))


@dataclass(frozen=True)
class Tally:
    """Distinct values with their counts, in parts that are joined as they grow.

    Attributes
    ----------
    parts : tuple of (ndarray, ndarray)
        Sorted values and their counts. A value may be in several parts.
    """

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

    Attributes
    ----------
    size : int
    origin : float
    nodes, weights : ndarray, (size,) or fewer
        The nodes are measured from ``origin``.
    distinct : ndarray, (size,) or fewer
        The data's least distinct values, which tell whether there are enough.
    """

    size: int
    origin: float
    nodes: Array
    weights: Array
    distinct: Array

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
        centres, steps = self.recurrence()
        nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(steps, -1))
        return replace(self, nodes=nodes, weights=self.weights.sum() * vectors[0] ** 2)

    def recurrence(self) -> tuple[Array, Array]:
        """Lanczos's a and b, in x p[k] = b[k-1] p[k-1] + a[k] p[k] + b[k] p[k+1].

        They stop short where the data have too few values that rounding can tell apart.
        """
        basis = np.empty((self.size, len(self.nodes)))
        basis[0] = np.sqrt(self.weights / self.weights.sum())
        centres, steps = [], []
        for degree in range(1, self.size + 1):
            vector = self.nodes * basis[degree - 1]
            centres.append(vector @ basis[degree - 1])
            for _ in range(2):
                vector -= (basis[:degree] @ vector) @ basis[:degree]
            step = norms(vector[:, None])[0]
            if degree == self.size or step <= 1e-12 * np.ptp(self.nodes):
                break
            steps.append(step)
            basis[degree] = vector / step
        return np.array(centres), np.array(steps)
