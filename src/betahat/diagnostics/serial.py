"""The null distribution of the Durbin-Watson statistic, for the design at hand.

The statistic is e'Ae / e'e, where A = D'D and D takes first differences. With normal errors it
is distributed as sum(v z²) / sum(z²), where v are the eigenvalues of A on the residuals' space.
"""

import math

import numpy as np
from scipy import special

from betahat.arrays import Array
from betahat.design.rows import Rows
from betahat.diagnostics.deletion import orthonormal_rows
from betahat.estimate.model import Model
from betahat.inference.basis import Basis

_EXACT_UNDER_ROWS = 100
_EXACT_UNDER_DF = 30


def two_sided_p_value(model: Model, rows: Rows, statistic: float) -> float:
    """Exact for few rows or few residual df, and otherwise normal with the exact two moments."""
    if rows.size >= _EXACT_UNDER_ROWS and model.df_resid >= _EXACT_UNDER_DF:
        mean, variance = _moments(model, rows)
        return float(2 * special.ndtr(-abs(statistic - mean) / math.sqrt(variance)))
    basis = np.linalg.qr(orthonormal_rows(model, rows), mode="complete")[0]
    steps = np.diff(basis[:, model.solution.rank :], axis=0)
    weights = np.linalg.eigvalsh(steps.T @ steps) - statistic
    if np.abs(weights).max() < 1e-10:  # the design allows the statistic no other value
        return 1.0
    tail = chance_negative(weights if weights.sum() > 0 else -weights)
    return 2 * min(tail, 1 - tail)


def chance_negative(weights: Array) -> float:
    """P(sum(weights z²) < 0) for independent standard normal z, accurate far into the tail.

    The moment generating function over s is integrated along the vertical line through its saddle
    point, where nothing cancels. After t = sinh(u) the trapezoid rule converges geometrically.
    """
    if weights.min() > -1e-15 * weights.max():
        return 0.0
    weights = weights / -weights.min()
    low, high = 0.0, 0.5
    for _ in range(50):
        saddle = (low + high) / 2
        slopes = weights / (1 + 2 * saddle * weights)
        low, high = (saddle, high) if slopes.sum() + 1 / saddle > 0 else (low, saddle)
    width, step = (2 * slopes @ slopes + saddle**-2) ** -0.5, 1 / 32
    nodes = np.arange(step / 2, 50, step)
    line = saddle + 1j * width * np.sinh(nodes)
    heights = np.exp(-np.log(1 + 2 * np.outer(line, weights)).sum(axis=1) / 2) / line
    return float(heights.real @ np.cosh(nodes) * width * step / math.pi)


def _moments(model: Model, rows: Rows) -> tuple[float, float]:
    """From the traces of MA and (MA)², where M = I - QQ'."""
    size, df, basis = rows.size, model.df_resid, Basis(model)
    products, lagged = (_steps_by_lags if basis.allows_cross_products else _steps)(basis, rows)
    inside = float(products.trace())
    first = 2 * (size - 1) - inside
    second = 6 * size - 8 - 4 * (inside - lagged) + float(np.sum(products**2))
    return first / df, 2 * (second - first**2 / df) / (df * (df + 2))


def _steps(basis: Basis, rows: Rows) -> tuple[Array, float]:
    """Of the differences d between neighbouring rows of Q: Σ d d', and Σ d[i]'d[i + 1]."""
    rank = basis.root.shape[1]
    products, lagged, recent = np.zeros((rank, rank)), 0.0, np.empty((rank, 0))
    for _, block in basis.blocks(rows):
        stretch = np.concatenate([recent, block.T], axis=1)
        steps = np.diff(stretch)
        fresh = steps[:, 1:] if recent.shape[1] else steps
        products += fresh @ fresh.T
        lagged += float(np.einsum("ij,ij", steps[:, 1:], steps[:, :-1]))
        recent = stretch[:, -2:]
    return products, lagged


def _steps_by_lags(basis: Basis, rows: Rows) -> tuple[Array, float]:
    """The same from Q'Q = I and the products of rows one and two apart, less those at the ends."""
    one, two = (basis.lag_products(rows, {lag: 1.0}, None) for lag in (1, 2))
    first, second, next_to_last, last = basis.rows_at(rows, np.array([0, 1, -2, -1]))
    ends = np.outer(first, first) + np.outer(last, last)
    products = 2 * np.eye(len(one)) - ends - one - one.T
    neighbours = 2 * one.trace() - first @ second - next_to_last @ last
    return products, float(neighbours - two.trace() - (len(one) - ends.trace()))
