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

from betahat.core import solution
from betahat.core.absorbing.effects import (
    Absorbed,
    codes_of,
    remember_codes,
    within_blocks,
    without_intercept,
)
from betahat.core.absorbing.equations import Equations
from betahat.core.absorbing.iteration import no_convergence
from betahat.core.absorbing.tally import Tally, add_tallies, tally_rows
from betahat.core.estimate import Estimate
from betahat.core.reduction import Reduction, reduce_rows, stripes_of
from betahat.core.solution import RFactor, Solution, with_constant
from betahat.core.solving import solve_as_chosen
from betahat.errors import ModelError, listing
from betahat.inputs.design import centering
from betahat.inputs.design.groupings import Levels, PendingMerge, Terms, levels_of
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.variables import VariableSpec
from betahat.inputs.reading import FitInputs
from betahat.inputs.sample import changed_source
from betahat.numerics import householder
from betahat.numerics.arrays import ALL, EPS, Array, norm, norms, power_of_two
from betahat.numerics.rank import ARITHMETIC, echelon
from betahat.numerics.solvers import Solver, find_solver
from betahat.numerics.tables import add_sums
from betahat.numerics.triangles import (
    UnverifiedTriangle,
    finish,
    merge_unverified,
    reduce_blocks,
    run_solver,
)

_LITTLE_LEFT = 1e-2
# A correction this small changes the triangle only by its square, so no further pass is needed.
_SLIGHT = 1e-9
_MOST_CORRECTIONS = 6

_SETTLED = 1e-10  # after a correction this small, far less error is left

_SINGLE_PRECISION = 1.2e-7


@dataclass(eq=False)
class FirstPass:
    """What the first pass makes of some rows."""

    pooled: Reduction  # with nothing absorbed
    tallies: PendingMerge[Tally]
    specs: dict[str, VariableSpec]  # of the factors' variables

    def merge(self, other: "FirstPass") -> "FirstPass":
        tallies = self.tallies.merge(other.tallies)
        return FirstPass(self.pooled.merge(other.pooled), tallies, self.specs)


def first_pass(terms: Terms, design: Design, rows: Rows, ranked: bool = False) -> FirstPass:
    """``ranked`` says that `WithinFit` will be given earlier equations."""
    if rows.whitener is not None:
        raise ModelError(
            "Absorbing is not available when the errors are correlated. Write the factors as "
            "terms, with C(), or use bh.ols and robust('cluster')."
        )
    design, (levels, codes) = without_intercept(design), levels_of(terms, rows.groupings)
    remember_codes(rows, levels, codes)
    pooled = reduce_rows(design, rows)
    specs: dict[str, Any] = {name: grouping.spec for name, grouping in rows.groupings.items()}
    return FirstPass(
        pooled, PendingMerge(add_tallies, (tally_rows(design, rows, levels, codes, ranked),)), specs
    )


class _Within(NamedTuple):
    """The m columns and responses, less their effects."""

    triangle: Array  # (m, m)
    # By factor, their weighted sums, which exact effects would make zero. Empty if not asked for.
    sums: list[Array]  # (2, m, levels): in two pieces
    from_gram: bool
    unverified: UnverifiedTriangle | None  # these two are as in `Reduction`

    def merge(self, other: "_Within") -> "_Within":
        sums = [mine + theirs for mine, theirs in zip(self.sums, other.sums)]
        triangle = householder.merge(self.triangle, other.triangle)
        unverified = merge_unverified(
            (self.triangle, self.unverified), (other.triangle, other.unverified)
        )
        return _Within(triangle, sums, self.from_gram or other.from_gram, unverified)


