"""What adding or removing each single term would do, from one factorisation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from betahat.models.linear.selection.space import Space, Trial, toggled
from betahat.numerics.arrays import EPS, Array, nonzero, norm, norms
from betahat.numerics.householder import triangularise
from betahat.numerics.rank import ARITHMETIC, dependence, echelon, null_vectors


class Moves(NamedTuple):
    """For each term that may move, the rank and the residual that the model would then have."""

    terms: Array  # (m,)
    ranks: Array  # (m,)
    residuals: Array  # (m,): roots of residual sums of squares


def begin(space: Space, terms: Array, entering: bool) -> Trial:
    """Solve a model, with all the other columns if terms are to enter."""
    return space.solve(terms, np.flatnonzero(~terms[space.owners] & entering))


def move(space: Space, trial: Trial, term: int, entering: bool) -> Trial:
    return updated(space, trial, term) or begin(space, toggled(trial.terms, term), entering)


def possible_moves(space: Space, trial: Trial, entering: bool, leaving: bool) -> Moves:
    """The moves in the directions asked for."""
    terms = trial.terms
    joiners = space.may_enter(terms) if entering else space.owners[:0]
    leavers = space.may_leave(terms) if leaving else space.owners[:0]
    found = zip(_removals(space, trial, leavers), _additions(space, trial, joiners))
    moves = Moves(np.concatenate([leavers, joiners]), *map(np.concatenate, found))
    moves.residuals[moves.residuals <= trial.rounding] = 0.0
    for anchor in space.anchors:  # its move changes the other columns too
        for place in np.flatnonzero(moves.terms == anchor):
            after = space.solve(toggled(terms, anchor))
            moves.ranks[place], moves.residuals[place] = after.rank, after.resid_norm
    return moves


def _by_width(space: Space, terms: Array, columns: Array) -> Iterator[tuple[Array, Array]]:
    """Groups of equally wide terms: their places, and a row each of places among ``columns``."""
    widths, starts = space.widths[terms], np.searchsorted(space.owners[columns], terms)
    for width in set(widths.tolist()) - {0}:
        group = np.flatnonzero(widths == width)
        yield group, starts[group, None] + np.arange(width)


def _triangles(vectors: Array, target: Array) -> Array:
    """For a stack of sets of vectors, the triangle of each set followed by the target."""
    count, width, size = vectors.shape
    if width == 1:  # the usual case needs no LAPACK call per term
        triangles = np.zeros((count, 2, 2))
        triangles[:, 0, 0] = lengths = norms(vectors[:, 0], axis=1)
        units = vectors[:, 0] / nonzero(lengths)[:, None]
        triangles[:, 0, 1] = effects = np.einsum("ij,j->i", units, target)
        triangles[:, 1, 1] = norms(target - effects[:, None] * units, axis=1)
        return triangles
    stack = np.zeros((count, width + 1, max(size, width + 1)))
    stack[:, :width, :size], stack[:, width, :size] = vectors, target
    return np.asarray(np.linalg.qr(stack.transpose(0, 2, 1), mode="r"))


def _additions(space: Space, trial: Trial, terms: Array) -> tuple[Array, Array]:
    """Regress the residual on what the model leaves of each term's columns."""
    ranks, residuals = np.full(len(terms), trial.rank), np.full(len(terms), trial.resid_norm)
    if not len(terms):
        return ranks, residuals
    columns, block = trial.columns, trial.matrix[:, len(trial.inside) : -1]
    for group, places in _by_width(space, terms, trial.others):
        width = places.shape[1]
        triangles = _triangles(block[trial.rank :].T[places], trial.matrix[trial.rank :, -1])
        added, left = np.full(len(group), width), np.abs(triangles[:, -1, -1])
        pivots = np.abs(triangles.diagonal(axis1=1, axis2=2)[:, :-1])
        floors = _floors(trial, places, pivots)
        for one in np.flatnonzero((pivots <= floors).any(axis=1)):
            if width == 1:
                added[one] = 0
            else:
                matrix, independent, _ = echelon(triangles[one], width, floors[one] / EPS)
                added[one], left[one] = len(independent), abs(matrix[-1, -1])
        ranks[group] += added
        residuals[group] = np.where(added > 0, left * columns.unit, trial.resid_norm)
    return ranks, residuals


def _floors(trial: Trial, places: Array, pivots: Array) -> Array:
    """What rounding could leave of some of the other columns, by the rule of `solvers.rank`."""
    columns, added = trial.columns, trial.others[places]
    noise, floors = ARITHMETIC * columns.lengths, EPS * columns.uncentered_lengths[added]
    if (small := pivots < 1e-3).any():  # spare the clear cases this product
        weights = trial.inverse @ trial.matrix[: trial.rank, len(trial.inside) + places[small]]
        floors[small] = np.maximum(
            floors[small], noise[trial.inside[trial.independent]] @ np.abs(weights)
        )
    return np.asarray(floors + noise[added])


