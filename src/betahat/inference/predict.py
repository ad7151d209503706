"""Predictions and their intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array, norm, norms
from betahat.data.columns import numbers_of
from betahat.design import blocks
from betahat.design.groupings import Grouping, read_grouping
from betahat.design.model_frame import option_column
from betahat.design.probes import change_of_meaning
from betahat.design.rows import Rows, encode_new, require_columns
from betahat.errors import DataError, listing, require_alpha, require_choice, warn
from betahat.estimate.model import Model
from betahat.formula.other_rows import reads_other_rows
from betahat.formula.variable_spec import VariableSpec
from betahat.inference.distributions import t_quantile
from betahat.inference.linear import estimable

_NEGLIGIBLE = 1e-8


def rows_to_predict(model: Model, new: Any) -> Rows:
    if new is None:
        return model.rows("Predicting without new data")
    rows = encode_new(model.design, new)
    if model.absorbed is not None:
        for name, spec in model.absorbed.specs.items():
            rows.groupings[name] = _new_grouping(spec, rows)
    return rows


def _new_grouping(spec: VariableSpec, rows: Rows) -> Grouping:
    if not spec.all_columns():
        raise DataError(f"{spec.name} reads no column of the data, so new rows have no level.")
    require_columns(rows.frame, list(spec.all_columns()), {}, "The new data")
    if spec.column is None and reads_other_rows(spec, rows.frame, None):
        warn(
            f"{spec.name} depends on which rows it is computed with, and is computed afresh on "
            "the new rows. Use a ready column to keep the fitted meaning."
        )
    elif change := change_of_meaning(spec, rows.frame):
        warn(change)
    grouping = read_grouping(spec, rows.frame)
    return grouping._replace(codes=rows.pick(grouping.codes))


def in_place(rows: Rows, new: Any, values: Array) -> tuple[Array, "pd.Index[Any]"]:
    """Values with their index. New rows that were incomplete come back as NaN."""
    if new is None or rows.used_rows is None:
        return values, rows.index()
    full = np.full((rows.frame.size, *values.shape[1:]), np.nan)
    full[rows.used_rows] = values
    return full, rows.frame.index.view()


def predict(model: Model, new: Any) -> "pd.Series[float]":
    rows = rows_to_predict(model, new)
    return pd.Series(*in_place(rows, new, _estimates(model, rows, new)))


def predict_interval(model: Model, new: Any, kind: str, alpha: float, weights: Any) -> pd.DataFrame:
    require_choice("kind", kind, ("confidence", "prediction"))
    require_alpha(alpha)
    model.require_one_absorbed("predict_interval()")
    if model.covariance is not None:
        model.require_unabsorbed(
            "predict_interval() under a robust covariance",
            "That covariance leaves out their effects; use the fit before robust().",
        )
    rows = rows_to_predict(model, new)
    values, errors = _estimates(model, rows, new), _std_errors(model, rows)
    if kind == "prediction":
        errors = np.hypot(errors, model.sigma / np.sqrt(_precision(model, rows, new, weights)))
    errors[np.isnan(values)] = np.nan
    if model.df_resid <= 0:
        warn("No residual degrees of freedom remain, so the intervals are NaN.")
    margins = errors * t_quantile(alpha / 2, model.df_inference)
    table, index = in_place(
        rows, new, np.column_stack([values, errors, values - margins, values + margins])
    )
    return pd.DataFrame(table, index, ["estimate", "std_error", "lower", "upper"])


def _blocks(model: Model, rows: Rows) -> Iterator[tuple[slice, Array]]:
    if model.absorbed is None:
        return blocks.design_blocks(model.design, rows)
    return model.absorbed.within_blocks(model.design, rows)


def _std_errors(model: Model, rows: Rows) -> Array:
    errors, root = np.empty(rows.size), model.solution.cov_root_working
    for part, block in _blocks(model, rows):
        errors[part] = model.error_model.std_errors_of(block @ root)
    if model.absorbed is None:
        return errors
    # A level's mean response is uncorrelated with the coefficients.
    weights = model.absorbed.weights[0].take(model.absorbed.codes(rows)[0])
    return np.asarray(np.hypot(errors, model.sigma / np.sqrt(weights)))


def _estimates(model: Model, rows: Rows, new: Any) -> Array:
    values = model.predict(rows)
    if new is None:
        return values

    def withdraw(unknown: Array, reason: str) -> None:
        if unknown.any():
            values[unknown] = np.nan
            warn(f"The prediction is NaN in {rows.name_rows(unknown)}: {reason}.")

    if (absorbed := model.absorbed) is not None:
        for term, name, codes in zip(absorbed.levels.terms, absorbed.names, absorbed.codes(rows)):
            given = np.all([rows.groupings[variable].codes >= 0 for variable in term], axis=0)
            withdraw(given & (codes < 0), f"the fit has not seen that level of {name}")
        withdraw(
            ~absorbed.is_connected(rows) & ~np.isnan(values),
            f"those levels of {listing(absorbed.names, quote=False)} are not connected by the "
            "fitted rows (they lie in different components), so their sum is not estimable",
        )
    if model.solution.null.size:
        unknown = ~np.isnan(values)
        for part, block in _blocks(model, rows):
            unknown[part] &= ~_estimable(model, block)
        withdraw(
            unknown,
            "it is not estimable, as it involves an empty cell or breaks a dependence that held "
            "among the fitted columns",
        )
    return values


def _estimable(model: Model, block: Array) -> Array:
    if model.absorbed is None:
        return estimable(model.solution, block)
    # What the effects leave of a column is as inexact as the whole column.
    null, typical = model.solution.null, model.absorbed.lengths[:-1] / norm(model.r_factor.ones)
    rounding = _NEGLIGIBLE * (np.abs(block) + typical) @ np.abs(null)
    return np.asarray((np.abs(block @ null) <= rounding).all(axis=1))


def _precision(model: Model, rows: Rows, new: Any, weights: Any) -> Array | float:
    """The weight of each observation that is to be predicted."""
    if weights is None:
        if new is None and rows.whitener is not None:
            return np.asarray(norms(rows.whitener, axis=1) ** -2.0)
        if new is not None and model.totals.weighting != "none":
            warn(
                "The new rows are taken to have weight 1 (for gls, variance 1 on the scale of "
                "sigma). Pass weights= to say what they have."
            )
        return 1.0 if rows.weights is None else rows.weights
    if not isinstance(weights, str):
        weights = rows.align(
            np.full(rows.size, weights) if np.ndim(weights) == 0 else weights, "weights"
        )
    values = numbers_of(option_column(rows.frame, weights, "weights"))
    if values is None or values.ndim > 1 or (rows.pick(values) <= 0).any():
        raise DataError("The weights of rows to predict must be positive numbers.")
    return np.asarray(rows.pick(values))
