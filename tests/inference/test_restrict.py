import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, load, quiet

import betahat as bh

TRIAL = load("trial")
STATISTICS = [
    "ssr",
    "df_resid",
    "rank",
    "llf",
    "aic",
    "rsquared",
    "rsquared_adj",
    "fvalue",
    "ess",
    "durbin_watson",
]


@pytest.mark.parametrize(
    ("text", "smaller"), [("z = 0", "x + a"), ("a[T.a2] = a[T.a3] = 0", "x + z")]
)
@pytest.mark.parametrize("kind", ["nonrobust", "HC3"])
def test_zero_equals_omitting(text, smaller, kind):
    full, want = (
        bh.ols(f"y ~ {right}", TRIAL, weights="w").fit(kind) for right in ("x + z + a", smaller)
    )
    fit, names = full.restrict(text), want.params.index
    close([getattr(fit, name) for name in STATISTICS], [getattr(want, name) for name in STATISTICS])
    close(fit.cov_params().loc[names, names], want.cov_params())
    close(fit.predict_interval(TRIAL[:3]), want.predict_interval(TRIAL[:3]))
    assert not fit.params.drop(names).any()
    assert fit.tvalues.drop(names).isna().all()
    close(fit.restriction_test.statistic, full.f_test(text).statistic)
    assert "fixed" in str(fit.summary())


def test_no_intercept_by_restriction():
    fit, want = bh.ols("y ~ x + z", TRIAL).restrict("Intercept = 0"), bh.ols("y ~ 0 + x + z", TRIAL)
    close([getattr(fit, name) for name in STATISTICS], [getattr(want, name) for name in STATISTICS])


def test_cobb_douglas_equals_the_reparametrised_fit():
    fit = bh.ols("log(y) ~ log(x) + log(u)", TRIAL).restrict("log( x )+log(u)=1")
    want = bh.ols("log(y / u) ~ log(x / u)", TRIAL)
    close(fit.params, [*want.params, 1 - want.params.iloc[1]])
    close(fit.bse, [*want.bse, want.bse.iloc[1]])
    close(fit.robust("cluster", groups="firm").bse[:2], want.robust("cluster", groups="firm").bse)
    assert "log(x) + log(u) = 1" in str(fit.summary())
    with pytest.raises(bh.ModelError, match="no meaning"):
        _ = fit.fvalue


def test_a_heavy_extra_row_converges():
    want = bh.ols("y ~ 0 + x + z + v", TRIAL).restrict("x + 2 * z = 3").params
    data = pd.concat([TRIAL, pd.DataFrame([{"x": 1, "z": 2, "v": 0, "y": 3}])])
    for weight in (1e6, 1e10, 1e14):
        close(
            bh.ols("y ~ 0 + x + z + v", data, weights=[1] * 120 + [weight]).params,
            want,
            1e3 / weight,
        )


@given(st.integers(0, 999), st.integers(1, 5))
def test_textbook_formulas(seed, count):
    random, free = np.random.default_rng(seed), bh.ols("y ~ x + z + a", TRIAL)
    # Orthonormal rows keep the explicit inverses below accurate enough to judge by.
    matrix, values = np.linalg.qr(random.normal(size=(5, count)))[0].T, random.normal(size=count)
    inverse = free.cov_params().to_numpy() / free.scale
    middle = np.linalg.inv(matrix @ inverse @ matrix.T)
    multipliers = middle @ (matrix @ free.params - values)
    fit = free.restrict(matrix, values)
    close(fit.multipliers, multipliers, 1e-7)
    close(fit.params, free.params - inverse @ matrix.T @ multipliers, 1e-7)
    close(
        fit.cov_params() / fit.scale,
        inverse - inverse @ matrix.T @ middle @ matrix @ inverse,
        1e-6,
        1e-9,
    )
    close(fit.restriction_test.statistic, (fit.ssr - free.ssr) / count / free.scale, 1e-7)
    stepwise = free
    for row, value in zip(matrix, values):
        stepwise = stepwise.restrict(row, value)
    close(stepwise.params, fit.params, 1e-8)


def test_one_multiplier_has_the_t_of_its_f_test():
    fit = bh.ols("y ~ x + z", TRIAL).restrict("x = z")
    line = str(fit.summary()).split("Lagrange multipliers:")[1].splitlines()[2]
    assert f"{fit.restriction_test.statistic**0.5:.3f}" in line


def test_restrictions_identify_classical_effects():
    plants = load("plant_growth")
    with quiet():
        free = bh.ols("weight ~ .", pd.get_dummies(plants, dtype=float, prefix="", prefix_sep=""))
    fit, means = free.restrict("ctrl + trt1 + trt2 = 0"), plants.groupby("group").weight.mean()
    close(fit.params, [means.mean(), *(means - means.mean())])
    close(fit.bse, np.sqrt(free.scale * np.array([1, 2, 2, 2]) / 30))
    assert (fit.aliased, fit.df_resid, fit.restriction_test.df_num) == ([], 27, 0)
    assert fit.multipliers.tolist() == [0]
    assert "only identify" in str(fit.summary())
    close(fit.restrict("trt1 = trt2").restriction_test.pvalue, free.f_test("trt1 = trt2").pvalue)
    with pytest.warns(bh.BetahatWarning, match="do not identify 'trt2'"):
        close(
            free.restrict("ctrl = trt1").params,
            [means["trt2"], *[means[:2].mean() - means["trt2"]] * 2, np.nan],
        )
    with pytest.raises(bh.ModelError, match="not estimable"):
        free.t_test("ctrl")


