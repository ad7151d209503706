"""Small example data sets."""

import textwrap
from functools import cache
from pathlib import Path

import pandas as pd

from betahat.errors import DataError, suggestion

__all__ = ["describe", "load", "names"]


@cache
def _folder() -> Path:
    """A wheel carries the files inside the package; a checkout has them at its top."""
    package = Path(__file__).parent
    checkout = package.parents[1] / "datasets"
    return package / "_datasets" if (package / "_datasets").is_dir() else checkout


@cache
def _catalogue() -> dict[str, dict[str, str]]:
    import tomllib

    return tomllib.loads((_folder() / "catalogue.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, str]:
    if not isinstance(name, str) or name not in _catalogue():
        raise DataError(f"There is no data set {name!r}. {suggestion(str(name), names())}")
    return _catalogue()[name]


def names() -> list[str]:
    """The names of the data sets."""
    return sorted(_catalogue())


def load(name: str) -> pd.DataFrame:
    """Read a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        A fresh copy.
    """
    _entry(name)
    return pd.read_csv(_folder() / f"{name}.csv")


def describe(name: str) -> str:
    """What a data set holds, and where it comes from.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
    """
    entry = _entry(name)
    parts = entry["about"], f"Columns: {entry['columns']}", f"Source: {entry['source']}"
    return "\n\n".join(textwrap.fill(part, 88) for part in parts)
