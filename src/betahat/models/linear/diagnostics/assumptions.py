"""The tests behind `check`: of variance, linearity, outliers, independence and normality.

Most regress something else on the model's design.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from betahat.analysis.basis import Basis
from betahat.core.reduction import reduce_rows
from betahat.core.solution import decide_rank, with_constant
from betahat.inputs.design import blocks, centering
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.models.linear.diagnostics.influence import Deletion, orthonormal_rows
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, largest, norm, spans
from betahat.numerics.distributions import t_p_value
from betahat.numerics.householder import Householder, triangularise
from betahat.numerics.rank import echelon

# Powers of the fitted values inherit the coefficients' rounding, so rank needs a wide margin.
_DEPENDENT = 1e-7
MOST_OUTLIERS = 500
WHITE_COLUMNS = 50  # whose squares and products are 1,275 more


def reduce_responses(design: Design, rows: Rows, responses: list[Array]) -> tuple[Design, Array]:
    """The triangle of the design with other responses, by the same paths as the fit's own."""
    values = {f"#{place}": response for place, response in enumerate(responses)}
    uncentered = replace(design.variables[design.responses[0]], center=0.0)
    variables = design.variables | dict.fromkeys(values, uncentered)
    design = replace(design, responses=tuple(values), offsets=(), variables=variables)
    rows = replace(rows, values=rows.values | values, offset=None)
    return design, reduce_rows(design, rows).triangle


def breusch_pagan(model: LinearModel, rows: Rows, squares: Array) -> tuple[float, int]:
    """Koenker's n R² of centred squared residuals on the unweighted columns and a constant; df."""
    design, triangle = reduce_responses(
        model.design, replace(rows, weights=None, whitener=None), [squares]
    )
    r_factor = decide_rank(with_constant(design, triangle), centering.centering_of(design))
    explained, df = (
        norm(r_factor.response[: r_factor.rank]),
        r_factor.rank - 1 if r_factor.spans_constant() else r_factor.rank,
    )
    if not r_factor.spans_constant():
        outside = r_factor.ones[r_factor.rank :]
        explained = math.hypot(
            explained, r_factor.response[r_factor.rank :] @ outside / norm(outside)
        )
    return model.totals.nobs * (explained / norm(r_factor.response)) ** 2, df


def white(model: LinearModel, rows: Rows, squares: Array) -> tuple[float, int]:
    """As `breusch_pagan`, with the columns' squares and products too."""
    # Any basis of the columns has the same products. In this one all are of a size, about 1.
    r_factor = model.r_factor
    root = r_factor.inverse * norm(r_factor.ones)
    first, second = np.triu_indices(r_factor.rank + 1)
    counts = np.ones(rows.size) if rows.freq_weights is None else rows.freq_weights

    def products() -> Iterator[Array]:
        for part, block in blocks.design_blocks(model.design, rows):
            columns = np.vstack([np.ones(len(block)), root.T @ block.T[r_factor.independent]])
            for few in spans(len(block), blocks.block_rows(len(first))):
                stacked = np.vstack(
                    [columns[first, few] * columns[second, few], squares[part][few]]
                )
                yield (stacked * np.sqrt(counts[part][few])).T

    triangle = Householder().factorize(products())
    left, values, _ = np.linalg.svd(triangle[:-1, :-1])
    spanned = left[:, values > max(1e-10, 1e-14 * r_factor.inflation) * values[0]]
    share = norm(triangle[:-1, -1] @ spanned) / norm(triangle[:, -1])
    return model.totals.nobs * share**2, spanned.shape[1] - 1


def breusch_godfrey(model: LinearModel, rows: Rows, residuals: Array, lags: int) -> float:
    """n R² of the residuals on the model's columns and their own lags, which start as zeros."""
    padded = np.concatenate([np.zeros(lags), residuals])
    windows = np.lib.stride_tricks.sliding_window_view(padded, lags + 1)  # each ends at its own row
    triangle = Householder().factorize(
        np.column_stack([block, windows[part]]) for part, block in Basis(model).blocks(rows)
    )
    effects = echelon(triangle, len(triangle) - 1, tolerance=_DEPENDENT)[0][:, -1]
    return rows.size * (norm(effects[:-1]) / norm(effects)) ** 2


