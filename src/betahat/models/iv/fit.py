"""`iv` and its result."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from betahat.analysis.coefficients import summary_table
from betahat.analysis.result import Regression
from betahat.analysis.sandwiches import with_covariance_of
from betahat.analysis.tests import covariance_note
from betahat.core.solution import solve
from betahat.errors import warn
from betahat.inputs.design import blocks, centering
from betahat.inputs.design.spec import Variable
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.formula.variables import VariableSpec
from betahat.inputs.reading import fit_options_from
from betahat.inputs.sample import InMemory
from betahat.inputs.update import Call, write_formula
from betahat.models.iv import diagnostics
from betahat.models.iv.fitting import fit_model
from betahat.models.iv.model import IvModel, r_factor_of
from betahat.models.linear.fit import Fit
from betahat.models.linear.model import LinearModel
from betahat.output import numbers
from betahat.output.document import Block, Line, Phrase
from betahat.output.look import Look, grid_of
from betahat.output.table import Table, notes

_HEADINGS = {"df_denom": "Den Df", "statistic": "Statistic", "p_value": "p-value"}
_TESTS = Look(headings=_HEADINGS, blank="")


class IvFit(Regression[IvModel]):
    """A fit by two-stage least squares, from `iv`.

    Fitted values, residuals and predictions use the observed regressors, so new rows need no
    instruments. Robust covariances use the projected regressors, for the leverage too, with the
    corrections of least squares. So HC2 and HC3 differ a little from those of R's AER, whose
    leverage mixes in the observed regressors and ignores weights.
    """

    _kind = IvModel

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return self._model.sigma

    @property
    def df_resid(self) -> int:
        """The rows less the free coefficients, absorbed ones included."""
        return self._model.df_resid

    @property
    def rsquared(self) -> float:
        """One less the residuals' share of the total sum of squares. It may be negative."""
        return self._model.rsquared

    def summary(self, alpha: float = 0.05, *, intervals: bool = False) -> Table:
        """The coefficients, and the tests of the instruments.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        intervals : bool
            True prints the intervals too.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by coefficient.
        """
        model, (tests, remarks) = self._model, diagnostics.instrument_tests(self._model)
        sigma, df = numbers.format_number(model.sigma), f" on {model.df_resid} degrees of freedom"
        lines: list[Block] = [
            Line(
                Phrase("Residual standard error: ", sigma, df),
                "plain" if model.absorbed else "heading",
            ),
            Line(f"Instruments: {' '.join(model.instruments.split())}", "heading"),
            grid_of(tests, _TESTS)[0],
            *notes(*remarks),
        ]
        return summary_table(model, "iv", lines, alpha, intervals)

    def instrument_tests(self) -> Table:
        """Test that the instruments are strong, that they are needed, and that they agree.

        A *first-stage F* tests the excluded instruments in the regression of one endogenous column
        on all the instruments. *Wu-Hausman* is the F test of those regressions' residuals, added to
        the ordinary regression: a small p-value says that least squares would be biased. Both use
        the fit's covariance. *Sargan's* statistic is n R² of the residuals on the instruments, a χ²
        on the spare ones: a small p-value says that they give different answers. It is not robust.

        A restricted fit has the tests of the unrestricted one. Without an intercept Sargan's R² is
        uncentred, where R's AER centres it.

        Returns
        -------
        Table
            ``df, df_denom, statistic, p_value``, by test.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.iv("price ~ tax", bh.datasets.load("houses"), "tax ~ flr")
        >>> fit.instrument_tests()["statistic"].round(1).to_dict()
        {'First stage: tax': 15.1, 'Wu-Hausman': 15.0, 'Sargan': nan}
        """
        frame, remarks = diagnostics.instrument_tests(self._model)
        after = notes(covariance_note(self._model), *remarks)
        return Table(frame, [Line("Tests of the instruments", "title")], after, _TESTS)

    def anderson_rubin(self, alpha: float = 0.05) -> Table:
        """A confidence set for the one endogenous coefficient, however weak the instruments.

        It holds each b for which the F test, under the fit's covariance, finds no effect of the
        excluded instruments on y - b d. Weak instruments make it unbounded, and perhaps two rays.
        Instruments that disagree make it narrow, or empty.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% set.

        Returns
        -------
        Table
            ``lower, upper`` for each piece of the set.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.iv("price ~ tax", bh.datasets.load("houses"), "tax ~ flr")
        >>> fit.anderson_rubin().to_frame().round(3).to_dict("records")
        [{'lower': 0.018, 'upper': 0.075}]
        """
        return diagnostics.anderson_rubin(self._model, alpha)

    @property
    def first_stage(self) -> dict[str, Fit]:
        """By endogenous column, its regression on all the instruments, with the fit's covariance.

        Those of a loaded fit have no rows, and the classical covariance. So do those of a chunked
        fit for the columns of factors, interactions and bases.
        """
        model = self._model
        stages = (_first_stage(model, int(column)) for column in model.endogenous)
        return {
            stage.response: Fit(with_covariance_of(stage, model) if stage.sample else stage)
            for stage in stages
        }

    def robust(self, kind: str = "HC3", *, groups: Any = None, maxlags: int | None = None) -> Self:
        fit = super().robust(kind, groups=groups, maxlags=maxlags)
        return fit if diagnostics.weakness(self._model) else fit._announced()

    robust.__doc__ = Regression.robust.__doc__

    def _announced(self) -> Self:
        if weakness := diagnostics.weakness(self._model):
            warn(weakness)
        return self

    def _fit_again(self, call: Call) -> "IvFit":
        model = fit_model(call.formula, call.data, self._model.instruments, *call[2:4])
        return IvFit(model)._announced()


