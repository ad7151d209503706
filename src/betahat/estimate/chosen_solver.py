"""The solution of a named solver, with a warning if it lost digits."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from betahat.arrays import EPS, Array, norm, norms, power_of_two
from betahat.errors import BetahatError, warn
from betahat.estimate.solution import Solution, condition, rounding_errors, solve
from betahat.solvers.backend import TOLERATED
from betahat.solvers.householder import back_substitute, triangularise

_BROKEN = 0.1
# An error this many times what Householder would make is the solver's own.
_MARGIN = 30


def solve_as_chosen(
    reference: Solution, from_gram: bool, triangle: Array, solver: Any, name: str
) -> Solution | None:
    """The rank is the reference's. None, with a warning, if the solver's answer is unusable."""
    r_factor, resid_norm = reference.r_factor, reference.resid_norm
    rank, columns = r_factor.rank, np.append(r_factor.independent, r_factor.width)
    own = triangularise(triangle[:, columns])
    turn = own[:rank, :rank] @ r_factor.inverse
    covariance_error = float(np.abs(turn.T @ turn - np.eye(rank)).max(initial=0.0))
    residual_error = abs(abs(own[rank, rank]) / resid_norm - 1) if resid_norm else 0.0
    if not (covariance_error < _BROKEN and residual_error < _BROKEN):
        _warn_of_breakdown(name)
        return None
    matrix = r_factor.matrix.copy()
    matrix[:rank] = turn @ matrix[:rank]
    matrix[:rank, columns] = own[:rank]
    matrix[rank, -2] = math.copysign(own[rank, rank], matrix[rank, -2]) if resid_norm else 0.0
    solution = solve(replace(r_factor, matrix=matrix), _coefficients(own, solver))
    if not np.isfinite(solution.working).all():
        _warn_of_breakdown(name)
        return None
    bounds, sizes = rounding_errors(reference, from_gram)
    differences = np.abs(solution.params - reference.params)[r_factor.independent]
    own_errors = differences > _MARGIN * bounds
    losses = [0.0, *differences[own_errors] / np.maximum(sizes, bounds)[own_errors].clip(1e-300)]
    if covariance_error > _MARGIN * EPS * condition(r_factor):
        losses.append(covariance_error)
    size = r_factor.lengths[-1] + norm(r_factor.lengths[:-1] * reference.working)
    if residual_error * resid_norm > _MARGIN * EPS * size:
        losses.append(residual_error)
    if (loss := max(losses)) > TOLERATED:
        warn(
            f"The {name!r} solver kept only about {max(-math.log10(loss), 0):.0f} digits on these "
            "data, which are ill-conditioned or fit almost exactly. Use solver='qr' or the default."
        )
    return solution


def _warn_of_breakdown(name: str) -> None:
    warn(
        f"The {name!r} solver broke down: its answer does not match these data, which may be too "
        "ill-conditioned for it or fit too exactly. The results are those of solver='qr'."
    )


def _coefficients(triangle: Array, solver: Any) -> Array:
    if not hasattr(solver, "solve") or len(triangle) == 1:
        return back_substitute(triangle[:-1, :-1], triangle[:-1, -1])
    scales = power_of_two(norms(triangle))
    try:
        found = np.asarray(solver.solve(triangle / scales), dtype=float).ravel()
    except np.linalg.LinAlgError:
        found = np.full(len(triangle) - 1, np.nan)
    if len(found) != len(triangle) - 1:
        raise BetahatError(
            f"The solver's solve() returned {len(found)} numbers; it must return "
            f"{len(triangle) - 1}, one for each column of its triangle but the last."
        )
    return np.asarray(found * scales[-1] / scales[:-1])
