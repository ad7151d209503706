"""Likelihood ratios: the analysis of deviance, nested fits, and profile limits.

Each rests on fitting the same rows again within part of the model's space, so no other design is
built. Under Firth's penalty the loss keeps the whole model's penalty.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from betahat.analysis.anova import (
    anova_title,
    origin_note,
    sequential_directions,
    term_hypotheses,
    wald_anova,
)
from betahat.analysis.coefficients import params_of
from betahat.analysis.fixed_effects import absorbed_note
from betahat.analysis.tests import confounding_note
from betahat.core.functions import Functions, of_params
from betahat.errors import ModelError, listing, missingness_note, require_alpha, warn
from betahat.inputs.sample import InMemory
from betahat.models.glm.diagnostics import overdispersion_note
from betahat.models.glm.iteration import Space
from betahat.models.glm.model import GlmModel
from betahat.models.linear import nested
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, nonzero, norms, ratio
from betahat.numerics.distributions import f_p_value, t_quantile
from betahat.output.document import Line
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table, notes

_FARTHEST = 1e4  # of a profile limit, in Wald margins


def _loss(model: GlmModel, zeros: Functions | None, what: str) -> float:
    """The least loss at which these independent functions are zero."""
    solution, root = model.solution, model.solution.cov_root_working
    space = Space(solution.working, root)
    if zeros is not None and (count := len(zeros.rows)):
        coordinates = zeros.coordinates(solution)
        lengths = nonzero(norms(coordinates, axis=1))
        basis, triangle = np.linalg.qr((coordinates / lengths[:, None]).T, mode="complete")
        effects = np.linalg.solve(triangle[:count].T, zeros.values(solution) / lengths)
        space = Space(solution.working - root @ basis[:, :count] @ effects, root @ basis[:, count:])
    elif not model.firth:
        return model.deviance
    return model.search(model.stepper(what), space)[0].loss


def _tests(model: GlmModel, df: Array, drops: Array) -> dict[str, Array]:
    drops = np.where(df == 0, 0.0, np.maximum(drops, 0.0))
    f_values = ratio(ratio(drops, model.dispersion), df)
    return {
        "df": df,
        "deviance": drops,
        "statistic": f_values * df if model.family.law.known_scale else f_values,
        "p_value": f_p_value(f_values, df, model.df_inference),
    }


def _look(model: GlmModel) -> Look:
    tests = {"statistic": "Chisq", "p_value": "Pr(>Chi)"}
    headings = {"deviance": "Deviance", "df_resid": "Resid. Df", "resid_deviance": "Resid. Dev"}
    return Look(
        headings=headings | (tests if model.family.law.known_scale else F_HEADINGS), blank=""
    )


def _remarks(model: GlmModel) -> list[str | None]:
    return [
        "The deviances are penalised, as Firth's estimates are." if model.firth else None,
        model.undefined_reason(),
        overdispersion_note(model),
    ]


def _drops(model: GlmModel, kind: int) -> Iterator[tuple[int, float]]:
    """For each term, its df and what it takes off the loss."""
    what = "An analysis of deviance"
    whole = _loss(model, None, what)
    if kind != 1:
        for functions, given in term_hypotheses(model, kind):
            before = _loss(model, functions.take(np.arange(given)), what) if given else whole
            df = len(functions.rows) - given
            yield df, _loss(model, functions, what) - before if df else 0.0
        return
    added = [basis.T @ model.r_factor.columns for basis, _ in sequential_directions(model)]
    later = (np.vstack(added[place:]) for place in range(len(added)))
    losses = [_loss(model, Functions(rows, np.zeros(len(rows))), what) for rows in later]
    yield from zip(map(len, added), -np.diff([*losses, whole]))


def deviance_table(model: GlmModel, kind: int) -> Table:
    if model.covariance is not None:  # which says that the likelihood is not trusted
        return wald_anova(model, kind)
    model.require_unrestricted("An analysis of deviance")
    df, drops = np.reshape(list(_drops(model, kind)), (-1, 2)).T
    names = [term.name for term in model.design.layout.predictors]
    frame = pd.DataFrame(_tests(model, df.astype(int), drops), names)
    is_weighted = model.require_sample("").fit_options.row_options.weights is not None
    after = notes(
        confounding_note(frame.index[frame["df"] == 0], model),
        origin_note(model, kind),
        "The rows are weighted." if is_weighted else None,
        missingness_note(model.totals.n_dropped),
        "Theta is held at its estimate." if model.family.theta < math.inf else None,
        *_remarks(model),
        absorbed_note(model),
        *model.notes,
    )
    return Table(frame, anova_title("Analysis of Deviance", kind, model), after, _look(model))


def compare_glms(models: Sequence[GlmModel]) -> Table:
    names = {model.family.name for model in models}
    if len({model.family.link for model in models}) > 1 or (
        len(names) > 1 and names != {"poisson", "negative_binomial"}
    ):
        raise ModelError(
            "These fits differ in their family or link, so neither is nested in the other. Compare "
            "their aic or bic."
        )
    if any(model.covariance is not None or model.firth for model in models):
        raise ModelError(
            "Deviances cannot be compared under a robust covariance, or with firth=True. Use "
            "anova() or f_test() on the larger fit."
        )
    models = sorted(models, key=lambda model: (model.family.name != "poisson", model.rank))
    for small, large in pairwise(models):
        _require_nested(small, large)
    largest, has_theta = models[-1], "negative_binomial" in names
    losses = [-2 * model.llf if has_theta else model.deviance for model in models]
    df = np.diff([model.n_params for model in models], prepend=np.nan)
    frame = pd.DataFrame(
        {"df_resid": [m.df_resid for m in models], "resid_deviance": [m.deviance for m in models]}
        | _tests(largest, df, -np.diff(losses, prepend=np.nan)),
        pd.RangeIndex(1, len(models) + 1),
    )
    remarks = ["Each model has its own theta, so a step is twice the gain in log-likelihood."]
    if len(names) > 1:
        row = 1 + sum(model.family.name == "poisson" for model in models)
        fewer, statistic = df[row - 1] - 1, frame["statistic"][row]
        tail = special.chdtrc(fewer, statistic) if fewer else float(statistic < 1e-8)
        frame.loc[row, "p_value"] = (frame["p_value"][row] + tail) / 2
        remarks.append(
            f"Model {row} adds theta. The Poisson is the edge of its range, so that p-value is the "
            "mean of those with and without theta's degree of freedom."
        )
    before = [Line("Analysis of Deviance Table", "title")]
    before += [
        Line(f"Model {n}: {nested.describe(model)}", "code") for n, model in enumerate(models, 1)
    ]
    return Table(frame, before, notes(*remarks * has_theta, *_remarks(largest)), _look(largest))


def _require_nested(small: GlmModel, large: GlmModel) -> None:
    pair = f"{nested.describe(small)!r} and {nested.describe(large)!r}"
    counted = [(model.totals.nobs, *model.sums[:2]) for model in (small, large)]
    if not np.allclose(counted[0], counted[1], rtol=1e-11, atol=0):
        raise ModelError(
            f"{pair} differ in their rows ({small.totals.nobs:,} and {large.totals.nobs:,}), "
            "response or weights. If missing values are the cause, drop them from the data first."
        )
    if isinstance(small.sample, InMemory) and isinstance(large.sample, InMemory):
        is_nested = _spans(small, large, pair)
    else:
        is_nested = small.design.offsets == large.design.offsets and nested.terms_nest(
            *map(LinearModel.extending, (small, large))
        )
    if not is_nested or small.rank > large.rank:
        raise ModelError(
            f"{pair} are not nested: neither is a special case of the other. Compare their aic "
            "or bic."
        )


def _spans(small: GlmModel, large: GlmModel, pair: str) -> bool:
    """Whether the smaller model's fit, and a random direction of it, lie in the larger's space."""
    from betahat.core.absorbing.equations import random_effects  # it loads scipy.sparse

    outer = LinearModel.extending(large)
    order = nested.require_same_rows(LinearModel.extending(small), outer, pair)
    one, rows = small.rows(""), large.rows("")
    mixture = np.random.default_rng(0).uniform(1, 2, small.solution.rank)
    direction = small.within_times(one, small.solution.cov_root_working @ mixture)
    if small.absorbed is not None:
        direction += random_effects(small.absorbed, one)
    difference = large.linear_predictor(rows) - small.linear_predictor(one)[order]
    rows, rounding = large.scored(rows)[0], 1e-10 * large.r_factor.rounding_lengths[0][-1]
    return all(
        nested.length_outside(outer, rows, vector)
        <= 1e-6 * math.sqrt(np.sum(vector**2 * rows.total_weights)) + slack
        for vector, slack in ((direction[order], 0.0), (difference, rounding))
    )


def profile_limits(model: GlmModel, alpha: float) -> pd.DataFrame:
    """Where the signed root of the rise in loss, over the dispersion, reaches the quantile."""
    from scipy.optimize import brentq  # slow to import

    require_alpha(alpha)
    if model.covariance is not None:
        raise ModelError("A profile rests on the likelihood, and has no robust form. Use 'wald'.")
    what, params, layout = "A profile", params_of(model), model.design.layout
    model.require_sample(what)
    least, quantile = _loss(model, None, what), float(t_quantile(alpha / 2, model.df_inference))

    def limit(column: int, margin: float) -> float:
        @cache
        def excess(margins: float) -> float:
            unit, value = np.eye(1, len(params), column), params[column] + margins * margin
            rise = (
                _loss(model, of_params(model.solution, unit, value), what) - least if margins else 0
            )
            return math.sqrt(max(rise, 0.0) / model.dispersion) - quantile

        near, far = 0.0, 1.0
        while excess(far) < 0:
            if far > _FARTHEST:
                return math.copysign(math.inf, margin)
            near, far = far, 1.5 * far
        return float(params[column] + brentq(excess, near, far, xtol=1e-9) * margin)

    limits, lost = np.column_stack([params, params]), []
    for (column, side), _ in np.ndenumerate(limits):
        margin = (2 * side - 1) * quantile * model.std_errors[column]
        try:
            limits[column, side] = (
                limit(column, margin) if abs(margin) > 0 else params[column] + margin
            )
        except ModelError:
            limits[column, side] = np.nan
            lost.append(layout.names[column])
    if lost:
        warn(
            f"A limit of {listing(dict.fromkeys(lost))} is NaN, as its profile runs into means "
            "that the family does not allow. Use method='wald', or another link."
        )
    return pd.DataFrame(limits, layout.index(), ["lower", "upper"])
