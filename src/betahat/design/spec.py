"""The design as plain data: its variables, its terms and their columns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.formula.variable_spec import VariableSpec
from betahat.lazy import lazy


@dataclass(eq=False)
class Variable:
    """One variable of a design: a factor, or some numeric columns.

    Attributes
    ----------
    spec : VariableSpec
    kind : str
        As in `Column`.
    levels : tuple or None
        None unless it is a factor.
    width : int
        How many numeric columns it gives.
    centre : float, or list of ``width`` floats
        A typical value, which the working columns may subtract.
    reads_other_rows : bool
        Whether a row's value depends on the other rows.
    """

    spec: VariableSpec
    kind: str
    levels: tuple[Any, ...] | None = None
    width: int = 1
    centre: Any = 0.0
    reads_other_rows: bool = False


@dataclass(frozen=True, eq=False)
class Subterm:
    """k columns that are each a product of numerics times a function of a cell of factors.

    Column j is product number ``product[j]`` times ``coding[j, cell]``. Products and cells are
    both counted with the first variable varying fastest.

    Attributes
    ----------
    numerics, factors : tuple of str
    sizes : tuple of int
        The number of levels of each factor.
    full : tuple of str
        The factors that are coded by an indicator per level rather than by contrasts.
    product : ndarray of int, (k,)
    coding : ndarray, (k, cells)
    start : int
        The first column's place in the design.
    """

    numerics: tuple[str, ...]
    factors: tuple[str, ...]
    sizes: tuple[int, ...]
    full: tuple[str, ...]
    product: Array
    coding: Array
    start: int

    @lazy
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.product))

    @lazy
    def plain(self) -> bool:
        """Whether the columns are those of one numeric variable."""
        return len(self.numerics) == 1 and not self.factors

    def cells(self, codes: dict[str, Array], rows: slice | Array = slice(None)) -> Array:
        return cell_numbers([codes[name][rows] for name in self.factors], self.sizes)


def cell_numbers(codes: list[Array], sizes: tuple[int, ...]) -> Array:
    """The cell of each row, counted with the first factor varying fastest."""
    cells = codes[-1]
    for code, size in zip(codes[-2::-1], sizes[-2::-1]):
        cells = cells * size
        cells += code
    return cells


def cell_codes(factors: tuple[str, ...], sizes: tuple[int, ...], cells: Array) -> dict[str, Array]:
    """The inverse of `cell_numbers`."""
    return dict(zip(factors, np.unravel_index(cells, sizes, order="F"))) if factors else {}


@dataclass(frozen=True, eq=False)
class Term:
    """One term of the formula.

    Attributes
    ----------
    variables : tuple of str
        The intercept has none.
    subterms : tuple of Subterm
    """

    variables: tuple[str, ...]
    subterms: tuple[Subterm, ...]

    @property
    def name(self) -> str:
        return ":".join(self.variables) or "Intercept"

    @lazy
    def columns(self) -> Array:
        spans = [np.arange(part.columns.start, part.columns.stop) for part in self.subterms]
        return np.concatenate(spans) if spans else np.empty(0, dtype=np.intp)

    def contains(self, other: "Term") -> bool:
        return set(other.variables) < set(self.variables)


@dataclass(frozen=True, eq=False)
class Layout:
    """The map from terms to columns. It depends on levels, not on other values.

    Attributes
    ----------
    terms : tuple of Term
        In R's order.
    names : tuple of str, (p,)
    memo : dict
        What `design.centering` has worked out about it.
    constant_absorbed : bool
        Whether absorbed factors supply the constant, which then has no column.
    """

    terms: tuple[Term, ...]
    names: tuple[str, ...]
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)
    constant_absorbed: bool = False

    @lazy
    def subterms(self) -> tuple[Subterm, ...]:
        return tuple(part for term in self.terms for part in term.subterms)

    @lazy
    def subterms_by_numerics(self) -> dict[frozenset[str], list[Subterm]]:
        found: dict[frozenset[str], list[Subterm]] = {}
        for part in self.subterms:
            found.setdefault(frozenset(part.numerics), []).append(part)
        return found

    @lazy
    def factors(self) -> dict[str, int]:
        """The number of levels of each factor."""
        return {
            name: size for part in self.subterms for name, size in zip(part.factors, part.sizes)
        }

    @lazy
    def has_products(self) -> bool:
        """Whether a numeric variable is multiplied by anything."""
        return any(part.numerics and not part.plain for part in self.subterms)

    @lazy
    def predictors(self) -> tuple[Term, ...]:
        """The terms but the intercept."""
        return tuple(term for term in self.terms if term.variables)

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and not self.terms[0].variables

    @lazy
    def _index(self) -> "pd.Index[str]":
        return pd.Index(self.names)

    def index(self) -> "pd.Index[str]":
        return self._index.view()  # users may rename what they are given

    def restricted_to(self, terms: list[Term]) -> "Layout":
        """The layout of some of the terms, coded as they are here."""
        names: list[str] = []
        moved = []
        for term in terms:
            parts = []
            for part in term.subterms:
                parts.append(replace(part, start=len(names)))
                names += self.names[part.columns]
            moved.append(Term(term.variables, tuple(parts)))
        return Layout(tuple(moved), tuple(names), constant_absorbed=self.constant_absorbed)


@dataclass(eq=False)
class Design:
    """All that is needed to encode rows, old or new.

    Attributes
    ----------
    formula : str
    responses, offsets : tuple of str
    variables : dict of Variable
    layout : Layout
    centred_subterms : frozenset of int
        The first column of each subterm whose numerics are centred in the working columns.
    kinds : dict of str
        The kind of each column of the data that was read as it stands.
    dtypes : dict of dict
        What else of a column's dtype gives its values their meaning.
    """

    formula: str
    responses: tuple[str, ...]
    offsets: tuple[str, ...]
    variables: dict[str, Variable]
    layout: Layout
    centred_subterms: frozenset[int]
    kinds: dict[str, str]
    dtypes: dict[str, dict[str, Any]]

    @lazy
    def width(self) -> int:
        return len(self.layout.names)

    @property
    def inputs(self) -> dict[str, Variable]:
        """The variables that a prediction needs."""
        names = [*(name for term in self.layout.terms for name in term.variables), *self.offsets]
        return {name: self.variables[name] for name in names}

    def levels(self, name: str) -> tuple[Any, ...]:
        return self.variables[name].levels or ()
