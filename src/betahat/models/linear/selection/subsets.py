"""The table of best subsets, and the choice among its rows."""

import math
import numbers
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, LimitError, ModelError, listing, require_choice
from betahat.inputs.data.progress import progress_bar
from betahat.models.linear.fit import Fit, model_of
from betahat.models.linear.model import LinearModel
from betahat.models.linear.selection.search import search
from betahat.models.linear.selection.space import (
    PERFECT,
    Measures,
    Space,
    chosen_model,
    robust_note,
)
from betahat.numerics.arrays import Array
from betahat.output import canvas
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.numbers import format_rounded
from betahat.output.table import Table, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# docs/selection.md lists the same figures.
MOST_TERMS = 50
MOST_SUBSETS_OF_MORE_TERMS = 10**9
MOST_COLUMNS = 500

CRITERIA = ("bic", "aic", "cp", "rsquared_adj")
_MEASURES = ("ssr", "rsquared", "rsquared_adj", "cp", "aic", "bic")


class BestSubsets(NamedTuple):
    """The best subset of each of m sizes."""

    frame: pd.DataFrame  # (m, 7)
    sets: list[Array]  # (terms,)
    ranks: Array  # (m,): the number of free coefficients
    notes: list[str | None]


def search_subsets(
    model: LinearModel, max_terms: Any, keep: Any, progress: bool | None
) -> BestSubsets:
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
    notes = [*(text for text, applies in remarks.items() if applies), robust_note(model)]
    return BestSubsets(frame, [r.terms for r in rows], np.array([r.rank for r in rows]), notes)


def best_row(model: LinearModel, found: BestSubsets, criterion: str) -> int:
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


def _why_no_cp(model: LinearModel) -> str:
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


_HEADINGS = {
    "rsquared": "R-sq", "rsquared_adj": "Adj R-sq", "cp": "Cp", "aic": "AIC", "bic": "BIC",
    "terms": "Terms",
}  # fmt: skip
_DECIMALS = {"rsquared": 4, "rsquared_adj": 4, "cp": 2, "aic": 2, "bic": 2}


class SubsetsTable(Table):
    """The subset of each size with the least residual sum of squares."""

    def __init__(self, fit: Fit, found: BestSubsets) -> None:
        frame = found.frame
        cells = {
            name: format_rounded(frame[name], decimals) for name, decimals in _DECIMALS.items()
        }
        super().__init__(
            frame,
            [Line(f"Best subsets for {model_of(fit).response}, by number of terms", "title")],
            notes(*found.notes),
            Look(["ssr", *_HEADINGS], _HEADINGS, cells),
        )
        self._fit = fit
        self._found: tuple[Any, ...] = tuple(found)  # so that a pickle does not name its class

    def best(self, criterion: str = "bic") -> Fit:
        """The fit of the table's best row.

        Parameters
        ----------
        criterion : {"bic", "aic", "cp", "rsquared_adj"}
            Of rows that tie the smallest is taken, and so is the smallest that fits perfectly.

        Returns
        -------
        Fit
            On the same rows as the fit that was searched.

        Notes
        -----
        Only the table's rows with residual df are compared. So the model with no terms is never
        chosen; and where terms differ in df, as factors do, a subset that is not in the table may
        have fewer coefficients and a lower BIC.
        """
        model, found = model_of(self._fit), BestSubsets(*self._found)
        row = best_row(model, found, criterion)
        return Fit(chosen_model(model, found.sets[row]))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw Mallows' Cp by subset size. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return cp_plot(self._frame, ax, coefficients=BestSubsets(*self._found).ranks)


