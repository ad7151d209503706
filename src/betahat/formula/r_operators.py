"""R's operators within an expression, written as Python.

From the tightest, R's order is ``^``, a sign, ``:``, ``%op%``, ``* /``, ``+ -``, comparisons,
``!``, ``&``, ``|``. Python's differs in three places: ``%`` is no tighter than ``*``, and ``&``
and ``|`` are tighter than comparisons. So the text is cut at the loosest operators first, and
each part is put in brackets. An operator that Python lacks becomes a call, as in ``Q('!')(x)``.
"""

import re
from collections.abc import Callable, Container, Iterator

from betahat.formula.expression import require_depth
from betahat.formula.tokens import CLOSING, OPENING, tokens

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
    casts = ["Q('as.logical')" if any(are_tests) and not own else "" for own in are_tests]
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
