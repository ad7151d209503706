"""Which rows a model uses: one mask over all that it reads, and errors for unusable values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import DataError, FormulaError, warn
from betahat.inputs.data import hints
from betahat.inputs.data.columns import Column, all_finite, by_row, numbers_of, read_column
from betahat.inputs.data.frame import Frame
from betahat.inputs.design.groupings import Grouping, read_grouping
from betahat.inputs.design.propagation import Flags, Tracer
from betahat.inputs.formula.other_rows import reads_other_rows
from betahat.inputs.formula.variables import VariableSpec, attempt, evaluate, transform_results
from betahat.numerics.arrays import Array

# The rows that a variable makes missing, and those where its value is unusable.
#
# A row is missing when its value depends on a missing input. A NaN that arithmetic makes from good
# inputs is undefined, not missing. Beyond plain arithmetic, `propagation` tells the two apart.


MissingRows = list[tuple[str, Array | None]]
NonfiniteRows = list[tuple[VariableSpec, Array]]


def evaluate_allowing_empty(spec: VariableSpec, frame: Frame) -> Column:
    try:
        return evaluate(spec, frame)
    except FormulaError:
        # A column with no values at all has lost its dtype, and code such as g.str may fail on it.
        if not any(frame.column(name).is_empty() for name in spec.columns):
            raise
        return Column("number", np.full(frame.size, np.nan))


def find_missing(
    spec: VariableSpec,
    column: Column,
    frame: Frame,
    nonfinite: NonfiniteRows,
    rows: Array | None = None,
) -> MissingRows:
    """By the name to blame. ``column`` is the value, with its transforms applied to ``rows``.

    Infinite and undefined rows join ``nonfinite``.
    """
    is_clean = all_finite(column.values) if column.levels is None else column.missing() is None
    if not is_clean and column.levels is None:
        nonfinite.append((spec, by_row(np.isinf(column.values))))
    if spec.column is not None:
        return [] if is_clean else [(spec.column, column.missing())]
    inputs = [frame.column(name).missing() for name in spec.columns]
    if is_clean and all(mask is None for mask in inputs) and not _may_hide(spec):
        return []
    results = transform_results(spec, frame, rows)
    flags = None if spec.smooth else _trace(spec, frame, results)
    blank = _either([column.missing()], frame)
    if flags is None:
        inputs += [by_row(np.asarray(pd.isna(result))) for result in results.values()]
        inherited = _either(inputs, frame)
        undefined = blank & ~inherited if spec.pointwise else np.zeros_like(blank)
        flags = Flags(inherited, undefined, blank)
    nonfinite.append((spec, flags.undefined & ~flags.missing))
    return _blamed(spec, flags.missing | (blank & ~flags.undefined), frame)


def find_missing_unlearnt(
    spec: VariableSpec, frame: Frame, nonfinite: NonfiniteRows
) -> MissingRows:
    """The rows that lack an input and will be missing, whatever the transforms learn."""
    lacking = {}
    for name, transform in zip(spec.transform_names, spec.stateful):
        found: MissingRows = []
        for argument in transform.arguments:
            if argument.stateful:
                found += find_missing_unlearnt(argument, frame, nonfinite)
            else:
                found += find_missing(
                    argument, evaluate_allowing_empty(argument, frame), frame, nonfinite
                )
        lacking[name] = _either([] if transform.is_summary else [m for _, m in found], frame)
    missing = _either(
        [*lacking.values(), *(frame.column(n).missing() for n in spec.columns)], frame
    )
    if missing.any() and not spec.smooth:
        for extreme in (-1e6, 1e6):
            results = {name: np.where(mask, np.nan, extreme) for name, mask in lacking.items()}
            if (flags := _trace(spec, frame, results)) is not None:
                missing &= flags.missing
    return _blamed(spec, missing, frame)


def _may_hide(spec: VariableSpec) -> bool:
    """Whether one part may be undefined, or missing, while the whole has a value."""
    return not spec.smooth and spec.expression.operation_count > 1


def _trace(spec: VariableSpec, frame: Frame, results: Mapping[str, Any]) -> Flags | None:
    try:
        columns = attempt(spec, frame, results)[1]
    except Exception:  # a column is empty, or a stand-in is unlike the transform's result
        return None
    tracer = Tracer(spec, frame, columns)
    flags = tracer.trace()
    if flags is not None and (doubtful := tracer.doubtful & flags.missing).any():
        warn(
            f"In {spec.name} your own function computed an undefined value, such as log(-1). It is "
            f"NaN in {frame.name_rows(doubtful)}, which will count as missing."
        )
    return flags


def _either(masks: list[Array | None], frame: Frame) -> Array:
    result = np.zeros(frame.size, dtype=bool)
    for mask in masks:
        if mask is not None:
            result |= mask
    return result


def _blamed(spec: VariableSpec, missing: Array, frame: Frame) -> MissingRows:
    if not missing.any():
        return []
    masks = ((name, frame.column(name).missing()) for name in spec.all_columns())
    return [*((n, missing & mask) for n, mask in masks if mask is not None), (spec.name, missing)]


Specs = Mapping[str, VariableSpec]

_NONE: Specs = {}


class RowOptions(NamedTuple):
    """The options on rows."""

    # Text is a column's name.
    weights: Any = None  # (n,)
    freq_weights: Any = None  # (n,)
    subset: Any = None  # (n,)
    missing: str = "drop"  # "drop", "raise"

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
    """The variables on the n rows that a model uses, as R's ``model.frame``."""

    frame: Frame  # all the rows of the data
    used_rows: Array | None = None  # (n,): positions in `frame`; None is all
    # n, and the rows left out for missing values.
    size: int = 0
    n_dropped: int = 0
    weights: Array | None = None  # (n,)
    freq_weights: Array | None = None  # (n,)
    # By variable. Those with stateful transforms come with `add_learnt`.
    columns: dict[str, Column] = field(default_factory=dict)
    # The variables whose value in a row depends on other rows.
    reads_other_rows: set[str] = field(default_factory=set)
    groupings: dict[str, Grouping] = field(default_factory=dict)
    # The most values that one column lacks, and its name.
    most_missing: tuple[int, str] = (0, "")  # (int, str)
    missing: str = "drop"  # what to do with incomplete rows

    def add_learnt(self, specs: Mapping[str, VariableSpec]) -> None:
        """Evaluate the variables whose transforms have now learnt their states."""
        for name, spec in specs.items():
            if spec.stateful and name not in self.columns and self.size:
                nonfinite: NonfiniteRows = []
                column, missing_rows = self._evaluate_learnt(spec, nonfinite)
                self.columns[name] = (
                    column if self.used_rows is None else column.take(self.used_rows)
                )
                self.refuse(nonfinite)  # first, as a transform gives NaN for undefined data
                self.drop(missing_rows)

    def _evaluate_learnt(
        self, spec: VariableSpec, nonfinite: NonfiniteRows
    ) -> tuple[Column, MissingRows]:
        frame, rows = self.frame, self.used_rows
        column = evaluate(spec, frame, rows)
        if (
            rows is not None
            and not all(part.pointwise for part in spec.walk())
            and column.take(rows).missing() is not None
        ):
            column, rows = evaluate(spec, frame), None  # as center(x).shift() reads unused rows
        for part in spec.walk():
            if part is not spec and part.stateful and part.expression.bare is None:
                find_missing(part, evaluate(part, frame, rows), frame, nonfinite, rows)
        is_plain = spec.smooth and column.levels is None
        if is_plain and all_finite(column.values if rows is None else column.values[rows]):
            return column, []
        return column, find_missing(spec, column, frame, nonfinite, rows)

    def drop(self, missing_rows: MissingRows) -> None:
        complete = None
        for name, mask in missing_rows:
            if (
                mask is None
                or not (mask := mask if self.used_rows is None else mask[self.used_rows]).any()
            ):
                continue
            if self.missing == "raise":
                rows = mask if self.used_rows is None else self.used_rows[mask]
                raise DataError(
                    f"{name!r} is missing in {self.frame.name_rows(rows)}. Fill those in, or pass "
                    "missing='drop' to leave the rows out."
                )
            if (count := int(np.count_nonzero(mask))) > self.most_missing[0]:
                self.most_missing = count, name
            complete = _both(complete, ~mask)
        if complete is not None:
            self.n_dropped += self.size - int(np.count_nonzero(complete))
            self.keep(complete)

    def keep(self, mask: Array) -> None:
        """Go on with some of the n rows."""
        rows = np.flatnonzero(mask)
        self.used_rows = rows if self.used_rows is None else self.used_rows[rows]
        self.size = len(rows)
        self.columns = {name: column.take(rows) for name, column in self.columns.items()}
        self.groupings = {name: grouping.take(rows) for name, grouping in self.groupings.items()}
        self.weights, self.freq_weights = (
            None if vector is None else vector[rows] for vector in (self.weights, self.freq_weights)
        )

    def refuse(self, nonfinite: NonfiniteRows) -> None:
        for spec, unusable in nonfinite:
            _refuse(unusable, self.used_rows, spec, self.frame)


