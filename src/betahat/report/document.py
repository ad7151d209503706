"""A report as lines and grids of plain text, and its four renderings.

Everything in a block is text, never markup: each renderer escapes it.
"""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple


class Line(NamedTuple):
    """A line or paragraph of a report.

    Attributes
    ----------
    text : str
    role : str
        In plain text, a title or heading starts after a blank line, and code keeps its spaces.
    """

    text: str
    role: Literal["title", "heading", "code", "plain", "note"] = "plain"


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
    """

    scores: Sequence[float] | None = None
    which: str = "the first and the last"
    above: float = 60
    span: int = 1


WHOLE = Excerpt(above=math.inf)


class Grid(NamedTuple):
    """A table of text.

    Attributes
    ----------
    header : (columns,) str
    rows : (rows, columns) str
    labels : int
        How many of the first columns name the rows.
    left : set of int
        The other columns that align left.
    excerpt : Excerpt
    rules : set of int
        The rows that have a line above them, in formats that draw lines.
    centered : bool
        Whether the columns that do not align left are centred, in formats that can do so.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    left: frozenset[int] = frozenset()
    excerpt: Excerpt = Excerpt()
    rules: frozenset[int] = frozenset()
    centered: bool = False

    def is_left(self, column: int) -> bool:
        return column < self.labels or column in self.left


Block = Line | Grid

_NOTE_WIDTH = 88


def visible(text: str) -> str:
    """Text on one line, with control characters written out."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in hidden or "\u202a" <= c <= "\u202e" else c
        for c in text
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


def _aligned(grid: Grid, cells: list[list[str]], least: int = 0) -> list[list[str]]:
    widths = [max(least, *map(display_width, column)) for column in zip(*cells)]

    def pad(column: int, text: str) -> str:
        space = " " * (widths[column] - display_width(text))
        return text + space if grid.is_left(column) else space + text

    return [[pad(column, text) for column, text in enumerate(row)] for row in cells]


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    previous: Block | None = None
    for block in blocks:
        if isinstance(block, Grid):
            cells = [list(map(visible, row)) for row in (block.header, *block.rows)]
            if isinstance(previous, Grid) or (
                previous and previous.role not in ("heading", "plain")
            ):
                lines.append("")
            lines += [" ".join(row).rstrip() for row in _aligned(block, cells)]
        elif block.role == "note":
            lines += textwrap.wrap(
                visible(block.text), _NOTE_WIDTH, break_long_words=False, break_on_hyphens=False
            )
        else:
            lines += [""] * (block.role in ("title", "heading") and bool(lines)) + [
                visible(block.text)
            ]
        previous = block
    return "\n".join(lines)


# Colours are inherited, so that light and dark themes both work.
_RULE = "border-bottom:1px solid rgba(128,128,128,.6);"
_HTML_STYLES = {
    "title": "font-weight:bold;margin:.5em 0 .2em;",
    "heading": "margin:.7em 0 .1em;",
    "code": "font-family:monospace;white-space:pre-wrap;",
    "plain": "white-space:pre-wrap;",
    "note": "opacity:.8;max-width:55em;",
}


def as_html(blocks: Sequence[Block]) -> str:
    def row(grid: Grid, cells: Sequence[str], head: bool) -> str:
        out = []
        for column, text in enumerate(cells):
            tag = "th" if head or column < grid.labels else "td"
            wrap = "normal" if column in grid.left and len(text) > 40 else "pre"
            side = "left" if grid.is_left(column) else "right"
            style = f"text-align:{side};padding:.2em .6em;white-space:{wrap};"
            out.append(f'<{tag} style="{style}{_RULE * head}">{_html(text)}</{tag}>')
        return f"<tr>{''.join(out)}</tr>"

    parts = []
    for block in blocks:
        if isinstance(block, Grid):
            body = "\n".join(row(block, cells, False) for cells in block.rows)
            parts.append(
                '<table style="border-collapse:collapse;margin:.3em 0;table-layout:auto;'
                'font-variant-numeric:tabular-nums;">\n'
                f"<thead>{row(block, block.header, True)}</thead>\n"
                f"<tbody>\n{body}\n</tbody></table>"
            )
        elif block.text != "---":
            parts.append(f'<div style="{_HTML_STYLES[block.role]}">{_html(block.text)}</div>')
    # These classes keep MathJax from reading a user's $ as mathematics.
    return '<div class="betahat tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _html(text: str) -> str:
    return html.escape(visible(text))


def as_markdown(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Grid):
            head, *body = _aligned(
                block, [list(map(_markdown, row)) for row in (block.header, *block.rows)], 3
            )
            dashes = ["-" * (display_width(text) - 1) for text in head]
            rule = [
                f":{d}" if block.is_left(column) else f"{d}:" for column, d in enumerate(dashes)
            ]
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body)))
        elif block.text != "---":
            text = re.sub(r"^(\d*)([-+#=.)])", r"\1\\\2", _markdown(block.text.strip()))
            parts.append(f"**{text}**" if block.role == "title" else text)
    return "\n\n".join(parts)


def _markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*_|$~]|(?<=\])[(\[:]", r"\\\g<0>", visible(text))
    return html.escape(escaped, quote=False)


_LATEX = str.maketrans(
    {
        **{c: f"\\{c}" for c in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


def as_latex(blocks: Sequence[Block]) -> str:
    def row(cells: Sequence[str]) -> str:
        # After \\, a leading [ or * would be read as its argument.
        return re.sub(r"^(?=\s*[\[*])", "{}", " & ".join(map(_latex, cells))) + r" \\"

    parts = []
    for block in blocks:
        if isinstance(block, Grid):
            columns = "".join("l" if block.is_left(c) else "r" for c in range(len(block.header)))
            lines = [r"\hline", row(block.header), r"\hline", *map(row, block.rows), r"\hline"]
            parts.append(
                "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])
            )
        elif block.text != "---":
            font = {"title": r"\textbf", "code": r"\texttt"}.get(block.role, "")
            parts.append(rf"\noindent{font}{{{_latex(block.text)}}}")
    return "\n\n".join(parts)


def _latex(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", visible(text).translate(_LATEX))
