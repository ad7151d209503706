"""The tables of a repeated-measures fit: univariate, of sphericity, and multivariate."""

import math

import numpy as np
import pandas as pd

from betahat.anova.tables import TYPE_TITLES
from betahat.arrays import Array, norm, norms, ratio
from betahat.data.columns import level_label
from betahat.errors import ModelError, listing, missingness_note, plural, warn
from betahat.experiments import sphericity
from betahat.experiments.multivariate import invert_errors, multivariate_table
from betahat.experiments.repeated import Repeated
from betahat.experiments.wording import confounding_note
from betahat.inference.distributions import f_p_value
from betahat.report import numbers
from betahat.report.document import Line
from betahat.report.table import F_HEADINGS, Look, Table, notes

CORRECTIONS = {
    "gg": "Df are multiplied by Greenhouse-Geisser's epsilon, so sphericity is not assumed.",
    "hf": "Df are multiplied by Huynh-Feldt's epsilon (up to 1), so sphericity is not assumed.",
    "none": "No correction: the tests assume sphericity.",
}
_TWO_LEVELS = "Each within factor has two levels, so sphericity holds and no correction is needed."
_HEADINGS = F_HEADINGS | {
    "epsilon": "Epsilon", "partial_eta_sq": "Partial Eta Sq", "generalized_eta_sq": "Gen. Eta Sq",
}  # fmt: skip


def anova(fit: Repeated, kind: int, correction: str) -> Table:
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
        *map(Line, _layout(fit)),
    ]
    rule = CORRECTIONS[correction] if widths.max() > 1 else _TWO_LEVELS
    return Table(frame, before, notes(rule, *reasons, *remarks(fit)), _look(frame))


def _epsilon(fit: Repeated, term: tuple[str, ...], correction: str) -> float:
    if correction == "none" or not fit.error_roots[term].any():
        return 1.0
    eigenvalues = sphericity.spectrum(fit.error_roots[term])
    if correction == "gg":
        return sphericity.greenhouse_geisser(eigenvalues)
    return min(sphericity.huynh_feldt(eigenvalues, fit.df_resid), 1.0)


def _share(lengths: Array, error: Array | float) -> Array:
    return ratio(lengths, np.hypot(lengths, error)) ** 2


def _look(frame: pd.DataFrame) -> Look:
    cells = {name: numbers.format_column(frame[name], 9, decimals=2) for name in ("df", "df_denom")}
    cells |= {n: numbers.format_rounded(frame[n], 3) for n in ("epsilon", "generalized_eta_sq")}
    cells["sum_sq"] = numbers.format_beside_largest(frame["sum_sq"], 5)
    return Look(headings=_HEADINGS, cells=cells)


def _layout(fit: Repeated) -> list[str]:
    def described(names: list[str]) -> str:
        return ", ".join(f"{n} ({len(fit.variables[n].levels or ())} levels)" for n in names)

    factors = [name for name in fit.values if name not in fit.covariates]
    lines = [
        f"Subjects: {len(fit.subjects.means):,}, by {fit.subjects.name}",
        f"Within subjects: {described(list(fit.within))}",
    ]
    return [*lines, f"Between subjects: {described(factors)}"] if factors else lines


def dropped_note(fit: Repeated) -> str | None:
    subjects = fit.subjects
    if not subjects.dropped:
        return None
    labels = [level_label(label) for label in subjects.dropped]
    lost = [
        f"{name} = {level}"
        for name in fit.values
        for level in fit.design.levels(name)
        if level not in (fit.variables[name].levels or ())
    ]
    return (
        f"Dropped {plural(len(subjects.dropped), 'subject')} without complete data in every cell "
        f"of {' × '.join(fit.within)}: {listing(labels, 20, quote=False)}."
        + (f" The cell most often lacking is {subjects.scarcest}." if subjects.scarcest else "")
        + (f" That leaves no subject with {listing(lost, quote=False)}." if lost else "")
        + "".join(
            f" If {name} is a between factor, its groups share labels: give each subject its own."
            for name in subjects.doubtful
        )
    )


def remarks(fit: Repeated) -> list[str | None]:
    """What was done to the data."""
    centres = [
        f"{name} at {numbers.format_number(fit.values[name].mean())}"
        if fit.values[name].ndim == 1
        else name
        for name in fit.covariates
    ]
    repeats = fit.subjects.most_repeats
    return [
        f"Covariates are centred on their means over the subjects: {', '.join(centres)}."
        if centres
        else None,
        f"Repeats in a subject's cell (up to {repeats:,} rows) are averaged."
        if repeats > 1
        else None,
        missingness_note(fit.n_dropped),
        dropped_note(fit),
    ]


def _inverse_errors(fit: Repeated, term: tuple[str, ...]) -> Array | str:
    """E⁻¹ for a within term, or the reason why there is none."""
    root, name = fit.error_roots[term], ":".join(term) or "the subjects' means"
    width, count = root.shape[1], len(fit.subjects.means)
    if fit.df_resid < width:
        return (
            f"There are too few subjects for {name}: its {width} contrasts need at least "
            f"{count - fit.df_resid + width:,}, and there are {count:,}."
        )
    inverse, dependent = invert_errors(root, np.full(width, fit.noise))
    if len(dependent):
        return f"The errors of {name} are singular: some contrast is the same in every subject."
    return inverse


def sphericity_table(fit: Repeated) -> Table:
    found, reasons = {}, []
    for term, root in fit.error_roots.items():
        if root.shape[1] > 1:
            eigenvalues, test = sphericity.spectrum(root), (math.nan, math.nan)
            if isinstance(reason := _inverse_errors(fit, term), str):
                reasons.append(f"{reason} So Mauchly's test is NaN.")
            else:
                test = sphericity.mauchly(eigenvalues, fit.df_resid)
            hf = sphericity.huynh_feldt(eigenvalues, fit.df_resid)
            found[term] = (*test, sphericity.greenhouse_geisser(eigenvalues), hf)
    for reason in reasons:
        warn(reason)
    rows = {name: found[within] for name, within, _ in fit.terms() if within in found}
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


def multivariate(fit: Repeated, kind: int, test: str) -> Table:
    inverses = {}
    for term in fit.error_roots:
        if term or len(fit.between_terms) > 1:
            if isinstance(found := _inverse_errors(fit, term), str):
                raise ModelError(f"{found} So it has no multivariate test. Use anova().")
            inverses[term] = found
    whitened = {own.name: own.hypothesis_root @ inverses[own.within] for own in fit.effects(kind)}
    heading = (
        f"Response: {fit.response}, with {listing(fit.within, 12, quote=False)} within subjects"
    )
    return multivariate_table(whitened, fit.df_resid, test, kind, heading, remarks(fit))
