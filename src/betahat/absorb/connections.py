"""Which levels the rows connect, and the dependences among indicators that follow from that.

Join two levels of two factors if they share a row. Within a connected component of that graph,
the two factors' indicators have the same sum. For two factors there is no other dependence.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from betahat.arrays import Array

Components = tuple[Array, Array]


class Connections:
    """``labels[i, j]`` is the component of each level of factor i, in its graph with factor j.

    ``counts[i, j]`` is the number of those components; ``counts[i, i]`` is the number of levels.
    """

    def __init__(self, sizes: Sequence[int], components: dict[tuple[int, int], Components]) -> None:
        self.counts = np.diag(sizes)
        self.labels: dict[tuple[int, int], Array] = {}
        for (i, j), both in components.items():
            self.labels[i, j], self.labels[j, i] = both
            self.counts[i, j] = self.counts[j, i] = self.labels[i, j].max() + 1

    def normalise(self, effects: list[Array]) -> None:
        """Make each later factor's effect zero at its first level in each component."""
        for factor, partner in reversed(list(partners(self.counts, range(len(effects))))):
            own = self.labels[factor, partner]
            shifts = effects[factor][:, np.unique(own, return_index=True)[1]]
            effects[factor] -= shifts.take(own, axis=1)
            for values, shift in zip(effects[partner], shifts):
                values += shift.take(self.labels[partner, factor]) if len(shift) > 1 else shift

    def finest(self, factor: int) -> Array:
        """A factor's components with the factor that splits it most."""
        others = [other for other in range(len(self.counts)) if other != factor]
        if not others:
            return np.zeros(self.counts[factor, factor], dtype=np.int32)
        return self.labels[factor, max(others, key=self.counts[factor].__getitem__)]

    def random_null(self, random: np.random.Generator, count: int) -> list[Array]:
        """By factor, ``count`` random sets of effects that cancel in each row of a component."""
        null = [np.zeros((count, size)) for size in self.counts.diagonal()]
        for i, j in combinations(range(len(null)), 2):
            if self.counts[i, j] > 1:
                shifts = random.uniform(-1, 1, (count, self.counts[i, j]))
                null[i] += shifts[:, self.labels[i, j]]
                null[j] -= shifts[:, self.labels[j, i]]
        return null


def partners(counts: Array, order: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Each factor after the first, with the earlier one that makes most of its levels redundant."""
    for place in range(1, len(order)):
        yield order[place], max(order[:place], key=counts[order[place]].__getitem__)


def largest_first(counts: Array, factors: Sequence[int]) -> list[int]:
    return sorted(factors, key=lambda factor: -counts[factor, factor])


def rank_bound(counts: Array, factors: Sequence[int]) -> int:
    """The most that the rank of these factors' indicators can be; exact for up to two."""
    redundant = sum(counts[pair] for pair in partners(counts, largest_first(counts, factors)))
    return int(sum(counts[factor, factor] for factor in factors) - redundant)
