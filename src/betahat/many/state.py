"""Many fits as plain state, for pickle."""

import numpy as np

from betahat.many.columns import Columns
from betahat.many.elimination import Solutions
from betahat.many.family import Family
from betahat.many.windows import Window
from betahat.storage.design_state import design_state, restore_design
from betahat.storage.sample_state import index_state, restore_index, restore_sample, sample_state
from betahat.storage.sections import PICKLE, State

FORMAT = "betahat-fits"

_BY_FIT = ("params", "std_errors", "sigma", "rsquared", "rank", "working", "null")


def family_state(family: Family) -> State:
    window, columns, solutions = family.window, family.columns, family.solutions
    return {
        "design": design_state(family.design, True),
        "sample": family.sample and sample_state(family.sample),
        "by": list(family.by),
        "window": window and {"length": window.length, "min_rows": window.min_rows},
        "index": None if window else index_state(family.index),
        "nobs": family.nobs,
        "solutions": {name: getattr(solutions, name) for name in _BY_FIT},
        "centred_subterms": sorted(columns.centred),
        "centres": {name: solutions.centres[slots] for name, slots in columns.slots.items()},
        "n_dropped": family.n_dropped,
    }


def restore_family(state: State) -> Family:
    window = state["window"]
    sample = state["sample"] and restore_sample(state["sample"], "auto")
    columns = Columns(restore_design(state["design"], PICKLE), state["centred_subterms"])
    centres = np.empty((columns.v, len(state["nobs"])))
    for name, slots in columns.slots.items():
        centres[slots] = state["centres"][name]
    return Family(
        columns,
        sample,
        tuple(state["by"]),
        window and Window(window["length"], window["min_rows"]),
        sample.rows.frame.index if window else restore_index(state["index"]),
        state["nobs"],
        Solutions(centres=centres, **{name: state["solutions"][name] for name in _BY_FIT}),
        state["n_dropped"],
    )
