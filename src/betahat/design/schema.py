"""What the rows say of each variable, and the design that follows. Schemas of chunks merge."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from betahat import limits
from betahat.arrays import Array
from betahat.data import hints
from betahat.data.columns import (
    Coding,
    Column,
    level_label,
    numbers_of,
    present_levels,
)
from betahat.design import centering
from betahat.design.coding import Outline, lay_out
from betahat.design.dtypes import Dtypes, note_dtypes
from betahat.design.model_frame import ModelFrame
from betahat.design.spec import Design, Variable
from betahat.errors import DataError, LimitError, listing
from betahat.formula.evaluate import explained, usable_data
from betahat.formula.factors import contrast_of, order_levels
from betahat.formula.parse import Formula
from betahat.formula.variable_spec import StatefulTransform, VariableSpec

_SAMPLED = 15


class Numeric(NamedTuple):
    """A variable of numbers.

    Attributes
    ----------
    kind : str
    width : int
    centre : float, or list of ``width`` floats
    span : float
        The range of a sample of its values.
    """

    kind: str
    width: int
    centre: Any
    span: float


class Labelled(NamedTuple):
    """A factor.

    Attributes
    ----------
    kind : str
    present : list, (levels,)
    declared : tuple or None
        The order of a categorical, with any unused levels.
    coding : Coding or None
    counts : list of float, (levels,), or None
        The rows of each level, if the levels are numbers.
    """

    kind: str
    present: list[Any]
    declared: tuple[Any, ...] | None
    coding: Coding | None
    counts: list[float] | None = None


@dataclass
class Schema:
    """What some rows say.

    Attributes
    ----------
    shapes : dict of Numeric or Labelled
        By variable.
    kinds, dtypes : dict
        By column, as in `Design`.
    reads_other_rows : set of str
    """

    shapes: dict[str, Numeric | Labelled]
    kinds: dict[str, str]
    dtypes: Dtypes
    reads_other_rows: set[str]

    def merge(self, other: "Schema") -> "Schema":
        shapes = other.shapes | self.shapes
        for name, later in other.shapes.items():
            earlier = shapes[name]
            if isinstance(earlier, Labelled) and isinstance(later, Labelled):
                shapes[name] = _merge_levels(name, earlier, later)
        return Schema(
            shapes,
            other.kinds | self.kinds,
            self.dtypes,
            self.reads_other_rows | other.reads_other_rows,
        )


def infer_schema(
    numeric: tuple[str, ...], specs: Mapping[str, VariableSpec], model_frame: ModelFrame
) -> Schema:
    """``numeric`` names the variables that must be numbers: the responses and offsets."""
    shapes: dict[str, Numeric | Labelled] = {}
    for name, column in model_frame.columns.items():
        if name in numeric:
            shapes[name] = _numeric(column.kind, require_numbers(name, column))
        elif column.levels is None:
            shapes[name] = _numeric(column.kind, column.values)
        else:
            declared = {"category": column.levels, "boolean": (False, True)}.get(column.kind)
            present = present_levels(column)
            _require_few_levels(name, present)
            counts = None
            if column.kind == "text" and not isinstance(present[0], str):
                counts = [n for n in np.bincount(column.values, model_frame.freq_weights) if n]
            shapes[name] = Labelled(column.kind, present, declared, column.coding, counts)
    kinds = {}
    for spec in specs.values():
        if spec.column is None:
            kinds.update({own: model_frame.frame.column(own).kind for own in spec.all_columns()})
        elif not spec.as_factor:
            kinds[spec.column] = model_frame.frame.column(spec.column).kind
    return Schema(
        shapes, kinds, note_dtypes(specs, kinds, model_frame.frame), model_frame.reads_other_rows
    )


def require_numbers(name: str, column: Column) -> Array:
    """A response or an offset as numbers."""
    values = numbers_of(column)
    if values is None:
        levels = present_levels(column)
        disguise = hints.disguise(levels)
        raise DataError(
            f"{name!r} must be numeric, but it "
            + (f"is text that looks like {disguise}." if disguise else f"holds {listing(levels)}.")
            + ("" if disguise else " Convert it, or compare it with a level, as in I(y == 'yes').")
        )
    if values.ndim > 1:
        raise DataError(f"{name!r} has several columns. Use bh.ols_many to fit each, or bh.manova.")
    return values


def unlearnt_transforms(specs: Mapping[str, VariableSpec]) -> list[StatefulTransform]:
    """The stateful transforms that have no state yet, though those that they depend on have."""
    return [
        transform
        for spec in specs.values()
        if spec.stateful
        for part in spec.walk()
        for transform in part.stateful
        if transform.state is None
        and all(inner.state is not None for data in transform.arguments for inner in data.stateful)
    ]


def summarise_transform(transform: StatefulTransform, model_frame: ModelFrame) -> Any:
    """None if no row has its data."""
    used, counts = model_frame.used_rows, model_frame.freq_weights
    data, rows = usable_data(transform, model_frame.frame, used)
    if rows is not None and not len(rows):
        return None
    if counts is not None and rows is not None and len(rows) < len(counts):
        counts = counts[rows if used is None else np.searchsorted(used, rows)]
    with explained(transform.arguments[0].name):
        return transform.learner.summarise(data, counts)


def learn_transform(transform: StatefulTransform, summary: Any) -> None:
    with explained(transform.arguments[0].name):
        if summary is None:
            raise DataError(f"the data of {transform.function}() are all missing or undefined")
        transform.state = transform.learner.learn(summary)


def build_design(formula: Formula, specs: Mapping[str, VariableSpec], schema: Schema) -> Design:
    variables, outlines, spans = {}, [], {}
    for name, spec in specs.items():
        shape, reads_other_rows = schema.shapes[name], name in schema.reads_other_rows
        if isinstance(shape, Numeric):
            variables[name] = Variable(
                spec, shape.kind, None, shape.width, shape.centre, reads_other_rows
            )
            outlines.append(Outline(name, shape.width, None, None))
            spans[name] = shape.span
        else:
            levels = _levels(name, shape)
            variables[name] = Variable(spec, shape.kind, levels, reads_other_rows=reads_other_rows)
            outlines.append(Outline(name, 1, levels, contrast_of(shape.coding)))
    layout = lay_out(formula.terms, tuple(outlines))
    centred_subterms = centering.choose(layout, variables, spans)
    return Design(
        formula.text,
        formula.responses,
        formula.offsets,
        variables,
        layout,
        centred_subterms,
        schema.kinds,
        schema.dtypes,
    )


def _numeric(kind: str, values: Array) -> Numeric:
    sample = values[:: len(values) // _SAMPLED or 1]
    if values.ndim == 1:
        return Numeric(kind, 1, *_centre(sample.tolist()))
    centres = [_centre(column)[0] for column in sample.T.tolist()]
    return Numeric(kind, len(centres), centres, math.inf)


def _centre(sample: list[float]) -> tuple[float, float]:
    """A value near the median, with few enough bits to subtract exactly; and the range."""
    sample.sort()
    median, span = sample[len(sample) // 2], sample[-1] - sample[0]
    if not 1e-300 < span < 1e300:
        return (median if abs(median) < 1e300 else 0.0), span
    unit = math.ldexp(1.0, math.frexp(span)[1] - 7)
    return round(median / unit) * unit, span


def _levels(name: str, shape: Labelled) -> tuple[Any, ...]:
    present = shape.present
    if len(labels := Counter(map(level_label, shape.present))) < len(present):
        alike = [level for level in shape.present if labels[level_label(level)] > 1]
        raise DataError(
            f"{name} has different values that print alike: {listing(alike)}. Give the column "
            "one type, as with dtype=str when reading it."
        )
    if len(present) == 1:
        raise DataError(
            f"The factor {name!r} has a single level, {shape.present[0]!r}, in the rows used, so "
            "it has no effect to estimate. Leave it out of the formula."
        )
    return order_levels(name, present, shape.declared, shape.coding)


def _merge_levels(name: str, one: Labelled, other: Labelled) -> Labelled:
    hints.require_one_kind(name, one.present, other.present)
    present = list(dict.fromkeys([*one.present, *other.present]))
    if any(isinstance(level, float) for level in (*one.present[:1], *other.present[:1])):
        present = [float(level) if type(level) is int else level for level in present]
    _require_few_levels(name, present)
    declared = None
    if one.declared is not None and other.declared is not None:
        short, long = sorted((one.declared, other.declared), key=len)
        rest = iter(long)
        declared = long if all(level in rest for level in short) else None
    totals = Counter(dict(zip(one.present, one.counts or ())))
    totals.update(dict(zip(other.present, other.counts or ())))
    counts = [float(totals[level]) for level in present] if one.counts and other.counts else None
    return Labelled(one.kind, present, declared, one.coding, counts)


def _require_few_levels(name: str, levels: Any) -> None:
    if len(levels) > limits.DESIGN_COLUMNS:
        guess = hints.disguise(levels) if isinstance(levels[0], str) else None
        bare = re.sub(r"^(?:C|factor|as\.factor)\(([^,()]+)\)$", r"\1", name)
        raise LimitError(
            f"The factor {name!r} has {len(levels):,} levels, each of which needs a column; the "
            f"limit is {limits.DESIGN_COLUMNS:,} columns. Absorb it right of a bar, which takes "
            f"any number of levels, as in y ~ x | {bare}; or leave it out."
            + (f" It is text that looks like {guess}." if guess else "")
        )
