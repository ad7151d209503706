"""A step of Fisher's scoring: one pass that reduces the weighted columns and Pearson's residuals.

Regressing the residuals, and not the working response, makes each step refine the last: rounding
in the triangle slows the search a little, but does not move its end.

Firth's loss is the deviance less the log determinant of the information. Its slope adds to each
row's score half its leverage times d log(weight) / dη, which takes a second pass.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from betahat.core.reduction import SMALL_ENTRIES, reduce_rows, stripes_of
from betahat.core.solution import RFactor, Solution, decide_rank, solve, with_constant
from betahat.core.solving import solve_as_chosen
from betahat.errors import DataError
from betahat.inputs.design import blocks
from betahat.inputs.design.centering import centering_of
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import InMemory
from betahat.lazy import lazy
from betahat.models.glm.families import Family
from betahat.models.glm.iteration import Space, Step, rounding_of
from betahat.models.glm.response import Sample
from betahat.numerics import householder
from betahat.numerics.arrays import ALL, Array, norm, spans
from betahat.numerics.solvers import Solver, find_solver
from betahat.numerics.triangles import (
    UnverifiedTriangle,
    finish,
    merge_unverified,
    reduce_blocks,
    run_solver,
)

_STRETCH = 16_384


class Misfit(NamedTuple):
    """How far some rows are from their means. The deviance is NaN if a mean is impossible."""

    deviance: float = 0.0
    pearson: float = 0.0
    nearest: float = math.inf  # the least residual of a row at a limit; see `separation`
    size: float = 0.0  # the sum of the working weights

    def merge(self, other: "Misfit") -> "Misfit":
        deviance, pearson, _, size = (mine + theirs for mine, theirs in zip(self, other))
        return Misfit(deviance, pearson, min(self.nearest, other.nearest), size)


class Scored(NamedTuple):
    """Some rows, reduced. The triangle's fields are as in `Reduction`."""

    triangle: Array
    from_gram: bool
    unverified: UnverifiedTriangle | None
    misfit: Misfit

    def merge(self, other: "Scored") -> "Scored":
        return Scored(
            householder.merge(self.triangle, other.triangle),
            self.from_gram or other.from_gram,
            merge_unverified((self.triangle, self.unverified), (other.triangle, other.unverified)),
            self.misfit.merge(other.misfit),
        )


def weigh(
    family: Family, rows: Rows, response: str, eta: Array, part: slice = ALL
) -> tuple[Array, Array, Misfit]:
    """The roots of the working weights and Pearson's residuals, with all the rows' weights."""
    y, weights = rows.values[response][part], rows.total_weights
    roots, residuals, deviances = family.weigh(y, eta)
    if weights is not None:
        sizes = np.sqrt(weights[part])
        roots, residuals, deviances = roots * sizes, residuals * sizes, deviances * weights[part]
    squares, nearest = residuals * residuals, math.inf
    pearson = float(squares.sum())
    if limits := family.limits:
        at_limit = (y == 0) | (y == 1) if len(limits) > 1 else y == 0
        nearest = math.sqrt((squares if at_limit.all() else squares[at_limit]).min(initial=np.inf))
    size = float(np.einsum("i,i", roots, roots))
    if not math.isfinite(pearson + size):  # the reducer is spared, and the point is refused
        return np.ones(len(y)), np.ones(len(y)), Misfit(math.nan)
    if pearson > 1e12:
        roots, residuals = family.tamed(roots, residuals)
    return roots, residuals, Misfit(float(deviances.sum()), pearson, nearest, size)


def as_least_squares(rows: Rows, response: str, weights: Array, values: Array) -> Rows:
    """Rows with just these weights, and these values as their response."""
    values_by_name = rows.values | {response: values}
    return replace(rows, values=values_by_name, offset=None, weights=weights, freq_weights=None)


