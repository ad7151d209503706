"""`mixed` and `MixedFit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.anova import read_type, wald_anova
from betahat.analysis.prediction import in_place, predict
from betahat.analysis.result import Result
from betahat.errors import DataError, FormulaError, listing, quietly
from betahat.inputs.data.frame import read_frame
from betahat.inputs.design.rows import add_groupings, encode_new
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from
from betahat.inputs.update import Call, updated_call
from betahat.models.mixed import tables
from betahat.models.mixed.formula import split_bars, with_bars
from betahat.models.mixed.model import Mixed, fit_mixed
from betahat.models.mixed.state import Method
from betahat.output.table import Table


def mixed(
    formula: str,
    data: Any,
    *,
    reml: bool = True,
    residual: str | None = None,
    df: str = "satterthwaite",
    **options: Any,
) -> "MixedFit":
    """Fit a linear mixed model: fixed terms, with random effects or correlated errors.

    Parameters
    ----------
    formula : str
        As in `ols`, with lme4's random terms: ``(1 | g)``, ``(x | g)``, ``(0 + a | g)``,
        ``(1 | a / b)`` and ``(1 | a:b)``. What follows a bar is always a factor. ``(x || g)`` gives
        every column a variance and no correlations, also where ``x`` is a factor.
    data : table or chunks
        As in `ols`. With ``residual`` the rows must be in memory.
    reml : bool
        False maximises the likelihood itself, which underestimates the variances.
    residual : str, optional
        The errors' covariance within groups: ``"us(visit | id)"``, or likewise ``cs``, ``csh``,
        ``ar1`` or ``ar1h``. Also ``"ar1(year)"`` for one series, ``"ar1(row):ar1(col)"`` for a
        field, and ``"diag(arm)"`` for a variance per level. In ``ar1`` a distance is the
        difference of numbers, of dates in days, or of the places of a factor's levels. The
        correlation is that at distance 1, and may be negative only if all distances are whole.
    df : {"satterthwaite", "kenward-roger"}
        How tests get their degrees of freedom. Kenward and Roger's method also widens the standard
        errors, and needs REML. With ``residual`` it is the first-order form, which leaves out the
        covariance's second derivatives and so does not depend on how that is parametrised.
    **options
        As in `ols`. ``weights`` are precisions: they divide the errors' variances.

    Returns
    -------
    MixedFit

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.mixed("distance ~ age + (age | child)", bh.datasets.load("dental_growth"))
    >>> fit.params.round(3).tolist(), fit.bse.round(3).tolist()
    ([16.761, 0.66], [0.775, 0.071])
    """
    method, fit_options = Method(reml, residual, df), fit_options_from("mixed", options)
    return MixedFit(fit_mixed(formula, data, fit_options, CallerScope(), method))


class MixedFit(Result[Mixed]):
    """A linear mixed model, from `mixed`. It prints as its `summary`, and never changes.

    Coefficients, tests and means are those of the fixed terms, each with its own degrees of
    freedom. ``fittedvalues`` include the random effects, and ``resid`` is what those leave.
    `plot` also draws "random_effects", for the grouping ``by`` and the term ``x``, or for all.
    In `update`, a dot keeps the random terms, and ``- (1 | g)`` removes one.
    """

    _kind = Mixed
    _generality = 2

    def summary(self, alpha: float = 0.05, *, intervals: bool = False) -> Table:
        """The criterion, the variance components and the coefficients, as R's lmerTest prints them.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        intervals : bool
            True prints the intervals too.

        Returns
        -------
        Table
            ``estimate, std_error, df, statistic, p_value, lower, upper``, by coefficient.
        """
        return tables.summary(self._model, alpha, intervals)

    @property
    def llf(self) -> float:
        """The log-likelihood, which for a REML fit is the restricted one."""
        return -self._model.criterion / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the coefficients and all variance parameters."""
        return self._model.information_criteria()[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same count and the number of rows."""
        return self._model.information_criteria()[1]

    @property
    def sigma(self) -> float:
        """The errors' standard deviation; where that differs by level, the first level's."""
        return float(self._model.components[-1].sds[0])

    @property
    def singular(self) -> bool:
        """Whether a variance is estimated as 0, or some random effects as perfectly correlated."""
        return self._model.singular

    def anova(self, type: int | str = 3) -> Table:
        model = self._model
        noted = replace(model, notes=(model.model_errors().note, *model.notes))
        return wald_anova(noted, read_type("type", type))

    anova.__doc__ = Result.anova.__doc__

    def variance_components(
        self, intervals: bool = False, *, alpha: float = 0.05
    ) -> tables.VarianceComponents:
        """The variance of each random effect, and last that of the errors.

        Parameters
        ----------
        intervals : bool
            True adds limits for ``std``, from the profile of the criterion that the fit used. R's
            lme4 always profiles the unrestricted likelihood, as ``reml=False`` does.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Table
            ``variance, std, share`` by group and term; with ``intervals`` also ``lower, upper``.
            ``share`` is NaN with slopes or unequal error variances, which leave no single total.
            Its attribute ``correlations`` is a Series, by group and pair.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.mixed("distance ~ age + (1 | child)", bh.datasets.load("dental_growth"))
        >>> fit.variance_components()["variance"].round(3).tolist()
        [4.472, 2.049]
        """
        return tables.variance_components(self._model, intervals, alpha)

    def random_effects(self) -> Table:
        """The predicted effect of each level: the best linear unbiased predictions.

        Returns
        -------
        Table
            ``estimate, std_error`` by group, level and term. ``std_error`` is the effect's
            standard deviation given the data, with the coefficients and variances taken as known.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.mixed("grain ~ nitrogen + (1 | block)", bh.datasets.load("oats"))
        >>> fit.random_effects()["estimate"].round(1).tolist()
        [28.8, 3.0, -7.4, -5.3, -12.0, -7.1]
        """
        return tables.random_effects(self._model)

    def predict(self, new: Any = None, *, random: bool = True) -> "pd.Series[float]":
        """Predict the response.

        Parameters
        ----------
        new : table or dict, optional
            Rows to predict, with columns matched by name. By default the rows used.
        random : bool
            True adds the random effects of each row's groups; a group that the fit has not seen
            gets none, with a warning. False gives the mean over groups, and needs no groupings.
            Correlated errors never enter a prediction.

        Returns
        -------
        Series
            A value per row: NaN where a value is missing or the prediction is not estimable.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.mixed("distance ~ age + (1 | child)", bh.datasets.load("dental_growth"))
        >>> fit.predict({"age": 16, "child": "M10"}).round(1).tolist()
        [32.2]
        >>> fit.predict({"age": 16}, random=False).round(1).tolist()
        [27.3]
        """
        model = self._model
        if not (random and model.effects):
            return predict(model, new)
        if new is None:
            return self.fittedvalues
        specs, frame = model.factors.specs, read_frame(new)
        if absent := [c for spec in specs.values() for c in spec.all_columns() if c not in frame]:
            raise DataError(
                f"The new data lack the grouping {listing(dict.fromkeys(absent))}. Add it, or "
                "pass random=False for the mean over groups."
            )
        fixed = predict(model, new)
        with quietly():  # the line above has warned of these rows
            rows = encode_new(model.design, new, model.design.others)
        add_groupings(rows, specs)
        effects = model.random_effects_in(rows) if rows.size else np.empty(0)
        return fixed + in_place(rows, new, effects)[0]

    def _shown(self) -> Table:
        return tables.summary(self._model, 0.05, intervals=False, brief=True)

    def _plots(self) -> Mapping[str, Any]:
        from betahat.analysis.plots.kinds import PLOTS, Plot
        from betahat.models.mixed.plots import caterpillar

        return PLOTS | {"random_effects": Plot(caterpillar, ("x", "by"))}

    def _compare(self, fits: Sequence[Result[Any]]) -> Table:
        from betahat.models.mixed.compare import likelihood_ratios

        return likelihood_ratios([fit._model for fit in fits])

    def _updated_call(self, formula: str | None, data: Any) -> Call:
        model = self._model
        fixed, bars, _ = split_bars(self.formula)
        change, added, removed = (
            split_bars(formula) if isinstance(formula, str) else (formula, [], [])
        )
        design, sample = replace(model.design, formula=fixed), model.require_sample("update()")
        call = updated_call(design, sample, change, data, (), model.factors.specs.values())
        if formula is None and call.formula == fixed:
            return call._replace(formula=self.formula)
        kept = {} if call.is_whole else {bar.key: bar for bar in bars}
        for bar in removed:
            if kept.pop(bar.key, None) is None:
                raise FormulaError(
                    f"The model has no term {bar} to remove. Its random terms are "
                    f"{listing(bars, quote=False) or 'none'}."
                )
        kept |= {bar.key: bar for bar in added}
        return call._replace(formula=with_bars(call.formula, kept.values()))

    def _fit_again(self, call: Call) -> "MixedFit":
        return MixedFit(fit_mixed(*call[:4], self._model.method))