@dataclass(frozen=True, eq=False)
class _Reducer:
    """The later passes. This is all that a worker is sent."""

    design: Design
    levels: Levels
    effects: list[Array]  # (m, levels)
    solver: Solver | None
    # (m, 1), for uneven weights: adding and subtracting it rounds a term so that sums are exact.
    rounders: Array | None = None

    def reduce(self, with_sums: bool, rows: Rows) -> _Within:
        codes, weights = codes_of(self.levels, rows), rows.total_weights
        if any(levels.min() < 0 for levels in codes):
            raise changed_source("other levels")
        sums = [np.zeros((2, *effect.shape)) for effect in self.effects] if with_sums else []

        def weighted(stripe: slice = ALL) -> Iterator[Array]:
            for totals in sums:  # the blocks may be read twice
                totals[:] = 0.0
            for part, block in within_blocks(self.design, rows, codes, self.effects, stripe):
                if with_sums:
                    self._add_sums(sums, block, codes, part, weights)
                if weights is not None:
                    block *= np.sqrt(weights[part])
                yield block.T

        shape = rows.size, len(self.effects[0])
        # Threads would race to add to the sums.
        stripes = [] if with_sums else [partial(weighted, s) for s in stripes_of(rows, shape[1])]
        if self.solver is None:
            triangle, from_gram, unverified = *reduce_blocks(weighted, *shape, stripes), None
        else:
            triangle, from_gram, unverified = run_solver(self.solver, weighted, *shape, stripes)
        return _Within(triangle, sums, from_gram, unverified)

    def _add_sums(
        self,
        sums: list[Array],
        block: Array,
        codes: list[Array],
        part: slice,
        weights: Array | None,
    ) -> None:
        """Heavy rows cancel in a level's sum, and their rounding must not hide the light ones."""
        rests, exact = ([totals[piece] for totals in sums] for piece in (0, 1))
        if self.rounders is None or weights is None:
            add_sums(rests, block, codes, part, weights)
            return
        terms = block * weights[part]
        leading = (terms + self.rounders) - self.rounders
        add_sums(exact, leading, codes, part, None)
        add_sums(rests, terms - leading, codes, part, None)


class WithinFit:
    """The joint triangle of the terms left of the bar and all the responses, within the factors."""

    def __init__(self, inputs: FitInputs[FirstPass], earlier: Equations | None = None) -> None:
        """``earlier`` are the ``equations`` of the same rows under other weights."""
        self.inputs, self.design = inputs, without_intercept(inputs.design)
        self.solver_name, self.solver = find_solver(inputs.sample.fit_options.solver)
        tally, specs = inputs.reduction.tallies.total(), inputs.reduction.specs
        pooled = with_constant(self.design, inputs.reduction.pooled.triangle)
        margins = tally.margins
        self.equations = equations = (
            Equations(margins[0], earlier) if earlier else Equations(*margins)
        )
        lengths = norms(pooled[:, :-1])
        effects = equations.solve(tally.sums, lengths)
        rounders = None
        if inputs.reduction.pooled.totals.weighting != "none" and equations.is_uneven:
            rounders = 6 * power_of_two(lengths * norm(pooled[:, -1]))[:, None]
        reducer = _Reducer(self.design, tally.levels, effects, self.solver, rounders)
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

        # Residuals are weighted, so a short one may hide errors in the lightest rows.
        uneven = reducer.rounders is not None
        within = read(equations.ill_conditioned or uneven)
        if not within.sums:
            if (np.abs(within.triangle.diagonal()) >= _LITTLE_LEFT * lengths).all():
                return within
            within = read(True)
        for _ in range(_MOST_CORRECTIONS):
            # Singular equations cannot be solved beyond the rounding of their sums.
            finest = 1e-21 if uneven else 1e-18
            goal = (lengths, finest) if equations.regular else (norms(within.triangle), 1e-15)
            level_sums = [pieces.sum(axis=0) for pieces in within.sums]
            corrections = equations.solve([totals.copy() for totals in level_sums], *goal)
            stored = lengths + sum(
                norms(effect * np.sqrt(weights), axis=1)
                for effect, weights in zip(reducer.effects, equations.weights)
            )
            allowed = _SLIGHT * np.abs(within.triangle.diagonal()) + 16 * EPS * stored
            allowed[allowed == 0] = 1.0
            # A correction c to sums s takes c's off the column's squared length.
            shares = sum(
                np.einsum("ij,ij->i", correction / allowed[:, None], sums / allowed[:, None])
                for correction, sums in zip(corrections, level_sums)
            )
            for effects, correction in zip(reducer.effects, corrections):
                effects += correction
            settled = True
            if uneven and equations.regular:
                sizes = _largest(reducer.effects) + lengths / norm(np.sqrt(equations.weights[0]))
                settled = bool(np.all(_largest(corrections) <= _SETTLED * sizes))
            if settled and np.all(shares <= 1):
                return within
            within = read(True)
        raise no_convergence()

    def estimate(self, design: Design, place: int | None) -> Estimate:
        """Of the response at ``place``, or of the only one."""
        width, pooled, sample = design.width, self.inputs.reduction.pooled, self.inputs.sample
        columns = [*range(width), width + (place or 0)]

        def narrowed(triangle: Array) -> Array:
            return triangle if place is None else householder.triangularise(triangle[:, columns])

        absorbed = self.absorbed if place is None else self.absorbed.of_columns(columns)
        totals = pooled.totals._replace(n_dropped=self.inputs.n_dropped)
        triangle, _, from_gram, unverified = self.within
        solution, name = _solve(design, narrowed(triangle), absorbed), self.solver_name
        if self.solver is not None and (unverified is not None or hasattr(self.solver, "solve")):
            triangle = narrowed(triangle if unverified is None else finish(self.solver, unverified))
            chosen = solve_as_chosen(solution, from_gram, triangle, self.solver, name)
            solution, name = (solution, "qr") if chosen is None else (chosen, name)
        if solution.rank + absorbed.rank >= totals.nobs:
            solution.resid_norm = 0.0
        return Estimate(
            design,
            solution,
            totals,
            name,
            pooled.occupied,
            sample,
            stored_reference_values=self.inputs.reference_values,
            absorbed=absorbed,
            notes=_almost_absorbed(design, solution, absorbed),
        )


