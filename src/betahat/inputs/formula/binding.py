"""Settles what each name of a formula means: a column, the caller's object, or a built-in."""

import ast
import builtins
import copy
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from betahat.errors import BetahatError, DataError, FormulaError, warn
from betahat.inputs.data.columns import Column, as_array, numbers_of, read_labels
from betahat.inputs.data.frame import Frame, frame_of
from betahat.inputs.formula import functions
from betahat.inputs.formula.expression import (
    FACTOR_FUNCTIONS,
    Expression,
    analyse,
    analyse_node,
    called_name,
    quoted,
    tokens,
)
from betahat.inputs.formula.factors import PATSY, Categorised, boxed
from betahat.inputs.formula.functions import require_safe
from betahat.inputs.formula.lags import LAGS, SeriesKeeper, may_follow_rows, step_of
from betahat.inputs.formula.learning import Custom, transform_class
from betahat.inputs.formula.names import (
    FUNCTIONS,
    Resolver,
    Specialiser,
    may_need_resolving,
    names_a_column_indirectly,
    unknown_function,
    unknown_value,
    with_logical_order,
)
from betahat.inputs.formula.parse import Formula, parse
from betahat.inputs.formula.scope import UNDEFINED, Scope, frozen, is_vector, own_function
from betahat.inputs.formula.spelling import spell, split_sides
from betahat.inputs.formula.variables import (
    StatefulTransform,
    VariableSpec,
    attempt,
    evaluate,
    explained,
    transform_name,
)
from betahat.numerics.arrays import Array


