"""The least-squares effects of the absorbed factors on any columns, and the indicators' rank.

Three or more factors can have dependences that no pair of them shows, as age, period and cohort
do. Solving the homogeneous equations from a random start leaves that start's part in their null
space. If nothing is left, the rank from the pairs is exact. If something is, more starts count the
dimensions, as far as that is affordable. Weights change no dependence, but a light link can pass
for one, so the count is made without them.
"""

import numpy as np

from betahat.core.absorbing.effects import (
    NULL_VECTORS,
    Absorbed,
    Connections,
    largest_first,
    partners,
    rank_bound,
)
from betahat.core.absorbing.iteration import Iteration, no_convergence
from betahat.core.absorbing.schur import Schur
from betahat.core.absorbing.tally import Margins, tabulate
from betahat.inputs.design.rows import Rows
from betahat.numerics import arrays
from betahat.numerics.arrays import Array, nonzero, norm, norms
from betahat.numerics.tables import components, least_entry

_COLUMNS_AT_ONCE = 16
_LEAST_PROBES, _MOST_PROBES, _PROBED_ENTRIES = 8, 512, 50_000_000
_NOTHING_LEFT = 1e-6
_NULL_RESIDUAL, _MOST_ROUNDS = 1e-12, 10
_WEAK, _UNEVEN = 1e-9, 1e-4

_CROWDED = 0.8


