"""A frame of numbers as a grid of text, each column formatted by what its name says it holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.output import numbers
from betahat.output.document import DIVIDER, Block, Excerpt, Grid, Line
from betahat.output.style import MaxRows, announced, rows_shown

HEADINGS = {
    "estimate": "Estimate", "std_error": "Std. Error", "statistic": "t value",
    "p_value": "Pr(>|t|)", "lower": "Lower", "upper": "Upper", "df": "Df", "sum_sq": "Sum Sq",
    "mean_sq": "Mean Sq", "df_resid": "Res.Df", "ssr": "RSS", "df_num": "Num Df",
    "df_denom": "Den Df", "eta_sq": "Eta Sq", "partial_eta_sq": "Partial", "omega_sq": "Omega Sq",
}  # fmt: skip
F_HEADINGS = {"statistic": "F value", "p_value": "Pr(>F)"}
_ON_ONE_SCALE = ("estimate", "std_error", "lower", "upper")
# What tells rounding from a small value.
_SPREADS = {"estimate": "std_error", "mean": "std", "sum_sq": "ssr"}
_COUNTS = ("df", "df_num", "df_denom", "df_resid", "count", "nobs")
_DECIMALS = {"statistic": 3, "eta_sq": 3, "partial_eta_sq": 3, "omega_sq": 3}


class Look(NamedTuple):
    """How a frame is shown. Released pickles give the fields by position, so new ones go last."""

    # Those to show, in order; by default all. A `p_value` column gets stars.
    columns: Sequence[str] | None = None
    headings: Mapping[str, str] = {}  # by column, where the usual heading will not do
    cells: Mapping[str, Sequence[str]] = {}  # by column, where the usual format will not do
    blank: str = "NaN"  # the text for NaN
    # For columns that users named: no name then has a heading or format of its own.
    verbatim: bool = False
    excerpt: Excerpt = Excerpt()


def format_cells(frame: pd.DataFrame) -> dict[str, list[str]]:
    cells: dict[str, list[str]] = {}
    shared = [name for name in _ON_ONE_SCALE if name in frame]
    if shared:
        exact = frame[shared].to_numpy(dtype=float).T
        values = exact.copy()
        if "estimate" in frame:  # rounding must not set the decimals
            # The limits of an estimate without error are that estimate.
            values = np.where(exact == exact[0], _without_noise(frame, "estimate"), exact)
        texts = numbers.format_together(values.ravel().tolist())
        texts = numbers.with_values(texts, exact.ravel().tolist())
        cells = {
            name: texts[i * len(frame) : (i + 1) * len(frame)] for i, name in enumerate(shared)
        }
    for name in frame.columns:
        if name in cells:
            continue
        column = frame[name]
        if column.dtype.kind != "f":
            cells[name] = [text_of(value) for value in column]
        elif is_p_value(name):
            cells[name] = numbers.format_p_values(column)
        elif name in _COUNTS and (column.dropna() == column.dropna().round()).all():
            cells[name] = list(map(numbers.format_count, column))
        elif name in _DECIMALS:
            cells[name] = numbers.format_rounded(column, _DECIMALS[name])
        else:
            texts = numbers.format_column(_without_noise(frame, name), 5)
            cells[name] = numbers.with_values(texts, column)
    return cells


def _without_noise(frame: pd.DataFrame, name: str) -> list[float]:
    spread = _SPREADS.get(name)
    errors = frame[spread] if spread in frame else np.zeros(len(frame))
    return numbers.without_noise(frame[name].astype(float), np.asarray(errors, dtype=float))


def is_p_value(name: Any) -> bool:
    """Whether a column has p-values, as ``p_value`` and ``p_value_gg`` do."""
    return "p_value" in str(name)


def text_of(value: Any) -> str:
    return " + ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def grid_of(
    frame: pd.DataFrame,
    look: Look = Look(),  # noqa: B008
    max_rows: MaxRows = None,
) -> list[Block]:
    """A frame as a grid, followed by the legend if it has stars."""
    places = rows_shown(look.excerpt, len(frame), max_rows)
    if places is not None:  # only the rows that are shown are formatted
        given = {name: [texts[place] for place in places] for name, texts in look.cells.items()}
        grid, legend = _grid(frame.iloc[places], look._replace(cells=given))
        return [*announced(grid, places, len(frame), max_rows), *legend]
    grid, legend = _grid(frame, look)
    return [grid, *legend]


def _grid(frame: pd.DataFrame, look: Look) -> tuple[Grid, list[Line]]:
    shown = frame if look.columns is None else frame[list(look.columns)]
    if look.verbatim:
        look = look._replace(headings={f"#{i}": str(name) for i, name in enumerate(shown.columns)})
        shown = shown.set_axis(list(look.headings), axis=1)
    complete = all(name in look.cells for name in shown.columns)
    cells = ({} if complete else format_cells(shown)) | dict(look.cells)
    depth = frame.index.nlevels
    header = [str(name) if depth > 1 and name is not None else "" for name in frame.index.names]
    columns = [list(map(str, frame.index.get_level_values(level))) for level in range(depth)]
    if look.verbatim and frame.index.dtype.kind == "f":
        columns = [[numbers.format_number(value) for value in frame.index]]
    left: set[int] = set()
    legend: list[Line] = []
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
            legend = [DIVIDER, Line(numbers.LEGEND, "note")]
    return Grid(header, list(zip(*columns)), depth, frozenset(left), look.excerpt), legend
