"""Patsy's parse of a formula, as plain terms in R's order.

This is the one module that uses patsy's undocumented names (its parse tree). It needs them to
expand ``.``, to bound the number of terms before patsy lists them, and to balance long sums, on
which patsy's evaluator would recurse too deep.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.infix_parser import ParseNode, Token
from patsy.parse_formula import parse_formula

from betahat import limits
from betahat.errors import FormulaError, LimitError
from betahat.formula.expression import Expression, analyse
from betahat.formula.spelling import Respelled, caret, respell
from betahat.formula.structure import find_structure

Terms = tuple[tuple[str, ...], ...]

# Under this name pandas stores an unnamed index in Arrow and Parquet.
_ROW_LABELS = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True, eq=False)
class Formula:
    """Variables by name, and the terms over them.

    Attributes
    ----------
    text : str
    responses, offsets : tuple of str
    terms : tuple of tuple of str
        In R's order. The intercept is the empty term.
    expressions, removed : dict of Expression
        Of the variables in those, and of the variables that only stand after a minus.
    spans : dict of (int, int)
        Where each variable first stands in the text.
    cautions : tuple of str
        Warnings to give when it is fitted.
    absorbed, strata : tuple of tuple of str
        The terms right of the bar, and those within ``Error()``; None if there is no ``Error()``.
    groupings : dict of Expression
        Of the variables in those two.
    bar_operands : tuple of str
        The source of what stands directly beside each bar.
    """

    text: str
    responses: tuple[str, ...]
    terms: Terms
    offsets: tuple[str, ...]
    expressions: dict[str, Expression]
    removed: dict[str, Expression]
    spans: dict[str, tuple[int, int]]
    cautions: tuple[str, ...]
    absorbed: Terms = ()
    strata: Terms | None = None
    groupings: dict[str, Expression] = field(default_factory=dict)
    bar_operands: tuple[str, ...] = ()

    def point_at(self, variable: str, name: str = "") -> str:
        """A caret under a variable, or under one name within it."""
        if variable not in self.spans:
            return ""
        start, end = self.spans[variable]
        within = self.text.find(name, start, end) if name else -1
        return caret(self.text, *((start, end) if within < 0 else (within, within + len(name))))


def parse(text: str, columns: Sequence[str], literal: tuple[str, ...] = ()) -> Formula:
    """Parse a formula. ``columns`` give ``.`` and dotted names their meaning.

    ``literal`` is as in `find_structure`.
    """
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula is a {type(text).__name__}. Pass text first and the data second, as in "
            "ols('y ~ x', df)."
        )
    return _parse(text, tuple(columns) if "." in text else (), literal)


@lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...], literal: tuple[str, ...]) -> Formula:
    spelling = respell(text, set(columns))
    structure = find_structure(spelling, literal)
    try:
        tree = parse_formula(structure.model)
        if len(tree.args) < 2:
            raise FormulaError(f"The formula {text!r} has no response. Write it as 'y ~ x'.")
        reader = _Reader(spelling, columns)
        absorbed, strata = map(reader.read_groupings, (structure.absorbed, structure.strata))
        groupings, reader.expressions = reader.expressions, {}
        reader.grouped = {name for expression in groupings.values() for name in expression.names}
        return replace(
            reader.read(tree),
            absorbed=absorbed or (),
            strata=strata,
            groupings=groupings,
            bar_operands=tuple(map(spelling.source, structure.bar_operands)),
        )
    except PatsyError as error:
        origin = error.origin
        where = caret(text, *spelling.span(origin.start, origin.end)) if origin else ""
        raise FormulaError(f"The formula cannot be read: {error.message}.{where}") from None


class _Reader:
    def __init__(self, spelling: Respelled, columns: Sequence[str]) -> None:
        self.spelling = spelling
        self.columns = columns
        self.expressions: dict[str, Expression] = {}
        self.spans: dict[str, tuple[int, int]] = {}
        self.cautions: list[str] = []
        self.others: list[str] | None = None
        self.grouped: set[str] = set()

    def read_groupings(self, part: str | None) -> Terms | None:
        """The terms of a part that only groups the rows, in R's order."""
        if part is None:
            return None
        tree = parse_formula(part)
        side = self.prepare(tree.args[-1], 0)
        _count_terms(side)
        described = ModelDesc.from_formula(ParseNode("~", tree.token, [side], tree.origin))
        terms = (
            tuple(self.spelling.name(factor.code) for factor in term.factors)
            for term in described.rhs_termlist
        )
        return tuple(sorted(filter(None, terms), key=len))

    def read(self, tree: Any) -> Formula:
        if any(node.type not in ("+", "~", "PYTHON_EXPR") for node in _walk(tree.args[0])):
            raise FormulaError(
                "The left of ~ must name the response. For arithmetic there, write I(y - x) ~ z."
            )
        left = self.prepare(tree.args[0], 0)
        used = {name for e in self.expressions.values() for name in e.names} | self.grouped
        self.others = [
            column
            for column in self.columns
            if column not in used and not _ROW_LABELS.fullmatch(column)
        ]
        right = self.prepare(tree.args[1], 0)
        for side in (left, right):
            _count_terms(side)
        described = ModelDesc.from_formula(ParseNode("~", tree.token, [left, right], tree.origin))
        responses, terms = (
            [tuple(self.spelling.name(factor.code) for factor in term.factors) for term in side]
            for side in (described.lhs_termlist, described.rhs_termlist)
        )
        for response in responses:
            if response in terms:
                terms.remove(response)
                self.cautions.append(
                    f"The response {response[0]!r} also stands on the right, where it is ignored."
                )
        offsets = self.split_offsets(terms)
        names = [name for term in (*responses, *terms, offsets) for name in term]
        expressions = {name: self.expressions[name] for name in names}
        return Formula(
            self.spelling.original,
            tuple(name for (name,) in responses),
            tuple(sorted(terms, key=len)),
            offsets,
            expressions,
            {name: e for name, e in self.expressions.items() if name not in expressions},
            self.spans,
            tuple(self.cautions),
        )

    def split_offsets(self, terms: list[tuple[str, ...]]) -> tuple[str, ...]:
        found = [t for t in terms if any(self.expressions[name].outer == "offset" for name in t)]
        for term in found:
            if len(term) > 1:
                raise FormulaError(f"An offset cannot be part of the interaction {':'.join(term)}.")
            terms.remove(term)
        return tuple(name for (name,) in found)

    def prepare(self, node: Any, depth: int) -> Any:
        """The tree with ``.`` expanded and sums balanced; records each variable on the way."""
        if depth > limits.EXPRESSION_DEPTH:
            raise LimitError(
                f"The formula chains more than {limits.EXPRESSION_DEPTH} operators other than +."
            )
        if node.type == "PYTHON_EXPR":
            return (
                self.expand_dot(node) if node.token.extra == self.spelling.dot else self.atom(node)
            )
        if node.type in "+-" and len(node.args) == 2:
            return self.prepare_sum(node, depth)
        arguments = [self.prepare(argument, depth + 1) for argument in node.args]
        if node.type == "**" and arguments[1].type == "NUMBER":
            self.caution_of_power(arguments[0], arguments[1].token.extra)
        return ParseNode(node.type, node.token, arguments, node.origin)

    def caution_of_power(self, base: Any, power: str) -> None:
        codes = {node.token.extra for node in _walk(base) if node.type == "PYTHON_EXPR"}
        if len(codes) == 1:
            name = self.spelling.name(codes.pop())
            self.cautions.append(
                f"In a formula {name}^{power} means just {name}. For the power write "
                f"I({name}^{power})."
            )

    def prepare_sum(self, node: Any, depth: int) -> Any:
        top, steps = node, []
        while node.type in "+-" and len(node.args) == 2:
            steps.append((node.type, node.args[1]))
            node = node.args[0]
        # 0 and 1 act on all that stands before them, so they stay outside the balanced groups.
        runs = [
            (sign, group)
            for (sign, alone), run in groupby(
                reversed(steps), key=lambda step: (step[0], _sets_intercept(step[1]))
            )
            for operands in [[operand for _, operand in run]]
            for group in ([[operand] for operand in operands] if alone else [operands])
        ]
        depth += len(runs)
        result = self.prepare(node, depth)
        for sign, group in runs:
            operand = _balanced([self.prepare(operand, depth) for operand in group])
            result = ParseNode(sign, top.token, [result, operand], top.origin)
        return result

    def atom(self, node: Any) -> Any:
        code, span = node.token.extra, self.spelling.span(node.origin.start, node.origin.end)
        name, text = self.spelling.name(code), self.spelling.original
        span = (span[0], span[0] + len(text[span[0] : span[1]].rstrip()))
        try:
            if self.spelling.dot in code:
                raise FormulaError("'.' must stand alone, as in y ~ . - x.")
            self.expressions.setdefault(name, analyse(self.spelling.source(code)))
        except FormulaError as error:
            raise FormulaError(f"{error}{caret(text, *span)}") from None
        self.spans.setdefault(name, span)
        return node

    def expand_dot(self, node: Any) -> Any:
        if self.others is None:
            raise FormulaError("'.' means 'all other columns', so it belongs on the right of ~.")
        _require_terms(len(self.others))
        atoms = [
            self.atom(ParseNode(node.type, Token(node.type, node.origin, code), [], node.origin))
            for code in map(self.spelling.stand_in, self.others)
        ]
        if not atoms:
            raise FormulaError("'.' stands for the other columns, but the data have none.")
        return _balanced(atoms)


