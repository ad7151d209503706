"""The record of a fitted model, with its covariance and what it makes of rows."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from betahat.arrays import Array, norm, norms, power_of_two
from betahat.design import blocks, centering
from betahat.design.reference_values import find_reference_values, take_means
from betahat.design.rows import Rows
from betahat.errors import ModelError, warn
from betahat.estimate.error_model import Classical, ErrorModel, Sandwich
from betahat.estimate.multiway import MultiwaySandwich
from betahat.estimate.sample import Chunked, InMemory
from betahat.estimate.statistics import Statistics
from betahat.formula.summaries import quantiles
from betahat.lazy import lazy


class Covariance(NamedTuple):
    """A robust covariance, which in the model's orthonormal basis is its own meat.

    Attributes
    ----------
    kind, label : str
    meat_root : ndarray, (rank, rank)
        H, where the meat is H H'.
    df : int
    options : dict
        The arguments that would compute it again.
    overlap_root : ndarray, (rank, rank), or None
        For clusters in several ways, N, where the meat is H H' - N N'.
    """

    kind: str
    label: str
    meat_root: Array
    df: int
    options: dict[str, object]
    overlap_root: Array | None = None


class ResidualSummary(NamedTuple):
    """What the summary shows of the residuals.

    Attributes
    ----------
    quartiles : ndarray, (5,)
    durbin_watson : float
    """

    quartiles: Array
    durbin_watson: float


@dataclass(frozen=True, eq=False)
class Model(Statistics):
    """A fitted model. Its first fields are those of `Statistics`.

    Attributes
    ----------
    solver : str
    occupied : dict of ndarray of bool
        For the factors of each highest interaction, which cells have rows.
    sample : InMemory, Chunked or None
        None once the model has been saved.
    covariance : Covariance or None
    unrestricted : Model or None
        The model that a restricted one came from.
    notes : tuple of str
        They go under the summary.
    steps : dict or None
        The plain record of a stepwise search.
    stored_reference_values : dict of ndarray, or None
    stored_residuals : ResidualSummary or None
        These two stand in where the rows are not in memory.
    given_errors : ErrorModel or None
        It replaces the one that the residuals give.
    """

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

    @lazy
    def within(self) -> "Model":
        """The regression within the absorbed factors: no constant, no rows, and the same df."""
        if self.absorbed is None:
            return self
        totals = self.totals._replace(nobs=self.totals.nobs - self.absorbed.rank)
        return replace(self, totals=totals, sample=None, absorbed=None)

    @property
    def df_inference(self) -> int:
        """The df of t and F tests, under an error model that has the same for all."""
        assert isinstance(self.error_model, Classical | Sandwich)
        return self.error_model.df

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

    @lazy
    def error_model(self) -> ErrorModel:
        if self.given_errors is not None:
            return self.given_errors
        if self.covariance is None:
            return Classical(self.sigma, self.df_resid)
        root, overlap, df = (
            self.covariance.meat_root,
            self.covariance.overlap_root,
            self.covariance.df,
        )
        if overlap is None:
            return Sandwich(root, df, self.negligible_std_error)
        return MultiwaySandwich(root, df, self.negligible_std_error, overlap)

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
        errors, loadings = self.error_model, self.solution.cov_root_params
        if isinstance(errors, MultiwaySandwich):
            scales, products = errors.scaled_covariance_of(loadings)
        else:
            cov_root = errors.cov_root_of(loadings)
            scales = power_of_two(norms(cov_root, axis=1))
            products = (scaled := cov_root / scales[:, None]) @ scaled.T
        powers = np.frexp(scales)[1] - 1
        with np.errstate(over="ignore"):
            covariance: Array = np.ldexp(products, np.add.outer(powers, powers))
        if np.isinf(covariance).any():
            warn(
                "Some covariances are beyond the largest floating-point number, and so infinite. "
                "bse has their roots; or divide the response by a power of ten."
            )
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
        if self.solution.restrictions is not None or self.solution.inequalities is not None:
            raise ModelError(
                f"{what} has no meaning under restrictions. Use the unrestricted fit, or test a "
                "hypothesis on this one with f_test()."
            )

    def require_unabsorbed(self, what: str, advice: str = "") -> None:
        if self.absorbed is not None:
            raise ModelError(
                f"{what} is not available with absorbed factors. "
                + (advice or "Write them as terms, with C(), if they have few enough levels.")
            )

    def require_one_absorbed(self, what: str, advice: str = "") -> None:
        """Leverage and the effects' variances are known only if at most one factor is absorbed."""
        if self.absorbed is not None and len(self.absorbed.names) > 1:
            raise ModelError(
                f"{what} is not available with several absorbed factors, as it needs the rows' "
                "leverage. " + (advice or "Absorb the largest, and write the others with C().")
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
            f"{what} needs every row in memory, and this model was fitted in chunks. Fit a "
            "table of all the rows or of a sample (DuckDB's df(), Polars' collect() and Arrow's "
            "to_table() give one), or use predict() on each chunk."
        )

    def working_fit(self, rows: Rows, working: Array) -> Array:
        """The fitted working response, with any absorbed effects that go with the coefficients."""
        values = blocks.multiply(self.design, rows, working)
        if self.absorbed is not None:
            values += self.absorbed.total_effect(rows, working)
        return values

    def within_times(self, rows: Rows, working: Array) -> Array:
        """The working columns, less any absorbed effects on them, times a vector."""
        values = blocks.multiply(self.design, rows, working)
        if self.absorbed is not None:
            values += self.absorbed.total_effect(rows, working, response=0.0)
        return values

    def predict(self, rows: Rows, working: Array | None = None) -> Array:
        values = self.working_fit(rows, self.solution.working if working is None else working)
        values += centering.response_centre(self.design, self.response)
        return values if rows.offset is None else values + rows.offset

    def residuals_of(self, rows: Rows) -> Array:
        """Observed less fitted, unweighted."""
        centred = rows.target(self.response) - centering.response_centre(self.design, self.response)
        centred -= self.working_fit(rows, self.solution.working)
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
