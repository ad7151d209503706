"""Text that remembers what it says.

Each class here is a `str`, so it goes wherever text goes. What it remembers lets one piece of code
change the digits of any table, take out its stars, or write its numbers to a workbook. Slicing or
formatting such a string gives plain text again: join pieces with `Phrase`.
"""

import re
from typing import Any, Self

_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?")


class Number(str):
    """A number as it is printed, with its ``value`` at full precision."""

    value: float

    def __new__(cls, text: str, value: float) -> Self:
        number = super().__new__(cls, text)
        number.value = value
        return number

    def __getnewargs__(self) -> tuple[Any, ...]:
        return str(self), self.value


class PValue(Number):
    """A probability, which below some size is printed as a bound."""


class Count(Number):
    """A whole number, which has no digits to choose."""


class Negligible(Number):
    """Rounding error, which is printed as zero."""


class Stars(str):
    """Marks of significance, or whatever else is there only for their sake."""


class Alert(str):
    """Text that must catch the eye."""


class Phrase(str):
    """Pieces of text joined, as in ``Phrase("(", format_number(x), ")")``."""

    parts: tuple[str, ...]

    def __new__(cls, *parts: str) -> Self:
        phrase = super().__new__(cls, "".join(parts))
        phrase.parts = tuple(piece for part in parts for piece in parts_of(part))
        return phrase

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts


def parts_of(text: str) -> tuple[str, ...]:
    return text.parts if isinstance(text, Phrase) else (text,)


def as_number(cell: str) -> str:
    """A cell of a numeric column, as a `Number` if it is plain text that spells one."""
    if type(cell) is str and (numeral := _NUMERAL.fullmatch(cell)):
        return (Number if any(numeral.groups()) else Count)(cell, float(cell))
    return cell


def stripped(cell: str) -> str:
    """A cell without the spaces that align its stars."""
    if not isinstance(cell, Phrase):
        return cell
    return Phrase(
        *(Stars(part.strip()) if isinstance(part, Stars) else part for part in cell.parts)
    )
