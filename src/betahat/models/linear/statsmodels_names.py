"""Errors that point the way for statsmodels' users, who ask a `Fit` by statsmodels' names."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from betahat.analysis.sandwiches import KINDS
from betahat.errors import BetahatError, DataError, listing
from betahat.models.linear.model import LinearModel

FitClass = TypeVar("FitClass", bound=type)

COMPAT_ADVICE = "To run a statsmodels script as it is: import betahat.compat as smf."

# Our way to what each attribute of statsmodels' results and models gives.
_ATTRIBUTES = {
    "get_prediction": "fit.predict_interval(new)",
    "get_influence": "fit.influence()",
    "outlier_test": "fit.check() or fit.influence()",
    "get_robustcov_results cov_type cov_kwds": "fit.robust(kind)",
    **{f"HC{kind}_se": f"fit.robust('HC{kind}').bse" for kind in range(4)},
    **{f"cov_HC{kind}": f"fit.robust('HC{kind}').cov_params()" for kind in range(4)},
    "compare_f_test compare_lr_test compare_lm_test": "bh.compare(small, large)",
    "wald_test el_test": "fit.f_test(hypothesis)",
    "wald_test_terms": "fit.anova(type=3)",
    "t_test_pairwise": "fit.pairwise(factor)",
    "conf_int_el": "fit.conf_int()",
    "summary2": "fit.summary().to_frame()",
    "use_t df_resid_inference": "fit.summary(), whose tests always use t and F",
    "mse_resid": "fit.scale",
    "mse_model": "fit.ess / fit.df_model",
    "mse_total": "fit.centered_tss / (fit.nobs - 1)",
    "k_constant": "fit.rank - fit.df_model",
    "wresid": "fit.resid, times the root of any weights",
    "resid_pearson": "fit.resid / fit.sigma",
    "normalized_cov_params": "fit.cov_params() / fit.scale",
    "eigenvals wexog_singular_values": "fit.collinearity()",
    "diagn": "fit.check()",
    "info_criteria": "fit.aic or fit.bic",
    "load": "bh.load(path)",
    "remove_data": "fit.save(path), which writes no rows",
    "model data": "fit.design_matrix(), fit.formula and fit.terms",
    "exog wexog pinv_wexog whiten weights": "fit.design_matrix()",
    "exog_names": "fit.params.index",
    "endog wendog": "fit.fittedvalues + fit.resid",
    "endog_names": "fit.formula",
    "from_formula initialize": "bh.ols(formula, data)",
    "fit_regularized": "fit.ridge(penalty)",
    "loglike score": "fit.llf",
    "hessian hessian_factor information": "fit.cov_params()",
    "get_distribution": "fit.predict(new) and fit.sigma",
}
OUR_WAY = {name: way for names, way in _ATTRIBUTES.items() for name in names.split()}

# Our way to what each method's keywords do in statsmodels.
_OTHER_COVARIANCE = "fit.robust(kind), whose tests use that covariance, with t and F"
_KEYWORDS = {
    "fit": {"method disp maxiter start_params": "fit(); bh.ols(..., solver=) picks the algorithm"},
    "predict": {"exog transform params": "fit.predict(new), with a table of new rows"},
    "conf_int": {"cols": "fit.conf_int().iloc[cols]"},
    "cov_params": {"r_matrix column scale cov_p other": "fit.cov_params(), or fit.t_test(R)"},
    "summary": {"yname xname title slim": "fit.summary(), or its to_frame()"},
    "t_test": {"r_matrix": "fit.t_test(hypothesis)", "cov_p use_t scale": _OTHER_COVARIANCE},
    "f_test": {"r_matrix": "fit.f_test(R)", "cov_p invcov scale": _OTHER_COVARIANCE},
    "save": {"fname remove_data": "fit.save(path), which writes no rows"},
}


class KeywordError(BetahatError, TypeError):
    """A keyword is statsmodels' and not ours."""


def explain_statsmodels_calls(cls: FitClass) -> FitClass:
    """Make the methods that statsmodels shares with `Fit` explain arguments meant for its own."""
    for name, ways in _KEYWORDS.items():
        method = getattr(cls, name)
        ours = inspect.signature(method).parameters
        foreign = {
            key: way for keys, way in ways.items() for key in keys.split() if key not in ours
        }
        setattr(cls, name, _explaining(method, foreign))
    return cls


def _explaining(method: Callable[..., Any], foreign: Mapping[str, str]) -> Callable[..., Any]:
    @functools.wraps(method)
    def explained(self: Any, *arguments: Any, **keywords: Any) -> Any:
        for key in keywords:
            if key in foreign:
                raise KeywordError(
                    f"{method.__name__}({key}=) is statsmodels' keyword; here, use "
                    f"{foreign[key]}. {COMPAT_ADVICE}"
                )
        if method.__name__ == "fit":
            _refuse_other_covariances(arguments[0] if arguments else keywords.get("cov_type"))
        elif method.__name__ == "predict":
            _refuse_coefficients(self._model, arguments[0] if arguments else keywords.get("new"))
        return method(self, *arguments, **keywords)

    return explained


def _refuse_other_covariances(cov_type: Any) -> None:
    """statsmodels' first argument is its ``method``, and it has further kinds of covariance."""
    if re.fullmatch(r"pinv|qr|fixed.scale|(hac|nw|cluster)-.*", str(cov_type).lower()):
        raise BetahatError(
            f"{cov_type!r} is statsmodels' option of fit(); here, use fit.robust(kind) with one of "
            f"{listing(KINDS)}, or leave it out. {COMPAT_ADVICE}"
        )


def _refuse_coefficients(model: LinearModel, new: Any) -> None:
    """Before ``fit()``, statsmodels' ``predict`` takes coefficients, which can pass for a row."""
    if isinstance(new, np.ndarray | list | tuple):
        found = len(new) == model.design.width if np.ndim(new) else False
        found = found and all(isinstance(value, float | int | np.number) for value in new)
    else:
        found = isinstance(new, pd.Series | dict) and _labelled_as_coefficients(model, new)
    if found:
        raise DataError(
            "predict() takes a table of new rows, but this looks like a vector of coefficients, as "
            "in statsmodels' model.predict(params). Here, use fit.predict() for the fitted values, "
            f"fit.design_matrix() @ params for others, or a DataFrame for one row. {COMPAT_ADVICE}"
        )


def _labelled_as_coefficients(model: LinearModel, new: Any) -> bool:
    names, labels = model.design.layout.names, set(new.keys())
    read = {
        name for variable in model.design.variables.values() for name in variable.spec.all_columns()
    }
    if "Intercept" in labels - read:  # a row of a design matrix has 1 there
        intercept = new["Intercept"]
        if np.ndim(intercept) == 0 and intercept != 1:
            return True
    if labels != set(names) or len(new) != len(names) or not names:
        return False
    values = [new[name] for name in names]
    if not all(isinstance(value, float) for value in values):
        return False
    fitted = np.allclose(np.nan_to_num(values), model.solution.params, rtol=1e-6, atol=0)
    return fitted or not labels - {"Intercept"} <= read
