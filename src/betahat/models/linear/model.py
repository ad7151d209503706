"""The record of a least-squares fit, with its statistics and its overall F test."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import qr

from betahat.core.estimate import Estimate
from betahat.core.functions import NO_TEST, Wald, wald_in_basis
from betahat.core.solution import Solution
from betahat.errors import ModelError
from betahat.inputs.design.rows import Rows
from betahat.inputs.formula.learning import quantiles
from betahat.inputs.sample import InMemory
from betahat.lazy import lazy
from betahat.numerics.arrays import Array, norm
from betahat.output import numbers


class ResidualSummary(NamedTuple):
    """What the summary shows of the residuals."""

    quartiles: Array  # (5,)
    durbin_watson: float


@dataclass(frozen=True, eq=False)
class LinearModel(Estimate):
    """A least-squares fit. Its statistics follow from its R factor."""

    steps: dict[str, Any] | None = None  # the plain record of a stepwise search
    stored_residuals: ResidualSummary | None = None  # where the rows are not in memory

    @classmethod
    def saved_fields(cls) -> Mapping[str, Any]:
        from betahat.models.linear import state

        return state.linear_fields(ResidualSummary)

    def check_saved(self) -> None:
        from betahat.models.linear import state

        state.check_agreement(self, self.stored_residuals)

    def footer(self, digits: int) -> dict[str, str]:
        shares = [self.rsquared, self.rsquared_adj, self.within.rsquared]
        plain, adjusted, within = (numbers.format_rounded([x], digits)[0] for x in shares)
        return {
            "R-squared": plain,
            "Adj. R-squared": adjusted,
            "Within R-squared": "" if self.absorbed is None else within,
            "Residual SE": numbers.format_number(self.sigma, digits + 1),
        }

    def caveats(self) -> list[str]:
        return [] if self.has_constant else ["R-squared is uncentred in {}."]

    def observation_sd(self) -> float:
        return self.sigma

    def with_solution(self, solution: Solution) -> Self:
        residuals = self.stored_residuals if solution.restrictions is None else None
        return replace(super().with_solution(solution), steps=None, stored_residuals=residuals)

    @property
    def ssr(self) -> float:
        return self.solution.resid_norm * self.solution.resid_norm

    @lazy
    def has_constant(self) -> bool:
        """Whether the constant lies in the model's space, so that R² and F are centred."""
        return self.absorbed is not None or self.r_factor.spans_constant(self.solution.directions)

    @property
    def df_model(self) -> int:
        return self.rank - 1 if self.has_constant else self.rank

    @lazy
    def centered_length(self) -> float:
        """The root of the centred total sum of squares."""
        if self.absorbed is None:
            length = norm(self.r_factor.centered(self.r_factor.response))
        else:
            length = norm(self.absorbed.centered[:, -1])
        return 0.0 if length <= 2e-16 * self.uncentered_length else length

    @property
    def uncentered_length(self) -> float:
        """The root of the response's sum of squares about zero."""
        if self.absorbed is None:
            return self.r_factor.uncentered_length
        return norm(self.pooled[:, -2])

    @property
    def total_length(self) -> float:
        """The root of the total sum of squares that R² is a share of."""
        return self.centered_length if self.has_constant else self.uncentered_length

    @lazy
    def explained(self) -> Array:
        """What the model adds to the constant, if it has one, in the R factor's rows."""
        r_factor = self.r_factor
        response = (
            r_factor.centered(r_factor.response) if self.has_constant else r_factor.original[:, -1]
        )
        explains = self.df_model and self.total_length
        return response[: r_factor.rank] if explains else np.zeros(r_factor.rank)

    @property
    def _explained_is_all(self) -> bool:
        """Whether `explained` and the residuals are orthogonal parts of the total."""
        return self.solution.restrictions is None and self.absorbed is None

    @property
    def ess(self) -> float:
        if not self._explained_is_all:
            return self.total_length * self.total_length - self.ssr
        return norm(self.explained) * norm(self.explained)

    @property
    def rsquared(self) -> float:
        if not self.total_length:
            return math.nan
        if not self._explained_is_all:
            return 1 - (self.solution.resid_norm / self.total_length) ** 2
        explained = norm(self.explained)
        return (explained / math.hypot(explained, self.solution.resid_norm)) ** 2

    @property
    def rsquared_adj(self) -> float:
        return adjusted_rsquared(self.rsquared, self.df_model, self.df_resid)

    @property
    def llf(self) -> float:
        return self.totals.log_likelihood(self.solution.resid_norm)

    @property
    def aic(self) -> float:
        return self.totals.criterion(self.solution.resid_norm, self.rank, 2.0)

    @property
    def bic(self) -> float:
        return self.totals.criterion(
            self.solution.resid_norm, self.rank, math.log(self.totals.nobs)
        )

    @lazy
    def within(self) -> "LinearModel":
        """The regression within the absorbed factors: no constant, no rows, and the same df."""
        if self.absorbed is None:
            return self
        totals = self.totals._replace(nobs=self.totals.nobs - self.absorbed.rank)
        return replace(self, totals=totals, sample=None, absorbed=None)

    @property
    def df_inference(self) -> int:
        """The df of t and F tests of all the coefficients."""
        return self.df_resid if self.covariance is None else int(self.covariance.df)

    @lazy
    def condition_number(self) -> float:
        """Of the weighted design as it stands, without the aliased columns."""
        self.require_unabsorbed("condition_number")
        if not self.r_factor.rank:
            return math.nan
        independent = self.r_factor.independent
        largest = np.linalg.norm(self.r_factor.original[:, independent], 2)
        # The inverse's norm keeps its digits where the least singular value would not.
        return float(
            largest * np.linalg.norm((self.unrestricted or self).solution.cov_root_params, 2)
        )

    def undefined_reason(self) -> str | None:
        """Why there are no tests, if there are none."""
        if self.df_resid <= 0:
            return (
                "No residual degrees of freedom remain, so standard errors and tests are undefined."
            )
        if not self.solution.resid_norm:
            return "The fit is perfect, so tests and the likelihood are undefined."
        return None

    @lazy
    def residual_summary(self) -> ResidualSummary | None:
        if not isinstance(self.sample, InMemory):
            return self.stored_residuals
        return self._summarise(self.sample.rows)

    def _summarise(self, rows: Rows) -> ResidualSummary:
        residuals, places = self.whitened_residuals(rows), np.linspace(0, 1, 5)
        if rows.freq_weights is None:
            quartiles = np.quantile(residuals, places)
        else:
            order = np.argsort(residuals)
            quartiles = quantiles(residuals[order], rows.freq_weights[order], places)
        length = self.solution.resid_norm
        return ResidualSummary(
            quartiles, (norm(np.diff(residuals)) / length) ** 2 if length else math.nan
        )

    @property
    def durbin_watson(self) -> float:
        return (self.residual_summary or self._summarise(self.rows("durbin_watson"))).durbin_watson


