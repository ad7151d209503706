"""`Fits`, the result of one formula on many groups or windows.

What it delegates to is imported on use, to keep ``import betahat`` quick.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from betahat.arrays import Array, ratio
from betahat.inference.distributions import t_p_value
from betahat.report.table import Table
from betahat.results.fit import Fit
from betahat.results.signposts import SAVING, Signposts
from betahat.storage.pickling import RESTORERS, reduce_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from betahat.many.family import Family

_FORMAT = "betahat-fits"


def _handed_out(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy, which pandas 3 makes only if it is written to."""
    copy = frame.set_axis(frame.index.view())
    copy.columns = frame.columns.view()
    return copy


class Fits(Signposts):
    """Many fits of one formula, from `ols_by` or `ols_rolling`. It never changes.

    Results have a row for each group, or for each row of the data. ``fits[key]`` is that row's
    whole `Fit`, and iterating gives the keys that have one.
    """

    def __init__(self, family: "Family") -> None:
        self._family = family
        self._params = self._by_coefficient(family.solutions.params)
        self._bse = self._by_coefficient(family.solutions.std_errors)

    def _by_coefficient(self, values: Array) -> pd.DataFrame:
        family = self._family
        return pd.DataFrame(values.T, family.index.view(), family.design.layout.index(), copy=False)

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
        from betahat.many import predict

        return predict.fitted_values(self._family, "fittedvalues")

    @property
    def resid(self) -> "pd.Series[float]":
        """Observed less fitted, unweighted."""
        from betahat.many import predict

        return predict.residuals(self._family)

    def predict(self, new: Any = None) -> "pd.Series[float]":
        """Predict each row with its own fit.

        Parameters
        ----------
        new : table or dict, optional
            Rows to predict, with any ``by`` columns. Among windows, a row of the data uses the
            window that ends there, and any other row uses the last one.

        Returns
        -------
        Series
            NaN where a value is missing, the group is new, or the prediction is not estimable.
        """
        from betahat.many import predict

        return predict.predict(self._family, new)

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
        """
        from betahat.many import summary

        return summary.summary(self._family, alpha)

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
        from betahat.plots import many

        return many.plot(self._family, x, alpha, ax)

    def _instead_of(self, name: str) -> str | None:
        if name == "save":
            return SAVING
        if name == "conf_int":
            return "The intervals are the columns lower and upper of summary().to_frame()."
        if hasattr(Fit, name):
            return f"Each of its fits has that: fits[key].{name}, or loop over fits.items()."
        return None

    def __getitem__(self, key: Any) -> Fit:
        from betahat.many import single

        return Fit(single.model_at(self._family, single.place_of(self._family, key)))

    def items(self) -> Iterator[tuple[Any, Fit]]:
        """Each key with its whole fit, which is made when it is reached."""
        from betahat.many import single

        for key, place in zip(self, self._family.fitted.nonzero()[0]):
            yield key, Fit(single.model_at(self._family, int(place)))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._family.index[self._family.fitted])

    def __contains__(self, key: Any) -> bool:
        return key in self._family.index[self._family.fitted]

    def __len__(self) -> int:
        return int(self._family.fitted.sum())

    def __repr__(self) -> str:
        from betahat.many import summary

        return repr(summary.overview(self._family))

    def _repr_html_(self) -> str:
        from betahat.many import summary

        return summary.overview(self._family)._repr_html_()

    def __reduce__(self) -> Any:
        from betahat.many import state

        return reduce_result(_FORMAT, state.family_state(self._family))

    def __copy__(self) -> Self:
        return type(self)(self._family)

    def __deepcopy__(self, memo: Any) -> Self:
        return self.__copy__()


def _restore(saved: dict[str, Any]) -> Fits:
    from betahat.many import state

    return Fits(state.restore_family(saved))


RESTORERS[_FORMAT] = _restore
