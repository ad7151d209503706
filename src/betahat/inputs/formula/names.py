"""Names that are not plain columns: constants, indirect columns, R's spellings and mistakes.

Names that stand for something else: ``TRUE``, ``pi``, ``df$x``, ``Q(name)``, R's contrasts.

A column or a variable of the caller's always wins over a built-in name. Nothing is evaluated here.
"""

import ast
import builtins
import copy
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, FormulaError, nearest, suggestion, warn
from betahat.inputs.data import hints
from betahat.inputs.data.columns import Column, numbers_of, present_levels
from betahat.inputs.data.frame import Frame, read_frame
from betahat.inputs.formula import functions
from betahat.inputs.formula.expression import (
    FACTOR_FUNCTIONS,
    Expression,
    analyse,
    called_name,
    is_contrast_slot,
    quoted,
    value_name,
)
from betahat.inputs.formula.factors import R_NAMES
from betahat.inputs.formula.spelling import in_r_order, spell
from betahat.inputs.formula.transforms import LEVELS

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
        or any(f"contr.{name}" in R_NAMES for name in expression.contrasts)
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
        if name in R_NAMES and self.is_free(name):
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
        node.args = [
            self.argument(function, at, None, argument) for at, argument in enumerate(node.args)
        ]
        for keyword in node.keywords:
            keyword.value = self.argument(function, -1, keyword.arg, self.visit(keyword).value)
        is_r_contrast = len(node.args) == 3 and "contr." in ast.unparse(node.args[1])
        if function == "C" and is_r_contrast and isinstance(node.args[2], ast.Constant):
            node.keywords.append(ast.keyword("how_many", node.args.pop()))  # patsy has levels here
        return node

    def argument(self, function: str, position: int, keyword: str | None, node: ast.expr) -> Any:
        """In ``C(g, sum)`` the name is R's contrast, even if NumPy's ``sum`` was imported."""
        if isinstance(node, ast.Name) and is_contrast_slot(function, position, keyword):
            callers = self.scope.get(node.id)
            imported = any(callers is vars(module).get(node.id) for module in (np, builtins))
            if f"contr.{node.id}" in R_NAMES and (callers is None or imported):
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


# R's spellings whose meaning depends on what the columns hold. A few rows settle each.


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
        keyword = next((keyword for keyword in node.keywords if keyword.arg == "breaks"), None)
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
    return ast.Call(quoted(LEVELS), [node], [])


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


# What to say of a name that is neither a column, the caller's, nor built in.


_SMOOTHERS = "betahat fits no penalised or local smoothers. Use a spline, as in ns(x, 4)"
_OF_A_FIT = "Put fit.{} in a column of the data, or in a variable of yours, and name that"
_NUMPY = "Use np.{0}, as in np.{0}(x{1})"
# Functions of R's that betahat leaves out, and what does their work.
_LEFT_OUT = {
    **dict.fromkeys(("s", "ti", "t2", "lo", "pspline", "loess"), _SMOOTHERS),
    **dict.fromkeys(("residuals", "resid"), _OF_A_FIT.format("resid")),
    **dict.fromkeys(("fitted", "predict"), _OF_A_FIT.format("fittedvalues")),
    "rcs": "Use ns(x, 4)",
    **dict.fromkeys(("l", "L", "lead"), "Use lag(x, k, by=unit), with a negative k for a lead"),
    "i": "Use C(g), or C(g, ref=2017):x for an interaction",
    "fe": "Put factors to absorb right of a bar, as in y ~ x | firm + year",
    "rank": "Use x.rank()",
    "ave": "Use x.groupby(g).transform('mean')",
    "var": "Use sd(x)^2",
    "median": _NUMPY.format("median", ""),
    "cumsum": _NUMPY.format("cumsum", ""),
    "quantile": _NUMPY.format("quantile", ", c(0.25, 0.75)"),
    "paste": "Use interaction(a, b)",
    "droplevels": "Leave it out: unused levels are always dropped",
    "as.Date": "Convert the column with pd.to_datetime",
    "as.matrix": "Use cbind(x, z)",
    "Surv": "betahat fits no survival models",
    "Error": "Error() is added to the other terms in bh.aov, as in y ~ a + Error(block)",
}
_MODULES = {"pd": "import pandas as pd", "math": "import math", "numpy": "import numpy"}


def unknown_function(name: str) -> str:
    if name in _LEFT_OUT:
        return f"R's {name}() is not supported here. {_LEFT_OUT[name]}."
    close = nearest(name, (known for known in functions.BUILT_IN if known[0].isalpha()))
    guess = "" if close is None else f" Did you mean {close!r}?"
    return (
        f"There is no function {name!r}.{guess} Not all of R's functions are built in: compute "
        "the column first, or define the function in Python."
    )


def unknown_value(
    name: str, expression: Expression, frame: Frame, trusted: bool
) -> tuple[str, str]:
    """The name as it was meant, which may have dots, and the message."""
    dotted = next(
        (
            (ast.unparse(node), parent)
            for parent in ast.walk(ast.Expr(expression.tree))
            for node in ast.iter_child_nodes(parent)
            if isinstance(node, ast.Attribute) and ast.unparse(node).startswith(f"{name}.")
        ),
        None,
    )
    if dotted is not None and name in _MODULES:
        return name, f"There is no variable {name!r}. Run `{_MODULES[name]}` first."
    if dotted is not None:
        whole, parent = dotted
        if name == "contr":
            return whole, f"There is no contrast {whole!r}. {suggestion(whole, R_NAMES)}"
        is_method = hasattr(pd.Series, whole.split(".")[1])
        if not is_method and isinstance(parent, ast.Call) and ast.unparse(parent.func) == whole:
            return whole, unknown_function(whole)
        if not is_method or any("." in column for column in frame.names):
            name = whole
    hint = hints.in_index(name, frame.index.names) or hints.missing_name(name, frame.names, spell)
    if not trusted:
        hint += " An untrusted formula cannot use your variables."
    return name, f"There is no column {name!r}. {hint}"
