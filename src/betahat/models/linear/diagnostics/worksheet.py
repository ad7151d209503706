"""The Gauss-Doolittle worksheet and its multiplier matrices, after Gamaletsos (1966)."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from betahat.errors import LimitError, ModelError, plural
from betahat.models.linear.diagnostics.columns import (
    Centred,
    left_out_note,
    response_label,
    weights_note,
)
from betahat.models.linear.fit import Fit, model_of
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, norm, norms
from betahat.numerics.solvers import eliminate, multiplier_rows
from betahat.output import numbers
from betahat.output.document import WHOLE, Block, Grid, Line, Phrase
from betahat.output.table import Table, notes

WORKSHEET_COLUMNS = 30
_LARGEST_PRINTED_IN_FULL = 4
_FULL_DIGITS = 10


class Worksheet(Table):
    """The Gauss-Doolittle scheme. Its frame has the rows M1, A1, B1, M2, and so on.

    Attributes
    ----------
    moments : DataFrame
        M, of the k predictors and then the response.
    multiplier_matrices : list of DataFrame
        P(1) to P(3k - 1), in the order in which they are applied from the left.
    inverse : DataFrame
        The inverse of the predictors' moments, as the product of the multiplier matrices.
    doolittle_inverse : DataFrame
        The same, from the A and B rows under the identity.
    slopes : Series
    ess : float
        The regression sum of squares.
    q : float
        The residual moment over the residual degrees of freedom.
    covariance : DataFrame
        Of the slopes: ``q`` times ``inverse``.
    """

    def __init__(self, model: LinearModel) -> None:
        model.require_unrestricted("The worksheet")
        model.require_unabsorbed("The worksheet")
        independent = model.r_factor.independent[1 if model.design.layout.has_intercept else 0 :]
        names, size = (
            [model.design.layout.names[column] for column in independent],
            len(independent),
        )
        moments, count = _moments(model, independent)
        start = np.column_stack([moments[:size], np.eye(size)])
        start = np.column_stack([start, start.sum(axis=1)])
        a_rows, b_rows = eliminate(start)
        if not a_rows.diagonal().all():
            raise ModelError(
                f"Elimination on the moments loses every digit at "
                f"{names[np.abs(a_rows.diagonal()).argmin()]}, which is almost a combination of "
                "earlier columns. The fit itself stands. Centre the variables, or drop that one."
            )
        steps = list(multiplier_rows(a_rows, b_rows))
        matrices, inverse = [np.eye(size) for _ in steps], np.eye(size)
        for matrix, (row, entries) in zip(matrices, steps):
            matrix[row] = entries + 0.0
            inverse = matrix @ inverse
        slopes, labels = inverse @ moments[:size, size], [*names, response_label(model)]
        left = max(moments[size, size] - slopes @ moments[:size, size], 0.0)

        self.moments = pd.DataFrame(moments, labels, labels)
        self.multiplier_matrices = [pd.DataFrame(matrix, names, names) for matrix in matrices]
        self.inverse = pd.DataFrame(inverse, names, names)
        identity = slice(size + 1, -1)
        self.doolittle_inverse = pd.DataFrame(
            a_rows[:, identity].T @ b_rows[:, identity], names, names
        )
        self.slopes = pd.Series(slopes, names)
        self.ess = float(a_rows[:, size] @ b_rows[:, size]) / count
        self.q = (float(left) if model.solution.resid_norm else 0.0) / (model.df_resid or math.nan)
        with np.errstate(over="ignore"):
            self.covariance = pd.DataFrame(self.q * inverse, names, names)
        frame = pd.DataFrame(
            np.stack([start, a_rows, b_rows], axis=1).reshape(3 * size, -1),
            [f"{letter}{row}" for row in range(1, size + 1) for letter in "MAB"],
            [*labels, *(f"I{row}" for row in range(1, size + 1)), "check"],
        )
        blocks = [
            *self._elimination(model, frame, count),
            *self._multipliers([row for row, _ in steps]),
            *self._results(model, independent),
        ]
        super().__init__(frame, blocks, look=None)

    def _elimination(self, model: LinearModel, frame: pd.DataFrame, count: float) -> list[Block]:
        rule = "n sum(xi xj) - sum(xi) sum(xj)"
        if not model.design.layout.has_intercept:
            rule = "sum(xi xj), as there is no intercept"
        elif model.totals.weighting == "none":
            rule += f", with n = {model.totals.nobs}"
        else:
            rule += f", with weighted sums and n = sum(w) = {_text(count)}"
        values = frame.to_numpy()
        sizes = np.abs(values).sum(axis=1)
        discrepancy = np.max(np.abs(values[:, :-1].sum(axis=1) - values[:, -1]) / sizes)
        return [
            Line(
                f"Gauss-Doolittle worksheet for {' '.join(model.design.formula.split())}", "title"
            ),
            Line(f"1. Moments: Mij = {rule}", "heading"),
            _grid(self.moments),
            Line("2. Elimination: Aij = Mij - sum(Ahi Bhj, h < i), and Bij = Aij / Aii", "heading"),
            _grid(frame),
            *notes(
                "The check column starts as each row's sum and is eliminated with the rest. It "
                f"still equals the row sums, to {_digits(discrepancy)}."
            ),
        ]

    def _multipliers(self, rows: Sequence[int]) -> list[Block]:
        matrices, size = self.multiplier_matrices, len(self.slopes)
        purposes = ["starts from the identity"]
        for step, row in enumerate(rows[1:], 2):
            side = "right" if step > 2 * size else "left"
            divides = step <= 2 * size and step % 2 == 0
            purposes.append(
                f"divides row {row + 1} by its pivot"
                if divides
                else f"clears row {row + 1} {side} of the diagonal"
            )
        blocks: list[Block] = [Line("3. Multiplier matrices, applied from the left", "heading")]
        if size <= _LARGEST_PRINTED_IN_FULL:
            for step, (matrix, purpose) in enumerate(zip(matrices, purposes), 1):
                blocks += [Line(f"P({step}) {purpose}:", "heading"), _grid(matrix)]
            return blocks
        cells = [
            [f"P({step})", str(row + 1), *map(_text, matrix.iloc[row]), purpose]
            for step, (matrix, row, purpose) in enumerate(zip(matrices, rows, purposes), 1)
        ]
        return [
            *blocks,
            Line("Each is the identity but for the row shown."),
            Grid(
                ["", "Row", *self.slopes.index, ""],
                cells,
                left=frozenset({size + 2}),
                excerpt=WHOLE,
            ),
        ]

    def _results(self, model: LinearModel, independent: Array) -> list[Block]:
        inverse, other = self.inverse.to_numpy(), self.doolittle_inverse.to_numpy()
        scales = np.sqrt(other.diagonal())
        discrepancy = np.max(np.abs(inverse - other) / scales / scales[:, None])
        params, lengths = (
            model.solution.params[independent],
            np.sqrt(self.moments.to_numpy().diagonal()),
        )
        size = max(norm(params * lengths[:-1]), lengths[-1])
        error = norm((self.slopes.to_numpy() - params) * lengths[:-1]) / size if size else 0.0
        results = self.slopes.to_frame("Slope").assign(**{"Std. Error": math.sqrt(self.q) * scales})
        last, over = (
            len(self.multiplier_matrices),
            " / n" if model.design.layout.has_intercept else "",
        )
        return [
            Line(f"4. The inverse of Mxx, as the product P({last}) ... P(1)", "heading"),
            _grid(self.inverse),
            Line("and as Cij = sum(Ah,Ii Bh,Ij) over the worksheet's rows h:", "heading"),
            _grid(self.doolittle_inverse),
            *notes(f"The two agree to {_digits(discrepancy)}."),
            Line("5. Slopes b = C Mxy, with covariance Q C", "heading"),
            _grid(results),
            Line(
                Phrase(f"Regression sum of squares: sum(Aiy Biy){over} = ", _text(self.ess)),
                "heading",
            ),
            Line(Phrase(f"Q = (Myy - b'Mxy) / {model.df_resid} = ", _text(self.q))),
            *notes(
                f"The slopes agree with the fit's to {_digits(error)}.",
                model.undefined_reason(),
                left_out_note(model, model.r_factor.aliased),
                weights_note(model),
                model.covariance and "The covariance here is the classical one, not the robust.",
            ),
        ]


def _moments(model: LinearModel, independent: Array) -> tuple[Array, float]:
    """Of the independent columns and the response, and the n that they are multiplied by."""
    if not len(independent):
        raise ModelError("The worksheet needs a predictor that varies.")
    if len(independent) > WORKSHEET_COLUMNS:
        raise LimitError(
            f"The model has {len(independent):,} columns, and a worksheet takes at most "
            f"{WORKSHEET_COLUMNS}. Fit a smaller model."
        )
    columns, scale = model.r_factor.original, 1.0
    if model.design.layout.has_intercept:
        columns, scale = Centred(model).columns, norm(model.r_factor.ones)
    columns = columns[:, np.append(independent, -1)]
    names = [*(model.design.layout.names[column] for column in independent), model.response]
    for name, length in zip(names, norms(columns).tolist()):
        if length and not 1e-140 < length * scale < 1e140:
            raise ModelError(
                f"The moments of {name} or their inverse are beyond the range of floating point. "
                "Rescale it by a power of ten."
            )
    columns = columns * scale
    moments, lengths = columns.T @ columns, norms(columns)
    # Orthogonal columns have moments of exactly zero by hand, so they have here.
    moments[np.abs(moments) < 2e-15 * np.outer(lengths, lengths)] = 0.0
    return moments, scale * scale


def _text(value: float) -> str:
    return numbers.format_number(value, 6)


def _grid(frame: pd.DataFrame) -> Grid:
    rows = [[name, *map(_text, row)] for name, row in zip(frame.index, frame.to_numpy())]
    return Grid(["", *frame.columns], rows, excerpt=WHOLE)


def _digits(error: float) -> str:
    if error < 10.0**-_FULL_DIGITS:
        return f"{_FULL_DIGITS} digits or more"
    digits = plural(round(-math.log10(min(error, 1.0))), "digit")
    return f"only about {digits}, as the moments are ill-conditioned"


def worksheet(fit: Fit) -> Worksheet:
    """Work a fit out by the Gauss-Doolittle scheme, step by step, as one would by hand.

    Parameters
    ----------
    fit : Fit
        Unrestricted, with 1 to 30 columns beside the intercept.

    Returns
    -------
    Table
        The rows M, A and B with their check column. It has the attributes ``moments``,
        ``multiplier_matrices``, ``inverse``, ``doolittle_inverse``, ``slopes``, ``ess``, ``q`` and
        ``covariance``.

    Notes
    -----
    Working from moments loses twice as many digits to collinearity as a fit does. The sheet says
    how many digits are left, and raises an error if none is.

    Examples
    --------
    >>> import betahat as bh
    >>> sheet = bh.worksheet(bh.ols("y ~ x1 + x2", bh.datasets.load("two_responses")))
    >>> sheet.slopes.round(3).to_dict()
    {'x1': -1.912, 'x2': 2.37}
    """
    return Worksheet(model_of(fit))
