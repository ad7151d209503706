"""Single and half precision, widened to the decimals that were typed.

The float32 nearest to 0.2 is 0.20000000298, which is above 0.2 and is no label that anyone wrote.
"""

from typing import Any

import numpy as np

from betahat.arrays import Array


def is_narrow(values: Any) -> bool:
    dtype: Any = getattr(values, "dtype", None)
    return bool(getattr(dtype, "kind", "") == "f" and getattr(dtype, "subtype", dtype).itemsize < 8)


def as_typed(values: Any) -> Any:
    """Narrow floats as float64, with 0.2 for the float32 nearest to 0.2. All else is unchanged.

    A value that no short decimal rounds to was computed and not typed, and is widened exactly.
    """
    if not is_narrow(values):
        return values
    dtype = np.dtype(f"f{getattr(values.dtype, 'subtype', values.dtype).itemsize}")
    narrow = values if isinstance(values, np.ndarray) else values.to_numpy(dtype, na_value=np.nan)
    exact = result = narrow.astype(np.float64)
    sure = np.finfo(dtype).precision
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(exact)))
        for digits in (sure + 1, sure):
            rounded = _rounded(exact, digits - 1 - leading)
            result = np.where(rounded.astype(dtype) == narrow, rounded, result)
    return result


def _rounded(values: Array, places: Array) -> Array:
    # Powers of ten are exact and their reciprocals are not.
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
    return np.asarray(np.rint(values * up / down) * down / up)
