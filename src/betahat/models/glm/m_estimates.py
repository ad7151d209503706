"""M-estimates: the root of Σ ψ(r / s) x = 0, where s is the median absolute residual over 0.6745.

Each step is least squares with the weights ψ(u) / u. A point is the working coefficients and then
s. In memory s is found anew before each step. Chunks give its next value along with the step, from
a histogram whose bins narrow towards the present one, so it too is exact in the end.

The covariance is Huber's (1981, 7.6): a multiple of least squares' own, so the record keeps the
unweighted R factor. A sandwich has the bread Σ ψ'(u) x x', which is kept beside it.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from betahat.analysis.basis import Basis, portable_basis
from betahat.analysis.coefficients import warn_of_aliasing
from betahat.core.equations import Equations
from betahat.core.error_models import Classical, ErrorModel
from betahat.core.estimate import Estimate
from betahat.core.reduction import reduce_rows, reducer_of
from betahat.core.restrictions import solve_under
from betahat.core.solution import Solution, solve
from betahat.core.solving import estimate_of
from betahat.errors import ModelError, warn
from betahat.inputs.data.sources import open_source
from betahat.inputs.design.rows import Rows
from betahat.inputs.formula.learning import quantiles
from betahat.inputs.reading import Job, read_data
from betahat.inputs.sample import FitOptions, InMemory
from betahat.lazy import lazy
from betahat.models.glm.iteration import NoConvergenceError, Space, Step, iterate, rounding_of
from betahat.models.glm.response import require_response_apart, uncentered
from betahat.models.glm.scoring import as_least_squares
from betahat.models.glm.search import at_point, require_equalities
from betahat.numerics import householder
from betahat.numerics.arrays import Array, norm
from betahat.numerics.solvers import find_solver
from betahat.output import numbers

_NORMAL_MEDIAN = 0.6745
# The median has corners, near which further steps gain little: this stops at 1e-8 standard errors.
_LOOSER = 100.0
_LEAST_PULL = 1e-14  # keeps a level whose rows are all ignored from leaving the step singular
_NEAR = 0.03  # in standard errors
_FLAT = (
    "Some coefficients rest only on rows that count as outliers, such as those of a small group, "
    "so other values would fit as well and their standard errors mean little. See weights."
)
_MOST_QUICK_STEPS, _MOST_HALF_STEPS = 50, 2_000


class Psi(NamedTuple):
    """Its functions take residuals over the constant times the scale."""

    constant: float
    weight: Callable[[Array], Array]
    slope: Callable[[Array], Array]


PSI = {
    "huber": Psi(1.345, lambda u: 1 / np.maximum(np.abs(u), 1), lambda u: (np.abs(u) <= 1) * 1.0),
    "bisquare": Psi(
        4.685,
        lambda u: (1 - u.clip(-1, 1) ** 2) ** 2,
        lambda u: (1 - u.clip(-1, 1) ** 2) * (1 - 5 * u.clip(-1, 1) ** 2),
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class RlmModel(Estimate):
    """Its R factor's response is the fitted values, and its ``resid_norm`` the length of s ψ."""

    psi: str
    scale: float
    spread: float = math.nan  # what stands for sigma in Huber's covariance
    bread: Array | None = None  # (rank, rank): in the orthonormal basis

    @classmethod
    def saved_fields(cls) -> Mapping[str, Any]:
        from betahat.core.saving import fields as f

        return {
            "psi": f.one_of(*PSI),
            "scale": f.number(1e-300),
            "spread": f.number(0),
            "bread": f.floats("rank", "rank"),
        }

    def model_errors(self) -> Classical:
        return Classical(self.spread, self.df_resid)

    @lazy
    def error_model(self) -> ErrorModel:
        if (sandwich := self.covariance) is None:
            return self.model_errors()
        if sandwich.kind == "CR2":
            raise ModelError("CR2 rests on least squares' residuals. Use robust('cluster').")
        if _FLAT in self.notes:
            raise ModelError(f"There is no robust covariance. {_FLAT}")
        assert self.bread is not None
        inverse, overlap = np.linalg.inv(self.bread), sandwich.overlap_root
        return sandwich._replace(
            meat_root=inverse @ sandwich.meat_root,
            overlap_root=None if overlap is None else inverse @ overlap,
        ).error_model(self.negligible_std_error)

    def footer(self, digits: int) -> dict[str, str]:
        return {
            "M-estimate": self.psi,
            "Residual SE": numbers.format_number(self.scale, digits + 1),
        }

    def weights_of(self, residuals: Array) -> Array:
        psi = PSI[self.psi]
        return psi.weight(residuals / (psi.constant * self.scale))

    def scored(self, rows: Rows) -> tuple[Rows, Array]:
        residuals = self.whitened_residuals(rows)
        return rows, residuals * self.weights_of(residuals)

    def with_solution(self, solution: Solution) -> "RlmModel":
        require_equalities(solution)
        self.require_sample("restrict()")
        return _settle(replace(self, solution=solution, covariance=None))


