"""Where the numeric variables stand for means and slopes: at their means, or where ``at=`` says.

The names in ``at=`` and the variable of a slope are columns of the data, so that log(x) and
I(x**2) move together. A computed variable that shares no column with another may be named itself.
"""

import ast
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.core.estimate import Estimate
from betahat.core.functions import Functions
from betahat.errors import BetahatError, ModelError, listing, suggestion, warn
from betahat.inputs.data.columns import NUMERIC_KINDS, read_column
from betahat.inputs.data.levels import unify_rounding
from betahat.inputs.design import centering
from betahat.inputs.design.probes import change_of_meaning
from betahat.inputs.design.reference_values import (
    can_be_placed,
    derivative_at,
    moments_key,
    value_at,
)
from betahat.inputs.design.spec import Design, Subterm, Variable
from betahat.inputs.formula.expression import value_name
from betahat.inputs.formula.functions import SMOOTH
from betahat.numerics.arrays import Array, kronecker, norm
from betahat.output import numbers

At = Mapping[str, Any] | None
_SUMMARIES = ("mean", "median", "std", "sd", "min", "max")
_CURVES = ("pow", "power", "square", "abs")
_TIME_TYPES: dict[str, Any] = {"date": pd.to_datetime, "duration": pd.to_timedelta}


def variables_of(design: Design, covariate: str) -> list[str]:
    """The numeric variables that move with a covariate, or an error if it is none."""
    columns = {name: v.spec.all_columns() for name, v in design.inputs.items()}
    numeric = [name for name in columns if name not in design.layout.factors]
    if readers := [name for name in numeric if covariate in columns[name]]:
        return readers
    if covariate in numeric:
        sources = set(columns[covariate])
        shared = any(sources & set(columns[name]) for name in columns if name != covariate)
        if shared or design.variables[covariate].width > 1:
            raise ModelError(
                f"{covariate} cannot move alone. Name its column instead: "
                f"{listing(sorted(sources))}."
            )
        return [covariate]
    if covariate in columns or any(covariate in sources for sources in columns.values()):
        raise ModelError(
            f"{covariate!r} is a factor in this model, not a covariate. To hold it at each of its "
            "levels, use by=. In bh.aov, write a covariate as I(x)."
        )
    known = dict.fromkeys(column for name in numeric for column in columns[name])
    raise ModelError(
        f"The model has no covariate {covariate!r}. {suggestion(str(covariate), known)}"
    )


def require_apart(design: Design, covariate: str, others: Iterable[str]) -> None:
    """Refuse a column together with a variable that is computed from it."""
    for name in variables_of(design, covariate):
        if name != covariate and name in others:
            raise ModelError(f"{name} is computed from {covariate!r}. Name only one of the two.")


def read_at(design: Design, at: At) -> "dict[str, pd.Series[float]]":
    """Each covariate's values as numbers, indexed by the values as they were given."""
    if isinstance(at, pd.Series):
        at = at.to_dict()
    if not isinstance(at, Mapping | None):
        raise BetahatError("at= takes a dict of covariates and their values, as in at={'x': 8}.")
    chosen = {}
    for name, given in (at or {}).items():
        require_apart(design, name, at or {})
        chosen[name] = _read_values(name, given, design.kinds.get(name, "number"))
    return chosen


def _read_values(name: str, given: Any, kind: str) -> "pd.Series[float]":
    listed = list(given) if pd.api.types.is_list_like(given) else [np.asarray(given)[()]]
    try:
        labels = pd.Index(listed, name=name, tupleize_cols=False)
        if kind in _TIME_TYPES and labels.inferred_type == "string":
            labels = _TIME_TYPES[kind](labels)
        column = read_column(labels, name)
    except (ValueError, TypeError):
        column = None
    if column is None or column.kind != kind or not (listed and np.isfinite(column.values).all()):
        raise BetahatError(f"at= has {given!r} for {name!r}. Give a {kind}, or a list of them.")
    if len(np.unique(unify_rounding(column.values))) < len(labels):
        raise BetahatError(f"at= repeats a value of {name!r}.")
    return pd.Series(column.values, labels)


