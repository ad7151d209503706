"""Rank: which columns depend on earlier ones.

Column j is aliased when what earlier columns leave of it is no more than rounding could leave.
If it is about sum(c[k] x[k]), and rounding moves column k by up to noise[k], that is
noise[j] + sum(|c[k]| noise[k]). The c over the pivot are column j of the triangle's inverse. Noise
scales with its column, so units do not matter.
"""

import numpy as np
from scipy.linalg import lapack

from betahat.numerics.arrays import EPS, Array, nonzero, norms
from betahat.numerics.householder import back_substitute, compress, invert, triangularise

ARITHMETIC = 1e-12
_MOST_INHERITED = 1e-7


def echelon(
    triangle: Array,
    count: int,
    uncentered_lengths: Array | None = None,
    tolerance: float = ARITHMETIC,
    lengths: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Rotate a triangle so that, of its first ``count`` columns, only independent ones add a row.

    ``uncentered_lengths`` are those of the columns as stored, which set their rounding.
    ``lengths`` are those of the triangle's, if they are known.
    Returns the rotated matrix, the independent columns, and the inverse of their triangle.
    """
    lengths = norms(triangle[:, :count]) if lengths is None else lengths
    stored, computed = (
        EPS * (lengths if uncentered_lengths is None else uncentered_lengths),
        tolerance * lengths,
    )
    allowed = computed + stored
    # An exactly stored column far from zero must not make its neighbours look dependent.
    inherited = computed + np.minimum(stored, _MOST_INHERITED * lengths)
    if len(triangle) == triangle.shape[1] and _all(np.abs(triangle.diagonal()[:count]) > allowed):
        matrix, independent = triangle, np.arange(count)
        inverse = invert(triangle[:count, :count])
    else:
        matrix, independent = _step_over_dependent(triangle, allowed)
        inverse = invert(matrix[: len(independent), independent])
    if _all(inherited[independent].dot(np.abs(inverse)) < 1):
        return matrix, independent, inverse
    matrix, independent = _step_over_dependent(triangle, allowed, inherited)
    return matrix, independent, invert(matrix[: len(independent), independent])


def _all(mask: Array) -> bool:
    return int(np.count_nonzero(mask)) == len(mask)  # a fifth of the time of mask.all()


def dependence(matrix: Array, tolerance: float = 1e-10) -> tuple[Array, Array, Array]:
    """For a small matrix whose rows may be in any units: which columns depend on earlier ones.

    Returns the independent columns, the others, and for each of those a combination of the
    columns that is zero.
    """
    count = matrix.shape[1]
    scaled = matrix / nonzero(np.abs(matrix).max(axis=1, initial=0.0))[:, None]
    rotated, independent, inverse = echelon(compress(scaled), count, tolerance=tolerance)
    others = np.delete(np.arange(count), independent)
    return (
        independent,
        others,
        null_vectors(rotated[: len(independent)], independent, others, inverse),
    )


def null_vectors(columns: Array, independent: Array, aliased: Array, inverse: Array) -> Array:
    """For each aliased column of an echelon form, its zero combination with earlier ones."""
    lengths, weights = norms(columns), -inverse @ columns[:, aliased]
    weights[np.abs(weights) * lengths[independent, None] < 1e-10 * lengths[aliased]] = 0.0
    null = np.zeros((columns.shape[1], len(aliased)))
    null[independent], null[aliased, np.arange(len(aliased))] = weights, 1.0
    return null


def _step_over_dependent(
    triangle: Array, floors: Array, inherited: Array | None = None
) -> tuple[Array, Array]:
    """With ``inherited``, a pivot must also exceed the noise of the columns that explain it."""
    matrix = np.array(triangle, order="C")
    independent: list[int] = []
    pivots = np.zeros((0, 0) if inherited is None else (len(matrix),) * 2, order="F")
    for j, floor in enumerate(floors):
        top = len(independent)
        rest = matrix[top : j + 1, j]
        if not rest.any():
            continue
        pivot, tail, tau = (
            lapack.dlarfg(len(rest), rest[0], rest[1:].copy())
            if len(rest) > 1
            else (rest[0], (), 0)
        )
        rest[:] = 0.0
        if inherited is not None and abs(pivot) > floor:
            weights = back_substitute(pivots[:top, :top], matrix[:top, j])
            floor = inherited[j] + inherited[independent] @ np.abs(weights)
            pivots[:top, top], pivots[top, top] = matrix[:top, j], pivot
        if abs(pivot) > floor:
            rest[0] = pivot
            independent.append(j)
            if tau:
                reflector, later = np.append(1.0, tail), matrix[top : j + 1, j + 1 :]
                later -= np.outer(tau * reflector, reflector @ later)
    rank, count = len(independent), len(floors)
    result = np.zeros((rank + matrix.shape[1] - count, matrix.shape[1]), order="F")
    result[:rank] = matrix[:rank]
    result[rank:, count:] = triangularise(matrix[rank:, count:])
    return result, np.array(independent, dtype=np.intp)


def balancing(matrix: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns that bring all nonzero entries near 1.

    Equations among coefficients then look the same whatever the units, and however each was scaled.
    """
    used = matrix != 0
    logs, rows = np.log2(np.abs(np.where(used, matrix, 1.0))), np.zeros(len(matrix))
    per_row, per_column = nonzero(used.sum(axis=1)), nonzero(used.sum(axis=0))
    for _ in range(50):
        columns = -(logs.sum(axis=0) + rows @ used) / per_column
        rows, before = -(logs.sum(axis=1) + used @ columns) / per_row, rows
        if np.abs(rows - before).max(initial=0.0) < 0.05:
            break
    return np.exp2(np.rint(rows))[:, None], np.exp2(np.rint(columns))
