"""Comparisons of means in families: their adjustments, all pairs, and the letters."""

import string
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.analysis.covariates import At
from betahat.analysis.grid import cell_labels
from betahat.analysis.means import (
    Factors,
    Family,
    Means,
    estimate_cells,
    nan_notes,
    require_levels,
)
from betahat.analysis.tests import (
    FIXED_BY_MODEL,
    adjusted_columns,
    error_notes,
    t_headings,
    without_common_df,
)
from betahat.core.error_models import Classical
from betahat.core.estimate import Estimate
from betahat.core.functions import Functions, estimable, settle_fixed, tangents
from betahat.core.link import Link
from betahat.errors import LimitError, ModelError, require_alpha, require_choice
from betahat.numerics import distributions, studentized
from betahat.numerics.arrays import Array, ratio
from betahat.numerics.distributions import adjust_p_values
from betahat.output.document import Block, Excerpt, Line, readable
from betahat.output.look import Look
from betahat.output.numbers import format_number
from betahat.output.table import Table, notes

ADJUSTMENTS = {
    "tukey": "Tukey's adjustment",
    "holm": "Holm's adjustment (Bonferroni's for the intervals)",
    "bonferroni": "Bonferroni's adjustment",
    "scheffe": "Scheffe's adjustment",
    "none": "no adjustment",
}


def adjustment_made(how: str, tests: int, by: Sequence[str] = ()) -> str:
    """What a footnote may claim of the adjustment ``how``, if no family has more ``tests``."""
    each = ":".join(by)
    if how == ADJUSTMENTS["none"] or (tests < 2 and not by):
        return ADJUSTMENTS["none"]
    if tests < 2:
        return f"no adjustment, as each {each} has one comparison"
    return f"{how} within each {each}" if by else how


def operands(levels: "pd.Index[Any]", sign: str) -> list[str]:
    """The labels of levels, in brackets if they hold the sign that is to join them."""
    return [f"({text})" if f" {sign} " in f" {text} " else text for text in cell_labels(levels)]


def adjusted_tests(
    labels: Sequence[str],
    values: Array,
    errors: Array,
    df: Array | float,
    adjust: str,
    alpha: float,
    rank: int,
) -> pd.DataFrame:
    """The test table of one family, with its df. The comparisons span ``rank`` dimensions.

    As in emmeans, those that cannot be estimated still count towards the family.
    """
    tests, rank = max(len(values), 1), max(rank, 1)
    df = np.broadcast_to(df, len(values))
    distinct, place = np.unique(df, return_inverse=True)
    statistics = ratio(values, errors)
    p_values = distributions.t_p_value(statistics, df)
    if adjust == "tukey" and rank > 1:
        p_values = studentized.range_upper_tail(np.abs(statistics) * np.sqrt(2), rank + 1, df)
    elif adjust == "scheffe":
        p_values = distributions.f_p_value(statistics**2 / rank, rank, df)
    elif adjust == "bonferroni":
        p_values = np.minimum(p_values * tests, 1.0)
    elif adjust == "holm":
        p_values = adjust_p_values(p_values, "holm", tests)
    critical = _critical(adjust, float(alpha), tests, rank, tuple(distinct))
    columns = adjusted_columns(values, errors, statistics, p_values, critical[place])
    return labelled(columns, df, labels)


@lru_cache(maxsize=4)  # the families of a table mostly share their size and df
def _critical(adjust: str, alpha: float, tests: int, rank: int, df: tuple[float, ...]) -> Array:
    """The intervals' multiple of the standard error, for each df."""
    dfs = np.array(df, dtype=float)
    if adjust == "tukey" and rank > 1:
        return np.asarray(studentized.range_quantile(alpha, rank + 1, dfs) / np.sqrt(2))
    if adjust == "scheffe":
        return np.asarray(np.sqrt(rank * distributions.f_quantile(alpha, rank, dfs)))
    return distributions.t_quantile(alpha / 2 / (1 if adjust == "none" else tests), dfs)


def labelled(columns: dict[str, Array], df: Array, labels: Sequence[str]) -> pd.DataFrame:
    frame = pd.DataFrame(columns, pd.Index(labels, name="contrast"))
    frame.insert(2, "df", df)
    return frame


