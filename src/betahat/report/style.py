"""The user's options for a table, applied to its lines and grids."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from betahat.errors import BetahatError, listing, suggestion
from betahat.report import numbers
from betahat.report.cells import (
    Count,
    Negligible,
    Number,
    Phrase,
    PValue,
    Stars,
    as_number,
    parts_of,
)
from betahat.report.document import DIVIDER, Block, Grid, Line
from betahat.report.excerpts import MaxRows

_MOST_DIGITS = 15
# With fewer, 0.046 and 0.054 would look the same.
_FEWEST_P_DECIMALS = 3
# What stands on either side of a name or level in labels such as g[T.b]:x, a - b and x + z.
_BEFORE = ("^", ":", ": ", r"\[", r"\[[TS]\.", " - ", " / ", r" \+ ", ", ")
_AFTER = ("$", ":", r"\[", r"\]", " - ", " / ", r" \+ ", ", ")


class Style(NamedTuple):
    """The options of `Table.format`.

    Attributes
    ----------
    digits, decimals : int or None
        At most one is set.
    stars : bool
    caption : str or None
    rename : dict of str
    max_rows : int, None or "auto"
    """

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
        if isinstance(text, Stars) or not pattern.search(text):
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
            f"{suggestion(next(iter(names)), [str(text) for text in labels])}"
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
