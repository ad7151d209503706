"""`Fits`, the result of one formula on many groups or windows, and the functions that make it."""

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from betahat.analysis.result import Signposts
from betahat.analysis.tests import t_columns
from betahat.core.names import in_any_spelling
from betahat.core.saving.design import DESIGN
from betahat.core.saving.fields import PICKLE, State
from betahat.core.saving.pickling import Pickled
from betahat.core.saving.sample import index_state, restore_index, restore_sample, sample_state
from betahat.errors import BetahatError, missingness_note, plural, require_alpha
from betahat.inputs.design.series import series_notes
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from
from betahat.inputs.sample import FitOptions
from betahat.models.linear.fit import Fit
from betahat.models.many.columns import Columns
from betahat.models.many.elimination import Solutions, Working
from betahat.models.many.family import Family, fit_by, fit_rolling
from betahat.models.many.members import fitted_values, model_at, place_of, predict_rows, residuals
from betahat.models.many.windows import Window, read_window
from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import t_p_value
from betahat.output.document import Block, Excerpt, Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _handed_out(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy, which pandas 3 makes only if it is written to."""
    copy = frame.set_axis(frame.index.view())
    copy.columns = in_any_spelling(frame.columns)
    return copy


class Fits(Pickled, Signposts):
    """Many fits of one formula, from `ols_by` or `ols_rolling`. It never changes.

    Results have a row for each group, or for each row of the data. ``fits[key]`` is that row's
    whole `Fit`, and iterating gives the keys that have one.
    """

    def __init__(self, family: Family) -> None:
        self._family = family
        self._params = self._by_coefficient(family.solutions.params)
        self._bse = self._by_coefficient(family.solutions.std_errors)

    def _by_coefficient(self, values: Array) -> pd.DataFrame:
        family = self._family
        names = in_any_spelling(family.design.layout.index())
        return pd.DataFrame(values.T, family.index.view(), names, copy=False)

    def _by_fit(self, values: Array) -> "pd.Series[Any]":
        return pd.Series(values, self._family.index.view(), copy=True)

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self._family.design.formula

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, a column for each; NaN where a fit cannot estimate one."""
        return _handed_out(self._params)

    @property
    def bse(self) -> pd.DataFrame:
        """The coefficients' standard errors, from each fit's own residuals."""
        return _handed_out(self._bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error."""
        solutions = self._family.solutions
        return self._by_coefficient(ratio(solutions.params, solutions.std_errors))

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values from the t distribution."""
        return self._by_coefficient(t_p_value(self.tvalues.to_numpy().T, self._family.df_resid))

    @property
    def nobs(self) -> "pd.Series[int]":
        """The number of usable rows in each group or window, each as often as its frequency."""
        return self._by_fit(self._family.solutions.nobs)

    @property
    def df_resid(self) -> "pd.Series[int]":
        """``nobs`` less the rank; 0 where there is no fit."""
        return self._by_fit(self._family.df_resid)

    @property
    def rsquared(self) -> "pd.Series[float]":
        """R²: centred if the constant lies in the fit's span, and otherwise uncentred."""
        return self._by_fit(self._family.solutions.rsquared)

    @property
    def sigma(self) -> "pd.Series[float]":
        """The residual standard errors."""
        return self._by_fit(self._family.solutions.sigma)

    @property
    def fittedvalues(self) -> "pd.Series[float]":
        """Each row's fitted value, from its group or from the window that ends with it."""
        return fitted_values(self._family, "fittedvalues")

    @property
    def resid(self) -> "pd.Series[float]":
        """Observed less fitted, unweighted."""
        return residuals(self._family)

    def predict(self, new: Any = None) -> "pd.Series[float]":
        """Predict each row with its own fit.

        Parameters
        ----------
        new : table or dict, optional
            Rows to predict, with any ``by`` columns. Among windows, a row that has a label of the
            data's index uses the window that ends there, and any other row uses the last of its
            series. Labels that are just row numbers count only if the row has the same predictors
            too, or if ``new`` has the data's whole index.

        Returns
        -------
        Series
            NaN where a value is missing, the group is new, or the prediction is not estimable.

        Examples
        --------
        >>> import betahat as bh
        >>> fits = bh.ols_by("len ~ dose", bh.datasets.load("tooth_growth"), by="supp")
        >>> fits.predict({"supp": ["OJ", "VC"], "dose": 1}).round(2).tolist()
        [19.36, 15.01]
        """
        return predict_rows(self._family, new)

    def summary(self, alpha: float = 0.05) -> Table:
        """Every coefficient of every group, or of every window that was fitted.

        Parameters
        ----------
        alpha : float
            Sets the ``lower`` and ``upper`` columns of ``to_frame()``.

        Returns
        -------
        Table
            ``estimate, std_error, statistic, p_value, lower, upper``, by key and ``term``.

        Examples
        --------
        >>> import betahat as bh
        >>> fits = bh.ols_by("len ~ dose", bh.datasets.load("tooth_growth"), by="supp")
        >>> fits.summary()["estimate"].round(2).tolist()
        [11.55, 7.81, 3.3, 11.72]
        """
        return summary_table(self._family, alpha)

    def plot(
        self,
        x: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw coefficients with their intervals, by group or over time. This needs Matplotlib.

        Parameters
        ----------
        x : str or list of str, optional
            Terms or coefficients, each in a panel; by default all but the intercept.
        alpha : float
            0.05 gives 95% intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw one coefficient.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from betahat.models.many.plots import plot

        return plot(self._family, x, alpha, ax)

    def _instead_of(self, name: str) -> str | None:
        if name == "save":
            return "Pickle it instead, or write its table with summary().save(path)."
        if name == "conf_int":
            return "The intervals are the columns lower and upper of summary().to_frame()."
        if hasattr(Fit, name):
            return f"Each of its fits has that: fits[key].{name}, or loop over fits.items()."
        return None

    def __getitem__(self, key: Any) -> Fit:
        return Fit(model_at(self._family, place_of(self._family, key)))

    def items(self) -> Iterator[tuple[Any, Fit]]:
        """Each key with its whole fit, which is made when it is reached."""
        for key, place in zip(self, self._family.fitted.nonzero()[0]):
            yield key, Fit(model_at(self._family, int(place)))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._family.index[self._family.fitted])

    def __contains__(self, key: Any) -> bool:
        return key in self._family.index[self._family.fitted]

    def __len__(self) -> int:
        return int(self._family.fitted.sum())

    def __repr__(self) -> str:

        return repr(overview(self._family))

    def _repr_html_(self) -> str:

        return overview(self._family)._repr_html_()

    def _state(self) -> State:
        return family_state(self._family)

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(restore_family(state))

    def __copy__(self) -> Self:
        return type(self)(self._family)

    def __deepcopy__(self, memo: Any) -> Self:
        return self.__copy__()


def ols_by(formula: str, data: Any, by: str | Sequence[str], **options: Any) -> Fits:
    """Fit one formula to each group of rows.

    Parameters
    ----------
    formula : str
        Its levels, knots and centres are learnt once, from all rows.
    data : table or source of chunks
        As in `ols`.
    by : str or list of str
        The columns whose values make the groups.
    **options
        As in `ols`, but for ``solver``.

    Returns
    -------
    Fits
        With a row per group, sorted or in a categorical's order.

    Notes
    -----
    ``lag``, ``diff`` and pandas' ``shift``, ``cumsum``, ``rolling`` and their kin stay within each
    group, unless they name their own groups. Summaries such as ``x.mean()`` read all the rows.

    ``fits[key].update(...)`` fits that group's rows, and the variables that it keeps have the
    levels and transforms of all rows. A new variable learns from the group alone, as do all with
    ``data=``.

    With chunks, a group's rows may be in any of them. ``resid`` and ``fittedvalues`` then need
    ``predict`` on each chunk, ``fits[key]`` reads the source again, and a group with no complete
    row may be missing from the results.

    Examples
    --------
    >>> import betahat as bh
    >>> bh.ols_by("len ~ dose", bh.datasets.load("tooth_growth"), by="supp").params.round(2)
          Intercept   dose
    supp
    OJ        11.55   7.81
    VC         3.30  11.72
    """
    names = _column_names(by)
    return Fits(fit_by(formula, data, _fit_options("ols_by", options), CallerScope(), names))


def ols_rolling(
    formula: str,
    data: Any,
    window: int | str | dt.timedelta | None,
    *,
    min_rows: int | None = None,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> Fits:
    """Fit one formula to the window that ends at each row.

    Parameters
    ----------
    formula : str
        Its levels, knots and centres are learnt once, from all rows.
    data : table
        In memory, and in the order of time.
    window : int, str, timedelta or None
        A count of rows; a span of the data's index of dates, such as ``"90D"``; or None, for all
        rows so far. Incomplete rows take their place in a window, but are left out of its fit.
    min_rows : int, optional
        Fit just the windows that have this many usable rows. By default a window is fitted once
        it is full, or for ``window=None`` once it has more rows than coefficients.
    by : str or list of str, optional
        Columns that tell separate series apart. A window stays within its series.
    **options
        As in `ols`, but for ``solver``.

    Returns
    -------
    Fits
        With a row per row of the data; NaN where the window is not fitted.

    Notes
    -----
    A row that ``subset`` leaves out keeps its place in a window, as an incomplete row does, and
    ``nobs`` counts the rest. For NaN in such windows, set ``min_rows`` to the window's length.

    A span needs a pandas index with one level of dates, periods or durations. Months and years
    have no fixed length, so give days. Dates that go backwards within a series are an error with
    a span, and otherwise draw a warning. Without such an index the warning is for a column of
    dates that mostly go backwards, if no column of dates goes forwards.

    Lags stay within each series. A window's own fit, ``fits[key]``, cannot ``update`` a variable
    that reads rows before the window.

    Examples
    --------
    >>> import betahat as bh
    >>> series = {"x": [1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9]}
    >>> bh.ols_rolling("y ~ x", series, window=3).params["x"].round(2).tolist()
    [nan, nan, 1.5, 2.5, 2.5]
    """
    fit_options = _fit_options("ols_rolling", options)
    names = () if by is None else _column_names(by)
    return Fits(
        fit_rolling(formula, data, fit_options, CallerScope(), names, read_window(window, min_rows))
    )


def _fit_options(function: str, options: dict[str, Any]) -> FitOptions:
    if options.get("solver", "auto") != "auto":
        raise BetahatError(
            f"{function} solves all its fits at once, in its own way. Leave out solver=."
        )
    return fit_options_from(function, options)


def _column_names(by: Any) -> tuple[str, ...]:
    names = tuple(by) if isinstance(by, list | tuple) else (by,)
    if not names or not all(isinstance(name, str) for name in names):
        raise BetahatError(
            "by= must be the name of a column, or a list of names. To group by computed values, "
            "add them first, as in df.assign(year=df.date.dt.year)."
        )
    return tuple(dict.fromkeys(names))


# The tables of many fits: every coefficient of every fit, and an overview.


_SHOWN = ["estimate", "std_error", "statistic", "p_value"]
_QUANTILES = {"Min": 0.0, "1Q": 0.25, "Median": 0.5, "3Q": 0.75, "Max": 1.0}


def _heading(family: Family) -> list[Block]:
    count, by = int(family.fitted.sum()), " and ".join(family.by)
    if family.window is None:
        what = f"{plural(len(family.index), 'group')} by {by}"
    else:
        what = f"{plural(count, 'window')} of {family.window}" + (f", within {by}" if by else "")
    if count:
        nobs = family.solutions.nobs[family.fitted]
        least, most = nobs.min(), nobs.max()
        sizes = plural(most, "observation")
        what += f", with {sizes} each" if least == most else f", with {least:,} to {sizes}"
    return [Line(" ".join(family.design.formula.split()), "title"), Line(what)]


def _remarks(family: Family) -> list[Block]:
    variables = family.design.variables.values()
    within = series_notes(variable.spec for variable in variables)
    return notes(missingness_note(family.n_dropped), *within, *family.shortcomings())


def summary_table(family: Family, alpha: float) -> Table:
    require_alpha(alpha)
    names, keys = family.design.layout.index(), family.index
    shown = np.arange(len(keys)) if family.window is None else np.flatnonzero(family.fitted)
    solutions, df = family.solutions, family.df_resid[shown]
    tests = t_columns(solutions.params[:, shown], solutions.std_errors[:, shown], df, alpha)
    columns = {name: values.T.ravel() for name, values in tests.items()}
    repeated = keys[shown.repeat(len(names))]
    index = pd.MultiIndex.from_arrays(
        [
            *map(repeated.get_level_values, range(keys.nlevels)),
            names[np.tile(np.arange(len(names)), len(shown))],
        ],
        names=[*keys.names, "term"],
    )
    frame = pd.DataFrame(columns, index)
    look = Look(_SHOWN, excerpt=Excerpt(span=max(len(names), 1)))
    return Table(frame, _heading(family), _remarks(family), look)


def overview(family: Family) -> Table:
    """How each coefficient is spread over the fits."""
    rows = [
        np.quantile(known, list(_QUANTILES.values())) if len(known) else np.full(5, np.nan)
        for known in (values[~np.isnan(values)] for values in family.solutions.params)
    ]
    frame = pd.DataFrame(rows, family.design.layout.index(), list(_QUANTILES))
    before = [*_heading(family), Line(f"Coefficients across the {family.noun}s:", "heading")]
    pointer = notes("params has each fit's coefficients, and summary() their tests.")
    return Table(frame, before, [*_remarks(family), *pointer], Look(verbatim=True))


# Many fits as plain state, for pickle.


_SOLUTIONS = ("params", "std_errors", "sigma", "rsquared", "rank", "nobs")


def family_state(family: Family) -> State:
    window, columns, working = family.window, family.columns, family.stored_working
    return {
        "design": DESIGN.write(family.design, True),
        "centred_subterms": sorted(columns.centered),
        "sample": family.sample and sample_state(family.sample),
        "by": list(family.by),
        "window": window and {"length": window.length, "min_rows": window.min_rows},
        "index": None if window else index_state(family.index),
        "solutions": {name: getattr(family.solutions, name) for name in _SOLUTIONS},
        "working": working
        and {
            "coefficients": working.coefficients,
            "centres": {name: working.centers[slots] for name, slots in columns.slots.items()},
            "null": working.null,
        },
        "n_dropped": family.n_dropped,
    }


def restore_family(state: State) -> Family:
    window, working = state["window"], state["working"]
    sample: Any = state["sample"] and restore_sample(state["sample"], "auto")
    columns = Columns(DESIGN.read(state["design"], PICKLE), state["centred_subterms"])
    if working:
        centers = np.empty((columns.v, working["null"].shape[1]))
        for name, slots in columns.slots.items():
            centers[slots] = working["centres"][name]
        working = Working(working["coefficients"], centers, working["null"])
    return Family(
        columns,
        sample,
        tuple(state["by"]),
        window and Window(window["length"], window["min_rows"]),
        sample.rows.frame.index if window else restore_index(state["index"]),
        Solutions(**{name: state["solutions"][name] for name in _SOLUTIONS}),
        working,
        state["n_dropped"],
    )