class Comparisons:
    """Gathers each family's test table on the scale asked for, and joins them with the footnotes.

    On the response's scale, a link whose differences are logs of ratios gives those ratios. Under
    any other the means themselves are compared, by the delta method. With ``sd``, differences are
    given in units of that residual standard deviation.
    """

    def __init__(self, means: Means, link: Link | None, sd: float | None = None) -> None:
        self._means, self._link, self._sd = means, link, sd
        self._frames: dict[object, pd.DataFrame] = {}
        self._used: list[str | None] = []
        self.are_ratios = link is not None and link.base is not None
        self.sign = "/" if self.are_ratios else "-"
        self.response = means.model.response if link is None else link.response
        if link is not None and not self.are_ratios:
            require_levels(means.model, "A difference of means that are transformed back")

    def families(self) -> Iterator[Family]:
        for family in self._means.families():
            if self._link is not None and not self.are_ratios:
                tangents = _linearized(self._means.model, family.functions, self._link)
                family = family._replace(functions=tangents)
            yield family

    def add(self, family: Family, frame: pd.DataFrame, coordinates: Array) -> None:
        """``coordinates`` span the family's comparisons."""
        link = self._link
        self._frames[family.key] = link.ratios(frame) if link and self.are_ratios else frame
        self._used.append(self._means.model.error_model.note_of(coordinates))

    def join(
        self, how: str, alpha: float, *more: str | None
    ) -> tuple[pd.DataFrame, list[Block], Look]:
        """``how`` names the adjustment."""
        model, by = self._means.model, self._means.by
        frame = pd.concat(self._frames, names=[*by, "contrast"]) if by else self._frames[()]
        headings = t_headings(frame["df"].to_numpy()) | {"p_value": "p value"}
        if self._link and self.are_ratios:
            headings["estimate"] = self._link.ratio_heading
        adjusted = f"p-values and {100 * (1 - alpha):g}% intervals"
        if self._sd is not None:
            frame, adjusted = _standardized(frame, self._sd, alpha), "p-values"
            headings["estimate"], how = "Cohen's d", how.partition(" (")[0]
            unit = "" if model.totals.weighting == "none" else " of a row of weight 1"
            more += (
                f"Differences over the residual SD{unit}, {format_number(self._sd)}. The "
                f"{100 * (1 - alpha):g}% limits are from the noncentral t, with no adjustment; the "
                "standard errors take the SD as known.",
            )
        frame, on_df = without_common_df(frame)
        how = adjustment_made(how, max(map(len, self._frames.values())), by)
        fixed = (frame["std_error"] == 0).any() and model.undefined_reason() is None
        after = notes(
            *self._means.remarks,
            readable(self._scale_note() or ""),
            *more,
            f"{adjusted} on {on_df}, with {how}.",
            *error_notes(model, self._used),
            *nan_notes(model, frame),
            FIXED_BY_MODEL if fixed else None,
        )
        return frame, after, look_of(frame, **headings)

    def _scale_note(self) -> str | None:
        link, of_model = self._link, self._means.model.link
        if link is None:
            return of_model and f"On the scale of {of_model.scale}."
        if not self.are_ratios:
            return f"Means transformed back from {link.scale}, and compared by the delta method."
        return (
            f"Ratios of {link.ratios_of}. Tests and limits are from {link.scale}, and errors by "
            "the delta method."
        )


def look_of(frame: pd.DataFrame, **headings: str) -> Look:
    """A long table shows its smallest p-values."""
    excerpt = Excerpt(frame["p_value"].tolist(), "those with the smallest p-values")
    return Look(headings={"p_value": "p value", **headings}, excerpt=excerpt)


# All pairs of means or slopes, with adjusted p-values and simultaneous intervals.


class ReleasedFamily(NamedTuple):
    """Only the first release's pickles hold these."""

    means: "pd.Series[float]"  # (k,)
    p_values: Array  # (pairs,)


class Pairwise(Table):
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
        look: Look | None = None,
        ratios: bool = False,
    ) -> None:
        # ``means`` has a row per level, and ``sizes`` counts the levels of each family.
        title = Line(f"{kind} comparisons of {subject}", "title")
        super().__init__(frame, [title], after, look or look_of(frame))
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
    levels: "pd.Index[Any]",
    values: Array,
    errors: Array,
    df: Array | float,
    adjust: str,
    alpha: float,
    sign: str = "-",
) -> pd.DataFrame:
    """The table of one family, from the estimate and standard error of each pair's difference."""
    labels = operands(levels, sign)
    names = [f"{one} {sign} {other}" for i, one in enumerate(labels) for other in labels[i + 1 :]]
    return adjusted_tests(names, values, errors, df, adjust, alpha, len(labels) - 1)


