"""Both searches against refitting every model, on awkward designs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, load, quiet, same_fit

import betahat as bh

HOLES = load("holes").assign(far=lambda d: d.u + 1e6, flat=0.3, zero=0.0)
TERMS = [
    *("a", "b", "c", "plot", "x", "z", "u", "k", "twin", "far", "flat", "zero", "poly(x, 2)"),
    *("a:b", "a:c", "b:c", "x:a", "x:c", "far:a", "x:z", "a:b:c"),
]
formulas = st.builds(
    lambda lead, terms: "y ~ " + " + ".join([lead, *terms]),
    st.sampled_from("110"),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=5, unique=True),
)


def check_all(models):
    models.check_subsets()
    for criterion, start in [("F", "empty"), ("F", "full"), ("aic", "empty"), ("bic", "full")]:
        models.check_stepwise(criterion, start)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a * b * c + x",
        "y ~ a * b + plot + x",
        "y ~ u + k + twin + flat + zero + x",
        "y ~ a:b + a:c + x",
        "y ~ b:c + a:c + z",
        "y ~ x:a + x:b + z",
        "y ~ c:a + far:a + z",
        "y ~ 0 + a + b + x + z",
        "y ~ 0 + far + c + x * z",
        "y ~ 0 + x + z + u + flat",
    ],
)
def test_searches_equal_refitting(refits, formula):
    check_all(refits(formula, HOLES))


@settings(max_examples=30)
@given(formulas, st.sampled_from([{}, {"weights": "w"}, {"freq_weights": "n"}]), st.data())
def test_any_design_equals_refitting(refits, formula, options, data):
    models = refits(formula, HOLES, **options)
    models.check_stepwise(data.draw(st.sampled_from(["F", "aic"])), "empty")
    models.check_stepwise(data.draw(st.sampled_from(["F", "bic"])), "full")
    keep = data.draw(st.lists(st.sampled_from(models.fit.terms), max_size=1))
    least = min(len(terms) for terms in models.models if terms >= set(keep))
    models.check_subsets(data.draw(st.integers(max(least, 1), 5)), keep)


@given(formulas, st.data())
def test_refitting_the_chosen_formula_gives_the_same_model(formula, data):
    with quiet():
        fit = bh.ols(formula, HOLES)
        keep = data.draw(st.lists(st.sampled_from(fit.terms), max_size=2))
        for chosen in (
            bh.stepwise(fit, f_enter=np.inf, keep=keep),
            bh.stepwise(fit, "aic", start="full", keep=keep),
            bh.best_subsets(fit, keep=keep).best(),
        ):
            assert set(chosen.terms) >= set(keep)
            same_fit(chosen, bh.ols(chosen.formula, HOLES), 1e-7)


@pytest.mark.parametrize("column", ["x", "twin", "y"])
@pytest.mark.parametrize("unit", [1e-150, 1e-8, 1e150])
def test_units_do_not_matter(trial, column, unit):
    with quiet():
        plain, scaled = (
            bh.ols("y ~ a * x + u + z + k + twin", data)
            for data in (trial, trial.assign(**{column: trial[column] * unit}))
        )
    for start in ("empty", "full"):
        got, want = (bh.stepwise(fit, start=start).steps for fit in (scaled, plain))
        assert got["term"].tolist() == want["term"].tolist()
        close(got["statistic"], want["statistic"], 1e-9)
    close(bh.best_subsets(scaled)["cp"], bh.best_subsets(plain)["cp"])


@pytest.mark.parametrize("formula", ["y ~ a * t + z + k", "y ~ 0 + a + t + z + k"])
def test_a_variable_far_from_zero_keeps_its_digits(trial, formula):
    data = trial.assign(t=(trial.x * 10).round())
    near, far = (bh.ols(formula, data.assign(t=data.t + shift)) for shift in (0, 1e14))
    got, want = (bh.stepwise(fit, start="full") for fit in (far, near))
    assert got.terms == want.terms
    assert "t" in got.terms
    close(got.steps["ssr"], want.steps["ssr"])
    close(bh.best_subsets(far)["ssr"].loc[3:], bh.best_subsets(near)["ssr"].loc[3:])


def test_an_ill_conditioned_polynomial(refits):
    """The normal equations of these powers are singular in double precision."""
    x = np.linspace(1, 2, 60)
    data = pd.DataFrame({f"x{power}": x**power for power in range(1, 9)})
    data["y"] = np.sin(6 * x) + 1e-3 * np.random.default_rng(0).normal(size=60)
    models = refits("y ~ .", data)
    assert models.fit.condition_number > 1e9
    models.check_subsets(rtol=1e-6)


def test_a_near_perfect_fit_still_ranks_the_small_effects(correlated):
    data = correlated(7, 40, 8)
    want = bh.best_subsets(bh.ols("y ~ .", data), keep="x0")
    got = bh.best_subsets(bh.ols("y ~ .", data.assign(y=data.y + 1e9 * data.x0)))
    assert got["terms"].tolist() == want["terms"].tolist()
    close(got["ssr"], want["ssr"], 1e-5)  # y itself is rounded to 1e-7
