"""The rows in the model's orthonormal basis, without the indicator columns of factors.

A row in that basis is q = z C, for its working columns z. A subterm with factors adds to q one row
of a table, chosen by the row's cell, times a product of numerics. So q = f T, where f is the few
dense columns followed by one nonzero entry for each such table. Sums over rows are taken of f,
and then multiplied by T.

With absorbed factors z is a row less its effects, and q covers only the terms left of the bar.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from betahat.core.estimate import Estimate
from betahat.inputs.design import blocks
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Subterm
from betahat.inputs.sample import InMemory, changed_source
from betahat.lazy import lazy
from betahat.numerics.arrays import Array, norm

_COLUMNS_PER_TABLE = 8
_ROWS_PER_CELL = 2
# A sum of products that is a smaller share than this of its terms is found again as squares.
_CANCELLED = 1e-3
_WELL_CONDITIONED = 300.0


class _Table(NamedTuple):
    """The columns of a subterm that share one product of numerics."""

    subterm: Subterm
    product: int
    span: slice  # its cells' rows of `Basis.root`


class Entries(NamedTuple):
    """What one table adds to m whitened rows."""

    places: Array  # (m,): rows of `Basis.root`
    values: Array | None  # (m,): their multiples; None is 1

    def times(self, vector: Array) -> Array:
        return vector if self.values is None else vector * self.values


class Basis:
    """``root`` is T, whose first ``dense`` rows go with the dense columns."""

    def __init__(self, model: Estimate) -> None:
        self.model, design, root = model, model.design, model.solution.cov_root_working
        coded = [part for part in design.layout.subterms if part.factors and len(part.product)]
        products = [(part, int(product)) for part in coded for product in np.unique(part.product)]
        self.tables: list[_Table] = []
        self.root, self.dense = root, design.width
        if (
            not coded
            or model.absorbed is not None
            or type(model).instrumented_blocks is not Estimate.instrumented_blocks
            or model.totals.weighting == "gls"
            or sum(len(part.product) for part in coded) < _COLUMNS_PER_TABLE * len(products)
            or sum(part.coding.shape[1] for part, _ in products) * _ROWS_PER_CELL
            > model.totals.nobs
        ):
            return
        self._subterms = [part for part in design.layout.subterms if not part.factors]
        pieces = [root[part.columns] for part in self._subterms]
        self.dense = start = sum(map(len, pieces))
        for part, product in products:
            members = np.flatnonzero(part.product == product)
            pieces.append(part.coding[members].T @ root[part.start + members])
            self.tables.append(_Table(part, product, slice(start, start + len(pieces[-1]))))
            start += len(pieces[-1])
        self.root = np.vstack(pieces)

    @property
    def allows_cross_products(self) -> bool:
        """Whether going through those of f is worth it, and keeps enough digits."""
        return bool(self.tables) and self.model.r_factor.inflation < _WELL_CONDITIONED

    def dense_blocks(self, rows: Rows, step: int | None = None) -> Iterator[tuple[slice, Array]]:
        """Whitened blocks of the dense columns. ``step`` applies only where there are tables."""
        model, design = self.model, self.model.design
        instrumented = model.instrumented_blocks(rows)
        if instrumented is not None or model.absorbed is not None:
            for part, block in instrumented or model.column_blocks(rows):
                yield part, blocks.whiten(rows, block, part)
        elif not self.tables:
            yield from blocks.whitened_blocks(design, rows, design.width)
        else:
            for part, out in blocks.buffers(rows.size, self.dense, step):
                start = 0
                for subterm in self._subterms:
                    filled, start = (
                        out[start : start + len(subterm.product)],
                        start + len(subterm.product),
                    )
                    filled[:] = (
                        blocks.products(design, rows, subterm, part) if subterm.numerics else 1
                    )
                yield part, blocks.whiten(rows, out.T, part)

    def entries(self, rows: Rows, part: slice) -> Iterator[Entries]:
        roots = None if rows.weights is None else np.sqrt(rows.weights[part])
        last = None
        for subterm, product, span in self.tables:
            if subterm is not last:
                last, cells = subterm, subterm.cells(rows.values, part).astype(np.intp, copy=False)
                if subterm.numerics:
                    products = blocks.products(self.model.design, rows, subterm, part)
                    products = products if roots is None else products * roots
            yield Entries(cells + span.start, products[product] if subterm.numerics else roots)

    def blocks(self, rows: Rows, matrix: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """Blocks of the rows q, or of q times a matrix."""
        root = self.root if matrix is None else self.root @ matrix
        for part, block in self.dense_blocks(rows, blocks.block_rows(root.shape[1])):
            if self.tables:
                yield part, self._times(block, list(self.entries(rows, part)), root)
            else:
                yield part, (root.T @ block.T).T

    def rows_at(self, rows: Rows, places: Array) -> Array:
        """q for a few of the rows, whose errors must be uncorrelated."""
        few = Rows(
            rows.frame,
            None,
            len(places),
            {name: values[places] for name, values in rows.values.items()},
            weights=None if rows.weights is None else rows.weights[places],
            groupings={name: grouping.take(places) for name, grouping in rows.groupings.items()},
        )
        return np.vstack([block for _, block in self.blocks(few)])

    def _times(self, block: Array, entries: list[Entries], root: Array) -> Array:
        total: Array = block @ root[: self.dense]
        for places, values in entries:
            added = root.take(places, axis=0)
            total += added if values is None else added * values[:, None]
        return total

    @lazy
    def _turned(self) -> tuple[Array, Array]:
        """T turned so that the dense columns lie in a head; the cross-products of the rest."""
        turned = self.root @ np.linalg.qr(self.root[: self.dense].T, mode="complete")[0]
        tail = turned[:, self.dense :]
        return np.ascontiguousarray(turned[:, : self.dense]), tail @ tail.T

    def squared_lengths(self, rows: Rows) -> Array:
        """q'q of each row: its leverage, but for what absorbed factors add."""
        squares = np.empty(rows.size)
        if not self.tables:
            for part, block in self.blocks(rows):
                np.einsum("ij,ij->i", block, block, out=squares[part])
            return squares
        head, products = self._turned
        for part, block in self.dense_blocks(rows, blocks.block_rows(self.root.shape[1])):
            entries = list(self.entries(rows, part))
            start, lengths = self._times(block, entries, head), squares[part]
            terms = sum(
                one.times(one.times(products.diagonal().take(one.places))) for one in entries
            )
            lengths[:] = np.einsum("ij,ij->i", start, start) + terms
            for place, one in enumerate(entries):
                for other in entries[:place]:
                    lengths += 2 * one.times(other.times(products[one.places, other.places]))
            if len(lost := np.flatnonzero(lengths < _CANCELLED * terms)):
                few = [Entries(p[lost], None if v is None else v[lost]) for p, v in entries]
                whole = self._times(block[lost], few, self.root)
                lengths[lost] = np.einsum("ij,ij->i", whole, whole)
        return squares

    def lag_products(self, rows: Rows, weights: dict[int, float], sizes: Array | None) -> Array:
        """The weighted sum, over lags, of Σ s[i] s[i + lag]', where s is q times its row's size."""
        width, count = len(self.root), rows.size
        sizes = np.ones(count) if sizes is None else sizes
        ((_, dense),) = self.dense_blocks(rows, count)
        columns = dense.T * sizes
        entries = [(one.places, one.times(sizes)) for one in self.entries(rows, slice(0, count))]
        total = np.zeros((width, width))
        for lag, weight in weights.items():
            early, late = slice(0, count - lag), slice(lag, count)
            products = np.zeros((width, width))
            products[: self.dense, : self.dense] = columns[:, early] @ columns[:, late].T
            for places, values in entries:
                for j, column in enumerate(columns):
                    products[j] += np.bincount(places[late], column[early] * values[late], width)
                    products[:, j] += np.bincount(
                        places[early], values[early] * column[late], width
                    )
                for later_places, later_values in entries:
                    pairs = places[early] * width + later_places[late]
                    np.add.at(products.ravel(), pairs, values[early] * later_values[late])
            total += weight * products
        return np.asarray(self.root.T @ total @ self.root)


