"""The design's columns, centred for each fit on values of its own rows.

One centre for all would cost a group near zero its digits, if the others are near 1e9. So the map
B of `solvers.centering`, from the user's columns to the working ones, differs from fit to fit. It
is the identity plus a few entries, each a product of centres.
"""

import operator
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from betahat.errors import DataError
from betahat.inputs.design import centering
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Subterm, cell_numbers
from betahat.numerics.arrays import Array, power_of_two
from betahat.numerics.doubled import Doubled, Numbers, rounded, two_sum

# Arrays in doubled precision, and sums that work in either precision.
#
# A `Doubled` number is the unrounded sum of two floats, about 32 digits. It has the operators of an
# array, so that one piece of code serves both precisions.


LEAST, MOST = 1e-140, 1e140
MOST_ROWS = 4096
BLOCK = 16  # running sums are quickest for a multiple of so many terms
_TRIANGLE = np.triu(np.ones((BLOCK, BLOCK)))
_BITS = 20  # twice this in a product of slices, and 13 more for sums of MOST_ROWS of them
_OPERATORS: dict[np.ufunc, Any] = {
    np.add: operator.add, np.subtract: operator.sub, np.multiply: operator.mul
}  # fmt: skip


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


# The rows of each of m fits, (m, rows); or a stretch of m rows, each with a fit of its own.
At = Array | slice

_CANCELLED = 1e-14


def _pick(values: Array, at: At) -> Array:
    if isinstance(at, slice):
        return values[at, None]
    # take() is the faster, but it would first copy all of a strided array.
    return values.take(at, axis=0) if values.flags.c_contiguous else values[at]


class _Entry(NamedTuple):
    """Centring adds one column to another, times ``weight`` and the negated centres."""

    # The column that is added, and the one that is centred.
    parent: int
    child: int
    weight: float
    slots: tuple[int, ...]  # which centres


