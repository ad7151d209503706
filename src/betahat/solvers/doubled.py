"""Residuals and their products with the columns, in more than working precision.

A matrix is cut into slices of so few bits that BLAS multiplies and sums them without rounding
(Ozaki's scheme). Each cut adds 20 bits to float64's 53, so two cuts carry about 90.
"""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from betahat.arrays import Array, power_of_two

Floats = TypeVar("Floats", float, Array)

# A number, or an array of them, as the rounded value and what rounding left off.
Doubled = tuple[Any, Any]

MOST_ROWS = 8192
_MOST_PARTS = 500
BITS = 20  # 2 * 20 bits in a product, and 13 more for a sum of MOST_ROWS of them
_FIRST, _SECOND = 1.5 * 2.0 ** (52 - BITS), 1.5 * 2.0 ** (52 - 2 * BITS)
_SPLITTER = 2.0**27 + 1
_GROUPS = np.array([[0.0, 1, 0, 1, 0, 0, 0, 0, 0], [0, 0, 1, 0, 1, 1, 1, 1, 1]])


class Gradient(NamedTuple):
    """Of the residual r of a block A with w columns.

    Attributes
    ----------
    parts : ndarray, (w, any)
        Each row is to be summed exactly, giving A'Wr.
    length : float
        The root of r'Wr.
    """

    parts: Array
    length: float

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
    block: Array, centres: Array, low: Array | None, weights: Array | None, vector: Doubled
) -> Gradient:
    """As `gradient` with A = block - centres + low, in a third of the time and to 73 bits."""
    rest, centres = block.T, centres[:, None]
    first = rest - centres
    scales = power_of_two(np.maximum(first.max(axis=1), -first.min(axis=1)))
    grid = scales[:, None] * 2.0**-BITS
    first += (rounder := scales[:, None] * _FIRST)
    first -= rounder
    # On the slices' grid the centres can be added back exactly, which recovers what they rounded.
    rounded = np.rint(centres / grid) * grid
    rest -= first + rounded
    if (rounded != centres).any():
        rest += rounded - centres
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


def add(a: Doubled, b: Doubled) -> Doubled:
    high, error = two_sum(a[0], b[0])
    return two_sum(high, error + (a[1] + b[1]))


def multiply(a: Doubled, b: Doubled) -> Doubled:
    high, error = two_product(a[0], b[0])
    return two_sum(high, error + (a[0] * b[1] + a[1] * b[0]))


def divide(a: Doubled, b: Doubled) -> Doubled:
    quotient = a[0] / b[0]
    rest = add(a, multiply((-quotient, 0.0), b))
    return two_sum(quotient, rest[0] / b[0])


def power(a: Doubled, exponent: int) -> Doubled:
    """To a positive whole power, by squaring."""
    if exponent == 1:
        return a
    root = power(multiply(a, a), exponent // 2)
    return multiply(root, a) if exponent % 2 else root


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
