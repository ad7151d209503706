"""Each term's columns and their names, as a `Layout`. Patsy gives each factor's contrast matrix."""

import math
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from patsy import ContrastMatrix, PatsyError, Treatment
from patsy.contrasts import code_contrast_matrix

from betahat import limits
from betahat.errors import FormulaError, LimitError, listing
from betahat.inputs.design.spec import Layout, Subterm, Term

Terms = tuple[tuple[str, ...], ...]
_LEVELS_WORTH_CACHING = 300
_ABSORB = "If one is an ID, leave it out or absorb it, as in y ~ x | id; otherwise use fewer terms."


class Outline(NamedTuple):
    """What a variable's coding depends on."""

    name: str
    width: int  # how many numeric columns it gives
    levels: tuple[Any, ...] | None  # None unless it is a factor
    contrast: Any  # as given to `C()`; None is treatment coding


def lay_out(terms: Terms, outlines: tuple[Outline, ...]) -> Layout:
    sizes = [len(outline.levels) for outline in outlines if outline.levels is not None]
    if math.prod(sizes) > _LEVELS_WORTH_CACHING or any(o.contrast is not None for o in outlines):
        return _lay_out(terms, outlines)
    # 1, 1.0 and True are equal keys, but they name columns differently.
    return _cached(terms, outlines, repr([outline.levels for outline in outlines]) if sizes else "")


@lru_cache(maxsize=64)
def _cached(terms: Terms, outlines: tuple[Outline, ...], spelling: str) -> Layout:
    return _lay_out(terms, outlines)


def _lay_out(terms: Terms, outlines: tuple[Outline, ...]) -> Layout:
    by_name = {outline.name: outline for outline in outlines}
    require_room(terms, by_name)
    if all(outline.levels is None and outline.width == 1 for outline in outlines):
        return _numeric_layout(terms)
    contrast_of = cache(lambda name, full: _contrast(by_name[name], full))
    factors = {outline.name for outline in outlines if outline.levels is not None}
    names: list[str] = []
    laid = []
    for term, codings in zip(terms, choose_codings(terms, factors)):
        subterms = []
        for coding in codings:
            coded = [by_name[name] for name in term if name in coding or name not in factors]
            contrasts = {name: contrast_of(name, full) for name, full in coding.items()}
            labels = [_labels(outline, contrasts.get(outline.name)) for outline in coded]
            _require_columns(len(names) + math.prod(map(len, labels)), by_name)
            subterms.append(_subterm(coded, contrasts, len(names)))
            names += (":".join(parts[::-1]) or "Intercept" for parts in product(*labels[::-1]))
        laid.append(Term(term, tuple(subterms)))
    if len(set(names)) < len(names):
        twice = [name for name, count in Counter(names).items() if count > 1]
        raise FormulaError(
            f"The factors cannot be coded: two columns would get one name, {listing(twice)}. "
            "Check their levels and contrasts."
        )
    return Layout(tuple(laid), tuple(names))


def _numeric_layout(terms: Terms) -> Layout:
    """With only single numeric columns there is no coding to decide: a term is a column."""
    first, coding = np.zeros(1, dtype=np.intp), np.ones((1, 1))
    laid = tuple(
        Term(term, (Subterm(term, (), (), (), first, coding, start),))
        for start, term in enumerate(terms)
    )
    return Layout(laid, tuple(term.name for term in laid))


def _contrast(outline: Outline, full: bool) -> ContrastMatrix:
    levels = outline.levels or ()
    try:
        if isinstance(outline.contrast, list | np.ndarray) and np.ndim(outline.contrast) != 2:
            raise ValueError("a contrast is a matrix with a row for each level")
        contrast = code_contrast_matrix(full, levels, outline.contrast, default=Treatment)
        if contrast.matrix.shape[0] != len(levels):
            raise ValueError(f"the contrast has {contrast.matrix.shape[0]} rows")
        finite = np.isfinite(np.asarray(contrast.matrix, dtype=float)).all()
    except (PatsyError, AssertionError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The factors cannot be coded: {getattr(error, 'message', error)}. Check the contrast "
            f"of {outline.name}, which has {len(levels)} levels here ({listing(levels)})."
        ) from error
    if not finite:
        raise FormulaError(f"The contrast of {outline.name} must hold finite numbers.")
    return contrast


