"""Covariances for errors that are correlated within clusters, in one way or several.

The meat of one way is the Gram matrix of its clusters' sums of scores. Several ways combine by
inclusion and exclusion (Cameron, Gelbach and Miller, 2011): each set of them gives the clusters of
its intersection, added if the set is odd and subtracted if even, each with its own G / (G - 1).
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from betahat.analysis.basis import (
    PASS_LABEL,
    Basis,
    portable_basis,
    require_same_rows,
    residual_length,
)
from betahat.core.absorbing.effects import rank_bound
from betahat.core.error_models import Covariance
from betahat.core.estimate import Estimate
from betahat.errors import DataError, LimitError
from betahat.inputs.design import blocks
from betahat.inputs.design.groupings import (
    Grouping,
    Levels,
    PendingMerge,
    grouping_of,
    levels_of,
    unite,
)
from betahat.inputs.design.model_frame import require_column
from betahat.inputs.design.rows import Rows
from betahat.inputs.sample import Chunked, InMemory, changed_source
from betahat.numerics import householder
from betahat.numerics.arrays import Array, spans
from betahat.numerics.tables import add_sums, cross_table, entries
from betahat.numerics.triangles import reduce_blocks, safe_cholesky

_MOST_WAYS = 4
_FEW_CLUSTERS = 40
_ENTRIES_WORTH_CROSS_PRODUCTS = 5_000_000


class Way(NamedTuple):
    """One way to cluster."""

    given: Any  # text, or a label for each row of the data
    name: str | None  # for a reader
    columns: tuple[str, ...] = ()  # those whose combinations are the clusters, if it is text


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Each cluster's sum of residuals times f, as in `Basis`. Lists go by set of ways."""

    clusters: Levels
    dense: list[Array]  # (dense columns, G)
    coded: list[Any]  # (G, rows of the basis' root)
    # For each way and absorbed factor that may be nested in it: its levels, and their clusters.
    nesting: dict[tuple[int, int], Array]  # (2, levels seen)
    resid_norm: float

    @property
    def size(self) -> int:
        parts = (*self.clusters.cells, *self.dense, *self.coded, *self.nesting.values())
        return sum(int(part.size) for part in parts)


def cluster_sums(
    model: Estimate, groups: Any, summed: bool = True
) -> tuple[list[Way], ClusterSums]:
    """One pass over the rows. Unless ``summed``, it need find only the clusters and nesting."""
    sample = model.require_sample("A robust covariance")
    ways, basis = _read_ways(groups, sample), portable_basis(model)
    columns = tuple(column for way in ways for column in way.columns)
    function = partial(_sum_rows, basis, ways, summed or not isinstance(sample, InMemory))
    sums = sample.fold(model.design, function, PendingMerge.merge, columns, PASS_LABEL).total()
    require_same_rows(model, sums.resid_norm)
    for way, count in zip(ways, sums.clusters.sizes):
        if count < 2:
            raise DataError(
                f"groups{f' ({way.name})' if len(ways) > 1 and way.name else ''} has a "
                "single cluster in the rows used; a cluster covariance needs at least 2."
            )
    return ways, sums


def describe(ways: Sequence[Way], counts: Sequence[int], detail: str) -> str:
    names = [way.name or "a vector" for way in ways]
    by = f" by {' and '.join(names)}" if any(way.name for way in ways) else ""
    return f"clustered{by} ({' and '.join(f'{count:,}' for count in counts)} clusters{detail})"


def clustered(model: Estimate, groups: Any, corrected: bool = True) -> Covariance:
    ways, sums = cluster_sums(model, groups)
    counts, basis = sums.clusters.sizes[: len(ways)], portable_basis(model)
    nested = sorted({factor for _, factor in sums.nesting})
    correction = model.cluster_correction(_columns_counted(model, nested))
    roots: dict[int, list[Array]] = {1: [], 0: []}
    for chosen, count, dense, coded in zip(
        _subsets(len(ways)), sums.clusters.sizes, sums.dense, sums.coded
    ):
        scale = math.sqrt(count / (count - 1) * correction if corrected else 1.0) * _unit(model)
        roots[len(chosen) % 2].append(_triangle(basis, dense, coded) * scale)
    added, overlap = (
        reduce(householder.merge, triangles).T if triangles else None
        for triangles in roots.values()
    )
    assert added is not None
    df = model.sandwich_df(min(counts) - 1)
    label = describe(ways, counts, f", so {df:,} df" if math.isfinite(df) else "")
    if len(ways) == 1 and counts[0] < _FEW_CLUSTERS:
        label += ". With so few clusters, robust('CR2', groups=...) is safer"
    given = [way.given for way in ways]
    return Covariance(
        "cluster", label, added, df, {"groups": given if given[1:] else given[0]}, overlap
    )


