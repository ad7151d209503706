"""A variable's spec: its expression with every name settled, ready for any rows."""

import builtins
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from betahat.errors import FormulaError
from betahat.formula import functions, safety
from betahat.formula.custom import Custom
from betahat.formula.expression import Expression, analyse
from betahat.lazy import lazy

_SMOOTH_OPERATORS = {"Add", "Sub", "Mult", "Div", "Pow", "UAdd", "USub"}


def transform_name(place: int) -> str:
    return f"<result of step {place}>"


class Absent:
    """Stands for an object of the caller's that could not be saved."""


@dataclass(eq=False)
class StatefulTransform:
    """A transform's call. ``learner`` gives way to ``state`` when the data have been seen.

    Attributes
    ----------
    function : str
    arguments : tuple of VariableSpec
        Its data.
    learner : Transform, Custom or None
        For a user's own stateful transform it is a `Custom`, and stays.
    state : object
    """

    function: str
    arguments: tuple["VariableSpec", ...]
    learner: Any
    state: Any = None

    @property
    def kind(self) -> Any:
        """What applies it."""
        return self.learner or functions.TRANSFORMS[self.function]

    @property
    def is_summary(self) -> bool:
        """Whether all rows get one value, as from ``mean``."""
        return self.function in ("mean", "sd") and not isinstance(self.learner, Custom)


class Probe(NamedTuple):
    """m rows, with the values that a variable had on them when it was fitted.

    Attributes
    ----------
    columns : dict of array, (m,)
    values : list, (m,)
        Labels, numbers or lists of numbers; None where missing.
    """

    columns: dict[str, Any]
    values: list[Any]


@dataclass(eq=False)
class VariableSpec:
    """How to compute a variable.

    Attributes
    ----------
    name : str
        As it is written in a formula.
    source : str
        Python, which knows the stateful transforms' results by `transform_name`.
    columns : tuple of str
        Those of the data that the source reads.
    values, callables : mapping
        The caller's objects that it reads, and that it calls.
    stateful : tuple of StatefulTransform
    trusted, as_factor : bool
    contrast : object
    levels : tuple or None
        As the formula lists them.
    fitted_probe, made_up_probe : Probe or None
        For code that may not mean the same later: on fitted rows, and on rows that a file may hold.
    """

    name: str
    source: str
    columns: tuple[str, ...]
    values: Mapping[str, Any] = field(default_factory=dict)
    callables: Mapping[str, Any] = field(default_factory=dict)
    stateful: tuple[StatefulTransform, ...] = ()
    trusted: bool = True
    as_factor: bool = False
    contrast: Any = None
    levels: tuple[Any, ...] | None = None
    fitted_probe: Probe | None = None
    made_up_probe: Probe | None = None

    @property
    def expression(self) -> Expression:
        return analyse(self.source)

    @lazy
    def column(self) -> str | None:
        """The column, if the spec is just one."""
        return self.expression.bare if self.columns else None

    @lazy
    def pointwise(self) -> bool:
        """Whether the source is sure to compute each row from that row alone."""
        found = self.expression
        return (
            not (found.attributes or self.callables)
            and all(name in functions.BUILT_IN for name in found.functions)
            and found.numpy_names <= functions.NUMPY_FUNCTIONS | functions.NUMPY_CONSTANTS
            and found.in_options.isdisjoint(self.columns)
        )

    @lazy
    def smooth(self) -> bool:
        """Whether it is plain arithmetic, which has no jumps and gives NaN for NaN."""
        found = self.expression
        return (
            not (found.attributes or self.callables)
            and all(name in functions.SMOOTH or name == "np" for name in found.functions)
            and found.numpy_names <= functions.SMOOTH_IN_NUMPY
            and found.operators <= _SMOOTH_OPERATORS
        )

    @property
    def transform_names(self) -> list[str]:
        return [transform_name(place) for place in range(len(self.stateful))]

    @property
    def least_width(self) -> int:
        """How many columns it is sure to give, known before any row is read."""
        if not self.stateful or self.expression.bare is None:
            return 1
        transform = self.stateful[0]
        inner = math.prod(argument.least_width for argument in transform.arguments)
        return (
            inner * transform.learner.least_width
            if hasattr(transform.learner, "least_width")
            else 1
        )

    def walk(self) -> Iterator["VariableSpec"]:
        """This spec and those of its transforms' arguments, innermost first."""
        for transform in self.stateful:
            for argument in transform.arguments:
                yield from argument.walk()
        yield self

    def all_columns(self) -> tuple[str, ...]:
        if not self.stateful:
            return self.columns
        return tuple(dict.fromkeys(name for part in self.walk() for name in part.columns))

    def run(self, columns: Mapping[str, Any]) -> Any:
        """Evaluate the source on these columns and results of stateful transforms."""
        return eval(self.expression.code, self.namespace(columns))

    def namespace(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        found = self.expression
        space = {name: self._look_up(name, self.callables) for name in found.functions}
        for name in found.names:
            space[f"${name}"] = (
                columns[name] if name in columns else self._look_up(name, self.values)
            )
        space["#operate"] = functions.operate if self.trusted else safety.operate
        if not self.trusted and "np" in space:
            space["np"] = safety.NUMPY
        return space

    def _look_up(self, name: str, own: Mapping[str, Any]) -> Any:
        if name not in own:
            return (
                functions.BUILT_IN[name] if name in functions.BUILT_IN else getattr(builtins, name)
            )
        if own[name] is Absent:
            raise absent_error(name)
        return own[name]


def absent_error(name: str) -> FormulaError:
    return FormulaError(
        f"The formula uses your own {name!r}, which was not saved with the model. Define it at "
        "the top level of a module before pickling, or before bh.load(path, trusted=True)."
    )
