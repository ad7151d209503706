"""Coefficients from the factor: refined against the rows, or as the chosen solver finds them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from betahat.arrays import EPS, Array, norm, norms, power_of_two
from betahat.errors import warn
from betahat.estimate.factor import Factor
from betahat.lazy import lazy
from betahat.solvers import doubled
from betahat.solvers.householder import back_substitute, triangularise

ExactBlocks = Callable[[], Iterable[tuple[Array, Array, Array | None]]]

_MOST_CORRECTIONS = 10


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Independent equations ``matrix @ params = values``, and the coefficients that they fix."""

    matrix: Array
    values: Array
    labels: tuple[str, ...]
    fixed: Array


@dataclass(eq=False)
class Solution:
    """Coefficients on the working columns, and ``params`` on the user's, zero where aliased.

    The working columns times ``root`` are an orthonormal basis of the model's space, so the
    classical covariance of ``working`` is sigma² root root'. Adding a column of ``null`` to
    ``working`` changes no fitted value. ``residual`` is the root of the residual sum of squares,
    and exactly zero for a perfect fit.
    """

    factor: Factor
    working: Array
    params: Array
    residual: float
    root: Array
    null: Array
    aliased: Array
    restrictions: Restrictions | None = None

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    @lazy
    def params_root(self) -> Array:
        """As ``root``, for ``params``."""
        root = without_aliased(self.factor.basis.times(self.root), self)
        if self.restrictions is not None:
            root[self.restrictions.fixed] = 0.0
        return root

    @lazy
    def directions(self) -> Array | None:
        """The model's orthonormal basis in the factor's rows; None where it is those rows."""
        return None if self.restrictions is None else self.factor.columns @ self.root


def without_aliased(params: Array, solution: Solution) -> Array:
    """The equivalent coefficients that are zero on the aliased columns."""
    aliased = solution.aliased
    if len(aliased) and params[aliased].any():
        null = solution.factor.basis.times(solution.null)
        params = params - null @ np.linalg.solve(null[aliased], params[aliased])
        params[aliased] = 0.0
    return params


def to_params(factor: Factor, working: Array, low: Array | None = None) -> Array:
    """Working coefficients, to be added to ``low``, as coefficients on the user's columns."""
    vector = np.concatenate([working, [-1.0]])
    if low is None:
        return factor.basis.times(vector)[:-1]
    return factor.basis.times_exactly(vector, np.concatenate([low, [0.0]]))[:-1]


def is_rounding(factor: Factor, working: Array, residual: float, slack: float = 100.0) -> bool:
    """Whether a residual is no larger than rounding the response and the arithmetic would leave."""
    arithmetic = factor.lengths[-1] + factor.lengths[:-1].dot(np.abs(working))
    return bool(residual <= EPS * (slack * arithmetic + factor.original_lengths[-1]))


def solve(factor: Factor, kept_coefficients: Array | None = None) -> Solution:
    rank, kept, root = factor.rank, factor.kept, factor.inverse
    if kept_coefficients is None:
        kept_coefficients = back_substitute(factor.triangle, factor.response[:rank])
    working, null = kept_coefficients, np.empty((factor.width, 0))
    if rank < factor.width:
        working, root, null = np.zeros(factor.width), np.zeros((factor.width, rank)), factor.null
        working[kept], root[kept] = kept_coefficients, factor.inverse
    residual = abs(float(factor.response[rank]))
    residual *= not is_rounding(factor, working, residual)
    solution = Solution(
        factor, working, to_params(factor, working), residual, root, null, factor.aliased
    )
    solution.params = without_aliased(solution.params, solution)
    return solution


def condition(factor: Factor) -> float:
    """About the condition number of the kept working columns, scaled to unit length."""
    return norm(norms(factor.inverse, axis=1) * factor.lengths[factor.kept])


def needs_refinement(solution: Solution, from_gram: bool) -> bool:
    """Whether rounding may have left some coefficient with fewer than about 13 digits.

    On well-conditioned data a coefficient near zero is measured against what one row could tell
    of it: its own size is chance, and its trailing digits mean nothing.
    """
    factor, kept = solution.factor, solution.factor.kept
    size = factor.lengths[-1] + norm(factor.lengths[:-1] * solution.working)
    reach, inflation = norms(solution.params_root, axis=1)[kept], factor.inflation
    error = EPS * reach * (size * inflation**from_gram + inflation * solution.residual)
    wanted = np.abs(solution.params[kept])
    if inflation < 100:
        wanted = np.maximum(wanted, reach * solution.residual)
    return bool((error > 1e-13 * wanted).any())