def _first_stage(model: IvModel, column: int) -> LinearModel:
    joint, sample, end = model.joint, model.sample, int(model.excluded[-1]) + 1
    whole, name = joint.design, joint.design.layout.names[column]
    terms = [term for term in whole.layout.terms if term.columns[0] < end]
    center = float(centering.plain_centers(whole)[column])
    variables = {used: whole.variables[used] for term in terms for used in term.variables}
    spellings = {used: variable.spec.name for used, variable in variables.items()}
    absorbed = () if joint.absorbed is None else joint.absorbed.levels.terms
    kinds = whole.kinds
    if name in whole.variables:
        variables[name] = replace(whole.variables[name], center=center)
    else:  # one column of a factor, an interaction or a basis passes for a column of the data
        variables[name] = Variable(
            VariableSpec(name, f"Q({name!r})", (name,)), "number", center=center
        )
        kinds = kinds | {name: "number"}
    design = replace(
        whole,
        formula=write_formula(name, [term.variables for term in terms], (), absorbed, spellings),
        responses=(name,),
        offsets=(),
        variables=variables,
        kinds=kinds,
        layout=whole.layout.restricted_to(terms),
        centered_subterms=frozenset(start for start in whole.centered_subterms if start < end),
    )
    if isinstance(sample, InMemory):
        values = sample.rows.values
        if name not in values:
            unit = np.eye(whole.width)[column]
            values = values | {name: blocks.multiply(whole, sample.rows, unit) + center}
        sample = replace(sample, rows=replace(sample.rows, values=values, offset=None))
    elif name not in whole.variables:  # chunks have no such variable to read
        sample = None
    columns = [*range(end), column]
    r_factor = r_factor_of(joint, design, columns, joint.r_factor.matrix[:, [*columns, -1]])
    return LinearModel.extending(
        joint,
        design=design,
        solution=solve(r_factor),
        sample=sample,
        absorbed=joint.absorbed and joint.absorbed.of_columns(columns),
    )


def iv(formula: str, data: Any, instruments: str, **options: Any) -> IvFit:
    """Fit a linear model with instrumental variables, by two-stage least squares.

    Weak instruments draw a warning: a first-stage F under 10 or, for several endogenous columns,
    such an F for some combination of them. Too few instruments are an error, as is one that the
    other columns determine. If that is so of only some columns of a term, they are left out with a
    warning.

    Parameters
    ----------
    formula : str
        As in `ols`, with the endogenous terms among the others: ``"y ~ x + d | firm"``.
    data : table or source of chunks
        As in `ols`. A row that lacks an instrument is dropped.
    instruments : str
        The endogenous terms, a ``~`` and the excluded instruments: ``"d + d:x ~ z + z:x"``. The
        formula's other terms instrument themselves.
    **options
        As in `ols`.

    Returns
    -------
    IvFit

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.iv("price ~ tax", bh.datasets.load("houses"), "tax ~ flr")
    >>> fit.params.round(3).to_dict()
    {'Intercept': 25.747, 'tax': 0.034}
    """
    fit_options = fit_options_from("iv", options)
    return IvFit(fit_model(formula, data, instruments, fit_options, CallerScope()))._announced()
