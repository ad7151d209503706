"""New rows in the forms that statsmodels takes, and its prediction results."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from betahat.analysis.prediction import in_place, predict
from betahat.compat.contrasts import scipy_distribution, t_matrix
from betahat.compat.data import ModelData, encode_frame
from betahat.compat.estimates import estimate_combinations
from betahat.core.saving.fields import State
from betahat.core.saving.pickling import Pickled
from betahat.core.saving.sample import index_state, restore_index
from betahat.errors import DataError, listing, warn
from betahat.inputs.data.frame import read_frame
from betahat.inputs.design.blocks import design_matrix
from betahat.inputs.design.model_frame import RowOptions
from betahat.inputs.design.rows import Rows, encode_new
from betahat.numerics.arrays import Array


class NewRows(NamedTuple):
    """m rows to predict: a table, rows of the design matrix, or both."""

    data: ModelData
    table: Any
    given: Array | None  # (m, p): in the design's order
    labels: "pd.Index[Any] | None"

    def _encoded(self) -> Rows:
        return encode_new(self.data._fitted.design, self.table)

    def matrix(self) -> Array:
        """In the design's order; NaN in the rows that lack a value."""
        if self.given is not None:
            return self.given
        rows, design = self._encoded(), self.data._fitted.design
        known = design_matrix(design, rows) if rows.size else np.empty((0, design.width))
        return in_place(rows, self.table, known)[0]

    def offset(self) -> Array | float:
        if self.given is not None or not self.data._fitted.design.offsets:
            return 0.0
        rows = self._encoded()
        return 0.0 if rows.offset is None else in_place(rows, self.table, rows.offset)[0]

    def predicted(self) -> Array:
        fitted = self.data._fitted
        if self.given is None:
            return predict(fitted, self.table).to_numpy(copy=True)
        values = estimate_combinations(fitted, self.given, None)[0]
        if (np.isnan(values) & ~np.isnan(self.given).any(axis=1)).any():
            warn("Some predictions are NaN: they depend on how the aliased columns are resolved.")
        return values


def new_rows(data: ModelData, exog: Any, transform: bool) -> NewRows:
    if transform and data.formula is not None:
        if isinstance(exog, list) and exog and isinstance(exog[0], dict):
            exog = pd.DataFrame(exog)
        if isinstance(exog, list | tuple | np.ndarray) and not getattr(
            getattr(exog, "dtype", None), "names", None
        ):
            raise DataError(
                "A model with a formula predicts from a DataFrame or a dict of its variables. For "
                "rows of the design matrix, pass transform=False."
            )
        if isinstance(exog, pd.Series):
            read = [variable.spec.all_columns() for variable in data._fitted.design.inputs.values()]
            is_column = (
                exog.name in data._fitted.design.kinds
                or any(exog.name in columns for columns in read)
                or ((data._translation.ready or not all(read)) and str(exog.name) in data.formula)
            )
            exog = (
                exog.to_frame() if is_column else pd.DataFrame([exog.to_dict()], [exog.name or 0])
            )
        frame = read_frame(table := data._translation.prepare(exog))
        return NewRows(data, table, _with_callers_vectors(data, table), frame.index)
    try:
        matrix = np.asarray(exog, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    width = len(data.xnames)
    matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 and width == 1 else np.atleast_2d(matrix)
    if matrix.shape[1:] != (width,):
        raise DataError(f"exog needs a column of numbers for each of {listing(data.xnames, 12)}.")
    labelled = isinstance(exog, pd.DataFrame) or (isinstance(exog, pd.Series) and width == 1)
    return NewRows(data, None, data._view.to_design(matrix), exog.index if labelled else None)


def _with_callers_vectors(data: ModelData, table: Any) -> Array | None:
    """The design matrix, if the formula spells out a vector such as ``df.x``.

    As in statsmodels, that vector stands whatever the table holds, so their rows must agree.
    """
    design, frame = data._fitted.design, read_frame(table)
    outside = [name for name, variable in design.inputs.items() if not variable.spec.all_columns()]
    if not outside or design.offsets:
        return None
    advice = "To predict other values, name the columns alone in the formula, as in y ~ x."
    if frame.size != data._rows("predict()").frame.size:
        raise DataError(f"New rows have no value for {listing(outside, quote=False)}. {advice}")
    warn(f"The values of {listing(outside, quote=False)} are the fit's, not the table's. {advice}")
    rows = encode_frame(design, design.inputs, frame, RowOptions())
    return in_place(rows, table, design_matrix(design, rows))[0]


@dataclass(eq=False, repr=False)
class PredictionResults(Pickled):
    """The predictions of m rows, with their variances.

    Attributes
    ----------
    predicted, var_pred : ndarray, (m,)
        The mean response, and its variance.
    var_resid : float, or ndarray, (m,)
        The variance of one observation's error.
    df : float
    use_t : bool
    row_labels : Index or None
    """

    predicted: Array
    var_pred: Array
    var_resid: Any
    df: float
    use_t: bool
    row_labels: Any

    @property
    def predicted_mean(self) -> Array:
        return self.predicted

    @property
    def var_pred_mean(self) -> Array:
        return self.var_pred

    @property
    def se_mean(self) -> Array:
        return np.asarray(np.sqrt(self.var_pred))

    se = se_mean

    @property
    def se_obs(self) -> Array:
        return np.asarray(np.sqrt(self.var_pred + self.var_resid))

    @property
    def dist(self) -> Any:
        return scipy_distribution("t" if self.use_t else "norm")

    @property
    def dist_args(self) -> tuple[float, ...]:
        return (self.df,) if self.use_t else ()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Limits for the mean response, or with ``obs`` for one new observation."""
        errors, df = self.se_obs if obs else self.se_mean, self.df if self.use_t else math.inf
        return t_matrix(self.predicted, errors, df, alpha)[:, -2:]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error, and both kinds of limits."""
        limits = [self.conf_int(obs, alpha) for obs in (False, True)]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(
            np.column_stack([self.predicted, self.se_mean, *limits]), self.row_labels, names
        )

    def _state(self) -> State:
        labels = None if self.row_labels is None else index_state(pd.Index(self.row_labels))
        return vars(self) | {"row_labels": labels}

    @classmethod
    def _restore(cls, state: State) -> Self:
        labels = state["row_labels"] and restore_index(state["row_labels"])
        return super()._restore(state | {"row_labels": labels})
