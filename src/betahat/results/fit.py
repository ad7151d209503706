"""`Fit`, and the methods that make one fit from another."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from betahat.errors import BetahatError, ModelError, listing, warn
from betahat.estimate.model import Model
from betahat.estimate.update import update
from betahat.inference import hypotheses, restrict, robust
from betahat.inference.equations import read_relations
from betahat.report import saving
from betahat.report.table import Table
from betahat.results.absorbed import AbsorbedMethods
from betahat.results.anova import AnovaMethods
from betahat.results.diagnostics import DiagnosticMethods
from betahat.results.ridge import Ridge
from betahat.results.selection import SelectionMethods
from betahat.results.statsmodels_names import (
    COMPAT_ADVICE,
    StatsmodelsMethods,
    explain_statsmodels_calls,
)
from betahat.storage import files
from betahat.storage.pickling import reduce_model
from betahat.writing import PathLike


@explain_statsmodels_calls
class Fit(AbsorbedMethods, AnovaMethods, DiagnosticMethods, SelectionMethods, StatsmodelsMethods):
    """A fitted linear model, from `ols`, `aov`, `gls` or `load`. It never changes."""

    def update(self, formula: str, data: Any = None) -> "Fit":
        """Fit a changed formula with the same options, restrictions and kind of covariance.

        Parameters
        ----------
        formula : str
            Each ``.`` stands for that side of the present formula, as in ``". ~ . - rms"``.
        data : table, optional
            By default the data as they were when this model was fitted.

        Returns
        -------
        Fit
        """
        old = self._model
        model = restrict.carry_over(old, update(old, formula, data))
        return Fit(robust.with_covariance_of(model, old))

    def restrict(self, R: Any, r: Any = None, *, relation: str | Sequence[str] = "=") -> "Fit":
        """Fit under linear restrictions, in addition to any that already hold.

        Parameters
        ----------
        R : str, list of str, array or DataFrame
            Equations and inequalities such as ``"flr = 2 * rms, 0 <= bdr <= gar"``, or the matrix
            of R β = r. An array's columns follow ``params``; a DataFrame's are matched by name.
        r : array, optional
            The right side, if ``R`` is a matrix. By default zeros.
        relation : {"=", ">=", "<="}, or a list with one for each row
            How R β stands to r.

        Returns
        -------
        Fit
            With `binding` and `multipliers`, and under equalities alone `restriction_test`.
        """
        model = self._model
        relations = read_relations(model.design.layout.names, R, r, relation, model.design)
        restricted = restrict.restrict(model, *relations)
        return Fit(robust.with_covariance_of(restricted, model))

    def _restricted(self, what: str) -> Model:
        solution = self._model.solution
        if solution.restrictions is None and solution.inequalities is None:
            raise ModelError(f"{what} belongs to a restricted fit. Call restrict() first.")
        return self._model

    @property
    def binding(self) -> list[str]:
        """The restrictions that hold with equality: the equalities, then the bounds reached."""
        return restrict.binding(self._restricted("binding"))

    @property
    def restriction_test(self) -> hypotheses.FTest:
        """The F test of all the restrictions against the unrestricted model."""
        return restrict.restriction_test(self._restricted("restriction_test"))

    @property
    def multipliers(self) -> "pd.Series[float]":
        """λ in X'Xβ + R'λ = X'y, by restriction; 0 for an inequality that has no effect."""
        return restrict.multiplier_frame(self._restricted("multipliers"))["estimate"].rename(None)

    def t_test(
        self, hypothesis: Any, alternative: str = "two-sided", *, r: Any = None, alpha: float = 0.05
    ) -> Table:
        """Test linear combinations of the coefficients, one at a time.

        Parameters
        ----------
        hypothesis : str, list of str, array or DataFrame
            Equations, as in `restrict`. Without ``=``, the null value is 0.
        alternative : {"two-sided", "less", "greater"}
            How the left side differs from the right. A one-sided test has a one-sided interval.
        r : array, optional
            The null values, if ``hypothesis`` is a matrix.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Table
            A row per combination, with the columns of `summary`.
        """
        return hypotheses.t_test(self._model, hypothesis, r, alternative, alpha)

    def f_test(self, R: Any, r: Any = None) -> hypotheses.FTest:
        """Test linear equations among the coefficients jointly, with this fit's covariance.

        Parameters
        ----------
        R, r
            Equations, as in `restrict`.

        Returns
        -------
        Table
            With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.
        """
        return hypotheses.f_test(self._model, R, r)

    def robust(self, kind: str = "HC3", *, groups: Any = None, maxlags: int | None = None) -> "Fit":
        """The same fit with a sandwich covariance, which all its tests then use.

        Parameters
        ----------
        kind : {"HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
            With several absorbed factors, "HC2" and "HC3" are not available.
        groups : str, vector, list of those, or DataFrame
            For "cluster": a column's name, or a label per row of the data or of the rows used.
            Two or more, as in ``["firm", "year"]``, cluster in each of those ways at once.
        maxlags : int
            For "HAC": the last lag with a Bartlett weight.

        Returns
        -------
        Fit
        """
        return Fit(robust.robust(self._model, kind, groups, maxlags))

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool = True,
    ) -> "Fit":
        """For statsmodels scripts: the model is already fitted.

        Parameters
        ----------
        cov_type : str, optional
            "nonrobust", or a kind of `robust`. Its tests use t, where statsmodels uses the normal.
        cov_kwds : dict, optional
            ``groups`` or ``maxlags``.
        use_t : bool
            Only True is accepted.

        Returns
        -------
        Fit
        """
        if use_t is False:
            raise BetahatError(
                f"betahat's tests always use t and F. Leave out use_t=False. {COMPAT_ADVICE}"
            )
        options = dict(cov_kwds or {})
        classical = cov_type in (None, "nonrobust")
        if unknown := [name for name in options if classical or name not in ("groups", "maxlags")]:
            raise BetahatError(
                f"cov_kwds has {listing(unknown)}, but betahat takes only 'groups' for "
                f"cov_type='cluster' and 'maxlags' for cov_type='HAC'. {COMPAT_ADVICE}"
            )
        if cov_type is None or (classical and self._model.covariance is None):
            return self
        if not classical:
            return self.robust(cov_type, **options)
        base = self._model.unrestricted
        return Fit(
            replace(
                self._model, covariance=None, unrestricted=base and replace(base, covariance=None)
            )
        )

    def ridge(self, penalty: Any = "gcv") -> Ridge:
        """Ridge regression, scaled as ``MASS::lm.ridge``. The intercept is not penalised.

        Parameters
        ----------
        penalty : float, sequence of float or "gcv"
            Of several, or for "gcv" of all, the one with the least GCV score is used.

        Returns
        -------
        Ridge
        """
        return Ridge(self._model, penalty)

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON, atomically and without its rows. See `load`.

        Parameters
        ----------
        path : str or path
        """
        if Path(path).suffix.lower() in saving.EXTENSIONS:
            warn(
                "save() writes the model itself, as JSON, whatever the file's name. For a table in "
                "this format use fit.summary().save(path)."
            )
        files.save(self._model, path)

    def __reduce__(self) -> Any:
        return reduce_model(self._model)

    def __copy__(self) -> Self:
        return type(self)(self._model)

    def __deepcopy__(self, memo: Any) -> Self:
        return self.__copy__()  # nothing in a fit can change, so sharing is safe


def model_of(fit: Any) -> Model:
    """The record behind a fit, for functions that take whole fits."""
    if not isinstance(fit, Fit):
        advice = (
            " For a result of betahat.compat, pass its .native." if hasattr(fit, "native") else ""
        )
        raise BetahatError(
            f"Expected a fit from bh.ols or bh.aov, not a {type(fit).__name__}.{advice}"
        )
    return fit._model
