"""R's spellings rewritten so that patsy can read them, keeping each character's place for carets.

What patsy cannot read gets a stand-in. The code that patsy returns for a variable is then spelt
out twice: as a name for the user, and as source for Python.
"""

import ast
import keyword
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field

from betahat import limits
from betahat.errors import FormulaError, LimitError, silently
from betahat.inputs.formula.expression import (
    CLOSING,
    LETTER,
    NO_LAMBDAS,
    NOT_AN_EXPRESSION,
    OPENING,
    require_depth,
    tokens,
)
from betahat.inputs.formula.factors import R_NAMES

NESTED_IN = "%="  # stands for %in% between terms: one token to Python, and part of no expression
TERM_OPERATORS = ("~", "+", "-", "*", "/", ":", "**", "|", "||", NESTED_IN)

_PYTHON_WORDS = {"and", "or", "not", "if", "else", "in", "is", "for", "True", "False", "None"}
_READ_AS_NUMBERS = {"inf", "infinity", "nan"}
_R_PACKAGES = ("base", "stats", "splines")
_CALLED = re.compile(r"\s*\(")
_WITHOUT_ARGUMENTS = re.compile(r"\s*\(\s*\)")
_ASSIGNED = re.compile(r"\s*=(?!=)")
_LISTED = re.compile(r"\s*(?:c\s*\(|[\['\"\d])")
_PARAMETERS = re.compile(rf"\s*(?::|{LETTER}+\d*\s*[:,=])")
_FROM_PACKAGE = re.compile(r"::([A-Za-z.][\w.]*)\s*\(")
_TERMS_CALL = re.compile(r"\s*terms\s*\(")
_KEEP_ORDER = re.compile(r"(?:,\s*keep[._]order\s*=\s*(?:(T|TRUE|True)|F|FALSE|False)\s*)?\)")
# Stata's a#b and a##b, and its a ## b where only terms follow. Any other # starts a comment.
_STATA = re.compile(
    r"(?<=[\w)`])##?[\w(`]|(?:(?<=[\w)`])|(?<=[\w)`] ))## ?[\w.()`]+ *(?:$|[-+*:|#])"
)


def caret(text: str, start: int, end: int) -> str:
    """Lines that show the text, or the part near a fault, with the fault underlined."""
    left, right = max(0, start - 50), min(len(text), start + 70)
    lead, tail = "..." if left > 0 else "", "..." if right < len(text) else ""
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
    """A formula in patsy's spelling."""

    # As the user wrote it, and for patsy.
    original: str
    prefix: str  # starts each stand-in, and is nowhere in the original
    text: str = ""
    keeps_order: bool = False  # as `terms(..., keep.order = TRUE)` asks
    # Where each character of `text` stands in the original.
    places: list[int] = field(default_factory=list)  # (len(text) + 1,)
    # The stand-in of each pair of a name for the user and source for Python.
    stand_ins: dict[tuple[str, str], str] = field(default_factory=dict)
    # Those pairs, by the stand-in's number.
    meanings: list[tuple[str, str]] = field(default_factory=list)

    @property
    def dot(self) -> str:
        """The stand-in for 'all other columns'."""
        return f"{self.prefix}dot"

    def stand_in(self, name: str, source: str) -> str:
        if (name, source) not in self.stand_ins:
            self.stand_ins[name, source] = f"{self.prefix}{len(self.meanings)}_"
            self.meanings.append((name, source))
        return self.stand_ins[name, source]

    def column(self, column: str) -> str:
        plain = column.isascii() and column.isidentifier() and self.prefix not in column
        if plain and not is_reserved(column):
            return column
        return self.stand_in(spell(column), f"Q({column!r})")

    def operator(self, operator: str) -> str:
        """Between two % signs, patsy spaces a stand-in as it does an operator."""
        if operator == "!":
            return f"{self.prefix}not "
        return f"%{self.stand_in(operator, operator)}op%"

    def name(self, code: str) -> str:
        """Code as the user reads it."""
        return self._spelt(code, 0)

    def source(self, code: str) -> str:
        """Code as Python reads it."""
        return as_python(self._spelt(code, 1))

    def _spelt(self, code: str, side: int) -> str:
        if self.prefix not in code:
            return code
        code = re.sub(rf"{self.prefix}not ?", "!", code)
        code = re.sub(rf"% ?({self.prefix}\d+_)op ?%", r"\1", code)
        return re.sub(rf"{self.prefix}(\d+)_", lambda m: self.meanings[int(m[1])][side], code)

    def span(self, start: int, end: int) -> tuple[int, int]:
        """Where a stretch of the respelled text stands in the original."""
        last = len(self.places) - 1
        return self.places[min(start, last)], self.places[min(end, last)]


