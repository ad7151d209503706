"""Batches of nodes of the subset search, and the orthogonal steps from a node to its children.

A node has taken some terms and passed over others. It holds the triangle of what the taken terms
leave of the undecided columns and of the response. The next term to decide has the last columns
before the response. So the corner entry is the residual of a model with every undecided term,
which no subset below the node can beat, and the response's length is the node's own residual.

Nodes run along the last axis of each array, so that NumPy's inner loops are long.
"""

from typing import NamedTuple

import numpy as np

from betahat.arrays import Array

# Columns have lengths near 1. Less than this is aliased in any order; see solvers.rank.
NOTHING = 1e-13
_TINY = 1e-60


class Nodes(NamedTuple):
    """A batch of m nodes, each with u undecided columns.

    Attributes
    ----------
    triangles : ndarray, (u + 1, u + 1, m)
    taken : ndarray of bool, (terms, m)
    sizes : ndarray of int, (m,)
        How many terms are taken.
    ahead : ndarray, (u, m)
        No subset with just one more term has a residual sum of squares below the entry for that
        term's columns.
    """

    triangles: Array
    taken: Array
    sizes: Array
    ahead: Array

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
    own, carried = tails[1:] / tails[:-1], column[:-1] / (tails[1:] * tails[:-1])
    result = triangles[: left + 1, : left + 1].copy()
    result[:, left] = triangles[:-1, -1]
    sums = column[left] * result[left]
    for i in range(left - 1, -1, -1):
        row, below = result[i, i:], sums[i:]
        lost = carried[i] * below
        below += column[i] * row
        row *= own[i]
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
