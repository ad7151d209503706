"""What needs the rows of many fits: one of them as a whole model, and predictions by each."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.prediction import in_place
from betahat.core.reduction import Reduction, reduce_rows
from betahat.core.solving import solve_reduction
from betahat.errors import ModelError, suggestion, warn
from betahat.inputs.data.frame import Frame, read_frame
from betahat.inputs.data.levels import as_known
from betahat.inputs.data.sources import Source, open_source
from betahat.inputs.design.blocks import block_rows
from betahat.inputs.design.model_frame import ModelFrame
from betahat.inputs.design.reference_values import Means, find_reference_values, take_means
from betahat.inputs.design.rows import Rows, encode, encode_new, require_columns
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.scope import MEMBER
from betahat.inputs.sample import Chunked, InMemory, changed_source
from betahat.models.linear.model import LinearModel
from betahat.models.many.columns import Columns
from betahat.models.many.family import Family
from betahat.models.many.groups import groups_in, places_in, wanted_rows
from betahat.numerics.arrays import Array, spans


def place_of(family: Family, key: Any) -> int:
    if isinstance(key, float) and key not in family.index:
        (key,) = as_known([float(key)], family.index.tolist())
    try:
        found = None if isinstance(key, slice | list) else family.index.get_loc(key)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = None
    if isinstance(found, int | np.integer):
        return int(found)
    places = np.arange(len(family.index))[slice(0) if found is None else found]
    if len(places) == 1:
        return int(places[0])
    if len(places):
        raise ModelError(
            f"{key!r} names {len(places):,} {family.noun}s. Give the whole key; if labels repeat, "
            "fit on data with a unique index."
        )
    texts = family.index.inferred_type == "string" and len(family.index) <= 10_000
    hint = suggestion(str(key), family.index.tolist()) if texts else "params.index has the keys."
    raise KeyError(f"There is no {family.noun} {key!r}. {hint}")


def model_at(family: Family, place: int) -> LinearModel:
    key, sample = family.index[[place]], family.sample
    if not family.fitted[place]:
        reason = "is not full" if family.solutions.nobs[place] else "has no complete row"
        raise ModelError(f"The {family.noun} {key.tolist()[0]!r} {reason}, so it has no fit.")
    if sample is None:
        raise ModelError(
            "A group's whole fit reads its rows again, and the pickle could not keep the source "
            "of chunks. Call ols_by again, or use params, bse, summary() and predict()."
        )
    references, sample = None, replace(sample, scope={**sample.scope, MEMBER: True})
    member: InMemory | Chunked
    if isinstance(sample, InMemory):
        member, n_dropped = _some_rows(sample, _positions(family, place))
        last = member.rows.size - 1
        centers = family.columns.centers(member.rows, np.array([[0], [last // 2], [last]]))
        design = _centered_on(family.columns, centers[:, 0])
        reduction = reduce_rows(design, member.rows)
    else:
        sample.source.require_another_pass("for a group's whole fit")
        design = _centered_on(family.columns, family.working.centers[:, place])
        source = open_source(_group_data(sample.source, key))
        assert source is not None
        member = replace(sample, source=source, fingerprint=None)
        with source.session():
            tallied = member.read(partial(_reduce_chunk, design), _merge)
        if tallied.result is None or tallied.result[0].totals.nobs != family.solutions.nobs[place]:
            raise changed_source("the group has other rows")
        (reduction, means), n_dropped = tallied.result, tallied.n_dropped
        references = find_reference_values(design, means)
    solution, solver = solve_reduction(reduction, member, design)
    label = ", ".join(str(key.get_level_values(level)[0]) for level in range(key.nlevels))
    which = f"group {label}" if family.window is None else f"window that ends at {label}"
    return LinearModel(
        design,
        solution,
        reduction.totals._replace(n_dropped=n_dropped),
        solver,
        reduction.occupied,
        member,
        notes=(f"Fitted to the {which}, with levels and transforms learnt from all rows.",),
        stored_reference_values=references,
    )


def _centered_on(columns: Columns, centers: Array) -> Design:
    """The shared design, with one fit's centres."""
    design, variables = columns.design, dict(columns.design.variables)
    for name, slots in columns.slots.items():
        center = centers[slots].tolist()
        variables[name] = replace(variables[name], center=center if len(center) > 1 else center[0])
    return replace(design, variables=variables, centered_subterms=frozenset(columns.centered))


def _positions(family: Family, place: int) -> Array:
    """The fit's rows of the data, complete or not."""
    if family.window is None:
        return np.flatnonzero(family.groups_of_rows == place)
    order, starts, _ = family.reach
    if order is None:
        return np.arange(starts[place], place + 1)
    end = int(np.argmax(order == place))
    return order[starts[end] : end + 1]


