"""What a fit keeps of its data, for results that look at the rows again."""

import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from betahat.errors import DataError, FormulaError
from betahat.inputs.data.frame import Frame
from betahat.inputs.data.sources import Source
from betahat.inputs.design.model_frame import (
    ModelFrame,
    RowOptions,
    build_model_frame,
    columns_read,
)
from betahat.inputs.design.rows import Rows, encode, require_columns
from betahat.inputs.design.schema import Dtypes, Losses, conform
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.variables import VariableSpec
from betahat.numerics.arrays import Array

# A checksum of rows that does not depend on their order or on how they are chunked.


_MODULUS = 2**64


class Fingerprint(NamedTuple):
    """What a source must give again on each pass."""

    rows: int
    checksum: int  # of the columns that were read, modulo 2**64

    @classmethod
    def of(cls, frame: Frame, names: Iterable[str]) -> "Fingerprint":
        checksum = 0
        for place, name in enumerate(names):
            column = frame.column(name)
            if column.levels is None:
                total = int(column.values.view(np.uint64).sum())
            else:
                counts = np.bincount(column.values + np.intp(1))[1:].tolist()
                total = sum(
                    n * zlib.crc32(ascii(level).encode()) for level, n in zip(column.levels, counts)
                )
            checksum += (2 * place + 1) * total
        return cls(frame.size, checksum % _MODULUS)

    def merge(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint(self.rows + other.rows, (self.checksum + other.checksum) % _MODULUS)


T = TypeVar("T")


class FitOptions(NamedTuple):
    """How a fit was asked for, beyond its formula and data."""

    row_options: RowOptions = RowOptions()
    solver: Any = "auto"
    trusted: bool = True
    all_factors: bool = False  # whether every bare column among the terms is a factor
    sigma: Array | None = None  # (n,) or (n, n)
    progress: bool | None = None


@dataclass(eq=False)
class InMemory:
    """The rows of a table."""

    fit_options: FitOptions
    scope: Mapping[str, Any]  # the caller's objects that the formula used, as they were
    rows: Rows

    def fold(
        self,
        design: Design,
        function: Callable[[Rows], T],
        merge: Callable[[T, T], T],
        also: tuple[str, ...] = (),
        label: str = "Reading the rows again",
    ) -> T:
        return function(self.rows)


class Tallied(NamedTuple):
    """A pass's result, with what is counted of every chunk."""

    result: Any  # None while no row was usable
    fingerprint: Fingerprint
    n_dropped: int
    n_missing: dict[str, int]  # by the column that lacked the most in each chunk
    n_used: int = 0

    @property
    def losses(self) -> Losses:
        counts = ((count, name) for name, count in self.n_missing.items())
        return Losses(self.n_used, self.n_dropped, *max(counts, default=(0, "")))


@dataclass(frozen=True, eq=False)
class ChunkReader:
    """Makes the model frame of one chunk. A worker is sent only this and the function."""

    specs: Mapping[str, VariableSpec]
    row_options: RowOptions
    # By column: what the first chunk had, as in `Design`.
    kinds: dict[str, str] = field(default_factory=dict)
    # A fit that needs only one pass can do without them: the passes of a robust covariance notice a
    # change by the residuals.
    checksums: bool = True
    groupings: Mapping[str, VariableSpec] = field(default_factory=dict)
    dtypes: Dtypes = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return columns_read(self.specs, self.row_options, self.groupings)

    def apply(self, function: Callable[[ModelFrame], Any], frame: Frame) -> Tallied:
        if not frame.size:
            return Tallied(None, Fingerprint(0, 0), 0, {})
        require_columns(
            frame,
            self.columns,
            self.kinds,
            "The rows of a later chunk" if self.kinds else "The data",
        )
        clocks = {name: noted for name, noted in self.dtypes.items() if "unit" in noted}
        conformed = conform(frame, clocks, self.columns)
        model_frame = build_model_frame(self.specs, conformed, self.row_options, self.groupings)
        require_own_rows(model_frame)
        result = function(model_frame) if model_frame.size else None
        count, name = model_frame.most_missing
        return Tallied(
            result,
            Fingerprint.of(frame, self.columns if self.checksums else []),
            model_frame.n_dropped,
            {name: count},
            model_frame.size,
        )


def require_own_rows(model_frame: ModelFrame) -> None:
    for name in model_frame.reads_other_rows:
        raise FormulaError(
            f"{name} depends on other rows than its own, so it would differ from chunk to chunk. "
            "Use center(x), standardize(x), mean(x) or cut(x, 3), which learn from all chunks, or "
            "compute the column beforehand."
        )


def _merge_tallied(merge: Callable[[Any, Any], Any], one: Tallied, other: Tallied) -> Tallied:
    results = [part.result for part in (one, other) if part.result is not None]
    return Tallied(
        merge(*results) if len(results) == 2 else next(iter(results), None),
        one.fingerprint.merge(other.fingerprint),
        one.n_dropped + other.n_dropped,
        {
            name: one.n_missing.get(name, 0) + other.n_missing.get(name, 0)
            for name in one.n_missing | other.n_missing
        },
        one.n_used + other.n_used,
    )


def _on_rows(design: Design, function: Callable[[Rows], T], model_frame: ModelFrame) -> T | None:
    model_frame.add_learnt({name: variable.spec for name, variable in design.variables.items()})
    return function(encode(design, design.variables, model_frame)) if model_frame.size else None


@dataclass(eq=False)
class Chunked:
    """A source that can be read again, and the fingerprint that it must then have."""

    # As in `InMemory`.
    fit_options: FitOptions
    scope: Mapping[str, Any]
    source: Source
    reader: ChunkReader
    fingerprint: Fingerprint | None = None

    def read(
        self,
        function: Callable[[ModelFrame], Any],
        merge: Callable[[Any, Any], Any],
        also: tuple[str, ...] = (),
        label: str = "Reading",
    ) -> Tallied:
        """One pass, named by ``label``. ``also`` are further columns that the function reads."""
        tallied: Tallied = self.source.fold(
            partial(self.reader.apply, function),
            partial(_merge_tallied, merge),
            list(dict.fromkeys([*self.reader.columns, *also])),
            self.fit_options.progress,
            label,
            None if self.fingerprint is None else self.fingerprint.rows,
        )
        if self.fingerprint is None:
            self.fingerprint = tallied.fingerprint
        elif self.fingerprint != tallied.fingerprint:
            before, now = self.fingerprint.rows, tallied.fingerprint.rows
            raise changed_source(
                f"{before:,} rows, then {now:,}" if before != now else "other values"
            )
        return tallied

    def fold(
        self,
        design: Design,
        function: Callable[[Rows], T],
        merge: Callable[[T, T], T],
        also: tuple[str, ...] = (),
        label: str = "Reading the rows again",
    ) -> T:
        self.reader = replace(self.reader, dtypes=design.dtypes)  # a pickle has them only there
        result: T = self.read(partial(_on_rows, design, function), merge, also, label).result
        return result


def changed_source(how: str) -> DataError:
    return DataError(
        f"The data changed between passes ({how}). The source must give the same rows each time "
        "it is read: a function must start a new iterator on every call."
    )
