"""What the rows say of the absorbed factors: sums by level, and weights by pair of levels.

With D for the indicators and Z for the working columns and responses, these are D'WZ and D'WD.
Their size depends on the levels and their occupied pairs, and not on the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from betahat.inputs.design import blocks
from betahat.inputs.design.groupings import Levels, unite
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import Array
from betahat.numerics.tables import CrossTable, add_sums, cross_table, entries

Pairs = dict[tuple[int, int], CrossTable]


class Margins(NamedTuple):
    """D'WD of k factors, by blocks."""

    weights: list[Array]  # (levels,): for each factor, the total weight of each level
    pairs: Pairs  # for factors i < j, the total weight of each pair of their levels


@dataclass(frozen=True, eq=False)
class Tally:
    """Of k factors and m columns."""

    levels: Levels
    sums: list[Array]  # (m, levels): for each factor, the weighted sums of the columns
    margins: list[Margins]  # as `tabulate` gives them

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        tables = (table for margin in self.margins for table in margin.pairs.values())
        return sum(int(part.size) for part in (*self.sums, *tables))


def tally_rows(
    design: Design, rows: Rows, levels: Levels, codes: list[Array], ranked: bool = False
) -> Tally:
    width = design.width + len(design.responses)
    sums = [np.zeros((width, size)) for size in levels.sizes]
    for part, block in blocks.buffers(rows.size, width):
        blocks.fill(design, rows, part, block)
        add_sums(sums, block, codes, part, rows.total_weights)
    return Tally(levels, sums, tabulate(codes, levels.sizes, rows.total_weights, ranked))


def tabulate(
    codes: list[Array], sizes: list[int], weights: Array | None, ranked: bool = False
) -> list[Margins]:
    """The weighted margins; then the unweighted, if the rank is still to be counted from them."""

    def margins(weights: Array | None) -> Margins:
        totals = [
            np.bincount(levels, weights, size).astype(float) for levels, size in zip(codes, sizes)
        ]
        pairs = {
            (i, j): cross_table(codes[i], codes[j], weights, (sizes[i], sizes[j]))
            for i, j in combinations(range(len(codes)), 2)
        }
        return Margins(totals, pairs)

    if weights is None or len(codes) < 3 or ranked:
        return [margins(weights)]
    return [margins(weights), margins(None)]


def add_tallies(parts: Sequence[Tally]) -> Tally:
    if len(parts) == 1:
        return parts[0]
    levels, places = unite([part.levels for part in parts])
    sums = [np.zeros((len(parts[0].sums[0]), size)) for size in levels.sizes]
    for factor, own in enumerate(places):
        for part, where in zip(parts, own):
            sums[factor][:, where] += part.sums[factor]
    kinds = zip(*(part.margins for part in parts))
    return Tally(levels, sums, [_add_margins(kind, places, levels.sizes) for kind in kinds])


def _add_margins(parts: Sequence[Margins], places: list[list[Array]], sizes: list[int]) -> Margins:
    """``places[factor][part]`` has the place of each of that part's levels among all."""
    weights = [np.zeros(size) for size in sizes]
    for factor, own in enumerate(places):
        for part, where in zip(parts, own):
            weights[factor][where] += part.weights[factor]
    pairs = {}
    for i, j in parts[0].pairs:
        listed = (entries(part.pairs[i, j]) for part in parts)
        moved = [
            (down[row], across[column], values)
            for down, across, (row, column, values) in zip(places[i], places[j], listed)
        ]
        first, second, values = map(np.concatenate, zip(*moved))
        pairs[i, j] = cross_table(first, second, values, (sizes[i], sizes[j]))
    return Margins(weights, pairs)
