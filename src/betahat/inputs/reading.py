"""From a formula and any data to a design, and to what a reducer makes of its rows.

Every kind of fit reads its data here, and differs only in the reducer: a function from the design
and some rows to a summary that merges. A table in memory is one chunk.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from betahat.errors import (
    BetahatError,
    DataError,
    FormulaError,
    listing,
    require_choice,
    unknown_keyword,
    warn,
)
from betahat.inputs.data.columns import as_array
from betahat.inputs.data.frame import Frame, frame_of, read_frame, snapshot
from betahat.inputs.data.levels import as_known
from betahat.inputs.data.sources import Source, open_source
from betahat.inputs.design import schema
from betahat.inputs.design.coding import Outline, require_room
from betahat.inputs.design.model_frame import (
    ModelFrame,
    RowOptions,
    Specs,
    build_model_frame,
    columns_read,
    no_rows_error,
    require_column,
)
from betahat.inputs.design.probes import Probes, keep_probes, needs_probe, take_probes
from betahat.inputs.design.reference_values import Means, find_reference_values, take_means
from betahat.inputs.design.rows import Rows, encode
from betahat.inputs.design.schema import (
    Labelled,
    Losses,
    Schema,
    build_design,
    infer_schema,
    naming_lost_rows,
    summarise_transform,
    unlearnt_transforms,
    warn_of_labels,
    warn_of_lost_rows,
)
from betahat.inputs.design.series import (
    own_code_follows_rows,
    series_notes,
    stacked_units,
    warn_of_backward_dates,
    warn_of_crossing,
)
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.formula.bars import require_factors, warn_of_measurements
from betahat.inputs.formula.binding import (
    Binder,
    algebra_cautions,
    read_formula,
    split_matrix,
    with_advice_on_backticks,
)
from betahat.inputs.formula.expression import analyse
from betahat.inputs.formula.factors import matched
from betahat.inputs.formula.integers import warn_of_integers
from betahat.inputs.formula.lags import may_follow_rows
from betahat.inputs.formula.learning import Custom
from betahat.inputs.formula.parse import Formula, require_text
from betahat.inputs.formula.scope import MEMBER, UNDEFINED, UpdateScope, own_function
from betahat.inputs.formula.spelling import respell, spell, split_sides
from betahat.inputs.formula.structure import find_structure
from betahat.inputs.formula.variables import StatefulTransform, VariableSpec
from betahat.inputs.sample import (
    Chunked,
    ChunkReader,
    FitOptions,
    InMemory,
    Tallied,
    require_own_rows,
)
from betahat.numerics.arrays import Array

Summary = TypeVar("Summary")
# Given the formula, a function from the design and some rows to a summary of them.
ReducerFor = Callable[[Formula], Callable[[Design, Rows], Summary]]

_REFUSALS = {
    "responses": "The formula has several responses. Use bh.ols_many to fit each, bh.manova to "
    "test them together, or I(y + z) for their sum.",
    "absorbed": "This call cannot absorb the factors right of the bar. Write them as terms, with "
    "C(), or use bh.ols.",
    "strata": "Error() splits the analysis into strata, which only bh.aov does. Call bh.aov with "
    "this formula.",
}

_OPTIONS = ("weights", "freq_weights", "subset", "missing", "solver", "trusted", "progress")


class Job(NamedTuple):
    """What is to be read from the data."""

    formula: str
    fit_options: FitOptions
    scope: Mapping[str, Any]  # the caller's variables
    # What the formula may hold beyond one numeric response and its terms: several "responses", a
    # "factor response", "absorbed" factors or error "strata". With "labels", what stands right of
    # the bar is meant to be read as labels, such as the times of a residual structure.
    accepts: Collection[str] = ()
    group_by: tuple[str, ...] = ()  # further columns to read as groupings
    # Further right sides, such as instruments. Each gives one of `Design.others`, on the same rows.
    others: tuple[str, ...] = ()
    # False gives the terms no columns, for a kind that codes them itself. Only for rows in memory.
    coded: bool = True
    within_groups: bool = False  # whether `group_by` tells the series, which lags must stay within

    def numeric(self, formula: Formula) -> tuple[str, ...]:
        """The variables that must be numbers."""
        responses = () if "factor response" in self.accepts else formula.responses
        return (*responses, *formula.offsets)

    @property
    def shared(self) -> Mapping[str, Variable] | None:
        """For one of many fits that is updated, the variables as they were learnt from all rows."""
        return self.scope.shared if isinstance(self.scope, UpdateScope) else None


class Bound(NamedTuple):
    """A formula with every name settled."""

    formula: Formula
    # Of the design's variables, and of those that only group the rows.
    specs: dict[str, VariableSpec]
    groupings: dict[str, VariableSpec]
    frame: Frame  # the data, with any of the caller's vectors as further columns
    used: dict[str, Any]  # the caller's other objects that the formula reads
    made_factors: set[str]  # the bare columns that only `FitOptions.all_factors` makes factors
    incomplete: dict[str, tuple[Array, DataError]]  # as in `Binder`


@dataclass(eq=False)
class FitInputs(Generic[Summary]):
    """What reading the data leaves."""

    formula: Formula
    design: Design
    reduction: Summary  # the reducer's summary of all the rows
    sample: InMemory | Chunked
    n_dropped: int  # the rows left out for missing values
    # As in `Estimate`; only chunks need them taken in advance.
    reference_values: dict[str, Array] | None = None


def bind(job: Job, frame: Frame, first_chunk: Callable[[], Frame] | None = None) -> Bound:
    """For chunks ``frame`` has the names alone, and ``first_chunk`` gives some rows."""
    try:
        return _bind(job, frame, first_chunk and cache(first_chunk))
    except FormulaError as error:
        advised = with_advice_on_backticks(error, job.formula, frame.names)
        raise advised from error.__cause__


def _bind(job: Job, frame: Frame, first_chunk: Callable[[], Frame] | None) -> Bound:
    fit_options = job.fit_options
    scope = job.scope if fit_options.trusted else {}

    def binder_of(formula: Formula) -> Binder:
        return Binder(formula, frame, scope, fit_options.trusted, first_chunk)

    formula = read_formula(job.formula, frame, scope, tuple(job.group_by), binder_of)
    may_be_matrix = "responses" in job.accepts and len(formula.responses) == 1 and not first_chunk
    if may_be_matrix and (split := split_matrix(formula, binder_of(formula))):
        return _bind(job._replace(formula=split[0]), split[1], None)
    found = {
        "responses": len(formula.responses) > 1,
        "absorbed": bool(formula.absorbed),
        "strata": formula.strata is not None,
    }
    for part, refusal in _REFUSALS.items():
        if found[part] and part not in job.accepts:
            raise FormulaError(refusal)
    for name, option in fit_options.row_options.named.items():
        require_column(frame, option, name)
    for side in job.others:
        text = f"{split_sides(formula.text)[0]}~ {side}"
        other = read_formula(text, frame, scope, tuple(job.group_by), binder_of)
        formula = replace(
            formula,
            expressions=formula.expressions | other.expressions | formula.expressions,
            others=(*formula.others, other),
        )
    binder = binder_of(formula)
    if not first_chunk and any(map(may_follow_rows, formula.expressions.values())):
        binder.series = job.group_by if job.within_groups else stacked_units(formula, frame)
    specs = binder.bind_all(formula.expressions, formula.removed)
    if (shared := job.shared) is not None:
        binder.used[MEMBER] = True
        specs |= {name: replace(shared[name].spec) for name in specs if name in shared}
    if any(spec.stateful for spec in specs.values()):
        outlines = {n: Outline(n, spec.least_width, None, None) for n, spec in specs.items()}
        require_room(formula.terms, outlines)
    made_factors = set()
    if fit_options.all_factors:
        for name in {name for term in formula.terms for name in term}:
            if formula.expressions[name].bare is not None:
                specs[name] = replace(specs[name], as_factor=True)
                made_factors.add(name)
    if not first_chunk:
        _warn_of_row_order(binder, specs, [*formula.groupings, *map(spell, job.group_by)])
    warn_of_integers(specs, binder)
    groupings = {}
    if formula.groupings or job.group_by:
        columns = {column: analyse(f"Q({column!r})") for column in job.group_by}
        require_factors(formula, binder)
        bound = binder.bind_all(formula.groupings | columns, {})
        if "labels" not in job.accepts:
            warn_of_measurements(formula, bound, binder)
        groupings = {name: replace(spec, as_factor=True) for name, spec in bound.items()}
        made_factors -= {*groupings, *map(spell, job.group_by)}
    for caution in (*formula.cautions, *algebra_cautions(formula, frame.names)):
        warn(caution)
    return Bound(
        formula, specs, groupings, binder.frame, binder.used, made_factors, binder.incomplete
    )


def _warn_of_row_order(binder: Binder, specs: Specs, groupings: list[str]) -> None:
    for name, spec in specs.items() if groupings else ():
        is_told = any(spell(column) in groupings for column in spec.columns)
        is_known = name in binder.ordered and binder.ordered[name].by_position
        if not (is_told or is_known) and own_code_follows_rows(spec, binder.frame):
            warn_of_crossing(name, specs, groupings, binder.frame)
    for name, found in binder.ordered.items():
        if found.crosses and warn_of_crossing(name, specs, groupings, binder.frame):
            continue
        for series in dict.fromkeys(found.by_position):
            warn_of_backward_dates(binder.frame, [c for c in series if c in binder.frame], name)


def read_data(job: Job, data: Any, reducer_for: ReducerFor[Summary]) -> FitInputs[Summary]:
    """The one way in. The results of a reducer need a method ``merge`` only for chunks."""
    require_text(job.formula)
    require_choice("missing", job.fit_options.row_options.missing, ("drop", "raise"))
    source = open_source(data)
    if source is None:
        return reduce_frame(data, job, reducer_for)
    return reduce_chunks(source, job, reducer_for)


def read_rows(what: str, job: Job, data: Any) -> tuple[FitInputs[None], InMemory]:
    """For a kind of fit that needs all the rows at once."""
    if open_source(data) is not None:
        raise DataError(
            f"{what} needs every row in memory, since a group's rows may lie in different chunks. "
            "Read the columns that the model uses into one table."
        )
    inputs = read_data(job, data, lambda _: lambda design, rows: None)
    assert isinstance(inputs.sample, InMemory)
    return inputs, inputs.sample


def fit_options_from(
    function: str, options: dict[str, Any], without: tuple[str, ...] = (), **fixed: Any
) -> FitOptions:
    """Keyword options that are those of `ols`, less the names in ``without``."""
    known = [name for name in _OPTIONS if name not in without]
    for name in options.keys() - known:
        raise unknown_keyword(function, name, known)
    row_options = RowOptions(
        **{name: value for name, value in options.items() if name in RowOptions._fields}
    )
    return FitOptions(
        row_options,
        **{name: value for name, value in options.items() if name not in RowOptions._fields},
        **fixed,
    )


def has_strata(formula: str, options: FitOptions, scope: Mapping[str, Any]) -> bool:
    """Whether the formula has ``Error()``, and that is not a function of the caller's."""
    if not isinstance(formula, str) or "Error" not in formula:
        return False
    if options.trusted and own_function(scope, "Error") is not UNDEFINED:
        return False
    return find_structure(respell(formula, set()), ()).strata is not None


