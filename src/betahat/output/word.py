"""A report as a Word document, with real tables ruled as in a journal."""

import io
from collections.abc import Sequence
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_COLOR_INDEX
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from betahat.output.document import Alert, Block, Grid, Line, parts_of, typeset, visible
from betahat.output.text import Panel, fits, panels, typeset_width

# In points: the line of an upright and of a turned page, and a cell's margin on each side.
_PORTRAIT, _LANDSCAPE, _MARGIN = 468, 680, 4
_SIZE, _SMALL_SIZE = 10, 9
# A number must not wrap, even on a machine that replaces our font with one as wide as DejaVu.
_FONT, _DIGIT = "Times New Roman", 0.66  # ems
_CRAMPED_LABEL = 24  # digits
_SIDES = {
    "left": WD_ALIGN_PARAGRAPH.LEFT,
    "center": WD_ALIGN_PARAGRAPH.CENTER,
    "right": WD_ALIGN_PARAGRAPH.RIGHT,
}


def as_word(blocks: Sequence[Block]) -> bytes:
    blocks = typeset(blocks)
    wide = any(_is_cramped(block) for block in blocks if isinstance(block, Grid))
    document, line = _blank_document(wide), _LANDSCAPE if wide else _PORTRAIT
    after_table = False
    for block in blocks:
        if isinstance(block, Line):
            _add_line(document, block, after_table)
            after_table = False
            continue
        size, found = _fitted(block, line)
        for panel in found:
            if after_table:  # Word joins tables that touch
                document.add_paragraph()
            _add_table(document, panel, size)
            after_table = True
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _blank_document(landscape: bool) -> Any:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    section, styles = document.sections[0], document.styles
    if landscape:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    section.left_margin = section.right_margin = (
        section.page_width - Pt(_LANDSCAPE if landscape else _PORTRAIT)
    ) // 2
    normal = styles["Normal"]
    normal.font.name, normal.font.size = _FONT, Pt(_SIZE)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(3), 1.0
    styles["Caption"].font.size, styles["Caption"].font.color.rgb = Pt(11), RGBColor(0, 0, 0)
    for name, size in (("Table Text", _SIZE), ("Table Text Small", _SMALL_SIZE), ("Table Note", 9)):
        style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = normal, Pt(size)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    return document


def _fitted(grid: Grid, line: float) -> tuple[float, list[Panel]]:
    for size in (_SIZE, _SMALL_SIZE):
        found = panels(grid, line / (size * _DIGIT), 2 * _MARGIN / (size * _DIGIT), typeset_width)
        if fits(found):
            break
    return size, found


def _is_cramped(grid: Grid) -> bool:
    """On an upright page."""
    first, *others = _fitted(grid, _PORTRAIT)[1]
    narrowed = (first.widths[column] for column in first.wrapped if grid.is_left(column))
    return bool(others) or any(width < _CRAMPED_LABEL for width in narrowed)


def _add_line(document: Any, line: Line, after_table: bool) -> None:
    style = {"caption": "Caption", "title": "Caption", "note": "Table Note"}.get(line.role)
    paragraph = document.add_paragraph(style=style)
    if after_table or line.role == "heading":
        paragraph.paragraph_format.space_before = Pt(6)
    paragraph.paragraph_format.keep_with_next = line.role in ("caption", "title", "heading")
    for run in _write(paragraph, line.text):
        if line.role == "code":
            run.font.name, run.font.size = "Courier New", Pt(9)


def _write(paragraph: Any, text: str) -> list[Any]:
    runs = []
    for part in filter(None, parts_of(text)):
        runs.append(run := paragraph.add_run(visible(part)))
        if isinstance(part, Alert):
            run.bold, run.font.highlight_color = True, WD_COLOR_INDEX.YELLOW
    return runs


def _add_table(document: Any, panel: Panel, size: float) -> None:
    grid = panel.grid
    table = document.add_table(0, len(grid.header))
    table.autofit = False
    _set_margins(table)
    for column, width in zip(table.columns, panel.widths):
        column.width = Pt(width * size * _DIGIT + 2 * _MARGIN)
    # Setting a style by name searches all the styles, which is slow for thousands of cells.
    style = document.styles["Table Text" if size == _SIZE else "Table Text Small"].style_id
    first = -1 if any(grid.header) else 0
    for place in range(first, len(grid.rows)):
        row, heading = table.add_row(), place < 0
        texts = grid.header if heading else grid.rows[place]
        for flag in ("cantSplit", "tblHeader") if heading else ("cantSplit",):
            row._tr.get_or_add_trPr().append(OxmlElement(f"w:{flag}"))
        edges = ["top"] if place == first or place in grid.rules else []
        edges += ["bottom"] if heading or place == len(grid.rows) - 1 else []
        for column, (cell, text) in enumerate(zip(row.cells, texts)):
            paragraph = cell.paragraphs[0]
            paragraph._p.style, paragraph.alignment = style, _SIDES[grid.side(column)]
            runs = _write(paragraph, text)
            if edges:
                _rule(cell, edges)
            if heading or grid.stacked:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            if heading:
                paragraph.paragraph_format.keep_with_next = True
                for run in runs:
                    run.bold = True


def _set_margins(table: Any) -> None:
    margins = OxmlElement("w:tblCellMar")
    for edge in ("left", "right"):
        twentieths = {qn("w:w"): str(20 * _MARGIN), qn("w:type"): "dxa"}
        margins.append(OxmlElement(f"w:{edge}", twentieths))
    table._tbl.tblPr.find(qn("w:tblLayout")).addnext(margins)  # the schema fixes the order


def _rule(cell: Any, edges: list[str]) -> None:
    """python-docx has no interface to borders."""
    borders = OxmlElement("w:tcBorders")
    for edge in edges:
        line = {qn("w:val"): "single", qn("w:sz"): "6", qn("w:color"): "auto"}
        borders.append(OxmlElement(f"w:{edge}", line))
    cell._tc.get_or_add_tcPr().append(borders)
