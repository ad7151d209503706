"""The caller's own objects: saved if they are plain, pickled if they can be, or else absent."""

import importlib
import pickle
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from betahat.data.columns import level_label
from betahat.formula.variable_spec import Absent
from betahat.storage.values import is_plain


def pack(value: Any, whole: bool) -> dict[str, Any]:
    """``whole`` is for pickle, which may hold code."""
    if is_plain(value):
        return {"value": value}
    if whole and isinstance(value, ModuleType):
        return {"module": value.__name__}
    if whole and value is not Absent:
        try:
            return {"pickle": pickle.dumps(value, protocol=5)}
        except Exception:  # a lambda, say; whatever needs it will name it
            pass
    return {}


def unpack(packed: dict[str, Any], whole: bool, fallback: Any = Absent) -> Any:
    if "value" in packed:
        return packed["value"]
    try:
        if whole and "module" in packed:
            return importlib.import_module(packed["module"])
        if whole and "pickle" in packed:
            return pickle.loads(packed["pickle"])
    except Exception:  # its module may be gone, which must not cost the rest of the fit
        pass
    return fallback


def pack_levels(levels: list[Any]) -> dict[str, Any]:
    """For pickle. Their labels stand in for levels that cannot be pickled, or unpickled."""
    packed = pack(levels, True)
    return packed if "value" in packed else packed | {"labels": list(map(level_label, levels))}


def unpack_levels(packed: dict[str, Any], whole: bool) -> Any:
    return unpack(packed, whole, packed.get("labels", Absent))


def pack_all(values: Mapping[str, Any], whole: bool) -> dict[str, Any]:
    return {name: pack(value, whole) for name, value in values.items()}


def unpack_all(packed: dict[str, Any], whole: bool, scope: Mapping[str, Any]) -> dict[str, Any]:
    return {name: unpack(item, whole, scope.get(name, Absent)) for name, item in packed.items()}
