"""The schema of a model in a file, but for its design. docs/saving.md has the fields' meanings."""

from collections.abc import Mapping
from typing import Any

from betahat.design.derivatives import moments_key
from betahat.design.spec import Design
from betahat.storage.rules import (
    Rule,
    any_of,
    anything,
    array,
    check,
    dict_of,
    floats,
    indices,
    integer,
    list_of,
    name_in,
    null,
    number,
    one_of,
    optional,
    record,
    text,
)

_STATISTIC = number(finite=False)
_STEPS = record(
    criterion=one_of("F", "aic", "bic"),
    direction=one_of("both", "forward", "backward"),
    start=one_of("empty", "full"),
    f_enter=number(0, finite=False),
    f_remove=number(0, finite=False),
    keep=list_of(text),
    rows=list_of(
        record(
            action=text,
            term=text,
            df=integer(),
            statistic=_STATISTIC,
            df_resid=integer(),
            ssr=number(0, finite=False),
            aic=_STATISTIC,
            bic=_STATISTIC,
        ),
        least=1,
    ),
    notes=list_of(text),
)


def model_rule(design: Rule, sections: Mapping[str, Rule]) -> Rule:
    """What can be checked before the design is built."""
    return record(
        sections,
        format=text,
        version=integer(),
        written_by=text,
        design=design,
        factor=record(matrix=floats(None, None), kept=array("i", None)),
        totals=record(
            nobs=integer(1),
            n_dropped=integer(),
            log_weights=number(),
            weighting=one_of("none", "weights", "gls"),
        ),
        solver=text,
        occupied=list_of(record(factors=list_of(text, least=2, distinct=True), cells=anything)),
        typical=dict_of(array("f", None)),
        notes=list_of(text),
        fit=anything,
        unrestricted=anything,
        sample=null,
    )


def check_against_design(state: Any, design: Design) -> None:
    independent = state["factor"]["kept"]
    check(indices(design.width, increasing=True), independent, "factor", "kept")
    shape = floats(len(independent) + 2, design.width + 2)
    check(shape, state["factor"]["matrix"], "factor", "matrix")
    check(integer(len(independent)), state["totals"]["nobs"], "totals", "nobs")
    for place, own in enumerate(state["occupied"]):
        check(list_of(text), own["factors"], "occupied", place, "factors")
    widths = {name: variable.width for name, variable in design.variables.items()}
    widths |= {moments_key(column): 2 for column in design.kinds}
    for name, value in state["typical"].items():
        check(name_in(widths, "a variable"), name, "typical", name)
        check(array("f", widths[name]), value, "typical", name)


def fit_rule(width: int, sections: Mapping[str, Rule]) -> Rule:
    return record(
        sections,
        working=floats(width),
        params=floats(width),
        residual=number(0),
        restrictions=optional(
            record(
                matrix=floats(None, width),
                values=floats(None),
                labels=list_of(text),
                fixed=indices(width, increasing=True),
                root=floats(width, None),
                null=floats(width, None),
                aliased=indices(width),
            )
        ),
        covariance=optional(
            record(
                kind=text,
                label=text,
                half=floats(None, None),
                df=integer(1),
                options=dict_of(any_of(integer(), text)),
            )
        ),
        residuals=optional(record(quartiles=array("f", 5), durbin_watson=_STATISTIC)),
        steps=optional(_STEPS),
    )
