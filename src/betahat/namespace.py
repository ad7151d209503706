"""What ``betahat`` answers for a name that it does not hold yet, lacks, or once had."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NoReturn, cast

from betahat import registry
from betahat.analysis.result import public_names
from betahat.core.saving.pickling import unpickle
from betahat.errors import BetahatError, nearest
from betahat.models.linear.fit import Fit
from betahat.models.linear.statsmodels_names import COMPAT_ADVICE
from betahat.output.look import Look

# Public names that are imported when they are first used, by their modules.
ON_USE = {
    "analysis.model_table": ("model_table",),
    "models.glm.fit": ("GlmFit", "glm"),
    "models.glm.rlm": ("RlmFit", "rlm"),
    "models.iv.fit": ("IvFit", "iv"),
    "models.linear.diagnostics.worksheet": ("worksheet",),
    "models.linear.oneway": ("games_howell", "levene", "welch_anova"),
    "models.linear.planning.power": ("power",),
    "models.linear.ridge": ("Ridge",),
    "models.linear.selection.stepwise": ("stepwise",),
    "models.linear.selection.subsets": ("best_subsets",),
    "models.many.fit": ("Fits", "ols_by", "ols_rolling"),
    "models.mixed.fit": ("MixedFit", "mixed"),
    "models.multivariate": ("manova", "partial_corr"),
    "models.repeated.fit": ("RepeatedFit", "repeated_measures"),
    "models.strata.fit": ("StrataFit",),
}
_OUR_CALLS = {
    "logit": "bh.glm(formula, data, 'binomial')",
    "probit": "bh.glm(formula, data, 'binomial', link='probit')",
    "poisson": "bh.glm(formula, data, 'poisson')",
    "mixedlm": "bh.mixed('y ~ x + (1 | group)', data)",
}
_OTHER_MODELS = ("gee", "mnlogit", "quantreg")
# The first release's pickles of tables name classes in these packages, and these private records.
_FORMER_PACKAGES = (
    "anova", "api", "data", "diagnostics", "face", "inference", "plots", "report", "results",
    "selection",
)  # fmt: skip
_FORMER_RECORDS = {
    "Line": "output.document.Line",
    "Grid": "output.document.Grid",
    "Look": "namespace.FormerLook",
    "Family": "analysis.comparisons.ReleasedFamily",
    "BestSubsets": "models.linear.selection.subsets.BestSubsets",
}


class FormerLook:
    """The earliest pickles have one more field, ``stars``, before ``verbatim``."""

    def __new__(cls, *fields: Any) -> Any:
        has_stars = len(fields) == 6 and isinstance(fields[5], bool)
        return Look(*fields[:4], *fields[4 + has_stars :])


class _PrivateModule(ModuleType):
    """Python makes each submodule an attribute of its package, where it looks like a function."""

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        name = self.__name__.partition(".")[2]
        raise BetahatError(f"{self.__name__} is not a function.{_advice(name)}")


class _FormerModule(_PrivateModule):
    """It finds a class by its name alone, wherever that is now."""

    def __getattr__(self, name: str) -> Any:
        if name in sys.modules["betahat"].__all__:
            return getattr(sys.modules["betahat"], name)
        listed = (place for place in registry.CLASSES.values() if str(place).endswith(f".{name}"))
        if (place := _FORMER_RECORDS.get(name) or next(listed, None)) is None:
            raise AttributeError(name)
        return registry.import_name(str(place))


class _FormerModules:
    """A finder and loader of modules, as `importlib` wants them."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, _, rest = name.partition(".")
        if top != "betahat" or rest.partition(".")[0] not in _FORMER_PACKAGES:
            return None
        return ModuleSpec(name, cast(Any, self), is_package=True)

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """It has no code."""


def missing(name: str) -> Any:
    """The package's ``__getattr__``."""
    if name == "compat" or name in _FORMER_PACKAGES:
        return importlib.import_module(f"betahat.{name}")
    for module, names in ON_USE.items():
        if name in names:
            found = vars(sys.modules["betahat"])[name] = registry.import_name(f"{module}.{name}")
            return found
    raise AttributeError(f"betahat has no {name!r}.{_advice(name)}")


def install(space: dict[str, Any]) -> None:
    """``space`` is the package's own."""
    for value in space.values():
        if isinstance(value, ModuleType) and value.__name__.startswith("betahat."):
            value.__class__ = _PrivateModule
    space["__getattr__"] = missing
    space["_unpickle"] = unpickle
    unpickle.__module__, unpickle.__qualname__ = "betahat", "_unpickle"
    sys.meta_path.append(_FormerModules())


def _advice(name: str) -> str:
    if name.startswith("_"):
        return ""
    if name in ("wls", "OLS", "WLS", "GLS"):
        return f" Use bh.ols(formula, data), with weights= if there are any. {COMPAT_ADVICE}"
    if name in _OUR_CALLS:
        return f" Use {_OUR_CALLS[name]}; betahat.compat.{name} hands over to statsmodels."
    if name in _OTHER_MODELS:
        return f" It has no such model; betahat.compat.{name} hands over to statsmodels."
    spellings = {method: f"fit.{method}" for method in public_names(Fit)}
    spellings |= {other: f"bh.{other}" for other in sys.modules["betahat"].__all__ if other != name}
    close = nearest(name, spellings)
    if close is None:
        return " dir(bh) lists the public names."
    is_method = spellings[close].startswith("fit.") and callable(getattr(Fit, close))
    return f" Did you mean {spellings[close]}{'()' if is_method else ''}?"