def _balanced(nodes: list[Any]) -> Any:
    if len(nodes) == 1:
        return nodes[0]
    halves = [_balanced(nodes[: len(nodes) // 2]), _balanced(nodes[len(nodes) // 2 :])]
    return ParseNode("+", nodes[0].token, halves, nodes[0].origin)


def _walk(node: Any) -> Iterator[Any]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += node.args


def _sets_intercept(node: Any) -> bool:
    return any(part.type in ("ZERO", "ONE") for part in _walk(node))


def _count_terms(node: Any) -> int:
    """An upper bound on the terms that a tree expands to; raises beyond the limit."""
    if len(node.args) < 2:
        return _count_terms(node.args[0]) if node.args else int(node.type == "PYTHON_EXPR")
    left, right = map(_count_terms, node.args)
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
        order = min(int(power[:9]), left, 20) if power.isdecimal() else 1
        count = sum(math.comb(left, size) for size in range(1, order + 1))
    else:
        crossed = {"*": left + right + left * right, ":": left * right, "-": left}
        count = crossed.get(node.type, left + right)
    _require_terms(count)
    return count


def _require_terms(count: int) -> None:
    if count > limits.TERMS:
        raise LimitError(
            f"The formula expands to more than {limits.TERMS:,} terms. Use fewer variables, or "
            "only low-order interactions, as in (a + b + c)^2."
        )
