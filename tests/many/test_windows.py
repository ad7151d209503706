import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from exact_fits import is_exact
from hypothesis import given
from hypothesis import strategies as st
from support import close, quiet, same_fit

import betahat as bh
from betahat.models.many import windows as rolling


def series(size, seed=0):
    x, z, noise = np.random.default_rng(seed).normal(size=(3, size))
    return pd.DataFrame({"x": x, "z": z, "y": 1 + 2 * x - z + noise})


def dated(size, seed=0):
    days = np.sort(np.random.default_rng(seed).integers(0, 2 * size, size))
    return series(size, seed).set_index(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))


@pytest.mark.parametrize("formula", ["y ~ x * z + c", "y ~ 0 + x + offset(z)"])
@pytest.mark.parametrize("window", [20, None])
def test_each_window_is_its_own_fit(trial, formula, window):
    trial.loc[[30, 31, 70], "x"] = np.nan
    options = {"weights": "w", "freq_weights": "k"}
    with quiet():
        fits = bh.ols_rolling(formula, trial, window, **options)
    for end in 19, 20, 31, 32, 49, 50, 51, 119:
        single = bh.ols(formula, trial[end - 19 if window else 0 : end + 1], **options)
        for name in ("params", "bse", "pvalues", "sigma", "rsquared", "nobs"):
            close(getattr(fits, name).loc[end], getattr(single, name), 1e-9)
        same_fit(fits[end], single)
        assert fits[end].n_dropped == single.n_dropped
        close(fits.resid[end], single.resid.get(end, np.nan), 1e-9)
        close(fits.fittedvalues[end], single.fittedvalues.get(end, np.nan))


@pytest.mark.parametrize(
    ("window", "min_rows", "first"), [(20, None, 19), (20, 5, 4), (None, None, 3), (None, 9, 8)]
)
def test_results_are_nan_until_the_window_is_full(window, min_rows, first):
    fits = bh.ols_rolling("y ~ x + z", series(50), window, min_rows=min_rows)
    for values in (
        fits.params.x,
        fits.bse.x,
        fits.pvalues.x,
        fits.rsquared,
        fits.resid,
        fits.predict(),
    ):
        assert values.isna().tolist() == [row < first for row in range(50)]
    assert list(fits) == list(range(first, 50))
    assert fits.summary().to_frame().index[0] == (first, "Intercept")
    with pytest.raises(bh.ModelError, match="is not full"):
        fits[first - 1]


def test_min_rows_counts_usable_rows():
    data = series(40)
    data.loc[20, "y"] = np.nan
    got = bh.ols_rolling("y ~ 1", data, 5, min_rows=5).params.Intercept
    close(got, data.y.rolling(5).mean())


def test_a_window_longer_than_the_data():
    with pytest.warns(bh.BetahatWarning, match="No window is full"):
        fits = bh.ols_rolling("y ~ x", series(10), 10**30)
    assert fits.params.isna().all(axis=None)
    assert fits.summary().to_frame().empty
    assert "0 windows" in repr(fits)


@given(
    st.integers(0, 1000), st.sampled_from([1, 2, 5, 7, 33, 70, None, "3D", "25D"]), st.booleans()
)
def test_windows_hold_the_rows_that_those_of_pandas_do(seed, window, grouped):
    random, data = np.random.default_rng(seed), dated(150, seed)
    data["g"] = random.choice(["a", "b", "c", None], 150, p=[0.6, 0.3, 0.05, 0.05])
    data.loc[random.random(150) < 0.15, "y"] = np.nan
    with quiet():
        fits = bh.ols_rolling("y ~ 1", data, window, min_rows=1, by="g" if grouped else None)
    want = np.full((2, 150), np.nan)
    for own in data.groupby("g").indices.values() if grouped else [np.arange(150)]:
        windows = data.y.iloc[own].rolling(window or 150, min_periods=1)
        want[:, own] = windows.mean(), windows.std()
    close([fits.params.Intercept, fits.sigma], want, 1e-9, 1e-9)


@pytest.mark.parametrize(
    "span", ["20D", "480h", dt.timedelta(20), np.timedelta64(20, "D"), pd.offsets.Day(20)]
)
def test_twenty_days_of_daily_data_are_twenty_rows(span):
    days, want = pd.date_range("2020-01-01", periods=60), bh.ols_rolling("y ~ x", series(60), 20)
    panel = pd.MultiIndex.from_product([["one"], days])
    for index in (
        days,
        days.tz_localize("UTC"),
        days.to_period(),
        pd.Index(days.date),
        days - days[0],
        panel,
    ):
        close(bh.ols_rolling("y ~ x", series(60).set_index(index), span).params, want.params)


def test_a_series_near_a_billion():
    data = series(200)
    data["x"] += 1e9 + 1e6 * (data.index >= 100)
    data["y"] += 1e9
    fits = bh.ols_rolling("y ~ x + z", data, 30)
    for end in 29, 77, 100, 128, 129, 199:
        is_exact(fits, end, data[end - 29 : end + 1], ["x", "z"])


@pytest.mark.parametrize("columns", [["y"], ["x"], ["x", "y"]])
@pytest.mark.parametrize("row", [55, 56, 57, 70])
def test_an_outlier_leaves_no_trace(columns, row):
    data = series(130)
    data.loc[row, columns] = 1e12
    fits = bh.ols_rolling("y ~ x + z", data, 30)
    for end in row - 1, row, row + 29, row + 30, row + 31:
        is_exact(fits, end, data[end - 29 : end + 1], ["x", "z"])


