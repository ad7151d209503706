"""Nonlinear hypotheses, against derivatives by a complex step and against identities."""

import numpy as np
import pytest
from support import close, load, quiet

import betahat as bh

HOUSES = load("houses")
FIT = bh.ols("price ~ flr + gar + st", HOUSES)
FUNCTIONS = {
    "st / flr": lambda c, f, g, s: s / f,
    "-st / (2 * flr)": lambda c, f, g, s: -s / (2 * f),
    "exp(flr) - 1": lambda c, f, g, s: np.exp(f) - 1,
    "log(st) + sqrt(gar + 1) * Intercept": lambda c, f, g, s: np.log(s) + np.sqrt(g + 1) * c,
    "-gar^2 + 2**-flr": lambda c, f, g, s: -(g**2) + 2**-f,
    "gar^flr^2": lambda c, f, g, s: g ** (f**2),
    "(flr - gar)^3 / 4": lambda c, f, g, s: (f - g) ** 3 / 4,
    "1 / (1 + exp(gar))": lambda c, f, g, s: 1 / (1 + np.exp(g)),
}


def gradient(function, params):
    return np.array([function(*(params + 1e-30j * step)).imag * 1e30 for step in np.eye(4)])


@pytest.mark.parametrize("fit", [FIT, FIT.robust(), FIT.restrict("st = 2 * gar")])
@pytest.mark.parametrize("text", FUNCTIONS)
def test_the_value_and_its_error(fit, text):
    function, params = FUNCTIONS[text], fit.params.to_numpy()
    slopes = gradient(function, params)
    error = np.sqrt(slopes @ fit.cov_params() @ slopes)
    row = fit.t_test(f"{text} = 3").to_frame().loc[f"{text} = 3"]
    want = [function(*params), error, (function(*params) - 3) / error]
    close(row[["estimate", "std_error", "statistic"]], want, atol=0)


def test_a_small_estimate_keeps_its_digits_beside_the_null_value():
    estimate = FIT.t_test("exp(-2 * Intercept) = 1")["estimate"]
    close(estimate, np.exp(-2 * FIT.params["Intercept"]), atol=0)


def test_a_joint_test_with_functions_on_either_side():
    def both(c, f, g, s):
        return np.array([f * g - 0.1, s / f - 100 * g, c - 30])

    params = FIT.params.to_numpy()
    slopes, values = gradient(both, params), both(*params)
    want = values @ np.linalg.solve(slopes.T @ FIT.cov_params().to_numpy() @ slopes, values) / 3
    test = FIT.f_test("0.1 = flr * gar, st / flr = 100 * gar, Intercept = 30")
    close([test.statistic, test.df_num], [want, 3])
    assert "delta method" in str(test)


def test_the_vertex_moves_with_a_variable_far_from_zero():
    data = HOUSES.assign(x=HOUSES.flr / 100, y=HOUSES.price - (HOUSES.flr / 100 - 12) ** 2)
    near, far = (
        bh.ols("y ~ x + I(x^2)", data.assign(x=data.x + shift)).t_test("-x / (2 * I(x^2))")
        for shift in (0, 2000)
    )
    close(far["estimate"] - 2000, near["estimate"], 1e-9)
    close(far["std_error"], near["std_error"], 1e-8)


@pytest.mark.parametrize("text", ["flr / rms", "flr * rms^-1", "exp(flr / (2 * rms))"])
def test_a_denominator_that_may_be_zero(text):
    fit = bh.ols("price ~ flr + rms", HOUSES)
    for call in (fit.t_test, fit.f_test):
        with pytest.warns(bh.BetahatWarning, match="denominator .*rms.* may be zero"):
            assert "may be zero" in str(call(text))


def test_arithmetic_on_numbers_stays_linear():
    close(FIT.restrict("gar = sqrt(2) * 2^3").params["gar"], 8 * np.sqrt(2))


@pytest.mark.parametrize("text", ["st / gar = 2", "log(st) = 1", "st^2 <= 4"])
def test_restrictions_must_be_linear(text):
    with pytest.raises(bh.FormulaError, match="not linear, as restrictions must be"):
        FIT.restrict(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(-st)", "no finite value"),
        ("exp(100 * Intercept)", "no finite value"),
        ("(-st)^0.5", "no finite value"),
        ("st * gar = 1, log(st) + log(gar) = 0", "dependent at the estimates"),
        ("log(flor)", r"no coefficient 'log\(flor\)'"),
        ("print(st)", "no coefficient 'print"),
    ],
)
def test_what_cannot_be_tested(text, message):
    with pytest.raises(bh.ModelError, match=message):
        FIT.f_test(text)


def test_a_function_of_an_aliased_coefficient_is_not_estimable():
    with quiet():
        fit = bh.ols("price ~ flr + gar + I(2 * gar)", HOUSES)
    with pytest.raises(bh.ModelError, match="not estimable"):
        fit.t_test("flr + I(2 * gar)^2")
    want = bh.ols("price ~ flr + gar", HOUSES).t_test("gar / flr")
    close(fit.t_test("(gar + 2 * I(2 * gar)) / flr").to_frame(), want.to_frame())


def test_a_coefficient_wins_over_a_function_of_the_same_spelling():
    fit = bh.ols("price ~ rms + log(rms) + I(rms^2)", HOUSES)
    close(fit.t_test("log(rms)")["estimate"], fit.params["log(rms)"])
    close(fit.t_test("(rms)^2")["estimate"], fit.params["rms"] ** 2)
    with pytest.warns(bh.BetahatWarning, match="not as the coefficient I"):
        fit.t_test("rms^2")
