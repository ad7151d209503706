"""The REML or ML criterion as a function of θ, with its gradient and its information.

The rows' covariance is σ²H, with H = I + ZΨZ'. The coefficients and σ² are profiled out. W is an
orthonormal basis of the p fixed columns and then of the response, so its last column is the
least-squares residual. docs/numerics.md derives each formula.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from betahat.core.estimate import Estimate
from betahat.errors import DataError, LimitError, ModelError, listing
from betahat.inputs.design.groupings import Sparse
from betahat.lazy import lazy
from betahat.models.mixed.covariances import RandomCovariance, with_derivatives
from betahat.models.mixed.elimination import (
    Eliminated,
    Split,
    Term,
    elimination_order,
    stretches,
)
from betahat.models.mixed.products import Columns, Products
from betahat.numerics.arrays import EPS, Array
from betahat.numerics.householder import invert

# The variance parameters times the columns of Z.
DERIVATIVES = 50_000_000
_DEPENDENT, _HELD = 1e-12, 1e-10
_ONE_SIDED = 1e-12  # up to this rounding, a one-sided difference has six digits


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The cross-products of a model's rows, with the terms in the order of their elimination."""

    terms: list[Term]
    places: list[int]  # each term's place in the formula; a residual structure is last there
    whiteners: list[Array]  # by that place: working columns times this are a factor's part of Z
    depth: int  # as in `Eliminated`
    gram: Sparse  # A = Z'Z
    right: Array  # Z'W
    nobs: int
    # What W leaves out of the criterion: log|X'X|, the log of the residual sum of squares, and
    # the sum of the log weights.
    logs: tuple[float, float, float]
    reml: bool
    tick: Callable[[float], object] = lambda count: None  # counts evaluations

    @property
    def rank(self) -> int:
        return int(self.right.shape[1]) - 1

    @property
    def df(self) -> int:
        """What divides the residual sum of squares to give σ²."""
        return self.nobs - self.reml * self.rank

    @lazy
    def split(self) -> Split:
        return Split.of(self.gram, self.terms[0], self.depth == 1)

    @lazy
    def rows(self) -> list[slice]:
        """Each term's rows of A."""
        return stretches([term.size for term in self.terms])

    @lazy
    def parameters(self) -> list[slice]:
        """Each term's part of θ."""
        return stretches([len(term.covariance.start) for term in self.terms])

    @property
    def start(self) -> Array:
        return np.concatenate([term.covariance.start for term in self.terms])

    def each(self, theta: Array) -> Iterator[tuple[Term, Array]]:
        return zip(self.terms, (theta[span] for span in self.parameters))

    def matrices(self, theta: Array) -> tuple[Sequence[Array], Sequence[Array]]:
        """Each term's Ψ, and its derivatives."""
        psis, slopes = zip(*(with_derivatives(t.covariance.psi, x) for t, x in self.each(theta)))
        return psis, slopes

    def at(self, theta: Array) -> "Point":
        return Point(self, theta, *self.matrices(theta))

    def aligned(self, theta: Array) -> "tuple[Likelihood, Array] | None":
        """The same model and Ψ, with a term's columns turned to principal axes if it needs that."""
        for place, (term, part) in enumerate(self.each(theta)):
            if not isinstance(covariance := term.covariance, RandomCovariance):
                continue
            if (rotation := covariance.principal_axes(part)) is None:
                continue
            terms, whiteners, theta = self.terms.copy(), self.whiteners.copy(), theta.copy()
            terms[place] = term._replace(covariance=covariance.rotated(rotation))
            whiteners[self.places[place]] = whiteners[self.places[place]] @ rotation
            theta[self.parameters[place]] = covariance.parameters(
                rotation.T @ covariance.root(part)
            )
            change = _change_of_columns(terms, {place: rotation})
            gram, right = change @ self.gram @ change.T, change @ self.right
            return replace(self, terms=terms, whiteners=whiteners, gram=gram, right=right), theta
        return None


def _change_of_columns(terms: Sequence[Term], changes: Mapping[int, Array]) -> Sparse:
    """J', where ZJ has the columns of each level of some terms times a matrix."""
    parts = [
        term.block_diagonal(changes[place].T) if place in changes else sparse.identity(term.size)
        for place, term in enumerate(terms)
    ]
    return sparse.csr_array(parts[0] if len(parts) == 1 else sparse.block_diag(parts, format="csr"))


