"""The caller's variables: which ones a formula sees, and what a fit keeps of them."""

import inspect
import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from betahat.errors import caller
from betahat.inputs.data.frame import library_of
from betahat.inputs.formula import functions
from betahat.inputs.formula.factors import PATSY
from betahat.lazy import lazy

UNDEFINED = object()
VECTORS = "<vectors>"  # the key under which a fit lists the caller's vectors among its columns
MEMBER = "<member>"  # marks one of many fits, whose variables were learnt from all rows


class CallerScope(Mapping[str, Any]):
    """The variables that Python would see where betahat was called, behind any that are given.

    The caller's frame is only read if the formula names something that is not a column.
    """

    def __init__(self, first: Mapping[str, Any] | None = None) -> None:
        self._first, self._frame = first or {}, caller()[0]

    @lazy
    def _spaces(self) -> tuple[Mapping[str, Any], ...]:
        local = (frame.f_locals for frame in _enclosing(self._frame))
        return self._first, *local, self._frame.f_globals

    def __getitem__(self, name: str) -> Any:
        for space in self._spaces:
            if name in space:
                return space[name]
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter({name for space in self._spaces for name in space})

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _enclosing(frame: FrameType) -> Iterator[FrameType]:
    """The frame, and those of the running functions that its code is written within.

    A comprehension, lambda or inner function holds only the outer variables that its code names,
    and a name within a formula's text is not among them.
    """
    yield frame
    inner, outer = frame.f_code, frame.f_back
    while outer is not None and inner.co_flags & inspect.CO_NESTED:
        around = outer.f_code
        is_function = around.co_flags & inspect.CO_OPTIMIZED  # a class's body encloses nothing
        if is_function and _is_written_within(inner, around):
            yield outer
            inner = around
        outer = outer.f_back


def _is_written_within(inner: Any, outer: Any) -> bool:
    nested = (code for code in outer.co_consts if inspect.iscode(code))
    return inner.co_filename == outer.co_filename and any(
        code is inner or _is_written_within(inner, code) for code in nested
    )


class UpdateScope(ChainMap[str, Any]):
    """For ``update``: what is newly written reads the present values, and the rest the old ones.

    For one of many fits, ``shared`` has by name the design's variables that stay as they are.
    """

    def __init__(
        self, present: Mapping[str, Any], earlier: Mapping[str, Any], carried: Collection[str]
    ) -> None:
        spaces: Any = present, earlier
        super().__init__(*spaces)
        self.carried = carried
        self.shared: Mapping[str, Any] | None = None

    def for_variable(self, variable: str) -> Mapping[str, Any]:
        if variable not in self.carried:
            return self
        present, earlier = self.maps
        start = _own_key(variable, "")
        kept = {key.removeprefix(start): earlier[key] for key in earlier if key.startswith(start)}
        return ChainMap(kept, earlier, present)


class Scope:
    """The caller's variables as each variable of a formula sees them; ``used`` has those read."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.variables = variables
        self.used: dict[str, Any] = {}
        self._variable = ""
        if isinstance(variables, UpdateScope) and VECTORS in variables:
            self.used[VECTORS] = list(variables[VECTORS])

    def turn_to(self, variable: str) -> Mapping[str, Any]:
        self._variable, variables = variable, self.variables
        return variables.for_variable(variable) if isinstance(variables, UpdateScope) else variables

    def keep(self, name: str, value: Any) -> Any:
        """After ``update`` two variables may know one name by different values."""
        self.used[name] = value
        if isinstance(self.variables, UpdateScope):
            self.used[_own_key(self._variable, name)] = value
        return value

    def keep_vector(self, name: str) -> None:
        self.used.setdefault(VECTORS, []).append(name)


def _own_key(variable: str, name: str) -> str:
    return f"<in {variable}> {name}"


def own_function(scope: Mapping[str, Any], name: str, is_called: bool = True) -> Any:
    """The caller's object of this name, or `UNDEFINED` if the built-in one should serve.

    It serves in place of its namesake in patsy, NumPy or ``math``, which either is the same or
    fails on a column. NumPy's ``mean`` is another matter, and so is the caller's own.
    """
    value = scope.get(name, UNDEFINED)
    if name not in functions.BUILT_IN or value is UNDEFINED:
        return value
    modules = () if name == "mean" else (patsy.builtins, math, np)
    if any(
        value is known
        for known in (functions.BUILT_IN[name], *(vars(m).get(name, UNDEFINED) for m in modules))
    ):
        return UNDEFINED
    return value if callable(value) or not (is_called or name in PATSY) else UNDEFINED


def is_vector(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    pandas_types = pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray
    arrow_like = library_of(value) in ("polars", "pyarrow") and hasattr(value, "__len__")
    return isinstance(value, list | tuple | range | pandas_types) or arrow_like


def frozen(value: Any) -> Any:
    """A copy of a container, so that the fit does not follow later changes."""
    if isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame):
        return value.copy()
    return value
