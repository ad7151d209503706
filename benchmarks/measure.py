"""One tool on one case, in a process of its own. Each line of input asks for a round of timing."""

import ctypes
import gc
import json
import re
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from case import TENFOLD, all_cases

SECONDS_OF_A_ROUND = 0.4
STATUS = Path("/proc/self/status")


def memory(field):
    """Bytes resident now (VmRSS) or at the peak (VmHWM). Only Linux tells; elsewhere NaN."""
    if not STATUS.exists():
        return float("nan")
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", STATUS.read_text())[1])


def reset_peak():
    """Give freed memory back, so that using it again counts, and start the peak afresh."""
    gc.collect()
    if "pyarrow" in sys.modules:
        sys.modules["pyarrow"].default_memory_pool().release_unused()
    if STATUS.exists():
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def one_round(call, seconds, fresh):
    """The median time of as many calls as fit in ``seconds``, the extra memory and the answer."""
    if hasattr(call, "one_round"):  # a tool in another language times itself
        return call.one_round(seconds)
    before = reset_peak() if fresh else 0
    times, end = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        answer, start = None, time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return statistics.median(times), memory("VmHWM") - before, answer


def numbers(answer):
    """An answer as a flat list. It may be a tuple of arrays of any shapes."""
    parts = answer if isinstance(answer, tuple) else () if answer is None else (answer,)
    return [value for part in parts for value in np.ravel(np.array(part, dtype=float)).tolist()]


def serve(case, tool):
    replies, sys.stdout = sys.stdout, sys.stderr  # some peers print
    warnings.simplefilter("ignore")
    prepare = case.tools[tool]
    try:
        one_round(prepare(case.data(case.tiny)), 0, False)  # pays for imports and compilation
    except ModuleNotFoundError as error:
        print(error.name, file=replies, flush=True)
        return
    call = prepare(case.data(case.size * (10 if tool == TENFOLD else 1)))
    print("ready", file=replies, flush=True)
    for number, _ in enumerate(sys.stdin):
        seconds, extra, answer = one_round(call, SECONDS_OF_A_ROUND, fresh=number == 0)
        reply = [seconds, extra, [] if number else numbers(answer)]
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve(all_cases()[sys.argv[1]], sys.argv[2])