def _removals(space: Space, trial: Trial, terms: Array) -> tuple[Array, Array]:
    """The residual gains the effects' projection on the term's rows of the inverse.

    Among aliased columns only the estimable combinations of those rows count, as other terms take
    over the rest.
    """
    ranks, gains = np.full(len(terms), trial.rank), np.zeros(len(terms))
    if not len(terms):
        return ranks, gains
    count, effects = len(trial.inside), trial.matrix[: trial.rank, -1]
    root, null = trial.inverse, np.empty((count, 0))
    if trial.rank < count:
        root = np.zeros((count, trial.rank))
        root[trial.independent] = trial.inverse
        aliased = np.delete(np.arange(count), trial.independent)
        null = null_vectors(
            trial.matrix[: trial.rank, :count], trial.independent, aliased, trial.inverse
        )
    tangled = np.asarray(null.any(axis=1))
    for group, places in _by_width(space, terms, trial.inside):
        free = ~tangled[places].any(axis=1)
        if free.any():
            ranks[group[free]] -= places.shape[1]
            triangles = _triangles(root[places[free]], effects)
            gains[group[free]] = norms(triangles[:, :-1, -1], axis=1)
        for term, columns in zip(group[~free], places[~free]) if places.shape[1] > 1 else ():
            estimable = root[columns].T @ dependence(null[columns].T)[2]
            ranks[term] -= estimable.shape[1]
            gains[term] = norm(triangularise(np.column_stack([estimable, effects]))[:-1, -1])
    return ranks, np.hypot(trial.resid_norm, gains * trial.columns.unit)


# Moving one term by reflections, in O(p²) where factorising afresh takes O(p³).
#
# The benchmark "stepwise" measures the gain.
# Only well-conditioned models far from a perfect fit are updated. There rounding cannot build up,
# and there is no rank to decide. Products go through einsum: a threaded BLAS spends longer on
# waking its threads than on work of this size.


_COLUMNS_WORTH_UPDATING = 60
_WIDEST_TERM = 10
_MOST_INFLATION = 1e3
_LEAST_RESIDUAL = 1e-5


def updated(space: Space, trial: Trial, term: int) -> Trial | None:
    """The trial with a term moved, or None if it must be solved afresh."""
    worthwhile = len(trial.matrix) > _COLUMNS_WORTH_UPDATING and space.widths[term] <= _WIDEST_TERM
    if not worthwhile or term in space.anchors or not _is_safe(trial):
        return None
    matrix, inverse = np.array(trial.matrix, order="F"), trial.inverse
    labels, inside = np.concatenate([trial.inside, trial.others]), trial.inside.tolist()
    for column in space.terms[term].columns.tolist():
        if trial.terms[term]:
            inverse = _remove(matrix, inverse, inside.index(column))
            inside.remove(column)
        else:
            place = int(np.argmax(labels == column))
            if norm(matrix[len(inside) :, place]) * _MOST_INFLATION < 1:
                return None
            inverse = _add(matrix, inverse, place)
            inside.append(column)
    terms, rank = toggled(trial.terms, term), len(inside)
    order = np.lexsort((labels, ~terms[space.owners[labels]]))
    result = trial._replace(
        terms=terms,
        inside=labels[order[:rank]],
        others=labels[order[rank:]],
        matrix=matrix[:, np.append(order, -1)],
        independent=np.arange(rank),
        inverse=inverse[np.argsort(inside)],
        resid_norm=norm(matrix[rank:, -1]) * trial.columns.unit,
    )
    return result if _is_safe(result) else None


def _is_safe(trial: Trial) -> bool:
    columns = trial.columns
    return bool(
        trial.rank == len(trial.inside)
        and trial.resid_norm > max(_LEAST_RESIDUAL * columns.unit, 1e3 * trial.rounding)
        and norms(trial.inverse, axis=1).max(initial=0.0) < _MOST_INFLATION
        and columns.uncentered_lengths[trial.inside].max(initial=0.0) < 1e10
    )


def _reflect(vector: Array, place: int, *matrices: Array) -> None:
    """Apply, in place, the reflection that gathers ``vector`` in one entry."""
    normal = vector / norm(vector)
    normal[place] += math.copysign(1.0, normal[place])
    normal /= math.sqrt(abs(normal[place]))
    for matrix in matrices:
        transposed = matrix.T
        transposed -= np.outer(np.einsum("ji,i->j", transposed, normal), normal)


def _add(matrix: Array, inverse: Array, place: int) -> Array:
    """Give a column the first row outside the model, and border the inverse."""
    rank = len(inverse)
    _reflect(matrix[rank:, place], 0, matrix[rank:])
    bordered = np.zeros((rank + 1, rank + 1))
    bordered[:rank, :rank], bordered[rank, rank] = inverse, 1.0
    bordered[:rank, rank] = -np.einsum("ij,j->i", inverse, matrix[:rank, place])
    bordered[:, rank] /= matrix[rank, place]
    return bordered


def _remove(matrix: Array, inverse: Array, row: int) -> Array:
    """A row of the inverse is the direction that only its column has. Make that the last."""
    rest = np.delete(inverse, row, axis=0)
    _reflect(inverse[row], -1, matrix[: len(inverse)], rest.T)
    return rest[:, :-1]