def reset(model: LinearModel, rows: Rows) -> tuple[float, int]:
    """Ramsey's F for adding the squares and cubes of the fitted values, and the rank they add."""
    design, rank = model.design, model.solution.rank
    fitted = blocks.multiply(design, rows, model.solution.working)
    residuals = model.residuals_of(rows)
    # With a constant in the model, centring changes nothing but the rounding.
    if model.has_constant:
        fitted -= np.average(fitted, weights=rows.freq_weights)
    else:
        fitted += centering.response_center(design, model.response)
    reach, scale = np.abs(fitted).max(), np.abs(residuals).max()
    if reach <= 1e-10 * scale:
        return math.nan, 0
    fitted /= reach
    squares = fitted * fitted
    triangle = reduce_responses(design, rows, [squares, squares * fitted, residuals / scale])[1]
    columns, added = triangle[:, : design.width], triangle[:, design.width : design.width + 3]
    joint = triangularise(np.column_stack([columns @ model.solution.cov_root_working, added]))
    matrix, independent, _ = echelon(joint, rank + 2, tolerance=_DEPENDENT)
    df, gained, left = (
        len(independent) - rank,
        norm(matrix[rank:-1, -1]),
        abs(float(matrix[-1, -1])),
    )
    if not 0 < df < model.df_resid:
        return math.nan, df
    if left <= 1e-13 * gained:
        return math.inf, df
    return (gained / left) ** 2 * (model.df_resid - df) / df, df


def bonferroni(deletion: Deletion, statistic: float, deleted: int = 0) -> float:
    """The p-value of the largest studentized residual, once so many rows have been deleted."""
    model = deletion.model
    tests = model.totals.nobs - int(deletion.leverage_one.sum()) - deleted
    return min(tests * float(t_p_value(np.array(statistic), model.df_resid - 1 - deleted)), 1.0)


def outliers(deletion: Deletion, alpha: float) -> list[Array]:
    """Delete the worst row and test again, as one outlier can hide or incriminate another.

    Each outlier is given as its place, or as those of the rows that cannot be told from it.
    Deleting a row is a step of elimination on I - H, formed only for the largest residuals.
    """
    model, found = deletion.model, list[Array]()
    places = largest(np.nan_to_num(np.abs(deletion.standardized)), MOST_OUTLIERS)
    matrix = np.eye(len(places)) - deletion.hat_among(places)
    residuals, ssr = deletion.residuals[places] / model.solution.resid_norm, 1.0
    while ssr > 1e-12 and (df := model.df_resid - 1 - len(found)) > 0:
        free = matrix.diagonal() > 1e-9
        gains = residuals**2 / np.where(free, matrix.diagonal(), np.inf)
        worst = int(gains.argmax())
        ssr = max(ssr - gains[worst], 1e-300)
        if bonferroni(deletion, math.sqrt(gains[worst] * df / ssr), len(found)) >= alpha:
            break
        multiples = matrix[worst] / matrix[worst, worst]
        residuals = residuals - multiples * residuals[worst]
        matrix = matrix - np.outer(multiples, matrix[worst])
        found.append(np.sort(places[free & (matrix.diagonal() <= 1e-9)]))
    return found


# The null distribution of the Durbin-Watson statistic, for the design at hand.
#
# The statistic is e'Ae / e'e, where A = D'D and D takes first differences. With normal errors it is
# distributed as sum(v z²) / sum(z²), where v are the eigenvalues of A on the residuals' space.


_EXACT_UNDER_ROWS = 100
_EXACT_UNDER_DF = 30


def two_sided_p_value(model: LinearModel, rows: Rows, statistic: float) -> float:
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


def _moments(model: LinearModel, rows: Rows) -> tuple[float, float]:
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


# Tests of normality: Shapiro-Wilk by Royston's approximation, and Jarque-Bera. SciPy 1.11 has the
# first only in single precision, and scipy.stats takes longer to import than a summary to make.


SHAPIRO_MOST = 5_000

