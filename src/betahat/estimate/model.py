"""The record of a fitted model, with the statistics that follow from its R factor."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from betahat.arrays import Array, norm
from betahat.design import blocks, centering
from betahat.design.reference_values import find_reference_values, take_means
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import ModelError
from betahat.estimate.error_model import Classical, ErrorModel, Sandwich
from betahat.estimate.r_factor import RFactor
from betahat.estimate.reduction import Totals
from betahat.estimate.sample import Chunked, InMemory
from betahat.estimate.solution import Solution
from betahat.formula.summaries import quantiles
from betahat.lazy import lazy


class Covariance(NamedTuple):
    """A robust covariance: H H' in the model's orthonormal basis, where H is ``meat_root``.

    ``options`` are the arguments that would compute it again.
    """

    kind: str
    label: str
    meat_root: Array
    df: int
    options: dict[str, object]


class ResidualSummary(NamedTuple):
    quartiles: Array
    durbin_watson: float


@dataclass(frozen=True, eq=False)
class Model:
    """``sample`` is None once the model has been saved; the two ``stored`` fields then stand in.

    ``unrestricted`` is the model that a restricted one came from. ``notes`` go under the summary.
    ``steps`` is the plain record of a stepwise search.
    """

    design: Design
    solution: Solution
    totals: Totals
    solver: str
    occupied: dict[tuple[str, ...], Array]
    sample: InMemory | Chunked | None
    covariance: Covariance | None = None
    unrestricted: "Model | None" = None
    notes: tuple[str, ...] = ()
    steps: dict[str, Any] | None = None
    stored_reference_values: dict[str, Array] | None = None
    stored_residuals: ResidualSummary | None = None
    given_errors: ErrorModel | None = None

    @property
    def r_factor(self) -> RFactor:
        return self.solution.r_factor

    @property
    def response(self) -> str:
        return self.design.responses[0]

    @property
    def aliased_names(self) -> list[str]:
        return [self.design.layout.names[column] for column in self.solution.aliased]

    @property
    def df_resid(self) -> int:
        return self.totals.nobs - self.solution.rank

    @property
    def df_inference(self) -> int:
        """The df of t and F tests."""
        return self.df_resid if self.covariance is None else self.covariance.df

    @property
    def ssr(self) -> float:
        return self.solution.resid_norm * self.solution.resid_norm

    @property
    def sigma(self) -> float:
        return (
            self.solution.resid_norm / math.sqrt(self.df_resid) if self.df_resid > 0 else math.nan
        )

    @lazy
    def has_constant(self) -> bool:
        """Whether the constant lies in the model's space, so that R² and F are centred."""
        return self.r_factor.spans_constant(self.solution.directions)

    @property
    def df_model(self) -> int:
        return self.solution.rank - self.has_constant

    @lazy
    def centred_length(self) -> float:
        """The root of the centred total sum of squares."""
        length = norm(self.r_factor.centred(self.r_factor.response))
        return 0.0 if length <= 2e-16 * self.r_factor.uncentred_length else length

    @property
    def total_length(self) -> float:
        """The root of the total sum of squares that R² is a share of."""
        return self.centred_length if self.has_constant else self.r_factor.uncentred_length

    @lazy
    def explained(self) -> Array:
        """What the model adds to the constant, if it has one, in the R factor's rows."""
        r_factor = self.r_factor
        response = (
            r_factor.centred(r_factor.response) if self.has_constant else r_factor.original[:, -1]
        )
        return response[: r_factor.rank] * bool(self.df_model and self.total_length)

    @property
    def ess(self) -> float:
        if self.solution.restrictions is not None:
            return self.total_length * self.total_length - self.ssr
        return norm(self.explained) * norm(self.explained)

    @property
    def rsquared(self) -> float:
        if not self.total_length:
            return math.nan
        if self.solution.restrictions is not None:
            return 1 - (self.solution.resid_norm / self.total_length) ** 2
        explained = norm(self.explained)
        return (explained / math.hypot(explained, self.solution.resid_norm)) ** 2

    @property
    def rsquared_adj(self) -> float:
        if self.df_resid <= 0:
            return math.nan
        return 1 - (1 - self.rsquared) * (self.totals.nobs - self.has_constant) / self.df_resid

    @property
    def llf(self) -> float:
        return self.totals.log_likelihood(self.solution.resid_norm)

    @property
    def aic(self) -> float:
        return 2 * self.solution.rank - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.totals.nobs) * self.solution.rank - 2 * self.llf

    @lazy
    def condition_number(self) -> float:
        """Of the weighted design as it stands, without the aliased columns."""
        if not self.r_factor.rank:
            return math.nan
        independent = self.r_factor.independent
        largest = np.linalg.norm(self.r_factor.original[:, independent], 2)
        # The inverse's norm keeps its digits where the least singular value would not.
        return float(
            largest * np.linalg.norm((self.unrestricted or self).solution.cov_root_params, 2)
        )

    @lazy
    def error_model(self) -> ErrorModel:
        if self.given_errors is not None:
            return self.given_errors
        if self.covariance is None:
            return Classical(self.sigma, self.df_resid)
        return Sandwich(self.covariance.meat_root, self.covariance.df, self.negligible_std_error)

    @lazy
    def negligible_std_error(self) -> float:
        """A robust standard error under this, per unit of loading, is only rounding."""
        return min(1e-13 * float(self.r_factor.lengths[-1]), 1e-4 * self.sigma)

    @lazy
    def std_errors(self) -> Array:
        errors = self.error_model.std_errors_of(self.solution.cov_root_params)
        errors[self.solution.aliased] = np.nan
        return errors

    def params_covariance(self) -> Array:
        cov_root = self.error_model.cov_root_of(self.solution.cov_root_params)
        covariance: Array = cov_root @ cov_root.T
        covariance[self.solution.aliased] = covariance[:, self.solution.aliased] = np.nan
        return covariance

    def undefined_reason(self) -> str | None:
        """Why there are no tests, if there are none."""
        if self.df_resid <= 0:
            return (
                "No residual degrees of freedom remain, so standard errors and tests are undefined."
            )
        if not self.solution.resid_norm:
            return "The fit is perfect, so tests and the likelihood are undefined."
        return None

    def require_unrestricted(self, what: str) -> None:
        if self.solution.restrictions is not None:
            raise ModelError(
                f"{what} has no meaning under restrictions. Use the unrestricted fit, or test a "
                "hypothesis on this one with f_test()."
            )

    def require_sample(self, what: str) -> InMemory | Chunked:
        if self.sample is None:
            raise ModelError(
                f"{what} needs the rows, which this saved model does not hold. Fit it again on the "
                "data, or use pickle, which keeps rows that were in memory."
            )
        return self.sample

    def rows(self, what: str) -> Rows:
        """The rows, or an error that says why ``what`` cannot have them."""
        sample = self.require_sample(what)
        if isinstance(sample, InMemory):
            return sample.rows
        raise ModelError(
            f"{what} needs every row in memory, and this model was fitted in chunks. Use "
            "predict() on each chunk, or fit a sample that fits in memory."
        )

    def predict(self, rows: Rows, working: Array | None = None) -> Array:
        values = blocks.multiply(
            self.design, rows, self.solution.working if working is None else working
        )
        values += centering.response_centre(self.design, self.response)
        return values if rows.offset is None else values + rows.offset

    def residuals_of(self, rows: Rows) -> Array:
        """Observed less fitted, unweighted."""
        centred = rows.target(self.response) - centering.response_centre(self.design, self.response)
        centred -= blocks.multiply(self.design, rows, self.solution.working)
        return centred if self.solution.resid_norm else np.zeros(rows.size)

    def whitened_residuals(self, rows: Rows) -> Array:
        """Residuals of equal variance; each stands once, whatever its count."""
        residuals = self.residuals_of(rows)
        return blocks.whiten(rows, residuals[:, None], slice(None))[:, 0]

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

    @lazy
    def reference_values(self) -> dict[str, Array]:
        """Where the numeric variables stand for marginal means."""
        if self.stored_reference_values is not None:
            return self.stored_reference_values
        return find_reference_values(
            self.design, take_means(self.design, self.rows("A marginal mean"))
        )
