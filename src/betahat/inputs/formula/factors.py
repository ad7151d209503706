"""Factors in a formula: the functions that make them, their levels and their contrasts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import ContrastMatrix
from patsy.contrasts import code_contrast_matrix

from betahat.errors import DataError, FormulaError, listing, suggestion, warn
from betahat.inputs.data.columns import Coding, Column, level_label, read_labels, sorted_levels
from betahat.inputs.data.levels import as_known
from betahat.inputs.formula.learning import whole_number

PATSY: dict[str, Any] = {
    name: getattr(patsy.builtins, name)
    for name in ("ContrastMatrix", "Treatment", "Poly", "Sum", "Helmert", "Diff")
}


@dataclass(frozen=True)
class _Adjusted:
    """Follows patsy's protocol for contrasts."""

    contrast: Any
    base: int | None = None  # the reference of treatment contrasts, counted from 1; -1 is the last
    how_many: int | None = None  # how many of the first columns to use

    def code_with_intercept(self, levels: Sequence[Any]) -> Any:
        return code_contrast_matrix(True, levels, self.contrast, PATSY["Treatment"])

    def code_without_intercept(self, levels: Sequence[Any]) -> Any:
        contrast = self.contrast
        if self.base is not None:
            if self.base > len(levels):
                raise ValueError(f"base={self.base} counts past the last level")
            contrast = PATSY["Treatment"](levels[self.base - 1 if self.base > 0 else -1])
        coded = code_contrast_matrix(False, levels, contrast, PATSY["Treatment"])
        first = slice(self.how_many)
        return ContrastMatrix(coded.matrix[:, first], coded.column_suffixes[first])


R_NAMES: dict[str, Any] = {
    "contr.treatment": PATSY["Treatment"],
    "contr.sum": PATSY["Sum"],
    "contr.helmert": PATSY["Helmert"],
    "contr.poly": PATSY["Poly"],
    "contr.sdif": PATSY["Diff"],
    "contr.SAS": _Adjusted(None, base=-1),
}


def choose(contrast: Any, base: int | None = None, how_many: int | None = None) -> Any:
    if isinstance(contrast, str):
        if contrast not in R_NAMES:
            raise FormulaError(
                f"there is no contrast {contrast!r}. {suggestion(contrast, R_NAMES)}"
            )
        contrast = R_NAMES[contrast]
    if base is None and how_many is None:
        return contrast
    if base is not None and not (contrast is None or contrast is PATSY["Treatment"]):
        raise FormulaError("base= belongs to treatment contrasts. Use ref= to put a level first")
    if isinstance(base, str):
        return choose(PATSY["Treatment"](base), None, how_many)
    return _Adjusted(
        contrast,
        None if base is None else whole_number("base", base, 1, 10**6),
        None if how_many is None else whole_number("how.many", how_many, 1, 10**6),
    )


def _called(name: str, n: Any = None, base: int | None = None, scores: Any = None) -> Any:
    """As in ``contr.sum(3)``. The levels are counted later, so ``n`` is not needed."""
    if scores is not None and name != "contr.poly":
        raise FormulaError("only contr.poly takes scores=")
    return choose(name if scores is None else PATSY["Poly"](scores), base)


BUILT_IN: dict[str, Any] = PATSY | {name: partial(_called, name) for name in R_NAMES}


# The functions that make a factor, and the order of its levels.


class Categorised(NamedTuple):
    """What ``C(...)`` returns. Patsy's own box has the same attributes."""

    data: Any  # (n,)
    contrast: Any  # one of patsy's, a matrix, a `Reference` or None
    levels: Any

    def __eq__(self, other: object) -> Any:
        """Row by row, and by label, as R compares a factor."""
        return np.asarray(_texts(self) == _texts(other))

    def __ne__(self, other: object) -> Any:
        return ~(self == other)


class Reference(NamedTuple):
    """A level to put first, which travels in the place of a contrast."""

    level: Any
    is_place: bool  # whether a number counts the levels from 1, as in R, even if it is also a level
    contrast: Any


