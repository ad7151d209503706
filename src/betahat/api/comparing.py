"""The functions that compare fits or groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from betahat.anova import groups, nested, tables
from betahat.anova.pairwise import Pairwise
from betahat.api.fitting import fit_options_from
from betahat.errors import BetahatError
from betahat.estimate.fitting import fit_quietly
from betahat.estimate.model import Model
from betahat.estimate.prepare import CallerScope
from betahat.inference import robust as sandwich
from betahat.inference import side_by_side
from betahat.inference.hypotheses import FTest
from betahat.report.table import Table
from betahat.results.fit import Fit, model_of


def compare(*fits: Fit) -> Table:
    """Test nested models against each other, on the largest one's error term.

    Parameters
    ----------
    *fits : Fit
        Two or more, in any order, with the same rows, response and weights.

    Returns
    -------
    Table
        From the smallest model up: ``df_resid, ssr, df, sum_sq, statistic, p_value``.
    """
    return nested.compare([model_of(fit) for fit in fits])


def anova_lm(*fits: Fit, typ: int | str = 1, robust: str | None = None) -> pd.DataFrame:
    """`Fit.anova` of one fit or `compare` of several, with statsmodels' labels.

    Parameters
    ----------
    *fits : Fit
    typ : {1, 2, 3}
        The type, for one fit.
    robust : {"hc0", "hc1", "hc2", "hc3"}, optional
        A covariance for Wald tests of Type 2 or 3.

    Returns
    -------
    DataFrame
    """
    kind, models = tables.read_type("typ", typ), [model_of(fit) for fit in fits]
    if robust is not None:
        models = [sandwich.robust(model, robust) for model in models]
    if len(models) != 1:
        labels = {"df": "df_diff", "sum_sq": "ss_diff", "statistic": "F", "p_value": "Pr(>F)"}
        frame = nested.compare(models).to_frame().rename(columns=labels).reset_index(drop=True)
        return frame.fillna({"df_diff": 0}).astype(float)
    frame = (
        tables.anova(models[0], kind)
        .to_frame()
        .rename(columns={"statistic": "F", "p_value": "PR(>F)"})
    )
    columns = ["df", "sum_sq", "mean_sq"] if kind == 1 else ["sum_sq", "df"]
    return frame[[*columns, "F", "PR(>F)"]].set_axis([*frame.index[:-1], "Residual"]).astype(float)


def model_table(fits: Sequence[Fit] | Mapping[str, Fit], *, digits: int = 3) -> Table:
    """Several fits side by side, with standard errors under the estimates.

    Parameters
    ----------
    fits : list or dict of Fit
        A dict's keys head the columns.
    digits : int
        Significant digits.

    Returns
    -------
    Table
        Its frame has the columns of `Fit.summary`, by model and coefficient.
    """
    if not isinstance(fits, Mapping):
        listed = [fits] if isinstance(fits, Fit) else fits
        fits = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    if not fits or not isinstance(digits, int) or not 1 <= digits <= 15:
        raise BetahatError("model_table needs at least one fit, and digits from 1 to 15.")
    return side_by_side.model_table(
        {str(label): model_of(fit) for label, fit in fits.items()}, digits
    )


def _groups(function: str, formula: str, data: Any, options: dict[str, Any]) -> Model:
    fit_options = fit_options_from(function, options, ("weights", "solver"), all_factors=True)
    return fit_quietly(formula, data, fit_options, CallerScope())


def welch_anova(formula: str, data: Any, **options: Any) -> FTest:
    """Welch's test that groups have equal means, without assuming equal variances.

    Parameters
    ----------
    formula : str
        Such as ``"weight ~ group"``. With several factors, each cell is a group.
    data, **options
        As in `aov`, without ``weights`` and ``solver``.

    Returns
    -------
    Table
        With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.
    """
    return groups.welch_anova(_groups("welch_anova", formula, data, options))


def games_howell(formula: str, data: Any, *, alpha: float = 0.05, **options: Any) -> Pairwise:
    """Compare all pairs of groups without assuming equal variances.

    Parameters
    ----------
    formula, data, **options
        As in `welch_anova`.
    alpha : float
        0.05 gives simultaneous 95% intervals.

    Returns
    -------
    Table
        As `Fit.pairwise`, with each pair's ``df``.
    """
    return groups.games_howell(_groups("games_howell", formula, data, options), alpha)


def levene(formula: str, data: Any, *, center: str = "median", **options: Any) -> FTest:
    """Test that groups have equal variances.

    Parameters
    ----------
    formula, data, **options
        As in `welch_anova`; the data must be in memory.
    center : {"median", "mean"}
        The median gives the Brown-Forsythe test, as in R's car; the mean gives Levene's original.

    Returns
    -------
    Table
        With the attributes ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.
    """
    return groups.levene(_groups("levene", formula, data, options), center)
