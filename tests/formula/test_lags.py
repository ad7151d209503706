"""Values from earlier rows. The references are pandas' groupby, and joins on the time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, quiet

import betahat as bh


@pytest.fixture
def panel():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"firm": np.repeat(list("abcde"), 12), "year": [*range(2000, 2012)] * 5})
    data["x"], data["y"] = random.normal(size=(2, 60))
    return data.assign(g=random.choice(["p", "q", "r"], 60), up=data.x > 0)


def column(term, data, **options):
    with quiet():
        fit = bh.ols(f"y ~ {term}", data, **options)
    return fit.design_matrix().iloc[:, 1].reindex(data.index)


def joined(data, k):
    earlier = data[["firm", "year", "x"]].assign(year=data.year + k)
    return data[["firm", "year"]].merge(earlier, how="left").x


@pytest.mark.parametrize("by", ["firm", "'firm'", "[firm]", "c(firm, firm)", "C(firm)"])
@pytest.mark.parametrize("k", [1, 2, -1])
def test_a_lag_stays_within_interleaved_series(panel, by, k):
    data = panel.sort_values("year", kind="stable")
    close(column(f"lag(x, {k}, by={by})", data), data.groupby("firm").x.shift(k))
    close(column(f"diff(x, {k}, {by})", data, trusted=False), data.groupby("firm").x.diff(k))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, -1]))
def test_a_lag_in_time_is_a_join(seed, k):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"firm": np.repeat(range(4), 9), "year": [*range(9)] * 4})
    data["x"], data["y"] = random.normal(size=(2, 36))
    data.loc[random.integers(36), "x"] = np.nan
    data = data.iloc[random.permutation(36)[:29]]
    close(column(f"lag(x, {k}, firm, year)", data), joined(data, k))


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1950, 2010, 5),
        2000 + np.arange(12) / 12,
        (2000 + np.arange(12) / 12).round(3),
        pd.date_range("2024-01-01", periods=12, freq="MS"),
        pd.date_range("2024-01-01", periods=12, freq=pd.offsets.QuarterEnd()),
        pd.date_range("2024-01-01", periods=12, freq=pd.offsets.BMonthEnd()),
        pd.date_range("2024-01-01", periods=12, freq="7D"),
        pd.date_range("2024-03-25", periods=12, freq="D", tz="Europe/Paris"),
        pd.date_range("2024-03-31", periods=12, freq="20min", tz="Europe/Paris"),
        pd.period_range("2024-01", periods=12, freq="M"),
        pd.to_timedelta(np.arange(12), "h"),
        pd.Categorical(list("lkjihgfedcba"), list("lkjihgfedcba")),
    ],
)
def test_a_gap_is_missing_on_any_clock(panel, times):
    data = panel.assign(t=pd.Series(times).iloc[panel.year - 2000].array).query("year != 2004")
    close(column("lag(x, by=firm, time=t)", data), joined(data, 1))


def test_lags_of_labels_transforms_and_lags(panel):
    groups = panel.groupby("firm")
    ready = panel.assign(g1=groups.g.shift(), x1=groups.x.shift(), x2=groups.x.shift(2))
    ready["up1"] = groups.up.shift()
    for term, same in [
        ("lag(g, by=firm)", "g1"),
        ("lag(C(g, Sum), by=firm)", "C(g1, Sum)"),
        ("lag(up, by=firm)", "up1"),
        ("lag(x > 0, by=firm)", "up1"),
        ("poly(lag(x, by=firm), 2)", "poly(x1, 2)"),
        ("lag(poly(x, 2, raw=TRUE), by=firm)", "x1 + I(x1^2)"),
        ("diff(diff(x, by=firm), by=firm)", "I(x - 2 * x1 + x2)"),
    ]:
        close(bh.ols(f"y ~ {term}", panel).params, bh.ols(f"y ~ {same}", ready).params)


def test_a_lag_reads_rows_that_the_fit_leaves_out(panel):
    lagged = column("lag(x, by=firm)", panel, subset=panel.year > 2005)
    close(lagged, panel.groupby("firm").x.shift().where(panel.year > 2005))


def test_the_callers_own_lag_wins(panel):
    def lag(x):
        return 2 * x

    close(bh.ols("y ~ lag(x)", panel).params, bh.ols("y ~ I(2 * x)", panel).params)


@pytest.mark.parametrize("trusted", [True, False])
def test_new_rows_keep_the_fitted_step_and_series(panel, trusted, tmp_path):
    fit = bh.ols("y ~ lag(x, by=firm, time=year)", panel, trusted=trusted)
    fit.save(tmp_path / "fit.json")
    new = pd.DataFrame({"firm": "z", "year": [2020, 2022, 2024], "x": [1.0, 2, 3]})
    for model in (fit, bh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        with pytest.warns(bh.BetahatWarning, match="earlier rows"):
            assert model.predict(new).isna().all()
        with quiet():
            predicted = model.predict(new.assign(year=[2020, 2021, 2023]))
        close(predicted, [np.nan, fit.params.sum(), np.nan])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, time=year)", "occurs twice.*by="),
        ("lag(x, by=firm, time=g)", "holds text"),
        ("lag(x, by=firm, time=y)", "not whole steps"),
        ("lag(x, 1:2)", "one k"),
        ("lag(x, 0.5)", "whole number"),
        ("lag(x, firm)", "by="),
        ("lag(x, by='frim')", "Did you mean"),
        ("lag(x, time=yaer)", "Did you mean"),
        ("lag(x, by=3)", "must be a column"),
    ],
)
def test_a_faulty_lag_is_explained(panel, term, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.ols(f"y ~ {term}", panel)


@pytest.mark.parametrize("term", ["lag(x)", "center(diff(x, by=firm))", "x.shift()"])
def test_chunks_refuse_a_lag(panel, term):
    with pytest.raises(bh.FormulaError, match="other rows"):
        bh.ols(f"y ~ {term}", [panel[:30], panel[30:]])


ORDERED = [
    "x.shift(1)", "x.diff()", "x.cumsum()", "np.cumsum(x)", "lag(x)", "diff(x, 2)",
    "x.rolling(3).mean()", "x.shift().ewm(span=3).mean()", "np.exp(x).pct_change()",
    "center(x).diff()", "I(x.shift() > 0)",
]  # fmt: skip


@pytest.mark.parametrize("term", ORDERED)
def test_each_of_many_fits_lags_its_own_rows(panel, term):
    data, alone = panel.sort_values("year", kind="stable"), panel[panel.firm == "b"]
    fits = bh.ols_by(f"y ~ {term}", data, "firm")
    close(fits.params.loc["b"], bh.ols(f"y ~ {term}", alone).params)
    with quiet():
        close(fits.predict(data).dropna(), fits.fittedvalues)
        rolling = bh.ols_rolling(f"y ~ {term}", data, 8, by="firm").params
        close(rolling.loc[alone.index], bh.ols_rolling(f"y ~ {term}", alone, 8).params)


@pytest.mark.parametrize("term", ["y.shift(1)", "lag(y)", "y.groupby(firm).shift()"])
def test_a_stacked_panel_lags_within_its_sole_absorbed_factor(panel, term):
    expected = bh.ols("y ~ y1 + C(firm)", panel.assign(y1=panel.groupby("firm").y.shift()))
    fit = bh.ols(f"y ~ {term} | firm", panel)
    close([fit.nobs, fit.params.item()], [55, expected.params["y1"]])


@pytest.mark.parametrize("rest", ["| firm + year", "| year", "+ firm"])
@pytest.mark.parametrize("term", ["y.shift(1)", "diff(x)", "np.cumsum(x)"])
def test_a_lag_that_crosses_units_draws_a_warning(panel, term, rest):
    with pytest.warns(bh.BetahatWarning, match=r"another unit.*lag\(x, by="):
        bh.ols(f"y ~ {term} {rest}", panel)


def test_the_callers_own_lag_and_an_indexed_panel_draw_the_warning_too(panel):
    def lag(x, unit=None):
        return x.shift() if unit is None else x.groupby(unit).shift()

    assert bh.ols("y ~ lag(y, firm) | firm", panel).nobs == 55
    with pytest.warns(bh.BetahatWarning, match="another unit"):
        bh.ols("y ~ lag(y) | firm", panel)
    with pytest.warns(bh.BetahatWarning, match="another unit"):
        bh.ols_by("y ~ lag(y)", panel, "firm")
    with pytest.warns(bh.BetahatWarning, match="by=firm"):
        bh.ols("y ~ y.shift()", panel.set_index(["firm", "year"]))


def test_one_series_with_absorbed_seasons_can_say_so(panel):
    assert bh.ols("y ~ lag(y, by=None) | year", panel).nobs == 59


@pytest.mark.parametrize("where", ["index", "column"])
def test_dates_that_run_backwards_draw_a_warning(panel, where):
    data = panel.assign(date=pd.to_datetime(panel.year.astype(str)))
    data = data.set_index("date") if where == "index" else data
    calls = [
        lambda table: bh.ols_rolling("y ~ x", table, 6, by="firm"),
        lambda table: bh.ols_rolling("y ~ x", table, None, by="firm"),
        lambda table: bh.ols("y ~ lag(x, by=firm)", table),
        lambda table: bh.ols_by("y ~ x.diff()", table, "firm"),
    ]
    for call in calls:
        call(data)
        with pytest.warns(bh.BetahatWarning, match="go backwards"):
            call(data[::-1])


def test_follow_ups_hold_a_lag_at_its_own_mean(panel):
    ready = panel.assign(x1=panel.groupby("firm").x.shift())
    fit, same = bh.ols("y ~ g + lag(x, by=firm, time=year)", panel), bh.ols("y ~ g + x1", ready)
    close(fit.marginal_means("g")["estimate"], same.marginal_means("g")["estimate"])
    close(fit.update(". ~ . - g").params, same.update(". ~ . - g").params)


@pytest.mark.parametrize("is_index", [False, True])
@pytest.mark.parametrize(
    "times", [{"when": [f"2024-01-{day}" for day in range(10, 22)]}, {"Year": range(2000, 2012)}]
)
def test_dates_as_text_and_years_as_numbers_may_run_backwards_too(panel, times, is_index):
    data = panel[["x", "y"]][:12].assign(**times)
    data = data.set_index([*times]) if is_index else data
    bh.ols_rolling("y ~ x", data, 6)
    with pytest.warns(bh.BetahatWarning, match="go backwards"):
        bh.ols_rolling("y ~ x", data[::-1], 6)


@pytest.mark.parametrize("other", ["year", "region"])
def test_neither_a_time_nor_a_group_of_units_is_advised_as_the_unit(panel, other):
    with pytest.warns(bh.BetahatWarning, match="by=firm"):
        bh.ols(f"y ~ x.shift() | {other} + firm", panel.assign(region=panel.firm < "c"))


@pytest.mark.parametrize("term", ["x.shift()", "lag(x)", "center(x.diff())"])
def test_a_fit_says_within_what_it_kept_a_lag(panel, term):
    fits = bh.ols(f"y ~ {term} | firm", panel), bh.ols_by(f"y ~ {term}", panel, "firm")
    for fit in (*fits, pickle.loads(pickle.dumps(fits[0]))):
        assert f"{term} was computed within each firm" in str(fit)
    assert "within each" not in str(bh.ols("y ~ lag(x, by=firm) | firm", panel))
    with pytest.raises(bh.DataError, match=r"No rows are left.*within each firm"):
        bh.ols("y ~ x.shift(12) | firm", panel)