def respell(formula: str, dotted_columns: Container[str]) -> Respelled:
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise LimitError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Write '.' for all other columns."
        )
    taken = set(re.findall(r"_column(\d*)_", formula))
    number = next(n for n in range(len(taken) + 1) if str(n) not in taken)
    bare, keeps_order = unwrapped(formula)
    result = Respelled(formula, f"_column{number}_", keeps_order=keeps_order)
    return _Speller(result, bare, dotted_columns).run()


def unwrapped(formula: str) -> tuple[str, bool]:
    """The formula with R's ``terms()`` around it blanked out, and whether that keeps the order."""
    if not (call := _TERMS_CALL.match(formula)):
        return formula, False
    depth, has_tilde = 0, False
    for match in tokens(formula, call.end()):
        if not depth and match[0] in ",)":
            break
        depth += (match[0] in OPENING) - (match[0] in CLOSING)
        has_tilde |= not depth and match[0] == "~"
    if not has_tilde:  # a function of the response
        return formula, False
    if not (end := _KEEP_ORDER.match(formula, match.start())):
        raise FormulaError(
            "terms() takes only keep.order, as in terms(y ~ a:b + c, keep.order = TRUE)."
            + caret(formula, match.start(), len(formula))
        )
    inner = " " * call.end() + formula[call.end() : end.start()]
    return inner.ljust(end.end()) + formula[end.end() :], bool(end[1])


def _require_comment(match: re.Match[str]) -> None:
    if match[0][0] == "#" and _STATA.match(match.string, match.start(), match.end()):
        raise FormulaError(
            "# starts a comment, so the rest of the line would be lost. For Stata's a##b write "
            "a * b, and for a#b write a:b, with C() around a factor. For a comment, write one # "
            "with a space on each side." + caret(match.string, *match.span())
        )


def _is_number(token: str) -> bool:
    """As Python reads one; or one that runs into a keyword, as in ``1if``, which it allows."""
    try:
        with silently():
            ast.parse(re.sub(r"(?:and|else|if|in|is|or)$", "", token), mode="eval")
    except SyntaxError:
        return False
    return True


