import io
import os
import pickle
import subprocess
import sys
import threading
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow.dataset as ds
import pytest
from distributed import Client, LocalCluster
from hypothesis import example, given
from hypothesis import strategies as st
from support import SOLVERS, close, load, quiet, same_fit

import betahat as bh
from betahat.inputs.data import sources as arrow
from betahat.inputs.sample import ChunkReader

TRIAL = load("trial")
FORMULAS = [
    "y ~ x + z",
    "y ~ x * a + C(k) + offset(v)",
    "y ~ 0 + poly(x, 3) + standardize(z) + I(u > 300)",
    "y ~ bs(x, df=5) + cr(center(z), df=3, constraints='center') + c",
    "y ~ a / plot + u + k + twin + C(center(x) > 0)",
]


class Chunks:
    """A source that counts how often it is read."""

    def __init__(self, data, size=25):
        self.data, self.size, self.passes = data, size, 0

    def __call__(self):
        self.passes += 1
        return (
            self.data[start : start + self.size] for start in range(0, len(self.data), self.size)
        )


@given(
    st.sampled_from(FORMULAS),
    st.sampled_from(["x", "a", "k", "y"]),
    st.lists(st.integers(0, 120), max_size=6),
    st.sampled_from(SOLVERS),
    st.sampled_from([{}, {"weights": "w", "freq_weights": "n"}]),
)
@example(FORMULAS[3], "x", [8, 13], "cholesky", {"weights": "w", "freq_weights": "n"})
def test_any_split_equals_the_whole(formula, order, cuts, solver, options):
    data = TRIAL.sort_values(order).assign(x=lambda d: d.x.mask(d.u < 130))
    edges = [0, *sorted(cuts), 120]
    with quiet():
        want = bh.ols(formula, data, **options)
        got = bh.ols(
            formula, lambda: (data[i:j] for i, j in pairwise(edges)), solver=solver, **options
        )
    same_fit(got, want)
    assert got.n_dropped == want.n_dropped
    close(got.predict(data), want.predict(data))


@pytest.mark.parametrize(
    ("right", "order", "passes"),
    [
        ("x + log(z)", "y", 1),
        ("a + x", "u", 1),
        ("a + x", "a", 2),
        ("center(x) + bs(z, df=4) + a", "a", 2),
        ("center(poly(x, 2))", "y", 3),
    ],
)
def test_passes(right, order, passes):
    source = Chunks(TRIAL.sort_values(order))
    bh.ols(f"y ~ {right}", source)
    assert source.passes == passes


def test_tables_need_no_further_pass(tmp_path):
    source = Chunks(TRIAL)
    got, want = (bh.ols("y ~ a + c + log(z) + x", data) for data in (source, TRIAL))
    for table in (
        lambda fit: fit.summary(),
        lambda fit: fit.anova(3),
        lambda fit: fit.pairwise("a"),
        lambda fit: fit.marginal_means("a"),
        lambda fit: fit.restrict("x = 1").summary(),
        lambda fit: fit.vif(),
        lambda fit: bh.stepwise(fit).summary(),
    ):
        close(table(got).to_frame(), table(want).to_frame())
        assert str(table(got))
    got.save(tmp_path / "fit.json")
    assert source.passes == 1
    close(got.robust("HC3").bse, want.robust("HC3").bse)
    close(*(fit.robust("cluster", groups="firm").bse for fit in (got, want)))
    assert source.passes == 3
    close(*(fit.restrict("x = 1").robust().restriction_test.statistic for fit in (got, want)))
    close(got.cell_means().to_frame(), want.cell_means().to_frame())
    same_fit(got.update(". ~ . + b"), want.update(". ~ . + b"))
    for call in (
        lambda: got.resid,
        lambda: got.durbin_watson,
        got.predict,
        got.influence,
        lambda: got.robust("HAC", maxlags=1),
    ):
        with pytest.raises(bh.ModelError, match="every row in memory"):
            call()


def test_csv_chunks_whose_dtypes_drift():
    data = TRIAL.astype({"k": "Int64", "u": "Int64"})
    data.loc[:29, "a"], data.loc[60:89, "x"], data.loc[100, ["k", "u"]] = None, np.nan, None
    data.loc[118:, "b"] = "b0"
    text, formula = data.to_csv(index=False), "y ~ a + b + C(k) + x + u"
    got, want = (
        bh.ols(formula, lambda: pd.read_csv(io.StringIO(text), chunksize=5)),
        bh.ols(formula, pd.read_csv(io.StringIO(text))),
    )
    same_fit(got, want)
    assert got.n_dropped == want.n_dropped == 61


