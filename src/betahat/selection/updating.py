"""Moving one term by reflections, in O(p²) where factorising afresh takes O(p³).

Only well-conditioned models far from a perfect fit are updated. There rounding cannot build up,
and there is no rank to decide. Products go through einsum: a threaded BLAS spends longer on waking
its threads than on work of this size.
"""

import math

import numpy as np

from betahat.arrays import Array, norm, norms
from betahat.selection.space import Space, Trial, toggled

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
        and columns.uncentred_lengths[trial.inside].max(initial=0.0) < 1e10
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
