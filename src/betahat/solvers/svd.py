"""The singular value decomposition, updated a row block at a time."""

from collections.abc import Iterable

import numpy as np

from betahat.arrays import Array


class SingularValues:
    """Keeps S V' of the rows so far, and solves by V S⁻¹ U' y."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        kept: list[Array] = []
        for block in blocks:
            _, values, right = np.linalg.svd(np.vstack([*kept, block]), full_matrices=False)
            kept = [values[:, None] * right]
        return kept[0]

    def solve(self, triangle: Array) -> Array:
        left, values, right = np.linalg.svd(triangle[:, :-1], full_matrices=False)
        return np.asarray(right.T @ (left.T @ triangle[:, -1] / values))