class _Speller:
    """``brackets`` has those that are open, with "" for one that only groups terms."""

    def __init__(self, result: Respelled, formula: str, columns: Container[str]) -> None:
        self.result, self.formula, self.columns = result, formula, columns
        self.brackets: list[str] = []
        self.previous = ""
        self.is_right = False
        self.skip_to = 0

    def run(self) -> Respelled:
        pieces: list[str] = []
        for match in tokens(self.formula):
            if match.lastgroup == "space":
                _require_comment(match)
                piece = " " if pieces else ""
            elif match.start() < self.skip_to:
                continue
            else:
                piece = self.piece(match)
                self.follow(piece)
            if piece:
                pieces.append(piece)
                self.result.places += [match.start()] * len(piece)
        self.result.text = "".join(pieces)
        self.result.places.append(len(self.formula))
        return self.result

    @property
    def among_terms(self) -> bool:
        return self.is_right and not any(self.brackets)

    def follow(self, piece: str) -> None:
        if piece in OPENING:
            groups = piece == "(" and self.previous in (*TERM_OPERATORS, "(", "Error")
            self.brackets.append("" if groups and self.among_terms else piece)
            if len(self.brackets) > limits.NESTING:
                raise LimitError(f"The formula nests brackets more than {limits.NESTING} deep.")
        elif piece in CLOSING and self.brackets:
            self.brackets.pop()
        self.is_right |= piece == "~" and not self.brackets
        self.previous = piece

    def piece(self, match: re.Match[str]) -> str:
        token, kind = match[0], match.lastgroup
        if kind == "quoted":
            return self.result.column(_unquoted(token))
        if kind == "member":
            column = f"{match['name']}${_unquoted(match['member'])}"
            return self.result.stand_in(token, f"Q({column!r})")
        if kind == "name":
            is_attribute = token[0] == "." and self.previous[-1:] in (*CLOSING, "'", '"')
            return token if is_attribute else self.name(match)
        if kind == "number":
            if not _is_number(token.removesuffix("L")):  # Python 3.12 cannot even split 2019_sales
                raise self.error(match, NOT_AN_EXPRESSION)
            return token.removesuffix("L")
        if token in ("`", "'", '"'):
            raise self.error(match, f"This {token} is never closed.")
        if token == "%in%" and self.among_terms and not self.then(match, _LISTED):
            return NESTED_IN
        if token in ("%in%", "%%", "%/%", "!"):
            return self.result.operator(token)
        if token == "&&" or (token == "||" and not self.among_terms):
            return token[0]
        return {"^": "**", ".": self.result.dot}.get(token, token)

    def name(self, match: re.Match[str]) -> str:
        token, result = match[0], self.result
        if token in _PYTHON_WORDS:
            return token
        if token == "lambda" and any(self.brackets) and self.then(match, _PARAMETERS):
            raise self.error(match, NO_LAMBDAS)
        if self.brackets[-1:] != ["["] and (inner := self.then(match, _FROM_PACKAGE)):
            if token not in _R_PACKAGES:
                raise self.error(match, f"R's package {token} is not part of betahat's formulas.")
            self.skip_to, function = inner.end(1), inner[1]
            source = function if function.isidentifier() else f"Q({function!r})"
            return result.stand_in(f"{token}::{function}", source)
        if token == "from" and self.brackets and self.then(match, _ASSIGNED):  # as in seq(from=0)
            return result.stand_in(token, "start")
        if "." not in token:
            return result.column(token)
        if self.brackets and self.then(match, _ASSIGNED):
            return result.stand_in(token, token.replace(".", "_"))
        parts = token.split(".")
        if parts[0] not in self.columns and self.is_r_function(match, parts[0]):
            return result.stand_in(token, f"Q({token!r})")
        unreadable = [n for n, part in enumerate(parts) if not _is_attribute(part)]
        for count in range(min(len(parts), limits.EXPRESSION_DEPTH), max([0, *unreadable]), -1):
            head = ".".join(parts[:count])
            if head in self.columns or (count == 1 and head):
                return ".".join([result.column(head), *parts[count:]])
        return result.column(token)

    def is_r_function(self, match: re.Match[str], head: str) -> bool:
        if match[0] in R_NAMES:  # but contr.sum() is the sum of a variable named contr
            return any(self.brackets) and not self.then(match, _WITHOUT_ARGUMENTS)
        return head in ("as", "is") and bool(self.then(match, _CALLED))

    def then(self, match: re.Match[str], pattern: re.Pattern[str]) -> re.Match[str] | None:
        return pattern.match(self.formula, match.end())

    def error(self, match: re.Match[str], message: str) -> FormulaError:
        return FormulaError(message + caret(self.result.original, *match.span()))


def split_sides(formula: str) -> tuple[str, str]:
    """The text before and after the first ``~``; without one, all of it is the right side.

    Comments are left out, and so is a ``terms()`` around it.
    """
    pieces = []
    for match in tokens(unwrapped(formula)[0]):
        _require_comment(match)
        pieces.append(" " if match.lastgroup == "space" else match[0])
    tilde = pieces.index("~") if "~" in pieces else -1
    return "".join(pieces[: max(tilde, 0)]), "".join(pieces[tilde + 1 :])


def substitute_dot(side: str, meaning: str) -> str:
    return "".join(meaning if match[0] == "." else match[0] for match in tokens(side))


def _unquoted(token: str) -> str:
    return re.sub(r"\\([`\\])", r"\1", token[1:-1]) if token[0] == "`" else token


def is_reserved(name: str) -> bool:
    return keyword.iskeyword(name) or name == "Intercept" or name.lower() in _READ_AS_NUMBERS


def _is_attribute(part: str) -> bool:
    return part.isidentifier() and not keyword.iskeyword(part)


