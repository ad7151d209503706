"""Average marginal effects: what a change in one column does to the mean, over the rows.

Each is a difference between averages of the means of changed rows: at two levels of a factor, or a
short step to either side in a covariate. Its gradient is the same difference of their gradients.
"""

from dataclasses import replace
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.covariates import variables_of
from betahat.analysis.grid import find_factors
from betahat.analysis.tests import error_notes, t_frame, t_headings
from betahat.core.functions import estimates, tangents
from betahat.errors import ModelError, listing, quietly, require_alpha, warn
from betahat.inputs.data.columns import level_label
from betahat.inputs.data.frame import frame_of
from betahat.inputs.design.reference_values import can_be_placed
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.variables import evaluate
from betahat.models.glm.model import GlmModel
from betahat.numerics.arrays import Array
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

_STEP = 1e-5  # in standard deviations


def _names(design: Design, x: Any) -> list[str]:
    """Factors by their names in the design, and covariates by their columns."""
    factors = design.layout.factors
    columns = {name: v.spec.all_columns() or (name,) for name, v in design.inputs.items()}
    if x is None:
        used = (name for term in design.layout.predictors for name in term.variables)
        x = [n for name in used for n in ([name] if name in factors else columns[name])]
    names = []
    for name in dict.fromkeys(x if isinstance(x, list | tuple) else [x]):
        readers = [other for other in columns if name == other or name in columns[other]]
        if factors.keys().isdisjoint(readers):
            moved = variables_of(design, name)
            tangled = not all(
                name in (other, design.variables[other].spec.column) or can_be_placed(design, other)
                for other in moved
            )
        else:
            name = readers[0] if len(readers) > 1 else find_factors(design, name)[0]
            moved = [other for other in columns if set(columns[other]) & set(columns[name])]
            tangled = len(moved) > 1
        if tangled:
            raise ModelError(
                f"{name} cannot change alone, as its column enters {listing(moved, quote=False)}. "
                "Name the other columns in x=, or compute those variables as columns."
            )
        names.append(name)
    if not names:
        raise ModelError("Marginal effects need a predictor, and this model has none.")
    return names


def _codes(design: Design, factor: str) -> list[int]:
    """With the reference level first: the one that the coding leaves at zero, or else the first."""
    codings = (part.coding for part in design.layout.subterms if part.factors == (factor,))
    base = int(next(codings, np.zeros((1, 1))).any(axis=0).argmin())
    return [base, *(code for code in range(design.layout.factors[factor]) if code != base)]


def _total(model: GlmModel, rows: Rows, values: dict[str, Array], weights: Array) -> Array:
    """The weighted sum of the means of the rows with these values, and then its gradient."""
    values, offsets = rows.values | values, model.design.offsets
    offset = np.sum([values[name] for name in offsets], axis=0) if offsets else None
    rows = replace(rows, values=values, offset=offset)
    means, slopes = model.family.invert(model.linear_predictor(rows))
    gradient = sum((weights * slopes)[part] @ block for part, block in model.column_blocks(rows))
    return np.append(weights @ means, gradient)


def _derivative(model: GlmModel, rows: Rows, name: str, weights: Array) -> Array:
    design, readers = model.design, variables_of(model.design, name)
    is_column = name in rows.frame
    x = rows.pick(rows.frame.column(name).values) if is_column else rows.values[name]
    if x.ndim > 1:
        raise ModelError(f"{name} has several columns, so it has no single marginal effect.")
    spread = float(np.nanstd(x))
    # Steps stay within the data's range and off zero, where a transform may end.
    steps = _STEP * np.where(x, np.abs(x), np.inf).clip(1e-2 * spread, spread or 1.0)
    steps = np.where(x > 0, np.minimum(steps, np.maximum(x, 1e-6 * spread) * 1e-3), steps)
    bounds = (np.nanmin(x), np.nanmax(x)) if spread else (-np.inf, np.inf)
    plain = [other for other in readers if name in (other, design.variables[other].spec.column)]
    ends = [x + s if plain == readers else (x + s).clip(*bounds) for s in (steps, -steps)]

    sources = list(
        {c: None for other in readers for c in design.variables[other].spec.all_columns()}
    )

    def values_at(end: Array) -> dict[str, Array]:
        frame = rows.frame if rows.used_rows is None else rows.frame.take(rows.used_rows)
        arrays = [end if column == name else frame.raw(column) for column in sources]
        frame = frame_of(sources, arrays, frame.index)
        return {
            other: end if other in plain else evaluate(design.variables[other].spec, frame).values
            for other in readers
        }

    weights = weights / (ends[0] - ends[1])
    with quietly():
        above, below = (_total(model, rows, values_at(end), weights) for end in ends)
    return np.asarray(above - below)


def _sums(model: GlmModel, names: list[str], rows: Rows) -> Array:
    """A row for each effect, with the total weight before its `_total`."""
    counted = rows.total_weights if model.family.law.support == "proportion" else rows.freq_weights
    weights, found = np.ones(rows.size) if counted is None else counted, []
    for name in names:
        if name in model.design.layout.factors:
            codes = _codes(model.design, name)
            base, *others = (
                _total(model, rows, {name: np.full(rows.size, k)}, weights) for k in codes
            )
            found += [other - base for other in others]
        else:
            found.append(_derivative(model, rows, name, weights))
    return np.column_stack([np.full(len(found), weights.sum()), found])


def marginal_effects(model: GlmModel, x: Any, alpha: float) -> Table:
    require_alpha(alpha)
    model.require_unabsorbed("marginal_effects()")
    design, sample = model.design, model.require_sample("marginal_effects()")
    names, portable = _names(design, x), replace(model, sample=None, unrestricted=None)
    sums = sample.fold(design, partial(_sums, portable, names), add, label="Marginal effects")
    averages, labels = sums[:, 1:] / sums[:, :1], list[str]()
    for name in names:
        if name in design.layout.factors:
            base, *others = (level_label(design.levels(name)[k]) for k in _codes(design, name))
            labels += [f"{name}: {level} - {base}" for level in others]
        else:
            labels.append(name)
    functions = tangents(model.solution, averages[:, 0], averages[:, 1:])
    values, errors = estimates(model, functions)
    df = model.error_model.df_of(functions.coordinates(model.solution))
    frame = t_frame(values, errors, df, pd.Index(labels), alpha)
    if lost := list(frame.index[np.isnan(values)]):
        warn(
            f"The effect of {listing(lost)} is NaN: it involves aliased columns or missing values."
        )
    remarks = notes(
        "A covariate's effect is the derivative of the mean, and a level's is the change from the "
        "reference level. Each is averaged over the rows, with errors by the delta method.",
        *error_notes(model, ()),
    )
    title = [Line(f"Average marginal effects on {model.outcome}", "title")]
    return Table(frame, title, remarks, Look(headings=t_headings(df)))
