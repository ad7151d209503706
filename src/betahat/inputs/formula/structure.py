"""A formula's parts, found before patsy sees any terms: ``y ~ terms + Error(strata) | absorbed``.

Each part is the whole text with all else blanked out, so that carets still point into it.
"""

import json
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from betahat.errors import FormulaError
from betahat.inputs.formula.expression import CLOSING, OPENING, tokens
from betahat.inputs.formula.spelling import TERM_OPERATORS, Respelled, caret

INSTRUMENTS = "Instruments go in an argument of their own: bh.iv('y ~ x + d', data, 'd ~ z')."
_TWO_BARS = (
    "A formula takes one bar. Join the factors to absorb with +, as in y ~ x | firm + year. "
    f"{INSTRUMENTS} For clusters use fit.robust('cluster', groups=...)."
)


class Bar(NamedTuple):
    """A bar that means "or" if all its operands are booleans, and is otherwise an error."""

    operands: tuple[str, ...]  # the source of what stands directly beside it
    refusal: str


class Structure(NamedTuple):
    """The parts of a formula, in patsy's spelling."""

    left: str | None  # what stands before `~`; None without one
    right: str  # the terms that get coefficients
    # The terms right of the bar, and those within `Error()`.
    absorbed: str | None = None
    strata: str | None = None
    # The source of what stands directly beside each bar outside brackets. If all are booleans, the
    # bar means "or".
    bar_operands: tuple[str, ...] = ()
    doubtful_bars: tuple[Bar, ...] = ()
    longest_sum: int = 0  # the most plus signs, or minus signs, that one side has outside brackets


class Token(NamedTuple):
    """``text[start:end]``. A bracket at the top level stands for all that it encloses."""

    text: str
    start: int
    end: int


def find_structure(spelling: Respelled, literal: Collection[str]) -> Structure:
    """``literal`` names those of "|" and "Error" that are plain Python in this formula."""
    text, absorbed, strata = spelling.text, None, None
    outer = list(outer_tokens(text, 0, len(text)))
    tildes = [place for place, token in enumerate(outer) if token.text == "~"]
    if not tildes:
        return Structure(None, text)
    tilde, right = outer[tildes[0]], outer[tildes[0] + 1 :]
    left, text = text[: tilde.start], _only(text, tilde.end, len(text))
    operands: tuple[str, ...] = ()
    doubtful = list(_bracketed_bars(spelling, right)) if "|" in text else []
    bars = [place for place, token in enumerate(right) if token.text in ("|", "||")]
    if bars and "|" not in literal:
        bar, operands = right[bars[0]], _operands(spelling, right, bars)
        if bar.text == "||":
            raise _error(spelling, bar, _random_effect(spelling, operands))
        if len(bars) > 1 and len(tildes) > 1:
            raise _error(spelling, right[bars[1]], _TWO_BARS)
        if len(tildes) > 1:
            raise _error(spelling, outer[tildes[1]], f"A formula takes one ~. {INSTRUMENTS}")
        if len(bars) > 1:
            doubtful.append(Bar(operands, str(_error(spelling, right[bars[1]], _TWO_BARS))))
        absorbed = _only(text, bar.end, right[bars[1]].start if len(bars) > 1 else len(text))
        text, right = _only(text, 0, bar.start), right[: bars[0]]
        if not (right and absorbed.strip()):
            raise _error(spelling, bar, "A bar needs terms on both sides, as in y ~ x | firm.")
    calls = [
        place
        for place, (name, bracket) in enumerate(pairwise(right))
        if name.text == "Error" and bracket.text == "(" and "Error" not in literal
    ]
    if len(calls) > 1:
        raise _error(spelling, right[calls[1]], "Use one Error(), as in Error(block / a).")
    if calls:
        text, strata = _split_strata(spelling, text, right, calls[0])
    sides = outer[: tildes[0]], right
    longest_sum = max(sum(token.text == sign for token in side) for side in sides for sign in "+-")
    return Structure(left, text, absorbed, strata, operands, tuple(doubtful), longest_sum)


def _bracketed_bars(spelling: Respelled, outer: list[Token]) -> Iterator[Bar]:
    """Those in brackets that group terms, as mixed models write ``(1 | id)``."""
    for before, token in pairwise([Token("~", 0, 0), *outer]):
        groups = token.text == "(" and before.text in (*TERM_OPERATORS, "Error")
        if not (groups and "|" in spelling.text[token.start : token.end]):
            continue
        inner = list(outer_tokens(spelling.text, token.start + 1, token.end - 1))
        yield from _bracketed_bars(spelling, inner)
        if bars := [place for place, token in enumerate(inner) if token.text in ("|", "||")]:
            operands = _operands(spelling, inner, bars)
            error = _error(spelling, token, _random_effect(spelling, operands))
            if inner[bars[0]].text == "||" or operands[0] in ("", "0", "1"):
                raise error
            yield Bar(operands, str(error))


def _random_effect(spelling: Respelled, operands: tuple[str, ...]) -> str:
    call = f"bh.mixed({json.dumps(spelling.original, ensure_ascii=False)}, data)"
    group = operands[-1] if operands[-1].isidentifier() else "id"
    return (
        f"This is a random effect. For a linear mixed model call {call}, where a numeric column "
        "is a covariate unless it is written as C(x). For a fixed effect of each group write "
        f"y ~ x | {group}; for a balanced experiment use bh.aov with Error({group}), or "
        "bh.repeated_measures; for correlated rows use "
        f"fit.robust('cluster', groups='{group}'). For 'or' write I(a | b)."
    )


def _split_strata(
    spelling: Respelled, text: str, right: list[Token], place: int
) -> tuple[str, str]:
    name, bracket = right[place : place + 2]
    before, after = right[:place][-1:], right[place + 2 :][:1]
    strata = _only(text, bracket.start + 1, bracket.end - 1)
    alone = all(t.text == "+" for t in before) and all(t.text in ("+", "-") for t in after)
    if not (alone and strata.strip()):
        message = "Error() is added to the other terms, as in y ~ a * b + Error(block / a)."
        raise _error(spelling, name, message)
    start, stand_in = (before[0].start, "") if before else (name.start, "1")
    return text[:start] + stand_in.ljust(bracket.end - start) + text[bracket.end :], strata


def outer_tokens(text: str, start: int, end: int) -> Iterator[Token]:
    depth, opening = 0, Token("", 0, 0)
    for match in tokens(text, start, end):
        token = Token(match[0], *match.span())
        if token.text in OPENING:
            depth, opening = depth + 1, opening if depth else token
        elif token.text in CLOSING:
            depth -= 1
            if not depth:
                yield opening._replace(end=token.end)
        elif not depth and match.lastgroup != "space":
            yield token


def _operands(spelling: Respelled, items: list[Token], bars: list[int]) -> tuple[str, ...]:
    """The stretches between term operators that touch a bar. A sign is no term operator."""
    cuts = [
        place
        for place, token in enumerate(items)
        if token.text in TERM_OPERATORS
        and not (token.text in "+-" and items[place - 1].text[0] in "<>=!")
    ]
    barred = set(bars)
    stretches = (
        items[before + 1 : after]
        for before, after in pairwise([-1, *cuts, len(items)])
        if before in barred or after in barred
    )
    return tuple(
        spelling.source(spelling.text[stretch[0].start : stretch[-1].end]) if stretch else ""
        for stretch in stretches
    )


def _only(text: str, start: int, end: int) -> str:
    return " " * start + text[start:end]


def _error(spelling: Respelled, token: Token, message: str) -> FormulaError:
    return FormulaError(message + caret(spelling.original, *spelling.span(token.start, token.end)))
