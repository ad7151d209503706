"""Row blocks in doubled precision, for refinement.

Rounding x¹⁰ to float64 changes the problem more than solving it does. So centring, products and
whole powers are formed again from the stored columns, each as a value and what rounding left off.
"""

import ast
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from betahat.inputs.design import blocks, centering
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Subterm
from betahat.inputs.formula.expression import called_name, is_numpy_attribute, value_name
from betahat.inputs.formula.variables import VariableSpec, transform_data
from betahat.numerics import doubled
from betahat.numerics.arrays import ALL, Array
from betahat.numerics.doubled import Doubled

_HIGHEST_POWER = 1000
_OPERATIONS: dict[type, Callable[[Doubled, Doubled], Doubled]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


class ExactBlock(NamedTuple):
    """m rows of the p working columns and the response: exactly ``values - centers + low``."""

    values: Array  # (m, p + 1)
    centers: Array  # (p + 1,)
    low: Array | None  # (m, p + 1)
    weights: Array | None  # (m,)

    def centered(self) -> tuple[Array, Array]:
        """The rounded working columns, and what rounding left off."""
        high, low = doubled.two_sum(self.values, -self.centers)
        return high, low if self.low is None else low + self.low


class _NotRationalError(Exception):
    """An expression has more than sums, products, quotients and whole powers."""


def has_products(design: Design) -> bool:
    """Whether any column may have been rounded in the making."""
    return design.layout.has_products or any(
        variable.spec.column is None and variable.levels is None
        for variable in design.variables.values()
    )


def exact_blocks(
    design: Design, rows: Rows, step: int, stripe: slice = ALL, products: bool = False
) -> Iterator[ExactBlock]:
    """Without ``products``, only the centring of main effects is exact."""
    centers = centering.plain_centers(design)
    for part, out in blocks.buffers(rows.size, len(centers), step, stripe):
        blocks.fill(design, rows, part, out, as_stored=True)
        low = _rounding(design, rows, part, out).T if products else None
        weights = None if rows.total_weights is None else rows.total_weights[part]
        yield ExactBlock(out.T, centers, low, weights)


def rounded_blocks(
    design: Design, rows: Rows, step: int, stripe: slice = ALL
) -> Iterator[ExactBlock]:
    """The same where working precision is enough: they are centred already."""
    for part, out in blocks.buffers(rows.size, design.width + 1, step, stripe):
        blocks.fill(design, rows, part, out)
        weights = None if rows.total_weights is None else rows.total_weights[part]
        yield ExactBlock(out.T, np.zeros(len(out)), None, weights)


def _rounding(design: Design, rows: Rows, part: slice, columns: Array) -> Array:
    """What forming the columns rounded off."""
    low, values = np.zeros_like(columns), dict[str, Doubled]()
    for subterm in design.layout.subterms:
        if subterm.numerics:
            for name in set(subterm.numerics).difference(values):
                values[name] = _variable(design.variables[name].spec, rows, rows.values[name], part)
            exact = _columns(design, rows, subterm, part, values)
            error = (exact.high - columns[subterm.columns]) + exact.low
            low[subterm.columns] = np.where(np.isfinite(error), error, 0.0)
    return low


def _columns(
    design: Design, rows: Rows, subterm: Subterm, part: slice, values: dict[str, Doubled]
) -> Doubled:
    """A subterm's working columns, a row for each, as `blocks.fill` forms them."""
    multiplicands, widths = [], [design.variables[name].width for name in subterm.numerics]
    places = np.unravel_index(subterm.product, widths, order="F")
    for name, place in zip(subterm.numerics, places):
        value = values[name]
        if subterm.start in design.centered_subterms and not subterm.plain:
            value = value - np.reshape(design.variables[name].center, (-1, 1))
        multiplicands.append(value[place])
    if subterm.factors:
        multiplicands.append(Doubled(subterm.coding[:, subterm.cells(rows.values, part)]))
    return reduce(operator.mul, multiplicands)


def _variable(spec: VariableSpec, rows: Rows, stored: Array, part: slice) -> Doubled:
    """A numeric variable, a row for each of its columns."""
    high = np.atleast_2d(stored[part].T)
    if spec.column is None:
        try:
            exact = _Evaluation(spec, rows, part).of(spec.expression.tree)
        except _NotRationalError:
            return Doubled(high)
        low = (exact.high - high) + exact.low
        # More than rounding means that the expression meant something else than it did here.
        if low.shape == high.shape and (1e-10 * np.abs(high).max(axis=1) >= np.abs(low).T).all():
            return Doubled(high, low)
    return Doubled(high)


class _Evaluation:
    def __init__(self, spec: VariableSpec, rows: Rows, part: slice) -> None:
        self.spec, self.rows, self.part = spec, rows, part

    def of(self, node: ast.expr) -> Doubled:
        if (name := value_name(node)) is not None:
            return self.named(name)
        match node:
            case ast.Constant(value=value):
                return _number(value)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self.of(operand)
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return _power(self.of(base), self.of(exponent).high)
            case ast.BinOp(op=sign, left=left, right=right) if type(sign) in _OPERATIONS:
                return _OPERATIONS[type(sign)](self.of(left), self.of(right))
            case ast.Call(args=[only], keywords=[]) if self.calls(node, "I"):
                return self.of(only)
            case ast.Call(args=[base], keywords=[]) if self.calls(node, "square"):
                return _power(self.of(base), 2)
            case ast.Call(args=[base, exponent], keywords=[]) if self.calls(
                node, "power", "pow", "float_power"
            ):
                return _power(self.of(base), self.of(exponent).high)
        raise _NotRationalError

    def calls(self, node: ast.Call, *names: str) -> bool:
        if isinstance(node.func, ast.Attribute):
            return is_numpy_attribute(node.func) and node.func.attr in names
        return called_name(node) in names and called_name(node) not in self.spec.callables

    def named(self, name: str) -> Doubled:
        spec, rows = self.spec, self.rows
        if name in spec.transform_names:
            return self.raw_powers(spec.transform_names.index(name))
        if name not in spec.columns:
            return _number(spec.values.get(name))
        column = rows.frame.column(name)
        if column.levels is not None or column.values.ndim > 1:
            raise _NotRationalError
        used = self.part if rows.used_rows is None else rows.used_rows[self.part]
        return Doubled(column.values[used])

    def raw_powers(self, place: int) -> Doubled:
        transform = self.spec.stateful[place]
        raw = transform.function == "poly" and isinstance(transform.state, dict)
        if not (raw and transform.state.get("raw") and len(transform.arguments) == 1):
            raise _NotRationalError
        argument = transform.arguments[0]
        try:
            x = _Evaluation(argument, self.rows, self.part).of(argument.expression.tree)
        except _NotRationalError:
            x = Doubled(
                transform_data(transform, self.rows.frame, self.rows.used_rows)[0][self.part]
            )
        powers = list(accumulate([x] * transform.state["raw"], operator.mul))
        return Doubled(np.array([p.high for p in powers]), np.array([p.low for p in powers]))


def _number(value: Any) -> Doubled:
    if not isinstance(value, int | float | np.number) or not abs(cast(float, value)) < 1e300:
        raise _NotRationalError
    return Doubled(np.array(value, dtype=float))


def _power(base: Doubled, exponent: Any) -> Doubled:
    if np.ndim(exponent) or not 0 < abs(exponent) <= _HIGHEST_POWER or exponent % 1:
        raise _NotRationalError
    result = base ** int(abs(exponent))
    return result if exponent > 0 else 1.0 / result
