"""Fractions and unreplicated factorials: which effects are aliased, and which stand out.

An *effect* is the product of its variables' contrasts, whatever coding the fit used. A variable
with two values has the contrast -1 for low and +1 for high.
"""

import math
from collections.abc import Iterable
from itertools import combinations
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import helmert

from betahat import limits
from betahat.analysis.plots import marks
from betahat.analysis.tests import t_frame
from betahat.core.estimate import Estimate
from betahat.errors import BetahatError, LimitError, ModelError, listing, plural, warn
from betahat.inputs.data.columns import level_label
from betahat.inputs.design import blocks
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import ALL, EPS, Array, nonzero, norm
from betahat.numerics.distributions import t_quantile
from betahat.numerics.rank import dependence
from betahat.output import canvas, numbers
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOLERANCE = 1e-8
# These sort before their opposites, though they name the high level.
_HIGH = ("high", "hi", "h", "+", "+1")


def _low_and_high(levels: tuple[Any, ...]) -> tuple[Any, ...]:
    first, second = levels
    if isinstance(first, Real) and isinstance(second, Real):
        return tuple(sorted(levels))
    return levels[::-1] if str(first).strip().casefold() in _HIGH else levels


def _sharing(design: Design, name: str, others: Iterable[str]) -> list[str]:
    """Those of some variables that read one of this one's columns."""
    columns = set(design.variables[name].spec.all_columns())
    return [other for other in others if columns & set(design.variables[other].spec.all_columns())]


def _leading(design: Design, names: list[str]) -> list[str]:
    """The first variable of each column: x, and not the I(x^2) after it."""
    return [name for place, name in enumerate(names) if not _sharing(design, name, names[:place])]


def _contrasts(design: Design, rows: Rows) -> dict[str, Array]:
    """For each variable, a matrix of the rows by its contrasts. A number spans -1 to 1."""
    coded = {}
    for name in dict.fromkeys(n for term in design.layout.predictors for n in term.variables):
        values, levels = rows.values[name], design.levels(name)
        if len(levels) > 2:
            coded[name] = helmert(len(levels)).T[values]
            continue
        values = values.reshape(rows.size, -1).astype(float)
        if not levels and (sources := _sharing(design, name, coded)):
            # x² is curvature only once x is taken out, unless x was centred.
            others = np.column_stack([np.ones(rows.size), *(coded[n] for n in sources)])
            rest = values - others @ np.linalg.lstsq(others, values, rcond=None)[0]
            values = rest if norm(rest.ravel()) > 1e-12 * norm(values.ravel()) else values
        low, high = values.min(axis=0), values.max(axis=0)
        sign = -1 if levels and _low_and_high(levels) != levels else 1
        coded[name] = sign * ((values - low) - (high - values)) / nonzero(high - low)
    return coded


def _effect(contrasts: dict[str, Array], names: tuple[str, ...]) -> Array:
    columns = contrasts[names[0]]
    for name in names[1:]:
        columns = (columns[:, :, None] * contrasts[name][:, None]).reshape(len(columns), -1)
    return columns


