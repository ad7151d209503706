"""All pairs of means or slopes, with adjusted p-values and simultaneous intervals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.anova.comparisons import ADJUSTMENTS, Collector, adjusted_tests, look_of
from betahat.anova.covariates import At
from betahat.anova.families import Factors, Means, require_levels
from betahat.anova.grid import cell_labels
from betahat.anova.letters import compact_letters
from betahat.anova.means import estimate_cells
from betahat.anova.response_scale import Transformation, transformation_to_undo
from betahat.arrays import Array
from betahat.errors import LimitError, ModelError, require_alpha, require_choice
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.linear import Functions
from betahat.report.document import Block, Excerpt, Line
from betahat.report.table import Look, Table, notes


class Family(NamedTuple):
    """Only the first release's pickles hold these.

    Attributes
    ----------
    means : Series, (k,)
    p_values : ndarray, (pairs,)
    """

    means: "pd.Series[float]"
    p_values: Array


class Pairwise(Table, kind="pairwise"):
    """A table with a row for each pair of levels."""

    _no_difference = 0.0  # for pickles that lack it

    def __init__(
        self,
        frame: pd.DataFrame,
        subject: str,
        after: list[Block],
        means: pd.DataFrame,
        sizes: list[int],
        alpha: float,
        kind: str = "Pairwise",
        ratios: bool = False,
    ) -> None:
        # ``means`` has a row per level, and ``sizes`` counts the levels of each family.
        title = Line(f"{kind} comparisons of {subject}", "title")
        headings = {"estimate": "Ratio"} if ratios else {}
        super().__init__(frame, [title], after, look_of(frame, **headings))
        self._no_difference = 1.0 if ratios else 0.0
        self._subject, self._means, self._sizes, self._alpha = subject, means, sizes, alpha

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if families := vars(self).pop("_families", None):
            self._means = pd.concat([family.means for family in families]).to_frame("estimate")
            self._sizes = [len(family.means) for family in families]

    def letters(self) -> "pd.Series[str]":
        """A compact letter display: levels that share no letter differ at the table's alpha.

        Returns
        -------
        Series
            Letters by level, starting from "a" at the largest mean. A level whose mean cannot be
            estimated has none. `letter_table` prints them beside the means.
        """
        sizes, pairs = np.array(self._sizes), self._frame
        # Levels that restrictions tie have no p-value, and do not differ.
        tied = (pairs["std_error"] == 0) & (pairs["estimate"] == self._no_difference)
        p_values = np.where(tied, 1.0, pairs["p_value"])
        families = zip(
            np.split(self._means["estimate"].to_numpy(), np.cumsum(sizes)[:-1]),
            np.split(p_values, np.cumsum(sizes * (sizes - 1) // 2)[:-1]),
        )
        marks = [mark for family in families for mark in compact_letters(*family, self._alpha)]
        return pd.Series(marks, self._means.index, name="letters")

    def letter_table(self) -> Table:
        """The means from the largest down, each with its interval and its `letters`.

        Returns
        -------
        Table
            ``estimate, std_error, lower, upper, letters``, by level, sorted within each family.
        """
        if "std_error" not in self._means:
            raise ModelError(
                "This table knows only the order of the means, as it is from a fit with absorbed "
                "factors or from an old pickle. Use letters()."
            )
        frame = self._means[["estimate", "std_error", "lower", "upper"]]
        families = np.repeat(np.arange(len(self._sizes)), self._sizes)
        order = np.lexsort((-frame["estimate"].to_numpy(), families))
        frame = frame.assign(letters=self.letters().to_numpy()).iloc[order]
        within = " Letters compare only within one family." if len(self._sizes) > 1 else ""
        remark = (
            f"Levels that share no letter differ at the {100 * self._alpha:g}% level; sharing one "
            f"does not show that they are equal.{within} The intervals are each level's own, "
            "unadjusted; the notes below are those of the comparisons."
        )
        title = Line(f"Compact letter display of {self._subject}", "title")
        look = Look(headings={"letters": "Letters"}, excerpt=Excerpt(above=200))
        return Table(frame, [title], [*notes(remark), *self._after], look)


def pairs_of(count: int) -> tuple[Array, Array]:
    _require_few_pairs(count)
    first, second = np.triu_indices(count, 1)
    return first, second


def _require_few_pairs(count: int) -> None:
    if (pairs := count * (count - 1) // 2) > limits.PAIRS:
        raise LimitError(
            f"The levels make {pairs:,} pairs in one family; the limit is {limits.PAIRS:,}. "
            "Compare fewer with by=, or use dunnett() or contrast()."
        )


def compare_pairs(
    labels: list[str],
    values: Array,
    errors: Array,
    df: Array | float,
    adjust: str,
    alpha: float,
    sign: str = "-",
) -> pd.DataFrame:
    """The table of one family, from the estimate and standard error of each pair's difference."""
    names = [f"{one} {sign} {other}" for i, one in enumerate(labels) for other in labels[i + 1 :]]
    return adjusted_tests(names, values, errors, df, adjust, alpha, len(labels) - 1)


