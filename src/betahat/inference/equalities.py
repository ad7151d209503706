"""Least squares under R β = r, through the null space of R on the stored R factor.

The coefficients that obey the restrictions are one particular solution plus N g, where N spans
the null space of R. Fitting g is an ordinary problem on the R factor times N.
"""

import math

import numpy as np
from scipy.linalg import qr, solve_triangular

from betahat.arrays import Array, nonzero, norms
from betahat.estimate.solution import Restrictions, Solution, is_rounding, to_params
from betahat.inference import linear
from betahat.inference.equations import Equations
from betahat.inference.linear import fixed_by
from betahat.solvers.householder import invert, triangularise
from betahat.solvers.rank import balancing, dependence


class _Constraints:
    """Independent rows, factored so that columns in very different units lose nothing."""

    def __init__(self, rows: Array, lengths: Array) -> None:
        self.lengths = nonzero(lengths)
        scaled = rows / self.lengths
        self.sizes = norms(scaled, axis=1)
        scaled = (scaled / self.sizes[:, None]).T
        order = np.argsort(-np.abs(scaled).max(axis=1), kind="stable")
        rotation, triangle, self.pivots = qr(scaled[order], pivoting=True)
        rotation = rotation[np.argsort(order)] / self.lengths[:, None]
        self.triangle = triangle[: len(rows)]
        self.range, self.null = rotation[:, : len(rows)], rotation[:, len(rows) :]

    def particular(self, values: Array) -> Array:
        """Coefficients at which the rows have these values."""
        return np.asarray(
            self.range
            @ solve_triangular(self.triangle, (values / self.sizes)[self.pivots], trans="T")
        )

    def weights(self, vectors: Array) -> Array:
        """The combinations of the rows that give the columns of ``vectors``."""
        found = solve_triangular(self.triangle, self.range.T @ vectors)
        return np.asarray(found[np.argsort(self.pivots)] / self.sizes[:, None])


def solve_under(free: Solution, equations: Equations) -> Solution:
    """The equations must be independent."""
    if not equations.labels:
        return free
    r_factor, (matrix, values, labels) = free.r_factor, equations
    functions = linear.of_params(free, *_without_shared_parents(free, matrix, values))
    _, unseen, mixtures = dependence(linear.null_components(free, functions.rows), 1e-8)
    aliased, identity = free.aliased[unseen], np.eye(r_factor.width)
    functions = linear.stack(functions, linear.of_params(free, identity[aliased]))
    constraints = _Constraints(functions.rows, r_factor.lengths[:-1])
    start = constraints.particular(-functions.constants)
    misfit = r_factor.response[: r_factor.rank] - r_factor.columns @ start
    triangle = triangularise(np.column_stack([r_factor.columns @ constraints.null, misfit]))
    cov_root_working = constraints.null @ invert(triangle[:-1, :-1])
    working = start + cov_root_working @ triangle[:-1, -1]
    resid_norm = math.hypot(free.resid_norm, triangle[-1, -1])
    params = to_params(r_factor, working)
    fixed = np.flatnonzero(fixed_by(matrix, identity))
    params[fixed] = _Constraints(matrix, 1 / balancing(matrix)[1]).particular(values)[fixed]
    for row, value in zip(matrix, values):
        if np.count_nonzero(row) == 1:
            params[row != 0] = value / row[row != 0] + 0.0
    params[aliased] = 0.0
    exact = not free.resid_norm and is_rounding(r_factor, working, resid_norm)
    restrictions = Restrictions(matrix, values, labels, fixed)
    return Solution(
        r_factor,
        working,
        params,
        0.0 if exact else resid_norm,
        cov_root_working,
        free.null @ mixtures,
        aliased,
        restrictions,
    )


def _without_shared_parents(free: Solution, matrix: Array, values: Array) -> tuple[Array, Array]:
    """The same equations, with each parent such as the intercept eliminated from all but one.

    A parent brings the centres into its equation, and large ones would make two almost parallel.
    """
    table = np.column_stack([matrix, values]) * balancing(matrix)[0]
    waiting = np.ones(len(table), dtype=bool)
    for parent in free.r_factor.centering.parents:
        if len(rows := np.flatnonzero(waiting & (table[:, parent] != 0))):
            pivot = rows[np.abs(table[rows, parent]).argmax()]
            waiting[pivot], rows = False, rows[rows != pivot]
            table[rows] -= np.outer(table[rows, parent] / table[pivot, parent], table[pivot])
            table[rows, parent] = 0.0
    return table[:, :-1], table[:, -1]


def multipliers(solution: Solution) -> tuple[Array, Array]:
    """λ in X'Xβ + R'λ = X'y, and its loadings in the unrestricted model's orthonormal basis."""
    r_factor, held, directions = solution.r_factor, solution.restrictions, solution.directions
    if held is None or directions is None:
        return np.empty(0), np.empty((0, r_factor.rank))
    functions = linear.of_params(solution, held.matrix)
    loadings = _Constraints(functions.rows, r_factor.lengths[:-1]).weights(r_factor.columns.T)
    lengths = norms(loadings, axis=1)
    loadings -= loadings @ directions @ directions.T
    # A restriction that only identifies costs nothing: its multiplier is zero, not rounding.
    loadings[norms(loadings, axis=1) <= 1e-12 * lengths] = 0.0
    misfit = r_factor.response[: r_factor.rank] - r_factor.columns @ solution.working
    return loadings @ misfit + 0.0, loadings
