"""Conjugate gradients on the Schur complement, which take up heavier means only as needed.

They start with products through the tables and a diagonal preconditioner, which is enough where
levels mix well. The complement is formed once that would have paid, and factorised if the steps
then stall.

The complement is singular: effects can shift within a component. Adding UU', where U'x = 0 rules
those shifts out, makes it regular and leaves a solution as one. At first a column of U takes a
component's mean, which adds no small eigenvalue. A factorisation needs UU' sparse, so from then
on it pins one level of the component.
"""

from typing import Any

import numpy as np
from scipy import sparse

from betahat.absorb.elimination import Inverse, approximate_inverse
from betahat.absorb.schur import Schur
from betahat.arrays import Array, nonzero
from betahat.errors import ModelError

MOST_STEPS = 20_000
_STEPS_BEFORE_FACTORISING = 150
_FEW_LEVELS = 200
# Keeps the factorisation regular if a dependence has not been found.
_SHIFT = 1e-10
# Rounding then stops the residual short of its target. It is accepted under this many times that.
_SLACK, _PATIENCE = 1e3, 30


class Iteration:
    """``components`` numbers the component of each level; no two factors share a number."""

    def __init__(self, schur: Schur, components: Array) -> None:
        self.schur, diagonal = schur, schur.diagonal()
        # A level that the first factor determines is left with a zero, or with rounding.
        self.diagonal = np.where(diagonal > 1e-13 * schur.weights, diagonal, schur.weights)
        self._jacobi = 1 / self.diagonal[:, None]
        loadings = self.diagonal / np.sqrt(np.bincount(components, self.diagonal))[components]
        self._means: Any = sparse.csr_array((loadings, (np.arange(len(loadings)), components)))
        heaviest = np.argsort(-self.diagonal, kind="stable")
        self._pinned = heaviest[np.unique(components[heaviest], return_index=True)[1]]
        self._inverses: list[tuple[Array, Inverse]] = []
        self._steps_to_form = schur.steps_to_form()
        self.stalled = False

    def pin(self, levels: Array) -> None:
        """Rule out shifts by pins from now on, with these further levels among them."""
        self._means, self._pinned = None, np.union1d(self._pinned, levels)
        if self._inverses:
            self._factorise()

    def solve(self, right: Array, start: Array, targets: Array) -> Array:
        """Improve ``start`` until each column's residual, scaled by the diagonal, is that short."""
        solution = start.copy()
        if not self._inverses and self._steps_to_form < np.inf:
            if self._run(right, solution, targets, _STEPS_BEFORE_FACTORISING):
                return solution
            self.stalled, self._means = True, None
            self._factorise()
        if not self._run(right, solution, targets, MOST_STEPS):
            raise no_convergence()
        return solution

    def _times(self, vectors: Array) -> Array:
        if not self.schur.formed:
            self._steps_to_form -= 1
            if self._steps_to_form < 0:
                self.schur.form()
        product = self.schur.times(vectors)
        if self._means is None:
            product[self._pinned] += self.diagonal[self._pinned, None] * vectors[self._pinned]
        else:
            product += self._means @ (self._means.T @ vectors)
        return product

    def _factorise(self) -> None:
        """Small factors apart from large ones, as a level that meets all others ruins an order."""
        schur, self._inverses = self.schur, []
        if not schur.formed:
            schur.form()
        added = _SHIFT * self.diagonal
        added[self._pinned] += self.diagonal[self._pinned]
        small = [span.stop - span.start <= _FEW_LEVELS for span in schur.spans]
        for kind in set(small):
            factors = [factor for factor, own in enumerate(small) if own == kind]
            levels = np.concatenate([np.r_[schur.spans[factor]] for factor in factors])
            matrix = sparse.csr_array(schur.submatrix(factors) + sparse.diags(added[levels]))
            self._inverses.append((levels, approximate_inverse(matrix)))

    def _run(self, right: Array, solution: Array, targets: Array, most_steps: int) -> bool:
        """Step ``solution`` in place, and say whether it converged."""
        residual = right - self._times(solution) if solution.any() else right.copy()
        direction, last = np.zeros_like(solution), np.ones(len(targets))
        least, best, idle = np.full(len(targets), np.inf), solution.copy(), 0
        for _ in range(most_steps):
            scaled = residual * self._jacobi
            squares = _dots(residual, scaled)
            sizes = np.sqrt(squares) / targets
            active = sizes > 1
            if not active.any():
                return bool(np.isfinite(sizes).all())
            if (better := (sizes < least / 2) & (sizes < _SLACK)).any():
                least[better], idle = sizes[better], 0
                np.copyto(best, solution, where=better)
            if (idle := idle + 1) > _PATIENCE and (least < _SLACK).all():
                np.copyto(solution, best, where=active)
                self.stalled = True
                return True
            for levels, inverse in self._inverses:
                scaled[levels] = inverse(residual[levels])
            if self._inverses:
                squares = _dots(residual, scaled)
            direction *= squares / nonzero(last)
            direction += scaled
            product, last = self._times(direction), squares
            curvature = _dots(direction, product)
            steps = np.where(active & (curvature > 0), squares / nonzero(curvature), 0.0)
            solution += np.multiply(direction, steps, out=scaled)
            residual -= np.multiply(product, steps, out=product)
        return False


def _dots(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", one, other))


def no_convergence() -> ModelError:
    return ModelError(
        "The absorbed effects did not converge to 10 digits: their levels are too weakly "
        "connected, or the weights too unequal. Absorb fewer factors, write the smallest as a term "
        "with C(), or keep only the well-connected levels."
    )
