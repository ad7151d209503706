"""The Gram matrix of row blocks, and its Cholesky triangle."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from betahat.arrays import EPS, Array

NARROW = 32
STRIP = 512


class Cholesky:
    """Sums the cross-products and takes their Cholesky triangle."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        return self.factorize_gram(gram(blocks))

    def factorize_gram(self, products: Array) -> Array:
        floors = pivot_floors(products)
        with suppress(np.linalg.LinAlgError):
            triangle = np.linalg.cholesky(products).T
            if (triangle.diagonal() ** 2 > floors).all():
                return triangle
        # LAPACK stops at a dependent column. This form steps over it.
        triangle = np.zeros_like(products)
        for j, floor in enumerate(floors):
            row = products[j, j:] - triangle[:j, j] @ triangle[:j, j:]
            if row[0] > floor:
                triangle[j, j:] = row / np.sqrt(row[0])
        return triangle


def pivot_floors(products: Array) -> Array:
    """The size under which a pivot of these cross-products is only rounding."""
    return np.asarray(64 * EPS * products.diagonal())


def gram(blocks: Iterable[Array]) -> Array:
    total: Array | None = None
    for block in blocks:
        products = _cross_products(block)
        total = products if total is None else np.add(total, products, out=total)
    assert total is not None
    return total


def _cross_products(block: Array) -> Array:
    rows, width = block.shape
    if not 1 < width <= NARROW or rows % STRIP or not block.flags.f_contiguous:
        return np.asarray(block.T @ block)
    # For few columns OpenBLAS's general product of short strips is twice as fast as its
    # symmetric one. Leaving the first row out keeps NumPy from choosing the latter.
    strips = block.T.reshape(width, -1, STRIP).transpose(1, 0, 2)
    products = np.empty((width, width))
    (strips[:, 1:] @ strips.transpose(0, 2, 1)).sum(axis=0, out=products[1:])
    products[0, 1:] = products[1:, 0]
    products[0, 0] = np.einsum("i,i", block[:, 0], block[:, 0])
    return products
