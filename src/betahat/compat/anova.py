"""statsmodels' ``anova_lm``: its order of terms, its labels, and Type 3 in the fit's own coding."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from betahat.analysis.anova import read_type
from betahat.compat.covariances import choose_covariance
from betahat.compat.estimates import Estimates, is_nested, joint_test
from betahat.errors import BetahatError, listing, require_choice, warn
from betahat.inputs.design.spec import Subterm
from betahat.models.linear.anova import anova
from betahat.models.linear.fitting import submodel
from betahat.models.linear.handover import import_statsmodels
from betahat.numerics.arrays import ratio
from betahat.numerics.distributions import f_p_value

Tests = dict[str, tuple[float, int]]


def anova_lm(*results: Any, **options: Any) -> pd.DataFrame:
    """The ANOVA table of one fit, or F tests between several, as statsmodels lays them out.

    Parameters
    ----------
    *results : RegressionResults
        Several must be nested, from the smallest up. Results of statsmodels go to its own function.
    **options
        ``typ`` (1, 2 or 3), ``robust`` ("hc0" to "hc3"), ``test`` ("F" or "Chisq") and, between
        models, ``scale``: the error variance, by default the largest model's.

    Returns
    -------
    DataFrame
    """
    if not results:
        raise BetahatError("anova_lm() needs the results of at least one fit().")
    if "type" in options:
        warn("type= is taken as typ=. statsmodels ignores it, and gives Type 1.")
        options = {"typ": options.pop("type")} | options
    if all(type(result).__module__.startswith("statsmodels.") for result in results):
        return pd.DataFrame(
            import_statsmodels("stats.anova", "anova_lm()").anova_lm(*results, **options)
        )
    if unknown := [name for name in options if name not in ("typ", "robust", "test", "scale")]:
        warn(f"anova_lm() has no use for {listing(unknown)}, as in statsmodels.")
    kind, test = read_type("typ", options.get("typ", 1)), options.get("test") or "F"
    require_choice("test", test, ("F", "Chisq"))
    if len(results) > 1:
        if kind != 1 or options.get("robust"):
            raise BetahatError("typ= and robust= are for the table of one fit. Leave them out.")
        return _between(results, test, options.get("scale"))
    if not isinstance(results[0], Estimates):
        raise BetahatError(
            f"Expected the results of betahat.compat's fit(), not a {type(results[0]).__name__}. "
            "For a fit from bh.ols, use bh.anova_lm."
        )
    return _table(results[0], kind, test, options.get("robust"))


def _table(result: Estimates, kind: int, test: str, robust: str | None) -> pd.DataFrame:
    view, classical = result._view, result.model.data._fitted
    model = result._fitted
    if kind == 1:
        if robust or model.covariance is not None:
            warn("Type 1 tests assume equal variances. For the robust covariance use typ=2 or 3.")
        model = submodel(classical, list(view.terms), "")
    elif robust:
        require_choice("robust", str(robust).lower(), ("hc0", "hc1", "hc2", "hc3"))
        model = choose_covariance(classical, robust, {}, True).fitted
    if kind == 3:
        terms = list(view.terms)
        _warn_of_coding(result)
        picks = (np.eye(model.design.width)[term.columns] for term in terms)
        tests = [joint_test(model, rows, np.zeros(len(rows)), None) for rows in picks]
        statistics, df = np.array(tests, dtype=float).reshape(-1, 2).T
    else:
        terms = [term for term in view.terms if term.variables]
        frame = anova(model, kind).to_frame().iloc[:-1].loc[[term.name for term in terms]]
        statistics, df = (frame[name].to_numpy(dtype=float) for name in ("statistic", "df"))
    classically = kind != 3 and model.covariance is None
    sum_sq = frame["sum_sq"] if classically else statistics * df * result.mse_resid
    columns = {"sum_sq": np.append(sum_sq, result.ssr), "df": np.append(df, result.df_resid)}
    if kind == 1:
        columns = {"df": columns["df"]} | columns | {"mean_sq": ratio(*columns.values())}
    statistics, p_values = _tested(
        np.append(statistics, math.nan), columns["df"], model.df_inference, test
    )
    names = [*map(view.term_name, terms), "Residual"]
    return pd.DataFrame(columns | {test: statistics, f"PR(>{test})": p_values}, names)


def _tested(f_values: Any, df: Any, df_denom: float, test: str) -> tuple[Any, Any]:
    if test == "F":
        return f_values, f_p_value(np.maximum(f_values, 0.0), df, df_denom)
    return f_values * df, special.chdtrc(df, np.maximum(f_values * df, 0.0))


def _warn_of_coding(result: Estimates) -> None:
    subterms = result._fitted.design.layout.subterms
    names = dict.fromkeys(name for subterm in subterms for name in _uncentered_factors(subterm))
    if names:
        warn(
            f"Under treatment coding of {listing(list(map(result._view.label, names)))}, Type 3 "
            "tests each main effect at the reference level of what it interacts with. For the "
            "usual tests, write C(factor, Sum), or use result.native.anova(type=3)."
        )


def _uncentered_factors(subterm: Subterm) -> list[str]:
    """The factors of an interaction whose contrasts do not sum to zero."""
    if len(subterm.numerics) + len(subterm.factors) < 2:
        return []
    cells = subterm.coding.reshape(-1, *subterm.sizes[::-1])
    return [
        name
        for axis, name in enumerate(subterm.factors, 1)
        if name not in subterm.full and not np.allclose(cells.sum(axis=-axis), 0)
    ]


def _between(results: tuple[Any, ...], test: str, scale: float | None) -> pd.DataFrame:
    valid = [False, *(is_nested(small, large) for small, large in pairwise(results))]
    df_resid, ssr = (
        np.array([getattr(result, name) for result in results], dtype=float)
        for name in ("df_resid", "ssr")
    )
    if any(getattr(result, "cov_type", "nonrobust") != "nonrobust" for result in results):
        warn("These tests assume equal variances. For the robust covariance use f_test().")
    if len(results) > 2 and test == "F":
        warn(
            "Every p-value has the largest model's residual df, like the variance that it rests "
            "on. statsmodels takes each row's own."
        )
    df, gains = (
        np.append(0.0, df_resid[:-1] - df_resid[1:]),
        np.append(math.nan, ssr[:-1] - ssr[1:]),
    )
    f_values = np.where(valid, ratio(gains, df * (scale or results[-1].scale)), np.nan)
    statistics, p_values = _tested(f_values, df, df_resid[-1], test)
    columns = {"df_resid": df_resid, "ssr": ssr, "df_diff": df, "ss_diff": gains}
    return pd.DataFrame(columns | {test: statistics, f"Pr(>{test})": p_values})
