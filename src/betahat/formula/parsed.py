"""A formula as parsed: its variables by name, and the terms over them."""

import ast
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from betahat.formula.expression import FACTOR_FUNCTIONS, Expression, called_name, value_name
from betahat.formula.spelling import caret, spell
from betahat.formula.structure import Bar

Terms = tuple[tuple[str, ...], ...]


class Context(NamedTuple):
    """What the data and the caller's variables settle about the reading of a formula.

    Attributes
    ----------
    literal : tuple of str
        Those of "|", "Error", "cbind" and "relevel" that are plain Python here.
    resolved : tuple of (str, str)
        The source of a variable such as ``df$x`` or ``Q(name)``, and the source that it means.
    hidden : tuple of str
        Columns that ``.`` does not stand for.
    """

    literal: tuple[str, ...] = ()
    resolved: tuple[tuple[str, str], ...] = ()
    hidden: tuple[str, ...] = ()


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
    spellings : dict of str
        How each variable is written that is named by its column alone, as ``relevel(g, 'b')`` is.
    absorbed, strata : tuple of tuple of str
        The terms right of the bar, and those within ``Error()``; None if there is no ``Error()``.
    groupings : dict of Expression
        Of the variables in those two.
    bar_operands, doubtful_bars : tuple
        As in `Structure`.
    """

    text: str
    responses: tuple[str, ...]
    terms: Terms
    offsets: tuple[str, ...]
    expressions: dict[str, Expression]
    removed: dict[str, Expression]
    spans: dict[str, tuple[int, int]]
    cautions: tuple[str, ...]
    spellings: dict[str, str] = field(default_factory=dict)
    absorbed: Terms = ()
    strata: Terms | None = None
    groupings: dict[str, Expression] = field(default_factory=dict)
    bar_operands: tuple[str, ...] = ()
    doubtful_bars: tuple[Bar, ...] = ()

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