class Equations:
    """D'WD e = D'Wz. ``rank`` is that of D; an upper bound unless ``rank_is_exact``.

    The equations of the same rows under other weights may stand in for ``unweighted``.
    """

    def __init__(self, margins: Margins, unweighted: "Margins | Equations | None" = None) -> None:
        weights, pairs = margins
        self.weights, factors = weights, range(len(weights))
        if unweighted is None:
            self.connections = Connections(
                [len(totals) for totals in weights],
                {pair: components(table) for pair, table in pairs.items()},
            )
            self.rank, self.rank_is_exact = rank_bound(self.connections.counts, factors), True
            self._null = np.empty((0, 0))
            self._pins: Array | None = None
            self._rows = float(weights[0].sum())
        else:
            known = unweighted if isinstance(unweighted, Equations) else Equations(unweighted)
            self._take_dependences(known)
        counts = self.connections.counts
        self._order, self._random = largest_first(counts, factors), np.random.default_rng(0)
        self._iteration: Iteration | None = None
        least = min(map(least_entry, pairs.values()), default=np.inf)
        self._weak_link = least < _WEAK * weights[0].sum()
        self.is_uneven = any(least < _UNEVEN * table.max() for table in pairs.values())
        if len(weights) > 1:
            labels, free, start = [], [], 0
            for pair in partners(counts, self._order):
                labels.append(self.connections.labels[pair] + start)
                free.append(np.full(len(labels[-1]), pair[1] == self._order[0]))
                start += counts[pair]
            crowded = len(weights) > 2 and self.rank > _CROWDED * self._rows
            schur = Schur(weights, pairs, self._order)
            self._iteration = Iteration(
                schur, np.concatenate(labels), np.concatenate(free), crowded
            )
            if len(weights) > 2 and unweighted is None:
                self._find_dependences(self._iteration)
            if self.rank_is_exact:
                self._iteration.declare_dependences(self._pins)
            elif unweighted is not None:
                self._probe(self._iteration, 1)  # it raises if the weights hide slow directions

    @property
    def regular(self) -> bool:
        """Whether the steps meet no dependence that the pairs' components do not show."""
        return self._iteration is None or self._iteration.regular

    @property
    def ill_conditioned(self) -> bool:
        """Whether a short residual may hide an error, so that a solution should be checked."""
        return self._weak_link or (self._iteration is not None and self._iteration.stalled)

    def solve(self, sums: list[Array], lengths: Array, tolerance: float = 1e-13) -> list[Array]:
        """By factor, the effects on m columns, (m, levels), to this share of these lengths.

        This overwrites the sums.
        """
        (first, *rest), iteration = self._order, self._iteration
        means = np.divide(sums[first], self.weights[first], out=sums[first])
        if iteration is None:
            return [means]
        scales = nonzero(lengths)
        right = np.concatenate([sums[factor].T for factor in rest])
        right = (right - iteration.schur.scatter(means.T)) / scales
        solution = _in_batches(iteration, right, np.zeros_like(right), tolerance) * scales
        effects = self._by_factor(iteration, solution)
        effects[first] = np.add(means, effects[first], out=means)
        effects = [np.ascontiguousarray(effect) for effect in effects]
        self.connections.normalise(effects)
        return effects

    def random_null(self) -> list[Array]:
        """By factor, effects of size about 1 that add up to zero only where a sum is estimable."""
        counts, iteration = self.connections.counts, self._iteration
        needed = self._null.size or np.triu(counts, 1).max() > 1
        null = self.connections.random_null(self._random, NULL_VECTORS if needed else 0)
        if iteration is not None and self._null.size:
            basis = self._null / np.abs(self._null).max(axis=0)
            mixed = basis @ self._random.uniform(-1, 1, (basis.shape[1], NULL_VECTORS))
            null = [one + other for one, other in zip(null, self._by_factor(iteration, mixed))]
        return null

    def _by_factor(self, iteration: Iteration, vectors: Array) -> list[Array]:
        """With the first factor's effects that offset these of the others."""
        parts = [-iteration.schur.gather(vectors), *(vectors[s] for s in iteration.schur.spans)]
        return [parts[place].T for place in np.argsort(self._order)]

    def _take_dependences(self, other: "Equations") -> None:
        self.connections, self._null, self._pins = other.connections, other._null, other._pins
        self.rank, self.rank_is_exact, self._rows = other.rank, other.rank_is_exact, other._rows

    def _find_dependences(self, iteration: Iteration) -> None:
        size, count = iteration.schur.entries + len(iteration.diagonal), 1
        most = min(max(_PROBED_ENTRIES // size, _LEAST_PROBES), _MOST_PROBES)
        while (null := self._probe(iteration, count)).shape[1] == count and count < most:
            count = min(6 * count, most)
        self._null = null / np.sqrt(iteration.diagonal)[:, None]
        self.rank, self.rank_is_exact = self.rank - null.shape[1], null.shape[1] < count
        if null.size and self.rank_is_exact:
            self._pins = iteration.pins_for(self._null)

    def _probe(self, iteration: Iteration, count: int) -> Array:
        """An orthonormal basis of up to ``count`` null vectors, scaled by the diagonal's root."""
        roots = np.sqrt(iteration.diagonal)[:, None]

        def null_part(vectors: Array, target: float) -> Array:
            return _in_batches(iteration, np.zeros_like(vectors), vectors / roots, target) * roots

        left = null_part(self._random.normal(size=(len(roots), count)), 1e-9)
        # What is left may be the error along a weak link, which shrinks when it is solved again.
        for solved_again in range(_MOST_ROUNDS):
            basis, sizes, _ = np.linalg.svd(left, full_matrices=False)
            basis, sizes = basis[:, sizes > _NOTHING_LEFT], sizes[sizes > _NOTHING_LEFT]
            if not len(sizes) or (solved_again and sizes.min() > 0.5):
                return np.asarray(basis)
            # Products with the complement are as inexact as those before the elimination.
            sizes = norms(basis * (iteration.schur.weights / iteration.diagonal)[:, None])
            left = null_part(basis, _NULL_RESIDUAL * sizes.max())
        raise no_convergence()


def _in_batches(iteration: Iteration, right: Array, start: Array, target: float) -> Array:
    spans = arrays.spans(right.shape[1], _COLUMNS_AT_ONCE)
    return np.hstack([iteration.solve(right[:, span], start[:, span], target) for span in spans])


# The span of the absorbed indicators, for vectors other than those that were fitted.


def less_effects(absorbed: Absorbed, rows: Rows, vector: Array) -> Array:
    """What the factors leave of a vector that has a value for each of the fitted rows."""
    codes, sizes = absorbed.codes(rows), absorbed.levels.sizes
    weights = 1.0 if rows.total_weights is None else rows.total_weights
    sums = [np.bincount(levels, vector * weights, size)[None] for levels, size in zip(codes, sizes)]
    equations = Equations(*tabulate(codes, sizes, rows.total_weights))
    effects = equations.solve(sums, np.array([norm(vector * np.sqrt(weights))]))
    return np.asarray(
        vector - sum(effect[0].take(levels) for effect, levels in zip(effects, codes))
    )


def random_effects(absorbed: Absorbed, rows: Rows) -> Array:
    """A random combination of the indicators, of weighted length about 1."""
    random, pairs = np.random.default_rng(0), zip(absorbed.levels.sizes, absorbed.codes(rows))
    total = sum(random.normal(size=size).take(codes) for size, codes in pairs)
    return np.asarray(total / np.sqrt(absorbed.weights[0].sum()))
