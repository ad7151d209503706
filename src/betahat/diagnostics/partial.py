"""Partial correlations of several responses from one factorisation, after Jong Hoo Lee.

The reflections that triangularise the design leave each response's residual in the rows below
the triangle. A partial correlation is the cosine between two of those.
"""

import numpy as np
import pandas as pd

from betahat.arrays import norms, ratio
from betahat.errors import FormulaError, ModelError, listing, missingness_note, plural, warn
from betahat.estimate.joint import JointRFactor
from betahat.estimate.prepare import FitInputs
from betahat.estimate.reduction import Reduction
from betahat.inference.distributions import t_p_value
from betahat.report import numbers
from betahat.report.document import Line
from betahat.report.table import Look, Table, notes


def partial_corr(inputs: FitInputs[Reduction]) -> Table:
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
