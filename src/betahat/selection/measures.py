"""A trial's statistics, as its `Model` would give them. Building one costs more than a step."""

import math

from betahat.estimate.model import Model
from betahat.lazy import lazy
from betahat.selection.chosen import narrowed
from betahat.selection.space import Trial

PERFECT = "Where the fit is perfect the likelihood is undefined, so AIC and BIC are NaN."


class Measures:
    def __init__(self, full: Model, trial: Trial) -> None:
        self.full, self.terms, self.rank = full, trial.terms, trial.rank
        # The full model's own residual may have been refined against the rows.
        self.resid_norm = full.solution.resid_norm if trial.terms.all() else trial.resid_norm
        self.nobs = full.totals.nobs
        self.df_resid = self.nobs - self.rank
        self.ssr = self.resid_norm * self.resid_norm

    def criterion(self, penalty: float) -> float:
        return penalty * self.rank - 2 * self.full.totals.log_likelihood(self.resid_norm)

    @property
    def aic(self) -> float:
        return self.criterion(2.0)

    @property
    def bic(self) -> float:
        return self.criterion(math.log(self.nobs))

    @property
    def cp(self) -> float:
        """Mallows' Cp, on the full model's error variance."""
        relative = self.resid_norm / self.full.sigma if self.full.sigma > 0 else math.nan
        return relative * relative - (self.nobs - 2 * self.rank)

    @lazy
    def has_constant(self) -> bool:
        if self.full.design.layout.has_intercept:
            return True
        return self.full.has_constant and narrowed(self.full, self.terms).has_constant

    @property
    def rsquared(self) -> float:
        full = self.full
        total = full.centred_length if self.has_constant else full.r_factor.uncentred_length
        return max(1 - (self.resid_norm / total) ** 2, 0.0) if total else math.nan

    @property
    def rsquared_adj(self) -> float:
        if self.df_resid <= 0:
            return math.nan
        df_total = self.nobs - 1 if self.has_constant else self.nobs
        return 1 - (1 - self.rsquared) * df_total / self.df_resid
