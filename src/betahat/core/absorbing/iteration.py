"""Conjugate gradients on the Schur complement, which take up heavier means only as needed.

They start with products through the tables and a diagonal preconditioner, which is enough where
levels mix well. The complement is formed once that would have paid. If many of its levels then have
few neighbours, the preconditioner eliminates those. It is factorised if the steps still stall.

The complement is singular: effects can shift within a component. Pinning one of its levels rules
that out, but adds a small eigenvalue. So until a factorisation needs the pins, a component with the
first factor stays free, and only the rounding that adds up over it is taken off the residual.
Any further dependences that are known get their pins at the same time.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from betahat.core.absorbing.elimination import (
    MOST_DENSE,
    Inverse,
    approximate_inverse,
    is_thin_enough,
    thin_inverse,
)
from betahat.core.absorbing.schur import Schur
from betahat.errors import ModelError
from betahat.numerics.arrays import Array, nonzero, spans
from betahat.numerics.tables import is_dense, times
from betahat.numerics.threads import map_in_threads

MOST_STEPS = 20_000
_STEPS_BEFORE_FACTORISING = 150
# The room for a factorisation after the first stall, and after a second.
_ENVELOPES = (1_000_000, 20_000_000)
_STEPS_PER_CLEANING, _RECENT = 8, 15

# A crowded design gets about five seconds' multiplications, or else so many products of a column.
_CROWDED_WORK, _WORK_OF_A_LEVEL, _CROWDED_PRODUCTS = 1.6e9, 10, 4_000
_FEW_LEVELS = 200
_ENTRIES_WORTH_THREADS = 250_000
# Ill-conditioned equations need a shorter residual for the same error.
_FINER = 1e-2
# Added to the factorised diagonal. While a dependence may be left it must be the larger, or the
# steps would chase the rounding along that dependence.
_SHIFT, _WARY_SHIFT = 1e-12, 1e-6
# Rounding may then stop the residual short of its target. This short a one will do.
_SUFFICIENT, _PATIENCE = 1e-10, 30


class Iteration:
    """``components`` numbers the component of each level; no two factors share a number.

    ``free`` marks the levels whose component is with the first factor. A ``crowded`` design has
    nearly as many levels as rows. It needs many steps, which a factorisation hardly shortens, and
    may have a dependence to find for every few rows; so its work is limited.
    """

    def __init__(self, schur: Schur, components: Array, free: Array, crowded: bool) -> None:
        self.schur, diagonal = schur, schur.diagonal()
        # A level that the first factor determines is left with a zero, or with rounding.
        self.diagonal = np.where(diagonal > 1e-13 * schur.weights, diagonal, schur.weights)
        self._jacobi = 1 / self.diagonal[:, None]
        heaviest = np.argsort(-self.diagonal, kind="stable")
        self._to_pin = heaviest[np.unique(components[heaviest], return_index=True)[1]]
        self._pinned = self._to_pin[~free[self._to_pin]]
        scales = np.where(free, np.bincount(components, self.diagonal)[components] ** -0.5, 0.0)
        self._shifts: Any = sparse.csr_array((scales, components, np.arange(len(free) + 1)))
        self._inverses: list[tuple[Array | slice, Inverse]] = []
        self._steps_to_form = schur.steps_to_form()
        self._envelopes = list(_ENVELOPES) if self._steps_to_form < np.inf else []
        self._components, self._free = components, free
        self._all_pins: Array | None = None
        self._crowded, self._products_left = crowded, math.inf
        self._is_cheap_to_factorise = len(free) <= MOST_DENSE and not crowded
        if crowded:
            work = schur.entries + _WORK_OF_A_LEVEL * len(free)
            self._products_left = max(_CROWDED_WORK / work, _CROWDED_PRODUCTS)
        self.regular, self.stalled, self._envelope = False, False, 0

    def pins_for(self, null: Array) -> Array:
        """Levels whose pins rule out these further dependences and the components' shifts.

        ``null`` must be from `solve`, so that it is zero at the levels that are pinned already.
        """
        at_pins = null[self._to_pin][self._components] * self._free[:, None]
        order = linalg.qr((null - at_pins).T, mode="r", pivoting=True, check_finite=False)[1]
        return np.append(self._to_pin, order[: null.shape[1]])

    def declare_dependences(self, pins: Array | None) -> None:
        """Say that all are known: those of `pins_for`, or with None only the components'."""
        self._all_pins, self.regular = pins, pins is None
        if self._envelope:
            self._factorise()

    def solve(self, right: Array, start: Array, target: float) -> Array:
        """Improve ``start`` until each column's residual, scaled by the diagonal, is that short."""
        solution, right = np.array(start, order="F"), np.asfortranarray(right)
        if start.any():
            self._unshift(solution)
        while self._envelopes:
            steps = _STEPS_BEFORE_FACTORISING * (10 if self._crowded else 1)
            if self._run_columns(right, solution, target, steps):
                return self._unshift(solution) if self._inverses else solution
            self.stalled, self._envelope = True, self._envelopes.pop(0)
            self._factorise()
        if not self._run_columns(right, solution, target, MOST_STEPS):
            raise no_convergence()
        return solution

    def _times(self, vectors: Array) -> Array:
        self._products_left -= vectors.shape[1]
        if self._products_left < 0:
            raise ModelError(
                "The absorbed factors have nearly as many levels as there are rows, or more, so "
                "they leave almost nothing to fit, and counting their degrees of freedom would "
                "take minutes. Absorb fewer factors, or drop the levels that have a single row."
            )
        product = self.schur.times(vectors)
        product[self._pinned] += self.diagonal[self._pinned, None] * vectors[self._pinned]
        return product

    def _shift_part(self, vectors: Array) -> Array | float:
        """At each level of a free component, the component's sum over that of its diagonal."""
        return 0.0 if self._shifts is None else times(self._shifts, times(self._shifts.T, vectors))

    def _unshift(self, solution: Array) -> Array:
        """In place. Only steps under the diagonal preconditioner add no shift of their own."""
        solution -= self._shift_part(solution * self.diagonal[:, None])
        return solution

    def _factorise(self) -> None:
        """Small factors apart from large ones, as a level that meets all others ruins an order."""
        schur, self._inverses = self.schur, []
        if self._all_pins is not None:
            self._to_pin, self.regular = self._all_pins, True
        self._shifts, self._pinned = None, self._to_pin
        if not schur.formed:
            schur.form()
        added = self._added_diagonal(_SHIFT if self.regular else _WARY_SHIFT)
        small = [span.stop - span.start <= _FEW_LEVELS for span in schur.spans]
        for kind in set(small):
            factors = [factor for factor, is_small in enumerate(small) if is_small == kind]
            levels = np.concatenate([np.r_[schur.spans[factor]] for factor in factors])
            matrix = sparse.csr_array(schur.submatrix(factors) + sparse.diags(added[levels]))
            self._inverses.append((levels, approximate_inverse(matrix, self._envelope)))

    def _eliminate_thin_levels(self) -> None:
        """Precondition the largest factor left, if many of its levels have few neighbours."""
        block, levels = self.schur.blocks[0, 0], self.schur.spans[0]
        if not is_dense(block) and is_thin_enough(block):
            added = sparse.diags(self._added_diagonal(_WARY_SHIFT)[levels])
            self._inverses = [(levels, thin_inverse(sparse.csr_array(block + added)))]

    def _added_diagonal(self, shift: float) -> Array:
        """What makes the complement definite, for a preconditioner."""
        added: Array = shift * self.diagonal
        added[self._to_pin] += self.diagonal[self._to_pin]
        return added

    def _run_columns(self, right: Array, solution: Array, target: float, most_steps: int) -> bool:
        """`_run`, on half of the columns in each of two threads once they outgrow the cache."""
        is_settled = self.schur.formed and not self._envelope  # so a step changes nothing shared
        if not is_settled or right.size < _ENTRIES_WORTH_THREADS:
            return self._run(right, solution, target, most_steps)

        def run(span: slice) -> bool:
            return self._run(right[:, span], solution[:, span], target, most_steps)

        count = right.shape[1]
        return all([*map_in_threads(run, spans(count, (count + 1) // 2))])

    def _run(self, right: Array, solution: Array, target: float, most_steps: int) -> bool:
        """Step ``solution`` in place, and say whether it converged."""
        residual = right - self._times(solution) if solution.any() else right.copy("F")
        direction, last = np.zeros_like(solution), np.ones(right.shape[1])
        least, best, idle = np.full(right.shape[1], np.inf), solution.copy("F"), 0
        history, slack = [], max(_SUFFICIENT / target, 1e3)
        if self._inverses and self.regular:
            target *= _FINER
        for step in range(most_steps):
            if step % _STEPS_PER_CLEANING == 0:
                residual -= self._shift_part(residual) * self.diagonal[:, None]
            scaled = residual * self._jacobi
            squares = _dots(residual, scaled)
            sizes = np.sqrt(squares) / target
            active = sizes > 1
            if not active.any():
                return bool(np.isfinite(sizes).all())
            history.append(float(sizes.max()))
            if self._is_cheap_to_factorise and self._envelopes and _is_hopeless(history):
                return False
            if not self.schur.formed and _steps_left(history) > self._steps_to_form:
                self._steps_to_form = math.inf
                if self.schur.is_smaller_formed():
                    self.schur.form()
                    self._eliminate_thin_levels()
                    return self._run_columns(right, solution, target, most_steps - step)
            if (better := (sizes < least / 2) & (sizes < slack)).any():
                least[better], idle = sizes[better], 0
                np.copyto(best, solution, where=better)
            if (idle := idle + 1) > _PATIENCE and not self.regular and (least < slack).all():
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


def _steps_left(history: list[float]) -> float:
    """Until the residual is 1, if it goes on falling as in the last two steps."""
    if len(history) < 3:
        return 0.0
    fall = math.log(history[-3] / history[-1]) / 2
    return math.log(history[-1]) / max(fall, 1e-6)


def _is_hopeless(history: list[float]) -> bool:
    """Whether the residual, at its recent pace, would stall by a wide margin."""
    if len(history) < 2 * _RECENT:
        return False
    fall = math.log(min(history[:-_RECENT]) / min(history)) / _RECENT
    return math.log(history[-1]) > 2 * _STEPS_BEFORE_FACTORISING * fall


def _dots(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", one, other))


def no_convergence() -> ModelError:
    return ModelError(
        "The absorbed effects did not converge to 10 digits: their levels are too weakly "
        "connected, or the weights too unequal. Absorb fewer factors, write the smallest as a term "
        "with C(), or keep only the well-connected levels."
    )
