"""The influence table, which holds every row and prints the flagged ones."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.diagnostics.deletion import Deletion
from betahat.errors import plural
from betahat.estimate.model import Model
from betahat.report import numbers, plain
from betahat.report.document import Block, Line
from betahat.report.table import Look, Table, grid_of, notes
from betahat.storage.model_state import model_state
from betahat.storage.pickling import RESTORERS, reduce_result, unpickle_model
from betahat.storage.sections import State

_FORMAT = "betahat-influence"
_HEADINGS = {
    "leverage": "Leverage", "standardized": "Std. Res.", "studentized": "Stud. Res.",
    "cooks_d": "Cook's D", "dffits": "DFFITS", "covratio": "COVRATIO",
}  # fmt: skip
_MOST_PRINTED = 20
# Designed experiments often land exactly on a cut-off, where rounding must not decide.
_BEYOND = 1 + 1e-10


class Cutoffs(NamedTuple):
    """The values beyond which a row is flagged.

    Attributes
    ----------
    leverage, standardized, cooks_d : float
    """

    leverage: float
    standardized: float
    cooks_d: float


def cutoffs(model: Model) -> Cutoffs:
    df = model.df_resid
    return Cutoffs(2 * model.rank / model.totals.nobs, 2.0, 4 / df if df > 0 else math.nan)


def largest(scores: Array, count: int) -> Array:
    """The places of the largest scores, from the largest down. NaN is never among them."""
    places = np.flatnonzero(~np.isnan(scores))
    if len(places) > count:
        places = np.sort(places[np.argpartition(-scores[places], count)[:count]])
    return places[np.argsort(-scores[places], kind="stable")]


class Influence(Table):
    """``leverage, standardized, studentized, cooks_d, dffits, covratio``, by row.

    It prints only the flagged rows; `to_frame` has them all.
    """

    def __init__(self, model: Model) -> None:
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

    def __reduce__(self) -> Any:
        shown = plain.state_of({"_style": self._style})
        fit = model_state(self._deletion.model, whole=True)
        return *reduce_result(_FORMAT, {"fit": fit}), shown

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
        scores = np.nan_to_num(deletion.cooks_d[flagged], nan=np.inf)
        places = flagged[largest(scores, _MOST_PRINTED)]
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
            if len(places) < len(flagged)
            else None,
            *_remarks(deletion),
        )


def _restore(state: State) -> Influence:
    return Influence(unpickle_model(state["fit"]))


RESTORERS[_FORMAT] = _restore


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
