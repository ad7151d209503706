"""Patsy's parse of a formula, as plain terms in R's order."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

from patsy import PatsyError

from betahat import limits
from betahat.errors import FormulaError, LimitError
from betahat.formula import term_tree
from betahat.formula.expression import (
    Expression,
    analyse,
)
from betahat.formula.parsed import Context, Formula, Terms, with_plain_names
from betahat.formula.responses import find_responses
from betahat.formula.spelling import NESTED_IN, Respelled, caret, respell
from betahat.formula.structure import Structure, find_structure

# Under this name pandas stores an unnamed index in Arrow and Parquet.
_ROW_LABELS = re.compile(r"__index_level_\d+__")
# Only by repeating '.' can a formula mention its variables more often than this.
_MENTIONS_PER_TERM = 10


__all__ = ["Formula", "parse"]


def parse(
    text: str,
    columns: Sequence[str],
    literal: tuple[str, ...] = (),
    resolved: tuple[tuple[str, str], ...] = (),
    hidden: tuple[str, ...] = (),
) -> Formula:
    """``columns`` give ``.`` and dotted names their meaning. The rest is as in `Context`."""
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula is a {type(text).__name__}. Pass text first and the data second, as in "
            "ols('y ~ x', df)."
        )
    return _parse(text, tuple(columns) if "." in text else (), literal, resolved, hidden)


@lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...], *settled: Any) -> Formula:
    context = Context(*settled)
    spelling = respell(text, set(columns))
    structure = find_structure(spelling, context.literal)
    try:
        return with_plain_names(_Reader(spelling, columns, context).read(structure), context)
    except PatsyError as error:
        origin = error.origin
        where = caret(text, *spelling.span(origin.start, origin.end)) if origin else ""
        cause = spelling.name(error.message).replace(spelling.dot, ".").replace(NESTED_IN, "%in%")
        raise FormulaError(f"The formula cannot be read: {cause}.{where}") from None


class _Reader:
    """Patsy knows a variable by a short code, the same for all its spellings."""

    def __init__(self, spelling: Respelled, columns: Sequence[str], context: Context) -> None:
        self.spelling, self.columns, self.context = spelling, columns, context
        self.resolved = dict(context.resolved)
        self.expressions: dict[str, Expression] = {}
        self.codes: dict[Any, str] = {}
        self.names: dict[str, str] = {}
        self.spans: dict[str, tuple[int, int]] = {}
        self.cautions: list[str] = []
        self.others: list[str] | None = None
        self.added: set[str] = set()
        self.is_removing = False
        self.atom_count = 0

    def read(self, structure: Structure) -> Formula:
        text = self.spelling.original
        term_tree.require_terms(structure.longest_sum)  # before patsy spends seconds on it
        if not (structure.left or "").strip():
            term_tree.parse_side(structure.right)
            raise FormulaError(f"The formula {text[:200]!r} has no response. Write it as 'y ~ x'.")
        absorbed, strata = map(self.read_groupings, (structure.absorbed, structure.strata))
        groupings, self.expressions, self.codes = self.expressions, {}, {}
        for node in find_responses(self.spelling, structure.left or "", self.context.literal):
            self.atom(node)
        responses = tuple(self.expressions)
        term_tree.require_terms(len(responses))
        used = {n for e in (*self.expressions.values(), *groupings.values()) for n in e.names}
        used.update(self.context.hidden)
        self.others = [c for c in self.columns if c not in used and not _ROW_LABELS.fullmatch(c)]
        terms = self.read_terms(structure.right)
        ignored = set(terms).intersection((name,) for name in responses)
        for (name,) in sorted(ignored):
            self.cautions.append(
                f"The response {name!r} also stands on the right, where it is ignored."
            )
        offsets = self.find_offsets(terms)
        ignored.update((name,) for name in offsets)
        terms = [term for term in terms if term not in ignored]
        names = [name for term in (responses, *terms, offsets) for name in term]
        expressions = {name: self.expressions[name] for name in names}
        removed = {name: e for name, e in self.expressions.items() if name not in expressions}
        self.caution_of_removals(removed, [n for n in expressions if n not in responses])
        return Formula(
            text,
            responses,
            tuple(terms),
            offsets,
            expressions,
            removed,
            self.spans,
            tuple(self.cautions),
            absorbed=absorbed or (),
            strata=strata,
            groupings=groupings,
            bar_operands=structure.bar_operands,
            doubtful_bars=structure.doubtful_bars,
        )

    def read_groupings(self, part: str | None) -> Terms | None:
        return None if part is None else tuple(filter(None, self.read_terms(part)))

    def read_terms(self, part: str) -> list[tuple[str, ...]]:
        """In R's order."""
        tree = term_tree.parse_side("~" + part[1:])  # patsy strips blanks, which moves its carets
        codes = term_tree.expand(self.prepare(tree, 0))
        return sorted((tuple(self.names[code] for code in term) for term in codes), key=len)

    def find_offsets(self, terms: list[tuple[str, ...]]) -> tuple[str, ...]:
        found = [t for t in terms if any(self.expressions[name].outer == "offset" for name in t)]
        for term in found:
            if len(term) > 1:
                raise FormulaError(f"An offset cannot be part of the interaction {':'.join(term)}.")
        return tuple(name for (name,) in found)

    def prepare(self, node: Any, depth: int) -> Any:
        """The tree with ``.`` expanded and sums balanced; records each variable on the way."""
        if depth > limits.EXPRESSION_DEPTH:
            raise LimitError(
                f"The formula chains more than {limits.EXPRESSION_DEPTH} operators other than +."
            )
        if node.type == term_tree.ATOM:
            is_dot = node.token.extra == self.spelling.dot
            return self.expand_dot(node) if is_dot else self.atom(node)
        if not node.args:
            return node
        if node.type in "+-" and len(node.args) == 2:
            return self.prepare_sum(node, depth)
        if node.type == "**":
            self.require_whole_power(node)
        earlier = set(self.codes.values()) if node.type == NESTED_IN else set()
        arguments = [self.prepare(argument, depth + 1) for argument in node.args]
        if node.type == NESTED_IN:
            return _nested(arguments[0], arguments[1], earlier)
        if node.type == "**" and arguments[1].type == "NUMBER":
            self.caution_of_power(arguments[0], arguments[1].token.extra)
        return term_tree.with_arguments(node, arguments)

    def require_whole_power(self, node: Any) -> None:
        if term_tree.whole_number(node.args[1]):
            return
        where = caret(
            self.spelling.original, *self.spelling.span(node.origin.start, node.origin.end)
        )
        raise FormulaError(
            "Among the terms, ^ takes a positive whole number, as in (a + b)^2. For a power of the "
            f"values write I(x^0.5); for the combinations of two factors write a:b.{where}"
        )

    def caution_of_power(self, base: Any, power: str) -> None:
        codes = {node.token.extra for node in term_tree.atoms(base)}
        if len(codes) == 1:
            name = self.names[codes.pop()]
            self.cautions.append(
                f"In a formula {name}^{power} means just {name}. For the power write "
                f"I({name}^{power})."
            )

    def caution_of_removals(self, removed: dict[str, Expression], predictors: list[str]) -> None:
        """``- g`` does not remove ``C(g)``."""
        readers = {tuple(self.expressions[name].names[:1]): name for name in predictors}
        for name, expression in removed.items():
            if name not in self.added and (other := readers.get(tuple(expression.names[:1]))):
                self.cautions.append(
                    f"- {name} removes nothing, as no term is spelt so. Did you mean - {other}?"
                )

    def prepare_sum(self, node: Any, depth: int) -> Any:
        operands = []
        while node.type in "+-" and len(node.args) == 2:
            operands.append((node.type, node.args[1]))
            node = node.args[0]
        # 0 and 1 act on all that stands before them, so they stay outside the balanced groups.
        runs = [
            (sign, group)
            for (sign, alone), run in groupby(
                reversed(operands), key=lambda own: (own[0], term_tree.sets_intercept(own[1]))
            )
            for nodes in [[operand for _, operand in run]]
            for group in ([[operand] for operand in nodes] if alone else [nodes])
        ]
        depth += len(runs) - 1
        result, was_removing = self.prepare(node, depth + 1), self.is_removing
        for sign, group in runs:
            self.is_removing = was_removing or sign == "-"
            operand = term_tree.joined("+", [self.prepare(own, depth + 1) for own in group])
            result = term_tree.branch(sign, [result, operand])
        self.is_removing = was_removing
        return result

    def atom(self, node: Any) -> Any:
        self.atom_count += 1
        term_tree.require_terms(self.atom_count // _MENTIONS_PER_TERM)
        code, origin = node.token.extra, node.origin
        text, (start, end) = self.spelling.original, self.spelling.span(origin.start, origin.end)
        span = (start, start + len(text[start:end].rstrip()))
        try:
            if self.spelling.dot in code:
                raise FormulaError("'.' must stand alone, as in y ~ . - x.")
            source = self.spelling.source(code)
            expression = analyse(self.resolved.get(source, source))
        except FormulaError as error:
            raise FormulaError(f"{error}{caret(text, *span)}") from None
        short = self.codes.setdefault(expression.key, f"v{self.atom_count}")
        name = self.names.setdefault(short, self.spelling.name(code).strip())
        self.expressions.setdefault(name, expression)
        self.spans.setdefault(name, span)
        if not self.is_removing:
            self.added.add(name)
        return term_tree.atom(short, origin.start, origin.end)

    def expand_dot(self, node: Any) -> Any:
        if self.others is None:
            raise FormulaError("'.' means 'all other columns', so it belongs among the terms.")
        if not self.others:
            raise FormulaError("'.' stands for the other columns, but the data have none.")
        term_tree.require_terms(len(self.others))
        start, end = node.origin.start, node.origin.end
        codes = map(self.spelling.column, self.others)
        return term_tree.joined("+", [self.atom(term_tree.atom(c, start, end)) for c in codes])


def _nested(inner: Any, outer: Any, earlier: set[str]) -> Any:
    """``b %in% a`` crosses b with all of a. As in R, what was written earlier comes first."""
    parents = term_tree.atoms(outer)
    if not parents:
        raise FormulaError("%in% needs a factor on its right, as in y ~ a + b %in% a.")
    parent = term_tree.joined(":", parents)
    is_known = parents[0].token.extra in earlier
    return term_tree.branch(":", [parent, inner] if is_known else [inner, parent])