@dataclass(frozen=True, eq=False)
class Scorer:
    """One pass. This is all that a worker is sent."""

    design: Design
    family: Family
    solver: Solver | None
    working: Array | None  # None starts from the responses themselves, whose mean is `typical`
    typical: float = 0.0
    cov_root: Array | None = None  # for Firth's adjustment: of the working coefficients here

    def __call__(self, rows: Rows, columns: Array | None = None) -> Scored:
        """``columns`` are all the working columns, transposed, if they are few enough to keep."""
        design, width = self.design, blocks.full_width(self.design)
        if design.layout.factors and rows.size * width > SMALL_ENTRIES and self.cov_root is None:
            return self._by_cells(rows)
        misfits: dict[int, Misfit] = {}  # by block, as the reducer may read each twice

        def weighted(stripe: slice = ALL) -> Iterator[Array]:
            for part, out in blocks.buffers(
                rows.size, width, None if columns is None else rows.size, stripe
            ):
                source = out[: design.width] if columns is None else columns
                if columns is None:
                    blocks.fill(design, rows, part, source)
                with np.errstate(all="ignore"):
                    eta = None if self.working is None else self.working @ source
                    roots, residuals, misfits[part.start] = self.weigh(rows, eta, part)
                    if self.cov_root is not None and eta is not None:
                        variances = ((self.cov_root.T @ source) ** 2).sum(axis=0)
                        eta = eta if rows.offset is None else eta + rows.offset[part]
                        residuals += roots * variances * self.family.weight_slopes(eta) / 2
                    np.multiply(source, roots, out=out[: design.width])
                out[design.width], out[design.width + 1 :] = residuals, roots
                yield out.T

        stripes = [partial(weighted, stripe) for stripe in stripes_of(rows, width)]
        if self.solver is None:
            reduced = *reduce_blocks(weighted, rows.size, width, stripes), None
        else:
            reduced = run_solver(self.solver, weighted, rows.size, width, stripes)  # type: ignore[assignment]
        return Scored(*reduced, reduce(Misfit.merge, (misfits[start] for start in sorted(misfits))))

    def weigh(
        self, rows: Rows, eta: Array | None, part: slice = ALL
    ) -> tuple[Array, Array, Misfit]:
        """``eta`` lacks the offset. At the start, all of it is left to be fitted."""
        response, offset = self.design.responses[0], rows.offset
        if eta is not None:
            eta = eta if offset is None else eta + offset[part]
            return weigh(self.family, rows, response, eta, part)
        trials = 1.0 if rows.weights is None else rows.weights[part]
        eta = self.family.first_predictors(rows.values[response][part], trials, self.typical)
        roots, residuals, misfit = weigh(self.family, rows, response, eta, part)
        if not math.isnan(misfit.deviance):
            residuals += roots * (eta if offset is None else eta - offset[part])
        return roots, residuals, misfit

    def weigh_all(self, rows: Rows, eta: Array | None) -> tuple[Array, Array, Misfit]:
        """In stretches that stay in the cache."""
        roots, residuals, misfit = np.empty(rows.size), np.empty(rows.size), Misfit()
        for part in spans(rows.size, _STRETCH):
            stretch = None if eta is None else eta[part]
            roots[part], residuals[part], more = self.weigh(rows, stretch, part)
            misfit = misfit.merge(more)
        return roots, residuals, misfit

    def _by_cells(self, rows: Rows) -> Scored:
        """The ordinary reducer has ways for factors that never form their columns."""
        design = self.design
        with np.errstate(all="ignore"):
            eta = None if self.working is None else blocks.multiply(design, rows, self.working)
            roots, residuals, misfit = self.weigh_all(rows, eta)
        rows = as_least_squares(rows, design.responses[0], roots * roots, residuals / roots)
        reduction = reduce_rows(design, rows, self.solver)
        return Scored(reduction.triangle, reduction.from_gram, reduction.unverified, misfit)


