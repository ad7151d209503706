"""What check() says must be true of the fit, on the layouts that users bring."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import betahat as bh


def grid(*sizes):
    return pd.DataFrame(product(*map(range, sizes)), columns=list("abc")[: len(sizes)])


def text(table):
    return " ".join(str(table).split())


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    columns = {"x": random.uniform(10, 50, 300), "z": random.normal(size=300)}
    columns |= {"y": random.normal(size=300), "unit": np.arange(300) // 10, "g": list("pqr") * 100}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("formula", "layout", "name"),
    [
        ("y ~ a * b", grid(3, 2, 2), "constant_variance"),
        ("y ~ a * b", grid(3, 2, 2), "white"),
        ("y ~ a * b", grid(5, 4, 2)[1:], "constant_variance"),
        ("y ~ a * b + I(x)", grid(6, 5, 2), "constant_variance"),
        ("y ~ a * b", grid(8, 8, 3), "constant_variance"),
        ("y ~ a + b", grid(15, 2), "constant_variance"),
        ("y ~ a + b", grid(60, 3), "constant_variance"),
        ("y ~ a", pd.DataFrame({"a": [*range(30), *[0] * 40]}), "normality"),
    ],
)
def test_the_layout_alone_raises_no_alarm(formula, layout, name):
    alarms = 0
    for x, y in np.random.default_rng(1).normal(size=(20, 2, len(layout))):
        alarms += bh.aov(formula, layout.assign(x=x, y=y)).check(name)["concern"].item()
    assert alarms <= 3  # one is expected, and four have a chance of under 2%


def test_small_cells_still_show_grossly_unequal_variances():
    layout = grid(4, 2, 8)
    y = np.random.default_rng(2).normal(size=64) * np.where(layout.a == 0, 10, 1)
    assert bh.aov("y ~ a * b", layout.assign(y=y)).check()["concern"]["constant_variance"]


@pytest.mark.parametrize("lagged", ["y.shift(1)", "lag(y, 12)", "poly(lag(y), 2)", "ready"])
def test_a_lagged_response_gets_its_own_test_and_no_hac(data, lagged):
    data["y"] = data.y.rolling(2, min_periods=1).sum()
    fit = bh.ols(f"y ~ {lagged}", data.assign(ready=data.y.shift()))
    row = fit.check().to_frame().loc["independence"]
    assert (row.test, row.concern) == ("Breusch-Godfrey", True)
    assert "lagged response" in row.reading
    assert "HAC" not in row.reading
    assert "lagged response" in fit.check("durbin_watson")["reading"].item()


def test_a_lagged_predictor_is_not_a_lagged_response(data):
    data["y"] = data.y.rolling(2, min_periods=1).sum()
    assert "HAC" in bh.ols("y ~ x.shift(1)", data).check()["reading"]["independence"]
    changes = bh.ols("diff(y, by=unit) ~ lag(x, by=unit)", data).check()
    assert changes["test"]["independence"] == "Durbin-Watson"


def test_a_dynamic_panel_is_told_of_its_bias(data):
    data["last"] = data.y.groupby(data.unit).shift()
    assert "Nickell" in text(bh.ols("y ~ last | unit", data).check())
    assert "Nickell" in text(bh.ols("y ~ lag(y, by=unit) | unit", data).check())
    assert "Nickell" not in text(bh.ols("y ~ x | unit", data).check())


def test_correlated_rows_may_be_groups_or_a_missed_curve(data):
    grouped = bh.ols("y ~ x", data.assign(y=data.y + data.z[data.unit].to_numpy()))
    assert "bh.mixed" in grouped.check()["reading"]["independence"]
    assert "curve" not in grouped.check()["reading"]["independence"]
    curved = bh.ols("y ~ unit", data.assign(y=data.y + data.unit**2 / 30))
    assert "missed curve" in curved.check()["reading"]["independence"]


@pytest.mark.parametrize(
    "terms",
    ["x + I(x^2)", "x + square + z", "x * g", "x + z + I(x * z)", "x + I((x - x.mean())^3)"],
)
def test_overlap_with_powers_and_interactions_is_no_concern(data, terms):
    table = bh.ols(f"y ~ {terms}", data.assign(square=data.x**2)).check("vif")
    assert table["statistic"].item() > 5
    assert not table["concern"].item()
    assert "centre" in text(table)
    assert "drop" not in text(table)


def test_real_overlap_is_named_beside_a_quadratic(data):
    data["twin"] = data.z + np.sin(data.x) / 10
    reading = bh.ols("y ~ x + I(x^2) + z + twin", data).check()["reading"]["collinearity"]
    assert "the variance of z, twin. See vif(); drop" in reading
    assert "drop" not in bh.ols("y ~ g + x:g", data).check()["reading"]["collinearity"]


def test_overlap_with_absorbed_factors_and_empty_cells_are_named(data):
    within = bh.ols("y ~ slow | unit", data.assign(slow=data.unit + data.z)).check()
    assert "Overlap with the absorbed factors" in within["reading"]["collinearity"]
    with quiet():
        holed = bh.aov("y ~ a * b", grid(3, 4, 3)[3:].assign(y=data.y)).check()
    assert "empty cells" in holed["reading"]["collinearity"]


def test_the_curve_that_is_advised_is_the_missing_one(data):
    data["y"] += data.x / 9 + 3 * data.z + data.z**2
    assert "poly(z, 2)" in bh.ols("y ~ x + z", data).check()["reading"]["linearity"]
    crossed = bh.ols("y ~ x * z", data).check("reset")
    assert crossed["concern"].item()
    assert "interaction" not in text(crossed)


@pytest.mark.parametrize(("formula", "step"), [("y ~ x", 15), ("y ~ x | g", 100)])
def test_outliers_are_counted_although_they_hide_each_other(data, formula, step):
    data["y"] += 15 * (data.index % step == 0)
    readings = bh.ols(formula, data).check()["reading"]
    assert f"There are {300 // step} outliers" in readings["outliers"]
    assert ("bh.rlm" in readings["outliers"]) == ("|" not in formula)
    assert "transforming" not in readings["normality"]


@pytest.mark.parametrize(
    ("replicates", "words"), [(2, "an outlier among rows 0, 1;"), (3, "an outlier in row 1:")]
)
def test_an_outlier_does_not_incriminate_its_cell(data, replicates, words):
    layout = grid(10, 8, replicates).assign(y=data.y + 500 * (data.index == 1))
    assert words in bh.aov("y ~ a * b", layout).check()["reading"]["outliers"]


@pytest.mark.parametrize("cut", [0, 3])
def test_a_response_of_0_and_1_is_sent_to_glm(data, cut):
    fit = bh.ols("y ~ z", data.assign(y=data.y + data.z > cut))
    for table in (fit.check(), fit.check("vif")):
        assert 'bh.glm(formula, data, "binomial")' in text(table)
        assert "transform" not in text(table)
        assert "rlm" not in text(table)


def test_a_sound_fit_gets_one_line(data):
    lines = str(bh.ols("y ~ x + z", data).check()).splitlines()
    assert lines[-3].startswith("Collinearity")
    assert lines[-2:] == ["", "No concerns: these tests find nothing wrong."]
    assert "No concerns" not in str(bh.ols("y ~ x", data[:3]).check())


def test_the_usual_tests_have_names(data):
    fit = bh.ols("y ~ x + z", data)
    names = ["breusch_pagan", "shapiro_wilk", "durbin_watson", "reset", "bonferroni", "vif"]
    usual, named = fit.check().to_frame(), fit.check(tests=names[::-1]).to_frame()
    assert named[::-1].set_axis(usual.index).equals(usual)
    assert fit.check("jarque_bera")["test"].tolist() == ["Jarque-Bera"]
    close(fit.check(lags=4)["df"]["independence"], 4)
    assert "uses up" in fit.check("breusch_godfrey", lags=297)["reading"].item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": ["whyte"]}, "'white'"),
        ({"tests": []}, "'white'"),
        ({"lags": 0}, "lags=0"),
        ({"tests": "white", "lags": 2}, "belongs to"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.ols("y ~ x", data).check(**options)


@pytest.mark.parametrize("formula", ["y ~ two", "log(y) ~ one", "diff(y) ~ one", "y ~ I(two / 10)"])
def test_a_ready_lag_is_recognised_at_any_distance_and_on_any_scale(formula):
    shocks = np.random.default_rng(1).normal(size=400)
    y = pd.Series(shocks).ewm(alpha=0.4).mean().ewm(alpha=0.5).mean() + 20
    data = pd.DataFrame({"y": y, "one": y.shift(1), "two": y.shift(2)})
    reading = bh.ols(formula, data).check()["reading"]["independence"]
    assert "lagged response" in reading
    assert "HAC" not in reading


@pytest.mark.parametrize("made", ["x ** 2 / 100", "(x - 5) ** 2", "x * z"])
def test_a_ready_square_or_product_is_not_to_be_dropped(made):
    data = pd.DataFrame(np.random.default_rng(2).uniform(20, 50, (200, 3)), columns=list("xyz"))
    table = bh.ols("y ~ x + z + made", data.assign(made=data.eval(made))).check()
    assert table["statistic"]["collinearity"] > 10
    assert not table["concern"]["collinearity"]
