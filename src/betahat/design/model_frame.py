"""Which rows a model uses: one mask over all that it reads, and errors for unusable values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from betahat.arrays import Array
from betahat.data import hints
from betahat.data.columns import Column, by_row, numbers_of, read_column
from betahat.data.frame import Frame
from betahat.design.groupings import Grouping, read_grouping
from betahat.design.missing import evaluate_allowing_empty, find_missing
from betahat.errors import DataError
from betahat.formula.evaluate import evaluate
from betahat.formula.other_rows import reads_other_rows
from betahat.formula.variable_spec import VariableSpec

Specs = Mapping[str, VariableSpec]

_NONE: Specs = {}


class RowOptions(NamedTuple):
    """The options on rows. Each of the first three is None, a column's name or an array."""

    weights: Any = None
    freq_weights: Any = None
    subset: Any = None
    missing: str = "drop"

    @property
    def per_row(self) -> dict[str, Any]:
        """The options that have a value for each row, by name."""
        return {"weights": self.weights, "freq_weights": self.freq_weights, "subset": self.subset}

    @property
    def named(self) -> dict[str, str]:
        """Those of them that name a column."""
        return {name: option for name, option in self.per_row.items() if isinstance(option, str)}

    @property
    def vectors(self) -> dict[str, Any]:
        """Those of them that are vectors."""
        return {name: v for name, v in self.per_row.items() if not isinstance(v, str | None)}


def columns_read(
    specs: Mapping[str, VariableSpec], row_options: RowOptions, groupings: Specs = _NONE
) -> list[str]:
    used = [name for spec in (*specs.values(), *groupings.values()) for name in spec.all_columns()]
    return list(dict.fromkeys([*used, *row_options.named.values()]))


@dataclass(eq=False)
class ModelFrame:
    """The variables on the n rows that a model uses, as R's ``model.frame``.

    Attributes
    ----------
    frame : Frame
        All the rows of the data.
    used_rows : ndarray of int, (n,), or None
        Positions in ``frame``; None is all.
    size, n_dropped : int
        n, and the rows left out for missing values.
    weights, freq_weights : ndarray, (n,), or None
    columns : dict of Column
        By variable. Those with stateful transforms come with `add_learnt`.
    reads_other_rows : set of str
        The variables whose value in a row depends on other rows.
    groupings : dict of Grouping
    most_missing : (int, str)
        The most values that one column lacks, and its name.
    """

    frame: Frame
    used_rows: Array | None = None
    size: int = 0
    n_dropped: int = 0
    weights: Array | None = None
    freq_weights: Array | None = None
    columns: dict[str, Column] = field(default_factory=dict)
    reads_other_rows: set[str] = field(default_factory=set)
    groupings: dict[str, Grouping] = field(default_factory=dict)
    most_missing: tuple[int, str] = (0, "")

    def add_learnt(self, specs: Mapping[str, VariableSpec]) -> None:
        """Evaluate the variables whose transforms have now learnt their states."""
        for name, spec in specs.items():
            if spec.stateful and name not in self.columns:
                column = evaluate(spec, self.frame, self.used_rows)
                unusable = (
                    column.values < 0 if column.levels is not None else ~np.isfinite(column.values)
                )
                _refuse(by_row(unusable), self.used_rows, spec, self.frame)
                self.columns[name] = (
                    column if self.used_rows is None else column.take(self.used_rows)
                )


