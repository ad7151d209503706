"""A report as an Excel sheet. Numbers are unrounded, in formats that show them as printed."""

import io
import math
import re
from collections.abc import Sequence
from typing import Any

import openpyxl
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter

from betahat.errors import LimitError
from betahat.output.document import (
    Alert,
    Block,
    Grid,
    Line,
    Number,
    as_number,
    parts_of,
    typeset,
    visible,
)
from betahat.output.text import width_of

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
_WIDEST_LABEL, _WIDEST_HEADING = 60, 24
_RULE, _BOLD = Side(style="thin"), Font(name="Calibri", size=11, bold=True)


def as_workbook(blocks: Sequence[Block]) -> bytes:
    blocks = typeset(blocks)
    _require_room(blocks)
    book = openpyxl.Workbook()
    book.properties.creator = None
    sheet = book.active
    sheet.title = "Table"
    row, widths = 1, dict[int, int]()
    for place, block in enumerate(blocks):
        if isinstance(block, Line):
            if row > 1 and block.role == "heading" and isinstance(blocks[place - 1], Line):
                row += 1
            cell = _put_text(sheet.cell(row, 1), block.text)
            if block.role in ("caption", "title"):
                cell.font = _BOLD
            row += 1
        else:
            _put_grid(sheet, row, block)
            for column, width in enumerate(_widths(block), 1):
                widths[column] = max(width, widths.get(column, 0))
            row += len(block.rows) + 2
    for column, width in widths.items():
        sheet.column_dimensions[get_column_letter(column)].width = width + 3
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _require_room(blocks: Sequence[Block]) -> None:
    grids = [block for block in blocks if isinstance(block, Grid)]
    rows = 2 * len(blocks) + sum(len(grid.rows) for grid in grids)
    if rows > _MOST_ROWS or any(len(grid.header) > _MOST_COLUMNS for grid in grids):
        raise LimitError(
            f"An Excel sheet holds at most {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns, "
            "which this table exceeds. Save it as .csv."
        )


def _widths(grid: Grid) -> list[int]:
    return [
        max(
            [
                min(width_of(heading), _WIDEST_HEADING),
                *(min(width_of(c), _WIDEST_LABEL) for c in cells),
            ]
        )
        for heading, *cells in zip(grid.header, *grid.rows)
    ]


def _put_grid(sheet: Any, top: int, grid: Grid) -> None:
    alignments = [
        Alignment(horizontal=grid.side(column), vertical="top", wrap_text=grid.is_left(column))
        for column in range(len(grid.header))
    ]
    for column, text in enumerate(grid.header if any(grid.header) else ()):
        cell = _put_text(sheet.cell(top, column + 1), text)
        cell.font, cell.border = _BOLD, Border(top=_RULE, bottom=_RULE)
        cell.alignment = Alignment(horizontal=grid.side(column), wrap_text=True)
    for place, texts in enumerate(grid.rows):
        above, below = place in grid.rules or not place, place == len(grid.rows) - 1
        for column, text in enumerate(texts):
            cell = sheet.cell(top + 1 + place, column + 1)
            if grid.is_left(column) or not _put_number(cell, as_number(text)):
                _put_text(cell, text)
            cell.alignment = alignments[column]
            if above or below:
                cell.border = Border(
                    top=_RULE if above else Side(), bottom=_RULE if below else Side()
                )


def _put_text(cell: Any, text: str) -> Any:
    if text:
        # Excel reads _x0041_ as the code of a character, unless its underscore is so coded.
        cell.value = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", visible(text))
        cell.data_type = "s"  # or "=1+1" would be a formula, and "#N/A" an error
        if text.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # it stays text when the cell is edited
        if any(isinstance(part, Alert) for part in parts_of(text)):
            cell.font = _BOLD
        if isinstance(text, Alert):
            cell.fill = PatternFill("solid", fgColor="FFD24D")
    return cell


def _put_number(cell: Any, text: str) -> bool:
    """Store the one finite number in the text, if there is one. The rest goes into its format."""
    parts = parts_of(text)
    found = [(place, part) for place, part in enumerate(parts) if isinstance(part, Number)]
    if len(found) != 1 or not math.isfinite(found[0][1].value):
        return False
    place, number = found[0]
    before, after = _literal("".join(parts[:place])), _literal("".join(parts[place + 1 :]))
    digits = number.removeprefix("< ")
    decimals = len(digits.partition("e")[0].partition(".")[2])
    pattern = ("0." + "0" * decimals if decimals else "0") + ("E+00" if "e" in digits else "")
    if digits != number:
        bound = f"{float(digits):.20f}".rstrip("0") if "e" in digits else digits
        pattern = f"[<{bound}]{before}{_literal(number)}{after};{before}{pattern}{after}"
    elif before:
        pattern = f"{before}{pattern}{after};{before}-{pattern}{after}"
    else:
        pattern += after
    cell.value, cell.number_format = number.value, pattern
    return True


def _literal(text: str) -> str:
    return "".join(f"\\{character}" for character in visible(text))
