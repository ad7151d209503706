"""The Gram matrix of a design with large crossed factors, from two-way tables of sums."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from betahat.arrays import Array
from betahat.design import blocks
from betahat.design.cells import Covariates
from betahat.design.rows import Rows
from betahat.design.spec import Design, Subterm

_STEP = 262_144


class _Group(NamedTuple):
    """The k columns of a subterm with factors that share one covariate.

    Attributes
    ----------
    subterm : Subterm
    covariate : int
        Its place among the `Covariates`.
    columns : ndarray of int, (k,)
    coding : ndarray, (k, cells)
    """

    subterm: Subterm
    covariate: int
    columns: Array
    coding: Array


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
    for part, values in blocks.buffers(rows.size, one + 1, max(_STEP, *map(len, tables))):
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
        for group, own, margin in zip(groups, cells, margins):
            for covariate, sums in enumerate(margin):
                sums += np.bincount(own, summand(group.covariate, covariate), len(sums))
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
            own = np.flatnonzero(places == covariate)
            groups.append(_Group(subterm, covariate, subterm.start + own, subterm.coding[own]))
    columns = np.flatnonzero(behind >= 0)
    return groups, columns, behind[columns]
