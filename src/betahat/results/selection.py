"""The part of `Fit` that reports how its terms were chosen."""

from betahat.errors import ModelError
from betahat.report.table import Table
from betahat.results.estimates import Estimates
from betahat.selection.steps import steps_table


class SelectionMethods(Estimates):
    @property
    def steps(self) -> Table:
        """The path by which `stepwise` chose this fit, a row per step after the start.

        ``action`` ("start", "add" or "remove"), ``term``, and the term's ``df`` and partial F as
        ``statistic``; then ``df_resid, ssr, aic, bic`` of the model after the step.
        """
        if self._model.steps is None:
            raise ModelError("steps belongs to a fit that stepwise chose. Call bh.stepwise(fit).")
        return steps_table(self._model.steps)
