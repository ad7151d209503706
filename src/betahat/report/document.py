"""A report as lines and grids of text.

Everything in a block is text, never markup: each format escapes it. Released pickles name `Line`
and `Grid` and give their fields by position, so new fields go last and have defaults.
"""

import math
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from betahat.report.cells import stripped


class Line(NamedTuple):
    """A line or paragraph of a report.

    Attributes
    ----------
    text : str
    role : str
        In plain text, a title or heading starts after a blank line, and code keeps its spaces.
    """

    text: str
    role: Literal["caption", "title", "heading", "code", "plain", "note"] = "plain"


class Excerpt(NamedTuple):
    """Which rows of a long grid are shown on screen. They stay in the grid's order.

    Attributes
    ----------
    scores : (rows,) floats, or None
        The lowest are shown; NaN comes last. A row at -inf is always shown, and is not counted.
        With None, the first rows and the last few are shown.
    which : str
        Completes "Showing 30 of 378 rows: ...".
    above : float
        The most rows that are shown in full.
    span : int
        How many consecutive rows, with one score, make up an entry.
    source : str
        The call that gives the table, such as ".summary()", where another object displays it.
    """

    scores: Sequence[float] | None = None
    which: str = "the first and the last"
    above: float = 60
    span: int = 1
    source: str = ""


WHOLE = Excerpt(above=math.inf)


class Grid(NamedTuple):
    """A table of text.

    Attributes
    ----------
    header : (columns,) str
        If all are empty, there is no header row.
    rows : (rows, columns) str
    labels : int
        How many of the first columns name the rows.
    left : set of int
        The other columns that align left.
    excerpt : Excerpt
    rules : set of int
        The rows that have a line above them, in formats that draw lines.
    stacked : bool
        Whether estimates stand over their errors, as in a paper. Entries are then centred where
        the format allows, and a label that wraps ends on its row, so as not to part the two.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    left: frozenset[int] = frozenset()
    excerpt: Excerpt = Excerpt()
    rules: frozenset[int] = frozenset()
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
