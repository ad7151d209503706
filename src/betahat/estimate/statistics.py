"""The statistics of a fit that follow from its R factor."""

import math
from dataclasses import dataclass, field

import numpy as np

from betahat.absorb.effects import Absorbed
from betahat.arrays import Array, norm
from betahat.design.spec import Design
from betahat.estimate.r_factor import RFactor
from betahat.estimate.reduction import Totals
from betahat.estimate.solution import Solution
from betahat.lazy import lazy


@dataclass(frozen=True, eq=False)
class Statistics:
    """The part of a `Model` that needs neither its rows nor its covariance.

    Attributes
    ----------
    design : Design
    solution : Solution
    totals : Totals
    absorbed : Absorbed or None
        The factors right of the bar. With them, the design has only the terms left of it and no
        intercept, and the solution is that of the regression within the factors.
    """

    design: Design
    solution: Solution
    totals: Totals
    absorbed: Absorbed | None = field(default=None, kw_only=True)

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
    def rank(self) -> int:
        """The free coefficients, absorbed ones included."""
        return self.solution.rank + (0 if self.absorbed is None else self.absorbed.rank)

    @property
    def df_resid(self) -> int:
        return self.totals.nobs - self.rank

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
        return self.absorbed is not None or self.r_factor.spans_constant(self.solution.directions)

    @property
    def df_model(self) -> int:
        return self.rank - 1 if self.has_constant else self.rank

    @lazy
    def centred_length(self) -> float:
        """The root of the centred total sum of squares."""
        if self.absorbed is None:
            length = norm(self.r_factor.centred(self.r_factor.response))
        else:
            length = norm(self.absorbed.centred[:, -1])
        return 0.0 if length <= 2e-16 * self.uncentred_length else length

    @property
    def uncentred_length(self) -> float:
        """The root of the response's sum of squares about zero."""
        if self.absorbed is None:
            return self.r_factor.uncentred_length
        return norm(self.pooled[:, -2])

    @property
    def pooled(self) -> Array:
        """A root of the cross-products of the user's columns, the response and the constant.

        Unlike the R factor, it has nothing absorbed.
        """
        if self.absorbed is None:
            return np.column_stack([self.r_factor.original, self.r_factor.ones])
        return np.column_stack([self.absorbed.original(self.design), self.absorbed.pooled[:, -1]])

    @property
    def total_length(self) -> float:
        """The root of the total sum of squares that R² is a share of."""
        return self.centred_length if self.has_constant else self.uncentred_length

    @lazy
    def explained(self) -> Array:
        """What the model adds to the constant, if it has one, in the R factor's rows."""
        r_factor = self.r_factor
        response = (
            r_factor.centred(r_factor.response) if self.has_constant else r_factor.original[:, -1]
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
        if self.df_resid <= 0:
            return math.nan
        return 1 - (1 - self.rsquared) * (self.df_model + self.df_resid) / self.df_resid

    @property
    def llf(self) -> float:
        return self.totals.log_likelihood(self.solution.resid_norm)

    @property
    def aic(self) -> float:
        return 2 * self.rank - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.totals.nobs) * self.rank - 2 * self.llf
