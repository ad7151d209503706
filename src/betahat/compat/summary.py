"""The contents of ``summary()`` and ``summary2()``, under statsmodels' labels."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from betahat.analysis.tests import SINGULAR_COVARIANCE
from betahat.compat.estimates import Estimates
from betahat.compat.tables import Cell, Exported, Summary, number, pair_table, t_headings, t_table
from betahat.core.saving.fields import State
from betahat.errors import BetahatError, listing, missingness_note, plural, quietly
from betahat.models.linear.diagnostics.assumptions import jarque_bera, omnibus, shape
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, norm
from betahat.output.document import WHOLE, Block, Grid, Line, Number
from betahat.output.table import notes

# What `summary2()` gives: a summary whose tables are DataFrames.


class FrameSummary(Exported):
    """``tables`` may be changed or added to before the summary is shown."""

    def __init__(self, title: str | None) -> None:
        self.title = title
        self.tables: list[pd.DataFrame] = []
        self.settings: list[dict[str, Any]] = []
        self.extra_txt: list[str] = []

    @property
    def _frame(self) -> pd.DataFrame:  # type: ignore[override]
        return next((table for table in self.tables if "Coef." in table), self.tables[0])

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str = "%.4f",
        align: str = "r",
    ) -> None:
        self.tables.append(df)
        self.settings.append(
            {"index": index, "header": header, "float_format": float_format, "align": align}
        )

    def add_array(self, array: Any, align: str = "r", float_format: str = "%.4f") -> None:
        self.add_df(pd.DataFrame(array), False, False, float_format, align)

    def add_dict(
        self, d: Mapping[Any, Any], ncols: int = 2, align: str = "l", float_format: str = "%.4f"
    ) -> None:
        """Labels beside their values, filling ``ncols`` columns from the top down."""
        pairs = [[str(_text(x, float_format)).strip() for x in pair] for pair in d.items()]
        pairs += [["", ""]] * (-len(pairs) % ncols)
        height = len(pairs) // ncols
        self.add_array(
            [[x for pair in pairs[row::height] for x in pair] for row in range(height)], align
        )

    def add_text(self, string: str) -> None:
        self.extra_txt.append(string)

    def add_title(self, title: str | None = None) -> None:
        self.title = title

    def _blocks(self) -> list[Block]:
        grids = [_grid(table, **settings) for table, settings in zip(self.tables, self.settings)]
        title = [Line(self.title, "title")] if self.title else []
        return [*title, *grids, *notes(*self.extra_txt)]

    def _content(self) -> State:
        tables = [table.to_dict("split") for table in self.tables]
        return {
            "title": self.title,
            "tables": tables,
            "settings": self.settings,
            "extra_txt": self.extra_txt,
        }

    @classmethod
    def _from_content(cls, state: State) -> Self:
        summary = cls(state["title"])
        summary.tables = [pd.DataFrame(**table) for table in state["tables"]]
        summary.settings, summary.extra_txt = state["settings"], state["extra_txt"]
        return summary


def _text(value: Any, float_format: str) -> str:
    return Number(float_format % value, value) if isinstance(value, float) else str(value)


def _grid(table: pd.DataFrame, index: bool, header: bool, float_format: str, align: str) -> Grid:
    start = 0 if index else 1
    rows = [
        [str(label), *(_text(x, float_format) for x in row)][start:]
        for label, *row in table.itertuples()
    ]
    names = ["", *(str(name) if header else "" for name in table.columns)][start:]
    left = frozenset(range(0, len(names), 2) if align == "l" else ())
    return Grid(names, rows, 1, left, WHOLE)


_SLIM = ("Dep. Variable:", "Model:", "No. Observations:", "Covariance Type:")
_MODELS = {
    "OLS": "Ordinary least squares",
    "WLS": "Weighted least squares",
    "GLS": "Generalized least squares",
}
_LARGE_CONDITION = 1000


def residual_tests(model: LinearModel) -> dict[str, float]:
    """Of the whitened residuals, under the keys of statsmodels' ``diagn``."""
    keys = ("jb", "jbpv", "skew", "kurtosis", "omni", "omnipv", "dw")
    if not model.solution.resid_norm or model.totals.nobs < 2:
        return dict.fromkeys(keys, math.nan)
    scaled = model.whitened_residuals(model.rows("summary()")) / model.sigma
    skewness, excess = shape(scaled, None) if np.ptp(scaled) else (math.nan, math.nan)
    values = (
        *jarque_bera(skewness, excess, len(scaled)),
        skewness,
        excess + 3,
        *omnibus(skewness, excess, len(scaled)),
        norm(scaled[1:] - scaled[:-1]) ** 2 / model.df_resid,
    )
    return dict(zip(keys, values))


def _coefficients(
    result: Estimates, xname: Sequence[str] | None, alpha: float
) -> tuple[Sequence[str], Array]:
    names = result.model.exog_names
    if xname is not None and len(xname) != len(names):
        raise BetahatError(f"xname needs {plural(len(names), 'name')}, for {listing(names, 12)}.")
    return (names if xname is None else xname), result._tests(alpha)