def _largest(effects: list[Array]) -> Array:
    """Of each column."""
    return np.asarray(np.max([np.abs(effect).max(axis=1) for effect in effects], axis=0))


def _solve(design: Design, triangle: Array, absorbed: Absorbed) -> solution.Solution:
    """Rank and a perfect fit are judged by the rounding of the columns before absorbing."""
    width, uncentered = design.width, norms(absorbed.original(design))
    # The wide margin that rank needs would take a real response for rounding.
    shares = np.append(np.full(width, ARITHMETIC), solution.ROUNDINGS * EPS)
    noise = shares * absorbed.lengths + EPS * uncentered
    matrix = np.zeros((width + 2,) * 2, order="F")
    matrix[:-1, :-1] = np.where(norms(triangle) > noise, triangle, 0.0)
    matrix[-1, -1] = norm(absorbed.pooled[:, -1])  # the constant, orthogonal to what is left
    matrix, independent, _ = echelon(matrix, width, noise[:-1] / EPS)
    before = absorbed.lengths, float(uncentered[-1])
    return solution.solve(RFactor(matrix, independent, centering.centering_of(design), before))


def _almost_absorbed(design: Design, solution: Solution, absorbed: Absorbed) -> tuple[str, ...]:
    """A note on columns of which no more is left than single precision would round off."""
    columns, left = solution.r_factor.independent, np.abs(solution.r_factor.triangle.diagonal())
    rounding = _SINGLE_PRECISION * norms(absorbed.original(design))[columns]
    doubtful = columns[left < np.minimum(rounding, _LITTLE_LEFT**2 * absorbed.lengths[columns])]
    if not len(doubtful):
        return ()
    names = listing([design.layout.names[column] for column in doubtful], quote=False)
    return (
        f"Almost collinear with the absorbed effects: {names}. What is left may be only rounding, "
        "as of a float32 column, and then the column should be dropped.",
    )
