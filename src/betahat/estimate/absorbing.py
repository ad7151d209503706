"""Fitting a formula with a bar.

One pass tallies the levels, from which their effects on every column follow. A second reduces the
columns less those effects. Where little is left of a column, or the effects were hard to find, the
sums of what is left are solved for a correction, until that no longer matters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from betahat.absorb.effects import (
    Absorbed,
    codes_of,
    remember_codes,
    within_blocks,
    without_intercept,
)
from betahat.absorb.equations import Equations
from betahat.absorb.iteration import no_convergence
from betahat.absorb.levels import Levels, Terms, levels_of
from betahat.absorb.pile import Pile
from betahat.absorb.tally import Tally, add_sums, add_tallies, tally_rows
from betahat.arrays import EPS, Array, norm, norms
from betahat.design import centering
from betahat.design.blocks import ALL
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import ModelError
from betahat.estimate import solution as solutions
from betahat.estimate.chosen_solver import solve_as_chosen
from betahat.estimate.model import Model
from betahat.estimate.prepare import FitInputs
from betahat.estimate.r_factor import RFactor, with_constant
from betahat.estimate.reduction import Reduction, reduce_rows, stripes_of
from betahat.estimate.sample import changed_source
from betahat.formula.variable_spec import VariableSpec
from betahat.solvers import householder
from betahat.solvers.auto import reduce_blocks
from betahat.solvers.backend import Doubt, finish, merge_doubts, run_solver
from betahat.solvers.protocol import Solver
from betahat.solvers.rank import ARITHMETIC, echelon
from betahat.solvers.registry import find_solver

_LITTLE_LEFT = 1e-2
# A correction this small changes the triangle only by its square, so no further pass is needed.
_SLIGHT = 1e-9
_MOST_CORRECTIONS = 6


@dataclass(eq=False)
class FirstPass:
    """What the first pass makes of some rows.

    Attributes
    ----------
    pooled : Reduction
        With nothing absorbed.
    tallies : Pile of Tally
    specs : dict of VariableSpec
        Of the factors' variables.
    """

    pooled: Reduction
    tallies: Pile[Tally]
    specs: dict[str, VariableSpec]

    def merge(self, other: "FirstPass") -> "FirstPass":
        tallies = self.tallies.merge(other.tallies)
        return FirstPass(self.pooled.merge(other.pooled), tallies, self.specs)


def first_pass(terms: Terms, design: Design, rows: Rows) -> FirstPass:
    if rows.whitener is not None:
        raise ModelError(
            "Absorbing is not available when the errors are correlated. Write the factors as "
            "terms, with C(), or use bh.ols and robust('cluster')."
        )
    design, (levels, codes) = without_intercept(design), levels_of(terms, rows.groupings)
    remember_codes(rows, levels, codes)
    pooled = reduce_rows(design, rows)
    specs: dict[str, Any] = {name: grouping.spec for name, grouping in rows.groupings.items()}
    return FirstPass(pooled, Pile(add_tallies, (tally_rows(design, rows, levels, codes),)), specs)


class _Within(NamedTuple):
    """The m columns and responses, less their effects.

    Attributes
    ----------
    triangle : ndarray, (m, m)
    sums : list of ndarray, (m, levels)
        By factor, their weighted sums, which exact effects would make zero. Empty if not asked for.
    from_gram : bool
    doubt : Doubt or None
        These two are as in `Reduction`.
    """

    triangle: Array
    sums: list[Array]
    from_gram: bool
    doubt: Doubt | None

    def merge(self, other: "_Within") -> "_Within":
        sums = [mine + theirs for mine, theirs in zip(self.sums, other.sums)]
        triangle = householder.merge(self.triangle, other.triangle)
        doubt = merge_doubts((self.triangle, self.doubt), (other.triangle, other.doubt))
        return _Within(triangle, sums, self.from_gram or other.from_gram, doubt)


@dataclass(frozen=True, eq=False)
class _Reducer:
    """The later passes. This is all that a worker is sent.

    Attributes
    ----------
    design : Design
    levels : Levels
    effects : list of ndarray, (m, levels)
    solver : Solver or None
    """

    design: Design
    levels: Levels
    effects: list[Array]
    solver: Solver | None

    def reduce(self, with_sums: bool, rows: Rows) -> _Within:
        codes, weights = codes_of(self.levels, rows), rows.total_weights
        if any(own.min() < 0 for own in codes):
            raise changed_source("other levels")
        sums = [np.zeros_like(own) for own in self.effects] if with_sums else []

        def weighted(stripe: slice = ALL) -> Iterator[Array]:
            for own in sums:  # the blocks may be read twice
                own[:] = 0.0
            for part, block in within_blocks(self.design, rows, codes, self.effects, stripe):
                if with_sums:
                    add_sums(sums, block, codes, part, weights)
                if weights is not None:
                    block *= np.sqrt(weights[part])
                yield block.T

        shape = rows.size, len(self.effects[0])
        # Threads would race to add to the sums.
        stripes = [] if with_sums else [partial(weighted, s) for s in stripes_of(rows, shape[1])]
        if self.solver is None:
            triangle, from_gram, doubt = *reduce_blocks(weighted, *shape, stripes), None
        else:
            triangle, from_gram, doubt = run_solver(self.solver, weighted, *shape, stripes)
        return _Within(triangle, sums, from_gram, doubt)


class WithinFit:
    """The joint triangle of the terms left of the bar and all the responses, within the factors."""

    def __init__(self, inputs: FitInputs[FirstPass]) -> None:
        self.inputs, self.design = inputs, without_intercept(inputs.design)
        self.solver_name, self.solver = find_solver(inputs.sample.fit_options.solver)
        tally, specs = inputs.reduction.tallies.total(), inputs.reduction.specs
        pooled = with_constant(self.design, inputs.reduction.pooled.triangle)
        equations = Equations(*tally.margins)
        lengths = norms(pooled[:, :-1])
        effects = equations.solve(tally.sums, lengths)
        reducer = _Reducer(self.design, tally.levels, effects, self.solver)
        self.within = self._converge(reducer, equations, lengths)
        connections = equations.connections
        self.absorbed = Absorbed(
            specs,
            tally.levels,
            equations.weights,
            effects,
            pooled,
            equations.rank,
            equations.rank_is_exact,
            connections.counts,
            [connections.finest(factor) for factor in range(len(effects))],
            equations.random_null(),
        )

    def _converge(self, reducer: _Reducer, equations: Equations, lengths: Array) -> _Within:
        """What is left, after correcting the reducer's effects in place as often as needed."""
        sample = self.inputs.sample

        def read(with_sums: bool) -> _Within:
            function = partial(reducer.reduce, with_sums)
            return sample.fold(self.design, function, _Within.merge, label="Absorbing")

        within = read(equations.ill_conditioned)
        if not within.sums:
            if (np.abs(within.triangle.diagonal()) >= _LITTLE_LEFT * lengths).all():
                return within
            within = read(True)
        for _ in range(_MOST_CORRECTIONS):
            # Singular equations cannot be solved beyond the rounding of their sums.
            goal = (lengths, 1e-18) if equations.regular else (norms(within.triangle), 1e-15)
            corrections = equations.solve([own.copy() for own in within.sums], *goal)
            stored = lengths + sum(
                norms(own * np.sqrt(weights), axis=1)
                for own, weights in zip(reducer.effects, equations.weights)
            )
            allowed = _SLIGHT * np.abs(within.triangle.diagonal()) + 16 * EPS * stored
            allowed[allowed == 0] = 1.0
            # A correction c to sums s takes c's off the column's squared length.
            shares = sum(
                np.einsum("ij,ij->i", own / allowed[:, None], sums / allowed[:, None])
                for own, sums in zip(corrections, within.sums)
            )
            for own, correction in zip(reducer.effects, corrections):
                own += correction
            if np.all(shares <= 1):
                return within
            within = read(True)
        raise no_convergence()

    def model(self, design: Design, place: int | None) -> Model:
        """Of the response at ``place``, or of the only one."""
        width, pooled, sample = design.width, self.inputs.reduction.pooled, self.inputs.sample
        own = [*range(width), width + (place or 0)]

        def narrowed(triangle: Array) -> Array:
            return triangle if place is None else householder.triangularise(triangle[:, own])

        absorbed = self.absorbed if place is None else self.absorbed.of_columns(own)
        totals = pooled.totals._replace(n_dropped=self.inputs.n_dropped)
        triangle, _, from_gram, doubt = self.within
        solution, name = _solve(design, narrowed(triangle), absorbed), self.solver_name
        if self.solver is not None and (doubt is not None or hasattr(self.solver, "solve")):
            triangle = narrowed(triangle if doubt is None else finish(self.solver, doubt))
            chosen = solve_as_chosen(solution, from_gram, triangle, self.solver, name)
            solution, name = (solution, "qr") if chosen is None else (chosen, name)
        if solution.rank + absorbed.rank >= totals.nobs:
            solution.resid_norm = 0.0
        return Model(
            design,
            solution,
            totals,
            name,
            pooled.occupied,
            sample,
            stored_reference_values=self.inputs.reference_values,
            absorbed=absorbed,
        )


def _solve(design: Design, triangle: Array, absorbed: Absorbed) -> solutions.Solution:
    """Rank and a perfect fit are judged by the rounding of the columns before absorbing."""
    width, uncentred = design.width, norms(absorbed.original(design))
    # The wide margin that rank needs would take a real response for rounding.
    shares = np.append(np.full(width, ARITHMETIC), solutions.ROUNDINGS * EPS)
    noise = shares * absorbed.lengths + EPS * uncentred
    matrix = np.zeros((width + 2,) * 2, order="F")
    matrix[:-1, :-1] = np.where(norms(triangle) > noise, triangle, 0.0)
    matrix[-1, -1] = norm(absorbed.pooled[:, -1])  # the constant, orthogonal to what is left
    matrix, independent, _ = echelon(matrix, width, noise[:-1] / EPS)
    before = absorbed.lengths, float(uncentred[-1])
    return solutions.solve(RFactor(matrix, independent, centering.centering_of(design), before))
