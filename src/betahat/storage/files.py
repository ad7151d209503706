"""A model's JSON file."""

import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from betahat.errors import DataError, listing, warn
from betahat.estimate.model import Model
from betahat.formula.safety import is_safe
from betahat.storage.design_state import without_rows
from betahat.storage.model_state import FORMAT, model_state, restore_model
from betahat.storage.sections import Reading
from betahat.storage.values import is_plain

PathLike = str | os.PathLike[str]


def save(model: Model, path: PathLike) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    text = json.dumps(model_state(model, whole=False), allow_nan=False)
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
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {str(target.parent)!r} does not exist. Create it first."
        )
    draft = target.with_name(f".betahat-{os.urandom(8).hex()}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: PathLike, trusted: bool, scope: Mapping[str, Any]) -> Model:
    content, origin = Path(path).expanduser().read_bytes(), repr(os.fspath(path))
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
