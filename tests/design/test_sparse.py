"""Designs with many empty cells, or with far more columns than rows, cost what their rows do."""

import itertools
import tracemalloc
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

RANDOM = np.random.default_rng(0)
CUBE = pd.DataFrame(itertools.product("pq", "pqr", "pq", "pq", "pq"), columns=list("abcde")).assign(
    x=RANDOM.normal(size=48), y=RANDOM.normal(size=48)
)


def nested(copies):
    plots = np.repeat(np.arange(48), copies)
    data = pd.DataFrame({"a": plots // 4, "b": plots, "x": RANDOM.normal(size=len(plots))})
    return data.assign(y=data.b + RANDOM.normal(size=len(plots)))


@settings(max_examples=100)
@given(
    st.lists(st.lists(st.sampled_from("abcdex"), min_size=1, unique=True), min_size=1, max_size=5),
    st.sampled_from("01"),
)
def test_codings_and_their_order_are_patsys(terms, intercept):
    right = " + ".join([intercept, *map(":".join, terms)])
    want = patsy.dmatrix(right, CUBE, return_type="dataframe")
    with quiet():
        got = bh.ols(f"y ~ {right}", CUBE).design_matrix()
    close(got[want.columns], want)
    for span in want.design_info.term_slices.values():
        assert (np.diff(got.columns.get_indexer(want.columns[span])) == 1).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("copies", [2, 50])
def test_empty_columns_take_no_part_in_the_arithmetic(solver, copies):
    data = nested(copies)
    with quiet(), patch.object(reduction, "run_solver", wraps=reduction.run_solver) as run:
        fit = bh.aov("y ~ a / b + I(x)", data, solver=solver)
        chunked = bh.aov("y ~ a / b + I(x)", [data[:30], data[30:]], solver=solver)
    assert all(call.args[3] < 70 for call in run.call_args_list)
    want = bh.aov("y ~ b + I(x)", data)
    assert (len(fit.params), fit.rank, fit.solver) == (577, 49, solver)
    close([fit.ssr, fit.bse["I(x)"]], [want.ssr, want.bse["I(x)"]])
    same_fit(chunked, fit, 1e-8)


def test_cells_that_outnumber_the_rows():
    """Three factors of 40 levels cross in 64,000 cells, of which 100 have rows."""
    cells = RANDOM.integers(40, size=(100, 3))
    data = pd.DataFrame(cells[RANDOM.integers(100, size=3000)], columns=list("abc"))
    data["y"] = RANDOM.normal(size=3000)
    with quiet():
        with patch.object(reduction, "_PRODUCTS_PER_TABULATED_VALUE", np.inf):
            got = bh.aov("y ~ a + b + c", data)
        with patch.object(reduction, "SMALL_ENTRIES", np.inf):
            same_fit(got, bh.aov("y ~ a + b + c", data, solver="qr"), 1e-8)


def test_a_cell_that_one_chunk_lacks_is_not_empty():
    data = load("trial").sort_values(["a", "c"])
    chunked = bh.ols("y ~ a * c", [data[:40], data[40:90], data[90:]])
    close(chunked.anova(3).to_frame(), bh.ols("y ~ a * c", data).anova(3).to_frame())


def peak_bytes(call):
    tracemalloc.start()
    try:
        with quiet():
            return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_thousands_of_terms_on_few_rows():
    data = pd.DataFrame(RANDOM.normal(size=(20, 1501))).add_prefix("x")
    fit, peak = peak_bytes(lambda: bh.ols("x0 ~ .", data))
    assert peak < 1500**2 * 8
    want = np.linalg.solve(np.column_stack([np.ones(20), data.iloc[:, 1:20]]), data.x0)
    close(fit.params[:20], want, 1e-9)
    assert len(fit.aliased) == 1481


@pytest.mark.parametrize("sign", [":", "*"])
def test_many_factors_in_a_term(sign):
    data = pd.DataFrame(RANDOM.integers(2, size=(200, 10)), columns=list("abcdefghij"))
    data["y"] = RANDOM.normal(size=200)
    with quiet():
        fit = bh.aov("y ~ " + sign.join("abcdefghij"), data)
    cells = data.groupby(list("abcdefghij")).y
    assert fit.rank == cells.ngroups
    close(fit.fittedvalues, cells.transform("mean"), 1e-8, 1e-9)
