"""The tables of many fits: every coefficient of every fit, and an overview."""

import numpy as np
import pandas as pd

from betahat.errors import missingness_note, plural, require_alpha
from betahat.inference.linear import t_columns
from betahat.many.family import Family
from betahat.report.document import Block, Excerpt, Line
from betahat.report.table import Look, Table, notes

_SHOWN = ["estimate", "std_error", "statistic", "p_value"]
_QUANTILES = {"Min": 0.0, "1Q": 0.25, "Median": 0.5, "3Q": 0.75, "Max": 1.0}


def _heading(family: Family) -> list[Block]:
    count, by = int(family.fitted.sum()), " and ".join(family.by)
    if family.window is None:
        what = f"{plural(len(family.index), 'group')} by {by}"
    else:
        what = f"{plural(count, 'window')} of {family.window}" + (f", within {by}" if by else "")
    if count:
        nobs = family.solutions.nobs[family.fitted]
        least, most = nobs.min(), nobs.max()
        sizes = plural(most, "observation")
        what += f", with {sizes} each" if least == most else f", with {least:,} to {sizes}"
    return [Line(" ".join(family.design.formula.split()), "title"), Line(what)]


def _remarks(family: Family) -> list[Block]:
    return notes(missingness_note(family.n_dropped), *family.shortcomings())


def summary(family: Family, alpha: float) -> Table:
    require_alpha(alpha)
    names, keys = family.design.layout.index(), family.index
    shown = np.arange(len(keys)) if family.window is None else np.flatnonzero(family.fitted)
    solutions, df = family.solutions, family.df_resid[shown]
    tests = t_columns(solutions.params[:, shown], solutions.std_errors[:, shown], df, alpha)
    columns = {name: values.T.ravel() for name, values in tests.items()}
    repeated = keys[shown.repeat(len(names))]
    index = pd.MultiIndex.from_arrays(
        [
            *map(repeated.get_level_values, range(keys.nlevels)),
            names[np.tile(np.arange(len(names)), len(shown))],
        ],
        names=[*keys.names, "term"],
    )
    frame = pd.DataFrame(columns, index)
    look = Look(_SHOWN, excerpt=Excerpt(span=max(len(names), 1)))
    return Table(frame, _heading(family), _remarks(family), look)


def overview(family: Family) -> Table:
    """How each coefficient is spread over the fits."""
    rows = [
        np.quantile(known, list(_QUANTILES.values())) if len(known) else np.full(5, np.nan)
        for known in (values[~np.isnan(values)] for values in family.solutions.params)
    ]
    frame = pd.DataFrame(rows, family.design.layout.index(), list(_QUANTILES))
    before = [*_heading(family), Line(f"Coefficients across the {family.noun}s:", "heading")]
    pointer = notes("params has each fit's coefficients, and summary() their tests.")
    return Table(frame, before, [*_remarks(family), *pointer], Look(verbatim=True))
