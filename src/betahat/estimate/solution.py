"""Coefficients from the R factor, and their refinement against the rows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from betahat.arrays import EPS, Array, norm, norms
from betahat.estimate.r_factor import RFactor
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
    """The least-squares coefficients of p columns, with what their covariance needs.

    Attributes
    ----------
    r_factor : RFactor
    working, params : ndarray, (p,)
        The coefficients on the working columns and on the user's; zero where aliased.
    resid_norm : float
        The root of the residual sum of squares; exactly zero for a perfect fit.
    cov_root_working : ndarray, (p, rank)
        The working columns times this are an orthonormal basis of the model's space. So with C
        for this matrix, the classical covariance of ``working`` is sigma² C C'.
    null : ndarray, (p, aliased)
        Adding one of its columns to ``working`` changes no fitted value.
    aliased : ndarray of int
    restrictions : Restrictions or None
    """

    r_factor: RFactor
    working: Array
    params: Array
    resid_norm: float
    cov_root_working: Array
    null: Array
    aliased: Array
    restrictions: Restrictions | None = None

    @property
    def rank(self) -> int:
        return int(self.cov_root_working.shape[1])

    @lazy
    def cov_root_params(self) -> Array:
        """As ``cov_root_working``, for ``params``."""
        cov_root_working = without_aliased(
            self.r_factor.centering.times(self.cov_root_working), self
        )
        if self.restrictions is not None:
            cov_root_working[self.restrictions.fixed] = 0.0
        return cov_root_working

    @lazy
    def directions(self) -> Array | None:
        """The model's orthonormal basis in the R factor's rows; None where it is those rows."""
        return None if self.restrictions is None else self.r_factor.columns @ self.cov_root_working


def without_aliased(params: Array, solution: Solution) -> Array:
    """The equivalent coefficients that are zero on the aliased columns."""
    aliased = solution.aliased
    if len(aliased) and params[aliased].any():
        null = solution.r_factor.centering.times(solution.null)
        params = params - null @ np.linalg.solve(null[aliased], params[aliased])
        params[aliased] = 0.0
    return params


def to_params(r_factor: RFactor, working: Array, low: Array | None = None) -> Array:
    """Working coefficients, to be added to ``low``, as coefficients on the user's columns."""
    vector = np.concatenate([working, [-1.0]])
    if low is None:
        return r_factor.centering.times(vector)[:-1]
    return r_factor.centering.times_exactly(vector, np.concatenate([low, [0.0]]))[:-1]


def is_rounding(
    r_factor: RFactor, working: Array, resid_norm: float, slack: float = ROUNDINGS
) -> bool:
    """Whether a residual is no larger than rounding the response and the arithmetic would leave."""
    arithmetic = r_factor.lengths[-1] + r_factor.lengths[:-1].dot(np.abs(working))
    return bool(resid_norm <= EPS * (slack * arithmetic + r_factor.uncentred_length))


def solve(r_factor: RFactor, coefficients: Array | None = None) -> Solution:
    rank, independent, cov_root_working = r_factor.rank, r_factor.independent, r_factor.inverse
    if coefficients is None:
        coefficients = back_substitute(r_factor.triangle, r_factor.response[:rank])
    working, null = coefficients, np.empty((r_factor.width, 0))
    if rank < r_factor.width:
        working, cov_root_working, null = (
            np.zeros(r_factor.width),
            np.zeros((r_factor.width, rank)),
            r_factor.null,
        )
        working[independent], cov_root_working[independent] = coefficients, r_factor.inverse
    resid_norm = abs(float(r_factor.response[rank]))
    resid_norm *= not is_rounding(r_factor, working, resid_norm)
    solution = Solution(
        r_factor,
        working,
        to_params(r_factor, working),
        resid_norm,
        cov_root_working,
        null,
        r_factor.aliased,
    )
    solution.params = without_aliased(solution.params, solution)
    return solution


def condition(r_factor: RFactor) -> float:
    """About the condition number of the independent working columns, scaled to unit length."""
    return norm(r_factor.inflations)


def rounding_errors(solution: Solution, from_gram: bool) -> tuple[Array, Array]:
    """About how far rounding moves each coefficient, and the size to measure that against.

    On well-conditioned data a coefficient near zero is measured against what one row could tell
    of it: its own size is chance, and its trailing digits mean nothing.
    """
    r_factor, independent = solution.r_factor, solution.r_factor.independent
    size = r_factor.lengths[-1] + norm(r_factor.lengths[:-1] * solution.working)
    reach, inflation = norms(solution.cov_root_params, axis=1)[independent], r_factor.inflation
    errors = EPS * reach * (size * inflation**from_gram + inflation * solution.resid_norm)
    sizes = np.abs(solution.params[independent])
    return errors, np.maximum(sizes, reach * solution.resid_norm) if inflation < 100 else sizes


def needs_refinement(solution: Solution, from_gram: bool) -> bool:
    """Whether rounding may have left some coefficient with fewer than about 13 digits."""
    errors, sizes = rounding_errors(solution, from_gram)
    return bool((errors > 1e-13 * sizes).any())


def refine(solution: Solution, blocks: ExactBlocks, from_gram: bool) -> None:
    """Correct the coefficients by (R'R)⁻¹ X'(y - Xb), with that product in doubled precision."""
    r_factor, cov_root_working = solution.r_factor, solution.cov_root_working
    shrinkage = 10 * EPS * condition(r_factor) ** (1 + from_gram)
    vector, low, last = np.concatenate([solution.working, [-1.0]]), None, math.inf
    for _ in range(_MOST_CORRECTIONS):
        with np.errstate(all="ignore"):
            parts, lengths = zip(*(doubled.gradient(*block, vector, low) for block in blocks()))
            products = np.concatenate(parts, axis=1)[:-1]
        if not np.abs(products).max() < 1e305:
            return
        step = doubled.exact_row_sums(products).dot(cov_root_working)
        size, length = norm(step), math.hypot(*lengths)
        if not size < last / 2:
            return
        last, change = size, np.concatenate([cov_root_working.dot(step), [0.0]])
        vector, low = doubled.two_sum(vector, -change if low is None else low - change)
        solution.working = vector[:-1]
        solution.params = without_aliased(to_params(r_factor, vector[:-1], low[:-1]), solution)
        resid_norm = math.sqrt(max(length - size, 0.0)) * math.sqrt(length + size)
        solution.resid_norm = resid_norm * (
            not is_rounding(r_factor, solution.working, resid_norm, 4.0)
        )
        left = shrinkage * size
        if left <= 1e-28 * r_factor.lengths[-1]:
            return
        if (left * norms(solution.cov_root_params, axis=1) <= EPS * np.abs(solution.params)).all():
            return
