"""Reducing a table that is in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from betahat.arrays import Array
from betahat.data.frame import Frame, read_frame, snapshot
from betahat.design import survey as surveys
from betahat.design.rows import Rows, encode
from betahat.design.screen import RowChoice, columns_read, no_rows_error, require_column, screen
from betahat.errors import DataError
from betahat.estimate.prepare import NamedSolver, Reduced, bind
from betahat.estimate.reduction import reduce_rows
from betahat.estimate.sample import InMemory, Request


def reduce_frame(
    data: Any,
    text: str,
    request: Request,
    scope: Mapping[str, Any],
    several: bool,
    solver: NamedSolver,
) -> Reduced:
    formula, recipes, binder = bind(text, read_frame(data), request, scope, several, chunked=False)
    frame = snapshot(binder.frame, data, lambda: columns_read(recipes, request.choice))
    request = _aligned(request, frame)
    screened = screen(recipes, frame, request.choice)
    if not screened.size:
        raise no_rows_error(frame.size, screened.emptiest)
    while steps := surveys.unlearnt_steps(recipes):
        for step in steps:
            surveys.learn_step(step, surveys.summarise_step(step, screened))
    screened.add_learnt(recipes)
    survey = surveys.take_survey((*formula.responses, *formula.offsets), recipes, screened)
    design = surveys.build_design(formula, recipes, survey)
    surveys.warn_of_labels(survey)
    rows = encode(design, design.variables, screened)
    if request.sigma is not None:
        _set_covariance(rows, request.sigma)
    reduction = reduce_rows(design, rows, solver[1], screened.n_dropped)
    sample = InMemory(request, binder.used, rows)
    return Reduced(design, reduction, sample, solver)


def _aligned(request: Request, frame: Frame) -> Request:
    """The request with its vectors as private arrays in the frame's order."""
    choice = request.choice
    if request.sigma is None and all(
        option is None or isinstance(option, str) for option in choice[:3]
    ):
        return request
    weights, counts, subset = (
        option if option is None or isinstance(option, str) else frame.align(option, name)
        for option, name in zip(choice[:3], choice._fields)
    )
    sigma = None if request.sigma is None else _read_sigma(request.sigma, frame)
    return request._replace(choice=RowChoice(weights, counts, subset, choice.missing), sigma=sigma)


def _read_sigma(sigma: Any, frame: Frame) -> Array:
    if isinstance(sigma, str):
        require_column(frame, sigma, "sigma")
        sigma = frame.column(sigma).values
    if isinstance(sigma, pd.DataFrame):
        sigma = frame.align(sigma.T, "sigma").T[
            frame.align(pd.Series(range(len(sigma)), sigma.index), "sigma")
        ]
    try:
        values = np.asarray(
            frame.align(sigma.toarray() if hasattr(sigma, "toarray") else sigma, "sigma"),
            dtype=float,
        )
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, DataError) else DataError("sigma must hold numbers.")
        ) from None
    if values.shape not in ((frame.size,), (frame.size,) * 2):
        raise DataError(
            f"sigma has shape {values.shape}. Give a {frame.size} × {frame.size} matrix, or its "
            "diagonal as a vector."
        )
    return values


def _set_covariance(rows: Rows, sigma: Array) -> None:
    sigma = rows.pick(sigma) if sigma.ndim == 1 else rows.pick(rows.pick(sigma).T).T
    variances = sigma if sigma.ndim == 1 else sigma.diagonal()
    faulty = ~(np.isfinite(variances) & (variances > 0))
    if faulty.any():
        raise DataError(
            f"sigma is not positive definite: the variance in {rows.name_rows(faulty)} is not a "
            "positive number."
        )
    if np.count_nonzero(sigma) == len(variances):
        rows.weights = 1 / variances
        return
    scale = np.sqrt(variances)
    if not (np.abs(sigma - sigma.T) <= 1e-10 * np.outer(scale, scale)).all():
        raise DataError("sigma must be symmetric and finite, as a covariance matrix is.")
    lower, failed = lapack.dpotrf(sigma, lower=1)
    if failed or (lower.diagonal() < 1e-7 * scale).any():
        raise DataError(
            "sigma is not positive definite, so some combination of the errors has no variance. "
            "Check for correlations of 1 or more."
        )
    rows.whitener = lower
