"""Fitting a changed formula with the same data and options."""

from typing import Any

from betahat.data.frame import read_frame
from betahat.data.sources import open_source
from betahat.errors import ModelError
from betahat.estimate.fitting import fit_model
from betahat.estimate.model import Model
from betahat.estimate.prepare import CallerScope
from betahat.estimate.sample import Chunked, FitOptions, InMemory
from betahat.formula.update import updated_formula
from betahat.formula.variable_spec import Absent


def update(model: Model, change: str, data: Any) -> Model:
    design, sample = model.design, model.require_sample("update()")
    fit_options = sample.fit_options
    if data is None:
        data = sample.rows.frame if isinstance(sample, InMemory) else sample.source.data
        if not isinstance(sample, InMemory):
            sample.source.require_another_pass("for update()")
    elif _has_vectors(model, fit_options) and not _same_rows(sample, data):
        raise ModelError(
            "This fit's weights, subset, sigma or groups were vectors, which do not match the "
            "rows of the new data. Give them as column names, or fit afresh."
        )
    terms = [term.variables for term in design.layout.terms]
    columns = [
        name for variable in design.variables.values() for name in variable.spec.all_columns()
    ]
    columns += sample.rows.frame.names if isinstance(sample, InMemory) else ()
    formula = updated_formula(change, model.response, terms, design.offsets, columns)
    scope = CallerScope(
        {name: value for name, value in sample.scope.items() if value is not Absent}
    )
    return fit_model(formula, data, fit_options, scope)


def _has_vectors(model: Model, fit_options: FitOptions) -> bool:
    groups = model.covariance and model.covariance.options.get("groups")
    others = (fit_options.sigma, groups)
    return bool(fit_options.row_options.vectors) or not all(
        isinstance(o, str | None) for o in others
    )


def _same_rows(sample: InMemory | Chunked, data: Any) -> bool:
    if not isinstance(sample, InMemory) or open_source(data) is not None:
        return False
    return read_frame(data).index.equals(sample.rows.frame.index)
