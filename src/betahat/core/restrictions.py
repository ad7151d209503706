"""Least squares under equalities and inequalities.

Least squares under R β = r, through the null space of R on the stored R factor.

The coefficients that obey the restrictions are one particular solution plus N g, where N spans
the null space of R. Fitting g is an ordinary problem on the R factor times N.
"""

import math
from dataclasses import replace

import numpy as np
import scipy
from scipy.linalg import qr, solve_triangular

from betahat.core.equations import Equations, join
from betahat.core.functions import estimable, fixed_by, null_components, of_params, stack
from betahat.core.solution import Inequalities, Restrictions, Solution, is_rounding, to_params
from betahat.errors import ModelError, listing
from betahat.numerics.arrays import EPS, Array, nonzero, norm, norms
from betahat.numerics.householder import invert, triangularise
from betahat.numerics.rank import balancing, dependence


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
    functions = of_params(free, *_without_shared_parents(free, matrix, values))
    _, unseen, mixtures = dependence(null_components(free, functions.rows), 1e-8)
    aliased, identity = free.aliased[unseen], np.eye(r_factor.width)
    functions = stack(functions, of_params(free, identity[aliased]))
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
    """λ in X'Xβ + R'λ = X'y, and its coordinates in the unrestricted model's orthonormal basis."""
    r_factor, held, directions = solution.r_factor, solution.restrictions, solution.directions
    if held is None or directions is None:
        return np.empty(0), np.empty((0, r_factor.rank))
    functions = of_params(solution, held.matrix)
    coordinates = _Constraints(functions.rows, r_factor.lengths[:-1]).weights(r_factor.columns.T)
    lengths = norms(coordinates, axis=1)
    coordinates -= coordinates @ directions @ directions.T
    # A restriction that only identifies costs nothing: its multiplier is zero, not rounding.
    coordinates[norms(coordinates, axis=1) <= 1e-12 * lengths] = 0.0
    misfit = r_factor.response[: r_factor.rank] - r_factor.columns @ solution.working
    return coordinates @ misfit + 0.0, coordinates


# Least squares under G β >= h as well as equalities, on the stored R factor.
#
# The solution is the one under the equalities and the inequalities that bind, so the task is to
# find those. With b the fit under the equalities and C its covariance root, β = b + C u adds |u|²
# to the sum of squares. That leaves the least |u| with G C u >= h - G b, a least-distance problem,
# whose dual is non-negative least squares.
#
# On an ill-conditioned design the rows of G C are almost parallel, and the dual may pick wrongly.
# So its answer only starts a primal active-set method, which solves each working set as equalities
# and stops where the Karush-Kuhn-Tucker conditions hold. Whether any β is feasible does not depend
# on the data, so that is settled first, on G and h alone.


# As for equations, sides that differ by this share of their terms count as equal.
_EQUAL = 1e-9


def solve_within(
    free: Solution, equalities: Equations, bounds: Equations, signs: Array
) -> Solution:
    """The equalities must be independent. ``signs`` are 1 where a bound is >=, and -1 for <=."""
    problem = _Problem(free, equalities, bounds, signs)
    solution, active = problem.minimise()
    binding = problem.determined(active) & problem.is_level(solution.params)
    binding[active] = True
    record = Inequalities(*bounds, signs, binding, len(equalities.labels))
    return replace(solution, inequalities=record)


