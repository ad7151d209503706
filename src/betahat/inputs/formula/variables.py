"""A variable: its expression with every name settled, and its value on the rows of a frame."""

import builtins
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, DataError, FormulaError
from betahat.inputs.data.columns import (
    NUMERIC_KINDS,
    Column,
    all_finite,
    as_array,
    as_typed,
    by_row,
    holds_exact_values,
    is_narrow,
    numbers_of,
    read_column,
)
from betahat.inputs.data.frame import Frame
from betahat.inputs.formula import functions
from betahat.inputs.formula.expression import Expression, analyse
from betahat.inputs.formula.factors import boxed, is_categorised, labels_of
from betahat.inputs.formula.functions import NUMPY, operate_safely
from betahat.inputs.formula.lags import LAGS
from betahat.inputs.formula.learning import Custom
from betahat.inputs.formula.r_functions import operate
from betahat.inputs.formula.transforms import LEVELS
from betahat.lazy import lazy
from betahat.numerics.arrays import Array

_SMOOTH_OPERATORS = {"Add", "Sub", "Mult", "Div", "Pow", "UAdd", "USub"}


def transform_name(place: int) -> str:
    return f"<result of step {place}>"


class Absent:
    """Stands for an object of the caller's that could not be saved."""


@dataclass(eq=False)
class StatefulTransform:
    """A transform's call. ``learner`` gives way to ``state`` when the data have been seen."""

    function: str
    arguments: tuple["VariableSpec", ...]  # its data
    learner: Any  # for a user's own stateful transform it is a `Custom`, and stays
    state: Any = None

    @property
    def kind(self) -> Any:
        """What applies it."""
        return self.learner or functions.TRANSFORMS[self.function]

    @property
    def is_summary(self) -> bool:
        """Whether all rows get one value, as from ``mean``."""
        return self.function in ("mean", "sd") and not isinstance(self.learner, Custom)


class Probe(NamedTuple):
    """m rows, with the values that a variable had on them when it was fitted."""

    columns: dict[str, Any]  # (m,)
    values: list[Any]  # (m,): labels, numbers or lists of numbers; None where missing


