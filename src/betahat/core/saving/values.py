"""Python values as plain data, and back.

Anything but null, a boolean, a finite number, text or a list is an object whose "$" names its
kind. With ``binary``, as for pickle, numeric arrays stay arrays.
"""

import datetime as dt
import importlib
import math
import pickle
import re
from collections.abc import Callable, Hashable, Mapping
from decimal import Decimal
from fractions import Fraction
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.core.saving.fields import (
    Rule,
    all_of,
    anything,
    check,
    holds,
    instance,
    integer,
    keyed,
    list_of,
    name_in,
    one_of,
    optional,
    record,
    require,
    text,
)
from betahat.errors import silently
from betahat.inputs.data.columns import level_label
from betahat.inputs.formula.variables import Absent
from betahat.numerics.arrays import Array


class NotPlainError(TypeError):
    """A value has no plain form."""


# pandas would open a name such as "dateutil//etc/passwd" as a file.
_ZONE_NAME = re.compile(r"(?!dateutil/)[\w+-]{1,40}(/[\w+-]{1,40}){0,3}|[+-]\d\d:\d\d", re.ASCII)
_ISO_MOMENT = re.compile(r"NaT|-?\d{1,12}-\d\d-\d\dT[\d:.+-]{5,40}", re.ASCII)
_MOST_DIGITS = 4300
_MOST_AXES = 32
# Periods that pandas 2.2 renamed, by their present names.
_OLD_FREQUENCIES = {"Y": "A", "h": "H", "min": "T", "s": "S", "ms": "L", "us": "U", "ns": "N"}

zone_name = all_of(text, holds(_ZONE_NAME.fullmatch, "must be the name of a time zone"))
level = holds(
    lambda value: isinstance(value, Hashable) and not pd.isna(value), "must be a single known value"
)


def _zone(moment: dt.datetime) -> str | None:
    """The IANA name, if the zone has one. Otherwise the text's own offset must do."""
    name = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    return name if name and _ZONE_NAME.fullmatch(name) else None


def _timestamp(written: str, zone: str | None) -> Any:
    require(_ISO_MOMENT.fullmatch(written), "a timestamp must be in ISO form")
    moment = pd.Timestamp(written)
    try:
        return moment if zone is None else moment.tz_convert(zone)
    except (KeyError, OSError):  # this machine does not know the zone; the instant is the same
        return moment


def _decimal(written: str) -> Decimal:
    value = Decimal(written)
    require(abs(value.adjusted()) <= _MOST_DIGITS, "a decimal is too large or too small")
    return value


def _period(start: pd.Timestamp, frequency: str) -> pd.Period:
    """By whichever name of the frequency this version of pandas knows."""
    count, unit, anchor = re.split("([A-Za-z]+)", frequency, maxsplit=1)
    present = {old: new for new, old in _OLD_FREQUENCIES.items()}.get(unit, unit)
    renamed = pd.offsets.Hour().freqstr == "h"
    unit = present if renamed else _OLD_FREQUENCIES.get(present, present)
    with silently():  # pandas deprecates business days
        return pd.Period(start, count + unit + anchor)


class _Kind(NamedTuple):
    """A type that JSON lacks."""

    type: type
    parts: Callable[[Any], list[Any]]  # from a value to a list of simpler ones
    rules: tuple[Rule, ...] | None  # one for each part; None allows any number of any parts
    build: Callable[..., Any]  # from the parts to the value


_WHOLE, _LIST = instance(int), instance(list)
_END = instance(int, float, pd.Timestamp, pd.Timedelta)
_KINDS = {
    "float": _Kind(float, lambda x: [repr(float(x))], (text,), float),
    "tuple": _Kind(tuple, list, None, lambda *items: items),
    "set": _Kind(set, list, None, lambda *items: set(items)),
    "dict": _Kind(
        dict,
        lambda d: [list(d), list(d.values())],
        (_LIST, _LIST),
        lambda keys, values: dict(zip(keys, values, strict=True)),
    ),
    "bytes": _Kind(bytes, lambda b: [b.hex()], (text,), bytes.fromhex),
    "decimal": _Kind(Decimal, lambda d: [str(d)], (text,), _decimal),
    "fraction": _Kind(Fraction, lambda f: [f.numerator, f.denominator], (_WHOLE, _WHOLE), Fraction),
    "timestamp": _Kind(
        dt.datetime, lambda t: [t.isoformat(), _zone(t)], (text, optional(zone_name)), _timestamp
    ),
    "date": _Kind(dt.date, lambda d: [d.isoformat()], (text,), dt.date.fromisoformat),
    "time": _Kind(dt.time, lambda t: [t.isoformat()], (text,), dt.time.fromisoformat),
    "timedelta": _Kind(dt.timedelta, lambda t: [pd.Timedelta(t).value], (_WHOLE,), pd.Timedelta),
    "interval": _Kind(
        pd.Interval, lambda i: [i.left, i.right, i.closed], (_END, _END, text), pd.Interval
    ),
    "period": _Kind(
        pd.Period, lambda p: [p.start_time, p.freqstr], (instance(pd.Timestamp), text), _period
    ),
    "series": _Kind(pd.Series, lambda s: [s.tolist(), s.index.tolist()], (_LIST, _LIST), pd.Series),
}


