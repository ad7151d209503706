"""The versions of the format, and a state's way to plain data and back."""

from collections.abc import Callable
from typing import Any

from betahat import registry
from betahat.core.saving import values
from betahat.core.saving.fields import State, check, integer, text
from betahat.errors import DataError
from betahat.version import __version__

VERSION = 3
_HEADING = ("format", "version", "written_by")


def to_plain(name: str, state: State, whole: bool) -> State:
    """``name`` is the owner's in `registry`. With ``whole``, as for pickle, arrays stay arrays."""
    try:
        plain: State = values.encode(
            dict(zip(_HEADING, (name, VERSION, __version__))) | state, whole
        )
    except values.NotPlainError as error:
        raise DataError(
            f"A level of a factor is {error}, which JSON cannot hold. Convert the factor to "
            "text, or use pickle."
        ) from None
    return plain


def require_known_version(plain: State, origin: str) -> None:
    version = plain.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{origin} has format version {version}, from a newer betahat; this one reads up to "
            f"version {VERSION}. Upgrade betahat."
        )


def from_plain(plain: State) -> tuple[str, State]:
    """The owner's name and its state, from any version to the present one."""
    state = values.decode(plain)
    check(integer(1, VERSION), state.get("version"), "version")
    check(text, state.get("written_by"), "written_by")
    for version in range(state["version"], VERSION):
        state = _MIGRATIONS[version](state)
    return state["format"], {key: value for key, value in state.items() if key not in _HEADING}


def _from_version_1(state: State) -> State:
    """Version 2 adds optional sections, and the grouping variables of a pickle's sample."""
    sample: Any = state.get("sample")
    return state | {"sample": sample | {"groupings": {}}} if isinstance(sample, dict) else state


def _from_version_2(state: State) -> State:
    """Version 3 adds kinds of fit, and names every pickled class by its format alone."""
    if state["format"] == registry.COMPAT:
        return dict(state["state"], format=f"{registry.COMPAT} {state['kind']}")
    if "ridge" in state and "design" in state:
        return state | {"format": "betahat-ridge"}
    return state


_MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_version_1, 2: _from_version_2}
