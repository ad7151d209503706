"""Parsing a formula in the light of the data and the caller's variables."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import filterfalse
from typing import Any

import numpy as np

from betahat.arrays import Array
from betahat.data.columns import numbers_of
from betahat.data.frame import Frame, frame_of
from betahat.errors import BetahatError, FormulaError, warn
from betahat.formula.binding import Binder
from betahat.formula.evaluate import evaluate
from betahat.formula.expression import analyse
from betahat.formula.parse import Formula, parse
from betahat.formula.resolving import names_a_column_indirectly
from betahat.formula.scope import UNDEFINED, own_function
from betahat.formula.spelling import spell, split_sides
from betahat.formula.tokens import tokens

BinderOf = Callable[[Formula], Binder]

_SPECIAL_FUNCTIONS = re.compile("Error|cbind|relevel")
_ALGEBRA = re.compile(r"[\w)]\s*[-+*/:^|]\s*[\w(]")


def read_formula(
    text: str, frame: Frame, scope: Mapping[str, Any], hidden: tuple[str, ...], binder_of: BinderOf
) -> Formula:
    """``hidden`` are columns that ``.`` does not stand for."""
    named = _SPECIAL_FUNCTIONS.findall(str(text))
    literal = tuple({name: None for name in named if own_function(scope, name) is not UNDEFINED})
    formula = parse(text, frame.names, literal, (), hidden)
    if formula.bar_operands or formula.doubtful_bars:
        literal += _read_bars(formula, binder_of(formula))
        formula = parse(text, frame.names, literal, (), hidden)
    if "$" not in text and "Q" not in text:
        return formula
    binder = binder_of(formula)
    resolved = tuple(
        (expression.source, binder.resolve(name, expression).source)
        for part in (formula.expressions, formula.removed, formula.groupings)
        for name, expression in part.items()
        if names_a_column_indirectly(expression)
    )
    return parse(text, frame.names, literal, resolved, hidden)


def _read_bars(formula: Formula, binder: Binder) -> tuple[str, ...]:
    """("|",) if the bars outside brackets mean "or", as they do between booleans."""
    for bar in formula.doubtful_bars:
        if not all(_is_boolean(source, binder) for source in bar.operands):
            raise FormulaError(bar.refusal)
    if not (formula.bar_operands and all(_is_boolean(s, binder) for s in formula.bar_operands)):
        return ()
    left, right = formula.bar_operands[:2]
    warn(
        f"Between booleans a bar means 'or'. Write I({left} | {right}) for that, or "
        f"{left} | C({right}) to absorb {right} as a factor."
    )
    return ("|",)


def _is_boolean(source: str, binder: Binder) -> bool:
    try:
        expression = analyse(source)
        (spec,) = binder.bind_all({source: expression}, {}).values()
        if spec.as_factor or spec.stateful:
            return isinstance(expression.tree, ast.Compare)
        return evaluate(spec, binder.rows()).kind == "boolean"
    except BetahatError:
        return False


def unquoted_columns(text: str, columns: Sequence[str]) -> list[str]:
    """The columns that need backticks, and stand in the text without them."""
    odd = [name for name in filterfalse(str.isidentifier, columns) if name and name in text]
    if not odd:
        return []
    found = [match for match in tokens(text) if match.lastgroup != "space"]
    starts, ends = {match.start() for match in found}, {match.end() for match in found}
    plain = {match[0] for match in found if match.lastgroup == "name"}
    return [
        name
        for name in odd
        if name not in plain
        and any(
            own.start() in starts and own.end() in ends
            for own in re.finditer(re.escape(name), text)
        )
    ]


def algebra_cautions(formula: Formula, columns: Sequence[str]) -> list[str]:
    """Of a column such as ``Na/K``, whose name the formula reads as operations on others."""
    cautions = []
    for name in unquoted_columns(formula.text, columns):
        calls = [own for own in formula.expressions if own.endswith(")")]
        within = any(name.replace(" ", "") in own.replace(" ", "") for own in calls)
        if _ALGEBRA.search(name) and not within:
            cautions.append(
                f"The data have a column {name!r}, but without backticks the formula reads that "
                f"as operations on other columns. For the column write {spell(name)}."
            )
    return cautions


def with_advice_on_backticks(
    error: FormulaError, text: Any, columns: Sequence[str]
) -> FormulaError:
    names = unquoted_columns(text, columns) if isinstance(text, str) else []
    names = [name for name in names if not name.isdecimal() or "number" in str(error)]
    if not names or spell(name := max(names, key=len)) in str(error):
        return error
    message, newline, caret = str(error).partition("\n")
    advice = f"For the column {name!r}, write {spell(name)} with the backticks."
    return FormulaError(f"{message} {advice}{newline}{caret}")


def split_matrix(formula: Formula, binder: Binder) -> tuple[str, Frame] | None:
    """For a response with several columns: the formula that lists them, and data that hold them."""
    (name,) = formula.responses
    (spec,) = binder.bind_all({name: formula.expressions[name]}, {}).values()
    if spec.stateful or (column := evaluate(spec, binder.frame)).values.ndim == 1:
        return None
    frame, extra, responses = binder.frame, {}, []
    labels = getattr(binder.scope.get(spec.column or ""), "columns", range(column.values.shape[1]))
    for label, values in zip(labels, column.values.T):
        own = label if isinstance(label, str) else f"{name}[{label}]"
        if own in frame and not _holds(frame, own, values):
            own = f"{name}[{label}]"
        if own not in frame:
            extra[own] = values
        responses.append(spell(own))
    names = [own for own in frame.names if own != spec.column]
    rest = frame_of(
        names, [a for n, a in zip(frame.names, frame.arrays()) if n != spec.column], frame.index
    )
    return f"cbind({', '.join(responses)}) ~{split_sides(formula.text)[1]}", rest.with_columns(
        extra
    )


def _holds(frame: Frame, name: str, values: Array) -> bool:
    own = numbers_of(frame.column(name))
    return own is not None and np.array_equal(own, values, equal_nan=True)
