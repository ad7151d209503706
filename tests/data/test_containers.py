"""One table gives one fit, whichever library holds it."""

import datetime as dt
import io
import json
import pickle
import struct
import tempfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from support import close, quiet, same_fit

import betahat as bh

N = 48
K = np.arange(N) % 3
X = np.sin(np.arange(N))
Y = X + K**2 + np.cos(3.0 * np.arange(N))
ORDER = ["low", "mid", "high"]
DAYS = pd.Timestamp("2021-03-01") + pd.to_timedelta(40 * K, unit="D")

# Each kind of column, with terms that depend on its meaning.
COLUMNS = {
    "float": (K / 4, ["v", "C(v)", "np.where(v > 0.3, x, 0)"]),
    "float32": (np.float32([0.1, 0.2, 0.3])[K], ["C(v)", "I(v > 0.2)"]),
    "integer": (pd.array(100 * K - 100, "Int8"), ["I(v * v * v)", "C(v)"]),
    "boolean": (pd.array(K == 1, "boolean"), ["v", "I(~v)", "x:v"]),
    "text": (
        np.array(["é", "b", "a"], object)[K],
        ["v", "np.where(v == 'a', x, 0)", "I(v != 'b')", "v.str.upper()", "v.fillna('b')"],
    ),
    "ordered": (pd.Categorical.from_codes(2 - K, ORDER, True), ["v", "I(v >= 'mid')"]),
    "timestamp": (DAYS, ["v", "C(v)", "C(v.dt.month)"]),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), ["v", "v.dt.day"]),
    "date": (DAYS.date, ["v", "C(v)"]),
    "duration": (pd.to_timedelta(30 * K, unit="h"), ["v", "v.dt.days"]),
    "time": (np.array([dt.time(1), dt.time(5, 30), dt.time(20)])[K], ["v"]),
    "decimal": (np.array([Decimal("0.10"), Decimal("2.25"), Decimal("7.00")])[K], ["v", "C(v)"]),
    "bytes": (np.array([b"z", b"b", b"a"], object)[K], ["v"]),
    "period": (DAYS.to_period("M"), ["v", "C(v)", "v.dt.month"]),
    "interval": (pd.IntervalIndex.from_breaks([0.0, 2, 10, 30])[K], ["v"]),
}


def table(**columns):
    return pd.DataFrame({"y": Y, "x": X, **columns})


def to_polars(frame):
    ordered = isinstance(frame.v.dtype, pd.CategoricalDtype)
    return pl.from_arrow(pa.Table.from_pandas(frame)).cast({"v": pl.Enum(ORDER)} if ordered else {})


def parquet(frame, folder):
    frame.to_parquet(path := Path(folder) / "table.parquet", row_group_size=20)
    return path


def polars_parquet(frame, folder):
    to_polars(frame).write_parquet(path := Path(folder) / "polars.parquet", row_group_size=20)
    return path


class Stream:
    """All that another library need have. It can be read only once."""

    def __init__(self, data):
        self.capsules = [data.__arrow_c_stream__()]

    def __arrow_c_stream__(self, requested_schema=None):
        return self.capsules.pop()


@cache
def database():
    connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    return connection.execute("set TimeZone = 'Asia/Tokyo'")


def in_duckdb(frame):
    relation = database().from_arrow(pa.Table.from_pandas(frame))
    if isinstance(frame.v.dtype, pd.CategoricalDtype):
        return relation.project(f"y, x, v::varchar::enum{tuple(ORDER)} as v")
    return relation


def sliced(frame):
    whole = pa.Table.from_pandas(frame)
    return pa.concat_tables([whole[:7], whole[7:7], whole[7:]])