def refine(solution: Solution, blocks: ExactBlocks, from_gram: bool) -> None:
    """Correct the coefficients by (R'R)⁻¹ X'(y - Xb), with that product in doubled precision."""
    factor, root = solution.factor, solution.root
    shrinkage = 10 * EPS * condition(factor) ** (1 + from_gram)
    vector, low, last = np.concatenate([solution.working, [-1.0]]), None, math.inf
    for _ in range(_MOST_CORRECTIONS):
        with np.errstate(all="ignore"):
            parts, lengths = zip(*(doubled.gradient(*block, vector, low) for block in blocks()))
            products = np.concatenate(parts, axis=1)[:-1]
        if not np.abs(products).max() < 1e305:
            return
        step = doubled.exact_row_sums(products).dot(root)
        size, length = norm(step), math.hypot(*lengths)
        if not size < last / 2:
            return
        last, change = size, np.concatenate([root.dot(step), [0.0]])
        vector, low = doubled.two_sum(vector, -change if low is None else low - change)
        solution.working = vector[:-1]
        solution.params = without_aliased(to_params(factor, vector[:-1], low[:-1]), solution)
        residual = math.sqrt(max(length - size, 0.0)) * math.sqrt(length + size)
        solution.residual = residual * (not is_rounding(factor, solution.working, residual, 4.0))
        left = shrinkage * size
        if left <= 1e-28 * factor.lengths[-1]:
            return
        if (left * norms(solution.params_root, axis=1) <= EPS * np.abs(solution.params)).all():
            return


def solve_as_chosen(
    reference: Solution, triangle: Array, solver: Any, name: str
) -> Solution | None:
    """The solution from a solver's own triangle, held against the default path's.

    The rank is the reference's. None, with a warning, if the solver's answer has no right digit.
    """
    factor = reference.factor
    rank, columns = factor.rank, np.append(factor.kept, factor.width)
    own = triangularise(triangle[:, columns])
    turn = own[:rank, :rank] @ factor.inverse
    loss = float(np.abs(turn.T @ turn - np.eye(rank)).max(initial=0.0))
    if reference.residual:
        loss = float(np.maximum(loss, abs(abs(own[rank, rank]) / reference.residual - 1)))
    if loss < 0.1:
        coefficients = _own_coefficients(own, solver)
        gap = factor.triangle @ (coefficients - reference.working[factor.kept])
        loss = float(np.maximum(loss, norm(gap) / (factor.lengths[-1] or 1.0)))
    if not loss < 0.1:
        warn(
            f"The {name!r} solver broke down on these data, which are too ill-conditioned for it "
            "or fit too exactly. The results are those of solver='qr'."
        )
        return None
    unavoidable = condition(factor) * (
        factor.lengths[-1] / reference.residual if reference.residual else 1.0
    )
    if loss > max(1e-10, 10 * EPS * unavoidable):
        warn(
            f"The {name!r} solver kept only about {-math.log10(loss):.0f} digits on these data, "
            "which are ill-conditioned or fit almost exactly. Use solver='qr' or the default."
        )
    matrix = factor.matrix.copy()
    matrix[:rank] = turn @ matrix[:rank]
    matrix[:rank, columns] = own[:rank]
    matrix[rank, -2] = (
        math.copysign(own[rank, rank], matrix[rank, -2]) if reference.residual else 0.0
    )
    return solve(Factor(matrix, factor.kept, factor.basis), coefficients)


def _own_coefficients(triangle: Array, solver: Any) -> Array:
    if not hasattr(solver, "solve") or len(triangle) == 1:
        return back_substitute(triangle[:-1, :-1], triangle[:-1, -1])
    scales = power_of_two(norms(triangle))
    found = np.asarray(solver.solve(triangle / scales), dtype=float).reshape(len(triangle) - 1)
    return np.asarray(found * scales[-1] / scales[:-1])
