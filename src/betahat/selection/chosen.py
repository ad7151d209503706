"""The model of the terms that a search chose."""

from dataclasses import replace

from betahat.arrays import Array
from betahat.errors import ModelError
from betahat.estimate.fitting import submodel
from betahat.estimate.model import Model
from betahat.inference.robust import with_covariance_of

OPTIMISTIC = (
    "The terms were chosen on these same data, so the p-values, intervals and R-squared are "
    "optimistic."
)


def narrowed(model: Model, terms: Array) -> Model:
    """With the classical covariance, and without reading the rows."""
    if terms.all():  # its coefficients may have been refined beyond what the R factor gives
        notes = tuple(dict.fromkeys([*model.notes, OPTIMISTIC]))
        return replace(model, covariance=None, notes=notes, steps=None)
    chosen = [term for term, inside in zip(model.design.layout.terms, terms) if inside]
    return submodel(model, chosen, OPTIMISTIC)


def chosen_model(model: Model, terms: Array) -> Model:
    """With the same kind of covariance as the model that was searched."""
    require_rows_if_robust(model)
    return with_covariance_of(narrowed(model, terms), model)


def require_rows_if_robust(model: Model) -> None:
    if model.covariance is not None and model.sample is None:
        raise ModelError(
            "The chosen fit's robust covariance needs the rows, which this saved model does not "
            "hold. Select from fit.fit(cov_type='nonrobust'), or fit it again on the data."
        )


def robust_note(model: Model) -> str | None:
    if model.covariance is None:
        return None
    return "The search used classical sums of squares, not the fit's robust covariance."
