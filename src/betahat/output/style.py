"""The user's options for a table, applied to its lines and grids."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np

from betahat.errors import BetahatError, listing, suggestion
from betahat.output import numbers
from betahat.output.document import (
    DIVIDER,
    WHOLE,
    Block,
    Count,
    Excerpt,
    Grid,
    Line,
    Negligible,
    Number,
    Phrase,
    PValue,
    Stars,
    as_number,
    parts_of,
    readable,
    readable_labels,
)

_MOST_DIGITS = 15
# With fewer, 0.046 and 0.054 would look the same.
_FEWEST_P_DECIMALS = 3
# What stands on either side of a name or level in labels such as g[T.b]:x, a - b and x + z.
_BEFORE = ("^", ":", ": ", r"\[", r"\[[TS]\.", " - ", " / ", r" \+ ", ", ")
_AFTER = ("$", ":", r"\[", r"\]", " - ", " / ", r" \+ ", ", ")


# "auto" shortens what is long, on screen only.
MaxRows = int | Literal["auto"] | None


class Style(NamedTuple):
    """The options of `Table.format`."""

    # At most one is set.
    digits: int | None = None
    decimals: int | None = None
    stars: bool = True
    caption: str | None = None
    rename: Mapping[str, str] = {}
    max_rows: MaxRows = "auto"

    def updated(self, options: Mapping[str, Any]) -> "Style":
        """With these options checked and set."""
        for name in options:
            if name not in self._fields:
                raise BetahatError(
                    f"A table has no option {name!r}. {suggestion(name, self._fields)}"
                )
        if options.get("digits") is not None and options.get("decimals") is not None:
            raise BetahatError(
                "Give digits (significant digits) or decimals (places after the point), not both."
            )
        changes = {name: _checked(name, value) for name, value in options.items()}
        if "digits" in changes or "decimals" in changes:
            changes = {"digits": None, "decimals": None} | changes
        if changes.get("rename"):
            changes["rename"] = {**self.rename, **changes["rename"]}
        return self._replace(**changes)

    @property
    def rounds(self) -> bool:
        return self.digits is not None or self.decimals is not None

    def rounded(self, value: float) -> str:
        if self.decimals is not None:
            return numbers.format_rounded([value], self.decimals, largest=1e15)[0]
        return numbers.format_significant(value, self.digits or _MOST_DIGITS)


def _checked(name: str, value: Any) -> Any:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if name in ("digits", "decimals"):
        least = 1 if name == "digits" else 0
        if value is None or (whole and least <= value <= _MOST_DIGITS):
            return None if value is None else int(value)
        wanted = f"a whole number from {least} to {_MOST_DIGITS}"
    elif name == "max_rows":
        if value is None or (isinstance(value, str) and value == "auto"):
            return value
        if whole and value > 0:
            return int(value)
        wanted = "a positive whole number, or None for all rows"
    elif name == "stars":
        if isinstance(value, bool):
            return value
        wanted = "True or False"
    elif name == "caption":
        if value is None or isinstance(value, str):
            return value or None
        wanted = "text"
    else:
        if value is None or hasattr(value, "items"):
            return {} if value is None else {str(old): str(new) for old, new in value.items()}
        wanted = 'a dict of old and new labels, such as {"flr": "Floor area"}'
    raise BetahatError(f"{name}={value!r} must be {wanted}.")


def renamer(names: Mapping[str, str]) -> Callable[[str], str]:
    """Replaces a whole label, or else each whole name or level within it.

    A column is found by its own name where the formula has it in backticks, or first in a call.
    """
    names = {f"`{old}`": new for old, new in names.items()} | dict(names)
    olds = "|".join(map(re.escape, sorted(filter(None, names), key=len, reverse=True)))
    before = "|".join(f"(?<={sign})" for sign in _BEFORE)
    old = f"(?:{olds or '(?!)'})"
    pattern = re.compile(rf"(?:{before}){old}(?={'|'.join(_AFTER)})|(?<=\w\(){old}(?=[,)])")

    def rename(text: str) -> str:
        if isinstance(text, Phrase):
            return Phrase(*map(rename, text.parts))
        if isinstance(text, Stars):
            return text
        if text not in names and (shown := readable(text)) in names:
            return names[shown]
        if not pattern.search(text):
            return text
        return pattern.sub(lambda found: names[found[0]], text)

    return rename


def require_labels(blocks: Sequence[Block], names: Mapping[str, str]) -> None:
    """One dict may serve several tables, so only a dict that changes nothing is a mistake."""
    labels = {
        text: None
        for grid in blocks
        if isinstance(grid, Grid)
        for row in (*grid.rows, grid.header)
        for column, text in enumerate(row)
        if text.strip() and (column < grid.labels or not isinstance(text, Number | Stars))
    }
    probe = renamer({old: f"{old}'" for old in names})
    if names and all(probe(text) == text for text in labels):
        raise BetahatError(
            f"rename has {listing(names)}, but the table has no such label. "
            f"{suggestion(next(iter(names)), [str(readable(text)) for text in labels])}"
        )


def styled(blocks: Sequence[Block], style: Style) -> list[Block]:
    result = list(blocks)
    if not style.stars:
        result = [_without_stars(block) for block in result if not _serves_stars(block)]
    if style.rounds:
        result = [_with_digits(block, style) for block in result]
    if style.rename:
        rename = renamer(style.rename)
        result = [_renamed(b, rename) if isinstance(b, Grid) else b for b in result]
    if style.caption is not None:
        titled = bool(result) and isinstance(result[0], Line) and result[0].role == "title"
        result = [Line(style.caption, "caption"), *(result[1:] if titled else result)]
    return result


def for_readers(block: Block) -> Block:
    """The last step for every table: `readable` labels, and no p-value that reads as zero."""
    if isinstance(block, Line):
        if block.role in ("code", "caption"):  # the user's own words
            return block
        return block._replace(text=_bounded(readable(block.text, block.role == "note")))
    columns = (map(_bounded, readable_labels(column)) for column in zip(*block.rows))
    return block._replace(header=readable_labels(block.header), rows=list(zip(*columns)))


def _bounded(text: str) -> str:
    if isinstance(text, Phrase):
        return Phrase(*map(_bounded, text.parts))
    if isinstance(text, PValue) and not text.strip("0."):
        return numbers.format_p_values([text.value])[0]
    return text


def _serves_stars(block: Block) -> bool:
    return isinstance(block, Line) and (
        block == DIVIDER or block.text == numbers.LEGEND or isinstance(block.text, Stars)
    )


def _without_stars(block: Block) -> Block:
    def bare(text: str) -> str:
        parts = parts_of(text)
        remaining = [part for part in parts if not isinstance(part, Stars)]
        return text if len(remaining) == len(parts) else Phrase(*remaining)

    if isinstance(block, Line):
        return block._replace(text=bare(block.text))
    grid = block._replace(
        header=list(map(bare, block.header)), rows=[list(map(bare, row)) for row in block.rows]
    )
    return grid.take_columns(
        [
            column
            for column, (heading, *cells) in enumerate(zip(block.header, *block.rows))
            if column < block.labels or heading or not _are_stars(cells)
        ]
    )


def _are_stars(cells: Sequence[str]) -> bool:
    return any(cells) and not any(cell.strip("*. ") for cell in cells)


def _with_digits(block: Block, style: Style) -> Block:
    if isinstance(block, Line):
        return block._replace(text=_reformatted(block.text, style))

    def cell(column: int, text: str) -> str:
        if column < block.labels:
            return text
        if type(text) is not str or block.is_left(column):
            return _reformatted(text, style)
        # Plain text has only the digits that it shows, so it may lose some but not gain any.
        return min(text, _reformatted(as_number(text), style), key=len)

    rows = [[cell(column, text) for column, text in enumerate(row)] for row in block.rows]
    return block._replace(rows=rows)


def _reformatted(text: str, style: Style) -> str:
    if isinstance(text, Phrase):
        return Phrase(*(_reformatted(part, style) for part in text.parts))
    if not isinstance(text, Number) or isinstance(text, Count):
        return text
    if isinstance(text, Negligible):
        return Negligible(style.rounded(0.0), text.value)
    if not isinstance(text, PValue):
        return style.rounded(text.value)
    if style.decimals is not None:
        places = max(style.decimals, _FEWEST_P_DECIMALS)
        least = 10.0**-places
        bounded = f"< {least:.{places}f}"
        shown = bounded if text.value < least else numbers.format_rounded([text.value], places)[0]
    else:
        shown = text if text.startswith("<") else style.rounded(text.value)
    return PValue(shown, text.value)


def _renamed(grid: Grid, rename: Callable[[str], str]) -> Grid:
    def label(column: int, text: str) -> str:
        numeric = any(isinstance(part, Number) for part in parts_of(as_number(text)))
        return text if numeric and column >= grid.labels else rename(text)

    return grid._replace(
        header=list(map(rename, grid.header)),
        rows=[[label(column, text) for column, text in enumerate(row)] for row in grid.rows],
    )


# Showing part of a long table, and saying how to get the rest.


_ROWS_SHOWN = 30
_MOST_COLUMNS, _COLUMNS_SHOWN = 24, 12


def rows_shown(excerpt: Excerpt, count: int, max_rows: MaxRows) -> list[int] | None:
    """The positions of the rows to show, in order, or None for all."""
    if max_rows is None or excerpt.above == WHOLE.above:
        return None
    if max_rows == "auto":
        if count <= excerpt.above:
            return None
        max_rows = int(min(_ROWS_SHOWN, excerpt.above))
    size = max(max_rows - max_rows % excerpt.span, excerpt.span)
    if count <= size:
        return None
    if excerpt.scores is None:
        last = size // excerpt.span // 6 * excerpt.span
        return [*range(size - last), *range(count - last, count)]
    scores = np.asarray(excerpt.scores, dtype=float)
    size += int(np.isneginf(scores).sum())
    return sorted(np.argsort(scores, kind="stable")[:size].tolist()) if size < count else None


def announced(grid: Grid, places: Sequence[int], count: int, max_rows: MaxRows) -> list[Block]:
    """A grid that holds only the rows at these places, with a note that says so."""
    excerpt, rows = grid.excerpt, list(grid.rows)
    rules = {int(np.searchsorted(places, rule)) for rule in grid.rules}
    which = excerpt.which
    if excerpt.scores is None:
        gap = sum(place == row for place, row in enumerate(places))
        which = which if gap < len(places) else "the first"
        rows.insert(gap, ["...", *[""] * (len(grid.header) - 1)])
        rules = {rule + 1 if rule >= gap else rule for rule in rules}
    pinned = excerpt._replace(scores=[-np.inf] * len(rows))  # it is not shortened again
    note = f"Showing {len(places):,} of {count:,} rows: {which}."
    return [
        grid._replace(rows=rows, rules=frozenset(rules), excerpt=pinned),
        Line(f"{note} {_way_to_all(excerpt)}" if max_rows == "auto" else note, "note"),
    ]


def shortened(blocks: Sequence[Block], max_rows: MaxRows) -> list[Block]:
    result = [part for block in blocks for part in _shortened(block, max_rows)]
    for place, block in enumerate(result):  # a legend stays next to its grid
        if isinstance(block, Line) and block == DIVIDER:
            start = place
            while start and isinstance(before := result[start - 1], Line) and before.role == "note":
                start -= 1
            result[start : place + 2] = result[place : place + 2] + result[start:place]
    return result


def _shortened(block: Block, max_rows: MaxRows) -> list[Block]:
    """A long grid with fewer rows. On screen, a very wide one also has only its first columns."""
    if isinstance(block, Line) or block.excerpt.above == WHOLE.above:
        return [block]
    grid, remarks, columns = block, [], len(block.header) - block.labels
    if max_rows == "auto" and columns > _MOST_COLUMNS:
        grid = grid.take_columns(range(grid.labels + _COLUMNS_SHOWN))
        note = f"Showing the first {_COLUMNS_SHOWN} of {columns:,} columns."
        remarks.append(Line(f"{note} {_way_to_all(grid.excerpt)}", "note"))
    places = rows_shown(grid.excerpt, len(grid.rows), max_rows)
    if places is None:
        return [grid, *remarks]
    part = grid._replace(rows=[grid.rows[place] for place in places])
    return [*announced(part, places, len(grid.rows), max_rows), *remarks]


def _way_to_all(excerpt: Excerpt) -> str:
    return f"For all of them, use {excerpt.source}.format(max_rows=None)."
