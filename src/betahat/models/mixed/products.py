"""The rows reduced to Z'Z and Z'[X y]. These merge over chunks, and no iteration reads a row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from betahat.core.reduction import Reduction
from betahat.errors import LimitError
from betahat.inputs.design import blocks
from betahat.inputs.design.centering import centering_of
from betahat.inputs.design.groupings import Levels, PendingMerge, Sparse, levels_of, unite
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.models.mixed.formula import Effect, RandomPart
from betahat.models.mixed.residuals import Slots, lay_out
from betahat.numerics.arrays import Array

# The effects of each level of one factor, and all random effects times the fixed columns.
EFFECTS_OF_A_LEVEL, PRODUCTS = 40, 250_000_000


class Columns(NamedTuple):
    """The q columns whose coefficients vary over one factor's levels."""

    designs: list[Design | None]  # for each of its effects; None is the intercept alone
    names: list[str]
    blocks: list[slice]  # the sets of columns whose effects are correlated
    to_user: Array  # (q, q): from effects on the working columns to those on the user's

    @classmethod
    def of(cls, design: Design, effects: Sequence[Effect]) -> "Columns":
        designs: list[Design | None] = []
        names, spans = list[str](), list[slice]()
        for effect in effects:
            side = None if effect.side is None else design.others[effect.side]
            if side is not None and not effect.correlated:  # centring would correlate them
                side = replace(side, centered_subterms=frozenset())
            designs.append(side)
            start = len(names)
            names += ["Intercept"] if side is None else side.layout.names
            step = max(len(names) - start, 1) if effect.correlated else 1
            spans += [slice(first, first + step) for first in range(start, len(names), step)]
        to_user, start = np.eye(len(names)), 0
        for side in designs:
            span = slice(start, start := start + (1 if side is None else side.width))
            if side is not None and side.centered_subterms:
                identity = np.eye(side.width + 1, side.width)
                to_user[span, span] = centering_of(side).times(identity)[:-1]
        return cls(designs, names, spans, to_user)

    def values(self, rows: Rows) -> Array:
        """The working columns, unweighted: (n, q)."""
        out, start = np.ones((len(self.names), rows.size)), 0
        for side in self.designs:
            span = slice(start, start := start + (1 if side is None else side.width))
            if side is not None:
                blocks.fill(side, rows, slice(None), out[span])
        return out.T


@dataclass(frozen=True, eq=False)
class Products:
    """Z has each factor's columns for one level after another, and then any residual slots."""

    levels: Levels
    widths: list[int]  # each factor's q
    gram: Sparse  # Z'Z
    right: Array  # Z' times the working columns and the response
    slots: Slots | None = None

    @property
    def size(self) -> int:
        return int(self.gram.nnz + self.right.size)


def products_of(random: RandomPart, design: Design, rows: Rows) -> Products:
    levels, codes = levels_of(random.factors, rows.groupings)
    columns = [Columns.of(design, effects) for effects in random.effects]
    widths = [len(part.names) for part in columns]
    for name, width in zip(levels.names, widths):
        if width > EFFECTS_OF_A_LEVEL:
            raise LimitError(
                f"Each level of {name} would have {width:,} random effects; the limit is "
                f"{EFFECTS_OF_A_LEVEL}. For a factor a, write (1 | {name}) + (1 | {name}:a)."
            )
    slots = None if random.residual is None else lay_out(random.residual, rows, bool(widths))
    starts = _starts(levels, widths)
    count = starts[-1] + (0 if slots is None else slots.n_groups * slots.width)
    if count * (design.width + 1) > PRODUCTS:
        raise LimitError(
            f"{count:,} random effects times {design.width:,} fixed columns is beyond the limit "
            f"of {PRODUCTS:,}. Make the largest fixed factor random."
        )
    root = None if rows.total_weights is None else np.sqrt(rows.total_weights)

    # A row has the same number of entries in Z as any other. A residual slot's entry is 1.
    entries = sum(widths) + (slots is not None)
    index_type = np.int32 if max(count, rows.size * entries) < 2**31 else np.int64
    values, places = np.ones((rows.size, entries)), np.empty((rows.size, entries), index_type)
    end = 0
    for part, code, start, width in zip(columns, codes, starts, widths):
        span = slice(end, end := end + width)
        values[:, span] = part.values(rows) if root is None else part.values(rows) * root[:, None]
        places[:, span] = (start + code * width)[:, None] + np.arange(width)
    if slots is not None:
        places[:, -1] = starts[-1] + slots.groups * slots.width + slots.slots

    def rows_of_z(part: slice) -> Sparse:
        size = part.stop - part.start
        pointers = np.arange(size + 1, dtype=index_type) * entries
        return sparse.csr_array(
            (values[part].ravel(), places[part].ravel(), pointers), shape=(size, count)
        )

    right = np.zeros((count, design.width + 1))
    step = max(blocks.block_rows(design.width), count)  # each block costs a pass over the result
    for stretch, out in blocks.buffers(rows.size, design.width + 1, step):
        blocks.fill(design, rows, stretch, out)
        right += rows_of_z(stretch).T @ (out if root is None else out * root[stretch]).T
    z = rows_of_z(slice(0, rows.size))
    return Products(levels, widths, z.T.tocsr() @ z, right, slots)


def _starts(levels: Levels, widths: list[int]) -> list[int]:
    """Each factor's first column in Z, and then the end."""
    starts: list[int] = np.cumsum([0, *np.multiply(levels.sizes, widths)], dtype=int).tolist()
    return starts


def _add(parts: Sequence[Products]) -> Products:
    if len(parts) == 1:
        return parts[0]
    (levels, places), widths = unite([part.levels for part in parts]), parts[0].widths
    *starts, count = _starts(levels, widths)
    right, entries = np.zeros((count, parts[0].right.shape[1])), []
    for part, found in zip(parts, zip(*places)):
        moved = np.concatenate(
            [
                (start + place[:, None] * width + np.arange(width)).ravel()
                for start, place, width in zip(starts, found, widths)
            ]
        )
        right[moved] += part.right
        gram = part.gram.tocoo()
        entries.append((gram.data, moved[gram.row], moved[gram.col]))
    values, *where = map(np.concatenate, zip(*entries))
    return Products(levels, widths, sparse.csr_array((values, where), (count, count)), right)


def pending_products(random: RandomPart, design: Design, rows: Rows) -> PendingMerge[Products]:
    return PendingMerge(_add, (products_of(random, design, rows),))


class MixedReduction(NamedTuple):
    """All that a mixed model needs of some rows."""

    fixed: Reduction
    random: PendingMerge[Products]

    def merge(self, other: "MixedReduction") -> "MixedReduction":
        return MixedReduction(self.fixed.merge(other.fixed), self.random.merge(other.random))


def reduce_mixed(
    random: RandomPart, reducer: Callable[[Design, Rows], Reduction], design: Design, rows: Rows
) -> MixedReduction:
    return MixedReduction(reducer(design, rows), pending_products(random, design, rows))
