"""Correcting a solution against the rows, in doubled precision. docs/numerics.md derives it.

The coefficients take steps of (R'R)⁻¹ X'(y - X b), the corrected seminormal equations. The
covariance takes one step of Cholesky QR: if Q = X C is nearly orthonormal and Q'Q = U'U, then
C U⁻¹ is the better root. Each step is a pass over the rows, in memory or in chunks.
"""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from betahat.core.reduction import SMALL_ENTRIES, stripes_of
from betahat.core.solution import (
    MINUS_ONE,
    ROUNDINGS,
    ZERO,
    Solution,
    basis_error,
    condition,
    fitted_error,
    is_rounding,
    loses_digits,
    rounding_errors,
    without_aliased,
)
from betahat.errors import DataError
from betahat.inputs.design import blocks
from betahat.inputs.design.exact import ExactBlock, exact_blocks, has_products, rounded_blocks
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import Chunked, InMemory
from betahat.numerics import doubled
from betahat.numerics.arrays import ALL, EPS, Array, norm, norms
from betahat.numerics.householder import invert
from betahat.numerics.threads import map_in_threads

T = TypeVar("T")
_BlocksOf = Callable[[Design, Rows, int, slice], Iterator[ExactBlock]]

_MOST_CORRECTIONS = 10
_ENTRIES_WORTH_REFINING_FOR_FACTORS = 20_000_000
# A correction this many times its estimate means that a source gave other rows than before.
_IMPLAUSIBLE = 1e4


class _Tolerances(NamedTuple):
    """The estimated relative errors that are left as they are; a dearer pass leaves more."""

    params: float
    covariance: float


_SMALL, _LARGE = _Tolerances(1e-13, 1e-13), _Tolerances(1e-13, 1e-11)
_SMALL_CHUNKS, _LARGE_CHUNKS = _Tolerances(1e-12, 1e-12), _Tolerances(1e-12, 1e-11)


def refine(
    solution: Solution, design: Design, sample: InMemory | Chunked, nobs: int, from_gram: bool
) -> None:
    """Refine in place, where that is cheap or the error estimate calls for it."""
    in_memory, r_factor = isinstance(sample, InMemory), solution.r_factor
    if not solution.rank or (isinstance(sample, InMemory) and sample.rows.whitener is not None):
        return
    entries = (sample.rows.size if isinstance(sample, InMemory) else nobs) * (design.width + 1)
    # Refining forms every column, which the paths for factors exist to avoid.
    costly = bool(design.layout.factors) and entries > _ENTRIES_WORTH_REFINING_FOR_FACTORS
    if costly and r_factor.inflation < 1e4 and solution.resid_norm:
        return
    small = entries <= SMALL_ENTRIES
    if in_memory:
        tolerances = _SMALL if small else _LARGE
    else:
        tolerances = _SMALL_CHUNKS if small else _LARGE_CHUNKS
    covariance = basis_error(r_factor, from_gram) > tolerances.covariance
    always, products = in_memory and small, has_products(design)
    needed = covariance or not solution.resid_norm
    if not needed and (products or not always):
        needed = loses_digits(solution, from_gram, tolerances.params)
    if not (always or needed):
        return
    passes = _Passes(design, sample, partial(exact_blocks, products=products and needed))
    with suppress(DataError), np.errstate(all="ignore"):  # an iterator is read only once
        if covariance:
            _refine_covariance(solution, passes, from_gram)
        cuts = 2 if small or not solution.resid_norm else _cuts_needed(solution)
        if not cuts:
            passes = _Passes(design, sample, rounded_blocks)
        resid_norm = _refine_coefficients(solution, passes, from_gram, cuts)
        if resid_norm and not solution.resid_norm and solution.rank < nobs:
            _reconsider_perfect_fit(solution, passes, resid_norm)


def _cuts_needed(solution: Solution) -> int:
    """A step in working precision leaves Householder's errors, and each cut shrinks them."""
    errors, sizes = rounding_errors(solution, from_gram=False)
    left = (errors * 2.0 ** (-doubled.BITS * cuts) for cuts in (0, 1))
    return sum(bool((error > _LARGE.params * sizes).any()) for error in left)


class _Passes:
    def __init__(self, design: Design, sample: InMemory | Chunked, blocks_of: _BlocksOf) -> None:
        self.design, self.sample, self.blocks_of = design, sample, blocks_of
        self.may_change = isinstance(sample, Chunked)

    def fold(self, of_block: Callable[[ExactBlock], T], merge: Callable[[T, T], T]) -> T:
        """The merged results of a function of each block."""
        if isinstance(self.sample, Chunked):
            self.sample.source.require_another_pass("to refine the fit")
        of_rows = partial(_fold_rows, self.design, self.blocks_of, of_block, merge)
        return self.sample.fold(self.design, of_rows, merge)


def _fold_rows(
    design: Design,
    blocks_of: _BlocksOf,
    of_block: Callable[[ExactBlock], T],
    merge: Callable[[T, T], T],
    rows: Rows,
) -> T:
    stripes, step = stripes_of(rows, design.width + 1), doubled.MOST_ROWS
    if blocks_of is rounded_blocks:
        step = blocks.block_rows(design.width + 1)
    elif design.width > 5 and not stripes:
        step //= 4  # so that the slices stay in the cache

    def of_stripe(stripe: slice) -> T:
        with np.errstate(all="ignore"):
            return reduce(merge, map(of_block, blocks_of(design, rows, step, stripe)))

    return reduce(merge, map_in_threads(of_stripe, stripes)) if stripes else of_stripe(ALL)


