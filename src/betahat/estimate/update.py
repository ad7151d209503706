"""Fitting a changed formula with the same data and options."""

from typing import Any

import pandas as pd

from betahat.data.frame import Frame, frame_of, read_frame
from betahat.data.sources import open_source
from betahat.errors import ModelError
from betahat.estimate.fitting import fit_model
from betahat.estimate.model import Model
from betahat.estimate.sample import Chunked, FitOptions, InMemory
from betahat.formula.parse import Formula, parse
from betahat.formula.scope import VECTORS, CallerScope, UpdateScope, is_vector
from betahat.formula.update import Written, updated_formula
from betahat.formula.variable_spec import Absent, VariableSpec


def update(model: Model, change: str, data: Any) -> Model:
    design, sample = model.design, model.require_sample("update()")
    fit_options = sample.fit_options
    if data is None and not isinstance(sample, InMemory):
        sample.source.require_another_pass("for update()")
        data = sample.source.data
    elif data is not None and _has_vectors(model, fit_options) and not _same_rows(sample, data):
        raise ModelError(
            "This fit's weights, subset, sigma or groups were vectors, which do not match the "
            "rows of the new data. Give them as column names, or fit afresh."
        )
    specs = {name: variable.spec for name, variable in design.variables.items()}
    old = Written(
        model.response,
        [term.variables for term in design.layout.terms],
        design.offsets,
        () if model.absorbed is None else model.absorbed.levels.terms,
        {name: spec.name for name, spec in specs.items() if spec.name != name},
    )
    every = [*specs.values(), *(() if model.absorbed is None else model.absorbed.specs.values())]
    columns = [name for spec in every for name in spec.all_columns()]
    columns += sample.rows.frame.names if isinstance(sample, InMemory) else ()
    formula, fresh = updated_formula(change, old, columns)
    carried = [spec for spec in every if spec.name not in fresh]
    earlier = {name: value for name, value in sample.scope.items() if value is not Absent}
    present, vectors = CallerScope(), earlier.pop(VECTORS, [])
    if data is None and isinstance(sample, InMemory):
        data = sample.rows.frame
        if vectors:
            stale = _changed_vectors(
                data, vectors, present, parse(formula, columns), fresh, carried
            )
            earlier[VECTORS] = [name for name in vectors if name not in stale]
            names = [name for name in data.names if name not in stale]
            data = frame_of(names, list(map(data.raw, names)), data.index) if stale else data
    scope = UpdateScope(present, earlier, {spec.name for spec in carried})
    return fit_model(formula, data, fit_options, scope)


def _changed_vectors(
    frame: Frame,
    vectors: list[str],
    present: CallerScope,
    new: Formula,
    fresh: set[str],
    carried: list[VariableSpec],
) -> set[str]:
    """The caller's vectors among the fit's columns that a new term reads, and that have changed."""
    expressions = {new.spellings.get(n, n): e for n, e in (new.expressions | new.groupings).items()}
    read = {name for own in fresh & expressions.keys() for name in expressions[own].names}
    changed = {
        name
        for name in read.intersection(vectors)
        if is_vector(present.get(name))
        and not pd.DataFrame(frame.align(present[name], f"Your variable {name!r}")).equals(
            pd.DataFrame(frame.raw(name))
        )
    }
    for spec in carried:
        for name in changed.intersection(spec.all_columns()) if spec.name in expressions else ():
            raise ModelError(
                f"Your variable {name!r} has changed since the fit, which read it for {spec.name}. "
                "Give the new values another name, or write out the whole formula."
            )
    return changed


def _has_vectors(model: Model, fit_options: FitOptions) -> bool:
    groups = model.covariance and model.covariance.options.get("groups")
    others = [fit_options.sigma, *(groups if isinstance(groups, list | tuple) else [groups])]
    return bool(fit_options.row_options.vectors) or not all(
        isinstance(option, str | None) for option in others
    )


def _same_rows(sample: InMemory | Chunked, data: Any) -> bool:
    if not isinstance(sample, InMemory) or open_source(data) is not None:
        return False
    return read_frame(data).index.equals(sample.rows.frame.index)
