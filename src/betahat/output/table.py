"""The one table mechanism: full-precision numbers, and how they are shown."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from betahat import registry
from betahat.errors import DataError, suggestion
from betahat.output import text, web
from betahat.output.document import (
    Alert,
    Block,
    Count,
    Excerpt,
    Grid,
    Line,
    Negligible,
    Number,
    Phrase,
    PValue,
    Stars,
)
from betahat.output.files import PathLike
from betahat.output.look import Look, grid_of
from betahat.output.style import MaxRows, Style, for_readers, require_labels, shortened, styled

_OUR_SPELLING = {
    "tables": "to_frame()", "as_text": "str(table)", "as_html": "to_html()",
    "as_latex": "to_latex()", "as_csv": 'save("table.csv")',
}  # fmt: skip
_UNCHANGED: Any = ...


def notes(*texts: str | None) -> list[Block]:
    return [Line(note, "note") for note in texts if note]


class Table:
    """A result that prints as R's do, renders in Jupyter, and gives up its numbers.

    betahat's functions return tables; users do not construct them. ``table["name"]`` is a column
    of `to_frame`, `format` changes how the table looks, and `save` writes it to a file.

    Notes
    -----
    What is shown differs from `to_frame`, which stays exact, in these ways.

    - Names lose the backticks of a formula, except in the call and in advice that is code, and a
      level such as 0.30000000000000004 reads 0.3. Labels that would then be alike stay as they are.
    - An estimate prints as zero if it is below 1e-11 of its standard error or, where it has no
      error, below 1e-14 of the largest estimate. A p-value never prints as zero.
    - Text is at most 100 characters wide: long labels wrap, and further columns continue below. Of
      more than 24 columns, the screen shows the first 12.
    - Of more than 60 rows (120 in ``summary()`` and ``model_table``), the screen shows 30.
    - ``influence()``, ``fixed_effects()`` and ``collinearity()`` of more than six columns show a
      digest, on screen and in files, whatever ``max_rows`` is. Their CSV files have everything.

    Examples
    --------
    >>> import betahat as bh
    >>> table = bh.aov("weight ~ group", bh.datasets.load("plant_growth")).cell_means()
    >>> table["mean"].round(2).to_dict()
    {'ctrl': 5.03, 'trt1': 4.66, 'trt2': 5.53}
    """

    _style = Style()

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
        blocks = styled(shortened(self._blocks(), self._style.max_rows), self._style)
        return list(map(for_readers, blocks))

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
        max_rows: MaxRows = _UNCHANGED,
    ) -> Self:
        """The same table with another look, on screen and in files. `to_frame` does not change.

        Parameters
        ----------
        digits : int, optional
            Significant digits of each number. Digits before the point are never dropped.
        decimals : int, optional
            Places after the point, in place of ``digits``. p-values get at least 3, and a smaller
            one reads ``< 0.001``. Counts stay whole under either option.
        stars : bool
            False leaves out the significance stars and their legend.
        caption : str, optional
            Goes above the table, in place of its title.
        rename : dict, optional
            New labels for rows and headings, by their old ones. A name or level is also replaced
            within a label: ``{"g": "Diet"}`` turns ``g[T.b]:x`` into ``Diet[T.b]:x``, and ``C(g)``
            into ``C(Diet)``. A column's name needs no backticks. Titles, formulas and notes stay
            as they are. It is an error only if none of the names is in the table.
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

        Notes
        -----
        A write-protected file is a ``PermissionError``, and a failure leaves the old file whole.

        In Word the header repeats on each page, and the page is turned if the table is wide. Excel
        stores the numbers unrounded and displays them as printed; labels are text, even ``=A1`` or
        ``007``. For LaTeX see `to_latex`.

        A CSV file is UTF-8 and has every row, but no title, stars or notes. Its numbers are at
        full precision unless ``digits`` or ``decimals`` is given, and ``decimals`` leaves p-values
        unrounded. A label that a spreadsheet would take for a formula, such as ``=A1`` or
        ``-1 - 1``, gets an apostrophe before it.

        Examples
        --------
        >>> import betahat as bh
        >>> table = bh.aov("weight ~ group", bh.datasets.load("plant_growth")).cell_means()
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.save(path := pathlib.Path(folder, "means.csv"), decimals=1)
        ...     print(path.read_text(), end="")
        group,count,mean,std
        ctrl,10,5.0,0.6
        trt1,10,4.7,0.8
        trt2,10,5.5,0.4
        """
        from betahat.output.export import export

        table = self._for_export(options)
        export(path, table._shown, self.to_frame(), table._style)

    def to_frame(self) -> pd.DataFrame:
        """The numbers at full precision, with snake_case column names.

        Examples
        --------
        >>> import betahat as bh
        >>> table = bh.aov("weight ~ group", bh.datasets.load("plant_growth")).cell_means()
        >>> table.to_frame().round(2).loc["ctrl"].to_dict()
        {'count': 10.0, 'mean': 5.03, 'std': 0.58}
        """
        return self._frame.copy()

    def to_markdown(self, **options: Any) -> str:
        """The whole table as GitHub-flavoured Markdown. The options are those of `format`.

        Examples
        --------
        >>> import betahat as bh
        >>> table = bh.aov("weight ~ group", bh.datasets.load("plant_growth")).cell_means()
        >>> print(table.to_markdown(decimals=1, caption="Yield"))
        **Yield**
        <BLANKLINE>
        |      | Count | Mean |  SD |
        | :--- | ----: | ---: | --: |
        | ctrl |    10 |  5.0 | 0.6 |
        | trt1 |    10 |  4.7 | 0.8 |
        | trt2 |    10 |  5.5 | 0.4 |
        """
        return text.as_markdown(self._for_export(options)._shown())

    def to_latex(self, **options: Any) -> str:
        r"""The whole table as LaTeX that needs no packages. The options are those of `format`.

        Notes
        -----
        With a caption it is a numbered ``table``. One that is longer than a page does not float,
        and continues over the pages with its header. A wide table gets smaller type, and long
        labels wrap.

        Under pdflatex, accented Latin letters, Greek letters and signs such as ≥, −, µ and ² print
        as they should. Other scripts print under XeLaTeX or LuaLaTeX with a font that has them, or
        if the document sets them up. Otherwise each character prints as its code: ``[U+C11C]``.

        Examples
        --------
        >>> import betahat as bh
        >>> table = bh.aov("weight ~ group", bh.datasets.load("plant_growth")).cell_means()
        >>> [line for line in table.to_latex(decimals=1).splitlines() if "ctrl" in line]
        ['ctrl & 10 & 5.0 & 0.6 \\\\']
        """
        from betahat.output.latex import as_latex

        return as_latex(self._for_export(options)._shown())

    def to_html(self, **options: Any) -> str:
        """The whole table as an HTML fragment. The options are those of `format`.

        Examples
        --------
        >>> import betahat as bh
        >>> table = bh.aov("weight ~ group", bh.datasets.load("plant_growth")).cell_means()
        >>> page = f"<h1>Results</h1>{table.to_html(digits=3)}"
        >>> page.count("<tr>")
        4
        """
        return web.as_html(self._for_export(options)._shown())

    def __getitem__(self, column: str) -> "pd.Series[Any]":
        frame = self._frame
        if isinstance(column, str) and column not in frame:
            names = list(map(str, frame.columns))
            raise KeyError(f"The table has no column {column!r}. {suggestion(column, names)}")
        return frame[column].copy()

    __iter__ = None  # or Python would iterate by calling __getitem__ with integers

    def __repr__(self) -> str:
        return text.as_text(self._shown())

    def _repr_html_(self) -> str:
        return web.as_html(self._shown())

    def __reduce__(self) -> Any:
        if (name := registry.name_of(type(self))) is None:  # a user's subclass
            return super().__reduce__()
        return registry.unpickler(), ({"format": name},), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return plain_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(attributes_of(state))

    if not TYPE_CHECKING:  # a type checker would take every name for valid

        def __getattr__(self, name: str) -> Any:
            if name in _OUR_SPELLING:
                raise AttributeError(
                    f"A betahat table has no {name!r}: use {_OUR_SPELLING[name]}. For a "
                    "statsmodels script, write 'import betahat.compat as smf'."
                )
            return object.__getattribute__(self, name)


# Lines, grids and options as plain lists, so that a table's pickle names none of their classes.


_VERSION = 1
_TOO_NEW = "This table was pickled by a later version of betahat. Upgrade to open it."
# These names are part of the format.
_CLASSES: dict[str, Any] = {
    "line": Line, "grid": Grid, "excerpt": Excerpt, "look": Look, "style": Style,
    "number": Number, "p value": PValue, "count": Count,
    "negligible": Negligible, "stars": Stars, "alert": Alert,
    "phrase": Phrase,
}  # fmt: skip
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_TAG = "report class"


def plain_state(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"version": _VERSION, "attributes": _encode(attributes)}


def attributes_of(state: dict[str, Any]) -> dict[str, Any]:
    if state.keys() != {"version", "attributes"}:  # the first release pickled them as they were
        return state
    if state["version"] > _VERSION:
        raise DataError(_TOO_NEW)
    attributes: dict[str, Any] = _decode(state["attributes"])
    return attributes


def _encode(value: Any) -> Any:
    kind = type(value)
    if kind in _NAMES:
        return {_TAG: _NAMES[kind], "fields": _encode(list(value.__getnewargs__()))}
    if kind in (list, tuple):
        return kind(map(_encode, value))
    if kind is dict:
        return {key: _encode(item) for key, item in value.items()}
    return value


def _decode(value: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(_decode, value))
    if kind is not dict:
        return value
    if value.keys() == {_TAG, "fields"}:
        return _CLASSES[value[_TAG]](*_decode(value["fields"]))
    return {key: _decode(item) for key, item in value.items()}
