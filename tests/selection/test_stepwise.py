import math

import numpy as np
import pandas as pd
import pytest
from support import close, fit_case, load, quiet, r_cases, same_fit

import betahat as bh
from betahat.models.linear.selection import moves as moving
from betahat.models.linear.selection.stepwise import Rule
from betahat.models.linear.selection.stepwise import search_stepwise as stepwise


def moves(fit):
    rows = fit.steps.to_frame().iloc[1:]
    return [f"{'+' if row.action == 'add' else '-'} {row.term}" for row in rows.itertuples()]


def unordered(texts):
    """R writes an interaction's variables in the order that they entered."""
    return [sorted(text.replace(":", " ").split()) for text in texts]


@r_cases("selection", "criteria")
def test_criteria_follow_r_step(case):
    options = {name: case[name] for name in ("criterion", "direction", "start", "keep")}
    chosen = bh.stepwise(fit_case(case), **options)
    assert unordered(moves(chosen)) == unordered(case["moves"])
    assert sorted(unordered(chosen.terms)) == sorted(unordered(case["terms"]))
    close(chosen.steps["ssr"], case["ssr"])
    assert chosen.steps["df_resid"].tolist() == case["df_resid"]
    want = [case["aic"] - 2, case["bic"] - math.log(chosen.nobs)]
    close([chosen.aic, chosen.bic], want)
    close(chosen.steps.to_frame()[["aic", "bic"]].iloc[-1], want)


@r_cases("selection", "f_rule")
def test_the_f_rule_follows_r_add1_and_drop1(case):
    options = {name: case[name] for name in ("start", "f_enter", "f_remove")}
    chosen = bh.stepwise(fit_case(case), **options)
    assert unordered(moves(chosen)) == unordered(case["moves"])
    close(chosen.steps["statistic"][1:], case["statistic"], 1e-9)
    close(chosen.ssr, case["ssr"])


def test_the_published_anareg_example():
    chosen = bh.stepwise(bh.ols("y ~ x", load("anareg")), f_enter=0.5, f_remove=0.5)
    assert moves(chosen) == ["+ x"]
    x, y = chosen.design_matrix()["x"], chosen.fittedvalues + chosen.resid
    spread_x, spread_y = chosen.sigma / chosen.bse["x"], math.sqrt(chosen.steps["ssr"][0])
    got = [x.mean(), y.mean(), spread_x, spread_y, math.sqrt(chosen.rsquared)]
    close(got, [1.3367, 2.8389, 1.0857, 1.1303, 0.9937], 0, 5e-5)
    got = [chosen.params["x"], chosen.sigma, chosen.durbin_watson, chosen.rsquared]
    close(got, [1.0345, 0.0423, 1.0926, 0.9874], 0, 5e-5)
    close(chosen.params["Intercept"], 1.456, 0, 5e-4)
    close(chosen.bse["x"], 0.038965, 0, 5e-7)
    close(1 - chosen.ssr / (y @ y), 0.9998, 0, 5e-5)
    close(chosen.steps["statistic"][1], chosen.fvalue)


def test_weights_as_counts_equal_repeated_rows(trial):
    formula = "y ~ a * c + b + x + z + u"
    counted = bh.stepwise(bh.ols(formula, trial, freq_weights="n"))
    repeated = bh.stepwise(bh.ols(formula, trial.loc[trial.index.repeat(trial.n)]))
    pd.testing.assert_frame_equal(counted.steps.to_frame(), repeated.steps.to_frame(), rtol=1e-10)
    assert counted.steps["df_resid"][0] == trial.n.sum() - 1


def test_backward_starts_full_and_forward_never_removes(houses, trial):
    fit = bh.ols("price ~ .", houses)
    assert bh.stepwise(fit, direction="backward").steps["df_resid"][0] == fit.df_resid
    data = trial.assign(y=trial.x + 4 * trial.z + 0.1 * np.cos(trial.u))
    data["decoy"] = data.y + np.sin(data.u)
    fit = bh.ols("y ~ decoy + x + z", data)
    assert moves(bh.stepwise(fit))[::3] == ["+ decoy", "- decoy"]
    assert bh.stepwise(fit, direction="forward").terms == ["decoy", "x", "z"]


def test_a_threshold_equal_to_a_terms_f_does_not_cycle(houses):
    fit = bh.ols("price ~ flr + st", houses)
    exact = bh.stepwise(fit).steps["statistic"][2]
    for threshold in exact + np.spacing(exact) * np.arange(-8, 9):
        chosen = bh.stepwise(fit, f_enter=threshold, f_remove=threshold)
        assert moves(chosen) in (["+ flr"], ["+ flr", "+ st"])


def test_a_rule_that_would_cycle_stops_and_says_so(houses):
    rule = Rule("F", "both", "empty", f_enter=4, f_remove=20)  # stepwise() refuses these
    chosen = bh.Fit(stepwise(bh.ols("price ~ flr + st", houses)._model, rule, ()))
    assert moves(chosen) == ["+ flr", "+ st"]
    assert "return to an earlier model" in str(chosen.steps)