def build_model_frame(
    specs: Specs, frame: Frame, row_options: RowOptions, groupings: Specs = _NONE
) -> ModelFrame:
    result = ModelFrame(frame)
    weights = _option(frame, row_options.weights, "weights")
    freq_weights = _option(frame, row_options.freq_weights, "freq_weights")
    wanted = None if row_options.subset is None else _subset(frame, row_options.subset)
    missing_rows: list[tuple[str, Array | None]] = []
    for name, vector in (("weights", weights), ("freq_weights", freq_weights)):
        if vector is not None:
            _require_weights(name, vector, wanted, frame)
            missing_rows.append((name, np.isnan(vector)))
    for vector in (weights, freq_weights):
        if vector is not None and not vector.all():
            wanted = _both(wanted, vector != 0)
    nonfinite: list[tuple[VariableSpec, Array]] = []
    for name, spec in specs.items():
        for part in spec.walk() if spec.stateful else (spec,):
            column = None if part.stateful else evaluate_allowing_empty(part, frame)
            missing_rows += find_missing(part, column, frame, nonfinite)
            if part.column is None and reads_other_rows(part, frame, column):
                result.reads_other_rows.add(name)
        if column is not None:
            result.columns[name] = column
    for name, spec in groupings.items():
        grouping = result.groupings[name] = read_grouping(spec, frame)
        missing_rows.append((name, grouping.codes < 0))
        missing_rows += find_missing(spec, None, frame, nonfinite)
        if spec.column is None and reads_other_rows(spec, frame, None):
            result.reads_other_rows.add(name)
    used_rows = wanted
    for name, mask in missing_rows:
        if mask is not None and (mask := _both(wanted, mask)).any():
            if row_options.missing == "raise":
                raise DataError(
                    f"{name!r} is missing in {frame.name_rows(mask)}. Fill those in, or pass "
                    "missing='drop' to leave the rows out."
                )
            result.most_missing = max(result.most_missing, (int(np.count_nonzero(mask)), name))
            used_rows = _both(used_rows, ~mask)
    result.size, result.weights, result.freq_weights = frame.size, weights, freq_weights
    if used_rows is not None and not used_rows.all():
        rows = result.used_rows = np.flatnonzero(used_rows)
        result.size = len(rows)
        result.groupings = {name: own.take(rows) for name, own in result.groupings.items()}
        result.n_dropped = (frame.size if wanted is None else int(wanted.sum())) - len(rows)
        result.columns = {name: column.take(rows) for name, column in result.columns.items()}
        result.weights, result.freq_weights = (
            None if v is None else v[rows] for v in (weights, freq_weights)
        )
    for spec, fault in nonfinite:
        _refuse(fault, result.used_rows, spec, frame)
    return result


def no_rows_error(total: int, most_missing: tuple[int, str]) -> DataError:
    if not total:
        return DataError("The data have no rows.")
    if not most_missing[0]:
        return DataError(f"No rows are left: subset= or zero weights exclude all {total:,}.")
    return DataError(
        f"No rows are left of {total:,} once those with missing values are dropped. "
        f"{most_missing[1]!r} lacks the most ({most_missing[0]:,}): fill it in or leave it out."
    )


def _both(mask: Array | None, other: Array) -> Array:
    return other if mask is None else mask & other


def _refuse(unusable: Array, used_rows: Array | None, spec: VariableSpec, frame: Frame) -> None:
    rows = np.flatnonzero(unusable) if used_rows is None else used_rows[unusable[used_rows]]
    if not len(rows):
        return
    inputs = [f"{name} = {frame.raw(name)[rows[0]]}" for name in spec.all_columns()[:4]]
    fault = "infinite" if spec.column else "infinite or undefined"
    raise DataError(
        f"{spec.name} is {fault} in {frame.name_rows(rows)} (in the first, {', '.join(inputs)}). "
        "Correct those values, set them to NaN, or leave the rows out with subset=."
    )


def option_column(frame: Frame, option: Any, what: str) -> Column:
    if not isinstance(option, str):
        return read_column(option, what)
    require_column(frame, option, what)
    return frame.column(option)


def require_column(frame: Frame, name: str, what: str) -> None:
    if name not in frame:
        raise DataError(f"{what}={name!r} is not a column. {hints.missing_name(name, frame.names)}")


def _option(frame: Frame, option: Any, what: str) -> Array | None:
    if option is None:
        return None
    column = option_column(frame, option, what)
    values = numbers_of(column)
    if values is None or values.ndim > 1 or column.kind == "date":
        raise DataError(f"{what} must be one number per row.")
    return values


def _subset(frame: Frame, option: Any) -> Array:
    column = option_column(frame, option, "subset")
    values = numbers_of(column)
    if values is None or (column.levels is None and not np.isnan(values).all()):
        raise DataError("subset must be True or False for each row, as in subset=df.x > 0.")
    return np.asarray(values == 1)


def _require_weights(what: str, values: Array, wanted: Array | None, frame: Frame) -> None:
    checks = [("negative", values < 0), ("infinite", values == np.inf)]
    if what == "freq_weights":
        checks.append(("not whole numbers", values > np.floor(values)))
    for fault, rows in checks:
        if (rows := _both(wanted, rows)).any():
            advice = "Use weights= for precision weights" if "whole" in fault else "Correct them"
            raise DataError(f"The {what} are {fault} in {frame.name_rows(rows)}. {advice}.")
