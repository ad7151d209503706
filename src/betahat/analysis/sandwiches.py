"""Sandwich covariances.

In the model's orthonormal basis the bread is the identity, so each covariance is the Gram matrix
of some scores: a row's (HC), a cluster's sum, or the sum over a moving window (HAC with Bartlett
weights). It is kept as their triangle.
"""

import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from betahat.analysis.basis import (
    PASS_LABEL,
    Basis,
    absorbed_shares,
    portable_basis,
    require_same_rows,
    residual_length,
)
from betahat.core.error_models import Covariance
from betahat.core.estimate import Estimate, Kind
from betahat.core.reduction import reduce_rows
from betahat.errors import BetahatError, ModelError, listing, require_choice, warn
from betahat.inputs.design.rows import Rows
from betahat.numerics import householder
from betahat.numerics.arrays import Array
from betahat.numerics.triangles import reduce_blocks, safe_cholesky

KINDS = ("HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC")
LEVERAGE_ONE = 1 - 1e-10
_PRODUCTS_PER_TABULATED_VALUE = 40


def robust(model: Kind, kind: str, groups: Any = None, maxlags: int | None = None) -> Kind:
    kind = next((known for known in KINDS if known.lower() == str(kind).lower()), kind)
    require_choice("kind", kind, KINDS)
    if (groups is None) == (kind in ("cluster", "CR2")):
        raise BetahatError(
            "groups= is needed by the 'cluster' covariance and 'CR2', and by no other."
        )
    if (maxlags is None) == (kind == "HAC"):
        raise BetahatError("maxlags= is needed by the 'HAC' covariance, and by no other.")
    covariance = covariance_of(model, kind, groups, maxlags)
    base = model.unrestricted
    if base is not None and base.df_resid > 0:  # it tests the restrictions
        base = robust(base, kind, groups, maxlags)
    return with_covariance(replace(model, unrestricted=base), covariance)


def covariance_of(
    model: Estimate, kind: str, groups: Any = None, maxlags: int | None = None
) -> Covariance:
    require_residual_df(model)
    if kind == "cluster":
        from betahat.analysis.clusters import clustered  # it loads scipy.sparse

        return clustered(model, groups)
    if kind == "CR2":
        from betahat.analysis.few_clusters import bias_reduced

        return bias_reduced(model, groups)
    return _newey_west(model, maxlags) if kind == "HAC" else heteroskedastic(model, kind)


def require_residual_df(model: Estimate) -> None:
    if model.df_resid <= 0:
        raise ModelError("A robust covariance needs residual degrees of freedom. Use fewer terms.")


def with_covariance(model: Kind, covariance: Covariance) -> Kind:
    """The model under a covariance, with a warning of any standard errors that it loses."""
    result = replace(model, covariance=covariance)
    if (lost := np.isnan(result.std_errors) & ~np.isnan(model.std_errors)).any():
        names = listing(model.design.layout.index()[lost].tolist())
        if covariance.overlap_root is None:
            warn(
                f"This covariance gives no variance to {names}, so the standard error is NaN: the "
                "residuals that it rests on are zero, or cancel within each cluster. Use more "
                "clusters, or another kind."
            )
        else:
            cause = (
                " Clustering in several ways can do that where one has few clusters, or is a "
                "factor of the model. Absorb that factor, or cluster in one way."
            )
            warn(
                f"This covariance gives no positive variance to {names}, so the standard error "
                f"is NaN.{cause if covariance.kind == 'cluster' else ''}"
            )
    return result


def with_covariance_of(model: Kind, source: Estimate) -> Kind:
    """The model with the same kind of covariance as ``source``."""
    if source.covariance is None:
        return model
    if source.covariance.kind not in KINDS:
        raise ModelError(
            f"This needs a new fit, and {source.covariance.kind} covariance cannot be computed "
            "again. Use the plain fit, and choose the covariance last."
        )
    options: dict[str, Any] = source.covariance.options
    return robust(model, source.covariance.kind, **options)


class _Scores(NamedTuple):
    """Of some rows."""

    triangle: Array  # (rank, rank)
    resid_norm: float
    leverage_one: str  # some of the rows of leverage 1, named; empty if there are none

    def merge(self, other: "_Scores") -> "_Scores":
        triangle = householder.merge(self.triangle, other.triangle)
        return _Scores(
            triangle,
            math.hypot(self.resid_norm, other.resid_norm),
            self.leverage_one or other.leverage_one,
        )


def _row_scores(basis: Basis, power: float, rows: Rows) -> _Scores:
    model = basis.model
    (rows, residuals), leverage_one = model.scored(rows), np.zeros(rows.size, dtype=bool)
    shares = np.zeros(rows.size)
    if model.absorbed is not None and len(model.absorbed.names) == 1:
        shares += absorbed_shares(model, rows, "")

    def sizes_of(part: slice, squares: Array) -> Array:
        leverage = squares + shares[part]
        # No coefficient rests on a row that is alone in its absorbed level.
        leverage_one[part] = (leverage > LEVERAGE_ONE) & (shares[part] <= LEVERAGE_ONE)
        sizes: Array = residuals[part]
        if power:
            sizes = sizes / np.where(leverage > LEVERAGE_ONE, np.inf, 1 - leverage) ** power
        return sizes if rows.freq_weights is None else sizes * np.sqrt(rows.freq_weights[part])

    def scores() -> Iterable[Array]:
        for part, block in basis.blocks(rows):
            block *= sizes_of(part, np.einsum("ij,ij->i", block, block))[:, None]
            yield block

    if basis.tables:
        triangle = _reweighted(model, rows, sizes_of(slice(None), basis.squared_lengths(rows)))
    else:
        triangle = reduce_blocks(scores, rows.size, model.solution.rank)[0]
    return _Scores(
        triangle,
        residual_length(rows, residuals),
        rows.name_rows(leverage_one) if leverage_one.any() else "",
    )


