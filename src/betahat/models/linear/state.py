"""The saved fields of a least-squares fit, and the identities that tie its numbers together.

A damaged file breaks those identities. They hold up to rounding, and a solver of normal equations
rounds coarsely, so the tolerance is wide. It refuses what no data could have given; it is not a
checksum.
"""

import math
from operator import attrgetter
from typing import Any

import numpy as np

from betahat import limits
from betahat.core.estimate import Estimate
from betahat.core.reduction import Totals
from betahat.core.saving.fields import (
    Fields,
    derived,
    floats,
    integer,
    keyed,
    list_of,
    number,
    one_of,
    optional,
    record,
    record_of,
    require,
    text,
    within,
)
from betahat.core.solution import RFactor, Solution
from betahat.inputs.design import centering
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import EPS, Array, norm, norms

_TOLERANCE = 1e-6
_OWN_SOLVERS = ("auto", "qr", "cholesky", "svd", "sweep", "doolittle")


_NON_NEGATIVE = number(0, finite=False)

_STEP = record(
    action=one_of("start", "add", "remove"),
    term=text,
    df=integer(0, limits.DESIGN_COLUMNS),
    statistic=_NON_NEGATIVE,
    df_resid=integer(),
    ssr=_NON_NEGATIVE,
    aic=number(finite=False),
    bic=number(finite=False),
)

_STEPS = record(
    criterion=one_of("F", "aic", "bic"),
    direction=one_of("both", "forward", "backward"),
    start=one_of("empty", "full"),
    f_enter=_NON_NEGATIVE,
    f_remove=_NON_NEGATIVE,
    keep=list_of(text),
    rows=list_of(_STEP, least=1),
    notes=list_of(text),
)


def linear_fields(summary_class: type) -> Fields:
    summary = record_of(summary_class, quartiles=floats(5), durbin_watson=_NON_NEGATIVE)
    return {
        "stored_residuals": derived(
            attrgetter("residual_summary"), keyed("residuals", optional(summary))
        ),
        "steps": optional(_STEPS),
    }


def check_agreement(model: Estimate, residual_summary: Any) -> None:
    _check_model(model)
    with within("fit"):
        _check_fit(model, residual_summary)


def _check_model(model: Estimate) -> None:
    """What a model's fits share."""
    with within("factor"):
        _check_constant(model.r_factor, model.design, model.solver)
    with within("design", "terms"):
        _check_codings(model)
    if model.absorbed is not None:
        before = norms(model.absorbed.centered) + _TOLERANCE * norms(model.absorbed.pooled[:, :-1])
        require((model.r_factor.lengths <= 1.5 * before).all(), "absorbed.pooled is too short")
    with within("totals"):
        require(model.df_resid >= 0, "has fewer rows than independent columns")
        _check_totals(model.totals, model.pooled[:, -1], model.solver)


def _check_constant(r_factor: RFactor, design: Design, solver: str) -> None:
    matrix = r_factor.matrix
    constant = None if design.layout.constant_absorbed else centering.constant(design.layout)
    if constant is not None:
        columns, weights = constant[0], constant[1][:, 0]
        misfit = norm(matrix[:, columns] @ weights - r_factor.ones)
        size = r_factor.lengths[columns] @ np.abs(weights)
        require(misfit <= _tolerance(solver) * size, "must have the constant as its last column")


def _check_codings(model: Estimate) -> None:
    """A contrast may have any scale, but its column's length must show that scale."""
    pooled = model.pooled
    root_mean_squares = norms(pooled[:, :-2]) / norm(pooled[:, -1])
    for subterm in model.design.layout.subterms:
        largest = np.abs(subterm.coding).max(axis=1, initial=0.0)
        sizes = root_mean_squares[subterm.columns]
        require((largest <= 1e100 * np.maximum(sizes, 1.0)).all(), "has too large a coding")
        if not subterm.numerics and model.totals.weighting != "gls":
            require((sizes <= 1.5 * largest + _TOLERANCE).all(), "has too small a coding")


def _check_totals(totals: Totals, ones: Array, solver: str) -> None:
    """The constant's squared length is the sum of the weights."""
    log_mean = 2 * math.log(norm(ones)) - math.log(totals.nobs)
    slack = 1e-3 if solver in ("auto", "qr") else 0.3
    if totals.weighting == "none":
        require(not totals.log_weights, "has weights in a fit without any")
        require(abs(log_mean) <= slack, "does not count the rows that the R factor stands for")
    mean_log = totals.log_weights / totals.nobs
    require(abs(mean_log) < 1500, "has weights beyond the range of floats")
    require(totals.weighting == "gls" or mean_log <= log_mean + slack, "has impossible weights")


