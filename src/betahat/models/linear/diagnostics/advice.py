"""What to do about each concern of `check`. The advice must be true of the fit at hand.

So it looks at the response, the terms and the layout, and recommends a method of the fit only after
trying it.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, product

import numpy as np

from betahat.analysis.ready_made import ROWS_COMPARED, numeric_columns, ready_made
from betahat.analysis.sandwiches import robust
from betahat.errors import BetahatError, listing, quietly
from betahat.inputs.data.columns import read_column
from betahat.inputs.data.levels import unify_rounding
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Term
from betahat.models.linear.diagnostics.assumptions import reduce_responses
from betahat.models.linear.model import LinearModel
from betahat.models.linear.ridge import RidgeProblem
from betahat.numerics.arrays import Array, norms
from betahat.numerics.householder import triangularise

# Beyond this, the errors' covariance is too large a matrix to recommend.
_ROWS_FOR_GLS = 5_000
_MOST_LAGS = 12  # at which a ready column is recognised as the response
# Calls that make a new quantity from other rows. A mere summary, as in x - x.mean(), does not.
_ACROSS_ROWS = re.compile(r"\b(lag|diff|shift|pct_change|roll|rolling|ewm|cum\w+|groupby)\(")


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


# What the variables are made of.


def _can_curve(values: Array) -> bool:
    return len(np.unique(unify_rounding(values))) > 2


def _sources(model: LinearModel, rows: Rows) -> dict[str, frozenset[str]]:
    """For each variable of the terms, the quantities that it is a function of in the same row.

    Those of ``I(x ** 2)`` are x, and so are those of a ready column of x's squares.
    """
    sources = {}
    for name in (name for term in model.design.layout.predictors for name in term.variables):
        columns = (
            () if _ACROSS_ROWS.search(name) else model.design.variables[name].spec.all_columns()
        )
        sources[name] = frozenset(columns or [name])
    for name, made_from in ready_made(model.design, rows).items():
        sources[name] = frozenset().union(*(sources[other] for other in made_from))
    return sources


def basic_terms(model: LinearModel, rows: Rows) -> list[Term]:
    """The terms that bring in a new quantity, unlike a power or an interaction of earlier ones."""
    sources, seen, terms = _sources(model, rows), set[str](), []
    for term in model.design.layout.predictors:
        if new := set().union(*(sources[name] for name in term.variables)) - seen:
            seen |= new
            terms.append(term)
    return terms


def lagged_response(model: LinearModel, rows: Rows) -> str | None:
    """A predictor that holds the response of other rows, by its formula or as a ready column."""
    design = model.design
    origin = design.variables[model.response].spec.all_columns()[:1]
    for name, variable in design.inputs.items():
        across = variable.reads_other_rows or _ACROSS_ROWS.search(name)
        if across and set(origin).intersection(variable.spec.all_columns()):
            return name

    def forms(name: str) -> list[Array]:
        """A variable's first values, and those of the column that it transforms."""
        spec, values = design.variables[name].spec, [rows.values[name]]
        for column in spec.all_columns()[:1] if spec.column is None else ():
            if design.kinds.get(column) == "number":
                values.append(rows.pick(read_column(rows.frame.raw(column), column).values))
        return [each[:ROWS_COMPARED] for each in values]

    responses, lags = forms(model.response), range(min(_MOST_LAGS + 1, rows.size))
    for name in numeric_columns(design, rows):
        for values, response in product(forms(name), responses):
            # In a panel, each unit's first rows do not match. Discrete values may match by chance.
            counts = [np.sum(values[k:] == response[: len(values) - k]) for k in lags]
            if max(counts) - max(counts[0], np.median(counts)) > max(0.45 * (len(values) - 1), 8):
                return name
    return None


# The advice.


def for_binary_response(model: LinearModel, rows: Rows) -> str | None:
    """None unless the response is 0 and 1."""
    response = rows.values[model.response]
    if not (((response == 0) | (response == 1)).all() and np.ptp(response)):
        return None
    where = "" if model.absorbed is None else ", with the absorbed factors as terms"
    return f'For a response of 0s and 1s, use bh.glm(formula, data, "binomial"){where}.'


def for_unequal_variances(model: LinearModel, binary: str | None) -> str:
    if model.covariance is not None:
        return "The robust covariance allows for that, but prediction intervals do not."
    weights = {"none": "weights", "weights": "other weights", "gls": "another sigma"}
    remedies = ["bh.glm"] if binary else [weights[model.totals.weighting], "a transformed response"]
    for kind in ("HC3", "HC1"):  # HC3 is undefined where a row has leverage 1
        if _works(partial(robust, model, kind)):
            remedies.insert(0, f'robust("{kind}")')
            break
    return f"Use {_either(remedies)}."


