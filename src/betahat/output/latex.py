"""A report as a LaTeX fragment that needs no packages.

Widths are estimated for the narrowest common page, that of ``article`` at 10 pt. A table that is
too wide gets a smaller font, and then its labels wrap. A ``tabular`` cannot break across pages, so
a long one is written as several.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from betahat.output.document import Block, Grid, Line, typeset, visible
from betahat.output.text import Panel, fits, marked_up, panels, typeset_width, width_of, wrap


class _Size(NamedTuple):
    """A size of type."""

    commands: str
    # The width of a line and the space between two columns, in digits.
    line: float
    gap: float
    # The width of a digit and the height of a line, in points.
    digit: float
    leading: float


_NORMAL = _Size("", 68, 2.4, 5.0, 12)
_SMALL = _Size(r"\footnotesize\setlength{\tabcolsep}{3pt}", 80, 1.42, 4.25, 9.5)
_SMALLEST = _Size(r"\scriptsize\setlength{\tabcolsep}{2pt}", 86, 1.01, 3.99, 8)
_SIDES = {"left": r"\raggedright", "center": r"\centering", "right": r"\raggedleft"}
_PAGE_HEIGHT = 480  # points, with room to spare
_LONGEST_WORD, _SHORTEST_PIECE = 30, 12


def as_latex(blocks: Sequence[Block]) -> str:
    parts, caption, height = [], None, 0.0
    for block in typeset(blocks):
        if isinstance(block, Grid):
            for tabular, own_height in _tabulars(block):
                parts.append(tabular)
                height += own_height
        elif block.role == "caption":
            caption = block.text
        else:
            parts.append(_paragraph(block))
            height += _NORMAL.leading * math.ceil(len(block.text) / _NORMAL.line)
    body = "\n\n".join(parts)
    if caption is not None:
        body = _captioned(body, caption, floats=height <= _PAGE_HEIGHT)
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
    if len(line.text) > _NORMAL.line // 2:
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


def _fitted(grid: Grid) -> tuple[_Size, list[Panel]]:
    """The smallest type is used only to keep the columns side by side."""
    options = [
        (size, panels(grid, size.line, size.gap, typeset_width))
        for size in (_NORMAL, _SMALL, _SMALLEST)
    ]
    return options[0] if fits(options[0][1]) else min(options[1:], key=lambda pair: len(pair[1]))


def _tabulars(grid: Grid) -> Iterator[tuple[str, float]]:
    """Each with about its height."""
    size, found = _fitted(grid)
    for panel in found:
        part = panel.grid
        columns = "".join(part.side(column)[0] for column in range(len(part.header)))
        opening = [rf"\noindent\begin{{tabular}}{{{columns}}}", r"\hline"]
        opening += [_row(panel, size, part.header, "b"), r"\hline"] if any(part.header) else []
        for places, height in _pages(panel, size.leading):
            lines = list(opening)
            for place in places:
                lines += [r"\hline"] if place in part.rules else []
                lines.append(_row(panel, size, part.rows[place], "b" if part.stacked else "t"))
            tabular = "\n".join([*lines, r"\hline", r"\end{tabular}"])
            yield (
                rf"{{{size.commands}{tabular}\par}}\smallskip" if size.commands else tabular,
                height,
            )


def _pages(panel: Panel, leading: float) -> Iterator[tuple[range, float]]:
    def height_of(row: Sequence[str]) -> float:
        # Wrapped lines are seldom full.
        return leading * max(
            [1, *(math.ceil(1.15 * typeset_width(row[c]) / panel.widths[c]) for c in panel.wrapped)]
        )

    rows, header = panel.grid.rows, height_of(panel.grid.header)
    start, height = 0, header
    for place, row in enumerate(rows):
        if height >= _PAGE_HEIGHT and row[0]:  # a row without a label belongs to the last
            yield range(start, place), height
            start, height = place, header
        height += height_of(row)
    yield range(start, len(rows)), height


def _row(panel: Panel, size: _Size, cells: Sequence[str], anchor: str) -> str:
    texts = []
    for column, (text, width) in enumerate(zip(cells, panel.widths)):
        if column in panel.wrapped and typeset_width(text) > 0.9 * width:
            side, box = _SIDES[panel.grid.side(column)], _box_width(panel, size, column)
            content = rf"{side}\strut{{}}{_latex(text, width * 2 // 3)}\strut"
            texts.append(rf"\parbox[{anchor}]{{{box}}}{{{content}}}")
        else:
            texts.append(_latex(text))
    # After \\, a leading [ or * would be read as its argument.
    return re.sub(r"^(?=\s*[\[*])", "{}", " & ".join(texts)) + r" \\"


def _box_width(panel: Panel, size: _Size, column: int) -> str:
    """A label gets its share of what the other columns leave, so that a wider page is used."""
    widths = panel.widths
    if not panel.grid.is_left(column):
        return f"{size.digit * widths[column]:.0f}pt"
    shared = sum(widths[other] for other in panel.wrapped if panel.grid.is_left(other))
    taken = size.digit * (sum(widths) + size.gap * len(widths) - shared)
    return rf"\dimexpr(\linewidth-{math.ceil(taken)}pt)*{widths[column]}/{shared}\relax"


# Any text as LaTeX that compiles under pdflatex, with no packages.


# A character that is not listed below goes through this macro. It prints the character if the
# engine reads Unicode or the document has set the character up, and otherwise its code point.
FALLBACK = r"\betahatchar"
FALLBACK_DEFINITION = (
    rf"\providecommand{{{FALLBACK}}}[2]{{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)

_TEXT = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r'\texttt{"}',
}  # fmt: skip
_MATH = {
    "−": "-", "≥": r"\geq", "≤": r"\leq", "⩾": r"\geq", "⩽": r"\leq", "≧": r"\geq", "≦": r"\leq",
    "≠": r"\neq", "≈": r"\approx", "∼": r"\sim", "≡": r"\equiv", "≪": r"\ll", "≫": r"\gg",
    "±": r"\pm", "∓": r"\mp", "×": r"\times", "÷": r"\div", "·": r"\cdot", "⋅": r"\cdot",
    "∗": r"\ast", "√": r"\surd", "∞": r"\infty", "∝": r"\propto", "∂": r"\partial",
    "∆": r"\Delta", "∇": r"\nabla", "∑": r"\Sigma", "∏": r"\Pi", "∫": r"\int", "∈": r"\in",
    "∉": r"\notin", "∩": r"\cap", "∪": r"\cup", "∧": r"\wedge", "∨": r"\vee", "∅": r"\emptyset",
    "→": r"\rightarrow", "←": r"\leftarrow", "↔": r"\leftrightarrow", "↑": r"\uparrow",
    "↓": r"\downarrow", "⇒": r"\Rightarrow", "′": r"{}^\prime", "″": r"{}^{\prime\prime}",
    "°": r"{}^\circ", "ℓ": r"\ell", "⁄": "/", "∕": "/", "ς": r"\varsigma", "ο": "o",
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].title().replace("Lamda", "Lambda")
        for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"
    },
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX")},
}  # fmt: skip
# LaTeX knows these, but its default font encoding lacks them.
_NEED_T1 = "«»‹›‚„ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ˛"
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", visible(text))))
    return re.sub(r"-(?=-)", "-{}", escaped)


def _character(character: str) -> str:
    if character.isascii():
        return _TEXT.get(character, character)
    if character in _MATH:
        return rf"\ensuremath{{{_MATH[character]}}}"
    if character in _NEED_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    if "À" <= character <= "ÿ" or character in "–—‘’“”£€":
        return character
    kind = unicodedata.decomposition(character).partition(" ")[0]
    simpler = unicodedata.normalize("NFKC", character)
    if kind in _SCRIPTS:
        return f"{_SCRIPTS[kind]}{{{escape(simpler)}}}"
    if simpler != character and not unicodedata.combining(simpler[-1]):
        return escape(f" {simpler}" if kind == "<fraction>" else simpler)  # 1½ is not 11/2
    return f"{FALLBACK}{{{character}}}{{{ord(character):04X}}}"
