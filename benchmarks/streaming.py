"""Data larger than memory, in a process of its own. Prints JSON."""

import json
import sys
import tempfile
import time
from timeit import timeit

import numpy as np
import pandas as pd
from measure import memory

import betahat as bh

NAMES = [f"x{i}" for i in range(10)]
FORMULA = "y ~ " + " + ".join(NAMES)
SLOPES = np.linspace(0.1, 1, 10)
CHUNK_ROWS = 250_000


def chunks(rows, spare=0):
    random = np.random.default_rng(1)
    for _ in range(rows // CHUNK_ROWS):
        x = random.random((len(NAMES) + spare, CHUNK_ROWS))
        y = SLOPES @ x[: len(NAMES)] + random.random(CHUNK_ROWS)
        yield pd.DataFrame({f"x{i}": column for i, column in enumerate(x)} | {"y": y}, copy=False)


def check(fit, rows):
    errors = (fit.params[NAMES] - SLOPES) / fit.bse[NAMES]
    if fit.nobs != rows or not errors.abs().max() < 5:
        raise SystemExit("The streamed fit does not recover the slopes that made the data.")


def stream(rows):
    """The time includes making the chunks, and the memory is the whole process's."""
    start = time.perf_counter()
    check(bh.ols(FORMULA, lambda: chunks(rows)), rows)
    return {"seconds": time.perf_counter() - start, "bytes": memory("VmHWM")}


def parquet(rows):
    """Beside the faster of two ways to read the same columns: whole, and batch by batch."""
    import pyarrow.dataset as ds

    with tempfile.TemporaryDirectory() as folder:
        for number, chunk in enumerate(chunks(rows, spare=5)):
            chunk.to_parquet(f"{folder}/{number:04}.parquet")
        dataset, columns = ds.dataset(folder), [*NAMES, "y"]
        calls = {
            "whole": lambda: dataset.to_table(columns=columns).num_rows,
            "batches": lambda: sum(map(len, dataset.to_batches(columns=columns))),
            "seconds": lambda: check(bh.ols(FORMULA, dataset), rows),
        }
        # Taking turns gives each the same share of the machine's good and bad moments.
        rounds = [[timeit(call, number=1) for call in calls.values()] for _ in range(12)]
    return dict(zip(calls, np.min(rounds, axis=0).tolist()))


if __name__ == "__main__":
    print(json.dumps({"stream": stream, "parquet": parquet}[sys.argv[1]](int(sys.argv[2]))))