def for_correlated_rows(model: LinearModel, lagged: str | None) -> str:
    if lagged:
        return (
            f"Beside the lagged response {lagged}, that biases the coefficients themselves, which "
            "no robust covariance mends. Add further lags, or what else the model leaves out."
        )
    if model.covariance is not None and model.covariance.kind in ("HAC", "cluster", "CR2"):
        return f"The {model.covariance.kind} covariance may already allow for that."
    nobs = model.totals.nobs
    lags = int(4 * (nobs / 100) ** (2 / 9))  # Newey and West's rule of thumb
    remedies = []
    if _works(lambda: robust(model, "HAC", maxlags=lags)):
        remedies.append(f'robust("HAC", maxlags={lags})')
    if model.totals.weighting == "gls":
        return f"Use {_either([*remedies, 'another sigma'])}."
    if nobs <= _ROWS_FOR_GLS:
        remedies.append("bh.gls")
    return (
        f"If they are one series in time or place, use {_either(remedies or ['a term for it'])}. "
        "If they come in groups, such as subjects or blocks, use clustered errors or bh.mixed."
    )


def for_curvature(model: LinearModel, rows: Rows, binary: str | None) -> str:
    sources = _sources(model, rows)
    uses = Counter(source for members in sources.values() for source in members)
    # A quantity that is used twice, as in x + I(x ** 2), has its curve already.
    straight = {
        name: values
        for name, values in numeric_columns(model.design, rows).items()
        if all(uses[source] == 1 for source in sources[name]) and _can_curve(values)
    }
    remedies = ["bh.glm" if binary else "a transformation"]
    if straight:
        remedies.append(f"a curve such as poly({_most_curved(model, rows, straight)}, 2)")
    joined = [
        set().union(*(sources[name] for name in term.variables))
        for term in model.design.layout.predictors
    ]
    if any(all({*pair} - members for members in joined) for pair in combinations(uses, 2)):
        remedies.append("an interaction")
    return f'See plot("residuals"), and try {_either(remedies)}.'


def _most_curved(model: LinearModel, rows: Rows, candidates: dict[str, Array]) -> str:
    """The variable whose square would explain the most of the residuals."""
    squares = [((x - x.mean()) / np.ptp(x)) ** 2 for x in candidates.values()]
    width, residuals = model.design.width, model.residuals_of(rows) / model.sigma
    triangle = reduce_responses(model.design, rows, [*squares, residuals])[1]
    added, rank = triangle[:, width : width + len(squares) + 1], model.solution.rank
    basis = triangle[:, :width] @ model.solution.cov_root_working
    rest = triangularise(np.column_stack([basis, added]))[rank:, rank:]
    gains = np.abs(rest[:, -1] @ rest[:, :-1]) / (norms(rest) + 1e-7 * norms(added))[:-1]
    return list(candidates)[int(gains.argmax())]


def for_outliers(model: LinearModel, high_leverage: bool) -> str:
    advice = "Check the data, and see influence()."
    if model.absorbed is not None:
        return advice
    return f"{advice} bh.rlm gives outliers less weight" + (
        ", but can be misled where their leverage is high, as here." if high_leverage else "."
    )


def for_aliasing(model: LinearModel) -> str:
    by = "Earlier columns" if model.absorbed is None else "Absorbed factors and earlier columns"
    terms, aliased = model.design.layout.predictors, model.solution.aliased
    shares = {term.name: np.isin(term.columns, aliased) for term in terms}
    whole = [name for name, lost in shares.items() if len(lost) and lost.all()]
    partly = [name for name, lost in shares.items() if lost.any() and not lost.all()]
    sentences = [f"{by} determine {listing(model.aliased_names, quote=False)} exactly."]
    if whole:
        sentences.append(f"The fit is the same without {listing(whole, quote=False)}.")
    if partly:
        sentences.append(
            f"Only part of {listing(partly, quote=False)} can be estimated, as happens with empty "
            "cells or nested factors; anova() tests that part."
        )
    return " ".join(sentences)


def recodings(model: LinearModel, rows: Rows, inflated: Sequence[str]) -> list[str]:
    """What would lower the overlap of these terms with their powers and interactions."""
    layout, sources = model.design.layout, _sources(model, rows)
    involved = {name for term in layout.terms if term.name in inflated for name in term.variables}
    crossed = {
        name
        for term in layout.terms
        if len(term.variables) > 1 and involved.intersection(term.variables)
        for name in term.variables
    }
    remedies = []
    if any(sources[a] & sources[b] for a, b in combinations(involved - set(layout.factors), 2)):
        remedies.append("centre a number before taking its powers or products, as poly() does")
    if crossed - set(layout.factors):
        remedies.append("centre the numbers in interactions")
    if crossed & set(layout.factors):
        remedies.append("give the factors in interactions Sum coding")
    return remedies


def for_collinearity(
    model: LinearModel, rows: Rows, inflated: Sequence[Term], basic: Sequence[Term], ridge: bool
) -> str:
    """An interaction is basic where a main effect is left out, as in ``g + x:g``."""
    crossed = {name for term in basic if len(term.variables) > 1 for name in term.variables}
    recodable = [term.name for term in inflated if crossed.issuperset(term.variables)]
    remedies = recodings(model, rows, recodable)
    if len(recodable) < len(inflated):
        remedies.append("drop or combine predictors")
    if ridge and _works(lambda: RidgeProblem(model)):
        remedies.append("use ridge()")
    return f"See vif(); {', or '.join(remedies)}."
