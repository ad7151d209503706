"""Linear equations and inequalities among the coefficients, from text or from arrays."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.errors import FormulaError, LimitError, ModelError, listing, require_choice, suggestion
from betahat.inputs.data.columns import level_label
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.spelling import caret
from betahat.lazy import lazy
from betahat.numerics.arrays import Array
from betahat.numerics.rank import balancing, dependence

# Reading text such as `"0 <= x <= 2 * z, g[T.b] = 1"`. Nothing in it is run as code.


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
    """A combination of the coefficients, set against zero."""

    weights: Weights
    sign: int | None  # as in `SIGNS`; None if the text has none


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
                coefficient = f"{name}[T.{label}]"
                is_coded = any(coefficient in other for other in self.names)
                if (
                    _parts(_normalised(coefficient)[0])[0] in parts
                    and not is_coded
                    and self.treats(name)
                ):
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


_WRITTEN = {0: "=", 1: ">=", -1: "<="}


class Equations(NamedTuple):
    """j equations ``matrix @ params = values``."""

    matrix: Array  # (j, p)
    values: Array  # (j,)
    labels: tuple[str, ...]  # (j,)

    def take(self, which: Array) -> "Equations":
        """Some of them, by a mask or by their places."""
        places = np.arange(len(self.labels))[which]
        labels = tuple(self.labels[place] for place in places)
        return Equations(self.matrix[places], self.values[places], labels)


def join(one: Equations, other: Equations) -> Equations:
    return Equations(
        np.vstack([one.matrix, other.matrix]),
        np.append(one.values, other.values),
        one.labels + other.labels,
    )


def read_equations(
    names: Sequence[str], left: Any, right: Any = None, design: Design | None = None
) -> Equations:
    """``design`` lets an error say that a name is a reference level."""
    equations, signs = read_relations(names, left, right, "=", design)
    if signs.any():
        raise ModelError(
            f"{equations.labels[np.flatnonzero(signs)[0]]!r} is an inequality, but a test takes "
            "equations. For a one-sided test use t_test() with alternative='less' or 'greater'; "
            "to fit under the inequality use restrict()."
        )
    return equations


def read_relations(
    names: Sequence[str], left: Any, right: Any, relation: Any, design: Design | None = None
) -> tuple[Equations, Array]:
    """The two sides of each relation, and its sign: 0 for =, 1 for >= and -1 for <=."""
    if isinstance(left, tuple) and len(left) == 2 and right is None and np.ndim(left[0]):
        left, right = left  # statsmodels' (R, r)
    texts = [left] if isinstance(left, str) else left
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if right is not None:
            raise ModelError("Equations in text hold their own right sides, as in 'x = 2': omit r.")
        found = parse_relations(texts, names, design)
        matrix, values = _dense(found, len(names))
        signs = _signs(relation, len(found))
        for place, (_, sign) in enumerate(found):
            if sign is not None and signs[place] not in (0, sign):
                raise ModelError("The text has its own =, >= or <=, so leave out relation=.")
            signs[place] = signs[place] if sign is None else sign
        if (
            signs.any()
            and not np.ndim(relation)
            and not SIGNS[relation]
            and any(sign is None for _, sign in found)
        ):
            raise ModelError(
                "Beside an inequality, each part needs its own =, >= or <=. For 'x, z >= 0' "
                "write 'x >= 0, z >= 0', or 'x = 0, z >= 0' if that is meant."
            )
    else:
        matrix = _matrix(names, left)
        _require_few(len(matrix))
        values, signs = _right_side(right, left, len(matrix)), _signs(relation, len(matrix))
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ModelError(
            "The equations hold NaN or infinite numbers. Use 0 for a coefficient left out."
        )
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    if ((sizes > 0) & (sizes < np.maximum(np.abs(values) * 1e-280, 1e-300))).any():
        raise ModelError("An equation's numbers are too far from 1 to compute with. Rescale it.")
    labels = tuple(map(write_relation, [names] * len(matrix), matrix, values, signs))
    return Equations(matrix, values + 0.0, labels), signs


def write_relation(names: Sequence[str], row: Array, value: float, sign: int = 0) -> str:
    text = ""
    for place in np.flatnonzero(row).tolist():
        size = "" if abs(row[place]) == 1 else f"{abs(row[place]):.10g} * "
        plus, minus = (" + ", " - ") if text else ("", "-")
        text += f"{minus if row[place] < 0 else plus}{size}{names[place]}"
    return f"{text or 0} {_WRITTEN[sign]} {value + 0.0:.10g}"


def _dense(relations: list[Relation], width: int) -> tuple[Array, Array]:
    _require_few(len(relations))
    table = np.zeros((len(relations), width + 1))
    for row, (weights, _) in zip(table, relations):
        row[list(weights)] = list(weights.values())
    return table[:, :CONSTANT], -table[:, CONSTANT]


def _require_few(count: int) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise LimitError(
            f"There are {count:,} equations; the limit is {limits.DESIGN_COLUMNS:,}. Leave out "
            "those that follow from the others."
        )


def _signs(relation: Any, count: int) -> Array:
    each = list(relation) if np.ndim(relation) == 1 else [relation] * count
    for sign in dict.fromkeys(map(str, each)):
        require_choice("relation", sign, SIGNS)
    if len(each) != count:
        raise ModelError(f"relation has {len(each)} signs, but there are {count} restrictions.")
    return np.array([SIGNS[str(sign)] for sign in each])


def _matrix(names: Sequence[str], left: Any) -> Array:
    if isinstance(left, Mapping | pd.Series):
        left = pd.Series(left).to_frame().T
    if isinstance(left, pd.DataFrame):
        for name in left.columns:
            if name not in names:
                raise ModelError(
                    f"R has a column {name!r}, but no coefficient has that name. "
                    f"{suggestion(str(name), names)}"
                )
        if not left.columns.is_unique:
            raise ModelError("R names a coefficient twice. Give each one column.")
        left = left.reindex(columns=list(names), fill_value=0.0)
    matrix = np.atleast_2d(_numbers(left, "R"))
    if matrix.ndim > 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ModelError(
            f"R has shape {matrix.shape}, but it needs a row per equation and {len(names)} "
            f"columns, one for each of {listing(names, 12)}."
        )
    return matrix


def _right_side(right: Any, left: Any, count: int) -> Array:
    if (
        isinstance(right, pd.Series)
        and isinstance(left, pd.DataFrame)
        and not right.index.equals(left.index)
    ):
        if not (right.index.is_unique and set(right.index) == set(left.index)):
            raise ModelError("r and R have different row labels. Give both the same index.")
        right = right.reindex(left.index)
    values = _numbers(0.0 if right is None else right, "r")
    if values.ndim and (values.size != count or max(values.shape) != count):
        raise ModelError(
            f"r has shape {values.shape}, but R has {count} row(s). Give a value for each."
        )
    return values.ravel() if values.ndim else np.full(count, values)


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a regular array of numbers, or equations such as 'x = 2 * z'."
        ) from None


def independent(
    equations: Equations, known: Equations | None = None
) -> tuple[Equations, list[str]]:
    """The equations that do not follow from earlier or ``known`` ones; the others' labels."""
    skip = 0 if known is None else len(known.labels)
    everything = equations if known is None else join(known, equations)
    by_row = balancing(everything.matrix)[0]
    places, others, weights = dependence((everything.matrix * by_row).T)
    values, weights = everything.values * by_row[:, 0], weights[places]
    sizes = np.abs(values[places]) @ np.abs(weights) + np.abs(values[others])
    if (clashes := np.abs(values[places] @ weights + values[others]) > 1e-9 * sizes).any():
        involved = np.append(places[weights[:, clashes.argmax()] != 0], others[clashes.argmax()])
        raise ModelError(
            "The equations are inconsistent: no coefficients satisfy "
            f"{listing(everything.take(np.sort(involved)).labels)}"
            f"{' together' if len(involved) > 1 else ''}. Remove or correct one."
        )
    return everything.take(places[places >= skip]), [everything.labels[k] for k in others]
