"""M-estimates against R, and against their own equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, load, r_cases

import betahat as bh

DATA = load("outcomes")


@r_cases("glm", "rlm")
def test_fits_match_r(case):
    for data in ([DATA[:7], DATA[7:]], DATA):
        fit = bh.rlm("heavy ~ x + a * b", data, psi=case["psi"], weights=case["weights"])
        close([fit.params, fit.bse], [case["params"], case["bse"]], 1e-6)
        close(fit.sigma, case["sigma"], 1e-6)
    close(fit.weights, case["final"], 1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["huber", "bisquare"]), st.booleans())
def test_the_estimate_solves_its_equations(seed, psi, chunks):
    random, size = np.random.default_rng(seed), 20 + seed % 41
    data = DATA[:size].assign(y=1e6 + random.standard_cauchy(size))
    fit = bh.rlm("y ~ x + z", [data[:9], data[9:]] if chunks else data, psi=psi)
    residuals = (data.y - fit.predict(data)).to_numpy()
    close(fit.sigma, np.median(np.abs(residuals)) / 0.6745, 1e-6)
    u = residuals / fit.sigma
    pulls = u.clip(-1.345, 1.345) if psi == "huber" else u * (1 - (u / 4.685) ** 2).clip(0) ** 2
    close(pulls @ data[["x", "z"]].assign(one=1).to_numpy(), np.zeros(3), atol=1e-5)


@pytest.mark.parametrize("data", [DATA, [DATA[:40], DATA[40:]]], ids=["table", "chunks"])
def test_a_count_repeats_its_row_and_a_restriction_is_an_offset(data):
    fit = bh.rlm("heavy ~ x + z + b", data, freq_weights="w").restrict("z = 0.2")
    want = bh.rlm("heavy ~ x + b + offset(0.2 * z)", DATA.loc[DATA.index.repeat(DATA.w)])
    for got, plain in ((fit, want), (fit.robust("HC1"), want.robust("HC1"))):
        close([got.params.drop("z"), got.bse.drop("z")], [plain.params, plain.bse], 1e-6)


def test_the_sandwich_has_the_slopes_of_psi_in_its_bread():
    fit, columns = bh.rlm("heavy ~ x + z", DATA), DATA.assign(one=1)[["one", "x", "z"]].to_numpy()
    limit, residuals = 1.345 * fit.sigma, fit.resid.to_numpy()
    inner = columns[np.abs(residuals) <= limit]
    steps = columns * residuals.clip(-limit, limit)[:, None] @ np.linalg.inv(inner.T @ inner)
    close(fit.robust("HC0").cov_params(), steps.T @ steps, 1e-7)
    with pytest.raises(bh.ModelError, match="CR2 rests on"):
        fit.robust("CR2", groups="site")


@pytest.mark.parametrize("psi", ["huber", "bisquare"])
def test_a_group_of_nothing_but_outliers_is_pointed_out(psi):
    data = DATA.assign(pair=DATA.index < 2, heavy=[1e3, -1e3, *DATA.heavy[2:]])
    with pytest.warns(bh.BetahatWarning, match="rest only on rows that count as outliers"):
        fit = bh.rlm("heavy ~ x + pair", data, psi=psi)
    with pytest.raises(bh.ModelError, match="no robust covariance"):
        fit.robust("HC0")


def test_sequential_tests_end_with_the_last_coefficient():
    fit = bh.rlm("heavy ~ b + x", DATA)
    close(fit.anova(1)["statistic"]["x"], fit.tvalues["x"] ** 2, 1e-6)


@pytest.mark.parametrize("value", [1e6, 1e15])
def test_a_gross_error_moves_the_fit_no_more_than_a_large_one(value):
    fit, want = (
        bh.rlm("heavy ~ x", DATA.assign(heavy=DATA.heavy.mask(DATA.index == 4, v)))
        for v in (value, 1e3)
    )
    close([fit.params, fit.bse], [want.params, want.bse], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("heavy ~ x", {"psi": "tukey"}, "'huber', 'bisquare'"),
        ("heavy ~ x | site", {}, "cannot absorb"),
        ("I(2 * x) ~ x", {}, "every row exactly"),
        ("I(2 * x + (site == 1) * z) ~ x", {}, "half of the rows are fitted exactly"),
    ],
)
def test_what_cannot_be_fitted_is_explained(formula, options, message):
    with pytest.raises(bh.BetahatError, match=message):
        bh.rlm(formula, DATA, **options)


def test_the_response_cannot_be_part_of_a_term():
    with pytest.raises(bh.FormulaError, match="'y' is also part of a term"):
        bh.rlm("y ~ y:x", {"x": [1, 2, 3, 4, 5], "y": [2, 1, 4, 3, 7]})
