"""The saved fields of a repeated-measures fit."""

from typing import Any

from betahat.core.saving import values
from betahat.core.saving.fields import (
    Field,
    Fields,
    State,
    any_of,
    anything,
    check,
    floats,
    integer,
    list_of,
    number,
    record_of,
    require,
    text,
    tuple_of,
)


def _agrees(state: State) -> None:
    widths = {tuple(within): root.shape[1] for within, root in state["error_roots"]}
    for _, root in state["error_roots"]:
        require(len(root) >= min(root.shape[1], state["df_resid"]), "has too few rows of errors")
    for effects in (state["type_2"], state["type_3"]):
        for effect in [] if isinstance(effects, str) else effects:
            fits = widths.get(tuple(effect["within"])) == effect["hypothesis_root"].shape[1] > 0
            require(fits, f"has no error that fits {effect['name']}")


def _error_root(pair: Any) -> None:
    list_of(anything, 2)(pair)
    check(list_of(text), pair[0], 0)
    check(floats(None, None), pair[1], 1)
    require(pair[1].size > 0, "has too few rows")


def repeated_fields(tests_class: type, effect_class: type) -> Fields:
    effect = record_of(
        effect_class, name=text, within=tuple_of(text), hypothesis_root=floats(None, None)
    )
    effects = list_of(effect, least=1)
    tests = record_of(
        tests_class,
        _agrees,
        response=text,
        within=tuple_of(text, least=1),
        n_subjects=integer(2),
        df_resid=integer(1),
        noise=number(0),
        error_roots=Field(
            list_of(_error_root),
            lambda roots, whole: [[list(within), root] for within, root in roots.items()],
            lambda pairs, reading: {tuple(within): root for within, root in pairs},
        ),
        type_2=effects,
        type_3=Field(
            any_of(text, effects),
            lambda found, whole: found if isinstance(found, str) else effects.write(found, whole),
            lambda found, how: found if isinstance(found, str) else effects.read(found, how),
        ),
        layout=list_of(text),
        remarks=list_of(text),
        dropped=list_of(values.level),
    )
    return {"tests": tests, "errors_root": floats("rank", None)}
