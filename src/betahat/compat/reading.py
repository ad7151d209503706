"""Fitting a formula as patsy reads it.

Most formulas mean the same to betahat, which then fits them as they are. Two kinds do not:

- A variable that patsy would take as a factor, or that has ``^``, is respelt.
- Where betahat refuses what patsy evaluates (the log of a negative number, a factor with one
  level), or would learn a transform from fewer rows, patsy supplies ready columns.
"""

import ast
import re
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from betahat.core.saving.fields import State
from betahat.core.saving.sample import column_state, restore_column
from betahat.core.saving.values import pack_all, unpack_all
from betahat.errors import BetahatError, DataError, FormulaError, listing, warn
from betahat.inputs.data.columns import Column, as_array, present_levels, read_labels
from betahat.inputs.data.frame import Frame, frame_of, read_frame
from betahat.inputs.design.model_frame import find_missing
from betahat.inputs.formula.expression import called_name, value_name
from betahat.inputs.formula.factors import is_categorised, unboxed
from betahat.inputs.formula.variables import Absent, absent_error, evaluate, explained
from betahat.inputs.sample import FitOptions
from betahat.models.linear.fitting import fit_quietly
from betahat.models.linear.model import LinearModel
from betahat.models.linear.patsy_view import PatsyView, Written, read_written, with_python_powers

# Variables that patsy evaluates itself, and hands to betahat as ready columns.


@dataclass(eq=False)
class ReadyColumn:
    """One variable of a formula, evaluated by patsy."""

    code: str
    scope: dict[str, Any]  # the caller's objects that it names
    # The columns that its stateful transforms learnt from, if it has any.
    learnt_from: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, code: str, frame: Frame, scope: Mapping[str, Any]) -> "ReadyColumn":
        names = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
        used = {name: scope[name] for name in names if name in scope and name not in frame}
        result = cls(code, used)
        if result._start()[2]:
            result.learnt_from = {
                name: as_array(x).copy() for name, x in result.inputs(frame).items()
            }
        return result

    def evaluate(self, frame: Frame) -> Any:
        """Its value, which is boxed with any contrast if the code calls ``C()``."""
        for name, value in self.scope.items():
            if value is Absent:
                raise absent_error(name)
        factor, state, passes = self._start()
        with explained(self.code), np.errstate(all="ignore"):
            for number in range(passes):
                seen = {name: pd.Series(x) for name, x in self.learnt_from.items()}
                factor.memorize_chunk(state, number, seen)
                factor.memorize_finish(state, number)
            return factor.eval(state, self.inputs(frame))

    def _start(self) -> tuple[Any, dict[str, Any], int]:
        factor, environment = (
            patsy.EvalFactor(self.code),
            patsy.EvalEnvironment([self.scope, {"np": np}]),
        )
        state: dict[str, Any] = {}
        return factor, state, factor.memorize_passes_needed(state, environment)

    def inputs(self, frame: Frame) -> dict[str, "pd.Series[Any]"]:
        """The columns that the code may read, directly or through ``Q()``."""
        texts = " ".join([self.code, *(x for x in self.scope.values() if isinstance(x, str))])
        return {
            name: pd.Series(frame.raw(name), frame.index, name=name, copy=True)
            for name in frame.names
            if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", texts)
        }

    def state(self) -> State:
        learnt_from = {name: column_state(x) for name, x in self.learnt_from.items()}
        return {"code": self.code, "scope": pack_all(self.scope, True), "learnt_from": learnt_from}

    @classmethod
    def restore(cls, state: State) -> "ReadyColumn":
        learnt_from = {name: restore_column(x) for name, x in state["learnt_from"].items()}
        return cls(state["code"], unpack_all(state["scope"], True, {}), learnt_from)


def values_of(value: Any) -> Any:
    """The values alone, with a single column as a vector."""
    values = as_array(unboxed(value))
    return values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values


# Variables that patsy reads otherwise than betahat, and warnings where it would misread them.


_LITERAL_POWER = re.compile(r"\^ ?\(?-?[\d.]")


def column_of(code: str, frame: Frame) -> str | None:
    """The column, if the code is just one, or a factor made of one."""
    name = _name_in(code)
    return name if name is not None and name in frame else None


@lru_cache(maxsize=4096)
def _name_in(code: str) -> str | None:
    node: Any = ast.parse(code, mode="eval").body
    return value_name(node.args[0] if called_name(node) == "C" and node.args else node)


def respelt(code: str, frame: Frame, scope: Mapping[str, Any], is_response: bool) -> str:
    """What betahat must be told, for it to read the variable as its author meant."""
    if "^" in code and with_python_powers(code) != code:
        return str(patsy.EvalFactor(_without_carets(code, frame, scope)).code)
    name = column_of(code, frame)
    if name is None or is_response or code.startswith("C("):
        return code
    dtype = frame.raw(name).dtype
    if (
        dtype.kind not in "OM"
        or frame.column(name).levels is not None
        or frame.column(name).is_empty()
    ):
        return code
    if (
        dtype.kind == "O"
        and not isinstance(dtype, pd.PeriodDtype)
        and frame.column(name).kind == "number"
    ):
        warn(
            f"{name!r} holds numbers but has the dtype object, so it is fitted as a factor, as in "
            f"statsmodels. For a slope, convert it with pd.to_numeric; otherwise write C({code})."
        )
    return f"C({code})"


