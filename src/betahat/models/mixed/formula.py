"""The random part of a mixed model as written: lme4's ``(x | g)`` terms, and ``residual=``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from betahat.errors import FormulaError, suggestion
from betahat.inputs.design.groupings import Terms
from betahat.inputs.formula.expression import tokens
from betahat.inputs.formula.parse import parse
from betahat.inputs.formula.spelling import TERM_OPERATORS, caret, split_sides, unwrapped
from betahat.inputs.formula.structure import Token, outer_tokens

RESIDUAL_KINDS = ("us", "cs", "csh", "ar1", "ar1h", "diag")
_RESIDUAL_FORMS = (
    "Write residual= as 'us(visit | id)', or likewise with cs, csh, ar1 or ar1h; as 'ar1(year)' "
    "for one series; as 'ar1(row):ar1(col)' for a field; or as 'diag(arm)'."
)


class Bar(NamedTuple):
    """``(columns | groups)``, or with two bars if the effects are uncorrelated."""

    columns: str
    groups: str
    correlated: bool

    def __str__(self) -> str:
        return f"({self.columns} {'|' if self.correlated else '||'} {self.groups})"

    @property
    def key(self) -> str:
        """The same for the usual spellings of one term."""
        return "".join(str(self).split()).replace("(1+", "(")


class Effect(NamedTuple):
    """Some columns whose coefficients vary over one factor's levels."""

    side: int | None  # their design's place in `Design.others`; None is the intercept alone
    correlated: bool


class Residual(NamedTuple):
    """``kind(axis | within)``. Only a field has several axes."""

    text: str
    kind: str
    axes: Terms
    within: tuple[str, ...]  # empty if all rows are one group


@dataclass(frozen=True)
class RandomPart:
    """All of a mixed model but its fixed terms."""

    factors: Terms  # the variables that each grouping factor crosses
    effects: tuple[tuple[Effect, ...], ...]  # for each factor
    sides: tuple[str, ...] = ()  # the distinct texts left of a bar, other than 1
    residual: Residual | None = None

    @property
    def groupings(self) -> list[str]:
        """The variables that are read as labels."""
        more = () if self.residual is None else (*self.residual.axes, self.residual.within)
        return list(dict.fromkeys(name for term in (*self.factors, *more) for name in term))


def split_bars(formula: str) -> tuple[str, list[Bar], list[Bar]]:
    """The formula without its random terms; those that it adds; and those that it subtracts."""
    outer = list(outer_tokens(unwrapped(formula)[0], 0, len(formula)))
    start = next((place + 1 for place, token in enumerate(outer) if token.text == "~"), 0)
    found: dict[str, list[Bar]] = {"+": [], "-": []}
    edge, pieces, done = Token("~", 0, 0), [], 0
    right = outer[start:]
    for before, token, after in zip([edge, *right], right, [*right[1:], edge]):
        where = caret(formula, token.start, token.end)
        if token.text in ("|", "||"):
            raise FormulaError(
                f"A random effect needs its own brackets, as in y ~ x + (1 | id).{where}"
            )
        if token.text != "(" or before.text not in (*TERM_OPERATORS, "^"):
            continue
        if (bar := _read_bar(formula, token)) is None:
            continue
        if not {before.text, after.text} <= {"~", "+", "-"}:
            raise FormulaError(
                f"A random effect is added to the other terms, as in y ~ x + (x | id).{where}"
            )
        found["-" if before.text == "-" else "+"].append(bar)
        is_first = before is edge
        pieces.append(
            formula[done : token.start] + "1" if is_first else formula[done : before.start]
        )
        done = token.end
    return "".join(piece.rstrip() for piece in pieces) + formula[done:], found["+"], found["-"]


def _read_bar(text: str, bracket: Token) -> Bar | None:
    start, end = bracket.start + 1, bracket.end - 1
    bars = [token for token in outer_tokens(text, start, end) if token.text in ("|", "||")]
    if not bars:
        return None
    columns, groups = _tidy(text[start : bars[0].start]), _tidy(text[bars[0].end : end])
    if len(bars) > 1 or not (columns and groups):
        raise FormulaError(
            "A random effect has terms, one bar and a grouping, as in (1 | id) or (x | id)."
            + caret(text, bracket.start, bracket.end)
        )
    return Bar(columns, groups, bars[0].text == "|")


