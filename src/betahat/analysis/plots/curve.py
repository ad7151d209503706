"""The fit along one column of the data, with its confidence and prediction bands."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from betahat.analysis.covariates import value_text
from betahat.analysis.grid import cell_index, cell_labels, find_factors
from betahat.analysis.plots import marks
from betahat.analysis.plots.means import require_few_lines
from betahat.analysis.prediction import errors_of_rows, in_place
from betahat.core.estimate import Estimate
from betahat.core.functions import estimable
from betahat.errors import ModelError, suggestion
from betahat.inputs.data.columns import NUMERIC_KINDS, level_label
from betahat.inputs.data.frame import Frame, frame_of
from betahat.inputs.design.rows import Rows, encode_new
from betahat.numerics.arrays import Array, norms
from betahat.numerics.distributions import t_quantile
from betahat.output import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_STEPS = 200


class _Section:
    """The model along the column ``x``, with the other columns held.

    Numeric ones are at their means, and those behind factors at their commonest combination.
    """

    def __init__(self, model: Estimate, x: Any, by: str | None) -> None:
        model.require_unabsorbed("The plot of the fit", "See plot('added_variable').")
        self.model, self.rows, design = model, model.rows("This plot"), model.design
        reads = {name: variable.spec.all_columns() for name, variable in design.inputs.items()}
        for name, variable in design.inputs.items():
            if variable.reads_other_rows or not reads[name]:
                raise ModelError(
                    f"{name} cannot be computed for new rows, so there is no curve to draw. Make "
                    "it a column of the data, or see plot('added_variable')."
                )
        columns = {
            name: self.rows.frame.column(name) for sources in reads.values() for name in sources
        }
        self.numeric = {
            name: self.rows.pick(column.values)
            for name, column in columns.items()
            if column.kind in NUMERIC_KINDS
            and any(name in sources and not design.levels(v) for v, sources in reads.items())
        }
        self.kinds = {name: column.kind for name, column in columns.items()}
        self.x = self._choose(x, reads)
        self.by = find_factors(design, by)
        self.by_columns = {name for factor in self.by for name in reads[factor]}
        if len(self.by) > 1 or self.x in self.by_columns:
            raise ModelError(f"by= must be one factor, and not one made from {self.x!r}.")
        self.held = [name for name in columns if name != self.x and name not in self.by_columns]
        self.usual = self._commonest()

    def _choose(self, x: Any, reads: dict[str, tuple[str, ...]]) -> str:
        choices = [name for name, values in self.numeric.items() if values.ndim == 1]
        if not choices:
            raise ModelError(
                "This plot needs a numeric predictor. For factors see plot('marginal_means')."
            )
        name = choices[0] if x is None else str(x)
        if name not in choices and len(reads.get(name, ())) == 1:
            name = reads[name][0]
        if name not in choices:
            raise ModelError(
                f"x={x!r} is not a numeric column of the model. {suggestion(name, choices)}"
            )
        return name

    def _commonest(self) -> int:
        """A row with the commonest combination of the held factors."""
        cells = np.zeros(self.rows.size, dtype=np.intp)
        for name, size in self.model.design.layout.factors.items():
            if name not in self.by:
                cells = pd.factorize(cells * size + self.rows.values[name])[0]
        return int(np.argmax(cells == np.bincount(cells, self.rows.freq_weights).argmax()))

    def zone(self, name: str) -> Any:
        """A column's time zone, if it has one. Its numbers count from 1970 in UTC."""
        return getattr(self.rows.frame.raw(name), "tz", None)

    def held_values(self) -> str:
        """Where each of the other columns stands."""
        row = self._table(self.numeric[self.x][:1], np.zeros(1, dtype=np.intp))
        values = []
        for name in self.held:
            if name not in self.numeric:
                values.append(level_label(row.raw(name)[0]))
            elif self.numeric[name].ndim > 1:
                values.append("its means")
            else:
                value = value_text(row.column(name).values[0], self.kinds[name])
                values.append(value if self.zone(name) is None else f"{value} UTC")
        # No-break spaces keep a name on the line of its value.
        pairs = (
            f"{n}\xa0=\xa0{v}"
            for n, v in zip(*(map(canvas.plain, texts) for texts in (self.held, values)))
        )
        return ", ".join(pairs)

    def at(self, x: Array, examples: Array) -> Rows:
        return encode_new(self.model.design, self._table(x, examples))

    def _table(self, x: Array, examples: Array) -> Frame:
        """New rows at these values of x, with the levels of ``by`` that the example rows have."""
        rows, arrays = self.rows, []
        for name, kind in self.kinds.items():
            if name in self.numeric and name not in self.by_columns:
                mean = np.average(self.numeric[name], axis=0, weights=rows.freq_weights)
                values = x if name == self.x else np.repeat([mean], len(x), axis=0)
                arrays.append(_as_kind(values, kind))
            else:
                places = examples if name in self.by_columns else np.full(len(x), self.usual)
                arrays.append(
                    rows.frame.raw(name)[
                        places if rows.used_rows is None else rows.used_rows[places]
                    ]
                )
        return frame_of(list(self.kinds), arrays, pd.RangeIndex(len(x)))

    def observed(self) -> Array:
        """Each row's response, moved to where the other columns are held unless there is a link."""
        model, rows = self.model, self.rows
        if not self.held or model.link is not None:
            return rows.values[model.response]
        new = self.at(self.numeric[self.x], np.arange(rows.size))
        residuals = rows.values[model.response] - model.fitted(rows)
        return np.asarray(in_place(new, new, model.linear_predictor(new))[0] + residuals)

    def curve(self, members: Array, alpha: float) -> tuple[Array, ...]:
        """Over the range of some rows: x, the estimates, their errors, and the t quantiles."""
        model, seen = self.model, self.numeric[self.x][members]
        grid = np.linspace(seen.min(), seen.max(), _STEPS)
        new = self.at(grid, np.full(_STEPS, members[0]))
        values, (errors, df) = model.linear_predictor(new), errors_of_rows(model, new)
        for part, block in model.column_blocks(new):
            values[part][~estimable(model.solution, block)] = np.nan
        found = (values, errors, np.broadcast_to(t_quantile(alpha / 2, df), new.size))
        return grid, *(in_place(new, new, series)[0] for series in found)


