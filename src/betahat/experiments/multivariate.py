"""The linear model of several responses, and its four tests, from the joint R factor.

A term's hypothesis is a set of orthonormal directions in the model's space, the same for every
response. The responses' coordinates along them form H, and their residuals a triangle E, so that
H'H and E'E are the usual cross-products. The tests depend on the eigenvalues of H'H (E'E)⁻¹, which
are the squared singular values of H E⁻¹. No cross-product is formed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.anova.tables import TYPE_TITLES, term_hypotheses
from betahat.arrays import EPS, Array, nonzero, norm, norms
from betahat.design import centering
from betahat.design.spec import Design
from betahat.errors import FormulaError, ModelError, listing, missingness_note, plural, warn
from betahat.estimate.joint import JointRFactor
from betahat.estimate.model import Model
from betahat.estimate.reduction import Reduction
from betahat.estimate.solution import solve
from betahat.experiments.wording import confounding_note
from betahat.inference.distributions import f_p_value
from betahat.report import numbers
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes
from betahat.solvers.householder import triangularise
from betahat.solvers.rank import ARITHMETIC, echelon


class Multivariate:
    """``model`` is that of the first response, and says what holds of the design."""

    def __init__(self, design: Design, reduction: Reduction) -> None:
        self.joint = JointRFactor.of(design, reduction.triangle)
        self.model = Model(
            replace(design, responses=design.responses[:1]),
            solve(self.joint.r_factors[0]),
            reduction.totals,
            "auto",
            reduction.occupied,
            None,
        )
        self._centres = [centering.response_centre(design, name) for name in design.responses]

    def term_directions(self, kind: int) -> Iterator[Array]:
        """For each term but the intercept, the directions that a test of this type examines."""
        model, r_factor = self.model, self.model.r_factor
        if kind == 1:
            basis = np.linalg.qr(r_factor.original[: r_factor.rank, r_factor.independent])[0]
            for term in model.design.layout.predictors:
                yield basis[:, np.isin(r_factor.independent, term.columns)]
        else:
            for functions, given in term_hypotheses(model, kind):
                yield self.directions_of(functions.rows)[:, given:]

    def directions_of(self, rows: Array) -> Array:
        """Orthonormal directions for independent, estimable functions of the coefficients."""
        loadings = rows @ self.model.solution.cov_root_working
        return np.asarray(np.linalg.qr(loadings.T / nonzero(norms(loadings, axis=1)))[0])

    def hypothesis_root(self, directions: Array) -> Array:
        """H, with a row for each direction and a column for each response."""
        r_factor = self.model.r_factor
        effects = np.column_stack([own.response[: r_factor.rank] for own in self.joint.r_factors])
        ones = r_factor.ones[: r_factor.rank] @ directions
        if norm(ones) <= 1e-10 * norm(r_factor.ones):
            return np.asarray(directions.T @ effects)  # rounding must not bring the centres back
        return np.asarray(directions.T @ effects + np.outer(ones, self._centres))


def invert_errors(root: Array, noise: Array) -> tuple[Array, Array]:
    """E⁻¹, and the responses that depend on earlier ones; only without those does it exist.

    ``noise`` is how far rounding may have moved each column of the residuals' root.
    """
    count = root.shape[1]
    _, independent, inverse = echelon(triangularise(root), count, noise / EPS)
    return inverse, np.delete(np.arange(count), independent)


class Approximation(NamedTuple):
    """A multivariate statistic, as an F ratio.

    Attributes
    ----------
    value : float
    odds : float
        The F value times ``df_num / df_denom``.
    df_num, df_denom : float
    """

    value: float
    odds: float
    df_num: float
    df_denom: float


# Each takes the min(p, q) eigenvalues of p responses and q hypothesis df, and the error df.
def _pillai(roots: Array, p: int, q: int, df: int) -> Approximation:
    value, s = float(np.sum(roots / (1 + roots))), len(roots)
    return Approximation(value, value / float(np.sum(1 / (1 + roots))), p * q, s * (df - p + s))


def _wilks(roots: Array, p: int, q: int, df: int) -> Approximation:
    """Rao's approximation."""
    log_ratio = float(np.log1p(roots).sum())
    t = math.sqrt(((p * q) ** 2 - 4) / (p * p + q * q - 5)) if len(roots) > 1 else 1.0
    df_denom = t * (df - (p - q + 1) / 2) - p * q / 2 + 1
    return Approximation(math.exp(-log_ratio), math.expm1(log_ratio / t), p * q, df_denom)


