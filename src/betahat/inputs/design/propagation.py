"""How unknown values pass through an expression, one call or operator at a time.

A row's value is *missing* if an input is, or a call such as ``shift`` made it so. It is *undefined*
if arithmetic made NaN from good values. Either way it is *unknown*. Each operation is watched, and
run again with other values in place of the unknown ones to see what they decide:

- NaN in a result is missing, unless arithmetic made it or it goes away with the undefined inputs.
- A result that could have held NaN and does not has filled it in: ``x.fillna(0)``, ``np.fmax``.
- A truth value or a code cannot hold NaN, so it *hides* it: ``x > 3`` is False there. It is
  believed only if the operation tells NaN from every value, as ``x.isna()`` does.
- What is hidden reaches the rows whose result changes with it. So ``ifelse(x > 3, 1, 0)`` is
  missing where x is, and ``is.na(x) | x > 3`` is not, as in R.
- A method treats what its Series hides as it would NA: ``(x > 3).fillna(False)`` fills it in.
"""

import ast
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import silently
from betahat.inputs.data.columns import as_array, by_row
from betahat.inputs.data.frame import Frame
from betahat.inputs.formula import functions
from betahat.inputs.formula.expression import compiled
from betahat.inputs.formula.factors import unboxed
from betahat.inputs.formula.variables import VariableSpec
from betahat.numerics.arrays import Array

_SPELT_NAN = ["nan", "None", "<NA>", "NaT"]
_EXTREMES: dict[str, tuple[Any, ...]] = {
    "truth": (False, True),
    "number": (-1e150, 1e150),
    "date": (pd.Timestamp("1700-02-15"), pd.Timestamp("2200-02-15")),
    "duration": (pd.Timedelta(days=-90_000), pd.Timedelta(days=90_000)),
    "label": ("\x01",),
}
_FAMILIES = {"b": "truth", **dict.fromkeys("fiu", "number"), "M": "date", "m": "duration"}


class Flags(NamedTuple):
    """Of one value on n rows."""

    missing: Array  # (n,)
    undefined: Array  # (n,)
    blank: Array  # (n,): Where it holds NaN or the like. Any other unknown value is hidden.


class Tracer:
    """``doubtful`` gathers the rows where the caller's own code made NaN, perhaps by arithmetic."""

    def __init__(self, spec: VariableSpec, frame: Frame, columns: Mapping[str, Any]) -> None:
        self.spec, self.frame = spec, frame
        self.space = spec.namespace(columns)
        self.none = self.doubtful = np.zeros(frame.size, dtype=bool)
        self.flags: dict[str, Flags] = {}
        for name, value in columns.items():
            if np.ndim(value):
                blank = by_row(np.asarray(pd.isna(value)))
                self.flags[f"${name}"] = Flags(blank, self.none, blank)

    def trace(self) -> Flags | None:
        """None if the result cannot be matched to the rows."""
        with silently(), np.errstate(all="ignore"):
            top = self.reduced(self.spec.expression.runnable, is_top=True)
        return self.flags.get(getattr(top, "id", ""))

    def reduced(self, node: Any, is_top: bool = False) -> Any:
        """The node, with a name in place of each part that is a column or a single value."""
        if isinstance(node, list):
            return [self.reduced(item) for item in node]
        if not isinstance(node, ast.AST) or isinstance(node, ast.Name | ast.Constant):
            return node
        operation = copy.copy(node)
        for part, child in ast.iter_fields(node):
            setattr(operation, part, self.reduced(child))
        if not isinstance(operation, ast.expr) or isinstance(
            operation, ast.List | ast.Tuple | ast.Starred
        ):
            return operation
        raised: list[str] = []
        try:
            with np.errstate(invalid="call", call=lambda kind, _: raised.append(kind)):
                value = eval(compiled(operation), self.space)
        except Exception:  # a part that means nothing alone, such as a slice
            return operation
        name, rows = f"#{len(self.space)}", self.as_rows(value, may_reorder=is_top)
        if rows is not None:
            self.flags[name] = _Operation(self, operation, rows).flags(was_invalid=bool(raised))
        elif not np.isscalar(value):
            return operation
        self.space[name] = value
        return ast.Name(name, ast.Load())

    def as_rows(self, value: Any, may_reorder: bool = True) -> Any:
        """An array with a row for each of the frame's, or None."""
        value, index = unboxed(value), self.frame.index
        if isinstance(value, pd.Series | pd.DataFrame):
            if not value.index.equals(index):
                if not (may_reorder and len(value) == len(index)):
                    return None
                is_labelled = value.index.is_unique and index.isin(value.index).all()
                value = value.reindex(index) if is_labelled else value
        elif not isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
            return None
        return as_array(value) if value.ndim in (1, 2) and len(value) == len(index) else None


