"""The functions that explain a fit."""

from typing import Any

from betahat.api.fitting import fit_options_from
from betahat.diagnostics import partial
from betahat.diagnostics.worksheet import Worksheet
from betahat.estimate.fitting import reduce_data
from betahat.estimate.prepare import CallerScope
from betahat.report.table import Table
from betahat.results.fit import Fit, model_of


def partial_corr(formula: str, data: Any, **options: Any) -> Table:
    """Correlate the variables on the left, once those on the right are taken out of each.

    Parameters
    ----------
    formula : str
        Such as ``"y + z ~ x1 + x2"``. With ``~ 1`` the correlations are the plain ones.
    data, **options
        As in `ols`, without ``solver``. Only rows that are complete in all variables are used.

    Returns
    -------
    Table
        By pair: ``estimate, statistic, df, p_value``, from a two-sided t test.

    Examples
    --------
    >>> import betahat as bh
    >>> table = bh.partial_corr("y + z ~ x1 + x2", bh.datasets.load("two_responses"))
    >>> table["estimate"].round(4).to_dict()
    {('y', 'z'): 0.851}
    """
    fit_options = fit_options_from("partial_corr", options, ("solver",))
    return partial.partial_corr(
        reduce_data(formula, data, fit_options, CallerScope(), ["responses"])
    )


def worksheet(fit: Fit) -> Worksheet:
    """Work a fit out by the Gauss-Doolittle scheme, step by step, as one would by hand.

    Parameters
    ----------
    fit : Fit
        Unrestricted, with 1 to 30 columns beside the intercept.

    Returns
    -------
    Table
        The rows M, A and B with their check column. It has the attributes ``moments``,
        ``multiplier_matrices``, ``inverse``, ``doolittle_inverse``, ``slopes``, ``ess``, ``q`` and
        ``covariance``.

    Examples
    --------
    >>> import betahat as bh
    >>> sheet = bh.worksheet(bh.ols("y ~ x1 + x2", bh.datasets.load("two_responses")))
    >>> sheet.slopes.round(3).to_dict()
    {'x1': -1.912, 'x2': 2.37}
    """
    return Worksheet(model_of(fit))
