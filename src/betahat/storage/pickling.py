"""Pickles that name one stable function, ``betahat._unpickle``, and hold only plain state."""

import sys
from typing import Any

from betahat.estimate.model import Model
from betahat.storage.design_state import Reading
from betahat.storage.model_state import model_state, restore_model


def reduce_model(model: Model, **more: Any) -> tuple[Any, ...]:
    return sys.modules["betahat"]._unpickle, (model_state(model, whole=True) | more,)


def unpickle_model(state: dict[str, Any]) -> Model:
    return restore_model(state, Reading(True, True, {}), "This pickle")
