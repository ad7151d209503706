"""The design's columns, centred for each fit on values of its own rows.

One centre for all would cost a group near zero its digits, if the others are near 1e9. So the map
B of `solvers.centering`, from the user's columns to the working ones, differs from fit to fit. It
is the identity plus a few entries, each a product of centres.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from betahat.arrays import Array
from betahat.design import centering
from betahat.design.rows import Rows
from betahat.design.spec import Design, Subterm, cell_numbers
from betahat.many.arithmetic import Doubled, Numbers, require_range, rounded, store, widened

# The rows of each of m fits, (m, rows); or a stretch of m rows, each with a fit of its own.
At = Array | slice

_CANCELLED = 1e-14


def _pick(values: Array, at: At) -> Array:
    if isinstance(at, slice):
        return values[at, None]
    # take() is the faster, but it would first copy all of a strided array.
    return values.take(at, axis=0) if values.flags.c_contiguous else values[at]


class _Entry(NamedTuple):
    """Centring adds ``weight`` times the product of the negated centres, of one column to another.

    Attributes
    ----------
    parent, child : int
        The column that is added, and the one that is centred.
    weight : float
    slots : tuple of int
        Which centres.
    """

    parent: int
    child: int
    weight: float
    slots: tuple[int, ...]


class Columns:
    """k columns: the design's p, the response, and a constant unless the first is one.

    Arrays have the m fits along their last axis, or along the last but one, before the rows.
    ``centres`` is (v, m), with a row for each column of a centred variable.
    """

    def __init__(self, design: Design, centred: Collection[int] | None = None) -> None:
        """``centred`` has the first column of each subterm to centre; by default all possible."""
        self.design, self.response, self.p = design, design.responses[0], design.width
        self.ones = 0 if design.layout.has_intercept else self.p + 1
        self.k = max(self.p, self.ones) + 1
        self.constant = centering.constant(design.layout)
        self.slots: dict[str, slice] = {}
        self.centred: set[int] = set()
        self._entries: list[_Entry] = []
        self.v = 0
        if self.constant is not None:
            self._centre_on_constant(self.response, self.p)
        for part in sorted(design.layout.subterms, key=lambda part: len(part.numerics)):
            if self._can_centre(part) if centred is None else part.start in centred:
                self._centre(part)
        self.parents = sorted({entry.parent for entry in self._entries})

    def _slot(self, name: str) -> int:
        if name not in self.slots:
            self.slots[name] = slice(self.v, self.v + self.design.variables[name].width)
            self.v = self.slots[name].stop
        return int(self.slots[name].start)

    def _centre_on_constant(self, name: str, start: int) -> None:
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

    def _can_centre(self, part: Subterm) -> bool:
        layout = self.design.layout
        if not (part.numerics and centering.can_centre(layout, part)):
            return False
        parents = [i for _, (own, weights) in self._parents(part) for i in own[weights.any(axis=1)]]
        uncentred = (o for o in layout.subterms if o.numerics and o.start not in self.centred)
        # With every parent centred, a move from one centre to another is itself a centring.
        if any(o.start <= i < o.columns.stop for o in uncentred for i in parents):
            return False
        # A later parent would change which of two dependent columns is the aliased one.
        return max(parents, default=0) <= part.start or part.start in self.design.centred_subterms

    def _centre(self, part: Subterm) -> None:
        self.centred.add(part.start)
        if part.plain:
            self._centre_on_constant(part.numerics[0], part.start)
            return
        for taken, combination in self._parents(part):
            self._add(*combination, part.start, tuple(map(self._slot, taken)))

    def _values(self, rows: Rows, name: str, at: At) -> Array:
        """With the variable's columns along the first axis."""
        values = _pick(rows.values[name], at)
        if name == self.response and rows.offset is not None:
            values = values - _pick(rows.offset, at)
        return values[None] if values.ndim == 2 else np.moveaxis(values, -1, 0)

    def centres(self, rows: Rows, at: Array) -> Array:
        """The medians of three rows, (3, m), so that a lone outlier is no centre."""
        result = np.empty((self.v, at.shape[1]))
        for name, slots in self.slots.items():
            a, b, c = self._values(rows, name, at).swapaxes(0, 1)
            result[slots] = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        return result

    def _fill(self, rows: Rows, name: str, at: At, centres: Numbers | None, out: Numbers) -> None:
        values = self._values(rows, name, at)
        if centres is None:
            out[:] = values
        else:
            store(np.subtract, values, centres[self.slots[name], :, None], out)

    def _fill_product(
        self, rows: Rows, part: Subterm, at: At, centres: Numbers | None, out: Numbers
    ) -> None:
        products, shape = None, rounded(out).shape[1:]
        for name in part.numerics:
            own = np.empty((self.design.variables[name].width, *shape))
            self._fill(rows, name, at, centres, own := widened(own, isinstance(out, Doubled)))
            products = own if products is None else (own[:, None] * products).reshape(-1, *shape)
        if part.factors:
            cells = cell_numbers([_pick(rows.values[n], at) for n in part.factors], part.sizes)
            coded = part.coding.take(cells, axis=1)
            products = coded if products is None else products[part.product] * coded
        out[:] = 1.0 if products is None else products

    def predictors(self, rows: Rows, at: At, centres: Numbers) -> Numbers:
        """The working columns, (k, m, rows), in the precision of ``centres``."""
        shape = (at.stop - at.start, 1) if isinstance(at, slice) else at.shape
        out = widened(np.empty((self.k, *shape)), isinstance(centres, Doubled))
        for part in self.design.layout.subterms:
            own = centres if part.start in self.centred else None
            if part.plain:
                self._fill(rows, part.numerics[0], at, own, out[part.columns])
            else:
                self._fill_product(rows, part, at, own, out[part.columns])
        return out

    def unweighted(self, rows: Rows, at: At, centres: Numbers) -> Numbers:
        """The same, with the response and the constant."""
        out, own = self.predictors(rows, at, centres), None if self.constant is None else centres
        self._fill(rows, self.response, at, own, out[self.p : self.p + 1])
        out[self.p + 1 :] = 1.0
        return out

    def weighted(self, rows: Rows, at: At, centres: Numbers) -> Numbers:
        out = self.unweighted(rows, at, centres)
        if rows.total_weights is not None:
            out *= np.sqrt(_pick(rows.total_weights, at))
        if isinstance(out, Doubled):  # or squares that vanish would pass for a column of zeros
            require_range(np.abs(out.high).max(axis=(1, 2)))
        return out

    def response_centres(self, centres: Array) -> Array | float:
        return 0.0 if self.constant is None else np.asarray(centres[0])

    def _loadings(self, centres: Numbers, order: int) -> Iterator[tuple[int, int, Numbers]]:
        """B's entries. With ``order`` 1 a column is a child before it is a parent."""
        for parent, child, weight, slots in self._entries[::order]:
            loading = centres[slots[0]] * -weight
            for slot in slots[1:]:
                loading = loading * -centres[slot]
            yield parent, child, loading

    def uncentre(self, vectors: Numbers, centres: Numbers) -> None:
        """Turn coefficients on the working columns into those on the user's: B v, in place."""
        for parent, child, loading in self._loadings(centres, 1):
            vectors[parent] += vectors[child] * loading

    def recentre(self, gram: Doubled, change: Doubled) -> None:
        """Turn whole cross-products into those about centres that are greater by ``change``."""
        sizes = self.uncentred_sizes(np.sqrt(np.einsum("jjm->jm", gram.high)), change)
        for parent, child, loading in self._loadings(change, -1):
            gram[child] += gram[parent] * loading
            gram[:, child] += gram[:, parent] * loading
        # A column that is zero about the new centres must not keep the rounding of the move.
        zero = (np.einsum("jjm->jm", gram.high) <= (_CANCELLED * sizes) ** 2) & np.isfinite(sizes)
        gram[zero[:, None] | zero] = 0.0

    def uncentred_sizes(self, sizes: Array, centres: Numbers) -> Array:
        """From the sizes of the working columns, a bound on those of the user's."""
        result = sizes.copy()
        for parent, child, loading in self._loadings(rounded(centres), 1):
            result[child] += np.abs(loading) * sizes[parent]
        return result
