"""Every solver, a user's among them, goes through the same tests."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SOLVERS, close, exact, exact_answers, quiet, same_fit

import betahat as bh
from betahat.numerics import doubled
from betahat.numerics.solvers import find_solver


class Eigen:
    def factorize(self, blocks):
        values, vectors = np.linalg.eigh(sum(block.T @ block for block in blocks))
        return np.sqrt(values.clip(0))[:, None] * vectors.T


EVERY = [*SOLVERS, Eigen()]


def powers(degree, rows=40, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    x = random.uniform(3, 9, rows)
    data = pd.DataFrame({f"x{k}": x**k for k in range(1, degree + 1)})
    return data.assign(y=data.sum(axis=1) + noise * random.normal(size=rows))


def exact_fit(data):
    columns = np.column_stack([np.ones(len(data)), data.drop(columns="y")])
    return exact_answers(exact(columns.T), data.y)[0]


@pytest.mark.parametrize("solver", EVERY[1:])
@given(st.integers(0, 999), st.integers(1, 7), st.lists(st.integers(1, 9), min_size=1, max_size=4))
def test_factor_has_the_cross_products(solver, seed, width, heights):
    random = np.random.default_rng(seed)
    blocks = [random.integers(-3, 4, (height, width)).astype(float) for height in heights]
    want = sum(block.T @ block for block in blocks)
    factor = find_solver(solver)[1].factorize(iter(blocks))
    close(factor.T @ factor, want, atol=1e-9)


@pytest.mark.parametrize("solver", EVERY)
def test_every_table(trial, solver):
    with quiet():
        got, want = (
            bh.ols("y ~ a + u + k + twin + x", trial, weights="w", solver=s)
            for s in (solver, "auto")
        )
    same_fit(got, want)
    for table in (
        lambda fit: fit.anova(2),
        lambda fit: fit.pairwise("a"),
        lambda fit: fit.restrict("twin = u").summary(),
        lambda fit: fit.robust("HC2").f_test("x = 1"),
        lambda fit: fit.ridge(2).summary(),
    ):
        close(table(got).to_frame(), table(want).to_frame(), 1e-8)


@pytest.mark.parametrize("solver", EVERY)
@pytest.mark.parametrize("degree", [2, 6, 10])
def test_rank_is_the_same_however_ill_conditioned(solver, degree):
    data = powers(degree).assign(zero=0.0, same=lambda d: 0.1 * d.x1 + d.x2 / 3, flat=7.1)
    with quiet():
        assert bh.ols("y ~ .", data, solver=solver).aliased == ["zero", "same", "flat"]


@pytest.mark.parametrize("solver", ["cholesky", "sweep", "doolittle", Eigen()])
def test_normal_equations_warn_when_they_lose_digits(solver):
    with pytest.warns(bh.BetahatWarning, match=r"kept only about \d+ digits.*solver='qr'"):
        bh.ols("y ~ .", powers(6, noise=1e3), solver=solver)
    with pytest.warns(bh.BetahatWarning, match="broke down"):
        fit = bh.ols("y ~ .", powers(12), solver=solver)
    assert fit.solver == "qr"


@pytest.mark.parametrize("solver", ["qr", "svd"])
def test_orthogonal_solvers_need_no_warning(solver):
    data = powers(6, noise=1e3)
    close(bh.ols("y ~ .", data, solver=solver).params, exact_fit(data), 1e-8)


@given(st.integers(1, 10), st.sampled_from([1e-3, 1.0, 1e6]), st.integers(0, 99))
def test_auto_finds_the_exact_answer(degree, noise, seed):
    data = powers(degree, 25, noise, seed)
    close(bh.ols("y ~ .", data).params, exact_fit(data), 1e-13, 0)


@pytest.mark.parametrize("degree", [1, 2, 5, 9])
def test_auto_on_many_rows(degree):
    data = powers(degree)
    close(bh.ols("y ~ .", pd.concat([data] * 2500)).params, exact_fit(data), 1e-11, 0)


def test_auto_refines_with_weights():
    data, counts = powers(8, 30), np.arange(30) % 3 + 1
    want = exact_fit(data.loc[data.index.repeat(counts)])
    close(bh.ols("y ~ .", data, weights=counts).params, want, 1e-13, 0)


def test_gradient_has_doubled_precision():
    random = np.random.default_rng(0)
    block = np.asfortranarray(random.normal(size=(50, 4)) * [1, 1e9, 1e-9, 3])
    vector, weights = random.normal(size=4) / [1, 1e9, 1e-9, 3], random.uniform(size=50)
    want = exact(block).T @ (exact(weights) * (exact(block) @ exact(vector)))
    parts = doubled.gradient(block.copy("F"), 0 * block, weights, vector, None).parts
    assert max(abs(exact(parts).sum(axis=1) / want - 1)) < 1e-24


def test_registration(trial, tmp_path, monkeypatch):
    bh.register_solver("eigen", Eigen)
    package = tmp_path / "plugin-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(
        "[betahat.solvers]\nstacked = stacked_plugin:Stacked\n"
    )
    (tmp_path / "stacked_plugin.py").write_text(
        "import numpy as np\n"
        "class Stacked:\n"
        "    def factorize(self, blocks): return np.vstack(list(blocks))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("eigen", "stacked"):
        fit = bh.ols("y ~ x + a", trial, solver=name)
        assert fit.solver == name
        same_fit(fit, bh.ols("y ~ x + a", trial))
    with pytest.raises(bh.BetahatError, match="Did you mean 'cholesky'"):
        bh.ols("y ~ x", trial, solver="choleski")
    with pytest.raises(bh.BetahatError, match="built-in"):
        bh.register_solver("qr", Eigen)
    with pytest.raises(bh.BetahatError, match="factorize"):
        bh.ols("y ~ x", trial, solver=object())


def test_a_wrong_solver_is_caught(trial):
    class Halving:
        def factorize(self, blocks):
            return next(iter(blocks))[::2]

    class Flat:
        def factorize(self, blocks):
            return np.zeros(3)

    with pytest.warns(bh.BetahatWarning, match="'Halving' solver broke down"):
        same_fit(bh.ols("y ~ x", trial, solver=Halving()), bh.ols("y ~ x", trial))
    with pytest.raises(bh.BetahatError, match="3 columns"):
        bh.ols("y ~ x", trial, solver=Flat())


@pytest.mark.parametrize("solver", ["cholesky", "sweep", "doolittle"])
def test_lost_digits_in_small_coefficients_draw_the_warning(solver):
    data = pd.DataFrame({f"x{k}": np.arange(21, dtype=np.int64) ** k for k in range(1, 8)})
    data["y"] = 1 + data.sum(axis=1) + [(-1) ** i * math.comb(20, i) for i in range(21)]
    close(bh.ols("y ~ .", data).params, np.ones(8), 1e-15)
    with pytest.warns(bh.BetahatWarning, match="only about [0-4] digits"):
        bh.ols("y ~ .", data, solver=solver)