# Reducing a table that is in memory.


def reduce_frame(data: Any, job: Job, reducer_for: ReducerFor[Summary]) -> FitInputs[Summary]:
    bound = bind(job, read_frame(data))
    formula, specs, groupings = bound.formula, bound.specs, bound.groupings
    row_options = job.fit_options.row_options
    frame = snapshot(bound.frame, data, lambda: columns_read(specs, row_options, groupings))
    fit_options = align_vectors(job.fit_options, bound, frame)
    model_frame = build_model_frame(specs, frame, fit_options.row_options, groupings)
    try:
        if not model_frame.size or not all(spec.column for spec in (specs | groupings).values()):
            _learn_in_memory(specs, groupings, model_frame)
        schema = infer_schema(job.numeric(formula), specs, model_frame)
        design = build_design(formula, specs, schema, job.coded, job.shared)
    except (DataError, FormulaError) as error:
        raise naming_lost_rows(error, _losses(model_frame)) from error.__cause__
    if model_frame.n_dropped:
        warn_of_lost_rows(_losses(model_frame))
    warn_of_labels(schema, bound.made_factors)
    rows = encode(design, design.variables, model_frame)
    if fit_options.sigma is not None:
        _set_covariance(rows, fit_options.sigma)
    reduction = reducer_for(formula)(design, rows)
    sample = InMemory(fit_options, bound.used, rows)
    return FitInputs(formula, design, reduction, sample, model_frame.n_dropped)


