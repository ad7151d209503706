"""Variables that patsy reads otherwise than betahat, and warnings where it would misread them."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from betahat.compat.ready import ReadyColumn, values_of
from betahat.data.frame import Frame
from betahat.design.missing import find_missing
from betahat.design.patsy_view import PatsyView, with_python_powers
from betahat.errors import BetahatError, listing, warn
from betahat.estimate.model import Model
from betahat.formula.evaluate import evaluate
from betahat.formula.expression import called_name, value_name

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


def warn_of_differences(model: Model, view: PatsyView) -> None:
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


def _warn_of_conditions(model: Model, view: PatsyView) -> None:
    """Only where a condition costs rows that no other variable does."""
    rows, variables = model.rows("betahat.compat"), model.design.variables
    conditions = [
        name
        for name, own in variables.items()
        if own.spec.column is None
        and (own.spec.expression.compared or any(level is True for level in own.levels or ()))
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
