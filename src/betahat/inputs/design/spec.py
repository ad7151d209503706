"""The design as plain data: its variables, its terms and their columns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from betahat.inputs.formula.variables import VariableSpec
from betahat.lazy import lazy
from betahat.numerics.arrays import Array


@dataclass(eq=False)
class Variable:
    """One variable of a design: a factor, or some numeric columns."""

    spec: VariableSpec
    kind: str  # as in `Column`
    levels: tuple[Any, ...] | None = None  # None unless it is a factor
    width: int = 1  # how many numeric columns it gives
    center: Any = 0.0  # a typical value, which the working columns may subtract
    reads_other_rows: bool = False  # whether a row's value depends on the other rows


@dataclass(frozen=True, eq=False)
class Subterm:
    """k columns that are each a product of numerics times a function of a cell of factors.

    Column j is product number ``product[j]`` times ``coding[j, cell]``. Products and cells are
    both counted with the first variable varying fastest.
    """

    numerics: tuple[str, ...]
    factors: tuple[str, ...]
    sizes: tuple[int, ...]  # the number of levels of each factor
    # The factors that are coded by an indicator per level rather than by contrasts.
    full: tuple[str, ...]
    product: Array  # (k,)
    coding: Array  # (k, cells)
    start: int  # the first column's place in the design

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
    """One term of the formula."""

    variables: tuple[str, ...]  # the intercept has none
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
    """The map from terms to columns. It depends on levels, not on other values."""

    terms: tuple[Term, ...]  # in R's order
    names: tuple[str, ...]  # (p,)
    # What `design.centering` has worked out about it.
    memo: dict[Any, Any] = field(default_factory=dict, repr=False)
    # Whether absorbed factors supply the constant, which then has no column.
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
    """All that is needed to encode rows, old or new."""

    formula: str
    responses: tuple[str, ...]
    offsets: tuple[str, ...]
    variables: dict[str, Variable]
    layout: Layout
    # The first column of each subterm whose numerics are centred in the working columns.
    centered_subterms: frozenset[int]
    kinds: dict[str, str]  # the kind of each column of the data that was read as it stands
    # What else of a column's dtype gives its values their meaning.
    dtypes: dict[str, dict[str, Any]]
    # Those of further right sides, such as instruments. `variables` has their variables too.
    others: "tuple[Design, ...]" = ()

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
