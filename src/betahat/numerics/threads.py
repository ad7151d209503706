"""Running a few NumPy-bound jobs at once, where BLAS would not use the other cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 4


def thread_count() -> int:
    """The cores that this process may use, or fewer if BLAS was told to."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = (os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OMP", "OPENBLAS", "MKL"))
    return max(1, min([cores or 1, *(int(count) for count in asked if count.isdecimal())]))


def map_in_threads(function: Callable[[T], R], jobs: Iterable[T]) -> Generator[R, None, None]:
    """The results in order. Few jobs are under way at once, and none once this is closed."""
    count = min(thread_count(), _MOST_THREADS)
    if count == 1:
        yield from map(function, jobs)
        return
    pool, waiting = ThreadPoolExecutor(count), deque[Future[R]]()
    try:
        for job in jobs:
            waiting.append(pool.submit(function, job))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
