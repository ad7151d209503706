"""Reducing a table that is in memory."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from betahat.arrays import Array
from betahat.data.columns import as_array
from betahat.data.frame import Frame, frame_of, read_frame, snapshot
from betahat.design import cautions
from betahat.design import schema as schemas
from betahat.design.model_frame import (
    ModelFrame,
    Specs,
    build_model_frame,
    columns_read,
    no_rows_error,
    require_column,
)
from betahat.design.probes import keep_probes, take_probes
from betahat.design.rows import Rows, encode
from betahat.design.schema import Schema
from betahat.errors import DataError
from betahat.estimate.prepare import FitInputs, Job, ReducerFor, Summary, bind
from betahat.estimate.sample import FitOptions, InMemory
from betahat.formula.parse import Formula


def reduce_frame(data: Any, job: Job, reducer_for: ReducerFor[Summary]) -> FitInputs[Summary]:
    formula, specs, groupings, frame, used, made_factors = bind(job, read_frame(data))
    row_options = job.fit_options.row_options
    frame = snapshot(frame, data, lambda: columns_read(specs, row_options, groupings))
    fit_options = _aligned(job.fit_options, frame, specs, groupings)
    model_frame = build_model_frame(specs, frame, fit_options.row_options, groupings)
    try:
        _learn(specs, model_frame)
        for part in (specs, groupings):
            keep_probes(part, take_probes(part, model_frame))
        schema = schemas.infer_schema((*formula.responses, *formula.offsets), specs, model_frame)
        design = schemas.build_design(formula, specs, schema)
    except DataError as error:
        raise cautions.naming_lost_rows(error, _losses(model_frame)) from error.__cause__
    cautions.warn_of_lost_rows(_losses(model_frame))
    cautions.warn_of_labels(schema, made_factors)
    rows = encode(design, design.variables, model_frame)
    if fit_options.sigma is not None:
        _set_covariance(rows, fit_options.sigma)
    reduction = reducer_for(formula)(design, rows)
    sample = InMemory(fit_options, used, rows)
    return FitInputs(formula, design, reduction, sample, model_frame.n_dropped)


def _learn(specs: Specs, model_frame: ModelFrame) -> None:
    while model_frame.size and (stateful := schemas.unlearnt_transforms(specs)):
        for transform in stateful:
            schemas.learn_transform(transform, schemas.summarise_transform(transform, model_frame))
    model_frame.add_learnt(specs)
    if not model_frame.size:
        raise no_rows_error(model_frame.frame.size, model_frame.most_missing)


def _losses(model_frame: ModelFrame) -> cautions.Losses:
    return cautions.Losses(model_frame.size, model_frame.n_dropped, *model_frame.most_missing)


def _aligned(fit_options: FitOptions, frame: Frame, specs: Specs, groupings: Specs) -> FitOptions:
    """The options with their vectors as private arrays in the frame's order."""
    row_options, sigma = fit_options.row_options, fit_options.sigma
    vectors, failures = {}, {}
    for name, vector in row_options.vectors.items():
        try:
            vectors[name] = frame.align(vector, name)
        except DataError as error:
            failures[name] = error
    if failures:  # they may come from a first fit, and lack just the rows that this one drops
        others = row_options._replace(**vectors, **dict.fromkeys(failures))
        used_rows = build_model_frame(specs, frame, others, groupings).used_rows
        for name, failure in failures.items():
            vectors[name] = _from_used_rows(row_options.vectors[name], frame, used_rows, failure)
    if sigma is None and not vectors:
        return fit_options
    return fit_options._replace(
        row_options=row_options._replace(**vectors),
        sigma=None if sigma is None else _read_sigma(sigma, frame),
    )


def _from_used_rows(vector: Any, frame: Frame, used_rows: Array | None, failure: DataError) -> Any:
    if used_rows is None:
        raise failure
    try:
        own = frame_of([], [], frame.index[used_rows]).align(vector, "")
    except DataError:
        raise failure from None
    return as_array(pd.DataFrame(own, used_rows).reindex(range(frame.size)).squeeze(axis=1))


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
