"""`StrataFit`."""

from dataclasses import replace
from typing import Any

from betahat.anova.tables import read_type
from betahat.arrays import Array
from betahat.design.rows import Rows
from betahat.errors import ModelError
from betahat.estimate.model import Model
from betahat.estimate.sample import InMemory
from betahat.experiments import components, strata_errors, strata_table
from betahat.experiments.models import least_squares
from betahat.experiments.strata import Strata
from betahat.lazy import lazy
from betahat.report.table import Table
from betahat.results.experiment import Experiment, inputs_state, restore_inputs
from betahat.storage.pickling import RESTORERS, reduce_result
from betahat.storage.sections import State

_FORMAT = "betahat-strata"


class StrataFit(Experiment):
    """An analysis of variance with several error strata, from `aov` with ``Error()``.

    It prints as its `anova`, and never changes. Means and comparisons take their errors from the
    strata that they lie in. ``resid`` has the residuals of the last stratum that has any.
    """

    def __init__(self, strata: Strata) -> None:
        self._strata, self._model = strata, strata.model
        self._formula = strata.model.design.formula

    def summary(self) -> Table:
        """The table of `anova`, under the name that R gives it."""
        return self.anova()

    def anova(self, type: int | str = 1) -> Table:
        """The analysis of variance within each stratum.

        Parameters
        ----------
        type : {1}
            As in R, the tests are sequential. In a balanced layout all types agree.

        Returns
        -------
        Table
            ``df, sum_sq, mean_sq, statistic, p_value`` by stratum and term. A stratum ends in
            ``Residuals``, the error of its tests. Strata and terms with no df are left out.
        """
        if read_type("type", type) != 1:
            raise ModelError(
                "Error() strata have only sequential (Type 1) tests, which in a balanced layout "
                "equal the others. For unequal groups of subjects, bh.repeated_measures has Types "
                "2 and 3."
            )
        return strata_table.anova(self._strata)

    def variance_components(self) -> Table:
        """The variance that the groups of each error term add, by the method of moments.

        Returns
        -------
        Table
            By stratum: its residual ``df`` and ``mean_sq``, and the component's ``variance``,
            ``std`` and ``share`` of the total. A negative ``variance`` counts as 0 in the last two.
        """
        return components.variance_components(self._strata)

    @lazy
    def _with_errors(self) -> Model:
        return strata_errors.means_model(self._strata)

    def _means_model(self) -> Model:
        return self._with_errors

    def _residuals(self) -> tuple[Rows, Array, str]:
        lowest = self._strata.lowest
        name = "Residuals" if lowest is None else f"Residuals in {lowest.name}"
        return self._strata.rows, self._strata.residuals(), name

    def __reduce__(self) -> Any:
        model = self._model
        assert isinstance(model.sample, InMemory)
        state = inputs_state(
            model.design, model.sample, model.totals.n_dropped, model.reference_values
        )
        terms = [list(term) for term in self._strata.error_terms]
        return reduce_result(_FORMAT, state | {"error_terms": terms})


def _restore(state: State) -> StrataFit:
    model = least_squares(*restore_inputs(state))
    model = replace(model, stored_reference_values=state["reference_values"])
    return StrataFit(Strata(model, tuple(map(tuple, state["error_terms"]))))


RESTORERS[_FORMAT] = _restore
