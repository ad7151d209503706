"""Centring: the map between the columns as the user means them and as they are solved.

The map between the columns as the user means them and as they are solved.

The working columns are Z = X B, where X holds the design's columns and then the responses, and
B is the identity but for a few rows, the parents. Usually the one parent is the intercept, and B
takes a typical value off each column. Coefficients t on Z are coefficients B t on X.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from betahat.inputs.design.spec import Design, Layout, Subterm, Variable, cell_codes
from betahat.lazy import lazy
from betahat.numerics.arrays import Array
from betahat.numerics.doubled import two_product


@dataclass(frozen=True, eq=False)
class Centering:
    """B: the identity plus ``multiples`` in the rows ``parents``."""

    parents: Array  # (k,)
    multiples: Array  # (k, p + responses)

    @lazy
    def _rows(self) -> Array | slice:
        """The parents. Usually that is the intercept alone, and a slice is much quicker."""
        return slice(1) if self.parents.tolist() == [0] else self.parents

    @lazy
    def inverse(self) -> "Centering":
        # A parent's own centring involves fewer variables, so this series ends.
        among, total = self.multiples[:, self._rows], -self.multiples
        term = total
        while np.count_nonzero(among) and (term := -among @ term).any():
            total = total + term
        return Centering(self.parents, total)

    def times(self, vectors: Array) -> Array:
        """B v. Rows that ``vectors`` lacks at the end count as zero."""
        result = vectors.copy()
        result[self._rows] += self.multiples[:, : len(vectors)].dot(vectors)
        return result

    def times_exactly(self, vector: Array, low: Array) -> Array:
        """B (vector + low), rounded once."""
        result, highs, lows = vector + low, vector.tolist(), low.tolist()
        for parent, multiples in zip(self.parents.tolist(), self.multiples.tolist()):
            parts = [highs[parent], lows[parent]]
            for loading, high, rest in zip(multiples, highs, lows):
                if loading:
                    parts += (*two_product(loading, high), loading * rest)
            result[parent] = math.fsum(parts)
        return result

    def after(self, rows: Array) -> Array:
        """M B, for a matrix M with as many columns as B or, without the responses, fewer."""
        return np.asarray(rows + rows[:, self._rows].dot(self.multiples[:, : rows.shape[1]]))


# Centring the working columns wherever that leaves the model unchanged.
#
# Subtracting c from x in a column x·f takes off c·f. That is harmless if f is a combination of
# other columns, its parents: the constant for a main effect, g's columns for x:g. It keeps the
# digits of a variable such as a timestamp, whose size dwarfs its span.


Combination = tuple[Array, Array]

_FAR_FROM_ZERO = 10.0
_NO_COLUMNS = np.empty(0, dtype=np.intp), np.empty((0, 1))


def constant(layout: Layout) -> Combination | None:
    """The columns and coefficients that add up to 1, if the coding provides them."""
    if "constant" not in layout.memo:
        found = (
            _combine([part], part, np.ones((1, part.coding.shape[1])))
            for part in layout.subterms
            if not part.numerics and part.full == part.factors
        )
        layout.memo["constant"] = next(filter(None, found), None)
    result: Combination | None = layout.memo["constant"]
    return result


def _constant_parent(layout: Layout) -> Combination | None:
    """What makes up for a constant taken off a column. Absorbed factors do so with no column."""
    return _NO_COLUMNS if layout.constant_absorbed else constant(layout)


def choose(
    layout: Layout, variables: Mapping[str, Variable], spans: Mapping[str, float]
) -> frozenset[int]:
    """The first columns of the subterms to centre."""
    ones = constant(layout)
    last_parent = math.inf if ones is None else int(ones[0][-1])
    chosen = []
    for part in layout.subterms:
        free = part.plain and last_parent < part.start
        if free or (
            any(_is_far(variables[n], spans[n], part) for n in part.numerics)
            and can_center(layout, part)
        ):
            chosen.append(part.start)
    return frozenset(chosen)


def _is_far(variable: Variable, span: float, part: Subterm) -> bool:
    """The span is that of a sample, which sorted data can make zero."""
    size = np.max(np.abs(variable.center))
    # Shifting a true constant by later columns would alias it in place of the last of them.
    return bool(size > (1e6 if part.plain and not span else _FAR_FROM_ZERO * span))


def can_center(layout: Layout, part: Subterm) -> bool:
    return (_constant_parent(layout) if part.plain else parents_of(layout, part)) is not None


def response_center(design: Design, name: str) -> float:
    return 0.0 if _constant_parent(design.layout) is None else design.variables[name].center


def plain_centers(design: Design) -> Array:
    """What is subtracted from each main-effect column and each response; zero for the rest."""
    centers = np.zeros(design.width + len(design.responses))
    for part in design.layout.subterms:
        if part.plain and part.start in design.centered_subterms:
            center = design.variables[part.numerics[0]].center
            is_single = isinstance(center, float) and len(part.product) == 1
            centers[part.start if is_single else part.columns] = center
    for place, name in enumerate(design.responses, design.width):
        centers[place] = response_center(design, name)
    return centers


def centering_of(design: Design) -> Centering:
    layout, centers = design.layout, plain_centers(design)
    ones = _constant_parent(layout) or _NO_COLUMNS
    products = [p for p in layout.subterms if not p.plain and p.start in design.centered_subterms]
    if not products:
        return Centering(ones[0], -ones[1] * centers)
    entries = [(ones[0], slice(None), -ones[1] * centers)]
    for part in products:
        for taken, (columns, weights) in parents_of(layout, part) or []:
            size = math.prod(-design.variables[name].center for name in taken)
            entries.append((columns, part.columns, size * weights))
    parents = np.unique(np.concatenate([columns for columns, _, _ in entries]))
    multiples = np.zeros((len(parents), len(centers)))
    for columns, span, values in entries:
        multiples[np.searchsorted(parents, columns), span] += values
    return Centering(parents, multiples)


def parents_of(layout: Layout, part: Subterm) -> list[tuple[tuple[str, ...], Combination]] | None:
    """For each set of numerics taken out of a subterm, what remains in terms of other columns."""
    if part.start not in layout.memo:
        layout.memo[part.start] = _find_parents(layout, part)
    result: list[tuple[tuple[str, ...], Combination]] | None = layout.memo[part.start]
    return result


def _find_parents(
    layout: Layout, part: Subterm
) -> list[tuple[tuple[str, ...], Combination]] | None:
    if part.product.any():
        return None
    parents = []
    for count in range(1, len(part.numerics) + 1):
        for taken in combinations(part.numerics, count):
            rest = frozenset(part.numerics).difference(taken)
            candidates = [
                other
                for other in layout.subterms_by_numerics.get(rest, ())
                if set(other.factors) <= set(part.factors)
            ]
            found = (
                _combine(candidates, part, part.coding)
                if rest or part.factors
                else _constant_parent(layout)
            )
            if found is None:
                return None
            parents.append((taken, found))
    return parents


def _combine(candidates: list[Subterm], grid: Subterm, targets: Array) -> Combination | None:
    """Functions of the cells of ``grid`` as combinations of the candidates' columns."""
    for other in candidates:
        columns = np.arange(other.columns.start, other.columns.stop)
        if other.factors == grid.factors and np.array_equal(other.coding, targets):
            return columns, np.eye(len(columns))
        if other.factors == grid.factors and np.array_equal(
            other.coding.sum(axis=0)[None], targets
        ):
            return columns, np.ones((len(columns), 1))
    if not candidates:
        return None
    cells = np.arange(targets.shape[1])
    codes = cell_codes(grid.factors, grid.sizes, cells)
    values = np.vstack(
        [p.coding[:, p.cells(codes) if p.factors else 0 * cells] for p in candidates]
    )
    weights = np.linalg.lstsq(values.T, targets.T, rcond=None)[0]
    whole = np.round(weights)
    weights = np.where(np.abs(weights - whole) < 1e-10, whole, weights)
    if not np.allclose(weights.T @ values, targets, rtol=0, atol=1e-13):
        return None
    return np.concatenate([np.arange(p.columns.start, p.columns.stop) for p in candidates]), weights
