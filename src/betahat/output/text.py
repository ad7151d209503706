"""A report as plain text, and as Markdown."""

import html
import math
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

from betahat.output.document import (
    Alert,
    Block,
    Grid,
    Line,
    Phrase,
    display_width,
    parts_of,
    typeset,
    visible,
)

WIDTH = 100
_NOTE_WIDTH = 88


class Panel(NamedTuple):
    """Some columns of a grid, with its labels."""

    grid: Grid
    widths: list[int]  # in characters, or in digits for a proportional font
    wrapped: frozenset[int]  # the columns that have wider text than that


def marked_up(text: str, escape: Callable[[str], str], alert: str) -> str:
    """Escaped text, with each alert put in place of the ``%s`` in ``alert``."""
    parts = parts_of(text)
    if not any(isinstance(part, Alert) for part in parts):
        return escape(text)
    return "".join(
        alert % escape(part) if isinstance(part, Alert) else escape(part) for part in parts
    )


def padded(grid: Grid, cells: Sequence[str], widths: Sequence[int]) -> list[str]:
    spaces = (" " * (width - display_width(text)) for text, width in zip(cells, widths))
    return [
        text + space if grid.is_left(column) else space + text
        for column, (text, space) in enumerate(zip(cells, spaces))
    ]


def widths_of(rows: Sequence[Sequence[str]], least: int = 0) -> list[int]:
    return [max(least, *map(display_width, column)) for column in zip(*rows)]


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    previous: Block | None = None
    for block in blocks:
        if isinstance(block, Line):
            if lines and block.role in ("title", "heading"):
                lines.append("")
            lines += _paragraph(block)
        else:
            grid = block._replace(rows=[list(map(_flagged, row)) for row in block.rows])
            for panel in panels(grid, WIDTH + 1, 1):
                if isinstance(previous, Grid) or (
                    previous and previous.role not in ("heading", "plain")
                ):
                    lines.append("")
                lines += _panel_lines(panel)
                previous = block
        previous = block
    return "\n".join(lines)


def _flagged(text: str) -> str:
    return marked_up(text, visible, "!! %s") if isinstance(text, Alert | Phrase) else visible(text)


def _paragraph(line: Line) -> list[str]:
    text = _flagged(line.text)
    note = line.role == "note"
    if not note and display_width(text) <= WIDTH:
        return [text]
    return textwrap.wrap(
        text,
        _NOTE_WIDTH if note else WIDTH,
        subsequent_indent="" if note else "    ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _panel_lines(panel: Panel) -> list[str]:
    grid = panel.grid

    def lines_of(row: Sequence[str], heading: bool) -> list[Sequence[str]]:
        if not panel.wrapped:
            return [row]
        cells = [
            wrap(text, panel.widths[column], "  " if grid.is_left(column) else "")
            for column, text in enumerate(row)
        ]
        if heading or grid.stacked:  # it ends on the line above what belongs to it
            return list(reversed(list(zip_longest(*map(reversed, cells), fillvalue=""))))
        return list(zip_longest(*cells, fillvalue=""))

    rows = lines_of(list(map(visible, grid.header)), True) if any(grid.header) else []
    rows += [line for row in grid.rows for line in lines_of(row, False)]
    widths = widths_of(rows)
    return [" ".join(padded(grid, row, widths)).rstrip() for row in rows]


def as_markdown(blocks: Sequence[Block]) -> str:
    parts = []
    for block in typeset(blocks):
        if isinstance(block, Grid):
            rows = [list(map(_markdown, row)) for row in (block.header, *block.rows)]
            widths = widths_of(rows, 3)
            head, *body = (padded(block, row, widths) for row in rows)
            rule = [_rule(block.side(column), width) for column, width in enumerate(widths)]
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body)))
        else:
            text = re.sub(r"^(\d*)([-+#=.)])", r"\1\\\2", _markdown(block.text).strip())
            parts.append(f"**{text}**" if block.role in ("caption", "title") else text)
    return "\n\n".join(parts)


def _rule(side: str, width: int) -> str:
    return ("-" if side == "right" else ":") + "-" * (width - 2) + ("-" if side == "left" else ":")


