"""Our tables, with the exports and the look in plain text that statsmodels' have."""

import csv
import io
import re
from typing import Self

from betahat.compat.pickling import Pickled
from betahat.report import text
from betahat.report.document import Grid, Line, display_width, visible
from betahat.report.style import Style
from betahat.report.table import Table
from betahat.storage.sections import State

_WIDTH = 78
_HEADINGS = re.compile(r"<thead><tr><th(.*?)</th>(.*?)</thead>\n<tbody>", re.DOTALL)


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
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for block in self._shown():
            if isinstance(block, Line):
                writer.writerow([block.text])
            else:
                writer.writerows([block.header, *block.rows] if any(block.header) else block.rows)
        return out.getvalue().rstrip("\n")

    def __repr__(self) -> str:
        """Between rules, and never wrapped, since scripts search the text for names."""
        blocks = self._shown()
        grids = {place: _texts(b) for place, b in enumerate(blocks) if isinstance(b, Grid)}
        width = max([_WIDTH, *(sum(sizes) + 2 * len(sizes) - 2 for _, sizes in grids.values())])
        lines: list[str] = []
        for place, block in enumerate(blocks):
            if isinstance(block, Grid):
                lines += [] if place - 1 in grids else ["=" * width]
                lines += [*_spread(block, *grids[place], width), "=" * width]
            elif block.role in ("title", "caption"):
                lines.append(visible(block.text).center(width).rstrip())
            else:
                lines += [""] if place - 1 in grids else []
                lines.append(text.as_text([block]))
        return "\n".join(lines)


def _texts(grid: Grid) -> tuple[list[list[str]], list[int]]:
    """The rows, after any header, and the width that each column needs."""
    rows = [list(map(visible, row)) for row in (grid.header, *grid.rows)]
    sizes = [max(map(display_width, column)) for column in zip(*rows)]
    return (rows if any(grid.header) else rows[1:]), sizes


def _spread(grid: Grid, rows: list[list[str]], sizes: list[int], width: int) -> list[str]:
    """Lines of that width, whose spare room is shared among the columns that align right."""
    right = [column for column in range(len(sizes)) if not grid.is_left(column)]
    spare = width - sum(sizes) - 2 * (len(sizes) - 1)
    for turn in range(spare if right else 0):
        sizes[right[turn % len(right)]] += 1
    lines = []
    for row in rows:
        gaps = (" " * (size - display_width(cell)) for cell, size in zip(row, sizes))
        cells = (
            cell + gap if grid.is_left(column) else gap + cell
            for column, (cell, gap) in enumerate(zip(row, gaps))
        )
        lines.append("  ".join(cells).rstrip())
    return [lines[0], "-" * width, *lines[1:]] if any(grid.header) else lines
