"""The part of `Fit` that analyses variance."""

from betahat.anova import means, tables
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
