"""R's spellings whose meaning depends on what the columns hold. A few rows settle each."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from betahat.data.columns import Column, numbers_of, present_levels
from betahat.errors import FormulaError, warn
from betahat.formula import learnt
from betahat.formula.expression import (
    FACTOR_FUNCTIONS,
    Expression,
    analyse,
    called_name,
    quoted,
)
from betahat.formula.r_operators import in_r_order

_AS_NUMBERS = ("as.numeric", "as.double", "as.integer")
_LABELLED = ("factor", "ordered", "as.ordered")
FUNCTIONS = frozenset({*_AS_NUMBERS, *_LABELLED, "cut"})
_BITWISE = ast.BitAnd | ast.BitOr


class Specialiser(ast.NodeTransformer):
    """``sample`` evaluates a node on some rows, and ``constant`` evaluates an option."""

    def __init__(
        self,
        sample: Callable[[ast.expr], Column | None],
        constant: Callable[[ast.expr], Any],
        is_built_in: Callable[[str], bool],
    ) -> None:
        self.sample, self.constant, self.is_built_in = sample, constant, is_built_in

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = called_name(node)
        if name is None or not node.args or not self.is_built_in(name):
            return node
        if name == "cut":
            return self.with_fixed_breaks(node)
        given = {*("levels", "labels")[: len(node.args) - 1], *(k.arg for k in node.keywords)}
        if name in _LABELLED and "labels" in given and "levels" not in given:
            node.args[0] = _levels_of(ast.Call(quoted("as.factor"), node.args[:1], []))
        elif name in _AS_NUMBERS and self.is_factor(node.args[0]):
            node.args[0] = _levels_of(node.args[0])
        return node

    def with_fixed_breaks(self, node: ast.Call) -> ast.Call:
        """Breaks that are computed, from the data perhaps, are written out as they are now."""
        keyword = next((own for own in node.keywords if own.arg == "breaks"), None)
        if keyword is not None and len(node.args) == 1:
            node.keywords.remove(keyword)
            node.args.append(keyword.value)
        if len(node.args) > 1:
            breaks = _numbers(self.constant(node.args[1]))
            listed = ast.List([ast.Constant(value) for value in breaks])
            node.args[1] = listed.elts[0] if len(breaks) == 1 else listed
        return node

    def is_factor(self, node: ast.expr) -> bool:
        """Text that spells numbers is not: it is read as those numbers."""
        if called_name(node) in FACTOR_FUNCTIONS:
            return True
        column = None if called_name(node) == "cut" else self.sample(node)
        if column is None or numbers_of(column) is not None:
            return False
        if column.kind == "category":
            return True
        levels = np.array(present_levels(column), object)
        return bool(len(levels) and pd.isna(pd.to_numeric(levels, errors="coerce")).all())


def _numbers(breaks: Any) -> list[float]:
    try:
        return list(np.array(breaks, float).ravel().tolist())
    except (TypeError, ValueError, OverflowError):
        raise FormulaError("The breaks of cut() must be numbers, or their count.") from None


def _levels_of(node: ast.expr) -> ast.Call:
    return ast.Call(quoted(learnt.LEVELS), [node], [])


def with_logical_order(
    variable: str, expression: Expression, kind_of: Callable[[ast.expr], str]
) -> Expression:
    """``a > 1 & b < 2`` in R's order, unless Python's makes sense, as in ``flags & 4 == 4``.

    It does where each ``&`` and ``|`` joins two integers or two booleans, in no chain of
    comparisons.
    """
    if not expression.compared or not {"BitAnd", "BitOr"} & expression.operators:
        return expression
    regrouped = analyse(in_r_order(expression.source))
    if regrouped.key == expression.key:
        return expression
    joins = [
        (len(node.ops), operand)
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Compare)
        for operand in (node.left, *node.comparators)
        if isinstance(operand, ast.BinOp) and isinstance(operand.op, _BITWISE)
    ]
    for comparisons, join in joins:
        if comparisons > 1 or kind_of(join.left) + kind_of(join.right) not in ("ii", "bb"):
            return regrouped
    if not all(isinstance(join.right, ast.Constant) for _, join in joins):
        warn(
            f"In {variable}, & and | act before the comparison, as in Python. For R's order put "
            "each comparison in brackets, as in (a > 1) & b."
        )
    return expression