def test_nothing_may_be_chosen(trial):
    for formula, empty in [("y ~ u + k", "y ~ 1"), ("y ~ 0 + u + k", "y ~ 0"), ("y ~ 1", "y ~ 1")]:
        for start in ("empty", "full"):
            chosen = bh.stepwise(bh.ols(formula, trial), start=start, f_enter=1e9, f_remove=1e9)
            assert chosen.formula == empty
            same_fit(chosen, bh.ols(empty, trial))
            assert "start" in str(chosen.steps)
            assert "optimistic" in str(chosen.summary())


def test_aliased_terms_leave_first_and_never_enter(trial):
    with quiet():
        fit = bh.ols("y ~ u + k + twin + x", trial)
    backward = bh.stepwise(fit, direction="backward", f_remove=0)
    assert moves(backward) == ["- twin"]
    assert backward.steps["df"][1] == 0
    assert "aliased" in str(backward.steps)
    forward = bh.stepwise(fit, direction="forward", f_enter=0)
    assert (len(forward.terms), forward.aliased) == (3, [])


def test_of_two_copies_the_first_enters(trial):
    with quiet():
        fit = bh.ols("y ~ x + I(3 * x) + I(x / 7)", trial)
    assert bh.stepwise(fit).terms == ["x"]


@pytest.mark.parametrize("criterion", ["F", "aic", "bic"])
@pytest.mark.parametrize("start", ["empty", "full"])
def test_a_perfect_fit_keeps_just_what_it_needs(trial, criterion, start):
    data = trial.assign(y=3 + 0.1 * trial.x - 0.7 * trial.z + (trial.a == "a2"))
    data["decoy"] = data.y + 0.4 * np.sin(data.u)
    with quiet():
        fit = bh.ols("y ~ decoy + u + x + b + a + z + k", data)
    chosen = bh.stepwise(fit, criterion, start=start)
    assert (chosen.terms, chosen.ssr) == (["x", "a", "z"], 0)
    assert math.isnan(chosen.steps["aic"].iloc[-1])
    assert "perfect" in str(chosen.steps)


def test_a_constant_response_needs_no_terms(trial):
    with quiet():
        fit = bh.ols("y ~ x + a", trial.assign(y=0.1))
    assert bh.stepwise(fit).terms == bh.stepwise(fit, "aic", start="full").terms == []


def test_more_columns_than_rows(correlated):
    data = correlated(1, 12, 30)
    with quiet():
        fit = bh.ols("y ~ .", data)
    chosen = bh.stepwise(fit, f_enter=0, f_remove=0)
    assert chosen.df_resid == 1
    assert "no residual degrees of freedom" in str(chosen.steps)
    same_fit(chosen, bh.ols(chosen.formula, data), 1e-7)
    with pytest.raises(bh.ModelError, match="start='empty'"):
        bh.stepwise(fit, start="full")
    with pytest.raises(bh.ModelError, match="Keep fewer"):
        bh.stepwise(fit, keep=fit.terms[:11])


def test_many_terms_end_where_the_t_tests_say(correlated):
    data = correlated(2, 600, 150)
    chosen = bh.stepwise(bh.ols("y ~ .", data), direction="backward", f_remove=4)
    refit = bh.ols(chosen.formula, data)
    same_fit(chosen, refit, 1e-9)
    assert (refit.tvalues[1:] ** 2 >= 4).all()
    assert (chosen.steps["statistic"][1:] < 4).all()


@pytest.mark.parametrize("start", ["empty", "full"])
@pytest.mark.parametrize("rho", [0.7, 0.9999])
def test_updating_equals_solving_afresh(correlated, trial, monkeypatch, start, rho):
    data = correlated(8, 120, 60, rho).join(trial[["a", "b", "c"]])
    data["y"] += trial.y
    with quiet():
        fit = bh.ols("y ~ . + a:c + b:x1 + I(x2 - x3)", data)
    results, updated = [], moving.updated
    monkeypatch.setattr(moving, "updated", lambda *a: results.append(updated(*a)) or results[-1])
    got = bh.stepwise(fit, "aic", start=start).steps.to_frame()
    assert sum(result is not None for result in results) > len(results) / 2
    monkeypatch.setattr(moving, "updated", lambda *a: None)
    want = bh.stepwise(fit, "aic", start=start).steps.to_frame()
    pd.testing.assert_frame_equal(got, want, rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "cp"}, "'F', 'aic', 'bic'"),
        ({"direction": "up"}, "'forward'"),
        ({"start": "null"}, "'empty', 'full'"),
        ({"direction": "forward", "start": "full"}, "Use start='empty'"),
        ({"direction": "backward", "start": "empty"}, "Use start='full'"),
        ({"f_enter": 2}, "f_remove=2 or less"),
        ({"f_enter": math.nan}, "f_enter=nan"),
        ({"f_remove": -1}, "f_remove=-1"),
        ({"f_enter": "4"}, "f_enter='4'"),
    ],
)
def test_bad_arguments(houses, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.stepwise(bh.ols("price ~ flr", houses), **options)


def test_only_a_chosen_fit_has_steps(houses):
    fit = bh.ols("price ~ flr + st + tax", houses)
    for other in (fit, bh.stepwise(fit).update(". ~ . + tax"), bh.best_subsets(fit).best()):
        with pytest.raises(bh.ModelError, match=r"bh\.stepwise"):
            other.steps  # noqa: B018