class Binder:
    """Makes specs. The caller's vectors join ``frame`` as columns; ``used`` keeps the rest.

    An untrusted formula's ``scope`` is empty. For chunks ``frame`` has the names alone, and
    ``first_rows`` gives some rows. ``incomplete`` has the rows that a vector lacks, with the error
    to raise unless the fit drops them anyway. Lags stay within the columns ``series``, and
    ``ordered`` has what was found of each variable that follows the order of the rows.
    """

    def __init__(
        self,
        formula: Formula,
        frame: Frame,
        scope: Mapping[str, Any],
        trusted: bool,
        first_rows: Callable[[], Frame] | None = None,
    ) -> None:
        self.formula, self.frame, self.trusted = formula, frame, trusted
        self.first_rows, self.chunked = first_rows, first_rows is not None
        self.callers = Scope(scope)
        self.scope: Mapping[str, Any] = self.callers.variables
        self.incomplete: dict[str, tuple[Array, DataError]] = {}
        self.series: tuple[str, ...] = ()
        self.ordered: dict[str, SeriesKeeper] = {}
        self._name = self._variable = ""

    @property
    def used(self) -> dict[str, Any]:
        return self.callers.used

    def bind_all(
        self, expressions: Mapping[str, Expression], removed: Mapping[str, Expression]
    ) -> dict[str, VariableSpec]:
        specs: dict[str, Any] = {
            name: _column_spec(name, expression) if self._is_column_name(expression) else None
            for name, expression in expressions.items()
        }
        if not removed and all(specs.values()):
            return specs
        # Every expression is vetted before any is evaluated.
        vetted = {}
        for name, expression in (*expressions.items(), *removed.items()):
            if specs.get(name) is None and not self._is_column_name(expression):
                vetted[name] = self.resolve(name, expression)
                self._vet(vetted[name])
        for name, expression in vetted.items():
            if name in specs:
                self._turn_to(name)
                specs[name] = self._bind_variable(self._specialise(expression))
        return specs

    def _is_column_name(self, expression: Expression) -> bool:
        return expression.bare is not None and expression.bare in self.frame

    def resolve(self, name: str, expression: Expression) -> Expression:
        self._turn_to(name)
        if not may_need_resolving(expression):
            return expression
        resolver = Resolver(self.frame, self.scope, self.chunked)
        expression = resolver.resolve(expression)
        for member, values in resolver.members.items():
            self._add_column(member, values)
        return expression

    def _turn_to(self, name: str) -> None:
        self._name, self._variable = name, self.formula.spellings.get(name, name)
        self.scope = self.callers.turn_to(self._variable)

    def _error(self, message: str, name: str = "") -> FormulaError:
        return FormulaError(message + self.formula.point_at(self._name, name))

    def _vet(self, expression: Expression) -> None:
        for name in expression.functions:
            callers = self.scope.get(name, UNDEFINED)
            is_own = callable(callers) or (
                callers is not UNDEFINED and name in expression.contrasts
            )
            if not (is_own or name in functions.BUILT_IN or hasattr(builtins, name)):
                raise self._error(unknown_function(name), name)
        for name in expression.names:
            if name not in self.frame and not self._can_stand_for(name, expression):
                name, message = unknown_value(name, expression, self.frame, self.trusted)
                raise self._error(message, name)
        if not self.trusted and expression.bare is None:
            try:
                require_safe(expression)
            except FormulaError as error:
                raise self._error(str(error)) from None

    def _can_stand_for(self, name: str, expression: Expression) -> bool:
        if name in self.scope:
            return expression.bare is None or is_vector(self.scope[name])
        # Names such as float may be arguments of a call, but id and type are misspelt columns.
        takes_objects = expression.attributes or set(expression.functions) - set(functions.BUILT_IN)
        known = name in (*functions.SMOOTH, *PATSY, "np") or hasattr(builtins, name)
        return self.trusted and known and bool(takes_objects or name in expression.options)

    def _specialise(self, expression: Expression) -> Expression:
        if may_follow_rows(expression):
            expression = self._within_series(expression)
        expression = with_logical_order(self._variable, expression, self._kind)
        if FUNCTIONS.isdisjoint(expression.functions):
            return expression
        specialiser = Specialiser(self._sample, self._constant, self._is_built_in)
        return analyse_node(specialiser.visit(copy.deepcopy(expression.tree)))

    def _within_series(self, expression: Expression) -> Expression:
        if self.chunked:
            if any(map(self._is_built_in, LAGS.intersection(expression.functions))):
                raise self._error(
                    f"{self._variable} needs other rows than its own, which may lie in another "
                    "chunk. Compute the column beforehand, or read the data into one table."
                )
            return expression
        keeper = SeriesKeeper(self.series, self._reads_columns, self._step, self._is_built_in)
        self.ordered[self._name] = keeper
        expression = analyse_node(keeper.visit(copy.deepcopy(expression.tree)))
        self._vet(expression)  # by="firm" has become a name
        return expression

    def _step(self, time: ast.expr) -> float | str:
        self._vet(analyse_node(time))
        spec = self._bind(analyse_node(time))
        with explained(self._variable):
            return step_of(attempt(spec, self.frame, {})[0])

    def rows(self) -> Frame:
        """Rows enough to show what each column holds."""
        return self.frame if self.first_rows is None else self.first_rows()

    def _sample(self, node: ast.expr) -> Column | None:
        spec = self._bind(analyse_node(node))
        return None if spec.stateful or not spec.columns else evaluate(spec, self.rows())

    def _kind(self, node: ast.expr) -> str:
        """NumPy's letter for what a node gives."""
        spec = replace(self._bind(analyse_node(node)), as_factor=True)
        try:
            value = np.nan if spec.stateful else attempt(spec, self.rows(), {})[0]
        except Exception:  # then it makes no sense in Python's order
            return "O"
        return str(getattr(value, "dtype", np.asarray(value).dtype).kind).replace("u", "i")

    def _bind_variable(self, expression: Expression) -> VariableSpec:
        node: Any = expression.tree
        name = called_name(node) or ""
        if name not in FACTOR_FUNCTIONS or not self._is_built_in(name):
            return self._bind(expression)
        if not node.args:
            raise self._error(f"{name}() needs a column.")
        if name != "C" and (len(node.args) > 2 or "labels" in (k.arg for k in node.keywords)):
            return self._bind(expression)  # new rows must be given the labels too
        spec = self._bind_variable(analyse_node(node.args[0]))
        if len(node.args) == 1 and not node.keywords and name in ("C", "factor", "as.factor"):
            return replace(spec, as_factor=True)
        options = ast.Call(node.func, [ast.Constant(None), *node.args[1:]], node.keywords)
        inner = Categorised(None, spec.contrast, spec.levels)
        _, contrast, levels = boxed(inner, *self._constant(options)[1:])
        if levels is not None:
            with explained(self._variable):
                listed = tuple(levels)
            levels = read_labels(np.fromiter(listed, object), self._variable).levels or ()
            if len(levels) < len(listed):
                raise FormulaError(f"levels= of {self._variable} has repeated or missing values.")
        return replace(spec, as_factor=True, contrast=contrast, levels=levels)

    def _bind(self, expression: Expression, per_row: bool = True) -> VariableSpec:
        stateful: list[StatefulTransform] = []
        if any(map(self._transform, expression.functions)):
            expression = analyse_node(
                _Transforms(self, stateful).visit(copy.deepcopy(expression.tree))
            )
        callers = {
            name: own_function(self.scope, name, name not in expression.contrasts)
            for name in expression.functions
        }
        callables = {name: value for name, value in callers.items() if value is not UNDEFINED}
        for name, value in callables.items():
            self.callers.keep(name, value)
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
                values[name] = self.callers.keep(name, frozen(value))
        columns = tuple(name for name in expression.names if name in self.frame)
        return replace(spec, columns=columns, values=values)

    def _is_column(self, value: Any, spec: VariableSpec) -> bool:
        if not is_vector(value) or spec.pointwise:
            return is_vector(value)
        lookup = isinstance(value, pd.DataFrame | list | tuple) or self.chunked
        return not lookup and len(value) == self.frame.size

    def _add_column(self, name: str, value: Any) -> None:
        if self.chunked:
            raise FormulaError(
                f"Your variable {name!r} has a value per row, which chunked data cannot be "
                "matched to. Make it a column of the data."
            )
        self.callers.keep_vector(name)
        try:
            values = self.frame.align(value, f"Your variable {name!r}")
        except DataError as error:
            index = self.frame.index
            if not (isinstance(value, pd.Series) and value.index.is_unique and index.is_unique):
                raise
            self.incomplete[name] = ~index.isin(value.index), error
            if self.incomplete[name][0].all():
                raise
            values = as_array(value.reindex(index))
        self.frame = self.frame.with_columns({name: values})

    def _is_built_in(self, name: str) -> bool:
        return own_function(self.scope, name) is UNDEFINED

    def _transform(self, name: str | None) -> Any:
        callers = own_function(self.scope, name or "")
        return (
            functions.TRANSFORMS.get(name or "")
            if callers is UNDEFINED
            else transform_class(callers)
        )

    def stateful_transform(self, call: ast.Call) -> StatefulTransform | None:
        name = called_name(call)
        kind = self._transform(name)
        if name is None or kind is None:
            return None
        built_in = kind is functions.TRANSFORMS.get(name)
        if (
            built_in
            and name == "cut"
            and any(isinstance(argument, ast.List) for argument in call.args[1:2])
        ):
            return None  # it has its breaks, and nothing to learn
        count = kind.data_count(len(call.args), [k.arg for k in call.keywords]) if built_in else 1
        while not built_in and count < len(call.args) and self._reads_columns(call.args[count]):
            count += 1
        if not call.args:
            raise self._error(f"{name}() needs a column.")
        arguments = [self._constant(argument) for argument in call.args[count:]]
        keywords = {str(keyword.arg): self._constant(keyword.value) for keyword in call.keywords}
        with explained(self._variable):
            learner = (
                kind(*arguments, **keywords)
                if built_in
                else Custom(kind, tuple(arguments), keywords)
            )
        if not built_in:
            self.callers.keep(name, self.scope[name])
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
            return attempt(spec, self.frame, {})[0]


