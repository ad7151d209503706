"""The errors of means and comparisons in a layout with strata.

The rows' covariance is a sum over the strata of a variance times the stratum's projection, and the
residual mean square estimates that variance. If each term lies in one stratum, least squares gives
the strata's own estimates, and a combination's variance is a sum of multiples of the mean squares:
the squared length of its weights in each stratum. Its df are Satterthwaite's.

The intercept's stratum has no mean square, but every error term adds to its variance. The first
stratum has the same variance if all the terms are nested in the first. For rows crossed with
columns it is rows + columns - Within.
"""

from dataclasses import dataclass, replace

import numpy as np

from betahat.arrays import Array, nonzero, norms, ratio
from betahat.errors import ModelError, listing
from betahat.estimate.model import Model
from betahat.experiments.strata import Strata

_STRAY = 1e-9


@dataclass(frozen=True, eq=False)
class StrataErrors:
    """An `ErrorModel` of k strata.

    Attributes
    ----------
    names : tuple of str, (k,)
    sigmas, df : ndarray, (k,)
        The root of each residual mean square, and its df.
    bases : list of ndarray, (k + 1,)
        Loadings times one of them are coordinates in that stratum. The last is the intercept's.
    grand_mean : ndarray, (k,)
        The multiples of the mean squares that make up the variance in the intercept's stratum.
    imbalance : str or None
    """

    names: tuple[str, ...]
    sigmas: Array
    df: Array
    bases: list[Array]
    grand_mean: Array
    imbalance: str | None

    @property
    def negligible(self) -> float:
        return 0.0

    def cov_root_of(self, loadings: Array) -> Array:
        sigmas = [*self.sigmas, self._root_of_sum(self.grand_mean[None])[0]]
        parts = zip(self._coordinates(loadings), sigmas)
        return np.hstack([np.where(part == 0, 0.0, part * sigma) for part, sigma in parts])

    def std_errors_of(self, loadings: Array) -> Array:
        return norms(self.cov_root_of(loadings), axis=1)

    def df_of(self, loadings: Array) -> Array:
        multiples = self._multiples(loadings)
        parts = self._variances(multiples)
        shares = ratio(parts, parts.sum(axis=1, keepdims=True))
        df = ratio(1.0, (shares**2 / nonzero(self.df)).sum(axis=1))
        used = multiples != 0
        return np.where(used.sum(axis=1) == 1, used @ self.df, df)

    def joint_df(self, loadings: Array) -> float:
        return float(self.df_of(loadings).min())

    def note_of(self, loadings: Array) -> str | None:
        used = self._multiples(loadings) != 0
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
        elif np.isnan(self.std_errors_of(loadings)).any():
            note += " The grand mean's variance is estimated as negative, so those errors are NaN."
        if self.imbalance:
            note += f" They are approximate, because {self.imbalance}."
        return note

    def _coordinates(self, loadings: Array) -> list[Array]:
        floor = _STRAY * norms(loadings, axis=1)
        parts = [loadings @ basis for basis in self.bases]
        for part in parts:
            part[norms(part, axis=1) <= floor] = 0.0
        return parts

    def _multiples(self, loadings: Array) -> Array:
        """Of each mean square in each combination's variance."""
        squares = (
            np.column_stack([norms(part, axis=1) for part in self._coordinates(loadings)]) ** 2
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


def means_model(strata: Strata) -> Model:
    """The model with the errors of its strata, or the reason why it has none."""
    model = strata.model
    if shared := strata.shared_terms:
        raise ModelError(_refusal(strata, [term.name for term in shared]))
    columns = [*(stratum.columns for stratum in strata.strata), strata.intercept_columns]
    errors = StrataErrors(
        tuple(stratum.name for stratum in strata.strata),
        np.array([stratum.sigma for stratum in strata.strata]),
        np.array([stratum.df_resid for stratum in strata.strata], dtype=float),
        [(own @ model.solution.cov_root_working).T for own in columns],
        _grand_mean(strata),
        strata.imbalance,
    )
    return replace(model, given_errors=errors)


def _grand_mean(strata: Strata) -> Array:
    """Multiples of the mean squares in which the variance of each error term counts once."""
    partitions = [strata.partitions[stratum.place] for stratum in strata.strata]
    multiples: list[int] = []
    for partition in partitions:
        earlier = zip(multiples, partitions)
        multiples.append(
            1 - sum(count for count, other in earlier if partition.is_nested_in(other))
        )
    return np.array(multiples, dtype=float)


def _refusal(strata: Strata, shared: list[str]) -> str:
    cause = strata.imbalance or "a covariate varies at more than one level"
    return (
        "Means and comparisons need each term to lie in one stratum, but several strata each give "
        f"their own estimate of {listing(shared, quote=False)}, because {cause}. To combine them, "
        "fit a mixed model. For comparisons within the groups alone, use bh.aov with the error "
        "terms as ordinary terms. cell_means() gives the observed means."
    )