NULLABLE = {"float": "Float64", "float32": "Float32", "text": "string"}
CONTAINERS = {
    "dict": lambda frame, _: dict(frame.items()),
    "nullable": lambda frame, _: frame.astype(
        {"v": NULLABLE.get(frame.attrs["kind"], frame.v.dtype)}
    ),
    "arrow": lambda frame, _: sliced(frame),
    "arrow columns": lambda frame, _: dict(zip(frame, sliced(frame).columns)),
    "arrow in pandas": lambda frame, _: sliced(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "stream": lambda frame, _: Stream(sliced(frame)),
    "polars": lambda frame, _: to_polars(frame),
    "lazy polars": lambda frame, _: to_polars(frame).lazy(),
    "duckdb": lambda frame, _: in_duckdb(frame),
    "parquet table": lambda *where: pq.read_table(parquet(*where)),
    "parquet dataset": lambda *where: ds.dataset(parquet(*where)),
    "parquet scanner": lambda *where: ds.dataset(parquet(*where)).scanner(),
    "parquet in pandas": lambda *where: pd.read_parquet(parquet(*where), dtype_backend="pyarrow"),
    "parquet of polars": lambda *where: ds.dataset(polars_parquet(*where)),
}


def can_hold(container, kind):
    if kind in ("period", "interval"):
        return container != "duckdb" and ("polars" not in container or hasattr(pl, "Extension"))
    return True


@pytest.mark.parametrize("kind", COLUMNS)
@settings(max_examples=2, phases=[Phase.generate])
@given(missing=st.sets(st.integers(0, N - 1), max_size=8), start=st.integers(0, 5))
def test_one_table_gives_one_fit(kind, missing, start):
    values, terms = COLUMNS[kind]
    frame, formula = table(v=values), f"y ~ {' + '.join(terms)}"
    frame = frame.assign(v=frame.v.mask(frame.index.isin(missing)))[start:]
    frame.attrs["kind"] = kind
    with tempfile.TemporaryDirectory() as folder, quiet():
        want = bh.ols(formula, frame)
        predictions = want.predict(frame)
        for name, container in CONTAINERS.items():
            if can_hold(name, kind):
                note(name)
                got = bh.ols(formula, container(frame, folder))
                assert (got.nobs, list(got.params.index)) == (want.nobs, list(want.params.index))
                close(got.params, want.params, 1e-7, 1e-9)
                close(got.predict(frame), predictions, 1e-7)


def dictionary(indices, entries, ordered=False):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.uint8()), entries, ordered=ordered)


def unregistered(values, name, **options):
    """As Arrow reads an extension type in a process where pandas has not yet taught it any."""
    metadata = {"ARROW:extension:name": name, "ARROW:extension:metadata": json.dumps(options)}
    fields = [("y", pa.float64()), pa.field("v", values.type, metadata=metadata)]
    return pa.table([Y, values], schema=pa.schema(fields))


LABELS = np.array(["a", "b", None], object)[K]
MASK = np.arange(N) % 7 == 0
SAME_COLUMNS = {
    "null in a dictionary": (dictionary(K, ["a", "b", None]), LABELS),
    "NaN in a dictionary": (
        dictionary(K, [1.0, 2.0, np.nan]),
        pd.Categorical(np.r_[1.0, 2, np.nan][K]),
    ),
    "repeat in a dictionary": (dictionary(K, ["a", "b", "a"]), np.array(list("aba"))[K]),
    "dictionary of views": (dictionary(K, pa.array(["a", "b", None], pa.string_view())), LABELS),
    "dictionary of intervals": (pa.array(pd.cut(X, 3)), pd.cut(X, 3)),
    "dictionary of dates": (dictionary(K, DAYS.date[:3]), pd.Categorical(DAYS.date)),
    "dictionaries that differ": (
        pa.chunked_array(
            [dictionary(K[:24] % 2, ORDER[1:], True), dictionary(K[24:] % 2, ORDER[:2], True)]
        ),
        pd.Categorical.from_codes(K % 2 + (np.arange(N) < 24), ORDER),
    ),
    "views": (pa.array(LABELS, pa.string_view()), LABELS),
    "runs": (
        pa.RunEndEncodedArray.from_arrays([20, 40, N], [1, None, 5]),
        np.repeat([1, np.nan, 5], [20, 20, 8]),
    ),
    "half floats": (pa.array(K.astype("f2")), K),
    "sql intervals": (
        pa.array(
            [None if m else (0, k, 3600 * 10**9) for k, m in zip(K, MASK)],
            pa.month_day_nano_interval(),
        )[:],
        pd.to_timedelta(24 * K + 1, unit="h").where(~MASK),
    ),
    "another library's column": (Stream(pa.chunked_array([LABELS])), LABELS),
    "masked dates": (np.ma.array(DAYS.to_numpy("M8[ns]"), mask=MASK), DAYS.where(~MASK)),
    "masked durations": (np.ma.array(K.astype("m8[h]"), mask=MASK), np.where(MASK, np.nan, K / 24)),
    "masked booleans": (np.ma.array(K == 1, mask=MASK), np.where(MASK, None, K == 1)),
    "masked text": (np.ma.array(np.array(list("abc"))[K], mask=K == 2), LABELS),
    "masked matrix": (
        np.ma.array(np.c_[K, K**2], mask=np.c_[MASK, MASK]),
        np.where(MASK[:, None], np.nan, np.c_[K, K**2]),
    ),
}


