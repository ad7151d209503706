"""The models that some of a fit's terms make, measured on its R factor alone.

A set of terms is a boolean mask over the layout's terms, the intercept included.
"""

from typing import Any, NamedTuple

import numpy as np

from betahat.arrays import EPS, Array, norms, power_of_two
from betahat.estimate.model import Model
from betahat.estimate.solution import ROUNDINGS
from betahat.selection import hierarchy
from betahat.solvers.householder import triangularise
from betahat.solvers.rank import echelon


class Columns(NamedTuple):
    """The design's columns and then the response, each scaled to a length near 1.

    Attributes
    ----------
    matrix : ndarray, (rows of the R factor, p + 1)
    lengths : ndarray, (p + 1,)
    uncentred_lengths : ndarray, (p + 1,)
        As the data were stored, on the same scale.
    unit : float
        The response's scale.
    """

    matrix: Array
    lengths: Array
    uncentred_lengths: Array
    unit: float


class Trial(NamedTuple):
    """One set of terms, solved.

    Attributes
    ----------
    terms : ndarray of bool, (terms,)
    columns : Columns
    inside, others : ndarray of int, (k,) and (m,)
        The terms' columns, and further ones that are carried along.
    matrix : ndarray, (at least rank + 1, k + m + 1)
        Those and the response, rotated so that the first ``rank`` rows span the model.
    independent : ndarray of int, (rank,)
        The places among ``inside`` that are not aliased.
    inverse : ndarray, (rank, rank)
        Of the independent columns in the first rows.
    resid_norm : float
        The root of the residual sum of squares, in the data's units.
    rounding : float
        A ``resid_norm`` that is no more than this is set to zero.
    """

    terms: Array
    columns: Columns
    inside: Array
    others: Array
    matrix: Array
    independent: Array
    inverse: Array
    resid_norm: float
    rounding: float

    @property
    def rank(self) -> int:
        return len(self.independent)


class Space:
    """``required`` marks the terms that every model holds.

    A working column is centred by other columns, so it stands for its term only beside those.
    Mostly they belong to its prerequisites. The other terms that centre some column are
    ``anchors``, such as a in ``0 + a + x``. While one is out, those columns are taken uncentred.
    """

    def __init__(self, model: Model, keep: Any) -> None:
        layout, r_factor = model.design.layout, model.r_factor
        self.model, self.terms = model, layout.terms
        self.needs = hierarchy.prerequisites(layout)
        self.required = hierarchy.with_prerequisites(
            self.needs, hierarchy.read_keep(model.design, keep)
        )
        self.widths = np.array([len(term.columns) for term in self.terms], dtype=np.intp)
        self.owners = np.repeat(np.arange(len(self.terms)), self.widths)
        self._leaning: dict[int, Array] = {}
        for parent, loadings in zip(
            self.owners[r_factor.centering.parents], r_factor.centering.loadings
        ):
            assured = np.append(self.needs[self.owners, parent] | (self.owners == parent), False)
            if not self.required[parent] and (leaning := (loadings != 0) & ~assured).any():
                self._leaning[int(parent)] = self._leaning.get(parent, False) | leaning
        self.anchors = list(self._leaning)
        self._columns: dict[tuple[int, ...], Columns] = {}

    def names(self, terms: Array) -> tuple[str, ...]:
        """Without the intercept."""
        return tuple(t.name for t, inside in zip(self.terms, terms) if inside and t.variables)

    def may_enter(self, terms: Array) -> Array:
        return np.flatnonzero(~terms & ~(self.needs & ~terms).any(axis=1))

    def may_leave(self, terms: Array) -> Array:
        return np.flatnonzero(terms & ~self.required & ~self.needs[terms].any(axis=0))

    def columns(self, terms: Array) -> Columns:
        """The columns as they serve any model with the same anchors as this one."""
        absent = tuple(anchor for anchor in self.anchors if not terms[anchor])
        if absent not in self._columns:
            r_factor = self.model.r_factor
            matrix = r_factor.matrix[:, :-1]
            for anchor in absent:
                matrix = np.where(self._leaning[anchor], r_factor.original, matrix)
            lengths = norms(matrix)
            scales = power_of_two(lengths)
            self._columns[absent] = Columns(
                np.asfortranarray(matrix / scales),
                lengths / scales,
                r_factor.original_lengths / scales,
                float(scales[-1]),
            )
        return self._columns[absent]

    def solve(self, terms: Array, others: Array | None = None) -> Trial:
        """Factorise afresh, into echelon form. The columns ``others`` are carried along.

        The columns stand in the formula's order, so the rank is decided as a fit would decide it.
        """
        columns, inside = self.columns(terms), np.flatnonzero(terms[self.owners])
        others = inside[:0] if others is None else others
        order = np.concatenate([inside, others, [-1]])
        triangle = triangularise(columns.matrix[:, order], overwrite=True)
        matrix, independent, inverse = echelon(
            triangle, len(inside), columns.uncentred_lengths[inside]
        )
        effects, rest = matrix[: len(independent), -1], matrix[len(independent) :, -1]
        arithmetic = columns.lengths[-1] + columns.lengths[inside[independent]] @ np.abs(
            inverse @ effects
        )
        rounding = (
            float(EPS * (ROUNDINGS * arithmetic + columns.uncentred_lengths[-1])) * columns.unit
        )
        resid_norm = float(np.sqrt(rest @ rest)) * columns.unit
        if resid_norm <= rounding or len(independent) >= self.model.totals.nobs:
            resid_norm = 0.0
        return Trial(
            terms, columns, inside, others, matrix, independent, inverse, resid_norm, rounding
        )


def toggled(terms: Array, term: int) -> Array:
    """The set with one term put in or taken out."""
    changed = terms.copy()
    changed[term] = not changed[term]
    return changed
