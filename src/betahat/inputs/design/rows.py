"""Rows encoded for a design: a float or code array per variable, and no design matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import DataError, listing, warn
from betahat.inputs.data import hints
from betahat.inputs.data.columns import Column, present_levels, read_labels, recode
from betahat.inputs.data.frame import Frame, frame_of, read_frame
from betahat.inputs.design.groupings import Grouping, read_grouping
from betahat.inputs.design.model_frame import ModelFrame, RowOptions, build_model_frame
from betahat.inputs.design.probes import change_of_meaning
from betahat.inputs.design.schema import conform, require_numbers
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.formula.lags import may_follow_rows
from betahat.inputs.formula.other_rows import reads_other_rows
from betahat.inputs.formula.variables import VariableSpec
from betahat.lazy import lazy
from betahat.numerics.arrays import Array

_KIND_NAMES = {
    "number": "numbers", "date": "dates", "duration": "durations", "boolean": "booleans",
    "text": "text", "category": "categories",
}  # fmt: skip


@dataclass(eq=False)
class Rows:
    """n rows, encoded for a design."""

    frame: Frame  # all the rows of the data
    used_rows: Array | None  # (n,): positions in `frame`; None is all
    size: int  # n
    values: dict[str, Array]  # (n,) or (n, width): by variable: numbers, or codes into its levels
    offset: Array | None = None  # (n,)
    weights: Array | None = None  # (n,)
    freq_weights: Array | None = None  # (n,)
    # For GLS, the lower Cholesky triangle of the errors' covariance.
    whitener: Array | None = None  # (n, n)
    groupings: dict[str, Grouping] = field(default_factory=dict)

    @lazy
    def total_weights(self) -> Array | None:
        """Each row's weight in the sums of squares."""
        if self.weights is None or self.freq_weights is None:
            return self.freq_weights if self.weights is None else self.weights
        return np.asarray(self.weights * self.freq_weights)

    def index(self) -> "pd.Index[Any]":
        return (
            self.frame.index.view() if self.used_rows is None else self.frame.index[self.used_rows]
        )

    def pick(self, vector: Any) -> Any:
        """These rows of a vector that has a value per row of the frame."""
        return vector if self.used_rows is None else vector[self.used_rows]

    def align(self, vector: Any, what: str) -> Any:
        """A value per row of the frame, from a vector for all its rows or for just these."""
        if self.used_rows is None or not hasattr(vector, "__len__") or len(vector) != self.size:
            return self.frame.align(vector, what)
        aligned = frame_of([], [], self.index()).align(vector, what)
        return pd.Series(aligned, self.used_rows).reindex(range(self.frame.size)).array

    def name_rows(self, rows: Array) -> str:
        return self.frame.name_rows(rows if self.used_rows is None else self.used_rows[rows])

    def target(self, response: str, part: slice | Array = slice(None)) -> Array:
        """The response less any offset."""
        values = self.values[response][part]
        return values if self.offset is None else values - self.offset[part]


def encode(design: Design, variables: Mapping[str, Variable], model_frame: ModelFrame) -> Rows:
    values = {}
    for name, variable in variables.items():
        column = model_frame.columns[name]
        if variable.levels is not None:
            values[name] = _codes(name, variable, column, model_frame)
        elif name in design.responses or name in design.offsets:
            values[name] = require_numbers(name, column)
        elif column.levels is None and column.values.size == variable.width * model_frame.size:
            values[name] = column.values
        else:
            raise DataError(
                f"{name} no longer gives the {variable.width} numeric column(s) it gave."
            )
    offset = np.sum([values[name] for name in design.offsets], axis=0) if design.offsets else None
    return Rows(
        model_frame.frame,
        model_frame.used_rows,
        model_frame.size,
        values,
        offset,
        model_frame.weights,
        model_frame.freq_weights,
        groupings=model_frame.groupings,
    )


def encode_new(design: Design, data: Any, others: Iterable[Design] = ()) -> Rows:
    """The complete rows of new data, for prediction from the design and any of its ``others``."""
    frame, variables = read_frame(data), design.inputs
    for other in others:
        variables |= other.inputs
    specs = {name: variable.spec for name, variable in variables.items()}
    for name, spec in specs.items():
        if not spec.all_columns():
            raise DataError(
                f"{name} reads no column of the data, so new rows have no value for it."
            )
        is_lag = any(may_follow_rows(part.expression) for part in spec.walk())
        if is_lag and variables[name].reads_other_rows:
            warn(
                f"{name} depends on which rows it is computed with, and is computed afresh on the "
                "new rows. Put the earlier rows of each series before them; without those, a lag "
                "is NaN."
            )
        elif variables[name].reads_other_rows:
            warn(
                f"{name} depends on which rows it is computed with, and is computed afresh on the "
                "new rows. Use center(), standardize() or a ready column to keep the fitted "
                "meaning."
            )
    sources = [source for spec in specs.values() for source in spec.all_columns()]
    if absent := [name for name in dict.fromkeys(sources) if name not in frame]:
        hint = hints.in_index(absent[0], frame.index.names)
        raise DataError(
            f"The new data lack the {'column' if len(absent) == 1 else 'columns'} "
            f"{listing(absent, 40)}. {hint or hints.missing_columns(absent, sources, frame.names)}"
        )
    is_own, frame = frame is data, _with_truth_values(frame, sources, design.kinds)
    require_columns(frame, sources, design.kinds, "The new data")
    frame = conform(frame, design.dtypes, sources, is_own)
    for spec in specs.values():
        if change := change_of_meaning(spec, frame):
            warn(change)
    model_frame = build_model_frame(specs, frame, RowOptions())
    model_frame.add_learnt(specs)
    if not model_frame.size:
        return Rows(frame, model_frame.used_rows, 0, {})
    return encode(design, variables, model_frame)


