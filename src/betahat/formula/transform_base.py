"""What the transforms that learn from the data have in common."""

import numbers
from collections.abc import Collection
from typing import Any, ClassVar

from betahat import limits
from betahat.arrays import Array
from betahat.errors import DataError, FormulaError, LimitError
from betahat.formula.summaries import Moments

State = dict[str, Any]


class Transform:
    """It is made from its options, and `summarise`s each chunk into something that merges.

    From the merged summary it `learn`s plain data, which is all that `apply` needs.

    Attributes
    ----------
    takes_several : bool
        Whether all the positional arguments are data, and not just the first.
    least_width : int
        How many columns it is sure to give.
    """

    takes_several: ClassVar[bool] = False
    least_width = 1

    @classmethod
    def data_count(cls, positional: int, keywords: Collection[str | None]) -> int:
        """How many of a call's positional arguments are data. The rest are options."""
        return positional if cls.takes_several else 1

    def summarise(self, data: list[Array], counts: Array | None) -> Any:
        return Moments.of(data[0], counts)

    def learn(self, summary: Any) -> State:
        raise NotImplementedError

    @classmethod
    def apply(cls, state: State, data: list[Array]) -> Array:
        raise NotImplementedError


def one_column(x: Array) -> Array:
    if x.ndim > 1:
        raise DataError("it takes one column, not several")
    return x


def whole_number(what: str, value: Any, least: int, most: int = limits.BASIS_COLUMNS) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise FormulaError(f"{what} must be a whole number, at least {least}")
    if float(value) > most:
        raise LimitError(f"{what} is {float(value):,.0f}; the limit is {most:,}")
    return int(float(value))
