"""`Estimate`: all that the shared analysis sees of a fit.

Every kind of fit ends in a least-squares problem, once its rows are weighted, projected or
whitened. So every kind has a `Solution`: coefficients, what is estimable, any restrictions, and
the R factor whose cross-products are the information. A kind subclasses `Estimate`, adds its own
fields, and overrides the methods of the first group below where least squares' answer is not its
own. docs/architecture.md has an example.
"""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from betahat.core.error_models import Classical, Covariance, ErrorModel
from betahat.core.link import Link, link_in_formula
from betahat.core.reduction import Totals
from betahat.core.solution import RFactor, Solution
from betahat.errors import ModelError, require_choice, warn
from betahat.inputs.design import blocks, centering
from betahat.inputs.design.cells import Occupied
from betahat.inputs.design.reference_values import find_reference_values, take_means
from betahat.inputs.design.rows import Rows, add_groupings, encode_new
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import Chunked, InMemory
from betahat.lazy import lazy
from betahat.numerics.arrays import Array

if TYPE_CHECKING:
    from betahat.core.absorbing.effects import Absorbed
    from betahat.core.saving.fields import Fields


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model of any kind. It never changes: `dataclasses.replace` makes the next."""

    design: Design
    solution: Solution
    totals: Totals
    solver: str
    occupied: Occupied  # for the factors of each highest interaction, which cells have rows
    sample: InMemory | Chunked | None  # None once the model has been saved
    _: KW_ONLY
    # The factors right of the bar. With them the design has only the terms left of it and no
    # intercept, and the solution is that of the regression within the factors.
    absorbed: "Absorbed | None" = None
    covariance: Covariance | None = None  # a robust one, which replaces `model_errors`
    unrestricted: Self | None = None  # the model that a restricted one came from
    notes: tuple[str, ...] = ()  # they go under the summary
    stored_reference_values: dict[str, Array] | None = None  # where the rows are not in memory

    @classmethod
    def extending(cls, base: "Estimate", **changes: Any) -> Self:
        """A model of this kind, with the shared fields of another."""
        shared = {name: getattr(base, name) for name in Estimate.__dataclass_fields__}
        return cls(**shared | changes)

    # What a kind may override.

    @classmethod
    def saved_fields(cls) -> "Fields":
        """How each field that the kind adds is saved. The sizes "p" and "rank" are known."""
        return {}

    def check_saved(self) -> None:
        """Raise `DamageError` if the fields of a file, each sound, do not fit together."""

    def model_errors(self) -> ErrorModel:
        """The covariance and df that the model itself implies."""
        return Classical(self.sigma, self.df_resid)

    @property
    def link(self) -> Link | None:
        """From the linear predictor to the mean; None is the identity."""
        return None

    def undefined_reason(self) -> str | None:
        """Why there are no tests, if there are none."""
        return None

    def footer(self, digits: int) -> dict[str, str]:
        """The statistics under the model's column in `model_table`, by their labels."""
        return {}

    def caveats(self) -> list[str]:
        """Footnotes to those, with ``{}`` for the labels of the models that they concern."""
        return []

    def measured_rows(self, what: str) -> Rows:
        """The rows that have fitted values and residuals."""
        return self.rows(what)

    def new_rows(self, new: Any) -> Rows:
        """The complete rows of a table, with all that `linear_predictor` reads."""
        rows = encode_new(self.design, new)
        if self.absorbed is not None:
            add_groupings(rows, self.absorbed.specs)
        return rows

    def fitted(self, rows: Rows) -> Array:
        """The means of rows that were fitted."""
        values = self.linear_predictor(rows)
        return values if self.link is None else self.link.invert(values)[0]

    @property
    def residual_name(self) -> str:
        """What a plot calls those of `residuals_of`."""
        return "Residuals"

    def observation_sd(self) -> float | None:
        """Of one new observation of unit weight about its mean, if that gives it an interval."""
        return None

    def scored(self, rows: Rows) -> tuple[Rows, Array]:
        """Rows and residuals whose products, once the rows are whitened, are the scores."""
        return rows, self.whitened_residuals(rows)

    def instrumented_blocks(self, rows: Rows) -> Iterator[tuple[slice, Array]] | None:
        """Unweighted blocks of the columns in the scores, unless they are `column_blocks`."""
        return None

    def sandwich_df(self, df: int) -> float:
        """The df of tests under a robust covariance, for which least squares would have ``df``."""
        return df

    def cluster_correction(self, columns: int) -> float:
        """What multiplies a clustered covariance beside G / (G - 1), for so many coefficients."""
        return (self.totals.nobs - 1) / (self.totals.nobs - columns)

    def with_solution(self, solution: Solution) -> Self:
        """The model at the solution of its R factor under other restrictions."""
        return replace(self, solution=solution, covariance=None)

    def linear_predictor(self, rows: Rows, working: Array | None = None) -> Array:
        """With any offset, at the model's working coefficients or at others."""
        values = self.working_fit(rows, self.solution.working if working is None else working)
        values += centering.response_center(self.design, self.response)
        return values if rows.offset is None else values + rows.offset

    def residuals_of(self, rows: Rows) -> Array:
        """Observed less fitted, unweighted."""
        centered = rows.target(self.response) - centering.response_center(
            self.design, self.response
        )
        centered -= self.working_fit(rows, self.solution.working)
        return centered if self.solution.resid_norm else np.zeros(rows.size)

    # What follows for every kind.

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
    def absorbed_columns(self) -> list[str]:
        """The aliased columns that the absorbed effects account for on their own."""
        if self.absorbed is None:
            return []
        r_factor, names = self.r_factor, self.design.layout.names
        return [names[j] for j in self.solution.aliased if not r_factor.matrix[:, j].any()]

    @property
    def rank(self) -> int:
        """The free coefficients, absorbed ones included."""
        return self.solution.rank + (0 if self.absorbed is None else self.absorbed.rank)

    @property
    def df_resid(self) -> int:
        return self.totals.nobs - self.rank

    @property
    def sigma(self) -> float:
        return (
            self.solution.resid_norm / math.sqrt(self.df_resid) if self.df_resid > 0 else math.nan
        )

    @property
    def pooled(self) -> Array:
        """A root of the cross-products of the user's columns, the response and the constant.

        Unlike the R factor, it has nothing absorbed.
        """
        if self.absorbed is None:
            return np.column_stack([self.r_factor.original, self.r_factor.ones])
        return np.column_stack([self.absorbed.original(self.design), self.absorbed.pooled[:, -1]])

    @lazy
    def error_model(self) -> ErrorModel:
        if self.covariance is None:
            return self.model_errors()
        return self.covariance.error_model(self.negligible_std_error)

    @lazy
    def negligible_std_error(self) -> float:
        """A robust standard error under this, per unit of length, is only rounding."""
        return min(1e-13 * float(self.r_factor.lengths[-1]), 1e-4 * self.sigma)

    @lazy
    def std_errors(self) -> Array:
        errors = self.error_model.std_errors_of(self.solution.cov_root_params)
        errors[self.solution.aliased] = np.nan
        return errors

    def params_covariance(self) -> Array:
        scales, products = self.error_model.scaled_covariance_of(self.solution.cov_root_params)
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

    @lazy
    def reference_values(self) -> dict[str, Array]:
        """Where the numeric variables stand for marginal means."""
        if self.stored_reference_values is not None:
            return self.stored_reference_values
        return find_reference_values(
            self.design, take_means(self.design, self.rows("A marginal mean"))
        )

    def link_for(self, scale: str) -> Link | None:
        """For the argument ``scale=`` of means and comparisons; None if nothing is to be undone."""
        require_choice("scale", scale, ("model", "response"))
        return None if scale == "model" else self.link or link_in_formula(self.design)

    def column_blocks(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        """Unweighted blocks of the working columns, less any absorbed effects on them."""
        if self.absorbed is None:
            return blocks.design_blocks(self.design, rows)
        return self.absorbed.within_blocks(self.design, rows)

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

    def whitened_residuals(self, rows: Rows) -> Array:
        """Residuals of equal variance; each stands once, whatever its count."""
        residuals = self.residuals_of(rows)
        return blocks.whiten(rows, residuals[:, None], slice(None))[:, 0]

    def require_no_inequalities(self, what: str) -> None:
        if self.solution.inequalities is not None:
            raise ModelError(
                f"{what} does not apply under inequalities: the data decide which of them bind, so "
                "the statistic follows a mixture of distributions and not F. To test a sign, use "
                "t_test() with alternative= on the unrestricted fit."
            )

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


Kind = TypeVar("Kind", bound=Estimate)
