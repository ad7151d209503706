"""Accuracy against exact arithmetic on the stored columns, along each path of the reduction."""

import pickle
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, exact, exact_answers, load, quiet, same_fit

import betahat as bh
from betahat.core import reduction, refinement
from betahat.numerics import doubled
from betahat.numerics import triangles as auto

RANDOM = np.random.default_rng(0)
CURVE = pd.DataFrame(
    {"x": RANDOM.uniform(-9, -3, 60), "z": RANDOM.uniform(40, 41, 60), "g": ["p", "q"] * 30}
).assign(y=lambda d: np.sin(d.x) + 0.01 * RANDOM.normal(size=60), w=RANDOM.uniform(1, 3, 60))
X, Z, G = exact(CURVE.x.to_numpy()), exact(CURVE.z.to_numpy()), exact(1.0 * (CURVE.g == "q"))
POWERS = [X**k for k in range(11)]
DEGREE = 10


def pieces(data, size=13):
    return [data[start : start + size] for start in range(0, len(data), size)]


def has_digits(fit, answers, params=1e-13, errors=1e-12):
    close(fit.params, answers[0], params, 0)
    close(fit.bse, answers[1], errors, 0)


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("poly(x, 10, raw=True)", POWERS),
        (" + ".join(f"I(x^{k})" for k in range(1, 11)), POWERS),
        ("poly(x, 9, raw=True) + np.power(x, DEGREE)", POWERS),
        ("poly(x / 3 - 1, 9, raw=True)", [(X / 3 - 1) ** k for k in range(10)]),
        ("x + I(x * x) + I(x^-1) + I(-z / x) + z", [*POWERS[:3], 1 / X, -Z / X, Z]),
        ("z * poly(x, 5, raw=True)", [POWERS[0], Z, *POWERS[1:6], *(Z * p for p in POWERS[1:6])]),
        ("g * poly(x, 8, raw=True)", [POWERS[0], G, *POWERS[1:9], *(G * p for p in POWERS[1:9])]),
        ("x * I(z^2) + z + I(z^3)", [POWERS[0], X, Z**2, Z, Z**3, X * Z**2]),
    ],
)
def test_powers_and_products_lose_nothing(right, columns):
    answers = exact_answers(columns, CURVE.y)
    has_digits(bh.ols(f"y ~ {right}", CURVE), answers)
    has_digits(bh.ols(f"y ~ {right}", pieces(CURVE)), answers, 1e-11, 1e-11)


def test_with_weights_dropped_rows_and_several_responses():
    data = pd.concat([CURVE[:7].assign(w=np.nan), CURVE], ignore_index=True)
    fits = bh.ols_many("y + z ~ poly(x, 10, raw=True)", data, weights="w")
    for name, fit in fits.items():
        has_digits(fit, exact_answers(POWERS, CURVE[name], CURVE.w.to_numpy()))


def test_on_dask():
    fit = bh.ols("y ~ poly(x, 10, raw=True)", dd.from_pandas(CURVE, 4))
    has_digits(fit, exact_answers(POWERS, CURVE.y), 1e-11, 1e-11)


