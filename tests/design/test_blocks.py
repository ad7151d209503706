"""The blocks equal patsy's matrix, and the paths for factors equal the general path."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SOLVERS, close, load, quiet, same_fit

import betahat as bh
from betahat.core import reduction
from betahat.inputs.design import blocks

TRIAL = load("trial").assign(flag=lambda d: d.u > 300)
KNOTS = [9, 11]
CUSTOM = [[1, 0.5], [-1, 0.5], [0, -1]]
ATOMS = [
    "a", "c", "flag", "C(k)", "C(b, Sum)", "C(b, Treatment(reference='b3'))", "C(k, Poly)",
    "C(a, Helmert)", "C(a, Diff)", "C(c, levels=['c2', 'c1'])", "C(a, CUSTOM)", "x", "Q('z')",
    "center(u)", "standardize(z, ddof=1)", "np.log(center(x) + 20)", "I(x > 10)", "twice(x)",
    "bs(x, df=4)", "bs(x, knots=KNOTS, degree=2)", "cr(z, df=3)",
    "cc(x, df=3, constraints='center')",
    "te(cr(x, df=3), cc(z, df=2), constraints='center')", "C(u // 200)", "x.clip(8, 12)",
]  # fmt: skip


def twice(x):
    return 2 * x


class Ranged:
    def __init__(self):
        self.low, self.high = np.inf, -np.inf

    def memorize_chunk(self, x, top=1):
        self.low, self.high = min(self.low, x.min()), max(self.high, x.max())

    def memorize_finish(self):
        pass

    def transform(self, x, top=1):
        return top * (x - self.low) / (self.high - self.low)


ranged = patsy.stateful_transform(Ranged)


def right_sides(atoms):
    pairs = st.tuples(
        st.sampled_from(atoms), st.sampled_from([":", "*", "/"]), st.sampled_from(atoms)
    )
    terms = st.lists(st.sampled_from(atoms) | pairs.map(" ".join), min_size=1, max_size=3)
    return st.tuples(st.sampled_from(["", "0 + "]), terms.map(" + ".join)).map("".join)


@settings(max_examples=150)
@given(right_sides([*ATOMS, "ranged(x, top=2)"]))
def test_design_equals_patsy(right):
    want = patsy.dmatrix(right, TRIAL, return_type="dataframe")
    with quiet(), patch.object(blocks, "block_rows", lambda width: 50):
        fit = bh.ols(f"y ~ {right}", TRIAL)
    got = fit.design_matrix()
    assert sorted(got) == sorted(want)
    close(got[want.columns], want, 1e-9)
    close(fit.predict(TRIAL[7:11]), fit.fittedvalues[7:11], 1e-7)
    if fit.condition_number < 1e6:
        close(got @ fit.params.fillna(0), fit.fittedvalues, 1e-7)
        close(fit.fittedvalues, want @ np.linalg.lstsq(want, TRIAL.y, rcond=1e-11)[0], 1e-7)


def test_terms_stand_in_r_order(trial):
    fit = bh.ols("y ~ x:a + z + a + x + c", trial)
    assert fit.terms == ["z", "a", "x", "c", "x:a"]
    assert list(fit.params.index[:3]) == ["Intercept", "z", "a[T.a2]"]


LARGE = pd.concat([TRIAL] * 30, ignore_index=True).assign(
    x=lambda d: d.x + np.random.default_rng(0).normal(size=len(d)),
    y=lambda d: d.y + np.random.default_rng(1).normal(size=len(d)),
)


@given(
    right_sides(["a", "c", "C(b, Sum)", "plot", "x", "z", "I(u + 1e6)", "poly(x, 2)"]),
    st.sampled_from([{}, {"weights": "w"}, {"weights": "w", "freq_weights": "n"}]),
    st.sampled_from([0, 1e9]),
    st.sampled_from(SOLVERS[:2]),
)
def test_factor_paths_equal_the_general_path(right, options, price_of_tables, solver):
    formula = f"y ~ {right} + c + offset(v)"
    with quiet():
        with patch.object(reduction, "SMALL_ENTRIES", np.inf):
            want = bh.ols(formula, LARGE, solver="qr", **options)
        with patch.multiple(
            reduction, SMALL_ENTRIES=0, _PRODUCTS_PER_TABULATED_VALUE=price_of_tables
        ):
            got = bh.ols(formula, LARGE, solver=solver, **options)
    close(got.bse, want.bse, 1e-7)
    close(got.ssr, want.ssr, 1e-10)
    close(got.fittedvalues, want.fittedvalues, 1e-8)


@pytest.mark.parametrize("right", ["a * b * c", "a + x + z", "a * x", "g + h + x"])
def test_factors_get_no_columns_for_n_rows(right):
    random = np.random.default_rng(2)
    data = pd.concat([LARGE] * 5).assign(
        **{f: random.integers(60, size=18_000).astype(str).astype(object) + f for f in "gh"}
    )
    with quiet():
        with patch.object(reduction, "SMALL_ENTRIES", np.inf):
            want = bh.ols(f"y ~ {right}", data, solver="qr")
        with patch.object(blocks, "fill", side_effect=AssertionError):
            same_fit(bh.ols(f"y ~ {right}", data), want, 1e-9)


def test_cells_keep_digits_under_a_large_mean():
    steps = np.tile([-1.0, 0, 1], 20_000)
    data = pd.DataFrame(
        {"g": np.repeat(["p", "q"], 30_000), "y": 1e12 + steps + np.repeat([0, 0.5], 30_000)}
    )
    close(bh.ols("y ~ g", data).anova()["sum_sq"], [60_000 / 16, 40_000], 1e-14)


@pytest.mark.parametrize("basis", ["ns(x)", "poly(x, 1)", "bs(x, degree=1)"])
def test_a_basis_of_one_column_times_a_vector(trial, basis):
    same = bh.ols(f"y ~ {basis}:z", trial)
    close(bh.ols(f"y ~ I({basis} * z)", trial).params, same.params)


def test_a_contrast_must_be_a_matrix(trial):
    with pytest.raises(bh.FormulaError, match="a row for each level"):
        bh.ols("y ~ C(a, c(1, -1, 0))", trial)
