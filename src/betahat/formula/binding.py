"""Settles what each name of a formula means: a column, the caller's object, or a built-in."""

import ast
import builtins
import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from betahat.data import foreign, hints
from betahat.data.columns import read_labels
from betahat.data.frame import Frame
from betahat.errors import FormulaError, suggestion
from betahat.formula import functions, safety, transforms
from betahat.formula.custom import Custom, transform_class
from betahat.formula.evaluate import attempt, explained
from betahat.formula.expression import (
    FACTOR_FUNCTIONS,
    Expression,
    analyse_node,
    called_name,
    value_name,
)
from betahat.formula.parse import Formula
from betahat.formula.variable_spec import StatefulTransform, VariableSpec, transform_name

_UNDEFINED = object()


class Binder:
    """Makes specs. The caller's vectors join ``frame`` as columns; ``used`` keeps the rest."""

    def __init__(
        self, formula: Formula, frame: Frame, scope: Mapping[str, Any], trusted: bool, chunked: bool
    ) -> None:
        self.formula, self.frame, self.trusted, self.chunked = formula, frame, trusted, chunked
        self.scope = scope if trusted else {}
        self.used: dict[str, Any] = {}
        self._variable = ""

    def bind_all(
        self, expressions: Mapping[str, Expression], removed: Mapping[str, Expression]
    ) -> dict[str, VariableSpec]:
        # Every expression is vetted before any is evaluated.
        for name, expression in {**expressions, **removed}.items():
            self._variable = name
            if expression.bare is None or expression.bare not in self.frame:
                self._vet(expression)
        specs = {}
        for name, expression in expressions.items():
            self._variable = name
            if expression.bare is not None and expression.bare in self.frame:
                spec = VariableSpec(self._variable, expression.source, (expression.bare,))
            else:
                spec = self._bind_variable(expression)
            specs[self._variable] = spec
        return specs

    def _vet(self, expression: Expression) -> None:
        if not self.trusted and expression.bare is None:
            try:
                safety.require_safe(expression)
            except FormulaError as error:
                raise FormulaError(f"{error}{self.formula.point_at(self._variable)}") from None
        for name in expression.functions:
            known = name in functions.BUILT_IN or name == "Q" or hasattr(builtins, name)
            if not known and name not in self.scope:
                hint = suggestion(name, functions.BUILT_IN)
                where = self.formula.point_at(self._variable, name)
                raise FormulaError(f"There is no function {name!r}. {hint}{where}")
        for name in expression.names:
            if name not in self.frame and not self._can_stand_for(name, expression):
                raise self._unknown(name, expression)

    def _can_stand_for(self, name: str, expression: Expression) -> bool:
        if name in self.scope:
            return expression.bare is None or _is_vector(self.scope[name])
        # Names such as float may be arguments of a call, but id and type are misspelt columns.
        takes_objects = expression.attributes or set(expression.functions) - set(functions.BUILT_IN)
        known = name in functions.BUILT_IN or hasattr(builtins, name)
        return self.trusted and known and bool(takes_objects or name in expression.options)

    def _unknown(self, name: str, expression: Expression) -> FormulaError:
        for node in ast.walk(expression.tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node).startswith(f"{name}."):
                if any("." in column for column in self.frame.names):
                    name = ast.unparse(node)
                break
        hint = hints.missing_name(name, self.frame.names)
        if not self.trusted:
            hint += " An untrusted formula cannot use your variables."
        where = self.formula.point_at(self._variable, name)
        return FormulaError(f"There is no column {name!r}. {hint}{where}")

    def _bind_variable(self, expression: Expression) -> VariableSpec:
        if "Q" in expression.functions:
            expression = analyse_node(_Quoted(self.scope).visit(copy.deepcopy(expression.tree)))
        node: Any = expression.tree
        name = called_name(node)
        if name not in FACTOR_FUNCTIONS or self._own_function(name) is not _UNDEFINED:
            return self._bind(expression)
        if not node.args:
            raise FormulaError(f"{name}() needs a column.{self.formula.point_at(self._variable)}")
        box = self._constant(
            ast.Call(node.func, [ast.Constant(None), *node.args[1:]], node.keywords)
        )
        levels = None
        if box.levels is not None:
            with explained(self._variable):
                levels = tuple(box.levels)
            distinct = read_labels(np.fromiter(levels, object), self._variable).levels or ()
            if len(distinct) < len(levels):
                raise FormulaError(f"levels= of {self._variable} has repeated or missing values.")
            levels = distinct
        spec = self._bind(analyse_node(node.args[0]))
        return replace(spec, as_factor=True, contrast=box.contrast, levels=levels)

    def _bind(self, expression: Expression, per_row: bool = True) -> VariableSpec:
        stateful: list[StatefulTransform] = []
        if any(map(self._transform, expression.functions)):
            expression = analyse_node(
                _Transforms(self, stateful).visit(copy.deepcopy(expression.tree))
            )
        own = {name: self._own_function(name) for name in expression.functions}
        callables = {name: value for name, value in own.items() if value is not _UNDEFINED}
        self.used |= callables
        spec = VariableSpec(
            self._variable, expression.source, (), {}, callables, tuple(stateful), self.trusted
        )
        values = {}
        for name in expression.names:
            if name in self.frame or name not in self.scope:
                continue
            value = self.scope[name]
            if per_row and name not in expression.options and self._is_column(value, spec):
                self._add_column(name, value)
            else:
                values[name] = self.used[name] = _frozen(value)
        columns = tuple(name for name in expression.names if name in self.frame)
        return replace(spec, columns=columns, values=values)

    def _is_column(self, value: Any, spec: VariableSpec) -> bool:
        if not _is_vector(value) or spec.pointwise:
            return _is_vector(value)
        lookup = isinstance(value, pd.DataFrame | list | tuple) or self.chunked
        return not lookup and len(value) == self.frame.size

    def _add_column(self, name: str, value: Any) -> None:
        if self.chunked:
            raise FormulaError(
                f"Your variable {name!r} has a value per row, which chunked data cannot be "
                "matched to. Make it a column of the data."
            )
        self.frame = self.frame.with_columns(
            {name: self.frame.align(value, f"Your variable {name!r}")}
        )

    def _own_function(self, name: str | None) -> Any:
        """The caller's object of this name, unless the built-in one should serve."""
        value = self.scope.get(name or "", _UNDEFINED)
        if name not in functions.BUILT_IN or value is _UNDEFINED:
            return value
        rivals = (
            functions.BUILT_IN[name],
            *(vars(m).get(name) for m in (patsy.builtins, math, np)),
        )
        same = any(value is rival for rival in rivals)
        return value if callable(value) and not same else _UNDEFINED

    def _transform(self, name: str | None) -> Any:
        own = self._own_function(name)
        return transforms.BUILT_IN.get(name or "") if own is _UNDEFINED else transform_class(own)

    def stateful_transform(self, call: ast.Call) -> StatefulTransform | None:
        name = called_name(call)
        kind = self._transform(name)
        if name is None or kind is None:
            return None
        built_in = kind is transforms.BUILT_IN.get(name)
        count = kind.data_count(len(call.args), [k.arg for k in call.keywords]) if built_in else 1
        while not built_in and count < len(call.args) and self._reads_columns(call.args[count]):
            count += 1
        if not call.args:
            raise FormulaError(f"{name}() needs a column.{self.formula.point_at(self._variable)}")
        arguments = [self._constant(argument) for argument in call.args[count:]]
        keywords = {str(keyword.arg): self._constant(keyword.value) for keyword in call.keywords}
        with explained(self._variable):
            learner = (
                kind(*arguments, **keywords)
                if built_in
                else Custom(kind, tuple(arguments), keywords)
            )
        if not built_in:
            self.used[name] = self.scope[name]
        data = tuple(self._bind(analyse_node(argument)) for argument in call.args[:count])
        return StatefulTransform(name, data, learner)

    def _reads_columns(self, node: ast.expr) -> bool:
        return any(name in self.frame for name in analyse_node(node).names)

    def _constant(self, node: ast.expr) -> Any:
        """The value of an option, such as knots or a contrast."""
        spec = self._bind(analyse_node(node), per_row=False)
        if spec.stateful or (spec.columns and self.chunked):
            raise FormulaError(
                f"The option {ast.unparse(node)} of {self._variable} would differ from one set of "
                "rows to another. Compute it first, and use its value."
            )
        with explained(self._variable):
            return attempt(spec, self.frame, {})


