"""Ridge regression from the singular values of the stored R factor, scaled as MASS::lm.ridge."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from betahat.analysis.prediction import in_place, rows_to_predict
from betahat.core.saving.estimate import estimate_state, restore_estimate
from betahat.core.saving.fields import PICKLE, State
from betahat.core.saving.pickling import Pickled
from betahat.core.solution import to_params
from betahat.errors import BetahatError, ModelError
from betahat.models.linear.model import LinearModel
from betahat.models.linear.summary import linear_call
from betahat.numerics.arrays import Array, nonzero, norms, ratio
from betahat.output import canvas, numbers
from betahat.output.document import Excerpt, Line, Phrase
from betahat.output.look import Look
from betahat.output.numbers import format_number
from betahat.output.table import Table, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RidgeProblem:
    """The columns but the intercept, centred if there is one, each scaled to mean square 1."""

    def __init__(self, model: LinearModel) -> None:
        model.require_unrestricted("Ridge regression")
        model.require_unabsorbed("Ridge regression")
        self.model, r_factor = model, model.r_factor
        self.skip = 1 if model.design.layout.has_intercept else 0
        if r_factor.rank <= self.skip:
            raise ModelError("Ridge regression needs a predictor that varies.")
        columns = r_factor.original[self.skip : r_factor.rank, self.skip :]
        self.scales = nonzero(norms(columns[:, :-1])) / np.sqrt(model.totals.nobs)
        left, self.values, self.right = np.linalg.svd(
            columns[:, :-1] / self.scales, full_matrices=False
        )
        self.effects = left.T @ columns[:, -1]

    def measures(self, penalties: Array) -> tuple[Array, Array]:
        """The effective df, and the root of the GCV score, of each penalty."""
        model, squares = self.model, self.values**2
        lost = penalties[:, None] / (squares + penalties[:, None])
        df = (squares / (squares + penalties[:, None])).sum(axis=1)
        length = np.hypot(model.solution.resid_norm, norms(lost * self.effects, axis=1))
        # MASS does not count the intercept. With no residual df its score then falls to zero as
        # the penalty does, and would always choose to interpolate.
        spare = model.df_resid + self.skip if model.df_resid else 0
        return df, ratio(length, spare + lost.sum(axis=1))

    def coefficients(self, penalty: float) -> tuple[Array, Array]:
        """On the working columns, and on the user's."""
        r_factor = self.model.r_factor
        params = np.zeros(r_factor.width)
        params[self.skip :] = (
            (self.effects * self.values / (self.values**2 + penalty)) @ self.right / self.scales
        )
        working = r_factor.centering.inverse.times(np.append(params, -1.0))[:-1]
        if self.skip:  # the intercept makes the residuals' mean zero
            working[0] = (
                r_factor.response[0] - r_factor.columns[0, 1:] @ working[1:]
            ) / r_factor.columns[0, 0]
            params[0] = to_params(r_factor, working)[0]
        return working, params

    def default_penalties(self) -> Array:
        """From hardly any shrinkage to nearly all."""
        least = max(self.values[-1], 1e-6 * self.values[0])
        return np.geomspace(1e-3 * least**2, 1e3 * self.values[0] ** 2, 61)

    def choose(self, penalty: Any) -> float:
        """A number stands; of several, or for "gcv" of all, the one with the least GCV."""
        if not (isinstance(penalty, str) and penalty.lower() == "gcv"):
            grid = self.read(penalty)
            return float(grid[np.nan_to_num(self.measures(grid)[1], nan=np.inf).argmin()])
        ends = self.default_penalties()[[0, -1]] * [1e-4, 1e4]
        for points in (400, *[11] * 12):
            grid = np.geomspace(ends[0], ends[1], points)
            best = int(self.measures(grid)[1].argmin())
            ends = grid[[max(best - 1, 0), min(best + 1, points - 1)]]
        return float(grid[best])

    def read(self, penalties: Any) -> Array:
        try:
            grid = np.array(penalties, dtype=float).ravel()
        except (TypeError, ValueError):
            grid = np.empty(0)
        if not grid.size or not (np.isfinite(grid) & (grid >= 0)).all():
            raise BetahatError(
                f"penalty={penalties!r} must be a number of at least 0, several, or 'gcv'."
            )
        if not grid.all() and len(self.model.solution.aliased):
            raise ModelError(
                "With aliased columns a penalty of 0 has no single solution. Use a positive one."
            )
        return grid


