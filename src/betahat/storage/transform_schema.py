"""The schema of what each built-in transform has learnt."""

from betahat import limits
from betahat.storage.rules import (
    Rule,
    any_of,
    boolean,
    floats,
    integer,
    number,
    optional,
    record,
)

_PER_COLUMN = any_of(number(), floats(None))
_STANDARDIZED = record(origin=_PER_COLUMN, offset=_PER_COLUMN, spread=_PER_COLUMN)
_SPLINE = {
    "df": optional(integer(1, limits.BASIS_COLUMNS)),
    "knots": floats(None),
    "lower_bound": number(),
    "upper_bound": number(),
}
_CUBIC = record(**_SPLINE, constraints=optional(floats(None, None)))

TRANSFORM_STATES: dict[str, Rule] = {
    "center": _STANDARDIZED,
    "standardize": _STANDARDIZED,
    "scale": _STANDARDIZED,
    "poly": any_of(
        record(raw=integer(1, limits.BASIS_COLUMNS)),
        record(origin=number(), centres=floats(None), steps=floats(None), count=number(0)),
    ),
    "bs": record(**_SPLINE, degree=integer(0, limits.BASIS_COLUMNS), include_intercept=boolean),
    "cr": _CUBIC,
    "cc": _CUBIC,
    "te": record(constraints=optional(floats(None, None))),
}
