"""The steps that fitting a frame and fitting chunks share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from betahat.arrays import Array
from betahat.data.frame import Frame
from betahat.design.coding import Outline, require_room
from betahat.design.screen import require_column
from betahat.design.spec import Design
from betahat.errors import FormulaError, caller, listing, warn
from betahat.estimate.reduction import Reduction
from betahat.estimate.sample import Chunked, InMemory, Request
from betahat.formula.binding import Binder
from betahat.formula.parse import Formula, parse
from betahat.formula.recipe import Recipe
from betahat.solvers.protocol import Solver

NamedSolver = tuple[str, Solver | None]


class Reduced(NamedTuple):
    design: Design
    reduction: Reduction
    sample: InMemory | Chunked
    solver: NamedSolver
    typical: dict[str, Array] | None = None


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


def bind(
    text: str,
    frame: Frame,
    request: Request,
    scope: Mapping[str, Any],
    several: bool,
    chunked: bool,
) -> tuple[Formula, dict[str, Recipe], Binder]:
    formula = parse(text, frame.names)
    if len(formula.responses) > 1 and not several:
        raise FormulaError(
            f"The formula has several responses ({listing(formula.responses)}). Use bh.ols_many to "
            "fit each, or I(y + z) for their sum."
        )
    for option, name in zip(request.choice[:3], request.choice._fields):
        if isinstance(option, str):
            require_column(frame, option, name)
    binder = Binder(formula, frame, scope, request.trusted, chunked)
    recipes = binder.bind_all()
    if any(recipe.steps for recipe in recipes.values()):
        outlines = {n: Outline(n, recipe.least_width, None, None) for n, recipe in recipes.items()}
        require_room(formula.terms, outlines)
    if request.all_factors:
        for name in {name for term in formula.terms for name in term}:
            if formula.expressions[name].bare is not None:
                recipes[name] = replace(recipes[name], as_factor=True)
    for caution in formula.cautions:
        warn(caution)
    return formula, recipes, binder
