"""Array types and small helpers that every layer shares."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)

ALL = slice(None)
_FEW = 200


def norms(matrix: Array, axis: int = 0) -> Array:
    """Euclidean norms along an axis, also where the squares overflow or underflow."""
    if matrix.size <= _FEW:
        return np.asarray(np.hypot.reduce(matrix, axis=axis, initial=0.0))
    squares = np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", matrix, matrix)
    result: Array = np.sqrt(squares)
    if result.size and not 1e-140 < result.min() <= result.max() < 1e140:
        extreme = ~((result > 1e-140) & (result < 1e140))
        part = matrix.compress(extreme, axis=1 - axis)
        result[extreme] = np.hypot.reduce(part, axis=axis, initial=0.0)
    return result


def norm(vector: Array) -> float:
    return math.hypot(*vector.tolist()) if len(vector) <= _FEW else float(norms(vector[:, None])[0])


def nonzero(sizes: Array) -> Array:
    """Sizes that are safe to divide by."""
    return np.where(sizes > 0, sizes, 1.0)


def ratio(top: Array | float, bottom: Array | float) -> Array:
    """A quotient that is NaN where the divisor is zero."""
    return np.asarray(top / np.where(bottom == 0, np.nan, bottom))


def power_of_two(sizes: Array) -> Array:
    """The power of two just above each size: scaling by it rounds nothing."""
    scales: Array = np.ldexp(1.0, np.frexp(sizes)[1])
    return scales


def kronecker(parts: list[Array]) -> Array:
    product = parts[0]
    for part in parts[1:]:
        product = np.kron(product, part)
    return product


def spans(size: int, step: int, stripe: slice = ALL) -> Iterator[slice]:
    """Stretches of rows; ``stripe`` picks some of them, such as every fourth."""
    return (slice(start, min(start + step, size)) for start in range(0, size, step)[stripe])


def largest(scores: Array, count: int) -> Array:
    """The places of the largest scores, from the largest down. NaN is never among them."""
    places = np.flatnonzero(~np.isnan(scores))
    if len(places) > count:
        places = np.sort(places[np.argpartition(-scores[places], count)[:count]])
    return places[np.argsort(-scores[places], kind="stable")]
