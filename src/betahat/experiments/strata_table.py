"""The ANOVA table of a fit with error strata, printed as R's ``summary.aovlist``."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from betahat.arrays import norm, ratio
from betahat.errors import listing, missingness_note
from betahat.experiments.strata import Strata
from betahat.experiments.wording import confounding_note
from betahat.inference.distributions import f_p_value
from betahat.report import numbers
from betahat.report.document import Block, Line
from betahat.report.table import F_HEADINGS, Look, Table, grid_of, notes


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
    model, tested = strata.model, {term for _, term in labels}
    idle = [term.name for term in model.design.layout.predictors if term.name not in tested]
    after = notes(
        confounding_note(idle),
        missingness_note(model.totals.n_dropped),
        *cautions(strata),
    )
    before = [
        Line("Analysis of Variance Table (Type 1 within each error stratum)", "title"),
        Line(f"Response: {model.response}", "heading"),
    ]
    frame = pd.DataFrame(columns, index)
    return Table(frame, [*before, *_grids(frame)], after, look=None)


def _rows(strata: Strata) -> Iterator[tuple[str, str, int, float, float, int]]:
    """Stratum, term, df, the root of its sum of squares, and its stratum's sigma and df."""
    for stratum in strata.strata:
        name, df_resid = stratum.name, stratum.df_resid
        for term in strata.model.design.layout.predictors:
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
            "terms. A mixed model would use all the information."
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
