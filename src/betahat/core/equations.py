"""Equations and inequalities among the coefficients, from text or from arrays.

Text such as ``"0 <= x <= 2 * z, g[T.b] = 1"`` is parsed, and never run as code. Each piece of it
becomes a linear form in the coefficients. For a test, a nonlinear piece f(u, v) becomes its tangent
at the estimates, f + f_u (u - û) + f_v (v - v̂). By the chain rule the whole is then the tangent of
the whole, with exact derivatives, and the delta method is the linear test of that tangent.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.core.names import Key, name_key
from betahat.errors import (
    FormulaError,
    LimitError,
    ModelError,
    listing,
    require_choice,
    suggestion,
    warn,
)
from betahat.inputs.data.columns import level_label
from betahat.inputs.design.spec import Design, Term
from betahat.inputs.formula.spelling import caret
from betahat.lazy import lazy
from betahat.numerics.arrays import Array
from betahat.numerics.rank import balancing, dependence

# A linear combination: weights by the place of each coefficient, and by `CONSTANT`.
Weights = dict[int, float]
CONSTANT = -1

SIGNS = {"=": 0, "==": 0, ">=": 1, "≥": 1, "<=": -1, "≤": -1}

_SIGN = re.compile(r"[=<>]=?|[≥≤]")
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*+\))*+\))*+\)|\[[^\]]*+\]"
_PART = rf"(?:`[^`]*`|[\w.]|(?<=[\w`)])(?:{_BRACKETS}))++"
_NAME_LIKE = re.compile(rf"{_PART}(?::{_PART})*+|.")
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(([^,()]+)(?:,.*)?\)")
_FUNCTION = re.compile(r"(?:np\.)?(exp|log|sqrt)\(")
_OPERAND_END, _OPERAND_START = r"[\w.)\]`]", r"[-−+\w.(`]"
_TOKEN = re.compile(
    rf"(?<={_OPERAND_END})([^\S\r\n]*+[\r\n]\s*+)(?={_OPERAND_START})|(?<=\w)(\s++)(?=\w)|\*\*|\S"
)

# Each operation's value, and then its derivative in each argument.
_OPERATIONS: dict[str, tuple[Callable[..., float], ...]] = {
    "*": (lambda u, v: u * v, lambda u, v: v, lambda u, v: u),
    "/": (lambda u, v: u / v, lambda u, v: 1 / v, lambda u, v: -u / v / v),
    "^": (math.pow, lambda u, v: v * math.pow(u, v - 1), lambda u, v: math.log(u) * u**v),
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda u: 1 / u),
    "sqrt": (math.sqrt, lambda u: 0.5 / math.sqrt(u)),
}

# From a linear form and the text that it is part of, to its value at the estimates.
Evaluate = Callable[[Weights, str], float]


class _Form(NamedTuple):
    """What a piece of text comes to."""

    weights: Weights
    is_tangent: bool = False  # whether the text is not linear
    is_positive: bool = False  # whether it is so for any coefficients, as 1 + exp(x) is
    divisors: tuple[tuple[str, Weights], ...] = ()  # those within it that could be zero


class Relation(NamedTuple):
    """A combination of the coefficients, set against ``null``."""

    weights: Weights
    sign: int | None  # as in `SIGNS`; None if the text has none
    # If it is a tangent: the text, the number on its right, and the divisors that could be zero.
    # That number is kept out of the weights, where it could round a small estimate away.
    text: str | None = None
    null: float = 0.0
    divisors: tuple[tuple[str, Weights], ...] = ()
    term: Term | None = None  # the term whose name it came from


def parse_relations(
    texts: Sequence[str],
    names: Sequence[str],
    design: Design | None,
    evaluate: Evaluate | None = None,
) -> list[Relation]:
    """Without ``evaluate`` they must be linear."""
    if sum(map(len, texts)) > limits.FORMULA_CHARACTERS:
        raise LimitError(
            f"The equations exceed {limits.FORMULA_CHARACTERS:,} characters. Pass R and r."
        )
    known = _Names(names, design)
    return [relation for text in texts for relation in _Parser(text, known, evaluate).read()]


def _normalised(text: str) -> tuple[str, list[int]]:
    """Text without the spaces and spellings that do not matter, and where each character was."""
    characters, places, same = [], [], {"**": "^", '"': "'", "−": "-"}
    for match in _TOKEN.finditer(text):
        characters.append("\n" if match[1] else " " if match[2] else same.get(match[0], match[0]))
        places.append(match.start())
    return "".join(characters), [*places, len(text)]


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
    def by_key(self) -> dict[Key, list[int]]:
        found: dict[Key, list[int]] = {}
        for place, name in enumerate(self.names):
            found.setdefault(name_key(_normalised(name)[0]), []).append(place)
        return found

    @lazy
    def terms(self) -> dict[Key, Term]:
        """By their parts, in which a factor may stand with or without its C()."""
        if self.design is None or self.design.layout.names != tuple(self.names):
            return {}
        layout, found = self.design.layout, dict[Key, Term]()
        for spelling in (r"\g<0>", r"\1", r"C(\1)"):
            for term in layout.predictors:
                parts = [_normalised(name)[0] for name in term.variables]
                for place, name in enumerate(term.variables):
                    if name in layout.factors:
                        factor = _FACTOR.fullmatch(parts[place]) or re.match("(.*)", parts[place])
                        parts[place] = factor.expand(spelling) if factor else parts[place]
                found.setdefault(name_key(":".join(parts)), term)
        return found

    def why_missing(self, written: str) -> str:
        parts, design = set(name_key(written)), self.design
        for name in () if design is None else design.layout.factors:
            for label in map(level_label, design.levels(name) if design else ()):
                coefficient = f"{name}[T.{label}]"
                coded = [other for other in self.names if f"{name}[T." in other]
                is_reference = coded and not any(coefficient in other for other in coded)
                if is_reference and name_key(_normalised(coefficient)[0])[0] in parts:
                    return (
                        f"{label!r} is the reference level of {name}, so its coefficient is 0 by "
                        "definition: leave it out. The others are differences from it."
                    )
        return suggestion(written, self.names)


class _Parser:
    """Recursive descent."""

    def __init__(self, text: str, known: _Names, evaluate: Evaluate | None) -> None:
        self.original, self.known, self.evaluate = text, known, evaluate
        self.text, self.places = _normalised(text)
        self.at = 0
        self.has_sign = False  # whether the relation being read has had its =, >= or <=
        self.number_end = -1  # where the last number ended
        self.cautions: dict[str, None] = {}

    def read(self) -> list[Relation]:
        relations = self.relations(0)
        if self.at < len(self.text):
            raise self.error("Expected +, -, *, /, ^, =, >=, <= or a comma here.", self.at + 1)
        for one, other in pairwise(relations):
            if one.sign is None and other.sign == 0 and _has_number(other):
                self.cautions[
                    f"In {self.original!r}, a part without = is set to 0, and not to the number "
                    "that follows. Give each part its own right side."
                ] = None
        for caution in self.cautions:
            warn(caution)
        return relations

    def relations(self, depth: int) -> list[Relation]:
        found = self.bracketed(depth) or self.chain(depth)
        while self.accept(",;\n") and self.text[self.at : self.at + 1] not in ("", ")"):
            comma, after_number = self.at - 1, self.number_end == self.at - 1
            digits = re.compile(r",\d").match(self.original, self.places[comma])
            more = self.bracketed(depth) or self.chain(depth)
            # A comma between two digits separates only whole relations, as in "x=1,100*z=3".
            are_whole = None not in (found[-1].sign, more[0].sign)
            if (after_number and digits and not are_whole) or (
                more[0].sign is None and more[0].weights.keys() == {CONSTANT}
            ):
                end, self.at = self.at, comma
                raise self.error(
                    "A comma or a new line separates equations, so it cannot be part of a number. "
                    "Write 1000 for 1,000, and 1.5 for 1,5.",
                    end,
                )
            found += more
        return found

    def bracketed(self, depth: int) -> list[Relation]:
        """Relations in brackets, as in ``(x = 0), (z = 0)``; none if the bracket starts a sum."""
        start = self.at
        if depth > limits.NESTING or not self.accept("("):
            return []
        inside = self.relations(depth + 1)
        self.close()
        if len(inside) > 1 or inside[0].sign is not None:
            return inside
        self.at = start
        return []

    def chain(self, depth: int) -> list[Relation]:
        """Sides with signs between them. A term's name as the first gives a chain per column."""
        start, self.has_sign = self.at, False
        term, end = self.term()
        if term is None or not re.match(r"[=<>≥≤,;\n)]|$", self.text[end : end + 1]):
            return self.rest_of_chain(self.sum(depth), start, depth)
        relations = []
        for place in term.columns.tolist():
            self.at = end
            relations += self.rest_of_chain(_Form({place: 1.0}), start, depth)
        return [relation._replace(term=term) for relation in relations]

    def rest_of_chain(self, first: _Form, start: int, depth: int) -> list[Relation]:
        sides, signs = [(first, self.written(start))], []
        while sign := _SIGN.match(self.text, self.at):
            if sign[0] not in SIGNS:
                reason = "where a bound matters, the best fit lies on it."
                raise self.error(f"Expected {sign[0]}= here: {reason}", sign.end())
            self.at, self.has_sign = sign.end(), True
            signs.append(SIGNS[sign[0]])
            sides.append((self.sum(depth), self.written(sign.end())))
        if not signs:
            return [_relation(sides[0], (_Form({}), "0"), None)]
        return [_relation(*pair, direction) for pair, direction in zip(pairwise(sides), signs)]

    def accept(self, signs: str) -> str:
        sign = self.text[self.at : self.at + 1]
        if not sign or sign not in signs:
            return ""
        self.at += 1
        return sign

    def close(self) -> None:
        if not self.accept(")"):
            raise self.error("A bracket is not closed.", self.at + 1)

    def written(self, start: int) -> str:
        """The user's own text, from there to here."""
        return " ".join(self.original[self.places[start] : self.places[self.at]].split())

    def sum(self, depth: int) -> _Form:
        total, is_tangent, is_positive, divisors = self.product(depth)
        while sign := self.accept("+-") or self.continued_line():
            other = self.product(depth)
            _add(total, other.weights, 1.0 if sign == "+" else -1.0)
            is_tangent, divisors = is_tangent or other.is_tangent, divisors + other.divisors
            is_positive = is_positive and other.is_positive and sign == "+"
        return _Form(total, is_tangent, is_positive, divisors)

    def continued_line(self) -> str:
        """The + or - that begins the next line, if that line is part of this sum."""
        line = re.compile(rf"\n([-+])((?:{_BRACKETS}|[^\n,;()])*+)").match(self.text, self.at)
        if line is None:
            return ""
        both_whole = self.has_sign and _SIGN.search(re.sub(_BRACKETS, "", line[2]))
        if both_whole and line[1] == "-":
            return ""
        self.at += 1
        if both_whole:
            raise self.error(
                "This line may continue the one before, or be an equation of its own. End the line "
                f"before with a comma to separate them, or move the {line[1]} there to join them.",
                self.at + 1,
            )
        return self.accept("+-")

    def product(self, depth: int) -> _Form:
        start, value = self.at, self.power(depth)
        while sign := self.accept("*/"):
            middle = self.at
            other = self.power(depth)
            value = self.apply(sign, start, value, self.dividing(other, middle, sign == "/"))
        return value

    def power(self, depth: int) -> _Form:
        """With any signs before it: -x^2 is -(x^2)."""
        if depth > limits.NESTING:
            raise LimitError(f"The equation nests more than {limits.NESTING} deep.")
        start = self.at
        if (place := self.name()) is not None:
            base = _Form({place: 1.0})
        elif sign := self.accept("+-"):
            value = self.power(depth + 1)
            negative = value._replace(weights=_add({}, value.weights, -1.0), is_positive=False)
            return value if sign == "+" else negative
        else:
            base = self.atom(depth)
        as_divisor = self.dividing(base, start, self.text.startswith("^", self.at))
        if not self.accept("^"):
            return base
        exponent = self.power(depth + 1)
        is_inverse = _is_constant(exponent.weights) and exponent.weights.get(CONSTANT, 0.0) < 0
        return self.apply("^", start, as_divisor if is_inverse else base, exponent)

    def dividing(self, form: _Form, start: int, divides: bool) -> _Form:
        if not divides or form.is_positive or _is_constant(form.weights):
            return form
        return form._replace(divisors=(*form.divisors, (self.written(start), dict(form.weights))))

    def apply(self, operation: str, start: int, *arguments: _Form) -> _Form:
        """The result of an operation, or its tangent where it is not linear."""
        varies = [not _is_constant(one.weights) for one in arguments]
        is_linear = not any(varies) or (operation, varies) in _LINEAR
        if is_linear:  # so it is its own tangent anywhere, as at coefficients of zero
            values = [one.weights.get(CONSTANT, 0.0) for one in arguments]
        elif self.evaluate is None:
            raise self.failure(start, _NOT_LINEAR)
        else:
            self.caution_of_namesake(start)
            values = [self.evaluate(one.weights, self.written(start)) for one in arguments]
        function, *derivatives = _OPERATIONS[operation]
        try:
            weights = {CONSTANT: function(*values)}
            for one, value, derivative, counts in zip(arguments, values, derivatives, varies):
                if counts:
                    step = _add(dict(one.weights), {CONSTANT: value}, -1.0)
                    _add(weights, step, derivative(*values))
        except (ArithmeticError, ValueError):
            at = " and ".join(f"{value:.4g}" for value in values)
            message = f"This has no finite value or derivative, as {operation} is applied to {at}."
            if operation == "/" and is_linear:
                message = "This is not linear, nor finite: it divides by zero."
            raise self.failure(start, message, FormulaError if is_linear else ModelError) from None
        is_positive = operation != "log" and all(one.is_positive for one in arguments)
        return _Form(
            weights,
            not is_linear or any(one.is_tangent for one in arguments),
            is_positive or operation == "exp",
            sum((one.divisors for one in arguments), ()),
        )

    def caution_of_namesake(self, start: int) -> None:
        if self.at - start > 2 * self.known.lengths[0]:  # far longer than any name
            return
        piece = self.text[start : self.at]
        for spelling in (f"I({piece})", piece.replace("*", ":")):
            for place in self.known.by_key.get(name_key(spelling), ()):
                self.cautions[
                    f"{self.written(start)} is read as arithmetic on coefficients, and not as the "
                    f"coefficient {self.known.names[place]}. If the arithmetic is meant, put a "
                    "name in brackets, as in (x)^2."
                ] = None

    def atom(self, depth: int) -> _Form:
        start = self.at
        if number := _NUMBER.match(self.text, self.at):
            self.at = self.number_end = number.end()
            return _Form({CONSTANT: float(number[0])}, is_positive=float(number[0]) > 0)
        if self.accept("("):
            value = self.sum(depth + 1)
            self.close()
            return value
        found = _NAME_LIKE.match(self.text, self.at)
        if found is None or found[0] in "=<>≥≤,;*/^)":
            raise self.error("Expected a coefficient or a number here.", self.at + 1)
        if places := self.known.by_key.get(name_key(found[0])):
            return _Form({self.choose(places, found.end()): 1.0})
        if (term := self.term()[0]) is not None:
            if len(term.columns) == 1:
                self.at = found.end()
                return _Form({int(term.columns[0]): 1.0})
            each = listing([self.known.names[place] for place in term.columns])
            message = f"{term.name} has several coefficients, so it can only stand alone. Name one"
            raise self.error(f"{message}: {each}.", found.end(), ModelError)
        if (call := _FUNCTION.match(self.text, self.at)) and self.is_call(call, found[0]):
            self.at = call.end()
            argument = self.sum(depth + 1)
            self.close()
            return self.apply(call[1], start, argument)
        hint = self.known.why_missing(found[0])
        raise self.error(f"There is no coefficient {found[0]!r}. {hint}", found.end(), ModelError)

    def is_call(self, call: re.Match[str], whole: str) -> bool:
        """``log(k)`` is more likely a misspelt coefficient, unless k is a coefficient."""
        inside = whole[len(call[0]) : -1]
        known = name_key(inside) in self.known.by_key or name_key(inside) in self.known.terms
        return known or not inside.isidentifier()

    def term(self) -> tuple[Term | None, int]:
        """The term that is named here, unless a coefficient is; and where that name ends."""
        found = _NAME_LIKE.match(self.text, self.at)
        if found is None or not self.known.terms or found[0] in self.known.spelt:
            return None, self.at
        parts = name_key(found[0])
        return None if parts in self.known.by_key else self.known.terms.get(parts), found.end()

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

    def failure(self, start: int, message: str, kind: type[Exception] = FormulaError) -> Exception:
        """An error in what has just been read."""
        end, self.at = self.at, start
        return self.error(message, end, kind)