@lru_cache(maxsize=16_384)
def _column_spec(name: str, expression: Expression) -> VariableSpec:
    """Fits share these, as nothing is ever learnt of a bare column."""
    return VariableSpec(name, expression.source, (expression.bare or "",))


class _Transforms(ast.NodeTransformer):
    """Replaces each outermost call of a transform by the name of its transform."""

    def __init__(self, binder: Binder, stateful: list[StatefulTransform]) -> None:
        self.binder, self.stateful = binder, stateful

    def visit_Call(self, node: ast.Call) -> ast.AST:
        transform = self.binder.stateful_transform(node)
        if transform is None:
            return self.generic_visit(node)
        self.stateful.append(transform)
        return quoted(transform_name(len(self.stateful) - 1))


# Parsing a formula in the light of the data and the caller's variables.


BinderOf = Callable[[Formula], Binder]

_SPECIAL_FUNCTIONS = re.compile("Error|cbind|relevel")
_ALGEBRA = re.compile(r"[\w)]\s*[-+*/:^|]\s*[\w(]")


def read_formula(
    text: str, frame: Frame, scope: Mapping[str, Any], hidden: tuple[str, ...], binder_of: BinderOf
) -> Formula:
    """``hidden`` are columns that ``.`` does not stand for."""
    named = _SPECIAL_FUNCTIONS.findall(str(text))
    literal = tuple({name: None for name in named if own_function(scope, name) is not UNDEFINED})
    formula = parse(text, frame.names, literal, (), hidden)
    if formula.bar_operands or formula.doubtful_bars:
        literal += _read_bars(formula, binder_of(formula))
        formula = parse(text, frame.names, literal, (), hidden)
    if "$" not in text and "Q" not in text:
        return formula
    binder = binder_of(formula)
    resolved = tuple(
        (expression.source, binder.resolve(name, expression).source)
        for part in (formula.expressions, formula.removed, formula.groupings)
        for name, expression in part.items()
        if names_a_column_indirectly(expression)
    )
    return parse(text, frame.names, literal, resolved, hidden)


