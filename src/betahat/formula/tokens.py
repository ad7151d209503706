"""The tokens of a formula, which may mix Python's spellings with R's."""

import re
from collections.abc import Iterator

LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")

_NAME = rf"\.*{LETTER}(?:{LETTER}|[0-9.])*"
_QUOTED = r"`(?:[^`\\]|\\.)*`"
_TOKEN = re.compile(
    r"""(?P<string>[rRbBfF]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))"""
    rf"|(?P<quoted>{_QUOTED})"
    r"|(?P<number>(?:[0-9]+\.?|\.[0-9])(?:[eE][-+][0-9]|[0-9A-Za-z_])*)"
    rf"|(?P<name>{_NAME})(?:\$(?P<member>{_NAME}|{_QUOTED}))?"
    r"|(?P<space>\s|#[^\n]*)"
    r"|(?P<other>%in%|%/%|%%|&&|\|\||\*\*|//|<<|>>|[<>=!%]=|\.{2,}|.)",
    re.DOTALL,
)


def tokens(text: str, start: int = 0, end: int | None = None) -> Iterator[re.Match[str]]:
    """Each match's ``lastgroup`` is its kind. ``df$x`` is a "member", and a comment is "space"."""
    return _TOKEN.finditer(text, start, len(text) if end is None else end)
