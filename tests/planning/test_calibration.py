import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, fit_case, load, quiet, r_cases

import betahat as bh

X = np.arange(1.0, 10)
NOISE = np.sin(X**2) / 10


@r_cases("planning", "calibration")
def test_estimates_and_limits_equal_the_roots_of_r_predictions(case):
    table = fit_case(case).calibrate(case["y"], alpha=case["alpha"], weights=case["weight"])
    for name in ("estimate", "lower", "upper"):
        close(table[name], case[name])


@given(
    st.floats(-30, 30),
    st.sampled_from([-2, 0.5]),
    st.integers(-9, 9),
    st.sampled_from([0, -5, 1e4]),
)
def test_the_prediction_interval_meets_the_reading_at_the_limits(reading, slope, power, origin):
    fit = bh.ols("y ~ x", {"x": (X + origin) * 10.0**power, "y": slope * X + NOISE})
    with quiet():
        found = fit.calibrate(reading).to_frame().iloc[0]
    assert found["lower"] < found["estimate"] < found["upper"]
    at = fit.predict_interval({"x": found.to_numpy()}, kind="prediction")
    sides = ["estimate", "upper", "lower"] if slope > 0 else ["estimate", "lower", "upper"]
    close(np.diag(at[sides]), [reading] * 3, atol=1e-9)


def test_readings_outside_the_standards_warn_and_those_on_their_edge_do_not():
    fit = bh.ols("y ~ x", {"x": X, "y": X + NOISE})
    close(fit.calibrate(fit.fittedvalues)["estimate"], X)
    with pytest.warns(
        bh.BetahatWarning, match=r"Outside the standards \(x from 1 to 9\).*y = 12\."
    ):
        fit.calibrate([5, 12])


def test_a_reading_with_no_solution_or_several_is_nan_with_the_reason():
    fit = bh.ols("y ~ poly(x, 2)", {"x": X, "y": 50 - (X - 7) ** 2 + NOISE})
    for reading, reason in [(60, "never reaches"), (48, "several values of x")]:
        with pytest.warns(bh.BetahatWarning, match=reason):
            table = fit.calibrate([reading, 25])
        assert reason in str(table)
        assert table.to_frame().iloc[0].isna().all()
        close(table["estimate"].iloc[1], 2, atol=0.02)  # and not 12, beyond the standards


def test_a_curve_is_not_followed_past_its_turn_or_a_pole():
    with quiet():
        bent = bh.ols("y ~ x + I(x^2)", {"x": X, "y": 400 - (X - 20) ** 2}).calibrate([0, 375])
        steep = bh.ols("y ~ I(1 / x)", {"x": X, "y": 1 / X}).calibrate([100, -1])
    close(bent.to_frame(), [[0] * 3, [15] * 3], atol=1e-9)
    close(steep["estimate"], [0.01, np.nan])


def test_a_slope_that_may_be_zero_bounds_nothing():
    fit = bh.ols("y ~ x", {"x": X, "y": NOISE})
    with pytest.warns(bh.BetahatWarning) as caught:
        table = fit.calibrate([NOISE.mean(), 3])
    assert any("limit is infinite" in str(warning.message) for warning in caught)
    assert table.to_frame()[["lower", "upper"]].to_numpy().tolist() == [[-np.inf, np.inf]] * 2


def test_two_standards_give_an_estimate_and_no_limits():
    with quiet():
        fit = bh.ols("y ~ x", {"x": [0, 10], "y": [1, 3]})
    with pytest.warns(bh.BetahatWarning, match="limits are NaN"):
        close(fit.calibrate(2).to_frame(), [[5, np.nan, np.nan]])


def test_a_series_keeps_its_labels_and_its_gaps():
    fit = bh.ols("signal ~ dose", load("assay"))
    table = fit.calibrate(pd.Series([20, None], ["well 1", "well 2"], dtype="Float64"))
    assert table["estimate"].isna().to_dict() == {"well 1": False, "well 2": True}
    assert fit.calibrate([]).to_frame().shape == (0, 3)


