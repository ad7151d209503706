"""CR2: Bell and McCaffrey's covariance for few clusters, in Pustejovsky and Tipton's form.

Let the rows X be orthonormal under the weights W, and V = W X, so the hat matrix is H = X V'. If
the errors had the covariance I, the residuals e of one cluster would have its block of
(I - H)(I - H)', which is B = I + U K U' with U = [X V] and K = [[V'V, -I], [-I, 0]]. Without
weights, U = X and K = -I. The cluster's score is V'A e, where A = B^(-1/2) undoes the shrinking.

B is the identity outside the span of U. So a few rows with the cross-products of [U e] serve in
place of the cluster's own: no matrix is larger than U is wide, and chunks merge by adding.

Absorbed factors count as their indicators. The largest that is nested in the clusters adds a block
N to H within each. Without weights N is orthogonal to all else and changes nothing; with them,
I - N replaces I. The other factors' indicators, less that one's effects, are columns of X.

A GLM has its own variances Θ in place of I. With whitened orthonormal rows Q and Pearson's
residuals e, its score is Q' B^(-1/2) Θ e, where B = Θ (I - Q Q') Θ. That B is diagonal less a low
rank, so B^(-1/2) = 2/π ∫ (B + t²)⁻¹ dt needs only small inverses, by Woodbury's identity.
"""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from betahat.analysis.basis import PASS_LABEL, Basis, portable_basis
from betahat.analysis.clusters import ClusterSums, Way, cluster_sums, codes_among, describe
from betahat.core.error_models import ClusterMoments, Covariance
from betahat.core.estimate import Estimate
from betahat.errors import LimitError, ModelError
from betahat.inputs.design.groupings import Levels
from betahat.inputs.design.rows import Rows
from betahat.lazy import lazy
from betahat.numerics import householder
from betahat.numerics.arrays import Array, nonzero

MOST_PRODUCTS = 30_000_000  # clusters times the square of the columns
_SINGULAR = 1e-10
_STEP, _TAIL = 0.4, 23.0  # in log t: the errors are about exp(-π² / step) and exp(-tail)


def bias_reduced(model: Estimate, groups: object) -> Covariance:
    ways, sums = cluster_sums(model, groups, summed=False)
    if len(ways) > 1:
        raise ModelError(
            "CR2 clusters in one way only. Give one column, or a combination as in 'region:year', "
            "or use robust('cluster')."
        )
    (way,), (count,) = ways, sums.clusters.sizes
    if family := getattr(model, "family", None):
        scores, moments = _under_variances(model, way, sums.clusters, family.invert)
    else:
        scores, moments = _under_identity(model, way, sums)
    label = f"CR2, {describe(ways, [count], ', with Satterthwaite df')}"
    root = householder.triangularise(scores).T
    return Covariance("CR2", label, root, count - 1, {"groups": way.given}, moments=moments)


def _under_variances(
    model: Estimate, way: Way, clusters: Levels, invert: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, ClusterMoments]:
    """The scores of a GLM's clusters, and their moments."""
    given, rank = model.rows("CR2 for a GLM"), model.solution.rank
    rows, residuals = model.scored(given)
    assert rows.weights is not None
    variances = invert(model.linear_predictor(given))[1] ** 2 / nonzero(rows.weights)
    basis = np.vstack([block for _, block in Basis(model).blocks(rows)])
    repeats = np.ones(rows.size) if rows.freq_weights is None else np.sqrt(rows.freq_weights)
    basis, residuals = basis * repeats[:, None], residuals * repeats
    if (absorbed := model.absorbed) is not None:
        if rows.size * sum(absorbed.levels.sizes) > MOST_PRODUCTS:
            raise LimitError(
                f"CR2 for a GLM is limited to {MOST_PRODUCTS:,} for the rows times the absorbed "
                "levels. Use robust('cluster')."
            )
        indicators = np.hstack([c[:, None] == np.unique(c) for c in absorbed.codes(given)])
        basis = np.hstack([basis, orth(indicators * (np.sqrt(rows.weights) * repeats)[:, None])])
    codes, scores, within, across = codes_among(clusters, way, given), [], [], []
    for members in np.split(np.argsort(codes), np.bincount(codes).cumsum()[:-1]):
        part = basis[members]
        adjusted = _adjusted(part, variances[members], part[:, :rank])
        scores.append(residuals[members] @ adjusted)
        across.append(part.T @ adjusted)
        within.append(adjusted.T @ adjusted - across[-1].T @ across[-1])
    metric = -np.eye(basis.shape[1])
    return np.array(scores), ClusterMoments(np.array(within), np.array(across), metric)