def pairwise(
    model: Model,
    factors: Factors,
    by: Factors | None,
    adjust: str,
    alpha: float,
    *,
    at: At = None,
    slope: str | None = None,
    scale: str = "model",
) -> Pairwise:
    require_choice("adjust", adjust, ADJUSTMENTS)
    require_alpha(alpha)
    undone = transformation_to_undo(model, scale)
    if undone is not None and slope is not None:
        raise ModelError("Slopes are compared on the model's scale. Leave out scale='response'.")
    means = Means(model, factors, by, at, None if slope is None else str(slope))
    _require_few_pairs(max(means.family_sizes))
    ratios = undone is not None and undone.base is not None
    if undone is not None and not ratios:
        require_levels(model, "A difference of means that are transformed back")
    collector = Collector(means)
    for family in means.families():
        functions = family.functions
        if undone is not None and not ratios:
            functions = _linearised(model, functions, undone)
        tests = _differences(model, functions)
        frame = compare_pairs(
            cell_labels(family.levels), *tests, adjust, alpha, "/" if ratios else "-"
        )
        if undone is not None and ratios:
            frame = undone._replace(constant=0.0).undo(frame)
        collector.add(family, frame, functions.less(0).loadings(model.solution)[1:])
    frame, after = collector.join(ADJUSTMENTS[adjust], alpha, _scale_note(model, undone))
    cells, subject = estimate_cells(means, alpha)[0], means.subject
    if undone is not None:
        cells, subject = undone.undo(cells), undone.original
    subject += f" by {', '.join(means.factors)}"
    if model.absorbed is not None and slope is None:
        cells = cells[["estimate"]]  # known up to a constant
    return Pairwise(frame, subject, after, cells, means.family_sizes, alpha, ratios=ratios)


def _scale_note(model: Model, undone: Transformation | None) -> str | None:
    if undone is None:
        return None
    if undone.base is None:
        return f"Means transformed back from {model.response}, and compared by the delta method."
    return (
        f"Ratios of geometric means of {undone.argument}. Tests and limits are from "
        f"{model.response}, and errors by the delta method."
    )


def _linearised(model: Model, functions: Functions, undone: Transformation) -> Functions:
    """The tangents of the means that are transformed back, at the estimates."""
    values, derivatives = undone.invert(functions.values(model.solution))
    values[~linear.estimable(model.solution, functions.rows)] = np.nan
    rows = functions.rows * derivatives[:, None]
    return Functions(rows, values - rows @ model.solution.working)


def _differences(model: Model, functions: Functions) -> tuple[Array, Array, Array]:
    """Each pair's difference, standard error and df, one level's pairs at a time."""
    solution, error_model, rows = model.solution, model.error_model, functions.rows
    known = ~np.isnan(functions.constants)
    relative = functions.less(int(known.argmax()))
    centres, loadings = relative.values(solution), relative.loadings(solution)
    # If each level's difference from one of them is estimable, so is every pair's.
    doubtful = not linear.estimable(solution, relative.rows).all()
    parts = [(np.empty(0),) * 3]
    for i in range(len(rows) - 1):
        values, own = centres[i] - centres[i + 1 :], loadings[i] - loadings[i + 1 :]
        errors = error_model.std_errors_of(own)
        if solution.restrictions is not None:
            pairs = Functions(*(part[i] - part[i + 1 :] for part in functions))
            linear.settle_fixed(solution, pairs, values, errors)
        if doubtful:
            values[~linear.estimable(solution, rows[i] - rows[i + 1 :])] = np.nan
        errors[np.isnan(values)] = np.nan
        parts.append((values, errors, np.broadcast_to(error_model.df_of(own), len(own))))
    values, errors, df = map(np.concatenate, zip(*parts))
    return values, errors, df
