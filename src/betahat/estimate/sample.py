"""What a fit keeps of its data, for results that look at the rows again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from betahat.arrays import Array
from betahat.data.fingerprint import Fingerprint
from betahat.data.frame import Frame
from betahat.data.sources import Source
from betahat.design.model_frame import ModelFrame, RowOptions, build_model_frame, columns_read
from betahat.design.rows import Rows, encode, require_columns
from betahat.design.spec import Design
from betahat.errors import DataError, FormulaError
from betahat.formula.variable_spec import VariableSpec

T = TypeVar("T")


class FitOptions(NamedTuple):
    """How a fit was asked for, beyond its formula and data."""

    row_options: RowOptions = RowOptions()
    solver: Any = "auto"
    trusted: bool = True
    all_factors: bool = False
    sigma: Array | None = None
    progress: bool | None = None


@dataclass(eq=False)
class InMemory:
    """``scope`` has the caller's objects that the formula used, as they were."""

    fit_options: FitOptions
    scope: Mapping[str, Any]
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
    """A pass's result, None while no row was usable, with what is counted of every chunk."""

    result: Any
    fingerprint: Fingerprint
    n_dropped: int
    n_missing: dict[str, int]


@dataclass(frozen=True, eq=False)
class ChunkReader:
    """Screens one chunk. This is all that a worker is sent, beside the function to apply.

    A fit that needs only one pass can do without ``checksums``: the passes of a robust covariance
    notice a change by the residuals.
    """

    specs: Mapping[str, VariableSpec]
    row_options: RowOptions
    kinds: dict[str, str] = field(default_factory=dict)
    checksums: bool = True
    groupings: Mapping[str, VariableSpec] = field(default_factory=dict)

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
        model_frame = build_model_frame(self.specs, frame, self.row_options, self.groupings)
        for name in model_frame.reads_other_rows:
            raise FormulaError(
                f"{name} depends on other rows than its own, so it would differ from chunk to "
                "chunk. Use center(x) or standardize(x), which learn from all chunks, or compute "
                "the column beforehand."
            )
        result = function(model_frame) if model_frame.size else None
        count, name = model_frame.most_missing
        return Tallied(
            result,
            Fingerprint.of(frame, self.columns if self.checksums else []),
            model_frame.n_dropped,
            {name: count},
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
    )


def _on_rows(design: Design, function: Callable[[Rows], T], model_frame: ModelFrame) -> T:
    model_frame.add_learnt({name: variable.spec for name, variable in design.variables.items()})
    return function(encode(design, design.variables, model_frame))


@dataclass(eq=False)
class Chunked:
    """A source that can be read again, and the fingerprint that it must then have."""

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
        result: T = self.read(partial(_on_rows, design, function), merge, also, label).result
        return result


def changed_source(how: str) -> DataError:
    return DataError(
        f"The data changed between passes ({how}). The source must give the same rows each time "
        "it is read: a function must start a new iterator on every call."
    )
