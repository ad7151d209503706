"""Columns that were computed from other predictors before the fit, as ``age2`` from ``age``.

The formula does not show such a tie, but a sample of the rows does.
"""

import numpy as np

from betahat.inputs.data.levels import unify_rounding
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import Array, nonzero, norms

ROWS_COMPARED = 1_000
_COLUMNS_COMPARED = 100
_TOLERANCE = 1e-6  # such columns are often stored in single precision


def numeric_columns(design: Design, rows: Rows) -> dict[str, Array]:
    """The variables of the terms that are a single numeric column."""
    layout = design.layout
    names = (name for term in layout.predictors for name in term.variables)
    return {
        n: rows.values[n] for n in names if n not in layout.factors and rows.values[n].ndim == 1
    }


def ready_made(design: Design, rows: Rows) -> dict[str, tuple[str, ...]]:
    """Each variable that is a product of two others, or a quadratic or cubic in one, with those."""
    numbers = numeric_columns(design, rows)
    names = list(numbers)[:_COLUMNS_COMPARED]
    if len(names) < 2:
        return {}
    sample = np.array([numbers[name][:: rows.size // ROWS_COMPARED + 1] for name in names])
    sample, names = sample[varies := np.ptp(sample, axis=1) > 0], np.array(names)[varies].tolist()
    found: dict[str, tuple[str, ...]] = {}
    with np.errstate(all="ignore"):
        # Any weighted sum of the rows will do to find the few products that are worth comparing.
        weights = np.linspace(1, 2, sample.shape[1])
        sums, reach = (sample * weights) @ sample.T, _TOLERANCE * (np.abs(sample) @ weights)
        # Among columns of -1 and 1 a product is an alias, and no column came first.
        for k in np.flatnonzero((np.abs(sample) != 1).any(axis=1)):
            column = sample[k]
            for i, j in np.argwhere(np.triu(np.abs(sums - column @ weights) <= reach[k])):
                if k not in (i, j) and np.allclose(sample[i] * sample[j], column, _TOLERANCE, 0):
                    found[names[k]] = tuple(dict.fromkeys([names[i], names[j]]))
        centered = sample - sample.mean(axis=1, keepdims=True)
        units = centered / nonzero(norms(centered, axis=1))[:, None]
        for name, unit in zip(names, units):
            # With as many coefficients as values, any column would fit.
            size = min(len(np.unique(unify_rounding(unit))) - 1, 4)
            if size > 2 and name not in found:
                basis = np.linalg.qr(np.vander(unit, size, increasing=True))[0]
                parts = units @ basis
                fits = norms(units - parts @ basis.T, axis=1) < _TOLERANCE
                for k in np.flatnonzero(fits & (norms(parts[:, 2:], axis=1) > 100 * _TOLERANCE)):
                    found.setdefault(names[k], (name,))
    return found
