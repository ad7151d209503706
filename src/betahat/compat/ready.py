"""Variables that patsy evaluates itself, and hands to betahat as ready columns."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from betahat.data.columns import as_array
from betahat.data.frame import Frame
from betahat.formula.evaluate import explained
from betahat.formula.factors import unboxed
from betahat.formula.variable_spec import Absent, absent_error
from betahat.storage.objects import pack_all, unpack_all
from betahat.storage.sample_state import column_state, restore_column
from betahat.storage.sections import State


@dataclass(eq=False)
class ReadyColumn:
    """One variable of a formula, evaluated by patsy.

    Attributes
    ----------
    code : str
    scope : dict
        The caller's objects that it names.
    learnt_from : dict of array
        The columns that its stateful transforms learnt from, if it has any.
    """

    code: str
    scope: dict[str, Any]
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
