"""The result of `best_subsets`."""

from typing import TYPE_CHECKING, Any

from betahat.plots.selection import cp_plot
from betahat.report import numbers
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes
from betahat.results.fit import Fit, model_of
from betahat.selection.chosen import chosen_model
from betahat.selection.subsets import BestSubsets, best_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEADINGS = {
    "rsquared": "R-sq", "rsquared_adj": "Adj R-sq", "cp": "Cp", "aic": "AIC", "bic": "BIC",
    "terms": "Terms",
}  # fmt: skip
_DECIMALS = {"rsquared": 4, "rsquared_adj": 4, "cp": 2, "aic": 2, "bic": 2}


class SubsetsTable(Table, kind="subsets"):
    """The subset of each size with the least residual sum of squares."""

    def __init__(self, fit: Fit, found: BestSubsets) -> None:
        frame = found.frame
        cells = {
            name: numbers.format_rounded(frame[name], decimals)
            for name, decimals in _DECIMALS.items()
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
