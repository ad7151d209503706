"""The name under which each class is saved or pickled. A name never changes; a class may move.

A class is imported only when its name is met, so a script loads only the kinds that it uses.
"""

import importlib
import sys
from typing import Any

from betahat.errors import DataError

TABLE, COMPAT = "betahat-table", "betahat-compat"

CLASSES: dict[str, str | type] = {
    "betahat-fit": "models.linear.fit.Fit",
    "betahat-strata": "models.strata.fit.StrataFit",
    "betahat-repeated": "models.repeated.fit.RepeatedFit",
    "betahat-mixed": "models.mixed.fit.MixedFit",
    "betahat-glm": "models.glm.fit.GlmFit",
    "betahat-rlm": "models.glm.rlm.RlmFit",
    "betahat-glm-influence": "models.glm.diagnostics.GlmInfluence",
    "betahat-iv": "models.iv.fit.IvFit",
    "betahat-fits": "models.many.fit.Fits",
    "betahat-ridge": "models.linear.ridge.Ridge",
    "betahat-box-cox": "models.linear.diagnostics.box_cox.BoxCox",
    "betahat-influence": "models.linear.diagnostics.influence.Influence",
    "betahat-fixed-effects": "analysis.fixed_effects.FixedEffects",
    f"{TABLE} table": "output.table.Table",
    f"{TABLE} pairwise": "analysis.comparisons.Pairwise",
    f"{TABLE} effects": "analysis.means.Effects",
    f"{TABLE} f test": "analysis.tests.FTest",
    f"{TABLE} anova": "models.linear.anova.AnovaTable",
    f"{TABLE} correlations": "models.linear.diagnostics.columns.Correlations",
    f"{TABLE} cross-validation": "models.linear.diagnostics.validation.CrossValidation",
    f"{TABLE} variance components": "models.mixed.tables.VarianceComponents",
    f"{TABLE} worksheet": "models.linear.diagnostics.worksheet.Worksheet",
    f"{TABLE} power": "models.linear.planning.power.Power",
    f"{TABLE} stationary point": "models.linear.planning.surfaces.StationaryPoint",
    f"{TABLE} subsets": "models.linear.selection.subsets.SubsetsTable",
    f"{COMPAT} t_test": "compat.contrasts.SeparateTests",
    f"{COMPAT} wald_test": "compat.contrasts.JointTest",
    f"{COMPAT} wald_test_terms": "compat.contrasts.WaldTestResults",
    f"{COMPAT} t_test_pairwise": "compat.contrasts.MultiCompResult",
    f"{COMPAT} influence": "compat.influence.OLSInfluence",
    f"{COMPAT} ols": "compat.model.OLS",
    f"{COMPAT} wls": "compat.model.WLS",
    f"{COMPAT} gls": "compat.model.GLS",
    f"{COMPAT} prediction": "compat.prediction.PredictionResults",
    f"{COMPAT} regularized": "compat.regularized.RegularizedResults",
    f"{COMPAT} results": "compat.results.RegressionResults",
    f"{COMPAT} summary2": "compat.summary.FrameSummary",
    f"{COMPAT} table": "compat.tables.SimpleTable",
    f"{COMPAT} summary": "compat.tables.Summary",
}


def class_named(name: str) -> Any:
    if name not in CLASSES:
        raise DataError(f"A later version of betahat wrote this {name!r}. Upgrade to open it.")
    return import_name(place) if isinstance(place := CLASSES[name], str) else place


def import_name(place: str) -> Any:
    """What a path within the package names, such as "models.linear.fit.Fit"."""
    module, _, attribute = place.rpartition(".")
    return getattr(importlib.import_module(f"betahat.{module}"), attribute)


def name_of(cls: type) -> str | None:
    """None for a class that is not listed, such as a user's subclass."""
    path = f"{cls.__module__}.{cls.__qualname__}".removeprefix("betahat.")
    return next((name for name, place in CLASSES.items() if place in (path, cls)), None)


def unpickler() -> Any:
    """The one function that pickles name."""
    return sys.modules["betahat"]._unpickle
