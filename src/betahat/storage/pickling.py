"""Pickles that name one stable function, ``betahat._unpickle``, and hold only plain state."""

import sys
from collections.abc import Callable
from typing import Any

from betahat.estimate.model import Model
from betahat.storage.design_state import Reading
from betahat.storage.model_state import model_state, restore_model

# How to rebuild each kind of result other than a fit, by the "format" of its state.
RESTORERS: dict[str, Callable[[dict[str, Any]], Any]] = {}


def reduce_state(state: dict[str, Any]) -> tuple[Any, ...]:
    return sys.modules["betahat"]._unpickle, (state,)


def reduce_model(model: Model, **more: Any) -> tuple[Any, ...]:
    return reduce_state(model_state(model, whole=True) | more)


def unpickle_model(state: dict[str, Any]) -> Model:
    return restore_model(state, Reading(True, True, {}), "This pickle")
