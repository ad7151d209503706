"""The saved state of absorbed factors, and of clusters in several ways."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from betahat.absorb.effects import NULL_VECTORS, Absorbed
from betahat.absorb.levels import Levels
from betahat.arrays import norm
from betahat.design.centering import centering_of
from betahat.design.groupings import plain_labels
from betahat.estimate.model import Model
from betahat.estimate.solution import solve
from betahat.storage import rules
from betahat.storage.design_state import SPEC_RULE, restore_spec, spec_state
from betahat.storage.rules import Rule, check, floats, integer, list_of, record, require
from betahat.storage.sample_state import index_state, restore_index
from betahat.storage.sections import Reading, Section, State


def _write(model: Model, whole: bool) -> State | None:
    if (absorbed := model.absorbed) is None:
        return None
    levels = absorbed.levels
    labels = {name: plain_labels(own) for name, own in levels.labels.items()}
    return {
        "variables": {
            name: {
                "recipe": spec_state(absorbed.specs[name], whole),
                "labels": index_state(own) if whole else own.tolist(),
            }
            for name, own in labels.items()
        },
        "factors": [
            {
                "variables": list(term),
                "cells": levels.cells[factor],
                "weights": absorbed.weights[factor],
                "effects": absorbed.column_effects[factor],
                "components": absorbed.components[factor],
                "null": absorbed.null[factor] if absorbed.null[factor].size else None,
            }
            for factor, term in enumerate(levels.terms)
        ],
        "pooled": absorbed.pooled,
        "rank": int(absorbed.rank),
        "rank_is_exact": absorbed.rank_is_exact,
        "component_counts": absorbed.component_counts,
    }


def _rule(model: Model) -> Rule:
    width = model.design.width
    variable = record(recipe=SPEC_RULE, labels=list_of(rules.anything, least=1, distinct=True))
    outline = record(
        variables=rules.dict_of(variable),
        factors=list_of(rules.anything, least=1),
        pooled=floats(width + 2, width + 2),
        rank=integer(1, model.totals.nobs),
        rank_is_exact=rules.boolean,
        component_counts=rules.anything,
    )

    def agrees(state: State) -> None:
        require(not model.design.layout.has_intercept, "cannot stand beside an intercept")
        require(state["pooled"][:, -1].any(), "must have a constant in pooled")
        sizes = {name: len(own["labels"]) for name, own in state["variables"].items()}
        factors = state["factors"]
        check(list_of(lambda factor: _check_factor(factor, sizes, width)), factors, "factors")
        used = {name for factor in factors for name in factor["variables"]}
        require(used == set(sizes), "has a variable that no factor uses")
        require(len({own["null"] is None for own in factors}) == 1, "has nulls of different shapes")
        counts, levels = state["component_counts"], [len(own["cells"]) for own in factors]
        check(rules.array("i", len(levels), len(levels)), counts, "component_counts")
        possible = (counts >= 1) & (counts <= np.minimum.outer(levels, levels))
        require(
            (possible & (counts == counts.T)).all() and counts.diagonal().tolist() == levels,
            "has component_counts that do not fit its levels",
        )
        check(integer(max(levels), sum(levels)), state["rank"], "rank")

    return rules.all_of(outline, agrees)


def _check_factor(state: Any, sizes: dict[str, int], width: int) -> None:
    later = rules.unchecked(["weights", "effects", "components", "null"])
    names = list_of(rules.name_in(sizes, "a variable"), least=1, distinct=True)
    record(variables=names, cells=rules.array("i", None), **later)(state)
    grid, count = math.prod(sizes[name] for name in state["variables"]), len(state["cells"])
    require(0 < count <= grid <= np.iinfo(np.intp).max, "has an impossible number of levels")
    require(len(state["variables"]) > 1 or count == grid, "must have a level for each label")
    positive = rules.holds(lambda weights: (weights > 0).all(), "must be positive")
    record(
        variables=names,
        cells=rules.indices(grid, increasing=True),
        weights=rules.all_of(floats(count), positive),
        effects=floats(width + 1, count),
        components=rules.indices(count, count),
        null=rules.optional(floats(NULL_VECTORS, count)),
    )(state)


def _restore(model: Model, state: State, reading: Reading) -> Model:
    variables, factors = state["variables"], state["factors"]
    labels = {
        name: restore_index(own["labels"])
        if reading.whole
        else pd.Index(own["labels"], tupleize_cols=False)
        for name, own in variables.items()
    }
    require(all(own.is_unique and not own.hasnans for own in labels.values()), "has faulty labels")
    terms = tuple(tuple(own["variables"]) for own in factors)
    absorbed = Absorbed(
        {name: restore_spec(own["recipe"], reading) for name, own in variables.items()},
        Levels(terms, labels, [own["cells"] for own in factors]),
        [own["weights"] for own in factors],
        [own["effects"] for own in factors],
        state["pooled"],
        state["rank"],
        state["rank_is_exact"],
        state["component_counts"],
        [own["components"] for own in factors],
        [
            np.empty((0, len(own["cells"]))) if own["null"] is None else own["null"]
            for own in factors
        ],
    )
    layout = replace(model.design.layout, memo={}, constant_absorbed=True)
    design = replace(model.design, layout=layout)
    before = absorbed.lengths, norm(absorbed.original(design)[:, -1])
    r_factor = replace(model.r_factor, centering=centering_of(design), unabsorbed_lengths=before)
    return replace(model, design=design, solution=solve(r_factor), absorbed=absorbed)


def _overlap_rule(model: Model) -> Rule:
    needed = rules.holds(lambda _: model.covariance is not None, "belongs to a robust covariance")
    return rules.all_of(needed, floats(model.solution.rank, model.solution.rank))


def _restore_overlap(model: Model, root: Any, reading: Reading) -> Model:
    assert model.covariance is not None
    return replace(model, covariance=model.covariance._replace(overlap_root=root))


ABSORBED: Section[Model] = Section("absorbed", _write, _rule, _restore)
CLUSTER_OVERLAP: Section[Model] = Section(
    "cluster_overlap",
    lambda model, whole: model.covariance and model.covariance.overlap_root,
    _overlap_rule,
    _restore_overlap,
)
