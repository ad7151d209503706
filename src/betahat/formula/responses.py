"""The left of ``~``: a plain sum of variables or a ``cbind`` lists responses; all else is one."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any

from patsy import PatsyError

from betahat.errors import FormulaError
from betahat.formula import term_tree
from betahat.formula.spelling import Respelled, caret
from betahat.formula.structure import outer_tokens

_PLAIN_SUM = {"+", term_tree.ATOM}


def find_responses(spelling: Respelled, left: str, literal: Collection[str]) -> list[Any]:
    """An atom of patsy's tree for each response."""
    return [
        response
        for summand in _summands(spelling, 0, len(left))
        for response in _bound_columns(spelling, summand, literal)
    ]


def _summands(spelling: Respelled, start: int, end: int) -> list[Any]:
    text = spelling.text[start:end]
    start += len(text) - len(text.lstrip())
    try:
        nodes = list(term_tree.walk(term_tree.parse_side(text.strip())))
    except PatsyError:  # it may still be Python, as (y - x).abs() is
        nodes = []
    if any(node.type == ":" for node in nodes) or [n.type for n in nodes] in (["ONE"], ["ZERO"]):
        raise FormulaError(
            "The left of ~ must be a column or arithmetic on columns, or several as in cbind(y, z)."
            + caret(spelling.original, *spelling.span(start, end))
        )
    atoms = [node for node in nodes if node.type == term_tree.ATOM]
    if len(atoms) - 1 != len(nodes) - len(atoms) or not {n.type for n in nodes} <= _PLAIN_SUM:
        return [term_tree.atom(term_tree.spaced(text), start, end)]
    return [
        term_tree.atom(node.token.extra, start + node.origin.start, start + node.origin.end)
        for node in atoms
    ]


def _bound_columns(spelling: Respelled, node: Any, literal: Collection[str]) -> list[Any]:
    text, start, end = spelling.text, node.origin.start, node.origin.end
    outer = list(outer_tokens(text, start, end)) if "cbind" in node.token.extra else []
    if [token.text for token in outer] != ["cbind", "("] or "cbind" in literal:
        return [node]
    bracket, responses = outer[1], []
    inner = list(outer_tokens(text, bracket.start + 1, bracket.end - 1))
    commas = [-1, *(place for place, token in enumerate(inner) if token.text == ","), len(inner)]
    for before, after in pairwise(commas):
        own = inner[before + 1 : after]
        own = own[2:] if len(own) > 2 and own[1].text == "=" else own  # cbind(name = y)
        if not own:
            raise FormulaError("cbind() needs columns between its commas, as in cbind(y, z).")
        start, end = own[0].start, own[-1].end
        found = _summands(spelling, start, end)
        if len(found) > 1:  # so that its name, written as a formula, is still one response
            found = [term_tree.atom(term_tree.spaced(f"I({text[start:end]})"), start, end)]
        responses += _bound_columns(spelling, found[0], literal) if len(own) == 2 else found
    return responses