def test_ill_conditioned_chunks_are_as_accurate_as_householder():
    x = np.linspace(1, 2, 60_000)
    data = pd.DataFrame({f"x{k}": x**k for k in range(1, 8)}).assign(y=np.sin(40 * x))
    best = bh.ols("y ~ .", data).params
    errors = [
        abs(bh.ols("y ~ .", d, solver=s).params / best - 1).max()
        for d, s in ((Chunks(data, 7000), "auto"), (dd.from_pandas(data, 9), "auto"), (data, "qr"))
    ]
    assert max(errors[:2]) < max(10 * errors[2], 1e-9)


def test_one_shot_iterators():
    fit = bh.ols("y ~ x + z", Chunks(TRIAL)())
    same_fit(fit, bh.ols("y ~ x + z", TRIAL))
    declared = TRIAL.sort_values("a").astype({"a": "category"})
    same_fit(bh.ols("y ~ a", Chunks(declared)()), bh.ols("y ~ a", TRIAL))
    for call in (
        fit.robust,
        lambda: fit.update(". ~ x"),
        lambda: bh.ols("y ~ a", Chunks(TRIAL)()),
        lambda: bh.ols("y ~ center(x)", Chunks(TRIAL)()),
    ):
        with pytest.raises(bh.DataError, match="Pass a function"):
            call()


def demean(x):
    return x - sum(x) / len(x)


@pytest.mark.parametrize(
    "right",
    [
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "x.shift(1)",
        "pd.Categorical(a).codes",
        "I(x - x.mean(axis=0))",
        "demean(x)",
        "pd.cut(x, 3)",
        "center(x.rank())",
    ],
)
def test_expressions_that_differ_by_chunk_are_refused(right):
    with pytest.raises(bh.FormulaError, match=r"center\(x\)"):
        bh.ols(f"y ~ {right}", Chunks(TRIAL))


class Shifted:
    low = np.inf

    def memorize_chunk(self, x):
        self.low = min(self.low, x.min())

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.low


def test_own_functions():
    shifted = patsy.stateful_transform(Shifted)  # noqa: F841
    formula = "y ~ shifted(x) + pd.cut(z, [0, 1, 2, 99]) + a.str.upper()"
    same_fit(bh.ols(formula, Chunks(TRIAL)), bh.ols(formula, TRIAL))
    with pytest.raises(bh.FormulaError, match="several workers"):
        bh.ols(formula, dd.from_pandas(TRIAL, 2))


@pytest.mark.parametrize(
    "later",
    [
        TRIAL[1:],
        TRIAL[:0],
        TRIAL.assign(x=TRIAL.x + 1e-2),
        TRIAL.assign(a=TRIAL.a.replace("a3", "a1")),
        TRIAL.assign(y=TRIAL.y.to_numpy()[::-1]),
    ],
)
@pytest.mark.parametrize("right", ["x + a", "x + I(1.0 * (a == 'a1'))"])
def test_a_source_that_changes(later, right):
    source = Chunks(TRIAL)
    fit = bh.ols(f"y ~ {right}", source)
    source.data = later
    with pytest.raises(bh.DataError, match="changed between passes"):
        fit.robust()


def test_a_source_that_changes_while_it_is_fitted():
    versions = iter([TRIAL, TRIAL.assign(x=TRIAL.x + 1e-12)])
    with pytest.raises(bh.DataError, match="changed between passes"):
        bh.ols("y ~ center(x)", lambda: [next(versions)])


@pytest.mark.parametrize(
    ("chunks", "options", "message"),
    [
        ([], {}, "no chunks"),
        ([TRIAL[:0]], {}, "no rows"),
        ([TRIAL.assign(x=np.nan)] * 9, {}, "'x' lacks the most"),
        ([TRIAL, TRIAL.assign(x="?")], {}, r"later chunk hold text \('\?'\) in 'x'"),
        ([TRIAL, TRIAL[["y"]]], {}, "lack the column 'x'"),
        ([TRIAL], {"weights": TRIAL.w}, "name of a column"),
    ],
)
def test_bad_sources(chunks, options, message):
    with pytest.raises(bh.DataError, match=message):
        bh.ols("y ~ x", lambda: iter(chunks), **options)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", ["arrow", "polars", "dask", "dask from files"])
def test_other_sources(formula, kind, tmp_path):
    TRIAL.assign(unreadable=[[1, 2]] * 120).to_parquet(tmp_path / "data", partition_cols=["a"])
    source = {
        "arrow": lambda: ds.dataset(tmp_path / "data", partitioning="hive"),
        "polars": lambda: pl.scan_parquet(tmp_path / "data", hive_partitioning=True),
        "dask": lambda: dd.from_pandas(TRIAL.sort_values("a", ignore_index=True), 11),
        "dask from files": lambda: dd.read_parquet(tmp_path / "data"),
    }[kind]()
    with quiet():
        got, want = (bh.ols(formula, data, weights="w") for data in (source, TRIAL))
        same_fit(got, want)
        close(
            *(
                fit.robust("cluster", groups="firm").bse
                for fit in (pickle.loads(pickle.dumps(got)), want)
            )
        )


