"""Covariance structures: each is a function from some parameters θ to a term's Ψ.

The functions take a batch of θ and accept complex numbers. The imaginary part of Ψ(θ + ih) is
then h times the derivative, without the cancellation of a difference.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from betahat.numerics.arrays import EPS, Array

_STEP = 1e-30
# A direction that uses fewer degrees of freedom than this has no variance.
_NO_VARIANCE = 1e-7
_FIRST_CORRELATION = 0.3
_FLOOR = 1e-5
_EXTREME = 0.01  # as the least eigenvalue of a matrix of correlations


def with_derivatives(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """A function's value, and along a new first axis its derivative in each parameter."""
    slopes = function(theta + 1j * _STEP * np.eye(len(theta))).imag / _STEP
    return function(theta[None])[0], slopes


class Covariance(ABC):
    """Ψ is q × q for all of a term's levels, or has a first axis with a matrix for each."""

    start: Array  # (k,)
    names: Sequence[str]  # of the variances

    @abstractmethod
    def psi(self, thetas: Array) -> Array:
        """For each row of ``thetas``."""

    @abstractmethod
    def variances(self, thetas: Array) -> Array:
        """For each row of ``thetas``, the variances that users see, as multiples of σ²."""

    @abstractmethod
    def correlations(self, theta: Array) -> dict[tuple[str, str], float]:
        """Those that are parameters, by the names of the two things that they join."""

    def scales(self, theta: Array) -> Array:
        """For each parameter, the size of a change that matters."""
        return np.maximum(np.abs(theta), 1.0)

    def curvature(self, gradient: Array) -> Array | float:
        """What the bending of θ → Ψ adds to the information, given the gradient in Ψ."""
        return 0.0

    def directions(self, theta: Array) -> Array:
        """k changes of Ψ that span the structure there, also on its boundary."""
        return with_derivatives(self.psi, theta)[1]

    def rounding(self, theta: Array) -> float:
        """The relative error that comes from writing the structure as a Ψ."""
        return 0.0

    def vanished(self, theta: Array) -> Array:
        """Which variances stand for 0 without being 0."""
        return np.zeros(len(self.names), dtype=bool)

    def other_starts(self) -> list[Array]:
        """Starts on the far side of a plateau."""
        return []


