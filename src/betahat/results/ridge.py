"""The result of `Fit.ridge`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from betahat.estimate.model import Model
from betahat.inference import predict
from betahat.inference.ridge import RidgeProblem
from betahat.inference.summary import call_line
from betahat.plots.coefficients import ridge_path
from betahat.report import numbers
from betahat.report.cells import Phrase
from betahat.report.document import Excerpt, Line
from betahat.report.table import Look, Table, notes
from betahat.storage.pickling import reduce_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Ridge:
    """A ridge regression at one penalty. It is biased, so it has no standard errors or p-values."""

    def __init__(self, model: Model, penalty: Any) -> None:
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
        """Predict the response, as `Fit.predict` does."""
        model = self._problem.model
        rows = predict.rows_to_predict(model, new)
        return pd.Series(*predict.in_place(rows, new, model.predict(rows, self._working)))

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
        before = [Line("Ridge regression", "title"), call_line(self._problem.model)]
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

    def __reduce__(self) -> Any:
        return reduce_model(self._problem.model, ridge=self._asked)
