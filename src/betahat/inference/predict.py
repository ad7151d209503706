"""Predictions and their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array, norms
from betahat.data.columns import numbers_of
from betahat.design import blocks
from betahat.design.model_frame import option_column
from betahat.design.rows import Rows, encode_new
from betahat.errors import DataError, require_alpha, require_choice, warn
from betahat.estimate.model import Model
from betahat.inference.distributions import t_quantile
from betahat.inference.linear import estimable


def rows_to_predict(model: Model, new: Any) -> Rows:
    return (
        model.rows("Predicting without new data") if new is None else encode_new(model.design, new)
    )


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
    rows = rows_to_predict(model, new)
    values, errors = _estimates(model, rows, new), np.empty(rows.size)
    for part, block in blocks.design_blocks(model.design, rows):
        errors[part] = model.error_model.std_errors_of(block @ model.solution.cov_root_working)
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


def _estimates(model: Model, rows: Rows, new: Any) -> Array:
    values = model.predict(rows)
    if new is not None and model.solution.null.size:
        for part, block in blocks.design_blocks(model.design, rows):
            values[part][~estimable(model.solution, block)] = np.nan
        if (unknown := np.isnan(values)).any():
            warn(
                f"The prediction is NaN in {rows.name_rows(unknown)}: it is not estimable, as it "
                "involves an empty cell or breaks a dependence that held among the fitted columns."
            )
    return values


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
