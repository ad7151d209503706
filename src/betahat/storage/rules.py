"""Rules that a saved state must obey.

A rule is a function that takes a decoded value and raises `DamageError` unless the value is sound.
Rules nest, as in ``record(names=list_of(text), weights=optional(floats(3)))``, and the error
collects the path to the faulty field on its way out. A rule that depends on other fields is made
from them once they have passed their own.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

Rule = Callable[[Any], None]

_LARGEST_COUNT = 2**63 - 1


class DamageError(ValueError):
    """A saved state is not one that betahat could have written."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem
        self.path: list[object] = []

    def __str__(self) -> str:
        place = ".".join(str(key)[:60] for key in self.path)
        return f"{place} {self.problem}" if place else self.problem


def require(condition: object, problem: str) -> None:
    """``problem`` follows the field's path in the message, as in "must be sorted"."""
    if not condition:
        raise DamageError(problem)


@contextmanager
def within(*path: object) -> Iterator[None]:
    """Any damage that is found here lies at ``path``."""
    try:
        yield
    except DamageError as error:
        error.path[:0] = path
        raise


def check(rule: Rule, value: Any, *path: object) -> None:
    """Apply a rule to the value that lies at ``path``."""
    with within(*path):
        rule(value)


def holds(test: Callable[[Any], object], problem: str) -> Rule:
    return lambda value: require(test(value), problem)


def instance(*types: type) -> Rule:
    names = " or ".join(kind.__name__ for kind in types)
    return holds(lambda value: type(value) in types, f"must be of type {names}")


def anything(value: Any) -> None:
    """Whatever `values.decode` gives."""


text = instance(str)
boolean = instance(bool)
null = holds(lambda value: value is None, "must be null")


def one_of(*choices: Any) -> Rule:
    return holds(
        lambda value: any(type(value) is type(choice) and value == choice for choice in choices),
        f"must be one of {', '.join(map(repr, choices))}",
    )


def name_in(names: Collection[str], what: str) -> Rule:
    return holds(lambda value: type(value) is str and value in names, f"must name {what}")


def integer(least: int = 0, most: int = _LARGEST_COUNT) -> Rule:
    return holds(
        lambda value: type(value) is int and least <= value <= most,
        f"must be a whole number from {least:,} to {most:,}",
    )


def number(least: float = -math.inf, most: float = math.inf, finite: bool = True) -> Rule:
    """Unless ``finite``, it may also be NaN, or infinite within the bounds."""

    def rule(value: Any) -> None:
        fits = type(value) is float or (type(value) is int and abs(value) <= _LARGEST_COUNT)
        require(fits, "must be a number")
        require(math.isfinite(value) or not finite, "must be finite")
        require(not (value < least or value > most), f"must lie from {least:g} to {most:g}")

    return rule


def optional(rule: Rule) -> Rule:
    return lambda value: None if value is None else rule(value)


def all_of(*rules: Rule) -> Rule:
    """Each rule may rely on those before it."""

    def rule(value: Any) -> None:
        for each in rules:
            each(value)

    return rule


def any_of(*rules: Rule) -> Rule:
    """If none holds, the complaint is the last one's."""

    def rule(value: Any) -> None:
        for each in rules[:-1]:
            try:
                return each(value)
            except DamageError:
                continue
        return rules[-1](value)

    return rule


def list_of(
    item: Rule,
    size: int | None = None,
    least: int = 0,
    most: int = _LARGEST_COUNT,
    distinct: bool = False,
) -> Rule:
    """``size`` is the exact length. ``distinct`` items must also be hashable."""

    def rule(value: Any) -> None:
        require(type(value) is list, "must be a list")
        require(size is None or len(value) == size, f"must have {size} items")
        require(len(value) >= least, f"must have at least {least:,} items")
        require(len(value) <= most, f"must have at most {most:,} items")
        for place, each in enumerate(value):
            check(item, each, place)
        require(not distinct or _are_distinct(value), "must have distinct items")

    return rule


def _are_distinct(items: list[Any]) -> bool:
    try:
        return len(set(items)) == len(items)
    except TypeError:
        return False


def dict_of(item: Rule, key: Rule = text) -> Rule:
    def rule(value: Any) -> None:
        require(type(value) is dict, "must be an object")
        for name, each in value.items():
            check(key, name, name)
            check(item, each, name)

    return rule


def record(may_have: Mapping[str, Rule] | None = None, /, **fields: Rule) -> Rule:
    """An object with all of ``fields``, any of ``may_have``, and nothing else."""
    known = {**fields, **(may_have or {})}

    def rule(value: Any) -> None:
        require(type(value) is dict, "must be an object")
        for name in fields:
            require(name in value, f"lacks {name!r}")
        for name in value:
            require(name in known, f"has the unknown field {str(name)[:60]!r}")
        for name, own in known.items():
            if name in value:
                check(own, value[name], name)

    return rule


def array(kinds: str, *shape: int | None) -> Rule:
    """An array of one of NumPy's kinds of dtype. None in the shape is any length."""
    wanted = ", ".join("any" if size is None else str(size) for size in shape)

    def rule(value: Any) -> None:
        require(type(value) is np.ndarray, "must be an array")
        require(value.dtype.kind in kinds, f"cannot have the dtype {value.dtype}")
        fits = value.ndim == len(shape) and all(
            size in (None, own) for size, own in zip(shape, value.shape)
        )
        require(fits, f"must have the shape ({wanted}), not {value.shape}")

    return rule


def floats(*shape: int | None) -> Rule:
    """An array of finite numbers."""
    return all_of(array("f", *shape), holds(lambda x: np.isfinite(x).all(), "must be finite"))


def indices(below: int, size: int | None = None, increasing: bool = False) -> Rule:
    """A vector of places in something whose length is ``below``."""

    def rule(value: Any) -> None:
        array("i", size)(value)
        require(((value >= 0) & (value < below)).all(), f"must lie from 0 to {below - 1:,}")
        require(not increasing or (np.diff(value) > 0).all(), "must increase")

    return rule


def unchecked(keys: Iterable[str]) -> dict[str, Rule]:
    """Fields of a `record` whose rules come later, as they depend on what is built first."""
    return dict.fromkeys(keys, anything)