@dataclass(frozen=True, eq=False)
class Scoring:
    """The steps of a model without absorbed factors. A point is the working coefficients."""

    design: Design
    sample: Sample
    family: Family
    nobs: int
    penalised: Array | None = None  # for Firth's estimates: the columns that are not aliased

    @lazy
    def _solver(self) -> tuple[str, Solver | None]:
        return find_solver(self.sample.fit_options.solver)

    @lazy
    def _columns(self) -> Array | None:
        sample, width = self.sample, self.design.width
        if not isinstance(sample, InMemory) or sample.rows.size * (width + 2) > SMALL_ENTRIES:
            return None
        blocks.fill(self.design, sample.rows, ALL, columns := np.empty((width, sample.rows.size)))
        return columns

    def read(
        self, working: Array | None, typical: float = 0.0, cov_root: Array | None = None
    ) -> Scored:
        scorer = Scorer(self.design, self.family, self._solver[1], working, typical, cov_root)
        function = partial(scorer, columns=self._columns)
        return self.sample.fold(self.design, function, Scored.merge, label="Reweighting")

    def first(self, typical: float) -> tuple[RFactor, Array]:
        """The R factor that decides the rank, and a point to start from."""
        triangle = self.read(None, typical).triangle
        if not np.isfinite(triangle).all():
            raise DataError(
                "Products of the variables overflow. Divide the largest by a power of ten."
            )
        r_factor = self._r_factor(triangle)
        start = np.zeros(r_factor.width)
        start[r_factor.independent] = r_factor.inverse @ r_factor.response[: r_factor.rank]
        return r_factor, start

    def step_at(self, space: Space, working: Array) -> Step | None:
        scored, p = self.read(working), len(working)
        triangle, loss = scored.triangle, scored.misfit.deviance
        if not math.isfinite(loss):
            return None
        try:
            if self.penalised is not None:
                root, cov_root = (
                    householder.triangularise(triangle[:, self.penalised]),
                    np.zeros((p, len(self.penalised))),
                )
                cov_root[self.penalised] = householder.invert(root)
                loss -= 2 * float(np.log(np.abs(root.diagonal())).sum())
                triangle = self.read(working, cov_root=cov_root).triangle
            if space.directions is None and not triangle.diagonal()[:p].all():
                return None
            change = space.change(triangle, working)
        except np.linalg.LinAlgError:
            return None
        columns, misfit = triangle[:, :p], scored.misfit
        if not math.isfinite(length := norm(columns @ change)):
            return None
        return Step(
            working,
            change,
            length,
            1.0 if self.family.law.known_scale else math.sqrt(misfit.pearson / self.nobs),
            rounding_of(columns, working, math.sqrt(misfit.size) if self.family.limits else 0.0),
            loss,
            None if self.family.is_canonical and self.penalised is None else columns,
            scored,
        )

    def _r_factor(self, triangle: Array) -> RFactor:
        return decide_rank(with_constant(self.design, triangle), centering_of(self.design))

    def solved(self, step: Step) -> tuple[Solution, str, None]:
        """The working regression at the last point, the solver's name, and nothing absorbed."""
        scored, (name, solver), p = step.found, self._solver, self.design.width

        def of_response(triangle: Array) -> Array:
            triangle = triangle.copy("F")
            triangle[:, p] += triangle[:, :p] @ step.point
            return triangle

        solution = solve(self._r_factor(triangle := of_response(scored.triangle)))
        if solver is not None and (scored.unverified is not None or hasattr(solver, "solve")):
            if scored.unverified is not None:
                triangle = of_response(finish(solver, scored.unverified))
            chosen = solve_as_chosen(solution, scored.from_gram, triangle, solver, name)
            solution, name = (solution, "qr") if chosen is None else (chosen, name)
        return solution, name, None

    @property
    def predictors(self) -> "partial[Array]":
        """From a point and some rows to their linear predictors, without the offset."""
        return partial(_predictors, self.design)


def _predictors(design: Design, working: Array, rows: Rows) -> Array:
    return blocks.multiply(design, rows, working)