def _markdown(text: str) -> str:
    return marked_up(text, _escape_markdown, "**%s**")


def _escape_markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*_|$~]|(?<=\])[(\[:]", r"\\\g<0>", visible(text))
    return html.escape(escaped, quote=False)


# Fitting a grid to a width: long text wraps, and what still does not fit continues below.


# Text that is no wider than this never wraps.
_NARROWEST_LABEL = 16
_NARROWEST_HEADING = 13
# A line may end after a space or a sign that joins words, or before a bracket.
_BREAK = re.compile(r"(?<=[ :/])(?! |-$)|(?<=_)(?=\w)|(?<=\w)(?=\[)")


def width_of(text: str) -> int:
    return display_width(visible(text))


def typeset_width(text: str) -> int:
    """About how many digits of a proportional font are as wide as the text."""
    return math.ceil(sum(map(_typeset_width, visible(text))))


@cache
def _typeset_width(character: str) -> float:
    if character in " .,:;-|'()[]fijlt":
        return 0.65
    return 1.55 if character.isupper() or character in "mw%&<>=+−≤≥" else display_width(character)


def panels(
    grid: Grid, width: float, gap: float, measure: Callable[[str], int] = width_of
) -> list[Panel]:
    """The grid in as few panels as fit the width, where each column also takes up ``gap``."""
    natural, least = [], []
    for column, (heading, *cells) in enumerate(zip(grid.header, *grid.rows)):
        head, body = measure(heading), max(map(measure, cells), default=0)
        natural.append(max(head, body))
        least.append(
            min(natural[-1], _NARROWEST_LABEL)
            if grid.is_left(column)
            else max(body, min(head, _NARROWEST_HEADING))
        )
    found = []
    for columns in _split(grid, [size + gap for size in least], width):
        widths = _share(
            [least[c] for c in columns], [natural[c] for c in columns], width - gap * len(columns)
        )
        wrapped = (place for place, column in enumerate(columns) if widths[place] < natural[column])
        part = grid if len(columns) == len(natural) else grid.take_columns(columns)
        found.append(Panel(part, widths, frozenset(wrapped)))
    return found


def fits(found: Sequence[Panel]) -> bool:
    return len(found) == 1 and not found[0].wrapped


def _split(grid: Grid, sizes: list[float], width: float) -> Iterator[list[int]]:
    """Groups of columns. One without a heading, such as the stars, stays with its neighbour."""
    groups: list[list[int]] = []
    for column in range(grid.labels, len(sizes)):
        if groups and not grid.header[column]:
            groups[-1].append(column)
        else:
            groups.append([column])
    labels, taken = list(range(grid.labels)), list[int]()
    for group in groups:
        if taken and sum(sizes[column] for column in (*labels, *taken, *group)) > width:
            yield labels + taken
            taken = []
        taken += group
    yield labels + taken


def _share(least: list[int], natural: list[int], room: float) -> list[int]:
    """Widths that fit the room, by narrowing the widest columns first."""
    for cap in range(min(max(natural, default=0), int(room)), 0, -1):
        widths = [max(low, min(high, cap)) for low, high in zip(least, natural)]
        if sum(widths) <= room:
            return widths
    return least


def _unbreakable(text: str, width: int) -> Iterator[str]:
    """The text in pieces between which a line may end; none is wider than ``width``."""
    for word in _BREAK.split(text):
        piece = ""
        for character in word:
            if character != " " and display_width(piece + character) > width:
                yield piece
                piece = ""
            piece += character
        yield piece


def wrap(text: str, width: int, indent: str = "  ") -> list[str]:
    """Lines no wider than ``width``. Those after the first are indented."""
    if display_width(text) <= width:
        return [text]
    first, *second = text.split(" - ")
    if len(second) == 1:  # each level of a pair starts a line
        return _filled(f"{first} -", width, indent) + _filled(indent + second[0], width, indent)
    return _filled(text, width, indent)


def _filled(text: str, width: int, indent: str) -> list[str]:
    lines = [""]
    for piece in _unbreakable(text, width - len(indent)):
        if display_width((lines[-1] + piece).rstrip()) > width:
            lines.append(indent)
        lines[-1] += piece
    return [line.rstrip() for line in lines]
