"""`StrataFit`, from `aov` with ``Error()``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from betahat.analysis.anova import read_type
from betahat.analysis.result import Result
from betahat.core.estimate import Estimate
from betahat.core.solving import least_squares
from betahat.errors import ModelError, warn
from betahat.inputs.reading import Job, has_strata, read_rows
from betahat.inputs.sample import FitOptions, InMemory
from betahat.inputs.update import Call
from betahat.models.strata import tables
from betahat.models.strata.model import Strata, stratify
from betahat.output.table import Table


class StrataFit(Result[Strata]):
    """An analysis of variance with several error strata, from `aov` with ``Error()``.

    It prints as its `anova`, and never changes. Coefficients, means and comparisons take their
    errors from the strata that they lie in. ``resid`` has the residuals of the last stratum that
    has any, so ``fittedvalues`` include the effects of the groups above it. So does `predict`, if
    the new rows name their groups.

    If a term lies in several strata, as after a lost plot, then coefficients, means and comparisons
    are those of `mixed` with a random intercept for each error term, and a footnote says so.

    Notes
    -----
    ``cell_means`` counts rows. Two results differ from R's emmeans on purpose. With unequal groups
    of subjects each group gets its own mean, where emmeans warns that its means are biased. With
    crossed error terms, as in ``Error(row + column)``, both add to the error of a mean, where
    emmeans uses the first alone.
    """

    _kind = Strata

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

        Examples
        --------
        >>> import betahat as bh
        >>> oats = bh.datasets.load("oats")
        >>> fit = bh.aov("grain ~ variety * nitrogen + Error(block / variety)", oats)
        >>> fit.anova()["df"].tolist()
        [5, 2, 10, 3, 6, 45]
        """
        if read_type("type", type) != 1:
            raise ModelError(
                "Error() strata have only sequential (Type 1) tests, which in a balanced layout "
                "equal the others. For Types 2 and 3, call "
                f"bh.mixed({self._model.mixed_formula!r}, data).anova()."
            )
        return tables.anova(self._model)

    def variance_components(self) -> Table:
        """The variance that the groups of each error term add.

        A balanced layout equates each mean square to its expectation. Any other has the REML
        estimates of its mixed model, unless that cannot be fitted; a footnote says which.

        Returns
        -------
        Table
            By stratum: its residual ``df`` and ``mean_sq``, and the component's ``variance``,
            ``std`` and ``share`` of the total. A negative ``variance`` counts as 0 in the last two.

        Examples
        --------
        >>> import betahat as bh
        >>> oats = bh.datasets.load("oats")
        >>> fit = bh.aov("grain ~ variety * nitrogen + Error(block / variety)", oats)
        >>> fit.variance_components()["variance"].round(1).tolist()
        [214.5, 106.1, 177.1]
        """
        return tables.variance_components(self._model)

    def predict(self, new: Any = None) -> "pd.Series[float]":
        if new is not None:  # the mixed model's would not be the strata's fitted values
            self._model.require_one_stratum_each("Predictions for new rows")
        return super().predict(new)

    predict.__doc__ = Result.predict.__doc__

    @property
    def _estimate(self) -> Estimate:
        model = self._model
        if model.shared_terms and model.mixed is not None:
            return model.mixed
        model.require_one_stratum_each()
        return model

    def _fit_again(self, call: Call) -> Result[Any]:
        formula, data, options, scope, is_whole = call
        if not (is_whole or has_strata(formula, options, scope)):
            formula += f" + Error({' + '.join(map(':'.join, self._model.error_terms)) or 1})"
        if not has_strata(formula, options, scope):
            raise ModelError(
                "The new formula has no Error(). Write '. ~ . + x' to keep it, or call bh.aov."
            )
        return StrataFit(fit_strata(formula, data, options, scope))

    def _plots(self) -> Mapping[str, Any]:
        from betahat.analysis.plots.kinds import CELL_MEANS, PLOTS

        return PLOTS | {"interaction": CELL_MEANS}

    def _state(self, whole: bool = True) -> dict[str, Any]:
        from betahat.core.saving.sample import inputs_state

        model = self._model
        if not (whole and isinstance(model.sample, InMemory)):
            return super()._state(whole)
        state = inputs_state(model.design, model.sample, self.n_dropped, model.reference_values)
        return state | {"error_terms": [list(term) for term in model.error_terms]}

    @classmethod
    def _from_state(cls, state: dict[str, Any], reading: Any) -> Self:
        from betahat.core.saving.sample import restore_inputs

        if "fit" in state or not reading.whole:
            return super()._from_state(state, reading)
        model = least_squares(*restore_inputs(state))
        model = replace(model, stored_reference_values=state["reference_values"])
        return cls(stratify(model, tuple(map(tuple, state["error_terms"]))))


def fit_strata(formula: str, data: Any, options: FitOptions, scope: Mapping[str, Any]) -> Strata:
    row_options = options.row_options
    if row_options.weights is not None or row_options.freq_weights is not None:
        raise ModelError("Error() strata take no weights. For counts, repeat the rows instead.")
    if options.solver != "auto":
        raise ModelError("Error() strata are always solved by QR. Leave out solver=.")
    inputs, sample = read_rows("Error()", Job(formula, options, scope, ["strata"]), data)
    model = least_squares(inputs.design, sample, inputs.n_dropped)
    strata = stratify(model, inputs.formula.strata or ())
    for caution in tables.cautions(strata):
        warn(caution)
    return strata
