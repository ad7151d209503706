"""Reducing data that come in chunks, in as few passes as the formula allows.

Transforms take a pass for each depth of nesting. Levels are guessed from the first chunk and
checked as the rows are reduced; only a wrong guess costs a further pass.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.data.frame import Frame, frame_of
from betahat.data.sources import Source
from betahat.design import cautions
from betahat.design import schema as schemas
from betahat.design.model_frame import ModelFrame, no_rows_error
from betahat.design.probes import Probes, keep_probes, needs_probe, take_probes
from betahat.design.reference_values import Means, find_reference_values, take_means
from betahat.design.rows import Rows, encode
from betahat.design.schema import Labelled, Schema
from betahat.design.spec import Design
from betahat.errors import BetahatError, DataError, FormulaError, listing
from betahat.estimate.prepare import FitInputs, Job, ReducerFor, Summary, bind
from betahat.estimate.sample import Chunked, ChunkReader, FitOptions, Tallied, require_own_rows
from betahat.formula.custom import Custom
from betahat.formula.factors import matched
from betahat.formula.variable_spec import StatefulTransform, VariableSpec


class _Task(NamedTuple):
    """What a pass does with each chunk, beside inferring its schema.

    Attributes
    ----------
    numeric : tuple of str
        The variables that must be numbers.
    specs : dict of VariableSpec
    stateful : list of StatefulTransform
        Those to summarise.
    reducer : callable
    design : Design or None
        With one, the rows are reduced.
    """

    numeric: tuple[str, ...]
    specs: Mapping[str, VariableSpec]
    stateful: list[StatefulTransform]
    reducer: Callable[[Design, Rows], Any]
    design: Design | None = None


class _Found(NamedTuple):
    """What a pass finds in some chunks.

    Attributes
    ----------
    schema : Schema
    summaries : list
        One for each of the task's transforms; None if no row had its data.
    reduced : (object, Means) or None
        None without a design, or if a level turned up that it lacks.
    """

    schema: Schema
    summaries: list[Any]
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
        task = _Task((*formula.responses, *formula.offsets), specs, [], reducer_for(formula))
        schema = _first_schema(sample, task)
        numeric = [name for name, shape in schema.shapes.items() if not isinstance(shape, Labelled)]
        sample.reader = replace(
            sample.reader,
            kinds=schema.kinds,
            dtypes=schema.dtypes,
            checksums=len(numeric) < len(specs) or bool(groupings),
        )
        _require_passes(source, specs, schema)
        if schemas.unlearnt_transforms(specs):
            schema = _learn(sample, task).merge(_first_schema(sample, task))
        if any(map(needs_probe, specs.values())):
            keep_probes(
                specs, source.first(partial(_first_probes, sample.reader), reader.columns) or {}
            )
        design = None
        with suppress(BetahatError):  # the first chunk may show a single level
            design = schemas.build_design(formula, specs, _with_declared_levels(schema))
        tallied = _read(sample, task._replace(design=design), "Fitting")
        schema = schema.merge(tallied.result.schema)
        try:
            guess, design = design, schemas.build_design(formula, specs, schema)
        except (DataError, FormulaError) as error:
            raise cautions.naming_lost_rows(error, tallied.losses) from error.__cause__
        if guess is None or tallied.result.reduced is None or not _same_levels(guess, design):
            tallied = _read(sample, task._replace(design=design), "Fitting with all the levels")
    cautions.warn_of_lost_rows(tallied.losses)
    cautions.warn_of_labels(tallied.result.schema, bound.made_factors)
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


def _learn(sample: Chunked, task: _Task) -> Schema:
    while stateful := schemas.unlearnt_transforms(task.specs):
        names = listing(dict.fromkeys(transform.function for transform in stateful), 3, quote=False)
        tallied = _read(sample, task._replace(stateful=stateful), f"Learning {names}")
        found: _Found = tallied.result
        try:
            for transform, summary in zip(stateful, found.summaries):
                schemas.learn_transform(transform, summary)
        except (DataError, FormulaError) as error:
            raise cautions.naming_lost_rows(error, tallied.losses) from error.__cause__
    return found.schema


def _examine(task: _Task, model_frame: ModelFrame) -> _Found | None:
    if not schemas.unlearnt_transforms(task.specs):
        model_frame.add_learnt(task.specs)
    if not model_frame.size:
        return None
    schema = schemas.infer_schema(task.numeric, task.specs, model_frame)
    reduced = None
    if task.design is not None and all(
        set(shape.present) <= set(task.design.levels(name))
        for name, shape in schema.shapes.items()
        if isinstance(shape, Labelled)
    ):
        rows = encode(task.design, task.design.variables, model_frame)
        reduced = task.reducer(task.design, rows), take_means(task.design, rows)
    return _Found(
        schema,
        [schemas.summarise_transform(transform, model_frame) for transform in task.stateful],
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