def orthonormal_blocks(model: Estimate, rows: Rows) -> Iterator[tuple[slice, Array]]:
    """Blocks of the rows q."""
    return Basis(model).blocks(rows)


def absorbed_shares(model: Estimate, rows: Rows, what: str) -> Array | float:
    """What the absorbed factor adds to each row's leverage: its share of its level's weight."""
    if model.absorbed is None:
        return 0.0
    model.require_one_absorbed(what)
    totals = model.absorbed.weights[0].take(model.absorbed.codes(rows)[0])
    return np.asarray((1.0 if rows.weights is None else rows.weights) / totals)


# What the robust covariances share: a pass over the rows that is checked by its residuals.


PASS_LABEL = "Robust covariance"


def portable_basis(model: Estimate) -> Basis:
    """With only what a worker needs of the model."""
    return Basis(replace(model, sample=None, unrestricted=None, covariance=None))


def residual_length(rows: Rows, residuals: Array) -> float:
    return norm(residuals if rows.freq_weights is None else residuals * np.sqrt(rows.freq_weights))


def require_same_rows(model: Estimate, length: float) -> None:
    """A source that is read again must give the residual sum of squares that it gave."""
    solution = model.solution
    lengths = model.r_factor.rounding_lengths[0]
    rounding = 1e-11 * (lengths[-1] + lengths[:-1] @ np.abs(solution.working))
    slack = 1e-9 * length + rounding if model.solver in ("auto", "qr") else 0.1 * length
    if not isinstance(model.sample, InMemory) and abs(length - solution.resid_norm) > slack:
        raise changed_source("other residuals")