def test_a_stretch_that_is_collinear():
    data = series(120)
    data.loc[40:79, "z"] = 2 * data.x
    data.loc[80:, "z"] = data.x + 1e-8 * data.z
    with pytest.warns(bh.BetahatWarning, match=r"21 of 120 windows \(ending at 59, ") as caught:
        fits = bh.ols_rolling("y ~ x + z", data, 20)
    assert len(caught) == 1
    assert list(data.index[19:][fits.params.z[19:].isna()]) == list(range(59, 80))
    is_exact(fits, 70, data[51:71], ["x"])
    is_exact(fits, 110, data[91:111], ["x", "z"])


@pytest.mark.parametrize("window", [150, None])
@pytest.mark.parametrize("gap", [1.0, 1e-6])
def test_windows_longer_than_a_batch(monkeypatch, window, gap):
    monkeypatch.setattr(rolling, "_BATCH_ENTRIES", 1)
    data = series(400)
    data["z"] = data.x + gap * data.z
    fits = bh.ols_rolling("y ~ x + z", data, window)
    for end in 149, 200, 295, 296, 399:
        is_exact(fits, end, data[end - 149 if window else 0 : end + 1], ["x", "z"])


@pytest.mark.parametrize("window", [66, 250, 9_000, None])
def test_long_windows_just_after_an_outlier(window):
    data = series(30_000)
    data.loc[20_000, "y"] = 1e12
    fits = bh.ols_rolling("y ~ x + z", data, window)
    for end in 19_999, 20_000 + (window or 1), 29_999:
        single = bh.ols("y ~ x + z", data[end + 1 - window if window else 0 : end + 1])
        close([fits.params.loc[end], fits.bse.loc[end]], [single.params, single.bse], 1e-12)


def test_a_perfect_fit_over_many_rows_is_seen_to_be_so():
    data = series(20_000)
    with pytest.warns(bh.BetahatWarning, match="perfect in 19,998 of 20,000 windows"):
        fits = bh.ols_rolling("y ~ x", data.assign(y=0.3 * data.x + 0.1), None)
    close(fits.params.x[2:], np.full(19_998, 0.3), 1e-14)


def test_prediction_uses_a_row_s_own_window_or_the_last():
    days = pd.date_range("2020-01-01", periods=30).repeat(2)
    data = series(60).set_index(days).assign(g=["a", "b"] * 30)
    fits = bh.ols_rolling("y ~ x", data, 10, by="g")
    close(fits.predict(data), fits.fittedvalues)
    close(fits.predict(data[41:45]), fits.fittedvalues[41:45])
    latest = fits.params[-2:] @ [1, 3]
    close(fits.predict({"x": [3, 3], "g": ["a", "b"]}), latest)
    close(fits.predict(data[-2:].assign(x=3).shift(1, "D")), latest)
    plain = bh.ols_rolling("y ~ x", series(60), 10)
    close(plain.predict({"x": 3}), plain.params.loc[59] @ [1, 3])
    with pytest.raises(bh.ModelError, match="names 2 windows"):
        fits["2020-01-20"]


def test_windows_pickle():
    data = dated(80).tz_localize("Europe/Athens").assign(g=[1, 2] * 40)
    fits = bh.ols_rolling("y ~ x", data, "60D", by="g", min_rows=6)
    back = pickle.loads(pickle.dumps(fits))
    assert repr(back) == repr(fits)
    assert "windows of 60 days, within g" in repr(back)
    assert list(back.params.index) == list(data.index)
    close(back.resid, fits.resid, 0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (series(9), {"window": 0}, "must be a count"),
        (series(9), {"window": 2.5}, "must be a count"),
        (series(9), {"window": True}, "must be a count"),
        (series(9), {"window": "5"}, "must be a count"),
        (series(9), {"window": 5, "min_rows": 6}, "more than the window"),
        (series(9), {"window": 5, "min_rows": 0}, "1 or more"),
        (series(9), {"window": "5D"}, "set_index"),
        (dated(9), {"window": "3M"}, "no fixed length"),
        (dated(9), {"window": pd.offsets.MonthEnd(3)}, "no fixed length"),
        (dated(9), {"window": pd.DateOffset(months=3)}, "=<DateOffset: months=3> follows"),
        (dated(9), {"window": "-5D"}, "must be a count"),
        (dated(9)[::-1], {"window": "5D"}, "dates go backwards"),
        (series(2).set_index(pd.to_datetime(["2020", None])), {"window": "5D"}, "lacks the date"),
        ([series(9)], {"window": 5}, "needs the data in memory"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.ols_rolling("y ~ x", data, **options)


def test_row_numbers_alone_do_not_make_a_row_one_of_the_data():
    data = series(40).assign(c=pd.array(["u", "v"] * 20, dtype="string"))
    fits = bh.ols_rolling("y ~ x + c", data, 10)
    own = [bh.ols("y ~ x + c", data[end - 9 : end + 1]).fittedvalues[end] for end in range(9, 15)]
    close(fits.predict(data.head(15))[9:], own)
    close(fits.predict(data[9:15]), own)
    new = series(30, seed=1).assign(c=pd.array(["u", "v", None] * 10, dtype="string"))[5:]
    close(fits.predict(new), bh.ols("y ~ x + c", data[-10:]).predict(new))


def test_a_later_change_of_clocks_does_not_delay_the_first_window():
    days = pd.date_range("2024-03-01", periods=60, tz="Europe/Berlin")
    fits = bh.ols_rolling("y ~ x", series(60).set_index(days), "10D")
    close(fits.params.iloc[9], bh.ols("y ~ x", series(60)[:10]).params)
    assert next(iter(fits)) == days[9]


def test_a_full_window_of_incomplete_rows_says_so():
    data = series(30)
    data.loc[10:19, "y"] = np.nan
    with quiet(), pytest.raises(bh.ModelError, match="19 has no complete row"):
        bh.ols_rolling("y ~ x", data, 5)[19]