class Cell(str):
    """A label of `interaction`. It sorts by ``rank``, so that chunks need not agree on levels."""

    rank: tuple[Any, ...]

    def __lt__(self, other: Any) -> bool:
        return self.rank < other.rank if isinstance(other, Cell) else str(self) < other


def is_categorised(value: Any) -> bool:
    return not hasattr(value, "dtype") and all(
        name in getattr(value, "_fields", getattr(value, "__dict__", ()))
        for name in Categorised._fields
    )


def unboxed(value: Any) -> Any:
    return value.data if is_categorised(value) else value


def boxed(data: Any, contrast: Any = None, levels: Any = None) -> Categorised:
    """What is given here overrides what ``data`` already has."""
    if not is_categorised(data):
        return Categorised(data, contrast, levels)
    if isinstance(contrast, Reference) and contrast.contrast is None:
        contrast = contrast._replace(contrast=contrast_of(data))
    elif isinstance(data.contrast, Reference) and not isinstance(contrast, Reference | None):
        contrast = data.contrast._replace(contrast=contrast)
    contrast = data.contrast if contrast is None else contrast
    return Categorised(data.data, contrast, data.levels if levels is None else levels)


def contrast_of(coding: Coding | Categorised | None) -> Any:
    contrast = None if coding is None else coding.contrast
    return contrast.contrast if isinstance(contrast, Reference) else contrast


def follows_order(coding: Coding | None) -> bool:
    """Whether the contrasts are trends or steps, along an order that the formula does not list."""
    contrast = contrast_of(coding)
    contrast = contrast.contrast if isinstance(contrast, _Adjusted) else contrast
    kind = contrast if isinstance(contrast, type) else type(contrast)
    return coding is not None and coding.levels is None and kind in (PATSY["Poly"], PATSY["Diff"])


def categorise(
    data: Any,
    contrast: Any = None,
    levels: Any = None,
    *,
    ref: Any = None,
    base: int | None = None,
    contr: Any = None,
    how_many: int | None = None,
) -> Categorised:
    contrast = choose(contr if contrast is None else contrast, base, how_many)
    return boxed(data, contrast if ref is None else _reference(ref, False, contrast), levels)


def _reference(level: Any, is_place: bool, contrast: Any) -> Reference:
    listed = list(level) if isinstance(level, list | np.ndarray) else [level]
    if len(listed) != 1 or not isinstance(listed[0], Hashable):
        raise FormulaError("the reference must be one level")
    (level,) = listed
    return Reference(level.item() if isinstance(level, np.number) else level, is_place, contrast)


