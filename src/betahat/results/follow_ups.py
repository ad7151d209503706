"""The questions after an ANOVA table, for every result that has a `Model`."""

from collections.abc import Sequence

from betahat.anova import groups, means, pairwise
from betahat.estimate.model import Model
from betahat.report.table import Table


class FollowUps:
    _model: Model

    def _means_model(self) -> Model:
        """The model of the means and their errors. A result that has none raises the reason."""
        return self._model

    def cell_means(self, factors: str | Sequence[str] | None = None) -> Table:
        """The observed count, weighted mean and standard deviation of each cell.

        Parameters
        ----------
        factors : str or list of str, optional
            By default all of the model's factors.

        Returns
        -------
        Table
            ``count, mean, std``, by cell.
        """
        return groups.cell_means(self._model, factors)

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
    ) -> Table:
        """Means with equal weights over the other factors, and covariates at their means.

        Parameters
        ----------
        factor : str or list of str
            One factor or several, each by its name in the formula or by its column.
        by : str or list of str, optional
            Factors to hold at each of their levels.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Table
            ``estimate, std_error, df, lower, upper``, by level.
        """
        return means.marginal_means(self._means_model(), factor, by, alpha)

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        adjust: str = "tukey",
        *,
        alpha: float = 0.05,
    ) -> pairwise.Pairwise:
        """Compare all pairs of marginal means, on the model's own error term.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`. Each level of ``by`` is its own family of comparisons.
        adjust : {"tukey", "holm", "bonferroni", "scheffe", "none"}
            The adjustment of p-values and intervals. Holm's intervals are Bonferroni's.
        alpha : float
            0.05 gives simultaneous 95% intervals.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, with ``letters()``.
        """
        return pairwise.pairwise(self._means_model(), factor, by, adjust, alpha)
