"""The saved fields of a fit's data, which a pickle keeps and a file does not, and of its groups."""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
import pandas as pd

from betahat.core.saving.design import DESIGN, SPEC
from betahat.core.saving.fields import (
    PICKLE,
    Field,
    Reading,
    State,
    anything,
    boolean,
    check,
    derived,
    dict_of,
    indices,
    keyed,
    list_of,
    name_in,
    null,
    record,
    record_of,
    require,
    section,
    text,
)
from betahat.core.saving.values import (
    is_plain,
    pack,
    pack_all,
    pack_levels,
    unpack,
    unpack_all,
    unpack_levels,
)
from betahat.inputs.data.columns import as_array
from betahat.inputs.data.frame import frame_of
from betahat.inputs.data.sources import open_source
from betahat.inputs.design.groupings import Grouping, Levels, Terms, plain_labels
from betahat.inputs.design.model_frame import RowOptions
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import Chunked, ChunkReader, Fingerprint, FitOptions, InMemory
from betahat.numerics.arrays import Array


def option_state(option: Any) -> Any:
    """Of an option that is None, a number, a column's name or a vector."""
    return option if option is None or isinstance(option, str | int) else column_state(option)


def restore_option(state: Any) -> Any:
    return restore_column(state) if isinstance(state, dict) else state


def column_state(column: Any) -> State:
    """Without pandas' own classes where possible, whose pickles depend on its version."""
    values = as_array(column)
    if isinstance(values, pd.Categorical):
        return {
            "codes": values.codes,
            "categories": column_state(values.categories),
            "ordered": values.ordered,
        }
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufMm":
        return {"array": np.asarray(values)}
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, ValueError, NotImplementedError):
        return {"other": pack(values, True)}
    distinct = pd.Series(
        uniques, dtype=values.dtype if values.dtype.kind != "U" else object
    ).tolist()
    if not is_plain(distinct):
        return {"codes": codes, "levels": pack_levels(distinct), "dtype": str(values.dtype)}
    return {"codes": codes, "distinct": distinct, "dtype": str(values.dtype)}


def restore_column(state: State) -> Any:
    if "array" in state:
        return state["array"]
    if "other" in state:
        return unpack(state["other"], True, None)
    if "categories" in state:
        categories = pd.Index(restore_column(state["categories"]), tupleize_cols=False)
        return pd.Categorical.from_codes(state["codes"], categories, state["ordered"])
    distinct = unpack_levels(state["levels"], True) if "levels" in state else state["distinct"]
    objects = np.fromiter([*distinct, None], object)
    if state["dtype"] != "object" and not state["dtype"].startswith(("str", "<U")):
        try:
            return pd.array(objects, dtype=state["dtype"])[state["codes"]]
        except (TypeError, ValueError, LookupError, NotImplementedError, ImportError):
            pass  # an Arrow type, say
    return objects[state["codes"]]


def index_state(index: "pd.Index[Any]") -> State:
    names = pack(list(index.names), True)
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [column_state(index.get_level_values(level)) for level in range(index.nlevels)]
    return {
        "names": names,
        "levels": levels,
        "multiple": isinstance(index, pd.MultiIndex),
        "size": len(index),
    }


def restore_index(state: State) -> "pd.Index[Any]":
    index: pd.Index[Any]
    if "range" in state:
        index = pd.RangeIndex(*state["range"])
    else:
        levels = [
            np.arange(state["size"]) if (x := restore_column(level)) is None else x
            for level in state["levels"]
        ]
        index = (
            pd.MultiIndex.from_arrays(levels)
            if state["multiple"]
            else pd.Index(levels[0], tupleize_cols=False)
        )
    return index.set_names(unpack(state["names"], True, [None] * index.nlevels))


def _read_labels(state: Any, reading: Reading) -> "pd.Index[Any]":
    labels = restore_index(state) if reading.whole else pd.Index(state, tupleize_cols=False)
    require(labels.is_unique and not labels.hasnans, "has faulty labels")
    return labels


# A variable that groups the rows, with the labels of its groups: (spec, labels).
_GROUPING_VARIABLE = record_of(
    lambda spec, labels: (spec, labels),
    spec=derived(itemgetter(0), keyed("recipe", SPEC)),
    labels=Field(
        list_of(anything, least=1, distinct=True),
        lambda labels, whole: index_state(labels) if whole else labels.tolist(),
        _read_labels,
        get=lambda pair: plain_labels(pair[1]),
    ),
)
# Those of anything that has ``specs`` and ``levels``.
GROUPING_VARIABLES = derived(
    lambda groups: {name: (groups.specs[name], x) for name, x in groups.levels.labels.items()},
    dict_of(_GROUPING_VARIABLE),
)


def specs_and_levels(
    variables: State, terms: Terms, cells: list[Array]
) -> tuple[dict[str, Any], Levels]:
    """From `GROUPING_VARIABLES` as read."""
    specs, labels = ({name: pair[side] for name, pair in variables.items()} for side in (0, 1))
    return specs, Levels(terms, labels, cells)


