"""A formula as plain terms in R's order, over variables by name. Patsy parses and expands it."""

import ast
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby, pairwise
from tokenize import TokenError
from typing import Any, NamedTuple

from patsy import ModelDesc, PatsyError
from patsy.infix_parser import Operator, ParseNode, Token
from patsy.origin import Origin
from patsy.parse_formula import parse_formula
from patsy.tokens import pretty_untokenize, python_tokenize

from betahat import limits
from betahat.errors import FormulaError, LimitError
from betahat.inputs.formula.expression import (
    FACTOR_FUNCTIONS,
    NOT_AN_EXPRESSION,
    Expression,
    analyse,
    called_name,
    value_name,
)
from betahat.inputs.formula.spelling import NESTED_IN, Respelled, caret, is_reserved, respell, spell
from betahat.inputs.formula.structure import (
    INSTRUMENTS,
    Bar,
    Structure,
    find_structure,
    outer_tokens,
)

# A formula as parsed: its variables by name, and the terms over them.


Terms = tuple[tuple[str, ...], ...]


class Context(NamedTuple):
    """What the data and the caller's variables settle about the reading of a formula."""

    # Those of "|", "Error", "cbind" and "relevel" that are plain Python here.
    literal: tuple[str, ...] = ()
    # The source of a variable such as `df$x` or `Q(name)`, and the source that it means.
    resolved: tuple[tuple[str, str], ...] = ()
    hidden: tuple[str, ...] = ()  # columns that `.` does not stand for


@dataclass(frozen=True, eq=False)
class Formula:
    """Variables by name, and the terms over them."""

    text: str
    responses: tuple[str, ...]
    terms: Terms  # In R's order. The intercept is the empty term.
    offsets: tuple[str, ...]
    # Of the variables in those, and of the variables that only stand after a minus.
    expressions: dict[str, Expression]
    removed: dict[str, Expression]
    spans: dict[str, tuple[int, int]]  # where each variable first stands in the text
    cautions: tuple[str, ...]  # warnings to give when it is fitted
    # How each variable is written that is named by its column alone, as `relevel(g, 'b')` is.
    spellings: dict[str, str] = field(default_factory=dict)
    # The terms right of the bar, and those within `Error()`; None if there is no `Error()`.
    absorbed: Terms = ()
    strata: Terms | None = None
    groupings: dict[str, Expression] = field(default_factory=dict)  # of the variables in those two
    # As in `Structure`.
    bar_operands: tuple[str, ...] = ()
    doubtful_bars: tuple[Bar, ...] = ()
    others: "tuple[Formula, ...]" = ()  # further right sides, whose variables are among these

    def point_at(self, variable: str, name: str = "") -> str:
        """A caret under a variable, or under one name within it."""
        if variable not in self.spans:
            return ""
        start, end = self.spans[variable]
        within = self.text.find(name, start, end) if name else -1
        return caret(self.text, *((start, end) if within < 0 else (within, within + len(name))))


def with_plain_names(formula: Formula, context: Context) -> Formula:
    """A factor that only has another reference level is named by its column, if that is free."""
    columns = {
        name: spell(column)
        for name, expression in formula.expressions.items()
        if expression.outer not in context.literal
        and (column := _relevelled_column(expression.tree)) is not None
    }
    uses = Counter([*columns.values(), *formula.expressions])
    plain = {name: column for name, column in columns.items() if uses[column] == 1}
    if not plain:
        return formula
    return replace(
        formula,
        terms=tuple(tuple(plain.get(name, name) for name in term) for term in formula.terms),
        responses=tuple(plain.get(name, name) for name in formula.responses),
        expressions={plain.get(name, name): e for name, e in formula.expressions.items()},
        removed={n: e for n, e in formula.removed.items() if n not in plain.values()},
        spans=formula.spans | {column: formula.spans[name] for name, column in plain.items()},
        spellings={column: name for name, column in plain.items()},
    )


def _relevelled_column(node: ast.expr) -> str | None:
    is_relevelled = False
    while isinstance(node, ast.Call) and called_name(node) in FACTOR_FUNCTIONS and node.args:
        has_ref = any(keyword.arg == "ref" for keyword in node.keywords)
        is_relevelled |= has_ref or called_name(node) == "relevel"
        node = node.args[0]
    return value_name(node) if is_relevelled else None


# Patsy's parse tree, and its expansion to terms.
#
# This module and `parse` use patsy's undocumented names. They need them to expand `.`, to bound the
# number of terms before patsy lists them, and to balance long sums, on which patsy's evaluator
# would recurse too deep.


ATOM = "PYTHON_EXPR"
_NESTED_IN = Operator(NESTED_IN, 2, 250)  # between * and :, as in R


def parse_side(text: str) -> Any:
    """The tree of terms, with or without a ``~`` before them."""
    tree = parse_formula(text, [_NESTED_IN])
    return tree.args[0] if len(tree.args) == 1 else tree


