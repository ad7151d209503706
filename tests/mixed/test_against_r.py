"""lmerTest's, pbkrtest's and nlme's answers, on layouts with lost rows."""

import numpy as np
import pytest
from support import close, load, r_cases

import betahat as bh


def rows_of(name):
    data = load(name)
    lost = {"oats": [4, 5, 29], "dental_growth": range(2, 108, 7)}.get(name, [])
    return data[data.most] if name == "field" else data.drop(lost)


@r_cases("mixed", "random")
def test_random_effects_equal_lmertest(case):
    fit = bh.mixed(
        case["formula"], rows_of(case["data"]), reml=case["reml"], weights=case["weights"]
    )
    close([fit.llf, fit.aic, fit.bic], [case["llf"], case["aic"], case["bic"]], 1e-9)
    assert fit.singular == case["singular"]
    close([fit.params, fit.bse], [case["params"], case["bse"]], 1e-5)
    close(fit.summary()["df"], case["df"], 1e-4)
    components, effects = fit.variance_components(), fit.random_effects()
    close(np.sort(components["std"]), case["sds"], 1e-4, 1e-6)
    close(np.sort(components.correlations), case["correlations"], 1e-4)
    close(fit.fittedvalues[:8], case["fitted"], 1e-6)
    close(np.sort(effects["estimate"])[:8], case["effects"], 1e-4, 1e-6)
    close(np.sort(effects["std_error"])[-8:], case["effect_errors"], 1e-4, 1e-6)


@r_cases("mixed", "tests")
def test_tests_and_means_equal_lmertest_and_emmeans(case):
    fit = bh.mixed(case["formula"], rows_of(case["data"]), df=case["df"])
    close(fit.anova()["statistic"], case["statistic"], 1e-5)
    close(fit.anova()["df_denom"], case["df_denom"], 1e-5)
    if case["df"] == "satterthwaite":  # lme4's sequential tests have the unadjusted covariance
        close(fit.anova(1)["statistic"], case["sequential"], 1e-5)
    means = fit.marginal_means(case["factor"]).to_frame()
    close(means[["estimate", "std_error", "df"]], case["means"], 1e-4)
    pairs = fit.pairwise(case["factor"]).to_frame()
    close(pairs[["estimate", "std_error"]], np.array(case["pairs"])[:, :2], 1e-5)


@r_cases("mixed", "profiled")
def test_profile_limits_equal_lme4(case):
    fit = bh.mixed(case["formula"], rows_of(case["data"]), reml=False)
    table = fit.variance_components(intervals=True)
    close(np.sort([table["lower"], table["upper"]]), [case["lower"], case["upper"]], 1e-3)


@r_cases("mixed", "structured")
def test_residual_structures_equal_nlme(case):
    fit = bh.mixed(case["formula"], rows_of("dental_growth"), residual=case["residual"])
    close([fit.llf, fit.aic], [case["llf"], case["aic"]], 1e-8)
    close([fit.params, fit.bse], [case["params"], case["bse"]], 2e-4)


def test_the_summary_prints_as_lmertest_does():
    """lmerTest gives these numbers for the same data."""
    text = str(bh.mixed("distance ~ age + (age | child)", load("dental_growth")))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[0] == "Linear mixed model fit by REML. t tests use Satterthwaite's method."
    assert "REML criterion at convergence: 442.6" in lines
    assert "age 0.05127 0.2264 -0.61" in lines
    assert "Number of obs: 108, groups: child, 27" in lines
    assert "age 0.66019 0.07125 26 9.265 1.01e-09 ***" in lines


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
def test_an_unstructured_fit_of_complete_data_is_the_paired_t_test(df):
    data = load("dental_growth")
    fit = bh.mixed("distance ~ C(age)", data, residual="us(age | child)", df=df)
    wide = data.pivot(index="child", columns="age", values="distance")
    paired = bh.ols("gain ~ 1", {"gain": wide[14] - wide[8]})
    close(fit.summary().to_frame().iloc[-1].drop("df"), paired.summary().to_frame().iloc[0], 1e-4)
    close(fit.summary()["df"], [26] * 4, 1e-5)
    if df == "kenward-roger":  # and its joint test is Hotelling's
        gains = wide.diff(axis=1).iloc[:, 1:]
        t_squared = 27 * gains.mean() @ np.linalg.solve(gains.cov(), gains.mean())
        close(fit.anova().to_frame().iloc[0, :3], [3, 24, t_squared * 24 / (26 * 3)], 1e-5)
