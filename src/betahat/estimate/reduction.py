"""Rows reduced to the triangle of [X y], by the cheapest path that is accurate."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from betahat.arrays import Array, nonzero, norms, power_of_two
from betahat.data.columns import all_finite
from betahat.design import blocks, crosstab
from betahat.design.cells import Cells, Covariates, occupied_cells
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import BetahatError, DataError
from betahat.solvers import householder
from betahat.solvers.auto import Blocks, reduce_blocks, safe_cholesky
from betahat.solvers.cholesky import NARROW
from betahat.solvers.protocol import Solver
from betahat.solvers.registry import find_solver

SMALL_ENTRIES = 60_000
_ENTRIES_WORTH_THREADS = 8_000_000
_STRIPES = 4
_ROWS_PER_REDUCED_ROW = 8
_PRODUCTS_PER_TABULATED_VALUE = 150


class Totals(NamedTuple):
    """``log_weights`` is the log determinant of the errors' inverse covariance, up to scale."""

    nobs: int
    n_dropped: int
    log_weights: float
    weighting: str

    def log_likelihood(self, resid_norm: float) -> float:
        """Of a fit whose residuals have this length; NaN for a perfect one."""
        if not resid_norm:
            return math.nan
        log_variance = 2 * math.log(resid_norm) - math.log(self.nobs)
        return (self.log_weights - self.nobs * (math.log(2 * math.pi) + log_variance + 1)) / 2


@dataclass(eq=False)
class Reduction:
    """``triangle`` is the default path's; ``chosen`` is the solver's, or NaN if it failed."""

    triangle: Array
    from_gram: bool
    chosen: Array | None
    totals: Totals
    occupied: dict[tuple[str, ...], Array]

    def as_part(self) -> "Reduction":
        """For a chunk, which may be singular alone although the whole is not.

        A solver of normal equations then drops cross-products that the merge needs, so the default
        path's triangle stands in for one that does not have them all.
        """
        if self.chosen is None:
            return self
        lengths = nonzero(norms(self.triangle))
        own, reference = self.chosen / lengths, self.triangle / lengths
        sound = np.abs(own.T @ own - reference.T @ reference).max() <= 1e-13
        return self if sound else replace(self, chosen=self.triangle)

    def merge(self, other: "Reduction") -> "Reduction":
        chosen = None
        if (mine := self.as_part().chosen) is not None:
            chosen = householder.merge(mine, other.as_part().chosen)  # type: ignore[arg-type]
        one, two = self.totals, other.totals
        return Reduction(
            householder.merge(self.triangle, other.triangle),
            self.from_gram or other.from_gram,
            chosen,
            Totals(
                one.nobs + two.nobs,
                one.n_dropped + two.n_dropped,
                one.log_weights + two.log_weights,
                one.weighting,
            ),
            {names: seen | other.occupied[names] for names, seen in self.occupied.items()},
        )


def reducer_of(solver: Any) -> Callable[[Design, Rows], Reduction]:
    """For the argument ``solver=``."""
    return partial(reduce_rows, solver=find_solver(solver)[1])


def reduce_rows(design: Design, rows: Rows, solver: Solver | None = None) -> Reduction:
    width, size, codes = blocks.full_width(design), rows.size, rows.values
    source: Blocks = partial(blocks.weighted_blocks, design, rows)
    triangle, from_gram, stripes = None, True, _stripes(design, rows, width)
    with np.errstate(all="ignore"):
        if design.layout.factors and rows.whitener is None and size * width > SMALL_ENTRIES:
            triangle = _tabulate(design, rows, width) if solver is None else None
            cells = Cells(design, rows) if triangle is None else None
            if (
                cells is not None
                and cells.size * (2 if cells.pooled else _ROWS_PER_REDUCED_ROW) <= size
            ):
                source, size, stripes = partial(cells.blocks, *cells.reduce()), cells.size, []
                codes = {name: code[cells.occupied] for name, code in cells.codes.items()}
        if triangle is None:
            triangle, from_gram = reduce_blocks(source, size, width, stripes)
    if not all_finite(triangle):
        raise DataError("Products of the variables overflow. Divide the largest by a power of ten.")
    chosen = None if solver is None else _run(solver, source, triangle)
    occupied = occupied_cells(design, codes) if len(design.layout.factors) > 1 else {}
    return Reduction(triangle, from_gram, chosen, totals_of(rows), occupied)


def _stripes(design: Design, rows: Rows, width: int) -> list[Blocks]:
    """Parts for threads. Their number is fixed, so that the cores do not affect the rounding."""
    if width > NARROW or rows.size * width < _ENTRIES_WORTH_THREADS or rows.whitener is not None:
        return []
    stripes = (slice(first, None, _STRIPES) for first in range(_STRIPES))
    return [partial(blocks.weighted_blocks, design, rows, stripe) for stripe in stripes]


def _tabulate(design: Design, rows: Rows, width: int) -> Array | None:
    """The triangle from cross-tabulations, where there are too many cells for anything cheaper."""
    covariates = Covariates(design, rows)
    cells = min(np.prod(list(design.layout.factors.values()), dtype=float), rows.size)
    tabulating = crosstab.tables_needed(design, covariates) * _PRODUCTS_PER_TABULATED_VALUE
    if tabulating * rows.size >= cells * width**2:
        return None
    return safe_cholesky(crosstab.gram(design, rows, covariates))


def _run(solver: Solver, source: Blocks, reference: Array) -> Array:
    scales, width = power_of_two(norms(reference)), len(reference)

    def scaled() -> Iterable[Array]:
        return (block / scales for block in source())

    try:
        r_factor = np.asarray(solver.factorize(scaled()), dtype=float)
    except np.linalg.LinAlgError:
        return np.full_like(reference, np.nan)
    if r_factor.ndim != 2 or r_factor.shape[1] != width:
        raise BetahatError(
            f"The solver's factorize() returned shape {r_factor.shape}; it must return a matrix "
            f"with the {width} columns of its blocks."
        )
    return householder.triangularise(r_factor) * scales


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
