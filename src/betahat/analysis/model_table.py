"""Several models side by side, as in a paper."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from betahat.analysis.aliasing import aliasing_note
from betahat.analysis.coefficients import coefficient_frame, params_of
from betahat.analysis.fixed_effects import rank_remarks
from betahat.analysis.grid import reference_level
from betahat.analysis.restrictions import imposed
from betahat.analysis.result import Result, require_result
from betahat.analysis.tests import no_variance_note
from betahat.core.estimate import Estimate
from betahat.core.names import Key, name_key
from betahat.errors import BetahatError, listing
from betahat.inputs.data.columns import level_label
from betahat.output import numbers
from betahat.output.document import Excerpt, Grid, Phrase, Stars
from betahat.output.table import Table, notes

# The room after every entry, which keeps plain text aligned whatever the stars.
_ROOM = Stars("   ")
_LEGEND = Stars(" *** p < 0.001, ** p < 0.01, * p < 0.05.")
_MOST_COEFFICIENTS = 60
# A row of the footer is left out if every model has this.
_USUAL = {"Weights": "no", "Covariance": "classical", "Restrictions": "0"}


def model_table(
    fits: Sequence[Result[Any]] | Mapping[str, Result[Any]], *, digits: int = 3
) -> Table:
    """Several fits side by side, with standard errors under the estimates.

    A coefficient has one printed row however the formulas spell it: ``a:b`` is ``b:a``, and the
    factor ``firm`` is ``C(firm)``. The table says which fits have weights, an offset or clusters,
    and where a factor's reference level differs.

    Parameters
    ----------
    fits : list or dict of fits, of any kinds
        A dict's keys head the columns.
    digits : int
        Significant digits.

    Returns
    -------
    Table
        Its frame has the columns of `Fit.summary`, by model and coefficient, each as its fit
        spells it.

    Examples
    --------
    >>> import betahat as bh
    >>> small = bh.ols("price ~ flr", bh.datasets.load("houses"))
    >>> table = bh.model_table({"small": small, "large": small.update(". ~ . + rms")})
    >>> table["estimate"]["large"].index.tolist()
    ['Intercept', 'flr', 'rms']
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
    as_written = {label: coefficient_frame(model) for label, model in models.items()}
    frame = pd.concat(as_written, names=["model", "coefficient"])
    frames = _under_shared_names(as_written)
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
    smallest = pd.concat(frames.values())["p_value"].groupby(level=0).min()
    scores = [-math.inf, *smallest[names].repeat(2), *[-math.inf] * len(footer)]
    grid = Grid(
        ["", *(Phrase(label, _ROOM) for label in models)],
        rows,
        excerpt=Excerpt(scores, "those with the smallest p-values", 2 * _MOST_COEFFICIENTS, span=2),
        rules=frozenset({len(rows) - len(footer)}),
        stacked=True,
    )
    remarks: list[str] = [Phrase("Standard errors in brackets.", _LEGEND)]
    for caveat, concerned in _by_text({label: m.caveats() for label, m in models.items()}).items():
        remarks.append(caveat.format(concerned))
    for text, concerned in _by_text({label: _remarks(m) for label, m in models.items()}).items():
        remarks.append(f"In {concerned}: {text[0].lower()}{text[1:]}")
    remarks += _differing_references(models)
    if any(model.solution.inequalities is not None for model in models.values()):
        remarks.append("Standard errors under inequalities are conditional on which of them bind.")
    remarks += dict.fromkeys(note for model in models.values() for note in model.notes)
    remarks += dict.fromkeys(note for model in models.values() for note in rank_remarks(model))
    return Table(frame, [grid], notes(*remarks), look=None)


