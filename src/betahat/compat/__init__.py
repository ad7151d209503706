"""statsmodels' formula interface, computed by betahat.

>>> import betahat as bh
>>> import betahat.compat as smf
>>> result = smf.ols("price ~ flr + rms", bh.datasets.load("houses")).fit()
>>> print(result.df_resid, result.native.df_resid)
23.0 23

The names in ``__all__`` are public, with the attributes that their results share with statsmodels'.
Models other than `ols`, `wls` and `gls` are statsmodels' own.
"""

from typing import Any

from betahat.compat.anova import anova_lm
from betahat.compat.model import gls, ols, wls
from betahat.models.linear.handover import import_statsmodels as _import_statsmodels

_PASSED_THROUGH = (
    "conditional_logit", "conditional_mnlogit", "conditional_poisson", "gee", "glm", "glmgam",
    "glsar", "logit", "mixedlm", "mnlogit", "negativebinomial", "nominal_gee", "ordinal_gee",
    "phreg", "poisson", "probit", "quantreg", "rlm",
)  # fmt: skip

__all__ = ["anova_lm", "gls", "ols", "wls"]
__all__ += _PASSED_THROUGH


def __dir__() -> list[str]:
    return sorted(__all__)


def __getattr__(name: str) -> Any:
    if name not in _PASSED_THROUGH:
        raise AttributeError(
            f"betahat.compat has no {name!r}. It stands in for statsmodels.formula.api; keep "
            "importing anything else from statsmodels."
        )

    def theirs() -> Any:
        return getattr(_import_statsmodels("formula.api", f"{name}()"), name)

    # Their own function finds the caller's variables; a wrapper would stand in its way.
    try:
        return theirs()
    except ModuleNotFoundError:  # importing the name must work; only calling it cannot
        return lambda *arguments, **keywords: theirs()(*arguments, **keywords)
