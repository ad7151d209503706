"""Rows reduced to the triangle of [X y], by the cheapest path that is accurate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from betahat.errors import DataError
from betahat.inputs.data.columns import all_finite
from betahat.inputs.design import blocks
from betahat.inputs.design.cells import (
    Cells,
    Covariates,
    Occupied,
    filled_columns,
    gram,
    occupied_cells,
    table_entries,
    tables_needed,
)
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.numerics import householder
from betahat.numerics.arrays import Array
from betahat.numerics.solvers import NARROW, Solver, find_solver
from betahat.numerics.triangles import (
    Blocks,
    UnverifiedTriangle,
    merge_unverified,
    reduce_blocks,
    run_solver,
    safe_cholesky,
)

SMALL_ENTRIES = 60_000
_ENTRIES_WORTH_THREADS = 8_000_000
_STRIPES = 4
_SKETCH_ENTRIES = 8_000  # more would wake BLAS's threads, which then spin beside ours
_ROWS_WORTH_A_SKETCH = 200_000
_ROWS_PER_REDUCED_ROW = 8
_PRODUCTS_PER_TABULATED_VALUE = 150


class Totals(NamedTuple):
    """What is counted of the rows."""

    # The rows used, each as often as its frequency weight, and those left out for missing values.
    nobs: int
    n_dropped: int
    log_weights: float  # the log determinant of the errors' inverse covariance, up to scale
    weighting: str  # "none", "weights", "gls"

    def log_likelihood(self, resid_norm: float) -> float:
        """Of a fit whose residuals have this length; NaN for a perfect one."""
        if not resid_norm:
            return math.nan
        log_variance = 2 * math.log(resid_norm) - math.log(self.nobs)
        return (self.log_weights - self.nobs * (math.log(2 * math.pi) + log_variance + 1)) / 2

    def criterion(self, resid_norm: float, rank: int, penalty: float) -> float:
        """Akaike's for a penalty of 2, and Schwarz's for log(nobs)."""
        return penalty * rank - 2 * self.log_likelihood(resid_norm)

    def merge(self, other: "Totals") -> "Totals":
        return Totals(
            self.nobs + other.nobs,
            self.n_dropped + other.n_dropped,
            self.log_weights + other.log_weights,
            self.weighting,
        )


@dataclass(eq=False)
class Reduction:
    """All that a fit needs of some rows. Merging those of row blocks is TSQR."""

    # The R of the w columns of `blocks.full_width`. Where they far outnumber its rank it has fewer
    # rows.
    triangle: Array  # (w, w)
    from_gram: bool  # whether it has the errors of a Gram matrix
    # If a named solver's answer was in doubt: that answer. `triangle` is then Householder's.
    unverified: UnverifiedTriangle | None
    totals: Totals
    occupied: Occupied  # by the factors of each highest interaction, which cells have rows

    def merge(self, other: "Reduction") -> "Reduction":
        return Reduction(
            householder.merge(self.triangle, other.triangle),
            self.from_gram or other.from_gram,
            merge_unverified((self.triangle, self.unverified), (other.triangle, other.unverified)),
            self.totals.merge(other.totals),
            {names: seen | other.occupied[names] for names, seen in self.occupied.items()},
        )


class _Rest(NamedTuple):
    """The rows that are left for a solver: the data's, or fewer with the same cross-products."""

    blocks: Blocks
    size: int
    occupied: Occupied
    # The triangle from cross-tabulation, which is then all the rows.
    tabulated: Array | None = None  # (w, w)
    are_data: bool = False


def reducer_of(solver: Any) -> Callable[[Design, Rows], Reduction]:
    """For the argument ``solver=``."""
    return partial(reduce_rows, solver=find_solver(solver)[1])