class Ridge(Pickled):
    """A ridge regression at one penalty. It is biased, so it has no standard errors or p-values."""

    def __init__(self, model: LinearModel, penalty: Any) -> None:
        self._problem = problem = RidgeProblem(model)
        self._asked = penalty if isinstance(penalty, str) else problem.read(penalty).tolist()
        self._penalty = problem.choose(penalty)
        self._working, self._params = problem.coefficients(self._penalty)

    @property
    def penalty(self) -> float:
        """The penalty, on the scale of ``MASS::lm.ridge``."""
        return self._penalty

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients, in the data's units."""
        return pd.Series(self._params.copy(), self._problem.model.design.layout.index())

    @property
    def effective_df(self) -> float:
        """The trace of the smoother, without the intercept's 1."""
        return float(self._problem.measures(np.array([self._penalty]))[0][0])

    @property
    def gcv(self) -> float:
        """The residual sum of squares over (n - effective_df)², as in ``MASS::lm.ridge``."""
        root = float(self._problem.measures(np.array([self._penalty]))[1][0])
        return root * root

    def predict(self, new: Any = None) -> "pd.Series[float]":
        """Predict the response, as `Fit.predict` does.

        Examples
        --------
        >>> import betahat as bh
        >>> ridge = bh.ols("price ~ flr + rms", bh.datasets.load("houses")).ridge(5)
        >>> ridge.predict({"flr": [900], "rms": [5]}).round(1).tolist()
        [51.5]
        """
        model = self._problem.model
        rows = rows_to_predict(model, new)
        return pd.Series(*in_place(rows, new, model.linear_predictor(rows, self._working)))

    def path(self, penalties: Any = None) -> Table:
        """The coefficients over a range of penalties.

        Parameters
        ----------
        penalties : sequence of float, optional
            By default those given to `Fit.ridge`, if several, or else a wide range.

        Returns
        -------
        Table
            By penalty: ``effective_df``, ``gcv`` and a column per coefficient.

        Examples
        --------
        >>> import betahat as bh
        >>> ridge = bh.ols("price ~ flr + rms", bh.datasets.load("houses")).ridge(5)
        >>> ridge.path([0, 5, 50])["rms"].round(2).tolist()
        [0.59, 1.25, 1.06]
        """
        problem = self._problem
        if penalties is None:
            several = isinstance(self._asked, list) and len(self._asked) > 1
            penalties = self._asked if several else problem.default_penalties()
        grid = problem.read(penalties)
        params = [problem.coefficients(penalty)[1] for penalty in grid]
        df, roots = problem.measures(grid)
        names = ["effective_df", "gcv", *problem.model.design.layout.names]
        frame = pd.DataFrame(
            np.column_stack([df, roots * roots, params]),
            pd.Index(grid, name="penalty"),
            names,
        )
        # However many multiples of the golden ratio are taken, their fractions fall evenly.
        scores = np.arange(len(grid)) * (1 + math.sqrt(5)) / 2 % 1
        whole = len(problem.default_penalties())
        look = Look(verbatim=True, excerpt=Excerpt(scores.tolist(), "about evenly spaced", whole))
        return Table(frame, [Line("Ridge path, by penalty", "title")], look=look)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the coefficients of the scaled columns against the penalty, and mark this one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            Over the penalties given to `Fit.ridge`, if several, or else a wide range.
        """
        several = isinstance(self._asked, list) and len(self._asked) > 1
        penalties = np.array(self._asked) if several else None
        return ridge_path(self._problem, penalties, self._penalty, ax)

    def summary(self) -> Table:
        """The coefficients as a table, with the column ``estimate``."""
        return self._summary()

    def _summary(self, source: str = "") -> Table:
        penalty, df, gcv = map(numbers.format_number, (self.penalty, self.effective_df, self.gcv))
        before = [Line("Ridge regression", "title"), linear_call(self._problem.model)]
        after = Line(
            Phrase("Penalty: ", penalty, ",  effective df: ", df, ",  GCV: ", gcv), "heading"
        )
        remark = notes("Ridge estimates are biased, so there are no standard errors or p-values.")
        look = Look(excerpt=Excerpt(source=source))
        return Table(self.params.to_frame("estimate"), before, [after, *remark], look)

    def __repr__(self) -> str:
        return repr(self._summary(".summary()"))

    def _repr_html_(self) -> str:
        return self._summary(".summary()")._repr_html_()

    def _state(self) -> State:
        return estimate_state(self._problem.model, whole=True) | {"ridge": self._asked}

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(restore_estimate(LinearModel, state, PICKLE), state["ridge"])


_MOST_NAMED_PATHS = 10


def ridge_path(
    problem: RidgeProblem, penalties: Array | None, chosen: float, ax: "Axes | None"
) -> "Figure":
    if penalties is None:
        ends = np.append(problem.default_penalties()[[0, -1]], chosen)
        penalties = np.geomspace(ends[ends > 0].min(), ends.max(), 100)
    grid = np.unique(np.append(penalties, chosen))
    paths = np.array([problem.coefficients(penalty)[1][problem.skip :] for penalty in grid])
    paths *= problem.scales
    names = problem.model.design.layout.names[problem.skip :]
    named = np.sort(np.argsort(-np.abs(paths).max(axis=0), kind="stable")[:_MOST_NAMED_PATHS])
    figure, ax = canvas.single(ax)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8, linestyle=":")
    if len(names) > len(named):
        ax.plot(grid, np.delete(paths, named, axis=1), color="0.8", linewidth=0.8)
    lines = [ax.plot(grid, paths[:, j], **canvas.line_style(n))[0] for n, j in enumerate(named)]
    lines.append(ax.axvline(chosen, color=canvas.GUIDE, linestyle="--", linewidth=1))
    label = "Penalty"
    if grid[0] > 0:
        ax.set_xscale("log")
        label += " (log scale)"
    elif grid[-1] > 1000 * grid[:2].max():
        bend = 10.0 ** math.floor(math.log10(grid[1]))
        ax.set_xscale("symlog", linthresh=bend)
        ax.set_xlim(left=-0.2 * grid[1])
        label += f" (linear up to {bend:g}, log scale above)"
    texts = [*canvas.legend_texts([names[j] for j in named]), f"penalty {format_number(chosen)}"]
    canvas.legend(ax, lines, texts)
    title = "Ridge path"
    if len(names) > len(named):
        title += f", with the largest {len(named)} of {len(names):,} named"
    canvas.describe(ax, title, label, "Coefficient of the scaled column")
    return figure
