"""Linear functions of the coefficients: whether they are estimable, and their tests."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from betahat.core.error_models import Classical
from betahat.core.estimate import Estimate
from betahat.core.solution import Solution
from betahat.numerics.arrays import EPS, Array, nonzero, norm, norms, ratio
from betahat.numerics.distributions import f_p_value, t_quantile
from betahat.numerics.householder import triangularise
from betahat.numerics.rank import balancing, dependence

_NEGLIGIBLE = 1e-8
_ROUNDING = 1e-12


class Functions(NamedTuple):
    """``rows @ working + constants``, a function to a row."""

    rows: Array  # (m, p): weights on the coefficients of the centred design
    constants: Array  # (m,)

    def values(self, solution: Solution) -> Array:
        return np.asarray(self.rows @ solution.working + self.constants)

    def coordinates(self, solution: Solution) -> Array:
        """The functions in the terms of an `ErrorModel`."""
        return np.asarray(self.rows @ solution.cov_root_working)

    def take(self, which: Array) -> "Functions":
        return Functions(self.rows[which], self.constants[which])

    def less(self, place: int) -> "Functions":
        """Each function less one of them."""
        return Functions(self.rows - self.rows[place], self.constants - self.constants[place])

    def combine(self, weights: Array) -> "Functions":
        return Functions(weights @ self.rows, weights @ self.constants)


def stack(*parts: Functions) -> Functions:
    return Functions(*map(np.concatenate, zip(*parts)))


def of_params(solution: Solution, matrix: Array, targets: Array | float = 0.0) -> Functions:
    """``matrix @ params - targets``."""
    rows = solution.r_factor.centering.after(np.column_stack([matrix, np.zeros(len(matrix))]))
    return Functions(rows[:, :-1], -rows[:, -1] - targets)


def tangents(solution: Solution, values: Array, gradients: Array) -> Functions:
    """The delta method: the linear functions that touch others at the estimate.

    ``gradients`` are in the working coefficients; `of_params` converts those in ``params``.
    """
    return Functions(gradients, values - gradients @ solution.working)


def null_components(solution: Solution, rows: Array) -> Array:
    """How each function changes along each direction that the data cannot see; 0 for rounding."""
    r_factor = solution.r_factor
    # Without restrictions the aliased rows of ``null``, often most of them, are the identity.
    free = solution.restrictions is None
    dense = r_factor.independent if free else np.arange(r_factor.width)
    null = solution.null[dense]

    def times(left: Array, right: Array) -> Array:
        product: Array = left[..., dense] @ right
        return product + left[..., solution.aliased] if free else product

    change, sizes = times(rows, null), np.abs(null)
    # A row of the design may be near zero where its rounding is not.
    rms = r_factor.lengths[:-1] / norm(r_factor.ones)
    share = (np.abs(rows) / np.where(rms > 0, rms, np.inf)).max(axis=1, initial=0.0)
    floor = 1e-13 * np.outer(share, times(rms, sizes))
    change[np.abs(change) <= _NEGLIGIBLE * times(np.abs(rows), sizes) + floor] = 0.0
    return change


def estimable(solution: Solution, rows: Array) -> Array:
    if not len(solution.aliased):
        return np.ones(len(rows), dtype=bool)
    return np.asarray(~null_components(solution, rows).any(axis=1))


def estimable_part(solution: Solution, functions: Functions) -> tuple[Functions, Array]:
    """The estimable combinations of independent functions, each with its last function's place."""
    if not len(solution.aliased):
        return functions, np.arange(len(functions.rows))
    change = null_components(solution, functions.rows)
    # A function that alone changes in some direction is in no estimable combination.
    changes = change != 0
    shared = np.flatnonzero(~changes[:, changes.sum(axis=0) == 1].any(axis=1))
    change = change[shared]
    _, places, weights = dependence(change[:, change.any(axis=0)].T, _NEGLIGIBLE)
    return functions.take(shared).combine(weights.T), shared[places]


def fixed_by(known: Array, rows: Array) -> Array:
    """Which rows are combinations of the independent rows ``known``."""
    by_row, by_column = balancing(known)
    used = known.any(axis=0)
    basis = np.linalg.qr((known * by_row * by_column)[:, used].T)[0]
    scaled = (rows * by_column)[:, used]
    rest = scaled - scaled @ basis @ basis.T
    within = norms(rest, axis=1) <= _ROUNDING * norms(scaled, axis=1)
    return np.asarray(within & ~rows[:, ~used].any(axis=1))


