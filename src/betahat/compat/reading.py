"""Fitting a formula as patsy reads it.

Most formulas mean the same to betahat, which then fits them as they are. Two kinds do not:

- A variable that patsy would take as a factor, or that has ``^``, is respelt.
- Where betahat refuses what patsy evaluates (the log of a negative number, a factor with one
  level), or would learn a transform from fewer rows, patsy supplies ready columns.
"""

import ast
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from betahat.compat.ready import ReadyColumn, values_of
from betahat.compat.spelling import column_of, respelt
from betahat.data.columns import Column, present_levels, read_labels
from betahat.data.frame import Frame, frame_of, read_frame
from betahat.design.patsy_view import Written, read_written
from betahat.errors import BetahatError, DataError, FormulaError, warn
from betahat.estimate.fitting import fit_quietly
from betahat.estimate.model import Model
from betahat.estimate.sample import FitOptions
from betahat.formula.factors import is_categorised, unboxed
from betahat.formula.update import write_formula
from betahat.storage.sections import State


@dataclass(eq=False)
class Translation:
    """How a user's formula was put to betahat.

    Attributes
    ----------
    formula : str
        The one that was fitted.
    shown : dict of str
        The user's spelling of each of its variables that stands in for another.
    ready : dict of ReadyColumn
        By the name of the column that each of its predictors adds to the data.
    """

    formula: str
    shown: dict[str, str] = field(default_factory=dict)
    ready: dict[str, ReadyColumn] = field(default_factory=dict)

    def prepare(self, data: Any) -> Any:
        """New data, with any ready columns."""
        if not self.ready:
            return data
        frame = read_frame(data)
        return _joined(frame, {name: own.evaluate(frame) for name, own in self.ready.items()})

    def state(self) -> State:
        ready = {name: own.state() for name, own in self.ready.items()}
        return {"formula": self.formula, "shown": self.shown, "ready": ready}

    @classmethod
    def restore(cls, state: State) -> "Translation":
        ready = {name: ReadyColumn.restore(own) for name, own in state["ready"].items()}
        return cls(state["formula"], state["shown"], ready)


def fit_formula(
    formula: str, data: Any, fit_options: FitOptions, scope: Mapping[str, Any]
) -> tuple[Model, Translation]:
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
    try:
        model = fit_quietly(translation.formula, data, fit_options, scope)
    except (FormulaError, DataError):
        with suppress(BetahatError):  # if patsy fails too, betahat has the better message
            return _fit_ready(written, spelt, frame, fit_options, scope)
        raise
    if model.totals.n_dropped and any(v.spec.stateful for v in model.design.variables.values()):
        with suppress(BetahatError):  # patsy cannot learn from a column with missing values
            return _fit_ready(written, spelt, frame, fit_options, scope)
    return model, translation


def _is_bar(code: str) -> bool:
    """Betahat says what a bar between terms means; patsy would take a bitwise or."""
    return isinstance(getattr(ast.parse(code, mode="eval").body, "op", None), ast.BitOr)


def _write(written: Written, spelt: Mapping[str, str]) -> str:
    """A variable that has no spelling is left out of its terms."""
    terms = (tuple(spelt[code] for code in term if code in spelt) for term in written.terms)
    return write_formula(spelt[written.response], list(dict.fromkeys(terms)), ())


def _fit_ready(
    written: Written,
    spelt: Mapping[str, str],
    frame: Frame,
    fit_options: FitOptions,
    scope: Mapping[str, Any],
) -> tuple[Model, Translation]:
    ready = {
        code: ReadyColumn.of(new, frame, scope)
        for code, new in spelt.items()
        if column_of(new, frame) is None
    }
    values = {code: own.evaluate(frame) for code, own in ready.items()}
    if values and len(ready) == len(spelt) and not any(own.inputs(frame) for own in ready.values()):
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
    for code, own in ready.items():
        _warn_of_undefined(code, columns[code], own, frame)
    predictors = {c: own for c, own in ready.items() if c in spelt and c != written.response}
    return model, Translation(formula, {new: code for code, new in spelt.items()}, predictors)


def _frame_for(response: Any, frame: Frame) -> Frame:
    """A formula that reads only the caller's variables has as many rows as they have."""
    size = len(np.atleast_1d(values_of(response)))
    if isinstance(response, pd.Series):
        return frame_of([], [], response.index)
    return frame if size == frame.size else frame_of([], [], pd.RangeIndex(size))


def _joined(frame: Frame, values: Mapping[str, Any]) -> Frame:
    """The frame with these columns, in place of any of the same name."""
    own = [(name, x) for name, x in zip(frame.names, frame.arrays()) if name not in values]
    for name, value in values.items():
        aligned = frame.align(unboxed(value), name)
        own.append((name, values_of(aligned)))
    return frame_of([name for name, _ in own], [x for _, x in own], frame.index)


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