def aliases(model: Estimate, order: int) -> Table:
    """Two effects are aliased if they share a direction: a canonical correlation is 1."""
    if not isinstance(order, Integral) or order < 1:
        raise BetahatError(f"order={order!r} must be a whole number: 2 is for pairs of factors.")
    model.require_unabsorbed("aliases()")
    rows, terms = model.rows("aliases()"), model.design.layout.predictors
    contrasts = _contrasts(model.design, rows)
    scale = np.sqrt(np.ones(rows.size) if rows.freq_weights is None else rows.freq_weights)

    def basis(names: tuple[str, ...]) -> Array:
        """Orthonormal, and orthogonal to the constant. One column keeps its sign."""
        columns = _effect(contrasts, names)
        centered = (columns - np.average(columns, 0, scale**2)) * scale[:, None]
        left, values, right = np.linalg.svd(centered, full_matrices=False)
        return np.asarray(
            (left * np.copysign(1, right[0, 0]))[:, values > _TOLERANCE * norm(scale)]
        )

    fitted = [term for term in terms if np.isin(term.columns, model.r_factor.independent).any()]
    bases = {term.name: basis(term.variables) for term in fitted}
    found: dict[str, list[str]] = {name: [] for name in ("Intercept", *bases)}
    written = {frozenset(term.variables): term.name for term in terms}
    partly, shown = set(), set()
    for names in _candidates(model.design, contrasts, int(order)):
        label, other = written.get(frozenset(names), ":".join(names)), basis(names)
        if not other.size and len(constant := _effect(contrasts, names)[0]) == 1 and constant[0]:
            found["Intercept"].append("-" * int(constant[0] < 0) + label)
            shown.add(label)
        for name in (name for name in bases if name != label):
            cosines = bases[name].T @ other
            largest = norm(cosines.ravel()) if 1 in cosines.shape else _largest(cosines)
            if largest > 1 - _TOLERANCE:
                found[name].append("-" * int(cosines.size == 1 and cosines[0, 0] < 0) + label)
                shown.add(label)
            elif largest > _TOLERANCE and label not in bases:
                partly.add(name)
    if not found["Intercept"]:
        del found["Intercept"]
    frame = pd.DataFrame({"aliases": [", ".join(names) for names in found.values()]}, list(found))
    unexplained = [t.name for t in terms if t.name not in bases and t.name not in shown]
    after = notes(
        "An estimate measures the sum of its effect and the aliases, with their signs."
        if shown
        else f"No effect is wholly aliased with another of order {order} or less.",
        "Partly aliased with effects that were not fitted, and so biased if those are real: "
        f"{listing([name for name in bases if name in partly], 20, quote=False)}."
        if partly
        else None,
        "Also aliased, but of a higher order or with several effects together: "
        f"{listing(unexplained, 20, quote=False)}."
        if unexplained
        else None,
    )
    title = Line(f"Aliases of the fitted effects, up to order {order}", "title")
    return Table(frame, [title], after, Look(headings={"aliases": "Aliased with"}))


def _largest(matrix: Array) -> float:
    return float(np.linalg.svd(matrix, compute_uv=False).max(initial=0.0))


def _candidates(design: Design, contrasts: dict[str, Array], order: int) -> list[tuple[str, ...]]:
    """The effects up to an order. A second variable of a column, as I(x^2), enters no product."""
    # The polynomial's coefficient of degree k counts the columns of order k.
    counts = np.ones(1)
    for columns in contrasts.values():
        counts = np.convolve(counts, [1, columns.shape[1]])[: order + 1]
    if counts.sum() > limits.DESIGN_COLUMNS:
        raise LimitError(
            f"The effects up to order {order} have {counts.sum():,.0f} columns; the limit is "
            f"{limits.DESIGN_COLUMNS:,}. Lower order=."
        )
    first = _leading(design, names := list(contrasts))
    return [e for k in range(1, len(counts)) for e in combinations(first if k > 1 else names, k)]


# Lenth's method (1989). Most effects are taken to be noise, so a trimmed median of their sizes
# estimates the standard error.


def _two_level_effects(model: Estimate, what: str) -> "tuple[pd.Series[float], list[str | None]]":
    """High less low for each term that is not aliased, and remarks."""
    model.require_unabsorbed(what)
    model.require_unrestricted(what)
    design, rows = model.design, model.rows(what)
    contrasts, terms = _contrasts(design, rows), design.layout.predictors
    numeric = (name for name in _leading(design, list(contrasts)) if not design.levels(name))
    middle = [abs(contrasts[name][:, 0]) < _TOLERANCE for name in numeric]
    runs = ~np.all(middle, axis=0) if len(middle) > 1 else np.ones(rows.size, dtype=bool)
    for name, columns in contrasts.items():
        if columns.shape[1] > 1 or (abs(abs(columns[runs]) - 1) > _TOLERANCE).any():
            raise ModelError(
                f"{what} is for factors with two levels, and {name} does not have two. Leave it "
                "out, or use anova() on a formula that leaves df for error. Centre points need "
                "numeric variables, as in bh.ols."
            )
    response = rows.target(model.response)
    effects = (_effect(contrasts, term.variables) for term in terms)
    table = np.column_stack([np.ones(rows.size), *effects, response - response.mean()])
    counts = 1.0 if rows.freq_weights is None else np.sqrt(rows.freq_weights)[:, None]
    table = (blocks.whiten(rows, table, ALL) * counts)[runs]
    kept, lost, _ = dependence(table[:, :-1])
    if len(kept) < 4:
        raise ModelError(
            f"{what} needs at least three effects, and this fit has {len(kept) - 1}. Fit the "
            "interactions too, as in y ~ a * b * c."
        )
    products = table[:, kept].T @ table[:, kept]
    values = 2 * np.linalg.solve(products, table[:, kept].T @ table[:, -1])[1:]
    values[abs(values) <= 16 * EPS * abs(response).max()] = 0.0
    skewed = None
    if abs(products / products[0, 0] - np.eye(len(kept))).max() > _TOLERANCE:
        warn(
            skewed := "The design is not orthogonal, as after a lost run. The effects are those "
            "of least squares and are correlated, so Lenth's tests are only rough."
        )
    named = [
        f"{name} = {level_label(_low_and_high(design.levels(name))[1])}"
        for name in contrasts
        if design.levels(name) and not isinstance(design.levels(name)[0], Real)
    ]
    remarks = [
        "An effect is high less low."
        + (f" The high levels are {listing(named, 20, quote=False)}." if named else ""),
        f"{plural(len(lost), 'aliased term')} left out; see aliases()." if len(lost) else None,
        None if runs.all() else f"{plural(int((~runs).sum()), 'centre point')} left out.",
        skewed,
    ]
    return pd.Series(values, [terms[place - 1].name for place in kept[1:]]), remarks


