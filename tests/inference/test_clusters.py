"""Clusters in one way or several, and how they may be given."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, fit_case, load, quiet, r_cases

import betahat as bh


@pytest.fixture
def panel():
    return load("panel")


@r_cases("absorb", "clustered")
def test_several_ways_equal_r(case, panel, tmp_path):
    with quiet():
        fit = fit_case(case).robust("cluster", groups=case["groups"])
    variances = np.diag(case["cov"])
    fit.save(tmp_path / "fit.json")
    for own in (fit, bh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        close(own.cov_params(), case["cov"], 1e-8)
        close(own.bse, np.sqrt(np.where(variances > 0, variances, np.nan)), 1e-8)
    df = panel[case["groups"]].nunique().min() - 1
    close(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), df))


def test_joint_tests_use_the_two_way_covariance(panel):
    fit = bh.ols("y ~ x + z", panel).robust("cluster", groups=["worker", "firm"])
    slopes, covariance = fit.params[1:], fit.cov_params().iloc[1:, 1:]
    close(fit.fvalue, slopes @ np.linalg.solve(covariance, slopes) / 2)
    assert "by worker and firm (40 and 10 clusters, so 9 df)" in " ".join(str(fit).split())
    smaller = bh.ols("y ~ x", panel).robust("cluster", groups=["worker", "firm"])
    close(fit.update(". ~ . - z", panel).bse, smaller.bse)


def test_a_negative_variance_is_nan_with_the_reason(panel):
    with pytest.warns(bh.BetahatWarning, match="no positive variance"):
        fit = bh.ols("y ~ x + C(year)", panel).robust("cluster", groups=["year", "a"])
    with pytest.warns(bh.BetahatWarning, match="singular"):
        assert np.isnan(fit.anova(2)["statistic"]["C(year)"])


def test_ways_may_be_names_vectors_or_a_table(panel):
    panel.loc[3, "x"] = np.nan
    fit, ways = bh.ols("y ~ x", panel), ["worker", "year"]
    want = fit.robust("cluster", groups=ways).bse
    for groups in (
        tuple(ways),
        panel[ways][::-1],
        panel[ways].to_numpy(),
        panel.dropna()[ways],
        [panel.worker, "year"],
        [panel.worker.tolist(), panel.year.to_numpy()],
    ):
        close(fit.robust("cluster", groups=groups).bse, want)


def test_one_column_or_a_multiindex_is_one_way(panel):
    indexed = panel.set_index(["firm", "b"])
    fit = bh.ols("y ~ x", indexed)
    want = fit.robust("cluster", groups=(panel.firm + panel.b).tolist()).bse
    for groups in (indexed.index, list(indexed.index)):
        close(fit.robust("cluster", groups=groups).bse, want)
    want = fit.robust("cluster", groups="worker").bse
    for groups in (indexed[["worker"]], ["worker"], panel[["worker"]].to_numpy()):
        close(fit.robust("cluster", groups=groups).bse, want)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["worker", "frim"], "Did you mean 'firm'"),
        (["worker", "one"], r"groups \(one\) has a single cluster"),
        (["worker", "gap"], "missing in row 4"),
        ([], "0 ways"),
        ([1, 2], "has 2 values"),
        (np.ones((182, 5)), "5 ways"),
    ],
)
def test_faulty_ways_are_refused(panel, groups, message):
    fit = bh.ols("y ~ x", panel.assign(one=1, gap=panel.firm.mask(panel.index == 4)))
    with pytest.raises(bh.BetahatError, match=message):
        fit.robust("cluster", groups=groups)


def test_a_missing_part_of_a_multiindex_is_missing(panel):
    groups = pd.MultiIndex.from_arrays([panel.firm.mask(panel.index == 4), panel.b])
    with pytest.raises(bh.DataError, match="missing in row 4"):
        bh.ols("y ~ x", panel).robust("cluster", groups=groups)


@pytest.mark.parametrize(
    ("factors", "groups", "nested_rank"),
    [
        ("worker", "firm", 1),
        ("worker", "region", 40),
        ("worker + year", "worker", 40),
        ("worker + firm", "firm", 10),
        ("worker + year", ["region", "year"], 45),
    ],
)
def test_nested_factors_count_as_one_column(panel, factors, groups, nested_rank):
    with quiet():
        full = bh.ols(f"y ~ x + {factors.replace('year', 'C(year)')}", panel)
        variance = full.robust("cluster", groups=groups).bse["x"] ** 2
    fit = bh.ols(f"y ~ x | {factors}", panel).robust("cluster", groups=groups)
    close(fit.bse**2, variance * full.df_resid / (full.df_resid + nested_rank - 1))


@pytest.mark.parametrize("chunks", [False, True])
def test_clusters_by_a_combination(chunks):
    data = load("panel")
    data["cell"] = data.region + data.year.astype(str)
    fit = bh.ols("y ~ x + z | firm", [data[:70], data[70:]] if chunks else data)
    for groups, same in (
        ("region:year", "cell"),
        (["`year` : region", "worker"], ["cell", "worker"]),
    ):
        close(fit.robust("cluster", groups=groups).bse, fit.robust("cluster", groups=same).bse)


@pytest.mark.parametrize("groups", ["region + year", "region^year", "region#year", "region, year"])
def test_other_spellings_of_several_columns_are_told_both_meanings(groups):
    with pytest.raises(bh.DataError, match=r"'region:year'.*\['region', 'year'\]"):
        bh.ols("y ~ x", load("panel")).robust("cluster", groups=groups)


def test_a_column_with_a_colon_in_its_name_is_that_column():
    data = load("panel")
    fit = bh.ols("y ~ x", data.assign(**{"region:year": data.firm}))
    close(fit.robust("cluster", groups="region:year").bse, fit.robust("cluster", groups="firm").bse)


def test_the_label_names_the_clusters():
    data = load("panel")
    fit = bh.ols("y ~ x", data)
    assert "clustered by region:year" in str(fit.robust("cluster", groups="region:year"))
    assert "by worker and firm" in str(fit.robust("cluster", groups=data[["worker", "firm"]]))


def test_a_computed_vector_is_not_named_after_its_column(panel):
    fit = bh.ols("y ~ x", panel.assign(x=panel.x.where(panel.index != 3)))
    assert "clustered by year" in str(fit.robust("cluster", groups=panel.year))
    assert "by year" not in str(fit.robust("cluster", groups=panel.year // 2))
