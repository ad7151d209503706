"""What the auxiliary regressions say: the instruments' tests, and Anderson and Rubin's set."""

import math

import numpy as np
import pandas as pd
from scipy import linalg, special

from betahat.analysis.tests import covariance_note
from betahat.errors import ModelError, listing, require_alpha
from betahat.models.iv.model import Auxiliary, IvModel, regress
from betahat.numerics.arrays import Array, norm, ratio
from betahat.numerics.distributions import f_p_value
from betahat.numerics.householder import invert, triangularise
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

WEAK = 10.0  # Staiger and Stock's rule of thumb for the first-stage F


def weakness(model: IvModel) -> str | None:
    """What to say if the instruments are weak."""
    names, statistics = model.endogenous_names, model.tests[:-1, 2]
    known = ~np.isin(model.endogenous, model.places[model.r_factor.aliased])
    weak = [f"{f:.3g} for {name}" for name, f, k in zip(names, statistics, known) if k and f < WEAK]
    if model.tests[0, 1] == 0:
        return "The instruments are as many as the rows, so this fit is just least squares."
    if weak:
        cause = f"the first-stage F is {listing(weak, quote=False)}"
    elif len(names) > 1 and known.all() and (least := _least_f(model)) < WEAK:
        cause = f"they hardly tell {listing(names, quote=False)} apart, with an F of {least:.3g}"
    else:
        return None
    return (
        f"The instruments are weak: {cause}, under {WEAK:g}. The estimates may be biased and their "
        "tests mislead. For one endogenous column, anderson_rubin() gives a valid confidence set."
    )


def _least_f(model: IvModel) -> float:
    """Cragg and Donald's, for the worst predicted combination, on the df left by the others."""
    (exogenous, instruments), columns = (
        model.ranks,
        model.joint.r_factor.matrix[:, model.endogenous],
    )
    explained = triangularise(columns[exogenous:instruments])
    if not explained.diagonal().all():
        return math.nan
    largest = np.linalg.norm(columns[instruments:] @ invert(explained), 2)
    df = model.df_resid + model.solution.rank - instruments
    return float(ratio(df, largest**2)) / (instruments - exogenous - len(explained) + 1)


def instrument_tests(model: IvModel) -> tuple[pd.DataFrame, list[str]]:
    """With their footnotes."""
    free, instruments = model.unrestricted or model, model.ranks[1]
    names = [*(f"First stage: {name}" for name in model.endogenous_names), "Wu-Hausman", "Sargan"]
    df, df_denom, statistic = model.tests.T
    spare, length = instruments - free.solution.rank, free.solution.resid_norm
    residuals = model.joint.r_factor.matrix[:, :-1] @ free.residual_combination(
        free.solution.working
    )
    share = float(ratio(norm(residuals[:instruments]), length)) if spare else math.nan
    sargan = model.totals.nobs * share**2
    columns = {
        "df": np.append(df, spare).astype(int),
        "df_denom": np.append(df_denom, math.nan),
        "statistic": np.append(statistic, sargan),
        "p_value": np.append(f_p_value(statistic, df, df_denom), special.chdtrc(spare, sargan)),
    }
    remarks = []
    if not spare:
        remarks.append("There is no Sargan test, as there are no more instruments than are needed.")
    elif model.covariance is not None:
        remarks.append(
            "Sargan's test is not robust: it assumes independent errors of one variance."
        )
    if np.isnan(statistic).any():
        remarks.append(
            "An F test is NaN if its regression fits exactly, or if the covariance is singular or "
            "undefined there (too few clusters, or rows that it fits exactly)."
        )
    if free is not model:
        remarks.append("The instruments are tested without the restrictions.")
    return pd.DataFrame(columns, names), [*remarks, *filter(None, [weakness(model)])]


def anderson_rubin(model: IvModel, alpha: float) -> Table:
    """The values b at which the instruments have no significant effects on y - b d.

    With b = b̂ + t s those effects are u - t v, and their covariance V(t) is quadratic in t. The
    test accepts where c V(t) - (u - t v)(u - t v)' is positive semidefinite, for the critical value
    c. So the set's ends are among the eigenvalues of that matrix polynomial.
    """
    require_alpha(alpha)
    model.require_unrestricted("The Anderson-Rubin set")
    names, (exogenous, instruments) = model.endogenous_names, model.ranks
    if len(names) > 1:
        raise ModelError(
            f"anderson_rubin() is for one endogenous column, and this fit has {listing(names)}."
        )
    (column,), count, r_factor = model.endogenous, instruments - exogenous, model.joint.r_factor
    (place,) = np.flatnonzero(model.places == column)
    if place in model.solution.aliased or model.undefined_reason():
        raise ModelError(model.undefined_reason() or f"{names[0]} is aliased, so it has no limits.")
    estimate, unit = model.solution.params[place], model.solution.resid_norm
    step = unit / norm(r_factor.matrix[exogenous:, column])
    residual = model.residual_combination(model.solution.working)
    slope = step * np.eye(len(residual))[column]
    directions, tested = np.eye(r_factor.rank)[:, :instruments], np.eye(instruments)[-count:]
    fits = [regress(model, target, directions) for target in (residual, slope, residual - slope)]
    _, df, statistic = fits[0].test_last(count)
    if math.isnan(statistic):
        raise ModelError(
            "The instruments have no F test under this covariance (too few clusters or residual "
            "df), so there is no Anderson-Rubin set. Use fewer instruments."
        )
    critical = count * special.fdtri(count, df, 1 - alpha) / fits[0].error_model.joint_scale(tested)

    def margin(fit: Auxiliary) -> Array:
        scales, products = fit.error_model.scaled_covariance_of(tested)
        scales, effects = scales / unit, fit.effects[-count:] / unit
        return np.asarray(
            critical * products * np.outer(scales, scales) - np.outer(effects, effects)
        )

    constant, square, at_one = map(margin, fits)
    pieces = estimate + step * _semidefinite(constant, at_one - constant - square, square)
    remarks = [
        f"The values that the F test of the instruments does not reject at {100 * alpha:g}%."
    ]
    if not len(pieces):
        remarks.append("The set is empty: the instruments disagree, so some may be invalid.")
    elif np.isinf(pieces).any():
        remarks.append("The set is unbounded: the instruments are too weak to limit the effect.")
    title = Line(f"Anderson-Rubin {100 * (1 - alpha):g}% confidence set for {names[0]}", "title")
    frame = pd.DataFrame(pieces, columns=["lower", "upper"])
    look = Look() if len(pieces) else None
    return Table(frame, [title], notes(*remarks, covariance_note(model)), look)


def _semidefinite(constant: Array, linear: Array, square: Array) -> Array:
    """The intervals of t in which this matrix polynomial has no negative eigenvalue."""
    one = np.eye(len(constant)) * np.abs(constant).max()
    roots = linalg.eigvals(
        np.block([[0 * one, one], [-constant, -linear]]), linalg.block_diag(one, square)
    )
    # A complex root only splits an interval, whose parts are joined again.
    ends = np.unique(np.append(roots.real[np.isfinite(roots)], 0.0))
    inner = [2 * ends[0] - 1, *(ends[:-1] + ends[1:]) / 2, 2 * ends[-1] + 1]
    accepted = [np.linalg.eigvalsh(constant + t * linear + t * t * square)[0] >= 0 for t in inner]
    changes = np.flatnonzero(np.diff([False, *accepted, False]))
    return np.array([-np.inf, *ends, np.inf])[changes].reshape(-1, 2)