def _pseudo_error(effects: Array) -> float:
    sizes = abs(effects)
    small = sizes[sizes < 2.5 * 1.5 * np.median(sizes)]
    return (1.5 * float(np.median(small)) if len(small) else 0.0) or math.nan


def _margins(error: float, count: int, alpha: float) -> Array:
    """What one effect must exceed, and what the largest of all must."""
    tails = np.array([alpha, -math.expm1(math.log1p(-alpha) / count)]) / 2
    return error * t_quantile(tails, count / 3)


def lenth(model: Estimate, alpha: float) -> Table:
    effects, remarks = _two_level_effects(model, "Lenth's method")
    values, count = effects.to_numpy(), len(effects)
    error = _pseudo_error(values)
    frame = t_frame(values, np.full(count, error), count / 3, effects.index, alpha)
    if math.isnan(error):
        warn(
            rule := "Too many effects are exactly zero to estimate an error, so the tests are NaN."
        )
    else:
        single, joint = map(numbers.format_number, _margins(error, count, alpha))
        rule = (
            f"Lenth's pseudo standard error, on {count / 3:.4g} df, takes most effects to be "
            f"noise. The {100 * (1 - alpha):g}% margin is {single} for one effect, and {joint} "
            f"for all {count} at once."
        )
    spare = (
        f"The fit has {model.df_resid:,} df for error, which anova() uses and these tests do not."
    )
    after = notes(rule, *remarks, spare if model.df_resid > 0 else None)
    return Table(frame, [Line(f"Lenth's tests of the effects on {model.response}", "title")], after)


def half_normal(model: Estimate, alpha: float, labels: int, ax: "Axes | None") -> "Figure":
    """Noise follows the line. Effects beyond the margin are named, and at least ``labels``."""
    effects = _two_level_effects(model, "The half-normal plot")[0].sort_values(key=abs)
    values, count = effects.to_numpy(), len(effects)
    sizes, error = abs(values), _pseudo_error(values)
    quantiles = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    margins, end = _margins(error, count, alpha), 1.12 * quantiles[-1]
    figure, ax = canvas.single(ax, (6.2, 4.6))
    drawn: dict[str, Any] = {}
    for text, which, fill in (("Positive", values >= 0, None), ("Negative", values < 0, "none")):
        if which.any():
            (drawn[text],) = ax.plot(
                quantiles[which], sizes[which], "o", c=canvas.POINTS, mfc=fill, ms=5
            )
    if not math.isnan(error):
        (drawn["Noise"],) = ax.plot([0, end], [0, end * error], color=canvas.TREND, linewidth=1.2)
        for text, margin, style in zip(("one effect", "all effects"), margins, ("--", ":")):
            line = ax.axhline(margin, color=canvas.GUIDE, linestyle=style, linewidth=1)
            drawn[f"{canvas.percent(alpha)} margin,\n{text}"] = line
    ax.set(xlim=(0, end), ylim=(0, 1.1 * np.nanmax([*margins, sizes[-1]]) or 1.0))
    canvas.legend(ax, list(drawn.values()), list(drawn))
    title = f"Half-normal plot of the effects on {canvas.plain(model.response)}"
    canvas.describe(ax, title, "Half-normal quantile", "Size of the effect")
    named = np.arange(count)[::-1][: max(labels, int((sizes > margins[0]).sum())) if labels else 0]
    names, width = list(effects.index[named]), 0.6 * canvas.room(ax)[0]
    marks.label_points(ax, quantiles[named], sizes[named], names, width=width)
    return figure
