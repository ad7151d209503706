"""The best subset of each size, by branch and bound.

The bound is Furnival and Wilson's: no subset fits better than a set that contains it. Terms are
decided in one order, the strongest first, so that passing one over raises the bound early. All
nodes at one depth then have the same shape, and are handled in batches.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from betahat.models.linear.selection.moves import begin, move, possible_moves
from betahat.models.linear.selection.space import Space, Trial, toggled, with_prerequisites
from betahat.numerics.arrays import EPS, Array
from betahat.numerics.householder import triangularise
from betahat.numerics.rank import echelon

# Batches of nodes of the subset search, and the orthogonal steps from a node to its children.
#
# A node has taken some terms and passed over others. It holds the triangle of what the taken terms
# leave of the undecided columns and of the response. The next term to decide has the last columns
# before the response. So the corner entry is the residual of a model with every undecided term,
# which no subset below the node can beat, and the response's length is the node's own residual.
#
# Nodes run along the last axis of each array, so that NumPy's inner loops are long.


# Columns have lengths near 1. Less than this is aliased in any order; see solvers.rank.
NOTHING = 1e-13
_TINY = 1e-60


class Nodes(NamedTuple):
    """A batch of m nodes, each with u undecided columns."""

    triangles: Array  # (u + 1, u + 1, m)
    taken: Array  # (terms, m)
    sizes: Array  # (m,): how many terms are taken
    # No subset with just one more term has a residual sum of squares below the entry for that
    # term's columns.
    ahead: Array  # (u, m)

    def where(self, chosen: Array) -> "Nodes":
        return self if chosen.all() else Nodes(*(part.compress(chosen, axis=-1) for part in self))

    def part(self, span: slice) -> "Nodes":
        return Nodes(*(part[..., span] for part in self))


def joined(batches: list[Nodes]) -> Nodes:
    if len(batches) == 1:
        return batches[0]
    return Nodes(*(np.concatenate(parts, axis=-1) for parts in zip(*batches)))


def residual_squares(triangles: Array, start: int = 0) -> Array:
    """The residual sum of squares after the first ``start`` undecided columns."""
    response = triangles[start:, -1]
    return np.asarray(np.einsum("in,in->n", response, response))


def pass_over(triangles: Array, width: int) -> Array:
    """Delete the last undecided columns."""
    left = len(triangles) - 1 - width
    result = triangles[: left + 1, : left + 1].copy()
    result[:left, left] = triangles[:left, -1]
    result[left, left] = np.sqrt(residual_squares(triangles, left))
    return result


def take(triangles: Array) -> Array:
    """Project the last undecided column out of the others.

    Givens rotations from the bottom up gather that column u in one row, which is then dropped.
    With t[i] the length of u[i:], they turn row i into
    (t[i+1] row[i] - u[i] sum(u[k] row[k] for k > i) / t[i+1]) / t[i].
    """
    left = len(triangles) - 2
    column = triangles[:-1, left].copy()
    column[left] += np.copysign(_TINY, column[left])  # so that no t is zero
    tails = np.sqrt(np.cumsum((column * column)[::-1], axis=0))[::-1]
    kept, carried = tails[1:] / tails[:-1], column[:-1] / (tails[1:] * tails[:-1])
    result = triangles[: left + 1, : left + 1].copy()
    result[:, left] = triangles[:-1, -1]
    sums = column[left] * result[left]
    for i in range(left - 1, -1, -1):
        row, below = result[i, i:], sums[i:]
        lost = carried[i] * below
        below += column[i] * row
        row *= kept[i]
        row -= lost
    result[left, left] = triangles[-1, -1]
    if (aliased := tails[0] <= NOTHING).any():
        result[..., aliased] = pass_over(triangles[..., aliased], 1)
    return result


def look_ahead(triangles: Array, wide: Array) -> Array:
    """Bounds for one more term. ``wide`` marks the columns of terms that have several."""
    columns, response = triangles[:-1, :-1], triangles[:, -1]
    products = np.einsum("ijn,in->jn", columns, response[:-1])
    squares = np.einsum("ijn,ijn->jn", columns, columns)
    # The subtraction cancels, so the bound is lowered by what that may cost.
    bounds: Array = residual_squares(triangles) * (1 - 1e-12) - products**2 / (squares + _TINY)
    if wide.any():
        after_all_earlier = np.cumsum((response * response)[:0:-1], axis=0)[::-1]
        bounds[wide] = after_all_earlier[wide]
    return np.asarray(np.maximum(bounds, triangles[-1, -1] ** 2))


_BATCH_NUMBERS = 200_000
_TIE = 1e-13
_WORTH_RANKING = 60


def search(space: Space, most: int, advance: Callable[[float], object]) -> list[Trial]:
    """The best sets of each size from the required terms up to ``most``, the intercept counted.

    ``advance`` is called with each number of subsets examined.
    """
    records, order = _Records(space, most), _strongest_first(space, most)
    for base, barred in _settle_anchors(space):
        if base.sum() <= most:
            records.try_out(base)
            undecided = [term for term in order if not base[term] and not barred[term]]
            _Tree(space, records, base, undecided).explore(advance)
    return records.complete()


def _strongest_first(space: Space, most: int) -> list[int]:
    """The free terms, each after its prerequisites.

    Backward elimination ranks them best. Forward selection serves where that has nothing to go
    by, or where only small subsets are wanted.
    """
    backward = bool(space.model.solution.resid_norm) and 2 * most > len(space.terms)
    trial, order = begin(space, space.required | backward, not backward), []
    for _ in range(min(int((~space.required).sum()), _WORTH_RANKING)):
        moves = possible_moves(space, trial, entering=not backward, leaving=backward)
        way = -1 if backward else 1  # a tie favours the earlier term
        order.append(int(moves.terms[::way][moves.residuals[::way].argmin()]))
        trial = move(space, trial, order[-1], not backward)
    rest = [term for term in np.flatnonzero(~space.required).tolist() if term not in order]
    return rest + order[::-1] if backward else order + rest


def _settle_anchors(space: Space) -> Iterator[tuple[Array, Array]]:
    """Each way to have the anchors in or out: the terms that must then be in, and out."""
    for choice in product((True, False), repeat=len(space.anchors)):
        base, barred = space.required.copy(), np.zeros_like(space.required)
        base[space.anchors], barred[space.anchors] = choice, np.logical_not(choice)
        base = with_prerequisites(space.needs, base)
        if not (base & barred).any():
            yield base, barred | space.needs[:, barred].any(axis=1)


def _triangle_of_others(trial: Trial) -> Array:
    """An aliased column gets a row of zeros. Any other row would weaken every bound."""
    count, start = len(trial.others), len(trial.inside)
    triangle = triangularise(trial.matrix[trial.rank :, start:])
    floors = NOTHING * trial.columns.lengths[trial.others]
    matrix, independent, _ = echelon(triangle, count, floors / EPS, tolerance=0.0)
    result = np.zeros_like(triangle)
    result[np.append(independent, count)] = matrix
    return result


class _Records:
    """The best set so far of each size.

    A set is solved afresh before it is recorded. The tree's own figure can only be too low, where
    it takes rounding in an aliased column for a direction, so the choice agrees with a fit's rank.
    """

    def __init__(self, space: Space, most: int) -> None:
        self.space, self.most = space, most
        self.best: dict[int, Trial] = {}
        self.residuals = np.full(most + 1, math.inf)

    def try_out(self, terms: Array) -> None:
        size, trial = int(terms.sum()), self.space.solve(terms)
        if trial.resid_norm < self.residuals[size]:
            self.best[size], self.residuals[size] = trial, trial.resid_norm

    def to_beat(self, unit: float) -> Array:
        """By size, the sum of squares that a set must be under. Two zeros close the list."""
        least = np.minimum.accumulate(self.residuals) / unit
        return np.append(least * least * (1 - _TIE), [0.0, 0.0])

    def complete(self) -> list[Trial]:
        """Where no set beat a smaller one, any term may be added to that one."""
        sizes = range(min(self.best), self.most + 1)
        for size in sizes[1:]:
            if self.residuals[size] > self.residuals[size - 1]:
                smaller = self.best[size - 1].terms
                self.try_out(toggled(smaller, self.space.may_enter(smaller)[0]))
        return [self.best[size] for size in sizes]


class _Tree:
    """The subsets that hold ``base`` and some of the terms in ``order``."""

    def __init__(self, space: Space, records: _Records, base: Array, order: list[int]) -> None:
        self.space, self.records, self.order = space, records, order
        columns = np.concatenate([space.owners[:0], *(space.terms[t].columns for t in order[::-1])])
        trial = space.solve(base, columns)
        self.unit = trial.columns.unit
        self.wide = space.widths[space.owners[columns]] > 1
        self.to_beat = records.to_beat(self.unit)
        triangle = _triangle_of_others(trial)
        self.root = self._nodes(triangle[:, :, None], base[:, None], base.sum(keepdims=True))

    def explore(self, advance: Callable[[float], object]) -> None:
        """Expand the deepest full batch, which bounds the memory, or else the shallowest nodes."""
        waiting: dict[int, list[Nodes]] = {0: [self.root]} if self.order else {}
        while waiting:
            full = [
                depth
                for depth, batches in waiting.items()
                if sum(batch.triangles.size for batch in batches) >= _BATCH_NUMBERS
            ]
            depth = max(full) if full else min(waiting)
            batch = joined(waiting.pop(depth))
            room = 2 * _BATCH_NUMBERS // len(batch.triangles) ** 2 + 1
            if len(batch.sizes) > room:
                waiting[depth] = [batch.part(slice(room, None))]
                batch = batch.part(slice(room))
            term = self.order[depth]
            for children in (self._take(batch, term), self._pass_over(batch, term)):
                if len(children.sizes) and depth + 1 < len(self.order):
                    waiting.setdefault(depth + 1, []).append(children)
            advance(len(batch.sizes))

    def _nodes(self, triangles: Array, taken: Array, sizes: Array) -> Nodes:
        ahead = look_ahead(triangles, self.wide[: len(triangles) - 1])
        return Nodes(triangles, taken, sizes, ahead)

    def _promising(self, sizes: Array, ahead: Array, bounds: Array) -> Array:
        """Whether one more term, or several more, might set a record."""
        by_one = ahead.min(axis=0, initial=math.inf) < self.to_beat[sizes + 1]
        return np.asarray(by_one | (bounds < self.to_beat[sizes + 2]))

    def _pass_over(self, batch: Nodes, term: int) -> Nodes:
        width = self.space.widths[term]
        left = len(batch.ahead) - width
        bounds = residual_squares(batch.triangles, left)
        batch = batch.where(self._promising(batch.sizes, batch.ahead[:left], bounds))
        return batch._replace(triangles=pass_over(batch.triangles, width), ahead=batch.ahead[:left])

    def _take(self, batch: Nodes, term: int) -> Nodes:
        width = self.space.widths[term]
        last = batch.ahead[len(batch.ahead) - width :]
        worthwhile = self._promising(batch.sizes, last, batch.triangles[-1, -1] ** 2)
        batch = batch.where(worthwhile & batch.taken[self.space.needs[term]].all(axis=0))
        if not len(batch.sizes):
            return batch
        triangles, taken = batch.triangles, batch.taken.copy()
        for _ in range(width):
            triangles = take(triangles)
        taken[term] = True
        batch = self._nodes(triangles, taken, batch.sizes + 1)
        self._record(batch)
        return batch.where(self._promising(batch.sizes, batch.ahead, triangles[-1, -1] ** 2))

    def _record(self, batch: Nodes) -> None:
        squares = residual_squares(batch.triangles)
        better = np.flatnonzero(squares < self.to_beat[batch.sizes])
        for node in better[np.argsort(squares[better], kind="stable")]:
            if squares[node] < self.to_beat[batch.sizes[node]]:
                self.records.try_out(batch.taken[:, node].copy())
                self.to_beat = self.records.to_beat(self.unit)
