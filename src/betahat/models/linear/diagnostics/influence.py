"""Leverage and influence.

What deleting each row would do, in closed form.

With q a row in the model's orthonormal basis, h = q'q and e its whitened residual, deleting the
row moves the coordinates of the fit by q e / (1 - h) and takes e² / (1 - h) off the residual sum
of squares. Under frequency weights one copy of the row is deleted.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from betahat.analysis.basis import Basis, absorbed_shares, orthonormal_blocks
from betahat.analysis.sandwiches import LEVERAGE_ONE
from betahat.core.saving.pickling import Pickled, unpickle
from betahat.core.solution import is_rounding
from betahat.errors import LimitError, ModelError, plural
from betahat.inputs.design.rows import Rows
from betahat.lazy import lazy
from betahat.models.linear.diagnostics.columns import weights_note
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, largest, norms, ratio
from betahat.output import numbers
from betahat.output.document import Block, Line
from betahat.output.look import Look, grid_of
from betahat.output.table import Table, notes, plain_state

HAT_MATRIX_ROWS = 5_000
# A difference that is a smaller share than this of its terms is found again as a sum of squares.
_CANCELLED = 1e-3
_PLAINLY_ONE = 1e-14


class Deletion:
    """``one_minus_h`` is 1 - leverage, and NaN in the ``leverage_one`` rows."""

    def __init__(self, model: LinearModel, what: str) -> None:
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

    def hat_among(self, places: Array) -> Array:
        """The hat matrix of the whitened rows, at a few of them."""
        chosen = self._basis.rows_at(self.rows, places)
        matrix: Array = chosen @ chosen.T
        if self.model.absorbed is not None:
            codes = self.model.absorbed.codes(self.rows)[0][places]
            roots = np.sqrt(np.broadcast_to(self._shares, self.rows.size)[places])
            matrix += np.where(codes[:, None] == codes, np.outer(roots, roots), 0.0)
        return matrix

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


def orthonormal_rows(model: LinearModel, rows: Rows) -> Array:
    return np.vstack([block for _, block in orthonormal_blocks(model, rows)])


def hat_matrix(model: LinearModel) -> pd.DataFrame:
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


# The influence table, which holds every row and prints the flagged ones.


_HEADINGS = {
    "leverage": "Leverage", "standardized": "Std. Res.", "studentized": "Stud. Res.",
    "cooks_d": "Cook's D", "dffits": "DFFITS", "covratio": "COVRATIO",
}  # fmt: skip
_MOST_PRINTED = 20
# Designed experiments often land exactly on a cut-off, where rounding must not decide.
_BEYOND = 1 + 1e-10


class Cutoffs(NamedTuple):
    """The values beyond which a row is flagged."""

    leverage: float
    standardized: float
    cooks_d: float


def cutoffs(model: LinearModel) -> Cutoffs:
    df = model.df_resid
    return Cutoffs(2 * model.rank / model.totals.nobs, 2.0, 4 / df if df > 0 else math.nan)


class Influence(Pickled, Table):
    """``leverage, standardized, studentized, cooks_d, dffits, covratio``, by row.

    It prints only the flagged rows; `to_frame` has them all.
    """

    def __init__(self, model: LinearModel) -> None:
        self._deletion = deletion = Deletion(model, "influence()")
        values = np.array([getattr(deletion, name) for name in _HEADINGS])
        super().__init__(pd.DataFrame(values.T, deletion.rows.index(), list(_HEADINGS), copy=False))

    @property
    def dfbetas(self) -> pd.DataFrame:
        """Each coefficient less its value without the row, in standard errors.

        It is built on each use. A coefficient that is aliased or fixed has NaN.
        """
        deletion = self._deletion
        columns = deletion.model.design.layout.index()
        return pd.DataFrame(deletion.dfbetas(), deletion.rows.index(), columns, copy=False)

    def flagged(self) -> pd.DataFrame:
        """The rows beyond a cut-off, in the data's order.

        Returns
        -------
        DataFrame
            The table's columns, and the flags ``high_leverage`` (above 2p/n, or 1),
            ``large_residual`` (standardized, beyond 2) and ``influential`` (Cook's distance above
            4/(n - p)).
        """
        flags = self._flags()
        places = np.flatnonzero(np.any(list(flags.values()), axis=0))
        return self._frame.iloc[places].assign(**{name: on[places] for name, on in flags.items()})

    def _state(self) -> dict[str, Any]:
        from betahat.core.saving.estimate import estimate_state
        from betahat.core.saving.versions import to_plain

        state = estimate_state(self._deletion.model, whole=True)
        return {"fit": to_plain("betahat-fit", state, whole=True)}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls(unpickle(state["fit"])._model)

    def __reduce__(self) -> Any:
        return *super().__reduce__(), plain_state({"_style": self._style})

    def _flags(self) -> dict[str, Array]:
        deletion, limits = self._deletion, cutoffs(self._deletion.model)
        return {
            "high_leverage": (deletion.leverage > limits.leverage * _BEYOND)
            | deletion.leverage_one,
            "large_residual": np.abs(deletion.standardized) > limits.standardized * _BEYOND,
            "influential": deletion.cooks_d > limits.cooks_d * _BEYOND,
        }

    def _blocks(self) -> list[Block]:
        deletion, flags = self._deletion, self._flags()
        flagged = np.flatnonzero(np.any(list(flags.values()), axis=0))
        # A row of leverage 1 has no measures to show, and a remark names it.
        scores = np.nan_to_num(deletion.cooks_d[flagged], nan=-1.0)
        places = flagged[largest(scores, _MOST_PRINTED)]
        if len(flagged) > _MOST_PRINTED:
            places = places[~deletion.leverage_one[places]]
        title = f"Influence: {len(flagged):,} of {plural(deletion.rows.size, 'row')} flagged"
        blocks: list[Block] = [Line(title, "title")]
        if len(places):
            shown = self._frame.iloc[places]
            cells = {name: numbers.format_rounded(shown[name], 3) for name in _HEADINGS}
            if shown["leverage"].max() < 0.1:  # with many rows, three decimals would show zeros
                for name in ("leverage", "cooks_d"):
                    cells[name] = [numbers.format_number(value, 3) for value in shown[name]]
            marks = [" ".join(m for m, on in zip("LRC", flags.values()) if on[i]) for i in places]
            look = Look(headings=_HEADINGS | {"flags": "Flags"}, cells=cells)
            blocks += grid_of(shown.assign(flags=np.array(marks, dtype=object)), look)
        leverage, _, cook = (numbers.format_number(x, 3) for x in cutoffs(deletion.model))
        return blocks + notes(
            f"L: leverage > {leverage}.  R: |standardized residual| > 2.  C: Cook's D > {cook}.",
            f"These are the {len(places)} with the largest Cook's D; flagged() has them all."
            if 0 < len(places) < len(flagged)
            else None,
            *_remarks(deletion),
            weights_note(deletion.model),
        )


def _remarks(deletion: Deletion) -> list[str]:
    model, rows, remarks = deletion.model, deletion.rows, []
    if model.df_resid <= 0:
        remarks.append("No residual degrees of freedom remain, so only the leverage is defined.")
    elif not model.solution.resid_norm:
        remarks.append("The fit is perfect, so only the leverage is defined.")
    elif model.df_resid == 1:
        remarks.append(
            "Deleting a row leaves no residual degrees of freedom, so studentized residuals, "
            "DFFITS, COVRATIO and DFBETAS are NaN."
        )
    if model.df_resid > 0 and deletion.leverage_one.any():
        remarks.append(
            f"The leverage is 1 in {rows.name_rows(deletion.leverage_one)}: the fit "
            "passes through such "
            "a row whatever its response, and cannot be estimated without it, so its other "
            "measures are NaN."
        )
    if (exact := deletion.sigma_ratio == 0).any():
        remarks.append(
            f"The fit is exact without {'any one of ' if exact.sum() > 1 else ''}"
            f"{rows.name_rows(exact)}, whose studentized residual is therefore infinite."
        )
    if not model.rank:
        remarks.append("The model has no free coefficients, so Cook's distance is NaN.")
    if rows.freq_weights is not None:
        remarks.append("With frequency weights, the measures are those of one copy of each row.")
    if model.covariance is not None:
        remarks.append("The measures use the classical covariance, not the robust one.")
    return remarks
