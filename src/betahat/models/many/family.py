"""The record of many fits, and how it is made from a formula and data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import DataError, ModelError, listing, plural, warn
from betahat.inputs.data.sources import open_source
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.series import warn_of_backward_dates
from betahat.inputs.design.spec import Design
from betahat.inputs.reading import FitInputs, Job, read_data
from betahat.inputs.sample import Chunked, FitOptions, InMemory
from betahat.lazy import lazy
from betahat.models.many.columns import Columns
from betahat.models.many.elimination import Batches, Solutions, Working
from betahat.models.many.groups import fit_groups, fit_sums, places_in, reduce_chunk
from betahat.models.many.windows import Reach, Window, fit_windows, reach_of, windows_of
from betahat.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Family:
    """m fits of one design."""

    columns: Columns
    sample: InMemory | Chunked | None  # None once a pickle has lost its source of chunks
    by: tuple[str, ...]
    window: Window | None  # None for a fit per group
    index: "pd.Index[Any]"  # (m,): the groups' keys, or the data's index
    solutions: Solutions
    # None for windows, which are so many that they compute it only on demand.
    stored_working: Working | None
    n_dropped: int  # the rows left out for missing values

    @property
    def design(self) -> Design:
        return self.columns.design

    @property
    def noun(self) -> str:
        return "group" if self.window is None else "window"

    @lazy
    def fitted(self) -> Array:
        """Whether each fit was made."""
        return np.asarray(self.solutions.rank >= 0)

    @lazy
    def working(self) -> Working:
        found = self.stored_working
        if found is None:
            assert self.window is not None
            rows = self.rows("This")
            windows = windows_of(rows, self.window, self.by, self.columns.p)
            found = fit_windows(self.columns, rows, windows, whole=True).working
        assert found is not None
        return found

    @property
    def df_resid(self) -> Array:
        return np.where(self.fitted, self.solutions.nobs - self.solutions.rank, 0)

    def rows(self, what: str) -> Rows:
        if isinstance(self.sample, InMemory):
            return self.sample.rows
        raise ModelError(
            f"{what} needs every row in memory, and these groups were fitted in chunks. Use "
            "predict() on each chunk."
        )

    @lazy
    def groups_of_rows(self) -> Array:
        """For a fit per group, the place of each row of the data; negative if it has none."""
        return places_in(self.index, self.rows("This").frame)

    @lazy
    def reach(self) -> Reach:
        assert self.window is not None
        return reach_of(self.rows("This").frame, self.window, self.by)

    def name(self, chosen: Array) -> str:
        """The fits at a mask, for a message."""
        count = int(np.count_nonzero(chosen))
        labels = self.index[chosen][:4].tolist()
        shown = listing([str(x) if isinstance(x, pd.Timestamp) else x for x in labels])
        more = ", ..." if count > len(labels) else ""
        where = "" if self.window is None else "ending at "
        return f"{count:,} of {plural(len(self.index), self.noun)} ({where}{shown}{more})"

    def shortcomings(self) -> list[str]:
        """Why some results are NaN, other than for windows that are not yet full."""
        solutions, names, found = self.solutions, self.design.layout.names, []
        if self.window is None and not self.fitted.all():
            found.append(f"No row is complete in {self.name(~self.fitted)}, so all is NaN there.")
        elif not self.fitted.any():
            found.append("No window is full, so all is NaN. Shorten it, or set a lower min_rows=.")
        short = self.fitted & (solutions.rank < len(names))
        too_few = short & (solutions.rank == solutions.nobs)
        too_few[too_few] = np.isnan(solutions.params[:, too_few]).all(axis=0)
        if too_few.any():
            found.append(
                f"There are fewer rows than coefficients in {self.name(too_few)}, so all are NaN "
                "there."
            )
        if (deficient := short & ~too_few).any():
            aliased = [
                n for n, row in zip(names, solutions.params) if np.isnan(row[deficient]).any()
            ]
            found.append(
                f"Some coefficients cannot be estimated, and are NaN, in {self.name(deficient)}: "
                f"{listing(aliased)}. Each is constant there, or a combination of earlier "
                "columns, which then take up its effect."
            )
        if (saturated := self.fitted & ~too_few & np.isnan(solutions.sigma)).any():
            found.append(
                f"No residual degrees of freedom remain in {self.name(saturated)}, so standard "
                "errors and tests are NaN there."
            )
        if (perfect := solutions.sigma == 0).any():
            found.append(f"The fit is perfect in {self.name(perfect)}, so tests are NaN there.")
        return found


def _no_summary(design: Design, rows: Rows) -> None:
    """Rows in memory are fitted once they have all been read."""


def _read_frame(
    formula: str, data: Any, options: FitOptions, scope: Mapping[str, Any], by: tuple[str, ...]
) -> tuple[FitInputs[None], InMemory]:
    job = Job(formula, options, scope, group_by=by, within_groups=True)
    inputs = read_data(job, data, lambda _: _no_summary)
    assert isinstance(inputs.sample, InMemory)
    return inputs, inputs.sample


def fit_by(
    formula: str, data: Any, options: FitOptions, scope: Mapping[str, Any], by: tuple[str, ...]
) -> Family:
    inputs: FitInputs[Any]
    if open_source(data) is None:
        inputs, sample = _read_frame(formula, data, options, scope, by)
        row_options = sample.fit_options.row_options
        index, batches = fit_groups(Columns(inputs.design), sample.rows, by, row_options)
    else:
        reducer = partial(reduce_chunk, by, options.row_options)
        inputs = read_data(Job(formula, options, scope, group_by=by), data, lambda _: reducer)
        index, batches = fit_sums(inputs.reduction)
    return _announced(inputs, by, None, index, batches)


def fit_rolling(
    formula: str,
    data: Any,
    options: FitOptions,
    scope: Mapping[str, Any],
    by: tuple[str, ...],
    window: Window,
) -> Family:
    if open_source(data) is not None:
        raise DataError(
            "ols_rolling gives a result for every row, so it needs the data in memory. Collect "
            "the columns that the formula uses into one table."
        )
    inputs, sample = _read_frame(formula, data, options, scope, by)
    columns, rows = Columns(inputs.design), sample.rows
    if not isinstance(window.length, pd.Timedelta):  # a span refuses such dates
        warn_of_backward_dates(rows.frame, by, "a window")
    batches = fit_windows(columns, rows, windows_of(rows, window, by, columns.p), whole=False)
    return _announced(inputs, by, window, rows.frame.index, batches)


def _announced(
    inputs: FitInputs[Any],
    by: tuple[str, ...],
    window: Window | None,
    index: "pd.Index[Any]",
    batches: Batches,
) -> Family:
    columns = Columns(inputs.design, batches.columns.centered)  # a worker has only a copy
    results = batches.solutions, batches.working
    family = Family(columns, inputs.sample, by, window, index, *results, inputs.n_dropped)
    if found := family.shortcomings():
        warn(" ".join(found))
    return family