@pytest.mark.parametrize("name", SAME_COLUMNS)
def test_unusual_storage(name):
    stored, plain = SAME_COLUMNS[name]
    data = (
        pa.table({"y": Y, "v": stored}) if isinstance(stored, pa.Array) else {"y": Y, "v": stored}
    )
    got = bh.ols("y ~ v", data)
    same_fit(got, bh.ols("y ~ v", {"y": Y, "v": plain}))
    same_fit(pickle.loads(pickle.dumps(got)).update("y ~ v"), got)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "u8", "M8[s]", "m8[s]", "U1"])
@pytest.mark.parametrize("container", [dict, pd.DataFrame, np.rec.fromarrays])
def test_the_other_byte_order(dtype, container):
    native = (K + 1).astype(dtype)
    columns = {"y": Y.astype(">f8"), "v": native.astype(native.dtype.newbyteorder())}
    if container is pd.DataFrame and dtype[0] in "Mm":
        columns["v"] = native  # pandas itself refuses these
    listed = container is np.rec.fromarrays
    data = container(list(columns.values()), names="y,v") if listed else container(columns)
    for formula in ("y ~ C(v)", "y ~ v", "y ~ I(v == v.max())"):
        with quiet():
            same_fit(bh.ols(formula, data), bh.ols(formula, {"y": Y, "v": native}))


def test_a_period_that_arrow_has_not_been_taught():
    periods = DAYS.to_period("M")
    data = unregistered(pa.array(periods.asi8), "pandas.period", freq="M")
    same_fit(bh.ols("y ~ v", data), bh.ols("y ~ v", table(v=periods)))


def test_months_have_no_length():
    months = pa.array([(k, 0, 0) for k in K], pa.month_day_nano_interval())
    with pytest.raises(bh.DataError, match="no fixed length"):
        bh.ols("y ~ v", pa.table({"y": Y, "v": months}))


def test_a_polars_categorical_is_text_through_arrow_too():
    labels = np.array(list("zba"))[K]
    data = pl.DataFrame({"y": Y, "v": labels}).cast({"v": pl.Categorical})
    data.write_parquet(file := io.BytesIO())
    for each in (data, Stream(data), pq.read_table(file)):
        same_fit(bh.ols("y ~ v", each), bh.ols("y ~ v", table(v=labels)))


def test_a_day_is_one_level_as_a_date_or_a_midnight():
    dates, midnights = table(v=DAYS.date), table(v=DAYS)
    for fitted, new in ((dates, midnights), (midnights, dates)):
        fit = bh.ols("y ~ C(v)", fitted)
        close(fit.predict(new), fit.fittedvalues)


def test_the_index_that_pandas_stores_is_no_predictor(tmp_path):
    frame = table().sample(frac=1, random_state=0)
    path = parquet(frame, tmp_path)
    for data in (
        pq.read_table(path),
        ds.dataset(path),
        pl.read_parquet(path),
        pl.scan_parquet(path),
    ):
        same_fit(bh.ols("y ~ .", data), bh.ols("y ~ x", frame))


