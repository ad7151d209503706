"""Fitting a grid to a width: long text wraps, and what still does not fit continues below."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from betahat.report.document import Grid, display_width, visible

# Text that is no wider than this never wraps.
_NARROWEST_LABEL = 16
_NARROWEST_HEADING = 13
# A line may end after a space or a sign that joins words, or before a bracket.
_BREAK = re.compile(r"(?<=[ :/])(?! |-$)|(?<=_)(?=\w)|(?<=\w)(?=\[)")


class Panel(NamedTuple):
    """Some columns of a grid, with its labels.

    Attributes
    ----------
    grid : Grid
    widths : (columns,) int
        In characters, or in digits for a proportional font.
    wrapped : set of int
        The columns that have wider text than that.
    """

    grid: Grid
    widths: list[int]
    wrapped: frozenset[int]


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
