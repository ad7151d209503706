"""One tool on one workload, in a process of its own. Prints JSON: seconds, bytes and the answer."""

import ctypes
import gc
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from tools import TOOLS
from workloads import WORKLOADS

SECONDS_OF_REPEATS = 3.0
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


def best_time(call):
    """The least time of as many runs as fit in a few seconds, and the last result."""
    times = []
    while sum(times) < SECONDS_OF_REPEATS:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def measure_python(work, tool):
    warnings.simplefilter("ignore")
    warm_up = replace(
        work, rows=min(work.rows, 3_000 if work.levels else 100), numeric=min(work.numeric, 5)
    )
    TOOLS[tool](warm_up, warm_up.data())()  # pays for imports and compilation
    data = work.data()
    call = TOOLS[tool](work, data)
    before = reset_peak()
    seconds, answer = best_time(call)
    extra = memory("VmHWM") - before
    answer = np.ravel(np.array(answer, dtype=float)).tolist()
    return {
        "seconds": seconds,
        "bytes": extra,
        "answer": answer,
        "data": int(data.memory_usage(deep=True).sum()),
    }


def measure_r(work):
    with tempfile.TemporaryDirectory() as folder:
        for name, column in work.data().items():
            values = pd.factorize(column, sort=True)[0] if name in work.factors else column
            np.asarray(values, dtype=float).tofile(Path(folder, name))
        script = Path(__file__).with_name("measure.R")
        command = ["Rscript", script, folder, work.task, work.formula, str(SECONDS_OF_REPEATS)]
        seconds, extra, *answer = map(float, subprocess.check_output(command).split())
    return {"seconds": seconds, "bytes": extra, "answer": answer}


if __name__ == "__main__":
    work, tool = WORKLOADS[sys.argv[1]], sys.argv[2]
    print(json.dumps(measure_r(work) if tool == "R" else measure_python(work, tool)))
