"""Summaries of a column that merge, so that transforms learn from chunks in one pass."""

from dataclasses import dataclass

import numpy as np

from betahat import limits
from betahat.arrays import Array, norms
from betahat.errors import LimitError


@dataclass(frozen=True)
class Moments:
    """Count, mean and root of the centred sum of squares. The mean is ``origin + offset``."""

    count: float
    origin: Array
    offset: Array
    spread: Array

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
        gap = (other.origin - self.origin) + (other.offset - self.offset)
        between = gap * np.sqrt(self.count * other.count / count)
        spread = np.hypot(np.hypot(self.spread, other.spread), between)
        return Moments(count, self.origin, self.offset + gap * other.count / count, spread)

    @property
    def mean(self) -> Array:
        return np.asarray(self.origin + self.offset)


@dataclass(frozen=True)
class Tally:
    """Distinct values with their counts, in parts that are joined as they grow."""

    parts: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, x: Array, counts: Array | None) -> "Tally":
        if counts is None:
            values, totals = np.unique(x, return_counts=True)
            return cls(((values, totals.astype(float)),))
        values, codes = np.unique(x, return_inverse=True)
        return cls(((values, np.bincount(codes, counts)),))

    def merge(self, other: "Tally") -> "Tally":
        merged = Tally(self.parts + other.parts)
        sizes = [len(values) for values, _ in merged.parts]
        if sum(sizes) >= 2 * sizes[0]:
            merged = Tally((merged.joined(),))
        if len(merged.parts[0][0]) > limits.SPLINE_DISTINCT_VALUES:
            raise LimitError(
                f"A spline would learn from more than {limits.SPLINE_DISTINCT_VALUES:,} distinct "
                "values. Give it knots= in place of df=, and no constraints='center'."
            )
        return merged

    def joined(self) -> tuple[Array, Array]:
        if len(self.parts) == 1:
            return self.parts[0]
        return Tally.of(*map(np.concatenate, zip(*self.parts))).parts[0]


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

    The Gauss rule of ``size`` nodes matches the data's moments up to ``2 * size - 1``. The nodes
    are measured from ``origin``.
    """

    size: int
    origin: float
    nodes: Array
    weights: Array

    @classmethod
    def of(cls, x: Array, counts: Array | None, size: int) -> "Quadrature":
        origin = float(np.mean(x))
        return cls._reduced(size, origin, x - origin, counts)

    def merge(self, other: "Quadrature") -> "Quadrature":
        nodes = np.concatenate([self.nodes, other.nodes + (other.origin - self.origin)])
        weights = np.concatenate([self.weights, other.weights])
        return self._reduced(self.size, self.origin, nodes, weights)

    @classmethod
    def _reduced(cls, size: int, origin: float, x: Array, counts: Array | None) -> "Quadrature":
        rule = cls(size, origin, *Tally.of(x, counts).joined())
        if len(rule.nodes) <= size:
            return rule
        centres, steps = rule.recurrence()
        nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(steps, -1))
        return cls(size, origin, nodes, rule.weights.sum() * vectors[0] ** 2)

    def recurrence(self) -> tuple[Array, Array]:
        """Lanczos's a and b, in x p[k] = b[k-1] p[k-1] + a[k] p[k] + b[k] p[k+1].

        They stop short where the data have too few distinct values.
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
