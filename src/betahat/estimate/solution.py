"""Coefficients from the factor, and their refinement against the rows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from betahat.arrays import EPS, Array, norm, norms
from betahat.estimate.factor import Factor
from betahat.lazy import lazy
from betahat.solvers import doubled
from betahat.solvers.householder import back_substitute

ExactBlocks = Callable[[], Iterable[tuple[Array, Array, Array | None]]]

ROUNDINGS = 100.0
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


def is_rounding(factor: Factor, working: Array, residual: float, slack: float = ROUNDINGS) -> bool:
    """Whether a residual is no larger than rounding the response and the arithmetic would leave."""
    arithmetic = factor.lengths[-1] + factor.lengths[:-1].dot(np.abs(working))
    return bool(residual <= EPS * (slack * arithmetic + factor.uncentred_length))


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
    return norm(factor.inflations)


def rounding_errors(solution: Solution, from_gram: bool) -> tuple[Array, Array]:
    """About how far rounding moves each kept coefficient, and the size to measure that against.

    On well-conditioned data a coefficient near zero is measured against what one row could tell
    of it: its own size is chance, and its trailing digits mean nothing.
    """
    factor, kept = solution.factor, solution.factor.kept
    size = factor.lengths[-1] + norm(factor.lengths[:-1] * solution.working)
    reach, inflation = norms(solution.params_root, axis=1)[kept], factor.inflation
    errors = EPS * reach * (size * inflation**from_gram + inflation * solution.residual)
    sizes = np.abs(solution.params[kept])
    return errors, np.maximum(sizes, reach * solution.residual) if inflation < 100 else sizes


def needs_refinement(solution: Solution, from_gram: bool) -> bool:
    """Whether rounding may have left some coefficient with fewer than about 13 digits."""
    errors, sizes = rounding_errors(solution, from_gram)
    return bool((errors > 1e-13 * sizes).any())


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
