"""What ``summary2()`` gives: a summary whose tables are DataFrames."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from betahat.compat.exported import Exported
from betahat.report.cells import Number
from betahat.report.document import WHOLE, Block, Grid, Line
from betahat.report.table import notes
from betahat.storage.sections import State


class FrameSummary(Exported, kind="summary2"):
    """``tables`` may be changed or added to before the summary is shown."""

    def __init__(self, title: str | None) -> None:
        self.title = title
        self.tables: list[pd.DataFrame] = []
        self.settings: list[dict[str, Any]] = []
        self.extra_txt: list[str] = []

    @property
    def _frame(self) -> pd.DataFrame:  # type: ignore[override]
        return next((own for own in self.tables if "Coef." in own), self.tables[0])

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str = "%.4f",
        align: str = "r",
    ) -> None:
        self.tables.append(df)
        self.settings.append(
            {"index": index, "header": header, "float_format": float_format, "align": align}
        )

    def add_array(self, array: Any, align: str = "r", float_format: str = "%.4f") -> None:
        self.add_df(pd.DataFrame(array), False, False, float_format, align)

    def add_dict(
        self, d: Mapping[Any, Any], ncols: int = 2, align: str = "l", float_format: str = "%.4f"
    ) -> None:
        """Labels beside their values, filling ``ncols`` columns from the top down."""
        pairs = [[str(_text(x, float_format)).strip() for x in pair] for pair in d.items()]
        pairs += [["", ""]] * (-len(pairs) % ncols)
        height = len(pairs) // ncols
        self.add_array(
            [[x for pair in pairs[row::height] for x in pair] for row in range(height)], align
        )

    def add_text(self, string: str) -> None:
        self.extra_txt.append(string)

    def add_title(self, title: str | None = None) -> None:
        self.title = title

    def _blocks(self) -> list[Block]:
        grids = [_grid(table, **settings) for table, settings in zip(self.tables, self.settings)]
        title = [Line(self.title, "title")] if self.title else []
        return [*title, *grids, *notes(*self.extra_txt)]

    def _content(self) -> State:
        tables = [table.to_dict("split") for table in self.tables]
        return {
            "title": self.title,
            "tables": tables,
            "settings": self.settings,
            "extra_txt": self.extra_txt,
        }

    @classmethod
    def _from_content(cls, state: State) -> Self:
        summary = cls(state["title"])
        summary.tables = [pd.DataFrame(**table) for table in state["tables"]]
        summary.settings, summary.extra_txt = state["settings"], state["extra_txt"]
        return summary


def _text(value: Any, float_format: str) -> str:
    return Number(float_format % value, value) if isinstance(value, float) else str(value)


def _grid(table: pd.DataFrame, index: bool, header: bool, float_format: str, align: str) -> Grid:
    start = 0 if index else 1
    rows = [
        [str(label), *(_text(x, float_format) for x in row)][start:]
        for label, *row in table.itertuples()
    ]
    names = ["", *(str(name) if header else "" for name in table.columns)][start:]
    left = frozenset(range(0, len(names), 2) if align == "l" else ())
    return Grid(names, rows, 1, left, WHOLE)
