"""The probes of a variable's spec: made-up rows in any state, and fitted rows in a pickle only."""

from dataclasses import replace
from typing import Any

from betahat.design.probes import MOST_ROWS
from betahat.formula.variable_spec import Probe, VariableSpec
from betahat.storage import rules
from betahat.storage.objects import pack, unpack
from betahat.storage.sections import Reading, Section
from betahat.storage.values import is_plain


def _made_up_state(spec: VariableSpec, whole: bool) -> Any:
    probe = spec.made_up_probe
    return probe._asdict() if probe is not None and is_plain(probe.values) else None


def _made_up_rule(spec: VariableSpec) -> rules.Rule:
    columns = dict.fromkeys(spec.all_columns(), rules.floats(MOST_ROWS))
    return rules.record(
        columns=rules.all_of(rules.record(**columns), rules.holds(len, "must not be empty")),
        values=rules.list_of(rules.anything, MOST_ROWS),
    )


def _fitted_state(spec: VariableSpec, whole: bool) -> Any:
    return pack(list(spec.fitted_probe), whole) if whole and spec.fitted_probe else None


def _restore_fitted(spec: VariableSpec, state: Any, reading: Reading) -> VariableSpec:
    parts = unpack(state, reading.whole, None)
    return replace(spec, fitted_probe=parts and Probe(*parts))


PROBE_SECTIONS: list[Section[VariableSpec]] = [
    Section(
        "probe",
        write=_made_up_state,
        rule=_made_up_rule,
        restore=lambda spec, state, reading: replace(spec, made_up_probe=Probe(**state)),
    ),
    Section("fitted_probe", _fitted_state, lambda spec: rules.null, _restore_fitted),
]