def _fixed_at_zero(known: Functions, functions: Functions) -> Array:
    """Which combinations of the ``known`` zeros are zero too. Coefficients would give rounding."""
    by_row, by_column = balancing(known.rows)
    balanced, rows = known.rows * by_row * by_column, functions.rows * by_column
    weights = np.linalg.lstsq(balanced.T, rows.T, rcond=None)[0].T
    weights[np.abs(weights) <= _ROUNDING * norms(weights, axis=1)[:, None]] = 0.0
    terms = np.column_stack([functions.constants, -weights * by_row.T * known.constants])
    return np.asarray(np.abs(terms.sum(axis=1)) <= 16 * EPS * np.abs(terms).sum(axis=1))


def settle_fixed(solution: Solution, functions: Functions, values: Array, errors: Array) -> None:
    """Clears the rounding, in place, from what the restrictions leave no freedom."""
    if (held := solution.restrictions) is None:
        return
    known = of_params(solution, held.matrix, held.values)
    if len(places := np.flatnonzero(fixed_by(known.rows, functions.rows))):
        errors[places] = 0.0
        values[places[_fixed_at_zero(known, functions.take(places))]] = 0.0


def estimates(model: Estimate, functions: Functions) -> tuple[Array, Array]:
    """Values and standard errors, NaN where a function is not estimable."""
    solution = model.solution
    values = functions.values(solution)
    errors = model.error_model.std_errors_of(functions.coordinates(solution))
    settle_fixed(solution, functions, values, errors)
    unknown = ~estimable(solution, functions.rows)
    values[unknown] = errors[unknown] = np.nan
    return values, errors


def may_be_zero(model: Estimate, functions: Functions, alpha: float) -> Array:
    """Whose intervals include 0. By Fieller, a ratio with such a denominator has no bounded one."""
    values, errors = estimates(model, functions)
    df = model.error_model.df_of(functions.coordinates(model.solution))
    return np.asarray(np.abs(values) <= errors * t_quantile(alpha / 2, df))


class Wald(NamedTuple):
    """An F test."""

    df: int  # the numerator's df
    length: float  # the root of the classical sum of squares, whatever the covariance
    statistic: float
    p_value: float
    df_denom: float = math.nan


NO_TEST = Wald(0, 0.0, math.nan, math.nan)


def wald(
    model: Estimate, functions: Functions, given: int = 0, as_written: Functions | None = None
) -> Wald:
    """The test that independent, estimable functions are zero, apart from the first ``given``.

    ``as_written`` is the same hypothesis in the form that approximate df are to be found from.
    """
    coordinates = functions.coordinates(model.solution)
    if len(coordinates) == given:
        return NO_TEST
    lengths = nonzero(norms(coordinates, axis=1))
    basis, triangle = np.linalg.qr((coordinates / lengths[:, None]).T)
    values = functions.values(model.solution) / lengths
    effects = solve_triangular(triangle, values, trans="T", check_finite=False)
    written = coordinates if as_written is None else as_written.coordinates(model.solution)
    return wald_in_basis(model, basis, effects, given, None if given else written)


def wald_in_basis(
    model: Estimate,
    basis: Array | None,
    effects: Array,
    given: int = 0,
    as_written: Array | None = None,
) -> Wald:
    """The same for the fit's effects along orthonormal directions, which classical errors ignore.

    Approximate df may depend on how the hypothesis is written: ``as_written`` has its coordinates.
    """
    df, length = len(effects) - given, norm(effects[given:])
    errors, scaled, scale = model.error_model, math.nan, 1.0
    if isinstance(errors, Classical):
        scaled, df_denom = float(ratio(length, errors.sigma)), errors.df
    else:
        assert basis is not None
        tested = basis.T[given:] if as_written is None else as_written
        df_denom, scale = errors.joint_df(tested), errors.joint_scale(tested)
        root = errors.cov_root_of(basis.T)
        if model.undefined_reason() is None and len(root) <= root.shape[1]:
            triangle = triangularise(root.T)
            if np.abs(triangle.diagonal()).min() > errors.rounding():
                scaled = norm(solve_triangular(triangle, effects, trans="T")[given:])
    statistic = scale * scaled * scaled / df
    return Wald(df, length, statistic, float(f_p_value(statistic, df, df_denom)), df_denom)