def _subsets(count: int) -> list[tuple[int, ...]]:
    """Of the ways, the single ones first."""
    return [chosen for size in range(count) for chosen in combinations(range(count), size + 1)]


def _unit(model: Estimate) -> float:
    """What residuals are measured in, so that their products with the columns cannot overflow."""
    return model.solution.resid_norm or 1.0


def _columns_counted(model: Estimate, nested: list[int]) -> int:
    """The rank, with absorbed factors that are nested in the clusters as one column in all."""
    if model.absorbed is None or not nested:
        return model.rank
    nested_rank = min(rank_bound(model.absorbed.component_counts, nested), model.absorbed.rank)
    return model.rank - nested_rank + 1


def _read_ways(groups: Any, sample: InMemory | Chunked) -> list[Way]:
    rows = sample.rows if isinstance(sample, InMemory) else None
    lengths = () if rows is None else (rows.size, rows.frame.size)
    ways = [groups]
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) not in lengths:
        vectors = (hasattr(way, "__len__") and not isinstance(way, tuple) for way in groups)
        ways = list(groups) if len(groups) <= _MOST_WAYS and all(vectors) else ways
    elif hasattr(groups, "columns") and hasattr(groups, "__getitem__"):
        ways = [groups[name] for name in getattr(groups, "column_names", groups.columns)]
    if not 0 < len(ways) <= _MOST_WAYS:
        raise (LimitError if ways else DataError)(
            f"groups gives {len(ways)} ways to cluster. Give from 1 to {_MOST_WAYS} columns."
        )
    return [_read_way(way, sample) for way in ways]


def _read_way(way: Any, sample: InMemory | Chunked) -> Way:
    if isinstance(way, str):
        return Way(way, way, _columns_in(way, sample))
    if not isinstance(sample, InMemory):
        raise DataError(
            "With chunked data, groups must be the name of a column, or a list of them."
        )
    name = getattr(way, "name", None)
    if isinstance(way, pd.MultiIndex):
        name, way = all(way.names) and ":".join(map(str, way.names)), _cells(way)
    labels = sample.rows.align(way, "groups")
    return Way(labels, name if _is_name_of(name, labels, sample.rows) else None)


def _is_name_of(name: Any, labels: Any, rows: Rows) -> bool:
    """A Series that is computed from a column keeps its name, though it has other clusters."""
    if not isinstance(name, str) or name not in rows.frame.names or name in rows.frame.duplicates:
        return isinstance(name, str)
    both = labels, rows.frame.raw(name)
    given, column = (pd.Series(rows.pick(one)).factorize()[0] for one in both)
    return np.array_equal(given, column)


def _columns_in(text: str, sample: InMemory | Chunked) -> tuple[str, ...]:
    """A column's name, or several with colons between them."""
    if len(parts := re.findall(r"(?:`[^`]*`|[^:+*^#&,~])+", text)) < 2 and "`" not in text:
        return (text,)
    names = sample.rows.frame.names if isinstance(sample, InMemory) else sample.source.names()
    columns = tuple(part.strip().strip("`") for part in parts)
    if text in names:
        return (text,)
    if ":".join(parts) != text:
        raise DataError(
            f"groups={text!r} is not a column. For a cluster of each combination write "
            f"{':'.join(columns)!r}; to cluster in several ways at once, {list(columns)}."
        )
    return columns


def _cells(index: pd.MultiIndex) -> Array:
    """A number for each combination of labels; NaN where one of them is missing."""
    codes = pd.DataFrame(np.transpose(index.codes))
    return codes.where(codes >= 0).groupby(list(codes)).ngroup().to_numpy()


def _grouping(way: Any, rows: Rows) -> Grouping:
    if isinstance(way, str):
        require_column(rows.frame, way, "groups")
    grouping = grouping_of(
        rows.pick(rows.frame.raw(way) if isinstance(way, str) else way), "groups"
    )
    if grouping.codes.min() < 0:
        raise DataError(
            f"groups is missing in {rows.name_rows(grouping.codes < 0)}. Fill those in, or fit "
            "without those rows."
        )
    return grouping


def _groupings(place: int, way: Way, rows: Rows) -> dict[str, Grouping]:
    """The variables that a way crosses, by names for errors."""
    if not way.columns:
        return {f"groups[{place}]": _grouping(way.given, rows)}
    return {f"groups ({column})": _grouping(column, rows) for column in way.columns}