# R's operators within an expression, written as Python.
#
# From the tightest, R's order is `^`, a sign, `:`, `%op%`, `* /`, `+ -`, comparisons, `!`, `&`,
# `|`. Python's differs in three places: `%` is no tighter than `*`, and `&` and `|` are tighter
# than comparisons. So the text is cut at the loosest operators first, and each part is put in
# brackets. An operator that Python lacks becomes a call, as in `Q('!')(x)`.


_MAY_BE_R = re.compile(r"%[%/i]|!(?!=)|:")
_TIGHT = {"%%": "{} % ({})", "%/%": "{} // ({})", "%in%": "Q('%in%')({}, {})"}
_RANGE = {":": "Q(':')({}, {})"}
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}
_TESTS = {*_COMPARISONS, "!", "%in%"}
_LOOSER = {*_COMPARISONS, "*", "/", "//", "%", "@", "+", "-", "<<", ">>", "in", "is", "not"}
_OPERATORS = {*_LOOSER, *_TIGHT, *_RANGE, "**"}
_SEPARATORS = {",", "=", "if", "else", "and", "or", "for"}


def as_python(source: str) -> str:
    """Source without R's operators is left as it is, and so keeps Python's order."""
    if not _MAY_BE_R.search(source):
        return source
    count, brackets = 0, []
    for token in (match[0] for match in tokens(source)):
        if token in OPENING:
            brackets.append(token)
        elif token in CLOSING and brackets:
            brackets.pop()
        elif token in _TIGHT or token == "!" or (token == ":" and brackets[-1:] == ["("]):
            count += 1
    require_depth(count)
    return in_r_order(source) if count else source


def in_r_order(source: str) -> str:
    return _bracketed((m[0] for m in tokens(source) if m.lastgroup != "space"), "")


def _bracketed(stream: Iterator[str], opening: str) -> str:
    """All up to the closing bracket. Within it, each inner bracket is one item."""
    items, closing = [], ""
    for token in stream:
        if token in CLOSING and opening:
            closing = token
            break
        items.append(_bracketed(stream, token) if token in OPENING else token)
    separators = _SEPARATORS if opening == "(" else {*_SEPARATORS, ":"}
    parts, between = _split(items, separators)
    return opening + _joined([_either(part) for part in parts], between) + closing


def _either(items: list[str]) -> str:
    return _logical(items, "|", lambda part: _logical(part, "&", _negation))


def _logical(items: list[str], operator: str, inner: Callable[[list[str]], str]) -> str:
    parts, between = _split(items, [operator])
    if not between:
        return inner(items)
    # Beside a comparison the operator is surely logical, so a number there is a truth value.
    are_tests = [not _TESTS.isdisjoint(part) for part in parts]
    casts = ["Q('as.logical')" if any(are_tests) and not is_test else "" for is_test in are_tests]
    return _joined([f"{cast}({inner(part)})" for cast, part in zip(casts, parts)], between)


def _negation(items: list[str]) -> str:
    """``!`` takes all that follows it."""
    if "!" in items:
        place = items.index("!")
        items = [*items[:place], f"Q('!')({_negation(items[place + 1 :])})"]
    parts, between = _split(items, _LOOSER)
    return _joined([_folded(part, _TIGHT, _ranges) for part in parts], between)


def _ranges(items: list[str]) -> str:
    return _folded(items, _RANGE, " ".join)


def _folded(items: list[str], forms: dict[str, str], inner: Callable[[list[str]], str]) -> str:
    parts, between = _split(items, forms)
    if not (between and all(parts)):  # without an operand it is left for Python to refuse
        return inner(items)
    result = f"({inner(parts[0])})"
    for operator, part in zip(between, parts[1:]):
        result = forms[operator].format(result, inner(part))
    return f"({result})"


def _split(items: list[str], operators: Container[str]) -> tuple[list[list[str]], list[str]]:
    """The stretches between these operators, and the operators. A sign stays with its number."""
    parts: list[list[str]] = [[]]
    between = []
    for item in items:
        is_sign = item in ("+", "-") and (not parts[-1] or parts[-1][-1] in _OPERATORS)
        if item in operators and not is_sign:
            parts.append([])
            between.append(item)
        else:
            parts[-1].append(item)
    return parts, between


def _joined(parts: list[str], between: list[str]) -> str:
    return parts[0] + "".join(f" {operator} {part}" for operator, part in zip(between, parts[1:]))
