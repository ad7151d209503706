"""What stands right of the bar is a factor. Other packages write other things there."""

import ast
from collections.abc import Mapping

import numpy as np

from betahat.errors import FormulaError, warn
from betahat.inputs.data.hints import is_series
from betahat.inputs.formula.binding import Binder, is_boolean
from betahat.inputs.formula.expression import (
    FACTOR_FUNCTIONS,
    analyse_node,
    called_name,
    value_name,
)
from betahat.inputs.formula.parse import Formula
from betahat.inputs.formula.structure import INSTRUMENTS
from betahat.inputs.formula.variables import VariableSpec, evaluate

_ROWS_SAMPLED = 1000
_FEWEST_MEASURED = 8
_NUMBERS = ("I", "as.numeric", "as.double", "offset", "center", "scale", "standardize", "poly")
_SLOPES = "For a slope or trend in each group, write it left of the bar: y ~ x + C(g):t | g."


def require_factors(formula: Formula, binder: Binder) -> None:
    """Refuse an interaction or a slope that would be read as something else."""
    absorbed = {name for term in formula.absorbed for name in term}
    for name, expression in formula.groupings.items():
        fault = None
        match expression.tree:
            case ast.BinOp(op=ast.BitAnd(), left=left, right=right):
                if not all(is_boolean(ast.unparse(side), binder) for side in (left, right)):
                    fault = "& does not cross factors. For their combinations write a:b."
            case ast.Subscript(value=value, slice=inner) if (
                called_name(value) in FACTOR_FUNCTIONS or (value_name(value) or "") in binder.frame
            ):
                if any(column in binder.frame for column in analyse_node(inner).names):
                    fault = f"Slopes cannot be absorbed. {_SLOPES}"
            case ast.Call(args=[first, *_]) if name in absorbed and value_name(first) is not None:
                if expression.outer in _NUMBERS:
                    fault = (
                        f"{name} is marked as a number, but right of the bar it would be absorbed "
                        f"as a factor; for that, write C(). {_SLOPES}"
                    )
        if fault:
            raise FormulaError(fault + formula.point_at(name))


def warn_of_measurements(
    formula: Formula, specs: Mapping[str, VariableSpec], binder: Binder
) -> None:
    """R's ``ivreg`` lists its instruments there. ``specs`` are not yet made factors."""
    for name in dict.fromkeys(name for term in formula.absorbed for name in term):
        spec, frame = specs[name], binder.rows()
        if spec.stateful or formula.groupings[name].outer in FACTOR_FUNCTIONS:
            continue
        if spec.column is not None and frame.raw(spec.column).dtype.kind != "f":
            continue
        column = evaluate(spec, frame)
        if column.kind != "number":
            continue
        values = column.values[:: len(column.values) // _ROWS_SAMPLED or 1]
        levels = np.unique(values[np.isfinite(values)])
        if len(levels) < _FEWEST_MEASURED or not (levels % 1).any():
            continue
        if not is_series(np.unique(column.values[np.isfinite(column.values)])):
            warn(
                f"{name!r} looks like a measurement, but right of the bar it is absorbed as a "
                f"factor, with an effect for each value. If it is one, write C({name}). A "
                f"covariate goes left of the bar. {INSTRUMENTS}"
            )
