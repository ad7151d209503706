"""Linear equations among the coefficients, from text or from arrays. Nothing is evaluated."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.arrays import Array
from betahat.errors import FormulaError, LimitError, ModelError, listing, suggestion
from betahat.formula.spelling import caret

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])")
_NAME_LIKE = re.compile(r"(?:`[^`]*`|[\w.:]|(?<=[\w`)])(?:\([^()]*\)|\[[^\]]*\]))+|.")


class Equations(NamedTuple):
    """``matrix @ params = values``."""

    matrix: Array
    values: Array
    labels: tuple[str, ...]


def read_equations(names: Sequence[str], left: Any, right: Any = None) -> Equations:
    if isinstance(left, tuple) and len(left) == 2 and right is None and np.ndim(left[0]):
        left, right = left  # statsmodels' (R, r)
    texts = [left] if isinstance(left, str) else left
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if right is not None:
            raise ModelError("Equations in text hold their own right sides, as in 'x = 2': omit r.")
        rows = np.array([row for text in texts for row in _Parser(text, names).equations()])
        matrix, values = rows[:, :-1], -rows[:, -1]
    else:
        matrix = _matrix(names, left)
        values = _right_side(right, left, len(matrix))
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ModelError(
            "The equations hold NaN or infinite numbers. Use 0 for a coefficient left out."
        )
    labels = tuple(write_equation(names, row, value) for row, value in zip(matrix, values))
    return Equations(matrix, values + 0.0, labels)


def write_equation(names: Sequence[str], row: Array, value: float) -> str:
    text = ""
    for place in np.flatnonzero(row).tolist():
        size = "" if abs(row[place]) == 1 else f"{abs(row[place]):.10g} * "
        sign = (" - " if text else "-") if row[place] < 0 else " + " * bool(text)
        text += f"{sign}{size}{names[place]}"
    return f"{text or 0} = {value + 0.0:.10g}"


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


def _normalised(text: str) -> tuple[str, list[int]]:
    """Text without the spaces and spellings that do not matter, and where each character was."""
    characters, places = [], []
    for match in re.finditer(r"(?<=\w)(\s+)(?=\w)|\*\*|\S", text):
        characters.append(" " if match[1] else {"**": "^", '"': "'"}.get(match[0], match[0]))
        places.append(match.start())
    return "".join(characters), [*places, len(text)]


class _Parser:
    """Recursive descent. A value is a row of multipliers, with the constant last."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        if len(text) > limits.FORMULA_CHARACTERS:
            raise LimitError(
                f"The equations exceed {limits.FORMULA_CHARACTERS:,} characters. Pass R and r."
            )
        self.original, self.names = text, names
        self.text, self.places = _normalised(text)
        self.at = 0
        self.known: dict[str, list[int]] = {}
        taken = set(names)
        for place, name in enumerate(names):
            spellings = {name, f"`{name}`", name if name[1:2].isdigit() else name.replace("`", "")}
            for spelling in (s for s in spellings if s == name or s not in taken):
                self.known.setdefault(_normalised(spelling)[0], []).append(place)
        self.lengths = sorted({len(spelling) for spelling in self.known}, reverse=True)

    def equations(self) -> list[Array]:
        rows: list[Array] = []
        while not rows or (self.accept(",;") and self.at < len(self.text)):
            sides = [self.sum(0)]
            while self.accept("="):
                self.accept("=")
                sides.append(self.sum(0))
            rows += [one - other for one, other in pairwise(sides)] or sides
        if self.at < len(self.text):
            raise self.error("Expected +, -, *, /, = or a comma here.", self.at + 1)
        return rows

    def accept(self, signs: str) -> str:
        sign = self.text[self.at : self.at + 1]
        if not sign or sign not in signs:
            return ""
        self.at += 1
        return sign

    def sum(self, depth: int) -> Array:
        total = self.product(depth)
        while sign := self.accept("+-"):
            total = total + self.product(depth) * (1 if sign == "+" else -1)
        return total

    def product(self, depth: int) -> Array:
        start, value = self.at, self.atom(depth)
        while sign := self.accept("*/"):
            other = self.atom(depth)
            if sign == "*" and other[:-1].any():
                value, other = other, value
            if other[:-1].any() or (sign == "/" and not other[-1]):
                end, self.at = self.at, start
                raise self.error(
                    "This is not linear: multiply or divide by nonzero numbers only.", end
                )
            value = value * other[-1] if sign == "*" else value / other[-1]
        return value

    def atom(self, depth: int) -> Array:
        if depth > limits.NESTING:
            raise LimitError(f"The equation nests more than {limits.NESTING} deep.")
        value = np.zeros(len(self.names) + 1)
        if (place := self.name()) is not None:
            value[place] = 1.0
        elif number := _NUMBER.match(self.text, self.at):
            value[-1], self.at = float(number[0]), number.end()
        elif sign := self.accept("+-"):
            value = self.atom(depth + 1) * (1 if sign == "+" else -1)
        elif self.accept("("):
            value = self.sum(depth + 1)
            if not self.accept(")"):
                raise self.error("A bracket is not closed.", self.at + 1)
        elif (found := _NAME_LIKE.match(self.text, self.at)) and found[0] not in "=,;*/)":
            hint = suggestion(found[0], self.names)
            raise self.error(
                f"There is no coefficient {found[0]!r}. {hint}", found.end(), ModelError
            )
        else:
            raise self.error("Expected a coefficient or a number here.", self.at + 1)
        return value

    def name(self) -> int | None:
        for length in self.lengths:
            end = self.at + length
            places = self.known.get(self.text[self.at : end]) if end <= len(self.text) else None
            if places and not re.match(r"[\w.:\[(]", self.text[end : end + 1]):
                written = self.original[self.places[self.at] : self.places[end]].strip()
                exact = [place for place in places if self.names[place] == written]
                if len(places) > 1 and not exact:
                    options = listing([self.names[place] for place in places])
                    raise self.error(f"This could be any of {options}. Write one exactly.", end)
                self.at = end
                return (exact or places)[0]
        return None

    def error(self, message: str, end: int, kind: type[Exception] = FormulaError) -> Exception:
        start, stop = self.places[self.at], self.places[min(end, len(self.text)) - 1] + 1
        return kind(message + caret(self.original, start, stop))
