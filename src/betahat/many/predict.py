"""Fitted values and predictions, each row by its own fit."""

from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.frame import Frame, read_frame
from betahat.design.blocks import block_rows, spans
from betahat.design.rows import Rows, encode_new, require_columns
from betahat.errors import warn
from betahat.inference.predict import in_place
from betahat.many.family import Family
from betahat.many.keys import index_of, number_groups, places_in, read_groupings


def _own_fits(family: Family, rows: Rows) -> Array:
    places = family.groups_of_rows if family.window is None else np.arange(rows.frame.size)
    return np.asarray(rows.pick(places))


def _by_row(family: Family, rows: Rows, values: Array) -> "pd.Series[float]":
    """Windows give a value for every row of the data, as their other results do."""
    return pd.Series(*in_place(rows, family.window, values))


def residuals(family: Family) -> "pd.Series[float]":
    rows, columns, working = family.rows("resid"), family.columns, family.working
    places, values = _own_fits(family, rows), np.empty(rows.size)
    for part in spans(rows.size, block_rows(columns.k)):
        own = places[part]
        block = columns.unweighted(rows, part, working.centres[:, own])[:, :, 0]
        values[part] = block[columns.p] - (block[: columns.p] * working.coefficients[:, own]).sum(0)
    values[~(family.solutions.sigma[places] > 0)] = 0.0  # a perfect fit
    values[~family.fitted[places]] = np.nan
    return _by_row(family, rows, values)


def fitted_values(family: Family, what: str) -> "pd.Series[float]":
    rows = family.rows(what)
    return _by_row(family, rows, _estimates(family, rows, _own_fits(family, rows))[0])


def _estimates(family: Family, rows: Rows, places: Array) -> tuple[Array, Array]:
    """The values, and whether each is estimable."""
    columns, working, p = family.columns, family.working, family.design.width
    values, estimable = np.empty(rows.size), np.ones(rows.size, dtype=bool)
    for part in spans(rows.size, block_rows(columns.k)):
        own = places[part]
        centres, null = working.centres[:, own], working.null[:, own]
        block = columns.predictors(rows, part, centres)[:, :, 0]
        values[part] = (block[:p] * working.coefficients[:, own]).sum(axis=0)
        values[part] += columns.response_centres(centres)
        if null.any():
            block[p:] = 0.0
            sizes = np.abs(block)
            noise = (1e-8 * sizes + 1e-14 * columns.uncentred_sizes(sizes, centres))[:p]
            estimable[part] = np.abs((block[:p] * null).sum(0)) <= (noise * np.abs(null)).sum(0)
    values[~family.fitted[places]] = np.nan
    return values if rows.offset is None else values + rows.offset, estimable


def predict(family: Family, new: Any) -> "pd.Series[float]":
    if new is None:
        return fitted_values(family, "Predicting without new data")
    rows, frame = encode_new(family.design, new), read_frame(new)
    require_columns(frame, list(family.by), {}, "The new data")
    found = places_in(family.index, frame) if family.window is None else _windows(family, frame)
    places = rows.pick(found)
    values, estimable = _estimates(family, rows, places.clip(0))
    unseen, undefined = places == -1, (places >= 0) & ~estimable & ~np.isnan(values)
    values[(places < 0) | undefined] = np.nan
    reasons = (
        (unseen, "its group was not in the data"),
        (undefined, f"it needs a coefficient that its {family.noun} could not estimate"),
    )
    if texts := [f"in {rows.name_rows(own)}, as {why}" for own, why in reasons if own.any()]:
        warn(f"The prediction is NaN {'; and '.join(texts)}.")
    return pd.Series(*in_place(rows, new, values))


def _windows(family: Family, frame: Frame) -> Array:
    """A row of the data, known by its label, has its own window; any other, its group's last."""
    old = family.rows("predict").frame
    old_groups, groups = np.zeros(old.size, dtype=np.intp), np.zeros(frame.size, dtype=np.intp)
    if family.by:
        old_groups, keys = number_groups(read_groupings(old, family.by))
        groups = places_in(index_of(keys), frame)
    if frame.index.equals(old.index) and (same := groups == old_groups)[groups >= 0].all():
        return np.where(same & (groups >= 0), np.arange(old.size), groups)
    lasts = np.full(max(old_groups.max(), groups.max(initial=0)) + 1, -1)
    np.maximum.at(lasts, old_groups[old_groups >= 0], np.flatnonzero(old_groups >= 0))
    places = np.where(groups < 0, groups, lasts[groups.clip(0)])
    if frame.index.nlevels == old.index.nlevels:
        distinct = old.index.unique()
        labels, known = distinct.get_indexer(old.index), distinct.get_indexer(frame.index)
        rows = pd.Series(np.arange(old.size), old_groups * len(distinct) + labels)
        rows = rows[~rows.index.duplicated(keep="last")]
        own = rows.reindex(groups * len(distinct) + known, fill_value=-1).to_numpy()
        found = (known >= 0) & (groups >= 0) & (own >= 0)
        # A table that was given no index is numbered from 0, so such numbers may agree by chance.
        if any(table.index.equals(pd.RangeIndex(table.size)) for table in (frame, old)):
            found &= _same_predictors(family, frame, old.take(own))
        places = np.where(found, own, places)
    return places


def _same_predictors(family: Family, new: Frame, old: Frame) -> Array:
    same = np.ones(new.size, dtype=bool)
    for name in {n for own in family.design.inputs.values() for n in own.spec.all_columns()}:
        pair = (np.asarray(table.raw(name), dtype=object) for table in (new, old))
        left, right = (np.where(pd.isna(values), np.nan, values) for values in pair)
        same &= (left == right).all(axis=tuple(range(1, left.ndim)))
    return same
