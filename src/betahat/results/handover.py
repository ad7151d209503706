"""A fit as real statsmodels objects, for tools that check the type."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.design.blocks import design_matrix
from betahat.design.patsy_info import design_info
from betahat.design.patsy_view import PatsyView, with_python_powers
from betahat.design.rows import Rows
from betahat.errors import ModelError, listing, warn
from betahat.estimate.model import Model


def import_statsmodels(module: str, what: str) -> Any:
    """A module of statsmodels, or an error that says that ``what`` needs it."""
    try:
        return importlib.import_module(f"statsmodels.{module}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{what} needs statsmodels (the extra 'statsmodels'). Install it with: "
            "pip install statsmodels",
            name=error.name,
        ) from error


def frame_of_rows(rows: Rows) -> pd.DataFrame:
    """All the data behind some rows."""
    return pd.DataFrame(dict(zip(rows.frame.names, rows.frame.arrays())), rows.frame.index)


def statsmodels_model(
    model: Model, view: PatsyView, formula: str, prepare: Callable[[Any], Any], what: str
) -> Any:
    """An OLS, WLS or GLS of the same rows and columns. ``prepare`` is as in `design_info`."""
    linear_model = import_statsmodels("regression.linear_model", what)
    design, rows = model.design, model.rows(what)
    _require_plain(model, what)
    copies = 1 if rows.freq_weights is None else rows.freq_weights.astype(int)
    places = np.repeat(np.arange(rows.size), copies)
    index = rows.index() if rows.freq_weights is None else rows.index()[places]
    columns = design_matrix(design, rows)[np.ix_(places, view.order)]
    exog = pd.DataFrame(columns, index, list(view.names), copy=False)
    endog = pd.DataFrame({view.label(model.response): rows.values[model.response][places]}, index)
    if not (estimated := _estimated(model, view)).all():
        warn(
            f"statsmodels cannot hold aliased columns, so {listing(model.aliased_names)} are left "
            "out, and the result has no formula: it predicts from rows of its own exog."
        )
        exog = exog.loc[:, estimated]
    if rows.whitener is not None:
        result = linear_model.GLS(endog, exog, sigma=rows.whitener @ rows.whitener.T)
    elif rows.weights is not None:
        result = linear_model.WLS(endog, exog, weights=rows.weights[places])
    else:
        result = linear_model.OLS(endog, exog)
    if estimated.all():
        # statsmodels reads the formula again when it is unpickled.
        result.formula, result.data.formula = formula, with_python_powers(formula)
        result.data.frame = frame_of_rows(rows)
        if any(variable.spec.stateful for variable in design.variables.values()):
            # There it learns centres and knots afresh, so it must see the rows that we saw.
            result.data.frame = result.data.frame.iloc[rows.pick(np.arange(rows.frame.size))]
        # statsmodels 0.15 renamed this attribute.
        spec = "model_spec" if "model_spec" in result._kwargs_allowed else "design_info"
        setattr(result.data, spec, design_info(design, view, rows, prepare))
    return result


def statsmodels_result(
    theirs: Any, model: Model, view: PatsyView, covariance: Array, **settings: Any
) -> Any:
    """The result of `statsmodels_model`, holding our coefficients and their covariance.

    ``settings`` become its attributes, such as ``cov_type`` and ``use_t``.
    """
    columns = view.order[_estimated(model, view)]
    theirs.df_model, theirs.df_resid = float(model.df_model), float(model.df_resid)
    with warnings.catch_warnings(action="ignore"):  # of a rank that its pseudo-inverse misjudges
        wrapped = theirs.fit()
    result, root = wrapped._results, model.solution.cov_root_params[columns]
    result.params, result.normalized_cov_params = model.solution.params[columns], root @ root.T
    if model.covariance is not None:
        result.cov_params_default = covariance[np.ix_(columns, columns)]
        if model.df_inference != model.df_resid:
            result.df_resid_inference = model.df_inference
    for name, value in settings.items():
        setattr(result, name, value)
    return wrapped


def _estimated(model: Model, view: PatsyView) -> Array:
    return np.isin(view.order, model.solution.aliased, invert=True)


def _require_plain(model: Model, what: str) -> None:
    model.require_unabsorbed(what)
    obstacles = {
        "restrictions. Use the unrestricted fit": model.solution.restrictions is not None
        or model.solution.inequalities is not None,
        "offsets. Subtract it from the response, as in I(y - z) ~ x": bool(model.design.offsets),
    }
    for obstacle, found in obstacles.items():
        if found:
            raise ModelError(f"{what} cannot serve this fit: statsmodels' OLS has no {obstacle}.")
