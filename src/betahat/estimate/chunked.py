"""Reducing data that come in chunks, in as few passes as the formula allows.

Transforms take a pass for each depth of nesting. Levels are guessed from the first chunk and
checked as the rows are reduced; only a wrong guess costs a further pass.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.data.frame import Frame, frame_of
from betahat.data.sources import Source
from betahat.design import survey as surveys
from betahat.design.rows import encode
from betahat.design.screen import Screened, no_rows_error
from betahat.design.spec import Design
from betahat.design.survey import Labelled, Survey
from betahat.design.typical import Means, take_means, typical_values
from betahat.errors import BetahatError, DataError, FormulaError
from betahat.estimate.prepare import NamedSolver, Reduced, bind
from betahat.estimate.reduction import Reduction, reduce_rows
from betahat.estimate.sample import Chunked, ChunkReader, Request
from betahat.formula.custom import Custom
from betahat.formula.recipe import Recipe, Step
from betahat.solvers.protocol import Solver


class _Task(NamedTuple):
    """What a pass does with each chunk: it surveys it, and may summarise steps or reduce it."""

    numeric: tuple[str, ...]
    recipes: Mapping[str, Recipe]
    steps: list[Step]
    design: Design | None = None
    solver: Solver | None = None


class _Found(NamedTuple):
    survey: Survey
    summaries: list[Any]
    reduced: tuple[Reduction, Means] | None


def reduce_chunks(
    source: Source,
    text: str,
    request: Request,
    scope: Mapping[str, Any],
    several: bool,
    solver: NamedSolver,
) -> Reduced:
    with source.session():
        _require_names(request)
        names = source.names()
        heading = frame_of(names, [np.empty(0)] * len(names), pd.RangeIndex(0))
        formula, recipes, binder = bind(text, heading, request, scope, several, chunked=True)
        sample = Chunked(request, binder.used, source, ChunkReader(recipes, request.choice))
        task = _Task((*formula.responses, *formula.offsets), recipes, [], solver=solver[1])
        survey = _first_survey(sample, task)
        numeric = [name for name, shape in survey.shapes.items() if not isinstance(shape, Labelled)]
        sample.reader = replace(
            sample.reader, kinds=survey.kinds, checksums=len(numeric) < len(recipes)
        )
        _require_passes(source, recipes, survey)
        if surveys.unlearnt_steps(recipes):
            survey = _learn(sample, task).merge(_first_survey(sample, task))
        design = None
        with suppress(BetahatError):  # the first chunk may show a single level
            design = surveys.build_design(formula, recipes, _with_declared_levels(survey))
        tallied = sample.read(partial(_examine, task._replace(design=design)), _merge)
        survey = survey.merge(tallied.result.survey)
        guess, design = design, surveys.build_design(formula, recipes, survey)
        if guess is None or tallied.result.reduced is None or not _same_levels(guess, design):
            tallied = sample.read(partial(_examine, task._replace(design=design)), _merge)
    surveys.warn_of_labels(survey)
    reduction, means = tallied.result.reduced
    reduction.totals = reduction.totals._replace(n_dropped=tallied.n_dropped)
    return Reduced(design, reduction, sample, solver, typical_values(design, means))


def _require_names(request: Request) -> None:
    for option, name in zip(request.choice[:3], request.choice._fields):
        if option is not None and not isinstance(option, str):
            raise DataError(f"With chunked data, {name} must be the name of a column.")
    if request.sigma is not None:
        raise DataError("gls needs every row in memory. For unequal variances use weights=.")


def _require_passes(source: Source, recipes: Mapping[str, Recipe], survey: Survey) -> None:
    """Refuse what the source cannot do, before it is read."""
    for name, recipe in recipes.items():
        shape = survey.shapes.get(name)
        if recipe.steps or (isinstance(shape, Labelled) and _declared(shape) is None):
            source.require_another_pass(
                f"to learn {'' if recipe.steps else 'the levels of '}{name}"
            )
        steps = (step for part in recipe.walk() for step in part.steps)
        if source.parallel and any(isinstance(step.learner, Custom) for step in steps):
            raise FormulaError(
                f"{name} uses a stateful transform of your own, which cannot learn on several "
                "workers. Compute it as a column, or pass a function that yields the chunks."
            )


def _first_survey(sample: Chunked, task: _Task) -> Survey:
    """Of the first chunk that has a usable row."""
    found = sample.source.first(partial(_probe, sample.reader, task), sample.reader.columns)
    if found is not None:
        return found
    tallied = sample.read(partial(_examine, task), _merge)
    emptiest = max(((count, name) for name, count in tallied.gaps.items()), default=(0, ""))
    raise no_rows_error(tallied.fingerprint.rows, emptiest)


def _probe(reader: ChunkReader, task: _Task, frame: Frame) -> Survey | None:
    found: _Found | None = reader.apply(partial(_examine, task), frame).result
    return None if found is None else found.survey


def _learn(sample: Chunked, task: _Task) -> Survey:
    while steps := surveys.unlearnt_steps(task.recipes):
        found: _Found = sample.read(partial(_examine, task._replace(steps=steps)), _merge).result
        for step, summary in zip(steps, found.summaries):
            surveys.learn_step(step, summary)
    return found.survey


def _examine(task: _Task, screened: Screened) -> _Found:
    if not surveys.unlearnt_steps(task.recipes):
        screened.add_learnt(task.recipes)
    survey = surveys.take_survey(task.numeric, task.recipes, screened)
    reduced = None
    if task.design is not None and all(
        set(shape.present) <= set(task.design.levels(name))
        for name, shape in survey.shapes.items()
        if isinstance(shape, Labelled)
    ):
        rows = encode(task.design, task.design.variables, screened)
        reduction = reduce_rows(task.design, rows, task.solver, 0).as_part()
        reduced = reduction, take_means(task.design, rows)
    return _Found(survey, [surveys.summarise_step(step, screened) for step in task.steps], reduced)


def _merge(one: _Found, other: _Found) -> _Found:
    reduced = None
    if one.reduced is not None and other.reduced is not None:
        reduced = one.reduced[0].merge(other.reduced[0]), one.reduced[1].merge(other.reduced[1])
    summaries = [a.merge(b) for a, b in zip(one.summaries, other.summaries)]
    return _Found(one.survey.merge(other.survey), summaries, reduced)


def _declared(shape: Labelled) -> tuple[Any, ...] | None:
    return (shape.coding and shape.coding.levels) or shape.declared


def _with_declared_levels(survey: Survey) -> Survey:
    """The survey, on the guess that every declared level will turn up."""
    shapes = {
        name: shape._replace(present=list(_declared(shape) or shape.present))
        if isinstance(shape, Labelled)
        else shape
        for name, shape in survey.shapes.items()
    }
    return replace(survey, shapes=shapes)


def _same_levels(one: Design, other: Design) -> bool:
    return all(one.levels(name) == other.levels(name) for name in one.variables)