class Setting:
    """One value of every covariate: the ``chosen`` ones as given, the others at their means."""

    def __init__(self, model: Estimate, chosen: Mapping[str, float]) -> None:
        self.model, self.design, self.chosen = model, model.design, chosen

    def mean(self) -> Functions:
        """What each column's coding is multiplied by for a mean, and the constant to add."""
        design = self.design
        values = {n: self._value(n) for n in design.inputs if n not in design.layout.factors}
        parts = [
            _product(subterm, [self._centered(subterm, n, values[n]) for n in subterm.numerics])
            for subterm in design.layout.subterms
        ]
        offset = sum(values[name][0] for name in design.offsets)
        constant = centering.response_center(design, self.model.response) + offset
        return Functions(np.concatenate(parts)[None], np.array([constant]))

    def slope(self, covariate: str) -> Functions:
        """The same for the derivative in a covariate, by the product rule."""
        design = self.design
        slopes = {n: self._derivative(n, covariate) for n in variables_of(design, covariate)}
        row = np.zeros(design.width)
        for subterm in design.layout.subterms:
            for moving in (name for name in subterm.numerics if name in slopes):
                parts = [
                    slopes[n] if n == moving else self._centered(subterm, n, self._value(n))
                    for n in subterm.numerics
                ]
                row[subterm.columns] += _product(subterm, parts)
        offset = sum(slopes[name][0] for name in design.offsets if name in slopes)
        return Functions(row[None], np.array([float(offset)]))

    def _centered(self, subterm: Subterm, name: str, value: Array) -> Array:
        centered = subterm.start in self.design.centered_subterms
        return value - self.design.variables[name].center if centered else value

    def _value(self, name: str) -> Array:
        if name in self.chosen:
            return np.array([self.chosen[name]])
        variable = self.design.variables[name]
        if not any(column in self.chosen for column in variable.spec.all_columns()):
            if (value := self._reference_value(name)) is None:
                raise _not_kept(name)
            return value
        point = self._point(name)
        _warn_if_changed(variable)
        value = value_at(variable, point)
        if np.isnan(value).any():
            raise ModelError(
                f"{name} has no value at {self._describe(point)}. Choose other values with at=."
            )
        return value

    def _reference_value(self, name: str) -> Array | None:
        """A sum of plain columns stores none, but without weights its R factor has their means."""
        model = self.model
        if name in model.reference_values:
            return model.reference_values[name]
        plain = [s for s in self.design.layout.subterms if s.plain and s.numerics == (name,)]
        if (
            not plain
            or model.totals.weighting != "none"
            or not self.design.variables[name].spec.column
        ):
            return None
        ones = model.pooled[:, -1]
        return np.asarray(ones @ model.pooled[:, plain[0].columns] / (ones @ ones))

    def _derivative(self, name: str, covariate: str) -> Array:
        variable = self.design.variables[name]
        if covariate in (name, variable.spec.column):
            return np.ones(1)
        point, moments = self._point(name), self._moments(covariate)
        _warn_if_changed(variable)
        slope = derivative_at(variable, point, covariate, moments[1] if moments else 0.0)
        if np.isnan(slope).any():
            raise ModelError(
                f"{name} has no slope at {self._describe(point)}: it is undefined there, or has a "
                "corner or a jump. Choose other values with at=."
            )
        return slope

    def _point(self, name: str) -> dict[str, float]:
        """Where the columns of one variable stand."""
        variable, point = self.design.variables[name], {}
        for column in variable.spec.all_columns():
            is_numeric = self.design.kinds.get(column) in NUMERIC_KINDS
            if not (is_numeric and can_be_placed(self.design, name)):
                raise ModelError(
                    f"{name} is not a function of one row's numeric columns, so it cannot follow "
                    "them. To centre, write center(x) or mean(x); for a product with a factor, an "
                    "interaction. A column computed beforehand would be held, and not follow."
                )
            if column in self.chosen:
                point[column] = self.chosen[column]
            elif (moments := self._moments(column)) is not None:
                point[column] = moments[0]
            else:
                raise _not_kept(column)
        return point

    def _moments(self, column: str) -> tuple[float, float] | None:
        """A column's mean, and its standard deviation or 0. The first format saved fewer."""
        stored = self.model.reference_values
        if moments_key(column) in stored:
            mean, std = stored[moments_key(column)]
            return float(mean), float(std)
        plain = (n for n, v in self.design.inputs.items() if v.spec.column == column)
        values = (self._reference_value(name) for name in plain)
        return next(((float(value[0]), 0.0) for value in values if value is not None), None)

    def _describe(self, point: Mapping[str, float]) -> str:
        return ", ".join(
            f"{n} = {value_text(x, self.design.kinds.get(n))}" for n, x in point.items()
        )

    def remarks(self, variables: Iterable[str], listed: Iterable[str]) -> list[str]:
        """At which values these variables are held, apart from the ``listed`` covariates."""
        means: dict[str, str] = {}
        for name in variables:
            means |= self._means_behind(name)
        given = {name: value for name, value in self.chosen.items() if name not in listed}
        remarks = [f"Held at {self._describe(given)}."] if given else []
        if means:
            remarks.append(f"Covariates at their means: {listing(means.values(), 12, False)}.")
        return remarks

    def _means_behind(self, name: str) -> dict[str, str]:
        """The columns' means that give a variable's value, or else its own mean."""
        if name in self.chosen:
            return {}
        variable, value = self.design.variables[name], self._value(name)
        try:
            point = self._point(name)
        except ModelError:
            point = {}
        if variable.reads_other_rows and _is_curved(variable):
            warn(
                f"{name} cannot be computed from one row, so it stands at its own mean, and not "
                "where its columns stand at theirs. To centre, write center(x) or mean(x) in the "
                "formula. Or make a column of what is inside the curve, and keep the curve."
            )
        if point and np.allclose(value_at(variable, point), value, rtol=1e-9, atol=0):
            return {n: self._describe_mean(n, x) for n, x in point.items() if n not in self.chosen}
        return {name: self._describe_mean(name, value[0]) if len(value) == 1 else name}

    def _describe_mean(self, name: str, mean: float) -> str:
        """That of a centred column is 0, and not its rounding."""
        design, pooled, moments = self.design, self.model.pooled, self._moments(name)
        names = {name, *(n for n, v in design.inputs.items() if v.spec.column == name)}
        plain = [s.start for s in design.layout.subterms if s.plain and s.numerics[0] in names]
        size = norm(pooled[:, plain[0]]) / norm(pooled[:, -1]) if plain else moments and moments[1]
        return self._describe({name: 0.0 if abs(mean) < 1e-14 * (size or 0.0) else mean})


