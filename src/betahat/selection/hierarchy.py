"""Which terms a model must hold before it may hold another."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from betahat.arrays import Array
from betahat.design.spec import Design, Layout
from betahat.errors import BetahatError, suggestion
from betahat.formula.naming import find_variables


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
    layout, specs = design.layout, {n: own.spec for n, own in design.inputs.items()}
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