def _with_truth_values(frame: Frame, names: list[str], kinds: Mapping[str, str]) -> Frame:
    """Where booleans were fitted, 0 and 1 stand for False and True."""
    arrays: dict[str, Any] = {}
    for name in names:
        if kinds.get(name) != "boolean":
            continue
        column = frame.column(name)
        if column.kind == "number" and column.values.ndim == 1:
            missing = np.isnan(column.values)
            if np.isin(column.values[~missing], (0, 1)).all():
                arrays[name] = pd.arrays.BooleanArray(column.values == 1, missing)
    return frame.replacing(arrays)


def add_groupings(rows: Rows, specs: Mapping[str, VariableSpec]) -> None:
    """Read the groups of new rows."""
    rows.groupings |= {name: _new_grouping(spec, rows) for name, spec in specs.items()}


def _new_grouping(spec: VariableSpec, rows: Rows) -> Grouping:
    if not spec.all_columns():
        raise DataError(f"{spec.name} reads no column of the data, so new rows have no level.")
    require_columns(rows.frame, list(spec.all_columns()), {}, "The new data")
    if spec.column is None and reads_other_rows(spec, rows.frame, None):
        warn(
            f"{spec.name} depends on which rows it is computed with, and is computed afresh on "
            "the new rows. Use a ready column to keep the fitted meaning."
        )
    elif change := change_of_meaning(spec, rows.frame):
        warn(change)
    grouping = read_grouping(spec, rows.frame)
    return grouping._replace(codes=rows.pick(grouping.codes))


def require_columns(frame: Frame, names: list[str], kinds: Mapping[str, str], what: str) -> None:
    """Refuse a frame that lacks one of the columns, or has another kind of values in one."""
    for name in names:
        if name not in frame:
            raise DataError(
                f"{what} lack the column {name!r}. {hints.missing_name(name, frame.names)}"
            )
        expected = kinds.get(name, "category")
        if expected == "category":
            continue
        column = frame.column(name)
        relabelled = column.kind == "category" and expected in ("text", "boolean")
        if column.kind != expected and not relabelled and not column.is_empty():
            seen = f" ({listing(present_levels(column), 3)})" if column.levels else ""
            raise DataError(
                f"{what} hold {_KIND_NAMES[column.kind]}{seen} in {name!r}, where the model has "
                f"{_KIND_NAMES[expected]}. Convert the column, or read it with the same dtype."
            )


def _codes(name: str, variable: Variable, column: Column, model_frame: ModelFrame) -> Array:
    if column.levels is None:  # a categorical's values may come back plain
        source = variable.spec.column
        if source is not None:
            column = read_labels(model_frame.frame.raw(source), name)
            column = column if model_frame.used_rows is None else column.take(model_frame.used_rows)
        else:
            column = read_labels(column.values, name)
    codes = recode(column, variable.levels or ()).values
    if codes.min() < 0:
        codes = recode(
            _in_either_width(column, variable.levels or ()), variable.levels or ()
        ).values
    if codes.min() < 0:
        unseen = present_levels(column.take(codes < 0))
        rows = (
            np.flatnonzero(codes < 0)
            if model_frame.used_rows is None
            else model_frame.used_rows[codes < 0]
        )
        raise DataError(
            f"{name} has a level that the model has not seen: {listing(unseen)}, in "
            f"{model_frame.frame.name_rows(rows)}. Its levels are "
            f"{listing(variable.levels or (), 12)}."
        )
    return codes


def _in_either_width(column: Column, levels: tuple[Any, ...]) -> Column:
    """0.2 and its float32, 0.20000000298, are one level, whichever the model has."""
    floats = [level for level in levels if type(level) is float and abs(level) < 1e38]
    fitted = {float(np.float32(level)): level for level in floats}

    def twin(level: Any) -> Any:
        if type(level) is not float or level in levels or not abs(level) < 1e38:
            return level
        narrow = float(np.float32(level))
        return fitted[narrow] if narrow in fitted and narrow in (level, fitted[narrow]) else level

    return column._replace(levels=tuple(map(twin, column.levels or ())))
