"""The part of a statsmodels model that shows its arrays and its likelihood."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.compat.data import ModelData
from betahat.compat.reading import Translation
from betahat.compat.sandwiches import basis_and_residuals
from betahat.core.saving.fields import State
from betahat.core.saving.pickling import Pickled, unpickle
from betahat.errors import DataError, listing, warn
from betahat.inputs.design import blocks
from betahat.lazy import lazy
from betahat.models.linear import handover
from betahat.models.linear.fit import Fit
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, norm


class ModelArrays(Pickled):
    """Arrays of rows are built on first use. Coefficients are in statsmodels' order."""

    data: ModelData
    _labelled: bool

    @property
    def formula(self) -> str:
        if self.data.formula is None:
            raise AttributeError("This model was made from arrays, and has no formula.")
        return self.data.formula

    @property
    def endog(self) -> Array:
        return self.data.endog

    @property
    def exog(self) -> Array:
        return self.data.exog

    @property
    def endog_names(self) -> str:
        return self.data.ynames

    @property
    def exog_names(self) -> list[str]:
        return self.data.xnames

    @property
    def nobs(self) -> float:
        return float(self.data._fitted.totals.nobs)

    @property
    def rank(self) -> int:
        return self.data._fitted.solution.rank

    @property
    def k_constant(self) -> int:
        return self.data.k_constant

    @property
    def df_model(self) -> float:
        return float(self.data._fitted.df_model)

    @property
    def df_resid(self) -> np.float64:
        return np.float64(self.data._fitted.df_resid)

    @property
    def weights(self) -> Array:
        rows = self.data._rows("weights")
        if rows.whitener is not None:
            raise AttributeError("A model with correlated errors has sigma, and no weights.")
        return np.ones(rows.size) if rows.weights is None else rows.weights.copy()

    @property
    def sigma(self) -> Array | None:
        rows = self.data._rows("sigma")
        if rows.whitener is not None:
            return np.asarray(rows.whitener @ rows.whitener.T)
        with np.errstate(divide="ignore"):
            return None if rows.weights is None else 1 / rows.weights

    @property
    def cholsigmainv(self) -> Array | None:
        rows = self.data._rows("cholsigmainv")
        if rows.whitener is not None:
            return self.whiten(np.eye(rows.size))
        return None if rows.weights is None else np.sqrt(rows.weights)

    def whiten(self, x: Any) -> Array:
        """Values for each row, transformed to have errors of equal variance."""
        values = np.array(x, dtype=float)
        block = values.reshape(len(values), -1)
        return blocks.whiten(self.data._rows("whiten()"), block, slice(None)).reshape(values.shape)

    @lazy
    def wendog(self) -> Array:
        return self.whiten(self.endog)

    @lazy
    def wexog(self) -> Array:
        return self.whiten(self.exog)

    @lazy
    def pinv_wexog(self) -> Array:
        inverse = np.zeros((len(self.exog_names), self.data._rows("pinv_wexog").size))
        basis = basis_and_residuals(self.data._fitted)[0]
        inverse[:, self.data._counted()] = self._cov_root() @ basis.T
        return inverse

    def _cov_root(self) -> Array:
        return np.asarray(self.data._fitted.solution.cov_root_params[self.data._view.order])

    @property
    def normalized_cov_params(self) -> Array:
        root = self._cov_root()
        root[self._aliased()] = np.nan
        return np.asarray(root @ root.T)

    @property
    def wexog_singular_values(self) -> Array:
        columns = self.data._fitted.r_factor.original[:, :-1]
        values = np.linalg.svd(columns, compute_uv=False)[: self.rank]
        return np.append(values, np.zeros(columns.shape[1] - self.rank))

    def _aliased(self) -> Array:
        return np.isin(self.data._view.order, self.data._fitted.solution.aliased)

    def _read_params(self, params: Any) -> Array:
        """The NaN of an aliased coefficient counts as zero."""
        values = np.empty(0) if isinstance(params, pd.DataFrame | dict) else np.array(params, float)
        if values.shape[:1] != (len(self.exog_names),):
            raise DataError(
                f"params must hold a coefficient for each of {listing(self.exog_names)}. To "
                "predict new rows, call fit().predict(new)."
            )
        values[self._aliased()] = np.nan_to_num(values[self._aliased()])
        return values

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Rows of a design matrix, by default the model's own, times coefficients."""
        values: Array = np.dot(self.exog if exog is None else exog, self._read_params(params))
        offset = self.data._rows("predict()").offset if exog is None else None
        return values if offset is None else values + offset

    def _at(self, params: Any, scale: float | None) -> tuple[Any, Array, float | None]:
        return self.data._fitted, self.data._view.to_design(self._read_params(params)), scale

    def loglike(self, params: Any, scale: float | None = None) -> np.float64:
        """The log-likelihood; without ``scale``, at the best error variance."""
        return np.float64(log_likelihood(*self._at(params, scale)))

    def score(self, params: Any, scale: float | None = None) -> Array:
        """The gradient of `loglike`."""
        return score(*self._at(params, scale))[self.data._view.order]

    def hessian(self, params: Any, scale: float | None = None) -> Array:
        """The second derivatives of `loglike`."""
        if scale is None:
            warn("Without scale=, statsmodels' hessian has half of the term in X'X; this is exact.")
        return self.data._view.square(hessian(*self._at(params, scale)))

    def hessian_factor(
        self, params: Any, scale: float | None = None, observed: bool = True
    ) -> Array:
        """Each row's weight in the Hessian."""
        return self.weights

    def get_distribution(
        self, params: Any, scale: float, exog: Any = None, dist_class: Any = None
    ) -> Any:
        """The response's distribution in each row, as a frozen one of ``scipy.stats``."""
        from scipy import stats

        return (dist_class or stats.norm)(loc=self.predict(params, exog), scale=np.sqrt(scale))

    def _to_statsmodels(self, what: str) -> Any:
        data = self.data
        data._rows(what)
        formula = data.formula if data._translation.ready else data._translation.formula
        theirs = handover.statsmodels_model(
            data._fitted, data._view, formula or "", data._translation.prepare, what
        )
        if not data._fitted.aliased_names:
            theirs.formula = data.formula or formula
            theirs.data.xnames, theirs.data.ynames = list(data.xnames), data.ynames
        return theirs

    def _holding(self, fitted: LinearModel) -> Self:
        """The same model, with another record of its fit."""
        model, data = type(self).__new__(type(self)), self.data
        model.data, model._labelled = (
            ModelData(fitted, data._translation, data.formula),
            self._labelled,
        )
        model.data.xnames, model.data.ynames = data.xnames, data.ynames
        return model

    def _state(self) -> State:
        data = self.data
        return {
            "fit": Fit(data._fitted).__reduce__()[1][0],
            "translation": data._translation.state(),
            "formula": data.formula,
            "xnames": list(data.xnames),
            "ynames": data.ynames,
            "labelled": self._labelled,
        }

    @classmethod
    def _restore(cls, state: State) -> Self:
        model, translation = cls.__new__(cls), Translation.restore(state["translation"])
        model.data = ModelData(unpickle(state["fit"])._model, translation, state["formula"])
        model.data.xnames, model.data.ynames = state["xnames"], state["ynames"]
        model._labelled = state["labelled"]
        return model


