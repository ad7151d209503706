"""What deleting each row would do, in closed form.

With q a row in the model's orthonormal basis, h = q'q and e its whitened residual, deleting the
row moves the coordinates of the fit by q e / (1 - h) and takes e² / (1 - h) off the residual sum
of squares. Under frequency weights one copy of the row is deleted.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from betahat.arrays import Array, norms, ratio
from betahat.design.rows import Rows
from betahat.errors import LimitError, ModelError
from betahat.estimate.model import Model
from betahat.estimate.solution import is_rounding
from betahat.inference.basis import Basis, absorbed_shares, orthonormal_blocks
from betahat.inference.robust import LEVERAGE_ONE
from betahat.lazy import lazy

HAT_MATRIX_ROWS = 5_000
# A difference that is a smaller share than this of its terms is found again as a sum of squares.
_CANCELLED = 1e-3
_PLAINLY_ONE = 1e-14


class Deletion:
    """``one_minus_h`` is 1 - leverage, and NaN in the ``leverage_one`` rows."""

    def __init__(self, model: Model, what: str) -> None:
        self.model, self.rows = model, model.rows(what)
        if self.rows.whitener is not None:
            raise ModelError(
                f"{what} deletes one row at a time, which has no meaning when the errors are "
                "correlated. Use a fit from bh.ols, or from bh.gls with a diagonal sigma."
            )
        self._basis, self._shares = Basis(model), absorbed_shares(model, self.rows, what)
        self.residuals = model.whitened_residuals(self.rows)
        self.leverage = self._basis.squared_lengths(self.rows) + self._shares
        self.one_minus_h = 1 - self.leverage
        doubtful = (self.one_minus_h < _CANCELLED) & (np.abs(self.one_minus_h) > _PLAINLY_ONE)
        if len(high := np.flatnonzero(doubtful)):
            # The hat matrix is idempotent, so the rest of a column has squared length h (1 - h).
            rest = self._length_elsewhere(high, np.ones(len(high)), 0.0)
            self.one_minus_h[high] = rest**2 / self.leverage[high]
            self.leverage[high] = 1 - self.one_minus_h[high]
        self.leverage_one = self.leverage > LEVERAGE_ONE
        self.leverage[self.leverage_one], self.one_minus_h[self.leverage_one] = 1.0, np.nan

    @lazy
    def standardized(self) -> Array:
        return ratio(self.residuals, self.model.sigma * np.sqrt(self.one_minus_h))

    @lazy
    def sigma_ratio(self) -> Array:
        """The residual standard error without each row over that with it; 0 for an exact fit."""
        model, df = self.model, self.model.df_resid
        if df < 2:
            return np.full(self.rows.size, np.nan)
        shares = 1 - self.standardized**2 / df
        if len(gross := np.flatnonzero(shares < _CANCELLED)):
            lengths = self._length_elsewhere(
                gross, self.residuals[gross] / self.one_minus_h[gross], 1.0
            )
            exact = [
                is_rounding(
                    model.r_factor, model.solution.working, length, 10 / math.sqrt(one_minus_h)
                )
                for length, one_minus_h in zip(lengths, self.one_minus_h[gross])
            ]
            shares[gross] = np.where(exact, 0.0, lengths / model.solution.resid_norm) ** 2
        return np.asarray(np.sqrt(shares * (df / (df - 1))))

    @lazy
    def studentized(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(self.standardized / self.sigma_ratio)

    @lazy
    def cooks_d(self) -> Array:
        return ratio(self.standardized**2 * self.leverage, self.model.rank * self.one_minus_h)

    @property
    def dffits(self) -> Array:
        return self._studentize(np.sqrt(self.leverage / self.one_minus_h), slice(None))

    @property
    def covratio(self) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.sigma_ratio ** (2 * self.model.rank) / self.one_minus_h)

    def dfbetas(self) -> Array:
        root = self.model.solution.cov_root_params
        directions = ratio(root, norms(root, axis=1)[:, None])
        changes = np.empty((len(root), self.rows.size))
        for part, block in self._basis.blocks(self.rows, directions.T):
            sizes = block.T / np.sqrt(self.one_minus_h[part])
            changes[:, part] = self._studentize(sizes, part)
        return changes.T

    def _studentize(self, sizes: Array, part: slice) -> Array:
        """Sizes times the studentized residuals. Mere rounding times infinity is NaN."""
        studentized = self.studentized[part]
        if (infinite := np.isinf(studentized)).any():
            sizes = np.where(infinite & (np.abs(sizes) < 1e-12), np.nan, sizes)
        return np.asarray(sizes * studentized)

    def _length_elsewhere(self, places: Array, steps: Array, start: float) -> Array:
        """For each place, the length over all other rows of start × e + step × its hat column."""
        lengths, counts = np.zeros(len(places)), self.rows.freq_weights
        for part, columns in self._hat_columns(places):
            columns = columns * steps + start * self.residuals[part, None]
            copies = np.ones(columns.shape) * (1 if counts is None else counts[part, None])
            inside = np.flatnonzero((part.start <= places) & (places < part.stop))
            copies[places[inside] - part.start, inside] -= 1
            lengths = np.hypot(lengths, norms(columns * np.sqrt(copies)))
        return lengths

    def _hat_columns(self, places: Array) -> Iterator[tuple[slice, Array]]:
        rows, absorbed = self.rows, self.model.absorbed
        chosen = self._basis.rows_at(rows, places)
        roots = np.sqrt(np.broadcast_to(self._shares, rows.size))
        for part, columns in self._basis.blocks(rows, chosen.T):
            if absorbed is not None:
                (codes,) = absorbed.codes(rows)
                shared = codes[part, None] == codes[places]
                columns += np.where(shared, np.outer(roots[part], roots[places]), 0.0)
            yield part, columns


def orthonormal_rows(model: Model, rows: Rows) -> Array:
    return np.vstack([block for _, block in orthonormal_blocks(model, rows)])


def hat_matrix(model: Model) -> pd.DataFrame:
    """The matrix that takes the response to the fitted values."""
    rows = model.rows("The hat matrix")
    shares = absorbed_shares(model, rows, "The hat matrix")
    if rows.size > HAT_MATRIX_ROWS:
        raise LimitError(
            f"The hat matrix of {rows.size:,} rows would take {8 * rows.size**2 / 1e9:,.1f} GB; "
            f"the limit is {HAT_MATRIX_ROWS:,} rows. Its diagonal is influence()['leverage']."
        )
    left = right = orthonormal_rows(model, rows)
    if rows.whitener is not None and left.size:
        left = rows.whitener @ left
        right = solve_triangular(rows.whitener, right, lower=True, trans="T")
    if rows.weights is not None:
        roots = np.sqrt(rows.weights)[:, None]
        left, right = left / roots, right * roots
    if rows.freq_weights is not None:
        right = right * rows.freq_weights[:, None]
    matrix = left @ right.T
    if model.absorbed is not None:
        (codes,) = model.absorbed.codes(rows)
        copies = 1.0 if rows.freq_weights is None else rows.freq_weights
        matrix += np.where(codes[:, None] == codes, shares * copies, 0.0)
    return pd.DataFrame(matrix, rows.index(), rows.index(), copy=False)
