"""What a dtype adds to a column's values: a time zone, a unit, or an order of categories."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import pandas as pd

from betahat.data.columns import as_array, present_levels, read_labels, recode
from betahat.data.frame import Frame
from betahat.errors import DataError, listing
from betahat.formula.variable_spec import VariableSpec

Dtypes = dict[str, dict[str, Any]]


def note_dtypes(
    specs: Mapping[str, VariableSpec], kinds: Mapping[str, str], frame: Frame
) -> Dtypes:
    noted: Dtypes = {n: {"zoned": _is_zoned(frame, n)} for n in kinds if kinds[n] == "date"}
    if {"category", "date", "duration"}.isdisjoint(kinds.values()):
        return noted
    for part in (part for spec in specs.values() for part in spec.walk()):
        for name in part.columns if part.column is None else ():
            if kinds[name] in ("date", "duration") and (clock := _clock(frame.raw(name))):
                noted[name] = noted.get(name, {}) | clock
            ordered = bool(getattr(frame.raw(name), "ordered", False))
            if kinds[name] == "category" and (ordered or "cat" in part.expression.attributes):
                noted[name] = {
                    "categories": list(frame.column(name).levels or ()),
                    "ordered": ordered,
                }
    return noted


def _clock(values: Any) -> dict[str, str]:
    """The unit and the zone, on which ``pd.to_numeric(t)`` and ``t.dt.hour`` depend."""
    times = _as_times(values)
    if times is None:
        return {}
    zone = getattr(times, "tz", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if isinstance(zone, dt.timezone):
        name = str(zone).removeprefix("UTC") or "UTC"
    return {"unit": times.unit} if name is None else {"unit": times.unit, "zone": name}


def _as_times(values: Any) -> Any:
    values = as_array(values)
    if values.dtype.kind not in "Mm" or values.ndim > 1:
        return None
    if isinstance(values.dtype, pd.ArrowDtype):
        return values.__arrow_array__().to_pandas(date_as_object=False).array
    return pd.Series(values).array


def _on_clock(values: Any, noted: Mapping[str, Any]) -> Any:
    """Dates without a zone are betahat's own, in UTC, if the fitted ones had a zone."""
    if _clock(values) == {key: noted[key] for key in ("unit", "zone") if key in noted}:
        return values
    times = _as_times(values)
    if times is None:
        is_date = pd.api.types.infer_dtype(values) in ("date", "datetime")
        if not is_date:
            return values
        times = pd.to_datetime(values, utc=noted.get("zoned", False)).array
    if "zone" in noted:
        times = (times.tz_localize("UTC") if times.tz is None else times).tz_convert(noted["zone"])
    try:
        return times.as_unit(noted["unit"])
    except (OverflowError, ValueError) as error:
        raise DataError(f"A new time cannot be written in the fitted unit: {error}") from None


def conform(frame: Frame, dtypes: Dtypes, names: list[str], is_own: bool = False) -> Frame:
    """New data in the fitted dtypes, so that ``g >= 'b'`` and ``t.dt.hour`` mean what they meant.

    ``is_own`` is for rows that betahat made, whose dates are in UTC without saying so.
    """
    arrays = {}
    for name in dtypes.keys() & set(names):
        noted = dtypes[name]
        if "categories" in noted:
            column = read_labels(frame.raw(name), name)
            if unseen := [x for x in present_levels(column) if x not in noted["categories"]]:
                raise DataError(
                    f"{name!r} has a level that the model has not seen: {listing(unseen)}. Its "
                    f"categories are {listing(noted['categories'], 12)}."
                )
            codes = recode(column, noted["categories"]).values
            arrays[name] = pd.Categorical.from_codes(codes, noted["categories"], noted["ordered"])
        elif not frame.column(name).is_empty():
            if not is_own and noted.get("zoned", False) != _is_zoned(frame, name):
                raise DataError(
                    f"{name!r} was fitted {'with' if noted['zoned'] else 'without'} a time zone, "
                    "unlike the new dates. Use .dt.tz_localize() to make them alike."
                )
            if "unit" in noted:
                arrays[name] = _on_clock(frame.raw(name), noted)
    if not arrays:
        return frame
    own = frame.names
    return Frame(
        own,
        lambda at: arrays[own[at]] if own[at] in arrays else frame.raw(own[at]),
        frame.size,
        frame.index,
    )


def _is_zoned(frame: Frame, name: str) -> bool:
    values = as_array(frame.raw(name))
    return any(getattr(value, "tzinfo", None) for value in values[~pd.isna(values)][:1])
