"""statsmodels' regression results, over a `Fit`."""

import os
import pickle
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.compat import summary
from betahat.compat.contrasts import adjusted_p_values
from betahat.compat.covariances import Chosen, choose_covariance, read_labels
from betahat.compat.estimates import Comparing, Hypotheses, estimate_combinations
from betahat.compat.influence import OLSInfluence
from betahat.compat.prediction import PredictionResults, new_rows
from betahat.compat.summary import FrameSummary
from betahat.compat.tables import Summary, restore, state_of
from betahat.core.saving.fields import State
from betahat.core.saving.values import pack_all, unpack_all
from betahat.errors import DataError, warn
from betahat.inputs.design.blocks import design_matrix
from betahat.lazy import lazy
from betahat.models.linear import handover
from betahat.numerics.arrays import norms
from betahat.numerics.distributions import t_p_value
from betahat.numerics.householder import triangularise


class RegressionResults(Hypotheses, Comparing):
    """A fit under statsmodels' names and conventions. ``native`` is the `betahat.Fit`."""

    @property
    def _results(self) -> "RegressionResults":
        """With arrays in place of pandas objects, which statsmodels asks for by this name."""
        chosen = Chosen(self._fitted, self.cov_type, self.cov_kwds)
        return RegressionResults(self.model, chosen, self.use_t, labelled=False)

    @property
    def effects(self) -> Any:
        """Q'y, from which statsmodels' own ``anova_lm`` takes sequential sums of squares."""
        if self._fitted.totals.weighting != "none":
            warn("These sums of squares are weighted. statsmodels' Type 1 table ignores weights.")
        effects = self._fitted.r_factor.original[:, np.append(self._view.order, -1)]
        if self._fitted.aliased_names:
            return np.full(len(self._view.order), np.nan)
        return triangularise(effects)[:-1, -1]

    @property
    def n_groups(self) -> int | tuple[int, ...]:
        """The number of clusters, of each way if there are two."""
        if self.cov_kwds.get("groups") is None:
            raise AttributeError("Only a result whose cov_kwds has groups has n_groups.")
        ways = read_labels(self._fitted.rows("n_groups"), self.cov_kwds["groups"], "groups")
        counts = tuple(labels.nunique() for labels in ways)
        return counts if len(counts) > 1 else counts[0]

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "RegressionResults":
        """The fit under another covariance. As in statsmodels: arrays, and this ``use_t``."""
        use_t = self.use_t if use_t is None else use_t
        chosen = choose_covariance(self.model.data._fitted, cov_type, cov_kwds, use_t)
        return RegressionResults(self.model, chosen, use_t, labelled=False)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Predict from a table, or with ``transform=False`` from rows of the design matrix."""
        if exog is None:
            return np.asarray(self._results.fittedvalues)
        new = new_rows(self.model.data, exog, transform)
        return (
            new.predicted() if new.labels is None else pd.Series(new.predicted(), new.labels.view())
        )

    def get_prediction(
        self, exog: Any = None, transform: bool = True, weights: Any = None, row_labels: Any = None
    ) -> PredictionResults:
        """Predictions with errors and limits. ``weights`` are those of the new observations."""
        data = self.model.data
        index: Any
        if exog is None:
            rows, values, index = data._rows("get_prediction()"), self.predict(), data.row_labels
            matrix = design_matrix(self._fitted.design, rows)
            if weights is None:
                weights = (
                    self.model.weights
                    if rows.whitener is None
                    else 1 / norms(rows.whitener, axis=1) ** 2
                )
        else:
            new = new_rows(data, exog, transform)
            matrix, values, index = new.matrix(), new.predicted(), new.labels
            if new.table is not None and not (complete := ~np.isnan(matrix).any(axis=1)).all():
                if np.shape(weights) == complete.shape:
                    weights = np.asarray(weights)[complete]
                matrix, values, index = matrix[complete], values[complete], index[complete]
        weights = np.asarray(1.0 if weights is None else weights, dtype=float)
        if (weights.size > 1 and weights.shape != values.shape) or (weights < 0).any():
            raise DataError("weights must be one positive number, or one for each row to predict.")
        errors = estimate_combinations(self._fitted, matrix, None)[1]
        labels = index if row_labels is None else row_labels
        with np.errstate(divide="ignore"):  # a weight of zero is an infinite variance
            var_resid = self.scale / weights
        return PredictionResults(values, errors**2, var_resid, self.df_resid, self.use_t, labels)

    def get_influence(self) -> OLSInfluence:
        """Leverage, scaled residuals, and what deleting each row would change."""
        return OLSInfluence(self._results)

    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Any = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """t tests of the studentized residuals, adjusted for their number."""
        residuals = self.get_influence().resid_studentized_external
        p_values = t_p_value(residuals, self.df_resid - 1)
        adjusted = adjusted_p_values(p_values, method)
        columns = {"student_resid": residuals, "unadj_p": p_values, f"{method}(p)": adjusted}
        data = self.model.data
        index = np.asarray(data.row_labels if labels is None else labels)
        index = index if len(index) == len(residuals) else index[data._counted()]
        places = np.argsort(-np.abs(residuals)) if order else np.arange(len(residuals))
        return pd.DataFrame(columns, index).iloc[
            places if cutoff is None else places[adjusted[places] < cutoff]
        ]

    @lazy
    def _residual_tests(self) -> dict[str, float]:
        return summary.residual_tests(self._fitted)

    @property
    def diagn(self) -> dict[str, float]:
        """The numbers of the summary's last table."""
        return self._residual_tests | {
            "condno": self.condition_number,
            "mineigval": self.eigenvals[-1],
        }

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """statsmodels' three tables; with ``slim``, a shorter first one and no third."""
        return summary.summary(
            self, None if slim else self._residual_tests, yname, xname, title, alpha
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """The same, with DataFrames as ``tables``."""
        return summary.summary2(
            self, self._residual_tests, yname, xname, title, alpha, float_format
        )

    def to_statsmodels(self) -> Any:
        """A real statsmodels result with these numbers, for tools that check the type.

        Those are Stargazer, ``linear_reset``, ``linear_rainbow``, ``linear_harvey_collier``,
        ``recursive_olsresiduals``, ``compare_cox``, ``compare_j``, ``compare_encompassing``, and
        the added-variable, partial-residual and CERES plots. Aliased columns and rows of weight
        zero are left out. The result's pickle needs betahat if patsy alone would read the formula
        otherwise.
        """
        return self._handed_over("to_statsmodels()")

    def _handed_over(self, what: str) -> Any:
        settings = {"cov_type": self.cov_type, "cov_kwds": dict(self.cov_kwds), "use_t": self.use_t}
        theirs = self.model._to_statsmodels(what)
        return handover.statsmodels_result(
            theirs,
            self._fitted,
            self._view,
            self._fitted.params_covariance(),
            self._results,
            **settings,
        )

    def el_test(self, *arguments: Any, **keywords: Any) -> Any:
        """statsmodels' empirical-likelihood test, computed by statsmodels."""
        return self._handed_over("el_test()")._results.el_test(*arguments, **keywords)

    def conf_int_el(self, *arguments: Any, **keywords: Any) -> Any:
        """statsmodels' empirical-likelihood interval, computed by statsmodels."""
        return self._handed_over("conf_int_el()")._results.conf_int_el(*arguments, **keywords)

    def remove_data(self) -> None:
        """Let go of the rows. The estimates, the summary and prediction of new rows remain."""
        self._residual_tests  # noqa: B018 (computed while the rows are here)
        fitted, covariance = self._fitted, self._fitted.covariance
        variables = {
            name: replace(variable, spec=replace(variable.spec, fitted_probe=None))
            for name, variable in fitted.design.variables.items()
        }
        self._fitted = replace(
            fitted,
            design=replace(fitted.design, variables=variables),
            sample=None,
            covariance=covariance and covariance._replace(options={}),
            stored_reference_values=fitted.reference_values,
            stored_residuals=fitted.residual_summary,
        )
        self.model = self.model._holding(replace(self._fitted, covariance=None))
        self.cov_kwds = {
            key: x for key, x in self.cov_kwds.items() if key not in ("groups", "time")
        }
        vars(self).pop("_residuals", None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle to a path or an open file; with ``remove_data``, after `remove_data`."""
        if remove_data:
            self.remove_data()
        content = pickle.dumps(self)
        with _opened(fname, "wb") as file:
            file.write(content)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open what `save` wrote. A pickle can run any code, so open only files that you trust."""
        with _opened(fname, "rb") as file:
            return pickle.load(file)

    def __repr__(self) -> str:
        formula = self.model.data.formula or "arrays"
        return f"<betahat.compat results of {formula!r}; see summary(), or native>"

    def _state(self) -> State:
        cov_kwds = {
            key: np.asarray(x) if isinstance(x, pd.Series | pd.DataFrame) else x
            for key, x in self.cov_kwds.items()
        }
        return {
            "model": state_of(self.model._holding(self._fitted)),
            "cov_type": self.cov_type,
            "cov_kwds": pack_all(cov_kwds, True),
            "use_t": self.use_t,
            "labelled": self._labelled,
            "residual_tests": vars(self).get("_residual_tests"),
        }

    @classmethod
    def _restore(cls, state: State) -> Self:
        robust = restore(state["model"])
        fitted = robust.data._fitted
        model = robust._holding(replace(fitted, covariance=None))
        chosen = Chosen(fitted, state["cov_type"], unpack_all(state["cov_kwds"], True, {}))
        result = cls(model, chosen, state["use_t"], state["labelled"])
        if state["residual_tests"] is not None:
            result._residual_tests = state["residual_tests"]
        return result


def _opened(file: Any, mode: str) -> AbstractContextManager[Any]:
    return open(file, mode) if isinstance(file, str | os.PathLike) else nullcontext(file)