def likelihood_of(
    base: Estimate, products: Products, columns: Sequence[Columns], reml: bool
) -> Likelihood:
    """``base`` is the least-squares fit of the fixed terms."""
    levels, nobs, r_factor = products.levels, base.totals.nobs, base.r_factor
    terms, whiteners, start = [], [], 0
    for name, count, part in zip(levels.names, levels.sizes, columns):
        span = slice(start, start := start + count * len(part.names))
        whitener = _whitener(name, part, _total_block(products.gram[span, span], count) / nobs)
        covariance = RandomCovariance(
            part.names, part.blocks, part.to_user @ whitener, nobs / count
        )
        terms.append(Term(name, count, len(whitener), covariance))
        whiteners.append(whitener)
    first = max(range(len(terms)), key=lambda place: terms[place].size, default=0)
    if (slots := products.slots) is not None:  # its Ψ may differ by level, so it cannot be left
        first = len(terms)
        terms.append(Term("Residual", slots.n_groups, slots.width, slots.covariance))
    effects, count = sum(t.size for t in terms), sum(len(t.covariance.start) for t in terms)
    if effects * count > DERIVATIVES:
        raise LimitError(
            f"{count:,} variance parameters times {effects:,} random effects or errors is beyond "
            f"the limit of {DERIVATIVES:,}. Use a covariance with fewer parameters."
        )
    places, depth = elimination_order(products.gram, terms, first)

    rows = stretches([term.size for term in terms])
    order = np.concatenate([np.arange(rows[place].start, rows[place].stop) for place in places])
    change = _change_of_columns(terms, dict(enumerate(whiteners)))[order]
    gram = change @ products.gram @ change.T

    used = np.append(r_factor.independent, r_factor.width)
    triangle = r_factor.matrix[: len(used), used]
    right = change @ (products.right[:, used] @ invert(triangle))
    logs = 2 * np.log(np.abs(triangle.diagonal()))
    return Likelihood(
        [terms[place] for place in places],
        places,
        whiteners,
        depth,
        gram,
        right,
        nobs,
        (float(logs[:-1].sum()), float(logs[-1]), base.totals.log_weights),
        reml,
    )


def _total_block(gram: Sparse, levels: int) -> Array:
    """The sum of a block diagonal matrix's blocks."""
    width, entries = gram.shape[0] // levels, gram.tocoo()
    places = entries.row % width * width + entries.col % width
    return np.bincount(places, entries.data, width * width).reshape(width, width)


def _whitener(name: str, columns: Columns, moments: Array) -> Array:
    """It makes each block's columns uncorrelated and of unit size, whatever their units."""
    if not np.isfinite(moments).all():
        raise DataError("Products of the variables overflow. Divide the largest by a power of ten.")
    whitener = np.zeros_like(moments)
    for block in columns.blocks:
        sizes = np.sqrt(moments[block, block].diagonal())
        scaled = moments[block, block] / np.outer(sizes, sizes) if sizes.all() else np.zeros((1, 1))
        if np.linalg.eigvalsh(scaled)[0] < _DEPENDENT:
            raise ModelError(
                f"The random effects of {name} cannot be identified: among the columns "
                f"{listing(columns.names[block], quote=False)}, one is zero or a combination of "
                "the others. Leave it out."
            )
        whitener[block, block] = invert(np.linalg.cholesky(scaled).T) / sizes[:, None]
    return whitener


