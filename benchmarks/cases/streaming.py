"""Data larger than memory."""

import tempfile

import numpy as np
import pandas as pd
from case import TENFOLD, Case

NAMES = [f"x{i}" for i in range(10)]
FORMULA = "y ~ " + " + ".join(NAMES)
SLOPES = np.linspace(0.1, 1, 10)
CHUNK_ROWS = 250_000


def chunks(rows, spare=0):
    random, size = np.random.default_rng(1), min(rows, CHUNK_ROWS)
    for _ in range(rows // size):
        x = random.random((len(NAMES) + spare, size))
        y = SLOPES @ x[: len(NAMES)] + random.random(size)
        yield pd.DataFrame({f"x{i}": column for i, column in enumerate(x)} | {"y": y}, copy=False)


def checked_fit(source):
    import betahat as bh

    fit = bh.ols(FORMULA, source)
    if not ((fit.params[NAMES] - SLOPES) / fit.bse[NAMES]).abs().max() < 5:
        raise RuntimeError("The streamed fit does not recover the slopes that made the data.")
    return fit.nobs


def parquet_folder(rows):
    folder = tempfile.TemporaryDirectory()
    for number, chunk in enumerate(chunks(rows, spare=5)):
        chunk.to_parquet(f"{folder.name}/{number:04}.parquet")
    return folder


def on_dataset(job):
    def prepare(folder):
        import pyarrow.dataset as ds

        dataset = ds.dataset(folder.name)

        def call(_=folder):  # the files last as long as the call does
            return job(dataset, [*NAMES, "y"])

        return call

    return prepare


STREAM = dict.fromkeys(("betahat", TENFOLD), lambda rows: lambda: checked_fit(lambda: chunks(rows)))
PARQUET = {
    "betahat": on_dataset(lambda dataset, columns: checked_fit(dataset)),
    "reading a table": on_dataset(lambda dataset, columns: len(dataset.to_table(columns))),
    "reading batches": on_dataset(
        lambda dataset, columns: sum(map(len, dataset.to_batches(columns=columns)))
    ),
}
CASES = [
    Case("stream", "1e7 × 10 in chunks, with the time to make them", int, 10**7, 500, STREAM),
    Case("parquet", "1e7 × 10 from Parquet files", parquet_folder, 10**7, 500, PARQUET),
]