def _check_fit(model: Estimate, summary: Any) -> None:
    solution, r_factor = model.solution, model.r_factor
    misfit = r_factor.response[: r_factor.rank] - r_factor.columns @ solution.working
    size = r_factor.lengths[-1] + r_factor.lengths[:-1] @ np.abs(solution.working)
    slack = (_tolerance(model.solver) + min(1e4 * EPS * r_factor.inflation, 0.1)) * size
    lengths, uncentered_length = r_factor.rounding_lengths
    rounded = lengths[-1] + lengths[:-1] @ np.abs(solution.working) + uncentered_length
    slack += 100 * EPS * rounded + _underflow(r_factor)
    least = abs(r_factor.response[r_factor.rank])
    if model.solver in _OWN_SOLVERS:  # a user's solver may give any coefficients
        remainder = misfit if solution.directions is None else misfit @ solution.directions
        require(norm(remainder) <= slack, "has coefficients that are not the least-squares ones")
    residual = least if solution.restrictions is None else math.hypot(least, norm(misfit))
    require(abs(solution.resid_norm - residual) <= slack, "has another residual than the R factor")
    _check_params(solution)
    if solution.restrictions is not None:
        _check_restrictions(solution)
    _check_summaries(model, summary, slack)


def _tolerance(solver: str) -> float:
    return _TOLERANCE if solver in ("auto", "qr") else 0.1


def _underflow(r_factor: RFactor) -> float:
    """The most that the fitted values lose by coefficients that are too small for a float."""
    return float(r_factor.original_lengths.sum() * np.finfo(float).tiny)


def _check_params(solution: Solution) -> None:
    """Both sets of coefficients must give the same fitted values."""
    r_factor, params = solution.r_factor, solution.params
    require(not params[solution.aliased].any(), "has a coefficient on an aliased column")
    misfit = r_factor.original @ np.append(params, -1.0)
    misfit -= r_factor.matrix[:, :-1] @ np.append(solution.working, -1.0)
    size = r_factor.original_lengths @ np.abs(np.append(params, 1.0))
    size += r_factor.lengths @ np.abs(np.append(solution.working, 1.0))
    slack = _TOLERANCE * size + _underflow(r_factor)
    require(norm(misfit) <= slack, "has params that do not agree with working")


def _check_restrictions(solution: Solution) -> None:
    r_factor, held, directions = solution.r_factor, solution.restrictions, solution.directions
    assert held is not None
    assert directions is not None
    count, lengths = len(held.labels), r_factor.lengths[:-1]
    require(solution.rank + count + len(solution.aliased) == r_factor.width, "has a wrong rank")
    require(np.isin(solution.aliased, r_factor.aliased).all(), "aliases an independent column")
    require(held.matrix.any(axis=1).all(), "has a restriction on no coefficient")
    require(held.matrix[:, held.fixed].any(axis=0).all(), "fixes an unrestricted coefficient")
    error = np.abs(directions.T @ directions - np.eye(solution.rank)).max(initial=0.0)
    require(error <= 1e-3 + 1e-14 * r_factor.inflation, "has a root that is not orthonormal")
    require(
        (norms(r_factor.columns @ solution.null) <= 1e-4 * (lengths @ np.abs(solution.null))).all(),
        "has null vectors that change the fitted values",
    )
    require(solution.null.any(axis=0).all(), "has a null vector of zeros")
    misfits, sizes = _restriction_misfits(solution, held.matrix, held.values)
    require((misfits <= _TOLERANCE * sizes).all(), "does not obey its restrictions")


def _restriction_misfits(solution: Solution, matrix: Array, values: Array) -> tuple[Array, Array]:
    """Rounding in any working coefficient may have reached the restricted ones."""
    r_factor = solution.r_factor
    lengths = r_factor.lengths[:-1]
    size = r_factor.uncentered_length + lengths @ np.abs(solution.working)
    reach = np.divide(size, lengths, out=np.abs(solution.working), where=lengths > 0)
    rows = r_factor.centering.after(np.column_stack([matrix, np.zeros(len(matrix))]))
    sizes = np.abs(rows) @ np.append(reach, 1.0) + np.abs(matrix) @ np.abs(solution.params)
    return np.abs(matrix @ solution.params - values), sizes


def _check_summaries(model: Estimate, summary: Any, slack: float) -> None:
    resid_norm = model.solution.resid_norm
    if (covariance := model.covariance) is not None:
        require(model.df_resid > 0, "has a robust covariance, but no residual df")
        require(
            covariance.df % 1 == 0 and covariance.df <= model.totals.nobs,
            "has a covariance with more df than rows",
        )
        # HC3 divides a residual by as little as 1e-10.
        largest = 1e11 * model.totals.nobs * (resid_norm + slack)
        for root in (covariance.meat_root, covariance.overlap_root):
            require(root is None or (np.abs(root) <= largest).all(), "has too large a covariance")
    if summary is not None:
        require((np.diff(summary.quartiles) >= 0).all(), "has quartiles out of order")
        # Residuals that rounding or a user's solver has spoilt obey no bound.
        if model.solver in _OWN_SOLVERS and slack < 0.01 * resid_norm:
            largest = np.abs(summary.quartiles).max()
            require(largest <= 1.1 * resid_norm, "has a residual longer than all of them together")
            require(summary.durbin_watson <= 4.1, "has an impossible Durbin-Watson statistic")