def test_a_refined_covariance_is_saved(tmp_path):
    fit = bh.ols("y ~ poly(x, 10, raw=True)", CURVE)
    fit.save(tmp_path / "fit.json")
    for opened in (bh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        close(opened.bse, fit.bse, 0, 0)
        close(opened.t_test(np.eye(11)[3:])["std_error"], fit.bse[3:], 1e-13)


def test_well_conditioned_chunks_take_no_further_pass():
    with patch.object(refinement, "_Passes", side_effect=AssertionError):
        assert bh.ols("y ~ x * z + I(x^2)", pieces(load("trial"))).nobs == 120


@pytest.mark.parametrize("later", [list, lambda: pieces(CURVE.assign(y=CURVE.y + CURVE.w))])
def test_a_source_that_changes_is_left_unrefined(later):
    formula, reads = "y ~ " + " + ".join(f"I(x^{k})" for k in range(1, 8)), [pieces(CURVE)]
    fit = bh.ols(formula, lambda: reads.pop() if reads else later())
    close(fit.params, bh.ols(formula, iter(pieces(CURVE))).params, 0, 0)


def neighbours(gap, rows=40, seed=0):
    """Three columns that differ by about ``gap``."""
    random = np.random.default_rng(seed)
    x = np.cumsum(random.normal(size=(rows, 3)) * [1, gap, gap], axis=1)
    data = pd.DataFrame(x).add_prefix("x").assign(y=x.sum(axis=1) + random.normal(size=rows))
    return data, exact_answers([exact(np.ones(rows)), *exact(x.T)], data.y)


def repeated_errors(errors, rows, copies):
    return errors * np.sqrt((rows - 4) / (rows * copies - 4))


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 2e-4])
def test_the_gram_matrix_is_used_only_where_it_is_safe(gap):
    """An iterator is never refined, so this is the reduction's own accuracy."""
    data, (params, errors, _) = neighbours(gap)
    fit = bh.ols("y ~ .", iter([pd.concat([data] * 500)]))
    close(fit.bse, repeated_errors(errors, 40, 500), 2e-11)
    close(fit.params, params, 1e-9)


@settings(max_examples=10)
@given(st.sampled_from([1.0, 1e-3, 3e-4]), st.integers(0, 99))
def test_threads_and_the_preconditioner_lose_nothing(gap, seed):
    data, (params, errors, _) = neighbours(gap, seed=seed)
    with (
        patch.multiple(reduction, _ENTRIES_WORTH_THREADS=0, _ROWS_WORTH_A_SKETCH=0),
        patch("betahat.numerics.threads.thread_count", lambda: 3),
        patch.object(auto, "reflect", side_effect=AssertionError),
    ):
        fit = bh.ols("y ~ .", pd.concat([data] * 1700))
    close(fit.params, params, 1e-12)
    close(fit.bse, repeated_errors(errors, 40, 1700), 1e-11)


@pytest.mark.parametrize("solver", ["auto", "cholesky"])
def test_the_number_of_threads_changes_no_digit(solver):
    data, fits = neighbours(1.0, 40)[0].sample(70_000, replace=True, random_state=0), []
    for count in (1, 3):
        with (
            patch.object(reduction, "_ENTRIES_WORTH_THREADS", 0),
            patch("betahat.numerics.threads.thread_count", return_value=count),
        ):
            fits.append(bh.ols("y ~ .", data, solver=solver))
    close(fits[0].params, fits[1].params, 0, 0)
    same_fit(fits[0], bh.ols("y ~ .", data, solver="qr"))


def test_cell_means_far_apart_leave_the_residuals_their_digits():
    steps = np.tile([-0.375, 0.125, 0.25], 20_000) / 8
    far = np.repeat([0, 1e10 / 3, 1e11 / 7], 20_000)
    data = pd.DataFrame({"g": np.repeat(list("pqr"), 20_000), "y": far + steps})
    want = sum(np.var(part - part[0]) * len(part) for part in np.split(far + steps, 3))
    close(bh.ols("y ~ g", data, solver="qr").ssr, want, 1e-6)


def test_an_exact_column_far_from_zero_does_not_alias_its_neighbour():
    steps = np.arange(40.0)
    data = pd.DataFrame({"t": 1e15 + steps, "u": steps + 0.05 * np.cos(steps), "y": np.sin(steps)})
    fit, near = (bh.ols("y ~ t + u", d) for d in (data, data.assign(t=steps)))
    close(fit.params[1:], near.params[1:])


@pytest.mark.parametrize("right", ["x * z", "x * z * a"])
def test_the_users_columns_are_recovered_from_centred_products(right):
    fit = bh.ols(f"y ~ {right}", load("trial").eval("x = x + 300").eval("z = z + 500"))
    columns = fit.design_matrix().to_numpy()
    close(fit.condition_number, np.linalg.cond(columns), 1e-5)
    close(fit.uncentered_tss, ((fit.fittedvalues + fit.resid) ** 2).sum())


