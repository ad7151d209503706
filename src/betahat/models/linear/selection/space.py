"""The models that some of a fit's terms make, measured on its R factor alone.

A set of terms is a boolean mask over the layout's terms, the intercept included.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from betahat.analysis.sandwiches import with_covariance_of
from betahat.core.solution import ROUNDINGS
from betahat.errors import BetahatError, ModelError, suggestion
from betahat.inputs.design.spec import Design, Layout
from betahat.inputs.formula.binding import find_variables
from betahat.lazy import lazy
from betahat.models.linear.fitting import submodel
from betahat.models.linear.model import LinearModel, adjusted_rsquared
from betahat.numerics.arrays import EPS, Array, norms, power_of_two
from betahat.numerics.householder import triangularise
from betahat.numerics.rank import echelon


class Columns(NamedTuple):
    """The design's columns and then the response, each scaled to a length near 1."""

    matrix: Array  # (rows of the R factor, p + 1)
    lengths: Array  # (p + 1,)
    uncentered_lengths: Array  # (p + 1,): as the data were stored, on the same scale
    unit: float  # the response's scale


class Trial(NamedTuple):
    """One set of terms, solved."""

    terms: Array  # (terms,)
    columns: Columns
    # The terms' columns, and further ones that are carried along.
    inside: Array  # (k,) and (m,)
    others: Array  # (k,) and (m,)
    # Those and the response, rotated so that the first `rank` rows span the model.
    matrix: Array  # (at least rank + 1, k + m + 1)
    independent: Array  # (rank,): the places among `inside` that are not aliased
    inverse: Array  # (rank, rank): of the independent columns in the first rows
    resid_norm: float  # the root of the residual sum of squares, in the data's units
    rounding: float  # a `resid_norm` that is no more than this is set to zero

    @property
    def rank(self) -> int:
        return len(self.independent)


