"""What a result says when it is asked for a name that it lacks."""

from typing import TYPE_CHECKING, Any

from betahat.errors import nearest

SAVING = "Pickle it instead, or write its table with summary().save(path)."


def public_names(owner: object) -> list[str]:
    return [name for name in dir(owner) if not name.startswith("_")]


class Signposts:
    def _instead_of(self, name: str) -> str | None:
        """What to use for a name that belongs to another kind of result."""
        raise NotImplementedError

    if not TYPE_CHECKING:  # or every misspelling would pass the type checker

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # a property failed; let its own error be seen
                return object.__getattribute__(self, name)
            message = f"{type(self).__name__!r} object has no attribute {name!r}."
            if name.startswith("_"):
                raise AttributeError(message)
            advice = self._instead_of(name)
            if advice is None and (close := nearest(name, public_names(self))):
                advice = f"Did you mean {close!r}?"
            raise AttributeError(message if advice is None else f"{message} {advice}")
