"""A formula's parts, found before patsy sees any terms: ``y ~ terms + Error(strata) | absorbed``.

Each part is the whole text with all else blanked out, so that carets still point into it.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from betahat.errors import FormulaError
from betahat.formula.spelling import Respelled, caret, tokens

_TERM_OPERATORS = ("~", "+", "-", "*", "/", ":", "|")


class Structure(NamedTuple):
    """The parts of a formula, in patsy's spelling.

    Attributes
    ----------
    model : str
        The responses and the terms that get coefficients.
    absorbed, strata : str or None
        The terms right of the bar, and those within ``Error()``.
    bar_operands : tuple of str
        What stands directly beside each bar. If all are booleans, the bar means "or".
    """

    model: str
    absorbed: str | None
    strata: str | None
    bar_operands: tuple[str, ...]


class _Token(NamedTuple):
    """``text[start:end]``. A bracket at the top level stands for all that it encloses."""

    text: str
    start: int
    end: int


def find_structure(spelling: Respelled, literal: Collection[str]) -> Structure:
    """``literal`` names those of "|" and "Error" that are plain Python in this formula."""
    text, absorbed, strata = spelling.text, None, None
    operands: tuple[str, ...] = ()
    if "|" not in text and "Error" not in text:
        return Structure(text, None, None, ())
    outer = list(_outer_tokens(text))
    tilde = next((place for place, token in enumerate(outer) if token.text == "~"), -1)
    right = outer[tilde + 1 :]
    bars = [place for place, token in enumerate(right) if token.text == "|"]
    if bars and "|" not in literal:
        bar, operands = right[bars[0]], tuple(_operands(text, right, bars))
        absorbed = _only(text, bar.end, len(text))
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
    return Structure(text, absorbed, strata, operands)


def _split_strata(
    spelling: Respelled, text: str, right: list[_Token], place: int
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


def _outer_tokens(text: str) -> Iterator[_Token]:
    depth, opening = 0, _Token("", 0, 0)
    for match in tokens(text):
        token = _Token(match[0], *match.span())
        if token.text in ("(", "[", "{"):
            depth, opening = depth + 1, opening if depth else token
        elif token.text in (")", "]", "}"):
            depth -= 1
            if not depth:
                yield opening._replace(end=token.end)
        elif not depth and match.lastgroup != "space":
            yield token


def _operands(text: str, right: list[_Token], bars: list[int]) -> Iterator[str]:
    """The stretches between term operators that touch a bar."""
    cuts = [
        -1,
        *(at for at, token in enumerate(right) if token.text in _TERM_OPERATORS),
        len(right),
    ]
    barred = set(bars)
    for before, after in pairwise(cuts):
        if before in barred or after in barred:
            inside = right[before + 1 : after]
            yield text[inside[0].start : inside[-1].end] if inside else ""


def _only(text: str, start: int, end: int) -> str:
    return " " * start + text[start:end]


def _error(spelling: Respelled, token: _Token, message: str) -> FormulaError:
    return FormulaError(message + caret(spelling.original, *spelling.span(token.start, token.end)))
