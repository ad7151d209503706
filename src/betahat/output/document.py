"""A report as lines and grids of text.

Everything in a block is text, never markup: each format escapes it. Released pickles name `Line`
and `Grid` and give their fields by position, so new fields go last and have defaults.
"""

import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self


class Line(NamedTuple):
    """A line or paragraph of a report."""

    text: str
    # In plain text, a title or heading starts after a blank line, and code keeps its spaces.
    role: Literal["caption", "title", "heading", "code", "plain", "note"] = "plain"


class Excerpt(NamedTuple):
    """Which rows of a long grid are shown on screen. They stay in the grid's order."""

    # The lowest are shown; NaN comes last. A row at -inf is always shown, and is not counted. With
    # None, the first rows and the last few are shown.
    scores: Sequence[float] | None = None
    which: str = "the first and the last"  # completes "Showing 30 of 378 rows: ..."
    above: float = 60  # the most rows that are shown in full
    span: int = 1  # how many consecutive rows, with one score, make up an entry
    # The call that gives the table, such as ".summary()", where another object displays it.
    source: str = ""


WHOLE = Excerpt(above=math.inf)


class Grid(NamedTuple):
    """A table of text."""

    header: Sequence[str]  # if all are empty, there is no header row
    rows: Sequence[Sequence[str]]
    labels: int = 1  # how many of the first columns name the rows
    left: frozenset[int] = frozenset()  # the other columns that align left
    excerpt: Excerpt = Excerpt()
    # The rows that have a line above them, in formats that draw lines.
    rules: frozenset[int] = frozenset()
    # Whether estimates stand over their errors, as in a paper. Entries are then centred where the
    # format allows, and a label that wraps ends on its row, so as not to part the two.
    stacked: bool = False

    def is_left(self, column: int) -> bool:
        return column < self.labels or column in self.left

    def side(self, column: int) -> Literal["left", "center", "right"]:
        return "left" if self.is_left(column) else "center" if self.stacked else "right"

    def take_columns(self, columns: Sequence[int]) -> "Grid":
        """These columns, which must start with the labels."""
        return self._replace(
            header=[self.header[column] for column in columns],
            rows=[[row[column] for column in columns] for row in self.rows],
            left=frozenset(place for place, column in enumerate(columns) if column in self.left),
        )


Block = Line | Grid

# In plain text, this sets the legend apart from its table.
DIVIDER = Line("---")

# Overrides of the direction of writing, and two characters that XML forbids.
_UNSAFE = "\u202a\u202b\u202c\u202d\u202e\ufffe\uffff"


def visible(text: str) -> str:
    """Text on one line, with control characters written out."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in hidden or c in _UNSAFE else c for c in text
    )


def display_width(text: str) -> int:
    """How many cells of a terminal the text takes."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF")
        for c in unicodedata.normalize("NFC", text)
        if unicodedata.category(c) not in ("Mn", "Me", "Cf")
    )


def typeset(blocks: Sequence[Block]) -> list[Block]:
    """The blocks without what serves only plain text: dividers, and spaces that align cells."""
    return [
        block._replace(
            header=list(map(stripped, block.header)),
            rows=[
                [*row[: block.labels], *map(stripped, row[block.labels :])] for row in block.rows
            ],
        )
        if isinstance(block, Grid) and block.stacked
        else block
        for block in blocks
        if isinstance(block, Grid) or block != DIVIDER
    ]


# Text that remembers what it says.
#
# Each class here is a `str`, so it goes wherever text goes. What it remembers lets one piece of
# code change the digits of any table, take out its stars, or write its numbers to a workbook.
# Slicing or formatting such a string gives plain text again: join pieces with `Phrase`.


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


# Labels as a reader wants them. The frames keep the exact ones, which are keys.


_QUOTED_NAME = r"(?<![\w.`])`(?P<name>(?:[^`\\]|\\.)+)`(?![\w`])"
_LONG_DECIMAL = r"(?<!\d)(?P<decimal>\d+\.\d{10,})"
_CALL = r"(?<=\w)(?<!\bC)\((?:[^()]|\([^()]*\))*\)(?:\[.*?\])?"
_IN_LABELS = re.compile(f"{_QUOTED_NAME}|{_LONG_DECIMAL}")
_IN_NOTES = re.compile(f"{_CALL}|{_IN_LABELS.pattern}")


def readable(text: str, keep_calls: bool = False) -> str:
    """Without the backticks that a formula needs, and with 0.3 for 0.30000000000000004.

    ``keep_calls`` is for advice, whose code must run as it is written.
    """
    if isinstance(text, Phrase):
        return Phrase(*(readable(part, keep_calls) for part in text.parts))
    if isinstance(text, Number):
        return text
    found = (_IN_NOTES if keep_calls else _IN_LABELS).sub(_read, text)
    return text if found == text else type(text)(found)


def _read(found: re.Match[str]) -> str:
    if name := found["name"]:
        # A formula would not have quoted an ordinary name, so those backticks are the user's text.
        ordinary = name.isidentifier() and not keyword.iskeyword(name) and name != "Intercept"
        return found[0] if ordinary else re.sub(r"\\([`\\])", r"\1", name)
    if decimal := found["decimal"]:
        exact = float(decimal)
        short = float(f"{exact:.12g}")
        if 0 < abs(short - exact) <= 16 * math.ulp(exact):
            return repr(short)
    return found[0]


def readable_labels(labels: Sequence[str]) -> list[str]:
    """Labels that would then read the same stay as they are."""
    shown = {label: readable(label) for label in set(labels) if not isinstance(label, Number)}
    counts = Counter(shown.values())
    changed = {label for label, text in shown.items() if text != label and counts[text] == 1}
    return [readable(label) if label in changed else label for label in labels]
