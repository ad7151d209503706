"""A residual structure as one more term: the group and slot of each row, and their covariance."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.errors import DataError, LimitError, ModelError, listing, warn
from betahat.inputs.design.groupings import Grouping, Levels, levels_of, plain_labels
from betahat.inputs.design.rows import Rows
from betahat.inputs.formula.expression import FACTOR_FUNCTIONS
from betahat.inputs.formula.factors import matched
from betahat.models.mixed.covariances import Covariance, Decay, Patterned, Unstructured
from betahat.models.mixed.formula import Residual
from betahat.numerics.arrays import Array

# The rows of one series or field; the entries of all groups' matrices; the variances.
CORRELATED_ROWS, MATRIX_ENTRIES, VARIANCES = 2_500, 25_000_000, 100
UNSTRUCTURED_LEVELS = 30


class Slots(NamedTuple):
    """Each group has a matrix Σ with ``width`` slots, and no two of its rows share a slot."""

    groups: Array  # (n,)
    slots: Array  # (n,)
    width: int
    covariance: Covariance
    notes: tuple[str, ...] = ()

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1


def level_names(levels: Levels, factor: int) -> list[str]:
    index = levels.index(factor)
    return [":".join(map(str, label)) if index.nlevels > 1 else str(label) for label in index]


def lay_out(residual: Residual, rows: Rows, has_effects: bool) -> Slots:
    if rows.freq_weights is not None:
        raise ModelError("A residual structure takes no freq_weights. Give each row once.")
    levels, codes = levels_of(residual.axes, _in_listed_order(rows.groupings))
    for name, size in zip(levels.names, levels.sizes):
        if size < 2:
            raise DataError(f"{name} has a single level, so {residual.text} has nothing to fit.")
    kind, size = residual.kind, levels.sizes[0]
    if kind not in ("cs", "ar1"):
        most = UNSTRUCTURED_LEVELS if kind == "us" else VARIANCES
        if size > most:
            raise LimitError(
                f"{levels.names[0]} has {size:,} levels, and {kind}() takes at most {most}. Use "
                "cs() or ar1(), which have one variance, or a random slope."
            )
    names = [""] if kind in ("cs", "ar1") else level_names(levels, 0)
    if kind == "diag":
        each = np.arange(rows.size)
        return Slots(each, 0 * each, 1, Patterned(names, codes[0][:, None], [], has_effects))
    groups = np.zeros(rows.size, dtype=np.intp)
    if residual.within:
        (groups,) = levels_of((residual.within,), rows.groupings)[1]
    order = np.lexsort((*codes, groups))
    _require_distinct(residual, rows, order, [groups, *codes])
    sizes = np.bincount(groups)
    if (largest := int(sizes.max())) < 2:
        raise DataError(
            f"Every {':'.join(residual.within)} has a single row, so no errors are correlated. "
            "Right of the bar, name the subject that was measured repeatedly."
        )
    # Groups share one Σ with a slot for each level, unless each has times of its own.
    if len(names) > 1 or (len(codes) == 1 and size <= 1.5 * largest):
        slots, width, at = codes[0], size, [np.arange(size)]
        _require_room(residual, len(sizes), width)
    else:
        slots, width = np.empty_like(groups), largest
        _require_room(residual, len(sizes), width)
        slots[order] = np.arange(rows.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        at = [_by_slot(code, groups, slots, width) for code in codes]
    if kind == "us":
        return Slots(groups, slots, width, Unstructured(names))
    notes: list[str] = []
    if kind.startswith("cs"):
        pair, apart = (levels.names[0], "any other"), 1 - np.eye(width, dtype=np.intp)
        decays, at = [Decay(pair, np.arange(2), apart, -1 / (largest - 1))], [np.arange(width)]
    else:
        decays = []
        for (name,), code, place in zip(residual.axes, codes, at):
            times = _times(name, levels.labels[name], notes)
            decays.append(_autoregression(name, times[place], times[code], groups))
    stratum = at[0] if len(names) > 1 else np.zeros_like(at[0])
    return Slots(groups, slots, width, Patterned(names, stratum, decays, has_effects), tuple(notes))


def _in_listed_order(groupings: Mapping[str, Grouping]) -> dict[str, Grouping]:
    """Elsewhere the order of a grouping's labels does not matter, and ``levels=`` is not read."""
    ordered = dict(groupings)
    for name, (codes, labels, _, spec) in groupings.items():
        if spec is not None and spec.levels is not None:
            listed = pd.Index(matched(spec.levels, labels.tolist()), tupleize_cols=False)
            if (places := listed.get_indexer(labels)[codes]).min() < 0:
                lacking = labels[np.unique(codes[places < 0])].tolist()
                raise DataError(f"{name} has values that its levels= lack: {listing(lacking)}.")
            ordered[name] = Grouping(places, listed, True, spec)
    return ordered


