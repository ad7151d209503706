"""Tables that are indexed and exported as statsmodels' ``SimpleTable`` is, and its summary."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Self

import pandas as pd

from betahat import registry
from betahat.core.saving.fields import State
from betahat.core.saving.pickling import Pickled
from betahat.numerics.arrays import Array
from betahat.output import text
from betahat.output.document import WHOLE, Block, Count, Grid, Line, Number, PValue, visible
from betahat.output.export import csv_text
from betahat.output.style import Style, styled
from betahat.output.table import Table, notes

# Our tables, with the exports and the look in plain text that statsmodels' have.


_WIDTH = 78
_HEADINGS = re.compile(r"<thead><tr><th(.*?)</th>(.*?)</thead>\n<tbody>", re.DOTALL)


def state_of(pickled: Pickled) -> State:
    """Of one of compat's objects within another's state."""
    kind = pickled._saved_name().removeprefix(f"{registry.COMPAT} ")
    return {"kind": kind, "state": pickled._state()}


def restore(state: State) -> Any:
    return registry.class_named(f"{registry.COMPAT} {state['kind']}")._restore(state["state"])


class Exported(Pickled, Table):
    """A table with statsmodels' names for its exports."""

    def _content(self) -> State:
        raise NotImplementedError

    @classmethod
    def _from_content(cls, state: State) -> Self:
        raise NotImplementedError

    def _state(self) -> State:
        return self._content() | {"style": self._style._asdict()}

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls._from_content(state)._with_style(Style(**state["style"]))

    def _shown(self) -> list[Block]:
        """Scripts read the text back, so names and p-values stay as statsmodels writes them."""
        return styled(self._blocks(), self._style)

    def as_text(self) -> str:
        return repr(self)

    def as_html(self) -> str:
        """``pd.read_html`` must give the headings as the first row, where scripts expect them.

        It would take a ``thead``, or a first row of nothing but ``th``, as the columns' labels.
        """
        return _HEADINGS.sub(r"<tbody>\n<tr><td\1</td>\2", self.to_html())

    def as_latex(self, label: str = "") -> str:
        return self.to_latex() + (f"\n\\label{{{label}}}" if label else "")

    def as_csv(self) -> str:
        return _as_csv(self._shown())

    def __repr__(self) -> str:
        """Between rules, and never wrapped, since scripts search the text for names."""
        blocks = self._shown()
        grids = {
            place: text.widths_of(_texts(b))
            for place, b in enumerate(blocks)
            if isinstance(b, Grid)
        }
        width = max([_WIDTH, *(sum(sizes) + 2 * len(sizes) - 2 for sizes in grids.values())])
        lines: list[str] = []
        for place, block in enumerate(blocks):
            if isinstance(block, Grid):
                lines += [] if place - 1 in grids else ["=" * width]
                lines += [*_spread(block, grids[place], width), "=" * width]
            elif block.role in ("title", "caption"):
                lines.append(visible(block.text).center(width).rstrip())
            else:
                lines += [""] if place - 1 in grids else []
                lines.append(text.as_text([block]))
        return "\n".join(lines)


def _as_csv(blocks: Sequence[Block]) -> str:
    rows = (_texts(b) if isinstance(b, Grid) else [[b.text]] for b in blocks)
    return csv_text(chain.from_iterable(rows)).rstrip("\n")


def _texts(grid: Grid) -> list[list[str]]:
    """The rows, after any header."""
    rows = [grid.header, *grid.rows] if any(grid.header) else grid.rows
    return [list(map(visible, row)) for row in rows]


def _spread(grid: Grid, sizes: list[int], width: int) -> list[str]:
    """Lines of that width, whose spare room is shared among the columns that align right."""
    right = [column for column in range(len(sizes)) if not grid.is_left(column)]
    spare = width - sum(sizes) - 2 * (len(sizes) - 1)
    for turn in range(spare if right else 0):
        sizes[right[turn % len(right)]] += 1
    lines = ["  ".join(text.padded(grid, row, sizes)).rstrip() for row in _texts(grid)]
    return [lines[0], "-" * width, *lines[1:]] if any(grid.header) else lines


_TEST_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "p_value", "lower", "upper"])
_KINDS: dict[str, type[Number]] = {"number": Number, "count": Count, "p_value": PValue}


class Cell(str):
    """A cell's text, which is also its ``data``. A number keeps its ``value`` and its ``kind``."""

    value: float = math.nan
    kind: str = "text"

    @property
    def data(self) -> Any:
        return vars(self).get("data", str.__str__(self))

    @data.setter
    def data(self, data: Any) -> None:
        vars(self).update(data=data, value=math.nan, kind="text")

    def __str__(self) -> str:
        return str(self.data)

    def __reduce__(self) -> Any:
        return str, (str(self),)


class Row(list[Cell]):
    @property
    def data(self) -> list[Any]:
        return [cell.data if isinstance(cell, Cell) else cell for cell in self]

    def __reduce__(self) -> Any:
        return list, (self.data,)


def number(value: float, spec: str, kind: str = "number") -> Cell:
    return _cell(format(value, spec), float(value), kind)


def _cell(shown: str, value: float, kind: str) -> Cell:
    cell = Cell(shown)
    cell.value, cell.kind = value, kind
    return cell


def _shown(cell: Cell) -> str:
    shown = str(cell).strip()
    return _KINDS[cell.kind](shown, cell.value) if cell.kind in _KINDS else shown


def _value(cell: Cell) -> Any:
    return str(cell).strip() if cell.kind == "text" else cell.value


