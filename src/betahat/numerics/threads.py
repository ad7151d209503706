"""Running a few NumPy-bound jobs at once, where BLAS would not use the other cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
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
    pool, waiting = ThreadPoolExecutor(count), deque[Callable[[], R]]()
    try:
        for job in jobs:
            # Cached, since a job that the pool refuses may yet have reached one of its threads.
            task = cache(partial(copy_context().run, function, job))
            try:
                waiting.append(pool.submit(task).result)
            except RuntimeError:  # the main thread has ended, or no thread can be started
                pool.shutdown()
                waiting.append(task)
            if len(waiting) > 2 * count:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()
    finally:
        pool.shutdown(cancel_futures=True)
