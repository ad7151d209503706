"""The one table mechanism: full-precision numbers, and how they are shown."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from betahat.errors import DataError
from betahat.report import excerpts, latex, plain, saving, text, web
from betahat.report.document import Block, Line
from betahat.report.look import F_HEADINGS, HEADINGS, Look, format_cells, grid_of
from betahat.report.style import Style, require_labels, styled
from betahat.writing import PathLike

# Released pickles look for Look in this module.
__all__ = ["F_HEADINGS", "HEADINGS", "Look", "Table", "format_cells", "grid_of", "notes"]

_OUR_SPELLING = {
    "tables": "to_frame()", "as_text": "str(table)", "as_html": "to_html()",
    "as_latex": "to_latex()", "as_csv": 'save("table.csv")',
}  # fmt: skip
_UNCHANGED: Any = ...
FORMAT = "betahat-table"
# Pickles know a class of table by its kind, so a kind never changes and a class may.
_KINDS: dict[type["Table"], str] = {}


def notes(*texts: str | None) -> list[Block]:
    return [Line(note, "note") for note in texts if note]


class Table:
    """A result that prints as R's do, renders in Jupyter, and gives up its numbers.

    betahat's functions return tables; users do not construct them. ``table["name"]`` is a column
    of `to_frame`, `format` changes how the table looks, and `save` writes it to a file.
    """

    _style = Style()

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            _KINDS[cls] = kind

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
        look = self._look
        grid = [] if look is None else grid_of(self._frame, look, self._style.max_rows)
        return [*self._before, *grid, *self._after]

    def _shown(self) -> list[Block]:
        """The blocks, shortened and with the user's options."""
        return styled(excerpts.shortened(self._blocks(), self._style.max_rows), self._style)

    def _with_style(self, style: Style) -> Self:
        table = object.__new__(type(self))
        vars(table).update(vars(self), _style=style)
        return table

    def _with_options(self, options: Mapping[str, Any]) -> Self:
        style = self._style.updated(options)
        if options.get("rename") is not None:
            whole = self._with_style(Style(max_rows=None))
            require_labels(whole._blocks(), Style().updated(options).rename)
        return self._with_style(style)

    def _for_export(self, options: Mapping[str, Any]) -> Self:
        table = self._with_options(options)
        if table._style.max_rows == "auto":
            table._style = table._style._replace(max_rows=None)
        return table

    def format(
        self,
        *,
        digits: int | None = _UNCHANGED,
        decimals: int | None = _UNCHANGED,
        stars: bool = _UNCHANGED,
        caption: str | None = _UNCHANGED,
        rename: Mapping[Any, str] | None = _UNCHANGED,
        max_rows: excerpts.MaxRows = _UNCHANGED,
    ) -> Self:
        """The same table with another look, on screen and in files. `to_frame` does not change.

        Parameters
        ----------
        digits : int, optional
            Significant digits of each number. Digits before the point are never dropped.
        decimals : int, optional
            Places after the point, in place of ``digits``. p-values get at least 3.
        stars : bool
            False leaves out the significance stars and their legend.
        caption : str, optional
            Goes above the table, in place of its title.
        rename : dict, optional
            New labels for rows and headings, by their old ones. A name or level is also replaced
            within an interaction or a comparison.
        max_rows : int, None or "auto"
            None shows every row and column. "auto", the default, shortens a long table on screen
            but not in files.

        Returns
        -------
        Table
            Options that are not given stay as they were.

        Examples
        --------
        >>> import betahat as bh
        >>> fit = bh.aov("weight ~ group", bh.datasets.load("plant_growth"))
        >>> fit.cell_means().format(decimals=1, caption="Yield", rename={"ctrl": "Control"})
        Yield
        <BLANKLINE>
                Count Mean  SD
        Control    10  5.0 0.6
        trt1       10  4.7 0.8
        trt2       10  5.5 0.4
        """
        given = zip(Style._fields, (digits, decimals, stars, caption, rename, max_rows))
        return self._with_options({name: value for name, value in given if value is not _UNCHANGED})

    def save(self, path: PathLike, **options: Any) -> None:
        """Write the whole table to a file, replacing any of that name.

        Parameters
        ----------
        path : str or path
            Its extension chooses the format: .docx, .xlsx, .html, .md, .tex or .csv. Word and Excel
            need the extra ``office``. A CSV file holds `to_frame`, and the others what is printed.
        **options
            As in `format`.
        """
        table = self._for_export(options)
        saving.save(path, table._shown, self.to_frame(), table._style)

    def to_frame(self) -> pd.DataFrame:
        """The numbers at full precision, with snake_case column names."""
        return self._frame.copy()

    def to_markdown(self, **options: Any) -> str:
        """The whole table as GitHub-flavoured Markdown. The options are those of `format`."""
        return text.as_markdown(self._for_export(options)._shown())

    def to_latex(self, **options: Any) -> str:
        """The whole table as LaTeX that needs no packages. The options are those of `format`."""
        return latex.as_latex(self._for_export(options)._shown())

    def to_html(self, **options: Any) -> str:
        """The whole table as an HTML fragment. The options are those of `format`."""
        return web.as_html(self._for_export(options)._shown())

    def __getitem__(self, column: str) -> "pd.Series[Any]":
        return self._frame[column].copy()

    __iter__ = None  # or Python would iterate by calling __getitem__ with integers

    def __repr__(self) -> str:
        return text.as_text(self._shown())

    def _repr_html_(self) -> str:
        return web.as_html(self._shown())

    def __reduce__(self) -> Any:
        if type(self) not in _KINDS:  # a user's subclass
            return super().__reduce__()
        heading = {"format": FORMAT, "kind": _KINDS[type(self)]}
        return sys.modules["betahat"]._unpickle, (heading,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return plain.state_of(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(plain.attributes_of(state))

    if not TYPE_CHECKING:  # a type checker would take every name for valid

        def __getattr__(self, name: str) -> Any:
            if name in _OUR_SPELLING:
                raise AttributeError(
                    f"A betahat table has no {name!r}: use {_OUR_SPELLING[name]}. For a "
                    "statsmodels script, write 'import betahat.compat as smf'."
                )
            return object.__getattribute__(self, name)


_KINDS[Table] = "table"


def blank_table(heading: dict[str, Any]) -> Table:
    """A table of the pickled kind, to which pickle then gives its state."""
    for cls, kind in _KINDS.items():
        if kind == heading["kind"]:
            return object.__new__(cls)
    raise DataError(plain.TOO_NEW)