class SimpleTable(Exported, list[Row]):
    """A list of rows of cells, to edit at will. Without a header, labels stand beside values."""

    def __init__(self, rows: list[list[Cell]], has_header: bool, title: str | None = None) -> None:
        self[:], self._has_header, self.title = map(Row, rows), has_header, title

    def _cells(self) -> list[list[Cell]]:
        """Rows of one length, whatever a script has put in them."""
        width = max(map(len, self), default=0)
        rows = ([*row, *[""] * (width - len(row))] for row in self)
        return [[x if isinstance(x, Cell) else Cell(x) for x in row] for row in rows]

    def _with_style(self, style: Style) -> Self:
        table = type(self)(self._cells(), self._has_header, self.title)
        table._style = style
        return table

    @property
    def _frame(self) -> pd.DataFrame:  # type: ignore[override]
        rows = self._cells()
        if not (self._has_header and rows):
            sides = range(0, len(rows[0]) - 1 if rows else 0, 2)
            values = {str(row[i]).strip(" :"): _value(row[i + 1]) for i in sides for row in rows}
            values.pop("", None)
            return pd.Series(values, dtype=object).to_frame("value")
        header, *body = rows
        is_test = len(header) == 7 and header[1] == "coef"
        numbers = [[_value(cell) for cell in row[1:]] for row in body]
        names = _TEST_COLUMNS if is_test else [str(name) for name in header[1:]]
        return pd.DataFrame(numbers, [str(row[0]) for row in body], names)

    @property
    def data(self) -> list[list[Any]]:
        """The cells as plain text."""
        return [Row(row).data for row in self]

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else list.__getitem__(self, key)

    def __iter__(self) -> Iterator[Row]:  # type: ignore[override]
        return list.__iter__(self)

    def extend_right(self, table: Sequence[Row]) -> None:
        """Add another table's columns."""
        for row, more in zip(self, table):
            row.extend(more)

    def as_csv(self) -> str:
        """The headings are padded, as scripts that read the text back name the columns so."""
        *title, grid = self._shown()
        if self._has_header and isinstance(grid, Grid):
            widths = text.widths_of([list(map(str, row)) for row in self._cells()])
            grid = grid._replace(header=list(map(str.center, grid.header, widths)))
        return _as_csv([*title, grid])

    def as_latex_tabular(self, center: bool = True) -> str:
        return (
            f"\\begin{{center}}\n{self.to_latex()}\n\\end{{center}}" if center else self.to_latex()
        )

    def _blocks(self) -> list[Block]:
        rows = [list(map(_shown, row)) for row in self._cells()] or [[""]]
        if self._has_header:
            grid = Grid(rows[0], rows[1:], excerpt=WHOLE)
        else:
            width = len(rows[0])
            grid = Grid([""] * width, rows, left=frozenset(range(2, width, 2)), excerpt=WHOLE)
        return [Line(self.title, "title"), grid] if self.title else [grid]

    def _content(self) -> State:
        rows = [[[str(cell), cell.value, cell.kind] for cell in row] for row in self._cells()]
        return {"rows": rows, "has_header": self._has_header, "title": self.title}

    @classmethod
    def _from_content(cls, state: State) -> Self:
        rows = [[_cell(*saved) for saved in row] for row in state["rows"]]
        return cls(rows, state["has_header"], state["title"])


def pair_table(
    left: Sequence[tuple[str, Cell]], right: Sequence[tuple[str, Cell]], title: str | None = None
) -> SimpleTable:
    """Two columns of labelled values, padded as scripts find them in statsmodels."""
    blank = [("", Cell(" "))] * (len(left) - len(right))
    rows = [
        [Cell(label), value, Cell(f"  {other:<19}"), other_value]
        for (label, value), (other, other_value) in zip(left, [*right, *blank])
    ]
    return SimpleTable(rows, False, title)


def t_headings(use_t: bool, alpha: float) -> list[str]:
    letter = "t" if use_t else "z"
    return [letter, f"P>|{letter}|", f"[{alpha / 2}", f"{1 - alpha / 2}]"]


def t_table(
    names: Sequence[Any], columns: Array, use_t: bool, alpha: float, title: str | None = None
) -> SimpleTable:
    """``columns`` has the estimates, errors, statistics, p-values and both limits."""
    rows = [[Cell(name) for name in ("", "coef", "std err", *t_headings(use_t, alpha))]]
    for name, (estimate, error, statistic, p_value, *limits) in zip(names, columns.tolist()):
        cells = [_sized(estimate, "10.4"), _sized(error), _sized(statistic)]
        rows.append([Cell(name), *cells, number(p_value, "#6.3f", "p_value"), *map(_sized, limits)])
    return SimpleTable(rows, True, title)


def _sized(value: float, places: str = "9.3") -> Cell:
    return number(value, places + ("f" if 1e-4 <= abs(value) < 1e4 else "g"))


class Summary(Exported):
    """``tables`` has the fit's statistics, its coefficients, and the tests of its residuals."""

    def __init__(self, tables: list[SimpleTable], extra_txt: str | None) -> None:
        self.tables, self.extra_txt, self._coefficients = tables, extra_txt, tables[1:2]

    @property
    def _frame(self) -> pd.DataFrame:  # type: ignore[override]
        return (self._coefficients or self.tables)[0].to_frame()

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Put these lines in place of the notes."""
        self.extra_txt = "\n".join(etext)

    def _blocks(self) -> list[Block]:
        grids = [block for table in self.tables for block in table._blocks()]
        return [*grids, *notes(*(self.extra_txt or "").splitlines())]

    def _content(self) -> State:
        return {"tables": list(map(state_of, self.tables)), "extra_txt": self.extra_txt}

    @classmethod
    def _from_content(cls, state: State) -> Self:
        return cls(list(map(restore, state["tables"])), state["extra_txt"])
