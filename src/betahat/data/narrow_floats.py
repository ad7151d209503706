"""Single and half precision, widened to the decimals that were typed.

The float32 nearest to 0.2 is 0.20000000298, which is above 0.2 and is no label that anyone wrote.
"""

import inspect
from collections.abc import Iterator
from itertools import chain, islice
from types import CellType
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array

_MOST_PARTS = 200


def is_narrow(values: Any) -> bool:
    dtype: Any = getattr(values, "dtype", None)
    return bool(getattr(dtype, "kind", "") == "f" and getattr(dtype, "subtype", dtype).itemsize < 8)


def as_typed(values: Any) -> Any:
    """Narrow floats as float64, with 0.2 for the float32 nearest to 0.2. All else is unchanged.

    A value that no short decimal rounds to was computed and not typed, and is widened exactly.
    """
    if not is_narrow(values):
        return values
    dtype = _numpy_dtype(values)
    narrow = values if isinstance(values, np.ndarray) else values.to_numpy(dtype, na_value=np.nan)
    exact = result = narrow.astype(np.float64)
    sure = np.finfo(dtype).precision
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(exact)))
        for digits in (sure + 1, sure):
            rounded = _rounded(exact, digits - 1 - leading)
            result = np.where(rounded.astype(dtype) == narrow, rounded, result)
    return result


def holds_exact_values(objects: list[Any], column: Any) -> bool:
    """Whether they have a number such as a narrow column's 0.20000000298, as its median would."""
    numbers = np.fromiter(_floats(objects, depth=5), float)
    with np.errstate(all="ignore"):
        narrow = numbers.astype(_numpy_dtype(column))
    return bool(((narrow == numbers) & (as_typed(narrow) != numbers)).any())


def _floats(value: Any, depth: int) -> Iterator[Any]:
    """The first of those in a container, or among the variables that a function reads."""
    parts: Any = ()
    if isinstance(value, float | np.floating):
        yield value
    elif inspect.isfunction(value):
        parts = [value.__globals__.get(name) for name in value.__code__.co_names]
        parts += [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
    elif isinstance(value, dict | pd.Series | pd.DataFrame):
        parts = chain.from_iterable(value.items())
    elif isinstance(value, list | tuple | set | pd.Index) or getattr(value, "ndim", 0) == 1:
        parts = value
    for part in islice(parts, _MOST_PARTS if depth else 0):
        yield from _floats(part, depth - 1)


def _numpy_dtype(values: Any) -> "np.dtype[Any]":
    return np.dtype(f"f{getattr(values.dtype, 'subtype', values.dtype).itemsize}")


def _rounded(values: Array, places: Array) -> Array:
    # Powers of ten are exact and their reciprocals are not.
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    return np.asarray(np.rint(values * up / down) * down / up)
