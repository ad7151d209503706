"""Reducing a table that is in memory."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from betahat.arrays import Array
from betahat.data.frame import read_frame, snapshot
from betahat.design import cautions
from betahat.design import schema as schemas
from betahat.design.model_frame import (
    ModelFrame,
    Specs,
    build_model_frame,
    columns_read,
    no_rows_error,
)
from betahat.design.probes import keep_probes, take_probes
from betahat.design.rows import Rows, encode
from betahat.errors import DataError, FormulaError
from betahat.estimate.prepare import FitInputs, Job, ReducerFor, Summary, bind
from betahat.estimate.sample import InMemory
from betahat.estimate.vectors import align_vectors


def reduce_frame(data: Any, job: Job, reducer_for: ReducerFor[Summary]) -> FitInputs[Summary]:
    bound = bind(job, read_frame(data))
    formula, specs, groupings = bound.formula, bound.specs, bound.groupings
    row_options = job.fit_options.row_options
    frame = snapshot(bound.frame, data, lambda: columns_read(specs, row_options, groupings))
    fit_options = align_vectors(job.fit_options, bound, frame)
    model_frame = build_model_frame(specs, frame, fit_options.row_options, groupings)
    try:
        if not model_frame.size or not all(spec.column for spec in (specs | groupings).values()):
            _learn(specs, groupings, model_frame)
        schema = schemas.infer_schema((*formula.responses, *formula.offsets), specs, model_frame)
        design = schemas.build_design(formula, specs, schema)
    except (DataError, FormulaError) as error:
        raise cautions.naming_lost_rows(error, _losses(model_frame)) from error.__cause__
    if model_frame.n_dropped:
        cautions.warn_of_lost_rows(_losses(model_frame))
    cautions.warn_of_labels(schema, bound.made_factors)
    rows = encode(design, design.variables, model_frame)
    if fit_options.sigma is not None:
        _set_covariance(rows, fit_options.sigma)
    reduction = reducer_for(formula)(design, rows)
    sample = InMemory(fit_options, bound.used, rows)
    return FitInputs(formula, design, reduction, sample, model_frame.n_dropped)


def _learn(specs: Specs, groupings: Specs, model_frame: ModelFrame) -> None:
    """The transforms' states and the probes, of which bare columns have none."""
    while model_frame.size and (stateful := schemas.unlearnt_transforms(specs)):
        for transform in stateful:
            schemas.learn_transform(transform, schemas.summarise_transform(transform, model_frame))
    model_frame.add_learnt(specs)
    if not model_frame.size:
        raise no_rows_error(model_frame.frame.size, model_frame.most_missing)
    for part in (specs, groupings):
        keep_probes(part, take_probes(part, model_frame))


def _losses(model_frame: ModelFrame) -> cautions.Losses:
    return cautions.Losses(model_frame.size, model_frame.n_dropped, *model_frame.most_missing)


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
