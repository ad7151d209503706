"""Centring the working columns wherever that leaves the model unchanged.

Subtracting c from x in a column x·f takes off c·f. That is harmless if f is a combination of
other columns, its parents: the constant for a main effect, g's columns for x:g. It keeps the
digits of a variable such as a timestamp, whose size dwarfs its span.
"""

import math
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from betahat.arrays import Array
from betahat.design.spec import Design, Layout, Subterm, Variable, cell_codes
from betahat.solvers.centering import Centering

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
            and can_centre(layout, part)
        ):
            chosen.append(part.start)
    return frozenset(chosen)


def _is_far(variable: Variable, span: float, part: Subterm) -> bool:
    """The span is that of a sample, which sorted data can make zero."""
    size = np.max(np.abs(variable.centre))
    # Shifting a true constant by later columns would alias it in place of the last of them.
    return bool(size > (1e6 if part.plain and not span else _FAR_FROM_ZERO * span))


def can_centre(layout: Layout, part: Subterm) -> bool:
    return (_constant_parent(layout) if part.plain else parents_of(layout, part)) is not None


def response_centre(design: Design, name: str) -> float:
    return 0.0 if _constant_parent(design.layout) is None else design.variables[name].centre


def plain_centres(design: Design) -> Array:
    """What is subtracted from each main-effect column and each response; zero for the rest."""
    centres = np.zeros(design.width + len(design.responses))
    for part in design.layout.subterms:
        if part.plain and part.start in design.centred_subterms:
            centre = design.variables[part.numerics[0]].centre
            is_single = isinstance(centre, float) and len(part.product) == 1
            centres[part.start if is_single else part.columns] = centre
    for place, name in enumerate(design.responses, design.width):
        centres[place] = response_centre(design, name)
    return centres


def centering_of(design: Design) -> Centering:
    layout, centres = design.layout, plain_centres(design)
    ones = _constant_parent(layout) or _NO_COLUMNS
    products = [p for p in layout.subterms if not p.plain and p.start in design.centred_subterms]
    if not products:
        return Centering(ones[0], -ones[1] * centres)
    entries = [(ones[0], slice(None), -ones[1] * centres)]
    for part in products:
        for taken, (columns, weights) in parents_of(layout, part) or []:
            size = math.prod(-design.variables[name].centre for name in taken)
            entries.append((columns, part.columns, size * weights))
    parents = np.unique(np.concatenate([columns for columns, _, _ in entries]))
    loadings = np.zeros((len(parents), len(centres)))
    for columns, span, values in entries:
        loadings[np.searchsorted(parents, columns), span] += values
    return Centering(parents, loadings)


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
