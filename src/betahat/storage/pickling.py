"""Pickles that name one stable function, ``betahat._unpickle``, and hold only plain state."""

import sys
from collections.abc import Callable
from typing import Any

from betahat.estimate.model import Model
from betahat.report import table
from betahat.storage import values
from betahat.storage.model_state import model_state, restore_model
from betahat.storage.sections import PICKLE, State
from betahat.storage.versions import heading, require_known_version

# How to rebuild each kind of result other than a fit, by the "format" of its state.
RESTORERS: dict[str, Callable[[State], Any]] = {table.FORMAT: table.blank_table}


def reduce_state(state: State) -> tuple[Any, ...]:
    return sys.modules["betahat"]._unpickle, (state,)


def reduce_model(model: Model, **more: Any) -> tuple[Any, ...]:
    return reduce_state(model_state(model, whole=True) | more)


def unpickle_model(state: State) -> Model:
    return restore_model(state, PICKLE, "This pickle")


def reduce_result(format_name: str, state: State) -> tuple[Any, ...]:
    """What ``__reduce__`` returns for a result that ``RESTORERS[format_name]`` rebuilds."""
    return reduce_state(values.encode(heading(format_name) | state, binary=True))


def unpickle_result(plain: State) -> Any:
    require_known_version(plain, "This pickle")
    return RESTORERS[plain["format"]](values.decode(plain))
