"""The functions that make a factor, and the order of its levels."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.data.columns import Coding, Column, level_label, read_labels, sorted_levels
from betahat.errors import DataError, FormulaError, listing, warn
from betahat.formula import contrasts


class Categorised(NamedTuple):
    """What ``C(...)`` returns. Patsy's own box has the same attributes.

    Attributes
    ----------
    data : vector, (n,)
    contrast : object
        One of patsy's, a matrix, a `Reference` or None.
    levels : sequence or None
    """

    data: Any
    contrast: Any
    levels: Any

    def __eq__(self, other: object) -> Any:
        """Row by row, and by label, as R compares a factor."""
        return np.asarray(_texts(self) == _texts(other))

    def __ne__(self, other: object) -> Any:
        return ~(self == other)


class Reference(NamedTuple):
    """A level to put first, which travels in the place of a contrast.

    Attributes
    ----------
    level : object
    is_place : bool
        Whether a number counts the levels from 1, as in R, even if it is also a level.
    contrast : object
    """

    level: Any
    is_place: bool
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
    contrast = contrasts.choose(contr if contrast is None else contrast, base, how_many)
    return boxed(data, contrast if ref is None else _reference(ref, False, contrast), levels)


def _reference(level: Any, is_place: bool, contrast: Any) -> Reference:
    listed = list(level) if isinstance(level, list | np.ndarray) else [level]
    if len(listed) != 1 or not isinstance(listed[0], Hashable):
        raise FormulaError("the reference must be one level")
    (level,) = listed
    return Reference(level.item() if isinstance(level, np.number) else level, is_place, contrast)


def factor(data: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Categorised:
    """With ``labels`` and no ``levels``, the data must be a Categorical of the levels learnt."""
    contrast = contrasts.choose("contr.poly") if ordered else None
    if labels is None or data is None:
        return boxed(data, contrast, levels)
    column = labels_of(data)
    own = column.levels or ()
    levels = own if levels is None else matched(levels, own)
    labels = [labels] if isinstance(labels, str) else np.array(labels, object).tolist()
    if len(labels) == 1 < len(levels):
        labels = [f"{labels[0]}{place + 1}" for place in range(len(levels))]
    if len(labels) != len(levels):
        raise FormulaError(
            f"there are {len(labels)} labels for {len(levels)} levels ({listing(levels)})"
        )
    named = dict(zip(levels, labels))
    table = [*(named.get(level, f"{level} (unlabelled)") for level in own), None]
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
    columns = [labels_of(own) for own in data]
    if not columns:
        raise FormulaError("it needs columns")
    complete = np.min([column.values for column in columns], axis=0) >= 0
    codes = np.zeros(len(complete), dtype=np.intp)
    for column in columns:
        codes = pd.factorize(codes * (len(column.levels or ()) + 1) + column.values + 1)[0]
    examples = np.unique(codes, return_index=True)[1]
    ranks, cells = list(map(_ranks, columns)), np.full(len(examples), None)
    for code in np.flatnonzero(complete[examples]):
        own = [column.values[examples[code]] for column in columns]
        cell = Cell(sep.join(r_label((c.levels or ())[at]) for c, at in zip(columns, own)))
        cell.rank = tuple(rank[at] for rank, at in zip(ranks, own))[:: 1 if lex_order else -1]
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
    return [own if own in known else by_label.get(r_label(own), own) for own in written]


def order_levels(
    name: str, present: Sequence[Any], declared: Sequence[Any] | None, coding: Coding | None
) -> tuple[Any, ...]:
    """The levels that are present, in the order that the formula or else the dtype asks for."""
    order = sorted_levels(present) if declared is None else declared
    if coding is not None and coding.levels is not None:
        order = matched(coding.levels, present)
        if strangers := sorted_levels(set(present).difference(order)):
            raise DataError(
                f"{name} has values that its levels= lack: {listing(strangers)}. List them, or "
                "leave those rows out with subset=."
            )
    known = set(present)
    levels = [str(own) if isinstance(own, Cell) else own for own in order if own in known]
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
