"""Means, standard deviations, correlations and what is built on them, from the R factor alone."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from betahat.arrays import Array, norm, norms, ratio
from betahat.diagnostics.columns import Centred, left_out_note, response_label, weights_note
from betahat.errors import ModelError, listing, warn
from betahat.estimate.model import Model
from betahat.inference.summary import params_of
from betahat.report import numbers
from betahat.report.cells import Phrase
from betahat.report.document import Block, Excerpt, Grid, Line
from betahat.report.table import Table, notes

_WIDEST_PRINTED = 15


class Correlations(Table, kind="correlations"):
    """``mean, std, correlation, partial`` by column; the last two are with the response.

    Attributes
    ----------
    matrix : DataFrame
        The correlations among all the columns and the response.
    multiple : float
        The multiple correlation of the response with all the columns.
    """

    def __init__(
        self, frame: pd.DataFrame, matrix: Array, multiple: float, remarks: list[Block]
    ) -> None:
        super().__init__(frame, after=remarks, look=None)
        self.matrix = pd.DataFrame(matrix, frame.index, frame.index, copy=True)
        self.multiple, self._matrix = multiple, matrix

    def _blocks(self) -> list[Block]:
        frame, names = self._frame, list(self._frame.index)
        cells = [
            *([numbers.format_number(x, 5) for x in frame[name]] for name in ("mean", "std")),
            [*_rounded(frame["correlation"].to_numpy()[:-1]), ""],
            [*_rounded(frame["partial"].to_numpy()[:-1]), ""],
        ]
        scores = [*-frame["correlation"].abs().iloc[:-1], -math.inf]
        excerpt = Excerpt(scores, "the strongest simple correlations, and the response")
        blocks: list[Block] = [
            Line(f"Correlations with {names[-1]}", "title"),
            Grid(
                ["", "Mean", "Std. Dev.", "Simple", "Partial"],
                list(zip(names, *cells)),
                excerpt=excerpt,
            ),
            Line(Phrase("Multiple correlation: ", *_rounded([self.multiple])), "heading"),
        ]
        if len(names) > _WIDEST_PRINTED:
            blocks += notes("The correlations among the columns are in .matrix.")
        elif len(names) > 2:
            rows = [[name, *_rounded(row)] for name, row in zip(names, self._matrix)]
            blocks += [Line("Correlation matrix:", "heading"), Grid(["", *names], rows)]
        return [*blocks, *self._after]


def _rounded(values: Iterable[float]) -> list[str]:
    return numbers.format_rounded(values, 4)


def _require_deviations(model: Model, what: str) -> None:
    if model.totals.weighting == "gls":
        raise ModelError(
            f"{what} needs the columns' standard deviations, which have no meaning when the rows "
            "are correlated. Use a fit from bh.ols."
        )


def correlations(model: Model) -> Correlations:
    model.require_unrestricted("The correlation table")
    model.require_unabsorbed("The correlation table")
    _require_deviations(model, "The correlation table")
    centred, nobs, layout = Centred(model).require_digits(), model.totals.nobs, model.design.layout
    places = np.append(centred.predictors, -1)
    names = [*(layout.names[column] for column in centred.predictors), response_label(model)]
    lengths = centred.lengths[places]
    unit = ratio(centred.columns[:, places], lengths)
    matrix = np.clip(unit.T @ unit, -1, 1)
    np.fill_diagonal(matrix, np.where(lengths > 0, 1.0, np.nan))
    partial, means = np.full(len(centred.lengths), np.nan), centred.means[places]
    partial[centred.square.independent] = _partial(centred)
    # Precision weights have no scale, so they count as summing to the number of rows.
    deviations = lengths / norm(model.r_factor.ones)
    means[np.abs(means) < 1e-15 * deviations] = 0.0
    columns = {
        "mean": means,
        "std": deviations * (math.sqrt(nobs / (nobs - 1)) if nobs > 1 else math.nan),
        "correlation": matrix[:, -1].copy(),
        "partial": partial[places],
    }
    constant = [name for name, length in zip(names, lengths) if not length]
    undefined = lengths[-1] > 0 and np.isnan(partial[centred.square.independent]).any()
    remarks = notes(
        f"Constant, and so without correlations: {listing(constant, quote=False)}."
        if constant
        else None,
        left_out_note(model, centred.left_out),
        "A partial correlation is NaN where the other columns fit exactly." if undefined else None,
        None if layout.has_intercept else "The columns are centred, as if there were an intercept.",
        weights_note(model),
    )
    explained = norm(centred.effects[:-1])
    multiple = float(ratio(explained, math.hypot(explained, centred.effects[-1])))
    return Correlations(
        pd.DataFrame(columns, index=names), matrix, multiple if lengths[-1] else math.nan, remarks
    )


def _partial(centred: Centred) -> Array:
    """Of each independent column with the response, given the others."""
    inverse, effects, total = centred.square.inverse, centred.effects, centred.lengths[-1]
    added = (inverse / norms(inverse, axis=1)[:, None]) @ effects[:-1]
    unexplained = np.hypot(added, effects[-1])
    defined = (unexplained > 1e-11 * total) | (effects[-1] > 0)
    return ratio(added, np.where(defined & (total > 0), unexplained, 0.0))


def standardized_params(model: Model) -> "pd.Series[float]":
    _require_deviations(model, "standardized_params")
    centred = Centred(model).require_digits()
    lengths = centred.lengths
    if model.absorbed is not None:
        lengths = norms(model.absorbed.centred_original(model.design))
    if not lengths[-1]:
        warn("The response is constant, so the standardized coefficients are NaN.")
    values = ratio(params_of(model) * lengths[:-1], lengths[-1])
    return pd.Series(values, model.design.layout.index()).iloc[centred.predictors]


def uncentered_tss(model: Model) -> float:
    length = model.uncentred_length
    return length * length


def uncentered_rsquared(model: Model) -> float:
    response, resid_norm = model.pooled[:, -2], model.solution.resid_norm
    if not response.any():
        warn("The response is zero throughout, so the uncentred R-squared is NaN.")
        return math.nan
    if model.solution.restrictions is not None or model.absorbed is not None:
        share = resid_norm / norm(response)
        return 1 - share * share
    explained = norm(response[: model.r_factor.rank])
    return float(ratio(explained, math.hypot(explained, resid_norm))) ** 2
