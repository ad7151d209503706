"""Reading the rows of an experiment, whose analysis needs them all at once."""

from collections.abc import Collection, Mapping
from typing import Any

from betahat.data.sources import open_source
from betahat.errors import DataError, ModelError, warn
from betahat.estimate.prepare import FitInputs
from betahat.estimate.reading import read_data
from betahat.estimate.sample import FitOptions, InMemory
from betahat.experiments import strata_table
from betahat.experiments.models import least_squares
from betahat.experiments.strata import Strata
from betahat.formula.scope import UNDEFINED, own_function
from betahat.formula.spelling import respell
from betahat.formula.structure import find_structure


def read_rows(
    what: str,
    formula: str,
    data: Any,
    options: FitOptions,
    scope: Mapping[str, Any],
    accepts: Collection[str] = (),
    group_by: tuple[str, ...] = (),
) -> tuple[FitInputs[None], InMemory]:
    if open_source(data) is not None:
        raise DataError(
            f"{what} needs every row in memory, since a group's rows may lie in different chunks. "
            "Read the columns that the model uses into one table."
        )
    inputs = read_data(
        formula, data, options, scope, lambda _: lambda design, rows: None, accepts, group_by
    )
    assert isinstance(inputs.sample, InMemory)
    return inputs, inputs.sample


def has_strata(formula: str, options: FitOptions, scope: Mapping[str, Any]) -> bool:
    """Whether the formula has ``Error()``, and that is not a function of the caller's."""
    if not isinstance(formula, str) or "Error" not in formula:
        return False
    if options.trusted and own_function(scope, "Error") is not UNDEFINED:
        return False
    return find_structure(respell(formula, set()), ()).strata is not None


def fit_strata(formula: str, data: Any, options: FitOptions, scope: Mapping[str, Any]) -> Strata:
    row_options = options.row_options
    if row_options.weights is not None or row_options.freq_weights is not None:
        raise ModelError("Error() strata take no weights. For counts, repeat the rows instead.")
    if options.solver != "auto":
        raise ModelError("Error() strata are always solved by QR. Leave out solver=.")
    inputs, sample = read_rows("Error()", formula, data, options, scope, accepts=["strata"])
    model = least_squares(inputs.design, sample, inputs.n_dropped)
    strata = Strata(model, inputs.formula.strata or ())
    for caution in strata_table.cautions(strata):
        warn(caution)
    return strata
