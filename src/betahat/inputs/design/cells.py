"""The tuned paths for factors, which form no indicator columns: cells, and cross-tabulation.

The tuned path for factors: rows reduced to cells, with no indicator columns for n rows.

Within a cell every column is a fixed multiple of one covariate (a product of numerics, or a
response) or of 1. So a cell's rows can give way to one row of its means, weighted by its count,
and the triangle of its covariates' deviations. Where no covariate interacts with a factor, those
triangles pool into one.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.inputs.design import blocks, centering
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Subterm, cell_numbers
from betahat.numerics.arrays import Array
from betahat.numerics.triangles import reduce_blocks

# By the factors of an interaction, which of their cells have rows.
Occupied = dict[tuple[str, ...], Array]

_STEP = 32_768


class Covariates:
    """The distinct products of numerics in a design, then its responses, as rows of a matrix."""

    def __init__(self, design: Design, rows: Rows) -> None:
        self.design, self.rows = design, rows
        self._places: dict[tuple[tuple[str, ...], bool], tuple[Subterm, int]] = {}
        count = 0
        for subterm in design.layout.subterms:
            if subterm.numerics and self._key(subterm) not in self._places:
                self._places[self._key(subterm)] = subterm, count
                count += math.prod(design.variables[name].width for name in subterm.numerics)
        self.responses = np.arange(count, count + len(design.responses))
        self.count = count + len(design.responses)

    def _key(self, subterm: Subterm) -> tuple[tuple[str, ...], bool]:
        return subterm.numerics, subterm.start in self.design.centered_subterms

    def places(self, subterm: Subterm) -> Array:
        """The covariate behind each of a subterm's columns; ``count`` stands for the constant."""
        if not subterm.numerics:
            return np.full(len(subterm.product), self.count)
        return self._places[self._key(subterm)][1] + subterm.product

    def fill(self, part: slice | Array, out: Array) -> Array:
        for subterm, start in self._places.values():
            values = blocks.products(self.design, self.rows, subterm, part)
            out[start : start + len(values)] = values
        for name, place in zip(self.design.responses, self.responses):
            center = centering.response_center(self.design, name)
            np.subtract(self.rows.target(name, part), center, out=out[place])
        return out


def number_cells(codes: list[Array], sizes: tuple[int, ...]) -> tuple[Array, list[Array]]:
    """A number for each row's cell, and the codes of the cells. Some cells may have no rows."""
    total = math.prod(sizes)
    if total <= len(codes[0]):
        return cell_numbers(codes, sizes), list(
            np.unravel_index(np.arange(total), sizes, order="F")
        )
    cells = codes[0]
    for code, size in zip(codes[1:], sizes[1:]):
        cells = pd.factorize(cells * size + code)[0]
    witness = np.zeros(cells.max() + 1, dtype=np.intp)
    witness[cells] = np.arange(len(cells))
    return cells, [code[witness] for code in codes]


