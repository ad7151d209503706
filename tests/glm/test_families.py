"""Each family against R, and the ways to write a response."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SOLVERS, close, load, quiet, r_cases

import betahat as bh

DATA = load("outcomes")
CHUNKS = [DATA[:7], DATA[7:50], DATA[50:]]


def fit_of(case, data=DATA, **options):
    options |= {"link": case.get("link"), "weights": case.get("weights")}
    return bh.glm(case["formula"], data, case.get("family", "negative_binomial"), **options)


def same(got, want, rtol=1e-8):
    for name in ("params", "bse", "deviance", "null_deviance", "llf", "df_resid"):
        close(getattr(got, name), getattr(want, name), rtol)


@r_cases("glm", "glm")
@pytest.mark.parametrize("data", [DATA, CHUNKS], ids=["table", "chunks"])
def test_fits_match_r(case, data):
    fit = fit_of(case, data)
    for name in ("params", "bse", "pvalues", "deviance", "null_deviance", "scale", "aic", "bic"):
        close(getattr(fit, name), case[name], 1e-7)
    close(fit.robust("HC3").bse, case["hc3"], 1e-7)
    close(fit.robust("cluster", groups="site").bse, case["cluster"], 1e-7)


@r_cases("glm", "glm")
def test_deviance_tables_and_influence_match_r(case):
    fit = fit_of(case)
    for kind in (1, 2, 3):
        close(fit.anova(kind)["deviance"], case[f"type{kind}"], 1e-7, 1e-9)
    close(fit.resid[:8], case["resid"], 1e-7)
    close(fit.influence().to_frame()[:3].to_numpy().ravel("F"), case["influence"], 1e-6)
    sign = -1 if case["link"] in ("inverse", "1/mu^2") else 1  # R's is reversed if the link falls
    close(sign * fit.influence().dfbetas.iloc[0], case["dfbetas"], 1e-6, 1e-10)


def test_dfbetas_have_the_sign_of_deleting_the_row_under_a_falling_link():
    fit = bh.glm("size ~ x", DATA, "gamma")
    dfbetas = fit.influence().dfbetas["x"]
    row = dfbetas.abs().idxmax()
    change = (fit.params - fit.update(data=DATA.drop(row)).params) / fit.bse
    close(dfbetas[row], change["x"], 0.3)


@r_cases("glm", "negative_binomial")
@pytest.mark.parametrize("data", [DATA, CHUNKS], ids=["table", "chunks"])
def test_the_negative_binomial_matches_r(case, data):
    fit = fit_of(case, data)
    for name in ("params", "bse", "theta", "aic", "deviance", "null_deviance"):
        close(getattr(fit, name), case[name], 1e-6)
    close(fit._model.theta_error, case["theta_error"], 1e-4)


def test_an_infinite_theta_is_said_and_gives_the_poisson_fit(tmp_path):
    with pytest.warns(bh.BetahatWarning, match="Theta is infinite"):
        fit = bh.glm("hits ~ x + offset(log(trials))", DATA, "negative_binomial")
    poisson = bh.glm(fit.formula, DATA, "poisson")
    fit.save(tmp_path / "fit.json")
    fit = bh.load(tmp_path / "fit.json")
    same(fit, poisson)
    assert fit.theta == math.inf
    assert "Theta is infinite" in str(fit)
    with pytest.raises(bh.ModelError, match="negative_binomial"):
        _ = poisson.theta


@pytest.mark.parametrize(
    ("response", "outcome"),
    [
        (DATA.yes == 1, "True"),
        (DATA.yes.map({0: "no", 1: "yes"}), "yes"),
        (pd.Categorical.from_codes(DATA.yes, ["well", "ill"]), "ill"),
        (DATA.yes.astype("Int8"), "1"),
    ],
)
def test_the_second_outcome_is_modelled_and_named(response, outcome, tmp_path):
    data, want = DATA.assign(y=response), bh.glm("yes ~ x", DATA, "binomial")
    ordered = data.sort_values("yes", ascending=False)  # the first chunk has one outcome
    for source in (data, [ordered[:5], ordered[5:]]):
        bh.glm("y ~ x", source, "binomial").save(tmp_path / "fit.json")
        same(fit := bh.load(tmp_path / "fit.json"), want)
        assert f"Modelled: P(y = {outcome})" in str(fit)
        close(fit.predict(DATA), want.fittedvalues)


@pytest.mark.parametrize("split", [lambda d: d, lambda d: [d[:2], d[2:]]], ids=["table", "chunks"])
def test_rows_without_trials_are_left_out(split, tmp_path):
    data = DATA.assign(hits=DATA.hits * (DATA.index > 2), misses=DATA.misses * (DATA.index > 2))
    fit, want = (bh.glm("cbind(hits, misses) ~ x", d, "binomial") for d in (split(data), DATA[3:]))
    same(fit.robust("cluster", groups="site"), want.robust("cluster", groups="site"))
    same(fit.update(". ~ . + a"), bh.glm("cbind(hits, misses) ~ x + a", DATA[3:], "binomial"))
    fit.save(tmp_path / "fit.json")
    assert str(bh.load(tmp_path / "fit.json")) == str(want)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("I(hits / trials) ~ x", "binomial", {}, r"without trials in rows \d.*weights="),
        ("I(hits / trials) ~ x", "binomial", {"weights": "w"}, "without whole successes in rows"),
        ("hits ~ x", "binomial", {}, "outside the range from 0 to 1 in rows"),
        ("b ~ x", "binomial", {}, "'k', 'l', 'm', where a binomial response has two"),
        ("cbind(hits, misses - 3) ~ x", "binomial", {}, "negative in rows"),
        ("cbind(hits, z) ~ x", "binomial", {}, "z is fractional in rows"),
        ("hits + misses ~ x", "binomial", {}, r"cbind\(successes, failures\)"),
        ("cbind(hits, misses) ~ x", "poisson", {}, "several responses"),
        ("cbind(hits, misses) ~ misses:x", "binomial", {}, "'misses' is also part of a term"),
        ("a ~ x + a:x", "binomial", {}, "'a' is also part of a term"),
        ("I(z > -99) ~ x", "binomial", {}, "same outcome in every row used, True"),
        ("z ~ x", "poisson", {}, "fractional in rows.*quasipoisson.*offset"),
        ("I(count - 1) ~ x", "quasipoisson", {}, "negative in row"),
        ("count ~ x", "gamma", {}, "zero or negative in row"),
        ("a ~ x", "poisson", {}, "must be numeric"),
        ("yes ~ x", "logit", {}, "use 'binomial'"),
        ("yes ~ x", "poison", {}, "Did you mean 'poisson'"),
        ("yes ~ x", "binomial", {"link": "sqrt"}, "not one of the binomial family's"),
        ("yes ~ x + (1 | site)", "binomial", {}, "random effect"),
        ("yes ~ x | site", "binomial", {}, "absorbed only in a model of counts"),
        ("size ~ x", "gamma", {"firth": True}, "binomial and Poisson"),
        ("I(x > 0) ~ x", "binomial", {"link": "identity"}, "did not converge.*link='logit'"),
    ],
)
def test_what_cannot_be_fitted_is_explained(formula, family, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.glm(formula, DATA, family, **options)


def test_an_iterator_is_refused_before_it_is_read():
    with pytest.raises(bh.DataError, match="for each step"):
        bh.glm("yes ~ x", iter(CHUNKS), "binomial")


@pytest.mark.parametrize(
    ("response", "family"),
    [("cbind(hits, misses)", "binomial"), ("wild", "negative_binomial"), ("size", "gamma")],
)
def test_a_count_repeats_its_row(response, family):
    fit = bh.glm(f"{response} ~ x + b", DATA, family, freq_weights="w")
    want = bh.glm(fit.formula, DATA.loc[DATA.index.repeat(DATA.w)], family)
    same(fit, want)
    close(fit.robust("HC3").bse, want.robust("HC3").bse, 1e-8)
    close(fit.marginal_effects().to_frame(), want.marginal_effects().to_frame(), 1e-6)
    close(fit.check()["p_value"], want.check()["p_value"], 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_gives_the_same_fit_with_aliased_columns(solver):
    with pytest.warns(bh.BetahatWarning, match="aliased"):
        fit = bh.glm("count ~ x + I(2 * x) + b", DATA, "poisson", solver=solver)
    want = bh.glm("count ~ x + b", DATA, "poisson")
    assert (fit.solver, fit.aliased) == (solver, ["I(2 * x)"])
    close([fit.params.dropna(), fit.bse.dropna()], [want.params, want.bse], 1e-8)
    close(fit.anova()["deviance"], np.insert(want.anova()["deviance"].to_numpy(), 1, 0), 1e-8)


def test_the_gaussian_family_is_least_squares():
    fit = bh.glm("heavy ~ x + a * b", DATA, "gaussian", weights="w")
    want = bh.ols(fit.formula, DATA, weights="w")
    close([fit.params, fit.bse, fit.pvalues], [want.params, want.bse, want.pvalues], 1e-9)
    close(fit.anova(3)["p_value"], want.anova(3)["p_value"][fit.terms], 1e-8)
    close(fit.conf_int(method="profile"), want.conf_int(), 1e-7)
    close(fit.predict_interval(kind="prediction"), want.predict_interval(kind="prediction"), 1e-9)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(-60, 60), st.integers(0, 9), st.integers(-40, 40))
def test_units_and_origins_change_no_test(power, digits, response_power):
    data = DATA.assign(x=(DATA.x * 100).round())
    moved = data.assign(
        x=(data.x + 10**digits) * 10.0**power, size=data["size"] * 10.0**response_power
    )
    for formula, family in (("yes ~ x + b", "binomial"), ("size ~ x + b", "gamma")):
        fit, want = (bh.glm(formula, rows, family) for rows in (moved, data))
        close(fit.tvalues[1:], want.tvalues[1:], 1e-6)


@pytest.mark.parametrize("right", ["x + z", "x + a * b", "x + z + I(x - z)"])
def test_the_paths_for_many_rows_agree_with_counts(right):
    copies = 1_200
    with quiet():
        fit = bh.glm(f"yes ~ {right}", pd.concat([DATA] * copies), "binomial", link="probit")
        want = bh.glm(
            fit.formula, DATA.assign(n=copies), "binomial", link="probit", freq_weights="n"
        )
    same(fit, want)


def test_a_saturated_model_fits_exactly():
    cells = DATA.groupby(["a", "b"], as_index=False)[["count"]].sum()
    fit = bh.glm("count ~ a * b", cells, "poisson")
    close(fit.fittedvalues, cells["count"])
    close([fit.deviance, fit.bse["Intercept"]], [0, cells["count"][0] ** -0.5], atol=1e-12)
    with pytest.warns(bh.BetahatWarning, match="No residual degrees"):
        assert bh.glm("count ~ a * b", cells, "quasipoisson").bse.isna().all()


def test_huge_counts_and_offsets_need_no_start():
    data = DATA.assign(big=DATA["wild"] * 1e10, exposure=DATA.z * 1e-30)
    fit = bh.glm("big ~ x + offset(log(exposure))", data, "quasipoisson")
    want = bh.glm("wild ~ x + offset(log(z))", data, "quasipoisson")
    close(fit.params - want.params, [math.log(1e40), 0], atol=1e-9)
    close([*fit.bse, fit.null_deviance / 1e10], [*want.bse, want.null_deviance], 1e-8)


def test_parquet_and_dask_give_the_same_fit(tmp_path):
    dataset, dask = map(pytest.importorskip, ("pyarrow.dataset", "dask.dataframe"))
    DATA.to_parquet(tmp_path / "rows.parquet", row_group_size=40)
    for source in (dataset.dataset(tmp_path), dask.from_pandas(DATA, 2)):
        same(*(bh.glm("cbind(hits, misses) ~ x + b", d, "binomial") for d in (source, DATA)))
        close(*(bh.rlm("heavy ~ x", d).params for d in (source, DATA)), 1e-7)
