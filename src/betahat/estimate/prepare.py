"""The steps that fitting a frame and fitting chunks share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

from betahat.arrays import Array
from betahat.data.frame import Frame
from betahat.design.coding import Outline, require_room
from betahat.design.model_frame import require_column
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import DataError, FormulaError, warn
from betahat.estimate.sample import Chunked, FitOptions, InMemory
from betahat.formula import reading
from betahat.formula.binding import Binder
from betahat.formula.expression import analyse
from betahat.formula.parse import Formula
from betahat.formula.scope import CallerScope as CallerScope
from betahat.formula.spelling import spell
from betahat.formula.variable_spec import VariableSpec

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


class Job(NamedTuple):
    """What is to be read from the data.

    Attributes
    ----------
    formula : str
    fit_options : FitOptions
    scope : mapping
        The caller's variables.
    accepts : collection of str
        What the formula may hold beyond one response and its terms: several "responses",
        "absorbed" factors or error "strata".
    group_by : tuple of str
        Further columns to read as groupings.
    """

    formula: str
    fit_options: FitOptions
    scope: Mapping[str, Any]
    accepts: Collection[str] = ()
    group_by: tuple[str, ...] = ()


class Bound(NamedTuple):
    """A formula with every name settled.

    Attributes
    ----------
    formula : Formula
    specs, groupings : dict of VariableSpec
        Of the design's variables, and of those that only group the rows.
    frame : Frame
        The data, with any of the caller's vectors as further columns.
    used : dict
        The caller's other objects that the formula reads.
    made_factors : set of str
        The bare columns that only `FitOptions.all_factors` makes factors.
    incomplete : dict
        As in `Binder`.
    """

    formula: Formula
    specs: dict[str, VariableSpec]
    groupings: dict[str, VariableSpec]
    frame: Frame
    used: dict[str, Any]
    made_factors: set[str]
    incomplete: dict[str, tuple[Array, DataError]]


@dataclass(eq=False)
class FitInputs(Generic[Summary]):
    """What reading the data leaves.

    Attributes
    ----------
    formula : Formula
    design : Design
    reduction : object
        The reducer's summary of all the rows.
    sample : InMemory or Chunked
    n_dropped : int
        The rows left out for missing values.
    reference_values : dict of ndarray, or None
        As in `Model`; only chunks need them taken in advance.
    """

    formula: Formula
    design: Design
    reduction: Summary
    sample: InMemory | Chunked
    n_dropped: int
    reference_values: dict[str, Array] | None = None


def bind(job: Job, frame: Frame, first_chunk: Callable[[], Frame] | None = None) -> Bound:
    """For chunks ``frame`` has the names alone, and ``first_chunk`` gives some rows."""
    try:
        return _bind(job, frame, first_chunk and cache(first_chunk))
    except FormulaError as error:
        advised = reading.with_advice_on_backticks(error, job.formula, frame.names)
        raise advised from error.__cause__


def _bind(job: Job, frame: Frame, first_chunk: Callable[[], Frame] | None) -> Bound:
    fit_options = job.fit_options
    scope = job.scope if fit_options.trusted else {}

    def binder_of(formula: Formula) -> Binder:
        return Binder(formula, frame, scope, fit_options.trusted, first_chunk)

    formula = reading.read_formula(job.formula, frame, scope, tuple(job.group_by), binder_of)
    may_be_matrix = "responses" in job.accepts and len(formula.responses) == 1 and not first_chunk
    if may_be_matrix and (split := reading.split_matrix(formula, binder_of(formula))):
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
    binder = binder_of(formula)
    specs = binder.bind_all(formula.expressions, formula.removed)
    if any(spec.stateful for spec in specs.values()):
        outlines = {n: Outline(n, spec.least_width, None, None) for n, spec in specs.items()}
        require_room(formula.terms, outlines)
    made_factors = set()
    if fit_options.all_factors:
        for name in {name for term in formula.terms for name in term}:
            if formula.expressions[name].bare is not None:
                specs[name] = replace(specs[name], as_factor=True)
                made_factors.add(name)
    groupings = {}
    if formula.groupings or job.group_by:
        columns = {column: analyse(f"Q({column!r})") for column in job.group_by}
        bound = binder.bind_all(formula.groupings | columns, {})
        groupings = {name: replace(spec, as_factor=True) for name, spec in bound.items()}
        made_factors -= {*groupings, *map(spell, job.group_by)}
    for caution in (*formula.cautions, *reading.algebra_cautions(formula, frame.names)):
        warn(caution)
    return Bound(
        formula, specs, groupings, binder.frame, binder.used, made_factors, binder.incomplete
    )