class Cells:
    """The cells of all the design's factors crossed."""

    def __init__(self, design: Design, rows: Rows) -> None:
        self.design, self.rows, self.covariates = design, rows, Covariates(design, rows)
        factors = design.layout.factors
        self.numbers, codes = number_cells(
            [rows.values[f] for f in factors], tuple(factors.values())
        )
        self.codes = dict(zip(factors, codes))
        self.total_weights = np.bincount(self.numbers, rows.total_weights, len(codes[0])).astype(
            float
        )
        self.occupied = np.flatnonzero(self.total_weights)
        self.pooled = not any(part.numerics and part.factors for part in design.layout.subterms)

    @property
    def size(self) -> int:
        """How many rows the reduction has, at most."""
        cells, count = len(self.occupied), self.covariates.count
        return cells + (count if self.pooled else cells * count)

    def reduce(self) -> tuple[Array, Array]:
        """The cell of each reduced row, and its covariates followed by its multiple of 1."""
        means = self._means()
        roots = np.sqrt(self.total_weights[self.occupied])
        cells, parts = [self.occupied], [np.vstack([means[:, self.occupied] * roots, roots])]
        for cell, members in self._groups():
            count = self.rows.size if members is None else len(members)
            deviations = partial(self._deviations, means, members, count)
            triangle = reduce_blocks(deviations, count, self.covariates.count)[0]
            cells.append(np.full(len(triangle), cell))
            parts.append(np.vstack([triangle.T, np.zeros(len(triangle))]))
        return np.concatenate(cells), np.hstack(parts)

    def blocks(self, cells: Array, values: Array) -> Iterator[Array]:
        """Blocks of all the design's columns for the reduced rows."""
        design = self.design
        for part, out in blocks.buffers(len(cells), blocks.full_width(design)):
            for subterm in design.layout.subterms:
                out[subterm.columns] = values[self.covariates.places(subterm), part]
                if subterm.factors:
                    out[subterm.columns] *= subterm.coding[
                        :, subterm.cells(self.codes, cells[part])
                    ]
            rest = out[design.width :]
            rest[:] = values[self.covariates.responses[0] :][: len(rest), part]
            yield out.T

    def _means(self) -> Array:
        """Cell means, corrected by the mean of the deviations from a first estimate."""
        count, total_weights = self.covariates.count, self.rows.total_weights
        means, divisor = (
            np.zeros((count, len(self.total_weights))),
            np.where(self.total_weights > 0, self.total_weights, 1.0),
        )
        for corrected in (False, True):
            sums = np.zeros_like(means)
            for part, out in blocks.buffers(
                self.rows.size, count, max(_STEP, 4 * len(self.total_weights))
            ):
                cells = self.numbers[part]
                for values, mean, total in zip(self.covariates.fill(part, out), means, sums):
                    if corrected:
                        values -= mean.take(cells, mode="clip")
                    total += np.bincount(
                        cells,
                        values if total_weights is None else values * total_weights[part],
                        len(total),
                    )
            means += sums / divisor
        return means

    def _groups(self) -> Iterator[tuple[int, Array | None]]:
        """The rows whose deviations go into one triangle, with a cell of theirs."""
        if self.pooled:
            yield int(self.occupied[0]), None
            return
        order = np.argsort(
            self.numbers.astype(np.min_scalar_type(len(self.total_weights))), kind="stable"
        )
        ends = np.cumsum(np.bincount(self.numbers)[self.occupied])
        yield from zip(self.occupied.tolist(), np.split(order, ends[:-1]))

    def _deviations(self, means: Array, members: Array | None, count: int) -> Iterator[Array]:
        for span, out in blocks.buffers(count, self.covariates.count):
            part = span if members is None else members[span]
            cells = self.numbers[part]
            for values, mean in zip(self.covariates.fill(part, out), means):
                values -= mean.take(cells, mode="clip")
            if self.rows.total_weights is not None:
                out *= np.sqrt(self.rows.total_weights[part])
            yield out.T


def occupied_cells(design: Design, codes: dict[str, Array]) -> Occupied:
    """For the factors of each highest interaction, which cells have rows: an axis per factor."""
    factors = design.layout.factors
    crossed = {
        frozenset(names): names
        for term in design.layout.terms
        if len(names := tuple(name for name in term.variables if name in factors)) > 1
    }
    highest: list[frozenset[str]] = []
    for group in sorted(crossed, key=len, reverse=True):
        if not any(group < other for other in highest):
            highest.append(group)
    result = {}
    for names in (names for group, names in crossed.items() if group in highest):
        sizes = tuple(factors[name] for name in names)
        seen = np.zeros(math.prod(sizes), dtype=bool)
        seen[cell_numbers([codes[name] for name in names], sizes)] = True
        result[names] = seen.reshape(sizes, order="F")
    return result


def filled_columns(design: Design, occupied: Occupied) -> Array | None:
    """The places of all columns but those that empty cells leave zero; None if that is all."""
    filled = np.ones(blocks.full_width(design), dtype=bool)
    for names, seen in occupied.items():
        if seen.all():
            continue
        codes = dict(zip(names, np.nonzero(seen)))
        for subterm in design.layout.subterms:
            if len(subterm.factors) > 1 and codes.keys() >= set(subterm.factors):
                filled[subterm.columns] = subterm.coding[:, subterm.cells(codes)].any(axis=1)
    return None if filled.all() else np.flatnonzero(filled)


