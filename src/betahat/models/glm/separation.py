"""Separation: a direction of the coefficients along which the likelihood rises for ever.

Give a row the sign s = -1 if its response is 0, and s = 1 if it is a 1 that the link reaches only
at infinity. A direction d separates if s x'd >= 0 in those rows, x'd = 0 in all others, and not
all are zero. There is none just if some multiples of the rows, with the signs s, add up to zero
(Stiemke's lemma). The residuals of a scoring step are such multiples if the step flips no sign,
which is certain once its length is under the least of those rows' residuals. So an ordinary fit
proves at no cost that it is not separated.

Otherwise the sum of the signed rows is projected on the cone of directions that no row forbids:
the projection is zero, or it separates. It is found by non-negative least squares on a few rows,
to which each pass adds those that forbid the last answer most.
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
_ROWS_PER_PASS, _MOST_PASSES = 200, 200


def is_ruled_out(step: Step) -> bool:
    nearest: float = step.found.misfit.nearest
    return nearest > max(2 * step.length, _LEAST_RESIDUAL)


class _Seen(NamedTuple):
    """What some rows, scaled to unit length and signed, say of a direction."""

    total: Array  # their sum
    forbidding: Array  # (few, k): those that are most against it
    cosines: Array  # (few,): how far each is against it
    fitted: int  # how many rows it would fit exactly

    def merge(self, other: "_Seen") -> "_Seen":
        cosines = np.append(self.cosines, other.cosines)
        worst = largest(cosines, max(_ROWS_PER_PASS, 2 * len(self.total)))
        forbidding = np.vstack([self.forbidding, other.forbidding])[worst]
        return _Seen(
            self.total + other.total, forbidding, cosines[worst], self.fitted + other.fitted
        )


def _look(design: Design, family: Family, basis: Array, direction: Array, rows: Rows) -> _Seen:
    y, seen = rows.values[design.responses[0]], _Seen(0 * direction, basis[:0], np.empty(0), 0)
    signs = ((y == 1) & (1 in family.limits)) - (y == 0).astype(float)
    for part, block in blocks.design_blocks(design, rows):
        units = block @ basis
        lengths = norms(units, axis=1)
        # Centring leaves rounding in a row that is zero in these columns.
        lengths[lengths <= 1e-12 * norms(np.abs(block) @ np.abs(basis), axis=1)] = np.inf
        units /= nonzero(lengths)[:, None]
        cosines = units @ direction
        sides = np.where(signs[part] == 0, -np.sign(cosines), signs[part])
        against = np.flatnonzero(sides * cosines < -_LEVEL)
        forbidding, fitted = (
            units[against] * sides[against, None],
            np.sum(sides * cosines > _TILTED),
        )
        seen = seen.merge(
            _Seen(signs[part] @ units, forbidding, np.abs(cosines[against]), int(fitted))
        )
    return seen


def _separating(look: Callable[[Array], _Seen], size: int) -> tuple[Array, int] | None:
    """A separating direction and the rows that it fits, if there is one."""
    direction = total = look(np.zeros(size)).total
    held = np.empty((0, size))
    for _ in range(_MOST_PASSES):
        if norm(direction) <= _TILTED + 1e-13 * norm(total):
            return None
        if not len((seen := look(direction / norm(direction))).cosines):
            return (direction, seen.fitted) if seen.fitted else None
        held = np.unique(np.vstack([held, seen.forbidding]), axis=0)
        multiples = nonnegative_fit(held.T, -total)
        # The projection is level with the rows that hold it; making it so sheds their rounding.
        _, sizes, turn = np.linalg.svd(held[multiples > 0])
        level = turn[np.sum(sizes > 1e-14) :]
        direction = total @ level.T @ level
    return None


def require_overlap(design: Design, sample: Sample, family: Family, r_factor: RFactor) -> None:
    """Raise an error that names the terms, if any separate. ``r_factor`` sets the units."""
    layout = design.layout
    of_params = r_factor.centering.inverse.times(np.eye(design.width))

    def search(terms: list[Term]) -> tuple[list[str], int] | None:
        """The coefficients that move, and the rows that they fit."""
        wanted = [term.columns for term in layout.terms if term in terms or not term.variables]
        columns = np.intersect1d(np.concatenate([[], *wanted]), r_factor.independent).astype(int)
        if not len(columns):
            return None
        inverse = invert(triangularise(r_factor.columns @ of_params[:, columns]))

        def look(direction: Array) -> _Seen:
            function = partial(_look, design, family, of_params[:, columns] @ inverse, direction)
            return sample.fold(design, function, _Seen.merge, label="Looking for separation")

        if (found := _separating(look, len(columns))) is None:
            return None
        moves = np.abs(inverse @ found[0]) > 1e-7 * norms(inverse, axis=1) * norm(found[0])
        return [layout.names[column] for column in columns[moves]], found[1]

    if search(others := list(layout.predictors)) is None:
        return
    if search([]) is not None:
        raise ModelError(
            f"{design.responses[0]} has the same outcome in every row, so the estimates are "
            "infinite (separation). Check the response and any subset, or use firth=True."
        )
    causes = []
    while (found := search(others)) is not None:
        needed = others
        for term in reversed(others):
            if (without := search(fewer := [t for t in needed if t is not term])) is not None:
                needed, found = fewer, without
        causes.append(
            f"{listing([term.name for term in needed], 10, quote=False)} "
            f"predict{'s' * (len(needed) == 1)} {design.responses[0]} exactly in "
            f"{plural(found[1], 'row')}, through {listing(found[0], 10)}"
        )
        others = [term for term in others if term not in needed]
    raise separation_error(family, "; and ".join(causes))


def separation_error(family: Family, cause: str, firth: bool = True) -> ModelError:
    remedy = "Drop those terms or rows, or merge the levels."
    if firth:
        plain = "binomial" if family.law.support == "proportion" else "poisson"
        other = "" if family.name == plain else f" with the {plain!r} family"
        remedy = f"Use firth=True{other} for finite estimates, or drop the terms or merge levels."
    return ModelError(f"Separation: {cause}. So some estimates are infinite. {remedy}")
