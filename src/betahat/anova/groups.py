"""The observed cells: their counts, means and spreads, and tests that allow unequal variances."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.anova.grid import Names, cell_index, cell_labels, find_factors
from betahat.anova.means import Factors
from betahat.anova.pairwise import Family, Pairwise, compare_pairs, pairs_of
from betahat.arrays import Array, nonzero, ratio
from betahat.design.rows import Rows
from betahat.design.spec import cell_numbers
from betahat.errors import DataError, ModelError, listing, require_alpha, require_choice
from betahat.estimate.model import Model
from betahat.formula.summaries import quantiles
from betahat.inference.distributions import f_p_value
from betahat.inference.hypotheses import FTest
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes


class Groups(NamedTuple):
    """By cell: rows, their total weight, their mean, and their sum of squares about it."""

    counts: Array
    total_weights: Array
    means: Array
    squares: Array

    @classmethod
    def of(cls, cells: Array, size: int, values: Array, rows: Rows) -> "Groups":
        weights = 1.0 if rows.total_weights is None else rows.total_weights
        total_weights, means = np.bincount(cells, rows.total_weights, size), np.zeros(size)
        for _ in range(2):
            means += np.bincount(cells, weights * (values - means[cells]), size) / nonzero(
                total_weights
            )
        squares = np.bincount(cells, weights * (values - means[cells]) ** 2, size)
        return cls(
            np.bincount(cells, rows.freq_weights, size).astype(int), total_weights, means, squares
        )

    def merge(self, other: "Groups") -> "Groups":
        total_weights, gap = self.total_weights + other.total_weights, other.means - self.means
        share = other.total_weights / nonzero(total_weights)
        squares = self.squares + other.squares + gap**2 * self.total_weights * share
        return Groups(self.counts + other.counts, total_weights, self.means + gap * share, squares)

    @property
    def variances(self) -> Array:
        return ratio(self.squares, np.maximum(self.counts - 1, 0))


class _Cells(NamedTuple):
    """The cells of some factors, in the order of `cell_index`, and the response's centre."""

    names: Names
    sizes: tuple[int, ...]
    response: str
    centre: float

    @classmethod
    def of(cls, model: Model, names: Names) -> "_Cells":
        sizes = tuple(model.design.layout.factors[name] for name in names)
        return cls(names, sizes, model.response, model.design.variables[model.response].centre)

    def read(self, rows: Rows) -> tuple[Array, int, Array]:
        cells = cell_numbers([rows.values[name] for name in self.names[::-1]], self.sizes[::-1])
        return cells, int(np.prod(self.sizes)), rows.values[self.response] - self.centre


def _groups(cells: _Cells, rows: Rows) -> Groups:
    return Groups.of(*cells.read(rows), rows)


def _observe(model: Model, names: Names) -> tuple["pd.Index[str]", _Cells, Groups]:
    if not names:
        raise ModelError("The model has no factor. Write C(x) in the formula, or use bh.aov.")
    index, cells = cell_index(model.design, names), _Cells.of(model, names)
    return (
        index,
        cells,
        model.require_sample("A cell mean").fold(
            model.design, partial(_groups, cells), Groups.merge
        ),
    )


def cell_means(model: Model, factors: Factors | None) -> Table:
    names = (
        tuple(model.design.layout.factors)
        if factors is None
        else find_factors(model.design, factors)
    )
    index, cells, groups = _observe(model, names)
    means = np.where(groups.counts > 0, groups.means + cells.centre, np.nan)
    frame = pd.DataFrame(
        {"count": groups.counts, "mean": means, "std": np.sqrt(groups.variances)}, index
    )
    sparse = (
        "An empty cell has no mean, and a single row no SD." if groups.counts.min() < 2 else None
    )
    title = Line(f"Observed means of {model.response} by {', '.join(names)}", "title")
    return Table(
        frame,
        [title],
        notes(sparse),
        Look(headings={"count": "Count", "mean": "Mean", "std": "SD"}),
    )


