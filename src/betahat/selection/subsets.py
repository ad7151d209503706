"""The table of best subsets, and the choice among its rows."""

import math
import numbers
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.progress import progress_bar
from betahat.errors import BetahatError, LimitError, ModelError, listing, require_choice
from betahat.estimate.model import Model
from betahat.selection import chosen
from betahat.selection.measures import PERFECT, Measures
from betahat.selection.search import search
from betahat.selection.space import Space

# docs/selection.md lists the same figures.
MOST_TERMS = 50
MOST_SUBSETS_OF_MORE_TERMS = 10**9
MOST_COLUMNS = 500

CRITERIA = ("bic", "aic", "cp", "rsquared_adj")
_MEASURES = ("ssr", "rsquared", "rsquared_adj", "cp", "aic", "bic")


class BestSubsets(NamedTuple):
    """The best subset of each of m sizes.

    Attributes
    ----------
    frame : DataFrame, (m, 7)
    sets : list of m ndarray of bool, (terms,)
    ranks : ndarray of int, (m,)
        The number of free coefficients.
    notes : list of str or None
    """

    frame: pd.DataFrame
    sets: list[Array]
    ranks: Array
    notes: list[str | None]


def best_subsets(model: Model, max_terms: Any, keep: Any, progress: bool | None) -> BestSubsets:
    model.require_unrestricted("A search for the best subsets")
    model.require_unabsorbed("A search for the best subsets")
    layout = model.design.layout
    if not layout.predictors:
        raise ModelError(
            f"{model.design.formula!r} has no terms to choose from. Fit all the candidates first."
        )
    space = Space(model, keep)
    kept = space.names(space.required)
    most = _read_max_terms(max_terms, len(layout.predictors), kept)
    _require_room(space, most - len(kept), len(kept))
    intercepts = 1 if layout.has_intercept else 0
    with progress_bar(progress, "Best subsets", " subsets") as advance:
        trials = search(space, most + intercepts, advance)[0 if kept else 1 :]
    rows = [Measures(model, trial) for trial in trials]
    frame = pd.DataFrame(
        {name: [getattr(row, name) for row in rows] for name in _MEASURES},
        pd.RangeIndex(max(len(kept), 1), most + 1, name="size"),
    )
    frame.insert(0, "terms", pd.Series([space.names(row.terms) for row in rows], frame.index))
    remarks = {
        f"Always kept: {listing(kept, 20, quote=False)}.": kept,
        "Size counts terms, however many coefficients each has.": space.widths.max() > 1,
        f"Cp is NaN: {_why_no_cp(model)}.": not model.sigma > 0,
        PERFECT: not all(row.resid_norm for row in rows),
        "Adjusted R-squared is NaN where no residual degrees of freedom remain.": (
            rows[-1].df_resid <= 0
        ),
        "The response is constant, so R-squared is undefined.": frame["rsquared"].isna().any(),
        "R-squared is uncentred for subsets without a constant.": (
            not all(row.has_constant for row in rows)
        ),
    }
    notes = [*(text for text, applies in remarks.items() if applies), chosen.robust_note(model)]
    return BestSubsets(frame, [r.terms for r in rows], np.array([r.rank for r in rows]), notes)


def best_row(model: Model, found: BestSubsets, criterion: str) -> int:
    """The place of the best row; of equals, the smallest. A perfect fit beats any other."""
    criterion = criterion.lower() if isinstance(criterion, str) else criterion
    require_choice("criterion", criterion, CRITERIA)
    frame, df_resid = found.frame, model.totals.nobs - found.ranks
    usable = np.flatnonzero(df_resid > 0)
    if not len(usable):
        raise ModelError(
            "No subset leaves a residual degree of freedom, so none can be judged. Keep fewer "
            "terms, or fit more rows."
        )
    aic = frame["aic"].to_numpy()[usable]
    if np.isnan(aic).any():
        return int(usable[np.isnan(aic).argmax()])
    if criterion == "cp" and not model.sigma > 0:
        raise ModelError(f"Cp is undefined: {_why_no_cp(model)}. Use 'bic' or 'aic'.")
    if criterion == "rsquared_adj":
        # The log of the residual variance, but for a constant. It ranks as adjusted R² does, and
        # also where some rows' R² is centred and others' is not.
        scores = (aic - 2 * found.ranks[usable]) / model.totals.nobs - np.log(df_resid[usable])
    else:
        scores = frame[criterion].to_numpy()[usable]
    return int(usable[np.argmax(scores <= scores.min() + 1e-13 * np.abs(scores).max())])


def _why_no_cp(model: Model) -> str:
    cause = "fits perfectly" if model.df_resid > 0 else "has no residual degrees of freedom"
    return f"it needs the error variance of the full model, which {cause}"


def _read_max_terms(max_terms: Any, count: int, kept: tuple[str, ...]) -> int:
    if max_terms is None:
        return count
    if isinstance(max_terms, bool) or not isinstance(max_terms, numbers.Integral) or max_terms < 1:
        raise BetahatError(f"max_terms={max_terms!r} must be a whole number from 1, or None.")
    if max_terms < len(kept):
        raise BetahatError(
            f"max_terms={max_terms} counts the kept terms, and there are {len(kept)}: "
            f"{listing(kept)}. Raise max_terms, or keep fewer."
        )
    return min(int(max_terms), count)


def _require_room(space: Space, to_choose: int, kept: int) -> None:
    free, columns = int((~space.required).sum()), int(space.widths[~space.required].sum())
    if columns > MOST_COLUMNS:
        raise LimitError(
            f"The terms to choose from have {columns:,} columns; the limit is {MOST_COLUMNS:,}. "
            "Name large factors in keep, fit fewer terms, or use stepwise()."
        )
    if free > MOST_TERMS:
        counts = accumulate(math.comb(free, size) for size in range(1, free + 1))
        allowed = sum(count <= MOST_SUBSETS_OF_MORE_TERMS for count in counts)
        if to_choose > allowed:
            raise LimitError(
                f"There are {free:,} terms to choose from. The limit is {MOST_TERMS}, or else "
                f"{MOST_SUBSETS_OF_MORE_TERMS:,} subsets. Pass max_terms={allowed + kept} or "
                "less, fit fewer terms, or use stepwise()."
            )
