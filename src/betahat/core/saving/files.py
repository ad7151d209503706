"""A fit's JSON file."""

import codecs
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from betahat import registry
from betahat.core.saving.design import UntrustedFileError, without_rows
from betahat.core.saving.fields import DamageError, Reading, State
from betahat.core.saving.values import is_plain
from betahat.core.saving.versions import from_plain, require_known_version, to_plain
from betahat.errors import BetahatError, DataError, ModelError, listing, warn
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.functions import is_safe
from betahat.output.files import PathLike, write_file

_HEAD_BYTES = 4096

_BLANK = b" \t\r\n\0" + codecs.BOM_UTF8 + codecs.BOM_UTF16  # in any encoding that JSON may have

_START = '{"format": "betahat-'

_FAILURES = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def save_file(path: PathLike, name: str, state: State, design: Design) -> None:
    plain = to_plain(name, state, whole=False)
    try:
        _restore(plain, Reading(whole=False, trusted=True, scope={}), "The file")
    except DataError as error:
        raise ModelError(
            "The fit's numbers have overflowed or lost their digits, so the file would not open. "
            "Bring the variables to like sizes and fit again, or use pickle."
        ) from error
    text = json.dumps(plain, allow_nan=False)
    if unsaved := _own_objects(design):
        warn(
            f"The file cannot hold your own {listing(unsaved)}. Define the same name(s) before "
            "bh.load(path, trusted=True), or use pickle."
        )
    elif unsafe := _beyond_the_allow_list(design):
        warn(
            "The file will open only with bh.load(path, trusted=True), because of "
            f"{listing(unsafe)}."
        )
    write_file(path, f"{text}\n".encode("ascii"))


def load_file(path: PathLike, trusted: bool, scope: Mapping[str, Any]) -> Any:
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
        elif _START[-8:].encode() in content[:100] or _START.encode().startswith(content):
            cause = "is truncated or damaged. Save the model again"
        else:
            cause = "is not a model that betahat saved: it is not JSON"
        raise DataError(f"{origin} {cause}.") from None
    return _restore(plain, Reading(False, trusted, scope if trusted else {}), origin)


def _restore(plain: Any, reading: Reading, origin: str) -> Any:
    name = plain.get("format") if isinstance(plain, dict) else None
    if isinstance(name, str) and name.startswith("betahat-"):
        require_known_version(plain, origin)
    known = isinstance(name, str) and name in registry.CLASSES
    if not (known and hasattr(kind := registry.class_named(plain["format"]), "_from_state")):
        raise DataError(f"{origin} is not a model that betahat saved.")
    try:
        with np.errstate(all="ignore"):  # damage may overflow before it is found
            return kind._from_state(from_plain(plain)[1], reading)
    except UntrustedFileError:
        raise
    except (DamageError, BetahatError) as error:
        cause = str(error).rstrip(".")
        raise DataError(f"{origin} is damaged: {cause}. Save the model again.") from None
    except _FAILURES as error:
        raise DataError(
            f"{origin} is damaged ({type(error).__name__}: {error}). Save the model again."
        ) from error


def _beyond_the_allow_list(design: Design) -> list[str]:
    return [
        name
        for name, variable in design.variables.items()
        if not all(is_safe(spec.expression) for spec in variable.spec.walk())
    ]


def _own_objects(design: Design) -> list[str]:
    names = []
    for variable in design.variables.values():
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
