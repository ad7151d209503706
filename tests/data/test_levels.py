"""A level keeps one identity: under rounding, in long integers, and from chunk to chunk."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

import betahat as bh
from betahat.inputs.data.levels import unify_rounding


def noise(rows, **columns):
    x, y = np.random.default_rng(0).normal(size=(2, rows))
    return pd.DataFrame({"x": x, "y": y, **columns})


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.integers(-999, 999), min_size=1), st.sampled_from([10, 100, 10**9]))
def test_computed_decimals_become_the_typed_ones(counts, scale):
    typed = np.array(counts) / scale
    both = np.concatenate([typed, np.array(counts) * (1 / scale), [np.nan, np.inf]])
    np.testing.assert_array_equal(unify_rounding(both), [*typed, *typed, np.nan, np.inf])


@pytest.mark.parametrize(
    "values",
    [[0, 1e-18, 1], [2.0**52, 2.0**52 + 1], [1.7e9, 1.7e9 + 1e-6], [1, 1 + 1e-12], [-1e308, 1e308]],
)
def test_values_that_truly_differ_stay_apart(values):
    assert unify_rounding(np.array(values)).tolist() == values


DOSES = noise(24, dose=[0.0, 0.1, 0.2, 0.3] * 3 + [3 * 0.1 - 0.3, 0.1, 0.2, 3 * 0.1] * 3)
TYPED = DOSES.assign(dose=DOSES.dose.round(9))


@pytest.mark.parametrize("dtype", [float, "category", object, "Float64"])
@pytest.mark.parametrize("order", [None, 1, -1])
def test_doses_equal_to_rounding_are_one_level(dtype, order):
    parts = [part.astype({"dose": dtype}) for part in (DOSES, DOSES[:12], DOSES[12:])]
    data = parts[0] if order is None else parts[1:][::order]
    for formula in ("y ~ x + C(dose)", "y ~ x | dose", "y ~ x + C(dose, ref=0.3)"):
        fit, typed = bh.ols(formula, data), bh.ols(formula, TYPED)
        pd.testing.assert_series_equal(fit.params, typed.params)
        close(typed.predict(DOSES[12:]), typed.fittedvalues[12:])
    for by in ("dose", ["dose", "one"]):
        source = data.assign(one=1) if order is None else [part.assign(one=1) for part in data]
        fits, typed = (bh.ols_by("y ~ x", d, by) for d in (source, TYPED.assign(one=1)))
        close(fits.params, typed.params)
        close(typed.predict(DOSES[12:].assign(one=1)), typed.fittedvalues[12:])


def test_clusters_equal_to_rounding_are_one():
    close(*(bh.ols("y ~ x", d).robust("cluster", groups="dose").bse for d in (DOSES, TYPED)))


@pytest.mark.parametrize("dtypes", [("uint64", "int64"), ("uint64", "UInt64"), ("Int64", "uint64")])
def test_long_ids_stay_distinct_across_chunks(dtypes):
    data = noise(40, id=2**60 + np.arange(40) % 4)
    chunks = [part.astype({"id": kind}) for part, kind in zip((data[:20], data[20:]), dtypes)]
    small = data.assign(id=data.id % 4)
    for formula in ("y ~ x | id", "y ~ x + C(id)"):
        close(bh.ols(formula, chunks).params, bh.ols(formula, small).params)
    assert bh.ols_by("y ~ x", chunks, "id").params.index.tolist() == sorted(set(data.id))
    close(*(bh.ols("y ~ x", d).robust("cluster", groups="id").bse for d in (chunks, small)))


@pytest.mark.parametrize("formula", ["y ~ x | id", "y ~ C(id)"])
def test_long_ids_that_one_chunk_has_rounded_are_refused(formula):
    data = noise(40, id=2**60 + np.arange(40) % 4)
    with pytest.raises(bh.DataError, match="lost their last digits"):
        bh.ols(formula, [data[:20], data[20:].astype({"id": float})])


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "UInt64"])
@pytest.mark.parametrize(
    "term",
    [
        "I(t1 - t0)", "I((t0 - t1) / 1000)", "log(abs(t1 - t0))", "center(t0 - t1)", "diff(t1)",
        "t1.diff()", "I(t0 - t0.shift())", "I(t1 - t1.min())", "I(t1 - start - 1500)",
    ],
)  # fmt: skip
def test_differences_of_long_integers_are_exact(dtype, term):
    times = np.random.default_rng(1).choice(3000, (2, 30), replace=False)
    start = 0
    expected = bh.ols(f"y ~ {term}", noise(30, t0=times[0] * 1.0, t1=times[1] * 1.0)).params
    start = 1_700_000_000_000_000_000
    data = noise(30, t0=times[0] + start, t1=times[1] + start).astype({"t0": dtype, "t1": dtype})
    close(bh.ols(f"y ~ {term}", data).params, expected)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_chunks_that_declare_some_categories_each_keep_their_order(order):
    levels = ["none", "low", "mid", "high"]
    parts = [levels[:2], levels[1:3], levels[2:]]
    chunks = [noise(8, g=pd.Categorical(parts[at] * 4, parts[at])) for at in order]
    assert list(bh.ols("y ~ 0 + g", chunks).params.index) == [f"g[{level}]" for level in levels]


@pytest.mark.parametrize("parts", [("cb", "ba"), ("ba", "cb"), ("c", "ba"), ("ca", "cba")])
def test_groups_keep_the_order_that_their_chunks_declare(parts):
    chunks = [noise(4 * len(part), g=pd.Categorical([*part] * 4, [*part])) for part in parts]
    assert list(bh.ols_by("y ~ x", chunks, "g").params.index) == ["c", "b", "a"]


@pytest.mark.parametrize("branches", ["factor(k), factor(m)", "C(k), 1", "kinds, m"])
def test_a_choice_between_factors_is_a_factor(branches):
    data = noise(40, k=np.arange(40) % 3, m=np.arange(40) % 4)
    data["kinds"], data.loc[39, "x"] = data.k.astype("category"), np.nan
    data["chosen"] = np.where(data.x > 0, data.k, 1 if "1" in branches else data.m)
    fit = bh.ols(f"y ~ ifelse(x > 0, {branches})", data)
    close(fit.params, bh.ols("y ~ C(chosen)", data[:39]).params)
    close(fit.predict(data[:39]), fit.fittedvalues)


@pytest.mark.parametrize("convert", [np.float32, float])
def test_a_typed_threshold_holds_beside_a_float32_bound(convert):
    data = noise(20, x=np.float32([0.1, 0.2, 0.3, 0.4, 0.7] * 4))
    top = convert(data.x.max())  # noqa: F841
    inside = bh.ols("y ~ I((x > 0.2) & (x < top))", data).design_matrix().iloc[:, 1]
    assert inside.tolist() == [0, 0, 1, 1, 0] * 4


def test_new_rows_may_write_booleans_as_zero_and_one():
    data = noise(20, on=np.arange(20) % 2 == 0)
    fit = bh.ols("y ~ x * on", data)
    close(fit.predict(data.astype({"on": int})), fit.fittedvalues)
    with pytest.raises(bh.DataError, match="booleans"):
        bh.ols("y ~ on", data).predict({"on": [0, 2]})


@pytest.mark.parametrize("term", ["t", "center(t)", "I(t - mean(t))"])
def test_long_integers_that_floats_would_blur_draw_a_warning(term):
    data = noise(40, t=17 * 10**17 + 1000 * np.arange(40))
    with pytest.warns(bh.BetahatWarning) as caught:
        bh.ols(f"y ~ {term}", data)
    assert "steps of 256" in str(caught[0].message)
    exact = bh.ols(f"y ~ I(t - {17 * 10**17})", data).params.iloc[1]
    close(exact, np.polyfit(1000 * np.arange(40), data.y, 1)[0])
    bh.ols(f"y ~ {term}", data.assign(t=17 * 10**17 + 10**12 * np.arange(40)))


def test_many_fits_find_a_group_and_a_coefficient_in_any_spelling():
    data = noise(30, dose=[0.1, 0.2, 0.3] * 10, z=np.arange(30))
    fits = bh.ols_by("y ~ x * z + I(x**2)", data, "dose")
    close(fits[3 * 0.1].params, fits.params.loc[0.3])
    if pd.__version__ >= "3":  # before that, a frame looks for its column again in a copy
        close(fits.params["z:x"], fits.params["x:z"])
        close(fits.pvalues["I(x^2)"], fits.pvalues["I(x ** 2)"])


@pytest.mark.parametrize("term", ["ordered(g)", "C(g, Poly)", "C(g, poly, 1)", "C(g, Diff)"])
def test_trends_and_steps_warn_of_text_that_sorts_out_of_order(term):
    weeks = ["w1", "w2", "w10"]
    data = noise(12, g=weeks * 4)
    with pytest.warns(bh.BetahatWarning, match="sort as w1, w10, w2"):
        bh.ols(f"y ~ {term}", data)
    bh.ols(f"y ~ {term}", data.assign(g=pd.Categorical(data.g, weeks)))
    bh.ols("y ~ ordered(g, levels=c('w1', 'w2', 'w10'))", data)
