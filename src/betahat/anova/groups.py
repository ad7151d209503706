"""The observed cells: their counts, means and SDs, and tests that allow unequal variances."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.anova.families import Factors
from betahat.anova.grid import Names, cell_index, cell_labels, find_factors
from betahat.anova.pairwise import Pairwise, compare_pairs, pairs_of
from betahat.arrays import Array, nonzero, norm, ratio
from betahat.design.rows import Rows
from betahat.design.spec import cell_numbers
from betahat.errors import DataError, ModelError, listing, require_alpha, require_choice
from betahat.estimate.model import Model
from betahat.formula.summaries import quantiles
from betahat.inference import linear
from betahat.inference.distributions import f_p_value
from betahat.inference.hypotheses import FTest
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes


class Groups(NamedTuple):
    """The values in each of k cells. No square is stored, so that none overflows.

    Attributes
    ----------
    counts, total_weights : ndarray, (k,)
    origins, remainders : ndarray, (k,)
        The weighted mean is their sum. Apart, they keep the digits of a difference of means.
    lengths : ndarray, (k,)
        The root of the weighted sum of squares about the mean.
    """

    counts: Array
    total_weights: Array
    origins: Array
    remainders: Array
    lengths: Array

    @classmethod
    def of(cls, cells: Array, size: int, values: Array, rows: Rows) -> "Groups":
        weights = 1.0 if rows.total_weights is None else rows.total_weights
        total_weights = np.bincount(cells, rows.total_weights, size).astype(float)
        shares = weights / total_weights[cells]
        origins = np.bincount(cells, shares * values, size)
        deviations = values - origins[cells]
        remainders = np.bincount(cells, shares * deviations, size)
        deviations -= remainders[cells]
        scales = nonzero(np.bincount(cells, shares * np.abs(deviations), size))
        squares = np.bincount(cells, weights * (deviations / scales[cells]) ** 2, size)
        lengths = _without_rounding(scales * np.sqrt(squares), origins, total_weights)
        counts = np.bincount(cells, rows.freq_weights, size).astype(int)
        return cls(counts, total_weights, origins, remainders, lengths)

    def merge(self, other: "Groups") -> "Groups":
        total_weights, seen = self.total_weights + other.total_weights, self.counts > 0
        origins = np.where(seen, self.origins, other.origins)
        difference = (other.origins - origins) + (other.remainders - self.remainders)
        share = other.total_weights / nonzero(total_weights)
        between = difference * np.sqrt(self.total_weights * share)
        return Groups(
            self.counts + other.counts,
            total_weights,
            origins,
            self.remainders + difference * share,
            _without_rounding(
                np.hypot(np.hypot(self.lengths, other.lengths), between), origins, total_weights
            ),
        )

    @property
    def means(self) -> Array:
        return np.asarray(self.origins + self.remainders)

    def differences(self, first: Array | slice, second: Array | int) -> Array:
        """Of the means of some cells and of others."""
        origins, remainders = self.origins, self.remainders
        return np.asarray(
            (origins[first] - origins[second]) + (remainders[first] - remainders[second])
        )

    @property
    def stds(self) -> Array:
        return ratio(self.lengths, np.sqrt(np.maximum(self.counts - 1, 0)))

    @property
    def std_errors(self) -> Array:
        return np.asarray(self.stds / np.sqrt(self.counts))


def _without_rounding(lengths: Array, origins: Array, total_weights: Array) -> Array:
    """Equal values have no spread at all, whatever their mean rounds to."""
    return np.where(lengths > 1e-22 * np.abs(origins) * np.sqrt(total_weights), lengths, 0.0)


class _Cells(NamedTuple):
    """The cells of some factors, in the order of `cell_index`.

    Attributes
    ----------
    names : tuple of str
    sizes : tuple of int
    response : str
    """

    names: Names
    sizes: tuple[int, ...]
    response: str

    @classmethod
    def of(cls, model: Model, names: Names) -> "_Cells":
        return cls(names, tuple(model.design.layout.factors[n] for n in names), model.response)

    def read(self, rows: Rows) -> tuple[Array, int, Array]:
        cells = cell_numbers([rows.values[name] for name in self.names[::-1]], self.sizes[::-1])
        return cells, int(np.prod(self.sizes)), rows.values[self.response]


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
            model.design, partial(_groups, cells), Groups.merge, label="Cell means"
        ),
    )


def cell_means(model: Model, factors: Factors | None) -> Table:
    names = (
        tuple(model.design.layout.factors)
        if factors is None
        else find_factors(model.design, factors)
    )
    index, _, groups = _observe(model, names)
    means = np.where(groups.counts > 0, groups.means, np.nan)
    frame = pd.DataFrame({"count": groups.counts, "mean": means, "std": groups.stds}, index)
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


def _varying_groups(model: Model) -> tuple["pd.Index[str]", Groups]:
    """The cells that have rows, each of which must have a variance."""
    index, _, groups = _observe(model, _factors_only(model))
    filled = groups.counts > 0
    if (flat := filled & ~(groups.stds > 0)).any():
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


def games_howell(model: Model, alpha: float) -> Pairwise:
    require_alpha(alpha)
    index, groups = _varying_groups(model)
    (i, j), errors, df = pairs_of(len(index)), groups.std_errors, groups.counts - 1
    total = np.hypot(errors[i], errors[j])
    pair_df = 1 / ((errors[i] / total) ** 4 / df[i] + (errors[j] / total) ** 4 / df[j])
    differences = groups.differences(i, j)
    frame = compare_pairs(cell_labels(index), differences, total, pair_df, "tukey", alpha)
    remark = (
        f"p-values and {100 * (1 - alpha):g}% intervals with Tukey's adjustment, on each pair's "
        "own variances and df."
    )
    means = pd.DataFrame(linear.t_columns(groups.means, errors, df, alpha), index)
    return Pairwise(
        frame, model.response, notes(remark), means, [len(index)], alpha, "Games-Howell"
    )


def levene(model: Model, center: str) -> FTest:
    require_choice("center", center, ("median", "mean"))
    rows = model.rows("Levene's test")
    _, grid, groups = _observe(model, _factors_only(model))
    cells, size, values = grid.read(rows)
    values, centres = values - groups.origins[cells], groups.remainders
    if center == "median":
        order = np.lexsort((values, cells))
        counts = np.ones(rows.size) if rows.freq_weights is None else rows.freq_weights
        for members in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            centres[cells[members[0]]] = quantiles(values[members], counts[members], np.array(0.5))
    distances = Groups.of(cells, size, np.abs(values - centres[cells]), rows)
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