def adjusted_rsquared(rsquared: float, df_model: int, df_resid: int) -> float:
    return 1 - (1 - rsquared) * (df_model + df_resid) / df_resid if df_resid > 0 else math.nan


def contains_null_model(model: LinearModel) -> bool:
    """Whether the model that the overall F test starts from obeys the restrictions."""
    model = model.within
    directions, r_factor = model.solution.directions, model.r_factor
    if directions is None:
        return True
    fitted = r_factor.columns @ model.solution.working
    if not model.has_constant:
        fitted = fitted + (r_factor.original[:, -1] - r_factor.response)[: r_factor.rank]
    return norm(fitted - directions @ (directions.T @ fitted)) <= 1e-11 * max(
        norm(fitted), model.total_length
    )


def _overall_f_with_effects(model: LinearModel) -> Wald:
    if model.covariance is not None:
        model.require_unabsorbed(
            "The overall F test under a robust covariance",
            "summary() tests the terms left of the bar together, and f_test() any of them.",
        )
    padded = np.zeros(model.df_model)
    padded[0] = model.total_length * math.sqrt(max(model.rsquared, 0.0))
    return wald_in_basis(model, None, padded)


def overall_f(model: LinearModel) -> Wald:
    model.require_no_inequalities("The overall F test")
    if not contains_null_model(model):
        raise ModelError(
            "The overall F test has no meaning here: a model without predictors breaks the "
            "restrictions. See restriction_test, or use f_test()."
        )
    if not model.df_model:
        return NO_TEST
    if model.absorbed is not None:
        return _overall_f_with_effects(model)
    directions, rank = model.solution.directions, model.r_factor.rank
    coordinates, ones = model.explained, model.r_factor.ones[:rank]
    if directions is not None:
        coordinates, ones = coordinates @ directions, ones @ directions
    if model.covariance is None:
        padded = np.zeros(model.df_model)
        padded[0] = norm(coordinates)
        return wald_in_basis(model, None, padded)
    basis = qr(ones[:, None])[0][:, 1:] if model.has_constant else np.eye(len(ones))
    return wald_in_basis(model, basis, coordinates @ basis)
