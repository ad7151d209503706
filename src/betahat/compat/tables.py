"""Tables that are indexed and exported as statsmodels' ``SimpleTable`` is, and its summary."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import pandas as pd

from betahat.arrays import Array
from betahat.compat.exported import Exported
from betahat.compat.pickling import restore, state_of
from betahat.report.cells import Count, Number, PValue
from betahat.report.document import WHOLE, Block, Grid, Line
from betahat.report.table import notes
from betahat.storage.sections import State

_TEST_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "p_value", "lower", "upper"])
_KINDS: dict[str, type[Number]] = {"number": Number, "count": Count, "p_value": PValue}


class Cell(str):
    """A cell's text, which is also its ``data``. A number keeps its ``value`` and its ``kind``."""

    value: float = math.nan
    kind: str = "text"

    @property
    def data(self) -> str:
        return str(self)

    def __reduce__(self) -> Any:
        return str, (str(self),)


class Row(list[Cell]):
    @property
    def data(self) -> list[str]:
        return list(map(str, self))

    def __reduce__(self) -> Any:
        return list, (self.data,)


def number(value: float, spec: str, kind: str = "number") -> Cell:
    cell = Cell(format(value, spec))
    cell.value, cell.kind = float(value), kind
    return cell


def _shown(cell: Any) -> str:
    kind = _KINDS.get(getattr(cell, "kind", "text"))
    return str(cell).strip() if kind is None else kind(cell.strip(), cell.value)


class SimpleTable(Exported, kind="table"):
    """A list of rows of cells. Without a header, each label stands beside its value."""

    def __init__(self, rows: list[list[Cell]], has_header: bool, title: str | None = None) -> None:
        self._rows, self._has_header, self.title = list(map(Row, rows)), has_header, title

    @property
    def _frame(self) -> pd.DataFrame:  # type: ignore[override]
        if not self._has_header:
            pairs = [
                pair for side in (0, 2) for row in self._rows if (pair := row[side : side + 2])
            ]
            values = {label.strip(" :"): _value(cell) for label, cell in pairs if label.strip()}
            return pd.Series(values, dtype=object).to_frame("value")
        header, *body = self._rows
        is_test = len(header) == 7 and header[1] == "coef"
        numbers = [[_value(cell) for cell in row[1:]] for row in body]
        names = _TEST_COLUMNS if is_test else [str(name) for name in header[1:]]
        return pd.DataFrame(numbers, [str(row[0]) for row in body], names)

    @property
    def data(self) -> list[list[str]]:
        """The cells as plain text."""
        return [row.data for row in self._rows]

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self._rows[key]

    def __iter__(self) -> Iterator[list[Cell]]:  # type: ignore[override]
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def as_latex_tabular(self, center: bool = True) -> str:
        return (
            f"\\begin{{center}}\n{self.to_latex()}\n\\end{{center}}" if center else self.to_latex()
        )

    def _blocks(self) -> list[Block]:
        rows = [list(map(_shown, row)) for row in self._rows]
        if self._has_header:
            grid = Grid(rows[0], rows[1:], excerpt=WHOLE)
        else:
            grid = Grid([""] * 4, rows, left=frozenset({2}), excerpt=WHOLE)
        return [Line(self.title, "title"), grid] if self.title else [grid]

    def _content(self) -> State:
        rows = [[[str(cell), cell.value, cell.kind] for cell in row] for row in self._rows]
        return {"rows": rows, "has_header": self._has_header, "title": self.title}

    @classmethod
    def _from_content(cls, state: State) -> Self:
        rows = [[Cell(shown) for shown, _, _ in row] for row in state["rows"]]
        for row, saved in zip(rows, state["rows"]):
            for cell, (_, value, kind) in zip(row, saved):
                cell.value, cell.kind = value, kind
        return cls(rows, state["has_header"], state["title"])


def _value(cell: Cell) -> Any:
    return cell.strip() if cell.kind == "text" else cell.value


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


class Summary(Exported, kind="summary"):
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