def pairwise(
    model: Estimate,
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
    require_choice("scale", scale, ("model", "response", "sd"))
    link, sd = (None, _residual_sd(model)) if scale == "sd" else (model.link_for(scale), None)
    if (link or sd) is not None and slope is not None:
        raise ModelError(f"Slopes are compared on the model's scale. Leave out scale={scale!r}.")
    means = Means(model, factors, by, at, None if slope is None else str(slope))
    _require_few_pairs(max(means.family_sizes))
    comparisons = Comparisons(means, link, sd)
    for family in comparisons.families():
        tests = _differences(model, family.functions)
        frame = compare_pairs(family.levels, *tests, adjust, alpha, comparisons.sign)
        comparisons.add(family, frame, family.functions.less(0).coordinates(model.solution)[1:])
    frame, after, look = comparisons.join(ADJUSTMENTS[adjust], alpha)
    cells, subject = estimate_cells(means, alpha)[0], means.subject
    if model.absorbed is not None and slope is None:
        cells["estimate"] = np.concatenate([_ranked(model, f.functions) for f in means.families()])
    if link is not None:
        cells, subject = link.means(cells), link.response
    subject += f" by {', '.join(means.factors)}"
    if model.absorbed is not None and slope is None:
        cells = cells[["estimate"]]  # known up to a constant
    sizes, ratios = means.family_sizes, comparisons.are_ratios
    return Pairwise(frame, subject, after, cells, sizes, alpha, look=look, ratios=ratios)


def _ranked(model: Estimate, means: Functions) -> Array:
    """Means that lack the absorbed effects, and so are known only through their differences."""
    known = estimable(model.solution, means.rows)
    if not known.any():
        each = (means.less(place).rows for place in range(len(known)))
        known = max((estimable(model.solution, rows) for rows in each), key=np.count_nonzero)
        known &= known.sum() > 1
    return np.where(known, means.values(model.solution), np.nan)


def _residual_sd(model: Estimate) -> float:
    sd, errors = model.observation_sd(), model.error_model
    if sd is None or model.link or not isinstance(errors, Classical) or np.isinf(errors.df):
        raise ModelError(
            "Cohen's d (scale='sd') needs independent normal errors with one variance, as in a "
            "fit from bh.ols or bh.aov without robust(). For this fit, divide the differences by "
            "the standard deviation that your field uses."
        )
    if (reason := model.undefined_reason()) is not None:
        raise ModelError(f"There is no residual standard deviation to divide by. {reason}")
    return sd


def _standardized(frame: pd.DataFrame, sd: float, alpha: float) -> pd.DataFrame:
    """Cohen's d. The statistic is a noncentral t, with d's true value over ``errors`` as its δ."""
    values, errors = (frame[name].to_numpy() / sd for name in ("estimate", "std_error"))
    df, statistics = frame["df"].max(), frame["statistic"].to_numpy()
    limits = distributions.noncentrality_limits(statistics, df, alpha)
    lower, upper = (np.where(errors == 0, values, limit * errors) for limit in limits)
    return frame.assign(estimate=values, std_error=errors, lower=lower, upper=upper)


def _linearized(model: Estimate, functions: Functions, link: Link) -> Functions:
    """The tangents of the means that are transformed back, at the estimates."""
    values, derivatives = link.invert(functions.values(model.solution))
    values[~estimable(model.solution, functions.rows)] = np.nan
    return tangents(model.solution, values, functions.rows * derivatives[:, None])


def _differences(model: Estimate, functions: Functions) -> tuple[Array, Array, Array]:
    """Each pair's difference, standard error and df, one level's pairs at a time."""
    solution, error_model, rows = model.solution, model.error_model, functions.rows
    known = ~np.isnan(functions.constants)
    relative = functions.less(int(known.argmax()))
    centers, coordinates = relative.values(solution), relative.coordinates(solution)
    # If each level's difference from one of them is estimable, so is every pair's.
    doubtful = not estimable(solution, relative.rows).all()
    parts = [(np.empty(0),) * 3]
    for i in range(len(rows) - 1):
        values, gaps = centers[i] - centers[i + 1 :], coordinates[i] - coordinates[i + 1 :]
        errors = error_model.std_errors_of(gaps)
        if solution.restrictions is not None:
            pairs = Functions(*(part[i] - part[i + 1 :] for part in functions))
            settle_fixed(solution, pairs, values, errors)
        if doubtful:
            values[~estimable(solution, rows[i] - rows[i + 1 :])] = np.nan
        errors[np.isnan(values)] = np.nan
        parts.append((values, errors, np.broadcast_to(error_model.df_of(gaps), len(gaps))))
    values, errors, df = map(np.concatenate, zip(*parts))
    return values, errors, df


# Compact letter displays: levels that share no letter differ.


def compact_letters(means: Array, p_values: Array, alpha: float) -> list[str]:
    """A letter for each of some cliques that cover all the pairs that do not differ.

    ``p_values`` are those of the pairs, in the order of `np.triu_indices`.
    """
    count = len(means)
    alike, pairs = np.eye(count, dtype=bool), np.triu_indices(count, 1)
    known = ~np.isnan(means)
    if np.isnan(p_values[known[pairs[0]] & known[pairs[1]]]).any():
        raise ModelError("Letters need every p-value, and some are NaN; the table's notes say why.")
    alike[pairs] = alike[pairs[::-1]] = ~(p_values < alpha)
    order = np.argsort(-means, kind="stable")[: known.sum()]
    alike = alike[np.ix_(order, order)]
    covered, cliques = np.zeros_like(alike), []
    for i, j in zip(*np.nonzero(np.triu(alike, 1) | np.diag(alike.sum(axis=1) == 1))):
        if not covered[i, j]:
            clique, open_to = [], alike[i] & alike[j]
            for other in np.flatnonzero(open_to):
                if open_to[other]:
                    clique.append(other)
                    open_to = open_to & alike[other]
            covered[np.ix_(clique, clique)] = True
            cliques.append(clique)
    marks = [""] * count
    for number, clique in enumerate(sorted(cliques)):
        turn, place = divmod(number, len(string.ascii_letters))
        for member in order[clique]:
            marks[member] += string.ascii_letters[place] + (str(turn) if turn else "")
    return marks
