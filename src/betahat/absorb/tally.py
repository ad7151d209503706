"""What the rows say of the absorbed factors: sums by level, and weights by pair of levels.

With D for the indicators and Z for the working columns and responses, these are D'WZ and D'WD.
Their size depends on the levels and their occupied pairs, and not on the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from betahat.absorb.levels import Levels, unite
from betahat.absorb.tables import CrossTable, cross_table, entries
from betahat.arrays import Array
from betahat.design import blocks
from betahat.design.rows import Rows
from betahat.design.spec import Design

Pairs = dict[tuple[int, int], CrossTable]


@dataclass(frozen=True, eq=False)
class Tally:
    """Of k factors and m columns.

    Attributes
    ----------
    levels : Levels
    weights : list of ndarray, (levels,)
        For each factor, the total weight of each level.
    sums : list of ndarray, (m, levels)
        For each factor, the weighted sums of the columns.
    pairs : dict of CrossTable
        For factors i < j, the total weight of each pair of their levels.
    """

    levels: Levels
    weights: list[Array]
    sums: list[Array]
    pairs: Pairs

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return sum(int(part.size) for part in (*self.sums, *self.pairs.values()))


def tally_rows(design: Design, rows: Rows, levels: Levels, codes: list[Array]) -> Tally:
    width = design.width + len(design.responses)
    sums = [np.zeros((width, size)) for size in levels.sizes]
    for part, block in blocks.buffers(rows.size, width):
        blocks.fill(design, rows, part, block)
        add_sums(sums, block, codes, part, rows.total_weights)
    weights, pairs = tabulate(codes, levels.sizes, rows.total_weights)
    return Tally(levels, weights, sums, pairs)


def tabulate(
    codes: list[Array], sizes: list[int], weights: Array | None
) -> tuple[list[Array], Pairs]:
    """The weights of the levels, and of their pairs."""
    totals = [np.bincount(own, weights, size).astype(float) for own, size in zip(codes, sizes)]
    return totals, {
        (i, j): cross_table(codes[i], codes[j], weights, (sizes[i], sizes[j]))
        for i, j in combinations(range(len(codes)), 2)
    }


def add_sums(
    sums: list[Array], block: Array, codes: list[Array], part: slice, weights: Array | None
) -> None:
    """Add a transposed block of rows to the sums of each factor's levels."""
    for column, values in enumerate(block):
        weighted = values if weights is None else values * weights[part]
        for totals, own in zip(sums, codes):
            np.add.at(totals[column], own[part], weighted)


def add_tallies(parts: Sequence[Tally]) -> Tally:
    if len(parts) == 1:
        return parts[0]
    levels, places = unite([part.levels for part in parts])
    weights = [np.zeros(size) for size in levels.sizes]
    sums = [np.zeros((len(parts[0].sums[0]), size)) for size in levels.sizes]
    for factor, own in enumerate(places):
        for part, where in zip(parts, own):
            weights[factor][where] += part.weights[factor]
            sums[factor][:, where] += part.sums[factor]
    pairs = {}
    for i, j in parts[0].pairs:
        listed = (entries(part.pairs[i, j]) for part in parts)
        moved = [
            (down[row], across[column], values)
            for down, across, (row, column, values) in zip(places[i], places[j], listed)
        ]
        first, second, values = map(np.concatenate, zip(*moved))
        pairs[i, j] = cross_table(first, second, values, (levels.sizes[i], levels.sizes[j]))
    return Tally(levels, weights, sums, pairs)