def _some_rows(sample: InMemory, positions: Array) -> tuple[InMemory, int]:
    """With the count of those that are dropped for missing values."""
    rows, options = sample.rows, sample.fit_options.row_options
    options = options._replace(
        **{name: vector[positions] for name, vector in options.vectors.items()}
    )
    frame, among, used = rows.frame.take(positions), positions, None
    n_dropped = 0
    if rows.used_rows is not None:
        among = np.searchsorted(rows.used_rows, positions).clip(max=rows.size - 1)
        used = np.flatnonzero(rows.used_rows[among] == positions)
        among = among[used]
        n_dropped = int(np.count_nonzero(wanted_rows(frame, options))) - len(used)
    offset, weights, counts = (
        None if vector is None else vector[among]
        for vector in (rows.offset, rows.weights, rows.freq_weights)
    )
    values = {name: vector[among] for name, vector in rows.values.items()}
    taken = Rows(frame, used, len(among), values, offset, weights, counts)
    return InMemory(
        sample.fit_options._replace(row_options=options), sample.scope, taken
    ), n_dropped


def _group_data(source: Source, key: "pd.Index[Any]") -> Any:
    """The rows of one group, as data that still come in chunks."""
    if source.parallel:
        return source.data.map_partitions(lambda part: part[places_in(key, read_frame(part)) == 0])

    def chunks() -> Iterator[Frame]:
        whole: Any = open_source(source.data)
        with whole.session():
            for frame in map(read_frame, whole.chunks(list(whole.names()))):
                if frame.size:
                    yield frame.take(np.flatnonzero(places_in(key, frame) == 0))

    return chunks


def _reduce_chunk(design: Design, model_frame: ModelFrame) -> tuple[Reduction, Means]:
    model_frame.add_learnt({name: variable.spec for name, variable in design.variables.items()})
    rows = encode(design, design.variables, model_frame)
    return reduce_rows(design, rows), take_means(design, rows)


def _merge(one: tuple[Reduction, Means], other: tuple[Reduction, Means]) -> tuple[Reduction, Means]:
    return one[0].merge(other[0]), one[1].merge(other[1])


# Fitted values and predictions, each row by its own fit.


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
        fits = places[part]
        block = columns.unweighted(rows, part, working.centers[:, fits])[:, :, 0]
        values[part] = block[columns.p] - (block[: columns.p] * working.coefficients[:, fits]).sum(
            0
        )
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
        fits = places[part]
        centers, null = working.centers[:, fits], working.null[:, fits]
        block = columns.predictors(rows, part, centers)[:, :, 0]
        values[part] = (block[:p] * working.coefficients[:, fits]).sum(axis=0)
        values[part] += columns.response_centers(centers)
        if null.any():
            block[p:] = 0.0
            sizes = np.abs(block)
            noise = (1e-8 * sizes + 1e-14 * columns.uncentered_sizes(sizes, centers))[:p]
            estimable[part] = np.abs((block[:p] * null).sum(0)) <= (noise * np.abs(null)).sum(0)
    values[~family.fitted[places]] = np.nan
    return values if rows.offset is None else values + rows.offset, estimable


def predict_rows(family: Family, new: Any) -> "pd.Series[float]":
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
    if texts := [f"in {rows.name_rows(which)}, as {why}" for which, why in reasons if which.any()]:
        warn(f"The prediction is NaN {'; and '.join(texts)}.")
    return pd.Series(*in_place(rows, new, values))


def _windows(family: Family, frame: Frame) -> Array:
    """A row of the data, known by its label, has its own window; any other, its group's last."""
    old = family.rows("predict").frame
    old_groups, groups = np.zeros(old.size, dtype=np.intp), np.zeros(frame.size, dtype=np.intp)
    if family.by:
        keys, old_groups = groups_in(old, family.by)
        groups = places_in(keys.index(0), frame)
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
        matched = rows.reindex(groups * len(distinct) + known, fill_value=-1).to_numpy()
        found = (known >= 0) & (groups >= 0) & (matched >= 0)
        # A table that was given no index is numbered from 0, so such numbers may agree by chance.
        if any(table.index.equals(pd.RangeIndex(table.size)) for table in (frame, old)):
            found &= _same_predictors(family, frame, old.take(matched))
        places = np.where(found, matched, places)
    return places


def _same_predictors(family: Family, new: Frame, old: Frame) -> Array:
    same = np.ones(new.size, dtype=bool)
    for name in {
        n for variable in family.design.inputs.values() for n in variable.spec.all_columns()
    }:
        pair = (np.asarray(table.raw(name), dtype=object) for table in (new, old))
        left, right = (np.where(pd.isna(values), np.nan, values) for values in pair)
        same &= (left == right).all(axis=tuple(range(1, left.ndim)))
    return same
