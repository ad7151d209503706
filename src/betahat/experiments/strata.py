"""The analysis of variance in error strata, as R's ``aov`` with ``Error()``.

Let P[s] project on the indicators of the first s error terms. Stratum s is the range of
P[s] - P[s - 1], and ``Within`` is what the last term leaves. The design and the response are
projected into each stratum and reduced to a triangle there, which gives a Type 1 table. The
first row of the first triangle belongs to the intercept, which has a stratum to itself.
"""

from dataclasses import dataclass

import numpy as np

from betahat.arrays import EPS, Array, norms
from betahat.design.rows import Rows
from betahat.design.spec import Term
from betahat.estimate.model import Model
from betahat.estimate.solution import is_rounding
from betahat.experiments.batches import Batches, ErrorTerms
from betahat.lazy import lazy
from betahat.solvers import householder
from betahat.solvers.rank import echelon

# Projecting leaves no more than this share of a column in a stratum that it has no part in.
_STRAY = 1e-11


@dataclass(frozen=True, eq=False)
class Stratum:
    """One stratum, and the least-squares fit of p columns within it.

    Attributes
    ----------
    place : int
        Among the error terms, of which ``Within`` is the last.
    name : str
    columns : ndarray, (rank, p)
        The working columns, in an orthonormal basis of their span in this stratum.
    independent : ndarray of int, (rank,)
    effects : ndarray, (rank,)
        The response's sequential effect on each independent column.
    working : ndarray, (p,)
        The coefficients; zero for the other columns.
    cov_root_working : ndarray, (p, rank)
        The projected columns times this are orthonormal.
    resid_norm : float
    df_resid : int
    """

    place: int
    name: str
    columns: Array
    independent: Array
    effects: Array
    working: Array
    cov_root_working: Array
    resid_norm: float
    df_resid: int

    @property
    def sigma(self) -> float:
        """The root of the residual mean square."""
        return float(self.resid_norm / np.sqrt(self.df_resid or np.nan))

    def effects_of(self, term: Term) -> Array:
        return np.asarray(self.effects[np.isin(self.independent, term.columns)])


class Strata:
    """``model`` is the fit that ignores the strata. ``strata`` lists those that have df."""

    def __init__(self, model: Model, error_terms: ErrorTerms) -> None:
        self.model, self.error_terms = model, error_terms
        self.batches = Batches(model.design, self.rows, error_terms)
        self.partitions = self.batches.partitions
        triangles, dimensions, self.is_orthogonal = self._reduce()
        # The intercept's stratum, in the form of `Stratum.columns`.
        self.intercept_columns = triangles[0][: int(model.design.layout.has_intercept), :-1].copy()
        triangles[0][: len(self.intercept_columns)] = 0.0
        dimensions[0] -= len(self.intercept_columns)
        self.strata = [
            self._fit(place, triangles[place], int(dimensions[place]))
            for place in np.flatnonzero(dimensions).tolist()
        ]

    @property
    def rows(self) -> Rows:
        return self.model.rows("An error stratum")

    def _reduce(self) -> tuple[list[Array], Array, bool]:
        """The triangle and the dimension of each stratum, and whether the terms are orthogonal."""
        count, width = len(self.partitions), self.model.design.width + 1
        triangles = [np.zeros((width, width), order="F") for _ in range(count)]
        dimensions, is_orthogonal = np.zeros(count, dtype=int), True
        for batch in self.batches.condensed():
            triangles = list(map(householder.merge, triangles, batch.triangles()))
            dimensions += batch.dimensions
            is_orthogonal &= all(span.is_orthogonal for span in batch.spans)
        return triangles, dimensions, is_orthogonal

    def _fit(self, place: int, triangle: Array, dimension: int) -> Stratum:
        overall, width = self.model.r_factor, self.model.design.width
        noise = _STRAY * overall.lengths[:-1] + EPS * overall.original_lengths[:-1]
        triangle[:, np.flatnonzero(norms(triangle[:, :width]) <= noise)] = 0.0
        matrix, independent, inverse = echelon(triangle, width, noise / EPS)
        rank = len(independent)
        original = overall.centering.inverse.after(matrix)
        effects = householder.triangularise(original[:, np.append(independent, width)])[:-1, -1]
        cov_root = np.zeros((width, rank))
        cov_root[independent] = inverse
        working, resid_norm = cov_root @ matrix[:rank, -1], abs(float(matrix[rank, -1]))
        if rank == dimension or is_rounding(overall, working, resid_norm):
            resid_norm = 0.0
        return Stratum(
            place,
            self.partitions[place].name,
            matrix[:rank, :-1],
            independent,
            effects,
            working,
            cov_root,
            resid_norm,
            dimension - rank,
        )

    @lazy
    def shared_terms(self) -> list[Term]:
        """The terms that are estimated anew in a second stratum."""
        ranks = len(self.intercept_columns) + sum(len(own.effects) for own in self.strata)
        if ranks <= self.model.solution.rank:
            return []  # a term may still be split, each of its df in one stratum
        terms = self.model.design.layout.predictors
        return [t for t in terms if sum(len(own.effects_of(t)) > 0 for own in self.strata) > 1]

    @lazy
    def imbalance(self) -> str | None:
        """How the layout is unbalanced, if it is."""
        for stratum in self.strata:
            sizes = self.partitions[stratum.place].sizes
            if sizes.min() < sizes.max():
                return f"the groups of {stratum.name} have from {sizes.min()} to {sizes.max()} rows"
        if not self.is_orthogonal:
            return "the error terms are not fully crossed"
        factors = self.model.design.layout.factors
        for term in self.shared_terms:
            if all(name in factors for name in term.variables):
                return f"the levels of {term.name} are not spread evenly over the error terms"
        return None

    @lazy
    def lowest(self) -> Stratum | None:
        """The last stratum that has residual df."""
        return next((own for own in reversed(self.strata) if own.df_resid), None)

    def residuals(self) -> Array:
        """Each row's residual in the lowest stratum."""
        residuals, stratum = np.zeros(self.rows.size), self.lowest
        if stratum is not None and stratum.resid_norm:
            for batch in self.batches.of_all_rows():
                left = batch.columns @ np.append(-stratum.working, 1.0)
                residuals[batch.members] = list(batch.in_strata(left))[stratum.place]
            if len(self.intercept_columns):
                residuals -= residuals.mean()
        return residuals
