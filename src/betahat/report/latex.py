"""A report as a LaTeX fragment that needs no packages.

Widths are estimated for the narrowest common page, that of ``article`` at 10 pt. A table that is
too wide gets a smaller font, and then its labels wrap. A ``tabular`` cannot break across pages, so
a long one is written as several.
"""

import math
import re
from collections.abc import Iterator, Sequence

from betahat.report.document import Block, Grid, Line, typeset
from betahat.report.latex_text import FALLBACK, FALLBACK_DEFINITION, escape
from betahat.report.layout import Panel, fits, panels, width_of, wrap
from betahat.report.text import marked_up

# A line, and the space between two columns, in digits: at the normal size and at the small one.
_NORMAL, _SMALL = (66, 2.4), (79, 1.45)
_SMALL_FONT = r"\footnotesize\setlength{\tabcolsep}{3pt}"
_SIDES = {"left": r"\raggedright", "center": r"\centering", "right": r"\raggedleft"}
_LINES_ON_A_PAGE = 40
_LONGEST_WORD, _SHORTEST_PIECE = 30, 8


def as_latex(blocks: Sequence[Block]) -> str:
    parts, caption, height = [], None, 0
    for block in typeset(blocks):
        if isinstance(block, Grid):
            for tabular, lines in _tabulars(block):
                parts.append(tabular)
                height += lines
        elif block.role == "caption":
            caption = block.text
        else:
            parts.append(_paragraph(block))
            height += math.ceil(len(block.text) / _NORMAL[0])
    body = "\n\n".join(parts)
    if caption is not None:
        body = _captioned(body, caption, floats=height <= _LINES_ON_A_PAGE)
    return f"{FALLBACK_DEFINITION}\n{body}" if FALLBACK in body else body


def _captioned(body: str, caption: str, floats: bool) -> str:
    text = escape(caption)
    # The list of tables is set before our macro is defined.
    listed = re.sub(rf"\{FALLBACK}\{{.\}}\{{(\w+)\}}", r"U+\1", text)
    command = rf"\caption{{{text}}}" if listed == text else rf"\caption[{{{listed}}}]{{{text}}}"
    if floats:
        return "\n".join([r"\begin{table}[htbp]", rf"{command}\smallskip", body, r"\end{table}"])
    in_place = r"\expandafter\def\csname @captype\endcsname{table}"
    return f"{{{in_place}{command}}}\\nopagebreak\\smallskip\n{body}"


def _paragraph(line: Line) -> str:
    font = {"title": r"\textbf", "code": r"\texttt"}.get(line.role, "")
    text = rf"\noindent{font}{{{_latex(line.text, _LONGEST_WORD)}}}"
    space = r"\smallskip" if line.role == "heading" else ""
    together = r"\nopagebreak" if line.role in ("title", "heading") else ""
    if len(line.text) > _NORMAL[0] // 2:
        return rf"{space}{{\raggedright{text}\par}}{together}"
    return rf"{space}{text}\par{together}" if together else text


def _latex(text: str, longest: int | None = None) -> str:
    """With ``longest``, a line may end inside any word that is longer."""

    def breakable(text: str) -> str:
        return " ".join(
            r"\allowbreak{}".join(map(escape, wrap(word, max(longest // 2, _SHORTEST_PIECE), "")))
            if longest is not None and width_of(word) > longest
            else escape(word)
            for word in text.split(" ")
        )

    return marked_up(text, breakable, r"\textbf{%s}")


def _tabulars(grid: Grid) -> Iterator[tuple[str, int]]:
    """Each with about how many lines it takes."""
    found = panels(grid, *_NORMAL)
    small = not fits(found)
    for panel in panels(grid, *_SMALL) if small else found:
        part = panel.grid
        columns = "".join(part.side(column)[0] for column in range(len(part.header)))
        opening = [rf"\noindent\begin{{tabular}}{{{columns}}}", r"\hline"]
        opening += [_row(panel, part.header, "b"), r"\hline"] if any(part.header) else []
        for places, height in _pages(panel):
            lines = list(opening)
            for place in places:
                lines += [r"\hline"] if place in part.rules else []
                lines.append(_row(panel, part.rows[place], "t"))
            tabular = "\n".join([*lines, r"\hline", r"\end{tabular}"])
            yield (rf"{{{_SMALL_FONT}{tabular}\par}}" if small else tabular) + r"\smallskip", height


def _pages(panel: Panel) -> Iterator[tuple[range, int]]:
    def height_of(row: Sequence[str]) -> int:
        # Wrapped lines are seldom full.
        return max(
            [1, *(math.ceil(1.15 * width_of(row[c]) / panel.widths[c]) for c in panel.wrapped)]
        )

    rows, header = panel.grid.rows, height_of(panel.grid.header)
    start, height = 0, header
    for place, row in enumerate(rows):
        if height >= _LINES_ON_A_PAGE and row[0]:  # a row without a label belongs to the last
            yield range(start, place), height
            start, height = place, header
        height += height_of(row)
    yield range(start, len(rows)), height


def _row(panel: Panel, cells: Sequence[str], anchor: str) -> str:
    texts = []
    for column, (text, width) in enumerate(zip(cells, panel.widths)):
        # Capitals are wider than digits, so all long text in a narrowed column gets a box.
        if column in panel.wrapped and width_of(text) > 0.7 * width:
            side, box = _SIDES[panel.grid.side(column)], _box_width(panel, column)
            content = rf"{side}\strut{{}}{_latex(text, width * 2 // 3)}\strut"
            texts.append(rf"\parbox[{anchor}]{{{box}}}{{{content}}}")
        else:
            texts.append(_latex(text))
    # After \\, a leading [ or * would be read as its argument.
    return re.sub(r"^(?=\s*[\[*])", "{}", " & ".join(texts)) + r" \\"


def _box_width(panel: Panel, column: int) -> str:
    """Its share of what the other columns leave, so that a wider page is used."""
    digit = 0.5  # em
    widths, wrapped = panel.widths, panel.wrapped
    if not panel.grid.is_left(column):
        return f"{digit * widths[column]:.1f}em"
    shared = sum(widths[c] for c in wrapped if panel.grid.is_left(c))
    taken = _SMALL[0] - shared
    return rf"\dimexpr(\linewidth-{digit * taken + 1:.1f}em)*{widths[column]}/{shared}\relax"