def build_model_frame(
    specs: Specs, frame: Frame, row_options: RowOptions, groupings: Specs = _NONE
) -> ModelFrame:
    weights = _option(frame, row_options.weights, "weights")
    freq_weights = _option(frame, row_options.freq_weights, "freq_weights")
    wanted = None if row_options.subset is None else _subset(frame, row_options.subset)
    result = ModelFrame(
        frame, None, frame.size, 0, weights, freq_weights, missing=row_options.missing
    )
    missing_rows: MissingRows = []
    for name, vector in (("weights", weights), ("freq_weights", freq_weights)):
        if vector is not None:
            _require_weights(name, vector, wanted, frame)
            missing_rows.append((row_options.named.get(name, name), np.isnan(vector)))
    for vector in (weights, freq_weights):
        if vector is not None and not vector.all():
            wanted = _both(wanted, vector != 0)
    nonfinite: NonfiniteRows = []
    for name, spec in specs.items():
        if spec.stateful:
            missing_rows += find_missing_unlearnt(spec, frame, nonfinite)
            if any(_part_reads_other_rows(part, frame) for part in spec.walk()):
                result.reads_other_rows.add(name)
            continue
        if spec.column is not None and not spec.as_factor:  # the usual case, kept short
            column = result.columns[name] = frame.column(spec.column)
            if column.levels is None and all_finite(column.values):
                continue
        column = result.columns[name] = evaluate_allowing_empty(spec, frame)
        missing_rows += find_missing(spec, column, frame, nonfinite)
        if spec.column is None and reads_other_rows(spec, frame, column):
            result.reads_other_rows.add(name)
    for name, spec in groupings.items():
        grouping = result.groupings[name] = read_grouping(spec, frame)
        if spec.column is None:
            column = evaluate(spec, frame)
            missing_rows += find_missing(spec, column, frame, nonfinite)
            if reads_other_rows(spec, frame, column):
                result.reads_other_rows.add(name)
        missing_rows.append((name, grouping.codes < 0))
    if wanted is not None and not wanted.all():
        result.keep(wanted)
    result.drop(missing_rows)
    result.refuse(nonfinite)
    return result


def _part_reads_other_rows(part: VariableSpec, frame: Frame) -> bool:
    if part.pointwise:
        return False
    whole = None if part.stateful else evaluate_allowing_empty(part, frame)
    return reads_other_rows(part, frame, whole)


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
        is_one_column = isinstance(option, np.ndarray) and option.shape[1:] == (1,)
        return read_column(option[:, 0] if is_one_column else option, what)
    require_column(frame, option, what)
    return frame.column(option)


def require_column(frame: Frame, name: str, what: str) -> None:
    if name not in frame:
        hint = hints.in_index(name, frame.index.names) or hints.missing_name(name, frame.names)
        raise DataError(f"{what}={name!r} is not a column. {hint}")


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
