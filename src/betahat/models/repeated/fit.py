"""`repeated_measures`, and its result."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

from betahat.analysis.anova import read_type
from betahat.analysis.result import Result
from betahat.errors import BetahatError, DataError, ModelError, require_choice, warn
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import Job, fit_options_from, read_rows
from betahat.inputs.update import Call, updated_call
from betahat.lazy import lazy
from betahat.models.multivariate import TESTS
from betahat.models.repeated.model import (
    CellMeans,
    Repeated,
    TermTests,
    dropped_note,
    means_model,
    mixed_advice,
    reference_values,
)
from betahat.models.repeated.tables import CORRECTIONS, anova, multivariate, sphericity_table
from betahat.numerics.arrays import Array
from betahat.output.table import Table


class RepeatedFit(Result[CellMeans]):
    """A repeated-measures analysis, from `repeated_measures`.

    It prints as its `anova`, and never changes. Coefficients, means and comparisons do not assume
    sphericity. ``resid`` is each row less the fitted mean of its group in its cell, so it
    includes the subject's own level. ``cell_means`` counts subjects.

    Notes
    -----
    ``simple_effects`` gives the Wald F on the subjects' error df, as R's emmeans does. For a within
    factor with many levels and few subjects its p-value is too small; prefer `multivariate` on each
    group's rows.
    """

    _kind = CellMeans
    # With the rows at hand, the model of the means is fitted only once something needs it.
    _repeated: Repeated | None = None
    _reference_values: dict[str, Array] | None = None

    @classmethod
    def _of(cls, repeated: Repeated, reference_values: dict[str, Array] | None = None) -> Self:
        fit = object.__new__(cls)
        fit._repeated, fit._reference_values = repeated, reference_values
        return fit

    @lazy
    def _model(self) -> CellMeans:  # type: ignore[override]
        assert self._repeated is not None
        return means_model(self._repeated, self._reference_values)

    @property
    def _tests(self) -> TermTests:
        return (self._repeated or self._model).tests

    @property
    def formula(self) -> str:
        """The formula's text."""
        return (self._repeated or self._model).design.formula

    @property
    def dropped(self) -> list[Any]:
        """The subjects who were left out because they lack a cell."""
        return list(self._tests.dropped)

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
            factor, and 2 gives each subject the same weight. Only 2 allows empty groups.
        correction : {"gg", "hf", "none"}
            Both df are multiplied by Greenhouse-Geisser's epsilon, or by Huynh-Feldt's in
            Lecoutre's form, up to 1. "none" assumes sphericity. A term with more df than the
            subjects have for error is corrected too, though R's afex leaves it uncorrected.

        Returns
        -------
        Table
            By term: ``df`` and ``df_denom`` (both corrected), ``sum_sq, statistic, p_value,
            epsilon, partial_eta_sq, generalized_eta_sq``. Partial eta squared is SS / (SS + the
            term's error SS). The generalised one has the sum of all error SS in that place, which
            treats every factor as manipulated.

        Examples
        --------
        >>> import betahat as bh
        >>> growth = bh.datasets.load("dental_growth")
        >>> fit = bh.repeated_measures("distance ~ sex * age", growth, subject="child")
        >>> fit.anova(correction="hf")["epsilon"].round(3).to_dict()
        {'sex': 1.0, 'age': 0.977, 'sex:age': 0.977}
        """
        require_choice("correction", correction, CORRECTIONS)
        return anova(self._tests, _read_type(type), correction)

    def sphericity(self) -> Table:
        """Mauchly's test and both epsilons, for the terms whose within part has 2 df or more.

        The p-value is that of R's ``mauchly.test`` on the term's contrasts. car's can differ
        slightly, because its second-order correction counts all the cells. The test is NaN for a
        term with more within-subject df than there are error df (subjects less between-subject
        coefficients).

        Returns
        -------
        Table
            By term: ``statistic`` (Mauchly's W), ``p_value, gg, hf``. ``hf`` may exceed 1.

        Examples
        --------
        >>> import betahat as bh
        >>> growth = bh.datasets.load("dental_growth")
        >>> fit = bh.repeated_measures("distance ~ sex * age", growth, subject="child")
        >>> fit.sphericity()["p_value"].round(2).to_dict()
        {'age': 0.2, 'sex:age': 0.2}
        """
        return sphericity_table(self._tests)

    def multivariate(self, test: str = "pillai", *, type: int | str = 3) -> Table:
        """The multivariate tests of the terms of `anova`. They do not assume sphericity.

        They need as many error df as each term has within-subject df. With fewer, the error says
        how many subjects are needed.

        Parameters
        ----------
        test : {"pillai", "wilks", "hotelling", "roy"}
        type : {3, 2}
            As in `anova`.

        Returns
        -------
        Table
            As that of `manova`.

        Examples
        --------
        >>> import betahat as bh
        >>> growth = bh.datasets.load("dental_growth")
        >>> fit = bh.repeated_measures("distance ~ sex * age", growth, subject="child")
        >>> fit.multivariate()["p_value"].round(4).to_dict()
        {'sex': 0.0054, 'age': 0.0, 'sex:age': 0.0696}
        """
        require_choice("test", test, TESTS)
        return multivariate(self._tests, _read_type(type), test)

    def _updated_call(self, formula: str | None, data: Any) -> Call:
        if self._repeated is None:
            return super()._updated_call(formula, data)  # which says that it needs the rows
        return updated_call(self._repeated.design, self._repeated.sample, formula, data)

    def _fit_again(self, call: Call) -> "RepeatedFit":
        assert self._repeated is not None
        return _fit(
            Job(call.formula, call.fit_options, call.scope), call.data, self._repeated.subjects.name
        )

    def _plots(self) -> Mapping[str, Any]:
        from betahat.analysis.plots.kinds import CELL_MEANS, PLOTS

        return PLOTS | {"interaction": CELL_MEANS}

    def _state(self, whole: bool = True) -> dict[str, Any]:
        from betahat.core.saving.sample import inputs_state

        if not whole or (fit := self._repeated) is None:
            return super()._state(whole)
        references = self._reference_values or reference_values(fit)
        state = inputs_state(fit.design, fit.sample, fit.n_dropped, references)
        return state | {"subject": fit.subjects.name}

    @classmethod
    def _from_state(cls, state: dict[str, Any], reading: Any) -> Self:
        from betahat.core.saving.sample import restore_inputs

        if "fit" in state or not reading.whole:
            return super()._from_state(state, reading)
        design, sample, n_dropped = restore_inputs(state)
        return cls._of(
            Repeated(design, sample, state["subject"], n_dropped), state["reference_values"]
        )


def _read_type(value: Any) -> int:
    if (kind := read_type("type", value)) == 1:
        raise BetahatError(
            "Repeated measures have tests of type=3 and type=2. For sequential tests use bh.aov "
            "with Error()."
        )
    return kind


def repeated_measures(formula: str, data: Any, subject: str, **options: Any) -> RepeatedFit:
    """Analyse repeated measures, with any number of within- and between-subject factors.

    Parameters
    ----------
    formula : str
        Such as ``"score ~ group * time"``. Bare columns are factors. Those that vary within a
        subject are the within factors, and are crossed with everything. The rest enter as the
        formula says. ``I(age)`` is a covariate, which must have one value for each subject, and is
        centred on its mean over the subjects.
    data : table
        In memory, with a row per measurement. Repeats in a subject's cell are averaged, and a
        subject who lacks a cell is dropped, with a warning that has the call of `mixed` to keep
        all subjects. ``DataFrame.melt`` turns a column per condition into such rows.
    subject : str
        The column that tells the subjects apart, also across groups. If a few subjects are in two
        groups, an error names them.
    **options
        ``subset``, ``missing`` and ``trusted``, as in `ols`.

    Returns
    -------
    RepeatedFit

    Examples
    --------
    >>> import betahat as bh
    >>> growth = bh.datasets.load("dental_growth")
    >>> fit = bh.repeated_measures("distance ~ sex * age", growth, subject="child")
    >>> fit.anova()["p_value"].round(4).to_dict()
    {'sex': 0.0054, 'age': 0.0, 'sex:age': 0.0878}
    """
    without = ("weights", "freq_weights", "solver", "progress")
    fit_options = fit_options_from("repeated_measures", options, without, all_factors=True)
    if not isinstance(subject, str):
        raise DataError("subject must be the name of one column, as in subject='id'.")
    return _fit(Job(formula, fit_options, CallerScope()), data, subject)


def _fit(job: Job, data: Any, subject: str) -> RepeatedFit:
    # Several responses are read only so that `Repeated` can say how to melt them.
    job = job._replace(accepts=["responses"], group_by=(subject,), coded=False)
    inputs, sample = read_rows("repeated_measures", job, data)
    repeated = Repeated(inputs.design, sample, subject, inputs.n_dropped)
    if dropped := dropped_note(repeated):
        warn(f"{dropped} {mixed_advice(repeated)}")
    return RepeatedFit._of(repeated)