def encode(value: Any, binary: bool = False) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if (
        value is None
        or type(value) in (bool, int, str)
        or (type(value) is float and math.isfinite(value))
    ):
        return value
    if type(value) in (list, range):
        return [encode(item, binary) for item in value]
    if isinstance(value, np.ndarray):
        return value if binary and value.dtype.kind in "biufMm" else _encode_array(value)
    if type(value) is dict and all(type(key) is str for key in value) and "$" not in value:
        return {key: encode(item, binary) for key, item in value.items()}
    for name, (kind, parts, _, _) in _KINDS.items():
        # A subclass of a container, such as a defaultdict, would lose its behaviour.
        if type(value) is kind or (isinstance(value, kind) and kind not in (tuple, set, dict)):
            return {"$": name, "parts": encode(parts(value), binary)}
    raise NotPlainError(f"a {type(value).__name__}")


def decode(plain: Any) -> Any:
    if isinstance(plain, list):
        return [decode(item) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if "$" not in plain:
        return {key: decode(item) for key, item in plain.items()}
    if plain["$"] == "array":
        return _decode_array(plain)
    check(_TAGGED, plain, "a value")
    kind, parts = _KINDS[plain["$"]], decode(plain["parts"])
    if kind.rules is not None:
        check(list_of(anything, len(kind.rules)), parts, f"a {plain['$']}")
        for place, (rule, part) in enumerate(zip(kind.rules, parts)):
            check(rule, part, f"a {plain['$']}", place)
    return kind.build(*parts)


def is_plain(value: Any) -> bool:
    try:
        encode(value, binary=True)
    except (NotPlainError, RecursionError, ValueError, OverflowError):
        return False
    return True


_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}
_ENTRIES: dict[str, set[type]] = {"bool": {bool}, "int64": {int}, "float64": {float, int}}
_TAGGED = record(kind=keyed("$", name_in(_KINDS, "a kind of value")), parts=_LIST)
_ARRAY = record(
    kind=keyed("$", text),
    dtype=one_of("object", *_ENTRIES),
    shape=list_of(integer(), most=_MOST_AXES),
    order=one_of("C", "F"),
    values=_LIST,
)


def _encode_array(array: Array) -> dict[str, Any]:
    # The order in memory is kept, as BLAS rounds differently for each.
    order: Any = "F" if array.ndim > 1 and array.strides[0] < array.strides[-1] else "C"
    flat, dtype = array.ravel(order), _DTYPES.get(array.dtype.kind, "object")
    simple = dtype != "object" and np.isfinite(flat).all()
    values = flat.tolist() if simple else encode(list(flat))
    return {
        "$": "array",
        "dtype": dtype,
        "shape": list(array.shape),
        "order": order,
        "values": values,
    }


def _decode_array(plain: dict[str, Any]) -> Array:
    check(_ARRAY, plain, "an array")
    dtype, shape, entries = plain["dtype"], plain["shape"], plain["values"]
    require(math.prod(shape) == len(entries), "an array's shape does not fit its values")
    # An empty array costs no bytes in the file, however long its other axes are.
    span = math.prod(size for size in shape if size)
    require(span <= max(len(entries), limits.DESIGN_COLUMNS + 2), "an empty array is too long")
    types = set(map(type, entries))
    if types & {dict, list}:
        entries = decode(entries)
        types = set(map(type, entries))
    require(types <= _ENTRIES.get(dtype, types), f"an array of {dtype} holds other values")
    return np.fromiter(entries, dtype).reshape(shape, order=plain["order"])


# The caller's own objects: saved if they are plain, pickled if they can be, or else absent.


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