_LINEAR = (("*", [True, False]), ("*", [False, True]), ("/", [True, False]))
_NOT_LINEAR = (
    "This is not linear, as restrictions must be: multiply or divide by numbers only, so write "
    "x = 2 * z for x / z = 2. A betahat fit's t_test() and f_test() take any arithmetic."
)


def _relation(left: tuple[_Form, str], right: tuple[_Form, str], sign: int | None) -> Relation:
    """Each side comes with its text."""
    is_tangent = left[0].is_tangent or right[0].is_tangent
    if (sign or is_tangent) and left[0].weights.keys() == {CONSTANT}:
        left, right, sign = right, left, sign and -sign  # 0 <= x reads better as x >= 0
    (one, first), (other, second) = left, right
    weights = _add(dict(one.weights), other.weights, -1.0)
    if not is_tangent:
        return Relation(weights, sign)
    written, divisors = _WRITTEN[sign or 0], one.divisors + other.divisors
    if other.is_tangent or not _is_constant(other.weights):
        return Relation(weights, sign, f"{first} - ({second}) {written} 0", 0.0, divisors)
    null = other.weights.get(CONSTANT, 0.0)
    return Relation(one.weights, sign, f"{first} {written} {second}", null, divisors)


def _has_number(relation: Relation) -> bool:
    return bool(relation.null if relation.text else relation.weights.get(CONSTANT))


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
    """Linear ones. ``design`` gives the terms' names, and lets an error name a reference level."""
    return read_hypotheses(names, left, right, design)[0]


