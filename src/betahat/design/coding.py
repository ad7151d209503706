"""Patsy's choice of contrasts for each term, as a `Layout`.

Patsy is shown stand-ins that have each variable's levels or width, and no rows.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import patsy
import patsy.builtins

from betahat import limits
from betahat.design.spec import Layout, Subterm, Term
from betahat.errors import FormulaError, LimitError, listing

Terms = tuple[tuple[str, ...], ...]
_LEVELS_WORTH_CACHING = 300


class Outline(NamedTuple):
    """What coding depends on."""

    name: str
    width: int
    levels: tuple[Any, ...] | None
    contrast: Any


def lay_out(terms: Terms, outlines: tuple[Outline, ...]) -> Layout:
    sizes = [len(outline.levels) for outline in outlines if outline.levels is not None]
    if math.prod(sizes) > _LEVELS_WORTH_CACHING or any(o.contrast is not None for o in outlines):
        return _lay_out(terms, outlines)
    # 1, 1.0 and True are equal keys, but they name columns differently.
    return _cached(terms, outlines, repr([outline.levels for outline in outlines]) if sizes else "")


@lru_cache(maxsize=64)
def _cached(terms: Terms, outlines: tuple[Outline, ...], spelling: str) -> Layout:
    return _lay_out(terms, outlines)


class _StandIn:
    """Follows patsy's protocol for factors."""

    origin = None

    def __init__(self, outline: Outline) -> None:
        self.outline = outline

    def name(self) -> str:
        return self.outline.name

    def __repr__(self) -> str:
        return self.outline.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.outline.levels is None:
            return np.zeros((1, self.outline.width))
        return patsy.builtins.C([], self.outline.contrast, self.outline.levels)


def _lay_out(terms: Terms, outlines: tuple[Outline, ...]) -> Layout:
    by_name = {outline.name: outline for outline in outlines}
    require_room(terms, by_name)
    if all(outline.levels is None and outline.width == 1 for outline in outlines):
        return _numeric_layout(terms)
    stand_ins = {name: _StandIn(outline) for name, outline in by_name.items()}
    listed = [patsy.Term([stand_ins[name] for name in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([listed], lambda: [{}], patsy.EvalEnvironment([]))
    except (
        patsy.PatsyError,
        AssertionError,
        AttributeError,
        IndexError,
        TypeError,
        ValueError,
    ) as error:
        chosen = [
            f"{o.name}, which has {len(o.levels or ())} levels here ({listing(o.levels or ())})"
            for o in outlines
            if o.contrast is not None
        ]
        cause = getattr(error, "message", None) or str(error) or "two columns would get one name"
        raise FormulaError(
            f"The factors cannot be coded: {cause}. Check "
            f"{'the contrast of ' + '; '.join(chosen) if chosen else 'their levels'}."
        ) from error
    names: list[str] = []
    laid = []
    all_names, spans = info.column_names, info.term_slices
    for variables, term in zip(terms, listed):
        parts, start = [], len(names)
        for subterm in info.term_codings[term]:
            parts.append(_subterm(subterm, start))
            start += subterm.num_columns
        names += all_names[spans[term]]
        laid.append(Term(variables, tuple(parts)))
    _require_columns(len(names), by_name)
    return Layout(tuple(laid), tuple(names))


def _numeric_layout(terms: Terms) -> Layout:
    """With only single numeric columns there is no coding to decide: a term is a column."""
    product, coding = np.zeros(1, dtype=np.intp), np.ones((1, 1))
    laid = tuple(
        Term(term, (Subterm(term, (), (), (), product, coding, start),))
        for start, term in enumerate(terms)
    )
    return Layout(laid, tuple(term.name for term in laid))


def _subterm(info: Any, start: int) -> Subterm:
    numerics, factors, sizes, full = [], [], [], []
    product, coding, products = np.zeros(1, dtype=np.intp), np.ones((1, 1)), 1
    for stand_in in info.factors:
        name, width, levels, _ = stand_in.outline
        if levels is None:
            numerics.append(name)
            product = np.add.outer(products * np.arange(width), product).ravel()
            coding, products = np.tile(coding, (width, 1)), products * width
            continue
        matrix = np.asarray(info.contrast_matrices[stand_in].matrix, dtype=float)
        if not np.isfinite(matrix).all():
            raise FormulaError(f"The contrast of {name} must hold finite numbers.")
        factors.append(name)
        sizes.append(len(levels))
        full += [name] * (matrix.shape[1] >= len(levels))
        product, coding = np.tile(product, matrix.shape[1]), np.kron(matrix.T, coding)
    return Subterm(
        tuple(numerics),
        tuple(factors),
        tuple(sizes),
        tuple(full),
        product,
        np.ascontiguousarray(coding),
        start,
    )


def require_room(terms: Terms, outlines: Mapping[str, Outline]) -> None:
    """Refuse a design that is sure to be too wide, before patsy builds its contrasts."""
    total = widest = 0
    for term in terms:
        sizes = [len(levels) for name in term if (levels := outlines[name].levels) is not None]
        if len(sizes) > limits.FACTORS_IN_A_TERM:
            raise LimitError(
                f"The term {':'.join(term)} crosses {len(sizes)} factors; the limit is "
                f"{limits.FACTORS_IN_A_TERM}. Use low-order interactions, as in (a + b + c)^2."
            )
        width = math.prod(outlines[name].width for name in term)
        total += width * math.prod(size - 1 for size in sizes)
        widest = max(widest, width * math.prod(sizes))
    _require_columns(max(total, widest), outlines)


def _require_columns(count: int, outlines: Mapping[str, Outline]) -> None:
    if count > limits.DESIGN_COLUMNS:
        largest = sorted(outlines.values(), key=lambda o: len(o.levels or ()), reverse=True)[:3]
        causes = [f"{o.name!r} has {len(o.levels):,} levels" for o in largest if o.levels]
        raise LimitError(
            f"The design would have {count:,} columns or more; the limit is "
            f"{limits.DESIGN_COLUMNS:,}. "
            + (f"{', '.join(causes)}. If one is an ID, leave it out; " if causes else "")
            + f"{'otherwise use' if causes else 'Use'} fewer terms or levels."
        )
