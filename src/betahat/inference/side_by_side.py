"""Several models side by side, as in a paper."""

from collections.abc import Mapping

import pandas as pd

from betahat.estimate.model import Model
from betahat.inference.summary import coefficient_frame
from betahat.report import numbers
from betahat.report.document import Grid
from betahat.report.table import Table, notes


def model_table(models: Mapping[str, Model], digits: int) -> Table:
    frames = {label: coefficient_frame(model) for label, model in models.items()}
    names = list(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    columns = [
        _coefficient_cells(models[label], frame, names, digits) for label, frame in frames.items()
    ]
    labels = [text for name in names for text in (name, "")]
    footers = [_footer(model, digits) for model in models.values()]
    rows = [
        ["Response", *(f"{model.response}   " for model in models.values())],
        *map(list, zip(labels, *columns)),
    ]
    for name, usual in (
        ("Observations", None),
        ("R-squared", None),
        ("Adj. R-squared", None),
        ("Residual SE", None),
        ("Covariance", "classical"),
        ("Restrictions", "0"),
    ):
        if any(footer[name] != usual for footer in footers):
            rows.append([name, *(f"{footer[name]}   " for footer in footers)])
    remarks = ["Standard errors in brackets. *** p < 0.001, ** p < 0.01, * p < 0.05."]
    if uncentred := [label for label, model in models.items() if not model.has_constant]:
        remarks.append(f"R-squared is uncentred in {', '.join(uncentred)}.")
    remarks += dict.fromkeys(note for model in models.values() for note in model.notes)
    grid = Grid(["", *(f"{label}   " for label in models)], rows)
    return Table(
        pd.concat(frames, names=["model", "coefficient"]), [grid], notes(*remarks), look=None
    )


def _coefficient_cells(
    model: Model, frame: pd.DataFrame, names: list[str], digits: int
) -> list[str]:
    held, own = model.solution.restrictions, {}
    for place, (name, estimate, error, p_value) in enumerate(
        frame[["estimate", "std_error", "p_value"]].itertuples()
    ):
        texts = [text or "NaN" for text in numbers.format_together([estimate, error], digits)]
        if held is not None and place in held.fixed:
            texts[1] = "fixed"
        own[name] = [f"{texts[0]}{numbers.stars(p_value).strip('.'):3}", f"({texts[1]})  "]
        if place in model.solution.aliased:
            own[name] = ["aliased   ", ""]
    return [text for name in names for text in own.get(name, ["", ""])]


def _footer(model: Model, digits: int) -> dict[str, str]:
    held = model.solution.restrictions
    return {
        "Observations": str(model.totals.nobs),
        "R-squared": numbers.format_rounded([model.rsquared], digits)[0] or "NaN",
        "Adj. R-squared": numbers.format_rounded([model.rsquared_adj], digits)[0] or "NaN",
        "Residual SE": numbers.format_number(model.sigma, digits + 1),
        "Covariance": "classical" if model.covariance is None else model.covariance.kind,
        "Restrictions": str(0 if held is None else len(held.labels)),
    }
