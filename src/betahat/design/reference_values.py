"""The value of each numeric variable when the data's columns stand at their means."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.columns import all_finite, by_row
from betahat.data.frame import frame_of
from betahat.design.derivatives import moments_key
from betahat.design.probes import change_of_meaning
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import BetahatError, warn
from betahat.formula.evaluate import evaluate
from betahat.formula.summaries import Moments


class Means(NamedTuple):
    """What is needed to place the covariates. Those of chunks merge.

    Attributes
    ----------
    variables, columns : dict of Moments
        Of the numeric variables, and of the values that their numeric columns have.
    """

    variables: dict[str, Moments]
    columns: dict[str, Moments]

    def merge(self, other: "Means") -> "Means":
        return Means(*map(_merged, self, other))


def _merged(one: dict[str, Moments], other: dict[str, Moments]) -> dict[str, Moments]:
    return other | {n: m.merge(other[n]) if n in other else m for n, m in one.items()}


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
    columns = {}
    for name in sources:
        values, counts = rows.pick(rows.frame.column(name).values), rows.freq_weights
        if not all_finite(values):  # the variable fills in missing values
            known = ~by_row(~np.isfinite(values))
            values, counts = values[known], None if counts is None else counts[known]
        if len(values):
            columns[name] = Moments.of(values, counts)
    return Means({n: Moments.of(rows.values[n], rows.freq_weights) for n in numeric}, columns)


def can_be_placed(design: Design, name: str) -> bool:
    """Whether a variable can be computed from one row of numbers, with days for dates.

    Built-in functions read a date as days, but ``pd.to_numeric(t)`` counts in the date's own unit.
    """
    variable = design.variables[name]
    return (
        bool(variable.spec.all_columns())
        and not variable.reads_other_rows
        and all(
            part.pointwise or all(design.kinds.get(own) == "number" for own in part.columns)
            for part in variable.spec.walk()
        )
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
        if change := change_of_meaning(variable.spec):
            warn(f"{change} In marginal means it stands at its own mean.")
        elif can_be_placed(design, name) and all(source in frame for source in sources):
            with suppress(BetahatError):
                value = evaluate(variable.spec, frame).values.ravel()
                if value.shape == moments.mean.shape and np.isfinite(value).all():
                    values[name] = value
    return values
