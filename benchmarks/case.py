"""What a benchmark is. Each module of ``cases/`` lists some in ``CASES``."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# The tool that is betahat on ten times the size. As a tool it takes turns with the case's own size.
TENFOLD = "10× rows"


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


def cases_by_topic():
    """Each module of ``cases/`` by name, with its cases."""
    files = sorted(Path(__file__).with_name("cases").glob("*.py"))
    return {file.stem: importlib.import_module(f"cases.{file.stem}").CASES for file in files}


def all_cases():
    return {case.name: case for cases in cases_by_topic().values() for case in cases}
