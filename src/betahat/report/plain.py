"""Lines, grids and options as plain lists, so that a table's pickle names none of their classes."""

from typing import Any

from betahat.errors import DataError
from betahat.report import cells
from betahat.report.document import Excerpt, Grid, Line
from betahat.report.look import Look
from betahat.report.style import Style

_VERSION = 1
TOO_NEW = "This table was pickled by a later version of betahat. Upgrade to open it."
# These names are part of the format.
_CLASSES: dict[str, Any] = {
    "line": Line, "grid": Grid, "excerpt": Excerpt, "look": Look, "style": Style,
    "number": cells.Number, "p value": cells.PValue, "count": cells.Count,
    "negligible": cells.Negligible, "stars": cells.Stars, "alert": cells.Alert,
    "phrase": cells.Phrase,
}  # fmt: skip
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_TAG = "report class"


def state_of(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"version": _VERSION, "attributes": _encode(attributes)}


def attributes_of(state: dict[str, Any]) -> dict[str, Any]:
    if state.keys() != {"version", "attributes"}:  # the first release pickled them as they were
        return state
    if state["version"] > _VERSION:
        raise DataError(TOO_NEW)
    attributes: dict[str, Any] = _decode(state["attributes"])
    return attributes


def _encode(value: Any) -> Any:
    kind = type(value)
    if kind in _NAMES:
        return {_TAG: _NAMES[kind], "fields": _encode(list(value.__getnewargs__()))}
    if kind in (list, tuple):
        return kind(map(_encode, value))
    if kind is dict:
        return {key: _encode(item) for key, item in value.items()}
    return value


def _decode(value: Any) -> Any:
    kind = type(value)
    if kind in (list, tuple):
        return kind(map(_decode, value))
    if kind is not dict:
        return value
    if value.keys() == {_TAG, "fields"}:
        return _CLASSES[value[_TAG]](*_decode(value["fields"]))
    return {key: _decode(item) for key, item in value.items()}
