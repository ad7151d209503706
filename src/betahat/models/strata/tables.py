"""The tables of a fit with error strata: its ANOVA, as R prints it, and its variances."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from betahat.analysis.tests import confounding_note
from betahat.errors import listing, missingness_note
from betahat.models.strata.model import Strata
from betahat.numerics.arrays import Array, norm, ratio
from betahat.numerics.distributions import f_p_value
from betahat.output import numbers
from betahat.output.document import Block, Line
from betahat.output.look import F_HEADINGS, Look, grid_of
from betahat.output.table import Table, notes


def anova(strata: Strata) -> Table:
    listed = list(_rows(strata))
    labels = [(stratum, term) for stratum, term, *_ in listed]
    df, lengths, sigmas, df_resid = np.array([row[2:] for row in listed]).reshape(-1, 4).T
    statistics = ratio(lengths, sigmas) ** 2 / df
    with np.errstate(over="ignore"):  # the tests do not need the squares
        sum_sq = lengths**2
    columns = {
        "df": df.astype(int),
        "sum_sq": sum_sq,
        "mean_sq": sum_sq / df,
        "statistic": statistics,
        "p_value": f_p_value(statistics, df, df_resid),
    }
    index = pd.MultiIndex.from_tuples(labels, names=["stratum", "term"])
    tested = {term for _, term in labels}
    idle = [term.name for term in strata.design.layout.predictors if term.name not in tested]
    after = notes(
        confounding_note(idle),
        missingness_note(strata.totals.n_dropped),
        *cautions(strata),
    )
    before = [
        Line("Analysis of Variance Table (Type 1 within each error stratum)", "title"),
        Line(f"Response: {strata.response}", "heading"),
    ]
    frame = pd.DataFrame(columns, index)
    return Table(frame, [*before, *_grids(frame)], after, look=None)


def _rows(strata: Strata) -> Iterator[tuple[str, str, int, float, float, int]]:
    """Stratum, term, df, the root of its sum of squares, and its stratum's sigma and df."""
    for stratum in strata.strata:
        name, df_resid = stratum.name, stratum.df_resid
        for term in strata.design.layout.predictors:
            if len(effects := stratum.effects_of(term)):
                yield name, term.name, len(effects), norm(effects), stratum.sigma, df_resid
        if df_resid:
            yield name, "Residuals", df_resid, stratum.resid_norm, math.nan, 0


def cautions(strata: Strata) -> list[str]:
    """What is warned of at the fit, and repeated under the table."""
    found = []
    if strata.imbalance:
        shared = [term.name for term in strata.shared_terms]
        found.append(
            f"The layout is unbalanced: {strata.imbalance}. "
            + (
                f"Several strata each test part of {listing(shared, quote=False)}. "
                if shared
                else ""
            )
            + "The table is R's, but its tests may be approximate and depend on the order of the "
            "terms. For tests that use all the information, call "
            f"bh.mixed({strata.mixed_formula!r}, data).anova()."
        )
    tested = [stratum for stratum in strata.strata if len(stratum.effects)]
    if names := [stratum.name for stratum in tested if not stratum.df_resid]:
        found.append(
            f"The terms in the stratum {listing(names, quote=False)} leave it no residual df, so "
            "they have no test. A test needs replicate groups, or fewer terms."
        )
    if names := [stratum.name for stratum in tested if stratum.sigma == 0]:
        found.append(
            f"The fit is perfect in the stratum {listing(names, quote=False)}, so its tests are "
            "undefined."
        )
    return found


def _grids(table: pd.DataFrame) -> list[Block]:
    """One for each stratum, and one legend for all."""
    blocks, legend = list[Block](), list[Block]()
    for name, rows in table.groupby(level="stratum", sort=False):
        frame = rows.droplevel("stratum")
        cells = {
            "sum_sq": numbers.format_beside_largest(frame["sum_sq"], 5),
            "mean_sq": numbers.format_beside_largest(frame["mean_sq"], 5),
            "statistic": numbers.format_column(frame["statistic"], 4, decimals=3),
        }
        grid, *stars = grid_of(frame, Look(None, F_HEADINGS, cells, blank=""))
        blocks += [Line(f"Error: {name}", "heading"), grid]
        legend = stars or legend
    return [*blocks, *legend]


# Variance components by the method of moments. In an unbalanced layout a term takes df from strata
# that it hardly lies in, and the estimates are poor, so there the mixed model's come first.
#
# Each error term j, with indicators Z[j], gives its groups independent effects of variance v[j]. If
# Q projects on the residuals of a stratum, their sum of squares has the expectation sum(v[j]
# trace(Z[j]' Q Z[j])). Earlier terms have no part in a stratum, so these equations are triangular.
# In a balanced layout a trace is the stratum's df times the size of a group, or zero.


_HEADINGS = {"variance": "Variance", "std": "SD", "share": "Share"}


def by_moments(strata: Strata) -> Array:
    df = np.array([stratum.df_resid for stratum in strata.strata], dtype=int)
    mean_sq = np.array([stratum.sigma for stratum in strata.strata]) ** 2
    multiples, variances = ratio(strata.traces, df[:, None]), np.zeros(len(df))
    for place in reversed(range(len(df))):
        later = place + 1 + np.flatnonzero(multiples[place, place + 1 :])
        left = mean_sq[place] - multiples[place, later] @ variances[later]
        variances[place] = ratio(left, multiples[place, place])
    return variances


def variance_components(strata: Strata) -> Table:
    method = "Estimated by equating each residual mean square to its expectation."
    if (mixed := strata.mixed if strata.imbalance else None) is not None:
        variances = np.concatenate([part.sds for part in mixed.components]) ** 2
    else:
        variances = by_moments(strata)
        if strata.imbalance:
            method += (
                " In an unbalanced layout that can be far off, and this fit has no REML estimates: "
                f"see bh.mixed({strata.mixed_formula!r}, data)."
            )
    positive = np.maximum(variances, 0.0)
    frame = pd.DataFrame(
        {
            "df": np.array([stratum.df_resid for stratum in strata.strata], dtype=int),
            "mean_sq": np.array([stratum.sigma for stratum in strata.strata]) ** 2,
            "variance": variances,
            "std": np.sqrt(positive),
            "share": ratio(positive, np.nansum(positive)),
        },
        pd.Index([stratum.name for stratum in strata.strata], name="stratum"),
    )
    negative, unknown = frame.index[variances < 0], frame.index[np.isnan(variances)]
    remarks = notes(
        method if mixed is None else mixed.origin,
        f"A negative estimate suggests a variance near 0, and counts as 0 in SD and Share: "
        f"{listing(negative, quote=False)}."
        if len(negative)
        else None,
        "NaN where a mean square that it needs has no df, and so left out of the shares: "
        f"{listing(unknown, quote=False)}."
        if len(unknown) and mixed is None
        else None,
    )
    title = Line(f"Variance components of {strata.response}", "title")
    cells = {"share": numbers.format_rounded(frame["share"], 3)}
    return Table(frame, [title], remarks, Look(headings=_HEADINGS, cells=cells))