@pytest.mark.parametrize("unit", [1e-8, 1e150])
def test_units(unit):
    want = bh.ols("y ~ x + z + u", TRIAL).restrict("x + z = 1, x = 100 * u")
    fit = bh.ols("y ~ x + z + u", TRIAL.assign(x=TRIAL.x * unit)).restrict(
        f"{unit} * x + z = 1, {unit} * x = 100 * u"
    )
    close(fit.tvalues, want.tvalues)
    close(fit.restriction_test.statistic, want.restriction_test.statistic)


NAMES = bh.ols("y ~ x + C(a, Treatment('a2')) + I(x^2) + x:z", TRIAL)


@pytest.mark.parametrize(
    "given_as",
    [
        ("x = 2 * I(x ** 2) + 1, C(a, Treatment('a2'))[T.a1] = x:z",),
        (["(x-1)/2==I(x^2)", 'C(a,Treatment("a2")) [T.a1] - x : z'],),
        ([[0, 1, 0, 0, -2, 0], [0, 0, 1, 0, 0, -1]], [1, 0]),
        (([[0, 1, 0, 0, -2, 0], [0, 0, 1, 0, 0, -1]], [[1], [0]]),),
        (
            pd.DataFrame(
                {"x:z": [0, 1], "I(x ** 2)": [-2, 0], "x": [1, 0], NAMES.params.index[2]: [0, -1]}
            ),
            pd.Series({1: 0, 0: 1}),
        ),
    ],
)
def test_ways_to_write_restrictions(given_as):
    _, x, a1, _, square, product = NAMES.restrict(*given_as).params
    close([x - 2 * square, a1], [1, product])
    assert NAMES.restrict(*given_as).rank == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x = 1, 2 * x = 3",), "inconsistent"),
        (("0 = 1",), "inconsistent"),
        (("xx = 1",), "no coefficient 'xx'. Did you mean 'x'"),
        (("x * x:z = 1",), "not linear"),
        (("x / 0 = 1",), "not linear"),
        (("x > 1",), "Expected"),
        (("",), "Expected"),
        (("x = 1", [2]), "omit r"),
        (([[1, 2]],), "6 columns"),
        ((np.eye(6)[:2], [1, 2, 3]), "2 row"),
        (([[np.nan] * 6],), "NaN"),
        ((pd.DataFrame({"X": [1]}),), "Did you mean 'x'"),
    ],
)
def test_bad_restrictions(arguments, message):
    with pytest.raises(bh.BetahatError, match=message):
        NAMES.restrict(*arguments)


def test_redundant_restrictions_are_reduced():
    with pytest.warns(bh.BetahatWarning, match=r"redundant.*'x \+ x:z = 0.3'"):
        fit = NAMES.restrict("x = 0.1").restrict("x:z = 0.2, x + x:z = 0.3")
    assert fit.restriction_test.df_num == 2


def test_what_has_no_meaning_under_restrictions():
    fit = NAMES.restrict("x = 1")
    for call in (
        fit.anova,
        fit.ridge,
        lambda: fit.t_test("x"),
        lambda: fit.f_test("x = 1"),
        lambda: fit.f_test("x = 2"),
        lambda: NAMES.multipliers,
    ):
        with pytest.raises(bh.ModelError):
            call()


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_t_test_of_a_mean(alternative):
    row = bh.ols("y ~ 1", TRIAL).t_test("Intercept = 10.2", alternative).to_frame().iloc[0]
    want = stats.ttest_1samp(TRIAL.y, 10.2, alternative=alternative)
    close(
        row[["statistic", "p_value", "lower", "upper"]], [*want, *want.confidence_interval()], 1e-9
    )


@pytest.mark.parametrize("size", [1.7e12, 1e14])
def test_equations_that_mix_scales(size):
    near = bh.ols("y ~ u + z + v", TRIAL)
    far = bh.ols("y ~ u + z + v", TRIAL.assign(u=TRIAL.u + size))
    level = f"Intercept + {size} * u"
    close(
        far.restrict(f"{level} = 9, u = z").tvalues[1:],
        near.restrict("Intercept = 9, u = z").tvalues[1:],
    )
    close(far.t_test(level).to_frame(), near.t_test("Intercept").to_frame())
    close(far.f_test("Intercept = u = 0").statistic, near.f_test("Intercept = u = 0").statistic)
    scaled = bh.ols("y ~ u + z + v", TRIAL.assign(u=TRIAL.u * size))
    close(
        scaled.restrict(f"{size} * u + z = 1, u = {1 / size} * v").tvalues,
        near.restrict("u + z = 1, u = v").tvalues,
    )


def test_everything_fixed_under_a_robust_covariance():
    free = bh.ols("y ~ x", TRIAL).robust()
    fit = free.restrict("Intercept = 5, x = 0.5")
    close(fit.restriction_test.statistic, free.f_test("Intercept = 5, x = 0.5").statistic)
    assert str(fit.summary()).count("fixed") == 2