def _adjusted(basis: Array, variances: Array, columns: Array) -> Array:
    """Θ B^(-1/2) times the columns, by the trapezoid rule in log t: good to about 1e-10."""
    vectors, lengths, _ = np.linalg.svd(basis, full_matrices=False)
    basis, rest = vectors * lengths, 1 - lengths**2
    rest[rest < _SINGULAR] = 0.0
    theta = np.maximum(variances / (variances.max() or 1.0), 1e-30)[:, None]
    null = np.linalg.qr(basis[:, rest == 0] / theta)[0]  # B is inverted apart from these
    columns, total = columns - null @ (null.T @ columns), np.zeros_like(columns)
    least = theta.min() * math.sqrt(rest[rest > 0].min(initial=1.0))
    for t in np.exp(np.arange(math.log(least) - _TAIL, _TAIL, _STEP)):
        inverse = 1 / (theta * theta + t * t)
        shrunk = basis * inverse
        middle = np.diag(rest) + t * t * (shrunk.T @ basis)
        shrunk *= theta
        total += t * (inverse * columns + shrunk @ np.linalg.solve(middle, shrunk.T @ columns))
    return np.asarray(theta * (total - null @ (null.T @ total)) * (2 / math.pi * _STEP))


def _under_identity(model: Estimate, way: Way, sums: ClusterSums) -> tuple[Array, ClusterMoments]:
    """The clusters' scores, and their moments."""
    columns, rank = _columns_of(model, way, sums), model.solution.rank
    products: Array = model.require_sample("CR2").fold(
        model.design, columns.products, operator.add, way.columns, PASS_LABEL
    )
    roots, shared = _roots(columns.orthonormalised(products)), columns.shared
    copies = 1 if columns.unit_weight is None else 2
    both, local, residuals = np.split(roots, [copies * shared, -1], axis=2)
    weighted, metric = both[:, :, (copies - 1) * shared :], -np.eye(shared)
    if copies == 2:
        squares = np.tensordot(weighted, weighted, ((0, 1), (0, 1)))
        metric = np.block([[squares, metric], [metric, np.zeros_like(metric)]])
    indicators, shares = np.split(local, 2, axis=2)
    rest = np.eye(roots.shape[1]) - indicators @ _turned(shares)  # I - N
    both = np.concatenate([both[:, :, : (copies - 1) * shared], rest @ weighted], axis=2)
    values, vectors = np.linalg.eigh(rest @ _turned(rest) + both @ metric @ _turned(both))
    kept = values > _SINGULAR
    # A V, and its length in the metric of B, both in the terms of B's eigenvectors.
    spread = _turned(vectors) @ weighted[:, :, :rank] * kept[:, :, None]
    adjusted = vectors @ (spread / np.sqrt(np.where(kept, values, 1.0))[:, :, None])
    scores = (_turned(adjusted) @ residuals)[:, :, 0] * model.solution.resid_norm
    return scores, ClusterMoments(_turned(spread) @ spread, _turned(both) @ adjusted, metric)


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _roots(products: Array) -> Array:
    """For each cluster, a square matrix with these cross-products."""
    scales = np.sqrt(products.diagonal(axis1=1, axis2=2).clip(0.0))
    divisors = np.where(scales > 0, scales, 1.0)
    scaled = products / divisors[:, :, None] / divisors[:, None, :]
    with suppress(np.linalg.LinAlgError):  # far quicker, unless one is singular
        return np.asarray(_turned(np.linalg.cholesky(scaled)) * scales[:, None])
    values, vectors = np.linalg.eigh(scaled)
    return np.asarray(np.sqrt(values.clip(0.0))[:, :, None] * _turned(vectors) * scales[:, None])