def spaced(code: str) -> str:
    """Code as patsy writes a variable's."""
    return str(pretty_untokenize((kind, text) for kind, text, _ in python_tokenize(code)))


def atom_node(code: str, start: int, end: int) -> Any:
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


def expand_tree(node: Any) -> list[tuple[str, ...]]:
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


# The left of `~`: a plain sum of variables or a `cbind` lists responses; all else is one.


_PLAIN_SUM = {"+", ATOM}


def find_responses(spelling: Respelled, left: str, literal: Collection[str]) -> list[Any]:
    """An atom of patsy's tree for each response."""
    return [
        response
        for summand in _summands(spelling, 0, len(left))
        for response in _bound_columns(spelling, summand, literal)
    ]


def _summands(spelling: Respelled, start: int, end: int) -> list[Any]:
    text = spelling.text[start:end]
    start += len(text) - len(text.lstrip())
    try:
        nodes = list(walk(parse_side(text.strip())))
    except PatsyError:  # it may still be Python, as (y - x).abs() is
        nodes = []
    if any(node.type == ":" for node in nodes) or [n.type for n in nodes] in (["ONE"], ["ZERO"]):
        raise FormulaError(
            "The left of ~ must be a column or arithmetic on columns, or several as in cbind(y, z)."
            + caret(spelling.original, *spelling.span(start, end))
        )
    atoms = [node for node in nodes if node.type == ATOM]
    if len(atoms) - 1 != len(nodes) - len(atoms) or not {n.type for n in nodes} <= _PLAIN_SUM:
        return [atom_node(spaced(text), start, end)]
    return [
        atom_node(node.token.extra, start + node.origin.start, start + node.origin.end)
        for node in atoms
    ]


def _bound_columns(spelling: Respelled, node: Any, literal: Collection[str]) -> list[Any]:
    text, start, end = spelling.text, node.origin.start, node.origin.end
    outer = list(outer_tokens(text, start, end)) if "cbind" in node.token.extra else []
    if [token.text for token in outer] != ["cbind", "("] or "cbind" in literal:
        return [node]
    bracket, responses = outer[1], []
    inner = list(outer_tokens(text, bracket.start + 1, bracket.end - 1))
    commas = [-1, *(place for place, token in enumerate(inner) if token.text == ","), len(inner)]
    for before, after in pairwise(commas):
        argument = inner[before + 1 : after]
        argument = (
            argument[2:] if len(argument) > 2 and argument[1].text == "=" else argument
        )  # cbind(name = y)
        if not argument:
            raise FormulaError("cbind() needs columns between its commas, as in cbind(y, z).")
        start, end = argument[0].start, argument[-1].end
        found = _summands(spelling, start, end)
        if len(found) > 1:  # so that its name, written as a formula, is still one response
            found = [atom_node(spaced(f"I({text[start:end]})"), start, end)]
        responses += _bound_columns(spelling, found[0], literal) if len(argument) == 2 else found
    return responses


# Patsy's parse of a formula, as plain terms in R's order.


# Under this name pandas stores an unnamed index in Arrow and Parquet.
_ROW_LABELS = re.compile(r"__index_level_\d+__")
# Only by repeating '.' can a formula mention its variables more often than this.
_MENTIONS_PER_TERM = 10

_SUM_OF_NAMES = re.compile(r" *[A-Za-z]\w* *~ *[A-Za-z]\w*(?: *\+ *[A-Za-z]\w*)* *", re.ASCII)
_LONGEST_SUM_OF_NAMES = 2_000  # which is within every limit


def parse(
    text: str,
    columns: Sequence[str],
    literal: tuple[str, ...] = (),
    resolved: tuple[tuple[str, str], ...] = (),
    hidden: tuple[str, ...] = (),
) -> Formula:
    """``columns`` give ``.`` and dotted names their meaning. The rest is as in `Context`."""
    require_text(text)
    return _parse(text, tuple(columns) if "." in text else (), literal, resolved, hidden)


def require_text(formula: Any) -> None:
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula is a {type(formula).__name__}. Pass text first and the data second, as "
            "in ols('y ~ x', df)."
        )


@lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...], *settled: Any) -> Formula:
    return _sum_of_names(text) or _parse_any(text, columns, Context(*settled))


def _sum_of_names(text: str) -> Formula | None:
    """The commonest formula, ``y ~ a + b``, takes patsy longer to read than a small fit takes."""
    if len(text) > _LONGEST_SUM_OF_NAMES or not _SUM_OF_NAMES.fullmatch(text):
        return None
    spans = {match[0]: match.span() for match in re.finditer(r"\w+", text)}
    if len(spans) != text.count("+") + 2 or any(map(is_reserved, spans)):
        return None
    response, *names = spans
    terms = ((), *((name,) for name in names))
    return Formula(text, (response,), terms, (), {n: analyse(n) for n in spans}, {}, spans, ())


