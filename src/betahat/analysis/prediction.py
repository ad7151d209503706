"""Predictions and their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from betahat.core.estimate import Estimate
from betahat.core.functions import estimable
from betahat.errors import DataError, ModelError, listing, require_alpha, require_choice, warn
from betahat.inputs.data.columns import numbers_of
from betahat.inputs.design.model_frame import option_column
from betahat.inputs.design.rows import Rows
from betahat.numerics.arrays import Array, norm, norms
from betahat.numerics.distributions import t_quantile

_NEGLIGIBLE = 1e-8


def rows_to_predict(model: Estimate, new: Any) -> Rows:
    if new is None:
        return model.measured_rows("Predicting without new data")
    return model.new_rows(new)


def in_place(rows: Rows, new: Any, values: Array) -> tuple[Array, "pd.Index[Any]"]:
    """Values with their index. New rows that were incomplete come back as NaN."""
    if new is None or rows.used_rows is None:
        return values, rows.index()
    full = np.full((rows.frame.size, *values.shape[1:]), np.nan)
    full[rows.used_rows] = values
    return full, rows.frame.index.view()


def predict(model: Estimate, new: Any, scale: str = "response") -> "pd.Series[float]":
    require_choice("scale", scale, ("model", "response"))
    rows = rows_to_predict(model, new)
    values = _predictions(model, rows, new)
    if model.link is not None and scale == "response":
        values = model.link.invert(values)[0]
    return pd.Series(*in_place(rows, new, values))


def predict_interval(
    model: Estimate, new: Any, kind: str, alpha: float, weights: Any, scale: str = "response"
) -> pd.DataFrame:
    require_choice("kind", kind, ("confidence", "prediction"))
    require_choice("scale", scale, ("model", "response"))
    require_alpha(alpha)
    model.require_one_absorbed("predict_interval()")
    if model.covariance is not None:
        model.require_unabsorbed(
            "predict_interval() under a robust covariance",
            "That covariance leaves out their effects; use the fit before robust().",
        )
    rows = rows_to_predict(model, new)
    values, (errors, df) = _predictions(model, rows, new), errors_of_rows(model, rows)
    if kind == "prediction":
        if (sd := model.observation_sd()) is None:
            raise ModelError(
                "A new observation of this model is not its mean plus a normal error, so it has no "
                "prediction interval. Use kind='confidence'."
            )
        errors = np.hypot(errors, sd / np.sqrt(_precision(model, rows, new, weights)))
    errors[np.isnan(values)] = np.nan
    if model.df_resid <= 0 and np.isnan(errors).all():
        warn("No residual degrees of freedom remain, so the intervals are NaN.")
    margins = errors * t_quantile(alpha / 2, df)
    table, index = in_place(
        rows, new, np.column_stack([values, errors, values - margins, values + margins])
    )
    frame = pd.DataFrame(table, index, ["estimate", "std_error", "lower", "upper"])
    return frame if model.link is None or scale == "model" else model.link.means(frame)


def errors_of_rows(model: Estimate, rows: Rows) -> tuple[Array, Array | float]:
    """The standard errors of the rows' linear predictors, and their df."""
    errors, root, dfs = np.empty(rows.size), model.solution.cov_root_working, []
    for part, block in model.column_blocks(rows):
        errors[part] = model.error_model.std_errors_of(coordinates := block @ root)
        dfs.append(model.error_model.df_of(coordinates))
    if model.absorbed is not None:
        # A level's mean response is uncorrelated with the coefficients.
        weights = model.absorbed.weights[0].take(model.absorbed.codes(rows)[0])
        unit = model.error_model.std_errors_of(np.ones((1, 1)))
        errors = np.hypot(errors, unit / np.sqrt(weights))
    return errors, np.hstack(dfs) if dfs and np.ndim(dfs[0]) else next(iter(dfs), np.nan)


def _predictions(model: Estimate, rows: Rows, new: Any) -> Array:
    values = model.linear_predictor(rows)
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
        for part, block in model.column_blocks(rows):
            unknown[part] &= ~_estimable(model, block)
        withdraw(
            unknown,
            "it is not estimable, as it involves an empty cell or breaks a dependence that held "
            "among the fitted columns",
        )
    return values


def _estimable(model: Estimate, block: Array) -> Array:
    if model.absorbed is None:
        return estimable(model.solution, block)
    # What the effects leave of a column is as inexact as the whole column.
    null, typical = model.solution.null, model.absorbed.lengths[:-1] / norm(model.r_factor.ones)
    rounding = _NEGLIGIBLE * (np.abs(block) + typical) @ np.abs(null)
    return np.asarray((np.abs(block @ null) <= rounding).all(axis=1))


def _precision(model: Estimate, rows: Rows, new: Any, weights: Any) -> Array | float:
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
