"""The value of each numeric variable when the data's columns stand at their means."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.frame import frame_of
from betahat.design.derivatives import moments_key
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import BetahatError
from betahat.formula.evaluate import evaluate
from betahat.formula.summaries import Moments


class Means(NamedTuple):
    """Of the numeric variables, and of the numeric columns that they are computed from."""

    variables: dict[str, Moments]
    columns: dict[str, Moments]

    def merge(self, other: "Means") -> "Means":
        return Means(*({n: m.merge(b[n]) for n, m in a.items()} for a, b in zip(self, other)))


def take_means(design: Design, rows: Rows) -> Means:
    """A sum of plain columns has none: it has no marginal means, and its slopes are constant."""
    numeric = {n: v for n, v in design.inputs.items() if v.levels is None}
    additive = all(subterm.plain for term in design.layout.predictors for subterm in term.subterms)
    if additive and all(variable.spec.column is not None for variable in numeric.values()):
        return Means({}, {})
    sources = {
        source
        for variable in numeric.values()
        if variable.spec.column is None
        for source in variable.spec.all_columns()
        if design.kinds.get(source) in ("number", "date", "duration")
    }
    return Means(
        {name: Moments.of(rows.values[name], rows.freq_weights) for name in numeric},
        {
            name: Moments.of(rows.pick(rows.frame.column(name).values), rows.freq_weights)
            for name in sources
        },
    )


def find_reference_values(design: Design, means: Means) -> dict[str, Array]:
    """As in emmeans, log(x) stands at the log of x's mean.

    A variable that cannot be computed from one row of means stands at its own mean. The columns'
    means and standard deviations are kept too, for slopes and for values that a user chooses.
    """
    row = [m.mean if m.mean.size == 1 else m.mean[None] for m in means.columns.values()]
    frame = frame_of(list(means.columns), row, pd.RangeIndex(1))
    values = {
        moments_key(name): np.append(m.mean, m.std())
        for name, m in means.columns.items()
        if m.mean.size == 1
    }
    for name, moments in means.variables.items():
        variable, values[name] = design.variables[name], moments.mean
        sources = variable.spec.all_columns()
        if sources and not variable.reads_other_rows and all(source in frame for source in sources):
            with suppress(BetahatError):
                value = evaluate(variable.spec, frame).values.ravel()
                if value.shape == moments.mean.shape and np.isfinite(value).all():
                    values[name] = value
    return values
