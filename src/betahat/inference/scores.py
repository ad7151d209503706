"""What the robust covariances share: a pass over the rows that is checked by its residuals."""

from dataclasses import replace

import numpy as np

from betahat.arrays import Array, norm
from betahat.design.rows import Rows
from betahat.estimate.model import Model
from betahat.estimate.sample import InMemory, changed_source
from betahat.inference.basis import Basis

PASS_LABEL = "Robust covariance"


def portable_basis(model: Model) -> Basis:
    """With only what a worker needs of the model."""
    return Basis(replace(model, sample=None, unrestricted=None, covariance=None))


def residual_length(rows: Rows, residuals: Array) -> float:
    return norm(residuals if rows.freq_weights is None else residuals * np.sqrt(rows.freq_weights))


def require_same_rows(model: Model, length: float) -> None:
    """A source that is read again must give the residual sum of squares that it gave."""
    solution = model.solution
    lengths = model.r_factor.rounding_lengths[0]
    rounding = 1e-11 * (lengths[-1] + lengths[:-1] @ np.abs(solution.working))
    slack = 1e-9 * length + rounding if model.solver in ("auto", "qr") else 0.1 * length
    if not isinstance(model.sample, InMemory) and abs(length - solution.resid_norm) > slack:
        raise changed_source("other residuals")
