"""The saved fields of absorbed factors."""

from typing import Any

import numpy as np

from betahat.core.absorbing.effects import NULL_VECTORS, Absorbed
from betahat.core.saving.fields import (
    State,
    all_of,
    array,
    boolean,
    check,
    derived,
    floats,
    holds,
    indices,
    integer,
    list_of,
    optional,
    record,
    record_of,
    require,
    text,
    tuple_of,
    within,
)
from betahat.core.saving.sample import GROUPING_VARIABLES, check_cells, specs_and_levels


def _factors(absorbed: Absorbed) -> list[State]:
    return [
        {
            "variables": term,
            "cells": absorbed.levels.cells[factor],
            "weights": absorbed.weights[factor],
            "effects": absorbed.column_effects[factor],
            "components": absorbed.components[factor],
            "null": absorbed.null[factor] if absorbed.null[factor].size else None,
        }
        for factor, term in enumerate(absorbed.levels.terms)
    ]


def _build(variables: State, factors: list[State], **plain: Any) -> Absorbed:
    terms, cells, weights, effects, components, nulls = map(list, zip(*map(dict.values, factors)))
    specs, levels = specs_and_levels(variables, tuple(terms), cells)
    return Absorbed(
        specs=specs,
        levels=levels,
        weights=weights,
        column_effects=effects,
        components=components,
        null=[np.empty((0, len(c))) if x is None else x for x, c in zip(nulls, cells)],
        **plain,
    )


def _agrees(state: State) -> None:
    require(state["pooled"][:, -1].any(), "must have a constant in pooled")
    variables, factors = state["variables"], state["factors"]
    for place, factor in enumerate(factors):
        with within("factors", place):
            check_cells(variables, factor["variables"], factor["cells"])
    used = {name for factor in factors for name in factor["variables"]}
    require(used == set(variables), "has a variable that no factor uses")
    require(len({one["null"] is None for one in factors}) == 1, "has nulls of different shapes")
    counts, levels = state["component_counts"], [len(factor["cells"]) for factor in factors]
    possible = (counts >= 1) & (counts <= np.minimum.outer(levels, levels))
    require(
        (possible & (counts == counts.T)).all() and counts.diagonal().tolist() == levels,
        "has component_counts that do not fit its levels",
    )
    check(integer(max(levels), sum(levels)), state["rank"], "rank")


_FACTOR = record(
    variables=tuple_of(text, least=1, distinct=True),
    cells=array("i", "levels"),
    weights=all_of(floats("levels"), holds(lambda x: (x > 0).all(), "must be positive")),
    effects=floats("p + 1", "levels"),
    components=indices("levels", "levels"),
    null=optional(floats(NULL_VECTORS, "levels")),
)
ABSORBED = record_of(
    _build,
    _agrees,
    variables=GROUPING_VARIABLES,
    factors=derived(_factors, list_of(_FACTOR, "factors", least=1)),
    pooled=floats("p + 2", "p + 2"),
    rank=derived(lambda absorbed: int(absorbed.rank), integer(1)),
    rank_is_exact=boolean,
    component_counts=array("i", "factors", "factors"),
)
