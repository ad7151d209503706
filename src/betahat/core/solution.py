"""The small R factor that stands for all the rows, and the coefficients that solve it."""

from dataclasses import dataclass

import numpy as np

from betahat.inputs.design import centering
from betahat.inputs.design.centering import Centering
from betahat.inputs.design.spec import Design
from betahat.lazy import lazy
from betahat.numerics.arrays import EPS, Array, norm, norms
from betahat.numerics.householder import back_substitute, compress, invert
from betahat.numerics.rank import echelon, null_vectors


@dataclass(eq=False)
class RFactor:
    """The R of a QR factorisation of the p working columns, the response and the constant.

    It is in echelon form: the independent columns are an upper triangle in the first ``rank``
    rows, and each aliased column is exactly a combination of earlier ones.
    """

    matrix: Array  # (rank + 2, p + 2)
    independent: Array  # (rank,)
    centering: Centering  # from the user's columns to the working ones
    # Where factors were absorbed, `lengths` and `uncentered_length` before that.
    unabsorbed_lengths: tuple[Array, float] | None = None

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1]) - 2

    @property
    def rank(self) -> int:
        return len(self.independent)

    @property
    def columns(self) -> Array:
        """The working columns, in the orthonormal basis of their span."""
        return self.matrix[: self.rank, :-2]

    @property
    def response(self) -> Array:
        """The working response: its effects on the independent columns, then its residual."""
        return self.matrix[:, -2]

    @property
    def ones(self) -> Array:
        return self.matrix[:, -1]

    @lazy
    def aliased(self) -> Array:
        return (
            np.delete(np.arange(self.width), self.independent)
            if self.rank < self.width
            else self.independent[:0]
        )

    @lazy
    def inverse(self) -> Array:
        """The inverse of the independent columns' triangle."""
        return invert(self.triangle)

    @lazy
    def original(self) -> Array:
        """The columns and the response as the user means them, without their centring."""
        return self.centering.inverse.after(self.matrix[:, :-1])

    @lazy
    def lengths(self) -> Array:
        """Of the working columns and the working response."""
        return norms(self.matrix[:, :-1])

    @lazy
    def original_lengths(self) -> Array:
        return norms(self.original)

    @property
    def uncentered_length(self) -> float:
        """The root of the response's sum of squares about zero."""
        return float(self.original_lengths[-1])

    @property
    def rounding_lengths(self) -> tuple[Array, float]:
        """The `lengths` and `uncentered_length` that set the residuals' rounding."""
        return self.unabsorbed_lengths or (self.lengths, self.uncentered_length)

    @lazy
    def triangle(self) -> Array:
        """The independent columns."""
        return self.columns if self.rank == self.width else self.columns[:, self.independent]

    @lazy
    def null(self) -> Array:
        """For each aliased column, working coefficients whose fitted values are all zero."""
        if self.rank == self.width:
            return np.empty((self.width, 0))
        return null_vectors(self.columns, self.independent, self.aliased, self.inverse)

    @lazy
    def inflations(self) -> Array:
        """What collinearity multiplies each independent working coefficient's error by."""
        return np.asarray(norms(self.inverse, axis=1) * self.lengths[self.independent])

    @lazy
    def inflation(self) -> float:
        return max([1.0, *self.inflations.tolist()])

    def spans_constant(self, directions: Array | None = None) -> bool:
        """Whether the constant lies in the span of the columns, or of orthonormal directions."""
        outside = self.ones[self.rank :]
        if directions is not None:
            inside = self.ones[: self.rank]
            outside = np.append(outside, inside - directions @ (directions.T @ inside))
        return not outside.any() or norm(outside) <= 1e-12 * norm(self.ones)

    def centered(self, columns: Array) -> Array:
        """Columns of this R factor less their weighted means."""
        unit = self.ones / norm(self.ones)
        return np.asarray(columns - np.multiply.outer(unit, unit @ columns))

    def select(self, columns: Array, centering: Centering) -> "RFactor":
        """The R factor of some of the columns, centred by ``centering`` in place of this one's."""
        chosen = np.append(columns, self.width)
        parents = np.union1d(self.centering.parents, chosen[centering.parents])
        change = np.zeros((len(parents), len(chosen)))
        change[np.searchsorted(parents, chosen[centering.parents])] = centering.multiples
        change[np.searchsorted(parents, self.centering.parents)] -= self.centering.multiples[
            :, chosen
        ]
        moved = self.matrix[:, chosen] + self.original[:, parents] @ change
        return decide_rank(compress(np.column_stack([moved, self.ones])), centering)


