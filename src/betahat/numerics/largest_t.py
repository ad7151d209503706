"""The distribution of the largest of k correlated t statistics, as Dunnett's test needs it.

With G(w) the chance that the largest of k standard normals (or of their absolute values) exceeds
w, the tail at q is the mean of G(q s), where df s² is chi-squared. G over the tail of one normal
is smooth and lies between 1 and k, so its logarithm is tabulated once, as a Chebyshev series.

Independent means that are compared with a control have correlations l[i] l[j]. The normals are
then l[i] z plus independent parts, and G is one integral over z, exact to rounding (Dunnett 1955).

Covariates, blocks and robust covariances spoil that form. The chance that no normal exceeds w is
then a mean over fixed quasi-random points, by conditioning on one normal after another (Genz
1992). For large w that would leave G no digits, so there G is the sum over i of the chance that
normal i is the first to exceed w. The same points are used on the nearest matrix of the product
form, whose G is known, and only the ratio of the two results is relied on.
"""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from betahat import limits
from betahat.errors import LimitError
from betahat.numerics.arrays import Array
from betahat.numerics.distributions import t_quantile
from betahat.numerics.studentized import find_quantile, mean_over_scales

_LOWEST, _HIGHEST = -6.0, 36.0  # below these G is 1, and above them it nearly underflows
_LARGEST_LOADING = 0.9995
_EXACT_DEGREE, _SAMPLED_DEGREE = 110, 19
_CONDITIONINGS = 2**19  # about so many for each w
_LIKELY_UNDER = 2.5


class LargestT:
    def __init__(self, correlation: Array, two_sided: bool) -> None:
        self._count, self._sides = len(correlation), 2 if two_sided else 1
        with np.errstate(under="ignore"):
            self._tabulate(correlation)

    def _tabulate(self, correlation: Array) -> None:
        domain = _bend(np.array([0.0 if self._sides == 2 else _LOWEST, _HIGHEST]))
        loadings = _nearest_loadings(correlation)
        product = np.outer(loadings, loadings)
        np.fill_diagonal(product, 1.0)
        self._log_ratio = Chebyshev.interpolate(
            lambda u: np.log(self._exact(_unbend(u), loadings)), _EXACT_DEGREE, domain
        )
        if np.abs(correlation - product).max() > 1e-9:
            if self._count > limits.CORRELATED_COMPARISONS:
                raise LimitError(
                    f"Dunnett's test takes up to {limits.CORRELATED_COMPARISONS} comparisons of "
                    f"correlated means, not {self._count:,}. Use contrast() with adjust='holm'."
                )

            def correction(u: Array) -> Array:
                sampled, known = (self._sampled(_unbend(u), c) for c in (correlation, product))
                return np.asarray(np.log(sampled / known))

            self._log_ratio += Chebyshev.interpolate(correction, _SAMPLED_DEGREE, domain)

    def upper_tail(self, q: Array, df: Array | float) -> Array:
        return mean_over_scales(self._log_tail, q, df, variance=1.0)

    def quantile(self, alpha: float, df: Array) -> Array:
        one, every = (t_quantile(alpha / self._sides / m, df) for m in (1, self._count))
        return find_quantile(lambda q: self.upper_tail(q, df), alpha, one, every)

    def _log_tail(self, w: Array) -> Array:
        log_ratio = self._log_ratio(_bend(np.clip(w, _LOWEST, _HIGHEST)))
        log_one = np.log(self._sides) + special.log_ndtr(-w)
        return np.asarray(np.minimum(log_one + np.clip(log_ratio, 0, np.log(self._count)), 0.0))

    def _exact(self, w: Array, loadings: Array) -> Array:
        """G over one normal's tail, for correlations of the product form."""
        distinct, counts = np.unique(np.round(loadings, 13), return_counts=True)
        rest = np.sqrt(1 - distinct**2)
        step = rest.min() / (2 + np.log(self._count) / 2)
        ratios = []
        for limit in w:
            reach = max(limit, 0.0) + 9
            z = np.arange(-reach, reach, step)[:, None]
            beyond = special.ndtr((distinct * z - limit) / rest)
            if self._sides == 2:
                beyond += special.ndtr((-distinct * z - limit) / rest)
            some = -np.expm1(np.log1p(-np.minimum(beyond, 1 - 1e-16)) @ counts)
            ratios.append(some @ np.exp(-(z[:, 0] ** 2) / 2) / special.ndtr(-limit))
        return np.asarray(np.array(ratios) * step / np.sqrt(2 * np.pi) / self._sides)

    def _sampled(self, w: Array, correlation: Array) -> Array:
        """G for any correlations. They may be singular."""
        count, likely = self._count, w < _LIKELY_UNDER
        correlation = (1 - 1e-10) * correlation + 1e-10 * np.eye(count)
        tails, rare = np.empty(len(w)), w[~likely, None]
        root = np.linalg.cholesky(correlation)
        tails[likely] = 1 - self._within(w[likely, None], root, _points(count, 2 * count), None)
        points, total = _points(count, count * count), np.ones(len(rare))
        beyond = -special.ndtri(points[0] * special.ndtr(-rare))
        for first in range(1, count):
            order = [first, *range(first)]
            root = np.linalg.cholesky(correlation[np.ix_(order, order)])
            total += self._within(rare, root, points, beyond)
        tails[~likely] = total * self._sides * special.ndtr(-rare[:, 0])
        return tails

    def _within(self, w: Array, root: Array, points: Array, first: Array | None) -> Array:
        """The chance that no normal exceeds w; or, given draws of the ``first``, no other."""
        normals, within = np.empty((len(root), len(w), points.shape[1])), 1.0
        if first is not None:
            normals[0] = first
        for j in range(0 if first is None else 1, len(root)):
            mean = np.tensordot(root[j, :j], normals[:j], 1)
            low = special.ndtr((-w - mean) / root[j, j]) if self._sides == 2 else 0.0
            chance = special.ndtr((w - mean) / root[j, j]) - low
            within = within * chance
            if j < len(root) - 1:
                normals[j] = special.ndtri(np.clip(low + points[j] * chance, 1e-300, 1 - 1e-16))
        return np.asarray(np.mean(within, axis=1))


def _bend(w: Array) -> Array:
    """A variable in which the ratio changes at an even pace."""
    return np.asarray(np.arctan((w - 2) / 3))


def _unbend(u: Array) -> Array:
    return np.asarray(2 + 3 * np.tan(u))


def _nearest_loadings(correlation: Array) -> Array:
    """The l for which l[i] l[j] is nearest to the correlations, one entry at a time."""
    off = correlation - np.diag(correlation.diagonal())
    values, vectors = np.linalg.eigh(off)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0.0))
    for _ in range(500):
        before = loadings.copy()
        for i, row in enumerate(off):
            loadings[i] = 0.0
            best = row @ loadings / (loadings @ loadings or 1.0)
            loadings[i] = min(max(best, -_LARGEST_LOADING), _LARGEST_LOADING)
        if np.abs(loadings - before).max() < 1e-14:
            break
    return np.asarray(loadings)


def _points(count: int, cost: int) -> Array:
    """Sobol' points at their cells' middles, a row for each draw; fewer, the more each costs."""
    from scipy.stats import qmc  # slow to import

    exponent = max(6, min(15, int(np.log2(_CONDITIONINGS / cost))))
    points = qmc.Sobol(count - 1, scramble=False).random_base2(exponent)
    return np.asarray(points.T + 0.5 ** (exponent + 1))
