"""The tables of a repeated-measures fit: univariate, of sphericity, and multivariate."""

import math

import numpy as np
import pandas as pd
from scipy import special

from betahat.analysis.anova import TYPE_TITLES
from betahat.analysis.tests import confounding_note
from betahat.errors import ModelError, listing, warn
from betahat.models.multivariate import invert_errors, multivariate_table
from betahat.models.repeated.model import TermTests
from betahat.numerics.arrays import Array, norm, norms, ratio
from betahat.numerics.distributions import f_p_value
from betahat.output import numbers
from betahat.output.document import Line
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table, notes

CORRECTIONS = {
    "gg": "Df are multiplied by Greenhouse-Geisser's epsilon, so sphericity is not assumed.",
    "hf": "Df are multiplied by Huynh-Feldt's epsilon (up to 1), so sphericity is not assumed.",
    "none": "No correction: the tests assume sphericity.",
}
_TWO_LEVELS = "Each within factor has two levels, so sphericity holds and no correction is needed."
_HEADINGS = F_HEADINGS | {
    "epsilon": "Epsilon", "partial_eta_sq": "Partial Eta Sq", "generalized_eta_sq": "Gen. Eta Sq",
}  # fmt: skip


def anova(fit: TermTests, kind: int, correction: str) -> Table:
    effects = fit.effects(kind)
    errors = {term: norm(norms(root)) for term, root in fit.error_roots.items()}
    epsilons = {term: _epsilon(fit, term, correction) for term in errors}
    between_df, widths = np.array([effect.hypothesis_root.shape for effect in effects]).T
    lengths = np.array([norm(effect.hypothesis_root.ravel()) for effect in effects])
    lengths[lengths <= fit.noise] = 0.0
    error = np.array([errors[effect.within] for effect in effects])
    epsilon = np.array([epsilons[effect.within] for effect in effects])
    statistics = ratio(ratio(lengths, error) ** 2 * fit.df_resid, between_df)
    df, df_denom = between_df * widths * epsilon, fit.df_resid * widths * epsilon
    columns = {
        "df": df,
        "df_denom": df_denom,
        "sum_sq": lengths**2,
        "statistic": statistics,
        "p_value": f_p_value(statistics, df, df_denom),
        "epsilon": epsilon,
        "partial_eta_sq": _share(lengths, error),
        "generalized_eta_sq": _share(lengths, norm(np.array(list(errors.values())))),
    }
    frame = pd.DataFrame(columns, [effect.name for effect in effects])
    reasons = []
    if confounded := confounding_note(frame.index[between_df == 0]):
        reasons.append(confounded)
    if len(perfect := frame.index[error == 0]):
        reasons.append(
            f"Subjects do not differ at all in {listing(perfect, quote=False)}, so there is no "
            "error to test against."
        )
    for reason in reasons:
        warn(reason)
    before = [
        Line(f"Repeated Measures ANOVA (Type {kind}: {TYPE_TITLES[kind]})", "title"),
        Line(f"Response: {fit.response}", "heading"),
        *map(Line, fit.layout),
    ]
    rule = CORRECTIONS[correction] if widths.max() > 1 else _TWO_LEVELS
    return Table(frame, before, notes(rule, *reasons, *fit.remarks), _look(frame))


def _epsilon(fit: TermTests, term: tuple[str, ...], correction: str) -> float:
    if correction == "none" or not fit.error_roots[term].any():
        return 1.0
    eigenvalues = spectrum(fit.error_roots[term])
    if correction == "gg":
        return greenhouse_geisser(eigenvalues)
    return min(huynh_feldt(eigenvalues, fit.df_resid), 1.0)


def _share(lengths: Array, error: Array | float) -> Array:
    return ratio(lengths, np.hypot(lengths, error)) ** 2


def _look(frame: pd.DataFrame) -> Look:
    cells = {name: numbers.format_column(frame[name], 9, decimals=2) for name in ("df", "df_denom")}
    cells |= {n: numbers.format_rounded(frame[n], 3) for n in ("epsilon", "generalized_eta_sq")}
    cells["sum_sq"] = numbers.format_beside_largest(frame["sum_sq"], 5)
    return Look(headings=_HEADINGS, cells=cells)


