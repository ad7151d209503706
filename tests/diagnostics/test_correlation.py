import numpy as np
import pytest
from support import close, fit_case, load, quiet, r_cases

import betahat as bh


@r_cases("diagnostics", "correlations")
def test_matches_r(case):
    fit = fit_case(case)
    table = fit.correlations()
    close(table["mean"], case["mean"])
    close(table["std"], case["std"])
    close(table.matrix, case["matrix"])
    close(table["correlation"], case["matrix"][-1])
    close(table["partial"], [*case["partial"], np.nan])
    close(table.multiple, case["multiple"])
    close(fit.standardized_params, case["standardized"])
    assert "Intercept" not in fit.standardized_params


def test_published_anareg():
    fit = bh.ols("y ~ x", load("anareg"))
    table = fit.correlations()
    assert table["mean"].round(4).tolist() == [1.3367, 2.8389]
    assert (table["std"] * np.sqrt(fit.nobs - 1)).round(4).tolist() == [1.0857, 1.1303]
    assert round(table["correlation"]["x"], 4) == round(table.multiple, 4) == 0.9937
    assert (round(fit.uncentered_rsquared, 4), round(fit.rsquared, 4)) == (0.9998, 0.9874)
    assert round(fit.check()["statistic"]["independence"], 4) == 1.0926


def test_published_two_responses():
    data = load("two_responses")
    assert round(bh.partial_corr("y + z ~ x1 + x2", data)["estimate"]["y", "z"], 4) == 0.8510
    fits = bh.ols_many("y + z ~ x1 + x2", data).values()
    assert [round(fit.correlations().multiple ** 2, 3) for fit in fits] == [0.975, 0.984]


def test_uncentered_statistics(trial):
    fit = bh.ols("y ~ x + offset(z)", trial, weights="w")
    total = (trial.w * (trial.y - trial.z) ** 2).sum()
    for model in fit, fit.restrict("x = 1"):
        close(model.uncentered_tss, total)
        close(model.uncentered_rsquared, 1 - model.ssr / total)
    origin = bh.ols("y ~ 0 + x", trial)
    close(origin.uncentered_rsquared, origin.rsquared)


def test_standardized_params_are_those_of_standardized_data(trial):
    scaled = trial[["y", "x", "u"]].transform(lambda column: column / column.std())
    close(bh.ols("y ~ x + u", trial).standardized_params, bh.ols("y ~ x + u", scaled).params[1:])


def test_constants_have_no_correlation(trial):
    with quiet():
        flat, zero = (bh.ols("y ~ x", trial.assign(y=value)) for value in (0.1, 0.0))
        table = bh.ols("y ~ x + one", trial.assign(one=0.1)).correlations()
    assert table.matrix["one"].isna().all()
    assert table["std"]["one"] == 0
    assert "without correlations: one" in str(table)
    assert np.isnan([flat.correlations().multiple, *flat.correlations()["partial"]]).all()
    with pytest.warns(bh.BetahatWarning, match="response is constant"):
        assert flat.standardized_params.isna().all()
    with pytest.warns(bh.BetahatWarning, match="zero throughout"):
        assert np.isnan(zero.uncentered_rsquared)


@pytest.mark.parametrize("formula", ["y ~ u + x", "y ~ 0 + u + x"])
def test_partial_correlations_of_a_perfect_fit(trial, formula):
    with quiet():
        table = bh.ols(formula, trial.assign(y=-3 * trial.u)).correlations()
    close(table["partial"], [-1, np.nan, np.nan])
    assert "other columns fit exactly" in str(table)


def test_correlated_errors_have_no_spreads(trial):
    fit = bh.gls("y ~ x", trial, np.eye(120) + 0.3)
    for call in fit.correlations, lambda: fit.standardized_params:
        with pytest.raises(bh.ModelError, match="rows are correlated"):
            call()


@r_cases("diagnostics", "partial")
def test_partial_corr_matches_r(case):
    formula, data = f"y + v + z ~ {case['formula']}", load(case["data"])
    frame = bh.partial_corr(formula, data, weights=case["weights"]).to_frame()
    assert list(frame) == ["estimate", "statistic", "df", "p_value"]
    assert list(frame.index) == [("y", "v"), ("y", "z"), ("v", "z")]
    close(frame, case["table"], atol=0)


def test_partial_corr_takes_chunks_counts_and_any_units(trial):
    formula = "y + u ~ x + a"
    want = bh.partial_corr(formula, trial.loc[trial.index.repeat(trial.n)]).to_frame()
    odd = trial.assign(y=trial.y * 1e150, u=trial.u + 1e14, x=trial.x * 1e-8)
    for data in odd, lambda: iter([trial[:50], trial[50:]]):
        close(bh.partial_corr(formula, data, freq_weights="n").to_frame(), want, atol=0)


def test_partial_corr_at_its_edges(trial):
    with pytest.warns(bh.BetahatWarning, match="fits 'twin' exactly"):
        table = bh.partial_corr("y + v + twin ~ u + k", trial)
    assert table["estimate"].isna().tolist() == [False, True, True]
    close(bh.partial_corr("twin + k ~ u", trial)["estimate"], [-1])
    assert bh.partial_corr("twin + k ~ u", trial)["p_value"].iloc[0] == 0
    with pytest.warns(bh.BetahatWarning, match="No degrees of freedom"):
        assert bh.partial_corr("y + v ~ x", trial[:3])["p_value"].isna().all()
    with pytest.raises(bh.ModelError, match="nothing to correlate"):
        bh.partial_corr("y + v ~ x", trial[:2])
    with pytest.raises(bh.FormulaError, match="two variables on the left"):
        bh.partial_corr("y ~ x", trial)
    table = bh.partial_corr("y + v ~ 0", trial)
    close(table["estimate"], trial.y @ trial.v / np.sqrt((trial.y @ trial.y) * (trial.v @ trial.v)))
    assert "nothing is centred" in str(table)
