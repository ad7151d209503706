"""The functions that make fits."""

from typing import Any

from betahat.design.model_frame import RowOptions
from betahat.errors import DataError
from betahat.estimate.fitting import fit_model, fit_models
from betahat.estimate.prepare import CallerScope
from betahat.estimate.sample import FitOptions
from betahat.experiments.reading import fit_strata, has_strata
from betahat.results.fit import Fit
from betahat.results.strata import StrataFit
from betahat.solvers.protocol import Solver


def ols(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    solver: str | Solver = "auto",
    trusted: bool = True,
    progress: bool | None = None,
) -> Fit:
    """Fit a linear model by least squares.

    Parameters
    ----------
    formula : str
        Such as ``"price ~ flr + rms"``. Factors right of a bar, as in ``"y ~ x | firm + year"``,
        are absorbed: they are fitted but get no coefficients, so they may have any number of
        levels. The formula is Python code; see ``trusted``.
    data : table or source of chunks
        A pandas, Polars or Arrow table, anything with the Arrow stream interface, or a dict of
        columns. If too big for memory: a ``pyarrow.dataset``, a Polars LazyFrame, a DuckDB
        relation, a Dask DataFrame, or a function that returns an iterator of DataFrames.
    weights : str or vector, optional
        Precision weights, as R's. Zero equals deleting the row.
    freq_weights : str or vector, optional
        Counts. Each equals repeating its row, degrees of freedom included.
    subset : str or vector, optional
        True for the rows to use.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value that the model uses.
    solver : str or Solver
        "auto", "qr", "cholesky", "svd", "sweep", "doolittle", a registered name, or a `Solver`.
    trusted : bool
        False admits only columns, literals, arithmetic, comparisons and built-in functions.
    progress : bool, optional
        Whether chunked fits show a progress bar. By default, long ones do when interactive.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.ols("premium ~ claims", bh.datasets.load("insurance"))
    >>> fit.params.round(4).to_dict()
    {'Intercept': 36.4286, 'claims': 0.0589}
    """
    fit_options = FitOptions(
        RowOptions(weights, freq_weights, subset, missing), solver, trusted, progress=progress
    )
    return Fit(fit_model(formula, data, fit_options, CallerScope()))


def fit_options_from(
    function: str, options: dict[str, Any], without: tuple[str, ...] = (), **fixed: Any
) -> FitOptions:
    """Keyword options that are those of `ols`, less the names in ``without``."""
    known = {
        name: value for name, value in (ols.__kwdefaults__ or {}).items() if name not in without
    }
    for name in options.keys() - known.keys():
        raise TypeError(
            f"{function}() got an unexpected keyword argument {name!r}; it takes {', '.join(known)}"
        )
    row_options = RowOptions(
        **{name: value for name, value in options.items() if name in RowOptions._fields}
    )
    return FitOptions(
        row_options,
        **{name: value for name, value in options.items() if name not in RowOptions._fields},
        **fixed,
    )


def aov(formula: str, data: Any, **options: Any) -> Fit | StrataFit:
    """Fit as `ols` does, but with every bare column on the right as a factor.

    Parameters
    ----------
    formula : str
        Such as ``"len ~ supp * dose"``. Write a covariate as ``I(x)``. If treatments were given
        to groups of rows, name the groups, as in ``"y ~ a * b + Error(block / a)"``.
    data, **options
        As in `ols`. With ``Error()`` the data must be in memory, and have no weights.

    Returns
    -------
    Fit, or StrataFit if the formula has ``Error()``

    Examples
    --------
    >>> import betahat as bh
    >>> bh.aov("len ~ supp * dose", bh.datasets.load("tooth_growth")).anova()["df"].tolist()
    [1, 2, 2, 54]
    """
    fit_options, scope = fit_options_from("aov", options, all_factors=True), CallerScope()
    if has_strata(formula, fit_options, scope):
        return StrataFit(fit_strata(formula, data, fit_options, scope))
    return Fit(fit_model(formula, data, fit_options, scope))


def gls(formula: str, data: Any, sigma: Any, **options: Any) -> Fit:
    """Fit by generalised least squares.

    Parameters
    ----------
    formula, data
        As in `ols`; the data must be in memory.
    sigma : matrix, vector or str
        The errors' covariance up to scale, with a row per row of the data: a positive definite
        matrix, or its diagonal as a vector or a column's name.
    **options
        ``subset``, ``missing``, ``solver`` and ``trusted``, as in `ols`.

    Returns
    -------
    Fit
    """
    if sigma is None:
        raise DataError("sigma is None. Give the errors' covariance, or use bh.ols.")
    fit_options = fit_options_from(
        "gls", options, ("weights", "freq_weights", "progress"), sigma=sigma
    )
    return Fit(fit_model(formula, data, fit_options, CallerScope()))


def ols_many(formula: str, data: Any, **options: Any) -> dict[str, Fit]:
    """Fit several responses with one factorisation, on the rows that are complete in all.

    Parameters
    ----------
    formula : str
        Such as ``"y + z ~ x1 + x2"``.
    data, **options
        As in `ols`.

    Returns
    -------
    dict of Fit
        By response.
    """
    models = fit_models(formula, data, fit_options_from("ols_many", options), CallerScope())
    return {name: Fit(model) for name, model in models.items()}
