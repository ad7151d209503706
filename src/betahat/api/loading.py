"""Opening saved models and pickles."""

import sys
from typing import Any

from betahat.estimate.prepare import CallerScope
from betahat.results import subsets
from betahat.results.fit import Fit
from betahat.results.ridge import Ridge
from betahat.storage import files
from betahat.storage.pickling import RESTORERS, unpickle_model, unpickle_result
from betahat.writing import PathLike


def load(path: PathLike, trusted: bool = False) -> Fit:
    """Open a model that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path
    trusted : bool
        True lets the file's formula run any Python code, and lets it find your own functions by
        name where `load` is called.

    Returns
    -------
    Fit
        Without its rows: what needs them says so.
    """
    return Fit(files.load(path, trusted, CallerScope()))


def _unpickle(state: dict[str, Any]) -> Any:
    """Pickles name this function as ``betahat._unpickle``, so that name must stay."""
    if state.get("format") in RESTORERS:
        return unpickle_result(state)
    model = unpickle_model(state)
    return Ridge(model, state["ridge"]) if "ridge" in state else Fit(model)


_unpickle.__module__ = "betahat"
# The first release's pickles of a table of subsets name its class in this module.
sys.modules["betahat.face.subsets"] = subsets
