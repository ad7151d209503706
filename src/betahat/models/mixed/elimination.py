"""Factorising I + AΨ, where A = Z'Z and Ψ is block diagonal.

A term's own part of A is block diagonal, with a small block D for each level. With B for its
border, E = (I + DΨ)⁻¹ and M = ΨE, eliminating the term takes B'MB from the rest of A. If the term
is nested in the next, that one's part stays block diagonal, and it is eliminated in turn. What
remains is factorised densely. Nothing inverts Ψ, so it may be singular or indefinite.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from betahat.errors import LimitError, listing
from betahat.inputs.design.groupings import Sparse
from betahat.models.mixed.covariances import Covariance
from betahat.numerics.arrays import Array, spans

# The random effects that are crossed with the largest term, and so are factorised densely.
CROSSED_EFFECTS = 5_000
_FEW_COLUMNS = 100
_ENTRIES_AT_ONCE = 500_000


class Term(NamedTuple):
    """A factor's random effects, or the residual structure: ``width`` columns of Z per level."""

    name: str
    levels: int
    width: int
    covariance: Covariance

    @property
    def size(self) -> int:
        return self.levels * self.width

    def by_level(self, rows: Array) -> Array:
        return rows.reshape(self.levels, self.width, rows.shape[1])

    def times(self, blocks: Array, rows: Array | Sparse) -> Array | Sparse:
        """The block diagonal matrix of one block, or of a block for each level, times some rows."""
        if not isinstance(rows, np.ndarray):
            return self.block_diagonal(blocks) @ rows
        return _product(blocks, self.by_level(rows)).reshape(rows.shape)

    def block_diagonal(self, blocks: Array) -> Sparse:
        values = np.broadcast_to(blocks, (self.levels, self.width, self.width)).ravel()
        places = np.arange(self.size).reshape(self.levels, 1, self.width).repeat(self.width, axis=1)
        pointers = np.arange(self.size + 1) * self.width
        return sparse.csr_array((values, places.ravel(), pointers), shape=(self.size, self.size))


def stretches(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _product(left: Array, right: Array) -> Array:
    """Of stacks of small matrices, for which `matmul` is slow if they are 1 × 1."""
    return np.asarray(left * right if left.shape[-1] == 1 else left @ right)


def _inverses(blocks: Array) -> tuple[Array, float]:
    """With the sum of the log determinants. LAPACK's overhead would swamp the smallest blocks."""
    if blocks.shape[-1] > 2:
        signs, logs = np.linalg.slogdet(blocks)
        if (signs <= 0).any():
            raise np.linalg.LinAlgError
        return np.linalg.inv(blocks), float(logs.sum())
    if blocks.shape[-1] == 1:
        determinants, adjugates = blocks[:, 0, 0], np.ones_like(blocks)
    else:
        determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] * blocks[:, 1, 0]
        adjugates = blocks[:, ::-1, ::-1].swapaxes(1, 2) * np.array([[1.0, -1.0], [-1.0, 1.0]])
    if not determinants.min() > 0:
        raise np.linalg.LinAlgError
    return adjugates / determinants[:, None, None], float(np.log(determinants).sum())