def test_arrow_reads_only_the_columns_used(tmp_path, monkeypatch):
    TRIAL.to_parquet(tmp_path / "data.parquet")
    seen, apply = set(), ChunkReader.apply
    monkeypatch.setattr(
        ChunkReader,
        "apply",
        lambda self, function, frame: seen.update(frame.names) or apply(self, function, frame),
    )
    bh.ols("y ~ log(x)", ds.dataset(tmp_path), weights="w")
    assert seen == {"y", "x", "w"}


@pytest.mark.parametrize("whole", [0, 1000])
def test_arrow_row_groups_filters_and_other_formats(tmp_path, monkeypatch, whole):
    monkeypatch.setattr(arrow, "CHUNK_ROWS", 20)
    monkeypatch.setattr(arrow, "_MOST_ROWS_READ_WHOLE", whole)
    TRIAL.to_parquet(tmp_path / "data.parquet", row_group_size=7)
    TRIAL.to_csv(tmp_path / "data.csv")
    parquet = ds.dataset(tmp_path / "data.parquet")
    for source, rows in (
        (parquet, TRIAL),
        (parquet.filter(ds.field("u") > 200), TRIAL[TRIAL.u > 200]),
        (ds.dataset(tmp_path / "data.csv", format="csv"), TRIAL),
    ):
        same_fit(bh.ols("y ~ center(x) + a", source), bh.ols("y ~ center(x) + a", rows))


def test_progress(capsys):
    for source in (Chunks(TRIAL), dd.from_pandas(TRIAL, 3)):
        for progress, shown in ((None, False), (False, False), (True, True)):
            bh.ols("y ~ x", source, progress=progress)
            assert ("Fitting" in capsys.readouterr().err) == shown


def test_an_interrupt_leaves_nothing_running():
    closed = []

    def chunks():
        try:
            yield from Chunks(TRIAL)()
        finally:
            closed.append(True)

    def interrupting(x):
        if x.index[0] >= 50:
            raise KeyboardInterrupt
        return x

    threads = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        bh.ols("y ~ interrupting(x)", chunks, progress=True)
    assert closed == [True]
    assert set(threading.enumerate()) <= threads


@pytest.fixture
def workers(tmp_path):
    """Two worker processes of a cluster that is the current scheduler.

    They have no nannies. A nanny restarts a dead worker in the background, and on a busy machine
    that restart races with the closing of the cluster, and with Dask's 15 s for a lost worker.
    """
    patience = {
        "distributed.comm.timeouts.connect": "600s",
        "distributed.scheduler.worker-ttl": None,
    }
    settings = {"temporary-directory": str(tmp_path), **patience}
    command = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny", "--no-dashboard"]
    command += ["--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        ExitStack() as stack,
    ):
        environment = os.environ | {
            "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config)
        }
        command.append(cluster.scheduler_address)
        processes = []
        for _ in range(2):
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment)))
            stack.callback(processes[-1].kill)
        stack.enter_context(Client(cluster)).wait_for_workers(2, timeout=600)
        yield processes


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.filterwarnings("ignore:Creating scratch directories is taking")
def test_a_cluster_survives_the_death_of_a_worker(workers, tmp_path):
    marker, data = str(tmp_path / "killed"), TRIAL

    def partition(number):
        if number == 7 and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return data[10 * number : 10 * number + 10]

    source, formula = dd.from_map(partition, range(12), meta=TRIAL[:0]), FORMULAS[3]
    got = bh.ols(formula, source)
    errors = bh.ols(formula, source, progress=True).robust().bse
    assert {worker.poll() for worker in workers} == {1, None}
    same_fit(got, bh.ols(formula, TRIAL))
    close(errors, bh.ols(formula, TRIAL).robust().bse)


def test_labels_that_turn_from_numbers_to_text():
    text = TRIAL.assign(k=["01", "02"] * 30 + ["01", "02", "X1"] * 20).to_csv()

    def chunks():
        return pd.read_csv(io.StringIO(text), chunksize=60)

    for call in (
        lambda: bh.aov("y ~ k", chunks),
        lambda: bh.ols("y ~ x", chunks).robust("cluster", groups="k"),
    ):
        with pytest.raises(bh.DataError, match="dtype=str"):
            call()


@pytest.mark.parametrize("right", ["t * c", "t * z", "0 + t + c"])
def test_a_huge_offset_that_is_constant_in_the_first_chunk(right):
    near = TRIAL.assign(t=np.arange(120) // 25)
    got, want = (bh.ols(f"y ~ {right}", d) for d in (Chunks(near.assign(t=near.t + 1e14)), near))
    close([got.rank, got.ssr, got.tvalues["t"]], [want.rank, want.ssr, want.tvalues["t"]])