# Royston's fitted polynomials, from the constant term up.
_OUTER_WEIGHTS = (
    (0.0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056),
    (0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
)
_SMALL_BOUND = (-2.273, 0.459)
_SMALL_MEAN = (0.5440, -0.39978, 0.025054, -0.0006714)
_SMALL_LOG_SD = (1.3822, -0.77857, 0.062767, -0.0020322)
_LARGE_MEAN = (-1.5861, -0.31082, -0.083751, 0.0038915)
_LARGE_LOG_SD = (-0.4803, -0.082676, 0.0030302)


def shapiro_wilk(values: Array) -> tuple[float, float]:
    """W and its p-value, for 3 to 5,000 values of moderate size that are not all equal."""
    size, weights = len(values), _weights(len(values))
    ordered = np.sort(values - values.mean())
    ordered /= np.linalg.norm(ordered)
    rest = ordered - (ordered @ weights) * weights
    shortfall = float(rest @ rest)  # 1 - W, without the cancellation
    if size == 3:
        return 1 - shortfall, max(1 - 6 / math.pi * math.asin(math.sqrt(shortfall)), 0.0)
    score = math.log(max(shortfall, 1e-300))
    if size <= 11:
        score = -math.log(max(polyval(size, _SMALL_BOUND) - score, 1e-300))
        mean, log_sd = polyval(size, _SMALL_MEAN), polyval(size, _SMALL_LOG_SD)
    else:
        mean, log_sd = polyval(math.log(size), _LARGE_MEAN), polyval(math.log(size), _LARGE_LOG_SD)
    return 1 - shortfall, float(special.ndtr((mean - score) / math.exp(log_sd)))


def _weights(size: int) -> Array:
    """Normal scores of length 1, with the outermost one or two pairs corrected."""
    scores: Array = special.ndtri((np.arange(1, size + 1) - 0.375) / (size + 0.25))
    scores /= np.linalg.norm(scores)
    if size == 3:
        return scores
    count = 1 + (size > 5)
    outer = np.array([polyval(size**-0.5, terms) for terms in _OUTER_WEIGHTS[:count]])
    outer -= scores[:count]
    inner = scores[count:-count]
    inner = inner * math.sqrt((1 - 2 * outer @ outer) / (inner @ inner))
    return np.concatenate([-outer, inner, outer[::-1]])


def shape(values: Array, counts: Array | None) -> tuple[float, float]:
    """The skewness and the excess kurtosis."""
    deviations = values - np.average(values, weights=counts)
    squares = deviations * deviations
    second, third, fourth = (
        float(np.average(squares * power, weights=counts)) for power in (1.0, deviations, squares)
    )
    return third / second**1.5, fourth / second**2 - 3


def jarque_bera(skewness: float, kurtosis: float, size: int) -> tuple[float, float]:
    statistic = size * (skewness**2 / 6 + kurtosis**2 / 24)
    return statistic, math.exp(-statistic / 2)


# D'Agostino and Pearson's omnibus test of normality.
#
# The skewness (by D'Agostino's transformation) and the kurtosis (by Anscombe and Glynn's) each
# become a standard normal deviate. The sum of their squares is χ² on 2 df.


_LEAST_SIZE = 8


def omnibus(skewness: float, excess_kurtosis: float, size: int) -> tuple[float, float]:
    """K² and its p-value; NaN for fewer than 8 values."""
    if size < _LEAST_SIZE:
        return math.nan, math.nan
    statistic = _of_skewness(skewness, size) ** 2 + _of_kurtosis(excess_kurtosis + 3, size) ** 2
    return statistic, math.exp(-statistic / 2)


def _of_skewness(skewness: float, n: int) -> float:
    standardized = skewness * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    # The skewness has itself a kurtosis of 3 + excess.
    excess = 36 * (n - 7) * (n * n + 2 * n - 5) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    growth = excess * 2 / (math.sqrt(4 + 2 * excess) + 2)
    return math.asinh(standardized * math.sqrt(growth / 2)) / math.sqrt(math.log1p(growth) / 2)


def _of_kurtosis(kurtosis: float, n: int) -> float:
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standardized = (kurtosis - 3 * (n - 1) / (n + 1)) / math.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    df = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    divisor = 1 + standardized * math.sqrt(2 / (df - 4))
    cube_root = math.cbrt((1 - 2 / df) / divisor) if divisor else math.nan
    return (1 - 2 / (9 * df) - cube_root) / math.sqrt(2 / (9 * df))