@dataclass(frozen=True, eq=False)
class _Columns:
    """The columns whose products are summed: X, then any V, N's two sides, and the residuals."""

    basis: Basis
    way: Way
    clusters: Levels
    unit_weight: float | None  # what the weights are divided by; None if the rows are unweighted
    nested: int | None = None  # the absorbed factor that gives N
    slots: Array | None = None  # (its levels,): each one's place in its cluster, where N matters
    coded: tuple[int, ...] = ()  # the absorbed factors whose indicators are columns of X
    means: Array | None = None  # (levels of `nested`, indicators): its effects on those

    @lazy
    def starts(self) -> Array:
        """Of each coded factor's indicators among them all, and then their number."""
        absorbed = self.basis.model.absorbed
        return np.cumsum([0, *(absorbed.levels.sizes[k] for k in self.coded if absorbed)])

    @property
    def shared(self) -> int:
        return self.basis.model.solution.rank + int(self.starts[-1])

    @lazy
    def width(self) -> int:
        local = 0 if self.slots is None else int(self.slots.max()) + 1
        return (self.shared + local) * (1 if self.unit_weight is None else 2) + 1

    def level_sums(self, rows: Rows) -> Array:
        """The weight that each level of the nested factor shares with each indicator."""
        absorbed = self.basis.model.absorbed
        assert absorbed is not None
        assert self.nested is not None
        codes, weights = absorbed.codes(rows), self.basis.model.scored(rows)[0].total_weights
        table = np.zeros((absorbed.levels.sizes[self.nested], self.starts[-1]))
        for factor, start in zip(self.coded, self.starts):
            cells = codes[self.nested], start + codes[factor]
            np.add.at(table, cells, 1.0 if weights is None else weights)
        return table

    def products(self, rows: Rows) -> Array:
        """(clusters, width, width)."""
        model, clusters = self.basis.model, codes_among(self.clusters, self.way, rows)
        levels = [] if model.absorbed is None else model.absorbed.codes(rows)
        rows, residuals = model.scored(rows)
        table, unit = np.empty((rows.size, model.solution.rank + 1)), model.solution.resid_norm
        for part, block in self.basis.blocks(rows):
            table[part, :-1], table[part, -1] = block, residuals[part] / (unit or 1.0)
        count = self.clusters.sizes[0]
        order = np.argsort(clusters.astype(np.min_scalar_type(count)), kind="stable")
        ends = np.bincount(clusters, minlength=count).cumsum().tolist()
        products, step = np.zeros((count, self.width, self.width)), 2**21 // self.width
        for total, start, end in zip(products, [0, *ends], ends):
            for first in range(start, end, step):
                members = order[first : min(first + step, end)]
                block = self._block(table.take(members, axis=0), rows, levels, members)
                total += block.T @ block
        return products

    def _block(self, known: Array, rows: Rows, levels: list[Array], members: Array) -> Array:
        """``known`` has these rows' whitened basis and residuals."""
        absorbed, counts = self.basis.model.absorbed, rows.freq_weights
        weights = 1.0 if rows.weights is None else rows.weights.take(members)[:, None]
        if self.coded:
            indicators = np.zeros((len(members), self.starts[-1]))
            for factor, start in zip(self.coded, self.starts):
                indicators[np.arange(len(members)), start + levels[factor][members]] = 1.0
            if self.nested is not None and self.means is not None:
                indicators -= self.means[levels[self.nested][members]]
            known = np.hstack([known[:, :-1], indicators * np.sqrt(weights), known[:, -1:]])
        if self.unit_weight is not None:
            local, roots = known[:, :0], np.sqrt(weights / self.unit_weight)
            if absorbed is not None and self.nested is not None and self.slots is not None:
                level = levels[self.nested][members, None]
                local = self.slots[level] == np.arange(self.slots.max() + 1)
                local = local * np.sqrt(weights / absorbed.weights[self.nested][level])
            shared, residuals = known[:, :-1], known[:, -1:]
            known = np.hstack(
                [shared / roots, shared * roots, local / roots, local * roots, residuals / roots]
            )
        return known if counts is None else known * np.sqrt(counts[members, None])

    def orthonormalised(self, products: Array) -> Array:
        """With an orthonormal basis of the indicators in their place, and zeros for the rest."""
        absorbed = self.basis.model.absorbed
        if absorbed is None or not self.coded:
            return products
        first = np.arange(self.basis.model.solution.rank, self.shared)
        second = first if self.unit_weight is None else first + self.shared
        values, vectors = np.linalg.eigh(products.sum(axis=0)[np.ix_(first, second)])
        kept = values > _SINGULAR * max(absorbed.weights[k].max() for k in self.coded)
        change = np.eye(self.width)
        for places in (first, second):
            change[np.ix_(places, places)] = vectors / np.sqrt(np.where(kept, values, np.inf))
        return np.asarray(change.T @ products @ change)


def _columns_of(model: Estimate, way: Way, sums: ClusterSums) -> _Columns:
    totals, absorbed = model.totals, model.absorbed
    weighted = totals.weighting == "weights"  # whitened rows have the covariance I already
    unit = math.exp(totals.log_weights / totals.nobs) if weighted else None
    columns = _Columns(portable_basis(model), way, sums.clusters, unit)
    homes = {factor: pairs[1] for (_, factor), pairs in sums.nesting.items()}
    if absorbed is not None and (weighted or len(homes) < len(absorbed.names)):
        nested = max(homes, key=absorbed.levels.sizes.__getitem__, default=None)
        coded = tuple(factor for factor in range(len(absorbed.names)) if factor != nested)
        columns = replace(columns, nested=nested, coded=coded)
        if weighted and nested is not None:
            order, ordered = np.argsort(homes[nested]), np.sort(homes[nested])
            slots = np.arange(len(order)) - np.searchsorted(ordered, ordered)
            columns = replace(columns, slots=slots[np.argsort(order)])
    if (count := sums.clusters.sizes[0]) * columns.width**2 > MOST_PRODUCTS:
        raise LimitError(
            f"CR2 would need {columns.width:,} columns in each of {count:,} clusters; the limit "
            f"is {MOST_PRODUCTS:,} for the clusters times the columns squared. Absorb any factor "
            "that is nested in the clusters. With many clusters, robust('cluster') is as good."
        )
    if absorbed is None or columns.nested is None or not columns.coded:
        return columns
    table: Array = model.require_sample("CR2").fold(model.design, columns.level_sums, operator.add)
    return replace(columns, means=table / absorbed.weights[columns.nested][:, None])
