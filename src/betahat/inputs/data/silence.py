"""Ignoring every warning for a while, in one thread only.

``warnings.catch_warnings`` swaps the filters of the whole process, so two threads that overlap in
it leave warnings off for good. This adds a filter that matches only in its own thread, and takes
just that filter out again.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _Pattern(threading.local):
    """In place of a message's regular expression. Built-in calls let no other thread cut in."""

    match: Any = frozenset[str]().__contains__


@contextmanager
def silence() -> Iterator[None]:
    pattern = _Pattern()
    pattern.match = id  # true of any message
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        del pattern.match  # the filters may have been copied meanwhile
        with suppress(ValueError):
            filters.remove(entry)
