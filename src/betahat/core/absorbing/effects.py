"""What a fit keeps of its absorbed factors.

By Frisch, Waugh and Lovell, the coefficients of the other columns Z are those of the regression
within the factors: of y - D e(y) on Z - D e(Z), where e(·) are the least-squares effects of the
indicators D. Keeping e(Z) as well as e(y) gives those rows again from any chunk, and gives the
effects e(y) - e(Z) b for any coefficients b, restricted ones too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from betahat.inputs.data.frame import frame_of
from betahat.inputs.design import blocks, centering
from betahat.inputs.design.groupings import Levels
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.variables import VariableSpec
from betahat.lazy import lazy
from betahat.numerics.arrays import ALL, Array, norm, norms
from betahat.numerics.householder import triangularise

# With two random null vectors it is as good as impossible that a row cancels in both by chance.
NULL_VECTORS = 2  # saved files have this many
_CANCELLED = 1e-7

# Looking labels up costs as much as a fit, so it is done once for as long as the rows live.
_CODES: "WeakKeyDictionary[Rows, tuple[Levels, list[Array]]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The k factors right of the bar, in a model of p working columns. Lists go by factor."""

    specs: dict[str, VariableSpec]  # of the factors' variables
    levels: Levels
    weights: list[Array]  # (levels,): the total weight of each level
    # The effects on each working column, and then on the working response.
    column_effects: list[Array]  # (p + 1, levels)
    # The triangle of the working columns, the response and the constant, with nothing absorbed.
    pooled: Array  # (p + 2, p + 2)
    rank: int  # of the indicators; an upper bound unless `rank_is_exact`
    rank_is_exact: bool
    # The connected components of each pair of factors; on the diagonal, the levels.
    component_counts: Array  # (k, k)
    # Each level's component, with the factor that splits its own factor most.
    components: list[Array]  # (levels,)
    # Random effects that add up to zero in just the rows whose mean is estimable.
    null: list[Array]  # (0 or 2, levels)

    @property
    def names(self) -> list[str]:
        return self.levels.names

    @lazy
    def centered(self) -> Array:
        """The pooled working columns and response, less their weighted means."""
        unit = self.pooled[:, -1] / norm(self.pooled[:, -1])
        return np.asarray(self.pooled[:, :-1] - np.outer(unit, unit @ self.pooled[:, :-1]))

    @lazy
    def lengths(self) -> Array:
        """Of the working columns and response before absorbing, which set their rounding."""
        return norms(self.pooled[:, :-1])

    def original(self, design: Design) -> Array:
        """The pooled columns and response as the user means them, without their centring."""
        shifted = self.pooled[:, :-1] - self.pooled[:, -1:] * origin(design)
        return centering.centering_of(design).inverse.after(shifted)

    def centered_original(self, design: Design) -> Array:
        """Those less their weighted means."""
        return centering.centering_of(design).inverse.after(self.centered)

    def codes(self, rows: Rows) -> list[Array]:
        return codes_of(self.levels, rows)

    def effects(self, working: Array, response: float = 1.0) -> list[Array]:
        """The effects that go with these coefficients, on this multiple of the working response."""
        return [
            response * by_column[-1] - working @ by_column[:-1] for by_column in self.column_effects
        ]

    def total_effect(self, rows: Rows, working: Array, response: float = 1.0) -> Array:
        """The sum of those effects in each row; NaN in a row with an unknown level."""
        total = np.zeros(rows.size)
        for effects, codes in zip(self.effects(working, response), self.codes(rows)):
            total += np.append(effects, np.nan).take(codes)
        return total

    def is_connected(self, rows: Rows) -> Array:
        """Whether the sum of each row's effects is estimable, given that its levels are known."""
        total = sum(null[:, codes] for null, codes in zip(self.null, self.codes(rows)))
        return np.asarray((np.abs(total) <= _CANCELLED).all(axis=0))

    def within_blocks(self, design: Design, rows: Rows) -> Iterator[tuple[slice, Array]]:
        """Unweighted blocks of the working columns less their effects."""
        effects = [by_column[:-1] for by_column in self.column_effects]
        for part, block in within_blocks(design, rows, self.codes(rows), effects):
            yield part, block.T

    def of_columns(self, columns: list[int]) -> "Absorbed":
        """For the working columns and one of several responses."""
        effects = [effects[columns] for effects in self.column_effects]
        pooled = triangularise(self.pooled[:, [*columns, -1]])
        return replace(self, column_effects=effects, pooled=pooled)


def codes_of(levels: Levels, rows: Rows) -> list[Array]:
    """For each factor, the level of each row; -1 where that is missing or unknown."""
    known, codes = _CODES.get(rows, (None, []))
    if known is not levels:
        codes = levels.find(rows.groupings)
        remember_codes(rows, levels, codes)
    return codes


def remember_codes(rows: Rows, levels: Levels, codes: list[Array]) -> None:
    _CODES[rows] = levels, codes


def within_blocks(
    design: Design, rows: Rows, codes: list[Array], effects: list[Array], stripe: slice = ALL
) -> Iterator[tuple[slice, Array]]:
    """Transposed blocks of as many columns as have effects, less those effects."""
    for part, block in blocks.buffers(rows.size, len(effects[0]), stripe=stripe):
        blocks.fill(design, rows, part, block)
        for factor_effects, factor_codes in zip(effects, codes):
            for values, effect in zip(block, factor_effects):
                values -= effect.take(factor_codes[part], mode="clip")
        yield part, block


def origin(design: Design) -> Array:
    """The constant c in Z = X B + c, for the working columns and response, which effects absorb."""
    zeros = {
        name: np.zeros(
            1 if variable.width == 1 else (1, variable.width),
            float if variable.levels is None else np.intp,
        )
        for name, variable in design.variables.items()
    }
    row = Rows(frame_of([], [], pd.RangeIndex(1)), None, 1, zeros)
    working = np.empty((design.width + 1, 1))
    blocks.fill(design, row, slice(None), working)
    original = np.append(blocks.design_matrix(design, row), 0.0)[None]
    return np.asarray(working[:, 0] - centering.centering_of(design).after(original)[0])


def without_intercept(design: Design) -> Design:
    """The design of the terms left of the bar: coded as beside an intercept, and centred."""
    old = [part for term in design.layout.predictors for part in term.subterms]
    layout = replace(
        design.layout.restricted_to(list(design.layout.predictors)), constant_absorbed=True
    )
    centered_subterms = frozenset(
        part.start
        for part, before in zip(layout.subterms, old)
        if part.plain or before.start in design.centered_subterms
    )
    return replace(design, layout=layout, centered_subterms=centered_subterms)


# Which levels the rows connect, and the dependences among indicators that follow from that.
#
# Join two levels of two factors if they share a row. Within a connected component of that graph,
# the two factors' indicators have the same sum. For two factors there is no other dependence.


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
            components = self.labels[factor, partner]
            shifts = effects[factor][:, np.unique(components, return_index=True)[1]]
            effects[factor] -= shifts.take(components, axis=1)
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