def _inverse_errors(fit: TermTests, term: tuple[str, ...]) -> Array | str:
    """E⁻¹ for a within term, or the reason why there is none."""
    root, name = fit.error_roots[term], ":".join(term) or "the subjects' means"
    width, count = root.shape[1], fit.n_subjects
    if fit.df_resid < width:
        return (
            f"There are too few subjects for {name}: its {width} contrasts need at least "
            f"{count - fit.df_resid + width:,}, and there are {count:,}."
        )
    inverse, dependent = invert_errors(root, np.full(width, fit.noise))
    if len(dependent):
        return f"The errors of {name} are singular: some contrast is the same in every subject."
    return inverse


def sphericity_table(fit: TermTests) -> Table:
    found, reasons = {}, []
    for term, root in fit.error_roots.items():
        if root.shape[1] > 1:
            eigenvalues, test = spectrum(root), (math.nan, math.nan)
            if isinstance(reason := _inverse_errors(fit, term), str):
                reasons.append(f"{reason} So Mauchly's test is NaN.")
            else:
                test = mauchly(eigenvalues, fit.df_resid)
            hf = huynh_feldt(eigenvalues, fit.df_resid)
            found[term] = (*test, greenhouse_geisser(eigenvalues), hf)
    for reason in reasons:
        warn(reason)
    rows = {name: found[within] for name, within, _ in fit.type_2 if within in found}
    frame = pd.DataFrame(
        list(rows.values()), list(rows), ["statistic", "p_value", "gg", "hf"], dtype=float
    )
    headings = {"statistic": "W", "p_value": "p value", "gg": "GG eps", "hf": "HF eps"}
    cells = {name: numbers.format_rounded(frame[name], 4) for name in ("gg", "hf")}
    cells["statistic"] = numbers.format_column(frame["statistic"], 4)
    after = notes(
        "A small p-value speaks against sphericity. Epsilon is 1 where it holds."
        if rows
        else _TWO_LEVELS,
        "Huynh-Feldt's epsilon is used as 1 where it is larger." if any(frame["hf"] > 1) else None,
        *reasons,
    )
    title = Line(f"Mauchly's tests of sphericity for {fit.response}", "title")
    return Table(frame, [title], after, Look(headings=headings, cells=cells) if rows else None)


def multivariate(fit: TermTests, kind: int, test: str) -> Table:
    inverses = {}
    for term in fit.error_roots:
        if any(effect.within == term for effect in fit.type_2):
            if isinstance(found := _inverse_errors(fit, term), str):
                raise ModelError(f"{found} So it has no multivariate test. Use anova().")
            inverses[term] = found
    whitened = {
        effect.name: effect.hypothesis_root @ inverses[effect.within]
        for effect in fit.effects(kind)
    }
    heading = (
        f"Response: {fit.response}, with {listing(fit.within, 12, quote=False)} within subjects"
    )
    return multivariate_table(whitened, fit.df_resid, test, kind, heading, fit.remarks)


# How far the errors of p orthonormal contrasts are from equal variances and no correlation.


def spectrum(root: Array) -> Array:
    """The p eigenvalues of E'E as multiples of their mean; NaN if E is zero."""
    values = np.zeros(root.shape[1])
    values[: len(root)] = np.linalg.svd(root, compute_uv=False)
    if not values[0]:
        return np.full(len(values), np.nan)
    squares = (values / values[0]) ** 2
    return np.asarray(squares / squares.mean())


def greenhouse_geisser(eigenvalues: Array) -> float:
    return 1.0 if len(eigenvalues) == 1 else 1 / float(np.mean(eigenvalues**2))


def huynh_feldt(eigenvalues: Array, df: int) -> float:
    """In Lecoutre's form. It may exceed 1. With one df it is 0/0, and the lower bound stands."""
    p, epsilon = len(eigenvalues), greenhouse_geisser(eigenvalues)
    if p == 1 or df == 1:
        return epsilon
    room = df - p * epsilon
    return math.inf if room <= 0 else ((df + 1) * p * epsilon - 2) / (p * room)


def mauchly(eigenvalues: Array, df: int) -> tuple[float, float]:
    """W, and its p-value by Box's expansion to the second order."""
    p, log_w = len(eigenvalues), min(float(np.log(eigenvalues).sum()), 0.0)
    scale, chi_df = df - (2 * p * p + p + 2) / (6 * p), p * (p + 1) // 2 - 1
    weight = (
        (p + 2) * (p - 1) * (p - 2) * (2 * p**3 + 6 * p * p + 3 * p + 2) / 288 / (p * scale) ** 2
    )
    first, second = special.chdtrc([chi_df, chi_df + 4], -scale * log_w)
    return math.exp(log_w), min(float(first + weight * (second - first)), 1.0)
