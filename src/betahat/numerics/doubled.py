"""Residuals and their products with the columns, in more than working precision.

A matrix is cut into slices of so few bits that BLAS multiplies and sums them without rounding
(Ozaki's scheme). Each cut adds 20 bits to float64's 53, so two cuts carry about 90.
"""

import math
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from betahat.numerics.arrays import Array, power_of_two

Floats = TypeVar("Floats", float, Array)


MOST_ROWS = 8192
_MOST_PARTS = 500
BITS = 20  # 2 * 20 bits in a product, and 13 more for a sum of MOST_ROWS of them
_FIRST, _SECOND = 1.5 * 2.0 ** (52 - BITS), 1.5 * 2.0 ** (52 - 2 * BITS)
_SPLITTER = 2.0**27 + 1
_GROUPS = np.array([[0.0, 1, 0, 1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 1, 1, 1, 1, 1]])


# An ndarray or a `Doubled`.
Numbers: TypeAlias = Any


class Doubled:
    """The unrounded sum of two floats, about 32 digits, with the operators of an array."""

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

    def __truediv__(self, other: "Doubled") -> "Doubled":
        first = self.high / other.high
        return _normalised(first, (self - other * first).high / other.high)

    def __rtruediv__(self, top: Array | float) -> "Doubled":
        first = top / self.high
        return _normalised(first, -(self * first - top).high / self.high)

    def __pow__(self, exponent: int) -> "Doubled":
        """To a positive whole power, by squaring."""
        if exponent == 1:
            return self
        root = (self * self) ** (exponent // 2)
        return root * self if exponent % 2 else root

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


class Gradient(NamedTuple):
    """Of the residual r of a block A with w columns."""

    parts: Array  # (w, any): each row is to be summed exactly, giving A'Wr
    length: float  # the root of r'Wr

    def merge(self, other: "Gradient") -> "Gradient":
        parts = np.concatenate([self.parts, other.parts], axis=1)
        if parts.shape[1] > _MOST_PARTS and np.abs(parts).max() < 1e305:
            high = exact_row_sums(parts)
            parts = np.column_stack([high, exact_row_sums(np.column_stack([parts, -high]))])
        return Gradient(parts, math.hypot(self.length, other.length))


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its error."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def two_product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded product and its error."""
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def exact_row_sums(parts: Array) -> Array:
    return np.array([math.fsum(row) for row in parts.tolist()])


def plain_gradient(block: Array, weights: Array | None, vector: Array) -> Gradient:
    """As `gradient`, in working precision."""
    residual = block @ vector
    weighted = residual if weights is None else residual * weights
    return Gradient((weighted @ block)[:, None], math.sqrt(residual.dot(weighted)))


def one_cut_gradient(
    block: Array,
    centers: Array,
    low: Array | None,
    weights: Array | None,
    vector: tuple[Array, Array | float],
) -> Gradient:
    """As `gradient` with A = block - centres + low, in a third of the time and to 73 bits."""
    rest, centers = block.T, centers[:, None]
    first = rest - centers
    scales = power_of_two(np.maximum(first.max(axis=1), -first.min(axis=1)))
    grid = scales[:, None] * 2.0**-BITS
    first += (rounder := scales[:, None] * _FIRST)
    first -= rounder
    # On the slices' grid the centres can be added back exactly, which recovers what they rounded.
    rounded = np.rint(centers / grid) * grid
    rest -= first + rounded
    if (rounded != centers).any():
        rest += rounded - centers
    if low is not None:
        rest += low.T
    terms = _two_pieces(vector[0] * scales, vector[1] * scales) / scales @ first
    residual, error = two_sum(terms[0], terms[1] + vector[0] @ rest)
    weighted, error = (residual, error) if weights is None else _weighted(residual, error, weights)
    parts = np.column_stack([first @ _two_pieces(weighted, error).T, rest @ weighted])
    return Gradient(parts, math.sqrt(residual.dot(weighted)))


def gradient(
    block: Array, low: Array, weights: Array | None, vector: Array, vector_low: Array | None
) -> Gradient:
    """With A = block + low, and r = A (vector + vector_low). Overwrites the block."""
    columns, width = block.T, block.shape[1]
    slices = np.empty((3, width, len(block)))
    scales = power_of_two(np.maximum.reduce(np.abs(columns, out=slices[0]), 1, keepdims=True))
    _cut(np.divide(columns, scales, out=columns), slices)
    slices[2] += np.divide(low.T, scales, out=columns)
    sizes = scales[:, 0]
    pieces, size = _pieces(vector * sizes, None if vector_low is None else vector_low * sizes)
    terms = (pieces @ slices).reshape(9, -1)
    # Three terms are exact, as is the sum of the second two. The rest are under 2**-40 of them.
    middle, rest = _GROUPS.dot(terms)
    high, error = two_sum(terms[0], middle)
    residual, error = two_sum(high, error + rest)
    weighted, error = (residual, error) if weights is None else _weighted(residual, error, weights)
    length = size * math.sqrt(residual.dot(weighted))
    pieces, weighted_size = _pieces(weighted, error)
    parts = (slices @ pieces.T).transpose(1, 0, 2).reshape(width, 9)
    return Gradient(parts * (scales * (weighted_size * size)), length)


def product(left: Array, low: Array | None, right: Array) -> Array:
    """(left + low) @ right, rounded about once, however much cancels."""
    scales = power_of_two(np.abs(left).max(axis=0))
    right = right * scales[:, None]
    sizes = power_of_two(np.abs(right).max(axis=0))
    a, b = np.empty((3, *left.shape)), np.empty((3, *right.shape))
    _cut(left / scales, a)
    _cut(right := right / sizes, b)
    if low is not None:
        a[2] += low / scales
    exact = a[0] @ b[0] + (a[0] @ b[1] + a[1] @ b[0])
    return np.asarray((exact + (a[0] @ b[2] + a[1] @ (b[1] + b[2]) + a[2] @ right)) * sizes)


def _weighted(residual: Array, error: Array, weights: Array) -> tuple[Array, Array]:
    weighted, rounding = two_product(residual, weights)
    return weighted, rounding + error * weights


def _two_pieces(vector: Array, low: Array | float) -> Array:
    """A vector's first bits, on the scale of its largest entry, and the rest."""
    rounder = math.ldexp(_FIRST, math.frexp(max(vector.max(), -vector.min()))[1])
    pieces = np.empty((2, len(vector)))
    np.subtract(vector + rounder, rounder, out=pieces[0])
    np.add(vector - pieces[0], low, out=pieces[1])
    return pieces


def _halves(x: Floats) -> tuple[Floats, Floats]:
    widened = x * _SPLITTER
    high = widened - (widened - x)
    return high, x - high


def _cut(x: Array, out: Array) -> None:
    """Cut values of at most 1 into their first bits, their next bits and the rest."""
    first, second, rest = out[0], out[1], out[2]
    np.subtract(np.add(x, _FIRST, out=first), _FIRST, out=first)
    np.subtract(x, first, out=rest)
    np.subtract(np.add(rest, _SECOND, out=second), _SECOND, out=second)
    rest -= second


def _pieces(vector: Array, low: Array | None) -> tuple[Array, float]:
    size = math.ldexp(1.0, math.frexp(abs(vector[np.abs(vector).argmax()]))[1])
    pieces = np.empty((3, len(vector)))
    _cut(vector / size, pieces)
    if low is not None:
        pieces[2] += low / size
    return pieces, size