def best_subsets(
    fit: Fit,
    max_terms: int | None = None,
    keep: str | Iterable[str] = (),
    *,
    progress: bool | None = None,
) -> SubsetsTable:
    """For each number of terms, find the subset with the least residual sum of squares.

    The search is exact. Terms count whole, an interaction keeps its main effects, and the
    intercept stays. More than 50 terms need a small ``max_terms``.

    Parameters
    ----------
    fit : Fit
        The model with all the candidates. Every subset uses its rows and weights.
    max_terms : int, optional
        The largest size, with the kept terms counted.
    keep : str or list of str
        Terms that every subset holds, with the terms that they need.
    progress : bool, optional
        Whether to show a running count of subsets. By default, long searches do when interactive.

    Returns
    -------
    Table
        By size: ``terms, ssr, rsquared, rsquared_adj, cp, aic, bic``. Its ``best(criterion)``
        gives a `Fit`.

    Notes
    -----
    A size counts the kept terms but not the intercept, and ``terms`` is a tuple of names. Of
    subsets that tie, one is shown. Cp is NaN if the full model is perfect or has no residual df.
    The notes of `stepwise` on which terms need others, and on robust, restricted and absorbed fits,
    hold here too. A fit with no terms is a `ModelError`.

    Apart from those kept, the candidates may have 500 columns, and be 50 terms; or more terms, if
    ``max_terms`` leaves at most 1,000,000,000 subsets. Beyond that a `LimitError` comes at once.
    The search is quickest when a few terms stand out. Its time grows exponentially with the terms
    when none does, and most with fewer rows than columns. The running count needs tqdm.

    Examples
    --------
    >>> import betahat as bh
    >>> subsets = bh.best_subsets(bh.ols("price ~ .", bh.datasets.load("houses")))
    >>> subsets["terms"][2]
    ('flr', 'st')
    >>> len(subsets.best("cp").terms)
    8
    """
    return SubsetsTable(fit, search_subsets(model_of(fit), max_terms, keep, progress))


# Mallows' Cp by subset size.


def cp_plot(
    frame: pd.DataFrame, ax: "Axes | None" = None, *, coefficients: Sequence[int] | Array
) -> "Figure":
    """``frame`` has ``terms`` and ``cp`` by size, and ``coefficients`` is each size's p."""
    sizes, cp, p = frame.index.to_numpy(), frame["cp"].to_numpy(float), np.asarray(coefficients)
    if not np.isfinite(cp).any():
        raise ModelError(
            "Cp is undefined, as the full model leaves no residual variance. Search among fewer "
            "terms."
        )
    best = int(np.nanargmin(cp))
    figure, ax = canvas.single(ax)
    handles: list[Any] = [
        *ax.plot(sizes, cp, "o-", color=canvas.POINTS, markersize=5),
        *ax.plot(sizes, p, "_--", color=canvas.GUIDE, linewidth=1),
        *ax.plot(sizes[best], cp[best], "o", color=canvas.TREND, markersize=8),
    ]
    texts, label = ["Best of each size", "Cp = p", "Least Cp"], "Mallows' Cp"
    # Small subsets may have a Cp in the thousands, which would flatten the part that matters.
    bend, top = 10 ** int(np.ceil(np.log10(max(p.max(), 10)))), 1.5 * np.nanmax(cp)
    if np.nanmax(cp) > max(10 * p.max(), 3 * bend):
        decades = math.log10(top / bend)
        ax.set_yscale("symlog", linthresh=bend, linscale=max(decades, 1))
        ax.set_ylim(min(cp[best], 0) - 1, top)
        powers = bend * 10.0 ** np.arange(0, decades, math.ceil(decades / 6))
        ticks = [*range(0, bend, bend // 5), *powers]
        ax.set_yticks(ticks, [f"{tick:,.0f}" if tick < 1e7 else f"{tick:.0e}" for tick in ticks])
        handles.append(ax.axhspan(bend, top, color=canvas.GUIDE, alpha=0.12, linewidth=0))
        texts.append("Log scale")
        label += f" (linear up to {bend:,}, log scale above)"
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax, handles, texts)
    terms = frame["terms"].iloc[best]
    chosen = canvas.plain(terms if isinstance(terms, str) else " + ".join(terms), 2_000)
    canvas.headline(ax, "Least Cp: ", chosen, "the terms below", "Number of terms", label)
    return figure
