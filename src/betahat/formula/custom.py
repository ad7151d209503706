"""A user's own stateful transform, written to patsy's protocol."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from betahat.arrays import Array


def transform_class(function: Any) -> Any:
    return getattr(function, "__patsy_stateful_transform__", None)


@dataclass
class Custom:
    """A call of the transform.

    Attributes
    ----------
    kind : type
    arguments : tuple
        Those that follow its data.
    keywords : dict
    """

    kind: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def summarise(self, data: list[Array], counts: Array | None) -> "_Chunks":
        if counts is not None:
            data = [np.repeat(x, counts.astype(int), axis=0) for x in data]
        return _Chunks([data])

    def learn(self, summary: "_Chunks") -> Any:
        instance = self.kind()
        for data in summary.parts:
            self.call(instance.memorize_chunk, data)
        instance.memorize_finish()
        return instance

    def apply(self, instance: Any, data: list[Array]) -> Array:
        return np.asarray(self.call(instance.transform, data))

    def call(self, method: Any, data: list[Array]) -> Any:
        columns = [pd.Series(x) if x.ndim == 1 else x for x in data]
        return method(*columns, *self.arguments, **self.keywords)


@dataclass
class _Chunks:
    """Patsy's protocol cannot merge two learners, so the data wait until all have been seen.

    Attributes
    ----------
    parts : list of list of ndarray
        The data arguments of each chunk.
    """

    parts: list[list[Array]]

    def merge(self, other: "_Chunks") -> "_Chunks":
        return _Chunks(self.parts + other.parts)
