"""The steps that fitting a frame and fitting chunks share."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

from betahat.arrays import Array
from betahat.data.frame import Frame
from betahat.design.coding import Outline, require_room
from betahat.design.model_frame import require_column
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import BetahatError, FormulaError, caller, warn
from betahat.estimate.sample import Chunked, FitOptions, InMemory
from betahat.formula.binding import Binder
from betahat.formula.evaluate import evaluate
from betahat.formula.expression import analyse
from betahat.formula.parse import Formula, parse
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
    """

    formula: Formula
    specs: dict[str, VariableSpec]
    groupings: dict[str, VariableSpec]
    frame: Frame
    used: dict[str, Any]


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


class CallerScope(Mapping[str, Any]):
    """The variables where betahat was called, behind any that are given.

    The caller's frame is only read if the formula names something that is not a column.
    """

    def __init__(self, first: Mapping[str, Any] | None = None) -> None:
        self._first, self._frame = first or {}, caller()[0]

    def _spaces(self) -> tuple[Mapping[str, Any], ...]:
        return self._first, self._frame.f_locals, self._frame.f_globals

    def __getitem__(self, name: str) -> Any:
        for space in self._spaces():
            if name in space:
                return space[name]
        raise KeyError(name)

    def __iter__(self) -> Any:
        return iter({name for space in self._spaces() for name in space})

    def __len__(self) -> int:
        return sum(1 for _ in self)


def bind(job: Job, frame: Frame, first_chunk: Callable[[], Frame] | None = None) -> Bound:
    """For chunks ``frame`` has the names alone, and ``first_chunk`` gives some rows."""
    fit_options = job.fit_options
    formula = _parse(job, frame, first_chunk)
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
    binder = Binder(formula, frame, job.scope, fit_options.trusted, first_chunk is not None)
    specs = binder.bind_all(formula.expressions, formula.removed)
    if any(spec.stateful for spec in specs.values()):
        outlines = {n: Outline(n, spec.least_width, None, None) for n, spec in specs.items()}
        require_room(formula.terms, outlines)
    if fit_options.all_factors:
        for name in {name for term in formula.terms for name in term}:
            if formula.expressions[name].bare is not None:
                specs[name] = replace(specs[name], as_factor=True)
    groupings = {}
    if formula.groupings or job.group_by:
        columns = {column: analyse(f"Q({column!r})") for column in job.group_by}
        bound = binder.bind_all(formula.groupings | columns, {})
        groupings = {name: replace(spec, as_factor=True) for name, spec in bound.items()}
    for caution in formula.cautions:
        warn(caution)
    return Bound(formula, specs, groupings, binder.frame, binder.used)


def _parse(job: Job, frame: Frame, first_chunk: Callable[[], Frame] | None) -> Formula:
    """A bar between booleans means "or", and ``Error`` may be the caller's own function."""
    own_error = "Error" in str(job.formula) and job.fit_options.trusted and "Error" in job.scope
    literal: tuple[str, ...] = ("Error",) if own_error else ()
    formula = parse(job.formula, frame.names, literal)
    if not formula.bar_operands:
        return formula
    rows = frame if first_chunk is None else first_chunk()
    binder = Binder(formula, rows, job.scope, job.fit_options.trusted, first_chunk is not None)
    if not all(_is_boolean(source, binder) for source in formula.bar_operands):
        return formula
    left, right = formula.bar_operands[:2]
    warn(
        f"Between booleans a bar means 'or'. Write I({left} | {right}) for that, or "
        f"{left} | C({right}) to absorb {right} as a factor."
    )
    return parse(job.formula, frame.names, (*literal, "|"))


def _is_boolean(source: str, binder: Binder) -> bool:
    try:
        expression = analyse(source)
        (spec,) = binder.bind_all({source: expression}, {}).values()
        if spec.as_factor or spec.stateful:
            return isinstance(expression.tree, ast.Compare)
        return evaluate(spec, binder.frame).kind == "boolean"
    except BetahatError:
        return False