def _under_shared_names(frames: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each coefficient is spelt as in the first model that has it."""
    spellings: dict[Key, str] = {}
    renamed = {}
    for label, frame in frames.items():
        names = [spellings.setdefault(name_key(name), name) for name in frame.index]
        renamed[label] = frame.set_axis(names) if len(set(names)) == len(names) else frame
    return renamed


def _by_text(texts: Mapping[str, Iterable[str]]) -> dict[str, str]:
    """From each model's texts to the labels of the models that each text concerns."""
    labels: dict[str, list[str]] = {}
    for label, each in texts.items():
        for text in each:
            labels.setdefault(text, []).append(label)
    return {text: ", ".join(concerned) for text, concerned in labels.items()}


def _remarks(model: Estimate) -> list[str]:
    """The clusters or lags behind a column's errors, and the reasons for its NaN."""
    covariance, names = model.covariance, np.array(model.design.layout.names, dtype=object)
    untested = names[np.isnan(model.std_errors) & ~np.isnan(params_of(model))]
    remarks = [
        f"Errors are {covariance.label}." if covariance and covariance.kind[:2] != "HC" else None,
        aliasing_note(model),
        model.undefined_reason(),
        no_variance_note(model, untested.tolist()),
    ]
    return [remark for remark in remarks if remark]


def _differing_references(models: Mapping[str, Estimate]) -> Iterator[str]:
    """A row's name does not show the levels that its coefficient is measured against."""
    bases: dict[Key, tuple[str, dict[str, list[str]]]] = {}
    for label, model in models.items():
        layout = model.design.layout
        for name in dict.fromkeys(n for s in layout.subterms for n in s.factors if n not in s.full):
            reference = reference_level(model.design, name)
            levels = model.design.levels(name) if reference is None else [reference]
            base = listing(list(map(level_label, levels)), 12, quote=False)
            bases.setdefault(name_key(name, factors=True), (name, {}))[1][label] = [base]
    for name, each in bases.values():
        if len(found := _by_text(each)) > 1:
            where = "; ".join(f"{base} in {concerned}" for base, concerned in found.items())
            yield f"The rows of {name} differ in their reference levels: {where}."


def _coefficient_cells(
    model: Estimate, frame: pd.DataFrame, names: list[str], digits: int
) -> list[str]:
    restrictions, cells = model.solution.restrictions, dict[str, list[str]]()
    shown = numbers.without_noise(frame["estimate"], frame["std_error"])
    for place, (name, *exact, p_value) in enumerate(
        frame[["estimate", "std_error", "p_value"]].itertuples()
    ):
        texts = numbers.format_together([shown[place], exact[1]], digits)
        value, error = numbers.with_values(texts, exact)
        if restrictions is not None and place in restrictions.fixed:
            error = "fixed"
        stars = Stars(numbers.stars(p_value).strip(".").ljust(len(_ROOM)))
        cells[name] = [Phrase(value, stars), Phrase("(", error, ")", Stars(_ROOM[1:]))]
        if place in model.solution.aliased:
            cells[name] = [Phrase("aliased", _ROOM), ""]
    return [text for name in names for text in cells.get(name, ["", ""])]


def _absorbed_rows(models: Mapping[str, Estimate]) -> list[list[str]]:
    names = [[] if model.absorbed is None else model.absorbed.names for model in models.values()]
    each = [{name_key(name, factors=True): name for name in factors} for factors in names]
    return [
        [
            f"Absorbed: {next(factors[key] for factors in each if key in factors)}",
            *(Phrase("yes" if key in factors else "no", _ROOM) for factors in each),
        ]
        for key in dict.fromkeys(chain(*each))
    ]


def _weights(model: Estimate) -> str:
    """Their column, as far as the fit still knows it."""
    weighting, given = model.totals.weighting, []
    if model.sample is not None:
        options = model.sample.fit_options.row_options
        for weights, kind in ((options.weights, ""), (options.freq_weights, " (counts)")):
            if weights is not None:
                given.append((weights if isinstance(weights, str) else "yes") + kind)
    if weighting == "gls":
        given.append("GLS")
    return ", ".join(given) or ("no" if weighting == "none" else "yes")


def _footer_rows(models: Collection[Estimate], digits: int) -> list[list[str]]:
    statistics = [model.footer(digits) for model in models]
    rows = {
        "Observations": [numbers.format_count(model.totals.nobs) for model in models],
        **{
            name: [footer.get(name, "") for footer in statistics]
            for name in dict.fromkeys(chain(*statistics))
        },
        "Weights": list(map(_weights, models)),
        "Offset": [", ".join(model.design.offsets) for model in models],
        "Covariance": ["classical" if m.covariance is None else m.covariance.kind for m in models],
        "Restrictions": [numbers.format_count(len(imposed(model)[0].labels)) for model in models],
    }
    return [
        [name, *(Phrase(cell, _ROOM) for cell in cells)]
        for name, cells in rows.items()
        if any(cell != _USUAL.get(name, "") for cell in cells)
    ]
