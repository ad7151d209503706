"""Hypotheses, robust covariances and ridge, against R."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats
from support import close, fit_case, quiet, r_cases

import betahat as bh
from betahat.inputs.design import blocks

OPTIONS = {"cluster": {"groups": "firm"}, "HAC": {"maxlags": 3}}


@r_cases("fit", "hypotheses")
def test_f_test_equals_r(case, trial):
    fit = bh.ols("y ~ x + z + a", trial, weights="w")
    test = fit.f_test(case["text"])
    close([test.statistic, test.pvalue], [case["statistic"], case["pvalue"]])
    close(fit.restrict(case["text"]).ssr, case["ssr"])
    assert (test.df_num, test.df_denom) == (len(case["text"]), 115)


@pytest.mark.parametrize("step", [2, 2048])
@r_cases("fit", "robust")
def test_robust_equals_r(case, step):
    with patch.object(blocks, "block_rows", lambda width: step):
        fit = fit_case(case).fit(cov_type=case["kind"], cov_kwds=OPTIONS.get(case["kind"]))
    close(fit.cov_params(), case["cov"], 1e-9)
    close(fit.fvalue, case["fvalue"], 1e-8)
    close(fit.anova(2)["statistic"][:-1], case["type2"], 1e-8)
    df = 11 if case["kind"] == "cluster" else fit.df_resid
    close(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), df))
    assert case["kind"] in str(fit.summary())
    close(fit.fit("nonrobust").bse, fit_case(case).bse)


@pytest.mark.parametrize("kind", ["HC1", "HC3", "cluster", "HAC"])
def test_frequency_weights_repeat_rows(trial, kind):
    fits = (
        bh.ols("y ~ x + a", trial, freq_weights="n"),
        bh.ols("y ~ x + a", trial.loc[trial.index.repeat(trial.n)]),
    )
    close(*(fit.robust(kind, **OPTIONS.get(kind, {})).bse for fit in fits))


def test_robust_type_3_is_a_wald_test_under_sum_coding(trial):
    fit, summed = (
        bh.ols(f"y ~ {a} * {c}", trial).robust()
        for a, c in (("a", "c"), ("C(a, Sum)", "C(c, Sum)"))
    )
    close(fit.anova(3)["statistic"]["a"], summed.f_test(np.eye(6)[1:3]).statistic)
    with pytest.raises(bh.ModelError, match="type=2"):
        fit.anova()


def test_groups_follow_dropped_rows(trial):
    trial.loc[[2, 50], "x"], trial.loc[2, "firm"] = np.nan, None
    fit, complete = bh.ols("y ~ x", trial), trial.dropna()
    want = bh.ols("y ~ x", complete).robust("cluster", groups="firm").bse
    for groups in (
        "firm",
        trial.firm[::-1],
        trial.firm.tolist(),
        complete.firm[::-1],
        complete.firm.to_numpy(),
    ):
        close(fit.robust("cluster", groups=groups).bse, want)
    with pytest.raises(bh.DataError, match="missing in row 2"):
        bh.ols("y ~ z", trial).robust("cluster", groups="firm")


def test_leverage_one_is_reported_by_row(trial):
    fit = bh.ols(
        "y ~ x + I(u == u.max())",
        trial.set_index("plot").rename(index=str.upper).assign(u=range(120)),
    )
    with pytest.raises(bh.ModelError, match=f"row '{trial['plot'].iloc[-1].upper()}'"):
        fit.robust("HC3")
    with pytest.warns(bh.BetahatWarning, match="leverage is 1"):
        fit.robust("HC1")


def test_too_few_clusters_for_a_joint_test(trial):
    fit = bh.ols("y ~ x + z + u", trial).robust("cluster", groups="a")
    with pytest.warns(bh.BetahatWarning, match="singular"):
        assert np.isnan(fit.f_test("x = z = u = 0").statistic)
    assert "singular" in str(fit.summary())
    assert fit.f_test("x = z = 0").df_denom == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("HC9",), "not one of"),
        (("cluster",), "groups="),
        (("HC1", {"maxlags": 1}), "maxlags="),
        (("HAC", {"maxlags": -1}), "whole number"),
        (("HAC", {"kernel": 1}), "'kernel'"),
    ],
)
def test_bad_options(trial, arguments, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.ols("y ~ x", trial).fit(*arguments)


@r_cases("fit", "ridge")
def test_ridge_equals_r(case, trial):
    fit = fit_case(case)
    ridge = fit.ridge(case["penalties"])
    path = ridge.path().to_frame()
    close(path.iloc[:, 2:], case["params"], 1e-9)
    close(path["gcv"], case["gcv"])
    assert ridge.penalty == case["penalties"][np.argmin(case["gcv"])]
    close(ridge.predict(trial), fit.design_matrix() @ ridge.params)
    best = fit.ridge("gcv")
    assert best.gcv <= best.path()["gcv"].min() * (1 + 1e-12)
    assert "no standard errors" in str(best)


def test_ridge_identities(trial):
    fit = bh.ols("y ~ x + a", trial, freq_weights="n")
    close([*fit.ridge(0).params, fit.ridge(0).effective_df], [*fit.params, 3])
    close(
        fit.ridge(5).params,
        bh.ols("y ~ x + a", trial.loc[trial.index.repeat(trial.n)]).ridge(5).params,
    )
    with pytest.raises(bh.BetahatError, match="at least 0"):
        fit.ridge(-1)
    with quiet(), pytest.raises(bh.ModelError, match="aliased"):
        bh.ols("y ~ u + k + twin", trial).ridge(0)


def test_a_variance_that_is_only_rounding_is_nan(trial):
    with pytest.warns(bh.BetahatWarning, match="no variance to 'Intercept'"):
        fit = bh.ols("y ~ a", trial).robust("cluster", groups="a")
    assert np.isnan([*fit.bse, fit.fvalue, *fit.pairwise("a")["p_value"]]).all()
    assert "singular" in str(fit.pairwise("a"))


def test_groups_given_as_a_vector_do_not_pass_to_other_rows(trial):
    with pytest.raises(bh.ModelError, match="groups were vectors"):
        bh.ols("y ~ x", trial).robust("cluster", groups=trial.firm).update(". ~ .", trial[::-1])


def test_gcv_does_not_interpolate_noise_on_wide_data():
    values = np.random.default_rng(0).normal(size=(30, 41))
    with quiet():
        ridge = bh.ols("x0 ~ .", {f"x{i}": column for i, column in enumerate(values.T)}).ridge()
    assert ridge.effective_df < 15


@pytest.mark.parametrize("groups", [None, "firm", ["firm", "plot"]])
def test_only_covariances_beyond_the_floats_overflow(trial, groups):
    fits = [
        bh.ols("y ~ x", data)
        for data in (trial, trial.assign(y=trial.y * 1e160, x=trial.x * 1e160))
    ]
    want, fit = (own.robust("cluster", groups=groups) if groups else own for own in fits)
    with pytest.warns(bh.BetahatWarning, match="bse has their roots"):
        covariance = fit.cov_params()
    assert covariance.iloc[0, 0] == np.inf
    close(covariance["x"] / [1e160, 1], want.cov_params()["x"], atol=0)


@pytest.mark.parametrize("lags", [0, 1, 4])
@pytest.mark.parametrize("repeats", [1, 3, 10**9])
def test_hac_of_repeated_rows_equals_the_sum_over_lags(lags, repeats):
    rng = np.random.default_rng(lags)
    data = {"x": rng.normal(size=12), "y": rng.normal(size=12)}
    data["n"] = counts = 4 + repeats * rng.integers(0, 4, 12)
    fit = bh.ols("y ~ x", data, freq_weights="n")
    x = np.column_stack([np.ones(12), data["x"]])
    scores = x * (data["y"] - x @ fit.params.to_numpy())[:, None]
    # No run is shorter than a lag, so a pair of rows lies in one run or in two neighbours.
    across, meat = scores[:-1].T @ scores[1:], scores.T * counts @ scores
    for lag in range(1, lags + 1):
        pairs = scores.T * (counts - lag) @ scores + lag * across
        meat += (1 - lag / (lags + 1)) * (pairs + pairs.T)
    bread = np.linalg.inv(x.T * counts @ x)
    close(fit.robust("HAC", maxlags=lags).cov_params(), bread @ meat @ bread)
