"""The observed cells: their counts, means and SDs, and tests that allow unequal variances."""

from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.comparisons import (
    ADJUSTMENTS,
    Pairwise,
    adjustment_made,
    compare_pairs,
    pairs_of,
)
from betahat.analysis.grid import Names, cell_labels
from betahat.analysis.groups import Groups, observe
from betahat.analysis.tests import FTest, t_columns
from betahat.errors import DataError, ModelError, listing, require_alpha, require_choice
from betahat.inputs.formula.learning import quantiles
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from
from betahat.models.linear.fitting import fit_quietly
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import norm
from betahat.output.document import Line
from betahat.output.table import notes


def _factors_only(model: LinearModel) -> Names:
    factors = model.design.layout.factors
    if others := [name for name in model.design.inputs if name not in factors]:
        raise ModelError(
            f"This test compares groups, but {listing(others)} is numeric. Name only factors, "
            "as in 'y ~ group'."
        )
    return tuple(factors)


def _varying_groups(model: LinearModel) -> tuple["pd.Index[str]", Groups]:
    """The cells that have rows, each of which must have a variance."""
    index, _, groups = observe(model, _factors_only(model))
    filled = groups.counts > 0
    if (flat := filled & ~(groups.stds > 0)).any():
        raise DataError(
            f"The group {listing(cell_labels(index[flat]))} has one row or no spread, so its "
            "variance cannot be estimated. Leave it out with subset=."
        )
    return index[filled], Groups(*(values[filled] for values in groups))


def _f_table(
    model: LinearModel, title: str, statistic: float, df_num: int, df_denom: float
) -> FTest:
    about = Line(f"{model.response} by {', '.join(model.design.layout.factors)}", "heading")
    return FTest(float(statistic), df_num, df_denom, [Line(title, "title"), about], [])


def _welch_anova(model: LinearModel) -> FTest:
    _, groups = _varying_groups(model)
    count, errors = len(groups.counts), groups.std_errors
    weights = (errors.min() / errors) ** 2
    shares, means = weights / weights.sum(), groups.differences(slice(None), int(errors.argmin()))
    length = norm((means - shares @ means) / errors)
    between = length * length / (count - 1)
    unevenness = float(np.sum((1 - shares) ** 2 / (groups.counts - 1))) / (count**2 - 1)
    title = "Welch's one-way test of means (variances may differ)"
    return _f_table(
        model, title, between / (1 + 2 * (count - 2) * unevenness), count - 1, 1 / (3 * unevenness)
    )


def _games_howell(model: LinearModel, alpha: float) -> Pairwise:
    require_alpha(alpha)
    index, groups = _varying_groups(model)
    (i, j), errors, df = pairs_of(len(index)), groups.std_errors, groups.counts - 1
    total = np.hypot(errors[i], errors[j])
    pair_df = 1 / ((errors[i] / total) ** 4 / df[i] + (errors[j] / total) ** 4 / df[j])
    differences = groups.differences(i, j)
    frame = compare_pairs(index, differences, total, pair_df, "tukey", alpha)
    how = adjustment_made(ADJUSTMENTS["tukey"], len(frame))
    remark = (
        f"p-values and {100 * (1 - alpha):g}% intervals with {how}, on each pair's own variances "
        "and df."
    )
    means = pd.DataFrame(t_columns(groups.means, errors, df, alpha), index)
    return Pairwise(
        frame, model.response, notes(remark), means, [len(index)], alpha, "Games-Howell"
    )


def _levene(model: LinearModel, center: str) -> FTest:
    require_choice("center", center, ("median", "mean"))
    rows = model.rows("Levene's test")
    _, grid, groups = observe(model, _factors_only(model))
    cells, size, values = grid.read(rows)
    values, centers = values - groups.origins[cells], groups.remainders
    if center == "median":
        order = np.lexsort((values, cells))
        counts = np.ones(rows.size) if rows.freq_weights is None else rows.freq_weights
        for members in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            centers[cells[members[0]]] = quantiles(values[members], counts[members], np.array(0.5))
    distances = Groups.of(cells, size, np.abs(values - centers[cells]), rows)
    weights, means, within = distances.total_weights, distances.means, norm(distances.lengths)
    if within <= 1e-12 * norm(np.sqrt(weights) * means):
        raise DataError(
            "Levene's test needs a group of at least three rows that are not all equal."
        )
    between = norm(np.sqrt(weights) * (means - np.average(means, weights=weights)))
    count = int(np.count_nonzero(distances.counts))
    df = model.totals.nobs - count
    name = "Brown-Forsythe" if center == "median" else "Levene's"
    title = f"{name} test of equal variances (about the {center})"
    return _f_table(model, title, (between / within) ** 2 * df / (count - 1), count - 1, df)


def _read_groups(function: str, formula: str, data: Any, options: dict[str, Any]) -> LinearModel:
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

    Examples
    --------
    >>> import betahat as bh
    >>> plants = bh.datasets.load("plant_growth")
    >>> round(bh.welch_anova("weight ~ group", plants).pvalue, 4)
    0.0174
    """
    return _welch_anova(_read_groups("welch_anova", formula, data, options))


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

    Examples
    --------
    >>> import betahat as bh
    >>> plants = bh.datasets.load("plant_growth")
    >>> bh.games_howell("weight ~ group", plants).letters().to_dict()
    {'ctrl': 'ab', 'trt1': 'b', 'trt2': 'a'}
    """
    return _games_howell(_read_groups("games_howell", formula, data, options), alpha)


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

    Examples
    --------
    >>> import betahat as bh
    >>> plants = bh.datasets.load("plant_growth")
    >>> round(bh.levene("weight ~ group", plants).pvalue, 4)
    0.3412
    """
    return _levene(_read_groups("levene", formula, data, options), center)
