"""statsmodels' ``OLSInfluence``, in closed form. Weighted fits use whitened residuals."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.analysis.plots import marks
from betahat.compat.estimates import Estimates
from betahat.compat.tables import Cell, SimpleTable, number, restore, state_of
from betahat.core.saving.fields import State
from betahat.core.saving.pickling import Pickled
from betahat.errors import BetahatError, require_choice, warn
from betahat.models.linear.diagnostics.influence import Deletion
from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import f_p_value, t_quantile
from betahat.output import canvas

_MOST_LABELS = 50


class OLSInfluence(Pickled):
    """What deleting each row would do. No row is refitted."""

    table_data: Array | None = None

    def __init__(self, results: Estimates) -> None:
        self.results, self.model_class = results, type(results.model)
        self._deletion = deletion = Deletion(results._fitted, "get_influence()")
        self._counted = results.model.data._counted()  # a row of weight zero has no influence
        self.nobs, self.k_vars = deletion.rows.size, len(results.model.exog_names)
        self.resid, self.scale = deletion.residuals.copy(), results.mse_resid
        self.hat_matrix_diag = deletion.leverage.copy()
        if deletion.leverage_one.any():
            warn(
                f"The leverage is 1 in {deletion.rows.name_rows(deletion.leverage_one)}, so the "
                "other measures are NaN there."
            )

    @property
    def endog(self) -> Array:
        return self.results.model.endog[self._counted]

    @property
    def exog(self) -> Array:
        return self.results.model.exog[self._counted]

    @property
    def hat_diag_factor(self) -> Array:
        return np.asarray(self._deletion.leverage / self._deletion.one_minus_h)

    @property
    def resid_press(self) -> Array:
        return np.asarray(self._deletion.residuals / self._deletion.one_minus_h)

    @property
    def ess_press(self) -> np.float64:
        return np.float64(np.sum(self.resid_press**2))

    @property
    def influence(self) -> Array:
        return np.asarray(self._deletion.residuals * self.hat_diag_factor)

    @property
    def resid_var(self) -> Array:
        return np.asarray(self.scale * self._deletion.one_minus_h)

    @property
    def resid_std(self) -> Array:
        return np.asarray(np.sqrt(self.resid_var))

    @property
    def resid_studentized_internal(self) -> Array:
        return self._deletion.standardized.copy()

    resid_studentized = resid_studentized_internal

    @property
    def resid_studentized_external(self) -> Array:
        return self._deletion.studentized.copy()

    def get_resid_studentized_external(self, sigma: Any = None) -> Array:
        """The residuals over their standard errors under ``sigma``, by default the fit's."""
        sigma = math.sqrt(self.scale) if sigma is None else sigma
        return ratio(self._deletion.residuals, sigma * np.sqrt(self._deletion.one_minus_h))

    @property
    def sigma2_not_obsi(self) -> Array:
        return np.asarray(self.scale * self._deletion.sigma_ratio**2)

    @property
    def cooks_distance(self) -> tuple[Array, Array]:
        """The distances, and their upper tails under F."""
        distances = self._deletion.cooks_d.copy()
        return distances, f_p_value(distances, self.results.model.rank, self.results.df_resid)

    def _with_cutoff(self, dffits: Array) -> tuple[Array, np.float64]:
        return dffits, np.float64(2 * math.sqrt(self.results.model.rank / self.nobs))

    @property
    def dffits(self) -> tuple[Array, np.float64]:
        """DFFITS and its usual cut-off."""
        return self._with_cutoff(self._deletion.dffits)

    @property
    def dffits_internal(self) -> tuple[Array, np.float64]:
        return self._with_cutoff(self._deletion.standardized * np.sqrt(self.hat_diag_factor))

    @property
    def dfbetas(self) -> Array:
        return np.asarray(self._deletion.dfbetas()[:, self.results._view.order])

    @property
    def dfbeta(self) -> Array:
        changes = self.results.model.pinv_wexog.T[self._counted] * self.resid_press[:, None]
        return np.where(np.isnan(self.results._params()), np.nan, changes)

    @property
    def params_not_obsi(self) -> Array:
        return np.asarray(self.results._params() - self.dfbeta)

    @property
    def cov_ratio(self) -> Array:
        return self._deletion.covratio

    @property
    def det_cov_params_not_obsi(self) -> Array:
        model = self.results.model
        variances = self.scale / model.wexog_singular_values[: model.rank] ** 2
        return np.asarray(self.cov_ratio * np.prod(variances))

    def summary_frame(self) -> pd.DataFrame:
        """DFBETAS and the main measures, by row."""
        columns = dict(
            zip((f"dfb_{name}" for name in self.results.model.exog_names), self.dfbetas.T)
        )
        columns |= {
            "cooks_d": self._deletion.cooks_d,
            "standard_resid": self._deletion.standardized,
            "hat_diag": self._deletion.leverage,
            "dffits_internal": self.dffits_internal[0],
            "student_resid": self._deletion.studentized,
            "dffits": self._deletion.dffits,
        }
        return pd.DataFrame(columns, self._deletion.rows.index())

    def summary_table(self, float_fmt: str = "%6.3f") -> SimpleTable:
        """The main measures as a printable table, whose numbers become ``table_data``."""
        columns = {
            "obs": np.arange(self.nobs),
            "endog": self.endog,
            "fitted value": self.results.fittedvalues[self._counted],
            "Cook's d": self._deletion.cooks_d,
            "student. residual": self._deletion.standardized,
            "hat diag": self._deletion.leverage,
            "dffits internal": self.dffits_internal[0],
            "ext.stud. residual": self._deletion.studentized,
            "dffits": self._deletion.dffits,
        }
        self.table_data = np.column_stack(list(columns.values()))
        rows = [
            [Cell(place), *(number(value, float_fmt.lstrip("%")) for value in row[1:])]
            for place, row in enumerate(self.table_data.tolist())
        ]
        return SimpleTable([list(map(Cell, columns)), *rows], True)

    def plot_influence(
        self,
        external: bool | None = None,
        alpha: float = 0.05,
        criterion: str = "cooks",
        size: float = 48,
        plot_alpha: float = 0.75,
        ax: Any = None,
    ) -> Any:
        """Studentized residuals against leverage, sized by Cook's distance or by DFFITS."""
        require_choice("criterion", criterion.lower(), ("cooks", "dffits"))
        deletion, model = self._deletion, self._deletion.model
        sizes = np.abs(deletion.cooks_d if criterion.lower() == "cooks" else deletion.dffits)
        residuals = deletion.studentized if external else deletion.standardized
        figure, ax = canvas.single(ax)
        areas = np.interp(sizes, [np.nanmin(sizes), np.nanmax(sizes)], [8**2, size**2])
        ax.scatter(deletion.leverage, residuals, s=areas, alpha=plot_alpha)
        extreme = np.abs(residuals) > t_quantile(alpha / 2, model.df_resid)
        extreme |= deletion.leverage > 2 * (model.df_model + 1) / self.nobs
        self._label(ax, deletion.leverage, residuals, sizes, extreme)
        canvas.describe(ax, "Influence plot", "Leverage", "Studentized residuals")
        return figure

    def plot_index(
        self,
        y_var: str = "cooks",
        threshold: Any = None,
        title: str | None = None,
        ax: Any = None,
        idx: int | None = None,
        **style: Any,
    ) -> Any:
        """A measure against the row's number, with labels on the rows beyond ``threshold``."""
        if y_var == "dfbeta":
            values, name = (
                self.dfbetas[:, idx or 0],
                f"DFBETAS of {self.results.model.exog_names[idx or 0]}",
            )
        else:
            measures = {
                "cook": self._deletion.cooks_d, "hat": self._deletion.leverage,
                "lever": self._deletion.leverage, "resid_stu": self._deletion.standardized,
            }  # fmt: skip
            known = [measure for start, measure in measures.items() if y_var.startswith(start)]
            values, name = known[0] if known else getattr(self, y_var), y_var
            values = values if known or idx is None else values[idx]
        if np.shape(values) != (self.nobs,):
            raise BetahatError(f"{y_var!r} is not one number per row. Choose a part with idx=.")
        figure, ax = canvas.single(ax)
        ax.scatter(places := np.arange(self.nobs), values, **style)
        least = -1.0 if threshold in (None, "all") else threshold
        self._label(ax, places, values, np.abs(values), np.abs(values) > least)
        canvas.describe(ax, canvas.plain(title or "Index plot"), "Observation", canvas.plain(name))
        return figure

    def _label(self, ax: Any, x: Array, y: Array, scores: Array, chosen: Array) -> None:
        count = min(int(chosen.sum()), _MOST_LABELS)
        marks.label_rows(ax, self._deletion.rows, x, y, np.where(chosen, scores, np.nan), count)

    def _state(self) -> State:
        return state_of(self.results)

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(restore(state))
