"""Many small least-squares problems, solved at once from their cross-products.

Gauss-Jordan steps turn the upper triangle of G = [Z y]'[Z y] into the unit triangle W with
W'GW = D, a diagonal. Column j of W is what the earlier columns leave of column j. So the last one
holds the negated coefficients, the last pivot is the residual sum of squares, and W D⁻¹ W' is the
inverse of Z'Z. Every step acts on all fits at once.

The relative error is about the unit of rounding times the trace of the inverse of G scaled to a
unit diagonal, as in `solvers.auto`. A fit for which that is too large is done again, from its rows,
in doubled precision. The error is then (eps × condition)², which is less than Householder's
eps × condition. Only that pass decides the rank, by the rule of `solvers.rank`.
"""

from typing import NamedTuple

import numpy as np

from betahat.models.many.columns import LEAST, MOST, Columns, require_range, store
from betahat.numerics.arrays import EPS, Array, nonzero
from betahat.numerics.doubled import Doubled, Numbers, rounded
from betahat.numerics.rank import ARITHMETIC

_SAFE_TRACE = 1e4
_SAFE_SPREAD = 1e-11  # of a column's size; with less, its values may differ only by their rounding
_MOST_INHERITED = 1e-7
_ROUNDINGS = 8.0
_BAND_ENTRIES = 4096


class Solutions(NamedTuple):
    """m fits of p columns. All is NaN for a fit that was not made."""

    # NaN where aliased, and throughout for a fit with too few rows.
    params: Array  # (p, m)
    std_errors: Array  # (p, m)
    sigma: Array  # (m,)
    rsquared: Array  # (m,)
    rank: Array  # (m,): -1 for a fit that was not made
    nobs: Array  # (m,)


class Working(NamedTuple):
    """The same fits on their working columns, which keep the digits of a residual."""

    coefficients: Array  # (p, m): zero where aliased, and NaN for a fit that was not made
    centers: Array  # (v, m)
    # A haphazard mix of the coefficients whose fitted values are all zero. Just the estimable rows
    # are orthogonal to it. It is zero at full rank.
    null: Array  # (p, m)


class Moments(NamedTuple):
    """The cross-products of m fits' k working columns."""

    gram: Numbers  # (k, k, m): only the upper triangle is read, and solving overwrites it
    centers: Numbers  # (v, m)

    def take(self, fits: Array) -> "Moments":
        return Moments(self.gram.take(fits, 2), self.centers.take(fits, 1))


def as_slice(places: Array) -> Array | slice:
    """Consecutive places as a slice, which needs no copy."""
    consecutive = len(places) and (places[1:] > places[:-1]).all()
    if consecutive and places[-1] - places[0] == len(places) - 1:
        return slice(places[0], places[-1] + 1)
    return places


class Batches:
    """Fills in the results a batch at a time. Without ``whole`` it keeps no `Working`."""

    def __init__(self, columns: Columns, nobs: Array, unfitted: Array, whole: bool = True) -> None:
        def floats(*shape: int) -> Array:
            array = np.empty((*shape, len(nobs)))
            array[..., unfitted] = np.nan
            return array

        self.columns, p, rank = columns, columns.p, np.full(len(nobs), -1, dtype=np.int16)
        self.solutions = Solutions(floats(p), floats(p), floats(), floats(), rank, nobs)
        self.working, self._arrays = None, self.solutions._asdict()
        if whole:
            self.working = Working(floats(p), floats(columns.v), np.zeros((p, len(nobs))))
            self._arrays |= self.working._asdict()

    def solve(self, places: Array, moments: Moments) -> Array:
        """Store the fits at these places, and say which are accurate."""
        at, elimination = as_slice(places), _Elimination(self.columns, moments)
        for name, values in elimination.results(self.solutions.nobs[at]).items():
            if name in self._arrays:
                self._arrays[name][..., at] = values
        return elimination.accurate


def _are_sound(least: Array, most: Array, uncentered: Array) -> Array:
    return np.asarray((least > _SAFE_SPREAD * uncentered + LEAST) & (most < MOST))