def reduce_rows(design: Design, rows: Rows, solver: Solver | None = None) -> Reduction:
    width, unverified = blocks.full_width(design), None
    with np.errstate(all="ignore"):
        rest = _rest(design, rows, width)
        filled = filled_columns(design, rest.occupied) if rest.occupied else None
        source, count, stripes, sketch = rest.blocks, width, [], None
        if filled is not None:
            source, count = partial(_only, rest.blocks, filled), len(filled)
        elif rest.are_data and width <= NARROW and rows.whitener is None:
            stripes = [
                partial(blocks.weighted_blocks, design, rows, s) for s in stripes_of(rows, width)
            ]
            if solver is None and rows.size >= _ROWS_WORTH_A_SKETCH:
                sketch = blocks.sketch(design, rows, _SKETCH_ENTRIES // width)
        if solver is not None:
            triangle, from_gram, unverified = run_solver(solver, source, rest.size, count, stripes)
        elif rest.tabulated is None:
            triangle, from_gram = reduce_blocks(source, rest.size, count, stripes, sketch)
        else:
            triangle, from_gram = rest.tabulated, True
    if not all_finite(triangle):
        raise DataError("Products of the variables overflow. Divide the largest by a power of ten.")
    if filled is not None:
        triangle = _with_empty_columns(triangle, filled, width)
        unverified = unverified and UnverifiedTriangle(
            _with_empty_columns(unverified.triangle, filled, width)
        )
    from_gram = from_gram or rest.tabulated is not None
    return Reduction(triangle, from_gram, unverified, totals_of(rows), rest.occupied)


def stripes_of(rows: Rows, width: int) -> list[slice]:
    """Which blocks each thread reads. Their number is fixed, so that cores affect no rounding."""
    if width > NARROW or rows.size * width < _ENTRIES_WORTH_THREADS:
        return []
    return [slice(first, None, _STRIPES) for first in range(_STRIPES)]


def _rest(design: Design, rows: Rows, width: int) -> _Rest:
    factors, occupied = design.layout.factors, None
    if factors and rows.whitener is None and rows.size * width > SMALL_ENTRIES:
        covariates = Covariates(design, rows)
        if _worth_tabulating(design, rows, covariates, width):
            occupied = occupied_cells(design, rows.values)
            if all(seen.all() for seen in occupied.values()):  # or the Gram matrix is singular
                triangle = safe_cholesky(gram(design, rows, covariates))
                if triangle is not None:
                    return _Rest(lambda: [triangle.copy("F")], width, occupied, triangle)
        cells = Cells(design, rows)
        if cells.size * (2 if cells.pooled else _ROWS_PER_REDUCED_ROW) <= rows.size:
            codes = {name: code[cells.occupied] for name, code in cells.codes.items()}
            source = partial(cells.blocks, *cells.reduce())
            return _Rest(source, cells.size, occupied_cells(design, codes))
    if occupied is None:
        occupied = occupied_cells(design, rows.values) if len(factors) > 1 else {}
    return _Rest(partial(blocks.weighted_blocks, design, rows), rows.size, occupied, are_data=True)


def _worth_tabulating(design: Design, rows: Rows, covariates: Covariates, width: int) -> bool:
    """Cross-tabulation is for factors with too many cells for anything cheaper."""
    if rows.size < width or table_entries(design) > 4 * width**2:
        return False
    cells = min(math.prod(design.layout.factors.values()), rows.size)
    tabulating = tables_needed(design, covariates) * _PRODUCTS_PER_TABULATED_VALUE
    return tabulating * rows.size < cells * width**2


def _only(source: Blocks, columns: Array) -> Iterator[Array]:
    return (block.T[columns].T for block in source())


def _with_empty_columns(triangle: Array, filled: Array, width: int) -> Array:
    rows = len(triangle) if householder.is_wide(len(triangle), width) else width
    result = np.zeros((rows, width), order="F")
    result[: len(triangle), filled] = triangle
    return result


def totals_of(rows: Rows, n_dropped: int = 0) -> Totals:
    nobs = rows.size if rows.freq_weights is None else int(rows.freq_weights.sum())
    if rows.whitener is not None:
        return Totals(nobs, n_dropped, -2 * float(np.log(rows.whitener.diagonal()).sum()), "gls")
    if rows.weights is None:
        return Totals(nobs, n_dropped, 0.0, "none")
    logs = np.log(rows.weights)
    return Totals(
        nobs,
        n_dropped,
        float(logs.sum() if rows.freq_weights is None else logs @ rows.freq_weights),
        "weights",
    )