def _learn_in_memory(specs: Specs, groupings: Specs, model_frame: ModelFrame) -> None:
    """The transforms' states and the probes, of which bare columns have none."""
    while model_frame.size and (stateful := schema.unlearnt_transforms(specs)):
        for transform in stateful:
            schema.learn_transform(transform, schema.summarise_transform(transform, model_frame))
    model_frame.add_learnt(specs)
    if not model_frame.size:
        error = no_rows_error(model_frame.frame.size, model_frame.most_missing)
        raise DataError(" ".join([str(error), *series_notes(specs.values())]))
    for part in (specs, groupings):
        keep_probes(part, take_probes(part, model_frame))


def _losses(model_frame: ModelFrame) -> Losses:
    return Losses(model_frame.size, model_frame.n_dropped, *model_frame.most_missing)


def _set_covariance(rows: Rows, sigma: Array) -> None:
    sigma = rows.pick(sigma) if sigma.ndim == 1 else rows.pick(rows.pick(sigma).T).T
    variances = sigma if sigma.ndim == 1 else sigma.diagonal()
    faulty = ~(np.isfinite(variances) & (variances > 0))
    if faulty.any():
        raise DataError(
            f"sigma is not positive definite: the variance in {rows.name_rows(faulty)} is not a "
            "positive number."
        )
    if np.count_nonzero(sigma) == len(variances):
        rows.weights = 1 / variances
        return
    scale = np.sqrt(variances)
    if not (np.abs(sigma - sigma.T) <= 1e-10 * np.outer(scale, scale)).all():
        raise DataError("sigma must be symmetric and finite, as a covariance matrix is.")
    lower, failed = lapack.dpotrf(sigma, lower=1)
    if failed or (lower.diagonal() < 1e-7 * scale).any():
        raise DataError(
            "sigma is not positive definite, so some combination of the errors has no variance. "
            "Check for correlations of 1 or more."
        )
    rows.whitener = lower


