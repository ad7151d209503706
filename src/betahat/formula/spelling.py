"""R's spellings rewritten as Python's, keeping each character's place for carets."""

import keyword
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

from betahat import limits
from betahat.errors import FormulaError, LimitError

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    r"""(?P<string>[rRbBfF]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))"""
    r"|(?P<quoted>`(?:[^`\\]|\\.)*`)"
    r"|(?P<number>(?:[0-9]+\.?|\.[0-9])(?:[eE][-+][0-9]|[0-9A-Za-z_])*)"
    rf"|(?P<name>\.*{_LETTER}(?:{_LETTER}|[0-9.])*)"
    r"|(?P<space>\s)|(?P<other>.)",
    re.DOTALL,
)
_PYTHON_WORDS = {"and", "or", "not", "if", "else", "in", "is", "for", "True", "False", "None"}
_READ_AS_NUMBERS = {"inf", "infinity", "nan"}


def caret(text: str, start: int, end: int) -> str:
    """Lines that show the text, or the part near a fault, with the fault underlined."""
    left, right = max(0, start - 50), min(len(text), start + 70)
    lead, tail = "..." * (left > 0), "..." * (right < len(text))
    line = lead + re.sub(r"\s", " ", text[left:right]) + tail
    marks = " " * (len(lead) + start - left) + "^" * max(1, min(end, right) - start)
    return f"\n    {line}\n    {marks}"


def spell(column: str) -> str:
    """A column's name as it is written in a formula."""
    plain = all(part.isidentifier() for part in column.split("."))
    if plain and column not in (*_PYTHON_WORDS, "Intercept") and not keyword.iskeyword(column):
        return column
    return "`" + column.replace("\\", "\\\\").replace("`", "\\`") + "`"


@dataclass
class Respelled:
    """A formula in patsy's spelling, with stand-ins for the names that Python cannot read."""

    original: str
    prefix: str
    text: str
    places: list[int]
    columns: list[str]

    @property
    def dot(self) -> str:
        """The stand-in for 'all other columns'."""
        return f"{self.prefix}dot"

    def stand_in(self, column: str) -> str:
        plain = column.isascii() and column.isidentifier() and self.prefix not in column
        if plain and not _is_reserved(column):
            return column
        if column not in self.columns:
            self.columns.append(column)
        return f"{self.prefix}{self.columns.index(column)}_"

    def name(self, code: str) -> str:
        """Code as the user reads it."""
        return re.sub(rf"{self.prefix}(\d+)_", lambda m: spell(self.columns[int(m[1])]), code)

    def source(self, code: str) -> str:
        """Code as Python reads it."""
        return re.sub(rf"{self.prefix}(\d+)_", lambda m: f"Q({self.columns[int(m[1])]!r})", code)

    def span(self, start: int, end: int) -> tuple[int, int]:
        """Where a stretch of the respelled text stands in the original."""
        places = [*self.places, len(self.original)]
        return places[min(start, len(places) - 1)], places[min(end, len(places) - 1)]


def respell(formula: str, dotted_columns: Container[str]) -> Respelled:
    """Rewrite backticks, dotted names, ``.`` and ``^``."""
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise LimitError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Write '.' for all other columns."
        )
    prefix = "_column"
    while prefix in formula:
        prefix += "_" + str(len(prefix))
    result = Respelled(formula, prefix, "", [], [])
    pieces: list[str] = []
    depth = 0
    for match in _TOKEN.finditer(formula):
        token, kind = match[0], match.lastgroup
        attribute = token[0] == "." and bool(pieces) and pieces[-1][-1] in ")]\"'"
        if kind == "quoted":
            piece = result.stand_in(re.sub(r"\\([`\\])", r"\1", token[1:-1]))
        elif kind == "name" and not attribute:
            piece = _respell_name(token, dotted_columns, result)
        elif kind == "space":
            piece = " " if pieces else ""
        elif token in ("`", "'", '"'):
            where = caret(formula, *match.span())
            raise FormulaError(f"This {token} is never closed.{where}")
        else:
            piece = {"^": "**", ".": result.dot}.get(token, token)
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth > limits.NESTING:
            raise LimitError(f"The formula nests brackets more than {limits.NESTING} deep.")
        if piece:
            pieces.append(piece)
            result.places += [match.start()] * len(piece)
    result.text = "".join(pieces)
    return result


def tokens(text: str) -> Iterator[re.Match[str]]:
    return _TOKEN.finditer(text)


def split_sides(formula: str) -> tuple[str, str]:
    """The text before and after the first ``~``; without one, all of it is the right side."""
    for match in _TOKEN.finditer(formula):
        if match[0] == "~":
            return formula[: match.start()], formula[match.end() :]
    return "", formula


def substitute_dot(side: str, meaning: str) -> str:
    return _TOKEN.sub(lambda match: meaning if match[0] == "." else match[0], side)


def _is_reserved(name: str) -> bool:
    return keyword.iskeyword(name) or name == "Intercept" or name.lower() in _READ_AS_NUMBERS


def _respell_name(token: str, dotted_columns: Container[str], result: Respelled) -> str:
    if token in _PYTHON_WORDS:
        return token
    parts = token.split(".")
    for count in range(len(parts), 0, -1):
        head, attributes = ".".join(parts[:count]), parts[count:]
        readable = all(part.isidentifier() and not keyword.iskeyword(part) for part in attributes)
        if readable and (head in dotted_columns or (count == 1 and head)):
            return ".".join([result.stand_in(head), *attributes])
    return result.stand_in(token)
