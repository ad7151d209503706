"""Several responses at once: MANOVA and partial correlations.

The linear model of several responses, and its four tests, from the joint R factor.

A term's hypothesis is a set of orthonormal directions in the model's space, the same for every
response. The responses' coordinates along them form H, and their residuals a triangle E, so that
H'H and E'E are the usual cross-products. The tests depend on the eigenvalues of H'H (E'E)⁻¹, which
are the squared singular values of H E⁻¹. No cross-product is formed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.anova import TYPE_TITLES, read_type, sequential_directions, term_hypotheses
from betahat.analysis.tests import confounding_note
from betahat.core.estimate import Estimate
from betahat.core.reduction import Reduction
from betahat.core.solution import RFactor, is_rounding, solve, with_constant
from betahat.errors import (
    FormulaError,
    ModelError,
    listing,
    missingness_note,
    plural,
    require_choice,
    warn,
)
from betahat.inputs.design import centering
from betahat.inputs.design.centering import Centering, centering_of
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import FitInputs, fit_options_from
from betahat.models.linear.fitting import reduce_data
from betahat.numerics.arrays import EPS, Array, nonzero, norm, norms, ratio
from betahat.numerics.distributions import f_p_value, t_p_value
from betahat.numerics.householder import triangularise
from betahat.numerics.rank import ARITHMETIC, echelon
from betahat.output import numbers
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes


class Multivariate:
    """``model`` is that of the first response, and says what holds of the design."""

    def __init__(self, design: Design, reduction: Reduction) -> None:
        self.joint = JointRFactor.of(design, reduction.triangle)
        self.model = Estimate(
            replace(design, responses=design.responses[:1]),
            solve(self.joint.r_factors[0]),
            reduction.totals,
            "auto",
            reduction.occupied,
            None,
        )
        self._centers = [centering.response_center(design, name) for name in design.responses]

    def term_directions(self, kind: int) -> Iterator[Array]:
        """For each term but the intercept, the directions that a test of this type examines."""
        model = self.model
        if kind == 1:
            yield from (basis for basis, _ in sequential_directions(model))
        else:
            for functions, given in term_hypotheses(model, kind):
                yield self.directions_of(functions.rows)[:, given:]

    def directions_of(self, rows: Array) -> Array:
        """Orthonormal directions for independent, estimable functions of the coefficients."""
        multiples = rows @ self.model.solution.cov_root_working
        return np.asarray(np.linalg.qr(multiples.T / nonzero(norms(multiples, axis=1)))[0])

    def hypothesis_root(self, directions: Array) -> Array:
        """H, with a row for each direction and a column for each response."""
        r_factor = self.model.r_factor
        effects = np.column_stack(
            [factor.response[: r_factor.rank] for factor in self.joint.r_factors]
        )
        ones = r_factor.ones[: r_factor.rank] @ directions
        if norm(ones) <= 1e-10 * norm(r_factor.ones):
            return np.asarray(directions.T @ effects)  # rounding must not bring the centres back
        return np.asarray(directions.T @ effects + np.outer(ones, self._centers))


def invert_errors(root: Array, noise: Array) -> tuple[Array, Array]:
    """E⁻¹, and the responses that depend on earlier ones; only without those does it exist.

    ``noise`` is how far rounding may have moved each column of the residuals' root.
    """
    count = root.shape[1]
    _, independent, inverse = echelon(triangularise(root), count, noise / EPS)
    return inverse, np.delete(np.arange(count), independent)


class Approximation(NamedTuple):
    """A multivariate statistic, as an F ratio."""

    value: float
    odds: float  # the F value times `df_num / df_denom`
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
        approximate(np.linalg.svd(root, compute_uv=False) ** 2, root.shape[1], len(root), df)
        if len(root)
        else Approximation(math.nan, math.nan, 0, math.nan)
        for root in whitened.values()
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
    if test == "roy" and any(min(root.shape) > 1 for root in whitened.values()):
        reasons.append("Roy's F is an upper bound, so its p-value is a lower bound.")
    before = [
        Line(f"Multivariate Tests (Type {kind}: {TYPE_TITLES[kind]})", "title"),
        Line(heading, "heading"),
    ]
    headings = {"value": label, "statistic": "approx F", "p_value": "Pr(>F)"}
    cells = {"value": numbers.format_column(value, 4)}
    return Table(frame, before, notes(*reasons, *remarks), Look(headings=headings, cells=cells))


def _manova(design: Design, reduction: Reduction, kind: int, test: str) -> Table:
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
        ARITHMETIC * factor.lengths[-1] + EPS * factor.uncentered_length
        for factor in fit.joint.r_factors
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


# The joint R factor of a design and several responses, for what relates the responses.


@dataclass(frozen=True, eq=False)
class JointRFactor:
    """One rotation of the rows, applied to the design and to each of m responses."""

    # They share their rows, so their responses' effects and residuals can be multiplied.
    r_factors: list[RFactor]  # (m,)

    @classmethod
    def of(cls, design: Design, triangle: Array) -> "JointRFactor":
        """From the triangle of a `Reduction`."""
        width, triangle = design.width, with_constant(design, triangle)
        centering = centering_of(design)
        lengths = norms(centering.inverse.after(triangle[:, :width]))
        matrix, independent, _ = echelon(triangle, width, lengths)
        r_factors = []
        for place in range(len(design.responses)):
            columns = [*range(width), width + place]
            narrowed = Centering(centering.parents, centering.multiples[:, columns])
            r_factors.append(RFactor(matrix[:, [*columns, -1]], independent, narrowed))
        return cls(r_factors)

    @property
    def residual_root(self) -> Array:
        """E, with m columns, such that E'E holds the residuals' cross-products.

        The column of a response that is fitted exactly is zero.
        """
        return np.column_stack([_residual(r_factor) for r_factor in self.r_factors])


def _residual(r_factor: RFactor) -> Array:
    working, residual = np.zeros(r_factor.width), r_factor.response[r_factor.rank :]
    working[r_factor.independent] = r_factor.inverse @ r_factor.response[: r_factor.rank]
    return np.zeros_like(residual) if is_rounding(r_factor, working, norm(residual)) else residual


def manova(
    formula: str, data: Any, type: int | str = 2, test: str = "pillai", **options: Any
) -> Table:
    """Test each term on several responses at once.

    Parameters
    ----------
    formula : str
        Such as ``"y + z ~ a * b"``. As in `ols`, a numeric column is a covariate unless it is
        written ``C(x)``. A response that the others determine, such as their total, is refused by
        name.
    data : table or source of chunks
    type : {2, 3, 1}
        As in `Fit.anova`. Types 2 and 3 are those of R's ``car::Manova``, and Type 1 is that of
        ``summary.manova``.
    test : {"pillai", "wilks", "hotelling", "roy"}
    **options
        Those of `ols`, but for ``solver``.

    Returns
    -------
    Table
        By term: the test's ``value``, and its F approximation as ``statistic, df_num, df_denom,
        p_value``.

    Examples
    --------
    >>> import betahat as bh
    >>> table = bh.manova("price + tax ~ flr + C(gar)", bh.datasets.load("houses"))
    >>> table["df_num"].to_dict()
    {'flr': 2, 'C(gar)': 6}
    """
    kind = read_type("type", type)
    require_choice("test", test, TESTS)
    fit_options = fit_options_from("manova", options, ("solver",))
    inputs = reduce_data(formula, data, fit_options, CallerScope(), ["responses"])
    return _manova(inputs.design, inputs.reduction, kind, test)


# Partial correlations of several responses from one factorisation, after Jong Hoo Lee.
#
# The reflections that triangularise the design leave each response's residual in the rows below the
# triangle. A partial correlation is the cosine between two of those.


def _partial_corr(inputs: FitInputs[Reduction]) -> Table:
    design, totals = inputs.design, inputs.reduction.totals
    if len(design.responses) < 2:
        raise FormulaError(
            "A partial correlation needs at least two variables on the left, as in "
            "'y + z ~ x1 + x2'. For those of one response with its predictors, see "
            "fit.correlations()."
        )
    joint = JointRFactor.of(design, inputs.reduction.triangle)
    r_factors = joint.r_factors
    rank = r_factors[0].rank
    df = totals.nobs - rank - 1
    if df < 0:
        raise ModelError(
            f"With {plural(totals.nobs, 'row')}, the right side leaves nothing to correlate. "
            "Control for fewer variables."
        )
    residuals = joint.residual_root
    unit = ratio(residuals, norms(residuals))
    first, second = np.triu_indices(len(r_factors), 1)
    cosines = np.clip(np.einsum("ij,ij->j", unit[:, first], unit[:, second]), -1, 1)
    # 1 - r² would cancel where the correlation is near 1.
    sines = np.linalg.norm(unit[:, first] - cosines * unit[:, second], axis=0)
    with np.errstate(divide="ignore"):
        statistics = cosines / np.where(sines < 1e-14, 0.0, sines) * np.sqrt(df or np.nan)
    names = np.array(design.responses, dtype=object)
    frame = pd.DataFrame(
        {"estimate": cosines, "statistic": statistics, "df": df}
        | {"p_value": t_p_value(statistics, df or np.nan)},
        pd.MultiIndex.from_arrays([names[first], names[second]]),
    )
    reasons = []
    if explained := names[~residuals.any(axis=0)].tolist():
        reasons.append(
            f"The right side fits {listing(explained)} exactly, so nothing is left to correlate "
            "and the result is NaN."
        )
    if not df:
        reasons.append("No degrees of freedom remain, so the tests are NaN.")
    for reason in reasons:
        warn(reason)
    given = listing([term.name for term in design.layout.predictors], 10, quote=False)
    remarks = notes(
        *reasons,
        None if r_factors[0].spans_constant() else "There is no constant, so nothing is centred.",
        missingness_note(totals.n_dropped),
    )
    title = Line(f"Partial correlations, given {given}" if given else "Correlations", "title")
    texts = numbers.format_rounded(cosines, 4)
    return Table(frame, [title], remarks, Look(cells={"estimate": texts}))


def partial_corr(formula: str, data: Any, **options: Any) -> Table:
    """Correlate the variables on the left, once those on the right are taken out of each.

    Parameters
    ----------
    formula : str
        Such as ``"y + z ~ x1 + x2"``. With ``~ 1`` the correlations are the plain ones.
    data, **options
        As in `ols`, without ``solver``. Only rows that are complete in all variables are used.

    Returns
    -------
    Table
        By pair: ``estimate, statistic, df, p_value``, from a two-sided t test.

    Examples
    --------
    >>> import betahat as bh
    >>> table = bh.partial_corr("y + z ~ x1 + x2", bh.datasets.load("two_responses"))
    >>> table["estimate"].round(4).to_dict()
    {('y', 'z'): 0.851}
    """
    fit_options = fit_options_from("partial_corr", options, ("solver",))
    return _partial_corr(reduce_data(formula, data, fit_options, CallerScope(), ["responses"]))
