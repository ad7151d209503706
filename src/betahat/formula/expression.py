"""One Python expression of a formula: the names it reads, the calls it makes, and its code.

A name means different things by where it stands. In ``C(C)`` the first is a function and the
second a column, so the compiled code keeps the two apart: values are looked up as ``$name``,
and functions as ``name``.
"""

import ast
import copy
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from betahat import limits
from betahat.errors import FormulaError, LimitError
from betahat.lazy import lazy

FACTOR_FUNCTIONS = ("C", "factor")
_LOOKUPS = ("map", "replace", "isin")
_UNSUPPORTED = (
    ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.NamedExpr,
    ast.Await, ast.Yield, ast.YieldFrom,
)  # fmt: skip


@dataclass(eq=False)
class Expression:
    """What `analyse` finds. ``options`` are the names that never stand for a value per row."""

    source: str
    tree: ast.expr
    names: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)
    options: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    numpy_names: set[str] = field(default_factory=set)
    compared: list[ast.expr] = field(default_factory=list)
    runnable: ast.expr = field(default_factory=lambda: ast.Constant(None))

    @lazy
    def bare(self) -> str | None:
        """The name, if the expression is just one."""
        return value_name(self.tree)

    @lazy
    def outer(self) -> str | None:
        """The function, if the expression is one plain call."""
        return called_name(self.tree)

    @lazy
    def code(self) -> CodeType:
        return compile(
            ast.fix_missing_locations(ast.Expression(self.runnable)), "<formula>", "eval"
        )


def called_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and value_name(node) is None:
        return node.func.id
    return None


def value_name(node: ast.AST) -> str | None:
    """The name in ``x`` or in ``Q("x")``."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=label)], keywords=[]):
            return str(label)
    return None


def is_numpy_attribute(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return name in vars(np) or name in ("random", "fft", "ma", "char")
    return False


def analyse_node(node: ast.AST) -> Expression:
    return analyse(ast.unparse(node))


@lru_cache(maxsize=16_384)
def analyse(source: str) -> Expression:
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise FormulaError(
            "This is not a name or an expression. Join terms with +, and put a name that has "
            "spaces or signs in backticks: `dose (mg)`."
        ) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    expression = Expression(source, tree)
    expression.runnable = _Slots(expression).fill(tree, 0, False)
    return expression


def _too_deep() -> LimitError:
    return LimitError(
        f"An expression in the formula is more than {limits.EXPRESSION_DEPTH} operations deep. "
        "Compute it as a column first."
    )


class _Slots:
    def __init__(self, expression: Expression) -> None:
        self.found = expression
        self.data_names: set[str] = set()

    def fill(self, node: Any, depth: int, option: bool) -> Any:
        """A copy of the node with each name in its slot. An option is not a value per row."""
        if isinstance(node, list):
            return [self.fill(item, depth, option) for item in node]
        if not isinstance(node, ast.AST):
            return node
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        if isinstance(node, _UNSUPPORTED):
            raise FormulaError("A formula cannot hold lambdas, comprehensions or assignments.")
        if (name := value_name(node)) is not None:
            return self.value(name, option)
        if isinstance(node, ast.Attribute) and is_numpy_attribute(node):
            self.found.numpy_names.add(node.attr)
            return ast.Attribute(self.function("np"), node.attr, ast.Load())
        if isinstance(node, ast.Call) and called_name(node):
            return self.call(node, depth, option)
        new = copy.copy(node)
        for part, child in ast.iter_fields(node):
            table = (isinstance(node, ast.Subscript) and part == "value") or (
                part == "args" and getattr(getattr(node, "func", None), "attr", "") in _LOOKUPS
            )
            setattr(new, part, self.fill(child, depth + 1, option or table))
        if isinstance(node, ast.Attribute | ast.Subscript):
            self.found.attributes.add(getattr(node, "attr", "[]"))
        if isinstance(node, ast.Compare):
            self.found.compared += [node.left, *node.comparators]
        if isinstance(new, ast.BinOp):
            operands = [ast.Constant(type(new.op).__name__), new.left, new.right]
            return ast.Call(ast.Name("#operate", ast.Load()), operands, [])
        return new

    def call(self, node: ast.Call, depth: int, option: bool) -> ast.Call:
        name = called_name(node) or ""

        def argument(value: ast.expr, keyword: str | None, position: int) -> Any:
            if name not in FACTOR_FUNCTIONS or position == 0:
                return self.fill(value, depth + 1, option or keyword in ("knots", "constraints"))
            if isinstance(value, ast.Name) and (position == 1 or keyword == "contrast"):
                return self.function(value.id)
            return self.fill(value, depth + 1, True)

        arguments = [argument(value, None, position) for position, value in enumerate(node.args)]
        keywords = [ast.keyword(k.arg, argument(k.value, k.arg, -1)) for k in node.keywords]
        return ast.Call(self.function(name), arguments, keywords)

    def value(self, name: str, option: bool) -> ast.Name:
        if name not in self.found.names:
            self.found.names.append(name)
        if not option:
            self.data_names.add(name)
            self.found.options.discard(name)
        elif name not in self.data_names:
            self.found.options.add(name)
        return ast.Name(f"${name}", ast.Load())

    def function(self, name: str) -> ast.Name:
        if name not in self.found.functions:
            self.found.functions.append(name)
        return ast.Name(name, ast.Load())