class _Operation:
    """One call or operator. ``inputs`` are the flags of the columns that it is given."""

    def __init__(self, tracer: Tracer, node: ast.expr, result: Any) -> None:
        self.tracer, self.node, self.result, self.none = tracer, node, result, tracer.none
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        self.inputs = {name: tracer.flags[name] for name in names if name in tracer.flags}
        self.values = [tracer.space[name] for name in names if name not in tracer.flags]
        self.blank = by_row(np.asarray(pd.isna(result)))
        spec = tracer.spec
        self.called = getattr(getattr(node, "func", None), "id", None)
        self.calls_own = self.called in spec.callables
        self.passes_own = any(callable(spec.values.get(name[1:])) for name in names)

    def flags(self, was_invalid: bool) -> Flags:
        missing, undefined = (self.union(kind) for kind in ("missing", "undefined"))
        fresh, is_arithmetic = self.blank & ~missing & ~undefined, self.is_arithmetic()
        if is_arithmetic and self.is_operator():
            return Flags(missing, undefined | fresh, self.blank)
        if is_arithmetic:
            made = self.blank & (undefined | fresh)
        elif was_invalid and not (self.calls_own or self.passes_own):
            made = fresh | self.blanked_by_undefined()
        else:
            made = self.blanked_by_undefined()
            if was_invalid:
                self.tracer.doubtful = self.tracer.doubtful | fresh
        return Flags(
            (self.blank & (missing | ~made)) | self.reached("missing"),
            made | (self.reached("undefined") & ~self.blank),
            self.blank,
        )

    def union(self, kind: str) -> Array:
        return np.asarray(np.any([self.none, *(getattr(g, kind) for g in self.inputs.values())], 0))

    def is_operator(self) -> bool:
        if self.called == "#operate":
            return getattr(self.node, "args", [])[0].value not in ("BitAnd", "BitOr")
        return isinstance(self.node, ast.Compare | ast.UnaryOp)

    def is_arithmetic(self) -> bool:
        """An operator, or an element-wise function of numbers, on columns and single values."""
        arguments: Any = getattr(self.node, "args", [])
        if any(isinstance(value, pd.Series | pd.DataFrame) for value in self.values) or any(
            isinstance(argument, ast.Subscript | ast.Call) for argument in arguments
        ):
            return False  # pandas aligns other rows by label, and leaves NaN where they lack one
        if self.is_operator() or not isinstance(self.node, ast.Call):
            return self.is_operator()
        function = eval(compiled(self.node.func), self.tracer.space)
        if not isinstance(getattr(function, "__self__", None), pd.Series):
            return _is_elementwise(function)
        method = getattr(self.node.func, "attr", "")
        if method in ("apply", "map", "transform", "pipe") and arguments:
            given = eval(compiled(arguments[0]), self.tracer.space)
            return _is_elementwise(vars(np).get(given) if isinstance(given, str) else given)
        # Of a Series' methods, the operators have a reflected twin, as pow has rpow.
        return hasattr(pd.Series, f"r{method}") or _is_elementwise(vars(np).get(method))

    def blanked_by_undefined(self) -> Array:
        """Where the result is NaN only because an input is undefined, or infinite."""
        suspects = {name: flags.undefined & flags.blank for name, flags in self.inputs.items()}
        if self.blank.any() and not any(
            value != value for value in self.values if np.isscalar(value)
        ):
            for name in suspects:  # given NaN, as replace is, it blanks on purpose
                rows = self.tracer.as_rows(self.tracer.space[name])
                if rows.dtype.kind == "f":
                    suspects[name] = suspects[name] | by_row(np.isinf(np.asarray(rows, float)))
        if not (self.blank.any() and any(mask.any() for mask in suspects.values())):
            return self.none
        other = self.run_with(suspects, lambda family: 1.0)
        if other is None:
            return self.blank & self.union("undefined")
        return np.asarray(self.blank & ~by_row(np.asarray(pd.isna(other))))

    def reached(self, kind: str) -> Array:
        """The rows where the result has a value, and that value hides an unknown one."""
        hidden = {name: getattr(g, kind) & ~g.blank for name, g in self.inputs.items()}
        reached = self.none
        if any(mask.any() for mask in hidden.values()):
            any_hidden = np.any(list(hidden.values()), axis=0)
            for other in self.extreme_runs(hidden):
                reached = reached | (any_hidden if other is None else _differ(self.result, other))
            shown = self.run_unhidden(hidden)
            if reached.sum() > any_hidden.sum():  # a window, or a summary, which may pass over NaN
                blank = self.none if shown is None else by_row(np.asarray(pd.isna(shown)))
                reached = any_hidden | (reached & blank)
            if shown is not None and _family(shown) == self.family(next(iter(hidden))):
                reached = reached & _differ(self.result, shown)
            for name, mask in hidden.items():  # two extremes do not try every value
                if self.result.dtype.kind == "b" and self.family(name) != "truth":
                    reached = reached | mask
        for name, flags in self.inputs.items():
            if (visible := getattr(flags, kind) & flags.blank & ~self.blank).any():
                reached = reached | (visible & ~self.fills(name, visible))
                if kind == "undefined":
                    reached = reached | self.passed_over(name, visible)
        return reached

    def passed_over(self, name: str, unknown: Array) -> Array:
        """These rows, if they would count in others, as in a group's mean. That is no filling."""
        other = self.run_with({name: unknown}, lambda family: _EXTREMES[family][-1])
        known = ~(self.blank | self.inputs[name].blank)
        counts = other is not None and (known & _differ(self.result, other)).any()
        return unknown if counts else self.none

    def run_unhidden(self, hidden: Mapping[str, Array]) -> Any:
        """A Series' method, with NA in the Series where it hides one; None for any other call."""
        owner: Any = getattr(self.node, "func", None)
        while isinstance(owner, ast.Call | ast.Attribute):
            owner = owner.func if isinstance(owner, ast.Call) else owner.value
        name, space = getattr(owner, "id", ""), self.tracer.space
        if list(hidden) != [name] or self.passes_own or not isinstance(space[name], pd.Series):
            return None
        return self.run({name: space[name].convert_dtypes().mask(hidden[name])})

    def fills(self, name: str, unknown: Array) -> Array:
        """Where the result is to be believed, though this input is unknown."""
        family, everywhere = _family(self.result), ~self.none
        told = any(
            keyword.arg in ("na", "dummy_na") for keyword in getattr(self.node, "keywords", ())
        )
        if told or self.called == "%in%" or (self.calls_own and family == "number"):
            return everywhere
        believed = everywhere
        if family == "label":
            believed = ~by_row(np.isin(np.asarray(self.result, object).astype(str), _SPELT_NAN))
        if not (self.calls_own or self.passes_own):
            is_nullable = not isinstance(self.result.dtype, np.dtype)
            keeps_family = family == self.family(name) and (
                is_nullable or self.result.dtype.kind != "i"
            )
            if family == "label" or keeps_family:
                return believed
            if self.result.dtype.kind in "iu":
                return self.none
        for other in self.extreme_runs({name: unknown}):
            believed = believed & (self.none if other is None else _differ(self.result, other))
        return believed

    def family(self, name: str) -> str:
        return _family(self.tracer.as_rows(self.tracer.space[name]))

    def extreme_runs(self, masks: Mapping[str, Array]) -> Iterator[Any]:
        yield self.run_with(masks, lambda family: _EXTREMES[family][0])
        yield self.run_with(masks, lambda family: _EXTREMES[family][-1])

    def run_with(self, masks: Mapping[str, Array], stand_in: Callable[[str], Any]) -> Any:
        """The result with another value in these rows of these inputs; None if that fails."""
        space = self.tracer.space
        try:
            others = {
                name: _replaced(unboxed(space[name]), mask, stand_in(self.family(name)))
                for name, mask in masks.items()
                if mask.any()
            }
        except Exception:
            return None
        return self.run(others)

    def run(self, others: Mapping[str, Any]) -> Any:
        try:
            other = self.tracer.as_rows(eval(compiled(self.node), {**self.tracer.space, **others}))
        except Exception:
            return None
        return other if other is not None and other.shape == self.result.shape else None


def _is_elementwise(function: Any) -> bool:
    return isinstance(function, np.ufunc) or function is functions.log


def _family(values: Any) -> str:
    if values.dtype == object and pd.api.types.infer_dtype(values.ravel()) == "boolean":
        return "truth"
    return _FAMILIES.get(values.dtype.kind, "label")


def _replaced(values: Any, mask: Array, value: Any) -> Any:
    if not isinstance(values, pd.Series):
        other = np.array(values, object if isinstance(value, str) else np.result_type(value))
        other[mask] = value
        return other
    if isinstance(value, pd.Timestamp):
        value = value.tz_localize(getattr(values.dtype, "tz", None))
    elif isinstance(value, str | float):
        values = values.astype(object if isinstance(value, str) else float)
    return values.mask(mask, value)


def _differ(one: Any, other: Any) -> Array:
    blanks = [np.asarray(pd.isna(side)) for side in (one, other)]
    is_plain = all(isinstance(side, np.ndarray) and side.dtype != object for side in (one, other))
    if not is_plain:
        one, other = (
            np.where(b, np.array(None), np.asarray(x, object)) for b, x in zip(blanks, (one, other))
        )
    return by_row(np.asarray((one != other) & ~(blanks[0] & blanks[1]), dtype=bool))
