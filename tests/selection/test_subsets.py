import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, fit_case, quiet, r_cases, same_fit

import betahat as bh
from betahat.models.linear.selection import search
from betahat.models.linear.selection import search as nodes


@r_cases("selection", "subsets")
def test_subsets_equal_those_of_leaps(case):
    frame = bh.best_subsets(fit_case(case), keep=case["keep"]).to_frame()
    assert list(frame) == ["terms", "ssr", "rsquared", "rsquared_adj", "cp", "aic", "bic"]
    frame = frame.loc[len(case["keep"]) + 1 :]  # leaps has no row for the kept terms alone
    assert list(map(set, frame["terms"])) == list(map(set, case["terms"]))
    for name in ("ssr", "rsquared", "rsquared_adj", "cp"):
        close(frame[name], case[name])


def test_the_published_house_subsets(houses):
    table = bh.best_subsets(bh.ols("price ~ .", houses))
    six = {"flr", "st", "lot", "con", "gar", "l2"}
    published = {
        1: ({"flr"}, 0.54),
        2: ({"flr", "st"}, 0.67),
        6: (six, 0.90),
        7: (six | {"bdr"}, 0.92),
        8: (six | {"bdr", "rms"}, 0.93),
    }
    for size, (terms, rsquared) in published.items():
        assert set(table["terms"][size]) == terms
        assert round(table["rsquared"][size], 2) == rsquared
    assert table["cp"].idxmin() == 8
    assert set(table.best("cp").terms) == published[8][0]


@pytest.mark.parametrize("criterion", ["bic", "aic", "cp", "rsquared_adj"])
def test_best_is_the_fit_of_the_best_row(correlated, criterion):
    data = correlated(5, 60, 14)
    table = bh.best_subsets(bh.ols("y ~ .", data))
    column = table[criterion]
    size = column.idxmax() if criterion == "rsquared_adj" else column.idxmin()
    best = table.best(criterion)
    assert tuple(best.terms) == table["terms"][size]
    close([best.aic, best.bic], [table["aic"][size], table["bic"][size]], 1e-14)
    same_fit(best, bh.ols(best.formula, data))


def least_squares_by_size(data, most):
    centred = (data - data.mean()).to_numpy()
    least = []
    for size in range(1, most + 1):
        sets = [[*some, -1] for some in combinations(range(data.shape[1] - 1), size)]
        triangles = np.linalg.qr(centred.T[np.array(sets)].transpose(0, 2, 1), mode="r")
        least.append((triangles[:, -1, -1] ** 2).min())
    return least


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.6, 0.99, -0.9]), st.integers(1, 11))
def test_numeric_subsets_equal_brute_force(correlated, seed, rho, most):
    data = correlated(seed, 16, 11, rho)
    close(bh.best_subsets(bh.ols("y ~ .", data), most)["ssr"], least_squares_by_size(data, most))


def test_small_batches_give_the_same_table_in_bounded_memory(correlated, monkeypatch):
    fit = bh.ols("y ~ .", correlated(3, 30, 22, 0.9))
    want, sizes, take = bh.best_subsets(fit).to_frame(), [], nodes.take
    monkeypatch.setattr(search, "_BATCH_NUMBERS", 600)
    monkeypatch.setattr(nodes, "take", lambda batch: sizes.append(batch.size) or take(batch))
    pd.testing.assert_frame_equal(bh.best_subsets(fit).to_frame(), want)
    assert len(sizes) > 22
    assert max(sizes) <= 2 * 600 + 23**2


@pytest.mark.parametrize("aliased", ["", " + I(x1 + x2) + I(2 * x5) + I(x7 - x20)"])
def test_the_bounds_spare_nearly_all_subsets(correlated, monkeypatch, aliased):
    counts, take = [], nodes.take
    monkeypatch.setattr(nodes, "take", lambda batch: counts.append(batch.shape[-1]) or take(batch))
    with quiet():
        bh.best_subsets(bh.ols("y ~ ." + aliased, correlated(0, 500, 30)))
    assert 30 <= sum(counts) < 2**30 / 10_000


def test_many_terms_with_a_small_max_terms(correlated):
    data = correlated(4, 20, 60)
    with quiet():
        fit = bh.ols("y ~ .", data)
    table = bh.best_subsets(fit, max_terms=3)
    close(table["ssr"], least_squares_by_size(data, 3))
    assert table["cp"].isna().all()
    assert "Cp is NaN" in str(table)
    with pytest.raises(bh.ModelError, match="Use 'bic'"):
        table.best("cp")


