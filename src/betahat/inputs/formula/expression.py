"""One Python expression of a formula: the names it reads, the calls it makes, and its code.

A name means different things by where it stands. In ``C(C)`` the first is a function and the
second a column, so the compiled code keeps the two apart: values are looked up as ``$name``,
and functions as ``name``.
"""

import ast
import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from keyword import iskeyword
from types import CodeType
from typing import Any

import numpy as np

from betahat import limits
from betahat.errors import FormulaError, LimitError, silently
from betahat.lazy import lazy

FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "ordered", "as.ordered", "relevel")
NO_LAMBDAS = (
    "A formula cannot hold lambdas, comprehensions or assignments. Define a function, and call it."
)
NOT_AN_EXPRESSION = (
    "This is not a name or an expression. Join terms with +, and put a name that has spaces or "
    "signs in backticks: `dose (mg)`."
)
# After their first argument, these functions take options and no value per row.
_ONE_COLUMN = (*FACTOR_FUNCTIONS, "cut", "%in%")
_OPTION_KEYWORDS = ("knots", "constraints", "Boundary_knots")
_LOOKUPS = ("map", "replace", "isin")
_UNSUPPORTED = (
    ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.NamedExpr,
    ast.Await, ast.Yield, ast.YieldFrom,
)  # fmt: skip


@dataclass(eq=False)
class Expression:
    """What `analyse` finds."""

    source: str
    # As written, and with each name in its slot.
    tree: ast.expr
    # The names of values, and those that are called.
    names: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)
    # The names that never stand for a value per row, and those that somewhere do not.
    options: set[str] = field(default_factory=set)
    # What follows a dot, with "[]" for indexing; and what follows `np.`.
    attributes: set[str] = field(default_factory=set)
    numpy_names: set[str] = field(default_factory=set)
    in_options: set[str] = field(default_factory=set)
    # Those of the functions that are not called, but given to `C` as its contrast.
    contrasts: set[str] = field(default_factory=set)
    # By the names of their nodes, such as "Mod"; a comparison is "Compare".
    operators: set[str] = field(default_factory=set)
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
    def key(self) -> tuple[bool, str]:
        """The same for all spellings, whatever their quotes, brackets and order of keywords."""
        return (True, self.bare) if self.bare is not None else (False, ast.dump(self.runnable))

    @property
    def compared(self) -> bool:
        return "Compare" in self.operators

    @lazy
    def operation_count(self) -> int:
        """Its calls and operators, but for those that only say how to use a value."""
        kinds = ast.Call | ast.BinOp | ast.Compare | ast.Subscript
        return sum(
            isinstance(node, kinds) and called_name(node) not in ("I", "offset", "C")
            for node in ast.walk(self.runnable)
        )

    @lazy
    def code(self) -> CodeType:
        return compiled(self.runnable)


def compiled(node: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def called_name(node: ast.AST) -> str | None:
    """The function in ``f(x)``, or one whose name Python cannot read in ``Q("is.na")(x)``."""
    if not isinstance(node, ast.Call) or value_name(node) is not None:
        return None
    name = value_name(node.func)
    return name if isinstance(node.func, ast.Name) or not (name or "").isidentifier() else None


def quoted(name: str) -> ast.Call:
    return ast.Call(ast.Name("Q"), [ast.Constant(name)], [])


def value_name(node: ast.AST) -> str | None:
    """The name in ``x`` or in ``Q("x")``."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=label)], keywords=[]):
            return str(label)
    return None


def is_contrast_slot(function: str, position: int, keyword: str | None) -> bool:
    return function in ("C", "factor") and (position == 1 or keyword in ("contrast", "contr"))


def is_numpy_attribute(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return name in vars(np) or name in ("random", "fft", "ma", "char")
    return False


def analyse_node(node: ast.AST) -> Expression:
    return analyse(ast.unparse(node))


@lru_cache(maxsize=16_384)
def analyse(source: str) -> Expression:
    if source.isascii() and source.isidentifier() and not iskeyword(source):
        name, slot = ast.Name(source, ast.Load()), ast.Name(f"${source}", ast.Load())
        return Expression(source, name, [source], runnable=slot)
    try:
        with silently():  # Python remarks on such text as 1if
            tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        if re.search(r"\[\s*,", source):
            raise FormulaError(
                "R's indexing, as in m[, 1], is not supported. Name the column, or write m[:, 0]."
            ) from None
        raise FormulaError(NOT_AN_EXPRESSION) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    expression = Expression(source, tree)
    expression.runnable = _Slots(expression).fill(tree, 0, False)
    return expression


def require_depth(depth: int) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        raise _too_deep()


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
        if isinstance(node, ast.expr):
            require_depth(depth)
        if isinstance(node, _UNSUPPORTED):
            raise FormulaError(NO_LAMBDAS)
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
            self.found.operators.add("Compare")
        if isinstance(node, ast.BinOp | ast.UnaryOp | ast.BoolOp):
            self.found.operators.add(type(node.op).__name__)
        if isinstance(new, ast.BinOp):
            operands = [ast.Constant(type(new.op).__name__), new.left, new.right]
            return ast.Call(ast.Name("#operate", ast.Load()), operands, [])
        return new

    def call(self, node: ast.Call, depth: int, option: bool) -> ast.Call:
        name = called_name(node) or ""

        def argument(value: ast.expr, keyword: str | None, position: int) -> Any:
            if name not in _ONE_COLUMN or position == 0:
                return self.fill(value, depth + 1, option or keyword in _OPTION_KEYWORDS)
            if isinstance(value, ast.Name) and is_contrast_slot(name, position, keyword):
                self.found.contrasts.add(value.id)
                return self.function(value.id)
            return self.fill(value, depth + 1, True)

        arguments = [argument(value, None, position) for position, value in enumerate(node.args)]
        keywords = [ast.keyword(k.arg, argument(k.value, k.arg, -1)) for k in node.keywords]
        keywords.sort(key=lambda keyword: keyword.arg or "")
        return ast.Call(self.function(name), arguments, keywords)

    def value(self, name: str, option: bool) -> ast.Name:
        if name not in self.data_names and name not in self.found.in_options:
            self.found.names.append(name)
        if option:
            self.found.in_options.add(name)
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


# The tokens of a formula, which may mix Python's spellings with R's.


LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")

_NAME = rf"\.*{LETTER}(?:{LETTER}|[0-9.])*"
_QUOTED = r"`(?:[^`\\]|\\.)*`"
_TOKEN = re.compile(
    r"""(?P<string>[rRbBfF]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))"""
    rf"|(?P<quoted>{_QUOTED})"
    r"|(?P<number>(?:[0-9]+\.?|\.[0-9])(?:[eE][-+][0-9]|[0-9A-Za-z_])*)"
    rf"|(?P<name>{_NAME})(?:\$(?P<member>{_NAME}|{_QUOTED}))?"
    r"|(?P<space>\s|#[^\n]*)"
    r"|(?P<other>%in%|%/%|%%|&&|\|\||\*\*|//|<<|>>|[<>=!%]=|\.{2,}|.)",
    re.DOTALL,
)


def tokens(text: str, start: int = 0, end: int | None = None) -> Iterator[re.Match[str]]:
    """Each match's ``lastgroup`` is its kind. ``df$x`` is a "member", and a comment is "space"."""
    return _TOKEN.finditer(text, start, len(text) if end is None else end)