def _gradient(cuts: int, vector: Array, low: Array | None, block: ExactBlock) -> doubled.Gradient:
    if cuts == 0:
        return doubled.plain_gradient(block.values, block.weights, vector)
    if cuts == 1:
        return doubled.one_cut_gradient(*block, (vector, 0.0 if low is None else low))
    return doubled.gradient(*block.centered(), block.weights, vector, low)


def _refine_coefficients(solution: Solution, passes: _Passes, from_gram: bool, cuts: int) -> float:
    """Returns the residuals' length, even if taken for rounding; 0 if too small to resolve."""
    r_factor, root = solution.r_factor, solution.cov_root_working
    shrinkage = 10 * EPS * condition(r_factor) ** (2 if from_gram else 1)
    vector, low = np.concatenate([solution.working, MINUS_ONE]), None
    last, resid_norm = math.inf, solution.resid_norm
    if passes.may_change:
        last = _IMPLAUSIBLE * fitted_error(solution, from_gram)
    for _ in range(_MOST_CORRECTIONS):
        gradient = partial(_gradient, cuts, vector, low)
        parts, length = passes.fold(gradient, doubled.Gradient.merge)
        try:
            step = doubled.exact_row_sums(parts[:-1]).dot(root)
        except (OverflowError, ValueError):  # the products overflowed
            break
        # A true step is the residuals' projection, so it cannot be much longer than they are.
        if not (size := norm(step)) < min(last / 2, 1.1 * length):
            break
        last, change = size, np.concatenate([root.dot(step), ZERO])
        vector, low = doubled.two_sum(vector, -change if low is None else low - change)
        solution.working = vector[:-1]
        params = r_factor.centering.times_exactly(vector, low)[:-1]
        solution.params = without_aliased(params, solution)
        resid_norm = math.sqrt(max(length - size, 0.0)) * math.sqrt(length + size)
        perfect = is_rounding(r_factor, solution.working, resid_norm, 4.0)
        solution.resid_norm = 0.0 if perfect else resid_norm
        if resid_norm <= math.sqrt(shrinkage) * size:  # the step's own error leaves that much
            resid_norm = 0.0
        left = shrinkage * size
        if left <= 1e-28 * r_factor.lengths[-1]:
            break
        if (left * norms(solution.cov_root_params, axis=1) <= EPS * np.abs(solution.params)).all():
            break
    return resid_norm


def _refine_covariance(solution: Solution, passes: _Passes, from_gram: bool) -> None:
    root, r_factor = solution.cov_root_working, solution.r_factor
    products = passes.fold(partial(_gram_in_basis, root), operator.add)
    plausible = 0.5 / len(products)  # which keeps the products positive definite
    if passes.may_change:
        plausible = min(plausible, _IMPLAUSIBLE * basis_error(r_factor, from_gram))
    if not np.abs(products - np.eye(len(products))).max() < plausible:
        return
    correction = invert(np.linalg.cholesky(products).T)
    # Undoing the centring cancels digits, so it comes before the correction is rounded in.
    for_params, (parents, multiples) = root.copy(), _uncentering(solution)
    if len(parents):
        for_params[parents] = doubled.product(multiples, None, root)
    solution.cov_root_working = root @ correction
    solution.refined_cov_root_params = without_aliased(for_params @ correction, solution)
    vars(solution).pop("cov_root_params", None)


def _uncentering(solution: Solution) -> tuple[Array, Array]:
    """The rows of the centring matrix that are not the identity's."""
    centering = solution.r_factor.centering
    multiples = centering.multiples[:, : solution.r_factor.width].copy()
    multiples[np.arange(len(centering.parents)), centering.parents] += 1.0
    return centering.parents, multiples


def _gram_in_basis(root: Array, block: ExactBlock) -> Array:
    (high, low), weights = block.centered(), block.weights
    basis = doubled.product(high[:, :-1], low[:, :-1], root)
    return np.asarray(basis.T @ (basis if weights is None else basis * weights[:, None]))


def _reconsider_perfect_fit(solution: Solution, passes: _Passes, resid_norm: float) -> None:
    """Rounding in a row reaches the residuals only as far as the row's leverage is short of 1.

    So one huge response, with a coefficient of its own, does not make the rest negligible.
    """
    design, r_factor = passes.design, solution.r_factor
    sizes = np.zeros(design.width + 1)
    for subterm in design.layout.subterms:
        if subterm.numerics:  # indicators are exact
            sizes[subterm.columns] = np.abs(solution.working[subterm.columns])
    sizes[-1] = 1.0
    of_block = partial(_rounding_left, solution.cov_root_working, sizes)
    arithmetic = r_factor.lengths[-1] + r_factor.lengths[:-1].dot(np.abs(solution.working))
    if resid_norm <= ROUNDINGS * EPS * passes.fold(of_block, math.hypot) + 1e-24 * arithmetic:
        return
    solution.resid_norm = resid_norm
    # The response's column of the R factor has the huge row's rounding too.
    r_factor.response[: r_factor.rank] = r_factor.columns @ solution.working
    r_factor.response[r_factor.rank] = math.copysign(resid_norm, r_factor.response[r_factor.rank])
    vars(r_factor).pop("original", None)


def _rounding_left(root: Array, sizes: Array, block: ExactBlock) -> float:
    roots = 1.0 if block.weights is None else np.sqrt(block.weights)
    one_minus_h = 1 - (norms(block.centered()[0][:, :-1] @ root, axis=1) * roots) ** 2
    reach = np.sqrt(np.where(one_minus_h > 1e-13, one_minus_h, 0.0))
    return norm((np.abs(block.values) @ sizes) * roots * reach)
