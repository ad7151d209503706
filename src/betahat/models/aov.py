"""`aov`, which gives a least-squares fit or one with error strata."""

from typing import TYPE_CHECKING, Any

from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from, has_strata
from betahat.models.linear.fit import Fit
from betahat.models.linear.fitting import fit_model

if TYPE_CHECKING:
    from betahat.models.strata.fit import StrataFit


def aov(formula: str, data: Any, **options: Any) -> "Fit | StrataFit":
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
        from betahat.models.strata.fit import StrataFit, fit_strata

        return StrataFit(fit_strata(formula, data, fit_options, scope))
    return Fit(fit_model(formula, data, fit_options, scope))