# Reducing data that come in chunks, in as few passes as the formula allows.
#
# Transforms take a pass for each depth of nesting. Levels are guessed from the first chunk and
# checked as the rows are reduced; only a wrong guess costs a further pass.


class _Task(NamedTuple):
    """What a pass does with each chunk, beside inferring its schema."""

    numeric: tuple[str, ...]  # the variables that must be numbers
    specs: Mapping[str, VariableSpec]
    stateful: list[StatefulTransform]  # those to summarise
    reducer: Callable[[Design, Rows], Any]
    design: Design | None = None  # with one, the rows are reduced


class _Found(NamedTuple):
    """What a pass finds in some chunks."""

    schema: Schema
    summaries: list[Any]  # one for each of the task's transforms; None if no row had its data
    # None without a design, or if a level turned up that it lacks.
    reduced: tuple[Any, Means] | None


def reduce_chunks(source: Source, job: Job, reducer_for: ReducerFor[Summary]) -> FitInputs[Summary]:
    with source.session():
        _require_names(job.fit_options)
        names = source.names()
        heading = frame_of(names, [np.empty(0)] * len(names), pd.RangeIndex(0))
        bound = bind(job, heading, partial(_peek, source, heading))
        formula, specs, groupings = bound.formula, bound.specs, bound.groupings
        reader = ChunkReader(specs, job.fit_options.row_options, groupings=groupings)
        sample = Chunked(job.fit_options, bound.used, source, reader)
        task = _Task(job.numeric(formula), specs, [], reducer_for(formula))
        schema = _first_schema(sample, task)
        numeric = [name for name, shape in schema.shapes.items() if not isinstance(shape, Labelled)]
        sample.reader = replace(
            sample.reader,
            kinds=schema.kinds,
            dtypes=schema.dtypes,
            checksums=len(numeric) < len(specs) or bool(groupings),
        )
        _require_passes(source, specs, schema)
        if unlearnt_transforms(specs):
            schema = _learn_from_chunks(sample, task).merge(_first_schema(sample, task))
        if any(map(needs_probe, specs.values())):
            keep_probes(
                specs, source.first(partial(_first_probes, sample.reader), reader.columns) or {}
            )
        design = None
        with suppress(BetahatError):  # the first chunk may show a single level
            design = build_design(formula, specs, _with_declared_levels(schema), shared=job.shared)
        tallied = _read(sample, task._replace(design=design), "Fitting")
        schema = schema.merge(tallied.result.schema)
        try:
            guess, design = design, build_design(formula, specs, schema, shared=job.shared)
        except (DataError, FormulaError) as error:
            raise naming_lost_rows(error, tallied.losses) from error.__cause__
        if guess is None or tallied.result.reduced is None or not _same_levels(guess, design):
            tallied = _read(sample, task._replace(design=design), "Fitting with all the levels")
    warn_of_lost_rows(tallied.losses)
    warn_of_labels(tallied.result.schema, bound.made_factors)
    reduction, means = tallied.result.reduced
    reference_values = find_reference_values(design, means)
    return FitInputs(formula, design, reduction, sample, tallied.n_dropped, reference_values)


