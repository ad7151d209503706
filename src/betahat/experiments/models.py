"""Designs and models that are derived from rows already read."""

from collections.abc import Mapping
from dataclasses import replace

from betahat.design import centering
from betahat.design.coding import Outline, Terms, lay_out
from betahat.design.spec import Design, Variable
from betahat.estimate.model import Model
from betahat.estimate.r_factor import decide_rank, with_constant
from betahat.estimate.reduction import reduce_rows
from betahat.estimate.sample import InMemory
from betahat.estimate.solution import solve


def redesign(design: Design, terms: Terms, variables: Mapping[str, Variable]) -> Design:
    """A design of other terms, in the default coding and with its covariates centred."""
    used = {name: variables[name] for term in terms for name in term}
    layout = lay_out(terms, tuple(Outline(n, v.width, v.levels, None) for n, v in used.items()))
    centred = (p.start for p in layout.subterms if p.numerics and centering.can_centre(layout, p))
    return replace(
        design,
        variables={name: variables[name] for name in design.responses} | used,
        layout=layout,
        centred_subterms=frozenset(centred),
    )


def least_squares(design: Design, sample: InMemory, n_dropped: int) -> Model:
    """The fit that ignores how the rows are grouped, without the warnings that it would give."""
    reduction = reduce_rows(design, sample.rows)
    triangle = with_constant(design, reduction.triangle)
    solution = solve(decide_rank(triangle, centering.centering_of(design)))
    totals = reduction.totals._replace(n_dropped=n_dropped)
    return Model(design, solution, totals, "auto", reduction.occupied, sample)
