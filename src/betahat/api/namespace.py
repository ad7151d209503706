"""Errors that point the way, for names that ``betahat`` lacks or keeps for itself."""

import importlib
import sys
from types import ModuleType
from typing import Any, NoReturn

from betahat.errors import BetahatError, nearest
from betahat.results.fit import Fit
from betahat.results.signposts import public_names
from betahat.results.statsmodels_names import COMPAT_ADVICE

_OTHER_MODELS = (
    "gee",
    "glm",
    "logit",
    "mixedlm",
    "mnlogit",
    "poisson",
    "probit",
    "quantreg",
    "rlm",
)


class _PrivateModule(ModuleType):
    """Python makes each submodule an attribute of its package, where it looks like a function."""

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        package, _, name = self.__name__.partition(".")
        raise BetahatError(f"{self.__name__} is not a function.{_advice(package, name)}")


def explain_mistakes(package: str) -> None:
    def missing(name: str) -> ModuleType:
        if name == "compat":  # few need it, so it is imported when asked for
            return importlib.import_module(f"{package}.compat")
        raise AttributeError(f"{package} has no {name!r}.{_advice(package, name)}")

    space = vars(sys.modules[package])
    for value in space.values():
        if isinstance(value, ModuleType) and value.__name__.startswith(f"{package}."):
            value.__class__ = _PrivateModule
    space["__getattr__"] = missing


def _advice(package: str, name: str) -> str:
    if name.startswith("_"):
        return ""
    if name in ("wls", "OLS", "WLS", "GLS"):
        return f" Use bh.ols(formula, data), with weights= if there are any. {COMPAT_ADVICE}"
    if name in _OTHER_MODELS:
        return f" It fits linear models only; betahat.compat.{name} hands over to statsmodels."
    spellings = {own: f"fit.{own}" for own in public_names(Fit)}
    spellings |= {own: f"bh.{own}" for own in sys.modules[package].__all__ if own != name}
    close = nearest(name, spellings)
    if close is None:
        return " dir(bh) lists the public names."
    is_method = spellings[close].startswith("fit.") and callable(getattr(Fit, close))
    return f" Did you mean {spellings[close]}{'()' if is_method else ''}?"
