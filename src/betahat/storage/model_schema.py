"""The schema of a model in a file, but for its design. docs/saving.md has the fields' meanings."""

from collections.abc import Mapping

import numpy as np

from betahat import limits
from betahat.design.derivatives import moments_key
from betahat.design.spec import Design
from betahat.storage.rules import (
    Rule,
    all_of,
    any_of,
    anything,
    array,
    check,
    dict_of,
    floats,
    indices,
    integer,
    list_of,
    null,
    number,
    one_of,
    optional,
    record,
    require,
    text,
)
from betahat.storage.sections import State

_NON_NEGATIVE = number(0, finite=False)
_STEP = record(
    action=one_of("start", "add", "remove"),
    term=text,
    df=integer(0, limits.DESIGN_COLUMNS),
    statistic=_NON_NEGATIVE,
    df_resid=integer(),
    ssr=_NON_NEGATIVE,
    aic=number(finite=False),
    bic=number(finite=False),
)
_STEPS = record(
    criterion=one_of("F", "aic", "bic"),
    direction=one_of("both", "forward", "backward"),
    start=one_of("empty", "full"),
    f_enter=_NON_NEGATIVE,
    f_remove=_NON_NEGATIVE,
    keep=list_of(text),
    rows=list_of(_STEP, least=1),
    notes=list_of(text),
)
# The arguments of each kind of covariance. A vector of groups is saved as empty text.
_COVARIANCE_OPTIONS = {
    **{kind: record() for kind in ("HC0", "HC1", "HC2", "HC3")},
    "cluster": record(groups=any_of(list_of(text, least=2), integer(), text)),
    "HAC": record(maxlags=any_of(integer(), one_of(""))),
}


def model_rule(design: Rule, sections: Mapping[str, Rule]) -> Rule:
    """What can be checked before the design is built."""
    crossing = list_of(text, least=2, most=limits.FACTORS_IN_A_TERM, distinct=True)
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
        occupied=list_of(record(factors=crossing, cells=anything)),
        typical=dict_of(array("f", None)),
        notes=list_of(text),
        fit=anything,
        unrestricted=anything,
        sample=null,
    )


def check_against_design(state: State, design: Design) -> None:
    independent, matrix = state["factor"]["kept"], state["factor"]["matrix"]
    check(indices(design.width, increasing=True), independent, "factor", "kept")
    check(floats(len(independent) + 2, design.width + 2), matrix, "factor", "matrix")
    check(lambda own: _check_occupied(own, design), state["occupied"], "occupied")
    may_overflow = np.abs(matrix).max() > 1e290
    check(lambda own: _check_typical(own, design, may_overflow), state["typical"], "typical")


def _check_occupied(occupied: list[State], design: Design) -> None:
    """A model that selection has narrowed keeps the crossings of the one that it came from."""
    sizes = design.layout.factors
    for place, own in enumerate(occupied):
        cells = own["cells"]
        check(array("b", *map(sizes.get, own["factors"])), cells, place, "cells")
        for axis in range(cells.ndim):
            others = tuple(other for other in range(cells.ndim) if other != axis)
            require(cells.size and cells.any(axis=others).all(), "has a level without rows")
    crossings = {frozenset(own["factors"]) for own in occupied}
    for term in design.layout.terms:
        factors = frozenset(name for name in term.variables if name in sizes)
        if len(factors) > 1 and factors not in crossings:
            covered = any(factors < crossing for crossing in crossings)
            require(covered, f"lacks the cells of {term.name}")


def _check_typical(values: State, design: Design, may_overflow: bool) -> None:
    widths = {name: v.width for name, v in design.inputs.items() if v.levels is None}
    for name in widths if design.layout.factors else ():
        require(name in values, f"lacks {name!r}")
    moments = {moments_key(column) for column in design.kinds}
    for name, value in values.items():
        size = 2 if name in moments else widths.get(name)
        check(array("f", size) if may_overflow else floats(size), value, name)
        require(name not in moments or not value[1] < 0, "has a negative standard deviation")


def fit_rule(width: int, rank: int, sections: Mapping[str, Rule]) -> Rule:
    """``rank`` is that without restrictions."""
    restrictions = record(
        matrix=anything,
        values=anything,
        labels=list_of(text, least=1, most=width),
        fixed=indices(width, increasing=True),
        root=floats(width, None),
        null=anything,
        aliased=indices(width, increasing=True),
    )

    def restrictions_agree(state: State) -> None:
        check(floats(len(state["labels"]), width), state["matrix"], "matrix")
        check(floats(len(state["labels"])), state["values"], "values")
        check(floats(width, len(state["aliased"])), state["null"], "null")

    def covariance_agrees(state: State) -> None:
        covariance, held = state["covariance"], state["restrictions"]
        if covariance is not None:
            shape = floats(rank if held is None else held["root"].shape[1], None)
            check(shape, covariance["half"], "covariance", "half")
            options = _COVARIANCE_OPTIONS[covariance["kind"]]
            check(options, covariance["options"], "covariance", "options")

    fit = record(
        sections,
        working=floats(width),
        params=floats(width),
        residual=number(0),
        restrictions=optional(all_of(restrictions, restrictions_agree)),
        covariance=optional(
            record(
                kind=one_of(*_COVARIANCE_OPTIONS),
                label=text,
                half=anything,
                df=integer(1),
                options=anything,
            )
        ),
        residuals=optional(record(quartiles=floats(5), durbin_watson=_NON_NEGATIVE)),
        steps=optional(_STEPS),
    )
    return all_of(fit, covariance_agrees)
