"""What the rows say of the absorbed factors: sums by level, and weights by pair of levels.

With D for the indicators and Z for the working columns and responses, these are D'WZ and D'WD.
Their size depends on the levels and their occupied pairs, and not on the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from betahat.absorb.levels import Levels, unite
from betahat.absorb.tables import CrossTable, cross_table, entries
from betahat.arrays import Array
from betahat.design import blocks
from betahat.design.rows import Rows
from betahat.design.spec import Design

Pairs = dict[tuple[int, int], CrossTable]


class Margins(NamedTuple):
    """D'WD of k factors, by blocks.

    Attributes
    ----------
    weights : list of ndarray, (levels,)
        For each factor, the total weight of each level.
    pairs : dict of CrossTable
        For factors i < j, the total weight of each pair of their levels.
    """

    weights: list[Array]
    pairs: Pairs


@dataclass(frozen=True, eq=False)
class Tally:
    """Of k factors and m columns.

    Attributes
    ----------
    levels : Levels
    sums : list of ndarray, (m, levels)
        For each factor, the weighted sums of the columns.
    margins : list of Margins
        As `tabulate` gives them.
    """

    levels: Levels
    sums: list[Array]
    margins: list[Margins]

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        tables = (table for own in self.margins for table in own.pairs.values())
        return sum(int(part.size) for part in (*self.sums, *tables))


def tally_rows(design: Design, rows: Rows, levels: Levels, codes: list[Array]) -> Tally:
    width = design.width + len(design.responses)
    sums = [np.zeros((width, size)) for size in levels.sizes]
    for part, block in blocks.buffers(rows.size, width):
        blocks.fill(design, rows, part, block)
        add_sums(sums, block, codes, part, rows.total_weights)
    return Tally(levels, sums, tabulate(codes, levels.sizes, rows.total_weights))


def tabulate(codes: list[Array], sizes: list[int], weights: Array | None) -> list[Margins]:
    """The weighted margins; then the unweighted, if the rank has to be counted from them."""

    def margins(weights: Array | None) -> Margins:
        totals = [np.bincount(own, weights, size).astype(float) for own, size in zip(codes, sizes)]
        pairs = {
            (i, j): cross_table(codes[i], codes[j], weights, (sizes[i], sizes[j]))
            for i, j in combinations(range(len(codes)), 2)
        }
        return Margins(totals, pairs)

    if weights is None or len(codes) < 3:
        return [margins(weights)]
    return [margins(weights), margins(None)]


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
    sums = [np.zeros((len(parts[0].sums[0]), size)) for size in levels.sizes]
    for factor, own in enumerate(places):
        for part, where in zip(parts, own):
            sums[factor][:, where] += part.sums[factor]
    kinds = zip(*(part.margins for part in parts))
    return Tally(levels, sums, [_add_margins(own, places, levels.sizes) for own in kinds])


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