def _read(sample: Chunked, task: _Task, label: str) -> Tallied:
    return sample.read(partial(_examine, task), _merge, label=label)


def _peek(source: Source, heading: Frame) -> Frame:
    """The first few rows, with all their columns."""
    found = source.first(_first_rows, list(heading.names))
    return (
        heading if found is None else frame_of(heading.names, found, pd.RangeIndex(len(found[0])))
    )


def _first_rows(frame: Frame) -> list[Any] | None:
    return [array[:100] for array in frame.arrays()] if frame.size else None


def _require_names(fit_options: FitOptions) -> None:
    for name in fit_options.row_options.vectors:
        raise DataError(f"With chunked data, {name} must be the name of a column.")
    if fit_options.sigma is not None:
        raise DataError("gls needs every row in memory. For unequal variances use weights=.")


def _require_passes(source: Source, specs: Mapping[str, VariableSpec], schema: Schema) -> None:
    """Refuse what the source cannot do, before it is read."""
    for name, spec in specs.items():
        shape = schema.shapes.get(name)
        if spec.stateful or (isinstance(shape, Labelled) and _declared(shape) is None):
            source.require_another_pass(
                f"to learn {'' if spec.stateful else 'the levels of '}{name}"
            )
        stateful = (transform for part in spec.walk() for transform in part.stateful)
        if source.parallel and any(isinstance(transform.learner, Custom) for transform in stateful):
            raise FormulaError(
                f"{name} uses a stateful transform of your own, which cannot learn on several "
                "workers. Compute it as a column, or pass a function that yields the chunks."
            )


def _first_schema(sample: Chunked, task: _Task) -> Schema:
    """Of the first chunk that has a usable row."""
    found = sample.source.first(partial(_schema_of, sample.reader, task), sample.reader.columns)
    if found is not None:
        return found
    tallied = _read(sample, task, "Looking for complete rows")
    raise no_rows_error(tallied.fingerprint.rows, (tallied.losses.most, tallied.losses.column))


def _first_probes(reader: ChunkReader, frame: Frame) -> Probes | None:
    probes: Probes | None = reader.apply(partial(_take_probes, reader.specs), frame).result
    return probes


def _take_probes(specs: Mapping[str, VariableSpec], model_frame: ModelFrame) -> Probes | None:
    model_frame.add_learnt(specs)
    probes = take_probes(specs, model_frame) if model_frame.size else None
    require_own_rows(model_frame)
    return probes


def _schema_of(reader: ChunkReader, task: _Task, frame: Frame) -> Schema | None:
    found: _Found | None = reader.apply(partial(_examine, task), frame).result
    return None if found is None else found.schema


def _learn_from_chunks(sample: Chunked, task: _Task) -> Schema:
    while stateful := schema.unlearnt_transforms(task.specs):
        names = listing(dict.fromkeys(transform.function for transform in stateful), 3, quote=False)
        tallied = _read(sample, task._replace(stateful=stateful), f"Learning {names}")
        found: _Found = tallied.result
        try:
            for transform, summary in zip(stateful, found.summaries):
                schema.learn_transform(transform, summary)
        except (DataError, FormulaError) as error:
            raise naming_lost_rows(error, tallied.losses) from error.__cause__
    return found.schema


def _examine(task: _Task, model_frame: ModelFrame) -> _Found | None:
    if not unlearnt_transforms(task.specs):
        model_frame.add_learnt(task.specs)
    if not model_frame.size:
        return None
    schema = infer_schema(task.numeric, task.specs, model_frame)
    reduced = None
    if task.design is not None and all(
        set(task.design.levels(name)).issuperset(as_known(shape.present, task.design.levels(name)))
        for name, shape in schema.shapes.items()
        if isinstance(shape, Labelled)
    ):
        rows = encode(task.design, task.design.variables, model_frame)
        reduced = task.reducer(task.design, rows), take_means(task.design, rows)
    return _Found(
        schema,
        [summarise_transform(transform, model_frame) for transform in task.stateful],
        reduced,
    )


