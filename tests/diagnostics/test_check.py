import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import close, fit_case, load, quiet, r_cases

import betahat as bh
from betahat.models.linear.diagnostics.assumptions import chance_negative, shapiro_wilk

TESTS = ["constant_variance", "normality", "independence", "linearity", "outliers"]


def numbers(fit):
    return fit.check().to_frame()[["statistic", "p_value"]]


@r_cases("diagnostics", "checks")
def test_matches_lmtest_and_car(case):
    frame = numbers(fit_case(case))
    assert list(frame.index) == [*TESTS, "collinearity"]
    for name in TESTS:
        close(frame.loc[name], case[name], 1e-8, atol=0)


@r_cases("diagnostics", "shapiro")
def test_shapiro_wilk_matches_r(case):
    found = shapiro_wilk(load("trial").z.to_numpy()[: case["size"]])
    close(found, [case["statistic"], case["p_value"]], 1e-9, atol=0)


@given(st.integers(1, 50), st.integers(1, 50), st.floats(-6, 6))
def test_quadratic_forms_have_the_f_distribution(top, bottom, power):
    weights = np.repeat([1 / top, -(10.0**power) / bottom], [top, bottom])
    if weights.sum() > 0:
        close(chance_negative(weights), special.fdtr(top, bottom, 10.0**power), 1e-9, atol=0)
    else:
        close(chance_negative(-weights), special.fdtrc(top, bottom, 10.0**power), 1e-9, atol=0)


def sample(size):
    x, z, noise = np.random.default_rng(0).normal(size=(3, size))
    return pd.DataFrame({"x": x, "z": z, "noise": noise, "y": x + z + noise})


@pytest.mark.parametrize(
    ("name", "spoil", "step"),
    [
        ("constant_variance", lambda d: {"y": d.x + d.noise * np.exp(d.z / 2)}, "HC3"),
        ("normality", lambda d: {"y": d.x + np.exp(d.noise)}, "qq"),
        ("independence", lambda d: {"y": d.x + np.convolve(d.noise, [1, 1], "same")}, "HAC"),
        ("independence", lambda d: {"y": d.x + np.convolve(d.noise, [1, -1], "same")}, "HAC"),
        ("linearity", lambda d: {"y": d.y + d.x**2}, "poly"),
        ("outliers", lambda d: {"y": d.y + 9 * (d.index == 17)}, "row 17"),
        ("collinearity", lambda d: {"z": d.x + d.z / 10}, "severely"),
    ],
)
def test_each_fault_is_found_and_gets_a_next_step(name, spoil, step):
    data = sample(300)
    assert not bh.ols("y ~ x + z", data).check(alpha=0.01)["concern"].any()
    table = bh.ols("y ~ x + z", data.assign(**spoil(data))).check(alpha=0.01)
    assert table["concern"][name]
    assert step in table["reading"][name]
    assert table["reading"][name] in " ".join(str(table).split())


def test_many_rows_against_the_definitions():
    data = sample(40_001)
    data["g"] = np.arange(len(data)) // 15_000
    fit = bh.ols("y ~ x + C(g)", data)
    frame, size, df = numbers(fit), fit.nobs, fit.df_resid
    close(frame.loc["normality"], tuple(stats.jarque_bera(fit.resid)), 1e-8)
    squares = bh.ols("y ~ x + C(g)", data.assign(y=fit.resid**2))
    close(frame.statistic["constant_variance"], size * squares.rsquared)
    wider = bh.ols("y ~ x + C(g) + I(f**2) + I(f**3)", data.assign(f=fit.fittedvalues))
    close(frame.loc["linearity"], bh.compare(fit, wider).to_frame().iloc[1, -2:], 1e-7)
    basis = np.linalg.qr(fit.design_matrix())[0]
    turned = -np.diff(np.diff(basis, axis=0), axis=0, prepend=0, append=0)
    first = 2 * (size - 1) - np.trace(basis.T @ turned)
    second = 6 * size - 8 - 2 * np.sum(turned**2) + np.sum((basis.T @ turned) ** 2)
    spread = np.sqrt(2 * (second - first**2 / df) / (df * (df + 2)))
    p_value = 2 * special.ndtr(-abs(fit.durbin_watson - first / df) / spread)
    close(frame.p_value["independence"], p_value, 1e-9)


def test_frequency_weights_repeat_rows(trial):
    counted = bh.ols("y ~ x + a", trial, weights="w", freq_weights="n")
    repeated = bh.ols("y ~ x + a", trial.loc[trial.index.repeat(trial.n)], weights="w")
    close(numbers(counted).drop("independence"), numbers(repeated).drop("independence"), 1e-9)
    assert "in what order" in counted.check()["reading"]["independence"]


def test_a_restriction_equals_the_smaller_model(trial):
    restricted = bh.ols("y ~ x + z + u", trial).restrict("u = 0")
    close(numbers(restricted).iloc[1:5], numbers(bh.ols("y ~ x + z", trial)).iloc[1:5], 1e-9)
    assert "under restrictions" in restricted.check()["reading"]["collinearity"]


def test_gls_checks_the_whitened_residuals(trial):
    sigma = 0.5 ** np.abs(np.subtract.outer(range(120), range(120)))
    white = np.linalg.solve(np.linalg.cholesky(sigma), trial.assign(one=1.0)[["y", "x", "one"]])
    plain = bh.ols("y ~ 0 + one + x", pd.DataFrame(white, columns=["y", "x", "one"]))
    fit = bh.gls("y ~ x", trial, sigma)
    close(numbers(fit).iloc[1:3], numbers(plain).iloc[1:3], 1e-9)
    assert fit.check()["reading"]["outliers"].startswith("Not tested")


