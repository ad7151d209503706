"""The frames of t and F tests, their headings, and the footnotes that their tables share."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.aliasing import with_partner_terms
from betahat.core.estimate import Estimate
from betahat.core.functions import Wald
from betahat.errors import listing, require_alpha
from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import f_p_value, t_p_value, t_quantile
from betahat.output.document import Block, readable
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table

FIXED_BY_MODEL = "The formula or the restrictions fix a value that has no standard error."

SINGULAR_COVARIANCE = (
    "The robust covariance is singular for a test (too few clusters, or rows of leverage 1), so "
    "its F value is NaN."
)


_NO_VARIANCE = "as when the subjects or clusters are too few, or do not differ"

SIDES = {"two-sided": "differs from", "less": "is less than", "greater": "is greater than"}

_VARYING = "each row's df"
_WEIGHTINGS = {
    "weights": "The rows are weighted.",
    "gls": "The errors have the covariance that was given.",
}


def t_columns(
    values: Array,
    errors: Array,
    df: Array | float,
    alpha: float,
    nulls: Array | float = 0.0,
    alternative: str = "two-sided",
) -> dict[str, Array]:
    """The columns of a test table."""
    statistics = ratio(values - nulls, errors)
    critical = t_quantile(alpha / 2 if alternative == "two-sided" else alpha, df)
    p_values = t_p_value(statistics, df, alternative)
    return adjusted_columns(values, errors, statistics, p_values, critical, alternative)


def adjusted_columns(
    values: Array,
    errors: Array,
    statistics: Array,
    p_values: Array,
    critical: Array,
    alternative: str = "two-sided",
) -> dict[str, Array]:
    """The same, given the p-values and the intervals' multiples of the errors."""
    margins = errors * critical
    return {
        "estimate": values,
        "std_error": errors,
        "statistic": statistics,
        "p_value": p_values,
        "lower": values - (np.inf if alternative == "less" else margins),
        "upper": values + (np.inf if alternative == "greater" else margins),
    }


def t_frame(
    values: Array,
    errors: Array,
    df: Array | float,
    index: "pd.Index[Any]",
    alpha: float,
    nulls: Array | float = 0.0,
    alternative: str = "two-sided",
) -> pd.DataFrame:
    """A test table. It has a ``df`` column if the rows have df of their own."""
    require_alpha(alpha)
    frame = pd.DataFrame(t_columns(values, errors, df, alpha, nulls, alternative), index)
    if np.ndim(df):
        frame.insert(2, "df", df)
    return frame


def t_headings(df: Array | float, alternative: str = "two-sided") -> dict[str, str]:
    letter = "z" if np.size(df) and np.isinf(df).all() else "t"
    tail = {"two-sided": f">|{letter}|", "less": f"<{letter}", "greater": f">{letter}"}[alternative]
    return {"statistic": f"{letter} value", "p_value": f"Pr({tail})"}


def df_text(df: Array | float, unit: str = "df") -> str:
    """What some tests are "on", for a footnote."""
    known = np.asarray(df, dtype=float)[~np.isnan(df)]
    if not len(known):
        return f"no {unit}"
    if not np.allclose(known, known[0], rtol=1e-10):
        return _VARYING
    return "the normal scale" if np.isinf(known[0]) else f"{round(known[0], 2):.15g} {unit}"


def without_common_df(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A ``df`` column stays only if the rows differ in it. Also returns their `df_text`."""
    words = df_text(frame["df"].to_numpy(dtype=float))
    return (frame if words == _VARYING else frame.drop(columns="df")), words


def f_frame(tests: Sequence[Wald], index: Any) -> pd.DataFrame:
    """A table of several F tests."""
    frame = pd.DataFrame(tests, index, list(Wald._fields))
    return frame[["df", "df_denom", "statistic", "p_value"]]


class FTest(Table):
    """The table of one F test.

    Attributes
    ----------
    statistic, pvalue : float
    df_num, df_denom : int or float
    """

    def __init__(
        self,
        statistic: float,
        df_num: int,
        df_denom: float,
        before: list[Block],
        after: list[Block],
    ) -> None:
        self.statistic, self.df_num, self.df_denom = statistic, df_num, df_denom
        self.pvalue = float(f_p_value(statistic, df_num, df_denom))
        row = {"statistic": statistic, "df_num": df_num, "df_denom": df_denom}
        frame = pd.DataFrame(row | {"p_value": self.pvalue}, ["F test"])
        super().__init__(frame, before, after, Look(headings=F_HEADINGS))


def covariance_note(model: Estimate) -> str | None:
    """What a reader must know of the standard errors, unless they are the classical ones."""
    remarks = [_WEIGHTINGS[model.totals.weighting]] if model.totals.weighting != "none" else []
    if (covariance := model.covariance) is not None:
        remarks.append(f"Covariance: {covariance.label}.")
        smallest = np.abs(covariance.meat_root.diagonal()).min(initial=np.inf)
        if smallest <= model.negligible_std_error and model.solution.resid_norm:
            remarks.append("It is singular: where it gives no variance, errors and tests are NaN.")
    if model.solution.inequalities is not None:
        remarks.append(
            "Standard errors, intervals and tests are conditional on which inequalities bind: they "
            "treat those as equalities and ignore the others, though other data might bind others."
        )
    return " ".join(remarks) or None


def singular_note(model: Estimate) -> str:
    """Why an F test has no value, although the model has tests."""
    if model.covariance is not None:
        return SINGULAR_COVARIANCE
    return f"An F value is NaN because its estimates have a singular covariance, {_NO_VARIANCE}."


def no_variance_note(model: Estimate, labels: Collection[str]) -> str | None:
    """For the rows that have an estimate and no standard error."""
    if not labels or model.undefined_reason() is not None:
        return None
    return (
        f"No standard error, and so NaN: {listing(labels, quote=False)}. The data give no estimate "
        f"of the variance there, {_NO_VARIANCE}."
    )


def confounding_note(terms: Collection[str], model: Estimate | None = None) -> str | None:
    """Given the model, it names the terms that each is confounded with."""
    if not len(terms):
        return None
    named = terms if model is None else with_partner_terms(model, terms)
    names = readable(listing(named, 20, quote=False))
    return f"Wholly confounded with other terms, so with no df: {names}."


def error_notes(model: Estimate, used: Iterable[str | None]) -> list[str | None]:
    """Which error was used, from the error model's notes, and why there are no tests, if so."""
    return [covariance_note(model), *dict.fromkeys(used), model.undefined_reason()]
