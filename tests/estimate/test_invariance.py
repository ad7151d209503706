"""Results must not depend on row order, units, dtype, solver, block size, threads or caches."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SOLVERS, close, load, quiet, same_fit

import betahat as bh
from betahat.inputs.design import blocks

TRIAL = load("trial")
formulas = st.sampled_from(
    [
        "y ~ x + z",
        "y ~ x * a + z",
        "y ~ 0 + x + c",
        "y ~ u + k + twin + x",
        "y ~ a / plot + x:z",
        "y ~ 0 + x + z",
    ]
)


@given(formulas, st.integers(0, 99), st.sampled_from(SOLVERS), st.integers(1, 130))
def test_order_solver_and_block_size(formula, seed, solver, step):
    with quiet():
        want = bh.ols(formula, TRIAL, weights="w")
        with patch.object(blocks, "block_rows", lambda width: step):
            got = bh.ols(
                formula, TRIAL.sample(frac=1, random_state=seed), weights="w", solver=solver
            )
            close(got.robust("HAC", maxlags=0).bse, want.robust("HC0").bse)
    same_fit(got, want)
    close(got.resid.sort_index(), want.resid)


@given(
    formulas,
    st.sampled_from(["x", "u", "y"]),
    st.sampled_from([1e-150, 1e-8, 3e7, 1e150]),
    st.sampled_from(SOLVERS),
)
def test_units(formula, column, unit, solver):
    with quiet():
        want = bh.ols(formula, TRIAL)
        got = bh.ols(formula, TRIAL.assign(**{column: TRIAL[column] * unit}), solver=solver)
    assert got.aliased == want.aliased
    close(got.tvalues, want.tvalues, 1e-9)
    close([got.rsquared, got.fvalue], [want.rsquared, want.fvalue])
    close(got.anova(2)["statistic"], want.anova(2)["statistic"], 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "right",
    ["u + x", "u * a", "a / u", "0 + a + u", "0 + u + a", "u * x", "center(u) + poly(u, 2):c"],
)
def test_a_huge_offset(right, solver):
    near = TRIAL.assign(u=TRIAL.u % 16)
    far = near.assign(u=near.u + 1e14)
    with quiet():
        want, got = bh.ols(f"y ~ {right}", near), bh.ols(f"y ~ {right}", far, solver=solver)
    slopes = [name for name in want.params.index if "u" in name]
    assert got.rank == want.rank
    close(got.tvalues[slopes], want.tvalues[slopes], 1e-9)
    close(got.predict_interval(far[:5]), want.predict_interval(near[:5]), 1e-9)
    close(got.robust().pvalues[slopes], want.robust().pvalues[slopes], 1e-8)
    if "0 +" not in right:
        for kind in (1, 2):
            close(got.anova(kind)["statistic"], want.anova(kind)["statistic"], 1e-9)


def test_a_huge_offset_in_the_response():
    want, got = (bh.ols("u ~ x * a", TRIAL.assign(u=TRIAL.u + size)) for size in (0, 1e14))
    close(got.tvalues[1:], want.tvalues[1:])
    close(got.resid, want.resid)
    close(got.anova(3)["statistic"], want.anova(3)["statistic"])


def test_rounding_in_a_dependent_column_is_still_aliasing():
    data = TRIAL.assign(start=1.7e9 + 100 * TRIAL.x, length=100 * TRIAL.z / 3)
    data["end"] = data.start + data.length
    for right, aliased in (("start + length + end", "end"), ("start + end + length", "length")):
        with quiet():
            assert bh.ols(f"y ~ {right}", data).aliased == [aliased]


def test_the_formula_cache_follows_data_and_variables():
    def slope(power, data):
        return bh.ols("y ~ center(x ** power) + a", data)

    for power, data in [
        (1, TRIAL),
        (2, TRIAL),
        (2, TRIAL[TRIAL.a != "a1"]),
        (1, TRIAL.assign(a=TRIAL.k)),
    ]:
        ready = data.assign(t=data.x**power - (data.x**power).mean())
        close(slope(power, data).params, bh.ols("y ~ t + a", ready).params)
    close(slope(1, TRIAL.assign(power=3)).params, slope(3, TRIAL).params)
    names = [bh.ols("y ~ C(k)", TRIAL.astype({"k": kind})).params.index[1] for kind in (int, float)]
    assert names == ["C(k)[T.2]", "C(k)[T.2.0]"]


def test_threads():
    def run(seed):
        fit = bh.ols("y ~ bs(x, df=4) + a * c", TRIAL.sample(100, random_state=seed))
        return np.concatenate([fit.params, fit.robust().bse, fit.anova(3)["sum_sq"]])

    with ThreadPoolExecutor(8) as pool:
        close(list(pool.map(run, range(32))), [run(seed) for seed in range(32)], 1e-13)
