"""Traps in the data that still give a fit: odd labels, a measurement as a factor, lost rows."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from betahat.arrays import Array
from betahat.data import hints
from betahat.design.schema import Labelled, Schema
from betahat.errors import BetahatError, warn

_FEWEST_MEASURED = 8
_MOST_PLANNED = 12
_NAMES_A_GROUP = re.compile(
    r"(?<![a-z])(?:id|no|nr|code|key|rep|run|lot|day|year)(?![a-z])|(?-i:[a-z]I[Dd])"
    r"|subj|block|plot|batch|site|patient|participant|group|cluster",
    re.IGNORECASE,
)


def warn_of_labels(schema: Schema, made_factors: Collection[str]) -> None:
    """``made_factors`` are the bare columns that are factors only because `aov` makes them so."""
    for name, shape in schema.shapes.items():
        if not isinstance(shape, Labelled):
            continue
        is_unplanned = name in made_factors and len(shape.present) > _MOST_PLANNED
        is_bare = shape.coding is None or (is_unplanned and not _NAMES_A_GROUP.search(name))
        if (
            is_bare
            and shape.kind == "text"
            and any(isinstance(level, str) for level in shape.present)
            and (guess := hints.disguise(shape.present))
        ):
            warn(
                f"{name!r} is text, so it is fitted as a factor, but it looks like {guess}. "
                f"If it is a factor, write C({name})."
            )
        if name in made_factors and shape.kind == "text" and _is_measured(name, shape):
            warn(
                f"{name!r} looks like a measurement, but here every bare column is a factor, so it "
                f"gets {len(shape.present):,} levels. For a covariate write I({name}); if it is a "
                f"factor, write C({name})."
            )
        for message in hints.label_faults(name, shape.present):
            warn(message)


def _are_numbers(shape: Labelled) -> bool:
    return all(type(level) in (int, float) for level in shape.present)


def _is_measured(name: str, shape: Labelled) -> bool:
    """Planned levels are few, or form a series, or are numbered, or have equal counts."""
    if len(shape.present) < _FEWEST_MEASURED or shape.counts is None or not _are_numbers(shape):
        return False
    levels, counts = np.sort(np.array(shape.present, float)), np.array(shape.counts)
    are_single = np.mean(counts == 1) > 0.5
    are_even = np.unique(counts, return_counts=True)[1].max() > len(counts) / 2 and not are_single
    if len(levels) <= _MOST_PLANNED and not are_single:
        return False
    if not np.isfinite(levels).all() or (levels % 1).any():
        return not (are_even and _is_series(levels))
    is_numbered = 0 <= levels[0] % 100 <= 1 and np.ptp(levels) < 1.25 * len(levels)
    return not (are_even or is_numbered or _NAMES_A_GROUP.search(name))


def _is_series(levels: Array) -> bool:
    """Equal steps, or a series of dilutions, perhaps with a control at zero."""
    doses = levels[levels > 0]
    with np.errstate(all="ignore"):
        return any(
            len(steps) > len(levels) / 2 and steps.max() <= slack * steps.min()
            for steps, slack in ((np.diff(levels), 2.01), (np.diff(np.log(doses)), 2.5))
        )


class Losses(NamedTuple):
    """What missing values did to the rows.

    Attributes
    ----------
    size, n_dropped : int
        The rows that are left, and those that were removed.
    most : int
        The most values that one column lacks.
    column : str
    """

    size: int
    n_dropped: int
    most: int
    column: str

    def __str__(self) -> str:
        return (
            f"Missing values removed {self.n_dropped:,} of {self.size + self.n_dropped:,} rows, "
            f"and {self.column!r} lacks {self.most:,}."
        )


def naming_lost_rows(error: BetahatError, losses: Losses) -> BetahatError:
    """An error may follow from rows that were dropped, so it says why they were."""
    return type(error)(f"{error} {losses}") if losses.n_dropped and losses.size else error


def warn_of_lost_rows(losses: Losses) -> None:
    if losses.n_dropped > losses.size and 2 * losses.most >= losses.n_dropped:
        warn(
            f"{losses} The fit has only the other {losses.size:,}. To keep more, fill it in or "
            "leave it out; to silence this, drop those rows first."
        )
