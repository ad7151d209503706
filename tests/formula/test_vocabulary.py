"""R's formulas, typed as they are in R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import close, load, quiet, r_cases, same_fit

import betahat as bh

TRIAL = load("trial")
GAPPY = TRIAL.copy()
GAPPY.loc[[2, 7, 49, 50], "x"] = GAPPY.loc[[7, 19, 20, 89], "z"] = np.nan
GAPPY.loc[[4, 76], "b"] = None


def check(case, data, path):
    formula = case["formula"]
    fit = bh.ols(formula, data, trusted=False)
    assert fit.nobs == case["nobs"]
    close(fit.ssr, case["ssr"])
    close(np.sort(fit.params), case["params"], 1e-8)
    same_fit(bh.ols(formula, lambda: (data[at : at + 45] for at in (0, 45, 90))), fit, 1e-8)
    same_fit(fit.update(". ~ ."), fit)
    fit.save(path)
    want = fit.fittedvalues.reindex(data.index)
    close(bh.load(path).predict(data), want)
    close(pickle.loads(pickle.dumps(fit)).predict(data[7:8]), want[7:8])


@r_cases("vocabulary", "complete")
def test_against_r(case, tmp_path):
    check(case, TRIAL, tmp_path / "fit.json")


@r_cases("vocabulary", "incomplete")
def test_missing_values_against_r(case, tmp_path):
    check(case, GAPPY, tmp_path / "fit.json")


@r_cases("vocabulary", "labels")
def test_labels(case):
    def levels(term, data=TRIAL):
        names = bh.ols(f"y ~ 0 + {term}", data).params.index
        return [name.removeprefix(term)[1:-1] for name in names]

    assert levels("cut(x, 3)") == case["cut"]
    assert levels("interaction(k, c)") == case["interaction"]
    data = TRIAL.assign(x=[0, 1001, 5000] * 40)
    assert levels("cut(x, c(0, 1000, 1001, 1e5), include.lowest=TRUE)", data) == case["closed"]


@pytest.mark.parametrize("term", ["relevel(a, 'a2')", "C(a, ref='a2')", "relevel(a, ref=2)"])
def test_another_reference_keeps_the_plain_name(term):
    fit = bh.ols(f"y ~ {term} * x + v", TRIAL)
    names = ["Intercept", "a[T.a1]", "a[T.a3]", "x"]
    assert list(fit.params.index[:4]) == names
    assert fit.terms == ["a", "x", "v", "a:x"]
    assert list(fit.update(". ~ . - v - x:a").params.index) == names
    assert fit.update(f". ~ . - {term}:x - a").terms == ["x", "v"]
    assert "a[T.a2]" in fit.update(". ~ . - a - a:x + relevel(a, 'a3')").params
    assert list(bh.stepwise(fit).update(". ~ . + z").params.index[:3]) == names[:3]


def test_a_plain_name_that_is_taken_is_not_reused():
    assert bh.ols("y ~ relevel(factor(k), '2') + k:x", TRIAL).terms[0] == "relevel(factor(k), '2')"


def test_a_numbered_reference():
    data = TRIAL.assign(k=TRIAL.k.replace({1: 0, 2: 1, 5: 2}))
    assert list(bh.ols("y ~ C(k, ref=2)", data).params.index[1:]) == ["k[T.0]", "k[T.1]"]
    with pytest.warns(bh.BetahatWarning, match="counts the levels.*ref='2'"):
        assert list(bh.ols("y ~ relevel(k, 2)", data).params.index[1:]) == ["k[T.0]", "k[T.2]"]


def test_columns_and_the_callers_names_win():
    data = TRIAL.assign(pi=TRIAL.z, NA=TRIAL.v, contr=TRIAL.u, mean=TRIAL.w)
    c, TRUE = np.array([[1.0], [2], [4]]), 3  # noqa: F841

    def sd(x):
        return x**2

    def relevel(x):
        return np.sqrt(x)

    formula = "y ~ I(pi * NA) + sd(mean) + relevel(x) + C(a, c) + I(k^TRUE) + I(u / contr.sum())"
    ready = "y ~ I(z * v) + I(w^2) + sqrt(x) + C(a, [[1], [2], [4]]) + I(k^3) + I(u / u.sum())"
    close(bh.ols(formula, data).params, bh.ols(ready, TRIAL).params)


def test_imports_from_numpy_and_math_do_not_displace_r():
    from math import sin  # noqa: F401

    from numpy import poly, sum  # noqa: F401

    close(
        bh.ols("y ~ sin(x) + C(a, sum) + C(b, poly)", TRIAL).params,
        bh.ols("y ~ np.sin(x) + C(a, Sum) + C(b, Poly)", TRIAL).params,
    )


def test_a_mask_of_bits_keeps_pythons_order():
    close(bh.ols("y ~ I(u & 4 == 4)", TRIAL).ssr, bh.ols("y ~ I(u // 4 % 2)", TRIAL).ssr)
    data = TRIAL.assign(p=TRIAL.v > 0)
    close(bh.ols("y ~ I(p & k > 1)", data).ssr, bh.ols("y ~ I(p & (k > 1))", data).ssr)
    with pytest.warns(bh.BetahatWarning, match="as in Python"):
        close(bh.ols("y ~ I(n & k > 0)", data).ssr, bh.ols("y ~ I((n & k) > 0)", data).ssr)


def test_a_dollar_reads_the_table_that_it_names():
    df, other = TRIAL[["y", "x", "z"]], pd.DataFrame({"x": TRIAL.v, "q": TRIAL.u})[::-1]  # noqa: F841
    close(bh.ols("df$y ~ . - df$z", df).params, bh.ols("y ~ x", df).params)
    close(bh.ols("y ~ df$x + other$x + other$q", df).params, bh.ols("y ~ x + v + u", TRIAL).params)
    with pytest.raises(bh.FormulaError, match="'other' has no column 'z'"):
        bh.ols("y ~ other$z", df)


def test_breaks_and_levels_are_learnt_once():
    fit = bh.ols("y ~ cut(x, np.quantile(x, c(0, 0.5, 1))) + cut(z, 2) + as.numeric(b)", TRIAL)
    few = TRIAL.query("b == 'b4' and x > 10")
    close(fit.predict(few), fit.fittedvalues[few.index])
    with pytest.raises(bh.DataError, match=r"99\.0 lies outside"):
        fit.predict(few.assign(z=99.0))
    with pytest.raises(bh.DataError, match="not seen the level 'b9'"):
        fit.predict(few.assign(b="b9"))
    rest, ready = TRIAL.b != "b2", TRIAL.assign(q=TRIAL.b.str[1].astype(int))
    close(bh.ols("y ~ as.numeric(b)", TRIAL, subset=rest).ssr, bh.ols("y ~ q", ready[rest]).ssr)


def test_as_numeric_reads_text_and_counts_categories():
    text = TRIAL.k.astype(str).mask(TRIAL.index == 0, "?")
    data = TRIAL.assign(t=text, g=pd.Categorical(TRIAL.k, [0, 5, 2, 1]))
    close(bh.ols("y ~ as.numeric(t)", data).params, bh.ols("y ~ k", TRIAL[1:]).params)
    fit = bh.ols("y ~ as.numeric(g)", data)
    close(fit.params, bh.ols("y ~ k.map({5: 2, 2: 3, 1: 4})", TRIAL).params)
    close(fit.predict({"g": TRIAL.k}), fit.fittedvalues)


def test_one_bound_column_is_that_column():
    close(bh.ols("y ~ I(cbind(x) * z)", TRIAL).params, bh.ols("y ~ x:z", TRIAL).params)


@pytest.mark.parametrize(
    "term", ["np.power(c(10000000000000000000000), 9)", "np.square(ifelse(x > 0, 9, NULL))"]
)
def test_untrusted_powers_take_no_unbounded_integers(term):
    with pytest.raises(bh.FormulaError, match="numbers and dates only"):
        bh.ols(f"y ~ I(x > {term})", TRIAL, trusted=False)


def test_the_callers_other_objects_do_not_hide_what_is_left_out():
    s, fit = "some text", bh.ols("y ~ x", TRIAL)  # noqa: F841
    with pytest.raises(bh.FormulaError, match=r"s\(\) is not supported"):
        bh.ols("y ~ s(x)", TRIAL)
    with pytest.raises(bh.FormulaError, match="'fit' is not a table"):
        bh.ols("fit$residuals ~ z", TRIAL)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("relevel(a, ref=c('a2'))", "C(a, Treatment('a2'))"),
        ("cut(x, seq(from=0, to=20, by=10))", "I(x > 10)"),
        ("I(x / sd(x, TRUE))", "I(x / x.std())"),
    ],
)
def test_arguments_as_r_takes_them(written, plain):
    fit = bh.ols(f"y ~ {written}", TRIAL, trusted=False)
    close(fit.params, bh.ols(f"y ~ {plain}", TRIAL).params)


def test_several_responses():
    matrix, table = TRIAL[["y", "v"]].to_numpy(), TRIAL[["y", "v"]]  # noqa: F841
    want = bh.ols_many("y + v ~ x + a", TRIAL)
    for left, names in [
        ("cbind(y, v)", ["y", "v"]),
        ("(y + v)", ["y", "v"]),
        ("table", ["y", "v"]),
        ("matrix", ["`matrix[0]`", "`matrix[1]`"]),
        ("cbind(y + 0, v + I(0 * x))", ["y + 0", "I(v + I(0 * x))"]),
    ]:
        fits = bh.ols_many(f"{left} ~ x + a", TRIAL)
        assert list(fits) == names
        for fit, own in zip(fits.values(), want.values()):
            same_fit(fit, own)
            same_fit(fit.update(". ~ ."), own)
    pillai = bh.manova("y + v ~ a", TRIAL)["value"]
    close(bh.manova("matrix ~ a", TRIAL)["value"], pillai)
    close(bh.manova("m ~ .", {"m": matrix, "a": TRIAL.a}, trusted=False)["value"], pillai)
    for left in ("cbind(y, v)", "matrix"):
        with pytest.raises(bh.BetahatError, match="ols_many"):
            bh.ols(f"{left} ~ x", TRIAL)


def test_update_treats_arithmetic_on_the_left_as_a_whole():
    fit = bh.ols("y - v ~ x", TRIAL)
    same_fit(fit.update(". / 2 ~ ."), bh.ols("I((y - v) / 2) ~ x", TRIAL))
    same_fit(fit.update("log(.) / . ~ ."), bh.ols("I(log(y - v) / (y - v)) ~ x", TRIAL))
    assert fit.update("log(.) ~ . # in logs\n + z").formula == "log(y - v) ~ x + z"


@pytest.mark.parametrize(
    "right",
    [
        "x + (1|k)", "(1 | firm)", "x + (x | k)", "(k | n)", "(0 + x | firm)", "(1 + x || firm)",
        "a * (1 | a/b)", "x + ((1 | a:b))", "x | (1 | a)", "x || firm", "x + (log(x) | a)",
    ],
)  # fmt: skip
def test_random_effects_are_refused(right):
    with pytest.raises(bh.FormulaError, match=r"random effect.*y ~ x \| .*Error\(.*\n.*\n.*\^"):
        bh.ols(f"y ~ {right}", TRIAL)


def test_bars_between_booleans_still_mean_or():
    data = TRIAL.assign(p=TRIAL.v > 2, q=TRIAL.k == 1, r=TRIAL.a == "a3")
    want = bh.ols("y ~ I(p | q | r)", data).params
    close(bh.ols("y ~ (p | q | r)", data).params, want)
    with pytest.warns(bh.BetahatWarning, match="means 'or'"):
        close(bh.ols("y ~ p | q | r", data).params, want)


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x)", r"s\(\) is not supported.*ns\(x, 4\)"),
        ("residuals(fit)", r"residuals\(\) is not supported.*fit.resid"),
        ("mgcv::s(x)", "package mgcv"),
        ("as.Date(x)", "pd.to_datetime"),
        ("as.complex(x)", "no function 'as.complex'"),
        ("round(x, -10^9)", "400 digits"),
        ("cut(x, 3, order=TRUE)", "the call got an unexpected keyword"),
        ("model.matrix(x)", "no function 'model.matrix'"),
        ("x[, 1]", "R's indexing"),
        ("x | a | b", "one bar"),
        ("x | a | (z ~ v)", "one bar"),
        ("x | a | z ~ v", "one bar"),
        ("C(a, contr.summ)", "Did you mean 'contr.sum'"),
        ("C(a, reff='a2')", r"C\(\) got an unexpected keyword argument 'reff'"),
        ("C(a, Sum, base=2)", "base= belongs"),
        ("C(a, base=4)", "past the last level"),
        ("relevel(a, 'a9')", "'a9' is not a level.*'a1', 'a2', 'a3'"),
        ("relevel(a)", r"relevel\(\) missing 1"),
        ("poly(x, 2, row=TRUE)", "the call got an unexpected keyword argument 'row'"),
        ("factor(a, labels=c('p', 'q'))", "2 labels for 3 levels"),
        ("factor(k, c(1, 2), c(5, 6))", r"lack: '5 \(unlabelled\)'"),
        ("cut(x, c(1, 1))", "different numbers"),
        ("cut(x, 3, labels=c('p', 'q'))", "3 different labels"),
        ("cut(a, 2)", "needs numbers"),
        ("cut(x, 1e9)", "limit"),
        ("I(k %in% 1:1e9)", "at most"),
        ("I(x * T)", "no column 'T'"),
        ("I(x + factor(k))", "no part in arithmetic|numbers and dates only"),
        ("cut(x, 'low')", "must be numbers"),
        ("I(%% x)", "not a name or an expression"),
        ("pi", "no column 'pi'"),
        ("x.apply(lambda v: v**2)", "cannot hold lambdas"),
        ("a %in% 1", "single level"),
        ("I(x - mean(x, 0.1))", "trimmed means"),
        ("relevel(a, c('a1', 'a2'))", "must be one level"),
        ("I(x %in% seq(1:9, 1:9, 1, 9))", "single numbers"),
    ],
)
def test_errors(right, message, trusted):
    with pytest.raises(bh.BetahatError, match=message), quiet():
        bh.ols(f"y ~ {right}", TRIAL, trusted=trusted)
