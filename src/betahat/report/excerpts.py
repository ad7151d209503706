"""Showing part of a long table, and saying how to get the rest."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from betahat.report.document import DIVIDER, WHOLE, Block, Excerpt, Grid, Line

# "auto" shortens what is long, on screen only.
MaxRows = int | Literal["auto"] | None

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
