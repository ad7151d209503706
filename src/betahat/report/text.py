"""A report as plain text, and as Markdown."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest

from betahat.report.cells import Alert, Phrase, parts_of
from betahat.report.document import Block, Grid, Line, display_width, typeset, visible
from betahat.report.layout import Panel, panels, wrap

WIDTH = 100
_NOTE_WIDTH = 88


def marked_up(text: str, escape: Callable[[str], str], alert: str) -> str:
    """Escaped text, with each alert put in place of the ``%s`` in ``alert``."""
    parts = parts_of(text)
    if not any(isinstance(part, Alert) for part in parts):
        return escape(text)
    return "".join(
        alert % escape(part) if isinstance(part, Alert) else escape(part) for part in parts
    )


def _padded(grid: Grid, cells: Sequence[str], widths: Sequence[int]) -> list[str]:
    spaces = (" " * (width - display_width(text)) for text, width in zip(cells, widths))
    return [
        text + space if grid.is_left(column) else space + text
        for column, (text, space) in enumerate(zip(cells, spaces))
    ]


def _widths(rows: Sequence[Sequence[str]], least: int = 0) -> list[int]:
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
    widths = _widths(rows)
    return [" ".join(_padded(grid, row, widths)).rstrip() for row in rows]


def as_markdown(blocks: Sequence[Block]) -> str:
    parts = []
    for block in typeset(blocks):
        if isinstance(block, Grid):
            rows = [list(map(_markdown, row)) for row in (block.header, *block.rows)]
            widths = _widths(rows, 3)
            head, *body = (_padded(block, row, widths) for row in rows)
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
