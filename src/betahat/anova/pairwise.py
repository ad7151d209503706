"""All pairs of means, with adjusted p-values, simultaneous intervals and compact letters."""

import string
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.anova import studentized_range
from betahat.anova.grid import cell_labels
from betahat.anova.means import Factors, error_notes, find_means, unestimable_note
from betahat.arrays import Array, ratio
from betahat.errors import LimitError, ModelError, require_alpha, require_choice
from betahat.estimate.model import Model
from betahat.inference import distributions, linear
from betahat.inference.hypotheses import fixed_by
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes

ADJUSTMENTS = {
    "tukey": "Tukey's adjustment",
    "holm": "Holm's adjustment (Bonferroni's for the intervals)",
    "bonferroni": "Bonferroni's adjustment",
    "scheffe": "Scheffe's adjustment",
    "none": "no adjustment",
}


class Family(NamedTuple):
    """Means that are compared with each other, and the p-value of each pair in turn."""

    means: "pd.Series[float]"
    p_values: Array


class Pairwise(Table):
    """A table with a row for each pair of levels."""

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        remarks: list[str | None],
        families: list[Family],
        alpha: float,
    ) -> None:
        super().__init__(
            frame, [Line(title, "title")], notes(*remarks), Look(headings={"p_value": "p value"})
        )
        self._families, self._alpha = families, alpha

    def letters(self) -> "pd.Series[str]":
        """A compact letter display: levels that share no letter differ at the table's alpha.

        Returns
        -------
        Series
            Letters by level, starting from "a" at the largest mean. A level whose mean cannot be
            estimated has none.
        """
        return pd.concat([_letters(family, self._alpha) for family in self._families]).rename(
            "letters"
        )


def pairs_of(count: int) -> tuple[Array, Array]:
    if count * (count - 1) // 2 > limits.PAIRS:
        raise LimitError(
            f"{count:,} levels make more than {limits.PAIRS:,} pairs. Compare fewer, with by=."
        )
    first, second = np.triu_indices(count, 1)
    return first, second


def compare_pairs(
    labels: list[str], values: Array, errors: Array, df: Array | float, adjust: str, alpha: float
) -> pd.DataFrame:
    """The table of one family, from the estimate and standard error of each pair's difference."""
    first, second = pairs_of(len(labels))
    statistics = ratio(values, errors)
    # As in emmeans, pairs that cannot be estimated still count towards the family.
    count = max(len(labels), 2)
    tests = max(len(values), 1)
    p_values = distributions.t_p_value(statistics, df)
    critical: Array | float = distributions.t_quantile(
        alpha / 2 / (1 if adjust == "none" else tests), df
    )
    if adjust == "tukey" and count > 2:
        p_values = studentized_range.upper_tail(np.abs(statistics) * np.sqrt(2), count, df)
        critical = studentized_range.quantile(alpha, count, df) / np.sqrt(2)
    elif adjust == "scheffe":
        p_values = distributions.f_p_value(statistics**2 / (count - 1), count - 1, df)
        critical = np.sqrt((count - 1) * distributions.f_quantile(alpha, count - 1, df))
    elif adjust == "bonferroni":
        p_values = np.minimum(p_values * tests, 1.0)
    elif adjust == "holm":
        order = np.argsort(p_values)
        p_values[order] = np.minimum(
            np.maximum.accumulate(p_values[order] * (tests - np.arange(len(order)))), 1.0
        )
    columns = {
        "estimate": values,
        "std_error": errors,
        "statistic": statistics,
        "p_value": p_values,
        "lower": values - critical * errors,
        "upper": values + critical * errors,
    }
    return pd.DataFrame(
        columns,
        pd.Index([f"{labels[i]} - {labels[j]}" for i, j in zip(first, second)], name="contrast"),
    )


