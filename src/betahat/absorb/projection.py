"""The span of the absorbed indicators, for vectors other than those that were fitted."""

import numpy as np

from betahat.absorb.effects import Absorbed
from betahat.arrays import Array, norm
from betahat.design.rows import Rows


def less_effects(absorbed: Absorbed, rows: Rows, vector: Array) -> Array:
    """What the factors leave of a vector that has a value for each of the fitted rows."""
    from betahat.absorb.equations import Equations  # these load scipy.sparse
    from betahat.absorb.tally import tabulate

    codes, sizes = absorbed.codes(rows), absorbed.levels.sizes
    weights = 1.0 if rows.total_weights is None else rows.total_weights
    sums = [np.bincount(own, vector * weights, size)[None] for own, size in zip(codes, sizes)]
    equations = Equations(*tabulate(codes, sizes, rows.total_weights))
    effects = equations.solve(sums, np.array([norm(vector * np.sqrt(weights))]))
    return np.asarray(vector - sum(own[0].take(levels) for own, levels in zip(effects, codes)))


def random_effects(absorbed: Absorbed, rows: Rows) -> Array:
    """A random combination of the indicators, of weighted length about 1."""
    random, pairs = np.random.default_rng(0), zip(absorbed.levels.sizes, absorbed.codes(rows))
    total = sum(random.normal(size=size).take(codes) for size, codes in pairs)
    return np.asarray(total / np.sqrt(absorbed.weights[0].sum()))