def test_saturated_rows_are_never_best(correlated, refits):
    table = refits("y ~ .", correlated(6, 6, 7)).check_subsets()
    assert (table["ssr"].loc[5:] == 0).all()
    assert table.best().df_resid > 0
    assert "no residual degrees of freedom" in str(table)
    with quiet():
        table = bh.best_subsets(bh.ols("y ~ .", correlated(6, 2, 3)))
    with pytest.raises(bh.ModelError, match="No subset leaves"):
        table.best()


def test_the_smallest_perfect_subset_is_best(trial, refits):
    data = trial.assign(y=3 + 0.1 * trial.x - 0.7 * trial.z)
    table = refits("y ~ u + x + a + z + k", data).check_subsets()
    assert "perfect" in str(table)
    for criterion in ("bic", "aic", "cp", "rsquared_adj"):
        assert table.best(criterion).terms == ["x", "z"]


def test_a_constant_response(trial):
    with quiet():
        table = bh.best_subsets(bh.ols("y ~ x + a", trial.assign(y=0.1)))
    assert table["ssr"].tolist() == [0, 0]
    assert "constant" in str(table)


def test_limits_are_raised_before_the_search(correlated, monkeypatch):
    monkeypatch.setattr(search, "_Records", None)
    fit = bh.ols("y ~ .", correlated(0, 70, 60))
    with pytest.raises(bh.LimitError, match=r"60 terms.*max_terms=7 or less"):
        bh.best_subsets(fit)
    with pytest.raises(bh.LimitError, match="max_terms=8 or less"):
        bh.best_subsets(fit, 9, keep="x0")


def test_kept_columns_are_outside_the_limit(correlated):
    data = correlated(0, 1100, 2).assign(g=np.arange(1100) % 510)
    fit = bh.ols("y ~ C(g) + x0 + x1", data)
    with pytest.raises(bh.LimitError, match=r"511 columns.*keep"):
        bh.best_subsets(fit)
    close(bh.best_subsets(fit, keep="C(g)")["ssr"][3], fit.ssr)


@pytest.mark.parametrize("max_terms", [0, -1, 2.5, "3", True])
def test_bad_max_terms(houses, max_terms):
    with pytest.raises(bh.BetahatError, match="whole number from 1"):
        bh.best_subsets(bh.ols("price ~ flr + st", houses), max_terms)


def test_other_bad_requests(trial):
    fit = bh.ols("y ~ a * x", trial)
    with pytest.raises(bh.BetahatError, match="there are 3: 'a', 'x', 'a:x'"):
        bh.best_subsets(fit, 2, keep="a:x")
    with pytest.raises(bh.ModelError, match="no terms"):
        bh.best_subsets(bh.ols("y ~ 1", trial))
    with pytest.raises(bh.BetahatError, match="'bic', 'aic', 'cp', 'rsquared_adj'"):
        bh.best_subsets(fit, 100).best("ssr")


def test_progress_is_shown_on_request(houses, capsys):
    fit = bh.ols("price ~ .", houses)
    bh.best_subsets(fit)
    assert capsys.readouterr().err == ""
    bh.best_subsets(fit, progress=True)
    assert "Best subsets" in capsys.readouterr().err


def test_an_interrupt_passes_through_and_leaves_the_fit_usable(houses, monkeypatch):
    def interrupt(batch):
        raise KeyboardInterrupt

    fit = bh.ols("price ~ .", houses)
    before = str(bh.best_subsets(fit))
    with monkeypatch.context() as patch:
        patch.setattr(nodes, "take", interrupt)
        with pytest.raises(KeyboardInterrupt):
            bh.best_subsets(fit, progress=True)
    assert str(bh.best_subsets(fit)) == before


def test_the_table_renders_and_pickles(trial):
    table = bh.best_subsets(bh.ols("y ~ a + x + I(z < 1)", trial))
    assert "a + x + I(z &lt; 1)" in table._repr_html_()
    assert "a + x" in table.to_markdown()
    assert r"\textless{}" in table.to_latex()
    copy = pickle.loads(pickle.dumps(table))
    assert str(copy) == str(table)
    same_fit(copy.best(), table.best())
