"""Patsy's parse tree, and its expansion to terms.

This module and `parse` use patsy's undocumented names. They need them to expand ``.``, to bound
the number of terms before patsy lists them, and to balance long sums, on which patsy's evaluator
would recurse too deep.
"""

import math
from collections.abc import Iterator
from typing import Any

from patsy import ModelDesc
from patsy.infix_parser import Operator, ParseNode, Token
from patsy.origin import Origin
from patsy.parse_formula import parse_formula
from patsy.tokens import pretty_untokenize, python_tokenize

from betahat import limits
from betahat.errors import LimitError
from betahat.formula.spelling import NESTED_IN

ATOM = "PYTHON_EXPR"
_NESTED_IN = Operator(NESTED_IN, 2, 250)  # between * and :, as in R


def parse_side(text: str) -> Any:
    """The tree of terms, with or without a ``~`` before them."""
    tree = parse_formula(text, [_NESTED_IN])
    return tree.args[0] if len(tree.args) == 1 else tree


def spaced(code: str) -> str:
    """Code as patsy writes a variable's."""
    return str(pretty_untokenize((kind, text) for kind, text, _ in python_tokenize(code)))


def atom(code: str, start: int, end: int) -> Any:
    origin = Origin("", start, end)
    return ParseNode(ATOM, Token(ATOM, origin, code), [], origin)


def joined(operator: str, nodes: list[Any]) -> Any:
    """A balanced tree of one associative operator."""
    if len(nodes) == 1:
        return nodes[0]
    middle = len(nodes) // 2
    return branch(operator, [joined(operator, nodes[:middle]), joined(operator, nodes[middle:])])


def branch(operator: str, arguments: list[Any]) -> Any:
    return ParseNode(operator, arguments[0].token, arguments, arguments[0].origin)


def with_arguments(node: Any, arguments: list[Any]) -> Any:
    return ParseNode(node.type, node.token, arguments, node.origin)


def walk(node: Any) -> Iterator[Any]:
    """Parents first, and then from left to right."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += reversed(node.args)


def atoms(node: Any) -> list[Any]:
    return [part for part in walk(node) if part.type == ATOM]


def sets_intercept(node: Any) -> bool:
    return any(part.type in ("ZERO", "ONE") for part in walk(node))


def whole_number(node: Any) -> int | None:
    """As patsy reads a power."""
    try:
        return int(node.token.extra) if node.type in ("ONE", "NUMBER") else None
    except ValueError:
        return None


def expand(node: Any) -> list[tuple[str, ...]]:
    """The terms of a right side, as the codes of their variables."""
    _measure(node)
    described = ModelDesc.from_formula(branch("~", [node]))
    return [tuple(factor.code for factor in term.factors) for term in described.rhs_termlist]


def _measure(node: Any) -> tuple[int, int, int]:
    """Upper bounds on a tree's terms, on the variables in one of them, and on those in all.

    Raises beyond the limits.
    """
    if len(node.args) < 2:
        return _measure(node.args[0]) if node.args else (int(node.type == ATOM),) * 3
    (left, left_order, left_names), (right, right_order, right_names) = map(_measure, node.args)
    count, order = left + right, max(left_order, right_order)
    if node.type == "**":
        power = min(whole_number(node.args[1]) or 1, left, 20)
        count = sum(math.comb(left, size) for size in range(1, power + 1))
        order = min(power * left_order, left_names)
    elif node.type in ("*", ":"):
        count = left * right + (count if node.type == "*" else 0)
        order = left_order + right_order
    elif node.type == "/":
        order = left_names + right_order
    elif node.type == "-":
        return left, left_order, left_names
    require_terms(count)
    if order > limits.EXPRESSION_DEPTH + 1:
        raise LimitError(f"A term chains more than {limits.EXPRESSION_DEPTH} interactions.")
    return count, order, left_names + right_names


def require_terms(count: int) -> None:
    if count > limits.TERMS:
        raise LimitError(
            f"The formula expands to more than {limits.TERMS:,} terms. Use fewer variables, or "
            "only low-order interactions, as in (a + b + c)^2."
        )
