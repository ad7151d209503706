"""When two numbers are one level, and one order for the levels that several chunks declare."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from betahat.errors import DataError
from betahat.numerics.arrays import Array

_ROUNDING = 1e-14
# Whole numbers, and seconds since 1970, differ by more than this however large they are.
_WIDEST_GAP = 1e-7


def unify_rounding(values: Array) -> Array:
    """Floats, with one value for those that differ only by rounding, as 0.3 and ``3 * 0.1`` do.

    Neighbours are one value if they agree to 14 digits and 7 decimals. So are zero and what is
    1e-14 of every larger value, such as ``3 * 0.1 - 0.3``. The one with the fewest digits stands
    for the others. Where nothing changes, the result is ``values`` itself.
    """
    distinct = np.unique(values[np.isfinite(values)])
    sizes = np.abs(distinct)
    with np.errstate(over="ignore"):
        joined = np.diff(distinct) <= np.minimum(_ROUNDING * sizes[1:], _WIDEST_GAP)
    if len(joined) and sizes.min() < _ROUNDING:
        ranked = np.sort(sizes[sizes > 0])
        jumps = np.flatnonzero(ranked[:-1] <= _ROUNDING * np.minimum(ranked[1:], 1))
        # A jump also parts small true values from large ones, but those have few digits.
        if len(jumps) and all(_digits(size) > 12 for size in ranked[: jumps[0] + 1]):
            is_zero = sizes <= ranked[jumps[0]]
            joined |= is_zero[1:] & is_zero[:-1]
    if not joined.any():
        return values
    unified = distinct.copy()
    for first, last in np.flatnonzero(np.diff(joined, prepend=False, append=False)).reshape(-1, 2):
        unified[first : last + 1] = min(distinct[first : last + 1], key=_digits)
    places = np.searchsorted(distinct, values).clip(max=len(distinct) - 1)
    return np.where(np.isfinite(values), unified[places], values)


def _digits(value: float) -> int:
    return len(np.format_float_scientific(abs(value)).partition("e")[0]) - 1


def unify_levels(levels: Sequence[Any]) -> Sequence[Any]:
    """`unify_rounding` for the floats among any labels."""
    floats = np.array([level for level in levels if type(level) is float])
    if len(floats) < 2 or (unified := unify_rounding(floats)) is floats:
        return levels
    replacements = iter(unified.tolist())
    return [next(replacements) if type(level) is float else level for level in levels]


def as_known(labels: Sequence[Any], known: Sequence[Any]) -> Sequence[Any]:
    """The labels, with a known level in place of any that differs from it only by rounding."""
    if float not in map(type, labels) or (exact := set(known)).issuperset(labels):
        return labels
    unified = unify_levels([*known, *labels])
    twins = dict(zip(unified, known))
    return [
        label if label in exact else twins.get(key, label)
        for label, key in zip(labels, unified[len(known) :])
    ]


def require_exact_ids(name: str, labels: Collection[Any]) -> None:
    """Of several chunks' labels. A reader makes floats of integers where one is missing."""
    long = {type(x) for x in labels if type(x) in (int, float) and 2**53 <= abs(x) <= 2**64}
    if len(long) > 1:
        raise DataError(
            f"{name!r} holds long integers in one chunk and floats in another, which have lost "
            "their last digits. Read the column with dtype='Int64', or as text."
        )


def common_order(levels: Sequence[Any], pairs: Iterable[tuple[Any, Any]]) -> list[Any] | None:
    """The levels with the first of each pair before its second, and otherwise as they come.

    None if the pairs contradict each other.
    """
    places = {level: place for place, level in enumerate(levels)}
    followers, waiting = defaultdict(list), Counter[int]()
    for first, second in pairs:
        followers[places[first]].append(places[second])
        waiting[places[second]] += 1
    ready, order = [place for place in range(len(levels)) if not waiting[place]], []
    while ready:
        order.append(place := heapq.heappop(ready))
        for follower in followers[place]:
            waiting[follower] -= 1
            if not waiting[follower]:
                heapq.heappush(ready, follower)
    return [levels[place] for place in order] if len(order) == len(levels) else None
