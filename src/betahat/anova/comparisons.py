"""What pairs, contrasts and comparisons with a control share: adjustments, and the table."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from betahat.anova import studentized_range
from betahat.anova.families import Family, Means, error_notes, unestimable_note
from betahat.arrays import Array, ratio
from betahat.inference import distributions, linear
from betahat.report.document import Block, Excerpt
from betahat.report.table import Look, notes

ADJUSTMENTS = {
    "tukey": "Tukey's adjustment",
    "holm": "Holm's adjustment (Bonferroni's for the intervals)",
    "bonferroni": "Bonferroni's adjustment",
    "scheffe": "Scheffe's adjustment",
    "none": "no adjustment",
}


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
        p_values = studentized_range.upper_tail(np.abs(statistics) * np.sqrt(2), rank + 1, df)
    elif adjust == "scheffe":
        p_values = distributions.f_p_value(statistics**2 / rank, rank, df)
    elif adjust == "bonferroni":
        p_values = np.minimum(p_values * tests, 1.0)
    elif adjust == "holm":
        order = np.argsort(p_values)
        p_values[order] = np.minimum(
            np.maximum.accumulate(p_values[order] * (tests - np.arange(len(order)))), 1.0
        )
    critical = _critical(adjust, float(alpha), tests, rank, tuple(distinct))
    columns = linear.adjusted_columns(values, errors, statistics, p_values, critical[place])
    return labelled(columns, df, labels)


@lru_cache(maxsize=4)  # the families of a table mostly share their size and df
def _critical(adjust: str, alpha: float, tests: int, rank: int, df: tuple[float, ...]) -> Array:
    """The intervals' multiple of the standard error, for each df."""
    dfs = np.array(df, dtype=float)
    if adjust == "tukey" and rank > 1:
        return np.asarray(studentized_range.quantile(alpha, rank + 1, dfs) / np.sqrt(2))
    if adjust == "scheffe":
        return np.asarray(np.sqrt(rank * distributions.f_quantile(alpha, rank, dfs)))
    return distributions.t_quantile(alpha / 2 / (1 if adjust == "none" else tests), dfs)


def labelled(columns: dict[str, Array], df: Array, labels: Sequence[str]) -> pd.DataFrame:
    frame = pd.DataFrame(columns, pd.Index(labels, name="contrast"))
    frame.insert(2, "df", df)
    return frame


class Collector:
    """Gathers each family's test table, and joins them with the footnotes."""

    def __init__(self, means: Means) -> None:
        self._means = means
        self._frames: dict[object, pd.DataFrame] = {}
        self._used: list[str | None] = []

    def add(self, family: Family, frame: pd.DataFrame, loadings: Array) -> None:
        """``loadings`` span the family's comparisons."""
        self._frames[family.key] = frame
        self._used.append(self._means.model.error_model.note_of(loadings))

    def join(self, how: str, alpha: float, *more: str | None) -> tuple[pd.DataFrame, list[Block]]:
        """``how`` names the adjustment."""
        model, by = self._means.model, self._means.by
        frame = pd.concat(self._frames, names=[*by, "contrast"]) if by else self._frames[()]
        frame, on_df = linear.without_common_df(frame)
        within = f" within each {':'.join(by)}" if by and how != ADJUSTMENTS["none"] else ""
        fixed = (frame["std_error"] == 0).any() and linear.undefined_reason(model) is None
        return frame, notes(
            *self._means.remarks,
            *more,
            f"p-values and {100 * (1 - alpha):g}% intervals on {on_df}, with {how}{within}.",
            *error_notes(model, self._used),
            unestimable_note(frame.index, frame["estimate"].to_numpy()),
            linear.FIXED_BY_MODEL if fixed else None,
        )


def look_of(frame: pd.DataFrame, **headings: str) -> Look:
    """A long table shows its smallest p-values."""
    excerpt = Excerpt(frame["p_value"].tolist(), "those with the smallest p-values")
    return Look(headings={"p_value": "p value", **headings}, excerpt=excerpt)
