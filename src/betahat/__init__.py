"""Statistical models from formulas.

>>> import betahat as bh
>>> fit = bh.ols("price ~ flr + rms", bh.datasets.load("houses"))
>>> fit.df_resid
23

The names in ``__all__`` are public. Every module but ``betahat.datasets`` and
``betahat.compat`` is private.
"""

import typing as _typing

from betahat import datasets
from betahat import namespace as _namespace
from betahat.analysis.result import Result, compare, load
from betahat.errors import (
    BetahatError,
    BetahatWarning,
    DataError,
    FormulaError,
    LimitError,
    ModelError,
)
from betahat.models.aov import aov
from betahat.models.linear.fit import Fit, anova_lm, gls, ols, ols_many
from betahat.numerics.solvers import Solver, register_solver
from betahat.output.table import Table
from betahat.version import __version__ as __version__

if _typing.TYPE_CHECKING:  # at run time these are imported on use; see `namespace.ON_USE`
    from betahat.analysis.model_table import model_table
    from betahat.models.glm.fit import GlmFit, glm
    from betahat.models.glm.rlm import RlmFit, rlm
    from betahat.models.iv.fit import IvFit, iv
    from betahat.models.linear.diagnostics.worksheet import worksheet
    from betahat.models.linear.oneway import games_howell, levene, welch_anova
    from betahat.models.linear.planning.power import power
    from betahat.models.linear.ridge import Ridge
    from betahat.models.linear.selection.stepwise import stepwise
    from betahat.models.linear.selection.subsets import best_subsets
    from betahat.models.many.fit import Fits, ols_by, ols_rolling
    from betahat.models.mixed.fit import MixedFit, mixed
    from betahat.models.multivariate import manova, partial_corr
    from betahat.models.repeated.fit import RepeatedFit, repeated_measures
    from betahat.models.strata.fit import StrataFit

__all__ = [
    "BetahatError",
    "BetahatWarning",
    "DataError",
    "Fit",
    "Fits",
    "FormulaError",
    "GlmFit",
    "IvFit",
    "LimitError",
    "MixedFit",
    "ModelError",
    "RepeatedFit",
    "Result",
    "Ridge",
    "RlmFit",
    "Solver",
    "StrataFit",
    "Table",
    "anova_lm",
    "aov",
    "best_subsets",
    "compare",
    "datasets",
    "games_howell",
    "glm",
    "gls",
    "iv",
    "levene",
    "load",
    "manova",
    "mixed",
    "model_table",
    "ols",
    "ols_by",
    "ols_many",
    "ols_rolling",
    "partial_corr",
    "power",
    "register_solver",
    "repeated_measures",
    "rlm",
    "stepwise",
    "welch_anova",
    "worksheet",
]


def __dir__() -> list[str]:
    return [*__all__, "compat", "__version__"]


_namespace.install(globals())
