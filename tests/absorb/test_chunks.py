"""The same call on chunks, Parquet and Dask."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import close, quiet, same_fit

import betahat as bh

FORMULA = "y ~ x + a + school | worker + firm:b + year"


def in_chunks(data, size=23):
    return lambda: (data[start : start + size] for start in range(0, len(data), size))


def as_parquet(data, folder):
    dataset = pytest.importorskip("pyarrow.dataset")
    for number, chunk in enumerate(in_chunks(data, 70)()):
        chunk.to_parquet(folder / f"{number}.parquet", index=False)
    return dataset.dataset(folder)


def as_dask(data, folder):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


@pytest.mark.parametrize("source", [lambda data, _: in_chunks(data), as_parquet, as_dask])
def test_chunks_equal_memory(panel, source, tmp_path):
    data = panel.sample(frac=1, random_state=0).reset_index(drop=True)
    data.loc[:30, "x"] = np.nan
    with quiet():
        fit, want = (bh.ols(FORMULA, own, weights="w") for own in (source(data, tmp_path), data))
    same_fit(fit, want)
    assert fit.n_dropped == want.n_dropped
    close(fit.predict(data), want.predict(data))
    pd.testing.assert_frame_equal(
        fit.fixed_effects().to_frame(), want.fixed_effects().to_frame(), rtol=1e-9
    )
    for groups in ("region", ["worker", "firm"]):
        close(*(own.robust("cluster", groups=groups).bse for own in (fit, want)))
    close(fit.robust("HC1").bse, want.robust("HC1").bse)


def test_labels_may_change_their_dtype_between_chunks(panel):
    first, second = panel[:100], panel[100:]
    want = bh.ols("y ~ x | year + firm", panel)
    for chunks in (
        [first, second.astype({"year": float})],
        [part.astype({"firm": "category"}) for part in (first, second)],
        [first.astype({"firm": "category"}), second],
    ):
        same_fit(bh.ols("y ~ x | year + firm", chunks), want)
    with pytest.raises(bh.DataError, match="one label could count as two"):
        bh.ols("y ~ x | year", [first, second.astype({"year": str})])


def test_chunks_keep_a_declared_order(panel):
    order = sorted(set(panel.firm), reverse=True)
    panel["firm"] = pd.Categorical(panel.firm, ["unused", *order])
    assert bh.ols("y ~ x | firm", in_chunks(panel)).fixed_effects()["firm"].index.tolist() == order


def test_a_pickle_reads_its_chunks_again(panel):
    fit = bh.ols("y ~ x | worker + year", [panel[:90], panel[90:]])
    copy = pickle.loads(pickle.dumps(fit))
    close(*(own.robust("cluster", groups="worker").bse for own in (copy, fit)))


def test_a_source_must_give_the_same_rows_twice(panel):
    with pytest.raises(bh.DataError, match="again to absorb factors"):
        bh.ols("y ~ x | worker", in_chunks(panel)())
    for name in ("x", "worker"):
        versions = iter(
            [panel, panel.assign(**{name: panel[name].shift(fill_value=panel[name][9])})]
        )
        with pytest.raises(bh.DataError, match="changed between passes"):
            bh.ols("y ~ x | worker", lambda versions=versions: [next(versions)])


def test_memory_does_not_grow_with_the_rows():
    def peak(count):
        def chunks():
            random = np.random.default_rng(0)
            for _ in range(count):
                worker, (x, y) = random.integers(2000, size=8000), random.normal(size=(2, 8000))
                yield {"worker": worker, "firm": worker // 3 + (x > 0), "x": x, "y": y}

        tracemalloc.start()
        try:
            bh.ols("y ~ x | worker + firm", chunks).robust("cluster", groups="worker")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)  # for the imports
    assert peak(24) < 1.3 * peak(6)