def _merge(one: _Found, other: _Found) -> _Found:
    reduced = None
    if one.reduced is not None and other.reduced is not None:
        reduced = one.reduced[0].merge(other.reduced[0]), one.reduced[1].merge(other.reduced[1])
    summaries = [
        b if a is None else a if b is None else a.merge(b)
        for a, b in zip(one.summaries, other.summaries)
    ]
    return _Found(one.schema.merge(other.schema), summaries, reduced)


def _declared(shape: Labelled) -> tuple[Any, ...] | None:
    listed = shape.coding and shape.coding.levels
    return tuple(matched(listed, shape.present)) if listed else shape.declared


def _with_declared_levels(schema: Schema) -> Schema:
    """The schema, on the guess that every declared level will turn up."""
    shapes = {
        name: shape._replace(present=list(_declared(shape) or shape.present))
        if isinstance(shape, Labelled)
        else shape
        for name, shape in schema.shapes.items()
    }
    return replace(schema, shapes=shapes)


def _same_levels(one: Design, other: Design) -> bool:
    return all(one.levels(name) == other.levels(name) for name in one.variables)


# Matching the caller's vectors to the data's rows.
#
# One that comes from a first fit lacks the rows that it dropped. That is no fault if this fit drops
# them too.


def align_vectors(fit_options: FitOptions, bound: Bound, frame: Frame) -> FitOptions:
    """The options with their vectors as private arrays in the frame's order."""
    row_options = fit_options.row_options
    given = row_options.vectors | (
        {} if fit_options.sigma is None else {"sigma": fit_options.sigma}
    )
    if not (given or bound.incomplete):
        return fit_options
    vectors, failures = {}, {}
    for name, vector in given.items():
        try:
            vectors[name] = _reader(name)(vector, frame)
        except DataError as error:
            failures[name] = error
    if failures or bound.incomplete:
        known: dict[str, Any] = {name: vectors.get(name) for name in row_options.vectors}
        specs, groupings = (
            _without(part, bound.incomplete) for part in (bound.specs, bound.groupings)
        )
        used = build_model_frame(specs, frame, row_options._replace(**known), groupings).used_rows
        for lacking, failure in bound.incomplete.values():
            if used is None or lacking[used].any():
                raise failure
        for name, failure in failures.items():
            vectors[name] = _from_used_rows(name, given[name], frame, used, failure)
    sigma = vectors.pop("sigma", None)
    return fit_options._replace(row_options=row_options._replace(**vectors), sigma=sigma)


def _reader(name: str) -> Callable[[Any, Frame], Any]:
    return _read_sigma if name == "sigma" else lambda vector, frame: frame.align(vector, name)


def _without(specs: Specs, columns: Mapping[str, Any]) -> Specs:
    return {n: spec for n, spec in specs.items() if columns.keys().isdisjoint(spec.all_columns())}


def _from_used_rows(
    name: str, vector: Any, frame: Frame, used: Array | None, failure: DataError
) -> Any:
    """With missing values in the other rows."""
    if used is None:
        raise failure
    try:
        aligned = _reader(name)(vector, frame_of([], [], frame.index[used]))
    except DataError:
        raise failure from None
    if name == "sigma" and aligned.ndim == 2:
        full = np.full((frame.size, frame.size), np.nan)
        full[np.ix_(used, used)] = aligned
        return full
    return as_array(pd.DataFrame(aligned, used).reindex(range(frame.size)).squeeze(axis=1))


def _read_sigma(sigma: Any, frame: Frame) -> Array:
    if isinstance(sigma, str):
        require_column(frame, sigma, "sigma")
        sigma = frame.column(sigma).values
    if isinstance(sigma, pd.DataFrame):
        sigma = frame.align(sigma.T, "sigma").T[
            frame.align(pd.Series(range(len(sigma)), sigma.index), "sigma")
        ]
    try:
        values = np.asarray(
            frame.align(sigma.toarray() if hasattr(sigma, "toarray") else sigma, "sigma"),
            dtype=float,
        )
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, DataError) else DataError("sigma must hold numbers.")
        ) from None
    if values.shape not in ((frame.size,), (frame.size,) * 2):
        raise DataError(
            f"sigma has shape {values.shape}. Give a {frame.size} × {frame.size} matrix, or its "
            "diagonal as a vector."
        )
    return values
