"""Solvers by name: the built-in ones, those registered, and those of entry points."""

from typing import Any

from betahat.errors import BetahatError, suggestion
from betahat.solvers.cholesky import Cholesky
from betahat.solvers.doolittle import Doolittle
from betahat.solvers.householder import Householder
from betahat.solvers.protocol import Solver
from betahat.solvers.svd import SingularValues
from betahat.solvers.sweep import Sweep

ENTRY_POINT_GROUP = "betahat.solvers"

_BUILT_IN: dict[str, Solver | None] = {
    "auto": None,
    "qr": Householder(),
    "cholesky": Cholesky(),
    "svd": SingularValues(),
    "sweep": Sweep(),
    "doolittle": Doolittle(),
}
_registered: dict[str, Solver] = {}


def register_solver(name: str, solver: Solver | type[Solver]) -> None:
    """Make a solver available as ``solver=name``.

    A package can do the same with an entry point in the group ``betahat.solvers``.

    Parameters
    ----------
    name : str
        Any name but that of a built-in solver. Registering it again replaces the solver.
    solver : Solver
        An instance, or a class that takes no arguments.
    """
    if not isinstance(name, str) or name in _BUILT_IN:
        raise BetahatError(f"{name!r} cannot name a solver: use text that no built-in one has.")
    _registered[name] = _instance(solver)


def find_solver(choice: Any) -> tuple[str, Solver | None]:
    """A solver with its name. ``auto`` is None, as it chooses among several."""
    if not isinstance(choice, str):
        solver = _instance(choice)
        return str(getattr(solver, "name", type(solver).__name__)), solver
    if choice in _BUILT_IN:
        return choice, _BUILT_IN[choice]
    if choice in _registered:
        return choice, _registered[choice]
    from importlib.metadata import entry_points  # slow to import

    points = entry_points(group=ENTRY_POINT_GROUP)
    if choice not in points.names:
        known = [*_BUILT_IN, *_registered, *points.names]
        raise BetahatError(f"There is no solver {choice!r}. {suggestion(choice, known)}")
    return choice, _instance(points[choice].load())


def _instance(solver: Any) -> Solver:
    if not callable(getattr(solver, "factorize", None)):
        raise BetahatError(f"{solver!r} is not a solver: it has no factorize(blocks) method.")
    instance: Solver = solver() if isinstance(solver, type) else solver
    return instance
