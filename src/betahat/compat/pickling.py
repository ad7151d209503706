"""compat's objects pickle as plain state, under the name of their kind."""

from typing import Any, ClassVar, Self

from betahat.results.statsmodels_names import COMPAT_FORMAT
from betahat.storage.pickling import reduce_result
from betahat.storage.sections import State

_KINDS: dict[str, type["Pickled"]] = {}


class Pickled:
    """A subclass that names a ``kind`` is rebuilt from its `_state`, by default as keywords."""

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind, _KINDS[kind] = kind, cls

    def _state(self) -> State:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: State) -> Self:
        return cls(**state)

    def __reduce__(self) -> Any:
        return reduce_result(COMPAT_FORMAT, state_of(self))


def state_of(pickled: Pickled) -> State:
    return {"kind": pickled._kind, "state": pickled._state()}


def restore(state: State) -> Any:
    return _KINDS[state["kind"]]._restore(state["state"])