class Space:
    """``required`` marks the terms that every model holds.

    A working column is centred by other columns, so it stands for its term only beside those.
    Mostly they belong to its prerequisites. The other terms that centre some column are
    ``anchors``, such as a in ``0 + a + x``. While one is out, those columns are taken uncentred.
    """

    def __init__(self, model: LinearModel, keep: Any) -> None:
        layout, r_factor = model.design.layout, model.r_factor
        self.model, self.terms = model, layout.terms
        self.needs = prerequisites(layout)
        self.required = with_prerequisites(self.needs, read_keep(model.design, keep))
        self.widths = np.array([len(term.columns) for term in self.terms], dtype=np.intp)
        self.owners = np.repeat(np.arange(len(self.terms)), self.widths)
        self._leaning: dict[int, Array] = {}
        for parent, multiples in zip(
            self.owners[r_factor.centering.parents], r_factor.centering.multiples
        ):
            assured = np.append(self.needs[self.owners, parent] | (self.owners == parent), False)
            if not self.required[parent] and (leaning := (multiples != 0) & ~assured).any():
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
            triangle, len(inside), columns.uncentered_lengths[inside]
        )
        effects, rest = matrix[: len(independent), -1], matrix[len(independent) :, -1]
        arithmetic = columns.lengths[-1] + columns.lengths[inside[independent]] @ np.abs(
            inverse @ effects
        )
        rounding = (
            float(EPS * (ROUNDINGS * arithmetic + columns.uncentered_lengths[-1])) * columns.unit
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


# Which terms a model must hold before it may hold another.


def prerequisites(layout: Layout) -> Array:
    """``needs[t, s]`` says that term t needs the earlier term s, directly or not.

    A term needs the terms that it contains, and those that its coding leans on. Among terms with
    the same numerics, the first to hold a set of factors codes that set, and later ones leave it
    out: in ``0 + a + b`` the empty set goes to a, so b has a column fewer than it would alone.
    """
    terms = layout.terms
    needs = np.zeros((len(terms),) * 2, dtype=bool)
    places = {frozenset(term.variables): place for place, term in enumerate(terms)}
    interactions: list[tuple[int, frozenset[str]]] = []
    coded_by: dict[frozenset[str], int] = {}
    for variables, place in places.items():
        parts = [frozenset(), *(frozenset([name]) for name in variables)]
        direct = {places[part] for part in parts if part in places}
        direct.update(other for other, names in interactions if names < variables)
        factors = [name for name in variables if name in layout.factors]
        numerics = variables.difference(factors)
        for count in range(len(factors) + 1):
            for some in combinations(factors, count):
                direct.add(coded_by.setdefault(numerics.union(some), place))
        earlier = list(direct - {place})
        needs[place] = needs[earlier].any(axis=0)
        needs[place, earlier] = True
        if len(variables) > 1:
            interactions.append((place, variables))
    return needs


def with_prerequisites(needs: Array, terms: Array) -> Array:
    return np.asarray(terms | needs[terms].any(axis=0))


def read_keep(design: Design, keep: Any) -> Array:
    """Marks the terms that ``keep`` names, and the intercept."""
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    kept = np.array([not term.variables for term in design.layout.terms], dtype=bool)
    for name in () if keep is None else names:
        if not isinstance(name, str):
            raise BetahatError(f"keep takes the names of terms, as in fit.terms; it has {name!r}.")
        kept[_find(design, name)] = True
    return kept


def _find(design: Design, name: str) -> int:
    layout, specs = design.layout, {n: variable.spec for n, variable in design.inputs.items()}
    known = [term.name for term in layout.terms]
    if name in known:
        return known.index(name)
    for spelling in (name, f"`{name}`"):
        written = find_variables(spelling, specs)
        for place, term in enumerate(layout.terms):
            if written and set(written) == set(term.variables):
                return place
    if name in layout.names:
        owner = next(term for term in layout.terms if layout.names.index(name) in term.columns)
        raise BetahatError(
            f"keep names the coefficient {name!r}, but terms move whole. Keep {owner.name!r}."
        )
    advice = suggestion(name, [term.name for term in layout.predictors])
    raise BetahatError(f"keep names {name!r}, which is not a term of the fit. {advice}")


# The model of the terms that a search chose.


OPTIMISTIC = (
    "The terms were chosen on these same data, so the p-values, intervals and R-squared are "
    "optimistic."
)


def narrowed(model: LinearModel, terms: Array) -> LinearModel:
    """With the classical covariance, and without reading the rows."""
    if terms.all():  # its coefficients may have been refined beyond what the R factor gives
        notes = tuple(dict.fromkeys([*model.notes, OPTIMISTIC]))
        return replace(model, covariance=None, notes=notes, steps=None)
    chosen = [term for term, inside in zip(model.design.layout.terms, terms) if inside]
    return submodel(model, chosen, OPTIMISTIC)


def chosen_model(model: LinearModel, terms: Array) -> LinearModel:
    """With the same kind of covariance as the model that was searched."""
    require_rows_if_robust(model)
    return with_covariance_of(narrowed(model, terms), model)


def require_rows_if_robust(model: LinearModel) -> None:
    if model.covariance is not None and model.sample is None:
        raise ModelError(
            "The chosen fit's robust covariance needs the rows, which this saved model does not "
            "hold. Select from fit.fit(cov_type='nonrobust'), or fit it again on the data."
        )


def robust_note(model: LinearModel) -> str | None:
    if model.covariance is None:
        return None
    return "The search used classical sums of squares, not the fit's robust covariance."


# A trial's statistics, as its `LinearModel` would give them. Building one costs more than a step.


PERFECT = "Where the fit is perfect the likelihood is undefined, so AIC and BIC are NaN."


class Measures:
    def __init__(self, full: LinearModel, trial: Trial) -> None:
        self.full, self.terms, self.rank = full, trial.terms, trial.rank
        # The full model's own residual may have been refined against the rows.
        self.resid_norm = full.solution.resid_norm if trial.terms.all() else trial.resid_norm
        self.nobs = full.totals.nobs
        self.df_resid = self.nobs - self.rank
        self.ssr = self.resid_norm * self.resid_norm

    def criterion(self, penalty: float) -> float:
        return self.full.totals.criterion(self.resid_norm, self.rank, penalty)

    @property
    def aic(self) -> float:
        return self.criterion(2.0)

    @property
    def bic(self) -> float:
        return self.criterion(math.log(self.nobs))

    @property
    def cp(self) -> float:
        """Mallows' Cp, on the full model's error variance."""
        relative = self.resid_norm / self.full.sigma if self.full.sigma > 0 else math.nan
        return relative * relative - (self.nobs - 2 * self.rank)

    @lazy
    def has_constant(self) -> bool:
        if self.full.design.layout.has_intercept:
            return True
        return self.full.has_constant and narrowed(self.full, self.terms).has_constant

    @property
    def rsquared(self) -> float:
        full = self.full
        total = full.centered_length if self.has_constant else full.r_factor.uncentered_length
        return max(1 - (self.resid_norm / total) ** 2, 0.0) if total else math.nan

    @property
    def rsquared_adj(self) -> float:
        return adjusted_rsquared(self.rsquared, self.rank - self.has_constant, self.df_resid)
