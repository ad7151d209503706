"""Optional parts of a saved state, each declared beside the feature that needs it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from betahat.storage.rules import Rule, check, unchecked

State = dict[str, Any]
Owner = TypeVar("Owner")


class Reading(NamedTuple):
    """How a state is being opened.

    Attributes
    ----------
    whole : bool
        Whether it is a pickle, which has the rows and is taken on trust. A file is validated.
    trusted : bool
        Whether its formula may run any code.
    scope : mapping
        The caller's objects, which may supply those that a file lacks.
    """

    whole: bool
    trusted: bool
    scope: Mapping[str, Any]


PICKLE = Reading(True, True, {})


@dataclass(frozen=True)
class Section(Generic[Owner]):
    """A key that the state of a model, a fit, a variable or a spec has only if it needs it.

    Attributes
    ----------
    key : str
    write : callable
        From the owner, and whether this is a pickle, to plain values; None leaves the key out.
    rule : callable
        From the owner, as restored without this section, to the rule for the section in a file.
    restore : callable
        From that owner, the section and the `Reading` to the complete owner.
    """

    key: str
    write: Callable[[Owner, bool], Any]
    rule: Callable[[Owner], Rule]
    restore: Callable[[Owner, Any, Reading], Owner]


def write_sections(sections: Sequence[Section[Owner]], owner: Owner, whole: bool) -> State:
    states = {section.key: section.write(owner, whole) for section in sections}
    return {key: state for key, state in states.items() if state is not None}


def section_keys(sections: Sequence[Section[Owner]]) -> dict[str, Rule]:
    return unchecked(section.key for section in sections)


def restore_sections(
    sections: Sequence[Section[Owner]], owner: Owner, state: State, reading: Reading
) -> Owner:
    for section in sections:
        if section.key in state:
            if not reading.whole:
                check(section.rule(owner), state[section.key], section.key)
            owner = section.restore(owner, state[section.key], reading)
    return owner
