"""One identity for a term or a coefficient, however it is spelt.

``a:b`` is ``b:a``, the factor ``firm`` is ``C(firm)``, and ``I(x^2)`` is ``I(x ** 2)``. Neither the
quoting of a column nor ``np.`` before a function matters. A level is taken as it is written.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

Key = tuple[tuple[str, str], ...]

_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|\*\*|\bnp\.|.""", re.DOTALL)
_LEVEL = re.compile(r"\[.*?\](?=\s*(?::|$))", re.DOTALL)
_QUOTED = re.compile(r"\bQ\('([^']*)'\)|`([^`]*)`")
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\((?P<column>.*)\)")
_SAME = {"**": "^", "np.": "", " ": ""}


def name_key(name: str, factors: bool = False) -> Key:
    """Equal for all spellings of a name. ``factors`` says that each variable in it is a factor."""
    return tuple(
        sorted(
            (_plain(variable, factors or bool(level)), level) for variable, level in _split(name)
        )
    )


def _split(name: str) -> Iterator[tuple[str, str]]:
    """Each variable of a product, and what follows it in square brackets."""
    variable, level, depth, at = "", "", 0, 0
    while token := (not depth and _LEVEL.match(name, at)) or _TOKEN.match(name, at):
        text, at = token[0], token.end()
        if token.re is _LEVEL:
            level = text
        elif text == ":" and not depth:
            yield variable, level
            variable = level = ""
        else:
            depth += (text == "(") - (text == ")")
            variable += _SAME.get(text, text).replace('"', "'")
    yield variable, level


def _plain(variable: str, is_factor: bool) -> str:
    if is_factor and (call := _FACTOR.fullmatch(variable)):
        variable = call["column"]
    return _QUOTED.sub(lambda found: found[1] or found[2] or "", variable)


def in_any_spelling(index: "pd.Index[str]") -> "pd.Index[str]":
    """A view of coefficients' names, in which ``[...]`` and ``.loc`` find any spelling of one.

    A subclass of Index or Series would fail pandas' own tests of equality, and enter pickles.
    As a frame's columns it needs pandas 3.
    """
    view = index.view()
    vars(view)["get_loc"] = partial(_locate, index)
    return view


def _locate(index: "pd.Index[str]", name: Any) -> Any:
    if isinstance(name, str) and name not in index:
        key = name_key(name)
        matches = [known for known in index if name_key(known) == key]
        name = matches[0] if len(matches) == 1 else name
    return index.get_loc(name)
