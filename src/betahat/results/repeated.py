"""`RepeatedFit`."""

from contextlib import suppress
from typing import Any

from betahat.anova.tables import read_type
from betahat.arrays import Array
from betahat.design.rows import Rows
from betahat.errors import BetahatError, ModelError, require_choice
from betahat.estimate.model import Model
from betahat.experiments import repeated_means, repeated_tables
from betahat.experiments.multivariate import TESTS
from betahat.experiments.repeated import Repeated
from betahat.lazy import lazy
from betahat.report.table import Table
from betahat.results.experiment import Experiment, inputs_state, restore_inputs
from betahat.storage.pickling import RESTORERS, reduce_result
from betahat.storage.sections import State

_FORMAT = "betahat-repeated"


class RepeatedFit(Experiment):
    """A repeated-measures analysis, from `repeated_measures`.

    It prints as its `anova`, and never changes. Means and comparisons do not assume sphericity.
    ``resid`` is each row less the fitted mean of its group in its cell, so it includes the
    subject's own level.
    """

    def __init__(
        self, repeated: Repeated, reference_values: dict[str, Array] | None = None
    ) -> None:
        self._repeated, self._formula = repeated, repeated.design.formula
        self._reference_values = reference_values

    @lazy
    def _model(self) -> Model:  # type: ignore[override]
        return repeated_means.means_model(self._repeated, self._reference_values)

    @property
    def dropped(self) -> list[Any]:
        """The subjects who were left out because they lack a cell."""
        return list(self._repeated.subjects.dropped)

    def summary(self) -> Table:
        """The table of `anova`: of Type 3, or of Type 2 where an empty group rules that out."""
        with suppress(ModelError):
            return self.anova()
        return self.anova(2)

    def anova(self, type: int | str = 3, correction: str = "gg") -> Table:
        """The univariate tests of all between and within terms.

        Parameters
        ----------
        type : {3, 2}
            With unequal groups, 3 gives each group the same weight in the test of a within
            factor, and 2 gives each subject the same weight.
        correction : {"gg", "hf", "none"}
            Greenhouse-Geisser's or Huynh-Feldt's correction of the df, or none.

        Returns
        -------
        Table
            By term: ``df`` and ``df_denom`` (both corrected), ``sum_sq, statistic, p_value,
            epsilon, partial_eta_sq, generalized_eta_sq``.
        """
        require_choice("correction", correction, repeated_tables.CORRECTIONS)
        return repeated_tables.anova(self._repeated, _read_type(type), correction)

    def sphericity(self) -> Table:
        """Mauchly's test and both epsilons, for the terms whose within part has 2 df or more.

        Returns
        -------
        Table
            By term: ``statistic`` (Mauchly's W), ``p_value, gg, hf``. ``hf`` may exceed 1.
        """
        return repeated_tables.sphericity_table(self._repeated)

    def multivariate(self, test: str = "pillai", *, type: int | str = 3) -> Table:
        """The multivariate tests of the terms of `anova`. They do not assume sphericity.

        Parameters
        ----------
        test : {"pillai", "wilks", "hotelling", "roy"}
        type : {3, 2}
            As in `anova`.

        Returns
        -------
        Table
            As that of `manova`.
        """
        require_choice("test", test, TESTS)
        return repeated_tables.multivariate(self._repeated, _read_type(type), test)

    def _residuals(self) -> tuple[Rows, Array, str]:
        subjects = self._repeated.subjects
        rows = repeated_means.complete_rows(self._repeated, subjects.members, subjects.places)
        # A perfect fit of the cells' means may still leave the repeats in them.
        model, cells = self._model, self._model.rows("resid")
        repeats = rows.values[model.response] - cells.values[model.response][subjects.places]
        return rows, model.residuals_of(cells)[subjects.places] + repeats, "Residuals"

    def __reduce__(self) -> Any:
        fit = self._repeated
        references = self._reference_values or repeated_means.reference_values(fit)
        state = inputs_state(fit.design, fit.sample, fit.n_dropped, references)
        return reduce_result(_FORMAT, state | {"subject": fit.subjects.name})


def _read_type(value: Any) -> int:
    if (kind := read_type("type", value)) == 1:
        raise BetahatError(
            "Repeated measures have tests of type=3 and type=2. For sequential tests use bh.aov "
            "with Error()."
        )
    return kind


def _restore(state: State) -> RepeatedFit:
    design, sample, n_dropped = restore_inputs(state)
    return RepeatedFit(
        Repeated(design, sample, state["subject"], n_dropped), state["reference_values"]
    )


RESTORERS[_FORMAT] = _restore
