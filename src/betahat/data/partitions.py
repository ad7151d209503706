"""A Dask DataFrame: each partition is reduced on its worker, and the results merge in a tree."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any, TypeVar

from betahat.data.frame import Frame, column_name, read_frame
from betahat.data.progress import is_shown, progress_bar

T = TypeVar("T")

_FAN_IN = 8


class _Opaque:
    """Keeps Dask from searching a value for tasks, or rebuilding its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _reduce_partition(function: _Opaque, partition: Any) -> _Opaque:
    return _Opaque(function.value(read_frame(partition)))


def _merge_results(merge: _Opaque, *results: _Opaque) -> _Opaque:
    return _Opaque(reduce(merge.value, (result.value for result in results)))


class DaskSource:
    parallel = True

    def __init__(self, data: Any) -> None:
        self.data = data.copy()  # assigning a column changes a Dask DataFrame in place

    def session(self) -> AbstractContextManager[object]:
        return nullcontext()

    def names(self) -> Sequence[str]:
        return [column_name(label) for label in self.data.columns]

    def require_another_pass(self, purpose: str) -> None:
        return

    def first(self, function: Callable[[Frame], T | None], columns: list[str]) -> T | None:
        import dask

        tasks, start = self._tasks(function, columns), 0
        while start < len(tasks):
            for result in dask.compute(*tasks[start : 2 * start + 1]):
                if result.value is not None:
                    found: T = result.value
                    return found
            start = 2 * start + 1
        return None

    def fold(
        self,
        function: Callable[[Frame], T],
        merge: Callable[[T, T], T],
        columns: list[str],
        progress: bool | None,
        label: str = "Reading",
        rows: int | None = None,
    ) -> T:
        import dask

        level = leaves = self._tasks(function, columns)
        while len(level) > 1:
            groups = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
            level = [dask.delayed(_merge_results)(_Opaque(merge), *group) for group in groups]
        with progress_bar(progress, label, " partitions", len(leaves)) as advance:
            root = level[0]
            result: T = (
                _watch(root, leaves, advance) if is_shown(progress) else root.compute()
            ).value
        return result

    def _tasks(self, function: Callable[[Frame], Any], columns: list[str]) -> list[Any]:
        import dask

        labels = [label for label in self.data.columns if column_name(label) in columns]
        shared = dask.delayed(_Opaque(function), traverse=False)
        return [
            dask.delayed(_reduce_partition)(shared, part) for part in self.data[labels].to_delayed()
        ]


def _watch(root: Any, leaves: list[Any], advance: Callable[[float], object]) -> Any:
    """Compute the root, reporting each leaf as it finishes."""
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    client = getattr(get_scheduler(collections=[root]), "__self__", None)
    if client is None or not hasattr(client, "cancel"):
        keys = {leaf.key for leaf in leaves}
        with Callback(posttask=lambda key, *_: key in keys and advance(1)):
            return root.compute()
    futures = client.compute([root, *leaves])
    try:
        for _ in sys.modules["distributed"].as_completed(futures[1:], loop=client.loop):
            advance(1)
        return futures[0].result()
    finally:
        for future in futures:  # unlike cancel, this spares tasks that other work shares
            future.release()