@pytest.mark.parametrize(
    ("formula", "y", "untested"),
    [
        ("y ~ 1", [1, 4, 2, 8, 5, 7], {"constant_variance", "linearity", "collinearity"}),
        ("y ~ g", [1, 4, 2, 8, 5, 7], {"linearity"}),
        ("y ~ g", [1, 2, 3, 4], {"constant_variance", "linearity"}),
        ("y ~ x", [4, 1, 0, 1, 4], {"linearity"}),
        ("y ~ x", [1, 4, 2, 8], {"linearity"}),
        ("y ~ 0 + x", [1, 4, 2, 8, 5, 7], set()),
        ("y ~ x", [1, 3, 5, 7, 9], set(TESTS)),
        ("y ~ x", [1, 4, 2], set(TESTS)),
        ("y ~ x", [1, 4], set(TESTS)),
        ("y ~ 0", [2, 2, 2], {"constant_variance", "normality", "linearity", "collinearity"}),
    ],
)
def test_what_cannot_be_tested_says_why(formula, y, untested):
    with quiet():
        fit = bh.ols(formula, {"y": y, "x": range(len(y)), "g": list("ababab")[: len(y)]})
    frame = fit.check().to_frame()
    assert set(frame.index[frame.statistic.isna()]) == untested
    assert set(frame.index[frame.reading.str.startswith("Not tested: ")]) == untested
    assert not frame.concern[list(untested)].any()
    assert frame.p_value.drop(["collinearity", *untested]).between(0, 1).all()


def test_exact_departures_are_infinite():
    salaries = bh.ols("sal ~ edu + age", load("salaries")).check().to_frame().loc["outliers"]
    assert (salaries.statistic, salaries.p_value) == (np.inf, 0)
    assert "row 1: the fit is exact without it" in salaries.reading
    parabola = bh.ols("y ~ x", {"x": np.arange(9), "y": np.arange(9) ** 2})
    assert numbers(parabola).loc["linearity"].tolist() == [np.inf, 0]


def test_aliasing_is_a_concern(trial):
    with quiet():
        row = bh.ols("y ~ u + k + twin", trial).check().to_frame().loc["collinearity"]
    assert row.concern
    assert "determine twin exactly" in row.reading


def test_alpha_is_checked(trial):
    with pytest.raises(bh.BetahatError, match="alpha=5"):
        bh.ols("y ~ x", trial).check(alpha=5)


def troubled():
    """Every assumption fails, and row 0 is alone in its level of ``rare``."""
    data = sample(200)
    noise = np.convolve(data.noise, [1, 1, 1], "same") * np.where(data.x > 0, 3, 0.2)
    return data.assign(
        y=data.x**2 + noise + 20 * (data.index == data.x.idxmax()),
        z=data.x + data.z / 10,
        rare=["alone", *["p", "q"] * 99, "p"],
        w=1.0 + data.index % 3,
    )


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda d: bh.ols("y ~ x + z", d), "HC3"),
        (lambda d: bh.ols("y ~ x + z + rare", d), "HC1"),
        (lambda d: bh.ols("y ~ x + z + rare", d).restrict("rare[T.p] = 0"), "HC1"),
        (lambda d: bh.ols("y ~ x + z", d, weights="w"), "HC3"),
        (
            lambda d: bh.gls("y ~ x + z", d, 0.1 ** np.abs(np.subtract.outer(*[range(200)] * 2))),
            "HC3",
        ),
        (lambda d: bh.ols("y ~ x + z | rare", d), None),
    ],
)
def test_every_call_that_is_advised_works(make, kind):
    fit = make(troubled())
    readings = " ".join(fit.check()["reading"])
    assert re.findall(r"HC\d", readings) == ([kind] if kind else [])
    calls = re.findall(r"\b(?:robust|plot|ridge|vif|influence)\(.*?\)", readings)
    assert calls
    with quiet():
        for call in calls:
            result = eval(f"fit.{call}")
            if call.startswith("plot"):
                plt.close(result)
        for term in re.findall(r"poly\(.*?\)", readings):
            assert fit.update(f". ~ . + {term}").ssr < fit.ssr


def test_factors_are_not_told_to_centre_or_curve(trial):
    readings = bh.ols("y ~ a * b * c", trial).check()["reading"]
    assert "Sum coding" in readings["collinearity"]
    assert not re.search("centre|poly", " ".join(readings))


def test_a_concern_stands_out_on_any_background():
    table = bh.ols("y ~ x + z", troubled()).check()
    count = table["concern"].sum()
    assert str(table).count("!! concern") == table.to_markdown().count("**concern**") == count > 0
    styles = re.findall(r'<span style="([^"]*)">concern', table._repr_html_())
    assert len(styles) == count
    assert all("background-color:" in style and ";color:" in style for style in styles)


def test_a_curve_that_the_model_has_is_not_advised():
    x, z = np.random.default_rng(0).uniform(1, 9, (2, 200))
    data = {"x": x, "z": z, "y": np.exp(x) + z}

    def reading(formula):
        return bh.ols(formula, data).check()["reading"]["linearity"]

    assert "poly(x, 2)" in reading("y ~ x")
    assert reading("y ~ x + I(x ** 2)").endswith("try a transformation.")
    assert reading("y ~ x + I(x ** 2) + z").endswith("poly(z, 2), or an interaction.")
