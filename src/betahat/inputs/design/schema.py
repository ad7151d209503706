"""What the rows say of each variable, and the design that follows. Schemas of chunks merge."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.errors import BetahatError, DataError, LimitError, listing, warn
from betahat.inputs.data import hints
from betahat.inputs.data.columns import (
    Coding,
    Column,
    as_array,
    level_label,
    numbers_of,
    present_levels,
    read_labels,
    recode,
    sorted_levels,
)
from betahat.inputs.data.frame import Frame
from betahat.inputs.data.levels import as_known, common_order, require_exact_ids, unify_levels
from betahat.inputs.design import centering
from betahat.inputs.design.coding import Outline, lay_out
from betahat.inputs.design.model_frame import ModelFrame
from betahat.inputs.design.spec import Design, Layout, Term, Variable
from betahat.inputs.formula.factors import contrast_of, follows_order, order_levels
from betahat.inputs.formula.parse import Formula
from betahat.inputs.formula.variables import StatefulTransform, VariableSpec, explained, usable_data
from betahat.numerics.arrays import Array

# What a dtype adds to a column's values: a time zone, a unit, or an order of categories.


Dtypes = dict[str, dict[str, Any]]


def note_dtypes(
    specs: Mapping[str, VariableSpec], kinds: Mapping[str, str], frame: Frame
) -> Dtypes:
    noted: Dtypes = {n: {"zoned": _is_zoned(frame, n)} for n in kinds if kinds[n] == "date"}
    if {"category", "date", "duration"}.isdisjoint(kinds.values()):
        return noted
    for part in (part for spec in specs.values() for part in spec.walk()):
        for name in part.columns if part.column is None else ():
            if kinds[name] in ("date", "duration") and (clock := _clock(frame.raw(name))):
                noted[name] = noted.get(name, {}) | clock
            ordered = bool(getattr(frame.raw(name), "ordered", False))
            if kinds[name] == "category" and (ordered or "cat" in part.expression.attributes):
                noted[name] = {
                    "categories": list(frame.column(name).levels or ()),
                    "ordered": ordered,
                }
    return noted


def _clock(values: Any) -> dict[str, str]:
    """The unit and the zone, on which ``pd.to_numeric(t)`` and ``t.dt.hour`` depend."""
    times = _as_times(values)
    if times is None:
        return {}
    zone = getattr(times, "tz", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if isinstance(zone, dt.timezone):
        name = str(zone).removeprefix("UTC") or "UTC"
    return {"unit": times.unit} if name is None else {"unit": times.unit, "zone": name}


def _as_times(values: Any) -> Any:
    values = as_array(values)
    if values.dtype.kind not in "Mm" or values.ndim > 1:
        return None
    if isinstance(values.dtype, pd.ArrowDtype):
        return values.__arrow_array__().to_pandas(date_as_object=False).array
    return pd.Series(values).array


def _on_clock(values: Any, noted: Mapping[str, Any]) -> Any:
    """Dates without a zone are betahat's own, in UTC, if the fitted ones had a zone."""
    if _clock(values) == {key: noted[key] for key in ("unit", "zone") if key in noted}:
        return values
    times = _as_times(values)
    if times is None:
        is_date = pd.api.types.infer_dtype(values) in ("date", "datetime")
        if not is_date:
            return values
        times = pd.to_datetime(values, utc=noted.get("zoned", False)).array
    if "zone" in noted:
        times = (times.tz_localize("UTC") if times.tz is None else times).tz_convert(noted["zone"])
    try:
        return times.as_unit(noted["unit"])
    except (OverflowError, ValueError) as error:
        raise DataError(f"A new time cannot be written in the fitted unit: {error}") from None


def conform(frame: Frame, dtypes: Dtypes, names: list[str], is_own: bool = False) -> Frame:
    """New data in the fitted dtypes, so that ``g >= 'b'`` and ``t.dt.hour`` mean what they meant.

    ``is_own`` is for rows that betahat made, whose dates are in UTC without saying so.
    """
    arrays = {}
    for name in dtypes.keys() & set(names):
        noted = dtypes[name]
        if "categories" in noted:
            column = read_labels(frame.raw(name), name)
            if unseen := [x for x in present_levels(column) if x not in noted["categories"]]:
                raise DataError(
                    f"{name!r} has a level that the model has not seen: {listing(unseen)}. Its "
                    f"categories are {listing(noted['categories'], 12)}."
                )
            codes = recode(column, noted["categories"]).values
            arrays[name] = pd.Categorical.from_codes(codes, noted["categories"], noted["ordered"])
        elif not frame.column(name).is_empty():
            if not is_own and noted.get("zoned", False) != _is_zoned(frame, name):
                raise DataError(
                    f"{name!r} was fitted {'with' if noted['zoned'] else 'without'} a time zone, "
                    "unlike the new dates. Use .dt.tz_localize() to make them alike."
                )
            if "unit" in noted:
                arrays[name] = _on_clock(frame.raw(name), noted)
    return frame.replacing(arrays)