class _Problem:
    def __init__(
        self, free: Solution, equalities: Equations, bounds: Equations, signs: Array
    ) -> None:
        self.free, self.equalities, self.bounds, self.signs = free, equalities, bounds, signs
        self.matrix, self.values = bounds.matrix * signs[:, None], bounds.values * signs

    def slack(self, params: Array) -> Array:
        return np.asarray(self.matrix @ params - self.values)

    def is_level(self, params: Array) -> Array:
        sizes = np.abs(self.matrix) @ np.abs(params) + np.abs(self.values)
        return np.asarray(np.abs(self.slack(params)) <= _EQUAL * sizes)

    def held(self, active: list[int]) -> Equations:
        return join(self.equalities, self.bounds.take(np.array(active, dtype=int)))

    def determined(self, active: list[int]) -> Array:
        """The bounds whose left side the equalities and the active bounds leave no freedom."""
        held = self.held(active).matrix
        return np.asarray(fixed_by(held, self.matrix) if len(held) else ~self.matrix.any(axis=1))

    def broken(self, params: Array, active: list[int]) -> Array:
        return np.asarray((self.slack(params) < 0) & ~self.determined(active))

    def minimise(self) -> tuple[Solution, list[int]]:
        point = self.feasible_point()
        start = solve_under(self.free, self.equalities)
        active = self.guess(start)
        target = solve_under(self.free, self.held(active))
        if ((self.slack(target.params) >= 0) | self.is_level(target.params)).all():
            point = target.params
        else:
            active, target = [], start
        for _ in range(20 * (len(self.values) + 5)):
            if (broken := np.flatnonzero(self.broken(target.params, active))).size:
                room, excess = self.slack(point)[broken].clip(0), -self.slack(target.params)[broken]
                shares = room / (room + excess)
                point = point + shares.min() * (target.params - point)
                active = sorted([*active, int(broken[shares.argmin()])])
                target = solve_under(self.free, self.held(active))
                continue
            if (released := self.pulling_inwards(target, active)) is None:
                return target, active
            rest = [place for place in active if place != released]
            freed = solve_under(self.free, self.held(rest))
            if self.slack(freed.params)[released] < 0:  # so the pull was only rounding
                return target, active
            point, active, target = target.params, rest, freed
        raise ModelError(
            "Rounding keeps the inequalities from settling, as some are almost the same or the "
            "columns are almost collinear. Remove near duplicates of either."
        )

    def pulling_inwards(self, solution: Solution, active: list[int]) -> int | None:
        """The active bound whose release would gain the most, if any gains more than rounding."""
        if not active:
            return None
        values, coordinates = (
            part[len(self.equalities.labels) :] for part in multipliers(solution)
        )
        gains = values * self.signs[active] / nonzero(norms(coordinates, axis=1))
        lengths = solution.r_factor.lengths
        rounding = 100 * EPS * (lengths[-1] + norm(lengths[:-1] * solution.working))
        return active[int(gains.argmax())] if gains.max() > rounding else None

    def guess(self, start: Solution) -> list[int]:
        """The bounds that bind according to the dual, as far as they are independent."""
        rows = of_params(start, self.matrix).rows
        if not (known := estimable(start, rows)).all():
            raise ModelError(
                f"{listing(self.bounds.take(~known).labels)} cannot be imposed: its left side is "
                "not estimable, as it involves aliased columns. Drop the overlapping terms, or "
                "identify them with an equality."
            )
        open_ones = np.flatnonzero(~self.determined([]))
        coordinates = rows[open_ones] @ start.cov_root_working
        weights = _least_distance(coordinates, -self.slack(start.params)[open_ones])[1]
        active, count = open_ones[weights > 0], len(self.equalities.labels)
        if not len(active):
            return []
        held = self.held(active.tolist()).matrix
        places = dependence((held * balancing(held)[0]).T)[0]
        return [int(place) for place in active[places[places >= count] - count]]

    def feasible_point(self) -> Array:
        """Coefficients that obey all the restrictions, or an error that names some in conflict."""
        equal = np.column_stack(self.equalities[:2])
        table = np.vstack([np.column_stack([self.matrix, self.values]), equal, -equal])
        by_row, by_column = balancing(table)
        table = table * by_row * by_column
        point, weights = _least_distance(table[:, :-1], table[:, -1])
        # By Farkas's lemma there is none just if some rows add up to 0 >= a positive number.
        total, sizes = weights @ table, weights @ np.abs(table)
        if norm(total[:-1]) <= 1e-12 * norm(sizes[:-1]) and total[-1] > _EQUAL * sizes[-1]:
            labels = self.bounds.labels + 2 * self.equalities.labels
            shares = weights * norms(table, axis=1)
            involved = [labels[place] for place in np.flatnonzero(shares > 1e-9 * shares.max())]
            together = " together" if len(involved) > 1 else ""
            raise ModelError(
                f"The restrictions are inconsistent: no coefficients satisfy "
                f"{listing(dict.fromkeys(involved), 12)}{together}. Remove or correct one."
            )
        return np.asarray(point * by_column[:-1] / by_column[-1])


def _least_distance(matrix: Array, values: Array) -> tuple[Array, Array]:
    """The shortest u with ``matrix @ u >= values``, if there is one, and the dual's weights."""
    lengths = nonzero(norms(matrix, axis=1))
    if (size := (values / lengths).max(initial=0.0)) <= 0:
        return np.zeros(matrix.shape[1]), np.zeros(len(values))
    used = np.append(matrix.any(axis=0), True)
    dual = (np.column_stack([matrix, values / size]) / lengths[:, None]).T
    sizes = nonzero(norms(dual))
    target = np.append(np.zeros(used.sum() - 1), 1.0)
    weights = nonnegative_fit(dual[used] / sizes, target) / sizes
    rest = dual @ weights
    return rest[:-1] * size / max(1 - rest[-1], EPS), weights / lengths


def nonnegative_fit(columns: Array, target: Array) -> Array:
    from scipy.optimize import lsq_linear, nnls  # slow to import

    steps = 100 * columns.shape[1]
    # In these versions nnls solves the normal equations, and cycles if columns are dependent.
    if scipy.__version__.startswith(("1.12.", "1.13.", "1.14.")):
        found = lsq_linear(columns, target, (0, np.inf), "bvls", tol=10 * EPS, max_iter=steps)
        return np.where(found.active_mask, 0.0, found.x)
    return np.asarray(nnls(columns, target, maxiter=steps)[0])