def _fit_cells(result: Estimates) -> dict[str, Cell]:
    kind = "" if result.k_constant else " (uncentered)"
    with quietly():  # the notes say why an F is NaN
        fvalue, f_pvalue = result.fvalue, result.f_pvalue
    return {
        f"R-squared{kind}:": number(result.rsquared, "#8.3f"),
        f"Adj. R-squared{kind}:": number(result.rsquared_adj, "#8.3f"),
        "F-statistic:": number(fvalue, "#8.4g"),
        "Prob (F-statistic):": number(f_pvalue, "#6.3g", "p_value"),
        "Log-Likelihood:": number(result.llf, "#8.5g"),
        "AIC:": number(result.aic, "#8.4g"),
        "BIC:": number(result.bic, "#8.4g"),
    }


def _count_cells(result: Estimates) -> dict[str, Cell]:
    counts = {
        "No. Observations:": result.nobs,
        "Df Residuals:": result.df_resid,
        "Df Model:": result.df_model,
    }
    return {label: number(int(count), "6d", "count") for label, count in counts.items()}


def _residual_cells(result: Estimates, tests: dict[str, float]) -> list[tuple[str, Cell]]:
    return [
        ("Omnibus:", number(tests["omni"], "#6.3f")),
        ("Prob(Omnibus):", number(tests["omnipv"], "#6.3f", "p_value")),
        ("Skew:", number(tests["skew"], "#6.3f")),
        ("Kurtosis:", number(tests["kurtosis"], "#6.3f")),
        ("Durbin-Watson:", number(tests["dw"], "#8.3f")),
        ("Jarque-Bera (JB):", number(tests["jb"], "#8.3f")),
        ("Prob(JB):", number(tests["jbpv"], "#8.3g", "p_value")),
        ("Cond. No.", number(result.condition_number, "#8.3g")),
    ]


def _notes(result: Estimates) -> list[str]:
    model = result._fitted
    remarks = [
        None if result.k_constant else "The model has no constant, so R² is uncentered.",
        result.cov_kwds["description"],
        model.undefined_reason(),
        SINGULAR_COVARIANCE if result._has_singular_f else None,
    ]
    if names := model.aliased_names:
        remarks.append(
            f"Aliased with other columns, and so NaN: {listing(names, 20, quote=False)}."
        )
    if result.condition_number > _LARGE_CONDITION:
        remarks.append(
            f"The condition number is large, {result.condition_number:.3g}. The columns may be "
            "almost collinear, or just on very different scales."
        )
    remarks.append(missingness_note(model.totals.n_dropped))
    return ["Notes:", *(f"[{n}] {text}" for n, text in enumerate(filter(None, remarks), 1))]


def summary(
    result: Estimates,
    tests: dict[str, float] | None,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Without the ``tests`` of `residual_tests` it is slim."""
    kind, now = type(result.model).__name__, time.localtime()
    texts = {
        "Dep. Variable:": result.model.endog_names if yname is None else yname,
        "Model:": kind,
        "Method:": "Least Squares",
        "Date:": time.strftime("%a, %d %b %Y", now),
        "Time:": time.strftime("%H:%M:%S", now),
    }
    left = [(label, Cell(text)) for label, text in texts.items()]
    left += [*_count_cells(result).items(), ("Covariance Type:", Cell(result.cov_type))]
    right = list(_fit_cells(result).items())
    if tests is None:
        left, right = [pair for pair in left if pair[0] in _SLIM], right[:4]
    tables = [
        pair_table(left, right, f"{kind} Regression Results" if title is None else title),
        t_table(*_coefficients(result, xname, alpha), result.use_t, alpha),
    ]
    if tests is not None:
        cells = _residual_cells(result, tests)
        tables.append(pair_table(cells[:4], cells[4:]))
    return Summary(tables, "\n".join(_notes(result)))


def summary2(
    result: Estimates,
    tests: dict[str, float],
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> FrameSummary:
    kind, counts, fit = (
        type(result.model).__name__,
        _count_cells(result),
        list(_fit_cells(result).items()),
    )
    shown = FrameSummary(f"Results: {_MODELS[kind]}" if title is None else title)
    facts = {
        "Model:": kind,
        "Dependent Variable:": result.model.endog_names if yname is None else yname,
        "Date:": time.strftime("%Y-%m-%d %H:%M"),
        **{label: counts[label] for label in ("No. Observations:", "Df Model:", "Df Residuals:")},
        **dict(fit[:2]),
        "AIC:": result.aic,
        "BIC:": result.bic,
        **dict([fit[4], *fit[2:4]]),
        "Scale:": f"{result.scale:#.5g}",
    }
    shown.add_dict(facts)
    names, columns = _coefficients(result, xname, alpha)
    headings = ["Coef.", "Std.Err.", *t_headings(result.use_t, alpha)]
    shown.add_df(pd.DataFrame(columns, list(names), headings), float_format=float_format)
    residuals = {label: f"{cell.value:.3f}" for label, cell in _residual_cells(result, tests)[:-1]}
    shown.add_dict(residuals | {"Condition No.:": f"{result.condition_number:.0f}"})
    shown.extra_txt = _notes(result)
    return shown
