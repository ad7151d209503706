"""Which rows a model uses: one mask over all that it reads, and errors for unusable values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from betahat.arrays import Array
from betahat.data import hints
from betahat.data.columns import Column, by_row, numbers_of, read_column
from betahat.data.frame import Frame
from betahat.design.gaps import evaluate_with_gaps, find_gaps
from betahat.errors import DataError
from betahat.formula.evaluate import evaluate
from betahat.formula.other_rows import reads_other_rows
from betahat.formula.recipe import Recipe


class RowChoice(NamedTuple):
    """The options on rows. Each of the first three is None, a column's name or an array."""

    weights: Any = None
    freq_weights: Any = None
    subset: Any = None
    missing: str = "drop"


def columns_read(recipes: Mapping[str, Recipe], choice: RowChoice) -> list[str]:
    used = [name for recipe in recipes.values() for name in recipe.all_columns()]
    return list(dict.fromkeys(used + [option for option in choice[:3] if isinstance(option, str)]))


@dataclass(eq=False)
class Screened:
    """The variables at the positions ``kept`` (None is all); those with steps are not yet there."""

    frame: Frame
    kept: Array | None = None
    size: int = 0
    n_dropped: int = 0
    weights: Array | None = None
    counts: Array | None = None
    columns: dict[str, Column] = field(default_factory=dict)
    entangled: set[str] = field(default_factory=set)
    emptiest: tuple[int, str] = (0, "")

    def add_learnt(self, recipes: Mapping[str, Recipe]) -> None:
        """Evaluate the variables that have steps, now that these have their states."""
        for name, recipe in recipes.items():
            if recipe.steps and name not in self.columns:
                column = evaluate(recipe, self.frame, self.kept)
                unusable = (
                    column.values < 0 if column.levels is not None else ~np.isfinite(column.values)
                )
                _refuse(by_row(unusable), self.kept, recipe, self.frame)
                self.columns[name] = column if self.kept is None else column.take(self.kept)


def screen(recipes: Mapping[str, Recipe], frame: Frame, choice: RowChoice) -> Screened:
    result = Screened(frame)
    weights = _option(frame, choice.weights, "weights")
    counts = _option(frame, choice.freq_weights, "freq_weights")
    wanted = None if choice.subset is None else _subset(frame, choice.subset)
    gaps: list[tuple[str, Array | None]] = []
    for name, vector in (("weights", weights), ("freq_weights", counts)):
        if vector is not None:
            _require_weights(name, vector, wanted, frame)
            gaps.append((name, np.isnan(vector)))
    for vector in (weights, counts):
        if vector is not None and not vector.all():
            wanted = _both(wanted, vector != 0)
    faults: list[tuple[Recipe, Array]] = []
    for name, recipe in recipes.items():
        for part in recipe.walk() if recipe.steps else (recipe,):
            column = None if part.steps else evaluate_with_gaps(part, frame)
            gaps += find_gaps(part, column, frame, faults)
            if part.column is None and reads_other_rows(part, frame, column):
                result.entangled.add(name)
        if column is not None:
            result.columns[name] = column
    kept = wanted
    for name, gap in gaps:
        if gap is not None and (gap := _both(wanted, gap)).any():
            if choice.missing == "raise":
                raise DataError(
                    f"{name!r} is missing in {frame.name_rows(gap)}. Fill those in, or pass "
                    "missing='drop' to leave the rows out."
                )
            result.emptiest = max(result.emptiest, (int(np.count_nonzero(gap)), name))
            kept = _both(kept, ~gap)
    result.size, result.weights, result.counts = frame.size, weights, counts
    if kept is not None and not kept.all():
        rows = result.kept = np.flatnonzero(kept)
        result.size = len(rows)
        result.n_dropped = (frame.size if wanted is None else int(wanted.sum())) - len(rows)
        result.columns = {name: column.take(rows) for name, column in result.columns.items()}
        result.weights, result.counts = (None if v is None else v[rows] for v in (weights, counts))
    for recipe, fault in faults:
        _refuse(fault, result.kept, recipe, frame)
    return result


def no_rows_error(total: int, emptiest: tuple[int, str]) -> DataError:
    if not total:
        return DataError("The data have no rows.")
    if not emptiest[0]:
        return DataError(f"No rows are left: subset= or zero weights exclude all {total:,}.")
    return DataError(
        f"No rows are left of {total:,} once those with missing values are dropped. "
        f"{emptiest[1]!r} lacks the most ({emptiest[0]:,}): fill it in or leave it out."
    )


def _both(mask: Array | None, other: Array) -> Array:
    return other if mask is None else mask & other


def _refuse(unusable: Array, kept: Array | None, recipe: Recipe, frame: Frame) -> None:
    rows = np.flatnonzero(unusable) if kept is None else kept[unusable[kept]]
    if not len(rows):
        return
    inputs = [f"{name} = {frame.raw(name)[rows[0]]}" for name in recipe.all_columns()[:4]]
    fault = "infinite" if recipe.column else "infinite or undefined"
    raise DataError(
        f"{recipe.name} is {fault} in {frame.name_rows(rows)} (in the first, {', '.join(inputs)}). "
        "Correct those values, set them to NaN, or leave the rows out with subset=."
    )


def option_column(frame: Frame, option: Any, what: str) -> Column:
    if not isinstance(option, str):
        return read_column(option, what)
    require_column(frame, option, what)
    return frame.column(option)


def require_column(frame: Frame, name: str, what: str) -> None:
    if name not in frame:
        raise DataError(f"{what}={name!r} is not a column. {hints.missing_name(name, frame.names)}")


def _option(frame: Frame, option: Any, what: str) -> Array | None:
    if option is None:
        return None
    column = option_column(frame, option, what)
    values = numbers_of(column)
    if values is None or values.ndim > 1 or column.kind == "date":
        raise DataError(f"{what} must be one number per row.")
    return values


def _subset(frame: Frame, option: Any) -> Array:
    column = option_column(frame, option, "subset")
    values = numbers_of(column)
    if values is None or (column.levels is None and not np.isnan(values).all()):
        raise DataError("subset must be True or False for each row, as in subset=df.x > 0.")
    return np.asarray(values == 1)


def _require_weights(what: str, values: Array, wanted: Array | None, frame: Frame) -> None:
    checks = [("negative", values < 0), ("infinite", values == np.inf)]
    if what == "freq_weights":
        checks.append(("not whole numbers", values > np.floor(values)))
    for fault, rows in checks:
        if (rows := _both(wanted, rows)).any():
            advice = "Use weights= for precision weights" if "whole" in fault else "Correct them"
            raise DataError(f"The {what} are {fault} in {frame.name_rows(rows)}. {advice}.")
