"""The mixed model of a layout whose strata do not stand apart: an intercept for each error term.

It recovers the information on a term that lies in several strata, and weights it by REML.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from betahat.core.estimate import Estimate
from betahat.errors import quietly
from betahat.inputs.design.groupings import Terms
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.update import write_formula
from betahat.models.mixed.formula import Bar, read_random_part, with_bars

if TYPE_CHECKING:
    from betahat.models.mixed.model import Mixed


def mixed_formula(design: Design, error_terms: Terms) -> str:
    """As `mixed` reads it, where a column of numbers is a factor only within ``C()``."""
    spellings = {name: _spelling(variable) for name, variable in design.variables.items()}
    terms = [term.variables for term in design.layout.terms]
    fixed = write_formula(design.responses[0], terms, design.offsets, (), spellings)
    return with_bars(fixed, (Bar("1", ":".join(term), True) for term in error_terms))


def _spelling(variable: Variable) -> str:
    spec, levels = variable.spec, variable.levels or ()
    needs_c = spec.expression.bare is not None and any(type(x) in (int, float) for x in levels)
    return f"C({spec.name})" if needs_c else spec.name


def fit_as_mixed(least_squares: Estimate, formula: str) -> "Mixed":
    from betahat.models.mixed.model import estimate_mixed
    from betahat.models.mixed.products import products_of
    from betahat.models.mixed.state import Method

    base = Estimate.extending(least_squares, design=replace(least_squares.design, formula=formula))
    products = products_of(read_random_part(formula, None)[1], base.design, base.rows("Error()"))
    with quietly():  # its cautions go under each table
        model = estimate_mixed(base, products, Method())
    origin = f"Estimated by REML, from the mixed model bh.mixed({formula!r}, data)."
    return replace(model, origin=" ".join([origin, *model.notes]), notes=())
