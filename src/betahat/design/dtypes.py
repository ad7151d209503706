"""What a dtype adds to a column's values: a time zone, or an order of categories."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from betahat.data.columns import as_array, present_levels, read_labels, recode
from betahat.data.frame import Frame, frame_of
from betahat.errors import DataError, listing
from betahat.formula.variable_spec import VariableSpec

Dtypes = dict[str, dict[str, Any]]


def note_dtypes(
    specs: Mapping[str, VariableSpec], kinds: Mapping[str, str], frame: Frame
) -> Dtypes:
    noted: Dtypes = {n: {"zoned": _is_zoned(frame, n)} for n in kinds if kinds[n] == "date"}
    if "category" not in kinds.values():
        return noted
    for part in (part for spec in specs.values() for part in spec.walk()):
        for name in part.columns if part.column is None else ():
            ordered = bool(getattr(frame.raw(name), "ordered", False))
            if kinds[name] == "category" and (ordered or "cat" in part.expression.attributes):
                noted[name] = {
                    "categories": list(frame.column(name).levels or ()),
                    "ordered": ordered,
                }
    return noted


def conform(frame: Frame, dtypes: Dtypes, names: list[str]) -> Frame:
    """New data with the fitted categories, so that ``g >= 'b'`` means what it meant."""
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
        elif noted["zoned"] != _is_zoned(frame, name) and not frame.column(name).is_empty():
            raise DataError(
                f"{name!r} was fitted with{'out' * (not noted['zoned'])} a time zone, unlike the "
                "new dates. Use .dt.tz_localize() to make them alike."
            )
    if not arrays:
        return frame
    kept = list(dict.fromkeys(names))
    return frame_of(kept, [arrays[n] if n in arrays else frame.raw(n) for n in kept], frame.index)


def _is_zoned(frame: Frame, name: str) -> bool:
    values = as_array(frame.raw(name))
    return any(getattr(value, "tzinfo", None) for value in values[~pd.isna(values)][:1])
