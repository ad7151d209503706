"""The observed cells: their counts, means and SDs, and tests that allow unequal variances."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.grid import Names, cell_index, find_factors
from betahat.analysis.means import Factors
from betahat.core.estimate import Estimate
from betahat.errors import ModelError
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import cell_numbers
from betahat.numerics.arrays import Array, nonzero, ratio
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes


class Groups(NamedTuple):
    """The values in each of k cells. No square is stored, so that none overflows."""

    counts: Array  # (k,)
    total_weights: Array  # (k,)
    # The weighted mean is their sum. Apart, they keep the digits of a difference of means.
    origins: Array  # (k,)
    remainders: Array  # (k,)
    lengths: Array  # (k,): the root of the weighted sum of squares about the mean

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
    """The cells of some factors, in the order of `cell_index`."""

    names: Names
    sizes: tuple[int, ...]
    response: str

    @classmethod
    def of(cls, model: Estimate, names: Names) -> "_Cells":
        return cls(names, tuple(model.design.layout.factors[n] for n in names), model.response)

    def read(self, rows: Rows) -> tuple[Array, int, Array]:
        cells = cell_numbers([rows.values[name] for name in self.names[::-1]], self.sizes[::-1])
        return cells, int(np.prod(self.sizes)), rows.values[self.response]


def _groups(cells: _Cells, rows: Rows) -> Groups:
    return Groups.of(*cells.read(rows), rows)


def observe(model: Estimate, names: Names) -> tuple["pd.Index[str]", _Cells, Groups]:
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


def cell_means(model: Estimate, factors: Factors | None) -> Table:
    names = (
        tuple(model.design.layout.factors)
        if factors is None
        else find_factors(model.design, factors)
    )
    index, _, groups = observe(model, names)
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
