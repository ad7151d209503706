import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, load, quiet

import betahat as bh

FORMULA = "y ~ a + C(k) + bs(x, df=4) + center(z) + u + b.str.upper()"


def test_new_data_are_matched_by_name(trial):
    fit = bh.ols(FORMULA, trial)
    new = (
        trial.iloc[[5, 3, 3, 9], ::-1]
        .drop(columns="y")
        .astype({"k": float, "a": "category", "u": "Int16"})
    )
    want = fit.fittedvalues.iloc[[5, 3, 3, 9]]
    pd.testing.assert_series_equal(fit.predict(new), want)
    close(fit.predict(trial.iloc[5].to_dict()), want[:1])
    close(fit.predict(trial.iloc[5]), want[:1])
    assert fit.predict(new[:0]).empty
    assert fit.predict_interval(new[:0]).shape == (0, 4)


@pytest.mark.parametrize("column", ["a", "k", "x", "z", "b"])
def test_missing_values_give_nan_in_place(trial, column):
    fit = bh.ols(FORMULA, trial)
    new = trial[:3].assign(**{column: trial[column][:3].mask([False, True, False])})
    close(fit.predict_interval(new)["estimate"], fit.fittedvalues[:3].mask([False, True, False]))
    assert fit.predict(trial.iloc[0].to_dict() | {column: None}).isna().tolist() == [True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": "a9"}, "not seen: 'a9', in rows 0, 1"),
        ({"k": 3}, "not seen: 3"),
        ({"a": 1}, "numbers in 'a', where the model has text"),
        ({"u": "300"}, r"text \('300'\) in 'u', where the model has numbers"),
        ({"u": pd.Timestamp(0)}, "dates in 'u'"),
        ({"u": True}, "booleans"),
        ({"x": 99.0}, "99.0 lies outside"),
    ],
)
def test_changed_columns_are_errors(trial, change, message):
    with pytest.raises(bh.DataError, match=message):
        bh.ols(FORMULA, trial).predict(trial[:2].assign(**change))


def test_what_cannot_be_estimated_is_nan(trial):
    with quiet():
        holes, twins = bh.ols("y ~ a * b", load("holes")), bh.ols("y ~ u + k + twin", trial)
    with pytest.warns(bh.BetahatWarning, match="NaN in row 1"):
        table = holes.predict_interval({"a": "a2", "b": ["b2", "b3"]})
    close(table["estimate"], [trial.query("a == 'a2' and b == 'b2'").y.mean(), np.nan])
    assert table.loc[1].isna().all()
    with pytest.warns(bh.BetahatWarning, match="not estimable"):
        values = twins.predict({"u": 100, "k": 1, "twin": [197, 197.01]})
    close(values, [*bh.ols("y ~ u + k", trial).predict({"u": 100, "k": 1}), np.nan])


def test_an_expression_over_all_rows_warns_on_new_ones(trial):
    def demean(x):
        return x - x.sum() / len(x)

    for right in ("I(x - x.mean())", "demean(x)"):
        fit = bh.ols(f"y ~ {right}", trial)
        with pytest.warns(bh.BetahatWarning, match=r"center\(\)"):
            fit.predict(trial[:1])


def test_a_weighted_prediction_interval_says_which_weight(trial):
    fit = bh.ols("y ~ x", trial, weights="w")
    close(
        fit.predict_interval(kind="prediction"),
        fit.predict_interval(trial, "prediction", weights="w"),
    )
    with pytest.warns(bh.BetahatWarning, match="weight 1"):
        close(
            fit.predict_interval(trial, "prediction"),
            fit.predict_interval(trial, "prediction", weights=1),
        )


def test_new_data_get_the_fitted_order_of_categories(trial, tmp_path):
    data = trial.assign(a=pd.Categorical(trial.a, ["a3", "a2", "a1"], ordered=True))
    bh.ols("y ~ I(a >= 'a2')", data).save(tmp_path / "fit.json")
    close(
        bh.load(tmp_path / "fit.json").predict(trial), bh.ols("y ~ I(a != 'a3')", trial).predict()
    )


def test_dates_keep_their_time_zone(trial):
    naive = trial.assign(t=pd.to_datetime(trial.u, unit="h"))
    fit = bh.ols("y ~ t", naive.assign(t=naive.t.dt.tz_localize("Asia/Tokyo")))
    with pytest.raises(bh.DataError, match="time zone"):
        fit.predict(naive)


def test_a_named_series_is_a_column(trial):
    fit = bh.ols("y ~ x", trial)
    close(fit.predict(trial.x), fit.fittedvalues)


def test_intervals_under_clusters_have_the_clusters_df(trial):
    fit = bh.ols("y ~ x", trial).robust("cluster", groups="firm")
    frame = fit.predict_interval({"x": [0.0, 3.0]})
    close(frame.std_error[0], fit.bse["Intercept"])
    close((frame.upper - frame.estimate) / frame.std_error, [stats.t.ppf(0.975, 11)] * 2)


def test_a_gls_prediction_has_its_own_rows_variance(trial):
    places, scales = np.arange(len(trial)), 1 + trial.w.to_numpy()
    sigma = 0.8 ** np.abs(places[:, None] - places) * np.outer(scales, scales)
    fit = bh.gls("y ~ x", trial, sigma)
    mean, single = (fit.predict_interval(kind=kind) for kind in ("confidence", "prediction"))
    close(single.std_error**2 - mean.std_error**2, fit.scale * scales**2)
