"""Integer columns that a formula reads as something other than the numbers they are."""

import ast
from collections.abc import Mapping

import numpy as np

from betahat.errors import warn
from betahat.inputs.formula.binding import Binder
from betahat.inputs.formula.expression import value_name
from betahat.inputs.formula.variables import VariableSpec

_COARSEST = 1e-6  # the step between floats, as a share of a column's range


def warn_of_integers(specs: Mapping[str, VariableSpec], binder: Binder) -> None:
    for name, spec in specs.items():
        for part in spec.walk():
            if part.column is None:
                _warn_of_bits(name, part, binder)
            elif not part.as_factor and not binder.chunked:
                _warn_of_rounding(name, part.column, binder)


def _warn_of_bits(variable: str, spec: VariableSpec, binder: Binder) -> None:
    """Between two columns, Julia's ``&`` is an interaction and R's a test that neither is zero."""
    for node in ast.walk(spec.expression.tree):
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)):
            continue
        sides = [value_name(side) or "" for side in (node.left, node.right)]
        if set(sides) <= set(spec.columns):
            columns = map(binder.rows().column, sides)
            if any(c.kind == "number" and (np.abs(c.values - 0.5) > 0.5).any() for c in columns):
                warn(
                    f"In {variable}, & and | join the bits of numbers, as in Python. For an "
                    "interaction write a:b, and for R's test write I((a != 0) & (b != 0))."
                )


def _warn_of_rounding(variable: str, column: str, binder: Binder) -> None:
    if binder.frame.raw(column).dtype.kind not in "iu":
        return
    values = binder.frame.column(column).values
    if (np.abs(values[:100]) > 2.0**53).any():
        low, high = np.nanmin(values), np.nanmax(values)
        if (step := np.spacing(max(-low, high))) > _COARSEST * (high - low):
            warn(
                f"In {variable}, the long integers of {column!r} are rounded to steps of "
                f"{step:g}, which is coarse for their range. Subtract a whole number first, as in "
                f"I(t - {int(low)}); if they are ids, write C()."
            )