def test_a_hive_partition_with_a_null(tmp_path):
    frame = table(v=LABELS)
    options = {"format": "parquet", "partitioning": ["v"], "partitioning_flavor": "hive"}
    ds.write_dataset(pa.Table.from_pandas(frame), tmp_path, **options)
    hive = ds.HivePartitioning.discover(infer_dictionary=True)
    same_fit(
        bh.ols("y ~ x + v", ds.dataset(tmp_path, partitioning=hive)), bh.ols("y ~ x + v", frame)
    )


SHARING = {
    "arrow": pa.table,
    "batch": pa.record_batch,
    "polars": pl.DataFrame,
    "stream": lambda columns: Stream(pa.table(columns)),
    "arrow columns": lambda columns: {name: pa.array(x) for name, x in columns.items()},
    "arrow in pandas": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow after numpy": lambda columns: SHARING["arrow in pandas"](columns).reset_index(),
}


@pytest.mark.parametrize("container", SHARING)
def test_a_fit_does_not_follow_the_arrays_behind_a_table(container):
    columns = {"y": Y.copy(), "x": X.copy(), "k": K.copy(), "t": (K % 2).astype("M8[us]")}
    want, got = bh.ols("y ~ x", columns), bh.ols("y ~ x", SHARING[container](columns))
    for values in columns.values():
        values[:20] = values[20]
    close(got.resid, want.resid)
    same_fit(got.update(". ~ . + k + t"), want.update(". ~ . + k + t"))


def test_a_fit_does_not_follow_the_codes_behind_a_dictionary():
    codes = K.copy()
    labels = pa.DictionaryArray.from_arrays(codes, ORDER)
    fit = bh.ols("y ~ x", pa.table({"y": Y, "x": X, "g": labels}))
    codes[:20] = 0
    close(fit.update(". ~ . + g").resid, bh.ols("y ~ x + C(k)", table(k=K)).resid)


def test_an_unused_column_need_not_be_readable():
    data = pa.table({"y": Y, "x": X, "t": pa.array(K, pa.timestamp("s", "Nowhere/Land"))})
    same_fit(bh.ols("y ~ x", data), bh.ols("y ~ x", table()))


@pytest.mark.parametrize("filtered", [False, True])
def test_a_datasets_own_scan_options_are_kept(filtered, tmp_path):
    path = tmp_path / "table.parquet"
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.Table.from_pandas(table()), path, write_page_checksum=True, **plain)
    path.write_bytes(path.read_bytes().replace(struct.pack("<d", Y[5]), struct.pack("<d", 1e4)))
    options = ds.ParquetFragmentScanOptions(page_checksum_verification=True)
    data = ds.dataset(path, format=ds.ParquetFileFormat(default_fragment_scan_options=options))
    with pytest.raises(OSError, match="CRC"):
        bh.ols("y ~ x", data.filter(ds.field("x") < 9) if filtered else data)


def test_a_duckdb_relation_is_read_again_and_only_where_needed():
    frame = table(v=LABELS).rename(columns={"x": 'a "b".c'})
    relation = in_duckdb(frame).project("*, error('unused') as costly")
    formula = 'y ~ center(`a "b".c`) + v'
    got, want = bh.ols(formula, relation), bh.ols(formula, frame)
    same_fit(got.robust(), want.robust())
    same_fit(bh.ols(formula, lambda: in_duckdb(frame)), want)
    close(want.predict(in_duckdb(frame)), want.predict(frame))
    with pytest.raises(bh.ModelError, match=r"DuckDB's df\(\)"):
        got.influence()
    close(bh.ols(formula, in_duckdb(frame).df()).resid, want.resid)


@pytest.mark.parametrize(
    "make",
    [
        lambda: da.ones((4, 2)),
        lambda: dd.from_pandas(table(), npartitions=2).x,
        lambda: pa.chunked_array([X]),
        lambda: pl.Series(X),
        lambda: Stream(pa.chunked_array([X])),
    ],
)
def test_what_is_not_a_table(make):
    with pytest.raises(bh.DataError, match="The data are a"):
        bh.ols("y ~ x", make())
