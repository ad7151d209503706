"""Arrays in doubled precision, and sums that work in either precision.

A `Doubled` number is the unrounded sum of two floats, about 32 digits. It has the operators of an
array, so that one piece of code serves both precisions.
"""

import operator
from typing import Any, TypeAlias

import numpy as np

from betahat.arrays import Array, power_of_two
from betahat.errors import DataError
from betahat.solvers.doubled import two_product, two_sum

# An ndarray or a `Doubled`.
Numbers: TypeAlias = Any

LEAST, MOST = 1e-140, 1e140
MOST_ROWS = 4096
BLOCK = 16  # running sums are quickest for a multiple of so many terms
_TRIANGLE = np.triu(np.ones((BLOCK, BLOCK)))
_BITS = 20  # twice this in a product of slices, and 13 more for sums of MOST_ROWS of them
_OPERATORS: dict[np.ufunc, Any] = {
    np.add: operator.add, np.subtract: operator.sub, np.multiply: operator.mul
}  # fmt: skip


class Doubled:
    __array_ufunc__ = None  # an ndarray on the left then leaves the operation to this class

    def __init__(self, high: Array, low: Array | None = None) -> None:
        self.high, self.low = high, np.zeros(np.shape(high)) if low is None else low

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, key: Any) -> "Doubled":
        return Doubled(self.high[key], self.low[key])

    def __setitem__(self, key: Any, value: Numbers) -> None:
        self.high[key] = rounded(value)
        self.low[key] = value.low if isinstance(value, Doubled) else 0.0

    def __neg__(self) -> "Doubled":
        return Doubled(-self.high, -self.low)

    def __add__(self, other: Numbers) -> "Doubled":
        total, error = two_sum(self.high, rounded(other))
        error += self.low + other.low if isinstance(other, Doubled) else self.low
        return _normalised(total, error)

    def __sub__(self, other: Numbers) -> "Doubled":
        return self.__add__(-other)

    def __mul__(self, other: Numbers) -> "Doubled":
        product, error = two_product(self.high, rounded(other))
        error += self.low * rounded(other)
        if isinstance(other, Doubled):
            error += self.high * other.low
        return _normalised(product, error)

    __rmul__ = __mul__

    def __rtruediv__(self, top: Array | float) -> "Doubled":
        first = top / self.high
        return _normalised(first, -(self * first - top).high / self.high)

    def copy(self) -> "Doubled":
        return Doubled(self.high.copy(), self.low.copy())

    def reshape(self, *shape: int) -> "Doubled":
        return Doubled(self.high.reshape(shape), self.low.reshape(shape))

    def take(self, places: Array, axis: int) -> "Doubled":
        return Doubled(self.high.take(places, axis), self.low.take(places, axis))


def _normalised(large: Array, small: Array) -> Doubled:
    high = large + small
    return Doubled(high, small - (high - large))


def rounded(numbers: Numbers) -> Array:
    result: Array = numbers.high if isinstance(numbers, Doubled) else numbers
    return result


def widened(values: Array, doubled: bool) -> Numbers:
    return Doubled(values) if doubled else values


def require_range(sizes: Array) -> None:
    if not ((sizes == 0) | ((sizes > LEAST) & (sizes < MOST))).all():
        raise DataError(
            f"A column's size is outside {LEAST:g} to {MOST:g}, so its squares cannot be summed. "
            "Multiply or divide the variable by a power of ten."
        )


def store(operation: np.ufunc, left: Numbers, right: Numbers, out: Numbers) -> None:
    """Add, subtract or multiply into ``out``; for floats, without a temporary array."""
    if isinstance(out, Doubled):
        left = left if isinstance(left, Doubled) else Doubled(left)
        out[:] = _OPERATORS[operation](left, right)
    else:
        operation(left, right, out=out)


def running_sums(terms: Numbers) -> Numbers:
    """The cumulative sums along the last axis. They may overwrite the terms."""
    if not isinstance(terms, Doubled):
        return _blocked_sums(terms)
    high, lost = _sums_and_errors(terms.high)
    errors, slips = two_sum(lost, terms.low)
    low, lost = _sums_and_errors(errors)
    return Doubled(*two_sum(high, low)) + np.cumsum(lost + slips, axis=-1)


def _blocked_sums(terms: Array) -> Array:
    """``cumsum`` waits for each sum in turn. A product with a triangle of ones is twice as fast."""
    if terms.shape[-1] % BLOCK:
        return np.cumsum(terms, axis=-1, out=terms)
    blocks = terms.reshape(len(terms), -1, BLOCK)
    totals = (blocks @ _TRIANGLE[0]).reshape(*terms.shape[:-1], -1)
    terms[..., BLOCK::BLOCK] += np.cumsum(totals, axis=-1)[..., :-1]
    return np.asarray(blocks @ _TRIANGLE).reshape(terms.shape)


def _sums_and_errors(terms: Array) -> tuple[Array, Array]:
    sums, errors = np.cumsum(terms, axis=-1), np.zeros_like(terms)
    errors[..., 1:] = two_sum(sums[..., :-1], terms[..., 1:])[1]
    return sums, errors


def cross_products(columns: Numbers) -> Numbers:
    """From (k, m, rows) to (k, k, m), for at most MOST_ROWS rows.

    Doubled columns are cut into slices so short that BLAS multiplies and adds them exactly.
    """
    if not isinstance(columns, Doubled):
        return _products(columns, columns)
    scales = power_of_two(np.abs(columns.high).max(axis=-1, keepdims=True))
    rest, slices = columns.high / scales, []
    for depth in (1, 2, 3):
        shift = 1.5 * 2.0 ** (52 - depth * _BITS)
        slices.append((rest + shift) - shift)
        rest -= slices[-1]
    (first, second, third), rest = slices, rest + columns.low / scales
    tail = third + rest
    total = Doubled(_products(first, first)) + _both_ways(_products(first, second))
    total += _both_ways(_products(first, third)) + _products(second, second)
    total += _both_ways(_products(first, rest) + _products(second, tail)) + _products(tail, tail)
    sizes = scales[:, None, :, 0] * scales[:, :, 0]
    return Doubled(total.high * sizes, total.low * sizes)


def _products(left: Array, right: Array) -> Array:
    products = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
    return np.ascontiguousarray(products.transpose(1, 2, 0))


def _both_ways(products: Array) -> Array:
    return np.asarray(products + products.swapaxes(0, 1))
