"""Many fits as plain state, for pickle."""

from typing import Any

import numpy as np

from betahat.many.columns import Columns
from betahat.many.elimination import Solutions, Working
from betahat.many.family import Family
from betahat.many.windows import Window
from betahat.storage.design_state import design_state, restore_design
from betahat.storage.sample_state import index_state, restore_index, restore_sample, sample_state
from betahat.storage.sections import PICKLE, State

_SOLUTIONS = ("params", "std_errors", "sigma", "rsquared", "rank", "nobs")


def family_state(family: Family) -> State:
    window, columns, working = family.window, family.columns, family.stored_working
    return {
        "design": design_state(family.design, True),
        "centred_subterms": sorted(columns.centred),
        "sample": family.sample and sample_state(family.sample),
        "by": list(family.by),
        "window": window and {"length": window.length, "min_rows": window.min_rows},
        "index": None if window else index_state(family.index),
        "solutions": {name: getattr(family.solutions, name) for name in _SOLUTIONS},
        "working": working
        and {
            "coefficients": working.coefficients,
            "centres": {name: working.centres[slots] for name, slots in columns.slots.items()},
            "null": working.null,
        },
        "n_dropped": family.n_dropped,
    }


def restore_family(state: State) -> Family:
    window, working = state["window"], state["working"]
    sample: Any = state["sample"] and restore_sample(state["sample"], "auto")
    columns = Columns(restore_design(state["design"], PICKLE), state["centred_subterms"])
    if working:
        centres = np.empty((columns.v, working["null"].shape[1]))
        for name, slots in columns.slots.items():
            centres[slots] = working["centres"][name]
        working = Working(working["coefficients"], centres, working["null"])
    return Family(
        columns,
        sample,
        tuple(state["by"]),
        window and Window(window["length"], window["min_rows"]),
        sample.rows.frame.index if window else restore_index(state["index"]),
        Solutions(**{name: state["solutions"][name] for name in _SOLUTIONS}),
        working,
        state["n_dropped"],
    )
