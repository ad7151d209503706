"""The user's columns about their means, from the R factor alone."""

from typing import NamedTuple

import numpy as np

from betahat.arrays import Array, norm, norms
from betahat.errors import ModelError, listing
from betahat.estimate.model import Model
from betahat.lazy import lazy
from betahat.solvers.householder import triangularise
from betahat.solvers.rank import echelon

# Centring a column that the fit did not centre leaves rounding of about eps times its length.
_CONSTANT, _TOO_FAR = 1e-14, 1e-9


class Square(NamedTuple):
    """A square root of the cross-products of r of the design's columns.

    Attributes
    ----------
    independent : ndarray of int, (r,)
        Those columns.
    matrix, inverse : ndarray, (r, r)
    """

    independent: Array
    matrix: Array
    inverse: Array


def uncentred(model: Model) -> Square:
    r_factor, independent = model.r_factor, model.r_factor.independent
    # This inverse was found on the centred columns, so it has digits that the matrix has lost.
    return Square(
        independent,
        r_factor.original[: r_factor.rank, independent],
        model.solution.cov_root_params[independent],
    )


class Centred:
    """The design's columns and then the response, less their weighted means.

    ``predictors`` are the places of all the design's columns but the intercept. A constant column
    is exactly zero. ``blurred`` names the columns whose variation the R factor has all but lost.
    """

    def __init__(self, model: Model) -> None:
        self.model, r_factor, layout = model, model.r_factor, model.design.layout
        working = r_factor.centred(r_factor.matrix[:, :-1])
        working[:, norms(working) <= _CONSTANT * r_factor.lengths] = 0.0
        self.columns = r_factor.centering.inverse.after(working)
        sizes = r_factor.original_lengths.copy()
        # These were centred by a constant only, and undoing that could only add rounding.
        for own in [*(part.columns for part in layout.subterms if part.plain), slice(-1, None)]:
            self.columns[:, own], sizes[own] = working[:, own], r_factor.lengths[own]
        if not model.centred_length:
            self.columns[:, -1] = 0.0
        self.lengths = norms(self.columns)
        variation = np.zeros_like(sizes) if layout.has_intercept else norms(working)
        blurred = np.flatnonzero((variation > 0) & (variation < _TOO_FAR * sizes))
        self.blurred = [(*layout.names, model.response)[column] for column in blurred]
        self.predictors = np.arange(1 if layout.has_intercept else 0, r_factor.width)

    def require_digits(self, *unused: str) -> "Centred":
        if names := [name for name in self.blurred if name not in unused]:
            raise ModelError(
                f"The spread of {listing(names)} is too small beside its distance from zero to be "
                "recovered from a model without an intercept. Add one, or subtract a typical value."
            )
        return self

    @property
    def means(self) -> Array:
        r_factor = self.model.r_factor
        length = norm(r_factor.ones)
        return np.asarray((r_factor.ones / length) @ r_factor.original / length)

    @property
    def square(self) -> Square:
        """Of the predictors that depend neither on earlier ones nor on the constant."""
        return self._regression[0]

    @property
    def effects(self) -> Array:
        """The centred response in the rows of `square`, and then the length of its residual."""
        return self._regression[1]

    @lazy
    def _regression(self) -> tuple[Square, Array]:
        model, r_factor = self.model, self.model.r_factor
        if model.design.layout.has_intercept:
            independent, matrix, inverse = uncentred(model)
            effects = np.append(self.columns[1 : r_factor.rank, -1], model.solution.resid_norm)
            return Square(independent[1:], matrix[1:, 1:], inverse[1:, 1:]), effects
        triangle = triangularise(self.columns[:, np.append(r_factor.independent, -1)])
        matrix, independent, inverse = echelon(
            triangle, r_factor.rank, r_factor.lengths[r_factor.independent] * 100
        )
        effects = matrix[:, -1].copy()
        effects[-1] = abs(effects[-1]) if model.solution.resid_norm else 0.0
        return Square(
            r_factor.independent[independent], matrix[: len(independent), independent], inverse
        ), effects

    @property
    def left_out(self) -> Array:
        return np.setdiff1d(self.predictors, self.square.independent)


def left_out_note(model: Model, columns: Array) -> str | None:
    if not len(columns):
        return None
    names = [model.design.layout.names[column] for column in columns]
    return (
        "Left out, as constant or an exact combination of earlier columns: "
        f"{listing(names, 10, quote=False)}."
    )


def response_label(model: Model) -> str:
    """What the R factor's response column holds."""
    return " - ".join([model.response, *model.design.offsets])


def weights_note(model: Model) -> str | None:
    return {
        "weights": "The rows are weighted as in the fit.",
        "gls": "The columns are whitened by the errors' covariance, as in the fit.",
    }.get(model.totals.weighting)
