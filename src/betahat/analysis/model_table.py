"""Several models side by side, as in a paper."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any

import pandas as pd

from betahat.analysis.coefficients import coefficient_frame
from betahat.analysis.fixed_effects import rank_remarks
from betahat.analysis.restrictions import imposed
from betahat.analysis.result import Result, require_result
from betahat.core.estimate import Estimate
from betahat.errors import BetahatError
from betahat.output import numbers
from betahat.output.document import Excerpt, Grid, Phrase, Stars
from betahat.output.table import Table, notes

# The room after every entry, which keeps plain text aligned whatever the stars.
_ROOM = Stars("   ")
_LEGEND = Stars(" *** p < 0.001, ** p < 0.01, * p < 0.05.")
_MOST_COEFFICIENTS = 60
# A row of the footer is left out if every model has this.
_USUAL = {"Covariance": "classical", "Restrictions": "0"}


def model_table(
    fits: Sequence[Result[Any]] | Mapping[str, Result[Any]], *, digits: int = 3
) -> Table:
    """Several fits side by side, with standard errors under the estimates.

    Parameters
    ----------
    fits : list or dict of fits, of any kinds
        A dict's keys head the columns.
    digits : int
        Significant digits.

    Returns
    -------
    Table
        Its frame has the columns of `Fit.summary`, by model and coefficient.
    """
    if not isinstance(fits, Mapping):
        listed = [fits] if isinstance(fits, Result) else fits
        fits = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    if not fits or not isinstance(digits, int) or not 1 <= digits <= 15:
        raise BetahatError("model_table needs at least one fit, and digits from 1 to 15.")
    return _side_by_side(
        {str(label): require_result(fit)._estimate for label, fit in fits.items()}, digits
    )


def _side_by_side(models: Mapping[str, Estimate], digits: int) -> Table:
    frames = {label: coefficient_frame(model) for label, model in models.items()}
    frame = pd.concat(frames, names=["model", "coefficient"])
    names = list(dict.fromkeys(name for estimates in frames.values() for name in estimates.index))
    columns = [
        _coefficient_cells(models[label], estimates, names, digits)
        for label, estimates in frames.items()
    ]
    labels = [text for name in names for text in (name, "")]
    footer = _absorbed_rows(models) + _footer_rows(models.values(), digits)
    rows = [
        ["Response", *(Phrase(model.response, _ROOM) for model in models.values())],
        *map(list, zip(labels, *columns)),
        *footer,
    ]
    smallest = frame["p_value"].groupby(level="coefficient").min()
    scores = [-math.inf, *smallest[names].repeat(2), *[-math.inf] * len(footer)]
    grid = Grid(
        ["", *(Phrase(label, _ROOM) for label in models)],
        rows,
        excerpt=Excerpt(scores, "those with the smallest p-values", 2 * _MOST_COEFFICIENTS, span=2),
        rules=frozenset({len(rows) - len(footer)}),
        stacked=True,
    )
    remarks: list[str] = [Phrase("Standard errors in brackets.", _LEGEND)]
    for caveat in dict.fromkeys(chain(*(model.caveats() for model in models.values()))):
        concerned = [label for label, model in models.items() if caveat in model.caveats()]
        remarks.append(caveat.format(", ".join(concerned)))
    if any(model.solution.inequalities is not None for model in models.values()):
        remarks.append("Standard errors under inequalities are conditional on which of them bind.")
    remarks += dict.fromkeys(note for model in models.values() for note in model.notes)
    remarks += dict.fromkeys(note for model in models.values() for note in rank_remarks(model))
    return Table(frame, [grid], notes(*remarks), look=None)


def _coefficient_cells(
    model: Estimate, frame: pd.DataFrame, names: list[str], digits: int
) -> list[str]:
    restrictions, cells = model.solution.restrictions, dict[str, list[str]]()
    for place, (name, estimate, std_error, p_value) in enumerate(
        frame[["estimate", "std_error", "p_value"]].itertuples()
    ):
        value, error = numbers.format_together([estimate, std_error], digits)
        if restrictions is not None and place in restrictions.fixed:
            error = "fixed"
        stars = Stars(numbers.stars(p_value).strip(".").ljust(len(_ROOM)))
        cells[name] = [Phrase(value, stars), Phrase("(", error, ")", Stars(_ROOM[1:]))]
        if place in model.solution.aliased:
            cells[name] = [Phrase("aliased", _ROOM), ""]
    return [text for name in names for text in cells.get(name, ["", ""])]


def _absorbed_rows(models: Mapping[str, Estimate]) -> list[list[str]]:
    each = [[] if model.absorbed is None else model.absorbed.names for model in models.values()]
    return [
        [
            f"Absorbed: {name}",
            *(Phrase("yes" if name in factors else "no", _ROOM) for factors in each),
        ]
        for name in dict.fromkeys(name for factors in each for name in factors)
    ]


def _footer_rows(models: Collection[Estimate], digits: int) -> list[list[str]]:
    statistics = [model.footer(digits) for model in models]
    rows = {
        "Observations": [numbers.format_count(model.totals.nobs) for model in models],
        **{
            name: [footer.get(name, "") for footer in statistics]
            for name in dict.fromkeys(chain(*statistics))
        },
        "Covariance": ["classical" if m.covariance is None else m.covariance.kind for m in models],
        "Restrictions": [numbers.format_count(len(imposed(model)[0].labels)) for model in models],
    }
    return [
        [name, *(Phrase(cell, _ROOM) for cell in cells)]
        for name, cells in rows.items()
        if any(cell != _USUAL.get(name, "") for cell in cells)
    ]