def _dense(matrix: Array | Sparse) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def linked_blocks(matrix: Sparse, term: Term, other: Term) -> tuple[Array, Array]:
    """Of a matrix in which a level of ``term`` meets one level of ``other``: blocks, and levels."""
    entries = matrix.tocoo()
    blocks, met = np.zeros((term.size, other.width)), np.zeros(term.levels, dtype=np.intp)
    met[entries.row // term.width], columns = np.divmod(entries.col, other.width)
    blocks[entries.row, columns] = entries.data
    return term.by_level(blocks), met


class Split(NamedTuple):
    """A, or what is left of it, cut after its first term."""

    diagonal: Array  # (levels, q, q): D
    border: Array | Sparse  # B
    rest: Array | Sparse

    @classmethod
    def of(cls, gram: Sparse, term: Term, is_last: bool) -> "Split":
        top, size = gram[: term.size], term.size
        border, rest = top[:, size:], gram[size:, size:]
        if is_last and 10 * border.nnz >= size * border.shape[1] - _FEW_COLUMNS**2:
            border, rest = border.toarray(), rest.toarray()
        return cls(linked_blocks(top[:, :size], term, term)[0], border, rest)


class Eliminated:
    """The factorisation that eliminates the first ``depth`` terms, one after another."""

    def __init__(
        self, split: Split, terms: Sequence[Term], psis: Sequence[Array], depth: int
    ) -> None:
        self.term, self.psi, self.split = terms[0], psis[0], split
        identity = np.eye(self.term.width)
        self.inverse, self.log_det = _inverses(identity + _product(split.diagonal, self.psi))
        self.inner: Eliminated | Dense | None = None
        if len(terms) > 1:
            self.multiplier = _product(self.psi, self.inverse)
            self.carried = self.term.times(self.multiplier, split.border)
            rest = split.rest - split.border.T @ self.carried
            if depth == 1:
                self.inner = Dense(_dense(rest), terms[1:], psis[1:])
            else:
                following = Split.of(sparse.csr_array(rest), terms[1], depth == 2)
                self.inner = Eliminated(following, terms[1:], psis[1:], depth - 1)
            self.log_det += self.inner.log_det

    def solve(self, right: Array) -> tuple[Array, Array]:
        """T = (I + AΨ)⁻¹ right, and ΨT."""
        term = self.term
        if self.inner is None:
            return (solved := term.times(self.inverse, right)), term.times(self.psi, solved)
        first = right[: term.size]
        rest, rest_effects = self.inner.solve(right[term.size :] - self.carried.T @ first)
        first = term.times(self.inverse, first - self.split.border @ rest_effects)
        return np.vstack([first, rest]), np.vstack([term.times(self.psi, first), rest_effects])

    def information(self) -> list[Array]:
        """For each term, the diagonal blocks of (I + AΨ)⁻¹A, which is Z'H⁻¹Z."""
        diagonal, inverse = self.split.diagonal, self.inverse
        if self.inner is None:
            return [_product(inverse, diagonal)]
        lost = _product(self.inner.sandwich(self.term, self.split.border), inverse.swapaxes(1, 2))
        return [_product(inverse, diagonal - lost), *self.inner.information()]

    def sandwich(self, term: Term, border: Sparse) -> Array:
        """The diagonal blocks of B Ψ(I + AΨ)⁻¹ B', for the border of a term nested in the first."""
        near, far = border[:, : self.term.size], border[:, self.term.size :]
        blocks, met = linked_blocks(near, term, self.term)
        multiplier = _product(self.psi, self.inverse)[met]
        total = _product(_product(blocks, multiplier), blocks.swapaxes(1, 2))
        if self.inner is None:
            return total
        return np.asarray(total + self.inner.sandwich(term, far - near @ self.carried))


class Dense:
    """The factorisation of the terms that are left. Its methods are those of `Eliminated`."""

    def __init__(self, gram: Array, terms: Sequence[Term], psis: Sequence[Array]) -> None:
        self.gram = gram
        self.parts = list(zip(terms, psis, stretches([term.size for term in terms])))
        matrix = self._times_psi(gram).T  # I + AΨ, in the order that LAPACK wants
        matrix[np.diag_indices(len(gram))] += 1
        packed, pivots, failed = lapack.dgetrf(matrix, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        self.log_det = float(np.log(np.abs(packed.diagonal())).sum())
        inverse = lapack.dgetri(packed, pivots, lwork=64 * len(gram), overwrite_lu=True)[0]
        self.inverse = np.ascontiguousarray(inverse)

    def _times_psi(self, rows: Array) -> Array:
        parts = [term.times(psi, rows[span]) for term, psi, span in self.parts]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def solve(self, right: Array) -> tuple[Array, Array]:
        return (solved := self.inverse @ right), self._times_psi(solved)

    def information(self) -> list[Array]:
        return [
            term.by_level(self.inverse[span]) @ term.by_level(self.gram[span]).swapaxes(1, 2)
            for term, _, span in self.parts
        ]

    def sandwich(self, term: Term, border: Array | Sparse) -> Array:
        middle, width, parts = self._times_psi(self.inverse), term.width, []
        step = max(_ENTRIES_AT_ONCE // (width * len(middle)), 1) * width
        for span in spans(term.size, step):
            rows, shape = border[span], (-1, width, len(middle))
            parts.append(
                (rows @ middle).reshape(shape) @ _dense(rows).reshape(shape).swapaxes(1, 2)
            )
        return np.concatenate(parts)


def elimination_order(gram: Sparse, terms: Sequence[Term], first: int) -> tuple[list[int], int]:
    """The terms' places in order of elimination, and how many go before the dense rest."""
    order = [first]
    rest = sorted(set(range(len(terms))) - {first}, key=lambda place: (-terms[place].size, place))
    links, levels = None, stretches([term.levels for term in terms])
    while sum(terms[place].size for place in rest) > _FEW_COLUMNS:
        links = _links(gram, terms) if links is None else links
        rows = sparse.vstack([links[levels[place]] for place in order], format="csr")
        holding = [place for place in rest if np.diff(rows[:, levels[place]].indptr).max() <= 1]
        if not holding:
            break
        if len(rest) > 1:  # elimination links whatever shared a level
            span = levels[holding[0]]
            placed = sparse.eye(links.shape[0], span.stop - span.start, -span.start)
            links = sparse.csr_array(links + placed @ (rows[:, span].T @ rows))
        order.append(rest.pop(rest.index(holding[0])))
    if (count := sum(terms[place].size for place in rest)) > CROSSED_EFFECTS:
        raise LimitError(
            f"{listing([terms[place].name for place in rest], quote=False)} would need {count:,} "
            f"random effects that are crossed with {terms[first].name}; the limit is "
            f"{CROSSED_EFFECTS:,}. If the factors are nested, write (1 | a / b). Otherwise drop a "
            "term, or absorb the factors as fixed with bh.ols('y ~ x | a + b', data)."
        )
    return order + rest, len(order)


def _links(gram: Sparse, terms: Sequence[Term]) -> Sparse:
    """Which levels, of all the terms, share a row."""
    widths = np.repeat([term.width for term in terms], [term.levels for term in terms])
    level, entries = np.repeat(np.arange(len(widths)), widths), gram.tocoo()
    where = level[entries.row], level[entries.col]
    return sparse.csr_array((np.ones(entries.nnz), where), shape=(len(widths),) * 2)