# The median absolute residual of chunks.


_RATIOS = np.geomspace(1e-13, 700, 2_000)
_EDGES = np.exp(np.concatenate([-_RATIOS[::-1], _RATIOS]))


class _Histogram(NamedTuple):
    """By bin: the count, and the least and the greatest value."""

    counts: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, sizes: Array, counts: Array | None, center: float) -> "_Histogram":
        order = np.argsort(sizes) if counts is not None else None
        sizes = np.sort(sizes) if order is None else sizes[order]
        ends = np.concatenate([[0], np.searchsorted(sizes / center, _EDGES), [len(sizes)]])
        below = ends if counts is None else np.append(0, counts[order].cumsum())[ends]
        filled = np.diff(ends) > 0
        least = np.where(filled, sizes.take(ends[:-1], mode="clip"), np.inf)
        return cls(np.diff(below), least, np.where(filled, sizes[ends[1:] - 1], 0.0))

    def merge(self, other: "_Histogram") -> "_Histogram":
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return _Histogram(self.counts + other.counts, least, most)

    def median(self) -> float:
        counts, least, most = (part[self.counts > 0] for part in self)
        last = counts.cumsum()
        ranks, values = np.ravel([last - counts + 1, last], "F"), np.ravel([least, most], "F")
        return float(np.interp((last[-1] + 1) / 2, ranks, values))


