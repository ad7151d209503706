"""Separation is found just where a linear program finds it, and Firth's estimates stay finite."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from support import close, load, quiet, r_cases

import betahat as bh

DATA = load("outcomes")


@pytest.mark.parametrize("data", [DATA, [DATA[:40], DATA[40:]]], ids=["table", "chunks"])
@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("I(x > 0.005) ~ z + x + a", "binomial", r": x predicts .* exactly.*firth=True"),
        ("I(x > z - 2.505) ~ z + x + a", "binomial", ": z, x predict "),
        ("I(yes * (b != 'm')) ~ x + b", "binomial", r"b predicts.* rows, through 'b\[T.m\]'\."),
        ("I(count * (b != 'k')) ~ x + b", "poisson", "b predicts"),
        ("I(wild * (a == 'p')) ~ x + a", "negative_binomial", "in 45 rows.*'poisson' family"),
        ("I(count * (a == 'p') * (b != 'm')) ~ x + a + b", "poisson", "a predicts.*; and b pred"),
        ("I(0 * count) ~ x", "poisson", "same outcome in every row"),
        ("I(0 * yes) ~ x", "binomial", "same outcome in every row"),
        ("I(count * (b != 'm')) ~ x + b | site", "poisson", ": b, the absorbed effects together"),
    ],
)
def test_separation_is_an_error_that_names_its_terms(formula, family, message, data):
    with quiet(), pytest.raises(bh.ModelError, match=message):
        bh.glm(formula, data, family)


def test_absorbed_factors_alone_may_separate():
    data = {"i": [1, 1, 2, 2, 1, 1], "j": [1, 1, 2, 2, 2, 2], "y": [2, 3, 4, 1, 0, 0]}
    with pytest.raises(bh.ModelError, match=r"absorbed effects together.* 2 rows"):
        bh.glm("y ~ x | i + j", data | {"x": [1, 2, 1, 3, 2, 5]}, "poisson")


def is_separated(columns, signs):
    signed, level = (columns * signs[:, None])[signs != 0], columns[signs == 0]
    rows = np.vstack([-signed, level, -level])
    return (
        -optimize.linprog(-signed.sum(axis=0), rows, np.zeros(len(rows)), bounds=(-1, 1)).fun > 1e-6
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["logit", "probit", "cloglog", "log"]))
def test_separation_is_found_exactly(seed, link):
    random, size = np.random.default_rng(seed), 6 + seed % 20
    data = pd.DataFrame({"x": random.integers(-3, 4, size), "g": np.resize(list("abc"), size)})
    eta = data.x + random.normal(size=size) * 2
    data["y"] = random.poisson(np.exp(eta / 2 - 1)) if link == "log" else (eta > 0) * 1
    signs = -1.0 * (data.y == 0) + (link != "log") * (data.y == 1)
    with quiet():
        columns = np.asarray(bh.ols("y ~ x + g", data).design_matrix())
        try:
            bh.glm("y ~ x + g", data, "poisson" if link == "log" else "binomial", link=link)
            said = ""
        except bh.ModelError as error:
            said = str(error).lower()
    assert ("separation" in said) == bool(said) == is_separated(columns, signs.to_numpy())


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("overlap", [1e-2, 1e-6])
def test_the_least_overlap_gives_finite_estimates(link, overlap):
    data = {"x": [-900, -2, -1, overlap, 0, 1, 2, 900], "y": [0, 0, 0, 0, 1, 1, 1, 1]}
    fit = bh.glm("y ~ x", data, "binomial", link=link)
    assert (fit.params["x"] > 1) & np.isfinite(fit.bse).all()
    close(fit.deviance, 4 * np.log(2), 0.05)  # two rows at even odds, and the rest certain


def test_one_impossible_outcome_costs_no_digits():
    random = np.random.default_rng(0)
    x = np.append(random.normal(size=4_000), 25.0)
    y = np.append(random.random(4_000) < special.expit(3 * x[:-1]), False)
    fit = bh.glm("y ~ x", {"x": x, "y": y}, "binomial", solver="qr")
    errors = y - special.expit(fit.params["Intercept"] + fit.params["x"] * x)
    close([errors.sum(), errors @ x], [0, 0], atol=1e-7)


def test_one_separated_row_among_very_many_is_found():
    random, size = np.random.default_rng(0), 120_000
    data = {"x": random.normal(size=size), "y": random.integers(0, 2, size)}
    with pytest.raises(bh.ModelError, match="rare predicts y exactly in 1 row"):
        bh.glm("y ~ x + rare", data | {"rare": np.arange(size) == 5}, "binomial")


@r_cases("glm", "firth")
@pytest.mark.parametrize("data", [DATA, [DATA[:40], DATA[40:]]], ids=["table", "chunks"])
def test_firth_matches_r(case, data):
    fit = bh.glm(case["formula"], data, case["family"], link=case["link"], firth=True)
    close([fit.params, fit.bse], [case["params"], case["bse"]], 1e-6)


def test_firth_adds_a_half_to_each_cell_and_profiles_its_penalised_likelihood():
    data = {"g": ["a", "b"], "s": [3, 0], "f": [4, 9]}
    fit = bh.glm("cbind(s, f) ~ g", data, "binomial", firth=True)
    close(fit.params, [np.log(3.5 / 4.5), np.log(0.5 / 9.5 * 4.5 / 3.5)], 1e-8)
    halves = bh.glm(
        "I(s / (s + f)) ~ g",
        {"g": ["a", "b"], "s": [7, 1], "f": [9, 19]},
        "binomial",
        weights=[16, 20],
    )
    close(fit.anova()["deviance"], halves.anova()["deviance"] / 2, 1e-8)
    alpha = special.chdtrc(1, 2 * special.chdtri(1, 0.05))
    close(fit.conf_int(method="profile"), halves.conf_int(alpha, method="profile"), 1e-6)


@pytest.mark.parametrize("data", [DATA, [DATA[:40], DATA[40:]]], ids=["table", "chunks"])
@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", "log"), ("gaussian", "inverse"), ("poisson", "identity")]
)
def test_a_mean_that_runs_to_the_edge_of_its_range_is_an_error(family, link, data):
    with pytest.raises(bh.ModelError, match="edge of the range"):
        bh.glm("I(count * (b != 'm')) ~ b", data, family, link=link)
