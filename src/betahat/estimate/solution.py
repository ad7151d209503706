"""Coefficients from the R factor, and estimates of their rounding errors."""

from dataclasses import dataclass

import numpy as np

from betahat.arrays import EPS, Array, norm, norms
from betahat.estimate.r_factor import RFactor
from betahat.lazy import lazy
from betahat.solvers.householder import back_substitute

ROUNDINGS = 100.0
_MOST_ROUNDING = 1e-3
# The response's entry in a vector of coefficients, and in a change of them.
MINUS_ONE, ZERO = np.full(1, -1.0), np.zeros(1)
_WELL_CONDITIONED = 100.0


@dataclass(frozen=True, eq=False)
class Restrictions:
    """j independent equations ``matrix @ params = values``.

    Attributes
    ----------
    matrix : ndarray, (j, p)
    values : ndarray, (j,)
    labels : tuple of str, (j,)
    fixed : ndarray of int
        The coefficients that they leave no freedom.
    """

    matrix: Array
    values: Array
    labels: tuple[str, ...]
    fixed: Array


@dataclass(frozen=True, eq=False)
class Inequalities:
    """m bounds on ``matrix @ params``. Those that the solution rests on join its `Restrictions`.

    Attributes
    ----------
    matrix : ndarray, (m, p)
    values : ndarray, (m,)
    labels : tuple of str, (m,)
    signs : ndarray of int, (m,)
        1 for >=, and -1 for <=.
    binding : ndarray of bool, (m,)
        Which hold with equality.
    equalities : int
        How many of the `Restrictions`, which come first, were given as equalities.
    """

    matrix: Array
    values: Array
    labels: tuple[str, ...]
    signs: Array
    binding: Array
    equalities: int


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
    restricted_null : ndarray, (p, aliased), or None
        `null`, where restrictions make it differ from the R factor's.
    aliased : ndarray of int
    restrictions : Restrictions or None
    refined_cov_root_params : ndarray, (p, rank), or None
        `cov_root_params`, where the covariance was refined against the rows.
    inequalities : Inequalities or None
    """

    r_factor: RFactor
    working: Array
    params: Array
    resid_norm: float
    cov_root_working: Array
    restricted_null: Array | None
    aliased: Array
    restrictions: Restrictions | None = None
    refined_cov_root_params: Array | None = None
    inequalities: Inequalities | None = None

    @property
    def null(self) -> Array:
        """Adding one of these columns to ``working`` changes no fitted value."""
        return self.r_factor.null if self.restricted_null is None else self.restricted_null

    @property
    def rank(self) -> int:
        return int(self.cov_root_working.shape[1])

    @lazy
    def cov_root_params(self) -> Array:
        """As ``cov_root_working``, for ``params``."""
        if self.refined_cov_root_params is not None:
            return self.refined_cov_root_params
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


def to_params(r_factor: RFactor, working: Array) -> Array:
    """Working coefficients as coefficients on the user's columns."""
    return r_factor.centering.times(np.concatenate([working, MINUS_ONE]))[:-1]


def is_rounding(
    r_factor: RFactor, working: Array, resid_norm: float, slack: float = ROUNDINGS
) -> bool:
    """Whether a residual is no larger than rounding the response and the arithmetic would leave."""
    lengths, uncentred_length = r_factor.rounding_lengths
    arithmetic = lengths[-1] + lengths[:-1].dot(np.abs(working))
    # Huge coefficients of almost dependent columns must not excuse a real share of the response.
    allowed = min(EPS * slack * arithmetic, _MOST_ROUNDING * lengths[-1])
    return bool(resid_norm <= allowed + EPS * uncentred_length)


def solve(r_factor: RFactor, coefficients: Array | None = None) -> Solution:
    """``coefficients`` are those of the independent columns, if a solver has found them."""
    rank, independent = r_factor.rank, r_factor.independent
    if coefficients is None:
        coefficients = back_substitute(r_factor.triangle, r_factor.response[:rank])
    working, cov_root = coefficients, r_factor.inverse
    if rank < r_factor.width:
        working, cov_root = np.zeros(r_factor.width), np.zeros((r_factor.width, rank))
        working[independent], cov_root[independent] = coefficients, r_factor.inverse
    resid_norm = abs(float(r_factor.response[rank]))
    if is_rounding(r_factor, working, resid_norm):
        resid_norm = 0.0
    params = to_params(r_factor, working)
    solution = Solution(r_factor, working, params, resid_norm, cov_root, None, r_factor.aliased)
    solution.params = without_aliased(params, solution)
    return solution


def condition(r_factor: RFactor) -> float:
    """About the condition number of the independent working columns, scaled to unit length."""
    return norm(r_factor.inflations)


def basis_error(r_factor: RFactor, from_gram: bool) -> float:
    """About the relative error of the orthonormal basis, and so of standard errors."""
    return EPS * r_factor.inflation ** (2 if from_gram else 1)


def fitted_error(solution: Solution, from_gram: bool) -> float:
    """About how far rounding moves the fitted values, as a length. See docs/numerics.md."""
    r_factor, inflation = solution.r_factor, solution.r_factor.inflation
    size = r_factor.lengths[-1] + norm(r_factor.lengths[:-1] * solution.working)
    return float(
        EPS * ((size * inflation if from_gram else size) + inflation * solution.resid_norm)
    )


def rounding_errors(solution: Solution, from_gram: bool) -> tuple[Array, Array]:
    """About how far rounding moves each coefficient, and the size to measure that against.

    On well-conditioned data a coefficient near zero is measured against what one row could tell
    of it: its own size is chance, and its trailing digits mean nothing.
    """
    independent = solution.r_factor.independent
    reach = norms(solution.cov_root_params, axis=1)[independent]
    sizes = np.abs(solution.params[independent])
    if solution.r_factor.inflation < _WELL_CONDITIONED:
        sizes = np.maximum(sizes, reach * solution.resid_norm)
    return reach * fitted_error(solution, from_gram), sizes


def loses_digits(solution: Solution, from_gram: bool, tolerance: float) -> bool:
    """Whether rounding may have left some coefficient with a larger relative error."""
    errors, sizes = rounding_errors(solution, from_gram)
    return bool((errors > tolerance * sizes).any())
