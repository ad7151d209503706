"""Python values as plain data, and back.

Anything but null, a boolean, a finite number, text or a list is an object whose "$" names its
kind. With ``binary``, as for pickle, numeric arrays stay arrays.
"""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array


class NotPlainError(TypeError):
    """A value has no plain form."""


def _zone(moment: dt.datetime) -> str | None:
    """The IANA name, if the zone has one. Otherwise the text's own offset must do."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text)
    return moment if zone is None else moment.tz_convert(zone)


_KINDS: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, lambda x: [repr(x)], float),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set, list, lambda *items: set(items)),
    "dict": (
        dict,
        lambda d: [list(d), list(d.values())],
        lambda keys, values: dict(zip(keys, values)),
    ),
    "bytes": (bytes, lambda b: [b.hex()], bytes.fromhex),
    "decimal": (Decimal, lambda d: [str(d)], Decimal),
    "fraction": (Fraction, lambda f: [f.numerator, f.denominator], Fraction),
    "timestamp": (dt.datetime, lambda t: [t.isoformat(), _zone(t)], _timestamp),
    "date": (dt.date, lambda d: [d.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda t: [t.isoformat()], dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda t: [pd.Timedelta(t).value], pd.Timedelta),
    "interval": (pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
    "period": (pd.Period, lambda p: [p.start_time, p.freqstr], pd.Period),
    "series": (pd.Series, lambda s: [s.tolist(), s.index.tolist()], pd.Series),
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
    for name, (kind, parts, _) in _KINDS.items():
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
    return _KINDS[plain["$"]][2](*decode(plain["parts"]))


def is_plain(value: Any) -> bool:
    try:
        encode(value, binary=True)
    except (NotPlainError, RecursionError, ValueError, OverflowError):
        return False
    return True


_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}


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
    if plain["dtype"] not in ("object", *_DTYPES.values()):
        raise ValueError(f"unknown dtype {plain['dtype']!r}")
    values = [decode(item) if isinstance(item, dict | list) else item for item in plain["values"]]
    return np.fromiter(values, plain["dtype"]).reshape(plain["shape"], order=plain["order"])
