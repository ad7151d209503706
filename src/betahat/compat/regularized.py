"""``fit_regularized``, with statsmodels' scaling of the penalty."""

from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.compat.model_arrays import ModelArrays
from betahat.compat.prediction import new_rows
from betahat.compat.tables import restore, state_of
from betahat.core.saving.fields import State
from betahat.core.saving.pickling import Pickled
from betahat.errors import BetahatError, ModelError
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, nonzero, norm, norms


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


class RegularizedResults(Pickled):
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


# The elastic net, from the R factor.
#
# It minimises |y - X b|² / 2 + Σ (l1 |b| + l2 b² / 2). The squares join X as further rows, which
# leaves a lasso. That is solved by an active-set search: the coefficient whose slope most exceeds
# its penalty enters; the active ones move towards their least-squares values under fixed signs; and
# one that reaches zero on the way leaves. Every step lowers the objective, so the search ends.


def elastic_net(model: LinearModel, l1: Array, l2: Array) -> Array:
    """The coefficients, for a penalty of each kind on each column as it stands."""
    original, width = model.r_factor.original, model.design.width
    columns = np.vstack([original[:, :-1], np.diag(np.sqrt(l2))])
    response, lengths = np.append(original[:, -1], np.zeros(width)), nonzero(norms(columns))
    columns, l1 = columns / lengths, l1 / lengths
    params, signs = np.zeros(width), np.zeros(width)
    for _ in range(100 * width + 1):
        slopes = (response - columns @ params) @ columns
        excess = np.where(signs == 0, np.abs(slopes) - l1, 0.0)
        if excess.max(initial=0.0) <= 1e-13 * norm(response):
            return np.asarray(params / lengths)
        signs[excess.argmax()] = np.sign(slopes[excess.argmax()])
        while not _advance(columns, response, l1, params, signs):
            pass
    raise ModelError("The penalised fit did not converge. Standardise the predictors.")


def _advance(columns: Array, response: Array, l1: Array, params: Array, signs: Array) -> bool:
    """Move ``params`` to the best point with these signs, or else until one leaves ``signs``."""
    active = np.flatnonzero(signs)
    if not len(active):
        return True
    left, sizes, right = np.linalg.svd(columns[:, active], full_matrices=False)
    pull, singular = right @ (l1 * signs)[active], sizes[-1] <= 1e-14 * sizes[0]
    if singular:  # along this direction only the penalty changes
        step = -np.copysign(1.0, pull[-1]) * right[-1]
    else:
        step = (response @ left - pull / sizes) / sizes @ right - params[active]
    shrinking = np.flatnonzero((step * signs[active] < 0) & (singular | (l1[active] > 0)))
    reach = -params[active[shrinking]] / step[shrinking]
    if not len(reach) or (reach.min() >= 1 and not singular):
        params[active] += step
        return True
    params[active] += reach.min() * step
    leaving = active[shrinking[reach.argmin()]]
    params[leaving] = signs[leaving] = 0.0
    return False
