"""Likelihood-ratio tests between mixed models, of which the smallest may have no random part."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy import special

from betahat.core.estimate import Estimate
from betahat.errors import ModelError, warn
from betahat.models.linear.model import LinearModel
from betahat.models.linear.nested import compare_nested
from betahat.models.mixed.model import Mixed
from betahat.models.mixed.search import find_optimum
from betahat.output import numbers
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

_HEADINGS = {
    "n_params": "npar", "aic": "AIC", "bic": "BIC", "llf": "logLik", "statistic": "Chisq",
    "p_value": "Pr(>Chisq)",
}  # fmt: skip
# For each residual structure, those that are special cases of it.
_SPECIAL_CASES = {
    "us": ("cs", "csh", "ar1", "ar1h", "diag"), "csh": ("cs", "diag"), "ar1h": ("ar1", "diag")
}  # fmt: skip


def likelihood_ratios(models: Sequence[Estimate]) -> Table:
    for model in models:
        _require_likelihood(model)
    models = sorted(models, key=_count)
    fixed = [_fixed_part(model) for model in models]
    for small, large in pairwise(fixed):
        compare_nested([small, large])  # which refuses other rows, and terms that are not nested
        if small.rank > large.rank:
            raise ModelError(
                "The fits are not nested: the one with more fixed terms has fewer parameters in "
                "all. Fit each with reml=False, and compare their aic or bic."
            )
    by_reml = [model.method.reml for model in models if isinstance(model, Mixed)]
    # The restricted likelihood depends on the columns' coding, as well as on their span.
    same_fixed = all(
        model.rank == fixed[0].rank and abs(_log_det(model) - _log_det(fixed[0])) < 1e-8
        for model in fixed
    )
    reml = all(by_reml) and same_fixed
    criteria = np.array([_criterion(model, reml) for model in models])
    counts, nobs = np.array([_count(model) for model in models]), models[0].totals.nobs
    aic, bic = criteria + 2 * counts, criteria + math.log(nobs) * counts
    df, gains = np.append(np.nan, np.diff(counts)), np.append(np.nan, -np.diff(criteria))
    tested = (df > 0) & (gains > -1e-6)
    statistic = np.where(tested, np.maximum(gains, 0.0), np.nan)
    columns = {"n_params": counts, "aic": aic, "bic": bic, "llf": -criteria / 2}
    frame = pd.DataFrame(
        columns | {"statistic": statistic, "df": df, "p_value": special.chdtrc(df, statistic)},
        pd.RangeIndex(1, len(models) + 1),
    )
    remarks = list(_remarks(models, tested[1:].tolist()))
    if any(by_reml) and not reml:
        cause = "not all the fits are by REML" if same_fixed else "the fixed terms differ"
        remarks.insert(0, f"Refitted by maximum likelihood, because {cause}.")
    before = [Line(f"Likelihood-ratio tests ({'REML' if reml else 'ML'})", "title")]
    before += [Line(f"Model {i}: {_describe(model)}", "code") for i, model in enumerate(models, 1)]
    cells = {
        name: numbers.format_rounded(frame[name], 2, math.inf) for name in ("aic", "bic", "llf")
    }
    return Table(frame, before, notes(*remarks), Look(headings=_HEADINGS, cells=cells, blank=""))


def _require_likelihood(model: Estimate) -> None:
    if isinstance(model, Mixed):
        return
    if not isinstance(model, LinearModel) or model.covariance is not None:
        raise ModelError(
            "A mixed model can be compared only with others, or with a plain fit from bh.ols."
        )
    model.require_unrestricted("Comparing with a mixed model")
    model.require_unabsorbed("Comparing with a mixed model")


def _count(model: Estimate) -> int:
    return model.n_params if isinstance(model, Mixed) else model.rank + 1


def _fixed_part(model: Estimate) -> LinearModel:
    return LinearModel.extending(model.least_squares if isinstance(model, Mixed) else model)


def _log_det(model: Estimate) -> float:
    return 2 * float(np.log(np.abs(model.r_factor.triangle.diagonal())).sum())


def _criterion(model: Estimate, reml: bool) -> float:
    if not isinstance(model, Mixed):
        df = model.df_resid if reml else model.totals.nobs
        log_variance = 2 * math.log(model.solution.resid_norm) - math.log(df)
        fit = df * (1 + math.log(2 * math.pi) + log_variance)
        return fit + reml * _log_det(model) - model.totals.log_weights
    if model.method.reml == reml:
        return model.criterion
    optimum = find_optimum(model.likelihood(reml))
    if not optimum.converged:
        warn(f"The refit of {_describe(model)} did not converge, so its test is in doubt.")
    return optimum.point.criterion


def _describe(model: Estimate) -> str:
    residual = model.method.residual if isinstance(model, Mixed) else None
    return " ".join(model.design.formula.split()) + (f", residual {residual}" if residual else "")


def _remarks(models: Sequence[Estimate], tested: list[bool]) -> Iterator[str]:
    on_boundary = False
    for number, ((small, large), has_test) in enumerate(zip(pairwise(models), tested), 1):
        pair = f"Models {number} and {number + 1}"
        if not has_test:
            yield (
                f"{pair} have no test, as the second has no more parameters or fits worse. "
                "Compare their AIC or BIC."
            )
        elif not _is_plainly_nested(small, large):
            yield (
                f"{pair} have different kinds of random part. The test holds only if the first "
                "is a special case of the second; otherwise compare their AIC or BIC."
            )
        on_boundary |= has_test and _count_variances(small) < _count_variances(large)
    if on_boundary:
        yield "A variance cannot be negative, so the p-value for adding one is conservative."


def _entries(model: Estimate) -> set[tuple[frozenset[str], frozenset[str]]]:
    """The random effects' variances and covariances: each is a factor, and one column or two."""
    if not isinstance(model, Mixed):
        return set()
    factors = zip(model.levels.terms, model.columns)
    return {
        (frozenset(term), frozenset(pair))
        for term, columns in factors
        for block in columns.blocks
        for pair in product(columns.names[block], repeat=2)
    }


def _count_variances(model: Estimate) -> int:
    return sum(len(columns) == 1 for _, columns in _entries(model))


def _is_plainly_nested(small: Estimate, large: Estimate) -> bool:
    if not isinstance(small, Mixed):
        return True
    if not isinstance(large, Mixed) or not _entries(small) <= _entries(large):
        return False
    one, other = small.random.residual, large.random.residual
    if one is None or other is None:
        return one is None
    is_simpler = one.kind in (other.kind, *_SPECIAL_CASES.get(other.kind, ()))
    same_groups = one.kind == "diag" or set(one.within) == set(other.within)
    return is_simpler and same_groups and set(one.axes) <= set(other.axes)
