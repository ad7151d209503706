"""What follows a generalised linear model, and absorbed factors."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats
from support import close, load, quiet, r_cases

import betahat as bh
from betahat.models.glm.plots import quantile_residuals

DATA = load("outcomes")
LOGIT = bh.glm("yes ~ x + I(x^2) + a * b", DATA, "binomial")
LIMITS = ["estimate", "std_error", "lower", "upper"]


@r_cases("glm", "follow_ups")
def test_means_ratios_and_inflation_match_r(case):
    for name, ask in (("means", LOGIT.marginal_means), ("ratios", LOGIT.pairwise)):
        with quiet():
            table = ask("b", scale="response").to_frame()
        close(table[LIMITS].to_numpy().ravel("F"), case[name], 1e-6)
    close(LOGIT.vif()["vif"], case["vif"], 1e-7)


def test_the_summary_gives_ratios_only_where_they_exist():
    table = LOGIT.summary(scale="response")
    close(table.to_frame()[["lower", "upper"]], np.exp(LOGIT.conf_int()))
    close(table["p_value"], LOGIT.pvalues)
    assert "Odds ratio" in str(table)
    with pytest.raises(bh.ModelError, match="marginal_effects"):
        bh.glm("yes ~ x", DATA, "binomial", link="probit").summary(scale="response")


def test_limits_beyond_the_pole_of_a_link_are_infinite():
    fit = bh.glm("size ~ x", DATA, "gamma")
    pole = -fit.params["Intercept"] / fit.params["x"]
    row = fit.predict_interval({"x": [0.95 * pole]}).iloc[0]
    assert 0 < row.lower < row.estimate < row.upper == np.inf


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "quasipoisson"])
def test_a_restriction_is_an_offset_and_a_term(family):
    fit = bh.glm("wild ~ x + log(z) + b", DATA, family).restrict("log(z) = 1, b[T.l] = b[T.m]")
    want = bh.glm("wild ~ x + I(b != 'k') + offset(log(z))", DATA, family)
    close([fit.params.iloc[[0, 1, 3]], fit.bse.iloc[[0, 1, 3]]], [want.params, want.bse], 1e-7)
    close([fit.deviance, fit.llf, fit.df_resid], [want.deviance, want.llf, want.df_resid], 1e-8)
    close(fit.predict(DATA.assign(z=2 * DATA.z)), 2 * want.fittedvalues, 1e-7)
    with pytest.raises(bh.ModelError, match="inequalities"):
        fit.restrict("x >= 0")


@pytest.mark.parametrize(("response", "family"), [("yes", "binomial"), ("size", "gamma")])
def test_profile_limits_are_where_the_deviance_test_rejects(response, family):
    fit = bh.glm(f"{response} ~ x + a", DATA, family)
    for limit in fit.conf_int(0.1, method="profile").loc["x"]:
        held = fit.restrict([[0, 1, 0]], [limit])
        close(bh.compare(fit, held)["p_value"].iloc[-1], 0.1, 1e-6)


@pytest.mark.parametrize("data", [DATA, [DATA[:40], DATA[40:]]], ids=["table", "chunks"])
def test_nested_fits_are_compared_by_their_deviances(data):
    small, large = (bh.glm(f"wild ~ {right}", data, "quasipoisson") for right in ("x", "x + b"))
    close(bh.compare(large, small).to_frame().iloc[-1, 2:], large.anova().to_frame().loc["b"], 1e-8)
    for other, message in (
        (bh.glm("wild ~ z + b", data, "quasipoisson"), "not nested"),
        (bh.glm("count ~ x + b", data, "quasipoisson"), "differ in their rows"),
        (bh.glm("wild ~ x + b", data, "poisson"), "family or link"),
        (bh.ols("wild ~ x + b", data), "only with others from bh.glm"),
    ):
        with pytest.raises(bh.ModelError, match=message):
            bh.compare(small, other)


def test_negative_binomials_are_compared_by_their_likelihoods():
    small, large = (bh.glm(f"wild ~ {right}", DATA, "negative_binomial") for right in ("1", "x"))
    close(bh.compare(small, large)["statistic"].iloc[-1], 2 * (large.llf - small.llf))


def test_marginal_effects_are_average_changes_with_delta_method_errors():
    fit = bh.glm("count ~ x * a + log(z)", DATA, "poisson")
    x, z, q = DATA.x.to_numpy(), DATA.z.to_numpy(), (DATA.a == "q").to_numpy()

    def effects(b):
        def mean(q):
            return np.exp(b[0] + b[1] * x + b[2] * q + b[3] * np.log(z) + b[4] * x * q)

        return np.mean([mean(q) * (b[1] + b[4] * q), mean(1) - mean(0), mean(q) * b[3] / z], axis=1)

    params = fit.params.to_numpy()
    gradients = np.array([effects(params + 1e-20j * unit).imag * 1e20 for unit in np.eye(5)]).T
    for source in (fit, fit.update(data=[DATA[:1], DATA[1:]]), fit.robust("HC0")):
        table = source.marginal_effects().to_frame()
        assert list(table.index) == ["x", "a: q - p", "z"]
        close(table.estimate, effects(params), 1e-6)
        close(
            table.std_error**2,
            np.diag(gradients @ source.cov_params().to_numpy() @ gradients.T),
            1e-6,
        )
    turned = fit.update("count ~ x * C(a, Treatment('q')) + log(z)").marginal_effects("a")
    close(turned["estimate"], -effects(params)[1], 1e-6)
    with pytest.raises(bh.ModelError, match="cannot change alone"):
        fit.update(". ~ . + I(x > 0)").marginal_effects("x")


@pytest.mark.parametrize(
    ("family", "bar", "chunks"),
    [
        ("poisson", "site", True),
        ("poisson", "site + b + a", False),
        ("quasipoisson", "site + b + a", True),
        ("negative_binomial", "site + b", False),
    ],
)
def test_absorbing_equals_indicators_without_the_empty_groups(family, bar, chunks):
    data = DATA.assign(wild=DATA.wild * (DATA.site > 2))
    source = [data[:8], data[8:50], data[50:]] if chunks else data
    with pytest.warns(bh.BetahatWarning, match="2 levels of site, with 12 observations"):
        fit = bh.glm(f"wild ~ x + offset(log(z)) | {bar}", source, family, weights="w")
    right = bar.replace("site", "C(site)")
    want = bh.glm(f"wild ~ {right} + x + offset(log(z))", data[12:], family, weights="w")
    for name in ("deviance", "null_deviance", "llf", "df_resid", "nobs", "scale"):
        close(getattr(fit, name), getattr(want, name), 1e-7)
    close(fit.summary().to_frame().loc["x"], want.summary().to_frame().loc["x"], 1e-6)
    close(fit.predict(data[12:]), want.fittedvalues, 1e-7)
    close(fit.anova().to_frame().loc["x"], want.anova().to_frame().loc["x"], 1e-6)
    close(*(f.robust("cluster", groups="site").bse["x"] for f in (fit, want)), 1e-7)
    assert "all their counts are zero" in str(fit)


def test_overdispersion_is_flagged_with_the_family_to_use():
    wild, tame = (
        bh.glm(f"{y} ~ x + a + offset(log(z))", DATA, "poisson") for y in ("wild", "count")
    )
    for shown in (wild, wild.anova(), wild.check()):
        assert "'quasipoisson' or 'negative_binomial'" in " ".join(str(shown).split())
    assert "verdispersion" not in str(tame) + str(LOGIT)
    assert not tame.check()["concern"].any()
    assert not bh.glm(wild.formula, DATA, "negative_binomial").check()["concern"].any()


def test_check_finds_zeros_curves_and_outliers():
    def concerns(formula):
        found = bh.glm(formula, DATA, "poisson").check(alpha=0.01)["concern"]
        return set(found.index[found])

    assert "zeros" in concerns("I(count * yes) ~ z")
    assert "linearity" in concerns("I(count + np.round(3 * (x + 0.5)**2)) ~ x")
    assert "outliers" in concerns("I(count + 25 * (x == x.iloc[3])) ~ x + z")


def test_the_dispersion_test_keeps_its_level_where_counts_are_small():
    random = np.random.default_rng(0)
    x = random.normal(size=300)
    fits = (
        bh.glm("y ~ x", {"x": x, "y": random.poisson(np.exp(x - 1.5))}, "poisson")
        for _ in range(60)
    )
    assert sum(fit.check()["concern"]["dispersion"] for fit in fits) <= 7


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("yes ~ x + a", "binomial"),
        ("cbind(hits, misses) ~ x + a", "binomial"),
        ("count ~ x + a + offset(log(z))", "poisson"),
        ("wild ~ x + a + offset(log(z))", "negative_binomial"),
        ("size ~ x + a", "gamma"),
    ],
)
def test_quantile_residuals_of_the_right_model_are_normal(formula, family):
    model = bh.glm(formula, DATA, family)._model
    assert stats.kstest(quantile_residuals(model, model.rows("")), "norm").pvalue > 0.1


def test_plots_suit_the_family():
    binned, normal = LOGIT.plot().axes
    assert (binned.get_ylabel(), normal.get_ylabel()) == ("Mean residual", "Quantile residuals")
    fit = bh.glm("yes ~ x", DATA, "binomial")
    (ax,) = fit.plot("fit").axes
    grid, curve = ax.lines[-1].get_data()
    close(curve, fit.predict({"x": grid}))
    assert ax.get_ylabel() == "P(yes = 1)"
    assert LOGIT.plot("marginal_means", "a", by="b").axes[0].get_ylabel() == "P(yes = 1)"
    with quiet():
        absorbed = bh.glm("wild ~ x | site", DATA, "quasipoisson")
    assert absorbed.plot("residuals").axes[0].get_ylabel() == "Deviance residuals"
    plt.close("all")


def test_an_influence_table_pickles():
    table = LOGIT.influence()
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def test_theta_is_at_the_higher_of_two_peaks():
    data = {
        "x": [-0.6, 0.3, -1.1, 1.5, 0.6, 1, -0.3, 2.4, -0.4, -0.6, 0.8, -1.6, -0.9, 0.7, -0.9],
        "z": [1.2, 0.2, 1.1, 0, 2.3, 0.4, 6.3, 1.3, 2.4, 0.5, 0.5, 1.1, 0.1, 0.8, 1.4],
        "y": np.array([1, 1, 2, 21, 12, 14, 0, 54, 1, 4, 3, 1, 2, 4, 0]),
    }
    poisson, fit = (bh.glm("y ~ x + z", data, name) for name in ("poisson", "negative_binomial"))
    assert np.sum((data["y"] - poisson.fittedvalues) ** 2) < data["y"].sum()  # so a peak is there

    def loss(point):
        theta, means = np.exp(point[3]), np.exp(point[0] + point[1:3] @ [data["x"], data["z"]])
        return -stats.nbinom.logpmf(data["y"], theta, theta / (theta + means)).sum()

    best = optimize.minimize(loss, [*poisson.params, 1.0])
    close([*fit.params, np.log(fit.theta), fit.llf], [*best.x, -best.fun], 1e-3)
    assert fit.llf > poisson.llf


def test_the_poisson_is_tested_as_the_edge_of_the_negative_binomial():
    poisson = bh.glm("wild ~ x", DATA, "poisson")
    for right, df in (("x", 1), ("x + b", 3)):
        large = bh.glm(f"wild ~ {right}", DATA, "negative_binomial")
        row, statistic = bh.compare(large, poisson).to_frame().loc[2], 2 * (large.llf - poisson.llf)
        tails = stats.chi2.sf(statistic, df) + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0)
        close(
            [row.df, row.statistic, np.log(row.p_value)], [df, statistic, np.log(tails / 2)], 1e-8
        )
    with pytest.raises(bh.ModelError, match="not nested"):
        bh.compare(poisson, bh.glm("wild ~ 1", DATA, "negative_binomial"))


def test_predictions_beyond_the_range_of_the_family_are_flagged():
    data = {"x": [0, 0, 1, 1], "y": [3, 5, 8, 10]}
    with pytest.warns(bh.BetahatWarning, match="outside the range of the poisson family in 1 row"):
        means = bh.glm("y ~ x", data, "poisson", link="identity").predict({"x": [-1, 2]})
    close(means, [-1, 14], 1e-8)
    row = bh.glm("y ~ x", data, "poisson", link="sqrt").predict_interval({"x": [-1]}).iloc[0]
    close([row.lower, row.estimate], [0, 1], 1e-8)