def _is_zoned(frame: Frame, name: str) -> bool:
    values = as_array(frame.raw(name))
    return any(getattr(value, "tzinfo", None) for value in values[~pd.isna(values)][:1])


_SAMPLED = 15


Neighbours = frozenset[tuple[Any, Any]]


class Numeric(NamedTuple):
    """A variable of numbers."""

    kind: str
    width: int
    center: Any
    span: float  # the range of a sample of its values


class Labelled(NamedTuple):
    """A factor."""

    kind: str
    present: list[Any]  # (levels,)
    declared: tuple[Any, ...] | None  # the order of a categorical, with any unused levels
    coding: Coding | None
    # The rows of each level, if the levels are numbers.
    counts: list[float] | None = None  # (levels,)
    # The neighbours in each chunk's order, once chunks have declared different ones.
    neighbours: Neighbours | None = None


@dataclass
class Schema:
    """What some rows say."""

    shapes: dict[str, Numeric | Labelled]  # by variable
    # By column, as in `Design`.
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
            kinds.update(
                {column: model_frame.frame.column(column).kind for column in spec.all_columns()}
            )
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


def build_design(
    formula: Formula,
    specs: Mapping[str, VariableSpec],
    schema: Schema,
    coded: bool = True,
    shared: Mapping[str, Variable] | None = None,
) -> Design:
    """Factors that are ``shared`` with other fits keep their levels, even those with no row."""
    variables, outlines, spans = {}, [], {}
    for name, spec in specs.items():
        shape, reads_other_rows = schema.shapes[name], name in schema.reads_other_rows
        if isinstance(shape, Numeric):
            variables[name] = Variable(
                spec, shape.kind, None, shape.width, shape.center, reads_other_rows
            )
            outlines.append(Outline(name, shape.width, None, None))
            spans[name] = shape.span
        else:
            levels = shared[name].levels if shared and name in shared else None
            if levels is None or not set(levels).issuperset(as_known(shape.present, levels)):
                levels = _levels(name, shape, name in formula.responses)
            variables[name] = Variable(spec, shape.kind, levels, reads_other_rows=reads_other_rows)
            outlines.append(Outline(name, 1, levels, contrast_of(shape.coding)))

    def design_of(part: Formula, *others: Design) -> Design:
        if coded:
            layout = lay_out(part.terms, tuple(outlines))
        else:
            layout = Layout(tuple(Term(term, ()) for term in part.terms), ())
        return Design(
            part.text,
            formula.responses,
            part.offsets,
            variables,
            layout,
            centering.choose(layout, variables, spans),
            schema.kinds,
            schema.dtypes,
            others,
        )

    return design_of(formula, *map(design_of, formula.others))


