"""The weights of contrasts on a family's levels, from what the user wrote."""

import numbers
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from betahat.anova.grid import cell_labels
from betahat.arrays import Array, norm
from betahat.errors import BetahatError, ModelError, listing, suggestion

_TRENDS = ("linear", "quadratic", "cubic", "quartic")


def contrast_weights(contrasts: Any, levels: "pd.Index[Any]") -> tuple[list[str], Array]:
    """The contrasts' names, and a row of weights for each."""
    if isinstance(contrasts, Mapping) and contrasts:
        rows = [_read_weights(str(name), own, levels) for name, own in contrasts.items()]
        return list(map(str, contrasts)), np.array(rows)
    if not (isinstance(contrasts, str) and contrasts in ("consecutive", "poly")):
        raise BetahatError(
            "contrasts must be 'consecutive', 'poly', or a dict of names and weights, such as "
            "{'treated - control': [-1, 0.5, 0.5]}."
        )
    if contrasts == "consecutive":
        labels = cell_labels(levels)
        names = [f"{later} - {earlier}" for earlier, later in pairwise(labels)]
        return names, np.diff(np.eye(len(levels)), axis=0)
    if levels.nlevels > 1:
        raise ModelError("Trends run along one factor. Name one, and put the others in by=.")
    names = [*_TRENDS, *(f"degree {degree}" for degree in range(len(_TRENDS) + 1, len(levels)))]
    values = level_values(levels)
    return names[: len(levels) - 1], _trends(np.arange(len(levels)) if values is None else values)


def level_values(levels: "pd.Index[Any]") -> Array | None:
    """The levels as numbers, if they are numbers."""
    if not all(isinstance(level, numbers.Real) for level in levels):
        return None
    values = np.array(levels, dtype=float)
    return values if np.isfinite(values).all() else None


def _trends(values: Array) -> Array:
    """Orthonormal polynomials by Stieltjes' recurrence; raw powers would lose the high degrees."""
    centred = values - values.mean()
    basis = np.full((len(values), len(values)), len(values) ** -0.5)
    for degree in range(1, len(values)):
        trend, lower = centred * basis[degree - 1], basis[:degree]
        for _ in range(2):
            trend -= (lower @ trend) @ lower
        basis[degree] = trend / norm(trend)
    basis[np.abs(basis) < 1e-14] = 0.0  # so that a trend can skip an empty cell
    return basis[1:]


def find_level(level: Any, levels: "pd.Index[Any]") -> int:
    """The place of a level that is given as itself or as its label."""
    labels = cell_labels(levels)
    for known in (levels.tolist(), labels):
        if not isinstance(level, np.ndarray | pd.Series) and level in known:
            return known.index(level)
    if str(level) in labels:
        return labels.index(str(level))
    factors = ":".join(map(str, levels.names))
    raise ModelError(f"{factors} has no level {level!r}. {suggestion(str(level), labels)}")


def _read_weights(name: str, given: Any, levels: "pd.Index[Any]") -> Array:
    by_level = isinstance(given, Mapping | pd.Series)
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        by_level = set(given.index) <= set(levels)
    try:
        weights = np.array([w for _, w in given.items()] if by_level else given, dtype=float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.ndim != 1 or not np.isfinite(weights).all() or not weights.any():
        raise BetahatError(
            f"The weights of {name!r} must be numbers, not all zero: a list in the order of the "
            "levels, or a dict by level."
        )
    if by_level:
        places = [find_level(level, levels) for level, _ in given.items()]
        if len(set(places)) < len(places):
            raise BetahatError(f"The weights of {name!r} name a level twice.")
        return np.bincount(places, weights, len(levels))
    if len(weights) != len(levels):
        raise ModelError(
            f"{name!r} has {len(weights)} weights for the {len(levels)} levels "
            f"{listing(cell_labels(levels), 12)}. Give one for each, or a dict by level."
        )
    return weights