def with_constant(design: Design, triangle: Array) -> Array:
    """A design's triangle, with the constant as its last column if it is not that already."""
    found = centering.constant(design.layout)
    if found is None:
        return triangle
    matrix = np.zeros((len(triangle) + 1, triangle.shape[1] + 1), order="F")
    matrix[:-1, :-1] = triangle
    matrix[:-1, -1:] = triangle.take(found[0], axis=1).dot(found[1])
    return matrix


def decide_rank(triangle: Array, centering: Centering) -> RFactor:
    """The R factor of a triangle whose columns end with the response and the constant."""
    width = triangle.shape[1] - 2
    r_factor = RFactor(triangle, np.arange(width), centering)
    uncentered, centered = r_factor.original_lengths[:-1], r_factor.lengths[:-1]
    matrix, independent, inverse = echelon(triangle, width, uncentered, lengths=centered)
    if matrix is not triangle:
        r_factor = RFactor(matrix, independent, centering)
    r_factor.inverse = inverse
    return r_factor


# Coefficients from the R factor, and estimates of their rounding errors.


ROUNDINGS = 100.0
_MOST_ROUNDING = 1e-3
# The response's entry in a vector of coefficients, and in a change of them.
MINUS_ONE, ZERO = np.full(1, -1.0), np.zeros(1)
_WELL_CONDITIONED = 100.0


@dataclass(frozen=True, eq=False)
class Restrictions:
    """j independent equations ``matrix @ params = values``."""

    matrix: Array  # (j, p)
    values: Array  # (j,)
    labels: tuple[str, ...]  # (j,)
    fixed: Array  # the coefficients that they leave no freedom


@dataclass(frozen=True, eq=False)
class Inequalities:
    """m bounds on ``matrix @ params``. Those that the solution rests on join its `Restrictions`."""

    matrix: Array  # (m, p)
    values: Array  # (m,)
    labels: tuple[str, ...]  # (m,)
    signs: Array  # (m,): 1 for >=, and -1 for <=
    binding: Array  # (m,): which hold with equality
    equalities: int  # how many of the `Restrictions`, which come first, were given as equalities


@dataclass(eq=False)
class Solution:
    """The least-squares coefficients of p columns, with what their covariance needs."""

    r_factor: RFactor
    # The coefficients on the working columns and on the user's; zero where aliased.
    working: Array  # (p,)
    params: Array  # (p,)
    resid_norm: float  # the root of the residual sum of squares; exactly zero for a perfect fit
    # The working columns times this are an orthonormal basis of the model's space. So with C for
    # this matrix, the classical covariance of `working` is sigma² C C'.
    cov_root_working: Array  # (p, rank)
    # `null`, where restrictions make it differ from the R factor's.
    restricted_null: Array | None  # (p, aliased)
    aliased: Array
    restrictions: Restrictions | None = None
    # `cov_root_params`, where the covariance was refined against the rows.
    refined_cov_root_params: Array | None = None  # (p, rank)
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
    lengths, uncentered_length = r_factor.rounding_lengths
    arithmetic = lengths[-1] + lengths[:-1].dot(np.abs(working))
    # Huge coefficients of almost dependent columns must not excuse a real share of the response.
    allowed = min(EPS * slack * arithmetic, _MOST_ROUNDING * lengths[-1])
    return bool(resid_norm <= allowed + EPS * uncentered_length)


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
