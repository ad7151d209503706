"""Ridge regression from the singular values of the stored R factor, scaled as MASS::lm.ridge."""

from typing import Any

import numpy as np

from betahat.arrays import Array, nonzero, norms, ratio
from betahat.errors import BetahatError, ModelError
from betahat.estimate.model import Model
from betahat.estimate.solution import to_params


class RidgeProblem:
    """The columns but the intercept, centred if there is one, each scaled to mean square 1."""

    def __init__(self, model: Model) -> None:
        model.require_unrestricted("Ridge regression")
        model.require_unabsorbed("Ridge regression")
        self.model, r_factor = model, model.r_factor
        self.skip = 1 if model.design.layout.has_intercept else 0
        if r_factor.rank <= self.skip:
            raise ModelError("Ridge regression needs a predictor that varies.")
        columns = r_factor.original[self.skip : r_factor.rank, self.skip :]
        self.scales = nonzero(norms(columns[:, :-1])) / np.sqrt(model.totals.nobs)
        left, self.values, self.right = np.linalg.svd(
            columns[:, :-1] / self.scales, full_matrices=False
        )
        self.effects = left.T @ columns[:, -1]

    def measures(self, penalties: Array) -> tuple[Array, Array]:
        """The effective df, and the root of the GCV score, of each penalty."""
        model, squares = self.model, self.values**2
        lost = penalties[:, None] / (squares + penalties[:, None])
        df = (squares / (squares + penalties[:, None])).sum(axis=1)
        length = np.hypot(model.solution.resid_norm, norms(lost * self.effects, axis=1))
        # MASS does not count the intercept. With no residual df its score then falls to zero as
        # the penalty does, and would always choose to interpolate.
        spare = model.df_resid + self.skip if model.df_resid else 0
        return df, ratio(length, spare + lost.sum(axis=1))

    def coefficients(self, penalty: float) -> tuple[Array, Array]:
        """On the working columns, and on the user's."""
        r_factor = self.model.r_factor
        params = np.zeros(r_factor.width)
        params[self.skip :] = (
            (self.effects * self.values / (self.values**2 + penalty)) @ self.right / self.scales
        )
        working = r_factor.centering.inverse.times(np.append(params, -1.0))[:-1]
        if self.skip:  # the intercept makes the residuals' mean zero
            working[0] = (
                r_factor.response[0] - r_factor.columns[0, 1:] @ working[1:]
            ) / r_factor.columns[0, 0]
            params[0] = to_params(r_factor, working)[0]
        return working, params

    def default_penalties(self) -> Array:
        """From hardly any shrinkage to nearly all."""
        least = max(self.values[-1], 1e-6 * self.values[0])
        return np.geomspace(1e-3 * least**2, 1e3 * self.values[0] ** 2, 61)

    def choose(self, penalty: Any) -> float:
        """A number stands; of several, or for "gcv" of all, the one with the least GCV."""
        if not (isinstance(penalty, str) and penalty.lower() == "gcv"):
            grid = self.read(penalty)
            return float(grid[np.nan_to_num(self.measures(grid)[1], nan=np.inf).argmin()])
        ends = self.default_penalties()[[0, -1]] * [1e-4, 1e4]
        for points in (400, *[11] * 12):
            grid = np.geomspace(ends[0], ends[1], points)
            best = int(self.measures(grid)[1].argmin())
            ends = grid[[max(best - 1, 0), min(best + 1, points - 1)]]
        return float(grid[best])

    def read(self, penalties: Any) -> Array:
        try:
            grid = np.array(penalties, dtype=float).ravel()
        except (TypeError, ValueError):
            grid = np.empty(0)
        if not grid.size or not (np.isfinite(grid) & (grid >= 0)).all():
            raise BetahatError(
                f"penalty={penalties!r} must be a number of at least 0, several, or 'gcv'."
            )
        if not grid.all() and len(self.model.solution.aliased):
            raise ModelError(
                "With aliased columns a penalty of 0 has no single solution. Use a positive one."
            )
        return grid