def _factors_only(model: Model) -> Names:
    factors = model.design.layout.factors
    if others := [name for name in model.design.inputs if name not in factors]:
        raise ModelError(
            f"This test compares groups, but {listing(others)} is numeric. Name only factors, "
            "as in 'y ~ group'."
        )
    return tuple(factors)


def _spread_groups(model: Model) -> tuple["pd.Index[str]", Groups]:
    """The cells that have rows, each of which must have a variance."""
    index, _, groups = _observe(model, _factors_only(model))
    filled = groups.counts > 0
    if (flat := filled & ~(groups.variances > 0)).any():
        raise DataError(
            f"The group {listing(cell_labels(index[flat]))} has one row or no spread, so its "
            "variance cannot be estimated. Leave it out with subset=."
        )
    return index[filled], Groups(*(values[filled] for values in groups))


def _f_table(model: Model, title: str, statistic: float, df_num: int, df_denom: float) -> FTest:
    about = Line(f"{model.response} by {', '.join(model.design.layout.factors)}", "heading")
    p_value = float(f_p_value(statistic, df_num, df_denom))
    return FTest(float(statistic), df_num, df_denom, p_value, [Line(title, "title"), about], [])


def welch_anova(model: Model) -> FTest:
    _, groups = _spread_groups(model)
    count, weights = len(groups.counts), groups.counts / groups.variances
    shares = weights / weights.sum()
    between = weights @ (groups.means - shares @ groups.means) ** 2 / (count - 1)
    unevenness = float(np.sum((1 - shares) ** 2 / (groups.counts - 1))) / (count**2 - 1)
    title = "Welch's one-way test of means (variances may differ)"
    return _f_table(
        model, title, between / (1 + 2 * (count - 2) * unevenness), count - 1, 1 / (3 * unevenness)
    )


def games_howell(model: Model, alpha: float) -> Pairwise:
    require_alpha(alpha)
    index, groups = _spread_groups(model)
    (i, j), variances = pairs_of(len(index)), groups.variances / groups.counts
    total = variances[i] + variances[j]
    df = 1 / (
        (variances[i] / total) ** 2 / (groups.counts[i] - 1)
        + (variances[j] / total) ** 2 / (groups.counts[j] - 1)
    )
    frame = compare_pairs(
        cell_labels(index), groups.means[i] - groups.means[j], np.sqrt(total), df, "tukey", alpha
    )
    frame.insert(2, "df", df)
    remark = (
        f"p-values and {100 * (1 - alpha):g}% intervals with Tukey's adjustment, on each pair's "
        "own variances and df."
    )
    family = Family(pd.Series(groups.means, index), frame["p_value"].to_numpy())
    return Pairwise(
        frame, f"Games-Howell comparisons of {model.response}", [remark], [family], alpha
    )


def levene(model: Model, center: str) -> FTest:
    require_choice("center", center, ("median", "mean"))
    rows = model.rows("Levene's test")
    _, grid, groups = _observe(model, _factors_only(model))
    (cells, size, values), centres = grid.read(rows), groups.means
    if center == "median":
        order = np.lexsort((values, cells))
        counts = np.ones(rows.size) if rows.freq_weights is None else rows.freq_weights
        for members in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            centres[cells[members[0]]] = quantiles(values[members], counts[members], np.array(0.5))
    spread = Groups.of(cells, size, np.abs(values - centres[cells]), rows)
    count = int(np.count_nonzero(spread.counts))
    between = (
        spread.total_weights
        @ (spread.means - np.average(spread.means, weights=spread.total_weights)) ** 2
    )
    if spread.squares.sum() <= 1e-24 * (spread.total_weights @ spread.means**2):
        raise DataError(
            "Levene's test needs a group of at least three rows that are not all equal."
        )
    df = model.totals.nobs - count
    name = "Brown-Forsythe" if center == "median" else "Levene's"
    title = f"{name} test of equal variances (about the {center})"
    return _f_table(
        model, title, between / (count - 1) / (spread.squares.sum() / df), count - 1, df
    )
