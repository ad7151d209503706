"""What an aliased column cannot be told from, and the warnings and notes that say so."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from betahat.analysis.grid import Grid, reference_level
from betahat.core.estimate import Estimate
from betahat.errors import listing, plural, warn
from betahat.inputs.data.columns import level_label
from betahat.inputs.design.spec import Design, Term
from betahat.numerics.arrays import Array
from betahat.numerics.rank import null_vectors
from betahat.output.document import readable

_MOST_NAMED = 20
_MOST_PARTNERS = 4


def dependences(model: Estimate, aliased: Array) -> Array:
    """For each of some aliased columns, a mask of the user's columns that cancel with it."""
    r_factor = model.r_factor
    null = null_vectors(r_factor.columns, r_factor.independent, aliased, r_factor.inverse)
    parts = np.abs(r_factor.centering.times(null).T) * r_factor.original_lengths[:-1]
    return np.asarray(parts > 1e-9 * parts.max(axis=1, keepdims=True))


def _with(name: str, partners: list[str]) -> str:
    return f"{name} (with {listing(partners, _MOST_PARTNERS, quote=False)})" if partners else name


def with_partners(model: Estimate) -> list[str]:
    """The aliased columns that absorbed effects do not account for, each with its partners."""
    names, absorbed = model.design.layout.names, set(model.absorbed_columns)
    aliased = np.array([j for j in model.solution.aliased if names[j] not in absorbed], dtype=int)
    if not len(aliased):
        return []
    described = [names[j] for j in aliased]
    for place, mask in enumerate(dependences(model, aliased[:_MOST_NAMED])):
        partners = [names[j] for j in np.flatnonzero(mask) if j != aliased[place]]
        described[place] = _with(described[place], partners)
    return described


def with_partner_terms(model: Estimate, idle: Collection[str]) -> list[str]:
    """Terms that have no df, each with the terms that share a dependence with it."""
    masks, terms = dependences(model, model.r_factor.aliased), model.design.layout.predictors
    shares = np.column_stack([masks[:, term.columns].any(axis=1) for term in terms])
    names = [term.name for term in terms]
    linked = (np.ravel(shares[shares[:, names.index(name)]].any(axis=0)) for name in idle)
    return [
        _with(name, [other for other, is_linked in zip(names, row) if is_linked and other != name])
        for name, row in zip(idle, linked)
    ]


def aliasing_note(model: Estimate) -> str | None:
    if not (described := with_partners(model)):
        return None
    return readable(f"Aliased with earlier columns: {listing(described, _MOST_NAMED, False)}.")


def warn_of_aliasing(model: Estimate, expected: Collection[str] = ()) -> None:
    """``expected`` are absorbed columns that need no warning."""
    absorbed = model.absorbed_columns
    aliased = [name for name in model.aliased_names if name not in absorbed]
    absorbed = [name for name in absorbed if name not in expected]
    if model.absorbed is not None and absorbed:
        warn(
            f"{plural(len(absorbed), 'coefficient')} cannot be estimated (aliased, and so NaN): "
            f"{listing(absorbed, 10)}. The effects of {listing(model.absorbed.names, quote=False)} "
            "absorb all that varies in each; drop it, or absorb fewer factors."
        )
    if aliased:
        also = "" if model.absorbed is None else " and absorbed effects"
        crowded = model.design.width > model.totals.nobs
        shared = [text for text, name in zip(with_partners(model), aliased) if text != name][:3]
        warn(
            f"{plural(len(aliased), 'coefficient')} cannot be estimated (aliased, and so NaN): "
            f"{listing(aliased, 10)}. "
            + ("There are more columns than rows. " if crowded else "")
            + f"Each is a linear combination of earlier columns{also}"
            + (f", whose estimates include its effect: {', '.join(shared)}" if shared else "")
            + "; drop terms to remove the overlap."
            + "".join(_lost_references(model))
        )


def chosen_reference(design: Design, name: str) -> Any:
    """A factor's reference level if the formula names one, and otherwise None."""
    return None if design.variables[name].spec.contrast is None else reference_level(design, name)


def missing_margins(design: Design, term: Term) -> list[tuple[str, ...]]:
    """The term less one factor at a time, where the formula lacks that."""
    written = [set(other.variables) for other in design.layout.terms]
    factors = (name for name in term.variables if name in design.layout.factors)
    margins = (tuple(other for other in term.variables if other != name) for name in factors)
    return [margin for margin in margins if set(margin) not in written]


def _lost_references(model: Estimate) -> Iterator[str]:
    """Coded by a column for each level, a factor loses its last to aliasing, not its reference.

    That misleads if a reference was chosen, or beside absorbed factors, as in a difference in
    differences. Where cells are empty the factors may be nested, and need no margins.
    """
    design = model.design
    for term in design.layout.predictors:
        for subterm in (s for s in term.subterms if s.columns.stop - 1 in model.solution.aliased):
            in_panel = model.absorbed is not None and len(term.variables) > 1
            expected = in_panel and Grid(model).occupied(subterm.factors).all()
            margins = [":".join(margin) or "1" for margin in missing_margins(design, term)]
            for name in subterm.full if margins else ():
                reference = (reference_level if expected else chosen_reference)(design, name)
                if reference in design.levels(name)[:-1]:
                    yield (
                        f" The reference {level_label(reference)} of {name} is not used, as "
                        f"{term.name} has a column for every level. To use it, add the "
                        f"term{'s' * (len(margins) > 1)} {' + '.join(margins)}."
                    )
