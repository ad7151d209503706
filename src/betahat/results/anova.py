"""The part of `Fit` that analyses variance."""

from collections.abc import Sequence

from betahat.anova import groups, means, pairwise, tables
from betahat.report.table import Table
from betahat.results.estimates import Estimates


class AnovaMethods(Estimates):
    def anova(self, type: int | str = 1) -> tables.AnovaTable:
        """The analysis of variance.

        Parameters
        ----------
        type : {1, 2, 3}
            1 adds terms in order. 2 tests each term after all that do not contain it. 3 tests each
            after all others, under sum-to-zero coding whatever coding the fit used.

        Returns
        -------
        Table
            A row per term, then ``Residuals``: ``df, sum_sq, mean_sq, statistic, p_value, eta_sq,
            partial_eta_sq, omega_sq``. Its ``effect_sizes()`` prints the last three.
        """
        return tables.anova(self._model, tables.read_type("type", type))

    def effects(self) -> means.Effects:
        """The grand mean, and main and interaction effects that sum to zero.

        Returns
        -------
        Table
            ``estimate, std_error`` by term and level. ``.grand_mean`` is a number, and
            ``["a:b"]`` a Series of that term's effects.
        """
        return means.effects(self._model)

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
        return means.marginal_means(self._model, factor, by, alpha)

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
        return pairwise.pairwise(self._model, factor, by, adjust, alpha)
