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
    """The transform's class, and the arguments that follow its data."""

    kind: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def summarise(self, data: list[Array], counts: Array | None) -> "_Memory":
        if counts is not None:
            data = [np.repeat(x, counts.astype(int), axis=0) for x in data]
        return _Memory(self, data)

    def learn(self, summary: "_Memory") -> Any:
        instance = summary.instance()
        instance.memorize_finish()
        return instance

    def apply(self, instance: Any, data: list[Array]) -> Array:
        return np.asarray(self.call(instance.transform, data))

    def call(self, method: Any, data: list[Array]) -> Any:
        columns = [pd.Series(x) if x.ndim == 1 else x for x in data]
        return method(*columns, *self.arguments, **self.keywords)


class _Memory:
    """Patsy's protocol cannot merge two learners, so each chunk is fed to the first."""

    def __init__(self, custom: Custom, data: list[Array]) -> None:
        self.custom, self.data = custom, data
        self.started: Any = None

    def instance(self) -> Any:
        if self.started is None:
            self.started = self.custom.kind()
            self.custom.call(self.started.memorize_chunk, self.data)
        return self.started

    def merge(self, other: "_Memory") -> "_Memory":
        self.custom.call(self.instance().memorize_chunk, other.data)
        return self
