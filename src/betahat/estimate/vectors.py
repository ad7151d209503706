"""Matching the caller's vectors to the data's rows.

One that comes from a first fit lacks the rows that it dropped. That is no fault if this fit drops
them too.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.data.columns import as_array
from betahat.data.frame import Frame, frame_of
from betahat.design.model_frame import Specs, build_model_frame, require_column
from betahat.errors import DataError
from betahat.estimate.prepare import Bound
from betahat.estimate.sample import FitOptions


def align_vectors(fit_options: FitOptions, bound: Bound, frame: Frame) -> FitOptions:
    """The options with their vectors as private arrays in the frame's order."""
    row_options = fit_options.row_options
    given = row_options.vectors | (
        {} if fit_options.sigma is None else {"sigma": fit_options.sigma}
    )
    if not (given or bound.incomplete):
        return fit_options
    vectors, failures = {}, {}
    for name, vector in given.items():
        try:
            vectors[name] = _reader(name)(vector, frame)
        except DataError as error:
            failures[name] = error
    if failures or bound.incomplete:
        known: dict[str, Any] = {name: vectors.get(name) for name in row_options.vectors}
        specs, groupings = (
            _without(own, bound.incomplete) for own in (bound.specs, bound.groupings)
        )
        used = build_model_frame(specs, frame, row_options._replace(**known), groupings).used_rows
        for lacking, failure in bound.incomplete.values():
            if used is None or lacking[used].any():
                raise failure
        for name, failure in failures.items():
            vectors[name] = _from_used_rows(name, given[name], frame, used, failure)
    sigma = vectors.pop("sigma", None)
    return fit_options._replace(row_options=row_options._replace(**vectors), sigma=sigma)


def _reader(name: str) -> Callable[[Any, Frame], Any]:
    return _read_sigma if name == "sigma" else lambda vector, frame: frame.align(vector, name)


def _without(specs: Specs, columns: Mapping[str, Any]) -> Specs:
    return {n: spec for n, spec in specs.items() if columns.keys().isdisjoint(spec.all_columns())}


def _from_used_rows(
    name: str, vector: Any, frame: Frame, used: Array | None, failure: DataError
) -> Any:
    """With missing values in the other rows."""
    if used is None:
        raise failure
    try:
        own = _reader(name)(vector, frame_of([], [], frame.index[used]))
    except DataError:
        raise failure from None
    if name == "sigma" and own.ndim == 2:
        full = np.full((frame.size, frame.size), np.nan)
        full[np.ix_(used, used)] = own
        return full
    return as_array(pd.DataFrame(own, used).reindex(range(frame.size)).squeeze(axis=1))


def _read_sigma(sigma: Any, frame: Frame) -> Array:
    if isinstance(sigma, str):
        require_column(frame, sigma, "sigma")
        sigma = frame.column(sigma).values
    if isinstance(sigma, pd.DataFrame):
        sigma = frame.align(sigma.T, "sigma").T[
            frame.align(pd.Series(range(len(sigma)), sigma.index), "sigma")
        ]
    try:
        values = np.asarray(
            frame.align(sigma.toarray() if hasattr(sigma, "toarray") else sigma, "sigma"),
            dtype=float,
        )
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, DataError) else DataError("sigma must hold numbers.")
        ) from None
    if values.shape not in ((frame.size,), (frame.size,) * 2):
        raise DataError(
            f"sigma has shape {values.shape}. Give a {frame.size} × {frame.size} matrix, or its "
            "diagonal as a vector."
        )
    return values