def _labels(outline: Outline, contrast: ContrastMatrix | None) -> list[str]:
    if contrast is not None:
        return [f"{outline.name}{suffix}" for suffix in contrast.column_suffixes]
    if outline.width == 1:
        return [outline.name]
    return [f"{outline.name}[{column}]" for column in range(outline.width)]


def _subterm(outlines: list[Outline], contrasts: dict[str, ContrastMatrix], start: int) -> Subterm:
    numerics, factors, sizes, full = [], [], [], []
    numbers, coding, products = np.zeros(1, dtype=np.intp), np.ones((1, 1)), 1
    for name, width, levels, _ in outlines:
        if levels is None:
            numerics.append(name)
            numbers = np.add.outer(products * np.arange(width), numbers).ravel()
            coding, products = np.tile(coding, (width, 1)), products * width
            continue
        matrix = np.ascontiguousarray(contrasts[name].matrix.T, dtype=float)
        factors.append(name)
        sizes.append(len(levels))
        if len(matrix) >= len(levels):
            full.append(name)
        numbers = np.concatenate([numbers[:0], *[numbers] * len(matrix)])
        blocks = matrix[:, None, :, None] * coding[:, None, :]
        coding = blocks.reshape(len(numbers), len(levels) * coding.shape[1])
    return Subterm(
        tuple(numerics), tuple(factors), tuple(sizes), tuple(full), numbers, coding, start
    )


def require_room(terms: Terms, outlines: Mapping[str, Outline]) -> None:
    """Refuse a design that is sure to be too wide, before its contrasts are built."""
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
            + (f"{', '.join(causes)}. {_ABSORB}" if causes else "Use fewer terms.")
        )


# Which factors of each term are coded by contrasts, and which by an indicator per level.
#
# The rule is patsy's. A term's cells split into one piece for each subset of its factors: that
# subset's pure interaction. The term keeps the pieces that no earlier term with the same numerics
# has. Then, wherever two pieces differ by one factor, the smaller joins the larger, and that factor
# is coded in full. Subsets are bit masks here, as patsy's own search takes minutes on twelve
# factors.


# By factor, whether it is coded in full.
Coding = dict[str, bool]


def choose_codings(terms: Sequence[Sequence[str]], factors: Container[str]) -> list[list[Coding]]:
    """For each term, the coding of each of its subterms. Terms come with the smallest first."""
    bits: dict[str, int] = {}
    taken: dict[frozenset[str], set[int]] = {}
    codings = []
    for term in terms:
        masks = {name: bits.setdefault(name, 1 << len(bits)) for name in term if name in factors}
        earlier = taken.setdefault(frozenset(term).difference(masks), set())
        pieces = [subset for subset in _subsets(list(masks.values())) if subset not in earlier]
        earlier.update(pieces)
        codings.append(
            [
                {name: bool(bit & full) for name, bit in masks.items() if bit & (reduced | full)}
                for reduced, full in _joined(pieces, list(masks.values()))
            ]
        )
    return codings


def _subsets(bits: list[int]) -> Iterator[int]:
    for size in range(len(bits) + 1):
        yield from map(sum, combinations(bits, size))


def _joined(pieces: list[int], bits: list[int]) -> list[tuple[int, int]]:
    """Subterms as their reduced and their full factors. The earliest that can join, does."""
    slots: list[tuple[int, int] | None] = [(piece, 0) for piece in pieces]
    places = {(piece, 0): place for place, piece in enumerate(pieces)}
    place = 0
    while place < len(slots):
        if (small := slots[place]) is None:
            place += 1
            continue
        reduced, full = small
        larger = ((places.get((reduced | bit, full), -1), bit) for bit in bits)
        target, bit = min((found for found in larger if found[0] > place), default=(-1, 0))
        if not bit:
            place += 1
            continue
        del places[small], places[reduced | bit, full]
        full |= bit
        slots[place], slots[target], places[reduced, full] = None, (reduced, full), target
        # The new subterm may take in one that was passed over.
        smaller = (places.get((reduced & ~bit, full), place) for bit in bits if reduced & bit)
        place = min([place, *smaller])
    return [slot for slot in slots if slot is not None]