def codes_among(clusters: Levels, way: Way, rows: Rows) -> Array:
    """Each row's place among the clusters that `cluster_sums` found in one way."""
    (codes,) = clusters.find(_groupings(0, way, rows))
    if codes.min() < 0:
        raise changed_source("other clusters")
    return codes


def _sum_rows(basis: Basis, ways: list[Way], summed: bool, rows: Rows) -> PendingMerge[ClusterSums]:
    each = [_groupings(place, way, rows) for place, way in enumerate(ways)]
    terms = tuple(
        tuple(dict.fromkeys(chain(*(each[way] for way in chosen))))
        for chosen in _subsets(len(ways))
    )
    clusters, codes = levels_of(terms, dict(chain(*(groupings.items() for groupings in each))))
    absorbed = basis.model.absorbed
    candidates = {
        (way, factor): (levels, codes[way])
        for factor, levels in enumerate([] if absorbed is None else absorbed.codes(rows))
        for way in range(len(ways))
    }
    nesting = _nested(candidates)
    if not summed:
        return PendingMerge(_add, (ClusterSums(clusters, [], [], nesting, math.nan),))
    rows, residuals = basis.model.scored(rows)
    sizes = residuals / _unit(basis.model)
    sizes = sizes if rows.freq_weights is None else sizes * rows.freq_weights
    dense = [np.zeros((basis.dense, count)) for count in clusters.sizes]
    for part, block in basis.dense_blocks(rows):
        add_sums(dense, block.T, codes, part, sizes)
    coded = [sparse.csr_array((count, len(basis.root))) for count in clusters.sizes]
    for one in basis.entries(rows, slice(0, rows.size)):
        coded = [
            total
            + sparse.csr_array(cross_table(members, one.places, one.times(sizes), total.shape))
            for total, members in zip(coded, codes)
        ]
    sums = ClusterSums(clusters, dense, coded, nesting, residual_length(rows, residuals))
    return PendingMerge(_add, (sums,))


def _nested(candidates: dict[tuple[int, int], Any]) -> dict[tuple[int, int], Array]:
    """Those pairs of vectors, levels and clusters, in which no level has two clusters."""
    nesting = {}
    for key, (levels, clusters) in candidates.items():
        homes = np.full(levels.max() + 1, -1)
        homes[levels] = clusters
        if np.array_equal(homes.take(levels), clusters):
            seen = np.flatnonzero(homes >= 0)
            nesting[key] = np.array([seen, homes[seen]])
    return nesting


def _add(parts: Sequence[ClusterSums]) -> ClusterSums:
    if len(parts) == 1:
        return parts[0]
    clusters, places = unite([part.clusters for part in parts])
    dense, coded = [], []
    for term, (count, moves) in enumerate(zip(clusters.sizes, places)):
        dense.append(np.zeros((len(parts[0].dense[term]), count)))
        moved = []
        for part, where in zip(parts, moves):
            dense[term][:, where] += part.dense[term]
            row, column, values = entries(part.coded[term])
            moved.append((where[row], column, values))
        row, column, values = map(np.concatenate, zip(*moved))
        coded.append(sparse.csr_array((values, (row, column)), (count, parts[0].coded[0].shape[1])))
    candidates = {
        key: np.hstack(
            [
                [part.nesting[key][0], where[part.nesting[key][1]]]
                for part, where in zip(parts, places[key[0]])
            ]
        )
        for key in parts[0].nesting
        if all(key in part.nesting for part in parts)
    }
    length = math.hypot(*(part.resid_norm for part in parts))
    return ClusterSums(clusters, dense, coded, _nested(candidates), length)


def _triangle(basis: Basis, dense: Array, coded: Any) -> Array:
    """Of the clusters' sums of scores."""
    count, rank = coded.shape[0], basis.root.shape[1]
    if basis.allows_cross_products and count * rank > _ENTRIES_WORTH_CROSS_PRODUCTS:
        with np.errstate(all="ignore"):
            products = (coded.T @ coded).toarray()
            products[:, : basis.dense] = coded.T @ dense.T
            products[: basis.dense] = products[:, : basis.dense].T
            products[: basis.dense, : basis.dense] = dense @ dense.T
            triangle = safe_cholesky(basis.root.T @ products @ basis.root)
        if triangle is not None:
            return triangle

    def scores() -> Iterator[Array]:
        for part in spans(count, blocks.block_rows(rank)):
            block = (basis.root[: basis.dense].T @ dense[:, part]).T
            yield block + coded[part] @ basis.root if basis.tables else block

    return reduce_blocks(scores, count, rank)[0]