class _Transforms(ast.NodeTransformer):
    """Replaces each outermost call of a transform by the name of its transform."""

    def __init__(self, binder: Binder, stateful: list[StatefulTransform]) -> None:
        self.binder, self.stateful = binder, stateful

    def visit_Call(self, node: ast.Call) -> ast.AST:
        transform = self.binder.stateful_transform(node)
        if transform is None:
            return self.generic_visit(node)
        self.stateful.append(transform)
        return ast.Call(ast.Name("Q"), [ast.Constant(transform_name(len(self.stateful) - 1))], [])


class _Quoted(ast.NodeTransformer):
    """Replaces ``Q(variable)`` by ``Q`` of the name that the variable holds."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self.scope = scope

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) != "Q":
            return self.generic_visit(node)
        name = value_name(node.args[0]) if len(node.args) == 1 else None
        if name is None or name not in self.scope:
            raise FormulaError("Q() takes a column's name, as text or in a variable.")
        return ast.Call(node.func, [ast.Constant(str(self.scope[name]))], [])


def _is_vector(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    pandas_types = pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray
    arrow_like = foreign.library_of(value) in ("polars", "pyarrow") and hasattr(value, "__len__")
    return isinstance(value, list | tuple | range | pandas_types) or arrow_like


def _frozen(value: Any) -> Any:
    """A copy of a container, so that the fit does not follow later changes."""
    if isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame):
        return value.copy()
    return value