def pairwise(
    model: Model, factors: Factors, by: Factors | None, adjust: str, alpha: float
) -> Pairwise:
    require_choice("adjust", adjust, ADJUSTMENTS)
    require_alpha(alpha)
    means = find_means(model, factors, by)
    depth, estimates = len(means.by), linear.estimates(model, means.functions)[0]
    members: dict[tuple[Any, ...], list[int]] = {}
    for place, cell in enumerate(means.cells):
        members.setdefault(cell[:depth] if depth else (), []).append(place)
    frames, families, dfs, spanning = {}, [], [], []
    for key, places in members.items():
        index: Any = means.cells[places]
        labels = cell_labels(index.droplevel(list(range(depth))) if depth else index)
        rows = means.functions.rows[places]
        values, errors, df = _differences(model, rows)
        frames[key] = compare_pairs(labels, values, errors, df, adjust, alpha)
        dfs.append(df)
        spanning.append((rows[1:] - rows[0]) @ model.solution.cov_root_working)
        families.append(
            Family(pd.Series(estimates[places], index), frames[key]["p_value"].to_numpy())
        )
    frame = pd.concat(frames, names=[*means.by, "contrast"]) if depth else frames[()]
    df = np.concatenate(dfs)
    on_df = "each row's df"
    if len(df) and np.allclose(df, df[0], rtol=1e-10):
        on_df = f"{df[0]:.10g} df" if df[0] % 1 == 0 else f"{df[0]:.4g} df"
    else:
        frame.insert(2, "df", df)
    remarks: list[str | None] = [
        *means.remarks,
        f"p-values and {100 * (1 - alpha):g}% intervals on {on_df}, with "
        f"{ADJUSTMENTS[adjust]}{' within each ' + ':'.join(means.by) if depth else ''}.",
        *error_notes(model, np.vstack(spanning)),
        unestimable_note(cell_labels(frame.index), frame["estimate"].to_numpy()),
        "The restrictions fix a difference that has no standard error."
        if model.unrestricted and (frame["std_error"] == 0).any()
        else None,
    ]
    title = f"Pairwise comparisons of {model.response} by {', '.join(means.factors)}"
    return Pairwise(frame, title, remarks, families, alpha)


def _differences(model: Model, rows: Array) -> tuple[Array, Array, Array]:
    """Each pair's difference, standard error and df, one level's pairs at a time."""
    solution, held = model.solution, model.solution.restrictions
    pairs_of(len(rows))
    relative = rows - rows[0]
    centres, loadings = relative @ solution.working, relative @ solution.cov_root_working
    values, errors, dfs = [np.empty(0)], [np.empty(0)], [np.empty(0)]
    for i in range(len(rows) - 1):
        differences, error = (
            centres[i] - centres[i + 1 :],
            model.error_model.std_errors_of(loadings[i] - loadings[i + 1 :]),
        )
        if held is not None:
            error[
                fixed_by(linear.of_params(solution, held.matrix).rows, rows[i] - rows[i + 1 :])
            ] = 0.0
        if solution.null.size:
            unknown = ~linear.estimable(solution, rows[i] - rows[i + 1 :])
            differences[unknown] = error[unknown] = np.nan
        values.append(differences)
        errors.append(error)
        df = model.error_model.df_of(loadings[i] - loadings[i + 1 :])
        dfs.append(np.broadcast_to(df, error.shape))
    return np.concatenate(values), np.concatenate(errors), np.concatenate(dfs)


def _letters(family: Family, alpha: float) -> "pd.Series[str]":
    """A letter for each of some cliques that cover all the pairs that do not differ."""
    means, count = family.means.to_numpy(), len(family.means)
    alike, pairs = np.eye(count, dtype=bool), pairs_of(count)
    known = ~np.isnan(means)
    if np.isnan(family.p_values[known[pairs[0]] & known[pairs[1]]]).any():
        raise ModelError("Letters need every p-value, and some are NaN; the table's notes say why.")
    alike[pairs] = alike[pairs[::-1]] = ~(family.p_values < alpha)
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
    return pd.Series(marks, family.means.index)