class Point:
    """The criterion at one Ψ, and its derivatives along ``slopes``: each term's changes of Ψ."""

    def __init__(
        self, likelihood: Likelihood, theta: Array, psis: Sequence[Array], slopes: Sequence[Array]
    ) -> None:
        self.likelihood, self.theta, self.psis, self.slopes = likelihood, theta, psis, slopes
        likelihood.tick(1)
        right, df, rank = likelihood.right, likelihood.df, likelihood.rank
        self.factors = Eliminated(likelihood.split, likelihood.terms, psis, likelihood.depth)
        solved, effects = self.factors.solve(right)
        # U'U = W'H⁻¹W. So U times the rows' R factor is the R factor of the whitened rows.
        self.triangle = np.linalg.cholesky(np.eye(rank + 1) - right.T @ effects).T
        # T = Z'H⁻¹WU⁻¹: first for the whitened fixed columns, and last for the unit residual.
        self.scores = solved @ invert(self.triangle)
        logs, (of_columns, of_residual, of_weights) = (
            2 * np.log(self.triangle.diagonal()),
            likelihood.logs,
        )
        self.log_variance = float(logs[-1]) + of_residual - math.log(df)
        # The criterion less its constant, which would only add rounding.
        self.value = self.factors.log_det + float(df * logs[-1] + likelihood.reml * logs[:-1].sum())
        self.criterion = self.value + likelihood.reml * of_columns - of_weights
        self.criterion += df * (1 + math.log(2 * math.pi / df) + of_residual)
        # The relative rounding of U, which subtracts what the random effects explain.
        self.rounding = 4 * EPS / float(self.triangle.diagonal().min()) ** 2
        self.rounding += sum(term.covariance.rounding(x) for term, x in likelihood.each(theta))

    @lazy
    def level_information(self) -> list[Array]:
        return self.factors.information()

    @lazy
    def expected(self) -> list[Array]:
        """For each term, the log determinants' gradient in Ψ: Z'PZ by level, or its total."""
        found, likelihood = [], self.likelihood
        for term, rows, psi, blocks in zip(
            likelihood.terms, likelihood.rows, self.psis, self.level_information
        ):
            blocks = blocks if psi.ndim == 3 else blocks.sum(axis=0)
            if likelihood.reml:
                blocks = blocks - _squares(term.by_level(self.scores[rows, :-1]), psi.ndim == 3)
            found.append(blocks)
        return found

    @lazy
    def observed(self) -> list[Array]:
        """Likewise Z'Py y'PZ / y'Py: the gradient of minus the log residual sum of squares."""
        return [
            _squares(term.by_level(self.scores[rows, -1:]), psi.ndim == 3)
            for term, rows, psi in zip(self.likelihood.terms, self.likelihood.rows, self.psis)
        ]

    def _along_slopes(self, gradients: list[Array]) -> Array:
        pairs = zip(self.slopes, gradients)
        return np.concatenate([slopes.reshape(len(slopes), -1) @ g.ravel() for slopes, g in pairs])

    @lazy
    def traces(self) -> Array:
        return self._along_slopes(self.expected)

    @lazy
    def shares(self) -> Array:
        return self._along_slopes(self.observed)

    @lazy
    def gradient(self) -> Array:
        return np.asarray(self.traces - self.likelihood.df * self.shares)

    @lazy
    def scales(self) -> Array:
        parts = self.likelihood.each(self.theta)
        return np.concatenate([term.covariance.scales(theta) for term, theta in parts])

    def projected(self, vectors: Array) -> Array:
        """Z'PZ times some vectors."""
        fixed = self.scores[:, :-1]
        solved = self.factors.solve(self.likelihood.gram @ vectors)[0]
        return np.asarray(solved - fixed @ (fixed.T @ vectors))

    @lazy
    def average_information(self) -> Array:
        """The mean of the observed and the expected Hessian, in which the costly traces cancel."""
        likelihood = self.likelihood
        moved = np.zeros((len(self.scores), len(self.theta)))
        for term, rows, span, slopes in zip(
            likelihood.terms, likelihood.rows, likelihood.parameters, self.slopes
        ):
            residual = self.scores[rows, -1].reshape(term.levels, term.width)
            if slopes.ndim == 4:
                products = np.einsum("klab,lb->lak", slopes, residual)
            else:
                products = residual @ slopes.T.reshape(term.width, -1)
            moved[rows, span] = products.reshape(term.size, -1)
        products = moved.T @ self.projected(moved) - np.outer(self.shares, self.shares)
        return np.asarray(likelihood.df * products)

    def approximate_hessian(self) -> Array:
        hessian, likelihood = self.average_information.copy(), self.likelihood
        for term, span, expected, observed in zip(
            likelihood.terms, likelihood.parameters, self.expected, self.observed
        ):
            hessian[span, span] += term.covariance.curvature(expected - likelihood.df * observed)
        return hessian

    def within(self, likelihood: Likelihood, theta: Array) -> Self:
        """Another point of the same criterion."""
        return type(self)(likelihood, theta, *likelihood.matrices(theta))

    def moved_by(self, step: Array) -> Self:
        return self.within(self.likelihood, self.theta + step)

    def hessian(self) -> Array:
        """The observed one, from differences of the gradient: one-sided, if rounding allows."""
        is_central = self.rounding > _ONE_SIDED
        steps = self.scales * self.rounding ** (1 / 3 if is_central else 1 / 2)
        changes = np.array([self.moved_by(step).gradient for step in np.diag(steps)])
        if is_central:
            changes = (changes - [self.moved_by(-step).gradient for step in np.diag(steps)]) / 2
        else:
            changes -= self.gradient
        hessian = changes / steps[:, None]
        return np.asarray((hessian + hessian.T) / 2)

    def in_entries(self) -> "Point":
        """The same point, with slopes that do not vanish on the boundary."""
        parts = self.likelihood.each(self.theta)
        slopes = [term.covariance.directions(theta) for term, theta in parts]
        return Point(self.likelihood, self.theta, self.psis, slopes)

    def trace_products(self) -> Array:
        """tr(P Hᵢ P Hⱼ) for each pair of slopes: minus the derivative of `traces` along them."""
        rows = []
        for place, slopes in enumerate(self.slopes):
            for slope in slopes:
                reach = np.abs(self.level_information[place] @ slope).max()  # the change of log H
                step, ends = self.rounding ** (1 / 3) / max(reach, 1.0), []
                for change in (-step * slope, step * slope):
                    psis = [psi + change if i == place else psi for i, psi in enumerate(self.psis)]
                    ends.append(Point(self.likelihood, self.theta, psis, self.slopes).traces)
                rows.append((ends[0] - ends[1]) / (2 * step))
        return np.asarray((np.array(rows) + np.array(rows).T) / 2)


def _squares(rows: Array, by_level: bool) -> Array:
    """Each level's rows times their transpose, or the total of those."""
    if by_level:
        return np.asarray(rows @ rows.swapaxes(1, 2))
    flat = rows.swapaxes(0, 1).reshape(rows.shape[1], -1)
    return np.asarray(flat @ flat.T)


def held_by_fixed_terms(likelihood: Likelihood, place: int, block: slice) -> Array:
    """As columns, the axes of a block of random effects that the fixed terms fit at every level."""
    fitted = likelihood.terms[place].by_level(likelihood.right[likelihood.rows[place], :-1])
    shares, axes = np.linalg.eigh(_squares(fitted[:, block], by_level=False) / likelihood.nobs)
    return np.asarray(axes[:, shares > 1 - _HELD])  # the whitened columns' moments are I