# The Gram matrix of a design with large crossed factors, from two-way tables of sums.


_TABLE_STEP = 262_144


class _Group(NamedTuple):
    """The k columns of a subterm with factors that share one covariate."""

    subterm: Subterm
    covariate: int  # its place among the `Covariates`
    columns: Array  # (k,)
    coding: Array  # (k, cells)


def tables_needed(design: Design, covariates: Covariates) -> int:
    groups = sum(len(set(part.product.tolist())) for part in design.layout.subterms if part.factors)
    return groups * (groups + 1) // 2 + groups * (covariates.count + 1)


def table_entries(design: Design) -> int:
    """About how many numbers the two-way tables hold."""
    cells = [part.coding.shape[1] for part in design.layout.subterms if part.factors]
    return (sum(cells) ** 2 - sum(count * count for count in cells)) // 2


def gram(design: Design, rows: Rows, covariates: Covariates) -> Array:
    groups, columns, behind = _split(design, covariates)
    pairs = list(combinations_with_replacement(range(len(groups)), 2))
    sizes, one = [group.coding.shape[1] for group in groups], covariates.count
    tables = [np.zeros(sizes[a] * (1 if a == b else sizes[b])) for a, b in pairs]
    margins = [np.zeros((one + 1, size)) for size in sizes]
    dense = np.zeros((one + 1, one + 1))
    for part, values in blocks.buffers(rows.size, one + 1, max(_TABLE_STEP, *map(len, tables))):
        covariates.fill(part, values)[one] = 1.0
        weighted = values if rows.total_weights is None else values * rows.total_weights[part]
        dense += weighted @ values.T
        cells = [group.subterm.cells(rows.values, part) for group in groups]

        def summand(
            first: int, second: int, values: Array = values, weighted: Array = weighted
        ) -> Array | None:
            first, second = sorted((first, second))
            if second < one:
                return np.asarray(weighted[first] * values[second])
            return None if first == one and rows.total_weights is None else weighted[first]

        for (a, b), table in zip(pairs, tables):
            joint = cells[a] if a == b else cells[a] * sizes[b] + cells[b]
            table += np.bincount(
                joint, summand(groups[a].covariate, groups[b].covariate), len(table)
            )
        for group, members, margin in zip(groups, cells, margins):
            for covariate, sums in enumerate(margin):
                sums += np.bincount(members, summand(group.covariate, covariate), len(sums))
    result = np.empty((blocks.full_width(design),) * 2)

    def place(first: Array, second: Array, block: Array) -> None:
        result[np.ix_(first, second)], result[np.ix_(second, first)] = block, block.T

    place(columns, columns, dense[np.ix_(behind, behind)])
    for group, margin in zip(groups, margins):
        place(columns, group.columns, margin[behind] @ group.coding.T)
    for (a, b), table in zip(pairs, tables):
        left = (
            groups[a].coding * table if a == b else groups[a].coding @ table.reshape(sizes[a], -1)
        )
        place(groups[a].columns, groups[b].columns, left @ groups[b].coding.T)
    return result


def _split(design: Design, covariates: Covariates) -> tuple[list[_Group], Array, Array]:
    """The groups; then the columns without factors, and the covariate behind each."""
    groups, width = [], blocks.full_width(design)
    behind = np.full(width, -1)
    behind[design.width :] = np.append(covariates.responses, covariates.count)[
        : width - design.width
    ]
    for subterm in design.layout.subterms:
        places = covariates.places(subterm)
        if not subterm.factors:
            behind[subterm.columns] = places
            continue
        for covariate in np.unique(places).tolist():
            members = np.flatnonzero(places == covariate)
            groups.append(
                _Group(subterm, covariate, subterm.start + members, subterm.coding[members])
            )
    columns = np.flatnonzero(behind >= 0)
    return groups, columns, behind[columns]
