"""A model's JSON file."""

import codecs
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from betahat.errors import DataError, ModelError, listing, warn
from betahat.estimate.model import Model
from betahat.formula.safety import is_safe
from betahat.storage.design_state import without_rows
from betahat.storage.model_state import FORMAT, model_state, restore_model
from betahat.storage.sections import Reading
from betahat.storage.values import is_plain
from betahat.writing import PathLike, write_file

_HEAD_BYTES = 4096
_BLANK = b" \t\r\n\0" + codecs.BOM_UTF8 + codecs.BOM_UTF16  # in any encoding that JSON may have


def save(model: Model, path: PathLike) -> None:
    with np.errstate(all="ignore"):  # any overflow is reported below
        state = model_state(model, whole=False)
    try:
        restore_model(state, Reading(whole=False, trusted=True, scope={}), "The file")
    except DataError as error:
        raise ModelError(
            "The fit's numbers have overflowed or lost their digits, so the file would not open. "
            "Bring the variables to like sizes and fit again, or use pickle."
        ) from error
    text = json.dumps(state, allow_nan=False)
    if own := _own_objects(model):
        warn(
            f"The file cannot hold your own {listing(own)}. Define the same name(s) before "
            "bh.load(path, trusted=True), or use pickle."
        )
    elif unsafe := _beyond_the_allow_list(model):
        warn(
            "The file will open only with bh.load(path, trusted=True), because of "
            f"{listing(unsafe)}."
        )
    write_file(path, f"{text}\n".encode("ascii"))


def load(path: PathLike, trusted: bool, scope: Mapping[str, Any]) -> Model:
    origin = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        content = file.read(_HEAD_BYTES)
        # What is plainly something else, however large or endless, is not read to its end.
        if content.lstrip(_BLANK).startswith(b"{"):
            content += file.read()
    try:
        plain = json.loads(content)
    except (ValueError, RecursionError):
        if content.startswith(b"\x80"):
            cause = "looks like a pickle. If you trust it, open it with pickle.load"
        elif FORMAT.encode() in content[:100] or json.dumps({"format": FORMAT}).encode().startswith(
            content
        ):
            cause = "is truncated or damaged. Save the model again"
        else:
            cause = "is not a model that betahat saved: it is not JSON"
        raise DataError(f"{origin} {cause}.") from None
    return restore_model(plain, Reading(False, trusted, scope if trusted else {}), origin)


def _beyond_the_allow_list(model: Model) -> list[str]:
    return [
        name
        for name, variable in model.design.variables.items()
        if not all(is_safe(spec.expression) for spec in variable.spec.walk())
    ]


def _own_objects(model: Model) -> list[str]:
    names = []
    for variable in model.design.variables.values():
        for spec in without_rows(variable).walk():
            names += [
                name
                for name, value in {**spec.values, **spec.callables}.items()
                if not is_plain(value)
            ]
            names += [
                transform.function
                for transform in spec.stateful
                if not isinstance(transform.state, dict)
            ]
    return list(dict.fromkeys(names))