@pytest.mark.parametrize("formula", ["signal ~ dose", "signal ~ poly(dose, 2)"])
def test_a_saved_curve_and_one_from_chunks_calibrate_alike(formula, tmp_path):
    assay = load("assay")
    fit = bh.ols(formula, assay)
    fit.save(tmp_path / "curve.json")
    saved, chunked = (
        bh.load(tmp_path / "curve.json"),
        bh.ols(formula, lambda: iter([assay[:4], assay[4:]])),
    )
    for other in (saved, chunked):
        close(other.calibrate([20, 50]).to_frame(), fit.calibrate([20, 50]).to_frame())
    assert "mean ± 2 SD" in str(saved.calibrate(20))


def test_refusals_and_the_weight_of_a_reading():
    teeth, assay = load("tooth_growth"), load("assay")
    for formula in ("len ~ dose + supp", "len ~ C(dose)", "len ~ 1"):
        with pytest.raises(bh.ModelError, match="one column of numbers"):
            bh.ols(formula, teeth).calibrate(10)
    with quiet(), pytest.raises(bh.ModelError, match="add standards"):
        bh.ols("len ~ dose + I(dose^2)", teeth.query("dose < 2")).calibrate(15)
    with quiet(), pytest.raises(bh.ModelError, match="add standards"):
        bh.ols("len ~ dose", teeth.query("dose == 2")).calibrate(15)
    fit = bh.ols("signal ~ dose", assay, weights="w")
    with pytest.raises(bh.DataError, match="y must be a number"):
        fit.calibrate("high")
    with pytest.raises(bh.DataError, match="one for each reading"):
        fit.calibrate([20, 30, 40], weights=[1, 2])
    with pytest.warns(bh.BetahatWarning, match="weight 1"):
        fit.calibrate(20)


def test_any_way_of_writing_the_quadratic_gives_one_answer():
    squares = ["I(dose^2)", "I(center(dose)^2)", "I((dose - dose.mean())^2)"]
    want, *others = (bh.ols(f"signal ~ dose + {s}", load("assay")).calibrate(30) for s in squares)
    for other in others:
        close(other.to_frame(), want.to_frame())


def test_a_jump_over_the_reading_is_no_solution():
    fit = bh.ols("y ~ floor(x / 5)", {"x": X, "y": X // 5 + NOISE})
    with pytest.warns(bh.BetahatWarning, match="never reaches"):
        assert fit.calibrate(0.5)["estimate"].isna().all()


@given(st.floats(0.01, 3), st.integers(1, 3))
def test_the_curve_is_followed_through_zero(start, degree):
    x = X - 1 + start
    fit = bh.ols(f"y ~ poly(x, {degree})", {"x": x, "y": 3 + x + x**2 / 100 + NOISE / 100})
    with quiet():
        found = fit.calibrate(fit.predict({"x": [-0.5, 0, 1e-13]}))["estimate"]
    close(found, [-0.5, 0, 0], atol=1e-10)


@pytest.mark.parametrize("curve", ["log(x)", "sqrt(x)", "I(1 / x)", "bs(x, df=4)"])
def test_a_saved_curve_is_read_where_two_sds_reach_beyond_its_domain(curve, tmp_path):
    fit = bh.ols(f"y ~ {curve}", {"x": 2**X, "y": 2 ** (X / 2) + NOISE})
    fit.save(tmp_path / "curve.json")
    with quiet():  # 1 / x fits too badly for an upper limit
        close(bh.load(tmp_path / "curve.json").calibrate(6).to_frame(), fit.calibrate(6).to_frame())


def test_labelled_weights_are_not_matched_to_readings_by_place():
    fit, readings = bh.ols("y ~ x", {"x": X, "y": X + NOISE}), pd.Series({"a": 3, "b": 6})
    with pytest.raises(bh.DataError, match="readings' index"):
        fit.calibrate(readings, weights=pd.Series({"b": 1, "a": 4}))