@pytest.mark.parametrize("split", [lambda data: data, pieces])
def test_one_huge_response_with_its_own_dummy_is_not_a_perfect_fit(split):
    data = CURVE.assign(own=np.arange(60) == 7).assign(y=lambda d: d.y.mask(d.own, 1e17))
    fit, rest = bh.ols("y ~ own + x", split(data)), bh.ols("y ~ x", data[~data.own])
    close(
        [fit.ssr, fit.params["x"], fit.bse["x"]], [rest.ssr, rest.params["x"], rest.bse["x"]], 1e-8
    )
    close(fit.anova()["statistic"]["x"], rest.fvalue, 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_a_perfect_fit_stays_so_when_no_rounding_can_reach_the_residuals(seed):
    y = np.random.default_rng(seed).normal(size=6).round(1)
    singles = pd.DataFrame({"g": list("cdefgh"), "y": y, "n": [2, 3, 4] * 2})
    with_zeros = pd.concat([pd.DataFrame({"g": list("aaaabbb"), "y": 0.0}), singles])
    with quiet():
        assert bh.ols("y ~ g", with_zeros).ssr == 0
        assert bh.ols("y ~ C(g, Poly)", singles, freq_weights="n").ssr == 0


@pytest.mark.parametrize("solver", ["qr", "svd", "cholesky"])
def test_a_named_solver_gives_way_beside_one_huge_response(solver):
    data = CURVE.assign(own=np.arange(60) == 7).assign(y=lambda d: d.y.mask(d.own, 1e17))
    with pytest.warns(bh.BetahatWarning, match="solver"):
        fit = bh.ols("y ~ own + x", data, solver=solver)
    assert fit.solver == "auto"
    close(fit.ssr, bh.ols("y ~ x", data[~data.own]).ssr, 1e-8)


@pytest.mark.parametrize("outlier", [1.0, 1e5, 1e8, 1e17])
def test_a_perfect_fit_with_an_outlier_is_still_perfect(outlier):
    data = CURVE.assign(x=CURVE.x.mask(CURVE.index == 7, outlier))
    with quiet():
        assert bh.ols("I(0.1 + 0.3 * x - z / 7) ~ x + z", data).ssr == 0


@pytest.mark.parametrize("weighted", [False, True])
@given(st.integers(0, 999), st.sampled_from([0.0, 0.3, 1e-9, 1e6, 1e15]))
def test_one_cut_adds_twenty_bits(weighted, seed, centre):
    random, units = np.random.default_rng(seed), np.array([1, 1e9, 1e-9, 3])
    block = np.asfortranarray((centre + 9 * random.normal(size=(30, 4))) * units)
    vector, weights = random.normal(size=4) / units, random.uniform(size=30) if weighted else None
    columns = exact(block) - exact(centre * units)
    residuals = columns @ exact(vector) * (exact(weights) if weighted else 1)
    found = doubled.one_cut_gradient(block.copy("F"), centre * units, None, weights, (vector, 0.0))
    errors = exact(found.parts).sum(axis=1) - columns.T @ residuals
    assert (abs(errors) < 1e-20 * (abs(columns.T) @ abs(residuals))).all()


def test_huge_coefficients_do_not_make_noise_a_perfect_fit():
    data = pd.DataFrame(np.random.default_rng(0).random((600, 2)), columns=["x", "y"])
    with quiet():
        fit = bh.ols("y ~ bs(x, df=200, degree=200)", data)
    assert 0.5 < fit.ssr / fit.centered_tss < 1


@pytest.mark.parametrize("centre", [1e10, 1e14])
def test_restrictions_that_share_the_intercept_beside_a_large_centre(centre):
    fit = bh.ols("y ~ z + x", CURVE.assign(z=centre + 100 * CURVE.z))
    restricted = fit.restrict("Intercept + z = 0.4, z - Intercept = -2")
    close(restricted.fittedvalues, restricted.design_matrix() @ restricted.params, 1e-13)
