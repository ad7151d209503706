"""Linear models from formulas.

>>> import betahat as bh
>>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
>>> fit.df_resid
23

The names in ``__all__`` are public. Every module but ``betahat.datasets`` and
``betahat.compat`` is private.
"""

from betahat import datasets
from betahat.api import namespace as _namespace
from betahat.api.comparing import (
    anova_lm,
    compare,
    games_howell,
    levene,
    model_table,
    welch_anova,
)
from betahat.api.experiments import manova, repeated_measures
from betahat.api.explaining import partial_corr, worksheet
from betahat.api.fitting import aov, gls, ols, ols_many
from betahat.api.loading import _unpickle as _unpickle
from betahat.api.loading import load
from betahat.api.many_fits import ols_by, ols_rolling
from betahat.api.selecting import best_subsets, stepwise
from betahat.errors import (
    BetahatError,
    BetahatWarning,
    DataError,
    FormulaError,
    LimitError,
    ModelError,
)
from betahat.report.table import Table
from betahat.results.fit import Fit
from betahat.results.fits import Fits
from betahat.results.repeated import RepeatedFit
from betahat.results.ridge import Ridge
from betahat.results.strata import StrataFit
from betahat.solvers.protocol import Solver
from betahat.solvers.registry import register_solver
from betahat.version import __version__ as __version__

__all__ = [
    "BetahatError",
    "BetahatWarning",
    "DataError",
    "Fit",
    "Fits",
    "FormulaError",
    "LimitError",
    "ModelError",
    "RepeatedFit",
    "Ridge",
    "Solver",
    "StrataFit",
    "Table",
    "anova_lm",
    "aov",
    "best_subsets",
    "compare",
    "datasets",
    "games_howell",
    "gls",
    "levene",
    "load",
    "manova",
    "model_table",
    "ols",
    "ols_by",
    "ols_many",
    "ols_rolling",
    "partial_corr",
    "register_solver",
    "repeated_measures",
    "stepwise",
    "welch_anova",
    "worksheet",
]


def __dir__() -> list[str]:
    return [*__all__, "compat", "__version__"]


_namespace.explain_mistakes(__name__)