def read_hypotheses(
    names: Sequence[str],
    left: Any,
    right: Any,
    design: Design | None,
    evaluate: Evaluate | None = None,
) -> tuple[Equations, list[Relation]]:
    """The equations or their tangents, and how each was written."""
    equations, signs, written = _read(names, left, right, "=", design, evaluate)
    if signs.any():
        raise ModelError(
            f"{equations.labels[np.flatnonzero(signs)[0]]!r} is an inequality, but a test takes "
            "equations. For a one-sided test use t_test() with alternative='less' or 'greater'; "
            "to fit under the inequality use restrict()."
        )
    return equations, written


def read_relations(
    names: Sequence[str], left: Any, right: Any, relation: Any, design: Design | None = None
) -> tuple[Equations, Array]:
    """The two sides of each linear relation, and its sign: 0 for =, 1 for >= and -1 for <=."""
    return _read(names, left, right, relation, design, None)[:2]


def _read(
    names: Sequence[str],
    left: Any,
    right: Any,
    relation: Any,
    design: Design | None,
    evaluate: Evaluate | None,
) -> tuple[Equations, Array, list[Relation]]:
    if isinstance(left, tuple) and len(left) == 2 and right is None and np.ndim(left[0]):
        left, right = left  # statsmodels' (R, r)
    texts = [left] if isinstance(left, str) else left
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if right is not None:
            raise ModelError("Equations in text hold their own right sides, as in 'x = 2': omit r.")
        found = parse_relations(texts, names, design, evaluate)
        matrix, values = dense([one.weights for one in found], len(names))
        values, signs = values + [one.null for one in found], _signs(relation, len(found))
        for place, sign in enumerate(one.sign for one in found):
            if sign is not None and signs[place] not in (0, sign):
                raise ModelError("The text has its own =, >= or <=, so leave out relation=.")
            signs[place] = signs[place] if sign is None else sign
        if (
            signs.any()
            and not np.ndim(relation)
            and not SIGNS[relation]
            and any(one.sign is None for one in found)
        ):
            raise ModelError(
                "Beside an inequality, each part needs its own =, >= or <=. For 'x, z >= 0' "
                "write 'x >= 0, z >= 0', or 'x = 0, z >= 0' if that is meant."
            )
    else:
        matrix = _matrix(names, left)
        _require_few(len(matrix))
        values, signs = _right_side(right, left, len(matrix)), _signs(relation, len(matrix))
        found = [Relation({}, None)] * len(matrix)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ModelError(
            "The equations hold NaN or infinite numbers. Use 0 for a coefficient left out."
        )
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    if ((sizes > 0) & (sizes < np.maximum(np.abs(values) * 1e-280, 1e-300))).any():
        raise ModelError("An equation's numbers are too far from 1 to compute with. Rescale it.")
    labels = tuple(
        one.text or write_relation(names, row, value, sign)
        for one, row, value, sign in zip(found, matrix, values, signs)
    )
    return Equations(matrix, values + 0.0, labels), signs, found


def write_relation(names: Sequence[str], row: Array, value: float, sign: int = 0) -> str:
    text = ""
    for place in np.flatnonzero(row).tolist():
        size = "" if abs(row[place]) == 1 else f"{abs(row[place]):.10g} * "
        plus, minus = (" + ", " - ") if text else ("", "-")
        text += f"{minus if row[place] < 0 else plus}{size}{names[place]}"
    return f"{text or 0} {_WRITTEN[sign]} {value + 0.0:.10g}"


def dense(forms: Sequence[Weights], width: int) -> tuple[Array, Array]:
    """R and r, such that the forms are R β - r."""
    _require_few(len(forms))
    table = np.zeros((len(forms), width + 1))
    for row, weights in zip(table, forms):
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
