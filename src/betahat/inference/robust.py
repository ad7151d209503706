"""Sandwich covariances, block by block.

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
import pandas as pd

from betahat.arrays import Array, norm
from betahat.data import hints
from betahat.data.columns import present_levels, read_labels, recode
from betahat.design import blocks
from betahat.design.model_frame import require_column
from betahat.design.rows import Rows
from betahat.errors import BetahatError, DataError, ModelError, listing, require_choice, warn
from betahat.estimate.model import Covariance, Model
from betahat.estimate.sample import InMemory, changed_source
from betahat.solvers import householder
from betahat.solvers.auto import reduce_blocks

KINDS = ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")
LEVERAGE_ONE = 1 - 1e-10


def robust(model: Model, kind: str, groups: Any = None, maxlags: int | None = None) -> Model:
    kind = next((known for known in KINDS if known.lower() == str(kind).lower()), kind)
    require_choice("kind", kind, KINDS)
    for name, value, owner in (("groups", groups, "cluster"), ("maxlags", maxlags, "HAC")):
        if (value is None) == (kind == owner):
            raise BetahatError(f"{name}= is needed by the {owner!r} covariance, and by no other.")
    if model.df_resid <= 0:
        raise ModelError("A robust covariance needs residual degrees of freedom. Use fewer terms.")
    if kind == "cluster":
        covariance = _cluster(model, groups)
    else:
        covariance = _hac(model, maxlags) if kind == "HAC" else _heteroskedastic(model, kind)
    base = model.unrestricted
    if base is not None and base.df_resid > 0:  # it tests the restrictions
        base = robust(base, kind, groups, maxlags)
    result = replace(model, covariance=covariance, unrestricted=base)
    if (lost := np.isnan(result.std_errors) & ~np.isnan(model.std_errors)).any():
        warn(
            "This covariance gives no variance to "
            f"{listing(model.design.layout.index()[lost].tolist())}, "
            "so the standard error is NaN: the residuals that it rests on are zero, or cancel "
            "within each cluster. Use more clusters, or another kind."
        )
    return result


def with_covariance_of(model: Model, source: Model) -> Model:
    """The model with the same kind of covariance as ``source``."""
    if source.covariance is None:
        return model
    options: dict[str, Any] = source.covariance.options
    return robust(model, source.covariance.kind, **options)


def orthonormal_blocks(model: Model, rows: Rows) -> Iterator[tuple[slice, Array]]:
    """The rows in the model's orthonormal basis. A row's squared length is its leverage."""
    for part, block in blocks.whitened_blocks(model.design, rows, model.design.width):
        yield part, (model.solution.cov_root_working.T @ block.T).T


def _portable(model: Model) -> Model:
    """What a worker needs of the model."""
    return replace(model, sample=None, unrestricted=None, covariance=None)


def _residual_length(rows: Rows, residuals: Array) -> float:
    return norm(residuals if rows.freq_weights is None else residuals * np.sqrt(rows.freq_weights))


def _require_same_rows(model: Model, length: float) -> None:
    """A source that is read again must give the residual sum of squares that it gave."""
    solution, r_factor = model.solution, model.r_factor
    rounding = 1e-11 * (r_factor.lengths[-1] + r_factor.lengths[:-1] @ np.abs(solution.working))
    slack = 1e-9 * length + rounding if model.solver in ("auto", "qr") else 0.1 * length
    if not isinstance(model.sample, InMemory) and abs(length - solution.resid_norm) > slack:
        raise changed_source("other residuals")


class _Scores(NamedTuple):
    triangle: Array
    resid_norm: float
    leverage_one: str

    def merge(self, other: "_Scores") -> "_Scores":
        triangle = householder.merge(self.triangle, other.triangle)
        return _Scores(
            triangle,
            math.hypot(self.resid_norm, other.resid_norm),
            self.leverage_one or other.leverage_one,
        )


def _row_scores(model: Model, power: float, rows: Rows) -> _Scores:
    residuals, leverage_one = model.whitened_residuals(rows), np.zeros(rows.size, dtype=bool)

    def scores() -> Iterable[Array]:
        for part, block in orthonormal_blocks(model, rows):
            leverage = np.einsum("ij,ij->i", block, block)
            leverage_one[part] = leverage > LEVERAGE_ONE
            size = residuals[part] / np.where(leverage_one[part], np.inf, 1 - leverage) ** power
            block *= (
                size if rows.freq_weights is None else size * np.sqrt(rows.freq_weights[part])
            )[:, None]
            yield block

    triangle = reduce_blocks(scores, rows.size, model.solution.rank)[0]
    return _Scores(
        triangle,
        _residual_length(rows, residuals),
        rows.name_rows(leverage_one) if leverage_one.any() else "",
    )


def _heteroskedastic(model: Model, kind: str) -> Covariance:
    power = {"HC2": 0.5, "HC3": 1.0}.get(kind, 0.0)
    sample = model.require_sample("A robust covariance")
    scores = sample.fold(model.design, partial(_row_scores, _portable(model), power), _Scores.merge)
    _require_same_rows(model, scores.resid_norm)
    if scores.leverage_one:
        cause = (
            f"The leverage is 1 in {scores.leverage_one}, so the residual there is zero "
            "whatever the error"
        )
        if power:
            raise ModelError(
                f"{cause}, and {kind} is undefined. Drop or regroup those rows, or use HC1."
            )
        warn(f"{cause}. {kind} understates the variance of coefficients that rest on those rows.")
    correction = model.totals.nobs / model.df_resid if kind == "HC1" else 1.0
    label = f"{kind}, robust to unequal variances"
    return Covariance(kind, label, scores.triangle.T * math.sqrt(correction), model.df_resid, {})


class _Sums(NamedTuple):
    labels: list[Any]
    sums: Array
    resid_norm: float

    def merge(self, other: "_Sums") -> "_Sums":
        hints.require_one_kind("groups", self.labels, other.labels)
        places = {label: place for place, label in enumerate(self.labels)}
        where = [places.setdefault(label, len(places)) for label in other.labels]
        sums = np.zeros((len(places), self.sums.shape[1]))
        sums[: len(self.labels)] = self.sums
        sums[where] += other.sums
        return _Sums(list(places), sums, math.hypot(self.resid_norm, other.resid_norm))


def _cluster_sums(model: Model, groups: Any, rows: Rows) -> _Sums:
    if isinstance(groups, str):
        require_column(rows.frame, groups, "groups")
        groups = rows.frame.raw(groups)
    column = read_labels(rows.pick(groups), "groups")
    if (missing := column.missing()) is not None:
        raise DataError(
            f"groups is missing in {rows.name_rows(missing)}. Fill those in, or fit without "
            "those rows."
        )
    labels = present_levels(column)
    codes, residuals = recode(column, labels).values, model.whitened_residuals(rows)
    sizes = residuals if rows.freq_weights is None else residuals * rows.freq_weights
    sums = np.zeros((len(labels), model.solution.rank), order="F")
    for part, block in orthonormal_blocks(model, rows):
        local, seen = pd.factorize(codes[part])
        for total, values in zip(sums.T, block.T):
            total[seen] += np.bincount(local, values * sizes[part])
    return _Sums(labels, sums, _residual_length(rows, residuals))


def _cluster(model: Model, groups: Any) -> Covariance:
    sample, also = (
        model.require_sample("A robust covariance"),
        (groups,) if isinstance(groups, str) else (),
    )
    if not also:
        if not isinstance(sample, InMemory):
            raise DataError("With chunked data, groups must be the name of a column.")
        groups = sample.rows.align(groups, "groups")
    found = sample.fold(
        model.design, partial(_cluster_sums, _portable(model), groups), _Sums.merge, also
    )
    _require_same_rows(model, found.resid_norm)
    count = len(found.labels)
    if count < 2:
        raise DataError(
            "groups has a single cluster in the rows used; a cluster covariance needs at least 2."
        )
    correction = count / (count - 1) * (model.totals.nobs - 1) / model.df_resid
    meat_root = householder.triangularise(found.sums).T * math.sqrt(correction)
    label = f"clustered{' by ' + groups if also else ''} ({count:,} clusters, so {count - 1:,} df)"
    return Covariance("cluster", label, meat_root, count - 1, {"groups": groups})


def _hac(model: Model, maxlags: Any) -> Covariance:
    rows, rank = model.rows("A HAC covariance"), model.solution.rank
    if not isinstance(maxlags, numbers.Integral) or not 0 <= int(maxlags) < model.totals.nobs:
        raise BetahatError(
            f"maxlags={maxlags!r} must be a whole number from 0 to {model.totals.nobs - 1}."
        )
    lags, residuals = int(maxlags), model.whitened_residuals(rows)

    def scores() -> Iterator[Array]:
        for part, block in orthonormal_blocks(model, rows):
            block *= residuals[part, None]
            yield (
                block
                if rows.freq_weights is None
                else np.repeat(block, rows.freq_weights[part].astype(int), axis=0)
            )
        if lags:
            yield np.zeros((lags, rank))

    def window_sums() -> Iterator[Array]:
        recent = np.zeros((lags, rank))
        for block in scores():
            stretch = np.vstack([np.zeros(rank), recent, block])
            recent, running = stretch[len(stretch) - lags :], stretch.cumsum(axis=0)
            yield running[lags + 1 :] - running[: len(block)]

    meat_root = reduce_blocks(window_sums, rows.size + lags, rank)[0].T / math.sqrt(lags + 1)
    return Covariance(
        "HAC", f"HAC (Newey-West, {lags} lags)", meat_root, model.df_resid, {"maxlags": lags}
    )
