"""Several models side by side, as in a paper."""

import math
from collections.abc import Mapping

import pandas as pd

from betahat.estimate.model import Model
from betahat.inference.fixed_effects import rank_remarks
from betahat.inference.restrict import imposed
from betahat.inference.summary import coefficient_frame
from betahat.report import numbers
from betahat.report.cells import Phrase, Stars
from betahat.report.document import Excerpt, Grid
from betahat.report.table import Table, notes

# The room after every entry, which keeps plain text aligned whatever the stars.
_ROOM = Stars("   ")
_LEGEND = Stars(" *** p < 0.001, ** p < 0.01, * p < 0.05.")
_MOST_COEFFICIENTS = 60
# A row of the footer is left out if every model has this.
_USUAL = {"Within R-squared": "", "Covariance": "classical", "Restrictions": "0"}


def model_table(models: Mapping[str, Model], digits: int) -> Table:
    frames = {label: coefficient_frame(model) for label, model in models.items()}
    frame = pd.concat(frames, names=["model", "coefficient"])
    names = list(dict.fromkeys(name for own in frames.values() for name in own.index))
    columns = [
        _coefficient_cells(models[label], own, names, digits) for label, own in frames.items()
    ]
    labels = [text for name in names for text in (name, "")]
    footer = _absorbed_rows(models) + _footer_rows(
        [_footer(model, digits) for model in models.values()]
    )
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
    if uncentred := [label for label, model in models.items() if not model.has_constant]:
        remarks.append(f"R-squared is uncentred in {', '.join(uncentred)}.")
    if any(model.solution.inequalities is not None for model in models.values()):
        remarks.append("Standard errors under inequalities are conditional on which of them bind.")
    remarks += dict.fromkeys(note for model in models.values() for note in model.notes)
    remarks += dict.fromkeys(note for model in models.values() for note in rank_remarks(model))
    return Table(frame, [grid], notes(*remarks), look=None)


def _coefficient_cells(
    model: Model, frame: pd.DataFrame, names: list[str], digits: int
) -> list[str]:
    restrictions, own = model.solution.restrictions, dict[str, list[str]]()
    for place, (name, estimate, std_error, p_value) in enumerate(
        frame[["estimate", "std_error", "p_value"]].itertuples()
    ):
        value, error = numbers.format_together([estimate, std_error], digits)
        if restrictions is not None and place in restrictions.fixed:
            error = "fixed"
        stars = Stars(numbers.stars(p_value).strip(".").ljust(len(_ROOM)))
        own[name] = [Phrase(value, stars), Phrase("(", error, ")", Stars(_ROOM[1:]))]
        if place in model.solution.aliased:
            own[name] = [Phrase("aliased", _ROOM), ""]
    return [text for name in names for text in own.get(name, ["", ""])]


def _absorbed_rows(models: Mapping[str, Model]) -> list[list[str]]:
    each = [[] if model.absorbed is None else model.absorbed.names for model in models.values()]
    return [
        [f"Absorbed: {name}", *(Phrase("yes" if name in own else "no", _ROOM) for own in each)]
        for name in dict.fromkeys(name for own in each for name in own)
    ]


def _footer(model: Model, digits: int) -> dict[str, str]:
    return {
        "Observations": numbers.format_count(model.totals.nobs),
        "R-squared": numbers.format_rounded([model.rsquared], digits)[0],
        "Adj. R-squared": numbers.format_rounded([model.rsquared_adj], digits)[0],
        "Within R-squared": ""
        if model.absorbed is None
        else numbers.format_rounded([model.within.rsquared], digits)[0],
        "Residual SE": numbers.format_number(model.sigma, digits + 1),
        "Covariance": "classical" if model.covariance is None else model.covariance.kind,
        "Restrictions": numbers.format_count(len(imposed(model)[0].labels)),
    }


def _footer_rows(footers: list[dict[str, str]]) -> list[list[str]]:
    return [
        [name, *(Phrase(footer[name], _ROOM) for footer in footers)]
        for name in footers[0]
        if any(footer[name] != _USUAL.get(name) for footer in footers)
    ]
