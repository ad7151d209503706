"""A table as a file, in the format that the file's extension names."""

import csv
import importlib
import io
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from betahat.errors import BetahatError, listing
from betahat.output import latex, text, web
from betahat.output.document import Block
from betahat.output.files import PathLike, write_file
from betahat.output.look import is_p_value, text_of
from betahat.output.style import Style, renamer

EXTENSIONS = (".docx", ".xlsx", ".html", ".md", ".tex", ".csv")
_FORMULA = re.compile(r"\s*(=|[-+@].*\w)", re.DOTALL)
_SIGNED_NUMBER = re.compile(r"\s*[-+](inf|[0-9]*\.?[0-9]*(e[-+]?[0-9]+)?)\s*", re.IGNORECASE)


def export(
    path: PathLike,
    blocks: Callable[[], Sequence[Block]],
    frame: pd.DataFrame,
    style: Style,
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise BetahatError(f'save needs the name of a file, such as "table.docx", not {path!r}.')
    target = Path(path)
    match target.suffix.lower():
        case ".docx":
            _require("docx", "A Word file needs python-docx")
            from betahat.output.word import as_word

            content = as_word(blocks())
        case ".xlsx":
            _require("openpyxl", "An Excel file needs openpyxl")
            from betahat.output.workbook import as_workbook

            content = as_workbook(blocks())
        case ".html" | ".htm":
            content = f"{web.as_page(blocks(), style.caption or target.stem)}\n".encode()
        case ".md":
            content = f"{text.as_markdown(blocks())}\n".encode()
        case ".tex":
            content = f"{latex.as_latex(blocks())}\n".encode()
        case ".csv":
            content = _as_csv(frame, style).encode(errors="backslashreplace")
        case _:
            raise BetahatError(
                f"The extension of {os.fspath(path)!r} chooses the format, and must be one of "
                f"{listing(EXTENSIONS, quote=False)}."
            )
    write_file(target, content)


def _require(module: str, need: str) -> None:
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{need} (the extra 'office'). Install it with: pip install python-docx openpyxl",
            name=error.name,
        ) from error


def _as_csv(frame: pd.DataFrame, style: Style) -> str:
    """The frame for programs: one header, and nothing but values below it."""
    rename = renamer(style.rename)

    def label(value: Any) -> str:
        return rename(text_of(value))

    def rounded(value: float) -> str:
        return str(style.rounded(value))

    frame = frame.copy()
    for place, (name, column) in enumerate(frame.items()):
        # A small p-value would become zero, and a bound is not a number.
        exempt = is_p_value(name) and style.decimals is not None
        if column.dtype.kind == "O":
            frame.isetitem(place, column.map(label, na_action="ignore").array)
        elif column.dtype.kind == "f" and style.rounds and not exempt:
            frame.isetitem(place, column.map(rounded, na_action="ignore").array)
    if style.rename:
        frame = frame.rename(index=label, columns=label)
    return csv_text(csv.reader(io.StringIO(frame.to_csv(lineterminator="\r\n"), newline="")))


def csv_text(rows: Iterable[Iterable[str]]) -> str:
    """An apostrophe goes before text that a spreadsheet would take for a formula."""

    def field(cell: str) -> str:
        if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
            cell = f"'{cell}"
        return '"{}"'.format(cell.replace('"', '""')) if re.search(r'[",\r\n]', cell) else cell

    return "".join(",".join(map(field, row)) + "\n" for row in rows)