def _by_slot(code: Array, groups: Array, slots: Array, width: int) -> Array:
    """An empty slot has no effect on the fit, and repeats one of its group's values."""
    table = np.empty((groups.max() + 1, width), dtype=np.intp)
    table[groups] = code[:, None]
    table[groups, slots] = code
    return table


def _require_room(residual: Residual, groups: int, width: int) -> None:
    if width > CORRELATED_ROWS:
        raise LimitError(
            f"{residual.text} correlates {width:,} rows with each other; the limit is "
            f"{CORRELATED_ROWS:,}. Name independent groups after a bar, as in ar1(day | site)."
        )
    if groups * width**2 > MATRIX_ENTRIES:
        raise LimitError(
            f"{residual.text} needs matrices of {groups * width**2:,} entries in all; the limit "
            f"is {MATRIX_ENTRIES:,}. Use random effects, such as (time | id), in its place."
        )


def _require_distinct(residual: Residual, rows: Rows, order: Array, keys: list[Array]) -> None:
    repeats = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if repeats.any():
        first = int(repeats.argmax())
        names = [*residual.within, *(name for axis in residual.axes for name in axis)]
        groupings, row = rows.groupings, order[first]
        where = (f"{name} {groupings[name].labels[groupings[name].codes[row]]}" for name in names)
        pair = np.isin(np.arange(rows.size), order[first : first + 2])
        raise DataError(
            f"{residual.text} needs at most one row for each {' and '.join(names)}, but "
            f"{rows.name_rows(pair)} both have {', '.join(where)}. Average such rows, or name "
            "what tells them apart after a bar, as in ar1(visit | id:eye)."
        )


def _times(name: str, labels: "pd.Index[Any]", notes: list[str]) -> Array:
    """Where each level stands: at its number or date, or else at its place among the levels."""
    if isinstance(labels, pd.CategoricalIndex):
        return labels.codes.astype(float)
    plain = plain_labels(labels)
    if name.partition("(")[0] not in FACTOR_FUNCTIONS:
        if plain.inferred_type in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
            notes.append(f"In ar1(), {name} is measured in days.")
            return np.array([(label - plain[0]).total_seconds() / 86_400 for label in plain])
        if pd.api.types.is_numeric_dtype(plain):
            if not np.isfinite(times := plain.to_numpy(dtype=float)).all():
                raise DataError(f"{name} has an infinite value, which is no place in a series.")
            return times
    notes.append(
        f"In ar1(), the levels of {name} are equal steps in the order "
        f"{listing(plain, 12, quote=False)}."
    )
    numbers = [re.fullmatch(r"\D*(\d+)\D*", str(label)) for label in plain]
    if not pd.Index([int(found[1]) for found in numbers if found]).is_monotonic_increasing:
        warn(f"{notes[-1]} If that is wrong, make it a number or a Categorical.")
    return np.arange(len(labels), dtype=float)


def _autoregression(name: str, by_slot: Array, by_row: Array, groups: Array) -> Decay:
    order = np.lexsort((by_row, groups))
    gaps = np.diff(by_row[order])[np.diff(groups[order]) == 0]
    if not len(gaps := gaps[gaps > 0]):
        raise DataError(f"{name} does not vary within any group, so ar1() has nothing to fit.")
    apart = np.abs(by_slot[..., :, None] - by_slot[..., None, :])
    # Only an odd power shows a sign, and only a whole power of a negative number is real.
    is_signed = np.abs(gaps - gaps.round()).max() < 1e-9 and (gaps.round() % 2).any()
    places, distances = pd.factorize((apart.round() if is_signed else apart).ravel())
    pair, step = (name, f"{name} + 1"), float(np.median(gaps.round() if is_signed else gaps))
    return Decay(pair, np.asarray(distances), places.reshape(apart.shape), -float(is_signed), step)
