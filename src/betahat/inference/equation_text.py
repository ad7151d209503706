"""Reading text such as ``"0 <= x <= 2 * z, g[T.b] = 1"``. Nothing in it is run as code."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from betahat import limits
from betahat.data.columns import level_label
from betahat.design.spec import Design
from betahat.errors import FormulaError, LimitError, ModelError, listing, suggestion
from betahat.formula.spelling import caret
from betahat.lazy import lazy

# A linear combination: weights by the place of each coefficient, and by `CONSTANT`.
Weights = dict[int, float]
CONSTANT = -1

SIGNS = {"=": 0, "==": 0, ">=": 1, "≥": 1, "<=": -1, "≤": -1}

_SIGN = re.compile(r"[=<>]=?|[≥≤]")
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*+\))*+\))*+\)|\[[^\]]*+\]"
_PART = rf"(?:`[^`]*`|[\w.]|(?<=[\w`)])(?:{_BRACKETS}))++"
_NAME_LIKE = re.compile(rf"{_PART}(?::{_PART})*+|.")
_QUOTED = re.compile(r"\bQ\('([^']*)'\)|`([^`]*)`")


class Relation(NamedTuple):
    """A combination of the coefficients, set against zero.

    Attributes
    ----------
    weights : dict of float
    sign : int or None
        As in `SIGNS`; None if the text has none.
    """

    weights: Weights
    sign: int | None


def parse_relations(
    texts: Sequence[str], names: Sequence[str], design: Design | None
) -> list[Relation]:
    if sum(map(len, texts)) > limits.FORMULA_CHARACTERS:
        raise LimitError(
            f"The equations exceed {limits.FORMULA_CHARACTERS:,} characters. Pass R and r."
        )
    known = _Names(names, design)
    return [relation for text in texts for relation in _Parser(text, known).read()]


def _normalised(text: str) -> tuple[str, list[int]]:
    """Text without the spaces and spellings that do not matter, and where each character was."""
    characters, places = [], []
    for match in re.finditer(r"(?<=\w)(\s++)(?=\w)|\*\*|\S", text):
        same = {"**": "^", '"': "'", "−": "-"}
        characters.append(" " if match[1] else same.get(match[0], match[0]))
        places.append(match.start())
    return "".join(characters), [*places, len(text)]


def _parts(name: str) -> tuple[str, ...]:
    """What a name is, however its columns are quoted and in whatever order it crosses them."""
    parts = re.findall(_PART, name) if _NAME_LIKE.fullmatch(name) else [name]
    return tuple(sorted(_QUOTED.sub(lambda found: found[1] or found[2] or "", p) for p in parts))


class _Names:
    def __init__(self, names: Sequence[str], design: Design | None) -> None:
        self.names, self.design = names, design
        self.spelt: dict[str, list[int]] = {}
        taken = set(names)
        for place, name in enumerate(names):
            spellings = {name, f"`{name}`", name if name[1:2].isdigit() else name.replace("`", "")}
            for spelling in (s for s in spellings if s == name or s not in taken):
                self.spelt.setdefault(_normalised(spelling)[0], []).append(place)
        self.lengths = sorted({len(spelling) for spelling in self.spelt}, reverse=True)

    @lazy
    def by_parts(self) -> dict[tuple[str, ...], list[int]]:
        found: dict[tuple[str, ...], list[int]] = {}
        for place, name in enumerate(self.names):
            found.setdefault(_parts(_normalised(name)[0]), []).append(place)
        return found

    def why_missing(self, written: str) -> str:
        parts, design = set(_parts(written)), self.design
        for name in () if design is None else design.layout.factors:
            for label in map(level_label, design.levels(name) if design else ()):
                own = f"{name}[T.{label}]"
                is_coded = any(own in other for other in self.names)
                if _parts(_normalised(own)[0])[0] in parts and not is_coded and self.treats(name):
                    return (
                        f"{label!r} is the reference level of {name}, so its coefficient is 0 by "
                        "definition: leave it out. The others are differences from it."
                    )
        return suggestion(written, self.names)

    def treats(self, factor: str) -> bool:
        return any(f"{factor}[T." in name for name in self.names)


class _Parser:
    """Recursive descent."""

    def __init__(self, text: str, known: _Names) -> None:
        self.original, self.known = text, known
        self.text, self.places = _normalised(text)
        self.at = 0

    def read(self) -> list[Relation]:
        relations = self.relations(0)
        if self.at < len(self.text):
            raise self.error("Expected +, -, *, /, =, >=, <= or a comma here.", self.at + 1)
        return relations

    def relations(self, depth: int) -> list[Relation]:
        found = self.bracketed(depth) or self.chain(depth)
        while self.accept(",;") and self.text[self.at : self.at + 1] not in ("", ")"):
            found += self.bracketed(depth) or self.chain(depth)
        return found

    def bracketed(self, depth: int) -> list[Relation]:
        """Relations in brackets, as in ``(x = 0), (z = 0)``; none if the bracket starts a sum."""
        start = self.at
        if depth > limits.NESTING or not self.accept("("):
            return []
        inside = self.relations(depth + 1)
        if not self.accept(")"):
            raise self.error("A bracket is not closed.", self.at + 1)
        if len(inside) > 1 or inside[0].sign is not None:
            return inside
        self.at = start
        return []

    def chain(self, depth: int) -> list[Relation]:
        sides, signs = [self.sum(depth)], []
        while sign := _SIGN.match(self.text, self.at):
            if sign[0] not in SIGNS:
                reason = "where a bound matters, the best fit lies on it."
                raise self.error(f"Expected {sign[0]}= here: {reason}", sign.end())
            self.at = sign.end()
            signs.append(SIGNS[sign[0]])
            sides.append(self.sum(depth))
        if not signs:
            return [Relation(sides[0], None)]
        relations = []
        for (left, right), direction in zip(pairwise(sides), signs):
            if direction and left.keys() == {CONSTANT}:  # 0 <= x reads better as x >= 0
                left, right, direction = right, left, -direction
            relations.append(Relation(_add(dict(left), right, -1.0), direction))
        return relations

    def accept(self, signs: str) -> str:
        sign = self.text[self.at : self.at + 1]
        if not sign or sign not in signs:
            return ""
        self.at += 1
        return sign

    def sum(self, depth: int) -> Weights:
        total = self.product(depth)
        while sign := self.accept("+-"):
            _add(total, self.product(depth), 1.0 if sign == "+" else -1.0)
        return total

    def product(self, depth: int) -> Weights:
        start, value, multiple = self.at, self.atom(depth), 1.0
        while sign := self.accept("*/"):
            other = self.atom(depth)
            if sign == "*" and not _is_constant(other):
                value, other = other, value
            number = other.get(CONSTANT, 0.0)
            if not _is_constant(other) or (sign == "/" and not number):
                end, self.at = self.at, start
                raise self.error(
                    "This is not linear: multiply or divide by nonzero numbers only.", end
                )
            multiple = multiple * number if sign == "*" else multiple / number
        return value if multiple == 1 else _add({}, value, multiple)

    def atom(self, depth: int) -> Weights:
        if depth > limits.NESTING:
            raise LimitError(f"The equation nests more than {limits.NESTING} deep.")
        if (place := self.name()) is not None:
            return {place: 1.0}
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return {CONSTANT: float(number[0])}
        if sign := self.accept("+-"):
            return _add({}, self.atom(depth + 1), 1.0 if sign == "+" else -1.0)
        if self.accept("("):
            value = self.sum(depth + 1)
            if not self.accept(")"):
                raise self.error("A bracket is not closed.", self.at + 1)
            return value
        found = _NAME_LIKE.match(self.text, self.at)
        if found is None or found[0] in "=<>≥≤,;*/)":
            raise self.error("Expected a coefficient or a number here.", self.at + 1)
        if places := self.known.by_parts.get(_parts(found[0])):
            return {self.choose(places, found.end()): 1.0}
        hint = self.known.why_missing(found[0])
        raise self.error(f"There is no coefficient {found[0]!r}. {hint}", found.end(), ModelError)

    def name(self) -> int | None:
        for length in self.known.lengths:
            end = self.at + length
            if end <= len(self.text) and (places := self.known.spelt.get(self.text[self.at : end])):
                goes_on = re.match(r"[\w.:\[(]", self.text[end : end + 1])
                if not goes_on:
                    return self.choose(places, end)
        return None

    def choose(self, places: list[int], end: int) -> int:
        names = self.known.names
        written = self.original[self.places[self.at] : self.places[end]].strip()
        exact = [place for place in places if names[place] == written]
        if len(places) > 1 and not exact:
            options = listing([names[place] for place in places])
            raise self.error(f"This could be any of {options}. Write one exactly.", end)
        self.at = end
        return (exact or places)[0]

    def error(self, message: str, end: int, kind: type[Exception] = FormulaError) -> Exception:
        start, stop = self.places[self.at], self.places[min(end, len(self.text)) - 1] + 1
        return kind(message + caret(self.original, start, stop))


def _is_constant(weights: Weights) -> bool:
    return not any(weight for place, weight in weights.items() if place != CONSTANT)


def _add(total: Weights, other: Weights, multiple: float) -> Weights:
    """Add a multiple of another combination, in place."""
    for place, weight in other.items():
        total[place] = total.get(place, 0.0) + multiple * weight
    return total
