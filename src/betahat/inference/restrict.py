"""Least squares under R β = r, through the null space of R on the stored R factor.

The coefficients that obey the restrictions are one particular solution plus N g, where N spans
the null space of R. Fitting g is an ordinary problem on the R factor times N.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import qr, solve_triangular

from betahat.arrays import Array, nonzero, norms
from betahat.errors import ModelError, listing, warn
from betahat.estimate.model import Model
from betahat.estimate.solution import Restrictions, Solution, is_rounding, to_params
from betahat.inference import hypotheses, linear
from betahat.inference.equations import Equations, read_equations
from betahat.inference.hypotheses import FTest
from betahat.solvers.householder import invert, triangularise
from betahat.solvers.rank import balancing, dependence


def restrict(model: Model, equations: Equations) -> Model:
    """The model under these equations too. It has the classical covariance."""
    held = hypotheses.restrictions_of(model)
    new, redundant = hypotheses.independent(equations, held)
    if redundant:
        warn(
            "These restrictions are redundant, as they follow from the others, and are left "
            f"out: {listing(redundant)}."
        )
    if not new.labels:
        return model
    base = model.unrestricted or model
    solution = _solve(base.solution, new if held is None else hypotheses.join(held, new))
    if len(solution.aliased):
        names = [model.design.layout.names[column] for column in solution.aliased]
        warn(f"The restrictions do not identify {listing(names)}, which stay aliased and NaN.")
    return replace(
        base,
        solution=solution,
        unrestricted=base,
        covariance=None,
        stored_residuals=None,
        steps=None,
    )


def carry_over(old: Model, new: Model) -> Model:
    """The new model under the old one's restrictions, matched by name."""
    held, names = old.solution.restrictions, new.design.layout.names
    assert held is not None
    used = np.flatnonzero(held.matrix.any(axis=0))
    matrix = pd.DataFrame(held.matrix[:, used], columns=old.design.layout.index()[used])
    if lost := [name for name in matrix.columns if name not in names]:
        raise ModelError(
            f"The restrictions involve {listing(lost)}, which the new formula lacks. Update the "
            "unrestricted fit, and restrict that."
        )
    return restrict(new, read_equations(names, matrix, held.values))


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


def _solve(free: Solution, equations: Equations) -> Solution:
    r_factor, (matrix, values, labels) = free.r_factor, equations
    functions = linear.of_params(free, matrix, values)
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
    fixed = np.flatnonzero(hypotheses.fixed_by(matrix, identity))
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


def restriction_test(model: Model) -> FTest:
    equations = hypotheses.restrictions_of(model)
    assert equations is not None
    assert model.unrestricted is not None
    return hypotheses.test_equations(model.unrestricted, equations, "F test of the restrictions")


def multiplier_frame(model: Model) -> pd.DataFrame:
    """λ in X'Xβ + R'λ = X'y, with tests that use the unrestricted model's covariance."""
    solution, r_factor, base = model.solution, model.r_factor, model.unrestricted
    held, directions = solution.restrictions, solution.directions
    assert base is not None
    assert held is not None
    assert directions is not None
    functions = linear.of_params(solution, held.matrix)
    loadings = _Constraints(functions.rows, r_factor.lengths[:-1]).weights(r_factor.columns.T)
    lengths = norms(loadings, axis=1)
    loadings -= loadings @ directions @ directions.T
    # A restriction that only identifies costs nothing: its multiplier is zero, not rounding.
    loadings[norms(loadings, axis=1) <= 1e-12 * lengths] = 0.0
    values = loadings @ (r_factor.response[: r_factor.rank] - r_factor.columns @ solution.working)
    return linear.t_frame(
        base, values + 0.0, base.error_model.std_errors_of(loadings), pd.Index(held.labels)
    )