def _is_curved(variable: Variable) -> bool:
    """Whether it is a power, a product or a curve, whose mean is not its value at the means.

    What a method gives, as in ``x.shift(1)``, counts as a column of its own.
    """
    columns = set(variable.spec.columns)

    def varies(node: ast.AST) -> bool:
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _SUMMARIES:
            return False
        return value_name(node) in columns or any(map(varies, ast.iter_child_nodes(node)))

    def curved(node: ast.AST) -> bool:
        match node:
            case ast.BinOp(left, ast.Pow(), right):
                return varies(node)
            case ast.BinOp(left, operator, right):
                is_product = isinstance(operator, ast.Mult) and varies(left) and varies(right)
                return is_product or curved(left) or curved(right)
            case ast.UnaryOp(_, inner):
                return curved(inner)
            case ast.Call(ast.Name("I" | "offset"), [inner]):
                return curved(inner)
            case ast.Call(function):
                name = ast.unparse(function).rpartition(".")[2]
                return (name in _CURVES or name in SMOOTH) and varies(node)
        return False

    return curved(variable.spec.expression.tree) or bool(
        variable.spec.stateful and variable.width > 1
    )


def _warn_if_changed(variable: Variable) -> None:
    if change := change_of_meaning(variable.spec):
        warn(change)


def _product(subterm: Subterm, values: list[Array]) -> Array:
    """For each of the subterm's columns, its product of the numerics' values."""
    return np.asarray(kronecker([np.ones(1), *values[::-1]])[subterm.product])


def value_text(value: float, kind: str | None) -> str:
    """A covariate's value as a footnote shows it; ``kind`` is that of its column."""
    if kind == "date":
        time = np.datetime64(round(value * 86_400), "s")
        return str(time).replace("T", " ").removesuffix(" 00:00:00")
    digits = max(4, math.floor(math.log10(abs(value) or 1.0)) + 2) if abs(value) < 1e12 else 4
    return numbers.format_number(value, digits) + (" days" if kind == "duration" else "")


def _not_kept(name: str) -> ModelError:
    return ModelError(f"This fit has not kept the mean of {name!r}. Give it a value with at=.")
