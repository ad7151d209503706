"""The saved fields of a fit with error strata."""

from operator import attrgetter
from typing import Any

from betahat.core.saving.estimate import estimate_state, restore_estimate
from betahat.core.saving.fields import (
    Field,
    Fields,
    Reading,
    State,
    array,
    derived,
    floats,
    indices,
    instance,
    integer,
    keyed,
    number,
    optional,
    record_of,
    section,
    text,
    tuple_of,
    within,
)
from betahat.core.saving.sample import GROUPING_VARIABLES, check_cells, specs_and_levels
from betahat.numerics.arrays import Array


def _read_mixed(state: State, reading: Reading) -> Any:
    from betahat.models.mixed.model import Mixed

    with within("mixed"):
        return restore_estimate(Mixed, state, reading)


# It is checked as it is read.
_MIXED = Field(instance(dict), estimate_state, _read_mixed)


def strata_fields(stratum_class: type, effects_class: type) -> Fields:
    stratum = record_of(
        stratum_class,
        place=integer(),
        name=text,
        independent=indices("p", "free", increasing=True),
        columns=floats("free", "p"),
        effects=floats("free"),
        working=floats("p"),
        cov_root_working=floats("p", "free"),
        resid_norm=number(0),
        df_resid=integer(),
    )

    def build_effects(variables: State, cells: Array, effects: Array) -> Any:
        return effects_class(*specs_and_levels(variables, (tuple(variables),), [cells]), effects)

    effects = record_of(
        build_effects,
        lambda state: check_cells(state["variables"], list(state["variables"]), state["cells"]),
        variables=GROUPING_VARIABLES,
        cells=derived(lambda groups: groups.levels.cells[0], array("i", "groups")),
        effects=floats("groups"),
    )
    return {
        "error_terms": tuple_of(tuple_of(text, least=1)),
        "strata": tuple_of(stratum, "strata", least=1),
        "intercept_columns": floats(None, "p"),
        "grand_mean": floats("strata"),
        "imbalance": optional(text),
        "stored_traces": derived(attrgetter("traces"), keyed("traces", floats("strata", "strata"))),
        "stored_effects": derived(attrgetter("group_effects"), keyed("groups", optional(effects))),
        "stored_mixed": section(derived(attrgetter("mixed"), keyed("mixed", _MIXED))),
    }
