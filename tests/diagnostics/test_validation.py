import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, fit_case, quiet, r_cases

import betahat as bh
from betahat.models.linear.diagnostics import validation


def text(table):
    return " ".join(str(table).split())


@r_cases("validation", "validation")
def test_matches_refitting_in_r(case):
    fit = fit_case(case)
    for folds, want in ((None, case["one_out"]), (case["by"], case["folds"])):
        table = fit.cross_validate(folds)
        close(table.to_frame()[["press", "rmse", "mae", "rsquared"]].iloc[0], want["row"], 1e-9)
        close(table.predictions, want["predictions"], 1e-9)
        assert table.predictions.index.equals(fit.resid.index)
    test = fit.chow_test(case["by"])
    close([test.statistic, test.df_num, test.df_denom, test.pvalue], case["chow"], 1e-8, atol=0)


@r_cases("validation", "validation")
def test_named_checks_match_lmtest(case):
    names = ["white", "breusch_godfrey"]
    frame = fit_case(case).check(tests=names, lags=3).to_frame()
    assert list(frame.index) == names
    close(frame[["statistic", "df", "p_value"]], [case[name] for name in names], 1e-8, atol=0)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from(["g + x", "g * x", "0 + g + g:x"]))
def test_a_row_is_predicted_exactly_if_the_other_folds_can(seed, count, terms):
    random = np.random.default_rng(seed)
    x, y, w = random.uniform(1, 3, (3, 30))
    levels = random.choice(list("abcde"), 30, p=[0.5, 0.3, 0.1, 0.05, 0.05])
    data, folds = pd.DataFrame({"x": x, "y": y, "g": levels}), np.arange(30) % count
    with quiet():
        fit = bh.ols(f"y ~ {terms}", data, weights=w)
    design, want = fit.design_matrix().to_numpy(), np.empty(30)
    for out in (folds == fold for fold in range(count)):
        known = design[~out] * np.sqrt(w[~out, None])
        inverse = np.linalg.pinv(known, 1e-12)
        seen = np.abs(design[out] @ inverse @ known - design[out]).max(axis=1) < 1e-8
        want[out] = np.where(seen, design[out] @ inverse @ (y * np.sqrt(w))[~out], np.nan)
    close(fit.cross_validate(folds).predictions, want, 1e-7)


@pytest.mark.parametrize("folds", [None, 5])
def test_a_level_seen_nowhere_else_is_counted(trial, folds):
    data = trial.assign(a=trial.a.astype(str).where(trial.index != 7, "alone"))
    table = bh.ols("y ~ x + a", data).cross_validate(folds)
    assert table.predictions.index[table.predictions.isna()].tolist() == [7]
    assert "1 row of 120 cannot be predicted" in text(table)
    close(table["rmse"], np.sqrt(((data.y - table.predictions) ** 2).mean()))


def test_random_folds_follow_the_seed_and_may_be_single_rows(trial):
    fit = bh.ols("y ~ x + a", trial, weights="w")
    first, again, other = (fit.cross_validate(10, seed=seed)["press"].item() for seed in (1, 1, 2))
    assert first == again != other
    close(fit.cross_validate(120).predictions, fit.cross_validate().predictions)


def test_many_rows_of_factors_against_refitting():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(0, 12, (30_000, 3)), columns=["a", "b", "fold"])
    data = data.assign(x=1e9 + random.normal(size=len(data)), fold=data.fold % 2)
    data["y"] = data.a + data.x + random.normal(size=len(data))
    got = bh.ols("y ~ C(a) + C(b) + x", data).cross_validate("fold").predictions
    want = bh.ols("y ~ C(a) + C(b) + x", data[data.fold == 0]).predict(data[data.fold == 1])
    close(got[want.index], want, 1e-14)


def test_restrictions_counts_and_an_absorbed_factor_equal_their_plain_forms(trial):
    def answers(fit):
        test = fit.chow_test("b")
        rows = [fit.cross_validate(folds).to_frame().iloc[0] for folds in (None, "b")]
        white = fit.check("white")["statistic"].item()
        return [test.statistic, test.df_num, test.df_denom, *rows[0], *rows[1], white]

    restricted = bh.ols("y ~ x + z + u", trial).restrict("u = 0")
    close(answers(restricted)[:-1], answers(bh.ols("y ~ x + z", trial))[:-1])
    repeated = bh.ols("y ~ x + a", trial.loc[trial.index.repeat(trial.n)], weights="w")
    close(answers(bh.ols("y ~ x + a", trial, weights="w", freq_weights="n")), answers(repeated))
    close(*(bh.ols(f"y ~ x {by} firm", trial).cross_validate().to_frame() for by in "|+"))


def test_a_small_group_gives_the_predictive_test(trial):
    whole, early = bh.ols("y ~ x + z", trial), bh.ols("y ~ x + z", trial[:118])
    test = whole.chow_test(trial.index >= 118)
    assert (test.df_num, test.df_denom) == (2, early.df_resid)
    close(test.statistic, (whole.ssr - early.ssr) / 2 / early.scale)
    assert "In 1 group some coefficients" in text(test)


def test_a_chosen_fit_is_said_to_be_optimistic(houses):
    full = bh.ols("price ~ flr + rms + st + tax", houses)
    assert "optimistic" not in text(full.cross_validate())
    for chosen in (bh.stepwise(full), bh.best_subsets(full).best()):
        assert "optimistic" in text(chosen.cross_validate(4))


def test_the_table_survives_a_pickle(houses):
    table = bh.ols("price ~ flr", houses).cross_validate(3)
    copy = pickle.loads(pickle.dumps(table))
    assert str(copy) == str(table)
    assert copy.predictions.equals(table.predictions)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *(
            (lambda f, d, k=k: f.cross_validate(k), "from 2 to the 120")
            for k in (1, 121, 2.5, True)
        ),
        (lambda f, d: f.cross_validate(3, seed=None), "seed=None"),
        (lambda f, d: f.cross_validate("frim"), "folds='frim' is not a column"),
        (lambda f, d: f.cross_validate([1, 2]), "folds has 2 values"),
        (lambda f, d: f.cross_validate("a"), "No row can be predicted"),
        (lambda f, d: f.restrict("x >= 0").cross_validate(), "inequalities"),
        (lambda f, d: bh.ols("y ~ x | a", d).cross_validate(3), "absorbed"),
        (lambda f, d: bh.ols("y ~ x", [d, d]).cross_validate(3), "in chunks"),
        (lambda f, d: bh.gls("y ~ x", d, np.eye(120) + 0.1).cross_validate(), "correlated"),
        (lambda f, d: f.chow_test(d.x > 99), "single group"),
        (lambda f, d: f.chow_test(d.b.where(d.index != 3)), "by is missing in row 3"),
        (lambda f, d: f.chow_test(d.index), "no residual degrees"),
        (lambda f, d: f.update(". ~ a * x").chow_test("a"), "already has separate"),
        (lambda f, d: f.robust("HC1").chow_test("b"), "robust covariance.*f_test"),
    ],
)
def test_refusals_name_the_cause(trial, call, message):
    with pytest.raises(bh.BetahatError, match=message):
        call(bh.ols("y ~ x + a", trial), trial)


def test_the_limit_of_folds(trial, monkeypatch):
    monkeypatch.setattr(validation, "FOLD_ENTRIES", 90)
    fit = bh.ols("y ~ x", trial)
    assert "10 random folds" in text(fit.cross_validate(10))
    with pytest.raises(bh.LimitError, match="the limit is 10"):
        fit.cross_validate(11)
