"""What to do about each concern of `check`. A call is recommended only after it has been tried."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from betahat.design.rows import Rows
from betahat.errors import BetahatError, quietly
from betahat.estimate.model import Model
from betahat.inference.ridge import RidgeProblem
from betahat.inference.robust import robust

# Beyond this, the errors' covariance is too large a matrix to recommend.
_ROWS_FOR_GLS = 5_000


def _works(attempt: Callable[[], object]) -> bool:
    try:
        with quietly():
            attempt()
    except BetahatError:
        return False
    return True


def _either(options: Sequence[str]) -> str:
    return (
        " or ".join(options) if len(options) < 3 else f"{', '.join(options[:-1])}, or {options[-1]}"
    )


def for_unequal_variances(model: Model) -> str:
    if model.covariance is not None:
        return "The robust covariance allows for that, but prediction intervals do not."
    weights = {"none": "weights", "weights": "other weights", "gls": "another sigma"}
    remedies = [weights[model.totals.weighting], "a transformed response"]
    for kind in ("HC3", "HC1"):  # HC3 is undefined where a row has leverage 1
        if _works(partial(robust, model, kind)):
            remedies.insert(0, f'robust("{kind}")')
            break
    return f"Use {_either(remedies)}."


def for_correlated_rows(model: Model) -> str:
    if model.covariance is not None and model.covariance.kind in ("HAC", "cluster"):
        return f"The {model.covariance.kind} covariance may already allow for that."
    nobs = model.totals.nobs
    lags = int(4 * (nobs / 100) ** (2 / 9))  # Newey and West's rule of thumb
    remedies = []
    if _works(lambda: robust(model, "HAC", maxlags=lags)):
        remedies.append(f'robust("HAC", maxlags={lags})')
    if model.totals.weighting == "gls":
        remedies.append("another sigma")
    elif nobs <= _ROWS_FOR_GLS:
        remedies.append("bh.gls")
    return f"If they are in order of time or place, use {_either(remedies or ['a term for it'])}."


def for_curvature(model: Model, rows: Rows) -> str:
    layout = model.design.layout
    sources = {
        name: model.design.variables[name].spec.all_columns() or (name,)
        for term in layout.predictors
        for name in term.variables
    }
    uses = Counter(column for columns in sources.values() for column in columns)
    remedies = ["a transformation"]
    for name, columns in sources.items():
        values = rows.values[name]
        # A column that is used twice, as in x + I(x ** 2), has its curve already.
        straight = name not in layout.factors and all(uses[column] == 1 for column in columns)
        if straight and values.ndim == 1 and len(np.unique(values)) > 2:
            remedies.append(f"a curve such as poly({name}, 2)")
            break
    if len(uses) > 1:
        remedies.append("an interaction")
    return f'See plot("residuals"), and try {_either(remedies)}.'


def for_collinearity(model: Model, inflated: Sequence[str]) -> str:
    """Beside an interaction, centring helps a number, and coding that sums to zero a factor."""
    layout = model.design.layout
    involved = {name for term in layout.terms if term.name in inflated for name in term.variables}
    crossed = {
        name
        for term in layout.terms
        if len(term.variables) > 1 and involved.intersection(term.variables)
        for name in term.variables
    }
    remedies = []
    if crossed - set(layout.factors):
        remedies.append("centre the numbers in interactions")
    if crossed & set(layout.factors):
        remedies.append("give the factors in interactions Sum coding")
    if not crossed or involved - crossed:
        remedies.append("drop or combine predictors")
    if _works(lambda: RidgeProblem(model)):
        remedies.append("use ridge()")
    return f"See vif(); {', or '.join(remedies)}."
