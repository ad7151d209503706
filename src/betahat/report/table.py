"""The one table mechanism: full-precision numbers, and how they are shown."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from betahat.report import document, numbers
from betahat.report.document import Block, Excerpt, Grid, Line

HEADINGS = {
    "estimate": "Estimate", "std_error": "Std. Error", "statistic": "t value",
    "p_value": "Pr(>|t|)", "lower": "Lower", "upper": "Upper", "df": "Df", "sum_sq": "Sum Sq",
    "mean_sq": "Mean Sq", "df_resid": "Res.Df", "ssr": "RSS", "df_num": "Num Df",
    "df_denom": "Den Df", "eta_sq": "Eta Sq", "partial_eta_sq": "Partial", "omega_sq": "Omega Sq",
}  # fmt: skip
F_HEADINGS = {"statistic": "F value", "p_value": "Pr(>F)"}
_ON_ONE_SCALE = ("estimate", "std_error", "lower", "upper")
_DECIMALS = {"statistic": 3, "eta_sq": 3, "partial_eta_sq": 3, "omega_sq": 3}


class Look(NamedTuple):
    """How a frame is shown.

    ``columns`` picks and orders the columns. ``cells`` replaces a column's formatted text, and
    ``blank`` is the text for NaN. A ``p_value`` column gets stars.
    ``verbatim`` is for columns that users named: no name then has a heading or format of its own.
    """

    columns: Sequence[str] | None = None
    headings: Mapping[str, str] = {}
    cells: Mapping[str, Sequence[str]] = {}
    blank: str = "NaN"
    verbatim: bool = False
    excerpt: Excerpt = Excerpt()


def format_cells(frame: pd.DataFrame) -> dict[str, list[str]]:
    """Each column as text, formatted by what its name says it holds."""
    cells: dict[str, list[str]] = {}
    shared = [name for name in _ON_ONE_SCALE if name in frame]
    if shared:
        values = frame[shared].to_numpy(dtype=float, copy=True)
        if "estimate" in frame and "std_error" in frame:  # rounding must not set the decimals
            values[abs(values[:, 0]) < 1e-11 * values[:, 1], 0] = 0.0
        texts = numbers.format_together(values.T.ravel().tolist())
        cells = {
            name: texts[i * len(frame) : (i + 1) * len(frame)] for i, name in enumerate(shared)
        }
    for name in frame.columns:
        column = frame[name]
        if name in cells:
            continue
        if column.dtype.kind != "f":
            cells[name] = [_text(value) for value in column]
        elif name == "p_value":
            cells[name] = numbers.format_p_values(column)
        elif name in _DECIMALS:
            cells[name] = numbers.format_rounded(column, _DECIMALS[name])
        else:
            cells[name] = numbers.format_column(numbers.zapped(column), 5)
    return cells


def _text(value: Any) -> str:
    return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def grid_of(frame: pd.DataFrame, look: Look = Look()) -> list[Block]:  # noqa: B008
    """A frame as a grid, followed by the legend if it has stars."""
    shown = frame if look.columns is None else frame[list(look.columns)]
    if look.verbatim:
        look = look._replace(headings={f"#{i}": str(name) for i, name in enumerate(shown.columns)})
        shown = shown.set_axis(list(look.headings), axis=1)
    cells = format_cells(shown) | dict(look.cells)
    depth = frame.index.nlevels
    header = [str(name) if depth > 1 and name is not None else "" for name in frame.index.names]
    columns = [list(map(str, frame.index.get_level_values(level))) for level in range(depth)]
    if look.verbatim and frame.index.dtype.kind == "f":
        columns = [[numbers.format_number(value) for value in frame.index]]
    left: set[int] = set()
    legend: list[Block] = []
    for name, dtype in shown.dtypes.items():
        key: Any = name
        if dtype.kind == "O":
            left.add(len(header))
        header.append(look.headings.get(key, HEADINGS.get(key, str(key))))
        columns.append(numbers.blank_nan(cells[key], look.blank))
        if name == "p_value" and (shown[key] < 0.1).any():
            left.add(len(header))
            header.append("")
            columns.append([numbers.stars(p) for p in shown[key]])
            legend = [Line("---"), Line(numbers.LEGEND, "note")]
    return [Grid(header, list(zip(*columns)), depth, frozenset(left), look.excerpt), *legend]


def notes(*texts: str | None) -> list[Block]:
    return [Line(text, "note") for text in texts if text]


class Table:
    """A result that prints as R's do, renders in Jupyter, and gives up its numbers.

    betahat's functions return tables; users do not construct them. ``table["name"]`` is a column
    of `to_frame`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        before: Sequence[Block] = (),
        after: Sequence[Block] = (),
        look: Look | None = Look(),  # noqa: B008
    ) -> None:
        # With no look the frame is not shown, and the blocks are all there is to see.
        self._frame, self._before, self._after, self._look = frame, before, after, look

    def _blocks(self) -> list[Block]:
        grid = [] if self._look is None else grid_of(self._frame, self._look)
        return [*self._before, *grid, *self._after]

    def to_frame(self) -> pd.DataFrame:
        """The numbers at full precision, with snake_case column names."""
        return self._frame.copy()

    def to_markdown(self) -> str:
        """The table as GitHub-flavoured Markdown."""
        return document.as_markdown(self._blocks())

    def to_latex(self) -> str:
        """The table as a LaTeX fragment that needs no packages."""
        return document.as_latex(self._blocks())

    def to_html(self) -> str:
        """The table as an HTML fragment, as Jupyter shows it."""
        return document.as_html(self._blocks())

    def __getitem__(self, column: str) -> "pd.Series[Any]":
        return self._frame[column].copy()

    __iter__ = None  # or Python would iterate by calling __getitem__ with integers

    def __repr__(self) -> str:
        return document.as_text(self._blocks())

    def _repr_html_(self) -> str:
        return self.to_html()
