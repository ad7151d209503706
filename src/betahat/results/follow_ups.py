"""The questions after an ANOVA table, for every result that has a `Model`."""

from collections.abc import Mapping, Sequence
from typing import Any

from betahat.anova import contrasts as planned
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
        at: Mapping[str, Any] | None = None,
        scale: str = "model",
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
        at : dict, optional
            Where covariates stand in place of their means, by column: ``{"x": 8}``. A list of
            values gives rows for each, and the covariate may then be named like a factor.
        scale : {"model", "response"}
            "response" undoes a log or a square root of the response.

        Returns
        -------
        Table
            ``estimate, std_error, df, lower, upper``, by level.
        """
        return means.marginal_means(self._means_model(), factor, by, alpha, at=at, scale=scale)

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        adjust: str = "tukey",
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
        slope: str | None = None,
        scale: str = "model",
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
        at : dict, optional
            As in `marginal_means`.
        slope : str, optional
            A covariate: compare its slopes, and not the means.
        scale : {"model", "response"}
            "response" gives ratios if the response is a log, and differences of the squared
            means if it is a square root.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, with ``letters()`` and
            ``letter_table()``.
        """
        return pairwise.pairwise(
            self._means_model(), factor, by, adjust, alpha, at=at, slope=slope, scale=scale
        )

    def contrast(
        self,
        factor: str | Sequence[str],
        contrasts: str | Mapping[str, Any],
        by: str | Sequence[str] | None = None,
        adjust: str = "none",
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
    ) -> Table:
        """Test chosen contrasts of marginal means.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`. Each level of ``by`` is its own family.
        contrasts : dict, "consecutive" or "poly"
            ``{name: weights}``, where the weights are a list in the order of the levels or a dict
            by level. "consecutive" is each level less the one before. "poly" is all orthogonal
            trends, spaced by the levels' values if those are numbers.
        adjust : {"none", "holm", "bonferroni", "scheffe"}
            The adjustment of p-values and intervals. Holm's intervals are Bonferroni's.
        alpha : float
            0.05 gives 95% intervals.
        at : dict, optional
            As in `marginal_means`.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by contrast.
        """
        return planned.contrast(self._means_model(), factor, contrasts, by, adjust, alpha, at)

    def dunnett(
        self,
        factor: str | Sequence[str],
        control: Any = None,
        by: str | Sequence[str] | None = None,
        alternative: str = "two-sided",
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
    ) -> Table:
        """Compare each level's marginal mean with a control's, by Dunnett's method.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`. Each level of ``by`` is its own family.
        control : level, optional
            By default the first. For several factors, a tuple of levels.
        alternative : {"two-sided", "less", "greater"}
            How a level differs from the control. A one-sided test has a one-sided interval.
        alpha : float
            0.05 gives simultaneous 95% intervals.
        at : dict, optional
            As in `marginal_means`.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, for each level less the
            control.
        """
        return planned.dunnett(self._means_model(), factor, control, by, alternative, alpha, at)

    def simple_effects(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str],
        *,
        at: Mapping[str, Any] | None = None,
    ) -> Table:
        """Test that a factor's marginal means are equal, at each level of another.

        Parameters
        ----------
        factor, by : str or list of str
            As in `marginal_means`.
        at : dict, optional
            As in `marginal_means`.

        Returns
        -------
        Table
            ``df, df_denom, statistic, p_value``: an F test for each level of ``by``.
        """
        return planned.simple_effects(self._means_model(), factor, by, at)