def _numeric(kind: str, values: Array) -> Numeric:
    sample = values[:: len(values) // _SAMPLED or 1]
    if values.ndim == 1:
        return Numeric(kind, 1, *_center(sample.tolist()))
    centers = [_center(column)[0] for column in sample.T.tolist()]
    return Numeric(kind, len(centers), centers, math.inf)


def _center(sample: list[float]) -> tuple[float, float]:
    """A value near the median, with few enough bits to subtract exactly; and the range."""
    sample.sort()
    median, span = sample[len(sample) // 2], sample[-1] - sample[0]
    if not 1e-300 < span < 1e300:
        return (median if abs(median) < 1e300 else 0.0), span
    unit = math.ldexp(1.0, math.frexp(span)[1] - 7)
    return round(median / unit) * unit, span


def _levels(name: str, shape: Labelled, is_response: bool) -> tuple[Any, ...]:
    present = shape.present
    if len(labels := Counter(map(level_label, shape.present))) < len(present):
        alike = [level for level in shape.present if labels[level_label(level)] > 1]
        raise DataError(
            f"{name} has different values that print alike: {listing(alike)}. Give the column "
            "one type, as with dtype=str when reading it."
        )
    if len(present) == 1:
        if is_response:
            raise DataError(
                f"{name} has the same outcome in every row used, {shape.present[0]!r}, so there is "
                "nothing to fit. Check the response and any subset."
            )
        raise DataError(
            f"The factor {name!r} has a single level, {shape.present[0]!r}, in the rows used, so "
            "it has no effect to estimate. Leave it out of the formula."
        )
    return order_levels(name, present, shape.declared, shape.coding)


def _merge_levels(name: str, one: Labelled, other: Labelled) -> Labelled:
    hints.require_one_kind(name, one.present, other.present)
    labels: Sequence[Any] = [*one.present, *other.present]
    if any(isinstance(level, float) for level in (*one.present[:1], *other.present[:1])):
        require_exact_ids(name, labels)
        labels = unify_levels([float(level) if type(level) is int else level for level in labels])
    totals = dict.fromkeys(labels, 0.0)
    _require_few_levels(name, present := list(totals))
    for level, count in zip(labels, [*(one.counts or ()), *(other.counts or ())]):
        totals[level] += count
    counts = list(totals.values()) if one.counts and other.counts else None
    declared, neighbours = _merge_orders(one, other)
    return Labelled(one.kind, present, declared, one.coding, counts, neighbours)


def _merge_orders(
    one: Labelled, other: Labelled
) -> tuple[tuple[Any, ...] | None, Neighbours | None]:
    """An order that agrees with both, if both have one and there is such."""
    if one.declared is None or other.declared is None:
        return None, None
    if one.declared == other.declared and one.neighbours == other.neighbours:
        return one.declared, one.neighbours
    labels = [*one.declared, *other.declared]
    same = dict(zip(labels, unify_levels(labels)))
    neighbours = frozenset(
        (same[first], same[second])
        for part in (one, other)
        for first, second in (
            pairwise(part.declared or ()) if part.neighbours is None else part.neighbours
        )
    )
    levels = list(dict.fromkeys(same.values()))
    if all(sorted_levels(pair) == list(pair) for pair in neighbours):  # as astype("category") gives
        levels = sorted_levels(levels)
    order = common_order(levels, neighbours)
    return None if order is None else tuple(order), neighbours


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


# Traps in the data that still give a fit: odd labels, a measurement as a factor, lost rows.


_FEWEST_MEASURED = 8
_MOST_PLANNED = 12
_NAMES_A_GROUP = re.compile(
    r"(?<![a-z])(?:id|no|nr|code|key|rep|run|lot|day|year)(?![a-z])|(?-i:[a-z]I[Dd])"
    r"|subj|block|plot|batch|site|patient|participant|group|cluster",
    re.IGNORECASE,
)


def warn_of_labels(schema: Schema, made_factors: Collection[str]) -> None:
    """``made_factors`` are the bare columns that are factors only because `aov` makes them so."""
    for name, shape in schema.shapes.items():
        if not isinstance(shape, Labelled):
            continue
        is_unplanned = name in made_factors and len(shape.present) > _MOST_PLANNED
        is_bare = shape.coding is None or (is_unplanned and not _NAMES_A_GROUP.search(name))
        if (
            is_bare
            and shape.kind == "text"
            and any(isinstance(level, str) for level in shape.present)
            and (guess := hints.disguise(shape.present))
        ):
            warn(
                f"{name!r} is text, so it is fitted as a factor, but it looks like {guess}. "
                f"If it is a factor, write C({name})."
            )
        if name in made_factors and shape.kind == "text" and _is_measured(name, shape):
            warn(
                f"{name!r} looks like a measurement, but here every bare column is a factor, so it "
                f"gets {len(shape.present):,} levels. For a covariate write I({name}); if it is a "
                f"factor, write C({name})."
            )
        if (
            shape.kind == "text"
            and follows_order(shape.coding)
            and isinstance(shape.present[0], str)
        ):
            hints.warn_of_order(name, [*map(str, sorted_levels(shape.present))])
        for message in hints.label_faults(name, shape.present):
            warn(message)


def _are_numbers(shape: Labelled) -> bool:
    return all(type(level) in (int, float) for level in shape.present)


def _is_measured(name: str, shape: Labelled) -> bool:
    """Planned levels are few, or form a series, or are numbered, or have equal counts."""
    if len(shape.present) < _FEWEST_MEASURED or shape.counts is None or not _are_numbers(shape):
        return False
    levels, counts = np.sort(np.array(shape.present, float)), np.array(shape.counts)
    are_single = np.mean(counts == 1) > 0.5
    are_even = np.unique(counts, return_counts=True)[1].max() > len(counts) / 2 and not are_single
    if len(levels) <= _MOST_PLANNED and not are_single:
        return False
    if not np.isfinite(levels).all() or (levels % 1).any():
        return not (are_even and hints.is_series(levels))
    is_numbered = 0 <= levels[0] % 100 <= 1 and np.ptp(levels) < 1.25 * len(levels)
    return not (are_even or is_numbered or _NAMES_A_GROUP.search(name))


class Losses(NamedTuple):
    """What missing values did to the rows."""

    # The rows that are left, and those that were removed.
    size: int
    n_dropped: int
    most: int  # the most values that one column lacks
    column: str

    def __str__(self) -> str:
        return (
            f"Missing values removed {self.n_dropped:,} of {self.size + self.n_dropped:,} rows, "
            f"and {self.column!r} lacks {self.most:,}."
        )


def naming_lost_rows(error: BetahatError, losses: Losses) -> BetahatError:
    """An error may follow from rows that were dropped, so it says why they were."""
    return type(error)(f"{error} {losses}") if losses.n_dropped and losses.size else error


def warn_of_lost_rows(losses: Losses) -> None:
    if losses.n_dropped > losses.size and 2 * losses.most >= losses.n_dropped:
        warn(
            f"{losses} The fit has only the other {losses.size:,}. To keep more, fill it in or "
            "leave it out; to silence this, drop those rows first."
        )
