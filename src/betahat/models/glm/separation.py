"""Separation: a direction of the coefficients along which the likelihood rises for ever.

Give a row the sign s = -1 if its response is 0, and s = 1 if it is a 1 that the link reaches only
at infinity. A direction d separates if s x'd >= 0 in those rows, x'd = 0 in all others, and not
all are zero. There is none just if some multiples of the rows, with the signs s, add up to zero
(Stiemke's lemma). The residuals of a scoring step are such multiples if the step flips no sign,
which is certain once its length is under the least of those rows' residuals. So an ordinary fit
proves at no cost that it is not separated.

Otherwise the sum of the signed rows is projected on the cone of directions that no row forbids:
the projection is zero, or it separates. It is found by non-negative least squares on a few rows,
to which each pass adds a random sample of those that forbid the last answer (after Clarkson).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from betahat.core.restrictions import nonnegative_fit
from betahat.core.solution import RFactor
from betahat.errors import ModelError, listing, plural
from betahat.inputs.design import blocks
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Term
from betahat.models.glm.families import Family
from betahat.models.glm.iteration import Step
from betahat.models.glm.response import Sample
from betahat.numerics.arrays import Array, largest, nonzero, norm, norms
from betahat.numerics.householder import invert, triangularise

# As cosines between a row and a direction: what is only rounding, and what is plainly more.
_LEVEL, _TILTED = 1e-11, 1e-8
_LEAST_RESIDUAL = 1e-9
_ROWS_PER_COLUMN, _MOST_PASSES = 6, 60


def is_ruled_out(step: Step) -> bool:
    nearest: float = step.found.misfit.nearest
    return nearest > max(2 * step.length, _LEAST_RESIDUAL)


class _Seen(NamedTuple):
    """What some signed rows say of a direction."""

    total: Array  # (p,): the sum of those that it does not fit, each scaled to about unit length
    forbidding: Array  # (few, p): a random sample of those that are against it
    lots: Array  # (few,): by which they were drawn
    worst: float  # the largest cosine against it
    fitted: int  # how many rows it would fit exactly

    def merge(self, other: "_Seen") -> "_Seen":
        lots, rows = np.append(self.lots, other.lots), [*self.forbidding, *other.forbidding]
        drawn = largest(lots, _ROWS_PER_COLUMN * (len(self.total) + 10))
        forbidding = np.reshape([rows[place] for place in drawn], (-1, len(self.total)))
        worst, fitted = max(self.worst, other.worst), self.fitted + other.fitted
        return _Seen(self.total + other.total, forbidding, lots[drawn], worst, fitted)


def _look(design: Design, family: Family, reach: Array, working: Array, rows: Rows) -> _Seen:
    """``reach`` is the most that each working coefficient is in a direction of unit length."""
    y, random = rows.values[design.responses[0]], np.random.default_rng(0)
    signs = ((y == 1) & (1 in family.limits)) - (y == 0).astype(float)
    seen = _Seen(0 * working, np.empty((0, len(working))), np.empty(0), 0.0, 0)
    for part, block in blocks.design_blocks(design, rows):
        lengths = nonzero(np.abs(block) @ reach)
        cosines = block @ working / lengths
        sides = np.where(signs[part] == 0, -np.sign(cosines), signs[part])
        cosines *= sides
        lots = np.where(cosines < -_LEVEL, random.random(len(block)), np.nan)
        drawn, fits = largest(lots, _ROWS_PER_COLUMN * (len(working) + 10)), cosines > _TILTED
        total = np.where(fits, 0.0, signs[part] / lengths) @ block
        forbidding = block[drawn] * sides[drawn, None]
        seen = seen.merge(_Seen(total, forbidding, lots[drawn], -cosines.min(), int(fits.sum())))
    return seen


def _project(look: Callable[[Array], _Seen], basis: Array, total: Array) -> Array | None:
    """The unit direction nearest to ``total`` that no row forbids, unless that is none."""
    direction, held = total, np.empty((0, len(total)))
    for _ in range(_MOST_PASSES):
        if norm(direction) <= _TILTED + 1e-13 * norm(total):
            return None
        seen = look(direction := direction / norm(direction))
        rows = seen.forbidding @ basis
        before, held = (
            len(held),
            np.unique(np.vstack([held, rows / norms(rows, 1)[:, None]]), axis=0),
        )
        if len(held) == before:  # so at most the projection's rounding is forbidden
            return direction if seen.fitted and seen.worst < _TILTED else None
        multiples = nonnegative_fit(held.T, -total)
        # The projection is level with the rows that hold it; making it so sheds their rounding.
        _, sizes, turn = np.linalg.svd(held[multiples > 0])
        level = turn[np.sum(sizes > 1e-13) :]
        direction = total @ level.T @ level
    raise ModelError("The data are separated, or too nearly so to tell. Use firth=True.")


def _separating(
    look: Callable[[Array], _Seen], basis: Array, widest: bool
) -> tuple[Array, int] | None:
    """A separating direction, and the rows that it fits: with ``widest``, all that any can fit."""
    direction = np.zeros(basis.shape[1])
    seen = look(direction)
    while (more := _project(look, basis, seen.total @ basis)) is not None:
        wider = look((direction + more) / norm(direction + more))
        if wider.fitted <= seen.fitted:
            break
        direction, seen = direction + more, wider
        if not widest:
            break
    return (direction, seen.fitted) if seen.fitted else None


def require_overlap(design: Design, sample: Sample, family: Family, r_factor: RFactor) -> None:
    """Raise an error that names the terms, if any separate. ``r_factor`` sets the units."""
    layout = design.layout
    of_params = r_factor.centering.inverse.times(np.eye(design.width))

    def search(terms: list[Term], widest: bool = False) -> tuple[list[str], int] | None:
        """The coefficients that move, and the rows that they fit."""
        wanted = [term.columns for term in layout.terms if term in terms or not term.variables]
        columns = np.intersect1d(np.concatenate([[], *wanted]), r_factor.independent).astype(int)
        if not len(columns):
            return None
        inverse = invert(triangularise(r_factor.columns @ of_params[:, columns]))

        basis = of_params[:, columns] @ inverse

        def look(direction: Array) -> _Seen:
            function = partial(_look, design, family, norms(basis, axis=1), basis @ direction)
            return sample.fold(design, function, _Seen.merge, label="Looking for separation")

        if (found := _separating(look, basis, widest)) is None:
            return None
        moves = np.abs(inverse @ found[0]) > 1e-7 * norms(inverse, axis=1) * norm(found[0])
        return [layout.names[column] for column in columns[moves]], found[1]

    if (found := search(others := list(layout.predictors))) is None:
        return
    if search([]) is not None:
        raise ModelError(
            f"{design.responses[0]} has the same outcome in every row, so the estimates are "
            "infinite (separation). Check the response and any subset, or use firth=True."
        )
    causes = []
    while found is not None:
        needed = others
        for term in reversed(others):
            if search(fewer := [other for other in needed if other is not term]) is not None:
                needed = fewer
        found = search(needed, widest=True) or found
        causes.append(
            f"{listing([term.name for term in needed], 10, quote=False)} "
            f"predict{'s' * (len(needed) == 1)} {design.responses[0]} exactly in "
            f"{plural(found[1], 'row')}, through {listing(found[0], 10)}"
        )
        others = [term for term in others if term not in needed]
        found = search(others)
    raise separation_error(family, "; and ".join(causes))


def separation_error(family: Family, cause: str, firth: bool = True) -> ModelError:
    remedy = "Drop those terms or rows, or merge the levels."
    if firth:
        plain = "binomial" if family.law.support == "proportion" else "poisson"
        other = "" if family.name == plain else f" with the {plain!r} family"
        remedy = f"Use firth=True{other} for finite estimates, or drop the terms or merge levels."
    return ModelError(f"Separation: {cause}. So some estimates are infinite. {remedy}")
