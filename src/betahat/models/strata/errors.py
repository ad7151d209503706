"""The errors of means and comparisons in a layout with strata.

The rows' covariance is a sum over the strata of a variance times the stratum's projection, and
the residual mean square estimates that variance. If each term lies in one stratum, least squares
gives the strata's own estimates, and a combination's variance is a sum of multiples of the mean
squares: the squared length of its weights in each stratum. Its df are Satterthwaite's.

The intercept's stratum has no mean square, but every error term adds to its variance. The first
stratum has the same variance if all the terms are nested in the first. For rows crossed with
columns it is rows + columns - Within.
"""

from dataclasses import dataclass

import numpy as np

from betahat.core.error_models import ErrorModel
from betahat.errors import listing
from betahat.numerics.arrays import Array, nonzero, norms, ratio

_STRAY_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class StrataErrors(ErrorModel):
    """An `ErrorModel` of k strata."""

    names: tuple[str, ...]  # (k,)
    # The root of each residual mean square, and its df.
    sigmas: Array  # (k,)
    df: Array  # (k,)
    # Coordinates times one of them are coordinates in that stratum. The last is the intercept's.
    bases: list[Array]  # (k + 1,)
    # The multiples of the mean squares that make up the variance in the intercept's stratum.
    grand_mean: Array  # (k,)
    imbalance: str | None

    def cov_root_of(self, coordinates: Array) -> Array:
        sigmas = [*self.sigmas, self._root_of_sum(self.grand_mean[None])[0]]
        parts = zip(self._in_strata(coordinates), sigmas)
        return np.hstack([np.where(part == 0, 0.0, part * sigma) for part, sigma in parts])

    def df_of(self, coordinates: Array) -> Array:
        multiples = self._multiples(coordinates)
        parts = self._variances(multiples)
        shares = ratio(parts, parts.sum(axis=1, keepdims=True))
        df = ratio(1.0, (shares**2 / nonzero(self.df)).sum(axis=1))
        used = multiples != 0
        return np.where(used.sum(axis=1) == 1, used @ self.df, df)

    def note_of(self, coordinates: Array) -> str | None:
        used = self._multiples(coordinates) != 0
        places = np.flatnonzero(used.any(axis=0))
        if not len(places):
            return None
        names = listing([self.names[place] for place in places], 12, quote=False)
        if len(places) == 1:
            note = f"Error: the residual mean square of the stratum {names}."
        elif used.sum(axis=1).max() == 1:
            note = f"Errors: the residual mean square of each row's own stratum, among {names}."
        else:
            note = f"Errors combine the mean squares of the strata {names}; df are Satterthwaite's."
        if lacking := [self.names[place] for place in places if not self.df[place]]:
            note += f" {listing(lacking, quote=False)} has no residual df, so those errors are NaN."
        elif np.isnan(self.std_errors_of(coordinates)).any():
            note += " The grand mean's variance is estimated as negative, so those errors are NaN."
        if self.imbalance:
            note += f" They are approximate, because {self.imbalance}."
        return note

    def _in_strata(self, coordinates: Array) -> list[Array]:
        floor = _STRAY_SHARE * norms(coordinates, axis=1)
        parts = [coordinates @ basis for basis in self.bases]
        for part in parts:
            part[norms(part, axis=1) <= floor] = 0.0
        return parts

    def _multiples(self, coordinates: Array) -> Array:
        """Of each mean square in each combination's variance."""
        squares = (
            np.column_stack([norms(part, axis=1) for part in self._in_strata(coordinates)]) ** 2
        )
        return np.asarray(squares[:, :-1] + squares[:, -1:] * self.grand_mean)

    @property
    def _scale(self) -> float:
        return float(np.nan_to_num(self.sigmas).max(initial=0.0)) or 1.0

    def _variances(self, multiples: Array) -> Array:
        """In units of the largest mean square."""
        return np.where(multiples == 0, 0.0, multiples * (self.sigmas / self._scale) ** 2)

    def _root_of_sum(self, multiples: Array) -> Array:
        variances = self._variances(multiples).sum(axis=1)
        return np.asarray(self._scale * np.sqrt(np.where(variances < 0, np.nan, variances)))