class RandomCovariance(Covariance):
    """Ψ = L L' for whitened columns. L is block diagonal and triangular, and has no bounds."""

    def __init__(
        self, names: Sequence[str], blocks: Sequence[slice], to_user: Array, group_size: float
    ) -> None:
        self.names, self.blocks = names, blocks
        self.to_user = to_user  # from effects on the whitened columns to those on the user's
        self.group_size = group_size
        self.resolution = group_size**-0.5  # the standard error of a typical group's mean
        self.free = np.zeros((len(names),) * 2, dtype=bool)
        for block in blocks:
            self.free[block, block] = np.tri(block.stop - block.start)
        self.rows, self.columns = np.nonzero(self.free)
        self.start = np.eye(len(names))[self.free]

    def root(self, thetas: Array) -> Array:
        """L."""
        root = np.zeros((*thetas.shape[:-1], *self.free.shape), thetas.dtype)
        root[..., self.rows, self.columns] = thetas
        return root

    def psi(self, thetas: Array) -> Array:
        return _outer(self.root(thetas))

    def variances(self, thetas: Array) -> Array:
        return np.asarray(((self.to_user @ self.root(thetas)) ** 2).sum(axis=-1))

    def correlations(self, theta: Array) -> dict[tuple[str, str], float]:
        covariance = _outer(self.to_user @ self.root(theta))
        found: dict[tuple[str, str], float] = {}
        for block in self.blocks:
            found |= _correlations(self.names[block], covariance[block, block])
        return found

    def scales(self, theta: Array) -> Array:
        sds = np.linalg.norm(self.root(theta), axis=1)
        return np.asarray(np.hypot(sds, self.resolution)[self.rows])

    def curvature(self, gradient: Array) -> Array:
        """Only the gradient's positive part counts: that is what holds a variance at zero."""
        positive = np.zeros_like(gradient)
        for block in self.blocks:
            values, vectors = np.linalg.eigh(gradient[block, block])
            positive[block, block] = (vectors * values.clip(min=0)) @ vectors.T
        same_column = self.columns[:, None] == self.columns
        return np.asarray(2 * positive[self.rows[:, None], self.rows] * same_column)

    def directions(self, theta: Array) -> Array:
        """The entries of Ψ, in a basis that gives them like sizes."""
        axes = self.root(self.widened(theta, self.resolution)).T
        products = axes[self.rows, :, None] * axes[self.columns, None, :]
        return np.asarray(products + products.swapaxes(1, 2))

    def parameters(self, root: Array) -> Array:
        """The θ of any root of a Ψ that has this structure."""
        lower = np.zeros(self.free.shape)
        for block in self.blocks:
            used = root[block][:, root[block].any(axis=0)]
            triangle = np.asarray(np.linalg.qr(used.T, mode="r")).T if used.size else used
            lower[block, block.start : block.start + triangle.shape[1]] = triangle
        return lower[self.free]

    def widened(self, theta: Array, sd: float) -> Array:
        """With a further variance in every direction, and so off the boundary."""
        return self.parameters(np.hstack([self.root(theta), sd * np.eye(len(self.free))]))

    def principal_axes(self, theta: Array) -> Array | None:
        """A rotation of the columns that makes Ψ diagonal, if its correlations are extreme.

        Extreme correlations cost I + DΨ digits, and put the optimum in a narrow valley.
        """
        if len(self.blocks) == len(self.names):
            return None
        root = self.root(theta)
        covariance = _outer(root) + self.resolution**2 * np.eye(len(root))
        sds = np.sqrt(covariance.diagonal())
        if np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] > _EXTREME:
            return None
        rotation = np.zeros_like(root)
        for block in self.blocks:
            rotation[block, block] = np.linalg.svd(root[block, block])[0]
        return rotation

    def rotated(self, rotation: Array) -> "RandomCovariance":
        return RandomCovariance(self.names, self.blocks, self.to_user @ rotation, self.group_size)

    def settled(self, theta: Array, information: Array) -> tuple[Array, list[slice]]:
        """With negligible variances at exactly zero; and the blocks that then lack a dimension."""
        root, singular = self.root(theta), []
        for block in self.blocks:
            vectors, sds, _ = np.linalg.svd(root[block, block])
            axes = vectors * sds
            used = np.einsum("ai,ab,bi->i", axes, information[block, block], axes) > _NO_VARIANCE
            if not used.all():
                root[block, block] = axes * used
                singular.append(block)
        return self.parameters(root) if singular else theta, singular


def _outer(roots: Array) -> Array:
    return np.asarray(roots @ roots.swapaxes(-1, -2))


def _correlations(names: Sequence[str], covariance: Array) -> dict[tuple[str, str], float]:
    sds = np.sqrt(covariance.diagonal())
    with np.errstate(invalid="ignore"):  # without a variance there is no correlation
        matrix = (covariance / np.outer(sds, sds)).clip(-1, 1)
    return {(names[i], names[j]): float(matrix[i, j]) for i, j in combinations(range(len(sds)), 2)}


# The errors' own covariance σ²Σ is the term Ψ = Σ - I. One parameter fewer fixes its scale.


def _after_zero(thetas: Array) -> Array:
    return np.concatenate([np.zeros((*thetas.shape[:-1], 1)), thetas], axis=-1)


