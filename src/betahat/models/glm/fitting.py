"""From a formula and data to a generalised linear model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from betahat.analysis.coefficients import warn_of_aliasing
from betahat.errors import DataError, FormulaError, ModelError, listing, plural, warn
from betahat.inputs.data.sources import open_source
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.parse import Formula
from betahat.inputs.reading import Job, read_data
from betahat.inputs.sample import FitOptions, InMemory
from betahat.models.glm.families import Family
from betahat.models.glm.model import GlmModel
from betahat.models.glm.response import (
    Census,
    read_response,
    require_response_apart,
    require_two_outcomes,
    take_census,
    through,
    uncentered,
)
from betahat.models.glm.scoring import Scoring
from betahat.models.glm.search import Steps, maximise, no_convergence
from betahat.models.glm.theta import final_fields


def fit_glm(
    formula: str,
    data: Any,
    options: FitOptions,
    scope: Mapping[str, Any],
    family: Family,
    firth: bool,
) -> GlmModel:
    if firth and not (family.name in ("binomial", "poisson") and family.limits):
        raise ModelError(
            "firth=True is for the binomial and Poisson families, with a link such as the logit or "
            "the log, under which estimates can be infinite."
        )
    if (source := open_source(data)) is not None:
        source.require_another_pass("for each step of the fit")
    accepts = ["absorbed"] + ["responses", "factor response"] * (family.law.support == "proportion")
    job = Job(formula, options, scope, accepts)
    inputs = read_data(job, data, partial(_reducer, family, firth))
    design, sample, absorbed = inputs.design, inputs.sample, inputs.formula.absorbed
    require_two_outcomes(design)
    response, failures = (*design.responses, None)[:2]
    assert response is not None
    design = uncentered(design)
    census, notes = inputs.reduction.census, list[str]()
    if census is None:
        raise DataError("No row has any trials, so there is nothing to fit.")
    ready = through(sample, partial(read_response, family, response, failures))
    steps: Steps = Scoring(design, ready, family, census.totals.nobs)
    if absorbed:
        from betahat.core.absorbing.effects import without_intercept  # these load scipy.sparse
        from betahat.models.glm.absorbing import Absorbing, without_empty_groups

        design, before = without_intercept(design), census.totals.nobs
        ready, levels, lost = without_empty_groups(design, ready, absorbed)
        if lost:
            census = ready.fold(design, partial(take_census, family, design, None), Census.merge)
            rows = plural(before - census.totals.nobs, "observation")
            notes.append(f"Dropped, as all their counts are zero: {lost}, with {rows}.")
            warn(notes[-1])
        steps = Absorbing(design, ready, family, census.totals.nobs, levels)
    steps, space, step, count = maximise(steps, census.mean, firth)
    model = GlmModel(
        design,
        totals=census.totals._replace(n_dropped=inputs.n_dropped),
        occupied=census.occupied,
        sample=ready if isinstance(ready, InMemory) else sample,
        notes=tuple(notes),
        stored_reference_values=inputs.reference_values,
        firth=firth,
        failures=failures,
        **final_fields(steps, space, step, count, census.sums, None),
    )
    free = design.width if space.directions is None else space.directions.shape[1]
    if model.solution.rank != free:  # some rows' weights have vanished
        raise no_convergence(family)
    warn_of_aliasing(model)
    if reason := model.undefined_reason():
        warn(reason)
    return model.completed()


@dataclass
class _Read:
    """None if no row has a trial."""

    census: Census | None

    def merge(self, other: "_Read") -> "_Read":
        if self.census is None or other.census is None:
            return _Read(self.census or other.census)
        return _Read(self.census.merge(other.census))


def _reducer(family: Family, firth: bool, formula: Formula) -> "partial[_Read]":
    if len(formula.responses) > (2 if "cbind" in formula.text.partition("~")[0] else 1):
        raise FormulaError(
            f"The formula has several responses: {listing(formula.responses)}. For counts of "
            "successes and failures write cbind(successes, failures)."
        )
    require_response_apart(formula)
    if formula.absorbed and (firth or family.law.support != "count" or family.link != "log"):
        raise ModelError(
            "Factors can be absorbed only in a model of counts with the log link, and without "
            "firth=True. Write them as terms, with C()."
        )
    return partial(_read, family)


def _read(family: Family, design: Design, rows: Rows) -> _Read:
    response, failures = design.responses[0], (*design.responses, None)[1]
    if any(len(design.levels(name)) > 2 for name in design.responses):
        require_two_outcomes(design)
    ready = read_response(family, response, failures, rows)
    return _Read(None if ready is None else take_census(family, design, failures, ready))