@dataclass(eq=False)
class VariableSpec:
    """How to compute a variable."""

    name: str  # as it is written in a formula
    source: str  # Python, which knows the stateful transforms' results by `transform_name`
    columns: tuple[str, ...]  # those of the data that the source reads
    # The caller's objects that it reads, and that it calls.
    values: Mapping[str, Any] = field(default_factory=dict)
    callables: Mapping[str, Any] = field(default_factory=dict)
    stateful: tuple[StatefulTransform, ...] = ()
    trusted: bool = True
    as_factor: bool = False
    contrast: Any = None
    levels: tuple[Any, ...] | None = None  # as the formula lists them
    # For code that may not mean the same later: on fitted rows, and on rows that a file may hold.
    fitted_probe: Probe | None = None
    made_up_probe: Probe | None = None

    @property
    def expression(self) -> Expression:
        return analyse(self.source)

    @lazy
    def column(self) -> str | None:
        """The column, if the spec is just one."""
        return self.expression.bare if self.columns else None

    @lazy
    def pointwise(self) -> bool:
        """Whether the source is sure to compute each row from that row alone."""
        found = self.expression
        return (
            not (found.attributes or self.callables)
            and all(name in functions.BUILT_IN and name not in LAGS for name in found.functions)
            and found.numpy_names <= functions.NUMPY_FUNCTIONS | functions.NUMPY_CONSTANTS
            and found.in_options.isdisjoint(self.columns)
        )

    @lazy
    def smooth(self) -> bool:
        """Whether it is plain arithmetic, which has no jumps and gives NaN for NaN."""
        found = self.expression
        return (
            not (found.attributes or self.callables)
            and all(name in functions.SMOOTH or name == "np" for name in found.functions)
            and found.numpy_names <= functions.SMOOTH_IN_NUMPY
            and found.operators <= _SMOOTH_OPERATORS
        )

    @property
    def transform_names(self) -> list[str]:
        return [transform_name(place) for place in range(len(self.stateful))]

    @property
    def least_width(self) -> int:
        """How many columns it is sure to give, known before any row is read."""
        if not self.stateful or self.expression.bare is None:
            return 1
        transform = self.stateful[0]
        inner = math.prod(argument.least_width for argument in transform.arguments)
        return (
            inner * transform.learner.least_width
            if hasattr(transform.learner, "least_width")
            else 1
        )

    def walk(self) -> Iterator["VariableSpec"]:
        """This spec and those of its transforms' arguments, innermost first."""
        for transform in self.stateful:
            for argument in transform.arguments:
                yield from argument.walk()
        yield self

    def all_columns(self) -> tuple[str, ...]:
        if not self.stateful:
            return self.columns
        return tuple(dict.fromkeys(name for part in self.walk() for name in part.columns))

    def run(self, columns: Mapping[str, Any]) -> Any:
        """Evaluate the source on these columns and results of stateful transforms."""
        return eval(self.expression.code, self.namespace(columns))

    def namespace(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        found = self.expression
        space = {name: self._look_up(name, self.callables) for name in found.functions}
        for name in found.names:
            space[f"${name}"] = (
                columns[name] if name in columns else self._look_up(name, self.values)
            )
        space["#operate"] = operate if self.trusted else operate_safely
        if not self.trusted and "np" in space:
            space["np"] = NUMPY
        return space

    def _look_up(self, name: str, callers: Mapping[str, Any]) -> Any:
        if name not in callers:
            return (
                functions.BUILT_IN[name] if name in functions.BUILT_IN else getattr(builtins, name)
            )
        if callers[name] is Absent:
            raise absent_error(name)
        return callers[name]


def absent_error(name: str) -> FormulaError:
    return FormulaError(
        f"The formula uses your own {name!r}, which was not saved with the model. Define it at "
        "the top level of a module before pickling, or before bh.load(path, trusted=True)."
    )


# A spec's value on the rows of a frame.


_AS_TEXT = re.compile(r"\b(?:str|string|format)\b")
_SHIFTS = frozenset({"shift", "diff"})
_CALL = re.compile(r"([\w.]+)\(\)")


@contextmanager
def explained(variable: str) -> Iterator[None]:
    """Turn whatever evaluating a variable raises into an error that names it."""
    try:
        yield
    except BetahatError as error:
        message = str(error) if str(error).endswith("?") else f"{str(error).rstrip('.')}."
        raise type(error)(f"In {variable}: {message}") from error.__cause__
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise FormulaError(f"{variable} cannot be evaluated: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    """Python words a wrong call by the function's inner name, which the user never wrote."""
    if isinstance(error, TypeError) and (call := _CALL.match(str(error))):
        for name, function in (*functions.BUILT_IN.items(), *functions.TRANSFORMS.items()):
            own: Any = getattr(function, "func", function)
            inner = getattr(own.__init__ if inspect.isclass(own) else own, "__qualname__", None)
            if inner == call[1]:  # several names may share a class, or a partial function
                is_unique = own is function and not inspect.isclass(own)
                return f"{f'{name}()' if is_unique else 'the call'}{str(error)[call.end() :]}."
    return f"{type(error).__name__}: {error}"


def evaluate(spec: VariableSpec, frame: Frame, rows: Array | None = None) -> Column:
    """The variable on every row. Its transforms see only ``rows``, and give NaN elsewhere."""
    if spec.column is not None:
        if spec.as_factor:
            return labels_of(boxed(frame.raw(spec.column), spec.contrast, spec.levels), spec.name)
        return frame.column(spec.column)
    results = transform_results(spec, frame, rows)
    with explained(spec.name):
        value = attempt(spec, frame, results)[0]
    column = _read(value, spec, frame)
    if column.levels is None and _reads_decimals(spec, frame):
        return _without_rounding(
            column, lambda steps: _read(attempt(spec, frame, results, steps)[0], spec, frame)
        )
    return column


def _read(value: Any, spec: VariableSpec, frame: Frame) -> Column:
    as_factor = spec.as_factor or is_categorised(value)
    box = boxed(value, spec.contrast, spec.levels)
    value = box.data
    if isinstance(value, pd.Series | pd.DataFrame) and spec.columns:
        value = _labelled(value, spec, frame)
    values = frame.align(value, f"The value of {spec.name}")
    if as_factor:
        return labels_of(box._replace(data=values), spec.name)
    return read_column(values, spec.name)


def _reads_decimals(spec: VariableSpec, frame: Frame) -> bool:
    """Narrow floats are read so, unless they meet narrow numbers within a container or function."""
    narrow = [] if spec.smooth else [x for x in map(frame.raw, spec.columns) if is_narrow(x)]
    if not narrow or not spec.expression.numpy_names.isdisjoint(("float32", "float16")):
        return False
    objects = [value for value in spec.values.values() if not _is_float(value)]
    return not holds_exact_values([*objects, *spec.callables.values()], narrow[0])


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _narrow_numbers(spec: VariableSpec, frame: Frame, steps: int) -> dict[str, Any]:
    """The caller's numbers that came from a narrow column, such as its maximum, read as it is."""
    return {
        name: _towards_exact(np.array([value], f"f{column.dtype.itemsize}"), steps)[0]
        for column in filter(is_narrow, map(frame.raw, spec.columns))
        for name, value in spec.values.items()
        if _is_float(value) and holds_exact_values([value], column)
    }


def _towards_exact(narrow: Any, steps: int) -> Array:
    typed, exact = as_typed(narrow), read_column(narrow, "").values
    gaps = np.subtract(exact, typed, np.zeros_like(typed), where=exact != typed)
    return np.asarray(typed + steps * gaps)


def _without_rounding(typed: Column, read_at: Callable[[int], Column]) -> Column:
    """Reading narrow floats as decimals decides on which side of a jump they fall, and no more.

    So ``b * (b > 0.2)`` and ``b * (b <= 0.2)`` still add up to exactly ``b``. A row has no jump
    between its decimal and its exact value if one more such step moves it about as much.
    """
    try:
        exact, beyond = read_at(1), read_at(2)
    except Exception:  # only the decimals mean anything to it, as to a dict's keys
        return typed
    if any(x.levels is not None or x.values.shape != typed.values.shape for x in (exact, beyond)):
        return typed
    with np.errstate(all="ignore"):
        step = np.abs(beyond.values - exact.values)
        same_side = np.abs(exact.values - typed.values) <= 4 * step
    return typed._replace(values=np.where(same_side, exact.values, typed.values))


def _labelled(value: Any, spec: VariableSpec, frame: Frame) -> Any:
    """A result numbered from 0 may be a new Series in the frame's order, or one sorted by label."""
    if value.index.equals(frame.index) or not value.index.equals(pd.RangeIndex(frame.size)):
        return value
    if not (frame.index.is_unique and frame.index.isin(value.index).all()):
        return value.set_axis(frame.index)
    if spec.callables or {"Series", "DataFrame", "reset_index"} & spec.expression.attributes:
        raise DataError(
            f"{spec.name} gives a Series numbered from 0, while the data's index is in another "
            "order, so the rows cannot be matched. Keep the index, or return an array."
        )
    return value


def transform_data(transform: StatefulTransform, frame: Frame, rows: Array | None) -> list[Any]:
    return usable_data(transform, frame, rows)[0]


def usable_data(
    transform: StatefulTransform, frame: Frame, rows: Array | None
) -> tuple[list[Any], Array | None]:
    """What a transform is given, and on which rows: those of ``rows`` that have all its data."""
    if transform.function == LEVELS:
        return [evaluate(transform.arguments[0], frame, rows)], None
    data = []
    for argument in transform.arguments:
        column = evaluate(argument, frame, rows)
        values = numbers_of(column)
        if values is None and isinstance(transform.learner, Custom):
            values = np.fromiter((*(column.levels or ()), None), object)[column.values]
        elif values is None:
            raise DataError(f"{argument.name} needs numbers, but {argument.source} holds labels.")
        data.append(values if rows is None else values[rows])
    if all(x.dtype.kind == "f" and all_finite(x) for x in data):
        return data, rows
    lacking = [by_row(~np.isfinite(x) if x.dtype.kind == "f" else pd.isna(x)) for x in data]
    usable = np.flatnonzero(~np.any(lacking, axis=0))
    return [x[usable] for x in data], usable if rows is None else rows[usable]


def transform_results(spec: VariableSpec, frame: Frame, rows: Array | None) -> dict[str, Any]:
    return {
        name: _apply(transform, spec, frame, rows)
        for name, transform in zip(spec.transform_names, spec.stateful)
    }


def _apply(
    transform: StatefulTransform, spec: VariableSpec, frame: Frame, rows: Array | None
) -> Any:
    if transform.learner is Absent:
        raise absent_error(transform.function)
    if transform.is_summary:
        return np.full(frame.size, transform.state["value"])
    data, rows = usable_data(transform, frame, rows)
    if rows is not None and not len(rows):
        return np.full(frame.size, np.nan)
    with explained(spec.name), np.errstate(all="ignore"):  # an overflow shows in the result
        result = transform.kind.apply(transform.state, data)
    if isinstance(result, pd.Categorical):
        codes = np.full(frame.size, -1)
        codes[slice(None) if rows is None else rows] = result.codes
        return pd.Categorical.from_codes(codes, dtype=result.dtype)
    result = np.asarray(result)
    if rows is None:
        return result
    full = np.full((frame.size, *result.shape[1:]), np.nan, np.result_type(result, float))
    full[rows] = result
    return full


def attempt(
    spec: VariableSpec, frame: Frame, results: Mapping[str, Any], steps: int = 0
) -> tuple[Any, dict[str, Any]]:
    """The source's value, and the columns as it was given them.

    It gets integers as floats if it accepts that, so that none overflows. Failing that it gets the
    columns as they are (to index with, say), and then dates as days. Narrow floats are so many
    ``steps`` from their decimals towards their exact values, which are at one.
    """
    kinds = {name: frame.column(name).kind for name in spec.columns}
    forms: list[tuple[str, ...]] = [("number",)]
    integers = [n for n in kinds if kinds[n] == "number" and frame.raw(n).dtype.kind != "f"]
    if integers:
        forms.insert(0 if _needs_integers(spec, frame, integers) else 1, ())
    # Comparing days with a bare number, as in t > 2020, would never mean what was intended.
    if {"date", "duration"} & set(kinds.values()) and not spec.expression.compared:
        forms.append(NUMERIC_KINDS)
    plain = spec.pointwise and all(kind == "number" for kind in kinds.values())
    steps = steps if _reads_decimals(spec, frame) else 1
    if spec.pointwise:  # a basis of one column would pair each row with every row of a vector
        results = {name: x[:, 0] if np.shape(x)[1:] == (1,) else x for name, x in results.items()}
    bounds = {} if steps == 1 else _narrow_numbers(spec, frame, steps)
    failures: list[Exception] = []
    for as_floats in forms:
        arrays = {name: _operand(frame, name, kinds[name] in as_floats, steps) for name in kinds}
        if not as_floats and not _SHIFTS.isdisjoint(spec.expression.attributes):
            for name in integers:  # beside NaN, NumPy's integers would become floats
                is_signed = arrays[name].dtype.kind == "i"
                arrays[name] = pd.array(arrays[name]) if is_signed else frame.column(name).values
        columns = {
            name: _wrapped(x, name, frame, plain) for name, x in (arrays | dict(results)).items()
        }
        try:
            with np.errstate(all="ignore"):
                value = spec.run(columns := columns | bounds)
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
            failures.append(error)
            continue
        labels = is_categorised(value) or getattr(getattr(value, "dtype", None), "kind", "f") == "O"
        if not (labels and as_floats and forms[1:2] == [()]):
            return value, columns
    raise failures[0]


def _needs_integers(spec: VariableSpec, frame: Frame, names: list[str]) -> bool:
    """A float would be written as 1.0, and rounds long identifiers and times in nanoseconds."""
    if spec.as_factor or (spec.smooth and {"Add", "Sub"}.isdisjoint(spec.expression.operators)):
        return spec.as_factor
    is_long = (np.abs(frame.column(name).values) > 2.0**53 for name in names)
    return bool(_AS_TEXT.search(spec.source)) or any(flags.any() for flags in is_long)


def _operand(frame: Frame, name: str, as_floats: bool, steps: int) -> Any:
    if is_narrow(frame.raw(name)):
        return frame.column(name).values if steps == 1 else _towards_exact(frame.raw(name), steps)
    if as_floats:
        return frame.column(name).values
    raw, column = as_array(frame.raw(name)), frame.column(name)
    if column.kind == "boolean":
        return (
            pd.array(raw, dtype="boolean")
            if column.missing() is not None
            else np.asarray(raw, bool)
        )
    if raw.dtype.kind in "iu" and (raw.dtype.itemsize < 8 or _fits_signed(column, raw)):
        return raw.astype(np.int64 if isinstance(raw, np.ndarray) else "Int64")
    return raw


def _fits_signed(column: Column, raw: Any) -> bool:
    """Unsigned integers wrap around where a difference is negative."""
    return raw.dtype.kind == "u" and not (column.values >= 2.0**63).any()


def _wrapped(values: Any, name: str, frame: Frame, plain: bool) -> Any:
    if plain and isinstance(values, np.ndarray):
        return values
    if values.ndim > 1:
        return values.copy()
    return pd.Series(values, index=frame.index, name=name, copy=True)