def _pickled(write: Callable[[Any], Any], read: Callable[[Any], Any]) -> Field:
    return Field(null, lambda value, whole: write(value), lambda state, reading: read(state))


_INDEX = _pickled(index_state, restore_index)
_SPECS = dict_of(SPEC)
_GROUPING = record_of(Grouping, codes=anything, labels=_INDEX, declared=boolean, spec=section(SPEC))
_ROWS = record(
    used_rows=keyed("kept", anything),
    freq_weights=keyed("counts", anything),
    **dict.fromkeys(("size", "values", "offset", "weights", "whitener"), anything),
)
_OPTIONS = record(
    options=derived(
        lambda options: options.row_options.per_row.values(),
        list_of(_pickled(option_state, restore_option)),
    ),
    missing=derived(lambda options: options.row_options.missing, text),
    solver=_pickled(partial(pack, whole=True), partial(unpack, whole=True, fallback=None)),
    **dict.fromkeys(("trusted", "all_factors", "sigma", "progress"), anything),
)
_SCOPE = _pickled(partial(pack_all, whole=True), partial(unpack_all, whole=True, scope={}))
_CHUNKED = record(
    scope=_SCOPE,
    data=Field(
        null,
        pack,
        lambda packed, reading: unpack(packed, True, None),
        key="source",
        get=attrgetter("source.data"),
    ),
    specs=derived(attrgetter("reader.specs"), keyed("recipes", _SPECS)),
    groupings=derived(attrgetter("reader.groupings"), _SPECS),
    kinds=derived(attrgetter("reader.kinds"), anything),
    checksums=derived(attrgetter("reader.checksums"), boolean),
    fingerprint=derived(lambda sample: list(sample.fingerprint or ()), anything),
)
_IN_MEMORY = record(
    scope=_SCOPE,
    names=derived(attrgetter("rows.frame.names"), list_of(text)),
    columns=derived(
        lambda sample: sample.rows.frame.arrays(), list_of(_pickled(column_state, restore_column))
    ),
    index=derived(attrgetter("rows.frame.index"), _INDEX),
    rows=_ROWS,
    groupings=derived(attrgetter("rows.groupings"), dict_of(_GROUPING)),
)


def sample_state(sample: InMemory | Chunked) -> State:
    fields = _CHUNKED if isinstance(sample, Chunked) else _IN_MEMORY
    return dict(_OPTIONS.write(sample.fit_options, True) | fields.write(sample, True))


def restore_sample(state: State, solver_name: str) -> InMemory | Chunked | None:
    """None if the source of chunks could not be kept. A solver that could not goes by its name."""
    given = _OPTIONS.read(state, PICKLE)
    weights, freq_weights, subset = given.pop("options")
    row_options = RowOptions(weights, freq_weights, subset, given.pop("missing"))
    fit_options = FitOptions(row_options, **given | {"solver": given["solver"] or solver_name})
    if "source" in state:
        parts = _CHUNKED.read(state, PICKLE)
        data, scope, fingerprint = (parts.pop(name) for name in ("data", "scope", "fingerprint"))
        if data is None or (source := open_source(data)) is None:
            return None
        reader = ChunkReader(row_options=row_options, **parts)
        return Chunked(fit_options, scope, source, reader, Fingerprint(*fingerprint))
    parts = _IN_MEMORY.read(state, PICKLE)
    kept = [place for place, column in enumerate(parts["columns"]) if column is not None]
    names, columns = ([parts[key][place] for place in kept] for key in ("names", "columns"))
    rows = Rows(
        frame_of(names, columns, parts["index"]), **parts["rows"], groupings=parts["groupings"]
    )
    return InMemory(fit_options, parts["scope"], rows)


def check_cells(variables: State, term: list[str], cells: Array) -> None:
    """The saved cells of a term, against the saved labels of its variables."""
    check(list_of(name_in(variables, "a variable")), term, "variables")
    grid = math.prod(len(variables[name]["labels"]) for name in term)
    require(0 < len(cells) <= grid <= np.iinfo(np.intp).max, "has an impossible number of levels")
    require(len(term) > 1 or len(cells) == grid, "must have a level for each label")
    check(indices(grid, increasing=True), cells, "cells")


def inputs_state(
    design: Design, sample: InMemory, n_dropped: int, reference_values: dict[str, Array]
) -> State:
    """For a pickle that holds what was read, and is analysed again when it is opened.

    Only the reference values need the caller's functions, which may be gone by then.
    """
    return {
        "design": DESIGN.write(design, True),
        "sample": sample_state(sample),
        "n_dropped": n_dropped,
        "reference_values": reference_values,
    }


def restore_inputs(state: State) -> tuple[Design, InMemory, int]:
    sample = restore_sample(state["sample"], "auto")
    assert isinstance(sample, InMemory)
    return DESIGN.read(state["design"], PICKLE), sample, state["n_dropped"]
