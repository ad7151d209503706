"""Response surfaces: the stationary point of a quadratic, and contours of any fit.

Let u be the variables, each scaled to run from -1 to 1 over the data. The surface is
c + b'u + u'Bu, where c, b and B are linear in the coefficients. Central differences of the design's
rows give those linear functions exactly, however the quadratic was written. The gradient b + 2Bu is
zero at the stationary point, and so a change of the coefficients moves the point by
-(2B)⁻¹ (db + 2 dB u): that is the delta method's gradient.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from betahat.analysis.covariates import Setting, value_text, variables_of
from betahat.analysis.grid import Grid, listed
from betahat.analysis.plots import marks
from betahat.analysis.ready_made import ready_made
from betahat.analysis.tests import covariance_note, df_text, t_frame
from betahat.core.estimate import Estimate
from betahat.core.functions import Functions, estimable, estimates, may_be_zero, tangents
from betahat.errors import ModelError, listing, quietly, require_alpha, warn
from betahat.inputs.sample import InMemory
from betahat.models.linear.planning.predictors import (
    columns_of,
    numeric_columns,
    quadratic_of,
    range_note,
    ranges,
    require_plain,
    scattered,
)
from betahat.numerics.arrays import EPS, Array, norm
from betahat.output import canvas, numbers
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RIDGE = 0.05  # of the greatest curvature
_CONTOUR_STEPS = 41


class StationaryPoint(Table):
    """Where a fitted quadratic is level, from `Fit.stationary_point`.

    Attributes
    ----------
    kind : {"maximum", "minimum", "saddle"}
    eigenvalues : ndarray
        Those of B in the surface c + b'x + x'Bx, in the variables' units, from the greatest down.
    response : float
        The fitted response at the point.
    """

    kind: str
    eigenvalues: Array
    response: float


class Surface:
    """The fit over some columns, with other covariates at their means and factors averaged."""

    def __init__(self, model: Estimate, names: Sequence[str]) -> None:
        model.require_unabsorbed("A response surface")
        self.model, self.names = model, list(names)
        self.low, self.high = ranges(model, names)
        self.center, self.radius = (self.high + self.low) / 2, (self.high - self.low) / 2
        found = {name: quadratic_of(model, name) for name in model.design.inputs}
        self._quadratics = {
            name: function
            for name, function in found.items()
            if function and set(model.design.variables[name].spec.all_columns()) <= set(names)
        }
        self._coding = Grid(model, by_labels=True).codings((), np.zeros(1, dtype=np.intp))[0]

    def _setting(self, u: Array) -> Setting:
        point = np.clip(self.center + self.radius * u, self.low, self.high)
        chosen = dict(zip(self.names, point.tolist()))
        computed = {name: float(function(chosen)) for name, function in self._quadratics.items()}
        return Setting(self.model, chosen | computed)

    def at(self, u: Array) -> Array:
        """The fit at a point within the data: weights on the coefficients, then a constant."""
        rows, constants = self._setting(u).mean()
        return np.append(self._coding * rows[0], constants)

    def expansion(self) -> tuple[Array, Array, Array]:
        """c, b and B, with the weights of `at` on the last axis. Rounding is cleared from B."""
        axes = np.eye(len(self.names))
        c = self.at(0 * axes[0])
        up, down = (np.array([self.at(sign * axis) for axis in axes]) for sign in (1, -1))
        curvature = axes[:, :, None] * ((up + down) / 2 - c)
        for i, j in combinations(range(len(axes)), 2):
            curvature[i, j] = curvature[j, i] = (self.at(axes[i] + axes[j]) - up[i] - up[j] + c) / 2
        curvature[abs(curvature) <= self.rounding()] = 0.0
        return c, (up - down) / 2, curvature

    def rounding(self) -> Array:
        """How far rounding may move each weight of `at`."""
        r_factor = self.model.r_factor
        sizes = np.maximum(r_factor.original_lengths, r_factor.lengths) / norm(r_factor.ones)
        return np.asarray(1000 * EPS * sizes)

    def remarks(self) -> list[str]:
        design = self.model.design
        held = [name for name in design.inputs if name not in design.layout.factors]
        remarks = self._setting(0 * self.center).remarks(held, [*self.names, *self._quadratics])
        if factors := design.layout.factors:
            remarks.append(f"Averaged over the levels of {listing(factors, 12, quote=False)}.")
        return remarks


def _named_surface(model: Estimate, names: list[str]) -> Surface:
    for name in names:
        variables_of(model.design, name)  # or an error that says what it is instead
    require_plain(model.design, names)
    for factor in model.design.layout.factors:
        if shared := [c for c in model.design.variables[factor].spec.all_columns() if c in names]:
            raise ModelError(
                f"The factor {factor} cannot follow {shared[0]} over a surface. Fit with bh.ols, "
                "and use that column only in numeric terms."
            )
    return Surface(model, names)


def _hidden_tie(model: Estimate, names: Sequence[str]) -> str | None:
    """Why these columns cannot move freely, if the rows show a tie that the formula does not."""
    if not isinstance(model.sample, InMemory):
        return None
    variables = model.design.variables
    for name, sources in ready_made(model.design, model.sample.rows).items():
        columns = {variables[n].spec.column for n in (name, *sources)}
        if None not in columns and columns & set(names):
            return (
                f"{name} is computed from {' and '.join(sources)}, but as a column of its own it "
                "does not follow. Compute it in the formula, as in I(x^2) or x:z."
            )
    data = np.transpose(columns_of(model.sample.rows, names))
    if len(names) > 1 and np.ptp(data.sum(axis=1)) < 1e-3 * np.ptp(data, axis=0).min():
        return (
            f"The sum of {listing(names, quote=False)} is constant, as in a mixture, so they "
            "cannot move freely. Fit the quadratic in all but one of them."
        )
    return None


def _functions(weights: Array) -> Functions:
    flat = weights.reshape(-1, weights.shape[-1])
    return Functions(flat[:, :-1], flat[:, -1])


def _curved_columns(model: Estimate) -> list[str]:
    """Those with a square, or in a product with one that has; failing those, in any product."""
    if not (columns := numeric_columns(model.design)):
        return []
    bends = np.asarray(Surface(model, columns).expansion()[2].any(axis=2))
    squared = bends.diagonal()
    return [c for c, row in zip(columns, bends) if (row[squared] if squared.any() else row).any()]


def _quadratic(surface: Surface) -> tuple[Array, Array, Array]:
    """The expansion, if it is the whole surface and the data determine it."""
    c, b, curvature = surface.expansion()
    names = listing(surface.names, quote=False)
    allowed = 1e-8 * (abs(b).max(axis=0) + abs(curvature).max(axis=(0, 1))) + surface.rounding()
    for u in scattered(4, len(b)):
        if (abs(surface.at(u) - c - u @ b - u @ (u @ curvature)) > allowed).any():
            raise ModelError(
                f"The fit is not a quadratic in {names}. See its shape with plot('contour') or "
                "plot('fit'). For a quadratic in log(x), make that a column of the data; to hold a "
                "covariate at its mean, name the others in variables=."
            )
    if not estimable(surface.model.solution, _functions(np.vstack([b, *curvature])).rows).all():
        raise ModelError(
            f"The runs cannot estimate the whole quadratic in {names}; see aliases(). Centre "
            "points alone do not tell the squares apart: add axial runs."
        )
    return c, b, curvature


def stationary_point(model: Estimate, variables: Any, alpha: float) -> StationaryPoint:
    require_alpha(alpha)
    names = _curved_columns(model) if variables is None else list(dict.fromkeys(listed(variables)))
    if not names:
        raise ModelError(
            _hidden_tie(model, numeric_columns(model.design))
            or "The fit has no curvature, so no stationary point. Fit a quadratic with bh.ols, as "
            "in y ~ x * z + I(x^2) + I(z^2)."
        )
    surface, solution = _named_surface(model, names), model.solution
    if reason := _hidden_tie(model, names):
        raise ModelError(reason)
    c, b, curvature = _quadratic(surface)
    matrix = _functions(curvature).values(solution).reshape(len(b), -1)
    roots, directions = np.linalg.eigh(matrix)
    flattest = abs(roots).argmin()
    if abs(roots[flattest]) <= 1e-10 * abs(roots).max() + surface.rounding()[-1]:
        raise ModelError(
            "The surface is a ridge or a plane: it has no curvature in some direction, and so no "
            f"single stationary point. Fit the squares of {listing(names, quote=False)}, or name "
            "fewer in variables=."
        )
    u = -np.linalg.solve(2 * matrix, _functions(b).values(solution))
    moves = -np.linalg.solve(2 * matrix, (b + 2 * u @ curvature)[:, :-1]) * surface.radius[:, None]
    values = surface.center + surface.radius * u
    point = tangents(solution, values, moves)
    df = model.error_model.df_of(point.coordinates(solution))
    frame = t_frame(values, estimates(model, point)[1], df, pd.Index(names), alpha)
    # The response and the least curvature, which to first order are linear in the coefficients.
    axis = directions[:, flattest]
    both = _functions(np.array([c + u @ b + u @ (u @ curvature), axis @ (axis @ curvature)]))
    (response, _), (response_error, _) = estimates(model, both)
    cautions = []
    if outside := [name for name, value in zip(names, u) if abs(value) > 1 + 1e-9]:
        cautions.append(
            f"The stationary point lies outside the data in {listing(outside, quote=False)}, so it "
            "is an extrapolation."
        )
    if abs(roots[flattest]) < _RIDGE * abs(roots).max() or may_be_zero(model, both, alpha)[1]:
        cautions.append(
            "The stationary point may lie on a ridge: in one direction the curvature is slight or "
            "not significant. Its place and its kind are uncertain, and the limits are rough."
        )
    for caution in cautions:
        warn(caution)
    kind = "maximum" if roots[-1] < 0 else "minimum" if roots[0] > 0 else "saddle"
    eigenvalues = np.linalg.eigvalsh(matrix / np.outer(surface.radius, surface.radius))[::-1]
    after = notes(
        f"There {model.response} is {value_text(response, None)}, with the standard error "
        f"{numbers.format_number(response_error)}.",
        f"Eigenvalues: {', '.join(map(numbers.format_number, eigenvalues))}.",
        f"{100 * (1 - alpha):g}% limits by the delta method, on {df_text(df)}.",
        *surface.remarks(),
        covariance_note(model),
        model.undefined_reason(),
        range_note(model),
        *cautions,
    )
    title = Line(f"Stationary point of {model.response}: a {kind}", "title")
    frame = frame[["estimate", "std_error", "lower", "upper"]]
    by_row = map(numbers.format_together, frame.to_numpy())  # each variable has its own unit
    table = StationaryPoint(
        frame, [title], after, Look(cells=dict(zip(frame.columns, zip(*by_row))))
    )
    table.kind, table.eigenvalues, table.response = kind, eigenvalues, float(response)
    return table


def contour(model: Estimate, x: Any, ax: "Axes | None") -> "Figure":
    names = numeric_columns(model.design)[:2] if x is None else list(listed(x))
    if len(names) != 2 or names[0] == names[1]:
        raise ModelError(
            "A contour plot needs two numeric columns of the model, as in plot('contour', "
            "['x', 'z']). For one, see plot('fit')."
        )
    surface, steps = _named_surface(model, names), np.linspace(-1, 1, _CONTOUR_STEPS)
    grid = np.array([[surface.at(np.array([across, up])) for across in steps] for up in steps])
    heights = estimates(model, _functions(grid))[0].reshape(len(steps), -1)
    if np.isnan(heights).mean() > 0.5:
        raise ModelError(
            f"The runs cannot estimate the surface over {listing(names, quote=False)}. See "
            "aliases(), and drop the aliased terms."
        )
    if reason := _hidden_tie(model, names):
        warn(reason)
    figure, ax = canvas.single(ax, (6.4, 5.0))
    axes = surface.center[:, None] + surface.radius[:, None] * steps
    filled = ax.contourf(*axes, heights, 12, cmap="viridis", alpha=0.75)
    ax.contour(*axes, heights, filled.levels, colors="white", linewidths=0.5, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax, label=canvas.plain(model.response))
    if isinstance(model.sample, InMemory):
        across, up = columns_of(model.sample.rows, names)
        marks.points(ax, across, up, "black")
        ax.collections[-1].set(clip_on=False, zorder=3)  # some runs lie on the edges
    with suppress(ModelError), quietly():  # only a quadratic has its point marked
        level = stationary_point(model, names, 0.05)
        point = level["estimate"].to_numpy()
        if (abs(point - surface.center) <= surface.radius).all():
            ax.plot(*point, "X", color=canvas.TREND, markeredgecolor="white", markersize=8)
            marks.label_points(ax, point[:1], point[1:], [level.kind], "black")
    labels = [canvas.plain(name, 80) for name in names]
    canvas.settle(ax)
    canvas.describe(ax, f"Fitted {canvas.plain(model.response)}", *labels)
    if remarks := surface.remarks():
        canvas.caption(ax, canvas.plain(" ".join(remarks), 400))
    return figure
