"""What a benchmark is. Each module of ``cases/`` lists some in ``CASES``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    """One job, and each tool's way through it.

    Attributes
    ----------
    name : str
    about : str
        The job in a few words, for the published table.
    data : callable
        From a size to seeded data.
    size, tiny : int
        The size that is timed, and one at which every tool runs in well under a second.
    tools : dict
        By name, "betahat" first: a function that takes the data, prepares what its tool takes as
        given, and returns the call to time. That call gives numbers which all tools must agree
        on, or nothing if the tool is only a yardstick. A tool imports its library when called.
    tolerance : float
        How far the answers may differ, relative to their size.
    """

    name: str
    about: str
    data: Callable[[int], Any]
    size: int
    tiny: int
    tools: Mapping[str, Callable[[Any], Callable[[], Any]]]
    tolerance: float = 1e-8
