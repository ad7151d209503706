"""The small R factor that stands for all the rows."""

from dataclasses import dataclass

import numpy as np

from betahat.arrays import Array, norm, norms
from betahat.design import centering
from betahat.design.spec import Design
from betahat.lazy import lazy
from betahat.solvers.centering import Centering
from betahat.solvers.householder import compress, invert
from betahat.solvers.rank import echelon, null_vectors


@dataclass(eq=False)
class RFactor:
    """The R of a QR factorisation of the p working columns, the response and the constant.

    It is in echelon form: the independent columns are an upper triangle in the first ``rank``
    rows, and each aliased column is exactly a combination of earlier ones.

    Attributes
    ----------
    matrix : ndarray, (rank + 2, p + 2)
    independent : ndarray of int, (rank,)
    centering : Centering
        From the user's columns to the working ones.
    unabsorbed_lengths : tuple of ndarray, (p + 1,), and float; or None
        Where factors were absorbed, `lengths` and `uncentred_length` before that.
    """

    matrix: Array
    independent: Array
    centering: Centering
    unabsorbed_lengths: tuple[Array, float] | None = None

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1]) - 2

    @property
    def rank(self) -> int:
        return len(self.independent)

    @property
    def columns(self) -> Array:
        """The working columns, in the orthonormal basis of their span."""
        return self.matrix[: self.rank, :-2]

    @property
    def response(self) -> Array:
        """The working response: its effects on the independent columns, then its residual."""
        return self.matrix[:, -2]

    @property
    def ones(self) -> Array:
        return self.matrix[:, -1]

    @lazy
    def aliased(self) -> Array:
        return (
            np.delete(np.arange(self.width), self.independent)
            if self.rank < self.width
            else self.independent[:0]
        )

    @lazy
    def inverse(self) -> Array:
        """The inverse of the independent columns' triangle."""
        return invert(self.triangle)

    @lazy
    def original(self) -> Array:
        """The columns and the response as the user means them, without their centring."""
        return self.centering.inverse.after(self.matrix[:, :-1])

    @lazy
    def lengths(self) -> Array:
        """Of the working columns and the working response."""
        return norms(self.matrix[:, :-1])

    @lazy
    def original_lengths(self) -> Array:
        return norms(self.original)

    @property
    def uncentred_length(self) -> float:
        """The root of the response's sum of squares about zero."""
        return float(self.original_lengths[-1])

    @property
    def rounding_lengths(self) -> tuple[Array, float]:
        """The `lengths` and `uncentred_length` that set the residuals' rounding."""
        return self.unabsorbed_lengths or (self.lengths, self.uncentred_length)

    @lazy
    def triangle(self) -> Array:
        """The independent columns."""
        return self.columns if self.rank == self.width else self.columns[:, self.independent]

    @lazy
    def null(self) -> Array:
        """For each aliased column, working coefficients whose fitted values are all zero."""
        if self.rank == self.width:
            return np.empty((self.width, 0))
        return null_vectors(self.columns, self.independent, self.aliased, self.inverse)

    @lazy
    def inflations(self) -> Array:
        """What collinearity multiplies each independent working coefficient's error by."""
        return np.asarray(norms(self.inverse, axis=1) * self.lengths[self.independent])

    @lazy
    def inflation(self) -> float:
        return max([1.0, *self.inflations.tolist()])

    def spans_constant(self, directions: Array | None = None) -> bool:
        """Whether the constant lies in the span of the columns, or of orthonormal directions."""
        outside = self.ones[self.rank :]
        if directions is not None:
            inside = self.ones[: self.rank]
            outside = np.append(outside, inside - directions @ (directions.T @ inside))
        return not outside.any() or norm(outside) <= 1e-12 * norm(self.ones)

    def centred(self, columns: Array) -> Array:
        """Columns of this R factor less their weighted means."""
        unit = self.ones / norm(self.ones)
        return np.asarray(columns - np.multiply.outer(unit, unit @ columns))

    def select(self, columns: Array, centering: Centering) -> "RFactor":
        """The R factor of some of the columns, centred by ``centering`` in place of this one's."""
        chosen = np.append(columns, self.width)
        parents = np.union1d(self.centering.parents, chosen[centering.parents])
        change = np.zeros((len(parents), len(chosen)))
        change[np.searchsorted(parents, chosen[centering.parents])] = centering.loadings
        change[np.searchsorted(parents, self.centering.parents)] -= self.centering.loadings[
            :, chosen
        ]
        moved = self.matrix[:, chosen] + self.original[:, parents] @ change
        return decide_rank(compress(np.column_stack([moved, self.ones])), centering)


def with_constant(design: Design, triangle: Array) -> Array:
    """A design's triangle, with the constant as its last column if it is not that already."""
    found = centering.constant(design.layout)
    if found is None:
        return triangle
    matrix = np.zeros((len(triangle) + 1, triangle.shape[1] + 1), order="F")
    matrix[:-1, :-1] = triangle
    matrix[:-1, -1:] = triangle.take(found[0], axis=1).dot(found[1])
    return matrix


def decide_rank(triangle: Array, centering: Centering) -> RFactor:
    """The R factor of a triangle whose columns end with the response and the constant."""
    width = triangle.shape[1] - 2
    r_factor = RFactor(triangle, np.arange(width), centering)
    uncentred, centred = r_factor.original_lengths[:-1], r_factor.lengths[:-1]
    matrix, independent, inverse = echelon(triangle, width, uncentred, lengths=centred)
    if matrix is not triangle:
        r_factor = RFactor(matrix, independent, centering)
    r_factor.inverse = inverse
    return r_factor