# The Gaussian log-likelihood at any coefficients, with its derivatives, from the R factor.
#
# `scale` is the errors' variance. If it is None, it takes its best value for those coefficients.


def _parts(model: LinearModel, params: Array, scale: float | None) -> tuple[Array, Array, float]:
    """The columns, the residuals and the variance, in the R factor's rows."""
    columns, response = model.r_factor.original[:, :-1], model.r_factor.original[:, -1]
    residuals = response - columns @ params
    return columns, residuals, norm(residuals) ** 2 / model.totals.nobs if scale is None else scale


def log_likelihood(model: LinearModel, params: Array, scale: float | None) -> float:
    _, residuals, variance = _parts(model, params, scale)
    constant = model.totals.log_weights - model.totals.nobs * math.log(2 * math.pi * variance)
    return (constant - norm(residuals) ** 2 / variance) / 2


def score(model: LinearModel, params: Array, scale: float | None) -> Array:
    columns, residuals, variance = _parts(model, params, scale)
    return np.asarray(residuals @ columns / variance)


def hessian(model: LinearModel, params: Array, scale: float | None) -> Array:
    columns, _, variance = _parts(model, params, scale)
    curvature: Array = -columns.T @ columns / variance
    if scale is None:
        slope = score(model, params, None)
        curvature += 2 * np.outer(slope, slope) / model.totals.nobs
    return curvature
