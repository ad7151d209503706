"""Pickles that hold only plain state, and name one stable function: ``betahat._unpickle``."""

from typing import Any, Self

from betahat import registry


class Pickled:
    """A class in `registry`, rebuilt from its `_state`: by default, as keywords."""

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    @classmethod
    def _saved_name(cls) -> str:
        """A user's subclass goes by that of the class that it extends."""
        return next(filter(None, map(registry.name_of, cls.__mro__)))

    def __reduce__(self) -> Any:
        from betahat.core.saving.versions import to_plain

        return registry.unpickler(), (to_plain(self._saved_name(), self._state(), whole=True),)


def unpickle(plain: dict[str, Any]) -> Any:
    from betahat.core.saving.versions import from_plain, require_known_version

    if plain["format"].startswith(registry.TABLE):  # pickle then gives the blank table its state
        name = " ".join([plain["format"], *filter(None, [plain.get("kind")])])
        return object.__new__(registry.class_named(name))
    require_known_version(plain, "This pickle")
    name, state = from_plain(plain)
    return registry.class_named(name)._restore(state)