class _Elimination:
    def __init__(self, columns: Columns, moments: Moments) -> None:
        self.columns, (self.gram, self.centers) = columns, moments
        self.doubled = isinstance(self.gram, Doubled)
        gram, p, ones = self.gram, columns.p, columns.ones
        self.squares = np.einsum("jjm->jm", rounded(gram)).copy()
        self.lengths = np.sqrt(self.squares)
        self.uncentered = columns.uncentered_sizes(self.lengths, self.centers)
        if self.doubled:
            require_range(self.lengths)
        if ones or self.doubled:
            total = gram[min(ones, p), max(ones, p)]
            self.centered_total = gram[p, p] - total * (total * (1.0 / gram[ones, ones]))
        self.aliased = np.zeros((p, self.squares.shape[1]), dtype=bool)
        self.reciprocals = np.empty(self.aliased.shape)
        self.explained = np.zeros(self.aliased.shape[1])
        self.accurate = np.ones(self.aliased.shape[1], dtype=bool)
        for j in range(p):
            self._step(j)

    def _step(self, j: int) -> None:
        gram, k, p = self.gram, self.columns.k, self.columns.p
        if self.doubled:
            aliased = self.aliased[j] = self._depends(j)
            gram[j, j:, aliased], gram[j, j, aliased] = 0.0, 1.0
        reciprocal = 1.0 / gram[j, j]
        self.reciprocals[j], multipliers = rounded(reciprocal), gram[j, j + 1 :] * reciprocal
        if j or self.columns.ones:
            self.explained += rounded(multipliers[p - j - 1]) * rounded(gram[j, p])
        # Few fits take many rows at once, although that works below the diagonal too.
        band = max(_BAND_ENTRIES // rounded(multipliers).size, 1)
        for top in range(j + 1, k, band):
            stretch = slice(top, top + band)
            gram[stretch, top:] -= gram[j, stretch, None] * multipliers[top - j - 1 :]
        for top in range(0, j, band):
            stretch = slice(top, min(top + band, j))
            gram[stretch, j + 1 :] -= gram[stretch, j, None] * multipliers
        store(np.multiply, multipliers, -1.0, gram[j, j + 1 :])
        gram[j, j], gram[j + 1 :, j] = 1.0, 0.0

    def _depends(self, j: int) -> Array:
        """Whether the earlier columns leave no more of this one than rounding could."""
        lengths, stored = self.lengths[: j + 1], EPS * self.uncentered[: j + 1]
        inherited = ARITHMETIC * lengths + np.minimum(stored, _MOST_INHERITED * lengths)
        noise = inherited[j] + (inherited[:j] * np.abs(rounded(self.gram[:j, j]))).sum(axis=0)
        floor = np.maximum(noise, ARITHMETIC * lengths[j] + stored[j])
        return np.asarray(~(rounded(self.gram[j, j]) > floor * floor))

    def results(self, nobs: Array) -> dict[str, Array]:
        """The fields of `Solutions` and `Working`."""
        gram, p = self.gram, self.columns.p
        found = {"coefficients": -rounded(gram[:p, p]), "centers": rounded(self.centers)}
        rank = found["rank"] = p - self.aliased.sum(axis=0) if self.doubled else np.array(p)
        ssr = self._residual_squares(found["coefficients"], nobs > rank)
        found["sigma"] = np.sqrt(ssr / (nobs - rank))
        found["rsquared"] = self._rsquared(ssr, rank)
        if deficient := self.aliased.any():
            found["null"] = self._null()
        gram[p, p] = 1.0
        roots = gram[: p + 1, : p + 1]
        for j, scale in enumerate(np.sqrt(self.reciprocals)):
            roots[: j + 1, j] *= scale
        variances = np.einsum("ijm,ijm->im", rounded(roots[:p, :p]), rounded(roots[:p, :p]))
        if not self.doubled:
            self._check(variances, found["coefficients"], ssr)
        self.columns.uncenter(roots, self.centers)
        changed = range(p) if deficient else self.columns.parents
        if deficient:
            self._clear_aliased(roots)
        for j in changed:
            variances[j] = np.einsum("jm,jm->m", rounded(roots[j, :p]), rounded(roots[j, :p]))
        found["params"] = 0.0 - rounded(roots[:p, p])
        found["std_errors"] = np.sqrt(variances, out=variances) * found["sigma"]
        if deficient:
            # With too few rows the first columns would pass through them all, and mean nothing.
            # A column of zeros, such as that of an absent level, asks for no row.
            too_few = (rank == nobs) & (rank < np.count_nonzero(self.uncentered[:p], axis=0))
            unknown = self.aliased | too_few
            found["params"][unknown] = found["std_errors"][unknown] = np.nan
            found["rsquared"][too_few] = np.nan
        return found

    def _residual_squares(self, working: Array, has_df: Array) -> Array:
        """Exactly zero for a perfect fit, as in `estimate.solution`."""
        p = self.columns.p
        ssr = rounded(self.gram[p, p]).copy()
        if self.doubled:
            arithmetic = self.lengths[p] + (self.lengths[:p] * np.abs(working)).sum(axis=0)
            floor = EPS * (_ROUNDINGS * arithmetic + self.uncentered[p])
            ssr[~has_df | (ssr <= floor * floor)] = 0.0
        return ssr

    def _rsquared(self, ssr: Array, rank: Array) -> Array:
        """Centred where the constant lies in the span of the fit's columns."""
        p, ones = self.columns.p, self.columns.ones
        explained, centered = self.explained, np.array(True)
        if ones:
            if self.columns.constant is None:
                outside = rounded(self.gram[ones, ones]) / self.squares[ones]
                centered = outside <= ARITHMETIC**2
                self.accurate &= outside > 1 / _SAFE_TRACE
            beyond = np.maximum(rounded(self.centered_total - self.gram[p, p]), 0.0)
            explained = np.where(centered, np.where(rank > 1, beyond, 0.0), explained)
        rsquared = explained / (explained + ssr)
        if self.doubled:
            flat = rounded(self.centered_total) <= (EPS * self.uncentered[p]) ** 2
            rsquared[centered & flat] = np.nan
        return np.asarray(rsquared)

    def _check(self, variances: Array, working: Array, ssr: Array) -> None:
        p, squares, lengths = self.columns.p, self.squares, self.lengths
        trace = np.einsum("jm,jm->m", squares[:p], variances)
        trace += (squares[p] + np.einsum("jm,jm,jm->m", squares[:p], working, working)) / ssr
        self.accurate &= (trace <= _SAFE_TRACE) & (ssr > 0)
        least, most = lengths.min(axis=1), lengths.max(axis=1)
        # The batch's extremes usually clear all its fits at once.
        if not _are_sound(least, most, self.uncentered.max(axis=1)).all():
            self.accurate &= _are_sound(lengths, lengths, self.uncentered).all(axis=0)

    def _null(self) -> Array:
        p, ones = self.columns.p, self.columns.ones
        vectors, lengths = rounded(self.gram[:p, :p]), self.lengths[:p]
        vectors = np.where(np.abs(vectors) * lengths[:, None] < 1e-10 * lengths, 0.0, vectors)
        mix = np.random.default_rng(0).uniform(1, 2, (p, 1)) / nonzero(lengths / self.lengths[ones])
        return np.asarray(np.einsum("ijm,jm->im", vectors, np.where(self.aliased, mix, 0.0)))

    def _clear_aliased(self, roots: Doubled) -> None:
        """An aliased column of ``roots`` is a null vector: add it until its row is zero."""
        for j in self.columns.parents[::-1]:
            if len(fits := np.flatnonzero(self.aliased[j])):
                chosen = roots[:, :, fits]
                roots[:, :, fits] = chosen - chosen[:, j, None] * (chosen[j] * (1.0 / chosen[j, j]))
        roots[:, :-1][:, self.aliased] = 0.0
