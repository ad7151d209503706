"""The results of statsmodels' tests of linear hypotheses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy
from scipy import special

from betahat.analysis.tests import t_columns
from betahat.compat.tables import SimpleTable, t_headings, t_table
from betahat.core.saving.fields import State
from betahat.core.saving.pickling import Pickled
from betahat.errors import require_alpha, require_choice
from betahat.numerics.arrays import Array
from betahat.numerics.distributions import (
    ADJUSTMENT_METHODS,
    adjust_p_values,
    f_p_value,
    t_p_value,
)


class ContrastResults(Pickled):
    """What `SeparateTests` and `JointTest` share."""

    distribution: str

    @property
    def dist(self) -> Any:
        return scipy_distribution(self.distribution.lower())

    def summary(self) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _state(self) -> State:
        return vars(self)


@dataclass(eq=False, repr=False)
class SeparateTests(ContrastResults):
    """A t or z test of each of m combinations.

    Attributes
    ----------
    effect : ndarray, (m,)
    sd, statistic : ndarray, (m,)
        As in statsmodels, their shape is (1, 1) for one combination.
    df_denom : float
    distribution : {"t", "norm"}
    """

    effect: Array
    sd: Array
    statistic: Array
    df_denom: float
    distribution: str

    @property
    def _df(self) -> float:
        return self.df_denom if self.distribution == "t" else math.inf

    @property
    def tvalue(self) -> Array:
        return self.statistic

    @property
    def pvalue(self) -> Array:
        return np.squeeze(t_p_value(self.statistic, self._df))

    @property
    def dist_args(self) -> tuple[float, ...]:
        return (self._df,) if self.distribution == "t" else ()

    @property
    def c_names(self) -> list[str]:
        return [f"c{number}" for number in range(len(self.effect))]

    def conf_int(self, alpha: float = 0.05) -> Array:
        return t_matrix(self.effect, self.sd.ravel(), self._df, alpha)[:, -2:]

    def _columns(self, alpha: float) -> Array:
        vectors = map(np.ravel, (self.effect, self.sd, self.statistic, self.pvalue))
        return np.column_stack([*vectors, self.conf_int(alpha)])

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> SimpleTable:
        names, title = (
            self.c_names if xname is None else xname,
            "Test for Constraints" if title is None else title,
        )
        return t_table(names, self._columns(alpha), self.distribution == "t", alpha, title)

    def summary_frame(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        test = t_headings(self.distribution == "t", alpha)[:2]
        headings = ["coef", "std err", *test, "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(
            self._columns(alpha), list(self.c_names if xname is None else xname), headings
        )


@dataclass(eq=False, repr=False)
class JointTest(ContrastResults):
    """An F or χ² test that several equations hold together.

    Attributes
    ----------
    statistic : float, or ndarray, (1, 1)
    df_num, df_denom : float
        As in statsmodels, a χ² test has its df in ``df_denom``.
    distribution : {"F", "chi2"}
    """

    statistic: Any
    df_num: float
    df_denom: float
    distribution: str

    effect = sd = c_names = None

    @property
    def fvalue(self) -> Any:
        if self.distribution != "F":
            raise AttributeError("This is a χ² test: use statistic, or pass use_f=True.")
        return self.statistic

    @property
    def tvalue(self) -> Any:
        if self.distribution == "F":
            raise AttributeError("This is an F test: use fvalue or statistic.")
        return self.statistic

    @property
    def pvalue(self) -> np.float64:
        statistic = np.squeeze(self.statistic)
        if self.distribution == "F":
            return np.float64(f_p_value(statistic, self.df_num, self.df_denom))
        return np.float64(special.chdtrc(self.df_denom, statistic))

    @property
    def dist_args(self) -> tuple[float, ...]:
        return (self.df_num, self.df_denom) if self.distribution == "F" else ()

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> str:
        if self.distribution == "F":
            df = f"df_denom={self.df_denom:.0f}, df_num={self.df_num:.0f}"
            return f"<F test: F={self.statistic}, p={self.pvalue}, {df}>"
        return (
            f"<Wald test (chi2): statistic={self.statistic}, p-value={self.pvalue}, "
            f"df_denom={self.df_denom:.0f}>"
        )


class WaldTestResults(Pickled):
    """``table`` has a joint test in each row."""

    dist_args = None

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.distribution = "F" if "df_denom" in table else "chi2"
        self.statistic, self.pvalues = table["statistic"].to_numpy(), table["pvalue"].to_numpy()
        self.df_constraints = table["df_constraint"].to_numpy()
        self.col_names = [self.distribution, f"P>{self.distribution}", "df constraint"]
        if self.distribution == "F":
            self.df_denom = table["df_denom"].to_numpy()
            self.col_names.append("df denom")

    def summary_frame(self) -> pd.DataFrame:
        return self.table.set_axis(self.col_names, axis=1)

    def __repr__(self) -> str:
        return self.summary_frame().to_string()

    def _state(self) -> State:
        return dict(self.table.to_dict("split"))

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(pd.DataFrame(**state))


@dataclass(eq=False, repr=False)
class MultiCompResult(Pickled):
    """The m pairs of a factor's k levels.

    Attributes
    ----------
    result_frame : DataFrame
    contrasts : ndarray, (m, p)
    term_name : str
    term_encoding_matrix : ndarray, (k, the term's columns)
    """

    result_frame: pd.DataFrame
    contrasts: Array
    term_name: str
    term_encoding_matrix: Array

    @property
    def term(self) -> Any:
        return patsy.Term([patsy.EvalFactor(self.term_name)])

    @property
    def contrast_labels(self) -> list[str]:
        return list(self.result_frame.index)

    def __repr__(self) -> str:
        return self.result_frame.to_string()

    def _state(self) -> State:
        return vars(self) | {"result_frame": dict(self.result_frame.to_dict("split"))}

    @classmethod
    def _restore(cls, state: State) -> Self:
        return super()._restore(state | {"result_frame": pd.DataFrame(**state["result_frame"])})


_ADJUSTMENTS = {
    "b": "bonferroni", "bonf": "bonferroni", "s": "sidak", "h": "holm", "hs": "holm-sidak",
    "sh": "simes-hochberg", "ho": "hommel", "fdr_i": "fdr_bh", "fdr_p": "fdr_bh",
    "fdr_n": "fdr_by", "fdr_c": "fdr_by",
}  # fmt: skip


def t_matrix(values: Array, errors: Array, df: float, alpha: float) -> Array:
    """Estimates, errors, statistics, p-values and both limits, a combination to a row."""
    require_alpha(alpha)
    return np.column_stack(list(t_columns(values, errors, df, alpha).values()))


def scipy_distribution(name: str) -> Any:
    from scipy import stats  # slow to import, and only wanted for a result's ``dist``

    return getattr(stats, name)


def adjusted_p_values(p_values: Array, method: str) -> Array:
    """``method`` is spelt as in statsmodels' ``multipletests``."""
    name = _ADJUSTMENTS.get(str(method).lower(), str(method).lower())
    require_choice("method", name, ADJUSTMENT_METHODS)
    return adjust_p_values(p_values, name)
