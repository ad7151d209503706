"""Names that stand for something else: ``TRUE``, ``pi``, ``df$x``, ``Q(name)``, R's contrasts.

A column or a variable of the caller's always wins over a built-in name. Nothing is evaluated here.
"""

import ast
import builtins
import copy
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from betahat.data.frame import Frame, read_frame
from betahat.errors import BetahatError, FormulaError
from betahat.formula import contrasts
from betahat.formula.expression import (
    Expression,
    analyse,
    called_name,
    is_contrast_slot,
    quoted,
    value_name,
)

_CONSTANTS = {
    "TRUE": "True", "FALSE": "False", "NULL": "None",
    "NA": "np.nan", "NaN": "np.nan", "Inf": "np.inf", "pi": "np.pi",
}  # fmt: skip
# Anywhere but as an option's value, these are more likely a misspelt column.
_FLAGS = {"T": True, "F": False}


def names_a_column_indirectly(expression: Expression) -> bool:
    return "Q" in expression.functions or any("$" in name for name in expression.names)


@lru_cache(maxsize=16_384)
def may_need_resolving(expression: Expression) -> bool:
    """A constant that stands alone is no term, so it is taken for a misspelt column."""
    return expression.bare not in _CONSTANTS and (
        names_a_column_indirectly(expression)
        or any(f"contr.{name}" in contrasts.R_NAMES for name in expression.contrasts)
        or "contr." in expression.source
        or any(name in _CONSTANTS or name in _FLAGS for name in expression.names)
    )


class Resolver(ast.NodeTransformer):
    """``members`` gathers the columns of the caller's other tables, such as ``other$z``."""

    def __init__(self, frame: Frame, scope: Mapping[str, Any], chunked: bool) -> None:
        self.frame, self.scope, self.chunked = frame, scope, chunked
        self.members: dict[str, Any] = {}

    def resolve(self, expression: Expression) -> Expression:
        source = ast.unparse(self.visit(copy.deepcopy(expression.tree)))
        return expression if source == ast.unparse(expression.tree) else analyse(source)

    def is_free(self, name: str) -> bool:
        return name not in self.frame and name not in self.scope

    def value(self, node: ast.expr, name: str) -> ast.expr:
        if name in _CONSTANTS and self.is_free(name):
            return ast.parse(_CONSTANTS[name], mode="eval").body
        if name in contrasts.R_NAMES and self.is_free(name):
            return ast.Constant(name)
        return self.member(name) if "$" in name and self.is_free(name) else node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.value(node, node.id)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        name = value_name(node.value)
        if name in _FLAGS and self.is_free(name):
            return ast.keyword(node.arg, ast.Constant(_FLAGS[name]))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := value_name(node)) is not None:
            return self.value(node, name)
        function = called_name(node)
        if function is None:
            return self.generic_visit(node)
        if function == "Q":
            name = value_name(node.args[0]) if len(node.args) == 1 else None
            if name is None or name not in self.scope:
                raise FormulaError("Q() takes a column's name, as text or in a variable.")
            return quoted(str(self.scope[name]))
        node.args = [self.argument(function, at, None, own) for at, own in enumerate(node.args)]
        for keyword in node.keywords:
            keyword.value = self.argument(function, -1, keyword.arg, self.visit(keyword).value)
        is_r_contrast = len(node.args) == 3 and "contr." in ast.unparse(node.args[1])
        if function == "C" and is_r_contrast and isinstance(node.args[2], ast.Constant):
            node.keywords.append(ast.keyword("how_many", node.args.pop()))  # patsy has levels here
        return node

    def argument(self, function: str, position: int, keyword: str | None, node: ast.expr) -> Any:
        """In ``C(g, sum)`` the name is R's contrast, even if NumPy's ``sum`` was imported."""
        if isinstance(node, ast.Name) and is_contrast_slot(function, position, keyword):
            own = self.scope.get(node.id)
            imported = any(own is vars(module).get(node.id) for module in (np, builtins))
            if f"contr.{node.id}" in contrasts.R_NAMES and (own is None or imported):
                return ast.Constant(f"contr.{node.id}")
        return node if keyword else self.visit(node)

    def member(self, name: str) -> ast.expr:
        """``df$x`` is the data's column x, unless the caller's ``df`` has other values there."""
        table_name, _, column = name.partition("$")
        try:
            table = read_frame(self.scope[table_name])
        except (KeyError, BetahatError):
            if table_name in self.scope and column not in self.frame and not self.chunked:
                raise FormulaError(
                    f"$ reads a table's column, and your {table_name!r} is not a table. Put the "
                    "values in a column of the data, or in a variable of yours, and name that."
                ) from None
            return quoted(column)
        if column not in table:
            raise FormulaError(f"Your table {table_name!r} has no column {column!r}.")
        if column in self.frame and self.chunked:
            return quoted(column)
        values = pd.Series(table.raw(column), table.index)
        if column in self.frame:
            aligned = self.frame.align(values, f"Your table {table_name!r}")
            if pd.Series(aligned).equals(pd.Series(self.frame.raw(column))):
                return quoted(column)
        self.members[name] = values
        return quoted(name)
