"""``fit_regularized``, with statsmodels' scaling of the penalty."""

from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.compat.model_arrays import ModelArrays
from betahat.compat.pickling import Pickled, restore, state_of
from betahat.compat.prediction import new_rows
from betahat.errors import BetahatError
from betahat.inference.elastic_net import elastic_net
from betahat.storage.sections import State


def fit(model: ModelArrays, alpha: Any, l1_share: float) -> "RegularizedResults":
    data = model.data
    if (
        np.shape(alpha) not in ((), (len(data.xnames),))
        or np.min(alpha) < 0
        or not 0 <= l1_share <= 1
    ):
        raise BetahatError(
            "alpha must be a penalty of 0 or more, or one for each coefficient, and L1_wt must lie "
            "from 0 to 1."
        )
    sigma = model.sigma
    total = (
        model.nobs if sigma is None else np.sum(1 / (sigma.diagonal() if sigma.ndim > 1 else sigma))
    )
    penalties = data._view.to_design(np.broadcast_to(alpha, len(data.xnames))) * total
    params = elastic_net(data._fitted, penalties * l1_share, penalties * (1 - l1_share))
    # statsmodels gives the ridge of an OLS as plain arrays.
    labelled = model._labelled and (l1_share > 0 or type(model).__name__ != "OLS")
    return RegularizedResults(model, params[data._view.order], labelled)


class RegularizedResults(Pickled, kind="regularized"):
    """Penalised coefficients, which have no standard errors."""

    converged = True

    def __init__(self, model: ModelArrays, params: Array, labelled: bool) -> None:
        self.model, self._params, self._labelled = model, params, labelled

    @property
    def params(self) -> Any:
        values = self._params.copy()
        return pd.Series(values, self.model.data._index()) if self._labelled else values

    @property
    def fittedvalues(self) -> Any:
        values = self.predict()
        return pd.Series(values, self.model.data.row_labels) if self._labelled else values

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """As `RegressionResults.predict`."""
        if exog is None:
            return self.model.predict(self._params)
        new = new_rows(self.model.data, exog, transform)
        values = new.matrix() @ self.model.data._view.to_design(self._params) + new.offset()
        return values if new.labels is None else pd.Series(values, new.labels)

    def _state(self) -> State:
        return {"model": state_of(self.model), "params": self._params, "labelled": self._labelled}

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(restore(state["model"]), state["params"], state["labelled"])