def factor(data: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Categorised:
    """With ``labels`` and no ``levels``, the data must be a Categorical of the levels learnt."""
    contrast = choose("contr.poly") if ordered else None
    if labels is None or data is None:
        return boxed(data, contrast, levels)
    column = labels_of(data)
    present = column.levels or ()
    levels = present if levels is None else matched(levels, present)
    labels = [labels] if isinstance(labels, str) else np.array(labels, object).tolist()
    if len(labels) == 1 < len(levels):
        labels = [f"{labels[0]}{place + 1}" for place in range(len(levels))]
    if len(labels) != len(levels):
        raise FormulaError(
            f"there are {len(labels)} labels for {len(levels)} levels ({listing(levels)})"
        )
    named = dict(zip(levels, labels))
    table = [*(named.get(level, f"{level} (unlabelled)") for level in present), None]
    return Categorised(np.array(table, object)[column.values], contrast, [*dict.fromkeys(labels)])


def as_factor(data: Any) -> Categorised:
    return boxed(data)


def ordered(data: Any, levels: Any = None, labels: Any = None) -> Categorised:
    return factor(data, levels, labels, ordered=True)


def relevel(data: Any, ref: Any) -> Categorised:
    return boxed(data, _reference(ref, True, None))


def as_character(data: Any) -> Categorised:
    return boxed(_texts(data))


def _texts(data: Any) -> Any:
    if np.ndim(unboxed(data)) == 0:
        return r_label(unboxed(data))
    column = labels_of(data)
    return np.array([*map(r_label, column.levels or ()), None], object)[column.values]


def interaction(*data: Any, sep: str = ".", drop: bool = True, lex_order: bool = False) -> Any:
    """A level for each combination, the first factor varying fastest. Unused ones always go."""
    columns = [labels_of(vector) for vector in data]
    if not columns:
        raise FormulaError("it needs columns")
    complete = np.min([column.values for column in columns], axis=0) >= 0
    codes = np.zeros(len(complete), dtype=np.intp)
    for column in columns:
        codes = pd.factorize(codes * (len(column.levels or ()) + 1) + column.values + 1)[0]
    examples = np.unique(codes, return_index=True)[1]
    ranks, cells = list(map(_ranks, columns)), np.full(len(examples), None)
    for code in np.flatnonzero(complete[examples]):
        by_factor = [column.values[examples[code]] for column in columns]
        cell = Cell(sep.join(r_label((c.levels or ())[at]) for c, at in zip(columns, by_factor)))
        cell.rank = tuple(rank[at] for rank, at in zip(ranks, by_factor))[:: 1 if lex_order else -1]
        cells[code] = cell
    if len(set(cells) - {None}) < complete[examples].sum():
        raise DataError(f"different combinations get one label when joined by {sep!r}. Set sep=")
    return boxed(cells[codes])


def _ranks(column: Column) -> Sequence[Any]:
    """What each level sorts by."""
    levels = column.levels or ()
    if column.coding is not None and column.coding.levels is not None:
        places = {level: at for at, level in enumerate(matched(column.coding.levels, levels))}
        return [places.get(level, len(places)) for level in levels]
    return range(len(levels)) if column.kind == "category" else levels


def labels_of(data: Any, name: str = "The argument") -> Column:
    """Any vector, or what `boxed` made of one, as levels."""
    box = boxed(data)
    column = read_labels(box.data, name)
    levels = box.levels.tolist() if isinstance(box.levels, np.ndarray) else box.levels
    levels = None if levels is None else tuple(levels)
    return column._replace(coding=Coding(box.contrast, levels))


def r_label(level: Any) -> str:
    """As R's ``as.character`` writes it."""
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else level_label(level)


def matched(written: Sequence[Any], levels: Sequence[Any]) -> list[Any]:
    """Levels as the data have them. R's levels are text, so "3" may be written for 3.

    A float32, as from the column's ``unique()``, stands for its decimal.
    """
    known, by_label = set(levels), {r_label(level): level for level in levels}
    floats = (level for level in levels if type(level) is float and abs(level) < 1e38)
    by_label = {r_label(float(np.float32(level))): level for level in floats} | by_label
    return [
        level if level in known else by_label.get(r_label(level), level)
        for level in as_known(list(written), levels)
    ]


def order_levels(
    name: str, present: Sequence[Any], declared: Sequence[Any] | None, coding: Coding | None
) -> tuple[Any, ...]:
    """The levels that are present, in the order that the formula or else the dtype asks for."""
    order = sorted_levels(present) if declared is None else as_known(declared, present)
    if coding is not None and coding.levels is not None:
        order = matched(coding.levels, present)
        if strangers := sorted_levels(set(present).difference(order)):
            raise DataError(
                f"{name} has values that its levels= lack: {listing(strangers)}. List them, or "
                "leave those rows out with subset=."
            )
    known = set(present)
    levels = [str(level) if isinstance(level, Cell) else level for level in order if level in known]
    if coding is not None and isinstance(coding.contrast, Reference):
        levels.insert(0, levels.pop(_find_reference(name, coding.contrast, levels)))
    return tuple(levels)


def _find_reference(name: str, reference: Reference, levels: list[Any]) -> int:
    (level,) = matched([reference.level], levels)
    is_place = type(reference.level) is int and 1 <= reference.level <= len(levels)
    if is_place and reference.is_place:
        if level in levels and levels.index(level) != reference.level - 1:
            warn(
                f"In {name} the number counts the levels, as in R, so the reference is "
                f"{levels[reference.level - 1]!r}. For the level {level!r} write ref='{level}'."
            )
        return int(reference.level - 1)
    if level not in levels:
        raise DataError(
            f"The reference {reference.level!r} is not a level of {name} in the rows used. Its "
            f"levels are {listing(levels, 12)}."
        )
    return levels.index(level)
