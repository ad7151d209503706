"""Merging the summaries of many chunks, where a summary grows with the labels that it has seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar


class Summary(Protocol):
    @property
    def size(self) -> int: ...


Part = TypeVar("Part", bound=Summary)


@dataclass(frozen=True, eq=False)
class Pile(Generic[Part]):
    """Parts wait until they are as large as the first, so the total work stays linear in them.

    Attributes
    ----------
    add : callable
        From some parts to their total.
    parts : tuple
    """

    add: Callable[[Sequence[Part]], Part]
    parts: tuple[Part, ...]

    def merge(self, other: "Pile[Part]") -> "Pile[Part]":
        parts = self.parts + other.parts
        waiting = sum(part.size for part in parts[1:])
        return Pile(self.add, parts if waiting < parts[0].size else (self.add(parts),))

    def total(self) -> Part:
        return self.add(self.parts)