def _reweighted(model: Estimate, rows: Rows, sizes: Array) -> Array:
    """The triangle of the scores, by the fit's own paths for factors with the sizes as weights."""
    sizes = sizes if rows.weights is None else sizes * np.sqrt(rows.weights)
    largest, width = np.abs(sizes).max(), model.design.width
    weights = np.maximum((sizes / (largest or 1.0)) ** 2, 1e-200)
    triangle = reduce_rows(model.design, replace(rows, weights=weights, freq_weights=None)).triangle
    scores = triangle[:width, :width] @ model.solution.cov_root_working
    return householder.triangularise(scores * largest)


def heteroskedastic(model: Estimate, kind: str, strict: bool = True) -> Covariance:
    """Unless ``strict``, rows of leverage 1 add nothing to HC2 and HC3, and draw a warning."""
    power = {"HC2": 0.5, "HC3": 1.0}.get(kind, 0.0)
    if power:
        model.require_one_absorbed(kind, "Use robust('HC1') or robust('cluster', groups=...).")
    sample = model.require_sample("A robust covariance")
    function = partial(_row_scores, portable_basis(model), power)
    scores = sample.fold(model.design, function, _Scores.merge, label=PASS_LABEL)
    require_same_rows(model, scores.resid_norm)
    if scores.leverage_one:
        cause = (
            f"The leverage is 1 in {scores.leverage_one}, so the residual there is zero "
            "whatever the error"
        )
        if power and strict:
            raise ModelError(
                f"{cause}, and {kind} is undefined. Drop or regroup those rows, or use HC1."
            )
        warn(f"{cause}. {kind} understates the variance of coefficients that rest on those rows.")
    correction = model.totals.nobs / model.df_resid if kind == "HC1" else 1.0
    label = f"{kind}, robust to unequal variances"
    root = scores.triangle.T * math.sqrt(correction)
    return Covariance(kind, label, root, model.sandwich_df(model.df_resid), {})


def _newey_west(model: Estimate, maxlags: Any) -> Covariance:
    rows, residuals = model.scored(model.rows("A HAC covariance"))
    if not isinstance(maxlags, numbers.Integral) or not 0 <= int(maxlags) < model.totals.nobs:
        raise BetahatError(
            f"maxlags={maxlags!r} must be a whole number from 0 to {model.totals.nobs - 1}."
        )
    basis, lags = Basis(model), int(maxlags)
    triangle = _hac_by_lags(basis, rows, residuals, lags)
    if triangle is None:
        triangle = _hac_by_windows(basis, rows, residuals, lags)
    label, df = f"HAC (Newey-West, {lags} lags)", model.sandwich_df(model.df_resid)
    return Covariance("HAC", label, triangle.T, df, {"maxlags": lags})


def _hac_by_lags(basis: Basis, rows: Rows, residuals: Array, lags: int) -> Array | None:
    """From the codes, or None if that would be slower or lose digits."""
    tables, rank = len(basis.tables), basis.root.shape[1]
    tabulated = (lags + 1) * tables * (tables + 2 * basis.dense)
    if (
        not basis.allows_cross_products
        or rows.freq_weights is not None
        or tabulated * _PRODUCTS_PER_TABULATED_VALUE > rank * (rank + 100)
    ):
        return None
    weights = {lag: 1 - lag / (lags + 1) if lag else 0.5 for lag in range(lags + 1)}
    with np.errstate(all="ignore"):
        products = basis.lag_products(rows, weights, residuals)
        return safe_cholesky(products + products.T)


def _hac_by_windows(basis: Basis, rows: Rows, residuals: Array, lags: int) -> Array:
    rank, window, counts = basis.root.shape[1], lags + 1, rows.freq_weights

    def scores() -> Iterator[Array]:
        for part, block in basis.blocks(rows):
            block *= residuals[part, None]
            if counts is not None:
                block = np.repeat(block, np.minimum(counts[part], window).astype(int), axis=0)
            yield block
        if lags:
            yield np.zeros((lags, rank))

    def window_sums() -> Iterator[Array]:
        recent = np.zeros((lags, rank))
        for block in scores():
            stretch = np.vstack([np.zeros(rank), recent, block])
            recent, running = stretch[len(stretch) - lags :], stretch.cumsum(axis=0)
            yield running[window:] - running[: len(block)]
        if counts is not None:  # each repeat beyond a full window adds one more such window
            sizes = window * residuals * np.sqrt(np.maximum(counts, window) - window)
            yield from (block * sizes[part, None] for part, block in basis.blocks(rows))

    return reduce_blocks(window_sums, rows.size + lags, rank)[0] / math.sqrt(window)