def _without_carets(code: str, frame: Frame, scope: Mapping[str, Any]) -> str:
    """Between booleans a caret is an exclusive or. Anywhere else a power was meant."""
    if not _LITERAL_POWER.search(code):
        with suppress(BetahatError):
            if values_of(ReadyColumn.of(code, frame, scope).evaluate(frame)).dtype.kind == "b":
                return f"I({ast.unparse(_Unequal().visit(ast.parse(code, mode='eval')))})"
    power = with_python_powers(code)
    if called_name(ast.parse(power, mode="eval").body) is None:
        power = f"I({power})"
    warn(f"{code} is taken as the power {power}. statsmodels reads ^ as a bitwise exclusive or.")
    return power


class _Unequal(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return ast.Compare(node.left, [ast.NotEq()], [node.right])
        return node


def warn_of_differences(model: LinearModel, view: PatsyView) -> None:
    """Say where the design leaves out columns or rows that statsmodels would have kept."""
    rows = model.rows("betahat.compat")
    for name, variable in model.design.variables.items():
        spec = variable.spec
        declares = variable.kind == "category" or spec.levels is not None
        if variable.levels and not spec.stateful and (declares or rows.used_rows is not None):
            column = evaluate(spec, rows.frame)
            known = (column.coding and column.coding.levels) or column.levels or ()
            if unused := [level for level in known if level not in set(variable.levels)]:
                warn(
                    f"{view.label(name)} has unused levels, with no rows in the fit: "
                    f"{listing(unused)}. They get no column; statsmodels gives each one of zeros."
                )
    if model.totals.n_dropped:
        _warn_of_conditions(model, view)


def _warn_of_conditions(model: LinearModel, view: PatsyView) -> None:
    """Only where a condition costs rows that no other variable does."""
    rows, variables = model.rows("betahat.compat"), model.design.variables
    conditions = [
        name
        for name, variable in variables.items()
        if variable.spec.column is None
        and (
            variable.spec.expression.compared
            or any(level is True for level in variable.levels or ())
        )
    ]
    if not conditions:
        return
    missing = {name: np.zeros(rows.frame.size, dtype=bool) for name in variables}
    for name, own in variables.items():
        if not own.spec.stateful:
            for _, mask in find_missing(own.spec, evaluate(own.spec, rows.frame), rows.frame, []):
                missing[name] |= False if mask is None else mask
    lost_anyway = np.any([mask for name, mask in missing.items() if name not in conditions], axis=0)
    for name in conditions:
        if (lost := missing[name] & ~lost_anyway).any():
            warn(
                f"{view.label(name)} is missing in {rows.frame.name_rows(lost)}, which the fit "
                "leaves out. statsmodels takes a comparison with a missing value as False."
            )


@dataclass(eq=False)
class Translation:
    """How a user's formula was put to betahat."""

    formula: str  # the one that was fitted
    # The user's spelling of each of its variables that stands in for another.
    shown: dict[str, str] = field(default_factory=dict)
    # By the name of the column that each of its predictors adds to the data.
    ready: dict[str, ReadyColumn] = field(default_factory=dict)

    def prepare(self, data: Any) -> Any:
        """New data, with any ready columns."""
        if not self.ready:
            return data
        frame = read_frame(data)
        return _joined(frame, {name: column.evaluate(frame) for name, column in self.ready.items()})

    def state(self) -> State:
        ready = {name: column.state() for name, column in self.ready.items()}
        return {"formula": self.formula, "shown": self.shown, "ready": ready}

    @classmethod
    def restore(cls, state: State) -> "Translation":
        ready = {name: ReadyColumn.restore(column) for name, column in state["ready"].items()}
        return cls(state["formula"], state["shown"], ready)


def fit_formula(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> tuple[LinearModel, Translation]:
    frame = read_frame(data)
    written = read_written(formula) if isinstance(formula, str) else None
    if written is None or ("|" in formula and any(map(_is_bar, written.codes))):
        return fit_quietly(formula, data, fit_options, scope), Translation(formula)
    if written.response != written.patsys_response:
        warn(
            f"The left of ~ is taken as the arithmetic {written.response}. statsmodels reads it as "
            f"terms, and fits {written.patsys_response}."
        )
    spelt = {code: respelt(code, frame, scope, code == written.response) for code in written.codes}
    shown = {new: code for code, new in spelt.items() if new != code}
    translation = Translation(_write(written, spelt) if shown else formula, shown)
    if not frame.names:  # only the caller's vectors say how many rows there are
        with suppress(BetahatError):
            return _fit_ready(written, spelt, frame, fit_options, scope)
    try:
        model = fit_quietly(translation.formula, data, fit_options, scope)
    except (FormulaError, DataError):
        with suppress(BetahatError):  # if patsy fails too, betahat has the better message
            return _fit_ready(written, spelt, frame, fit_options, scope)
        raise
    learns = any(variable.spec.stateful for variable in model.design.variables.values())
    if learns and model.totals.nobs < frame.size:
        with suppress(BetahatError):  # patsy cannot learn from a column with missing values
            return _fit_ready(written, spelt, frame, fit_options, scope)
    return model, translation


def _is_bar(code: str) -> bool:
    """Betahat says what a bar between terms means; patsy would take a bitwise or."""
    return isinstance(getattr(ast.parse(code, mode="eval").body, "op", None), ast.BitOr)


def _write(written: Written, spelt: Mapping[str, str]) -> str:
    """A variable that has no spelling is left out of its terms."""
    terms = [":".join(spelt[code] for code in term if code in spelt) for term in written.terms]
    summands = list(dict.fromkeys(filter(None, terms)))
    right = (summands or ["1"]) if "" in terms else ["0", *summands]
    return f"{spelt[written.response]} ~ {' + '.join(right)}"


def _fit_ready(
    written: Written,
    spelt: Mapping[str, str],
    frame: Frame,
    fit_options: FitOptions,
    scope: Mapping[str, Any],
) -> tuple[LinearModel, Translation]:
    ready = {
        code: ReadyColumn.of(new, frame, scope)
        for code, new in spelt.items()
        if column_of(new, frame) is None
    }
    values = {code: column.evaluate(frame) for code, column in ready.items()}
    if (
        values
        and len(ready) == len(spelt)
        and not any(column.inputs(frame) for column in ready.values())
    ):
        frame = _frame_for(values[written.response], frame)
    joined, spelt = _joined(frame, values), dict(spelt)
    codings: dict[str, Any] = {}
    for code, value in values.items():
        spelt[code] = _spelling(code, value, codings)
    columns = {code: _column(new, joined) for code, new in spelt.items()}
    missing = [mask for column in columns.values() if (mask := column.missing()) is not None]
    complete = ~np.any([np.zeros(frame.size, dtype=bool), *missing], axis=0)
    constant = [
        code
        for code, column in columns.items()
        if code != written.response
        and column.levels is not None
        and len(present_levels(column.take(complete))) == 1
    ]
    if constant and fit_options.row_options.missing == "drop":
        row_options = fit_options.row_options._replace(subset=complete)
        fit_options = fit_options._replace(row_options=row_options)
    elif constant and not complete.all():
        raise DataError("Values are missing.")
    spelt = {code: new for code, new in spelt.items() if code not in constant}
    formula = _write(written, spelt)
    model = fit_quietly(formula, joined, fit_options, ChainMap(codings, scope))  # type: ignore[arg-type]
    for code in constant:
        warn(f"The factor {code} has a single level in the rows used, so it gets no column.")
    for code, ready_column in ready.items():
        _warn_of_undefined(code, columns[code], ready_column, frame)
    predictors = {c: column for c, column in ready.items() if c in spelt and c != written.response}
    return model, Translation(formula, {new: code for code, new in spelt.items()}, predictors)


def _frame_for(response: Any, frame: Frame) -> Frame:
    """A formula that reads only the caller's variables has as many rows as they have."""
    size = len(np.atleast_1d(values_of(response)))
    if isinstance(response, pd.Series):
        return frame_of([], [], response.index)
    return frame if size == frame.size else frame_of([], [], pd.RangeIndex(size))


def _joined(frame: Frame, values: Mapping[str, Any]) -> Frame:
    """The frame with these columns, in place of any of the same name."""
    pairs = [(name, x) for name, x in zip(frame.names, frame.arrays()) if name not in values]
    for name, value in values.items():
        aligned = frame.align(unboxed(value), name)
        pairs.append((name, values_of(aligned)))
    return frame_of([name for name, _ in pairs], [x for _, x in pairs], frame.index)


def _spelling(name: str, value: Any, codings: dict[str, Any]) -> str:
    """How a formula names a ready column. The arguments of its ``C()`` join ``codings``."""
    code = f"Q({name!r})"
    if is_categorised(value):
        for keyword in ("contrast", "levels"):
            if (option := getattr(value, keyword)) is not None:
                codings[key := f"_{keyword}_{len(codings)}"] = option
                code += f", {keyword}={key}"
        code = f"C({code})"
    return str(patsy.EvalFactor(code).code)


def _column(code: str, frame: Frame) -> Column:
    name = column_of(code, frame) or ""
    return read_labels(frame.raw(name), name) if code.startswith("C(") else frame.column(name)


def _warn_of_undefined(code: str, column: Column, ready: ReadyColumn, frame: Frame) -> None:
    if (undefined := column.missing()) is None or not (inputs := ready.inputs(frame)):
        return
    for values in inputs.values():
        undefined = undefined & values.notna().to_numpy()
    if undefined.any():
        warn(f"{code} is undefined in {frame.name_rows(undefined)}, which the fit leaves out.")
