"""Reducing a table that is in memory."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from betahat.arrays import Array
from betahat.data.frame import Frame, read_frame, snapshot
from betahat.design import schema as schemas
from betahat.design.model_frame import (
    build_model_frame,
    columns_read,
    no_rows_error,
    require_column,
)
from betahat.design.rows import Rows, encode
from betahat.errors import DataError
from betahat.estimate.prepare import FitInputs, Job, ReducerFor, Summary, bind
from betahat.estimate.sample import FitOptions, InMemory


def reduce_frame(data: Any, job: Job, reducer_for: ReducerFor[Summary]) -> FitInputs[Summary]:
    formula, specs, groupings, frame, used = bind(job, read_frame(data))
    row_options = job.fit_options.row_options
    frame = snapshot(frame, data, lambda: columns_read(specs, row_options, groupings))
    fit_options = _aligned(job.fit_options, frame)
    model_frame = build_model_frame(specs, frame, fit_options.row_options, groupings)
    if not model_frame.size:
        raise no_rows_error(frame.size, model_frame.most_missing)
    while stateful := schemas.unlearnt_transforms(specs):
        for transform in stateful:
            schemas.learn_transform(transform, schemas.summarise_transform(transform, model_frame))
    model_frame.add_learnt(specs)
    schema = schemas.infer_schema((*formula.responses, *formula.offsets), specs, model_frame)
    design = schemas.build_design(formula, specs, schema)
    schemas.warn_of_labels(schema)
    rows = encode(design, design.variables, model_frame)
    if fit_options.sigma is not None:
        _set_covariance(rows, fit_options.sigma)
    reduction = reducer_for(formula)(design, rows)
    sample = InMemory(fit_options, used, rows)
    return FitInputs(formula, design, reduction, sample, model_frame.n_dropped)


def _aligned(fit_options: FitOptions, frame: Frame) -> FitOptions:
    """The options with their vectors as private arrays in the frame's order."""
    row_options, sigma = fit_options.row_options, fit_options.sigma
    vectors = {name: frame.align(vector, name) for name, vector in row_options.vectors.items()}
    if sigma is None and not vectors:
        return fit_options
    return fit_options._replace(
        row_options=row_options._replace(**vectors),
        sigma=None if sigma is None else _read_sigma(sigma, frame),
    )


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