def _median(sizes: Array, counts: Array | None) -> float:
    if counts is not None:
        order = np.argsort(sizes)
        return float(quantiles(sizes[order], counts[order], np.array([0.5]))[0])
    sizes.partition(half := len(sizes) // 2)
    return float(sizes[half] if len(sizes) % 2 else (sizes[half] + sizes[:half].max()) / 2)


class _Reweighted(NamedTuple):
    triangle: Array  # of the weighted columns and residuals
    median: _Histogram | float

    def merge(self, other: "_Reweighted") -> "_Reweighted":
        assert isinstance(self.median, _Histogram)
        assert isinstance(other.median, _Histogram)
        return _Reweighted(
            householder.merge(self.triangle, other.triangle), self.median.merge(other.median)
        )


def _histogram(model: RlmModel, rows: Rows) -> _Histogram:
    sizes = np.abs(model.whitened_residuals(rows))
    return _Histogram.of(sizes, rows.freq_weights, model.scale * _NORMAL_MEDIAN)


def _reweigh(model: RlmModel, solver: Any, is_whole: bool, rows: Rows) -> _Reweighted:
    residuals = model.residuals_of(rows)
    sizes = np.abs(residuals if rows.weights is None else residuals * np.sqrt(rows.weights))
    median: _Histogram | float
    if is_whole:
        median = _median(sizes.copy(), rows.freq_weights)
        model = replace(model, scale=_scale_of(model, median))
    else:
        median = _Histogram.of(sizes, rows.freq_weights, model.scale * _NORMAL_MEDIAN)
    weights = np.maximum(model.weights_of(sizes), _LEAST_PULL / np.maximum(sizes / model.scale, 1))
    if rows.total_weights is not None:
        weights *= rows.total_weights
    rows = as_least_squares(rows, model.response, weights, residuals)
    return _Reweighted(reduce_rows(uncentered(model.design), rows, solver).triangle, median)


def _scale_of(model: RlmModel, median: _Histogram | float) -> float:
    scale = (median.median() if isinstance(median, _Histogram) else median) / _NORMAL_MEDIAN
    rounding = rounding_of(model.r_factor.columns, model.solution.working)
    if not scale * math.sqrt(model.totals.nobs) > 1e3 * rounding:
        raise ModelError(
            "At least half of the rows are fitted exactly, so the residuals' scale is zero and "
            "there is no M-estimate. Use fewer terms, or bh.glm for a response with few values."
        )
    return scale


def _settle(start: RlmModel) -> RlmModel:
    """From the solution of ``start``, within its space."""
    sample, design, solution = start.require_sample("An M-estimate"), start.design, start.solution
    bare = replace(start, sample=None, unrestricted=None)
    solver, is_whole = find_solver(sample.fit_options.solver)[1], isinstance(sample, InMemory)
    # Gross errors may leave least squares so far away that its rounding would matter.
    origin = solution.working * (solution.restrictions is not None)
    space, p = Space(origin, solution.cov_root_working), design.width

    def at(point: Array) -> RlmModel:
        return replace(bare, solution=replace(solution, working=point[:p]), scale=float(point[p]))

    def step_at(point: Array) -> Step | None:
        if point[p] <= 0:
            return None
        function = partial(_reweigh, at(point), solver, is_whole)
        triangle, median = sample.fold(design, function, _Reweighted.merge, label="Reweighting")
        scale, metric = _scale_of(at(point), median), np.zeros((len(triangle) + 1, p + 1))
        metric[:-1, :p] = triangle[:, :p]
        if is_whole:
            point = np.append(point[:p], scale)
        else:
            metric[-1, p] = math.sqrt(start.totals.nobs)
        change = np.append(space.change(triangle, point[:p]), scale - point[p])
        length, rounding = norm(metric @ change), rounding_of(metric, point)
        step = Step(point, change, length, _LOOSER * scale, rounding, 0.0, metric, triangle)
        # A redescending ψ has several roots, so the way to one is followed until it is near.
        return (
            step if start.psi == "huber" or length < _NEAR * scale else step._replace(metric=None)
        )

    def half_step_at(point: Array) -> Step | None:
        step = step_at(point)
        return step and step._replace(change=step.change / 2, metric=None)

    point = np.append(solution.working, start.scale)
    for _ in range(0 if is_whole else 2):
        function = partial(_histogram, at(point))
        median = sample.fold(design, function, _Histogram.merge, label="Finding the scale")
        point[p] = _scale_of(at(point), median)
    # With few rows the median's corners may mislead the acceleration, or make whole steps cycle.
    for way, most in ((step_at, _MOST_QUICK_STEPS), (half_step_at, _MOST_HALF_STEPS)):
        with suppress(NoConvergenceError):
            step = iterate(way, point, point, most=most)[0]
            scores = step.found[:, :p].T @ step.found[:, p]
            return _with_errors(replace(at(step.point), sample=sample), scores)
    raise ModelError(
        "The M-estimate did not converge: the scale and the coefficients keep moving each other. "
        "Use fewer terms, or more rows."
    )


class _Sums(NamedTuple):
    moments: Array  # of (s ψ)², ψ' and ψ'²
    bread: Array

    def merge(self, other: "_Sums") -> "_Sums":
        return _Sums(self.moments + other.moments, self.bread + other.bread)


def _sums(basis: Basis, rows: Rows) -> _Sums:
    model: Any = basis.model
    residuals, psi = model.whitened_residuals(rows), PSI[model.psi]
    slopes = psi.slope(residuals / (psi.constant * model.scale))
    counts = 1.0 if rows.freq_weights is None else rows.freq_weights
    terms = (residuals * model.weights_of(residuals) / model.scale) ** 2, slopes, slopes * slopes
    sizes = slopes * counts
    bread = sum((block.T * sizes[part]) @ block for part, block in basis.blocks(rows))
    return _Sums(np.array([np.sum(values * counts) for values in terms]), np.asarray(bread))


def _with_errors(model: RlmModel, scores: Array) -> RlmModel:
    sample, solution, n = model.require_sample(""), model.solution, model.totals.nobs
    moments, bread = sample.fold(model.design, partial(_sums, portable_basis(model)), _Sums.merge)
    length, mean = model.scale * math.sqrt(moments[0]), moments[1] / n
    correction = 1 + model.rank * (moments[2] - n * mean**2) / (n - 1) / (n * mean**2)
    r_factor, matrix = model.r_factor, model.r_factor.matrix.copy()
    # Scores are left only under restrictions, whose multipliers then test them.
    left = scores[r_factor.independent] @ r_factor.inverse / mean
    matrix[: r_factor.rank, -2] = r_factor.columns @ solution.working + left
    matrix[r_factor.rank, -2] = length
    free = solve(replace(r_factor, matrix=matrix))
    if (held := solution.restrictions) is None:
        solution = at_point(free, solution.working)
    else:
        # The bread stays in the basis that it was found in.
        found = solve_under(free, Equations(held.matrix, held.values, held.labels))
        solution = replace(found, cov_root_working=solution.cov_root_working)
    notes = tuple(note for note in model.notes if note != _FLAT)
    if np.abs(np.linalg.eigvalsh(bread)).min(initial=1.0) < 1e-9:
        warn(_FLAT)
        notes += (_FLAT,)
    model = replace(model, notes=notes)
    spread = length / math.sqrt(model.df_resid) * correction / mean
    return replace(
        model, solution=replace(solution, resid_norm=length), spread=float(spread), bread=bread
    )


def fit_rlm(
    formula: str, data: Any, options: FitOptions, scope: Mapping[str, Any], psi: str
) -> RlmModel:
    if (source := open_source(data)) is not None:
        source.require_another_pass("for each step of the fit")
    reducer = reducer_of(options.solver)
    inputs = read_data(Job(formula, options, scope), data, lambda _: reducer)
    require_response_apart(inputs.formula)
    start = estimate_of(inputs)
    warn_of_aliasing(start)
    if not start.solution.resid_norm:
        raise ModelError(
            "Least squares fits every row exactly, so no row is an outlier. Use bh.ols."
        )
    return _settle(RlmModel.extending(start, psi=psi, scale=start.sigma))