def _hotelling(roots: Array, p: int, q: int, df: int) -> Approximation:
    value, s = float(roots.sum()), len(roots)
    return Approximation(value, value / s, p * q, s * (df - p - 1) + 2)


def _roy(roots: Array, p: int, q: int, df: int) -> Approximation:
    return Approximation(float(roots[0]), float(roots[0]), max(p, q), df - max(p, q) + q)


TESTS: dict[str, tuple[str, Callable[[Array, int, int, int], Approximation]]] = {
    "pillai": ("Pillai", _pillai),
    "wilks": ("Wilks", _wilks),
    "hotelling": ("Hotelling-Lawley", _hotelling),
    "roy": ("Roy", _roy),
}


def multivariate_table(
    whitened: dict[str, Array],
    df: int,
    test: str,
    kind: int,
    heading: str,
    remarks: Sequence[str | None],
) -> Table:
    """``whitened`` has H E⁻¹ for each term."""
    label, approximate = TESTS[test]
    found = [
        approximate(np.linalg.svd(own, compute_uv=False) ** 2, own.shape[1], len(own), df)
        if len(own)
        else Approximation(math.nan, math.nan, 0, math.nan)
        for own in whitened.values()
    ]
    value, odds, df_num, df_denom = np.array(found, dtype=float).reshape(-1, 4).T
    statistics = odds * np.where(df_denom > 0, df_denom, np.nan) / nonzero(df_num)
    frame = pd.DataFrame(
        {
            "value": value,
            "statistic": statistics,
            "df_num": df_num.astype(int),
            "df_denom": df_denom,
            "p_value": f_p_value(statistics, df_num, df_denom),
        },
        list(whitened),
    )
    reasons = []
    if confounded := confounding_note(frame.index[df_num == 0]):
        reasons.append(confounded)
    if len(short := frame.index[df_denom <= 0]):
        reasons.append(
            f"The {df} residual df are too few for this F approximation, so it is NaN for "
            f"{listing(short, quote=False)}. Use test='pillai'."
        )
    for reason in reasons:
        warn(reason)
    if test == "roy" and any(min(own.shape) > 1 for own in whitened.values()):
        reasons.append("Roy's F is an upper bound, so its p-value is a lower bound.")
    before = [
        Line(f"Multivariate Tests (Type {kind}: {TYPE_TITLES[kind]})", "title"),
        Line(heading, "heading"),
    ]
    headings = {"value": label, "statistic": "approx F", "p_value": "Pr(>F)"}
    cells = {"value": numbers.format_column(value, 4)}
    return Table(frame, before, notes(*reasons, *remarks), Look(headings=headings, cells=cells))


def manova(design: Design, reduction: Reduction, kind: int, test: str) -> Table:
    responses = design.responses
    if len(responses) < 2:
        raise FormulaError(
            "A MANOVA needs at least two responses, as in 'y + z ~ a'. For one, use bh.aov."
        )
    if not design.layout.predictors:
        raise FormulaError("The formula has no term to test. Name some, as in 'y + z ~ a'.")
    fit = Multivariate(design, reduction)
    df = max(fit.model.df_resid, 0)
    if df < len(responses):
        raise ModelError(
            f"{len(responses)} responses need at least as many residual df, but "
            f"{plural(reduction.totals.nobs, 'row')} leave {df}. Use fewer responses or terms."
        )
    noise = [
        ARITHMETIC * own.lengths[-1] + EPS * own.uncentred_length for own in fit.joint.r_factors
    ]
    inverse, dependent = invert_errors(fit.joint.residual_root, np.array(noise))
    if len(dependent):
        names = listing([responses[place] for place in dependent])
        raise ModelError(
            f"The terms and the earlier responses determine {names} exactly, as they would a "
            "total or the last of some shares. Leave that out."
        )
    whitened = {
        term.name: fit.hypothesis_root(directions) @ inverse
        for term, directions in zip(design.layout.predictors, fit.term_directions(kind))
    }
    heading = f"Responses: {listing(responses, 12, quote=False)}"
    remarks = [missingness_note(reduction.totals.n_dropped)]
    return multivariate_table(whitened, df, test, kind, heading, remarks)
