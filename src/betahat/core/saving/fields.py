"""The vocabulary in which each saved field is declared, once: its rule, and how it is converted.

A *rule* is a function that takes a decoded value and raises `DamageError` unless the value is
sound. A `Field` is a rule that also writes its value and builds it again. Both nest, as in::

    record_of(Stratum, name=text, effects=floats("rank"), root=optional(floats("p", "rank")))

A size that is named takes its value where it is first met in a record, and must keep it within
that record. An error collects the path to the faulty field on its way out. A file is checked
whole before anything is built from it; a pickle is taken on trust.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

Rule = Callable[[Any], None]

_LARGEST_COUNT = 2**63 - 1


_SIZES: ContextVar[dict[str, int]] = ContextVar("betahat_sizes")

State = dict[str, Any]


class Reading(NamedTuple):
    """How a state is being opened."""

    # Whether it is a pickle, which has the rows and is taken on trust. A file is validated.
    whole: bool
    trusted: bool  # whether its formula may run any code
    scope: Mapping[str, Any]  # the caller's objects, which may supply those that a file lacks


PICKLE = Reading(True, True, {})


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


Size = int | str | None


@contextmanager
def sizes(**known: int) -> Iterator[None]:
    """A scope for named sizes, which starts with these and with those of the scopes around it."""
    token = _SIZES.set(_SIZES.get({}) | known)
    try:
        yield
    finally:
        _SIZES.reset(token)


def _size(size: Size, found: int) -> int:
    if isinstance(size, str):
        return _SIZES.get({}).setdefault(size, found)
    return found if size is None else size


def array(kinds: str, *shape: Size) -> Rule:
    """An array of one of NumPy's kinds of dtype. None in the shape is any length."""

    def rule(value: Any) -> None:
        require(type(value) is np.ndarray, "must be an array")
        require(value.dtype.kind in kinds, f"cannot have the dtype {value.dtype}")
        require(value.ndim == len(shape), f"must have {len(shape)} axes, not {value.ndim}")
        wanted = tuple(map(_size, shape, value.shape))
        require(value.shape == wanted, f"must have the shape {wanted}, not {value.shape}")

    return rule


def floats(*shape: Size) -> Rule:
    """An array of finite numbers."""
    return all_of(array("f", *shape), holds(lambda x: np.isfinite(x).all(), "must be finite"))


def indices(below: int | str, size: Size = None, increasing: bool = False) -> Rule:
    """A vector of places in something whose length is ``below``."""

    def rule(value: Any) -> None:
        array("i", size)(value)
        end = _size(below, 0)
        require(((value >= 0) & (value < end)).all(), f"must lie from 0 to {end - 1:,}")
        require(not increasing or (np.diff(value) > 0).all(), "must increase")

    return rule


def _as_it_is(value: Any, how: Any) -> Any:
    return value


@dataclass(frozen=True)
class Field:
    """One saved value. Calling it applies its rule."""

    rule: Rule = anything
    write: Callable[[Any, bool], Any] = _as_it_is  # also given whether this is a pickle
    read: Callable[[Any, Reading], Any] = _as_it_is
    key: str | None = None  # in the state, where that is not its attribute's name
    get: Callable[[Any], Any] | None = None  # from the owner, where it is no attribute
    is_section: bool = False  # whether its key is left out when it is None or empty

    def __call__(self, value: Any) -> None:
        self.rule(value)


Fields = Mapping[str, Field | Rule]


def as_field(item: Field | Rule) -> Field:
    return item if isinstance(item, Field) else Field(item)


def keyed(key: str, item: Field | Rule) -> Field:
    return replace(as_field(item), key=key)


def derived(get: Callable[[Any], Any], item: Field | Rule) -> Field:
    return replace(as_field(item), get=get)


def section(item: Field | Rule) -> Field:
    """A field that a record has only if it needs it, as is any that a later version adds."""
    return replace(as_field(item), is_section=True)


def deferred(find: Callable[[], Field]) -> Field:
    """A field that is declared later, as one that holds its own kind must be."""
    return Field(
        lambda value: find()(value),
        lambda value, whole: find().write(value, whole),
        lambda value, reading: find().read(value, reading),
    )


def optional(item: Field | Rule) -> Field:
    inner = as_field(item)
    return Field(
        lambda value: None if value is None else inner(value),
        lambda value, whole: None if value is None else inner.write(value, whole),
        lambda value, reading: None if value is None else inner.read(value, reading),
    )


def list_of(
    item: Field | Rule,
    size: Size = None,
    least: int = 0,
    most: int = _LARGEST_COUNT,
    distinct: bool = False,
    build: Callable[[Any], Any] = list,
) -> Field:
    """``size`` is the exact length. ``distinct`` items must also be hashable."""
    inner = as_field(item)

    def rule(value: Any) -> None:
        require(type(value) is list, "must be a list")
        require(len(value) == (wanted := _size(size, len(value))), f"must have {wanted} items")
        require(len(value) >= least, f"must have at least {least:,} items")
        require(len(value) <= most, f"must have at most {most:,} items")
        for place, each in enumerate(value):
            check(inner, each, place)
        require(not distinct or _are_distinct(value), "must have distinct items")

    return Field(
        rule,
        lambda values, whole: [inner.write(each, whole) for each in values],
        lambda values, reading: build([inner.read(each, reading) for each in values]),
    )


tuple_of = partial(list_of, build=tuple)


def _are_distinct(items: list[Any]) -> bool:
    try:
        return len(set(items)) == len(items)
    except TypeError:
        return False


def dict_of(item: Field | Rule, key: Rule = text) -> Field:
    inner = as_field(item)

    def rule(value: Any) -> None:
        require(type(value) is dict, "must be an object")
        for name, each in value.items():
            check(key, name, name)
            check(inner, each, name)

    return Field(
        rule,
        lambda values, whole: {name: inner.write(x, whole) for name, x in values.items()},
        lambda values, reading: {name: inner.read(x, reading) for name, x in values.items()},
    )


def record_of(
    build: Callable[..., Any], agree: Rule = anything, /, **declared: Field | Rule
) -> Field:
    """An object or dict with these fields and no others, which ``build`` takes as keywords.

    ``agree`` checks the fields against each other, by their keys, once each has passed its rule.
    """
    fields = {name: as_field(item) for name, item in declared.items()}
    by_key = {field.key or name: (name, field) for name, field in fields.items()}

    def rule(value: Any) -> None:
        require(type(value) is dict, "must be an object")
        for key, (_, field) in by_key.items():
            require(field.is_section or key in value, f"lacks {key!r}")
        for key in value:
            require(key in by_key, f"has the unknown field {str(key)[:60]!r}")
        with sizes():
            for key, (_, field) in by_key.items():
                if key in value:
                    check(field, value[key], key)
            agree(value)

    def write(owner: Any, whole: bool) -> State:
        find = owner.get if isinstance(owner, dict) else partial(getattr, owner)
        state = {}
        for key, (name, field) in by_key.items():
            value = find(name) if field.get is None else field.get(owner)
            if not field.is_section:
                state[key] = field.write(value, whole)
            elif value is not None and not (type(value) is tuple and not value):
                state |= {} if (written := field.write(value, whole)) is None else {key: written}
        return state

    def read(state: State, reading: Reading) -> Any:
        present = ((name, f, state[key]) for key, (name, f) in by_key.items() if key in state)
        return build(**{name: field.read(value, reading) for name, field, value in present})

    return Field(rule, write, read)


def record(agree: Rule = anything, /, **declared: Field | Rule) -> Field:
    """A `record_of` that stays a dict."""
    return record_of(dict, agree, **declared)
