"""Convergence and rank on graphs of levels that are hard for one method or another.

The response is built from known residuals that are exactly orthogonal to every indicator.
"""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import close, quiet

import betahat as bh
from betahat.core.absorbing import elimination, equations, iteration


def chain(random, count=3000):
    return np.arange(count), np.arange(count) + 1


def tree(random, count=3000):
    ends = np.arange(1, count)
    return np.maximum(ends - random.integers(1, 30, count - 1), 0), ends


def lattice(random, side=70):
    grid = np.arange(side * side).reshape(side, side)
    return np.append(grid[1:], grid[:, 1:]), np.append(grid[:-1], grid[:, :-1])


def mixed(random, count=3000):
    return random.integers(count, size=(2, 5 * count))


def mixed_with_a_tail(random):
    return np.hstack([mixed(random), np.add(chain(random), 2999)])


def sparse_and_skewed(random, count=3000):
    """As real firms are: a few large ones, many with a link or two, and many small components."""
    sizes = 0.2 + random.pareto(2, count)
    return random.choice(count, (2, 2 * count), p=sizes / sizes.sum())


def movers(graph, spread=0.0):
    """A worker for each edge, with two rows at each of its firms; and the exact residuals."""
    random = np.random.default_rng(3)
    firm = np.column_stack(graph(random)).ravel()
    cells = pd.DataFrame({"worker": np.arange(len(firm)) // 2, "firm": firm})
    cells["w"] = 10.0 ** random.uniform(-spread, spread, len(cells))
    cells["shift"] = random.integers(3, size=len(cells))
    signs = np.tile([1.0, -1.0], len(cells))
    data = cells.loc[cells.index.repeat(2)].reset_index(drop=True)
    x, errors = (random.normal(size=len(cells)).repeat(2) * signs for _ in range(2))
    errors -= x * (data.w @ (x * errors)) / (data.w @ (x * x))
    effects = (
        np.sin(data.worker) + np.sqrt(data.firm) + random.normal(size=firm.max() + 1)[data.firm]
    )
    return data.assign(x=x + effects, y=2 * x - effects + errors), errors


@pytest.mark.parametrize(
    "graph", [chain, tree, lattice, mixed, mixed_with_a_tail, sparse_and_skewed]
)
@pytest.mark.parametrize(
    ("factors", "spread"), [("", 0), (" + shift", 0), ("", 3), (" + shift", 4)]
)
def test_every_graph_gives_ten_digits(graph, factors, spread):
    data, errors = movers(graph, spread)
    fit = bh.ols(f"y ~ x | worker + firm{factors}", data, weights="w")
    close(fit.params, 2, 1e-11)
    assert data.w @ (fit.resid - errors) ** 2 < 1e-20 * fit.ssr
    assert "bounded" not in str(fit)


@pytest.mark.parametrize("graph", [mixed, sparse_and_skewed])
def test_threads_give_the_same_digits(monkeypatch, graph):
    monkeypatch.setattr(iteration, "_ENTRIES_WORTH_THREADS", 0)
    monkeypatch.setattr("betahat.core.reduction._ENTRIES_WORTH_THREADS", 0)
    monkeypatch.setattr("betahat.inputs.design.blocks.block_rows", lambda width: 2048)
    monkeypatch.setattr("betahat.numerics.threads.thread_count", lambda: 2)
    data, errors = movers(graph)
    with patch.object(iteration, "map_in_threads", wraps=iteration.map_in_threads) as threads:
        fit = bh.ols("y ~ x | worker + firm + shift", data, weights="w")
    assert threads.called
    close(fit.params, 2, 1e-11)
    assert data.w @ (fit.resid - errors) ** 2 < 1e-20 * fit.ssr


@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.parametrize(("graph", "count"), [(tree, 1000), (chain, 2000)])
def test_a_light_link_is_not_taken_for_a_dependence(graph, count, in_chunks):
    """Without a cycle, workers and firms already fit every cell, so the shift adds nothing."""
    data, errors = movers(partial(graph, count=count), 4)
    source = [data[start::3] for start in range(3)] if in_chunks else data
    fit = bh.ols("y ~ x | worker + firm + shift", source, weights="w")
    assert fit.rank == len(data) // 2 + 1
    assert data.w @ (data.y - fit.predict(data) - errors) ** 2 < 1e-20 * fit.ssr


def test_it_raises_if_it_cannot_converge():
    with (
        patch.object(iteration, "MOST_STEPS", 1),
        patch.object(iteration, "_STEPS_BEFORE_FACTORISING", 2),
        pytest.raises(bh.ModelError, match="did not converge"),
    ):
        bh.ols("y ~ x | worker + firm", movers(mixed_with_a_tail)[0])


@pytest.mark.parametrize("graph", [tree, lattice])
def test_elimination_inverts_exactly_where_no_core_is_left(graph):
    random = np.random.default_rng(0)
    one, other = graph(random)
    edges = sparse.csr_array((np.ones(len(one)), (one, other)), (max(*one, *other) + 1,) * 2)
    edges = edges + edges.T
    matrix = sparse.csr_array(sparse.diags(edges.sum(axis=0) + 0.01) - edges)
    vectors = random.normal(size=(matrix.shape[0], 2))
    factorise = elimination._factorise
    with patch.object(
        elimination,
        "_factorise",
        lambda own, most: factorise(own, most) if own.shape[0] < 2000 else None,
    ):
        close(elimination.approximate_inverse(matrix, 10**6)(matrix @ vectors), vectors, atol=1e-11)


def test_the_thin_inverse_is_exact_on_short_chains():
    random = np.random.default_rng(0)
    links = random.uniform(0.1, 1, 399) * (np.arange(399) % 4 < 3)
    matrix = sparse.csr_array(sparse.diags([-links, np.full(400, 2.1), -links], [-1, 0, 1]))
    vectors = random.normal(size=(400, 2))
    close(elimination.thin_inverse(matrix)(matrix @ vectors), vectors, atol=1e-13)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_eliminating_thin_levels_keeps_the_rank_and_the_residuals(seed, hidden):
    random = np.random.default_rng(seed)
    firm = np.column_stack(sparse_and_skewed(random, 250)).ravel().repeat(2)
    worker = np.arange(len(firm)) // 4
    third = worker % 2 + firm % 3 if hidden else random.integers(3, size=len(firm))
    factors = pd.DataFrame({"worker": worker, "firm": firm, "third": third})
    y, columns = random.normal(size=len(firm)), pd.get_dummies(factors.astype(str)).to_numpy(float)
    with patch.object(iteration, "thin_inverse", wraps=iteration.thin_inverse) as thin:
        fit = bh.ols("y ~ 1 | worker + firm + third", factors.assign(y=y))
    assert thin.called
    effects, _, rank, _ = np.linalg.lstsq(columns, y, rcond=1e-10)
    assert fit.rank == rank
    close(fit.resid, y - columns @ effects, atol=1e-11)


def trade(countries, years):
    cells = np.indices((countries, countries, years)).reshape(3, -1)
    data = pd.DataFrame(cells.T, columns=["origin", "to", "year"])
    random = np.random.default_rng(0)
    return data.assign(x=random.normal(size=len(data)), y=random.normal(size=len(data)))


GRAVITY = "y ~ x | origin:year + to:year + origin:to"


def test_dependences_that_no_pair_shows_are_counted():
    """What the three two-way terms leave of a full table is its three-way interaction."""
    fit = bh.ols(GRAVITY, trade(7, 12))
    assert fit.df_resid == 6 * 6 * 11 - 1
    assert "bounded" not in str(fit)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_summary_says_where_the_rank_is_only_bounded(weights):
    data = trade(16, 40).assign(w=lambda own: 1.5 + np.sin(own.index))
    with patch.object(equations, "_PROBED_ENTRIES", 0):
        fit = bh.ols(GRAVITY, data, weights=weights)
    exact = bh.ols(GRAVITY, data, weights=weights)
    assert fit.df_resid < exact.df_resid == 15 * 15 * 39 - 1
    for table in (fit.summary(), fit.anova(2), bh.model_table([fit])):
        assert "only bounded" in " ".join(str(table).split())
    close(fit.resid, exact.resid, atol=1e-11)
    close(fit.predict(data), exact.fittedvalues, atol=1e-11)


def test_age_period_and_cohort_predict_only_where_they_agree():
    data = trade(6, 5).rename(columns={"origin": "age"}).eval("cohort = year - age")
    fit = bh.ols("y ~ x | age + year + cohort", data)
    new = data[:40].assign(cohort=lambda own: own.cohort - (own.index % 2))
    with quiet():
        full = bh.ols("y ~ x + C(age) + C(year) + C(cohort)", data)
        close(fit.predict(new), full.predict(new))
        assert fit.predict(new).isna().sum() == 20
    assert fit.rank == full.rank
    assert "collinear" in str(fit)


@pytest.mark.parametrize("steps", [3, 150])
@pytest.mark.parametrize("seed", range(8))
def test_the_rank_of_tangled_factors_with_unequal_weights(seed, steps):
    random = np.random.default_rng(seed)
    a, b = random.integers(50, size=(2, 100))
    factors = {"a": a, "b": b, "c": a + b, "d": b // 2 + (random.random(100) < 0.05)}
    data = pd.DataFrame(factors).assign(y=random.normal(size=100))
    columns = pd.get_dummies(data[list(factors)].astype(str)).to_numpy(float)
    with quiet(), patch.object(iteration, "_STEPS_BEFORE_FACTORISING", steps):
        fit = bh.ols("y ~ 1 | a + b + c + d", data, weights=10 ** random.uniform(-2, 2, 100))
    assert fit.rank == np.linalg.matrix_rank(columns)


@pytest.mark.parametrize("span", [1e5, 1e8, 1e12])
@pytest.mark.parametrize("chunked", [False, True])
def test_light_rows_keep_their_digits_beside_heavy_ones(span, chunked):
    """Rows come in pairs with opposite deviations, so the effects are the pairs' means."""
    random, link = np.random.default_rng(8), np.tile(np.arange(16), 2)
    data = pd.DataFrame({"a": link // 2, "b": (link + 1) // 2, "w": np.where(link % 3, span, 1.0)})
    effects = random.normal(size=8)[data.a] + random.normal(size=9)[data.b]
    deviations = np.outer([1, -1], random.normal(size=16)).ravel()
    data["y"] = effects + deviations
    fit = bh.ols("y ~ 1 | a + b", [data[:20], data[20:]].copy if chunked else data, weights="w")
    close(fit.predict(data), effects, 0, 1e-11)


def crowded(rows, levels):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(levels, size=(rows, 3)), columns=[*"abc"])
    return data.assign(x=random.normal(size=rows), y=random.normal(size=rows))


def test_a_well_mixed_core_under_uneven_weights_equals_its_indicators():
    data = crowded(3000, 300).assign(w=10 ** np.random.default_rng(1).uniform(0, 8, 3000))
    fit = bh.ols("y ~ x | a + b + c", data, weights="w")
    want = bh.ols("y ~ x + C(a) + C(b) + C(c)", data, weights="w", solver="qr")
    close([fit.params.x, fit.bse.x], [want.params.x, want.bse.x], 1e-9)


def test_a_crowded_design_is_refused_once_its_work_is_spent():
    data = crowded(300, 100)
    indicators = np.hstack([pd.get_dummies(data[name]) for name in "abc"]).astype(float)
    assert bh.ols("y ~ x | a + b + c", data).rank == np.linalg.matrix_rank(indicators) + 1
    with (
        patch.multiple(iteration, _CROWDED_WORK=0, _CROWDED_PRODUCTS=50),
        pytest.raises(bh.ModelError, match="nearly as many levels"),
    ):
        bh.ols("y ~ x | a + b + c", data)