def _as_kind(days: Array, kind: str) -> Array:
    if kind == "number":
        return days
    return (days * 86_400e6).round().astype("i8").astype("M8[us]" if kind == "date" else "m8[us]")


def _new_error(model: Estimate, rows: Rows) -> float:
    """The standard deviation of one new observation of the mean weight."""
    weights = rows.weights if rows.whitener is None else norms(rows.whitener, axis=1) ** -2.0
    return (model.observation_sd() or 0.0) / (
        1 if weights is None else np.average(weights, weights=rows.freq_weights) ** 0.5
    )


def _means(model: Estimate, values: Array, margins: Array) -> Array:
    """The estimates, the lower limits and the upper, on the response's scale."""
    columns = {"estimate": values, "lower": values - margins, "upper": values + margins}
    frame = pd.DataFrame(columns | {"std_error": margins})
    return np.asarray((frame if model.link is None else model.link.means(frame))[list(columns)]).T


def plot(model: Estimate, x: Any, by: str | None, alpha: float, ax: "Axes | None") -> "Figure":
    section = _Section(model, x, by)
    rows, name = section.rows, section.x
    levels = cell_labels(cell_index(model.design, section.by)) if section.by else [""]
    require_few_lines(len(levels))
    codes = rows.values[section.by[0]] if section.by else np.zeros(rows.size)
    groups = {n: own for n in range(len(levels)) if len(own := np.flatnonzero(codes == n))}
    curves = {number: section.curve(members, alpha) for number, members in groups.items()}
    drawn = [number for number, curve in curves.items() if np.isfinite(curve[1]).sum() > 1]
    if not drawn:
        raise ModelError(
            f"The model cannot estimate how {name} acts alone, as it is confounded with other "
            "columns. Drop the aliased terms."
        )
    observed = section.observed()
    figure, ax = canvas.single(ax, (6.2, 4.6))
    many, banded = rows.size > marks.MOST_POINTS, len(drawn) <= canvas.MOST_BANDS
    bands = ("confidence",) if model.observation_sd() is None else ("confidence", "prediction")
    handles: list[Any] = []
    if many and section.by:  # drawn by level, the last would hide the rest
        marks.points(ax, section.numeric[name], observed, "0.8")
    for number in drawn:
        (grid, values, errors, quantile), members = curves[number], groups[number]
        style = canvas.line_style(number) if section.by else {"color": canvas.TREND}
        colour = style["color"]
        if not (many and section.by):
            shade = colour if section.by else None
            marks.points(ax, section.numeric[name][members], observed[members], shade)
        if banded:
            inner, outer = quantile * errors, quantile * np.hypot(errors, _new_error(model, rows))
            ax.fill_between(grid, *_means(model, values, inner)[1:], color=colour, alpha=0.2, lw=0)
            if "prediction" in bands:
                limits = np.column_stack([values - outer, values + outer])
                ax.plot(grid, limits, color=colour, linewidth=1, linestyle=":")
        handles += ax.plot(grid, _means(model, values, errors)[0], **style)
    texts = canvas.legend_texts([levels[number] for number in drawn]) if section.by else ["Fit"]
    if banded and model.df_resid:
        weighted = "" if model.totals.weighting == "none" else "\nat the mean weight"
        key = canvas.GUIDE if section.by else canvas.TREND
        handles += ax.fill([], [], color=key, alpha=0.2, lw=0)
        texts += [f"{canvas.percent(alpha)} {kind}" for kind in bands]
        if "prediction" in bands:
            handles += ax.plot([], [], color=key, linewidth=1, linestyle=":")
            texts[-1] += weighted
    canvas.legend(ax, handles, texts, ":".join(section.by))
    if section.kinds[name] == "date":
        canvas.as_dates(ax, section.zone(name))
    unit = " (days)" if section.kinds[name] == "duration" else ""
    response = model.response if model.link is None else model.link.response
    axes = canvas.plain(name, 80) + unit, canvas.plain(response, 80)
    title = "The fit" if banded else "The fit, without bands"
    if section.held:
        points = "partial residuals" if model.link is None else "the rows as observed"
        start = f"{title}, with {points}\nHeld: "
        canvas.headline(ax, start, section.held_values(), "at the values below", *axes)
    else:
        canvas.describe(ax, title, *axes)
    return figure
