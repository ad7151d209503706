"""The rows of a layout with strata, in batches that can be projected on their own.

Where every error term is nested in the first, no projection mixes rows of two of its groups, such
as subjects. The rows are then taken some groups at a time, and the triangles merge as those of
chunks do.

Many groups may also have one pattern: the same levels in the same places. Their columns are then
the same, and so are their projections. One of them can stand for all k, with their mean response,
all times the root of k. The responses' deviations from that mean are orthogonal to every column,
so they only add to the residual of each stratum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from betahat.inputs.design import blocks, centering
from betahat.inputs.design.groupings import Partition
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.lazy import lazy
from betahat.models.strata.projection import Span
from betahat.numerics.arrays import Array, norm, norms, spans
from betahat.numerics.householder import Householder

ErrorTerms = tuple[tuple[str, ...], ...]

_BATCH_ENTRIES = 500_000
_LEAST_BATCH_ROWS = 8_192
_BLOCK_ROWS = 512
_ENTRIES_WORTH_A_PATTERN = 50_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows that no projection mixes with others."""

    members: Array  # (rows,)
    columns: Array  # (rows, p + 1): the working columns and the response
    partitions: list[Partition]  # of each error term, and last of single rows
    copies: int = 1  # how many groups of one pattern these rows stand for
    # A square root of the cross-products of those groups' responses about their mean.
    deviations: Array | None = None  # (rows, any)

    @lazy
    def spans(self) -> list[Span]:
        """Of the first error term, of the first two, and so on."""
        return [Span(self.partitions[: place + 1]) for place in range(len(self.partitions))]

    @property
    def dimensions(self) -> Array:
        """Of each stratum."""
        return np.diff([span.rank * self.copies for span in self.spans], prepend=0)

    def in_strata(self, columns: Array) -> Iterator[Array]:
        """The part of some columns that lies in each stratum."""
        before: Array | float = 0.0
        for span in self.spans:
            projected = span.project(columns)
            yield projected - before
            before = projected

    def triangles(self) -> list[Array]:
        """Of the columns in each stratum."""
        if self.deviations is None:
            return [_triangle(part) for part in self.in_strata(self.columns)]
        triangles, width = [], self.columns.shape[1]
        for part in self.in_strata(np.hstack([self.columns, self.deviations])):
            triangle = _triangle(part[:, :width])
            triangle[-1, -1] = np.hypot(triangle[-1, -1], norm(norms(part[:, width:])))
            triangles.append(triangle)
        return triangles


def _triangle(columns: Array) -> Array:
    """Blocks that fit the cache are several times as fast as one tall matrix."""
    parts = spans(len(columns), max(_BLOCK_ROWS, columns.shape[1]))
    return Householder().factorize(np.array(columns[part], order="F") for part in parts)


class Batches:
    def __init__(self, design: Design, rows: Rows, error_terms: ErrorTerms) -> None:
        self._design, self._rows, self._error_terms = design, rows, error_terms
        self.partitions = [
            Partition.of(":".join(term), [rows.groupings[name].codes for name in term])
            for term in error_terms
        ]
        self.partitions.append(Partition.of("Within", [np.arange(rows.size)]))
        self._first, *others = self.partitions
        self._is_nested = all(other.is_nested_in(self._first) for other in others)

    def of_all_rows(self) -> Iterator[Batch]:
        return self._split(np.arange(self._rows.size))

    def condensed(self) -> Iterator[Batch]:
        """With one group standing for all of a common pattern."""
        left = np.ones(self._rows.size, dtype=bool)
        for alike in self._patterns():
            left[alike] = False
            yield self._stand_in(alike)
        if left.any():
            yield from self._split(np.flatnonzero(left))

    def _batch(self, members: Array) -> Batch:
        part: Any = members
        columns = np.empty((self._design.width + 1, len(members)))
        blocks.fill(self._design, self._rows, part, columns)
        partitions = [partition.take(members) for partition in self.partitions]
        return Batch(members, np.ascontiguousarray(columns.T), partitions)

    def _split(self, members: Array) -> Iterator[Batch]:
        step = max(_BATCH_ENTRIES // (self._design.width + 1), _LEAST_BATCH_ROWS)
        if len(members) <= step or not self._is_nested:
            return map(self._batch, [members])
        groups = self._first.codes[members]
        ends = np.cumsum(np.bincount(groups))
        cuts = np.unique(ends[np.searchsorted(ends, np.arange(step, len(members), step))])
        ordered = members[np.argsort(groups, kind="stable")]
        return map(self._batch, np.split(ordered, cuts[cuts < len(members)]))

    def _patterns(self) -> Iterator[Array]:
        """For each common pattern, its groups by their rows in corresponding order."""
        design, rows, sizes = self._design, self._rows, self._first.sizes
        least_rows = _ENTRIES_WORTH_A_PATTERN / (design.width + 1)
        has_covariates = any(part.numerics for part in design.layout.subterms)
        if has_covariates or rows.size < least_rows or not self._is_nested or not self._error_terms:
            return
        inner = {name for term in self._error_terms for name in term} - {*self._error_terms[0]}
        variables = [
            *(rows.values[name] for name in design.layout.factors),
            *(rows.groupings[name].codes for name in sorted(inner)),
        ]
        cells = Partition.of("", variables or [np.zeros(rows.size, dtype=np.intp)])
        order = np.argsort(self._first.codes * len(cells.sizes) + cells.codes, kind="stable")
        starts = np.cumsum(sizes) - sizes
        for size, count in zip(*np.unique(sizes, return_counts=True)):
            least = max(size, least_rows / size)  # in fewer groups the deviations save nothing
            if count > least:
                groups = order[starts[sizes == size, None] + np.arange(size)]
                patterns = Partition.of("", list(cells.codes[groups.T]))
                for pattern in np.flatnonzero(patterns.sizes > least):
                    yield groups[patterns.codes == pattern]

    def _stand_in(self, alike: Array) -> Batch:
        batch, response = self._batch(alike[0]), self._design.responses[0]
        values = self._rows.target(response, alike)
        values -= centering.response_center(self._design, response)
        means = values.mean(axis=0)
        means += (values - means).mean(axis=0)
        columns = np.column_stack([batch.columns[:, :-1], means]) * np.sqrt(len(alike))
        deviations = _triangle(values - means).T
        return Batch(batch.members, columns, batch.partitions, len(alike), deviations)
