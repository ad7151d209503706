"""What both searches accept, and what the fits that they choose can do."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import close, quiet, same_fit

import betahat as bh

FORMULA = "y ~ a * c + b + x + log(z) + u + k"


@pytest.fixture(params=["stepwise", "best_subsets"])
def choose(request):
    if request.param == "stepwise":
        return lambda fit, **options: bh.stepwise(fit, "bic", **options)
    return lambda fit, **options: bh.best_subsets(fit, **options).best("bic")


def test_it_predicts_without_the_discarded_columns(trial, choose):
    chosen = choose(bh.ols(FORMULA, trial))
    assert not {"u", "k"} & set(chosen.terms)
    new, refit = trial.drop(columns=["y", "u", "k"]), bh.ols(chosen.formula, trial)
    close(chosen.predict_interval(new), refit.predict_interval(new))
    close(chosen.resid, refit.resid, atol=1e-12)
    close(chosen.anova(2).to_frame(), refit.anova(2).to_frame())
    close(chosen.marginal_means("a").to_frame(), refit.marginal_means("a").to_frame())


def test_the_summary_says_once_that_it_is_optimistic(trial, choose):
    fit = bh.ols(FORMULA, trial)
    assert str(choose(choose(fit)).summary()).count("optimistic") == 1
    assert "optimistic" not in str(fit.summary())


def test_the_rows_are_fixed_once(trial, choose):
    data = trial.assign(u=trial.u.mask(trial.index < 10))
    chosen = choose(bh.ols(FORMULA, data))
    assert "u" not in chosen.terms
    same_fit(chosen, bh.ols(chosen.formula, data.iloc[10:]))


def test_offsets_and_gls(trial, choose):
    chosen = choose(bh.ols("y ~ a + x + u + offset(z)", trial))
    same_fit(chosen, bh.ols("y ~ a + x + offset(z)", trial))
    sigma = 0.3 ** np.abs(np.subtract.outer(range(120), range(120)))
    chosen = choose(bh.gls(FORMULA, trial, sigma))
    assert "u" not in chosen.terms
    same_fit(chosen, bh.gls(chosen.formula, trial, sigma))


def test_gls_steps_have_the_fits_criteria(trial):
    chosen = bh.stepwise(bh.gls(FORMULA, trial, np.diag(trial.w) + 0.2))
    close(chosen.steps.to_frame()[["aic", "bic"]].iloc[-1], [chosen.aic, chosen.bic])


def test_chunks_are_not_read_again(trial, choose):
    passes = []

    def chunks():
        passes.append(1)
        return (trial.iloc[start : start + 50] for start in range(0, 120, 50))

    fit = bh.ols(FORMULA, chunks)
    passes.clear()
    chosen, want = choose(fit), choose(bh.ols(FORMULA, trial))
    assert not passes
    same_fit(chosen, want)
    same_fit(choose(fit.robust("HC1")), want.robust("HC1"))


def test_loaded_fits_can_be_searched(trial, choose, tmp_path):
    fit = bh.ols(FORMULA, trial)
    fit.save(tmp_path / "fit.json")
    same_fit(choose(bh.load(tmp_path / "fit.json")), choose(fit))


@pytest.mark.parametrize("exact", [False, True])
def test_steps_are_saved_and_pickled(trial, tmp_path, exact):
    with quiet():
        chosen = bh.stepwise(bh.ols(FORMULA, trial.assign(y=trial.x) if exact else trial), keep="k")
    chosen.save(tmp_path / "fit.json")
    for copy in (bh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(chosen))):
        pd.testing.assert_frame_equal(copy.steps.to_frame(), chosen.steps.to_frame())
        assert str(copy.steps) == str(chosen.steps)
        assert str(copy.summary()) == str(chosen.summary())
        close(copy.predict(trial), chosen.predict(trial))


@pytest.mark.parametrize(
    ("kind", "options"), [("HC3", {}), ("cluster", {"groups": "firm"}), ("HAC", {"maxlags": 2})]
)
def test_a_robust_covariance_is_applied_again(trial, choose, kind, options):
    fit = bh.ols(FORMULA, trial)
    same_fit(choose(fit.robust(kind, **options)), choose(fit).robust(kind, **options))


def test_tables_say_that_the_search_was_classical(trial):
    fit = bh.ols("y ~ 0 + x + z", trial).robust()
    assert "classical" in str(bh.best_subsets(fit))
    assert "classical" in str(bh.stepwise(fit, f_enter=np.inf).steps)


def test_refusals(trial, choose, tmp_path):
    fit = bh.ols(FORMULA, trial)
    fit.robust().save(tmp_path / "fit.json")
    loaded = bh.load(tmp_path / "fit.json")
    with pytest.raises(bh.ModelError, match="nonrobust"):
        choose(loaded)
    same_fit(choose(loaded.fit(cov_type="nonrobust")), choose(fit))
    with pytest.raises(bh.ModelError, match="restrictions"):
        choose(fit.restrict("u = k"))
    with pytest.raises(bh.BetahatError, match="Expected a fit"):
        choose(trial)


@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        ("u", ["u"]),
        (("k", "u"), ["u", "k"]),
        ("b : a", ["a", "b", "a:b"]),
        (["I(z**2)"], ["I(z ** 2)"]),
        ("I(z^2)", ["I(z ** 2)"]),
        ("odd name", ["`odd name`"]),
        ("Intercept", []),
        (None, []),
    ],
)
def test_keep_reads_any_spelling(trial, keep, kept):
    fit = bh.ols("y ~ a * b + u + k + I(z^2) + `odd name`", trial.assign(**{"odd name": trial.x}))
    assert bh.stepwise(fit, f_enter=np.inf, keep=keep).terms == kept


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        ("log(zz)", r"Did you mean 'log\(z\)'"),
        ("a[T.a2]", "Keep 'a'"),
        ("u + k", "not a term"),
        ("((", "not a term"),
        ("", "not a term"),
        (3, "names of terms"),
        ([None], "names of terms"),
    ],
)
def test_keep_names_its_fault(trial, choose, keep, message):
    with pytest.raises(bh.BetahatError, match=message):
        choose(bh.ols(FORMULA, trial), keep=keep)
