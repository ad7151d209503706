"""The state of a fit's data, which pickle keeps and a saved file does not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.data.columns import as_array
from betahat.data.fingerprint import Fingerprint
from betahat.data.frame import frame_of
from betahat.data.sources import open_source
from betahat.design.groupings import Grouping
from betahat.design.model_frame import RowOptions
from betahat.design.rows import Rows
from betahat.estimate.sample import Chunked, ChunkReader, FitOptions, InMemory
from betahat.formula.variable_spec import VariableSpec
from betahat.storage.design_state import restore_spec, spec_state
from betahat.storage.objects import pack, pack_all, pack_levels, unpack, unpack_all, unpack_levels
from betahat.storage.sections import PICKLE, State
from betahat.storage.values import is_plain

# The saved key of each field of `Rows`.
_ROW_FIELDS = {
    "kept": "used_rows", "size": "size", "values": "values", "offset": "offset",
    "weights": "weights", "counts": "freq_weights", "whitener": "whitener",
}  # fmt: skip


def sample_state(sample: InMemory | Chunked) -> State:
    fit_options = sample.fit_options
    state = {
        "options": [option_state(option) for option in fit_options.row_options.per_row.values()],
        "missing": fit_options.row_options.missing,
        "solver": pack(fit_options.solver, True),
        "trusted": fit_options.trusted,
        "all_factors": fit_options.all_factors,
        "sigma": fit_options.sigma,
        "progress": fit_options.progress,
        "scope": pack_all(sample.scope, True),
    }
    if isinstance(sample, Chunked):
        return state | {
            "source": pack(sample.source.data, True),
            "recipes": _specs_state(sample.reader.specs),
            "groupings": _specs_state(sample.reader.groupings),
            "kinds": sample.reader.kinds,
            "checksums": sample.reader.checksums,
            "fingerprint": list(sample.fingerprint or ()),
        }
    frame = sample.rows.frame
    return state | {
        "names": list(frame.names),
        "columns": [column_state(column) for column in frame.arrays()],
        "index": index_state(frame.index),
        "rows": {key: getattr(sample.rows, name) for key, name in _ROW_FIELDS.items()},
        "groupings": {name: grouping_state(own) for name, own in sample.rows.groupings.items()},
    }


def restore_sample(state: State, solver_name: str) -> InMemory | Chunked | None:
    weights, freq_weights, subset = map(restore_option, state["options"])
    fit_options = FitOptions(
        RowOptions(weights, freq_weights, subset, state["missing"]),
        unpack(state["solver"], True, solver_name),
        state["trusted"],
        state["all_factors"],
        state["sigma"],
        state["progress"],
    )
    scope = unpack_all(state["scope"], True, {})
    if "source" in state:
        data = unpack(state["source"], True, None)
        source = None if data is None else open_source(data)
        specs, groupings = _restore_specs(state["recipes"]), _restore_specs(state["groupings"])
        reader = ChunkReader(
            specs, fit_options.row_options, state["kinds"], state["checksums"], groupings
        )
        fingerprint = Fingerprint(*state["fingerprint"])
        return None if source is None else Chunked(fit_options, scope, source, reader, fingerprint)
    columns = [(name, restore_column(own)) for name, own in zip(state["names"], state["columns"])]
    columns = [(name, column) for name, column in columns if column is not None]
    frame = frame_of(
        [name for name, _ in columns],
        [column for _, column in columns],
        restore_index(state["index"]),
    )
    fields = {name: state["rows"][key] for key, name in _ROW_FIELDS.items()}
    fields["groupings"] = {name: restore_grouping(own) for name, own in state["groupings"].items()}
    return InMemory(fit_options, scope, Rows(frame, **fields))


def _specs_state(specs: Mapping[str, VariableSpec]) -> State:
    return {name: spec_state(spec, True) for name, spec in specs.items()}


def _restore_specs(state: State) -> dict[str, VariableSpec]:
    return {name: restore_spec(own, PICKLE) for name, own in state.items()}


def grouping_state(grouping: Grouping) -> State:
    labels = index_state(grouping.labels)
    return {"codes": grouping.codes, "labels": labels, "declared": grouping.declared}


def restore_grouping(state: State) -> Grouping:
    return Grouping(state["codes"], restore_index(state["labels"]), state["declared"])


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
            np.arange(state["size"]) if (x := restore_column(own)) is None else x
            for own in state["levels"]
        ]
        index = (
            pd.MultiIndex.from_arrays(levels)
            if state["multiple"]
            else pd.Index(levels[0], tupleize_cols=False)
        )
    return index.set_names(unpack(state["names"], True, [None] * index.nlevels))
