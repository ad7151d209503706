"""The part of `Fit` that analyses variance."""

from collections.abc import Mapping, Sequence
from typing import Any

from betahat.anova import means, tables
from betahat.anova.lack_of_fit import lack_of_fit
from betahat.diagnostics.box_cox import box_cox
from betahat.inference.hypotheses import FTest
from betahat.report.table import Table
from betahat.results.box_cox import BoxCox
from betahat.results.estimates import Estimates
from betahat.results.follow_ups import FollowUps


class AnovaMethods(Estimates, FollowUps):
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

    def slopes(
        self,
        x: str,
        by: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
    ) -> Table:
        """The derivative of the marginal mean in a covariate, as R's ``emmeans::emtrends``.

        Parameters
        ----------
        x : str
            A numeric column. All the terms that use it, such as ``log(x)``, take part.
        by : str or list of str, optional
            Factors to hold at each of their levels. The others are averaged with equal weights.
        alpha : float
            0.05 gives 95% intervals.
        at : dict, optional
            As in `marginal_means`. It may hold ``x`` itself, for the slope of a curve.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by level.
        """
        return means.slopes(self._model, x, by, alpha, at)

    def lack_of_fit(self) -> FTest:
        """Test the model against pure error, the scatter among rows with equal predictors.

        Returns
        -------
        Table
            With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.
        """
        return lack_of_fit(self._model)

    def box_cox(self, *, alpha: float = 0.05) -> BoxCox:
        """Find the power of a positive response that the model fits best; 0 is the log.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% likelihood interval.

        Returns
        -------
        Table
            ``power, lower, upper, statistic, p_value``, for the best power and for 0 and 1. It has
            the attributes ``power``, ``lower`` and ``upper``, and ``plot()``.
        """
        return BoxCox(box_cox(self._model, alpha), self._model.response, alpha)

    def __repr__(self) -> str:
        table = tables.overview(self._model)
        return super().__repr__() if table is None else repr(table)

    def _repr_html_(self) -> str:
        table = tables.overview(self._model)
        return super()._repr_html_() if table is None else table._repr_html_()
