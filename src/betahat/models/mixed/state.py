"""What a mixed model keeps, and how that is saved. Its terms are read again from the formula."""

from collections.abc import Mapping
from typing import NamedTuple

from betahat.core.saving.fields import (
    Fields,
    State,
    all_of,
    array,
    boolean,
    derived,
    floats,
    holds,
    integer,
    list_of,
    number,
    one_of,
    optional,
    record_of,
    section,
    text,
    tuple_of,
)
from betahat.core.saving.sample import GROUPING_VARIABLES, check_cells, specs_and_levels
from betahat.inputs.design.groupings import Levels
from betahat.inputs.formula.variables import VariableSpec
from betahat.models.mixed.errors import METHODS
from betahat.numerics.arrays import Array


class Method(NamedTuple):
    """The arguments of `mixed` that `ols` lacks."""

    reml: bool = True
    residual: str | None = None
    df: str = "satterthwaite"


class Components(NamedTuple):
    """The variances of one factor's effects, or of the errors."""

    group: str
    levels: int  # how many groups there are; 0 for errors that have none
    names: tuple[str, ...]
    sds: Array  # NaN where the fixed terms leave nothing to estimate one from
    pairs: tuple[tuple[str, str], ...]
    correlations: Array  # for each pair


class Factors(NamedTuple):
    """The grouping factors."""

    specs: Mapping[str, VariableSpec]  # of their variables
    levels: Levels


class Effects(NamedTuple):
    """The predicted effects of one factor's levels."""

    working: Array  # (levels, q): on the working columns
    std_errors: Array  # (levels, q): of those on the user's columns


_NOT_NEGATIVE = holds(lambda values: not (values < 0).any(), "must not be negative")


def _cells_agree(state: State) -> None:
    for term, cells in zip(state["terms"], state["cells"]):
        check_cells(state["variables"], term, cells)


FIELDS: Fields = {
    "method": record_of(Method, reml=boolean, residual=optional(text), df=one_of(*METHODS)),
    "criterion": number(),
    "n_theta": integer(1),
    "singular": boolean,
    "components": tuple_of(
        record_of(
            Components,
            group=text,
            levels=integer(),
            names=tuple_of(text, "q", least=1),
            sds=all_of(array("f", "q"), _NOT_NEGATIVE),
            pairs=tuple_of(tuple_of(text, 2), "pairs"),
            correlations=all_of(
                array("f", "pairs"), holds(lambda x: not (abs(x) > 1).any(), "must not pass 1")
            ),
        )
    ),
    "factors": record_of(
        lambda **saved: Factors(*specs_and_levels(**saved)),
        _cells_agree,
        variables=GROUPING_VARIABLES,
        terms=derived(lambda f: f.levels.terms, tuple_of(tuple_of(text, least=1), "factors")),
        cells=derived(lambda f: f.levels.cells, list_of(array("i", None), "factors")),
    ),
    "effects": tuple_of(
        record_of(
            Effects,
            working=floats("levels", "q"),
            std_errors=all_of(floats("levels", "q"), _NOT_NEGATIVE),
        )
    ),
    "changes": floats(None, "rank", "rank"),
    "widening": optional(floats("rank", "rank")),
    "unwhitened": floats(None, "p + 2"),
    "origin": section(text),
}
