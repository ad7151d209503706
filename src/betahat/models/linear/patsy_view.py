"""A design as patsy would have presented it: in its order of terms, and under its names.

Patsy groups terms by their numeric variables. The group with none comes first and the others as
they were first written; within a group terms go by degree. The coding is the same in both orders.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import patsy
from patsy.parse_formula import parse_formula

from betahat.errors import BetahatError
from betahat.inputs.design.spec import Design, Term
from betahat.inputs.formula.expression import tokens
from betahat.inputs.formula.parse import parse
from betahat.numerics.arrays import Array


class Written(NamedTuple):
    """Patsy's parse of a formula."""

    response: str
    terms: tuple[tuple[str, ...], ...]  # In the order written. The intercept is the empty term.
    codes: tuple[str, ...]  # the source of each variable, with the response first
    # Patsy reads the left side as terms, so that `y - z` is `y`. Ours is `I(y - z)`.
    patsys_response: str


@lru_cache(maxsize=256)
def read_written(formula: str) -> Written | None:
    """None if the formula is not one that patsy reads, with a single response."""
    try:
        tree = parse_formula(formula)
        described = patsy.ModelDesc.from_formula(tree)
        left, right = (
            tuple(tuple(factor.code for factor in term.factors) for term in side)
            for side in (described.lhs_termlist, described.rhs_termlist)
        )
        ((patsys_response,),) = left
        response = patsys_response
        if tree.args[0].type != "PYTHON_EXPR":
            tilde = tree.token.origin.start
            response = patsy.EvalFactor(f"I({formula[:tilde].strip()})").code
        codes = tuple(dict.fromkeys([response, *(code for term in right for code in term)]))
        for code in codes:
            compile(code, "<formula>", "eval")
    except (patsy.PatsyError, SyntaxError, ValueError, RecursionError, AssertionError):
        return None
    return Written(response, right, codes, patsys_response)


def with_python_powers(code: str) -> str:
    """Patsy would take a caret for an exclusive or."""
    return "".join("**" if token[0] == "^" else token[0] for token in tokens(code))


@dataclass(frozen=True, eq=False)
class PatsyView:
    """The p columns of a design, as statsmodels shows them."""

    terms: tuple[Term, ...]
    labels: dict[str, str]  # what a variable is called, where that is not its name in the design
    order: Array  # (p,): where each column stands in the design
    names: tuple[str, ...]  # (p,)

    def label(self, variable: str) -> str:
        return self.labels.get(variable, variable)

    def term_name(self, term: Term) -> str:
        return ":".join(map(self.label, term.variables)) or "Intercept"

    def square(self, matrix: Array) -> Array:
        """A p × p matrix of the design, in this order."""
        return np.asarray(matrix[np.ix_(self.order, self.order)])

    def to_design(self, values: Array) -> Array:
        """Values whose last axis is in this order, in the design's."""
        return np.asarray(values, dtype=float)[..., np.argsort(self.order)]


def view_of(design: Design, formula: str, shown: Mapping[str, str] | None) -> PatsyView:
    """``shown`` gives the label of each variable of ``formula`` that stands in for another.

    With None, the variables keep the design's names in place of patsy's.
    """
    layout, written = design.layout, read_written(formula)
    named = {code: _variable(code, design) for code in written.codes} if written else {}
    labels = {
        name: label
        for code, name in reversed(named.items())
        if name is not None and shown is not None and (label := shown.get(code, code))
    }
    labels = {name: label for name, label in labels.items() if name != label}
    as_written = [[named[code] for code in term] for term in written.terms] if written else []

    def group(variables: Sequence[str | None]) -> frozenset[str | None]:
        return frozenset(variables).difference(layout.factors)

    groups = [group(term) for term in ((), *as_written, *(t.variables for t in layout.terms))]
    places = {key: place for place, key in enumerate(dict.fromkeys(groups))}
    terms = tuple(sorted(layout.terms, key=lambda term: places[group(term.variables)]))
    order = np.concatenate([np.empty(0, dtype=np.intp), *(term.columns for term in terms)])
    names = tuple(name for term in terms for name in _column_names(design, term, labels))
    return PatsyView(terms, labels, order, names)


def _variable(code: str, design: Design) -> str | None:
    """The design's name for the variable that patsy spells so."""
    if code in design.variables:
        return code
    try:
        alone = parse(f"_response ~ 0 + {code}", list(design.kinds))
    except BetahatError:
        return None
    names = [name for term in alone.terms for name in term]
    return names[0] if len(names) == 1 and not alone.cautions else None


def _column_names(design: Design, term: Term, labels: Mapping[str, str]) -> list[str]:
    names = []
    for subterm in term.subterms:
        present = [name for name in term.variables if name in subterm.numerics + subterm.factors]
        for column in design.layout.names[subterm.columns]:
            names.append(_relabelled(column, present, labels) if labels else column)
    return names


def _relabelled(column: str, variables: list[str], labels: Mapping[str, str]) -> str:
    """A column's name is its variables in turn, each with any suffix, joined by colons."""
    done, rest = "", f":{column}"
    for name in variables:
        before, found, after = rest.partition(f":{name}")
        if found:
            done, rest = f"{done}{before}:{labels.get(name, name)}", after
    return (done + rest)[1:]
