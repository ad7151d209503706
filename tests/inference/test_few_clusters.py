"""CR2, against clubSandwich and identities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, fit_case, load, quiet, r_cases

import betahat as bh

PANEL = load("panel")


def answers(fit):
    return [*fit.t_test("x, z").to_frame().to_numpy().ravel(), fit.f_test("x, z").pvalue]


@r_cases("few_clusters", "cr2")
def test_against_r(case):
    with quiet():
        fit = fit_case(case).robust("CR2", groups=case["groups"])
    table, joint = fit.summary().to_frame().loc[["x", "z"]], fit.f_test("x, z")
    for name in ("std_error", "df", "p_value"):
        close(table[name], case[name], 1e-8)
    close([joint.statistic, joint.df_denom, joint.pvalue], case["joint"], 1e-8)


@r_cases("few_clusters", "glm")
def test_a_glm_against_r(case):
    options = {name: case[name] for name in ("family", "link", "weights")}
    with quiet():
        fit = bh.glm(case["formula"], PANEL, **options).robust("CR2", groups="region")
    table, joint = fit.t_test("x, z"), fit.f_test("x, z")
    for name in ("std_error", "df"):
        close(table[name], case[name], 1e-6)
    close([joint.statistic, joint.df_denom], case["joint"], 1e-6)


def test_a_glm_counts_its_rows_and_needs_them_in_memory(tmp_path):
    def fitted(data, **options):
        return bh.glm("n ~ x + z | year", data, "poisson", **options).robust("CR2", groups="firm")

    fitted(PANEL, freq_weights="n").save(tmp_path / "fit.json")
    repeated = fitted(PANEL.loc[PANEL.index.repeat(PANEL.n)])
    close(answers(bh.load(tmp_path / "fit.json")), answers(repeated), 1e-6)
    with pytest.raises(bh.ModelError, match="CR2 for a GLM"):
        fitted([PANEL[::2], PANEL[1::2]])


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z | worker + year"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_chunks_counts_files_and_pickles_change_nothing(formula, weights, tmp_path):
    def fitted(data, **options):
        return bh.ols(formula, data, weights=weights, **options).robust("CR2", groups="worker")

    fit = fitted(PANEL, freq_weights="n")
    fit.save(tmp_path / "fit.json")
    for other in (
        fitted(PANEL.loc[PANEL.index.repeat(PANEL.n)]),
        fitted([PANEL[::2], PANEL[1::2]], freq_weights="n"),
        bh.load(tmp_path / "fit.json"),
        pickle.loads(pickle.dumps(fit)).update(". ~ ."),
    ):
        close(answers(other), answers(fit), 1e-8)


@settings(max_examples=15)
@given(st.integers(2, 9), st.integers(2, 9), st.integers(0, 99))
def test_clusters_of_one_row_give_hc2_and_bell_and_mccaffreys_df(first, second, seed):
    data = pd.DataFrame({"g": ["a"] * first + ["b"] * second})
    fit = bh.ols("y ~ g", data.assign(y=np.random.default_rng(seed).normal(size=len(data))))
    robust, sizes = fit.robust("CR2", groups=data.index), np.array([first, second])
    close(robust.bse, fit.robust("HC2").bse)
    close(robust.t_test("g")["df"], (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum())


def test_a_restricted_fit_is_the_smaller_model():
    fit = bh.ols("y ~ x + z + w", PANEL).robust("CR2", groups="firm")
    restricted = fit.restrict("w = 0")
    close(answers(restricted), answers(fit.update(". ~ . - w")))
    close(restricted.restriction_test.pvalue, fit.pvalues["w"])
    assert "fixed" in str(restricted)


def test_a_joint_test_beyond_the_clusters_is_nan():
    fit = bh.ols("y ~ x + z + a + b + C(year)", PANEL).robust("CR2", groups="region")
    with pytest.warns(bh.BetahatWarning, match="too few clusters"):
        assert np.isnan(fit.f_test("x, z, a, b, year").pvalue)


def test_few_clusters_point_to_it():
    fit = bh.ols("y ~ x", PANEL)
    assert "CR2" in str(fit.robust("cluster", groups="region"))
    assert "CR2" not in str(fit.robust("cluster", groups=np.arange(len(PANEL)) // 2))


def test_what_it_refuses():
    fit = bh.ols("y ~ x", PANEL)
    with pytest.raises(bh.ModelError, match="one way only"):
        fit.robust("CR2", groups=["firm", "year"])
    with pytest.raises(bh.BetahatError, match="groups= is needed"):
        fit.robust("CR2")
    rows = np.arange(8000)
    wide = pd.DataFrame({"x": np.sin(rows), "y": np.cos(rows), "f": rows // 2, "g": rows % 7})
    with pytest.raises(bh.LimitError, match="CR2 would need"):
        bh.ols("y ~ x | f", wide).robust("CR2", groups="g")
