"""Variance components by the method of moments, for balanced and unbalanced layouts alike.

Each error term j, with indicators Z[j], gives its groups independent effects of variance v[j]. If
Q projects on the residuals of a stratum, their sum of squares has the expectation
sum(v[j] trace(Z[j]' Q Z[j])). Earlier terms have no part in a stratum, so these equations are
triangular. In a balanced layout a trace is the stratum's df times the size of a group, or zero.
"""

import numpy as np
import pandas as pd

from betahat.arrays import Array, ratio
from betahat.errors import listing
from betahat.experiments.strata import Strata
from betahat.report import numbers
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes

_HEADINGS = {"variance": "Variance", "std": "SD", "share": "Share"}


def variance_components(strata: Strata) -> Table:
    df = np.array([stratum.df_resid for stratum in strata.strata], dtype=int)
    mean_sq = np.array([stratum.sigma for stratum in strata.strata]) ** 2
    multiples, variances = ratio(_traces(strata), df[:, None]), np.zeros(len(df))
    for place in reversed(range(len(df))):
        later = place + 1 + np.flatnonzero(multiples[place, place + 1 :])
        left = mean_sq[place] - multiples[place, later] @ variances[later]
        variances[place] = ratio(left, multiples[place, place])
    positive = np.maximum(variances, 0.0)
    frame = pd.DataFrame(
        {
            "df": df,
            "mean_sq": mean_sq,
            "variance": variances,
            "std": np.sqrt(positive),
            "share": ratio(positive, np.nansum(positive)),
        },
        pd.Index([stratum.name for stratum in strata.strata], name="stratum"),
    )
    negative, unknown = frame.index[variances < 0], frame.index[np.isnan(variances)]
    remarks = notes(
        "Estimated by equating each residual mean square to its expectation.",
        f"A negative estimate suggests a variance near 0, and counts as 0 in SD and Share: "
        f"{listing(negative, quote=False)}."
        if len(negative)
        else None,
        "NaN where a mean square that it needs has no df, and so left out of the shares: "
        f"{listing(unknown, quote=False)}."
        if len(unknown)
        else None,
    )
    title = Line(f"Variance components of {strata.model.response}", "title")
    cells = {"share": numbers.format_rounded(frame["share"], 3)}
    return Table(frame, [title], remarks, Look(headings=_HEADINGS, cells=cells))


def _traces(strata: Strata) -> Array:
    """trace(Z' Q Z), with a row for each stratum and a column for the error term of each."""
    count, size = len(strata.strata), strata.rows.size
    traces = np.zeros((count, count))
    for batch in strata.batches.of_all_rows():
        parts = list(batch.in_strata(batch.columns[:, :-1]))
        partitions = [batch.partitions[stratum.place] for stratum in strata.strata]
        before = np.zeros(count)
        for row, stratum in enumerate(strata.strata):
            fitted = _fitted_basis(strata, row, parts[stratum.place])
            for column in range(row, count):
                total = batch.spans[stratum.place].trace_with(partitions[column])
                sums = partitions[column].indicators.T @ fitted
                traces[row, column] += total - before[column] - np.sum(sums**2)
                before[column] = total
    traces[np.abs(traces) < 1e-10 * size] = 0.0
    return traces


def _fitted_basis(strata: Strata, row: int, columns: Array) -> Array:
    """An orthonormal basis of what the terms fit in a stratum, and in the first the constant."""
    stratum, intercept = strata.strata[row], strata.intercept_columns
    if row or not len(intercept):
        return np.asarray(columns @ stratum.cov_root_working)
    means = intercept[0] / intercept[0, 0] if stratum.place == 0 else 0.0
    constant = np.full(len(columns), 1 / np.sqrt(strata.rows.size))
    return np.column_stack([constant, (columns - means) @ stratum.cov_root_working])