def _read_bars(formula: Formula, binder: Binder) -> tuple[str, ...]:
    """("|",) if the bars outside brackets mean "or", as they do between booleans."""
    for bar in formula.doubtful_bars:
        if not all(is_boolean(source, binder) for source in bar.operands):
            raise FormulaError(bar.refusal)
    if not (formula.bar_operands and all(is_boolean(s, binder) for s in formula.bar_operands)):
        return ()
    left, right = formula.bar_operands[:2]
    warn(
        f"Between booleans a bar means 'or'. Write I({left} | {right}) for that, or "
        f"{left} | C({right}) to absorb {right} as a factor."
    )
    return ("|",)


def is_boolean(source: str, binder: Binder) -> bool:
    try:
        expression = analyse(source)
        (spec,) = binder.bind_all({source: expression}, {}).values()
        if spec.as_factor or spec.stateful:
            return isinstance(expression.tree, ast.Compare)
        return evaluate(spec, binder.rows()).kind == "boolean"
    except BetahatError:
        return False


def unquoted_columns(text: str, columns: Sequence[str]) -> list[str]:
    """The columns that need backticks, and stand in the text without them."""
    odd = [name for name in filterfalse(str.isidentifier, columns) if name and name in text]
    if not odd:
        return []
    found = [match for match in tokens(text) if match.lastgroup != "space"]
    starts, ends = {match.start() for match in found}, {match.end() for match in found}
    plain = {match[0] for match in found if match.lastgroup == "name"}
    return [
        name
        for name in odd
        if name not in plain
        and any(
            place.start() in starts and place.end() in ends
            for place in re.finditer(re.escape(name), text)
        )
    ]


def algebra_cautions(formula: Formula, columns: Sequence[str]) -> list[str]:
    """Of a column such as ``Na/K``, whose name the formula reads as operations on others."""
    cautions = []
    for name in unquoted_columns(formula.text, columns):
        calls = [variable for variable in formula.expressions if variable.endswith(")")]
        within = any(name.replace(" ", "") in call.replace(" ", "") for call in calls)
        if _ALGEBRA.search(name) and not within:
            cautions.append(
                f"The data have a column {name!r}, but without backticks the formula reads that "
                f"as operations on other columns. For the column write {spell(name)}."
            )
    return cautions


def with_advice_on_backticks(
    error: FormulaError, text: Any, columns: Sequence[str]
) -> FormulaError:
    names = unquoted_columns(text, columns) if isinstance(text, str) else []
    names = [name for name in names if not name.isdecimal() or "number" in str(error)]
    if not names or spell(name := max(names, key=len)) in str(error):
        return error
    message, newline, caret = str(error).partition("\n")
    advice = f"For the column {name!r}, write {spell(name)} with the backticks."
    return FormulaError(f"{message} {advice}{newline}{caret}")


def split_matrix(formula: Formula, binder: Binder) -> tuple[str, Frame] | None:
    """For a response with several columns: the formula that lists them, and data that hold them."""
    (name,) = formula.responses
    (spec,) = binder.bind_all({name: formula.expressions[name]}, {}).values()
    if spec.stateful or (column := evaluate(spec, binder.frame)).values.ndim == 1:
        return None
    frame, extra, responses = binder.frame, {}, []
    labels = getattr(binder.scope.get(spec.column or ""), "columns", range(column.values.shape[1]))
    for label, values in zip(labels, column.values.T):
        response = label if isinstance(label, str) else f"{name}[{label}]"
        if response in frame and not _holds(frame, response, values):
            response = f"{name}[{label}]"
        if response not in frame:
            extra[response] = values
        responses.append(spell(response))
    names = [other for other in frame.names if other != spec.column]
    rest = frame_of(
        names, [a for n, a in zip(frame.names, frame.arrays()) if n != spec.column], frame.index
    )
    return f"cbind({', '.join(responses)}) ~{split_sides(formula.text)[1]}", rest.with_columns(
        extra
    )


def _holds(frame: Frame, name: str, values: Array) -> bool:
    held = numbers_of(frame.column(name))
    return held is not None and np.array_equal(held, values, equal_nan=True)


# Finding a model's variables from text that spells them in any way.


def find_variables(text: str, specs: Mapping[str, VariableSpec]) -> tuple[str, ...] | None:
    """The names of the variables in one term, in the order written; None if one is unknown."""
    columns = [column for spec in specs.values() for column in spec.all_columns()]

    def keys(term: str) -> list[tuple[bool, str]]:
        try:
            formula = parse(f"`<none>` ~ 0 + {term}", columns)
        except BetahatError:
            return []
        names = formula.terms[0] if len(formula.terms) == 1 else ()
        return [formula.expressions[name].key for name in names]

    known = {
        found[0]: name
        for name, spec in specs.items()
        for found in map(keys, {name, spec.name})
        if len(found) == 1
    }
    wanted = keys(text)
    return tuple(known[key] for key in wanted) if wanted and set(wanted) <= set(known) else None
