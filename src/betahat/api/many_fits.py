"""The functions that fit one formula to many groups or windows."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

from betahat.api.fitting import fit_options_from
from betahat.errors import BetahatError
from betahat.estimate.prepare import CallerScope
from betahat.estimate.sample import FitOptions
from betahat.results.fits import Fits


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
        With a row per group, sorted.

    Examples
    --------
    >>> import betahat as bh
    >>> bh.ols_by("len ~ dose", bh.datasets.load("tooth_growth"), by="supp").params.round(2)
          Intercept   dose
    supp
    OJ        11.55   7.81
    VC         3.30  11.72
    """
    from betahat.many.family import fit_by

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
    """
    from betahat.many.family import fit_rolling
    from betahat.many.windows import read_window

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