def _tidy(text: str) -> str:
    return split_sides(text)[1].strip()


def extended(formula: str, more: str) -> str:
    """With more text at its end: before any comment, and within any ``terms()``."""
    text = "~".join(split_sides(formula)).strip() + more
    return f"terms({text}, keep.order = TRUE)" if unwrapped(formula)[1] else text


def with_bars(fixed: str, bars: Iterable[Bar]) -> str:
    return extended(fixed, "".join(f" + {bar}" for bar in bars))


@lru_cache(maxsize=256)
def read_random_part(formula: str, residual: str | None) -> tuple[str, RandomPart]:
    """The fixed formula, and the rest. Terms on one factor are gathered, as they share its rows."""
    fixed, bars, subtracted = split_bars(formula)
    if not (split_sides(formula)[0].strip() and bars):  # perhaps by a slip, which this reports
        parse(fixed, [*_names(fixed), "any other column"])
    if subtracted:
        raise FormulaError(f"Only update() can subtract {subtracted[0]}. Leave the term out.")
    sides = tuple(dict.fromkeys(bar.columns for bar in bars if bar.columns != "1"))
    gathered: dict[frozenset[str], tuple[tuple[str, ...], list[Effect]]] = {}
    for bar in bars:
        effect = Effect(None if bar.columns == "1" else sides.index(bar.columns), bar.correlated)
        for factor in _factors(bar.groups):
            effects = gathered.setdefault(frozenset(factor), (factor, []))[1]
            effects += [] if effect in effects else [effect]
    return fixed, RandomPart(
        tuple(factor for factor, _ in gathered.values()),
        tuple(tuple(effects) for _, effects in gathered.values()),
        sides,
        None if residual is None else _read_residual(residual),
    )


def _names(text: str) -> list[str]:
    """They stand in for the data's columns, which would tell a name with a dot from a method."""
    return [match[0] for match in tokens(text) if match.lastgroup == "name"]


def _factors(groups: str) -> Terms:
    """``a / b`` gives a and a:b."""
    factors = parse(f"y ~ 1 | 1 + {groups}", _names(groups)).absorbed
    if not factors:
        raise FormulaError(f"{groups!r} names no grouping. Write a column there, as in (1 | id).")
    return factors


def _read_residual(text: str) -> Residual:
    outer = list(outer_tokens(text, 0, len(text)))
    if not re.fullmatch(r"\w+\((:\w+\()*", "".join(token.text for token in outer)):
        raise FormulaError(f"residual={text!r} cannot be read. {_RESIDUAL_FORMS}")
    kinds = [token.text for token in outer[::3]]
    axes, groups = list[tuple[str, ...]](), set[tuple[str, ...]]()
    if unknown := [kind for kind in kinds if kind not in RESIDUAL_KINDS]:
        raise FormulaError(
            f"There is no residual structure {unknown[0]!r}. "
            f"{suggestion(unknown[0], RESIDUAL_KINDS)}"
        )
    for bracket in outer[1::3]:
        bar = _read_bar(text, bracket)
        axis = text[bracket.start + 1 : bracket.end - 1] if bar is None else bar.columns
        axes += _factors(axis)
        # Errors within a / b are correlated within the smallest groups.
        groups |= set() if bar is None else {_factors(bar.groups)[-1]}
    kind, is_field = kinds[0], set(kinds) == {"ar1"}
    if (
        len(axes) != len(kinds)
        or (len(axes) > 1 and not is_field)
        or len(groups) not in ((0, 1) if is_field else (0,) if kind == "diag" else (1,))
        or (kind.startswith("ar1") and any(len(axis) > 1 for axis in axes))
    ):
        raise FormulaError(f"residual={text!r} is not a structure. {_RESIDUAL_FORMS}")
    return Residual(text.strip(), kind, tuple(axes), next(iter(groups), ()))


def pointing_into(error: FormulaError, *texts: str) -> FormulaError:
    """The error with its caret in what the user wrote, and not in the formula that was read."""
    message, *shown = str(error).split("\n    ")
    if len(shown) != 2 or any(shown[0].strip(".") in text for text in texts):
        return error
    marked = "".join(letter for letter, mark in zip(*shown) if mark == "^")
    for text in texts:
        if found := re.search(rf"(?<!\w){re.escape(marked)}(?!\w)", text):
            return FormulaError(message + caret(text, *found.span()))
    return FormulaError(message)