class Columns:
    """k columns: the design's p, the response, and a constant unless the first is one.

    Arrays have the m fits along their last axis, or along the last but one, before the rows.
    ``centers`` is (v, m), with a row for each column of a centred variable.
    """

    def __init__(self, design: Design, centered: Collection[int] | None = None) -> None:
        """``centered`` has the first column of each subterm to centre; by default all possible."""
        self.design, self.response, self.p = design, design.responses[0], design.width
        self.ones = 0 if design.layout.has_intercept else self.p + 1
        self.k = max(self.p, self.ones) + 1
        self.constant = centering.constant(design.layout)
        self.slots: dict[str, slice] = {}
        self.centered: set[int] = set()
        self._entries: list[_Entry] = []
        self.v = 0
        if self.constant is not None:
            self._center_on_constant(self.response, self.p)
        for part in sorted(design.layout.subterms, key=lambda part: len(part.numerics)):
            if self._can_center(part) if centered is None else part.start in centered:
                self._center(part)
        self.parents = sorted({entry.parent for entry in self._entries})

    def _slot(self, name: str) -> int:
        if name not in self.slots:
            self.slots[name] = slice(self.v, self.v + self.design.variables[name].width)
            self.v = self.slots[name].stop
        return int(self.slots[name].start)

    def _center_on_constant(self, name: str, start: int) -> None:
        assert self.constant is not None
        for place in range(self.design.variables[name].width):
            self._add(*self.constant, start + place, (self._slot(name) + place,))

    def _add(self, parents: Array, weights: Array, start: int, slots: tuple[int, ...]) -> None:
        self._entries += [
            _Entry(int(parents[i]), start + int(j), float(weights[i, j]), slots)
            for i, j in np.argwhere(weights)
        ]

    def _parents(self, part: Subterm) -> list[tuple[tuple[str, ...], centering.Combination]]:
        if part.plain and self.constant is not None:
            return [(part.numerics, self.constant)]
        return centering.parents_of(self.design.layout, part) or []

    def _can_center(self, part: Subterm) -> bool:
        layout = self.design.layout
        if not (part.numerics and centering.can_center(layout, part)):
            return False
        parents = [
            i for _, (columns, weights) in self._parents(part) for i in columns[weights.any(axis=1)]
        ]
        uncentered = (o for o in layout.subterms if o.numerics and o.start not in self.centered)
        # With every parent centred, a move from one centre to another is itself a centring.
        if any(o.start <= i < o.columns.stop for o in uncentered for i in parents):
            return False
        # A later parent would change which of two dependent columns is the aliased one.
        return max(parents, default=0) <= part.start or part.start in self.design.centered_subterms

    def _center(self, part: Subterm) -> None:
        self.centered.add(part.start)
        if part.plain:
            self._center_on_constant(part.numerics[0], part.start)
            return
        for taken, combination in self._parents(part):
            self._add(*combination, part.start, tuple(map(self._slot, taken)))

    def _values(self, rows: Rows, name: str, at: At) -> Array:
        """With the variable's columns along the first axis."""
        values = _pick(rows.values[name], at)
        if name == self.response and rows.offset is not None:
            values = values - _pick(rows.offset, at)
        return values[None] if values.ndim == 2 else np.moveaxis(values, -1, 0)

    def centers(self, rows: Rows, at: Array) -> Array:
        """The medians of three rows, (3, m), so that a lone outlier is no centre."""
        result = np.empty((self.v, at.shape[1]))
        for name, slots in self.slots.items():
            a, b, c = self._values(rows, name, at).swapaxes(0, 1)
            result[slots] = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        return result

    def _fill(self, rows: Rows, name: str, at: At, centers: Numbers | None, out: Numbers) -> None:
        values = self._values(rows, name, at)
        if centers is None:
            out[:] = values
        else:
            store(np.subtract, values, centers[self.slots[name], :, None], out)

    def _fill_product(
        self, rows: Rows, part: Subterm, at: At, centers: Numbers | None, out: Numbers
    ) -> None:
        products, shape = None, rounded(out).shape[1:]
        for name in part.numerics:
            values = np.empty((self.design.variables[name].width, *shape))
            self._fill(rows, name, at, centers, values := widened(values, isinstance(out, Doubled)))
            products = (
                values if products is None else (values[:, None] * products).reshape(-1, *shape)
            )
        if part.factors:
            cells = cell_numbers([_pick(rows.values[n], at) for n in part.factors], part.sizes)
            coded = part.coding.take(cells, axis=1)
            products = coded if products is None else products[part.product] * coded
        out[:] = 1.0 if products is None else products

    def predictors(self, rows: Rows, at: At, centers: Numbers) -> Numbers:
        """The working columns, (k, m, rows), in the precision of ``centers``."""
        shape = (at.stop - at.start, 1) if isinstance(at, slice) else at.shape
        out = widened(np.empty((self.k, *shape)), isinstance(centers, Doubled))
        for part in self.design.layout.subterms:
            origin = centers if part.start in self.centered else None
            if part.plain:
                self._fill(rows, part.numerics[0], at, origin, out[part.columns])
            else:
                self._fill_product(rows, part, at, origin, out[part.columns])
        return out

    def unweighted(self, rows: Rows, at: At, centers: Numbers) -> Numbers:
        """The same, with the response and the constant."""
        out, origin = self.predictors(rows, at, centers), None if self.constant is None else centers
        self._fill(rows, self.response, at, origin, out[self.p : self.p + 1])
        out[self.p + 1 :] = 1.0
        return out

    def weighted(self, rows: Rows, at: At, centers: Numbers) -> Numbers:
        out = self.unweighted(rows, at, centers)
        if rows.total_weights is not None:
            out *= np.sqrt(_pick(rows.total_weights, at))
        if isinstance(out, Doubled):  # or squares that vanish would pass for a column of zeros
            require_range(np.abs(out.high).max(axis=(1, 2)))
        return out

    def response_centers(self, centers: Array) -> Array | float:
        return 0.0 if self.constant is None else np.asarray(centers[0])

    def _multiples(self, centers: Numbers, order: int) -> Iterator[tuple[int, int, Numbers]]:
        """B's entries. With ``order`` 1 a column is a child before it is a parent."""
        for parent, child, weight, slots in self._entries[::order]:
            multiple = centers[slots[0]] * -weight
            for slot in slots[1:]:
                multiple = multiple * -centers[slot]
            yield parent, child, multiple

    def uncenter(self, vectors: Numbers, centers: Numbers) -> None:
        """Turn coefficients on the working columns into those on the user's: B v, in place."""
        for parent, child, multiple in self._multiples(centers, 1):
            vectors[parent] += vectors[child] * multiple

    def recenter(self, gram: Doubled, change: Doubled) -> None:
        """Turn whole cross-products into those about centres that are greater by ``change``."""
        sizes = self.uncentered_sizes(np.sqrt(np.einsum("jjm->jm", gram.high)), change)
        for parent, child, multiple in self._multiples(change, -1):
            gram[child] += gram[parent] * multiple
            gram[:, child] += gram[:, parent] * multiple
        # A column that is zero about the new centres must not keep the rounding of the move.
        zero = (np.einsum("jjm->jm", gram.high) <= (_CANCELLED * sizes) ** 2) & np.isfinite(sizes)
        gram[zero[:, None] | zero] = 0.0

    def uncentered_sizes(self, sizes: Array, centers: Numbers) -> Array:
        """From the sizes of the working columns, a bound on those of the user's."""
        result = sizes.copy()
        for parent, child, multiple in self._multiples(rounded(centers), 1):
            result[child] += np.abs(multiple) * sizes[parent]
        return result
