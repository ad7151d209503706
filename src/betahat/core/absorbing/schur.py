"""The normal equations of the indicators, once the largest factor has been eliminated.

That factor's own block of D'WD is the diagonal W of its levels' weights. With B for its tables
with the other factors, and A for their own block, what is left is the Schur complement
S = A - B'W⁻¹B. A product with S can be taken through B, or with S formed. Forming it costs the
sum of the squares of the rows' counts in B, which repays only an iteration of many steps.
The blocks of a factor whose table is dense, as years are, are formed at once.
"""

from functools import reduce
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from betahat.core.absorbing.tally import Pairs
from betahat.lazy import lazy
from betahat.numerics.arrays import Array, spans
from betahat.numerics.tables import CrossTable, is_dense, row_strip, scale_rows, times

# The time of one multiplication in forming S, over that of one entry of B in a step.
_COST_OF_A_PRODUCT = 1.5
_SAMPLED_ROWS = 64
_LEAST_STRIP = 16_384
_ENTRIES_ALWAYS_ALLOWED, _MOST_GROWTH = 50_000_000, 20


class Schur:
    """Vectors are columns, with a row for each level of the factors ``order[1:]``."""

    def __init__(self, weights: list[Array], pairs: Pairs, order: list[int]) -> None:
        def table(i: int, j: int) -> CrossTable:
            if i < j:
                return pairs[i, j]
            return pairs[j, i].T if is_dense(pairs[j, i]) else pairs[j, i].T.tocsr()

        first, *rest = order
        self.first_weights = weights[first]
        self.weights = np.concatenate([weights[factor] for factor in rest])
        ends = np.cumsum([0, *(len(weights[factor]) for factor in rest)]).tolist()
        self.spans = [slice(start, stop) for start, stop in pairwise(ends)]
        self.links = [table(first, factor) for factor in rest]
        self._sparse = [i for i, link in enumerate(self.links) if not is_dense(link)]
        # The blocks on and above the diagonal: of S where that has been formed, and else of A.
        self.blocks = {(i, j): table(rest[i], rest[j]) for j in range(len(rest)) for i in range(j)}
        self.entries = sum(int(part.size) for part in (*self.links, *self.blocks.values()))
        for i, factor in enumerate(rest):
            self.blocks[i, i] = sparse.csr_array(sparse.diags(weights[factor]))
        self._unformed = list(combinations_with_replacement(range(len(rest)), 2))
        self._form([(i, j) for i, j in self._unformed if not {i, j} <= set(self._sparse)])

    @property
    def formed(self) -> bool:
        return not self._unformed

    def gather(self, vectors: Array) -> Array:
        """W⁻¹B v: for each level of the first factor, its rows' mean of the others' effects."""
        total: Array = self.links[0] @ vectors[self.spans[0]]
        for link, span in zip(self.links[1:], self.spans[1:]):
            total += link @ vectors[span]
        total /= self.first_weights[:, None]
        return total

    def scatter(self, means: Array) -> Array:
        """B' m."""
        return np.concatenate([link.T @ means for link in self.links])

    def times(self, vectors: Array) -> Array:
        total = np.empty_like(vectors)
        for i, span in enumerate(self.spans):
            total[span] = times(self.blocks[i, i], vectors[span])
        for (i, j), block in self.blocks.items():
            if i != j:
                total[self.spans[i]] += times(block, vectors[self.spans[j]])
                total[self.spans[j]] += times(block.T, vectors[self.spans[i]])
        if self._unformed:
            self._subtract_unformed(vectors, total)
        return total

    def _subtract_unformed(self, vectors: Array, total: Array) -> None:
        """B'W⁻¹B v of the sparse tables, by strips of their rows, which stay in the cache."""
        parts = [np.ascontiguousarray(vectors[self.spans[i]]) for i in self._sparse]
        sums = [np.zeros_like(part) for part in parts]
        for weights, strips in self._strips:
            means = reduce(np.add, (strip @ part for strip, part in zip(strips, parts)))
            means /= weights
            for totals, strip in zip(sums, strips):
                totals += strip.T @ means
        for i, totals in zip(self._sparse, sums):
            total[self.spans[i]] -= totals

    @lazy
    def _strips(self) -> list[tuple[Array, list[CrossTable]]]:
        step = max(_LEAST_STRIP, 2 * len(self.weights))
        return [
            (self.first_weights[part, None], [row_strip(self.links[i], part) for i in self._sparse])
            for part in spans(len(self.first_weights), step)
        ]

    def diagonal(self) -> Array:
        inverse, parts = 1 / self.first_weights, []
        for i, link in enumerate(self.links):
            parts.append(self.blocks[i, i].diagonal())
            if (i, i) in self._unformed:
                squares = sparse.csr_array((link.data**2, link.indices, link.indptr), link.shape)
                parts[-1] = parts[-1] - squares.T @ inverse
        return np.concatenate(parts)

    def steps_to_form(self) -> float:
        """How many products through B take as long as forming S; infinite if S may be too big."""
        counts = {i: np.diff(self.links[i].indptr).astype(float) for i in self._sparse}
        cost = size = 0.0
        for i, j in self._unformed:
            products = float(np.einsum("i,i", counts[i], counts[j]))
            cost += products * _COST_OF_A_PRODUCT
            size += min(products, self.links[i].shape[1] * self.links[j].shape[1])
        if size > max(_ENTRIES_ALWAYS_ALLOWED, _MOST_GROWTH * self.entries):
            return np.inf
        return cost / max(sum(count.sum() for count in counts.values()), 1)

    def is_smaller_formed(self) -> bool:
        """Whether products with S would be faster than those through B, by a sample of its rows."""
        size = 0.0
        for i in self._sparse:
            link = self.links[i]
            step = max(link.shape[1] // _SAMPLED_ROWS, 1)
            sample = link[:, np.arange(0, link.shape[1], step)].T.tocsr()
            size += step * sum((sample @ self.links[j]).nnz for j in self._sparse)
        return bool(size < 2 * sum(self.links[i].nnz for i in self._sparse))

    def form(self) -> None:
        self._form(self._unformed)

    def _form(self, pairs: list[tuple[int, int]]) -> None:
        for j in {j for _, j in pairs}:
            shares = scale_rows(self.links[j], 1 / self.first_weights)
            for i in (i for i, column in pairs if column == j):
                block = self.blocks[i, j] - self.links[i].T @ shares
                self.blocks[i, j] = block if is_dense(block) else block.tocsr()
        self._unformed = [pair for pair in self._unformed if pair not in pairs]

    def submatrix(self, factors: list[int]) -> Any:
        """The formed rows and columns of some of the factors, as one sparse matrix."""
        grid = [
            [
                sparse.coo_array(self.blocks[i, j] if i <= j else self.blocks[j, i].T)
                for j in factors
            ]
            for i in factors
        ]
        return sparse.csr_array(sparse.bmat(grid))
