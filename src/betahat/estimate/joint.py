"""The joint R factor of a design and several responses, for what relates the responses."""

from dataclasses import dataclass

import numpy as np

from betahat.arrays import Array, norm, norms
from betahat.design.centering import centering_of
from betahat.design.spec import Design
from betahat.estimate.r_factor import RFactor, with_constant
from betahat.estimate.solution import is_rounding
from betahat.solvers.centering import Centering
from betahat.solvers.rank import echelon


@dataclass(frozen=True, eq=False)
class JointRFactor:
    """One rotation of the rows, applied to the design and to each of m responses.

    Attributes
    ----------
    r_factors : list of RFactor, (m,)
        They share their rows, so their responses' effects and residuals can be multiplied.
    """

    r_factors: list[RFactor]

    @classmethod
    def of(cls, design: Design, triangle: Array) -> "JointRFactor":
        """From the triangle of a `Reduction`."""
        width, triangle = design.width, with_constant(design, triangle)
        centering = centering_of(design)
        lengths = norms(centering.inverse.after(triangle[:, :width]))
        matrix, independent, _ = echelon(triangle, width, lengths)
        r_factors = []
        for place in range(len(design.responses)):
            own = [*range(width), width + place]
            narrowed = Centering(centering.parents, centering.loadings[:, own])
            r_factors.append(RFactor(matrix[:, [*own, -1]], independent, narrowed))
        return cls(r_factors)

    @property
    def residual_root(self) -> Array:
        """E, with m columns, such that E'E holds the residuals' cross-products.

        The column of a response that is fitted exactly is zero.
        """
        return np.column_stack([_residual(r_factor) for r_factor in self.r_factors])


def _residual(r_factor: RFactor) -> Array:
    working, residual = np.zeros(r_factor.width), r_factor.response[r_factor.rank :]
    working[r_factor.independent] = r_factor.inverse @ r_factor.response[: r_factor.rank]
    return np.zeros_like(residual) if is_rounding(r_factor, working, norm(residual)) else residual
