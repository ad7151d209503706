"""The part of `Fit` that diagnoses it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from betahat.diagnostics import check, collinearity, correlation, deletion
from betahat.diagnostics.influence import Influence
from betahat.plots import kinds
from betahat.report.table import Table
from betahat.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DiagnosticMethods(Estimates):
    @property
    def standardized_params(self) -> "pd.Series[float]":
        """Each coefficient but the intercept, times its column's SD over the response's."""
        return correlation.standardized_params(self._model)

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of squares of the response, less any offset, about zero."""
        return correlation.uncentered_tss(self._model)

    @property
    def uncentered_rsquared(self) -> float:
        """``1 - ssr / uncentered_tss``, whether or not the model has a constant."""
        return correlation.uncentered_rsquared(self._model)

    def influence(self) -> Influence:
        """Leverage, scaled residuals, and what deleting each row would change.

        Returns
        -------
        Table
            By row: ``leverage, standardized, studentized, cooks_d, dffits, covratio``. It prints
            the rows of its ``flagged()``, and has ``dfbetas``. With frequency weights, one copy of
            a row is deleted.
        """
        return Influence(self._model)

    def hat_matrix(self) -> pd.DataFrame:
        """The matrix H that takes the response to the fitted values, for up to 5,000 rows.

        Returns
        -------
        DataFrame
            X (X'WX)⁻¹ X'W, labelled by row. Its diagonal is the leverage, times any frequency
            weight. It is symmetric unless the rows are weighted.
        """
        return deletion.hat_matrix(self._model)

    def vif(self) -> Table:
        """Variance inflation factors, of the centred and weighted columns.

        Returns
        -------
        Table
            By term: ``df, vif, tolerance``. A term of several columns has the generalised VIF.
        """
        return collinearity.vif(self._model)

    def collinearity(self, *, center: bool = False) -> Table:
        """Condition indices and variance proportions, of the columns scaled to length 1.

        Parameters
        ----------
        center : bool
            True centres the columns first, which leaves out collinearity with the intercept.

        Returns
        -------
        Table
            By dimension: ``eigenvalue``, ``condition_index``, and for each coefficient the
            proportion of its variance.
        """
        return collinearity.collinearity(self._model, center)

    def correlations(self) -> correlation.Correlations:
        """Weighted means, standard deviations and correlations of the columns and the response.

        Returns
        -------
        Table
            ``mean, std``, and the simple ``correlation`` and the ``partial`` one with the
            response. ``.matrix`` has all the correlations, and ``.multiple`` the multiple one.
        """
        return correlation.correlations(self._model)

    def check(self, *, alpha: float = 0.05) -> Table:
        """Test the model's assumptions, and say in words what each test found.

        Parameters
        ----------
        alpha : float
            A p-value under this is a concern.

        Returns
        -------
        Table
            The rows ``constant_variance, normality, independence, linearity, outliers,
            collinearity``, with ``test, statistic, df, df_denom, p_value, concern, reading``.
        """
        return check.check(self._model, alpha)

    def plot(
        self,
        kind: str = "diagnostics",
        x: str | Sequence[str] | None = None,
        *,
        by: str | None = None,
        alpha: float = 0.05,
        labels: int = 3,
        letters: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the fit or its diagnostics. This needs Matplotlib.

        Parameters
        ----------
        kind : str
            "diagnostics" is a panel of "residuals", "qq", "scale_location" and "influence".
            "leverage" and "cooks_d" go by row. "fit" has both bands. The others are
            "added_variable", "coefficients", "interaction" (observed cell means) and
            "marginal_means".
        x : str or list of str, optional
            For "fit", a numeric column. For "interaction" and "marginal_means", a factor;
            "interaction" by default draws the model's first interaction. For "added_variable" and
            "coefficients", terms or coefficients; by default all.
        by : str, optional
            For "fit", "interaction" and "marginal_means": a factor, with a line for each level.
        alpha : float
            0.05 gives 95% intervals and bands.
        labels : int
            How many of the most extreme rows to label, in plots of residuals or influence.
        letters : bool
            For "marginal_means": True writes the letters of Tukey's comparisons beside the means.
        ax : matplotlib.axes.Axes, optional
            Where to draw a single plot.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return kinds.plot(self._model, kind, x, by, alpha, labels, ax, letters)