def _parse_any(text: str, columns: tuple[str, ...], context: Context) -> Formula:
    spelling = respell(text, set(columns))
    structure = find_structure(spelling, context.literal)
    try:
        return with_plain_names(_Reader(spelling, columns, context).read(structure), context)
    except PatsyError as error:
        origin = error.origin
        where = caret(text, *spelling.span(origin.start, origin.end)) if origin else ""
        cause = spelling.name(error.message).replace(spelling.dot, ".").replace(NESTED_IN, "%in%")
        raise FormulaError(f"The formula cannot be read: {cause}.{where}") from None
    except (AssertionError, TokenError) as error:
        # Since 3.12 Python's tokenizer refuses more, and patsy asserts that it does not.
        if TokenError not in (type(error), type(error.__context__)):
            raise
        raise FormulaError(NOT_AN_EXPRESSION + caret(text, 0, len(text))) from None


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
        require_terms(structure.longest_sum)  # before patsy spends seconds on it
        if not (structure.left or "").strip():
            parse_side(structure.right)
            raise FormulaError(f"The formula {text[:200]!r} has no response. Write it as 'y ~ x'.")
        absorbed, strata = map(self.read_groupings, (structure.absorbed, structure.strata))
        groupings, self.expressions, self.codes = self.expressions, {}, {}
        for node in find_responses(self.spelling, structure.left or "", self.context.literal):
            self.atom(node)
        responses = tuple(self.expressions)
        require_terms(len(responses))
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
        if self.spelling.keeps_order:
            self.require_margins_first(terms)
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
        """In R's order: by degree, unless the order written is to be kept."""
        tree = parse_side("~" + part[1:])  # patsy strips blanks, which moves its carets
        codes = expand_tree(self.prepare(tree, 0))
        terms = [tuple(self.names[code] for code in term) for term in codes]
        return sorted(terms, key=bool if self.spelling.keeps_order else len)

    def require_margins_first(self, terms: list[tuple[str, ...]]) -> None:
        earlier: list[tuple[str, ...]] = []
        for term in terms:
            for larger in filter(frozenset(term).issubset, earlier):
                raise FormulaError(
                    f"With keep.order, {':'.join(term)} must stand before {':'.join(larger)}, "
                    "which contains it. Move it forward, or leave it out."
                )
            if len(term) > 1:
                earlier.append(term)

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
        if node.type == ATOM:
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
        return with_arguments(node, arguments)

    def require_whole_power(self, node: Any) -> None:
        if whole_number(node.args[1]):
            return
        where = caret(
            self.spelling.original, *self.spelling.span(node.origin.start, node.origin.end)
        )
        raise FormulaError(
            "Among the terms, ^ takes a positive whole number, as in (a + b)^2. For a power of the "
            f"values write I(x^0.5); for the combinations of two factors write a:b.{where}"
        )

    def caution_of_power(self, base: Any, power: str) -> None:
        codes = {node.token.extra for node in atoms(base)}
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
                reversed(operands), key=lambda pair: (pair[0], sets_intercept(pair[1]))
            )
            for nodes in [[operand for _, operand in run]]
            for group in ([[operand] for operand in nodes] if alone else [nodes])
        ]
        depth += len(runs) - 1
        result, was_removing = self.prepare(node, depth + 1), self.is_removing
        for sign, group in runs:
            self.is_removing = was_removing or sign == "-"
            operand = joined("+", [self.prepare(term, depth + 1) for term in group])
            result = branch(sign, [result, operand])
        self.is_removing = was_removing
        return result

    def atom(self, node: Any) -> Any:
        self.atom_count += 1
        require_terms(self.atom_count // _MENTIONS_PER_TERM)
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
        return atom_node(short, origin.start, origin.end)

    def expand_dot(self, node: Any) -> Any:
        if self.others is None:
            raise FormulaError(
                f"'.' means 'all other columns', so it belongs among the terms. {INSTRUMENTS}"
            )
        if not self.others:
            raise FormulaError("'.' stands for the other columns, but the data have none.")
        require_terms(len(self.others))
        start, end = node.origin.start, node.origin.end
        codes = map(self.spelling.column, self.others)
        return joined("+", [self.atom(atom_node(c, start, end)) for c in codes])


def _nested(inner: Any, outer: Any, earlier: set[str]) -> Any:
    """``b %in% a`` crosses b with all of a. As in R, what was written earlier comes first."""
    parents = atoms(outer)
    if not parents:
        raise FormulaError("%in% needs a factor on its right, as in y ~ a + b %in% a.")
    parent = joined(":", parents)
    is_known = parents[0].token.extra in earlier
    return branch(":", [parent, inner] if is_known else [inner, parent])
