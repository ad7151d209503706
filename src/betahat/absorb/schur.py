"""The normal equations of the indicators, once the largest factor has been eliminated.

That factor's own block of D'WD is the diagonal W of its levels' weights. With B for its tables
with the other factors, and A for their own block, what is left is the Schur complement
S = A - B'W⁻¹B. A product with S can be taken through B, or with S formed. Forming it costs the
sum of the squares of the rows' counts in B, which repays only an iteration of many steps.
"""

from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from betahat.absorb.tables import CrossTable, is_dense, scale_rows
from betahat.absorb.tally import Pairs
from betahat.arrays import Array

# The time of one multiplication in a product of two tables, in entries of a table times a vector.
_SPARSE_COST, _DENSE_COST = 4.0, 0.2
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
        # The blocks on and above the diagonal: of A without its diagonal, or else of S.
        self.blocks = {(i, j): table(rest[i], rest[j]) for j in range(len(rest)) for i in range(j)}
        self.formed = False
        self.entries = sum(int(part.size) for part in (*self.links, *self.blocks.values()))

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
        if self.formed:
            total = np.zeros_like(vectors)
        else:
            total = vectors * self.weights[:, None] - self.scatter(self.gather(vectors))
        for (i, j), block in self.blocks.items():
            total[self.spans[i]] += block @ vectors[self.spans[j]]
            if i != j:
                total[self.spans[j]] += block.T @ vectors[self.spans[i]]
        return total

    def diagonal(self) -> Array:
        inverse = 1 / self.first_weights
        return self.weights - np.concatenate([inverse @ (link * link) for link in self.links])

    def steps_to_form(self) -> float:
        """How many products through B take as long as forming S; infinite if S may be too big."""
        cost = size = 0.0
        counts = [
            np.full(link.shape[0], float(link.shape[1]))
            if is_dense(link)
            else np.diff(link.indptr).astype(float)
            for link in self.links
        ]
        for i, j in combinations_with_replacement(range(len(counts)), 2):
            products = float(np.einsum("i,i", counts[i], counts[j]))
            dense = is_dense(self.links[i]) or is_dense(self.links[j])
            cost += products * (_DENSE_COST if dense else _SPARSE_COST)
            size += min(products, self.links[i].shape[1] * self.links[j].shape[1])
        allowed = max(_ENTRIES_ALWAYS_ALLOWED, _MOST_GROWTH * self.entries)
        return cost / (2 * self.entries) if size <= allowed else np.inf

    def form(self) -> None:
        for i, link in enumerate(self.links):
            weights = self.weights[self.spans[i]]
            self.blocks[i, i] = sparse.csr_array(sparse.diags(weights))
            shares = scale_rows(link, 1 / self.first_weights).T
            shares = shares if is_dense(shares) else shares.tocsr()
            for j in range(i, len(self.links)):
                block = self.blocks[i, j] - shares @ self.links[j]
                self.blocks[i, j] = block if is_dense(block) else block.tocsr()
        self.formed = True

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
