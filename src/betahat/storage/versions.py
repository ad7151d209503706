"""The versions of the format, and the migration of each to the next."""

from collections.abc import Callable
from typing import Any

from betahat.errors import DataError
from betahat.storage.rules import check, integer
from betahat.storage.sections import State
from betahat.version import __version__

VERSION = 2


def heading(format_name: str) -> State:
    """The keys that every file and pickle starts with."""
    return {"format": format_name, "version": VERSION, "written_by": __version__}


def require_known_version(plain: State, origin: str) -> None:
    version = plain.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{origin} has format version {version}, from a newer betahat; this one reads up to "
            f"version {VERSION}. Upgrade betahat."
        )


def migrate_model(state: State) -> State:
    """A model's decoded state of any version, in the present one."""
    check(integer(1, VERSION), state.get("version"), "version")
    for version in range(state["version"], VERSION):
        state = _MIGRATIONS[version](state) | {"version": version + 1}
    return state


def _from_version_1(state: State) -> State:
    """Version 2 adds optional sections, and the grouping variables of a pickle's sample."""
    sample: Any = state.get("sample")
    return state | {"sample": sample | {"groupings": {}}} if isinstance(sample, dict) else state


_MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_version_1}
