"""One of many fits as a whole model, fitted again from its rows with the shared design."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.frame import Frame, read_frame
from betahat.data.sources import Source, open_source
from betahat.design.model_frame import ModelFrame
from betahat.design.reference_values import Means, find_reference_values, take_means
from betahat.design.rows import Rows, encode
from betahat.design.spec import Design
from betahat.errors import ModelError, suggestion
from betahat.estimate.model import Model
from betahat.estimate.reduction import Reduction, reduce_rows
from betahat.estimate.sample import Chunked, InMemory, changed_source
from betahat.estimate.solving import solve_reduction
from betahat.many.columns import Columns
from betahat.many.family import Family
from betahat.many.groups import wanted_rows
from betahat.many.keys import places_in


def place_of(family: Family, key: Any) -> int:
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


def model_at(family: Family, place: int) -> Model:
    key, sample = family.index[[place]], family.sample
    if not family.fitted[place]:
        reason = "is not full" if family.solutions.nobs[place] else "has no complete row"
        raise ModelError(f"The {family.noun} {key.tolist()[0]!r} {reason}, so it has no fit.")
    if sample is None:
        raise ModelError(
            "A group's whole fit reads its rows again, and the pickle could not keep the source "
            "of chunks. Call ols_by again, or use params, bse, summary() and predict()."
        )
    references = None
    own: InMemory | Chunked
    if isinstance(sample, InMemory):
        own, n_dropped = _some_rows(sample, _positions(family, place))
        last = own.rows.size - 1
        centres = family.columns.centres(own.rows, np.array([[0], [last // 2], [last]]))
        design = _centred_on(family.columns, centres[:, 0])
        reduction = reduce_rows(design, own.rows)
    else:
        sample.source.require_another_pass("for a group's whole fit")
        design = _centred_on(family.columns, family.working.centres[:, place])
        source = open_source(_group_data(sample.source, key))
        assert source is not None
        own = replace(sample, source=source, fingerprint=None)
        with source.session():
            tallied = own.read(partial(_reduce_chunk, design), _merge)
        if tallied.result is None or tallied.result[0].totals.nobs != family.solutions.nobs[place]:
            raise changed_source("the group has other rows")
        (reduction, means), n_dropped = tallied.result, tallied.n_dropped
        references = find_reference_values(design, means)
    solution, solver = solve_reduction(reduction, own, design)
    label = ", ".join(str(key.get_level_values(level)[0]) for level in range(key.nlevels))
    which = f"group {label}" if family.window is None else f"window that ends at {label}"
    return Model(
        design,
        solution,
        reduction.totals._replace(n_dropped=n_dropped),
        solver,
        reduction.occupied,
        own,
        notes=(f"Fitted to the {which}, with levels and transforms learnt from all rows.",),
        stored_reference_values=references,
    )


def _centred_on(columns: Columns, centres: Array) -> Design:
    """The shared design, with one fit's centres."""
    design, variables = columns.design, dict(columns.design.variables)
    for name, slots in columns.slots.items():
        centre = centres[slots].tolist()
        variables[name] = replace(variables[name], centre=centre if len(centre) > 1 else centre[0])
    return replace(design, variables=variables, centred_subterms=frozenset(columns.centred))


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
    options = options._replace(**{name: own[positions] for name, own in options.vectors.items()})
    frame, among, used = rows.frame.take(positions), positions, None
    n_dropped = 0
    if rows.used_rows is not None:
        among = np.searchsorted(rows.used_rows, positions).clip(max=rows.size - 1)
        used = np.flatnonzero(rows.used_rows[among] == positions)
        among = among[used]
        n_dropped = int(np.count_nonzero(wanted_rows(frame, options))) - len(used)
    offset, weights, counts = (
        None if own is None else own[among]
        for own in (rows.offset, rows.weights, rows.freq_weights)
    )
    values = {name: own[among] for name, own in rows.values.items()}
    own = Rows(frame, used, len(among), values, offset, weights, counts)
    return InMemory(sample.fit_options._replace(row_options=options), sample.scope, own), n_dropped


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
