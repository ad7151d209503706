"""Linear equations and inequalities among the coefficients, from text or from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.arrays import Array
from betahat.design.spec import Design
from betahat.errors import LimitError, ModelError, listing, require_choice, suggestion
from betahat.inference.equation_text import CONSTANT, SIGNS, Relation, parse_relations

_WRITTEN = {0: "=", 1: ">=", -1: "<="}


class Equations(NamedTuple):
    """j equations ``matrix @ params = values``.

    Attributes
    ----------
    matrix : ndarray, (j, p)
    values : ndarray, (j,)
    labels : tuple of str, (j,)
    """

    matrix: Array
    values: Array
    labels: tuple[str, ...]

    def take(self, which: Array) -> "Equations":
        """Some of them, by a mask or by their places."""
        places = np.arange(len(self.labels))[which]
        labels = tuple(self.labels[place] for place in places)
        return Equations(self.matrix[places], self.values[places], labels)


def join(one: Equations, other: Equations) -> Equations:
    return Equations(
        np.vstack([one.matrix, other.matrix]),
        np.append(one.values, other.values),
        one.labels + other.labels,
    )


def read_equations(
    names: Sequence[str], left: Any, right: Any = None, design: Design | None = None
) -> Equations:
    """``design`` lets an error say that a name is a reference level."""
    equations, signs = read_relations(names, left, right, "=", design)
    if signs.any():
        raise ModelError(
            f"{equations.labels[np.flatnonzero(signs)[0]]!r} is an inequality, but a test takes "
            "equations. For a one-sided test use t_test() with alternative='less' or 'greater'; "
            "to fit under the inequality use restrict()."
        )
    return equations


def read_relations(
    names: Sequence[str], left: Any, right: Any, relation: Any, design: Design | None = None
) -> tuple[Equations, Array]:
    """The two sides of each relation, and its sign: 0 for =, 1 for >= and -1 for <=."""
    if isinstance(left, tuple) and len(left) == 2 and right is None and np.ndim(left[0]):
        left, right = left  # statsmodels' (R, r)
    texts = [left] if isinstance(left, str) else left
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if right is not None:
            raise ModelError("Equations in text hold their own right sides, as in 'x = 2': omit r.")
        found = parse_relations(texts, names, design)
        matrix, values = _dense(found, len(names))
        signs = _signs(relation, len(found))
        for place, (_, sign) in enumerate(found):
            if sign is not None and signs[place] not in (0, sign):
                raise ModelError("The text has its own =, >= or <=, so leave out relation=.")
            signs[place] = signs[place] if sign is None else sign
        if (
            signs.any()
            and not np.ndim(relation)
            and not SIGNS[relation]
            and any(sign is None for _, sign in found)
        ):
            raise ModelError(
                "Beside an inequality, each part needs its own =, >= or <=. For 'x, z >= 0' "
                "write 'x >= 0, z >= 0', or 'x = 0, z >= 0' if that is meant."
            )
    else:
        matrix = _matrix(names, left)
        _require_few(len(matrix))
        values, signs = _right_side(right, left, len(matrix)), _signs(relation, len(matrix))
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ModelError(
            "The equations hold NaN or infinite numbers. Use 0 for a coefficient left out."
        )
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    if ((sizes > 0) & (sizes < np.maximum(np.abs(values) * 1e-280, 1e-300))).any():
        raise ModelError("An equation's numbers are too far from 1 to compute with. Rescale it.")
    labels = tuple(map(write_relation, [names] * len(matrix), matrix, values, signs))
    return Equations(matrix, values + 0.0, labels), signs


def write_relation(names: Sequence[str], row: Array, value: float, sign: int = 0) -> str:
    text = ""
    for place in np.flatnonzero(row).tolist():
        size = "" if abs(row[place]) == 1 else f"{abs(row[place]):.10g} * "
        plus, minus = (" + ", " - ") if text else ("", "-")
        text += f"{minus if row[place] < 0 else plus}{size}{names[place]}"
    return f"{text or 0} {_WRITTEN[sign]} {value + 0.0:.10g}"


def _dense(relations: list[Relation], width: int) -> tuple[Array, Array]:
    _require_few(len(relations))
    table = np.zeros((len(relations), width + 1))
    for row, (weights, _) in zip(table, relations):
        row[list(weights)] = list(weights.values())
    return table[:, :CONSTANT], -table[:, CONSTANT]


def _require_few(count: int) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise LimitError(
            f"There are {count:,} equations; the limit is {limits.DESIGN_COLUMNS:,}. Leave out "
            "those that follow from the others."
        )


def _signs(relation: Any, count: int) -> Array:
    each = list(relation) if np.ndim(relation) == 1 else [relation] * count
    for own in dict.fromkeys(map(str, each)):
        require_choice("relation", own, SIGNS)
    if len(each) != count:
        raise ModelError(f"relation has {len(each)} signs, but there are {count} restrictions.")
    return np.array([SIGNS[str(own)] for own in each])


def _matrix(names: Sequence[str], left: Any) -> Array:
    if isinstance(left, Mapping | pd.Series):
        left = pd.Series(left).to_frame().T
    if isinstance(left, pd.DataFrame):
        for name in left.columns:
            if name not in names:
                raise ModelError(
                    f"R has a column {name!r}, but no coefficient has that name. "
                    f"{suggestion(str(name), names)}"
                )
        if not left.columns.is_unique:
            raise ModelError("R names a coefficient twice. Give each one column.")
        left = left.reindex(columns=list(names), fill_value=0.0)
    matrix = np.atleast_2d(_numbers(left, "R"))
    if matrix.ndim > 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ModelError(
            f"R has shape {matrix.shape}, but it needs a row per equation and {len(names)} "
            f"columns, one for each of {listing(names, 12)}."
        )
    return matrix


def _right_side(right: Any, left: Any, count: int) -> Array:
    if (
        isinstance(right, pd.Series)
        and isinstance(left, pd.DataFrame)
        and not right.index.equals(left.index)
    ):
        if not (right.index.is_unique and set(right.index) == set(left.index)):
            raise ModelError("r and R have different row labels. Give both the same index.")
        right = right.reindex(left.index)
    values = _numbers(0.0 if right is None else right, "r")
    if values.ndim and (values.size != count or max(values.shape) != count):
        raise ModelError(
            f"r has shape {values.shape}, but R has {count} row(s). Give a value for each."
        )
    return values.ravel() if values.ndim else np.full(count, values)


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a regular array of numbers, or equations such as 'x = 2 * z'."
        ) from None