class Unstructured(Covariance):
    """Σ = L L', with the logarithms of L's diagonal as parameters."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self.lower = names, np.tril_indices(len(names))
        self.start = np.zeros(len(self.lower[0]) - 1)

    def _root(self, thetas: Array) -> Array:
        """Each row is scaled as a whole, so no parameter depends on the sizes of the variances."""
        size = len(self.names)
        root = np.zeros((*thetas.shape[:-1], size, size), thetas.dtype)
        root[(..., *self.lower)] = _after_zero(thetas)
        sds = np.exp(root.diagonal(axis1=-2, axis2=-1))
        return np.asarray((np.tril(root, -1) + np.eye(size)) * sds[..., None])

    def psi(self, thetas: Array) -> Array:
        return np.asarray(_outer(self._root(thetas)) - np.eye(len(self.names)))

    def variances(self, thetas: Array) -> Array:
        return np.asarray((self._root(thetas) ** 2).sum(axis=-1))

    def correlations(self, theta: Array) -> dict[tuple[str, str], float]:
        return _correlations(self.names, _outer(self._root(theta)))


class Decay(NamedTuple):
    """A correlation of ρ to the power of a distance, with one parameter."""

    pair: tuple[str, str]  # what ρ joins, for the tables
    distances: Array  # the distinct ones
    places: Array  # (q, q) or (levels, q, q): each pair's place among those
    least: float  # ρ lies between this and 1
    step: float = 1.0  # the usual distance between neighbours

    def rho(self, theta: Array) -> Array:
        if self.least:  # which makes ρ = tanh(θ) if it is -1
            return np.asarray(1 - (1 - self.least) / (1 - self.least * np.exp(2 * theta)))
        return np.asarray((1 + np.exp(-theta)) ** (-1 / self.step))

    @property
    def start(self) -> float:
        rho = _FIRST_CORRELATION ** (1 / self.step)
        if self.least:
            return float(np.log((1 - rho / self.least) / (1 - rho)) / 2)
        return float(np.log(_FIRST_CORRELATION / (1 - _FIRST_CORRELATION)))

    def matrix(self, theta: Array) -> Array:
        if not self.least:
            powers = np.exp(-np.log(1 + np.exp(-theta[:, None])) * (self.distances / self.step))
        else:  # the power of a negative complex number would lose its tiny imaginary part
            rho = self.rho(theta)[:, None]
            sign = np.where(rho.real < 0, -1.0, 1.0)
            powers = sign**self.distances * (sign * rho) ** self.distances
        return np.asarray(powers[:, self.places])


class Patterned(Covariance):
    """Σ = S C S. C is a product of decays, and S has a standard deviation for each name.

    The variances have a mean of 1. Beside random effects one of them may be best at 0, where
    Σ - I cannot follow. So they then have a floor, and a variance that sinks to it counts as 0.
    """

    def __init__(
        self, names: Sequence[str], stratum: Array, decays: Sequence[Decay], has_floor: bool
    ) -> None:
        self.names, self.decays, self.floor = names, decays, _FLOOR * has_floor
        self.stratum = stratum  # (q,) or (levels, q): the place of each error's name
        self.start = np.append([decay.start for decay in decays], np.zeros(len(names) - 1))

    def variances(self, thetas: Array) -> Array:
        sizes = np.exp(2 * _after_zero(thetas[..., len(self.decays) :]))
        return np.asarray(self.floor + (1 - self.floor) * sizes / sizes.mean(-1, keepdims=True))

    def vanished(self, theta: Array) -> Array:
        return np.asarray(self.variances(theta) < 1.1 * self.floor)

    def scales(self, theta: Array) -> Array:
        return np.ones_like(theta)

    def rounding(self, theta: Array) -> float:
        return float(EPS / self.variances(theta).min() ** (2 if self.floor else 1))

    def psi(self, thetas: Array) -> Array:
        sds = np.sqrt(self.variances(thetas))[:, self.stratum]
        sigma = sds[..., :, None] * sds[..., None, :]
        for decay, theta in zip(self.decays, thetas.T):
            sigma *= decay.matrix(theta)
        return np.asarray(sigma - np.eye(sigma.shape[-1]))

    def correlations(self, theta: Array) -> dict[tuple[str, str], float]:
        return {decay.pair: float(decay.rho(value)) for decay, value in zip(self.decays, theta)}

    def other_starts(self) -> list[Array]:
        """Unless neighbours are 1 apart, the likelihood is flat where ρ changes its sign."""
        flat = [place for place, d in enumerate(self.decays) if d.least == -1 and d.step > 1]
        places = np.arange(len(self.start))
        return [np.where(places == place, -self.start, self.start) for place in flat]
